"""Arrivals of several classes, driven by one Markov chain."""

import math
from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmc.core import checks
from jaxmc.core.arrays import namespace, sum_tolerance, whole_number
from jaxmc.core.kernels import kernel
from jaxmc.core.status import is_traced
from jaxmc.distributions.base import measure
from jaxmc.processes.arrivals import MAP, MarkovianArrivals, renewal, sample_with_marks
from jaxmc.processes.generators import closed_class, require_steady_arrivals, transient_share
from jaxmc.processes.phase_type import PhaseType
from jaxmc.processes.sampling import sample_shape


class MarkedMAP(MarkovianArrivals):
    """A MAP whose arrivals belong to classes, numbered from 0.

    `rate`, the moments and the densities are those of all arrivals together.

    Args:
        D0: The rates of the jumps that bring no arrival, so that D0 + sum(D) is a generator.
        D: One matrix for each class. `D[k]` holds the rates of the jumps that bring class k.

    Example:
        >>> print(jaxmc.MarkedMAP([[-3]], [[[1]], [[2]]]).class_rates)
        [1. 2.]
    """

    D0: Float[Array, "m m"]
    D: Float[Array, "classes m m"]

    def __init__(self, D0: Any, D: Any) -> None:
        D0, D = checks.real_arrays(D0=D0, D=D)
        m = checks.order_of("D0", D0, 2)
        meaning = f"a sequence of {m} x {m} matrices like D0, one for each class"
        checks.require_shape("D", D, (max(len(D), 1) if D.ndim else 1, m, m), meaning)
        fields = checks.guard(_rules, D0, D)
        if not is_traced((D0, D)):
            _require_lasting_classes(np.concatenate([D0[None], D]))
        self._set(D0=fields[0], D=fields[1])

    @classmethod
    def mark(cls, arrivals: MAP | PhaseType, probabilities: Any) -> "MarkedMAP":
        """Give each arrival of one stream a class at random.

        Args:
            arrivals: A `MAP`, or the law of independent intervals.
            probabilities: The chance of each class. A matrix gives a row of chances for each
                phase from which the arrival comes.

        Example:
            >>> print(jaxmc.MarkedMAP.mark(jaxmc.poisson(4.0), [0.25, 0.75]).class_rates)
            [1. 3.]
        """
        stream = _as_map(arrivals, "arrivals")
        D0, D1, shares = checks.real_arrays(D0=stream.D0, D1=stream.D1, probabilities=probabilities)
        if shares.size == 0 or shares.shape[:-1] not in ((), (len(D0),)) or shares.ndim == 0:
            raise ValueError(
                "probabilities must have one entry for each class, or a row of them for each of "
                f"the {len(D0)} phases; got shape {shares.shape}"
            )
        checks.require(_share_rules, probabilities=shares)
        return cls(*_marked_blocks(D0, D1, shares))

    @classmethod
    def merge(cls, *streams: MAP | PhaseType) -> "MarkedMAP":
        """Independent streams together, with stream k as class k.

        The phase is the tuple of all their phases, the last varying fastest, so orders multiply.

        Example:
            >>> print(jaxmc.MarkedMAP.merge(jaxmc.poisson(1.0), jaxmc.poisson(2.0)).class_rates)
            [1. 2.]
        """
        if not streams:
            raise ValueError("merge needs at least one stream")
        parts = [_as_map(stream, f"stream {k}") for k, stream in enumerate(streams)]
        checks.phase_count("the order of the merged streams", math.prod(p.order for p in parts))
        blocks = {f"{k}.{name}": x for k, p in enumerate(parts) for name, x in vars(p).items()}
        return cls(*_merged_blocks(*checks.real_arrays(**blocks)))

    @property
    def blocks(self) -> Float[Array, "k m m"]:
        """D0, then the matrix of each class, in one array."""
        return checks.frozen(namespace(self).concatenate([self.D0[..., None, :, :], self.D], -3))

    @property
    @measure
    def class_rates(self) -> Float[Array, " classes"]:
        """The arrivals of each class in unit time."""
        return self._class_rates()

    def stream(self, k: int) -> MAP:
        """The arrivals of class k alone."""
        if (k := whole_number("k", k, 0)) >= (count := self.D.shape[-3]):
            raise ValueError(f"there is no class {k}: the classes are 0 to {count - 1}")
        return _stream(self, k=k)

    def sample(  # type: ignore[override]
        self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()
    ) -> tuple[Float[Array, "..."], Int[Array, "..."]]:
        """Successive intervals of one stationary path, and the class that arrives after each."""
        return _sample(self, key, shape=sample_shape(shape))

    def _with_blocks(self, D: Array) -> Self:
        return self._with(D0=D[0], D=D[1:])

    def _class_rates(self) -> Array:
        return self.D.sum(2) @ self._phases()

    def _rate(self) -> Array:
        return self._class_rates().sum()

    def _is_valid(self) -> Array:
        """Every class that arrives at all goes on arriving."""
        lasts = self._class_rates() >= transient_share(self.dtype) * self.D.max((1, 2))
        return super()._is_valid() & lasts.all()


