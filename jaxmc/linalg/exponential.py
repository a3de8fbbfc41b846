"""The exponential of a sub-generator, at many times at once.

As in `sojourn_times`, T has the off-diagonal entries of `rates`, and T 1 = -exits.

Write t = n h + r, with h short beside the fastest rate. Taylor's series gives exp(T r) and
exp(T h); squaring gives exp(2^k T h), which is applied wherever n has bit k. All times share the
squarings, so each costs only vector-matrix products. Every factor is non-negative, so small
entries keep their relative accuracy. Plain squaring would lose a slow rate in the rounding of
1 - rate h, and double that error at each level. Here the absorbed mass is carried as one more
column, and each square is scaled back to rows that sum to 1, which stops the doubling.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.arrays import kernel_settings
from jaxmc.linalg import binary
from jaxmc.linalg.inverse import with_diagonal
from jaxmc.linalg.loops import bounded_while
from jaxmc.linalg.series import power_sums

# With |T h| <= 1/4, the first term left out is 4^-13 / 13! = 2e-18.
_STEP_NORM = 0.25
_TERMS = 12
# An entry that is k jumps away starts at term k. Up to this order, one more term for each phase
# is cheap, and gives such entries relative accuracy even as t falls to 0.
_SMALL_ORDER = 32
# Reverse-mode differentiation needs a fixed bound on the squarings. This one follows rates that
# are 1e15 apart until the slower has underflowed.
_LEVELS = 64


class Evolution(NamedTuple):
    """Where the mass is at time t: start exp(T t) = scaled * exp(log_scale), and the rest."""

    scaled: Float[Array, "*batch m"]
    log_scale: Float[Array, "*batch"]
    absorbed: Float[Array, "*batch"]

    @property
    def occupancy(self) -> Float[Array, "*batch m"]:
        """The vector start exp(T t)."""
        return self.scaled * jnp.exp(self.log_scale)[..., None]


@jax.jit
@kernel_settings
def evolve(
    start: Float[Array, "*#batch m"],
    rates: Float[Array, "m m"],
    exits: Float[Array, " m"],
    t: Float[ArrayLike, "*#batch"],
) -> Evolution:
    """Run the chain from the row vectors `start` for the times `t`, which broadcast together.

    A negative time gives NaN. Exits may be negative, so any matrix is accepted, but only a
    sub-generator is sure to keep relative accuracy.
    """
    m, dtype = len(rates), rates.dtype
    shape = jnp.broadcast_shapes(start.shape[:-1], jnp.shape(t))
    start = jnp.broadcast_to(start, (*shape, m)).reshape(-1, m).astype(dtype)
    t = jnp.broadcast_to(jnp.asarray(t, dtype), shape).ravel()

    generator = jnp.column_stack([with_diagonal(rates, exits), exits])
    norm = lax.stop_gradient(jnp.abs(generator).sum(1).max())
    # A power of 2, so that splitting t commits no rounding error.
    h = _STEP_NORM * binary.power_of_two(-binary.exponent(norm), dtype)
    count = lax.stop_gradient(t) / h
    beyond = count >= 2.0**_LEVELS
    steps = jnp.where(beyond, 2.0 ** (_LEVELS - 1), jnp.floor(count))
    rest = jnp.where(beyond, 0, t) / h - jnp.where(beyond, 0, steps)

    # The rows of exp(T h) are stacked on the vectors, so one product serves both.
    rows = _taylor(
        jnp.concatenate([jnp.eye(m, dtype=dtype), start]),
        generator * h,
        jnp.concatenate([jnp.ones(m, dtype), rest]),
    )
    scaled, log_scale, absorbed = (part[m:] for part in square_and_apply(rows, steps))

    # Past the last level, all that can still be told is that the mass has gone, and how fast.
    gone = jnp.exp(log_scale) == 0
    log_scale = jnp.where(beyond, lax.stop_gradient(log_scale * count / steps), log_scale)
    spoil = jnp.where((t >= 0) & (gone | ~beyond), 1, jnp.nan).astype(dtype)
    return Evolution(
        (scaled * spoil[:, None]).reshape(*shape, m),
        log_scale.reshape(shape),
        (absorbed * spoil).reshape(shape),
    )


def weighted_integrals(rates: Float[Array, "m m"], order: int) -> Float[Array, "order+1 m m"]:
    """The integrals J_k of y^k exp(Q (1 - y)) over 0 < y < 1, for the generator Q.

    Taylor's series gives them for a small multiple of Q. Doubling that takes J_k to
    (exp(Q) J_k + sum_j C(k, j) J_j) / 2^(k + 1).
    """
    Q, k, n = with_diagonal(rates), range(order + 1), range(_TERMS + 1)
    halvings = jnp.maximum(binary.exponent(abs(Q).sum(1).max() / _STEP_NORM), 0)
    series = [[1 / math.factorial(i) for i in n]]
    series += [[1 / math.perm(i + j + 1, i + 1) for i in n] for j in k]
    first = power_sums(jnp.asarray(series, Q.dtype), Q * binary.power_of_two(-halvings, Q.dtype))
    binomials = np.array([[math.comb(j, i) / 2 ** (j + 1) for i in k] for j in k], Q.dtype)

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, parts = state
        later = (parts[0] / parts[0].sum(1, keepdims=True)) @ parts
        integrals = binomials[:, :1, None] * later[1:] + jnp.tensordot(binomials, parts[1:], 1)
        return left - 1, jnp.concatenate([later[:1], integrals])

    left, parts = bounded_while(lambda state: state[0] > 0, double, (halvings, first), (_LEVELS,))
    return jnp.where(left > 0, jnp.nan, parts[1:])


def _taylor(rows: Array, generator: Array, times: Array) -> Evolution:
    """Horner's rule. The times are so short that its terms hardly cancel."""
    m = len(generator)
    terms = _TERMS + (m if m <= _SMALL_ORDER else 0)
    first = jnp.pad(rows, ((0, 0), (0, 1)))

    def add_term(total: Array, k: Array) -> tuple[Array, None]:
        return first + (times / k)[:, None] * (total[:, :m] @ generator), None

    total, _ = lax.scan(add_term, first, jnp.arange(terms, 0, -1, dtype=rows.dtype))
    return Evolution(total[:, :m], jnp.zeros_like(times), total[:, m])


