"""How many ticks a queue with a general law keeps, and when it is refused.

The length is foreseen in NumPy from a bound on the law's tail, so that the first compilation is
nearly always the only one, and a refusal takes none.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxmc.core.arrays import epsilon
from jaxmc.core.status import Status, is_traced
from jaxmc.processes import PhaseType
from jaxmc.processes.general import General, margin
from jaxmc.queues.counting import largest_batch
from jaxmc.queues.general.ticks import clock_bounds, most_lost
from jaxmc.queues.model import SIMULATE, Cut, Size
from jaxmc.queues.result import QueueResult

# Each length is compiled anew, so there are few.
_LENGTHS = tuple(4**k for k in range(4, 10))
# Up to this length a series costs milliseconds.
_CHEAP = 4096
# Limits that each stand for some ten seconds, or some hundreds of MB: the multiplications in the
# convolutions of batches, the entries of a buffer's table, the entries that its counts pass
# through, and the Poisson probabilities of a sample.
_MOST_CONVOLVED, _MOST_TABLED, _MOST_COUNTED, _MOST_SAMPLED = 2**35, 2**25, 2**31, 2**30
# Each server of G/M/c is a phase, and this is the limit on phases.
_MOST_SERVERS = 2000


def known(tree: Any) -> Any:
    """The values of `tree` in NumPy, also under a plain `grad`, or None if a trace hides them."""
    tree = lax.stop_gradient(tree) if is_traced(tree) else tree
    return None if is_traced(tree) else jax.tree.map(np.asarray, tree)


def size(queue: Any, terms: Any) -> Size:
    """A block for each tick, or the powers of a chain over the busy servers."""
    if terms > (most := _most(queue)):
        raise ValueError(
            f"its series needs {terms:,} terms, past the limit of {most:,} at its size"
        )
    if queue.servers >= _MOST_SERVERS:
        raise ValueError(f"it must have fewer than {_MOST_SERVERS:,} servers")
    if queue.servers > 1:
        return Size(math.isqrt(terms), queue.servers + 1)
    return Size(max(terms, queue.capacity or 0), _parts(queue)[1].order)


def _parts(queue: Any) -> tuple[Any, Any]:
    """The general law, and the Markovian process."""
    if isinstance(queue.service, General):
        return queue.service, queue.arrivals
    return queue.arrivals, queue.service


def _most(queue: Any) -> int:
    (law, process), room = _parts(queue), queue.capacity or 1
    batch, samples = largest_batch(queue), np.size(getattr(law, "samples", 0))

    def fits(terms: int) -> bool:
        table = terms * room
        return (
            (batch - 1) * terms**2 <= _MOST_CONVOLVED
            and table <= _MOST_TABLED
            and max(table, room**2) * process.order**2 <= _MOST_COUNTED
            and samples * 2 * margin(terms) <= _MOST_SAMPLED
        )

    return max(filter(fits, _LENGTHS), default=0)


def _aim(terms: int, dtype: Any) -> float:
    """The lost mass at which a series is long enough. A short one can afford the far tail."""
    eps = epsilon(dtype)
    return eps**2 if terms <= _LENGTHS[0] else eps if terms < _CHEAP else most_lost(dtype) / 1000


def _needed(queue: Any, lost: float) -> float:
    """A length that loses no more than `lost`, for a queue whose values are known."""
    (law, process), depth = _parts(queue), -math.log(lost)
    rates = abs(np.diagonal(process.T if isinstance(process, PhaseType) else process.blocks[0]))
    law = jax.tree.map(lambda leaf: leaf.astype(float), law)
    with np.errstate(all="ignore"):
        clock = max(clock_bounds(law, rates.max() * queue.servers))
        ticks = clock * (law._reach(depth) + (largest_batch(queue) - 1) * law._reach(1.0))
        # Bernstein's bound on a Poisson count of that mean.
        needed = ticks + np.sqrt(2 * depth * ticks) + 2 * depth / 3
        if not isinstance(queue.service, General):
            # The rest of an interval does not matter once the system is empty.
            needed = min(needed, max(_CHEAP, depth * clock * (1 / rates).sum()))
    return float(needed)


def _first(queue: Any) -> int:
    law, most = _parts(queue)[0], max(_most(queue), _LENGTHS[0])
    if (values := known(queue)) is None:
        return min(law._USUAL_TERMS * largest_batch(queue), max(law._USUAL_TERMS, _CHEAP), most)
    for terms in _LENGTHS[: _LENGTHS.index(most) + 1]:
        if not _needed(values, _aim(terms, law.dtype)) > terms:
            return terms
    needed = _needed(values, most_lost(law.dtype))
    if needed <= most:
        return most
    # The shortest series is enough to report a failure, and other causes come first.
    if is_traced(queue) or queue.servers >= _MOST_SERVERS or _is_overloaded(queue):
        return _LENGTHS[0]
    raise ValueError(
        f"the tail of {type(law).__name__} is too long for this {queue.model} queue, beside the "
        f"fastest rate of its other process: the series would need {needed:.2g} terms, past the "
        f"limit of {most:,}. PhaseType.approximate(law, order) makes a law that needs none, and "
        f"{SIMULATE}"
    )


def _is_overloaded(queue: Any) -> bool:
    work = float(queue.arrivals.rate) * float(queue.service.mean())
    return queue.capacity is None and not work < queue.servers


def _longer(queue: Any, result: QueueResult) -> int | None:
    values, terms = known((result.status, result.lost_mass)), result.terms
    if values is None or terms is None or terms >= _most(queue):
        return None
    status, lost = values
    if status not in (Status.OK, Status.TRUNCATED) or not lost > _aim(
        max(terms, _CHEAP), lost.dtype
    ):
        return None
    is_hopeless = is_traced(queue) and _needed(known(queue), most_lost(lost.dtype)) > _most(queue)
    return None if is_hopeless else next(length for length in _LENGTHS if length > terms)


TICKS = Cut(first=_first, fewest=lambda _: 8, longer=_longer, most=_LENGTHS[-1])
