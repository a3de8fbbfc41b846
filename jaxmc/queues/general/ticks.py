"""A time of any law, measured by the ticks of a Poisson clock.

If the clock is faster than every rate of a generator Q, then exp(Q X) = sum_n w_n (I + Q)^n in
the mean, where the unit of time is one tick and w_n is the chance of n ticks within X. So the law
enters a queue only through these weights, and through its moments where the series is cut.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.tail import lengthened
from jaxmc.core.arrays import epsilon, sum_tolerance
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status
from jaxmc.linalg.series import product
from jaxmc.processes.general import General
from jaxmc.queues.counting import as_generator, multiply

# A clock that is a little too fast keeps rounding from making a probability negative.
_SLACK = 33 / 32


class Ticks(Pytree):
    """`law` is that of the time in ticks. The last of `weights` stands for that count or more."""

    law: General
    rate: Float[Array, ""]
    weights: Float[Array, " terms"]

    @classmethod
    def of(cls, law: General, fastest: Array, terms: int) -> "Ticks":
        """The ticks within `law`, of a clock that outruns the rate `fastest`."""
        rate = lax.stop_gradient(jnp.maximum(*clock_bounds(law, fastest)))
        law = law._stretched(rate)
        return cls(law, rate, law._ticks(terms))

    @classmethod
    def beside(cls, law: General, D: Float[Array, "k m m"], terms: int) -> tuple["Ticks", Array]:
        """The ticks that suit the blocks D_0, D_1, ..., and those blocks as rates for one tick."""
        D = as_generator(D)
        ticks = cls.of(law, abs(D[0]).max(), terms)
        return ticks, D / ticks.rate

    def moments(self, order: int) -> Float[Array, " order+1"]:
        """E[X^r] / r!. In this form, the moments of a sum are a convolution."""
        return self.law._moments(order) / factorials(order, self.weights.dtype)

    def tails(self, order: int) -> Float[Array, "order+1 terms"]:
        """The weights, the sums of those after each, the sums of those, and so on.

        Row r + 1 holds the weights of the integral of exp(Q (X - x)) x^r / r! over 0 < x < X. It
        sums to a moment of the law, and its last entry makes up what the cut has taken from that.
        """

        def sum_after(row: Array, total: Array) -> tuple[Array, Array]:
            after = lax.cumsum(row[1:], reverse=True)
            return (jnp.append(after, _shortfall(after.sum(), total)),) * 2

        rows = lax.scan(sum_after, self.weights, self.moments(order)[1:])[1]
        return jnp.concatenate([self.weights[None], rows])

    def with_moment(self, order: int) -> Float[Array, " terms"]:
        """The weights, with the last one raised so far that this factorial moment is exact."""
        n, last = np.arange(len(self.weights)), len(self.weights) - 1
        falls = np.prod([(n - i) / (last - i) for i in range(order)], 0).astype(self.weights.dtype)
        exact = self.law._stretched(jnp.asarray(1 / last, falls.dtype))._moments(order)[order]
        exact /= math.prod(1 - i / last for i in range(order))
        return self.weights.at[-1].add(_shortfall(falls @ self.weights, exact))


def clock_bounds(law: General, fastest: Any) -> tuple[Any, Any]:
    """Two rates that the clock must reach. The second keeps the ticks from being too rare."""
    return _SLACK * fastest, 1 / law._reach(1.0)


def most_lost(dtype: Any) -> float:
    """The greatest probability that the cut of a series of ticks may misplace."""
    return max(1e-9, 8 * epsilon(dtype))


def complete(lost: Array) -> tuple[Array, Status]:
    """The check that the cut was not too early."""
    return ~(lost > most_lost(lost.dtype)), Status.TRUNCATED


def factorials(order: int, dtype: Any) -> Float[Array, " order+1"]:
    """0! to order!."""
    return jnp.asarray([float(math.factorial(r)) for r in range(order + 1)], dtype)


def power_sums(weights: Float[Array, "r terms"], P: Float[Array, "m m"]) -> Float[Array, "r m m"]:
    """The sum of w_n P^n for each row w, in 2 sqrt(terms) products (Paterson and Stockmeyer)."""
    chunks, eye = _in_chunks(weights.T), jnp.eye(len(P), dtype=P.dtype)
    leap, powers = lax.scan(lambda power, _: (product(power, P), power), eye, chunks[0])

    def add_chunk(total: Array, chunk: Array) -> tuple[Array, None]:
        return product(total, leap) + jnp.tensordot(chunk, powers, (0, 0)), None

    return lax.scan(add_chunk, jnp.zeros((len(weights), *P.shape), P.dtype), chunks, reverse=True)[
        0
    ]


def counted(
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

    def add_tick(state: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
        later = weight * eye + product(state[1], P)
        return (multiply(step, state[0]) + columns @ later, later), None

    @jax.checkpoint
    def add_chunk(state: tuple[Array, Array], chunk: Array) -> tuple[tuple[Array, Array], None]:
        return lax.scan(add_tick, state, chunk, reverse=True)

    start = jnp.zeros_like(columns), 0 * eye
    return lax.scan(add_chunk, start, _in_chunks(weights), reverse=True)[0][0].swapaxes(0, 1)


def _in_chunks(series: Array) -> Array:
    size = math.isqrt(len(series))
    return lengthened(series, size * math.ceil(len(series) / size)).reshape(
        -1, size, *series.shape[1:]
    )


def _shortfall(found: Array, exact: Array) -> Array:
    """What the cut has taken from a sum, unless that could be rounding."""
    return jnp.where(exact - found > sum_tolerance(found.dtype) * exact, exact - found, 0)
