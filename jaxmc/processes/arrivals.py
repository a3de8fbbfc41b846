"""Markovian arrival processes, with single arrivals or batches."""

import functools
import math
from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmc.core import checks
from jaxmc.core.arrays import namespace, narrowest
from jaxmc.core.kernels import kernel
from jaxmc.core.status import is_traced, nan_unless
from jaxmc.distributions.base import measure
from jaxmc.linalg import sojourn_times, stationary_vector, with_diagonal
from jaxmc.processes.generators import balanced, require_steady_arrivals, transient_share
from jaxmc.processes.law import normalized
from jaxmc.processes.phase_type import AbsorptionTime, PhaseType
from jaxmc.processes.sampling import sample_shape, simulate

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
        return self._first_field().shape[-1]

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
        return _at_rate(self, checks.scalar("rate", rate, checks.non_negative))

    def _with_blocks(self, D: Float[Array, "k m m"]) -> Self:
        """The process of the same kind with these `blocks`."""
        raise NotImplementedError

    def _normalized(self) -> Self:
        self._require_single(self.blocks, 3)
        return self._with_blocks(balanced(self.blocks))

    def _is_valid(self) -> Array:
        """There is one long run, and arrivals go on in it unless there are none at all."""
        exits = self.blocks[1:].sum((0, 2))
        lasts = self._phases() @ exits >= transient_share(self.dtype) * exits.max()
        return super()._is_valid() & lasts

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
        return self._with_blocks(self.blocks / factor)

    def _require_arrivals(self) -> None:
        D = None if is_traced(self) else self.blocks
        if D is not None and not is_traced(D) and not np.asarray(D)[..., 1:, :, :].any():
            raise ValueError(
                f"this {type(self).__name__} has no arrivals, so no speed of its clock gives it "
                "any; build it with a positive rate"
            )


class MAP(MarkovianArrivals):
    """A Markovian arrival process: `D1` holds the rates of the jumps that bring an arrival.

    `D0` holds the rest, so that D0 + D1 is the generator of the phase.

    Example:
        >>> print(jaxmc.MAP([[-2, 1], [1, -4]], [[1, 0], [0, 3]]).rate)
        2.0
    """

    D0: Float[Array, "m m"]
    D1: Float[Array, "m m"]

    def __init__(self, D0: Any, D1: Any) -> None:
        D0, D1 = checks.real_arrays(D0=D0, D1=D1)
        m = checks.order_of("D0", D0, 2)
        checks.require_shape("D1", D1, (m, m), f"{m} x {m}, as D0 is")
        fields = checks.guard(_map_rules, D0, D1)
        if not is_traced((D0, D1)):
            require_steady_arrivals("D0 + D1", np.stack([D0, D1]))
        self._set(D0=fields[0], D1=fields[1])

    @property
    def blocks(self) -> Float[Array, "2 m m"]:
        """D0 and D1 in one array."""
        return checks.frozen(namespace(self).stack([self.D0, self.D1], -3))

    def _with_blocks(self, D: Array) -> Self:
        return self._with(D0=D[0], D1=D[1])


class BMAP(MarkovianArrivals):
    """A batch MAP: `D[k]` holds the rates of the jumps that bring k arrivals at once.

    An interval runs from one batch to the next, so `rate` is `mean_batch_size / mean()`.

    Example:
        >>> print(jaxmc.BMAP([[[-4]], [[1]], [[3]]]).rate)
        7.0
    """

    D: Float[Array, "k m m"]

    def __init__(self, D: Any) -> None:
        (D,) = checks.real_arrays(D=D)
        if D.ndim != 3 or len(D) < 2:
            raise ValueError(
                f"D must be a sequence of square matrices D_0, D_1, ..., at least two; "
                f"got shape {D.shape}"
            )
        checks.order_of("D[0]", np.broadcast_to(0, D.shape[1:]), 2)
        (field,) = checks.guard(_batch_rules, D)
        if not is_traced(D):
            require_steady_arrivals("the sum of D", D)
        self._set(D=field)

    @property
    def blocks(self) -> Float[Array, "k m m"]:
        """The same as `D`."""
        return self.D

    @property
    @measure
    def mean_batch_size(self) -> Float[Array, ""]:
        """The mean number of arrivals in a batch."""
        return self._rate() * self._mean()

    def sample(  # type: ignore[override]
        self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()
    ) -> tuple[Float[Array, "..."], Int[Array, "..."]]:
        """Successive intervals of one stationary path, and the size of the batch that ends each."""
        return sample_with_marks(self, key, shape=sample_shape(shape))

    def _with_blocks(self, D: Array) -> Self:
        return self._with(D=D)


def poisson(rate: ArrayLike) -> MAP:
    """Poisson arrivals. At a rate of 0 there are none, and a queue stays empty.

    Example:
        >>> jaxmc.poisson(2.0)
        MAP(D0=[[-2]], D1=[[2]])
    """
    return _poisson(checks.scalar("rate", rate, checks.non_negative))


