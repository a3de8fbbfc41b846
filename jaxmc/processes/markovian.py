"""The measures of any process whose arrivals are jumps of a finite Markov chain."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmc.core import checks
from jaxmc.core.arrays import namespace
from jaxmc.core.status import is_traced
from jaxmc.linalg import sojourn_times, stationary_vector, with_diagonal
from jaxmc.processes.absorption import AbsorptionTime
from jaxmc.processes.normalizing import balanced
from jaxmc.processes.phase_type import PhaseType
from jaxmc.processes.process import measure
from jaxmc.processes.sampling import simulate

# Lags are 32-bit integers.
_LAG_BITS = 31


class MarkovianArrivals(AbsorptionTime):
    """What `MAP` and `BMAP` share. Moments and densities are those of a stationary interval.

    The diagonal of D_0 follows from the other rates, so measures do not read it, and their
    derivative with respect to it is 0.
    """

    @property
    def blocks(self) -> Float[Array, "k m m"]:
        """D_0, D_1, ... in one array."""
        raise NotImplementedError

    @property
    def order(self) -> int:
        """The number of phases."""
        return jax.tree.leaves(self)[0].shape[-1]

    @property
    def generator(self) -> Float[Array, "m m"]:
        """The generator of the phase, D_0 + D_1 + ..."""
        return with_diagonal(self.blocks.sum(-3))

    @property
    @measure
    def phase_probabilities(self) -> Float[Array, " m"]:
        """The long-run share of time in each phase."""
        return self._phases()

    @property
    @measure
    def interval(self) -> PhaseType:
        """The law of one interval, without its correlation with the others."""
        alpha, rates, exits = self._chain()
        return PhaseType._unchecked(alpha=alpha, T=with_diagonal(rates, exits))

    def autocorrelation(self, lag: ArrayLike = 1) -> Float[Array, "..."]:
        """The correlation between two intervals that are `lag` apart."""
        lags = namespace(lag).asarray(lag)
        if lags.dtype.kind not in "iu" or (not is_traced(lags) and np.any(abs(lags) >> _LAG_BITS)):
            raise ValueError(f"lag must be an integer below 2^{_LAG_BITS}, got {lag!r}")
        return _autocorrelation(self, abs(lags).astype(np.int32))

    def with_mean(self, mean: ArrayLike) -> Self:
        """The same process on a clock that runs at the speed which gives this mean interval."""
        self._require_arrivals()
        return super().with_mean(mean)

    def with_rate(self, rate: ArrayLike) -> Self:
        """The same process on a clock that runs at the speed which gives this `rate`.

        At a rate of 0 the phase moves as before, and no jump brings an arrival.
        """
        self._require_arrivals()
        return _with_rate(self, checks.scalar("rate", rate, checks.non_negative))

    def _with_blocks(self, D: Float[Array, "k m m"]) -> Self:
        """The process of the same kind with these `blocks`."""
        raise NotImplementedError

    def _normalized(self) -> Self:
        self._require_single(self.blocks, 3)
        return self._with_blocks(balanced(self.blocks))

    def _is_valid(self) -> Array:
        """There is one long run, and arrivals go on in it unless there are none at all."""
        exits = self.blocks[1:].sum((0, 2))
        # Rounding leaves a transient phase with a probability near the root of the least float.
        transient = float(jnp.finfo(self.dtype).tiny) ** 0.25
        return super()._is_valid() & (self._phases() @ exits >= transient * exits.max())

    def _phases(self) -> Float[Array, " m"]:
        return jnp.ones(1, self.dtype) if self.order == 1 else stationary_vector(self.blocks.sum(0))

    def _rate(self) -> Array:
        """Arrivals in unit time, counting every member of a batch."""
        D = self.blocks
        return jnp.arange(1, len(D), dtype=D.dtype) @ D[1:].sum(2) @ self._phases()

    def _mean(self) -> Array:
        return 1 / (self._phases() @ self.blocks[1:].sum((0, 2)))

    def _chain(self) -> tuple[Array, Array, Array]:
        D, phases = self.blocks, self._phases()
        arrivals = D[1:].sum(0)
        flow = jnp.where(arrivals.any(), phases @ arrivals, phases)
        return flow / flow.sum(), D[0], arrivals.sum(1)

    def _simulate(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Successive intervals, and the index of the block whose jump ends each."""
        return simulate(key, self._chain()[0], self.blocks, self.status.ok, shape)

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
        return self._simulate(key, shape)[0]

    def _stretched(self, factor: Array) -> Self:
        return jax.tree.map(lambda rates: rates / factor, self)

    def _require_arrivals(self) -> None:
        D = None if is_traced(self) else self.blocks
        if D is not None and not is_traced(D) and not np.asarray(D)[..., 1:, :, :].any():
            raise ValueError(
                f"this {type(self).__name__} has no arrivals, so no speed of its clock gives it "
                "any; build it with a positive rate"
            )


@measure
def _with_rate(process: MarkovianArrivals, rate: Array) -> Any:
    D = process.blocks
    speed = checks.spoiled(rate >= 0, rate).astype(D.dtype) / process._rate()
    # A clock that stood still would have no long run.
    unmarked = jnp.where(speed == 0, with_diagonal(D.sum(0)), 0)
    return process._with_blocks((speed * D).at[0].add(unmarked))


@measure
def _autocorrelation(process: MarkovianArrivals, lags: Array) -> Array:
    """The covariance is alpha M (P - 1 alpha)^k M 1, with M = (-D_0)^-1 and P = M (D - D_0).

    Taking 1 alpha from P first keeps the digits of a correlation that has decayed.
    """
    alpha, rates, exits = process._chain()
    times = sojourn_times(rates, exits)
    deviation = times @ process.blocks[1:].sum(0) - alpha[None]
    times = times / (alpha @ times).sum()
    row, column = alpha @ times, times.sum(1)

    def apply_bit(state: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        rows, power = state
        chosen = (lags[..., None] >> bit) & 1 == 1
        return (jnp.where(chosen, rows @ power, rows), power @ power), None

    rows = jnp.broadcast_to(row, (*lags.shape, len(row)))
    (rows, _), _ = lax.scan(apply_bit, (rows, deviation), jnp.arange(_LAG_BITS, dtype=jnp.int32))
    variance = 2 * row @ column - 1
    return jnp.where(lags == 0, variance, rows @ column) / variance
