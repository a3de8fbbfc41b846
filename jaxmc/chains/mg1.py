"""M/G/1-type chains: the level falls by at most one in a step."""

from typing import Any

from jaxtyping import Array, Float

from jaxmc.chains.chain import bottom_vector, one_class
from jaxmc.chains.checks import Rows
from jaxmc.chains.hessenberg import Hessenberg
from jaxmc.chains.levels import LevelDistribution
from jaxmc.chains.tail import Tail, lengthened
from jaxmc.core.status import Status
from jaxmc.linalg import sojourn_times
from jaxmc.linalg.series import Series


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
