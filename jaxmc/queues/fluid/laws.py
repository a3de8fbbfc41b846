"""The laws of a fluid's level and of a drop's sojourn."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.fluid_buffer import FiniteFluid
from jaxmc.core.arrays import negligible
from jaxmc.core.pytree import Pytree
from jaxmc.distributions.base import Curves
from jaxmc.distributions.mixture import MixedTime, Mixture
from jaxmc.distributions.moments import factorials, scaled_moments, variance_from_raw
from jaxmc.distributions.time import Representation
from jaxmc.distributions.transform import Expansion
from jaxmc.linalg import sojourn_times, with_diagonal
from jaxmc.linalg.integral import integral

_ONLY_MOMENTS = (
    "only the moments are available for the sojourn in a finite buffer whose outflow differs "
    "between phases; its distribution needs capacity=None, or one outflow for all"
)


class Draining(Pytree):
    """The time to drain a phase-type amount at a speed that follows the phase of `generator`.

    `start[i, j]` is the chance of starting in phase i of the amount and phase j of the speed. The
    pair is a chain that is absorbed when the amount is gone.
    """

    start: Float[Array, "n n"]
    rates: Float[Array, "n n"]
    exits: Float[Array, " n"]
    generator: Float[Array, "n n"]
    speeds: Float[Array, " n"]

    @property
    def order(self) -> int:
        """The number of phases."""
        return len(self.speeds)

    def on_pairs(self) -> tuple[Array, Array, Array]:
        """The start, rates and exits of the chain of pairs, which has n^2 phases."""
        eye = jnp.eye(self.order, dtype=self.speeds.dtype)
        rates = jnp.kron(self.rates, jnp.diag(self.speeds)) + jnp.kron(eye, self.generator)
        exits = jnp.kron(self.exits, self.speeds)
        return self.start.ravel(), rates, exits

    def expand(self, s: Array | None, terms: int) -> Expansion:
        """The discounted time X in each pair solves T' X diag(speeds) + X (Q - s) + start = 0."""
        T = with_diagonal(self.rates, self.exits)
        discount = jnp.full_like(self.speeds, 0 if s is None else s)

        def next_term(source: Array, _: None) -> tuple[Array, Expansion]:
            X = integral(T.T, self.generator, discount, source, self.speeds)
            return X, Expansion(density=self.exits @ X @ self.speeds, tail=X.sum())

        return lax.scan(next_term, self.start, length=terms)[1]


class BufferedAmount(MixedTime):
    """`limit` times the level of a `FiniteFluid`, with atoms at both ends.

    `weights` turn the buffer's vectors into probabilities, of which `inside` is the sum.
    """

    buffer: FiniteFluid
    weights: Float[Array, " n"]
    empty: Float[Array, ""]
    inside: Float[Array, ""]
    full: Float[Array, ""]
    limit: Float[Array, ""]

    def mixture(self) -> Mixture:
        def excess(x: Array) -> Curves:
            place = jnp.where(x < self.limit, x / self.limit, 0)
            below, above, density = self.buffer.curves(self.weights, place)
            return Curves(below, above, density / self.limit)

        return Mixture(self.empty, self.inside, excess, greatest=self.limit, top=self.full)

    def moments(self, highest: int) -> Array:
        sums = (self.buffer.moments(self.weights, highest) + self.full).at[0].add(self.empty)
        return scaled_moments(sums, self.limit)

    def var(self) -> Array:
        """That of the room that is left, if the buffer is nearly full and so would cancel."""
        mirrored = self.buffer.mirrored()
        room = dataclasses.replace(self, buffer=mirrored, empty=self.full, full=self.empty)
        is_high = self.full > self.empty
        smaller = jax.tree.map(lambda a, b: jnp.where(is_high, a, b), room, self)
        return variance_from_raw(smaller.moments(2))


class BufferedDraining(Representation):
    """The time to drain the level of a `FiniteFluid` at `speeds` that differ between phases.

    Only its moments are known. It has an atom and a kink for each speed, which no inversion of its
    transform would resolve. `weights` and `when_full` turn the buffer's vectors into probabilities.
    """

    buffer: FiniteFluid
    weights: Float[Array, " n"]
    when_full: Float[Array, " n"]
    speeds: Float[Array, " n"]
    mean: Float[Array, ""]

    def curves(self, t: Array) -> Curves:
        raise NotImplementedError(_ONLY_MOMENTS)

    def quantile(self, q: Array, *, upper: bool, mean: Array) -> Array:
        raise NotImplementedError(_ONLY_MOMENTS)

    def moments(self, highest: int) -> Array:
        """Count events at a rate u, as copies of the phases. k of them weigh u^k E[X^k] / k!."""
        buffer, n, dtype = self.buffer, len(self.speeds), self.mean.dtype
        u = lax.stop_gradient(1 / (self.mean + negligible(dtype)))
        copies, events = (np.eye(highest + 1, k=k, dtype=dtype) for k in (0, 1))
        rates = jnp.kron(copies, buffer.rates) + u * np.kron(events, np.eye(n, dtype=dtype))
        # An event adds a path and ends none, which is a negative rate of exit.
        exits = -u * np.repeat(events.sum(1), n)
        falls = jnp.tile(self.speeds, highest + 1) * 2.0 ** len(buffer.from_lower)
        times = sojourn_times(rates, exits + falls)
        row = buffer.drained(self.weights, self.when_full, times * falls, times @ exits)
        return (
            scaled_moments(row.reshape(-1, n).sum(1) * factorials(highest, dtype), 1 / u)
            .at[0]
            .set(1)
        )
