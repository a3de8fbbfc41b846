"""Markovian arrival processes, with single arrivals or batches."""

import functools
import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.sparse import csgraph

from jaxmc.arrays import full_precision, namespace
from jaxmc.linalg import sojourn_times, stationary_vector, with_diagonal
from jaxmc.processes import checks
from jaxmc.processes.law import AbsorptionTime
from jaxmc.processes.phase_type import PhaseType
from jaxmc.processes.sampling import sample_shape, simulate
from jaxmc.status import Status, is_traced, nan_unless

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
    def status(self) -> Status:
        """Whether the rates are valid. If they are not, every measure is NaN."""
        return _status(self)

    @property
    def generator(self) -> Float[Array, "m m"]:
        """The generator of the phase, D_0 + D_1 + ..."""
        return with_diagonal(self.blocks.sum(-3))

    @property
    def phase_probabilities(self) -> Float[Array, " m"]:
        """The long-run share of time in each phase."""
        return _long_run(self)[0]

    @property
    def rate(self) -> Float[Array, ""]:
        """Arrivals in unit time, counting every member of a batch."""
        return _long_run(self)[1]

    @property
    def interval(self) -> PhaseType:
        """The law of one interval, without its correlation with the others."""
        alpha, rates, exits = nan_unless(self.status.ok, self._chain())
        return PhaseType(alpha, with_diagonal(rates, exits))

    def autocorrelation(self, lag: ArrayLike = 1) -> Float[Array, "..."]:
        """The correlation between two intervals that are `lag` apart."""
        lags = namespace(lag).asarray(lag)
        if lags.dtype.kind not in "iu" or (not is_traced(lags) and np.any(abs(lags) >> _LAG_BITS)):
            raise ValueError(f"lag must be an integer below 2^{_LAG_BITS}, got {lag!r}")
        return _autocorrelation(self, abs(lags).astype(np.int32))

    def _chain(self) -> tuple[Array, Array, Array]:
        D = self.blocks
        arrivals = D[1:].sum(0)
        flow = stationary_vector(D.sum(0)) @ arrivals
        return flow / flow.sum(), D[0], arrivals.sum(1)

    def _simulate(self, key: PRNGKeyArray, shape: int | tuple[int, ...]) -> tuple[Array, Array]:
        return _simulate(self, key, sample_shape(shape))

    def _stretched(self, factor: Array) -> Self:
        return jax.tree.map(lambda rates: rates / factor, self)


