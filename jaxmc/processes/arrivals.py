"""Markovian arrival processes, with single arrivals or batches."""

import functools
import math
from collections.abc import Iterator
from typing import Any, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmc.core import checks
from jaxmc.core.arrays import namespace
from jaxmc.core.kernels import kernel
from jaxmc.core.status import is_traced, nan_unless
from jaxmc.processes.markovian import MarkovianArrivals
from jaxmc.processes.paths import require_steady_arrivals
from jaxmc.processes.phase_type import PhaseType
from jaxmc.processes.process import measure, normalized
from jaxmc.processes.sampling import sample_shape

Arrivals = TypeVar("Arrivals", bound=MarkovianArrivals)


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


def with_trickle(arrivals: Arrivals, rate: Array) -> tuple[Arrivals, Bool[Array, ""]]:
    """`arrivals`, or Poisson arrivals at `rate` in every phase if it has none; and whether so.

    The wait in a queue without arrivals is 0 / 0. Its limit, with the limit of its derivative, is
    the wait at a rate far below rounding.
    """
    D = arrivals.blocks
    is_silent = ~D[1:].any()
    trickle = jnp.where(is_silent, lax.stop_gradient(rate), 0) * np.eye(D.shape[-1], dtype=D.dtype)
    return arrivals._with_blocks(D.at[0].add(-trickle).at[1].add(trickle)), is_silent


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
    dtype = min((part.dtype for part in parts), key=lambda dtype: dtype.itemsize)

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