def _as_map(stream: Any, name: str) -> MAP:
    if not isinstance(stream, MAP | PhaseType):
        raise ValueError(
            f"{name} must be a MAP or a PhaseType law, got {type(stream).__name__}; write a rate "
            "as poisson(rate), and any other law as PhaseType.approximate(law, order)"
        )
    return stream if isinstance(stream, MAP) else renewal(stream)


def _rules(D0: Any, D: Any) -> Iterator[checks.Rule]:
    yield from checks.moves("D0", D0)
    yield checks.non_negative("D", D)
    yield checks.zero_row_sums("D0 + sum(D)", D0, D.sum((0, 2)))


def _share_rules(name: str, shares: Any) -> list[checks.Rule]:
    totals = shares.sum(-1)
    is_one = abs(totals - 1) <= sum_tolerance(shares.dtype)
    total = checks.entry_rule(f"the sum of {name}", totals, is_one, "it must be 1")
    return [checks.non_negative(name, shares), total]


def _require_lasting_classes(blocks: np.ndarray) -> None:
    require_steady_arrivals("D0 + sum(D)", blocks)
    lasting = closed_class(np.asarray((blocks > 0).any(0)), 0)
    stops = blocks[1:].any((1, 2)) & ~(blocks[1:].any(2) @ lasting)
    if stops.any():
        raise ValueError(
            f"class {stops.argmax()} arrives only in phases that are left for good, so it never "
            "arrives in the long run; give it a rate in a lasting phase, or none at all"
        )


@checks.builder
def _marked_blocks(D0: Any, D1: Any, shares: Any) -> tuple[Any, Any]:
    xp = namespace(D0, D1, shares)
    is_valid = ~xp.stack([rule.broken.any() for rule in _share_rules("", shares)]).any()
    D = checks.spoiled(is_valid, xp.atleast_2d(shares).T[:, :, None] * D1)
    return _balanced(D0, D), D


@checks.builder
def _merged_blocks(*blocks: Any) -> tuple[Any, Any]:
    """The Kronecker sum of the D0, and each D1 in its place. The blocks come in those pairs."""
    xp, orders = namespace(blocks), [len(D0) for D0 in blocks[::2]]

    def placed(k: int, block: Any) -> Any:
        sizes = math.prod(orders[:k]), math.prod(orders[k + 1 :])
        before, after = (np.eye(size, dtype=block.dtype) for size in sizes)
        return xp.kron(xp.kron(before, block), after)

    D = xp.stack([placed(k, D1) for k, D1 in enumerate(blocks[1::2])])
    return _balanced(sum(placed(k, D0) for k, D0 in enumerate(blocks[::2])), D), D


def _balanced(D0: Any, D: Any) -> Any:
    """D0 with the diagonal that follows from the other rates, which an optimiser may have moved."""
    xp = namespace(D0, D)
    moves = D0 - xp.diag(D0.diagonal())
    return moves - xp.diag(moves.sum(1) + D.sum((0, 2)))


@measure
def _stream(process: MarkedMAP, *, k: int) -> MAP:
    others = jnp.delete(process.blocks, k + 1, 0).sum(0)
    return MAP._unchecked(D0=others, D1=process.D[k])


@kernel
def _sample(
    process: MarkedMAP, key: PRNGKeyArray, *, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    intervals, marks = sample_with_marks(process, key, shape=shape)
    return intervals, marks - 1
