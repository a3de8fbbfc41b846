"""M/G/1-type and GI/M/1-type chains: the level moves by at most one in one of the directions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.blocks import BlocksLike, as_blocks, dimensions
from jaxmc.chains.blocks import (
    Entries,
    Rows,
    as_matrices,
    as_matrix,
    require_block_shape,
    shapes_of,
)
from jaxmc.chains.chain import Chain, bottom_vector, one_class
from jaxmc.core.arrays import namespace
from jaxmc.core.status import Status
from jaxmc.distributions.levels import LevelDistribution
from jaxmc.distributions.tail import Tail
from jaxmc.linalg import sojourn_times
from jaxmc.linalg.series import Series, lengthened


class Hessenberg(Chain):
    """The blocks A, B0, B and C, which the two kinds of chain have in mirror image."""

    B0: Float[Array, "m0 m0"] | None
    B: Float[Array, "n rows columns"] | None
    C: Float[Array, "columns rows"] | None

    def __init__(
        self,
        A: BlocksLike,
        B0: Any = None,
        B: Any = None,
        C: Any = None,
        *,
        continuous: bool = False,
    ) -> None:
        # The copy keeps the chain as it is, if the caller's array changes.
        A = jax.tree.map(
            lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf,
            as_blocks(A, continuous),
        )
        m, dtype = dimensions(A)[1], jax.tree.leaves(A)[0].dtype
        B0 = None if B0 is None else as_matrix("B0", B0, dtype)
        B = None if B is None else as_matrices("B", B, dtype)
        C = None if C is None else as_matrix("C", C, dtype)

        m0 = m if B0 is None else len(B0)
        inward = (m0, m) if self._FOR_R else (m, m0)
        require_block_shape("B0", (m, m) if B0 is None else B0.shape, (m0, m0))
        for k, shape in enumerate([(m, m)] if B is None else shapes_of(B)):
            require_block_shape(f"B[{k}]", shape, inward[::-1], B is not None)
        require_block_shape("C", (m, m) if C is None else C.shape, inward, C is not None)
        self._set(A=A, B0=B0, B=B, C=C, continuous=bool(continuous))
        self._validate()

    def _boundary_rows(self, A: Any) -> list[Rows]:
        raise NotImplementedError

    def _entries(self, A: Any) -> list[Entries]:
        entries = Entries("B0", self.B0, True), Entries("B", self.B), Entries("C", self.C)
        given = [entry for entry in entries if entry.blocks is not None]
        return [Entries("A", A, np.arange(len(A)) == 1), *given]

    def _rows(self, A: Any) -> list[Rows]:
        repeating = Rows("the blocks A", A[1], A[0].sum(1) + A[2:].sum((0, 2)))
        return [repeating, *self._boundary_rows(A)]


class MG1Chain(Hessenberg):
    """The chain with this transition matrix, or with this generator if `continuous`.

        B0  B1  B2  B3  ...
        C   A1  A2  A3  ...
            A0  A1  A2  ...
                A0  A1  ...

    `A` is [A0, A1, ..., AN] or a low-rank form, and `B` is [B1, B2, ...], of any length. Level 0
    may have its own number of phases. Blocks that are left out make it reflect: B0 = A0 + A1,
    Bi = A(i+1) and C = A0.

    Example:
        >>> down_stay_up = np.reshape([0.5, 0.2, 0.3], (3, 1, 1))
        >>> print(f"{jaxmc.MG1Chain(down_stay_up).stationary().mean():.6f}")
        1.500000
    """

    def _boundary(self, A: Any) -> tuple[Any, Any, Any]:
        return (
            A[0] + A[1] if self.B0 is None else self.B0,
            A[2:] if self.B is None else self.B,
            A[0] if self.C is None else self.C,
        )

    def _boundary_rows(self, A: Any) -> list[Rows]:
        B0, B, C = self._boundary(A)
        return [
            Rows("level 0 (B0 and B)", B0, B.sum((0, 2))),
            Rows("level 1 (C, A[1], A[2], ...)", A[1], C.sum(1) + A[2:].sum((0, 2))),
        ]

    def _law(self, status: Status, A: Array, G: Array) -> LevelDistribution:
        return mg1_law(status, A, *self._boundary(A), G)

    def _busy_period(self, A: Array, G: Array) -> Array:
        return mg1_tail(A, G).fall_time()


def mg1_law(
    status: Status, A: Array, B0: Array, B: Array, C: Array, G: Float[Array, "m m"]
) -> LevelDistribution:
    """Ramaswami's formula: pi_n = (pi_0 B*_n + sum_(0 < k < n) pi_k S_(n-k+1)) N.

    S_i = sum_(j >= i) A_j G^(j-i), B* is built from B in the same way, and N = (I - S_1)^-1. No
    diagonal of a local block is read, so probabilities and rates are treated alike.
    """
    tail, B = mg1_tail(A, G), lengthened(B, 1)
    returns = Series.of(B)(G) @ (tail.visits @ C)
    status, pi0 = bottom_vector(one_class(status, B0, returns, tail), B0 + returns)
    tail = tail.with_source(Series.of(pi0[None] @ B).tails(G)[:, 0] @ tail.visits)
    return LevelDistribution.normalized(status, pi0[None], tail, (len(B0), len(G)))


def mg1_tail(A: Array, G: Array) -> Tail:
    """The recursion of the levels at which the blocks repeat, as yet without a source."""
    S = Series.of(lengthened(A[2:], 1)).tails(G)
    return Tail.of(S, sojourn_times(A[1] + S[0] @ G, A[0].sum(1)))


class GIM1Chain(Hessenberg):
    """The chain with this transition matrix, or with this generator if `continuous`.

        B0  C
        B1  A1  A0
        B2  A2  A1  A0
        B3  A3  A2  A1  ...

    `A` is [A0, A1, ..., AN] or a low-rank form, and `B` is [B1, B2, ...], of any length. Level 0
    may have its own number of phases. Blocks that are left out make it reflect: C = A0, and Bi
    is the sum of the blocks after Ai.

    Example:
        >>> up_stay_down = np.reshape([0.3, 0.2, 0.5], (3, 1, 1))
        >>> print(f"{jaxmc.GIM1Chain(up_stay_down).stationary().mean():.6f}")
        1.500000
    """

    _FOR_R = True

    def _boundary(self, A: Any) -> tuple[Any, Any, Any]:
        return (
            A[1:].sum(0) if self.B0 is None else self.B0,
            _sums_from(A[2:]) if self.B is None else self.B,
            A[0] if self.C is None else self.C,
        )

    def _boundary_rows(self, A: Any) -> list[Rows]:
        B0, B, C = self._boundary(A)
        xp, count = namespace(A, B), max(len(B), len(A) - 2, 1)
        falls = xp.pad(A[2:].sum(2).cumsum(0), ((1, 0), (0, 0)))[
            np.minimum(np.arange(count), len(A) - 2)
        ]
        lands = xp.pad(B.sum(2), ((0, count - len(B)), (0, 0)))
        return [
            Rows("level 0 (B0 and C)", B0, C.sum(1)),
            Rows("level {n} (B_{n} and A[0] to A[{n}])", A[1], A[0].sum(1) + falls + lands, 1),
        ]

    def _law(self, status: Status, A: Array, R: Array) -> LevelDistribution:
        return gim1_law(status, A, *self._boundary(A), R)

    def _busy_period(self, A: Array, R: Array) -> Array:
        return _gim1_tail(A, R).fall_time()


def gim1_law(
    status: Status, A: Array, B0: Array, B: Array, C: Array, R: Float[Array, "m m"]
) -> LevelDistribution:
    """The matrix-geometric law pi_n = pi_0 C N R^(n-1), with N = (I - sum_i R^(i-1) A_i)^-1.

    R is formed once more, as A_0 N, which gives its small entries their relative accuracy.
    """
    tail = _gim1_tail(A, R)
    entry = C @ tail.visits
    returns = entry @ _weighted(lengthened(B, 1), R)
    status, pi0 = bottom_vector(one_class(status, B0, returns, tail), B0 + returns)
    tail = tail.with_source(pi0[None] @ entry)
    return LevelDistribution.normalized(status, pi0[None], tail, (len(B0), len(R)))


def _gim1_tail(A: Array, R: Array) -> Tail:
    falls = lengthened(A[2:], 1)
    below = _sums_from(falls.sum(2, keepdims=True))
    returns = _weighted(jnp.concatenate([falls, below], 2), R)
    return Tail.of(A[:1], sojourn_times(A[1] + R @ returns[:, :-1], returns[:, -1]))


def _weighted(blocks: Float[Array, "n m c"], R: Float[Array, "m m"]) -> Float[Array, "m c"]:
    """The sum of R^i blocks[i]."""
    return Series.of(blocks.mT)(R.T).T


def _sums_from(blocks: Any) -> Any:
    return blocks[::-1].cumsum(0)[::-1]
