"""What `solve_g`, `solve_r` and `solve_history` return."""

from typing import Any, Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, holds_numbers
from jaxmc.equations.accuracy import improved
from jaxmc.equations.problem import Request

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

    Example:
        >>> solution = jaxmc.solve_g([[[0.25]], [[0.25]], [[0.5]]])
        >>> solution.recurrence, bool(solution.error_estimate() < 1e-15)
        ('transient', True)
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

    def error_estimate(self) -> Float[Array, ""]:
        """An estimate of the largest error in an entry of `value`, or inf if there is none.

        It costs about as much as a gradient. It needs the blocks, which do not travel with a
        solution through JAX's transformations, so call it inside `jit` or `vmap`.
        """
        if "_request" not in vars(self):
            raise ValueError("call error_estimate() inside the function that JAX transforms")
        return improved(vars(self)["_request"], self.value)[1]

    def _answering(self, request: Request) -> Self:
        self._set(_request=request)
        return self

    def __repr__(self) -> str:
        if not holds_numbers(self) or np.ndim(self.residual):
            shown = (f"{k}={v!r}" for k, v in vars(self).items() if k != "_request")
            return f"Solution({', '.join(shown)})"
        return (
            f"{self.status} Residual {self.residual:.1e} after {self.steps} steps; "
            f"{self.recurrence}, with drift {self.drift:.9g}.\n{self.value}"
        )


class History(Pytree):
    """The start and every later iterate, with their residuals, and the solution they led to.

    Under a trace the arrays have `max_steps + 1` rows, and those past the last step are NaN.

    Example:
        >>> len(jaxmc.solve_history([[[0.25]], [[0.25]], [[0.5]]], max_steps=100).residuals)
        7
    """

    iterates: Float[Array, "steps m m"]
    residuals: Float[Array, " steps"]
    solution: Solution
