"""Solving in two stages, so that a plain call does not wait for safeguards that it has no use for.

The first stage is a program without the Krylov rescue, which few chains need and which is slow to
compile. Only if it fails does the second, full program run. Under a trace no value
can choose between them, so there is only the second.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmc.compiling.quick import is_plain_call
from jaxmc.status import Status, is_traced

Result = TypeVar("Result")

# `jit` keeps a program for each value of this.
_first_stage = jax.make_user_context(default_value=False)
_WORTH_RESCUING = (int(Status.MAX_STEPS), int(Status.BREAKDOWN))


def in_two_stages(solve: Callable[[Any], Result], model: Any) -> Result:
    """`solve(model)`, for a kernel whose result has a `status`."""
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
