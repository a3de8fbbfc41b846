"""Compiling for a plain call, where the user is waiting for the compiler."""

import contextlib
import functools
import inspect
import math
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxmc.core.arrays import kernel_settings
from jaxmc.core.status import Status, is_traced, known

# Unoptimised code takes a few milliseconds over this many entries.
_LITTLE_DATA = 200_000

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def shared_size(count: float, *, steps: int = 1, least_step: int = 1) -> int:
    """`count`, rounded up so that nearby sizes share a compiled program.

    The way from 0 to the next power of 2 is cut into so many `steps`.
    """
    count = max(count, 1)
    step = max(2 ** math.ceil(math.log2(count)) // steps, least_step)
    return step * math.ceil(count / step)


def is_plain_call() -> bool:
    """Whether no `jit`, `vmap` or `grad` is at work."""
    return get_opaque_trace_state() == _UNTRACED


@functools.cache
def compiler_options() -> dict[str, Any]:
    """What suits our programs, apart from what the user has chosen in `XLA_FLAGS`."""
    # XLA compiles a CPU program in 32 parts, and ours are too small to repay starting so many.
    options: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 2}
    if jaxlib.__version__.startswith("0.10.") and jax.default_backend() == "cpu":
        # The older code generator compiles 40% sooner, and loses no speed. Later releases lack it.
        options["xla_cpu_use_fusion_emitters"] = False
        # At a lower level it compiles sooner still, and loops over small matrices run faster.
        options["xla_backend_optimization_level"] = 1
    chosen = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in chosen}


def quick_jit(function: Callable[..., Any], *, hasty: bool = False) -> Callable[..., Any]:
    """Compile `function`. Its keyword-only parameters are static.

    If `hasty`, a call on little data skips the optimisation of machine code. That halves the wait,
    and suits a program whose caller spends far longer in Python than it takes to run.
    """
    parameters = inspect.signature(function).parameters.values()
    static = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    jit = functools.partial(jax.jit, kernel_settings(function), static_argnames=static)
    nested = jit()

    # Choosing the options starts JAX's backend, which an import must not do.
    @functools.cache
    def outermost(**changes: Any) -> Callable[..., Any]:
        return jit(compiler_options=compiler_options() | changes)

    def call(*args: Any, **kwargs: Any) -> Any:
        # JAX takes compiler options from an outermost `jit` alone.
        if not is_plain_call():
            return nested(*args, **kwargs)
        if hasty and _entries(args, nested.trace(*args, **kwargs)) < _LITTLE_DATA:
            return outermost(xla_backend_optimization_level=0)(*args, **kwargs)
        return outermost()(*args, **kwargs)

    return call


def _entries(args: Any, traced: Any) -> int:
    """How many numbers go in and come out."""
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves((args, traced.jaxpr.out_avals)))


Result = TypeVar("Result")

# `jit` keeps a program for each value of this.
_first_stage = jax.make_user_context(default_value=False)
_WORTH_RESCUING = (int(Status.MAX_STEPS), int(Status.BREAKDOWN))


def in_two_stages(solve: Callable[[Any], Result], model: Any) -> Result:
    """`solve(model)`, for a kernel whose result has a `status`.

    The first stage is a program without the Krylov rescue, which few chains need and which is slow
    to compile. Only if it fails does the second, full program run. Under a trace no value can
    choose between them, so there is only the second.
    """
    if is_plain_call() or not is_traced(model):
        # The NaN of a first stage that fails is nothing for the user to debug.
        with _first_stage(True), jax.debug_nans(False):
            result: Any = solve(model)
        code = result.status.code
        if not isinstance(code, jax.core.Tracer) and np.asarray(code).item() not in _WORTH_RESCUING:
            return result
    return solve(model)


def is_first_stage() -> bool:
    """Whether the program that is being traced may leave out the rescue."""
    return bool(_first_stage.value)


_forward_only = jax.make_user_context(default_value=False)


def forward_only() -> contextlib.AbstractContextManager[Any]:
    """For a kernel that takes no gradient itself. In a plain call, nobody else can take one."""
    return _forward_only(is_plain_call())


def is_forward_only() -> bool:
    """Whether the program that is being traced may have loops that reverse mode cannot follow."""
    return bool(_forward_only.value)


def has_values(tree: Any) -> bool:
    """Whether a kernel's result for `tree` can be read, as in a plain call or under `grad`."""
    if is_plain_call():
        return True
    # Under `jit` every operation is traced, even one on a constant.
    return not is_traced(jax.device_put(0)) and known(tree) is not None
