"""Uniformisation of a time of any law.

Let a Poisson process run faster than every rate of a generator Q, and take its mean interval, a
step, as the unit of time. Then E[exp(Q X)] = sum_n w_n (I + Q)^n, where the weight w_n is the
chance of n steps within X. So the law enters a queue only through these weights, and through its
moments where the series is truncated.

The length of the series is foreseen in NumPy from a bound on the law's tail, so that the first
compilation is nearly always the only one, and a refusal takes none.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon, sum_tolerance
from jaxmc.core.limits import MAX_PHASES, SIMULATE, require_at_most
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, is_traced, known
from jaxmc.distributions.moments import factorials
from jaxmc.linalg.series import product, square_chunks
from jaxmc.processes import PhaseType
from jaxmc.processes.counting import multiply
from jaxmc.processes.general import General, margin
from jaxmc.processes.generators import as_generator
from jaxmc.queues.model import Remainder, Size, Truncation, truncated
from jaxmc.queues.station import largest_batch

# A rate that is a little too fast keeps rounding from making a probability negative.
_SLACK = 33 / 32


# Each length is compiled anew, so there are few.
_LENGTHS = tuple(4**k for k in range(4, 10))
# Up to this length a series costs milliseconds.
_CHEAP = 4096
# Each of these limits stands for some ten seconds, or some hundreds of MB.
_MOST_CONVOLVED = 2**35  # multiplications in the convolutions of batches
_MOST_TABLED = 2**25  # entries in a buffer's table of steps and levels
_MOST_COUNTED = 2**31  # entries that a buffer's counts of arrivals pass through
_MOST_SAMPLED = 2**30  # Poisson probabilities, over all samples of an empirical law


class Uniformised(Pytree):
    """A time, and the Poisson process that uniformises it.

    Attributes:
        law: That of the time, in steps.
        rate: Steps in the queue's unit of time.
        weights: The chance of each number of steps. The last stands for that number or more.
    """

    law: General
    rate: Float[Array, ""]
    weights: Float[Array, " terms"]

    @classmethod
    def beside(cls, law: General, D: Float[Array, "k m m"], terms: int) -> tuple[Self, Array]:
        """`law` uniformised to suit the blocks D_0, D_1, ..., and those as rates for one step."""
        D = as_generator(D)
        rate = lax.stop_gradient(jnp.maximum(*rate_bounds(law, abs(D[0]).max())))
        law = law._stretched(rate)
        return cls(law, rate, law._poisson_weights(terms)), D / rate

    def moments(self, order: int) -> Float[Array, " order+1"]:
        """E[X^r] / r!. In this form, the moments of a sum are a convolution."""
        return self.law._moments(order) / factorials(order, self.weights.dtype)

    def tails(self, order: int) -> Float[Array, "order+1 terms"]:
        """The weights, the sums of those after each, the sums of those, and so on.

        Row r + 1 holds the weights of the integral of exp(Q (X - x)) x^r / r! over 0 < x < X. It
        sums to a moment of the law, and its last entry makes up for the truncation.
        """

        def sum_after(row: Array, total: Array) -> tuple[Array, Array]:
            after = lax.cumsum(row[1:], reverse=True)
            return (jnp.append(after, _shortfall(after.sum(), total)),) * 2

        rows = lax.scan(sum_after, self.weights, self.moments(order)[1:])[1]
        return jnp.concatenate([self.weights[None], rows])

    def occupation(self) -> Float[Array, " terms"]:
        """The mean time for which X has had just n steps. The last entry takes all that follows.

        That entry is E[max(X - S, 0)] for the time S of the last step, which has a gamma law. Two
        Gauss points integrate over S, so the entry keeps its digits however small it is.
        """
        times, terms = self.tails(1)[1], len(self.weights)
        sides = np.array([-1, 1]) * terms**-0.5
        points, shares = (x.astype(times.dtype) for x in (terms * (1 + sides), (1 - sides) / 2))
        excess = self.law._mean_excess(points) @ shares
        return times.at[-1].set(jnp.where(excess > 0, excess, times[-1]))

    def with_moment(self, order: int) -> Float[Array, " terms"]:
        """The weights, with the last one raised so far that this factorial moment is exact."""
        n, last = np.arange(len(self.weights)), len(self.weights) - 1
        falls = np.prod([(n - i) / (last - i) for i in range(order)], 0).astype(self.weights.dtype)
        exact = self.law._stretched(jnp.asarray(1 / last, falls.dtype))._moments(order)[order]
        exact /= math.prod(1 - i / last for i in range(order))
        return self.weights.at[-1].add(_shortfall(falls @ self.weights, exact))


def rate_bounds(law: General, fastest: Any) -> tuple[Any, Any]:
    """Two rates that the steps must reach. The second keeps w_0 from being nearly all."""
    return _SLACK * fastest, 1 / law._reach(1.0)


def most_lost(dtype: Any) -> float:
    """The greatest probability that the truncation of the weights may misplace."""
    return max(1e-9, 8 * epsilon(dtype))


def aimed_loss(dtype: Any) -> float:
    """The lost mass at which a long series stops growing."""
    return most_lost(dtype) / 1000


def weights_truncated(status: Status, lost: Array) -> tuple[Status, Remainder]:
    """Judge a lost mass. A heavy tail is cut off far above rounding, since it falls so slowly."""
    return truncated(status, lost, tolerance=most_lost(lost.dtype), aim=aimed_loss(lost.dtype))


def arrivals_within(
    D: Float[Array, "k m m"],
    source: Float[Array, "length m m"],
    weights: Float[Array, " terms"],
    P: Float[Array, "m m"],
) -> Float[Array, "length m m"]:
    """The polynomial sum_(i <= n) w_n (I + D(z))^i source(z) P^(n - i), by Horner's rule.

    Its last coefficient takes in all that would follow.
    """
    eye, columns = jnp.eye(len(P), dtype=P.dtype), source.swapaxes(0, 1)
    step = D.at[0].add(eye)

    def add_step(state: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
        later = weight * eye + product(state[1], P)
        return (multiply(step, state[0]) + columns @ later, later), None

    @jax.checkpoint
    def add_chunk(state: tuple[Array, Array], chunk: Array) -> tuple[tuple[Array, Array], None]:
        return lax.scan(add_step, state, chunk, reverse=True)

    start = jnp.zeros_like(columns), 0 * eye
    return lax.scan(add_chunk, start, square_chunks(weights), reverse=True)[0][0].swapaxes(0, 1)


def _shortfall(found: Array, exact: Array) -> Array:
    """What truncation has taken from a sum, unless that could be rounding."""
    return jnp.where(exact - found > sum_tolerance(found.dtype) * exact, exact - found, 0)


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
