"""The method `NewtonShamanskii`: the iteration under each policy in turn, until one succeeds."""

import dataclasses
from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.core.status import Status, first_failure
from jaxmc.equations.equation import Dense
from jaxmc.equations.fixed_point import cheap_start
from jaxmc.equations.method import Method, MethodResult, Point, Tally
from jaxmc.equations.newton_shamanskii import newton_shamanskii
from jaxmc.equations.problem import Problem
from jaxmc.equations.shift import Shift, is_minimal
from jaxmc.equations.stepper import Policy, Stepper, Stop, by_interpolation, by_schur, in_use

# Below this many entries a good start saves microseconds, and compiling it takes a good part of a
# second. So the first stage of a solve starts from 0.
_TINY = 1000
_FACTORS = {"interpolation": by_interpolation, "schur": by_schur}


class _Attempt(NamedTuple):
    end: Point
    certified: Array  # whether that is the minimal solution
    following: Array  # the row of the policy to try next
    restart: Point  # and where it is to start


@dataclasses.dataclass(frozen=True)
class NewtonShamanskii(Method):
    """Newton's method, with each factorisation of the derivative reused for several steps.

    From 0, with exact steps and no shift, the iterates rise to the minimal solution (P.-C. Guo,
    "A fast Newton-Shamanskii iteration for M/G/1-type and GI/M/1-type Markov chains").

    Args:
        reuse: steps for each factorisation. 1 is Newton's method. None keeps a factorisation
            for as long as the residual falls fast.
        step: "interpolation" is approximate, cubic in m, and runs on any device. Where it stalls,
            Krylov steps take over. "schur" is the paper's: exact, quartic, and for the CPU only.
        shift: use the root at 1 for the last steps, which gives full accuracy near drift 1.

    Example:
        >>> jaxmc.NewtonShamanskii(reuse=2, step="schur", shift=False).reuse  # as in the paper
        2
    """

    reuse: int | None = 3
    step: Literal["interpolation", "schur"] = "interpolation"
    shift: bool = True

    has_rescue: ClassVar[bool] = True

    def __post_init__(self) -> None:
        whole = hasattr(self.reuse, "__index__") and not isinstance(self.reuse, bool)
        if self.reuse is not None and not (whole and self.reuse >= 1):
            raise ValueError(f"reuse must be a whole number from 1 up, or None, got {self.reuse!r}")
        if self.step not in _FACTORS:
            raise ValueError(f'step must be "interpolation" or "schur", got {self.step!r}')

    def run(self, problem: Problem, log: Tally) -> MethodResult:
        shift, init = Shift.of(problem, enabled=self.shift), problem.request.init
        if init is None:
            return self.resume(problem, shift, problem.equation.zero(), is_guess=False, log=log)
        guess = (init.T if problem.request.for_r else init).astype(problem.scale.dtype)
        return self.resume(problem, shift, problem.equation.unknown(guess), is_guess=True, log=log)

    def resume(
        self, problem: Problem, shift: Shift, x: Array | Point, is_guess: Any, log: Tally
    ) -> MethodResult:
        """Iterate from x, which is either a guess or an iterate on the paper's rising path."""
        factors_at, exact = _FACTORS[self.step](problem, shift), self.step == "schur"
        policies = in_use(has_rescue=problem.rescue, may_guess=is_guess is not False)
        table = jax.tree.map(lambda *column: jnp.asarray(column), *policies)

        def unfinished(last: _Attempt) -> Array:
            has_steps = (last.end.log.steps < problem.max_steps) | last.end.is_unseen
            more = (last.following < len(policies)) & has_steps
            return problem.facts.status.ok & ~last.certified & more

        def attempt(last: _Attempt) -> _Attempt:
            policy = Policy(*(column[last.following] for column in table))
            start = replace(
                last.restart,
                shifted=policy.is_guess & shift.active,
                krylov=policy.starts_with_krylov & (not exact),
                hopeless=~unfinished(last),  # under `vmap`, finished members run along
            )
            stepper = Stepper(problem, shift, policy, factors_at, exact)
            end = newton_shamanskii(start, stepper, Stop(problem, policy, self.reuse, exact))
            on_identity = end.shifted & shift.conclusive
            certified = is_minimal(problem, end.x, solved=end.solved, on_identity=on_identity)
            restart = Point.unseen(jnp.zeros_like(end.x), end.log)
            return _Attempt(end, certified, following=last.following + 1, restart=restart)

        start = x if isinstance(x, Point) else Point.unseen(x, log)
        first = jnp.where(is_guess, 0, int(policies[0].is_guess))
        none = _Attempt(Point.unseen(start.x, log), jnp.asarray(False), first, restart=start)
        last = lax.while_loop(unfinished, attempt, none) if policies[1:] else attempt(none)
        end, has_steps = last.end, last.end.log.steps < problem.max_steps
        failure = first_failure((has_steps, Status.MAX_STEPS), Status.BREAKDOWN)
        return MethodResult(end.x, end.residual, first_failure((last.certified, failure)), end.log)


@dataclasses.dataclass(frozen=True)
class GoodStartFirst(NewtonShamanskii):
    """The default: start from the shift's guess, improved by fixed-point steps if they are cheap.

    On low-rank factors they would cost as much as Newton's.
    """

    reuse: int | None = None

    def run(self, problem: Problem, log: Tally) -> MethodResult:
        if not problem.rescue and problem.equation.size < _TINY:
            return super().run(problem, log)
        shift = Shift.of(problem)
        start = Point.unseen(shift.guess(problem.equation), log)
        if isinstance(problem.equation, Dense):
            start = cheap_start(problem, shift, start)
        return self.resume(problem, shift, start, is_guess=shift.recurrent, log=log)
