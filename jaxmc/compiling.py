"""`jax.jit` for the large programs that a plain call compiles, where the user is waiting."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jaxlib

Function = TypeVar("Function", bound=Callable[..., Any])


def quick_jit(*static_argnums: int) -> Callable[[Function], Function]:
    """On jaxlib 0.10, use XLA's older CPU code generator, which is quicker and loses no speed.

    Only an outermost `jit` may have such an option. Later releases have dropped it.
    """

    def decorate(function: Function) -> Function:
        jit = functools.partial(jax.jit, function, static_argnums=static_argnums)
        if not jaxlib.__version__.startswith("0.10."):
            return cast(Function, jit())
        from jax._src.core import trace_state_clean

        nested, outermost = jit(), jit(compiler_options={"xla_cpu_use_fusion_emitters": False})

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            return (outermost if trace_state_clean() else nested)(*args)

        return cast(Function, call)

    return decorate
