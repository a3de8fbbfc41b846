"""What the methods have in common: the state of an iteration, its work, and its outcome."""

import dataclasses
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_static
from jaxtyping import Array, Bool, Float

from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status
from jaxmc.equations.equation import Equation
from jaxmc.equations.problem import Problem


class Tally(Pytree):
    """The work done so far and, for a history, every iterate with its residual."""

    steps: Any = np.int32(0)
    factorizations: Any = np.int32(0)
    iterates: Float[Array, "steps m m"] | None = None
    residuals: Float[Array, " steps"] | None = None

    @staticmethod
    def with_room(length: int | None, like: Float[Array, " m"]) -> "Tally":
        """An empty log that keeps `length` iterates, or none."""
        if length is None:
            return Tally()
        iterates = jnp.zeros((length, len(like), len(like)), like.dtype)
        return Tally(iterates=iterates, residuals=iterates[:, 0, 0])

    def count(self, steps: Any = 0, factorizations: Any = 0) -> "Tally":
        """Add to the counts."""
        steps, factorizations = self.steps + steps, self.factorizations + factorizations
        return replace(self, steps=steps, factorizations=factorizations)

    def record(self, equation: Equation, x: Array, residual: Array) -> "Tally":
        """Note the iterate that the latest step led to."""
        if self.iterates is None or self.residuals is None:
            return self
        iterates = self.iterates.at[self.steps].set(equation.matrix(x))
        return replace(
            self, iterates=iterates, residuals=self.residuals.at[self.steps].set(residual)
        )


class Point(Pytree):
    """An iterate x, with F(x) and how the iteration has fared."""

    x: Array
    f: Array
    residual: Float[Array, ""]  # the size of f, relative to x
    previous: Float[Array, ""]  # the residual one step earlier
    log: Tally
    shifted: Any = np.False_  # whether x is held to the shift identity
    solved: Any = np.False_
    uses: Any = np.int32(0)  # steps since the last factorisation
    stale: Any = np.False_  # whether the shift has come on since then
    stalls: Any = np.int32(0)  # factorisations that made poor progress
    krylov: Any = np.False_  # whether steps need the Krylov rescue
    hopeless: Any = np.False_

    @staticmethod
    def unseen(x: Array, log: Tally) -> "Point":
        """A start. With f = 0 its first step has length 0, and so only evaluates it.

        That saves a second copy of the code of a step, which would be slow to compile.
        """
        never = jnp.asarray(jnp.inf, x.dtype)
        return Point(x, f=jnp.zeros_like(x), residual=never, previous=never, log=log)

    @property
    def is_unseen(self) -> Bool[Array, ""]:
        """Whether no step has led here."""
        return (self.residual == jnp.inf) & (self.previous == jnp.inf)

    def fresh(self) -> "Point":
        """The same iterate, just after a factorisation."""
        log = self.log.count(factorizations=1)
        return replace(self, uses=np.int32(0), stale=np.False_, log=log)

    def moved(self, equation: Equation, x: Array, f: Array, residual: Array) -> "Point":
        """The point after a step to x."""
        is_step = ~self.is_unseen
        # NaN ends the iteration, where an overflow to infinity would look like a new start.
        residual = jnp.where(residual < jnp.inf, residual, jnp.nan)
        log, uses = self.log.count(steps=is_step).record(equation, x, residual), self.uses + is_step
        return replace(
            self, x=x, f=f, residual=residual, previous=self.residual, log=log, uses=uses
        )


class MethodResult(NamedTuple):
    """Where a method stopped."""

    x: Array
    residual: Float[Array, ""]
    status: Status
    log: Tally


@dataclasses.dataclass(frozen=True)
class Method:
    """A way to solve the equation. It is hashable, so that it can be a static argument."""

    default_steps: ClassVar[int] = 400  # the limit on steps when the caller sets none
    uses_factors: ClassVar[bool] = True  # whether it works on low-rank factors as they are
    takes_init: ClassVar[bool] = True
    has_rescue: ClassVar[bool] = False  # whether the two stages of a solve differ
    # What to tell the user when it breaks down.
    advice: ClassVar[str] = (
        "the equation may be singular, or too ill-conditioned for this dtype or tol"
    )

    def __init_subclass__(cls) -> None:
        register_static(cls)

    def run(self, problem: Problem, log: Tally) -> MethodResult:
        """Solve, without derivatives. An invalid problem must return at once."""
        raise NotImplementedError
