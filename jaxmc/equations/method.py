"""What the methods have in common: their interface, and the record of a run."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax.tree_util import register_static
from jaxtyping import Array, Float, Int

from jaxmc.equations.problem import Problem
from jaxmc.pytree import Pytree
from jaxmc.status import Status


class Log(Pytree):
    """The work done so far and, if asked for, every iterate with its residual."""

    steps: Int[Array, ""]
    factorizations: Int[Array, ""]
    iterates: Float[Array, "steps m m"] | None
    residuals: Float[Array, " steps"] | None

    def count(self, steps: Any = 0, factorizations: Any = 0) -> "Log":
        """Add to the counts."""
        return dataclasses.replace(
            self, steps=self.steps + steps, factorizations=self.factorizations + factorizations
        )

    def record(self, problem: Problem, x: Array, residual: Array) -> "Log":
        """Note the iterate that the latest step led to."""
        if self.iterates is None or self.residuals is None:
            return self
        iterates = self.iterates.at[self.steps].set(problem.equation.matrix(x))
        residuals = self.residuals.at[self.steps].set(residual)
        return dataclasses.replace(self, iterates=iterates, residuals=residuals)

    @staticmethod
    def empty(length: int | None, like: Float[Array, " m"]) -> "Log":
        """A log with room for `length` iterates, or one that keeps none."""
        zero = jnp.int32(0)
        if length is None:
            return Log(zero, zero, None, None)
        iterates = jnp.full((length, len(like), len(like)), jnp.nan, like.dtype)
        return Log(zero, zero, iterates, iterates[:, 0, 0])


class Outcome(Pytree):
    """Where a method stopped."""

    x: Array
    residual: Float[Array, ""]
    status: Status
    log: Log


@dataclasses.dataclass(frozen=True)
class Method:
    """A way to solve the equation. It is hashable, so that it can be a static argument."""

    # The limit on steps when the caller sets none.
    default_steps: ClassVar[int] = 400
    # Whether it works on low-rank factors as they are.
    uses_factors: ClassVar[bool] = True
    takes_init: ClassVar[bool] = True
    # Whether `Problem.rescue` changes what it does.
    has_rescue: ClassVar[bool] = False
    # What to tell the user when it breaks down.
    advice: ClassVar[str] = (
        "the equation may be singular, or too ill-conditioned for this dtype or tol"
    )

    def __init_subclass__(cls) -> None:
        register_static(cls)

    def run(self, problem: Problem, log: Log) -> Outcome:
        """Solve, without derivatives. An invalid problem must return at once."""
        raise NotImplementedError
