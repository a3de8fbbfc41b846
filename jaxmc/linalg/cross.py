"""Low-rank factors of a matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.arrays import epsilon
from jaxmc.compiling import kernel
from jaxmc.status import nan_unless

# Elimination leaves a few roundings of the largest entry behind, for each unit of rank.
_RANK_SLACK = 16


class Cross(NamedTuple):
    """The matrix is left @ right if `exact`. If not they are NaN, and `miss` says how far off."""

    left: Float[Array, "m r"]
    right: Float[Array, "r n"]
    miss: Float[Array, ""]
    exact: Bool[Array, ""]


@kernel
def cross(matrix: Float[Array, "m n"], *, rank: int) -> Cross:
    """Gaussian elimination with complete pivoting, for `rank` steps.

    Unlike the SVD, it keeps zeros and has a derivative at repeated singular values. Rows are
    scaled first, so that a slow phase's row is not mistaken for rounding.
    """
    scale = lax.stop_gradient(jnp.abs(matrix).max(1, keepdims=True))
    scale = jnp.where(scale > 0, scale, 1)
    negligible = _RANK_SLACK * rank * epsilon(matrix.dtype)

    def remove_cross(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        i, j = jnp.divmod(jnp.argmax(jnp.abs(rest)), rest.shape[1])
        real = jnp.abs(rest[i, j]) > negligible
        column = jnp.where(real, rest[:, j], 0) / jnp.where(real, rest[i, j], 1)
        row = jnp.where(real, rest[i], 0)
        return rest - jnp.outer(column, row), (column, row)

    rest, (columns, rows) = lax.scan(remove_cross, matrix / scale, length=rank)
    miss = lax.stop_gradient(jnp.abs(rest).max())
    exact = (miss <= negligible) & jnp.isfinite(matrix).all()
    return Cross(*nan_unless(exact, (scale * columns.T, rows)), miss, exact)
