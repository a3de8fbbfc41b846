"""Matrix inverses by Gauss-Jordan elimination, in array operations alone.

The package avoids `jnp.linalg`. On the CPU, jaxlib 0.10 can deadlock when a program holds two
independent batched LAPACK calls, and `vmap` makes every call a batched one. Nearly all of our
matrices are M-matrices, which need no pivoting, and then elimination is as fast as LAPACK.
Every function here accepts leading batch axes.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.arrays import kernel_settings

Matrices = Float[Array, "*batch m m"]

# Up to this order, rank-one updates beat matrix products (measured on an AVX-512 CPU).
_LEAF = 32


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
@kernel_settings
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -result @ tangents[0] @ result


@pivoted_inverse.defjvp
@kernel_settings
def _pivoted_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = pivoted_inverse(*primals)
    return result, -result @ tangents[0] @ result


@sojourn_times.defjvp
@kernel_settings
def _sojourn_times_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    times = sojourn_times(*primals)
    return times, times @ with_diagonal(*tangents) @ times


def _eliminate(matrix: Array, row_sums: Array | None) -> Array:
    """With `row_sums`, each pivot comes from the rest of its row, and the diagonal is not read."""
    m = matrix.shape[-1]
    if m == 1:
        return 1 / (matrix if row_sums is None else row_sums[..., None])
    if m <= _LEAF:
        return _eliminate_columns(matrix, row_sums)
    # Pad with I to an order that can be halved all the way down to a leaf.
    extra = -m % 2 ** math.ceil(math.log2(m / _LEAF))
    padding = [(0, 0)] * (matrix.ndim - 2) + [(0, extra)] * 2
    if extra:
        matrix = jnp.pad(matrix, padding) + np.diag(np.arange(m + extra) >= m)
    if row_sums is not None:
        row_sums = jnp.pad(row_sums, padding[:-1], constant_values=1)
    return _eliminate_halves(matrix, row_sums)[..., :m, :m]


class _Halves(NamedTuple):
    """The matrix [[a, b], [c, d]], and the row sums of its upper and lower half."""

    a: Array
    b: Array
    c: Array
    d: Array
    sums: Any


def _eliminate_halves(matrix: Array, row_sums: Array | None) -> Array:
    """Pivot on one half and then on the other, so that most of the work is in large products.

    The halves trade places after each turn, which lets one copy of the code serve both.
    """

    def pivot(turn: Array, work: _Halves) -> _Halves:
        a, b, c, d, sums = work
        # On the second turn, b holds part of the inverse, and no longer counts in a row's sum.
        a = _eliminate(a, sums and sums[0] - (turn == 0) * b.sum(-1))
        b, c_a = -(a @ b), c @ a
        sums = sums and (sums[1] - (c_a * sums[0][..., None, :]).sum(-1), sums[0])
        return _Halves(a=d + c @ b, b=c_a, c=b, d=a, sums=sums)

    (a, b), (c, d) = (jnp.split(half, 2, -1) for half in jnp.split(matrix, 2, -2))
    sums = None if row_sums is None else tuple(jnp.split(row_sums, 2, -1))
    a, b, c, d, _ = lax.fori_loop(0, 2, pivot, _Halves(a, b, c, d, sums))
    return jnp.block([[a, b], [c, d]])


def _eliminate_columns(matrix: Array, row_sums: Array | None) -> Array:
    m = matrix.shape[-1]
    # The row sums are carried as one more column, which the row operations keep up to date.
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


def off_diagonal(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The matrix with 0 on its diagonal."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), 0, matrix)
