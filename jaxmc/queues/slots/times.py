"""Waits and sojourns that are whole numbers of slots."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.chains.distribution import measure
from jaxmc.chains.tail import STRETCH, lengthened
from jaxmc.linalg import sojourn_times, with_diagonal
from jaxmc.linalg.bounded import bounded_while
from jaxmc.linalg.steps import Curves, DenseSteps, Steps
from jaxmc.queues.exponential_time import MatrixExponentialTime
from jaxmc.queues.times import TimeDistribution

# Up to this order, squaring reaches any time within a second. Past it, a walk is usually quicker.
_LARGEST_DENSE = 512
# A walk takes at most 256 * 256 stretches, which is 16 million slots.
_STRETCHES = (256, 256)


class DiscreteTime(TimeDistribution):
    """The law of a wait or a sojourn that counts slots. It has a `pmf` in place of a `pdf`."""

    def pmf(self, k: ArrayLike) -> Float[Array, "..."]:
        """P(X = k)."""
        return self._curve(self._real(k, "k"), which=2)

    def pdf(self, t: ArrayLike) -> Float[Array, "..."]:
        """Raises, since there is no density."""
        raise NotImplementedError("a time that counts slots has no density; call pmf(k)")

    @measure
    def var(self) -> Float[Array, ""]:
        """The variance, in closed form."""
        _, first, second = self._steps().moments(2)
        return jnp.maximum(second - first * first, 0)

    def _steps(self) -> Steps:
        raise NotImplementedError

    @measure
    def _curve(self, t: Array, *, which: int) -> Array:
        return self._steps().curves(t)[which]

    @measure
    def _moment(self, *, order: int) -> Array:
        return self._steps().moments(order)[order]

    @measure
    def _quantile(self, q: Array, *, upper: bool) -> Array:
        return self._steps().quantile(q, upper=upper)


class MatrixGeometricTime(DiscreteTime):
    """P(X = k) = start (I + K)^(k-1) end for k >= 1, with the atom, start, K and end of `parts`."""

    parts: MatrixExponentialTime

    def _steps(self) -> Steps:
        rest, alpha, rates, exits = self.parts._phase_type()
        moves = jnp.eye(len(rates), dtype=rates.dtype) + with_diagonal(rates, exits)
        # Rounding can leave a zero just below 0. Lifting it must not lose its derivative.
        moves -= lax.stop_gradient(jnp.minimum(moves, 0))
        return DenseSteps(self.parts.atom, rest * alpha, moves, exits)


class CountdownTime(DiscreteTime):
    """The slots until n services of the process `service` end, from the phases `ahead[n]`."""

    ahead: Float[Array, "n s"]
    service: Float[Array, "2 s s"]

    def _steps(self) -> Steps:
        atom, start, (stays, ends) = self.ahead[0].sum(), self.ahead[1:], self.service
        if start.size > _LARGEST_DENSE:
            return _Countdown(atom, start, stays, ends)
        same, fewer = (jnp.eye(len(start), k=k, dtype=start.dtype) for k in (0, -1))
        moves = jnp.kron(same, stays) + jnp.kron(fewer, ends)
        return DenseSteps(atom, start.ravel(), moves, jnp.kron(same[0], ends.sum(1)))


class _Walk(NamedTuple):
    row: Float[Array, "n s"]
    gone: Float[Array, ""]
    ahead: Float[Array, " q"]  # the slots until each reading is due
    found: Float[Array, "q 3"]


class _Countdown(Steps):
    """T has `stays` on its diagonal and `ends` below it, so a step is linear in its size."""

    stays: Float[Array, "s s"]
    ends: Float[Array, "s s"]

    def _step(self, row: Array) -> Array:
        return row @ self.stays + lengthened(row[1:], len(row)) @ self.ends

    def _visits(self, row: Array) -> Array:
        times = sojourn_times(self.stays, self.ends.sum(1))

        def descend(above: Array, own: Array) -> tuple[Array, Array]:
            visits = (own + above @ self.ends) @ times
            return visits, visits

        return lax.scan(descend, jnp.zeros_like(row[0]), row, reverse=True)[1]

    def _after(self, k: Array) -> Curves:
        def one_slot(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            row, gone = state
            leaving, row = row[0] @ self.ends.sum(1), self._step(row)
            return (row, gone + leaving), jnp.stack([gone + leaving, row.sum(), leaving])

        def advance(walk: _Walk) -> _Walk:
            (row, gone), readings = lax.scan(one_slot, (walk.row, walk.gone), length=STRETCH)
            due = (walk.ahead >= 0) & (walk.ahead < STRETCH)
            read = readings[jnp.where(due, walk.ahead, 0).astype(jnp.int32)]
            return _Walk(row, gone, walk.ahead - STRETCH, jnp.where(due[:, None], read, walk.found))

        def unfinished(walk: _Walk) -> Array:
            return (walk.ahead >= 0) & (walk.row.sum() > jnp.finfo(k.dtype).tiny)

        long_gone = jnp.tile(jnp.eye(1, 3, dtype=k.dtype), (len(k), 1))
        first = _Walk(self.start, self.atom, k - 1, long_gone)
        end = bounded_while(unfinished, advance, first, _STRETCHES)
        cdf, sf, pmf = jnp.where(unfinished(end)[:, None], jnp.nan, end.found).T
        return cdf, sf, pmf