class MAP(MarkovianArrivals):
    """A Markovian arrival process: `D1` holds the rates of the jumps that bring an arrival.

    `D0` holds the rest, so that D0 + D1 is the generator of the phase.
    """

    D0: Float[Array, "m m"]
    D1: Float[Array, "m m"]

    def __init__(self, D0: Any, D1: Any) -> None:
        D0, D1 = checks.real_arrays(D0=D0, D1=D1)
        m = checks.order_of("D0", D0, 2)
        checks.require_shape("D1", D1, (m, m), f"{m} x {m}, as D0 is")
        if not is_traced((D0, D1)):
            checks.enforce([*checks.moves("D0", D0), checks.non_negative("D1", D1)])
            _require_steady_arrivals("D0 + D1", np.stack([D0, D1]))
        self._set(D0=checks.frozen(D0), D1=checks.frozen(D1))

    @property
    def blocks(self) -> Float[Array, "2 m m"]:
        """D0 and D1 in one array."""
        return jnp.stack([self.D0, self.D1], -3)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Successive intervals of one stationary path, in row-major order."""
        return self._simulate(key, shape)[0]


class BMAP(MarkovianArrivals):
    """A batch MAP: `D[k]` holds the rates of the jumps that bring k arrivals at once.

    An interval runs from one batch to the next, so `rate` is `mean_batch_size / mean()`.
    """

    D: Float[Array, "k m m"]

    def __init__(self, D: Any) -> None:
        (D,) = checks.real_arrays(D=D)
        if D.ndim != 3 or len(D) < 2:
            raise ValueError(
                f"D must be a sequence of square matrices D_0, D_1, ..., at least two; "
                f"got shape {D.shape}"
            )
        checks.order_of("D[0]", D[0], 2)
        if not is_traced(D):
            checks.enforce(_signs(D))
            _require_steady_arrivals("the sum of D", D)
        self._set(D=checks.frozen(D))

    @property
    def blocks(self) -> Float[Array, "k m m"]:
        """The same as `D`."""
        return self.D

    @property
    def mean_batch_size(self) -> Float[Array, ""]:
        """The mean number of arrivals in a batch."""
        return self.rate * self.mean()

    def sample(
        self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()
    ) -> tuple[Float[Array, "..."], Int[Array, "..."]]:
        """Successive intervals of one stationary path, and the size of the batch that ends each."""
        return self._simulate(key, shape)


def poisson(rate: ArrayLike) -> MAP:
    """Poisson arrivals."""
    D1 = checks.positive_scalar("rate", rate).reshape(1, 1)
    return MAP(-D1, D1)


def mmpp(generator: Any, rates: Any) -> MAP:
    """Poisson arrivals at `rates[i]` while a chain with this `generator` is in state i."""
    generator, rates = checks.real_arrays(generator=generator, rates=rates)
    m = checks.order_of("generator", generator, 2)
    checks.require_shape("rates", rates, (m,), f"a vector of {m} entries, one for each state")
    checks.enforce([*checks.moves("generator", generator), checks.non_negative("rates", rates)])
    balance = checks.zero_row_sums("generator", generator, 0)
    checks.enforce([balance])
    xp = namespace(generator, rates)
    # Beside large arrival rates, a wrong row of the generator could pass for rounding.
    D1 = xp.diag(rates * xp.where(balance.broken, np.nan, 1).astype(rates.dtype))
    return MAP(generator - D1, D1)


def renewal(law: PhaseType) -> MAP:
    """Arrivals whose intervals are independent draws from `law`."""
    if not isinstance(law, PhaseType):
        raise ValueError(
            f"only a PhaseType law gives a MAP, got {type(law).__name__}; a Queue takes "
            "Deterministic arrivals as they are, and an Erlang law of high order comes close"
        )
    return MAP(*_renewal_blocks(law))


def superposition(*processes: MAP | BMAP | PhaseType) -> MAP | BMAP:
    """The arrivals of independent processes, merged. It is a `BMAP` if any of them is.

    The phase is the tuple of all their phases, the last varying fastest, so orders multiply.
    """
    if not processes:
        raise ValueError("superposition needs at least one process")
    parts = [p if isinstance(p, MarkovianArrivals) else renewal(p) for p in processes]
    checks.phase_count("the order of the superposition", math.prod(p.order for p in parts))
    D = _merged_blocks(parts)
    return BMAP(D) if any(isinstance(part, BMAP) for part in parts) else MAP(D[0], D[1])


@jax.jit
def _renewal_blocks(law: PhaseType) -> tuple[Array, Array]:
    D1 = jnp.outer(law.exits, law.alpha)
    return nan_unless(law.status.ok, (law.T, D1))


@jax.jit
def _merged_blocks(parts: list[MarkovianArrivals]) -> Array:
    """The Kronecker sum, block by block."""
    length = max(len(part.blocks) for part in parts)

    def padded(part: MarkovianArrivals) -> Array:
        D = nan_unless(part.status.ok, part.blocks)
        return jnp.pad(D, ((0, length - len(D)), (0, 0), (0, 0)))

    def merge(A: Array, B: Array) -> Array:
        left, right = (jnp.eye(X.shape[-1], dtype=X.dtype)[None] for X in (A, B))
        return jnp.kron(A, right) + jnp.kron(left, B)

    dtype = min((part.dtype for part in parts), key=lambda dtype: dtype.itemsize)
    return functools.reduce(merge, map(padded, parts)).astype(dtype)


def _signs(D: Any) -> Iterator[checks.Rule]:
    yield from checks.moves("D[0]", D[0])
    holds = ((D >= 0) & (np.inf > D)) | (np.arange(len(D)) == 0)[:, None, None]
    yield checks.entry_rule("D", D, holds, "it must be finite and not negative")


def _require_steady_arrivals(name: str, D: np.ndarray) -> None:
    exits = D[1:].sum((0, 2))
    checks.enforce([checks.zero_row_sums(name, D[0], exits)])
    linked = (D > 0).any(0)
    count, label = csgraph.connected_components(linked, connection="strong")
    is_left = (linked & (label[:, None] != label)).any(1)
    closed = [np.flatnonzero(label == c) for c in np.setdiff1d(np.arange(count), label[is_left])]
    if len(closed) > 1:
        raise ValueError(
            f"phases {closed[0][0]} and {closed[1][0]} of {name} never reach each other, so the "
            "long run depends on the start; join them, or model each on its own"
        )
    if not exits[closed[0]].any():
        raise ValueError(
            f"arrivals stop for good once phase {closed[0][0]} is reached: "
            "neither it nor any phase that it leads to has a positive arrival rate"
        )


@jax.jit
def _status(process: MarkovianArrivals) -> Status:
    D = lax.stop_gradient(process.blocks)
    process._require_single(D[..., 0, :, :])
    exits = D[1:].sum((0, 2))
    # With a single closed class, arrivals go on for ever if every phase leads to one.
    steady = jnp.isfinite(stationary_vector(D.sum(0)) @ sojourn_times(D[0], exits)).all()
    return checks.verdict([*_signs(D), checks.zero_row_sums("D", D[0], exits)], steady)


@jax.jit
@full_precision
def _long_run(process: MarkovianArrivals) -> tuple[Array, Array]:
    D = nan_unless(process.status.ok, process.blocks)
    phases = stationary_vector(D.sum(0))
    return phases, jnp.arange(1, len(D), dtype=D.dtype) @ D[1:].sum(2) @ phases


@jax.jit
@full_precision
def _autocorrelation(process: MarkovianArrivals, lags: Array) -> Array:
    """The covariance is alpha M (P - 1 alpha)^k M 1, with M = (-D_0)^-1 and P = M (D - D_0).

    Taking 1 alpha from P first keeps the digits of a correlation that has decayed.
    """
    alpha, rates, exits = nan_unless(process.status.ok, process._chain())
    times = sojourn_times(rates, exits)
    deviation = times @ process.blocks[1:].sum(0) - alpha
    times = times / (alpha @ times).sum()
    row, column = alpha @ times, times.sum(1)

    def apply_bit(state: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        rows, power = state
        return (jnp.where((lags[..., None] >> bit) & 1, rows @ power, rows), power @ power), None

    rows = jnp.broadcast_to(row, (*lags.shape, len(row)))
    (rows, _), _ = lax.scan(apply_bit, (rows, deviation), jnp.arange(_LAG_BITS, dtype=jnp.int32))
    variance = 2 * row @ column - 1
    return jnp.where(lags == 0, variance, rows @ column) / variance


@jax.jit(static_argnums=2)
def _simulate(
    process: MarkovianArrivals, key: PRNGKeyArray, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    valid = process.status.ok
    return simulate(key, process._chain()[0], process.blocks, valid, shape)
