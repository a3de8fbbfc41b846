"""From the user's blocks to the equation that the methods solve."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.blocks import Blocks, LowRankDown, LowRankUp, diagonal_of
from jaxmc.core.arrays import epsilon
from jaxmc.core.compiling import is_first_stage
from jaxmc.core.pytree import Pytree, static
from jaxmc.equations.equation import Dense, Equation
from jaxmc.equations.low_rank import Down, Up, UpTransposed
from jaxmc.equations.survey import Survey, survey
from jaxmc.linalg.loops import when
from jaxmc.linalg.series import Series

# By default, stop at this many roundings of residual...
_GOAL = 3
# ...or at this many, once a step no longer halves it.
_FLOOR = 128
# From this many entries up, float32 saves more time in a solve than it adds to compilation.
_LARGE = 50_000
# A usual step from the first of these residuals lands well above the second, which is a few times
# the rounding of float32.
_ROUGH, _NOISE = 2e-5, 3e-7


class Request(Pytree):
    """What the caller asked for."""

    blocks: Blocks
    for_r: bool = static()
    continuous: bool = static()
    method: Any = static(default=None)
    history: int | None = static(default=None)  # how many iterates to keep
    init: Any = None
    tol: Any = None
    max_steps: Any = None


class Problem(Pytree):
    """An equation for X, which is G or the transpose of R, with what is known of its chain."""

    request: Request
    facts: Survey
    equation: Equation
    rough: Equation  # the same, but in float32 if it is large
    scale: Float[Array, " m"]  # what the equation's rows were multiplied by
    rescue: bool = static()  # whether to include Krylov steps, or fail where they are needed

    @staticmethod
    def of(request: Request) -> "Problem":
        """Survey the blocks, and build their equation."""
        facts = survey(request.blocks, request.continuous, for_r=request.for_r)
        equation, scale = build_equation(request.blocks, facts, for_r=request.for_r)
        rough = _cast(equation, jnp.float32) if equation.size >= _LARGE else equation
        return Problem(request, facts, equation, rough, scale, rescue=not is_first_stage())

    @property
    def max_steps(self) -> Any:
        """The limit on steps, over all attempts."""
        given = self.request.max_steps
        return self.request.method.default_steps if given is None else given

    @property
    def goal(self) -> Array | float:
        """The residual at which to stop."""
        return _GOAL * epsilon(self.scale.dtype) if self.request.tol is None else self.request.tol

    @property
    def floor(self) -> Array | float:
        """The largest residual that counts as a solution."""
        return _FLOOR * epsilon(self.scale.dtype) if self.request.tol is None else self.request.tol

    def is_solved(self, residual: Array, previous: Array, *, exact: Array | bool) -> Array:
        """Whether the residual is at the goal, or as near as rounding allows.

        Steps that are not `exact` can stall by themselves, which proves nothing above the usual
        rounding of a residual.
        """
        terms = self.equation.length + len(self.scale)
        usual = (2 * _GOAL + terms**0.5) * epsilon(residual.dtype)
        stalled = (residual <= self.floor) & (2 * residual > previous)
        return (residual <= self.goal) | (stalled & (exact | (residual <= usual)))

    def is_rough(self, residual: Array, previous: Array | float = jnp.inf) -> Array:
        """Whether float32 is enough to evaluate the iterate after those with these residuals."""
        expected = jnp.where(previous < jnp.inf, residual * (residual / previous), residual)
        is_far = (residual > jnp.maximum(_ROUGH, self.goal)) & (expected > _NOISE)
        return is_far & (self.rough.dtype != self.equation.dtype)

    def in_either_precision(self, rough: Array, function: Callable[..., Any], x: Array) -> Any:
        """`function(equation, x)`, computed in float32 if `rough`."""
        if self.rough.dtype == self.equation.dtype:
            return function(self.equation, x)
        result = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, self.equation, x))
        result = when(
            rough, lambda _: _cast(function(self.rough, _cast(x, jnp.float32)), x.dtype), result
        )
        return when(~rough, lambda _: function(self.equation, x), result)


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(dtype), tree)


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
