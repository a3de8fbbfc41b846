"""How many uniformisation weights a queue with a general law keeps, and when it is refused.

The length is foreseen in NumPy from a bound on the law's tail, so that the first compilation is
nearly always the only one, and a refusal takes none.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxmc.core.arrays import epsilon
from jaxmc.core.limits import MAX_PHASES, SIMULATE, require_at_most
from jaxmc.core.status import is_traced, known
from jaxmc.processes import PhaseType
from jaxmc.processes.general import General, margin
from jaxmc.queues.general.uniformisation import aimed_loss, most_lost, rate_bounds
from jaxmc.queues.model import Size, Truncation
from jaxmc.queues.station import largest_batch

# Each length is compiled anew, so there are few.
_LENGTHS = tuple(4**k for k in range(4, 10))
# Up to this length a series costs milliseconds.
_CHEAP = 4096
# Each of these limits stands for some ten seconds, or some hundreds of MB.
_MOST_CONVOLVED = 2**35  # multiplications in the convolutions of batches
_MOST_TABLED = 2**25  # entries in a buffer's table of steps and levels
_MOST_COUNTED = 2**31  # entries that a buffer's counts of arrivals pass through
_MOST_SAMPLED = 2**30  # Poisson probabilities, over all samples of an empirical law


def general_size(queue: Any, terms: Any) -> Size:
    """A block for each step, or the powers of a chain over the busy servers."""
    require_at_most(MAX_PHASES - 1, queue.servers, "servers")
    require_at_most(_most(queue), terms, "terms", of="at its size, its series")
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
    return eps**2 if terms <= _LENGTHS[0] else eps if terms < _CHEAP else aimed_loss(dtype)


def _needed(queue: Any, lost: float) -> float:
    """A length that loses no more than `lost`, for a queue whose values are known."""
    (law, process), depth = _parts(queue), -math.log(lost)
    rates = abs(np.diagonal(process.T if isinstance(process, PhaseType) else process.blocks[0]))
    law = jax.tree.map(lambda leaf: leaf.astype(float), law)
    with np.errstate(all="ignore"):
        rate = max(rate_bounds(law, rates.max() * queue.servers))
        steps = rate * (law._reach(depth) + (largest_batch(queue) - 1) * law._reach(1.0))
        # Bernstein's bound on a Poisson count of that mean.
        needed = steps + np.sqrt(2 * depth * steps) + 2 * depth / 3
        if not isinstance(queue.service, General):
            # The rest of an interval does not matter once the system is empty.
            needed = min(needed, max(_CHEAP, depth * rate * (1 / rates).sum()))
    return float(needed)


def _first_length(queue: Any) -> int:
    law, most = _parts(queue)[0], max(_most(queue), _LENGTHS[0])
    if (values := _in_numpy(queue)) is None:
        return min(law._USUAL_TERMS * largest_batch(queue), max(law._USUAL_TERMS, _CHEAP), most)
    for terms in _LENGTHS[: _LENGTHS.index(most) + 1]:
        if not _needed(values, _aim(terms, law.dtype)) > terms:
            return terms
    needed = _needed(values, most_lost(law.dtype))
    if needed <= most:
        return most
    # The shortest series is enough to report a failure, and other causes come first.
    if is_traced(queue) or queue.servers >= MAX_PHASES or _is_overloaded(queue):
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


def _longest(queue: Any) -> int:
    """Under `grad` a hopeless queue is not refused, but it is not worth a longer series either."""
    values, most = _in_numpy(queue), _most(queue)
    if is_traced(queue) and _needed(values, most_lost(_parts(queue)[0].dtype)) > most:
        return 0
    return most


def _in_numpy(queue: Any) -> Any:
    values = known(queue)
    return None if values is None else jax.tree.map(np.asarray, values)


WEIGHTS = Truncation(first=_first_length, longest=_longest, fewest=lambda _: 8, most=_LENGTHS[-1])
