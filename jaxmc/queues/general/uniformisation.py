"""Uniformisation of a time of any law.

Let a Poisson process run faster than every rate of a generator Q, and take its mean interval, a
step, as the unit of time. Then E[exp(Q X)] = sum_n w_n (I + Q)^n, where the weight w_n is the
chance of n steps within X. So the law enters a queue only through these weights, and through its
moments where the series is truncated.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon, sum_tolerance
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status
from jaxmc.distributions.moments import factorials
from jaxmc.linalg.series import product, square_chunks
from jaxmc.processes.counting import multiply
from jaxmc.processes.general import General
from jaxmc.processes.generators import as_generator
from jaxmc.queues.model import Remainder, truncated

# A rate that is a little too fast keeps rounding from making a probability negative.
_SLACK = 33 / 32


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
        sums to a moment of the law, and its last entry makes up what truncation has taken from
        that.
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
