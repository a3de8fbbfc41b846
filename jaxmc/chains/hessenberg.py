"""The blocks A, B0, B and C, which M/G/1-type and GI/M/1-type chains have in mirror image."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmc.blocks.forms import BlocksLike, as_blocks, dimensions
from jaxmc.chains import checks
from jaxmc.chains.chain import Chain
from jaxmc.chains.checks import Entries, Rows


class Hessenberg(Chain):
    """A chain that moves at most one level in one of the two directions."""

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
        B0 = None if B0 is None else checks.block("B0", B0, dtype)
        B = None if B is None else checks.sequence("B", B, dtype)
        C = None if C is None else checks.block("C", C, dtype)

        m0 = m if B0 is None else len(B0)
        inward = (m0, m) if self._FOR_R else (m, m0)
        checks.require_shape("B0", (m, m) if B0 is None else B0.shape, (m0, m0))
        for k, shape in enumerate([(m, m)] if B is None else checks.shapes(B)):
            checks.require_shape(f"B[{k}]", shape, inward[::-1], B is not None)
        checks.require_shape("C", (m, m) if C is None else C.shape, inward, C is not None)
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
