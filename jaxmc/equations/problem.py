"""From the user's blocks to the equation that the methods solve."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.arrays import epsilon
from jaxmc.equations.blocks import Blocks, LowRankDown, LowRankUp, diagonal_of
from jaxmc.equations.equation import Dense, Equation
from jaxmc.equations.low_rank import Down, Up, UpTransposed
from jaxmc.equations.survey import Survey
from jaxmc.linalg.series import Series
from jaxmc.pytree import Pytree, static

# By default, stop at this many roundings of residual...
_GOAL = 3
# ...or at this many, once a step no longer halves it.
_FLOOR = 128


class Problem(Pytree):
    """An equation for X, which is G or the transpose of R, with what is known of its chain."""

    equation: Equation
    scale: Float[Array, " m"]  # what the equation's rows were multiplied by
    blocks: Blocks
    facts: Survey
    init: Float[Array, "m m"] | None  # a guess at X
    tol: Float[Array, ""] | None
    max_steps: Array
    for_r: bool = static()
    rescue: bool = static()  # whether to include Krylov steps, or fail where they are needed

    @property
    def goal(self) -> Array | float:
        """The residual at which to stop."""
        return _GOAL * epsilon(self.scale.dtype) if self.tol is None else self.tol

    @property
    def floor(self) -> Array | float:
        """The largest residual that counts as a solution."""
        return _FLOOR * epsilon(self.scale.dtype) if self.tol is None else self.tol

    def is_solved(self, residual: Array, previous: Array, exact: Array | bool = True) -> Array:
        """Whether the residual is at the goal, or as near as rounding allows.

        Steps that are not `exact` can stall by themselves, which proves nothing above the usual
        rounding of a residual.
        """
        terms = self.equation.length + len(self.scale)
        usual = (2 * _GOAL + terms**0.5) * epsilon(residual.dtype)
        stalled = (residual <= self.floor) & (2 * residual > previous)
        return (residual <= self.goal) | (stalled & (exact | (residual <= usual)))


def build_equation(blocks: Blocks, facts: Survey, for_r: bool) -> tuple[Equation, Array]:
    """Subtract I from A_1, and scale each row so that its diagonal entry is -1.

    A small residual then means much the same whether the chain is lazy or its rates are stiff.
    """
    if isinstance(blocks, LowRankUp):
        # A_1 has low rank, so it is far from I, and scaling would spoil its factors.
        a0, gamma, right = blocks.a0, blocks.gamma, blocks.upper_right
        up = UpTransposed(a0.T, gamma.T, right.mT) if for_r else Up(a0, gamma, Series.of(right))
        return up, jnp.ones_like(facts.rates)
    # A phase that nothing leaves has a zero row in G. In R its column may be infinite.
    rates = facts.rates if for_r else jnp.where(facts.rates > 0, facts.rates, 1)
    scale = 1 / rates[:, None]

    def with_unit_diagonal(stack: Array) -> Array:
        # The value is exact, but the derivative remains that of the user's own entry.
        scaled = scale * (stack.mT if for_r else stack)
        return jnp.where(diagonal_of(stack, 0), scaled - lax.stop_gradient(scaled) - 1, scaled)

    if not isinstance(blocks, LowRankDown):
        a0 = scale * (blocks[0].T if for_r else blocks[0])
        return Dense(a0, Series.of(with_unit_diagonal(blocks[1:]))), scale[:, 0]
    left, gamma, upper = blocks.a0_left, blocks.gamma, blocks.upper
    local = with_unit_diagonal(upper[:1])[0]
    if for_r:
        left, gamma, upper = gamma.T, left.T, upper.mT
    return Down(scale * left, gamma, local, upper, scale), scale[:, 0]
