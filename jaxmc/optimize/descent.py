"""The one descent loop, beneath `minimize` and the fits.

A step evaluates the loss once, at a trial point. If the trial is refused, the next lies part of
the way back. Since no step holds a search of its own, starts run in step under `vmap`, and a
program holds one copy of the loss.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core.kernels import kernel
from jaxmc.core.pytree import Pytree, static
from jaxmc.optimize.ruler import Ruler, Vector

Tree = TypeVar("Tree")

# Steps between two returns to Python, where the bar moves and an interrupt is heard.
ROUND = 20
# Successive steps that must be negligible; one alone may have been cut short.
PATIENCE = 4


class State(NamedTuple):
    """One descent.

    Attributes:
        point: The best point so far, and `value` the loss there: inf until one is finite.
        lowest: The least loss so far. It may be below `value` by rounding, since the gradient
            decides between points whose losses cannot be told apart.
        first_value: The loss at the start.
        steps: The evaluations so far.
        stopped: Whether more steps would be of no use. `Descent.has_converged` tells why.
        memory: What else the method keeps.
    """

    point: Vector
    value: Float[Array, ""]
    lowest: Float[Array, ""]
    first_value: Float[Array, ""]
    steps: Int[Array, ""]
    stopped: Bool[Array, ""]
    memory: Any

    @classmethod
    def at(cls, point: Vector, memory: Any) -> "State":
        """The state whose first trial is `point`."""
        unknown: Any = np.asarray(np.inf, point.dtype)
        values = {"value": unknown, "lowest": unknown, "first_value": unknown}
        counters: dict = {"steps": np.int32(0), "stopped": np.False_}
        return cls(point=point, memory=memory, **values, **counters)

    def after(self, point: Vector, value: Array, *, stopped: Array, memory: Any) -> "State":
        """The state one step later. A start without a finite loss goes no further."""
        return State(
            point=point,
            value=value,
            lowest=jnp.minimum(self.lowest, value),
            first_value=jnp.where(self.steps == 0, value, self.first_value),
            steps=self.steps + 1,
            stopped=stopped | jnp.isinf(value),
            memory=memory,
        )


class Sample(NamedTuple):
    """The loss and its gradient at a point."""

    point: Vector
    value: Float[Array, ""]
    gradient: Vector

    @property
    def is_finite(self) -> Bool[Array, ""]:
        """Whether a descent can go on from here."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient + self.point).all()


class Objective(Pytree):
    """`loss(point, *data)` with its gradient. The loss must read nothing else that changes."""

    loss: Callable[..., Array] = static()
    data: tuple

    def __call__(self, point: Vector) -> tuple[Array, Vector]:
        return jax.value_and_grad(self.loss)(point, *self.data)


class Descent(Pytree):
    """A method of minimising, applied to one problem.

    Attributes:
        objective: A pytree that maps a point to the loss and its gradient.
        ruler: What counts as small.
    """

    objective: Callable[[Vector], tuple[Array, Vector]]
    ruler: Ruler

    def start(self, point: Vector) -> State:
        """The state whose first trial is `point`."""
        raise NotImplementedError

    def step(self, state: State) -> State:
        """Evaluate one trial."""
        raise NotImplementedError

    def has_converged(self, state: State) -> Bool[Array, ""]:
        """Whether one descent has ended at a minimum."""
        raise NotImplementedError

    def sample(self, point: Vector) -> Sample:
        """Evaluate the loss."""
        value, gradient = self.objective(point)
        return Sample(point, value, self.ruler.projected(gradient, point))


@kernel
def advance(
    descent: Descent, state: State, limit: int | Array, *, size: int = ROUND
) -> tuple[State, Array]:
    """Take up to `size` steps, and none past step `limit`, in one descent or a stack of them.

    Also gives the least loss after each step, or inf for a step that was not taken.
    """

    class Round(NamedTuple):
        count: Any
        state: State
        history: Float[Array, "... size"]

    def is_running(state: State) -> Array:
        return ~state.stopped & (state.steps < limit)

    def step_if_running(state: State) -> State:
        return select(is_running(state), descent.step(state), state)

    def one_step(now: Round) -> Round:
        after = (jax.vmap(step_if_running) if state.value.ndim else descent.step)(now.state)
        lowest = jnp.where(is_running(now.state), after.lowest, jnp.inf)
        history = lax.dynamic_update_index_in_dim(now.history, lowest, now.count, -1)
        return Round(now.count + 1, after, history)

    blank = jnp.full((*state.value.shape, size), jnp.inf, state.value.dtype)
    end = lax.while_loop(
        lambda now: (now.count < size) & is_running(now.state).any(),
        one_step,
        Round(0, state, blank),
    )
    return end.state, end.history


def select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    """One of two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else lax.select(condition, a, b), chosen, other)