def mmpp(generator: Any, rates: Any) -> MAP:
    """Poisson arrivals at `rates[i]` while a chain with this `generator` is in state i.

    Example:
        >>> print(jaxmc.mmpp([[-1, 1], [1, -1]], rates=[1, 3]).rate)
        2.0
    """
    generator, rates = checks.real_arrays(generator=generator, rates=rates)
    m = checks.order_of("generator", generator, 2)
    checks.require_shape("rates", rates, (m,), f"a vector of {m} entries, one for each state")
    checks.require(checks.moves, generator=generator)
    checks.require(checks.non_negative, rates=rates)
    checks.require(lambda name, rates: checks.zero_row_sums(name, rates, 0), generator=generator)
    return _mmpp(generator, rates)


def renewal(law: PhaseType) -> MAP:
    """Arrivals whose intervals are independent draws from `law`.

    Example:
        >>> jaxmc.renewal(jaxmc.exponential(2.0))
        MAP(D0=[[-2]], D1=[[2]])
    """
    if not isinstance(law, PhaseType):
        raise ValueError(
            f"only a PhaseType law gives a MAP, got {type(law).__name__}; a Queue takes any law "
            "as its arrivals, and PhaseType.approximate(law, order) comes close to one"
        )
    return _renewal(law)


def superposition(*processes: MAP | BMAP | PhaseType) -> MAP | BMAP:
    """The arrivals of independent processes, merged. It is a `BMAP` if any of them is.

    The phase is the tuple of all their phases, the last varying fastest, so orders multiply.

    Example:
        >>> jaxmc.superposition(jaxmc.poisson(2.0), jaxmc.poisson(1.0))
        MAP(D0=[[-3]], D1=[[3]])
    """
    if not processes:
        raise ValueError("superposition needs at least one process")
    parts = [p if isinstance(p, MAP | BMAP) else renewal(p) for p in processes]
    checks.phase_count("the order of the superposition", math.prod(p.order for p in parts))
    return _merged(parts)


def batch_places(D: Float[Array, "k m m"], phases: Float[Array, " m"]) -> Float[Array, "k-1 m"]:
    """Row p: the rate of arrivals with p of their batch ahead, as a share of all arrivals."""
    rates = lax.cumsum(D[1:].sum(2), reverse=True)
    return rates / (phases @ rates.sum(0))


@measure
def sample_with_marks(
    process: MarkovianArrivals, key: PRNGKeyArray, *, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Successive intervals, and the index of the block whose jump ends each."""
    return process._simulate(key, shape)


@checks.builder
def _poisson(rate: Any) -> MAP:
    D1 = rate.reshape(1, 1)
    return MAP._unchecked(D0=checks.frozen(0 - D1), D1=checks.frozen(D1))


@checks.builder
def _mmpp(generator: Any, rates: Any) -> MAP:
    # Beside large arrival rates, a wrong row of the generator could pass for rounding.
    is_balanced = ~checks.zero_row_sums("generator", generator, 0).broken
    D1 = namespace(generator, rates).diag(checks.spoiled(is_balanced, rates))
    return MAP(generator - D1, D1)


@measure
def _renewal(law: PhaseType) -> MAP:
    return MAP._unchecked(D0=law.T, D1=jnp.outer(law.exits, law.alpha))


@kernel
def _merged(parts: list[MAP | BMAP]) -> MAP | BMAP:
    """The Kronecker sum, block by block."""
    length = max(len(part.blocks) for part in parts)
    dtype = narrowest(*parts)

    def padded(part: MarkovianArrivals) -> Array:
        D = nan_unless(part.status.ok, normalized(part).blocks).astype(dtype)
        return jnp.pad(D, ((0, length - len(D)), (0, 0), (0, 0)))

    def merge(A: Array, B: Array) -> Array:
        left, right = (jnp.eye(X.shape[-1], dtype=X.dtype)[None] for X in (A, B))
        return jnp.kron(A, right) + jnp.kron(left, B)

    D = functools.reduce(merge, map(padded, parts))
    has_batches = any(isinstance(part, BMAP) for part in parts)
    return BMAP._unchecked(D=D) if has_batches else MAP._unchecked(D0=D[0], D1=D[1])


def _map_rules(D0: Any, D1: Any) -> Iterator[checks.Rule]:
    yield from checks.moves("D0", D0)
    yield checks.non_negative("D1", D1)
    yield checks.zero_row_sums("D0 + D1", D0, D1.sum(1))


def _batch_rules(D: Any) -> Iterator[checks.Rule]:
    yield from checks.moves("D[0]", D[0])
    holds = ((D >= 0) & (np.inf > D)) | (np.arange(len(D)) == 0)[:, None, None]
    yield checks.entry_rule("D", D, holds, "it must be finite and not negative")
    yield checks.zero_row_sums("the sum of D", D[0], D[1:].sum((0, 2)))


@measure
def _at_rate(process: MarkovianArrivals, rate: Array) -> Any:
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
