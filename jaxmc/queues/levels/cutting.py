"""Where to cut the waiting line of a queue whose levels neither end nor repeat."""

import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmc.chains.qbd import MAX_ENTRIES
from jaxmc.core.arrays import epsilon
from jaxmc.core.status import Status, is_traced
from jaxmc.processes import PhaseType
from jaxmc.queues.levels import padding
from jaxmc.queues.model import Cut
from jaxmc.queues.result import QueueResult

if TYPE_CHECKING:
    from jaxmc.queues.queue import Queue

# Enough for a line whose lengths get rarer by 13% with each place. A chain with more phases than
# the second number starts with a quarter of it.
_PLACES, _MANY_PHASES = 256, 128
# Near its mean a line is about normal, and 12 deviations leave exp(-72): the square of rounding.
_LOG_ODDS = 72
# A million places take about a second with one phase, so a hopeless queue is refused soon.
_MOST_UNASKED, _MOST = 2**20, 2**24
# With speeds a sojourn has a state for each pair of places. So they are spared where the rates
# are known, and more than the second number are of no use.
_FEWEST_PAIRED, _MOST_PAIRED = 32, 2048
_GROWTH = 4


def _first(queue: "Queue") -> int | None:
    """A length that is likely to do, since each one that is tried is compiled."""
    if padding.room(queue) < np.inf:
        return None
    if _repeats(queue) and queue.speeds is None:
        return None
    wanted, (servers, phases) = _likely_length(queue), padding.size(queue, None)
    places = _PLACES if phases <= _MANY_PHASES else _PLACES // 4
    if queue.speeds is not None and wanted > 0:
        places = _FEWEST_PAIRED
    elif not _repeats(queue):
        # At many servers, those who are impatient form a line of the order of their square root.
        places = max(places, 2 ** math.ceil(math.log2(16 * math.sqrt(servers))))
    while places < min(wanted, _most(queue)) and _fits(queue, 2 * places):
        places *= 2
    return places


def _longer(queue: "Queue", result: QueueResult) -> int | None:
    """Grow until what is lost is well below rounding, so that the far tail keeps its digits."""
    assert result.terms is not None
    sojourn: Any = result.sojourn
    lost = sojourn.missing if _repeats(queue) else result.lost_mass
    status, lost = _values((result.status, lost))
    if is_traced((status, lost)) or status not in (Status.OK, Status.TRUNCATED):
        return None
    # If the levels repeat, only the law of the sojourn is cut, and it may never be asked for.
    aim = 2 / 3 if _repeats(queue) else 2
    if not float(lost) > epsilon(lost.dtype) ** aim:
        return None
    tries = (factor * result.terms for factor in (_GROWTH, 2))
    return next((terms for terms in tries if terms <= _most(queue) and _fits(queue, terms)), None)


def _repeats(queue: "Queue") -> bool:
    return queue.patience is None and padding.most_servers(queue) < np.inf


def _most(queue: "Queue") -> int:
    return _MOST_PAIRED if _repeats(queue) else _MOST_UNASKED


def _fits(queue: "Queue", places: int) -> bool:
    levels, phases = padding.size(queue, places)
    return levels * phases**2 <= MAX_ENTRIES


def _likely_length(queue: Any) -> float:
    """How long the line gets if all is exponential, or 0 if a trace hides the rates."""
    queue = _values(queue)
    if is_traced(queue):
        return 0
    with np.errstate(all="ignore"):
        coming, served = _rate(queue.arrivals), _rate(queue.service)
        if queue.servers == np.inf:
            served, leaving = 0.0, served
        else:
            speeds = [1] if queue.speeds is None else np.asarray(queue.speeds)
            served *= float(queue.servers) * speeds[: int(np.fmax(queue.servers, 1))][-1]
            leaving = 0.0 if queue.patience is None else _rate(queue.patience)
        # The odds against n more than usual are about exp((n slack + n^2 leaving / 2) / coming).
        odds = _LOG_ODDS / 2 if _repeats(queue) else _LOG_ODDS
        slack = max(served - coming, 0)
        spread = 2 * odds * coming / (slack + np.sqrt(slack**2 + 2 * odds * coming * leaving))
        if _repeats(queue):
            # An unstable queue fails at any length.
            return spread if coming < served else 1
        return spread + odds + max(coming - served, 0) / leaving


def _rate(process: Any) -> float:
    """The rate of a `MAP` or a `PhaseType`, in NumPy, where it costs no compilation."""
    if isinstance(process, PhaseType):
        D0 = np.asarray(process.T, float)
        D1 = np.outer(-D0.sum(1), process.alpha)
    else:
        D0, D1 = np.asarray(process.D0, float), np.asarray(process.D1, float)
    if not np.isfinite(Q := D0 + D1).all():
        return np.float64(np.nan)
    balance = np.vstack([Q.T / (abs(D0).max() or 1), np.ones(len(Q))])
    return np.linalg.lstsq(balance, np.eye(len(balance))[-1], rcond=None)[0] @ D1.sum(1)


def _values(tree: Any) -> Any:
    """Under `grad` alone, the values are there to be read."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


WAITING_LINE = Cut(first=_first, fewest=lambda _: 1, longer=_longer, most=_MOST)
