"""The laws of a fluid's level and of a drop's sojourn."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.distribution import measure
from jaxmc.chains.fluid_buffer import Buffer
from jaxmc.chains.fluid_integral import integral
from jaxmc.core.pytree import Pytree, static
from jaxmc.linalg import sojourn_times, with_diagonal
from jaxmc.linalg.exponential import evolve
from jaxmc.linalg.quantile import quantile
from jaxmc.queues.inverted import Expansion
from jaxmc.queues.times import Mixture, TimeDistribution, negligible


class AbsorbedAmount(TimeDistribution):
    """An amount that is 0 with probability `atom`, and has P(X > x) = start exp(T x) 1.

    T has the off-diagonal entries of `rates`, and T 1 = -exits.
    """

    atom: Float[Array, ""]
    start: Float[Array, " n"]
    rates: Float[Array, "n n"]
    exits: Float[Array, " n"]
    _is_level: bool = static(default=False)  # and not a time; plots label their axes by it

    def _mixture(self) -> Mixture:
        rest = self.start.sum()
        # A fluid that never rises has no law above 0, and any will do in its place.
        start = jnp.where(rest > 0, self.start, 1)
        start /= start.sum()

        def curves(x: Array) -> tuple[Array, Array, Array]:
            state = evolve(start, self.rates, self.exits, x)
            return state.absorbed, state.occupancy.sum(-1), state.occupancy @ self.exits

        mean = jnp.where(rest > 0, self.average / rest, 1 / self.exits.max())
        return Mixture(0.0, self.atom, rest, mean, curves)

    @measure
    def _moment(self, *, order: int) -> Array:
        """E[X^k] = k! start (-T)^-k 1."""
        row, times = self.start, sojourn_times(self.rates, self.exits)
        for k in range(1, order + 1):
            row = k * row @ times
        return row.sum() + (self.atom if order == 0 else 0)


class Draining(Pytree):
    """The time to drain an `AbsorbedAmount` at a speed that follows the phase of `generator`.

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


class BufferedAmount(TimeDistribution):
    """`limit` times the level of a `Buffer`, with atoms at both ends.

    `weights` turn the buffer's vectors into probabilities, of which `inside` is the sum.
    """

    buffer: Buffer
    weights: Float[Array, " n"]
    empty: Float[Array, ""]
    inside: Float[Array, ""]
    full: Float[Array, ""]
    limit: Float[Array, ""]
    _is_level: bool = static(default=False)

    @measure
    def _moment(self, *, order: int) -> Array:
        ends = self.full + (self.empty if order == 0 else 0)
        return self.limit**order * (self.buffer.moments(self.weights, order)[order] + ends)

    @measure
    def _curve(self, x: Array, *, which: int) -> Array:
        below, above, density = self._inside(x / self.limit)
        value = (self.empty + below, above + self.full, density / self.limit)[which]
        value = jnp.where(x < 0, (0, 1, 0)[which], value)
        return jnp.where(x >= self.limit, (1, 0, 0)[which], jnp.where(jnp.isnan(x), x, value))

    @measure
    def _quantile(self, q: Array, *, upper: bool) -> Array:
        """The atoms are taken out first, each from its own end."""
        below, above = (1 - q, q) if upper else (q, 1 - q)
        rest = self.inside + negligible(q.dtype)
        share = jnp.where(
            below < above, 1 - (below - self.empty) / rest, (above - self.full) / rest
        )

        def curves(x: Array) -> tuple[Array, Array, Array]:
            below, above, density = self._inside(x)
            beyond = x >= 1
            return (
                jnp.where(beyond, 1, below / rest),
                jnp.where(beyond, 0, above / rest),
                jnp.where(beyond, 0, density / rest),
            )

        is_inside = (share > 0) & (share < 1)
        mean = self.buffer.moments(self.weights, 1)[1] / rest
        x = quantile(curves, jnp.where(is_inside, share, 0.5), mean, upper=True)
        x = jnp.where(is_inside, x, ((share <= 0) & (self.full > 0)).astype(q.dtype))
        return jnp.where((q >= 0) & (q <= 1), self.limit * x, jnp.nan)

    def _inside(self, place: Array) -> tuple[Array, Array, Array]:
        return self.buffer.curves(self.weights, jnp.where((place >= 0) & (place < 1), place, 0))


class BufferedDraining(TimeDistribution):
    """The time to drain the level of a `Buffer` at `speeds` that differ between phases.

    Only its moments are known. It has an atom and a kink for each speed, which no inversion of its
    transform would resolve. `weights` and `when_full` turn the buffer's vectors into probabilities.
    """

    buffer: Buffer
    weights: Float[Array, " n"]
    when_full: Float[Array, " n"]
    speeds: Float[Array, " n"]

    def _mixture(self) -> Mixture:
        raise NotImplementedError(
            "only the moments are available for the sojourn in a finite buffer whose outflow "
            "differs between phases; its distribution needs capacity=None, or one outflow for all"
        )

    @measure
    def _moment(self, *, order: int) -> Array:
        """Count events at a rate u, as copies of the phases. k of them weigh u^k E[X^k] / k!."""
        if order < 2:
            return self.average**order
        buffer, n = self.buffer, len(self.speeds)
        u = lax.stop_gradient(1 / (self.average + negligible(self.dtype)))
        copies, events = (np.eye(order + 1, k=k, dtype=self.dtype) for k in (0, 1))
        rates = jnp.kron(copies, buffer.rates) + u * np.kron(events, np.eye(n, dtype=self.dtype))
        # An event adds a path and ends none, which is a negative rate of exit.
        exits = -u * np.repeat(events.sum(1), n)
        falls = jnp.tile(self.speeds, order + 1) * 2.0 ** len(buffer.from_lower)
        times = sojourn_times(rates, exits + falls)
        row = buffer.drained(self.weights, self.when_full, times * falls, times @ exits)
        return float(math.factorial(order)) * row[-n:].sum() / u**order
