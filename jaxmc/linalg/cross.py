"""Low-rank factors of a matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.arrays import epsilon
from jaxmc.core.kernels import kernel
from jaxmc.core.status import nan_unless

# Elimination leaves a few roundings of the largest entry behind, for each unit of rank.
_RANK_SLACK = 16


class Cross(NamedTuple):
    """The matrix is left @ right if `exact`. If not they are NaN, and `miss` says how far off."""

    left: Float[Array, "m r"]
    right: Float[Array, "r n"]
    miss: Float[Array, ""]
    exact: Bool[Array, ""]


class _Partial(NamedTuple):
    left: Array
    right: Array
    rest: Array  # what they still miss


@kernel
def cross(matrix: Float[Array, "m n"], *, rank: int) -> Cross:
    """Gaussian elimination with complete pivoting, for `rank` steps.

    Unlike the SVD, it keeps zeros and has a derivative at repeated singular values. Rows are
    scaled first, so that a slow phase's row is not mistaken for rounding. The right factor is made
    of the pivots' own rows, so the factors of a nonnegative matrix are often nonnegative too.
    """
    scale = lax.stop_gradient(jnp.abs(matrix).max(1, keepdims=True))
    scale = jnp.where(scale > 0, scale, 1)
    negligible = _RANK_SLACK * rank * epsilon(matrix.dtype)

    def remove_cross(found: _Partial, k: Array) -> tuple[_Partial, None]:
        left, right, rest = found
        i, j = jnp.divmod(jnp.argmax(jnp.abs(rest)), rest.shape[1])
        real = jnp.abs(rest[i, j]) > negligible
        column = jnp.where(real, rest[:, j], 0) / jnp.where(real, rest[i, j], 1)
        left = (left - jnp.outer(column, left[i])).at[:, k].set(column)
        right = right.at[k].set(jnp.where(real, scaled[i], 0))
        return _Partial(left, right, rest - jnp.outer(column, rest[i])), None

    scaled = matrix / scale
    left, right = (
        jnp.zeros(shape, matrix.dtype) for shape in ((len(matrix), rank), (rank, matrix.shape[1]))
    )
    start = _Partial(left, right, rest=scaled)
    (left, right, rest), _ = lax.scan(remove_cross, start, jnp.arange(rank))
    miss = lax.stop_gradient(jnp.abs(rest).max())
    exact = (miss <= negligible) & jnp.isfinite(matrix).all()
    return Cross(*nan_unless(exact, (scale * left, right)), miss, exact)
