"""When to factor again, and when to stop."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.equations.point import Point
from jaxmc.equations.policy import Policy
from jaxmc.equations.problem import Problem

# With `reuse=None`, a factorisation serves this many steps, and more while each gains `_FAST`.
_LEAST_REUSE, _FAST = 3, 1 / 20
# Even at drift 1, exact steps quarter the residual for each factorisation. This is a stall.
_POOR = 0.6


@dataclasses.dataclass(frozen=True)
class Stop:
    """The rules of one attempt."""

    problem: Problem
    policy: Policy
    reuse: int | None  # the paper's n_k
    exact: bool  # whether the steps are exact, and so have no use for the rescue

    def unfinished(self, point: Point) -> Array:
        """Whether another step is worth taking."""
        has_steps = point.log.steps < self.problem.max_steps
        over = point.solved | point.hopeless | jnp.isnan(point.residual)
        return (has_steps | point.is_unseen) & ~over

    def may_reuse(self, point: Point) -> Array:
        """Whether the factorisation can serve that step."""
        gain = jnp.where(point.uses < _LEAST_REUSE, 1, _FAST)
        pays = (point.uses == 0) | (point.residual < gain * point.previous)
        wanted = pays if self.reuse is None else point.uses < self.reuse
        return wanted & ~point.stale & self.unfinished(point)

    def review(self, start: Point, end: Point) -> Point:
        """Judge the steps of one factorisation: a stall calls the rescue, or ends the attempt."""
        policy = self.policy
        allowed = _POOR ** jnp.where(start.shifted, end.uses, 1) * start.residual
        # The first shifted iterate is a jump, so its residual says nothing about the steps.
        stalled = (end.residual > allowed) & ~end.stale
        stalls = end.stalls + (stalled & (end.shifted | ~policy.allows_plateau))
        krylov = end.krylov | (stalled & ~policy.is_guess & (not self.exact))
        hopeless = (
            (stalls >= policy.patience)
            | (policy.is_guess & (end.residual > start.residual))
            | (krylov & ~self._can_rescue())
        )
        return dataclasses.replace(end, stalls=stalls, krylov=krylov, hopeless=hopeless)

    def _can_rescue(self) -> Array:
        """If no move between phases goes both down and level, wait for the periodic attempt."""
        equation = self.problem.equation
        overlap = jnp.vdot(jnp.abs(equation.first()), jnp.abs(equation.block(1)))
        return self.problem.rescue & (self.policy.starts_with_krylov | (overlap > 0))