def square_and_apply(rows: Evolution, steps: Array) -> Evolution:
    """Multiply the rows after the first m by the matrix in the first m, `steps` times each."""
    m = rows.scaled.shape[1]
    in_matrix = jnp.arange(len(rows.scaled)) < m
    steps = jnp.pad(steps, (m, 0))
    needed = _largest(jnp.where(steps > 0, steps, 0))

    def climb(rows: Evolution, power: Array) -> Evolution:
        scaled, log_scale, absorbed = rows
        chosen = in_matrix | (jnp.floor(steps / power) > 2 * jnp.floor(steps / (2 * power)))
        total = jnp.exp(log_scale[0]) * scaled[:m].sum(1) + absorbed[:m]
        product = scaled @ (jnp.column_stack([scaled[:m], absorbed[:m]]) / total[:, None])
        size = lax.stop_gradient(jnp.abs(product[:, :m]).max(1))
        size = jnp.where(in_matrix, size[:m].max(), size)
        size = jnp.maximum(size, jnp.finfo(size.dtype).tiny ** 0.25)
        return Evolution(
            jnp.where(chosen[:, None], product[:, :m] * (1 / size)[:, None], scaled),
            log_scale + jnp.where(chosen, log_scale[0] + jnp.log(size), 0),
            absorbed + jnp.where(chosen, jnp.exp(log_scale) * product[:, m], 0),
        )

    def level(rows: Evolution, power: Array) -> tuple[Evolution, None]:
        # Reverse mode then keeps only the rows, which makes a much smaller program.
        lean = jax.checkpoint(climb, prevent_cse=False)
        return lax.cond(power <= needed, lean, lambda rows, _: rows, rows, power), None

    powers = jnp.asarray([2.0**k for k in range(_LEVELS)], steps.dtype)
    return lax.scan(level, rows, powers)[0]


@custom_vmap
def _largest(values: Array) -> Array:
    """The maximum, over `vmap` axes too: a batched `cond` would run the levels nobody needs."""
    return values.max(initial=0)


@_largest.def_vmap
def _largest_of_batch(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return _largest(values), False
