"""Users' input as real floating-point arrays, and the tolerances that follow their dtype."""

import functools
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxmc.core.status import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Moments grow as k!, and 170! is the last that float64 holds.
_HIGHEST_ORDER = 170


def epsilon(dtype: DTypeLike) -> float:
    """The spacing of `dtype` at 1."""
    return float(jnp.finfo(dtype).eps)


def rounding_depth(dtype: DTypeLike) -> float:
    """The d at which exp(-d) is lost in the rounding of 1."""
    return -math.log(epsilon(dtype))


def negligible(dtype: DTypeLike) -> float:
    """A probability far below rounding, whose square a derivative can still divide by."""
    return float(jnp.finfo(dtype).tiny) ** 0.4


def sum_tolerance(dtype: DTypeLike) -> float:
    """How far a row sum may miss its target, relative to the row, and still count as rounding.

    It is 4e-11 in float64, which admits computed blocks and refuses those typed to 9 digits.
    """
    return epsilon(dtype) ** (2 / 3)


def kernel_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Trace `function` under the settings that our numerical code is written for.

    By default an accelerator rounds the factors of a float32 product. And a user's strict rules
    of promotion are a check on the user's code: ours broadcasts as NumPy does.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return wrapped


def as_real(value: Any, name: str) -> Array:
    """`value` as a float32 or float64 array, or a `ValueError` that says why it is not one.

    Concrete input that is not yet a JAX array comes back as a NumPy array, so that it can be
    checked without a device, even inside `jit`. Treat it as read-only.
    """
    if not isinstance(value, jax.Array):
        value = _gather(value, name)
    if value.dtype.kind == "c":
        raise ValueError(
            f"{name} is complex, but probabilities and rates are real; "
            "pass its .real if the imaginary part is only rounding"
        )
    if value.dtype in (np.float32, widest := _widest()):
        return value
    if not (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool):
        raise ValueError(f"{name} must hold numbers, got {value.dtype.name} values")
    if value.dtype == np.float64:
        _warn_of_float32()
    is_half = jnp.issubdtype(value.dtype, jnp.floating) and value.dtype.itemsize < 4
    return value.astype(np.float32 if is_half else widest)


def narrowest(*parts: Any) -> np.dtype:
    """The dtype of the least precise of `parts`, since a model is no more exact than that."""
    return min((part.dtype for part in parts), key=lambda dtype: dtype.itemsize)


def namespace(*arrays: Any) -> Any:
    """NumPy for concrete arrays, which need no compilation and can raise even inside `jit`."""
    return jnp if is_traced(arrays) else np


def is_infinite(value: Any) -> bool:
    """Whether `value` is a concrete positive infinity."""
    return not is_traced(value) and np.ndim(value) == 0 and bool(value == np.inf)


def whole_number(name: str, value: Any, least: int) -> int:
    """A count that sets the shape of an array, and so cannot be traced. 3.0 counts as 3."""
    is_float = not is_traced(value) and np.ndim(value) == 0 and np.asarray(value).dtype.kind == "f"
    if is_float and float(value).is_integer():
        value = int(value)
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be an integer, and not traced; got {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}")
    return count


def as_orders(k: Any) -> np.ndarray:
    """The orders of moments. They set the length of a computation, so they cannot be traced."""
    orders = np.empty(0) if is_traced(k) else np.asarray(k)
    is_whole = orders.dtype.kind in "iuf" and np.all((orders >= 0) & (orders == orders.round()))
    if orders.size == 0 or not is_whole or orders.max() > _HIGHEST_ORDER:
        raise ValueError(
            f"k must be a whole number from 0 to {_HIGHEST_ORDER}, and not traced; got {k!r}"
        )
    return orders.astype(int)


def _widest() -> type:
    return np.float64 if jax.config.jax_enable_x64 else np.float32  # type: ignore[attr-defined]


def _gather(value: Any, name: str) -> Any:
    if isinstance(value, np.ndarray):
        return np.asarray(value)
    if type(value) is float:
        return np.asarray(value, _widest())
    if hasattr(value, "toarray"):
        return value.toarray()
    try:
        return jnp.asarray(value) if is_traced(value) else _from_python(value)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} is ragged: its rows differ in length") from error


def _from_python(value: Any) -> np.ndarray:
    array = np.asarray(value)
    # Python floats have no width of their own, so narrowing them deserves no warning.
    plain = all(type(leaf) in (int, float) for leaf in jax.tree.leaves(value))
    return array.astype(_widest()) if plain and array.dtype == float else array


@functools.cache
def _warn_of_float32() -> None:
    warnings.warn(
        "jaxmc is cutting float64 input to float32 (7 digits), because JAX's 64-bit mode is off. "
        'Turn it on at start-up with: jax.config.update("jax_enable_x64", True)',
        stacklevel=4,
    )
