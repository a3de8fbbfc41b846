"""Kernels: the compiled functions behind every public call."""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array

from jaxmc.core.compiling import is_plain_call, quick_jit
from jaxmc.core.status import is_traced
from jaxmc.core.transposition import apply_linear

Function = TypeVar("Function", bound=Callable[..., Any])

_within_kernel = contextvars.ContextVar("within_kernel", default=False)


def kernel(function: Function) -> Function:
    """Compile `function`, whose keyword-only parameters are static and the rest arrays or pytrees.

    Seen from outside the package, a kernel is differentiated as a whole. So a failed member of a
    batch leaves the gradients of the others alone, and `grad` outside `jit` compiles as quickly
    as a plain call does.
    """
    compiled, signature = quick_jit(inside_kernel()(function)), inspect.signature(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if is_plain_call() or _within_kernel.get() or not is_traced((args, [*kwargs.values()])):
            return compiled(*args, **kwargs)
        bound = signature.bind(*args, **kwargs)
        leaves, structure = jax.tree.flatten(bound.args)
        # `custom_jvp` inside `jit` fails on a NumPy array that `vmap` has wrapped.
        leaves = [jax.device_put(x) if is_traced(x) else x for x in leaves]
        return _as_a_whole(_Call(compiled, structure, tuple(bound.kwargs.items())), leaves)

    return cast(Function, call)


@contextlib.contextmanager
def inside_kernel() -> Iterator[None]:
    """Kernels that a kernel calls need no care of their own, which keeps the program small."""
    token = _within_kernel.set(True)
    try:
        yield
    finally:
        _within_kernel.reset(token)


@dataclasses.dataclass(frozen=True)
class _Call:
    """A kernel with its static arguments, as a function of the leaves of the others."""

    compiled: Callable[..., Any]
    structure: Any
    options: tuple[tuple[str, Any], ...]

    def __call__(self, leaves: list[Any]) -> Any:
        result = self.compiled(*self.structure.unflatten(leaves), **dict(self.options))
        # JAX wants a value batched wherever its tangent is, and `apply_linear` batches them all.
        varies = _batched_like(*lax.stop_gradient(leaves))
        return jax.tree.map(lambda x: lax.select(varies, x, x) if _has_derivative(x) else x, result)


@functools.partial(jax.custom_jvp, nondiff_argnames=["call"])
def _as_a_whole(call: _Call, leaves: list[Any]) -> Any:
    return call(leaves)


@functools.partial(_as_a_whole.defjvp, symbolic_zeros=True)
def _as_a_whole_jvp(call: _Call, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (leaves,), (changes,) = primals, tangents
    moving = tuple(
        i
        for i, x in enumerate(leaves)
        if _has_derivative(x) and not isinstance(changes[i], SymbolicZero)
    )
    # With concrete values this is an outermost call, although `grad` is watching the tangents.
    with contextlib.nullcontext() if is_traced(leaves) else jax.core.eval_context():
        result, linear = _linearize(leaves, call=call, moving=moving)
    slopes = iter(apply_linear(linear, [changes[i] for i in moving]))
    return result, jax.tree.map(
        lambda x: next(slopes) if _has_derivative(x) else zero_from_primal(x, symbolic_zeros=True),
        result,
    )


@functools.partial(quick_jit, hasty=True)
def _linearize(leaves: list[Any], *, call: _Call, moving: tuple[int, ...]) -> tuple[Any, Any]:
    """The result, and the linear map from changes of the `moving` leaves to its inexact ones."""

    def inexact_leaves(*values: Array) -> tuple[list[Array], Any]:
        moved = dict(zip(moving, values, strict=True))
        result = call([moved.get(i, x) for i, x in enumerate(leaves)])
        return [x for x in jax.tree.leaves(result) if _has_derivative(x)], result

    _, linear, result = jax.linearize(inexact_leaves, *(leaves[i] for i in moving), has_aux=True)
    return result, linear


def _has_derivative(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


@jax.custom_batching.custom_vmap
def _batched_like(*leaves: Any) -> Array:
    return jnp.asarray(True)


@_batched_like.def_vmap
def _over_batch(size: int, batched: Any, *leaves: Any) -> tuple[Array, bool]:
    return jnp.broadcast_to(_batched_like(*leaves), size), True
