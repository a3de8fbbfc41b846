"""How the package compiles its programs."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jaxlib
from jax.extend.core import get_opaque_trace_state

from jaxmc.arrays import full_precision

Function = TypeVar("Function", bound=Callable[..., Any])

# On jaxlib 0.10, XLA's older CPU code generator is quicker and loses no speed. Later releases
# have dropped it.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def kernel(function: Function) -> Function:
    """Compile `function`, with products at full precision. Keyword-only parameters are static."""
    parameters = inspect.signature(function).parameters.values()
    static = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    jit = functools.partial(jax.jit, full_precision(function), static_argnames=static)
    nested, outermost = jit(), jit(compiler_options=_OPTIONS)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # Only an outermost `jit` may have compiler options.
        return (outermost if get_opaque_trace_state() == _UNTRACED else nested)(*args, **kwargs)

    return cast(Function, call)
