"""What `solve_g`, `solve_r` and `solve_history` return."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.pytree import Pytree
from jaxmc.status import Status, holds_numbers

RECURRENCE = ("positive recurrent", "null recurrent", "transient", "substochastic", "unknown")


class Solution(Pytree):
    """The minimal nonnegative solution, G or R, and how it was found.

    Attributes:
        value: the matrix. It is NaN, and so are its derivatives, unless `converged`.
        status: why, if not.
        residual: the Frobenius norm of the row-scaled equation's residual, relative to that
            of its unknown.
        steps: how many times the iterate changed.
        factorizations: how many of those steps needed new inverses.
        drift: see `jaxmc.drift`. With several closed classes, it is that of the least stable.
        recurrence_code: the position of `recurrence` in its list of values, for use under `jit`.
    """

    value: Float[Array, "m m"]
    status: Status
    residual: Float[Array, ""]
    steps: Int[Array, ""]
    factorizations: Int[Array, ""]
    drift: Float[Array, ""]
    recurrence_code: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether `value` solves the equation and is certified to be the minimal solution."""
        return self.status.ok

    @property
    def recurrence(self) -> Any:
        """The class of the M/G/1-type chain for G, and of the GI/M/1-type chain for R.

        It is "positive recurrent", "null recurrent", "transient", "substochastic", or "unknown"
        for invalid blocks. A batch gives a list.
        """
        return np.array(RECURRENCE)[np.asarray(self.recurrence_code)].tolist()

    def __repr__(self) -> str:
        if not holds_numbers(self) or np.ndim(self.residual):
            return f"Solution({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"
        return (
            f"{self.status} Residual {self.residual:.1e} after {self.steps} steps; "
            f"{self.recurrence}, with drift {self.drift:.9g}.\n{self.value}"
        )


class History(Pytree):
    """The start and every later iterate, with their residuals, and the solution they led to.

    Under a trace the arrays have `max_steps + 1` rows, and those past the last step are NaN.
    """

    iterates: Float[Array, "steps m m"]
    residuals: Float[Array, " steps"]
    solution: Solution
