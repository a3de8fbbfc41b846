"""Cyclic reduction, for chains with three blocks, and the closed forms for simpler ones."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.blocks import to_dense
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, first_failure
from jaxmc.equations.equation import relative_size
from jaxmc.equations.method import Method, MethodResult, Tally
from jaxmc.equations.problem import Problem
from jaxmc.equations.shift import Shift, conclude
from jaxmc.linalg.inverse import sojourn_times
from jaxmc.linalg.series import product


class Censored(Pytree):
    """The chain watched only on every 2^k-th level, counting from the first.

    The first level has none below it, so it gains only the returns from above. `last_local` is the
    like for the top level of a finite chain, if there is one. If `rises` is given, those phases
    only move up and the others only down, as in a fluid. That halves the products of a step.
    """

    down: Float[Array, "m m"]
    up: Float[Array, "m m"]
    local: Float[Array, "m m"]
    first_local: Float[Array, "m m"]  # tends to U
    losses: Float[Array, " m"]
    first_losses: Float[Array, " m"]
    last_local: Float[Array, "m m"] | None = None
    rises: Bool[Array, " m"] | None = None

    @staticmethod
    def of(
        down: Array, local: Array, up: Array, losses: Array, rises: Array | None = None
    ) -> "Censored":
        """The chain before any level is censored."""
        return Censored(
            down, up, local, first_local=local, losses=losses, first_losses=losses, rises=rises
        )

    def first_times(self, down: Float[Array, "m m"]) -> Float[Array, "m m"]:
        """The time in each phase of the first level, before the chain falls from it."""
        return sojourn_times(self.first_local, (down + self.up).sum(1) + self.first_losses)


class Halving(NamedTuple):
    """One step. A level that it censors has the vector x @ from_lower + y @ from_upper.

    There x and y are the vectors of the two levels beside it.
    """

    chain: Censored
    from_lower: Float[Array, "m m"]
    from_upper: Float[Array, "m m"]
    falls: Float[Array, ""]  # the largest chance that the next move was down


class Reduced(NamedTuple):
    """How far the reduction has come."""

    chain: Censored
    error: Array  # a bound on the relative error of stopping here
    log: Tally


def censor(chain: Censored) -> Halving:
    """Censor every other level."""
    down, up = chain.down, chain.up
    times = sojourn_times(chain.local, (down + up).sum(1) + chain.losses)

    def both_times(matrix: Array, rising: Array, falling: Array) -> tuple[Array, Array]:
        if chain.rises is None:
            return product(rising, matrix), product(falling, matrix)
        rows, both = chain.rises[:, None], product(rising + falling, matrix)
        return jnp.where(rows, both, 0), jnp.where(rows, 0, both)

    from_lower, from_upper = both_times(times, up, down)
    from_above, twice_down = both_times(down, from_lower, from_upper)
    twice_up, from_below = both_times(up, from_lower, from_upper)
    lost_above = from_lower @ chain.losses
    censored = Censored(
        down=twice_down,
        up=twice_up,
        local=chain.local + from_below + from_above,
        first_local=chain.first_local + from_above,
        losses=chain.losses + from_upper @ chain.losses + lost_above,
        first_losses=chain.first_losses + lost_above,
        last_local=None if chain.last_local is None else chain.last_local + from_below,
        rises=chain.rises,
    )
    return Halving(censored, from_lower, from_upper, falls=(times @ down.sum(1)).max())


def cyclic_reduction(
    start: Reduced,
    goal: Any,
    max_steps: Any,
    record: Callable[[Tally, Censored], Tally] | None = None,
) -> Reduced:
    """Censor every other level, again and again, until the error is well within `goal`."""
    climbs = start.chain.up.sum(1)

    def step(state: Reduced) -> Reduced:
        chain, _, _, falls = censor(state.chain)
        # What is left out are paths that climb 2^k levels and still come back. The chance of
        # falling twice as far as the last step measured is at most 16 falls^2.
        still_climbing = (chain.up.sum(1) / jnp.where(climbs > 0, climbs, 1)).max()
        error = still_climbing * jnp.minimum(1, 16 * falls**2)
        log = state.log.count(steps=1, factorizations=1)
        return Reduced(chain, error, record(log, chain) if record else log)

    return lax.while_loop(lambda s: (s.error > goal / 8) & (s.log.steps < max_steps), step, start)


@dataclasses.dataclass(frozen=True)
class CyclicReduction(Method):
    """Bini and Meini's cyclic reduction, for QBDs: each step censors every other level.

    Nothing is ever subtracted, so even tiny entries are accurate and no shift is needed: not
    for stiff rates, periodic or reducible phases, nor at drift 1. The iterates rise to the
    minimal solution, quadratically except at drift 1, where each step halves the error. It
    takes no `init`.

    Example:
        >>> blocks = [[[0.25]], [[0.25]], [[0.5]]]
        >>> round(float(jaxmc.solve_g(blocks, method=jaxmc.CyclicReduction()).value[0, 0]), 6)
        0.5
    """

    takes_init: ClassVar[bool] = False
    uses_factors: ClassVar[bool] = False

    def run(self, problem: Problem, log: Tally) -> MethodResult:
        blocks, facts = to_dense(problem.request.blocks), problem.facts
        if len(blocks) > 3:
            raise ValueError(
                f"cyclic reduction takes at most three blocks, got {len(blocks)}; "
                "use NewtonShamanskii, or the default method"
            )
        scale = problem.scale[:, None]
        a0, local, a2 = scale * jnp.pad(blocks, ((0, 3 - len(blocks)), (0, 0), (0, 0)))
        down, up = (a2, a0) if problem.request.for_r else (a0, a2)
        losses = jnp.where(facts.rates > 0, problem.scale * facts.losses, 1)

        def solution(chain: Censored) -> tuple[Array, Array]:
            times = chain.first_times(down)
            x = scale * (blocks[0] @ times).T if problem.request.for_r else times @ down
            return x, relative_size(problem.equation.evaluate(x), x)

        def record(log: Tally, chain: Censored) -> Tally:
            return log if log.iterates is None else log.record(problem.equation, *solution(chain))

        chain = Censored.of(down, local, up, losses)
        error = (facts.status.ok & (len(blocks) == 3)).astype(scale.dtype)
        start = Reduced(chain, error, record(log, chain))
        chain, error, log = cyclic_reduction(start, problem.goal, problem.max_steps, record)
        x, residual = solution(chain)
        status = first_failure(
            (~(error > problem.goal), Status.MAX_STEPS),
            (residual <= problem.floor, Status.BREAKDOWN),
        )
        return MethodResult(x, residual, status, log.count(factorizations=1))


@dataclasses.dataclass(frozen=True)
class ClosedForm(Method):
    """G = (I - A_1)^-1 A_0 for two blocks, and G = 1 w when A_0 = a w and the drift is at most 1.

    The second covers chains with one phase, and R likewise. Any other chain fails.

    Example:
        >>> float(jaxmc.solve_g([[[0.5]], [[0.5]]], method=jaxmc.ClosedForm()).value[0, 0])
        1.0
    """

    takes_init: ClassVar[bool] = False
    uses_factors: ClassVar[bool] = False
    advice: ClassVar[str] = "a closed form needs two blocks, or A_0 of rank one and drift <= 1"

    def run(self, problem: Problem, log: Tally) -> MethodResult:
        if problem.equation.length == 2:
            # With no third block there are no levels to censor, and only the last inverse is left.
            return CyclicReduction().run(problem, log)
        shift = Shift.of(problem)
        return conclude(problem, shift, shift.guess(problem.equation), log, Status.BREAKDOWN)
