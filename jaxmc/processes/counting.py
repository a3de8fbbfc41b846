"""How many arrivals a Markovian process brings in a given time.

A_j(t) holds the probabilities of j arrivals in time t, by first and last phase. Its generating
function is exp(D(z) t), which is scaled and squared here as a polynomial in z, so the cost grows
only with the logarithm of the fastest rate. The last term of every polynomial stands for that
count or more: no mass is dropped, and that term shows how much the truncation has misplaced.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.linalg.loops import bounded_while
from jaxmc.linalg.series import lengthened
from jaxmc.processes.generators import as_generator

# With at most 1/8 of a jump in a step, the first Taylor term left out is 4^-13 / 13! = 2e-18.
_JUMPS_IN_A_STEP = 1 / 8
_TAYLOR_TERMS = 12
# One step holds at most 12 jumps, so high counts need many steps to keep relative accuracy.
_FEWEST_STEPS = 32
# Enough for a time that is 1e18 times the shortest holding time.
_SQUARINGS = 64


def count_matrices(D: Float[Array, "k m m"], t: Array, terms: int) -> Float[Array, "terms m m"]:
    """A_0(t) to A_(terms - 1)(t), for the process with the blocks D_0, D_1, ..."""
    m = D.shape[-1]
    return add_counts(D, _unit(m, terms, D.dtype), jnp.full(m, t), t).swapaxes(0, 1)


def add_counts(
    D: Float[Array, "k m m"], columns: Float[Array, "m terms q"], t: Float[Array, " q"], span: Array
) -> Float[Array, "m terms q"]:
    """The polynomials A(z, t_q) c_q(z), for times up to `span` and columns c_q(z)."""
    m, terms, _ = columns.shape
    D = as_generator(D)
    step = lax.stop_gradient(jnp.minimum(span / _FEWEST_STEPS, _JUMPS_IN_A_STEP / abs(D[0]).max()))
    steps = jnp.floor(lax.stop_gradient(t) / step)

    # The columns of A(z, step) stand in front of the others, so one product serves both.
    first = jnp.concatenate([_unit(m, terms, D.dtype), columns], -1)
    times = jnp.concatenate([jnp.full(m, step), t - steps * step])

    def add_term(total: Array, k: Array) -> tuple[Array, None]:
        return first + times / k * multiply(D, total), None

    def square(state: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, steps = state
        # Rows that sum to 1 again keep each squaring from doubling the error.
        power = columns[..., :m] / columns[..., :m].sum((1, 2), keepdims=True)
        chosen = jnp.pad(steps % 2 == 1, (m, 0), constant_values=True)
        product = multiply(power.swapaxes(0, 1), columns)
        return jnp.where(chosen, product, columns), jnp.floor(steps / 2)

    short, _ = lax.scan(add_term, first, jnp.arange(_TAYLOR_TERMS, 0, -1, dtype=D.dtype))
    columns, left = bounded_while(lambda state: state[1] > 0, square, (short, steps), (_SQUARINGS,))
    return jnp.where(left == 0, columns[..., m:], jnp.nan)


def multiply(
    matrices: Float[Array, "k m m"], columns: Float[Array, "m terms q"]
) -> Float[Array, "m terms q"]:
    """The product of a matrix polynomial and columns of polynomials.

    Chunks of s = sqrt(k) matrices all meet the first s shifts of the columns in one large product,
    and Horner's rule in z^s joins the chunks.
    """
    s = math.isqrt(len(matrices))
    chunks = lengthened(matrices, s * math.ceil(len(matrices) / s))
    _, shifts = lax.scan(lambda columns, _: (_shifted(columns, 1), columns), columns, length=s)
    parts = jnp.einsum("csij,sjnq->cinq", chunks.reshape(-1, s, *matrices.shape[1:]), shifts)

    def add_part(total: Array, part: Array) -> tuple[Array, None]:
        return _shifted(total, s) + part, None

    return lax.scan(add_part, jnp.zeros_like(columns), parts, reverse=True)[0]


def _shifted(columns: Array, count: int) -> Array:
    """The columns times z^count."""
    kept, beyond = jnp.split(columns, [columns.shape[1] - 1 - count], 1)
    return jnp.concatenate([0 * columns[:, :count], kept, beyond.sum(1, keepdims=True)], 1)


def _unit(m: int, terms: int, dtype: jnp.dtype) -> Array:
    return jnp.pad(jnp.eye(m, dtype=dtype)[:, None], ((0, 0), (0, terms - 1), (0, 0)))
