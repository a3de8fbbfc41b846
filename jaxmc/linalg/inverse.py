"""Matrix inverses by Gauss-Jordan elimination, in array operations alone.

The package avoids `jnp.linalg`. On the CPU, jaxlib 0.10 can deadlock when a program holds two
independent batched LAPACK calls, and `vmap` makes every call a batched one. Nearly all of our
matrices are M-matrices, which need no pivoting, and then elimination is as fast as LAPACK.
Every function here accepts leading batch axes.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.arrays import full_precision

Matrices = Float[Array, "*batch m m"]

# Up to this order, rank-one updates beat matrix products (measured on an AVX-512 CPU).
_PANEL = 32


@jax.custom_jvp
@jax.jit
def inverse(matrix: Matrices) -> Matrices:
    """Invert an M-matrix, its negative, or any other matrix that needs no pivoting."""
    return _eliminate(matrix, None)


@jax.custom_jvp
@jax.jit
def pivoted_inverse(matrix: Matrices) -> Matrices:
    """Invert any matrix, with partial pivoting. It is slower than `inverse` when large."""
    return jnp.vectorize(_eliminate_with_pivoting, signature="(m,m)->(m,m)")(matrix)


@jax.custom_jvp
@jax.jit
def sojourn_times(rates: Matrices, exits: Float[Array, "*batch m"]) -> Matrices:
    """Mean time in state j, from state i, before a chain exits: the inverse of -T.

    T has the off-diagonal entries of `rates`, and T 1 = -exits. The diagonal of `rates` is
    ignored, so probabilities serve as well, and give mean numbers of visits. Each pivot is a
    sum of rates (Grassmann, Taksar and Heyman), so nothing is subtracted and every entry has a
    small relative error, however nearly singular T is.
    """
    return _eliminate(-rates, exits)


def is_m_matrix(matrix: Matrices) -> Bool[Array, "*batch"]:
    """Whether a matrix with no positive entry off its diagonal has only positive pivots."""

    def eliminate(k: Array, work: Array) -> Array:
        row, column = (lax.dynamic_slice_in_dim(work, k, 1, axis) for axis in (-2, -1))
        below = (jnp.arange(work.shape[-1]) > k)[:, None]
        return work - below * column / lax.dynamic_slice_in_dim(row, k, 1, -1) * row

    triangle = lax.fori_loop(0, matrix.shape[-1], eliminate, matrix)
    return (triangle.diagonal(axis1=-2, axis2=-1) > 0).all(-1)


def with_diagonal(rates: Matrices, exits: Float[Array, "*batch m"] | float = 0.0) -> Matrices:
    """The generator T with the off-diagonal entries of `rates` and T 1 = -exits."""
    eye = jnp.eye(rates.shape[-1], dtype=bool)
    moves = jnp.where(eye, 0, rates)
    return jnp.where(eye, -(moves.sum(-1) + exits)[..., None], moves)


@inverse.defjvp
@full_precision
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -result @ tangents[0] @ result


@pivoted_inverse.defjvp
@full_precision
def _pivoted_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = pivoted_inverse(*primals)
    return result, -result @ tangents[0] @ result


@sojourn_times.defjvp
@full_precision
def _sojourn_times_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    times = sojourn_times(*primals)
    return times, times @ with_diagonal(*tangents) @ times


def _eliminate(matrix: Array, row_sums: Array | None) -> Array:
    """Invert a panel of columns at a time, so that most of the work is in matrix products.

    With `row_sums`, each pivot comes from the rest of its row, and the diagonal is not read.
    """
    m = matrix.shape[-1]
    if m <= _PANEL:
        return _eliminate_columns(matrix, row_sums)
    panels = -(-m // _PANEL)
    width = -(-m // panels)
    index = jnp.arange(panels * width)
    padding = [(0, 0)] * (matrix.ndim - 2) + [(0, len(index) - m)] * 2
    work = jnp.pad(matrix, padding) + jnp.diag(index >= m).astype(matrix.dtype)
    if row_sums is not None:
        row_sums = jnp.pad(row_sums, padding[:-1], constant_values=1)

    def eliminate(k: Array, state: tuple[Array, Array | None]) -> tuple[Array, Array | None]:
        work, sums = state
        start = k * width
        rows = lax.dynamic_slice_in_dim(work, start, width, -2)
        columns = lax.dynamic_slice_in_dim(work, start, width, -1)
        block = lax.dynamic_slice_in_dim(rows, start, width, -1)
        unit = (index == start + jnp.arange(width)[:, None]).astype(work.dtype)
        inside = (index >= start) & (index < start + width)
        if sums is None:
            pivot = _eliminate_columns(block, None)
        else:
            own = lax.dynamic_slice_in_dim(sums, start, width, -1)
            later = jnp.where(index >= start + width, rows, 0).sum(-1)
            pivot = _eliminate_columns(block, own - later)
            sums = sums - (columns @ (pivot @ own[..., None]))[..., 0]
        rows = pivot @ jnp.where(inside, unit, rows)
        columns = jnp.where(inside[:, None], -unit.T, columns)
        return jnp.where(inside | inside[:, None], 0, work) - columns @ rows, sums

    return lax.fori_loop(0, panels, eliminate, (work, row_sums))[0][..., :m, :m]


def _eliminate_columns(matrix: Array, row_sums: Array | None) -> Array:
    m = matrix.shape[-1]
    # The row sums ride along as one more column, which the row operations keep up to date.
    if row_sums is not None:
        matrix = jnp.concatenate([matrix, -row_sums[..., None]], -1)
    index = jnp.arange(matrix.shape[-1])

    def eliminate(k: Array, work: Array) -> Array:
        row = lax.dynamic_slice_in_dim(work, k, 1, -2)
        if row_sums is None:
            pivot = lax.dynamic_slice_in_dim(row, k, 1, -1)
        else:
            pivot = -jnp.where(index > k, row, 0).sum(-1, keepdims=True)
        return _exchange(work, k, row, pivot)

    return lax.fori_loop(0, m, eliminate, matrix)[..., :m]


def _eliminate_with_pivoting(matrix: Array) -> Array:
    index = jnp.arange(len(matrix))

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        work, order = state
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(work[:, k]), -1))
        swap = jnp.where(index == k, best, jnp.where(index == best, k, index))
        return _exchange(work[swap], k, work[best][None], work[best, k]), order[swap]

    work, order = lax.fori_loop(0, len(matrix), eliminate, (matrix, index))
    return work @ (order[:, None] == index).astype(work.dtype)


def _exchange(work: Array, k: Array, row: Array, pivot: Array) -> Array:
    """Clear column k with `row`, and store column k of the inverse in its place."""
    in_row = (jnp.arange(work.shape[-2]) == k)[:, None]
    in_column = jnp.arange(work.shape[-1]) == k
    row = jnp.where(in_column, 1, row) * (1 / pivot)
    column = lax.dynamic_slice_in_dim(work, k, 1, -1)
    return jnp.where(in_row, row, jnp.where(in_column, 0, work) - column * row)
