"""`jax.jit` for a plain call, where the user is waiting for the compiler."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
from jax.extend.core import get_opaque_trace_state

from jaxmc.arrays import full_precision

# XLA compiles a CPU program in 32 parts, and our programs are too small to repay starting so many.
_OPTIONS: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 2}
if jaxlib.__version__.startswith("0.10."):
    # The older code generator takes half as long, and loses no speed. Later releases lack it.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_plain_call() -> bool:
    """Whether no `jit`, `vmap` or `grad` is at work."""
    return get_opaque_trace_state() == _UNTRACED


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function`. Its keyword-only parameters are static."""
    parameters = inspect.signature(function).parameters.values()
    static = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    jit = functools.partial(jax.jit, full_precision(function), static_argnames=static)
    nested, outermost = jit(), jit(compiler_options=_OPTIONS)

    def call(*args: Any, **kwargs: Any) -> Any:
        # JAX takes compiler options from an outermost `jit` alone.
        return (outermost if is_plain_call() else nested)(*args, **kwargs)

    return call
