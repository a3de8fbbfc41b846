"""Powers of 2, by which numbers are scaled without rounding.

These read and write the exponent's bits. `jnp.frexp` and `jnp.ldexp` are far slower to compile.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int


def exponent(x: Float[Array, "*batch"]) -> Int[Array, "*batch"]:
    """The e with 2^(e - 1) <= x < 2^e, for x > 0. For 0 it is 0. It has no derivative."""
    limits, x = jnp.finfo(x.dtype), lax.stop_gradient(x)
    bits = lax.bitcast_convert_type(x, np.dtype(f"int{limits.bits}"))
    return jnp.where(x > 0, (bits >> limits.nmant) + limits.minexp, 0)


def power_of_two(e: Int[Array, "*batch"], dtype: DTypeLike) -> Float[Array, "*batch"]:
    """2^e, which is 0 or infinite outside the range of normal numbers."""
    limits = jnp.finfo(dtype)
    biased = jnp.clip(e + 1 - limits.minexp, 0, 2**limits.nexp - 1).astype(f"int{limits.bits}")
    return lax.bitcast_convert_type(biased << limits.nmant, dtype)
