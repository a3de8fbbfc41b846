"""A matrix polynomial with about half as many digits again as its dtype has.

A number is carried as a pair, whose sum it is. Products are split as Ozaki, Ogita, Oishi and Rump
split them: leading parts are cut so short that an ordinary product of them commits no rounding.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.linalg import binary


class Pair(NamedTuple):
    """The number high + low."""

    high: Array
    low: Array


def exact_sum(a: Array, b: Array | float) -> Pair:
    """The rounded sum and its error (Knuth's two-sum)."""
    # The compiler would fold constants in a way that cancels the error.
    a, b = lax.optimization_barrier((a, jnp.asarray(b, a.dtype)))
    total = a + b
    from_b = total - a
    return Pair(total, (a - (total - from_b)) + (b - from_b))


def row_sums(stack: Float[Array, "n m m"]) -> Pair:
    """The sums over all blocks and columns, for each row."""
    spare = math.ceil(math.log2(stack.shape[0] * stack.shape[2]))
    high, low = _split(stack, axis=(0, 2), bits=jnp.finfo(stack.dtype).nmant - spare)
    return Pair(high.sum((0, 2)), low.sum((0, 2)))


def polynomial(coefficients: Pair, x: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The sum of coefficients[i] X^i, by Horner's rule, rounded only at the end."""
    bits = _leading_bits(x)
    right = _split(x, axis=0, bits=bits)

    def add_term(tail: Pair, coefficient: Pair) -> tuple[Pair, None]:
        left = _split(tail.high, axis=1, bits=bits)
        high, error = exact_sum(left.high @ right.high, coefficient.high)
        rest = left.high @ right.low + (left.low + tail.low) @ x
        return exact_sum(high, rest + error + coefficient.low), None

    zero = jnp.zeros_like(x)
    return lax.scan(add_term, Pair(zero, zero), coefficients, reverse=True)[0].high


def gain(x: Float[Array, "m m"]) -> float:
    """The rounding in `polynomial`, as a share of that in working precision."""
    return 2.0 ** -_leading_bits(x)


def _leading_bits(x: Array) -> int:
    return (jnp.finfo(x.dtype).nmant - math.ceil(math.log2(len(x)))) // 2


def _split(array: Array, axis: int | tuple[int, ...], bits: int) -> Pair:
    """Round to `bits` binary places below the largest entry along `axis`, and keep the rest."""
    largest = binary.exponent(jnp.abs(array).max(axis, keepdims=True))
    unit = binary.power_of_two(
        jnp.maximum(largest - bits, jnp.finfo(array.dtype).minexp), array.dtype
    )
    high = jnp.round(array / unit) * unit
    return Pair(high, array - high)
