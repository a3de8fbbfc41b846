"""The measures of the time until a finite Markov chain exits."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.core.status import nan_unless
from jaxmc.linalg import sojourn_times
from jaxmc.linalg.exponential import evolve
from jaxmc.linalg.quantile import quantile
from jaxmc.processes.law import Continuous, Curves, log_complement


class AbsorptionTime(Continuous):
    """P(X > t) = alpha exp(T t) 1. If no phase has an exit, X is infinite."""

    def _chain(self) -> tuple[Array, Array, Array]:
        """The start vector, a matrix whose off-diagonal entries are those of T, and the exits."""
        raise NotImplementedError

    def _moments(self, highest: int) -> Array:
        """E[X^k] = k! alpha (-T)^-k 1."""
        alpha, rates, exits = self._chain()
        times = sojourn_times(rates, exits)

        def raise_order(row: Array, k: Array) -> tuple[Array, Array]:
            return k * row @ times, row.sum()

        orders = jnp.arange(1, highest + 2, dtype=alpha.dtype)
        moments = lax.scan(raise_order, alpha, orders)[1]
        return jnp.where(exits.any() | (orders == 1), moments, jnp.inf)

    def _curves(self, t: Array) -> Curves:
        alpha, rates, exits = self._chain()
        state = evolve(alpha, rates, exits, jnp.where(t < 0, 0, t))
        sf, cdf = state.occupancy.sum(-1), state.absorbed
        pdf = jnp.where(t < 0, 0, state.occupancy @ exits)
        return Curves(cdf=cdf / (cdf + sf), sf=sf / (cdf + sf), pdf=pdf)

    def _log_curve(self, t: Array, density: bool) -> Array:
        alpha, rates, exits = self._chain()
        scaled, log_scale, cdf = evolve(alpha, rates, exits, jnp.where(t < 0, 0, t))
        if density:
            return jnp.where(t < 0, -jnp.inf, jnp.log(scaled @ exits) + log_scale)
        return log_complement(cdf, jnp.log(scaled.sum(-1)) + log_scale)

    def _quantile(self, q: Array, upper: bool) -> Array:
        mean = self._mean()
        # The search ends at once on a NaN.
        found = quantile(self._curves, q, nan_unless(mean < jnp.inf, mean), upper=upper)
        return jnp.where(mean == jnp.inf, mean, found)
