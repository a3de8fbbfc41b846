"""GI/M/1-type chains: the level rises by at most one in a step."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.chains.chain import bottom_vector, one_class
from jaxmc.chains.checks import Rows
from jaxmc.chains.hessenberg import Hessenberg
from jaxmc.chains.levels import LevelDistribution
from jaxmc.chains.tail import Tail, lengthened
from jaxmc.core.arrays import namespace
from jaxmc.core.status import Status
from jaxmc.linalg import sojourn_times
from jaxmc.linalg.series import Series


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
        return _tail(A, R).fall_time()


def gim1_law(
    status: Status, A: Array, B0: Array, B: Array, C: Array, R: Float[Array, "m m"]
) -> LevelDistribution:
    """The matrix-geometric law pi_n = pi_0 C N R^(n-1), with N = (I - sum_i R^(i-1) A_i)^-1.

    R is formed once more, as A_0 N, which gives its small entries their relative accuracy.
    """
    tail = _tail(A, R)
    entry = C @ tail.visits
    returns = entry @ _weighted(lengthened(B, 1), R)
    status, pi0 = bottom_vector(one_class(status, B0, returns, tail), B0 + returns)
    tail = tail.with_source(pi0[None] @ entry)
    return LevelDistribution.normalized(status, pi0[None], tail, (len(B0), len(R)))


def _tail(A: Array, R: Array) -> Tail:
    falls = lengthened(A[2:], 1)
    below = _sums_from(falls.sum(2, keepdims=True))
    returns = _weighted(jnp.concatenate([falls, below], 2), R)
    return Tail.of(A[:1], sojourn_times(A[1] + R @ returns[:, :-1], returns[:, -1]))


def _weighted(blocks: Float[Array, "n m c"], R: Float[Array, "m m"]) -> Float[Array, "m c"]:
    """The sum of R^i blocks[i]."""
    return Series.of(blocks.mT)(R.T).T


def _sums_from(blocks: Any) -> Any:
    return blocks[::-1].cumsum(0)[::-1]
