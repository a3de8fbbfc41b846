"""The descent loop beneath `minimize` and the fits, and the scaling of its problem.

A step evaluates the loss once, at a trial point. If the trial is refused, the next lies part of
the way back. Since no step holds a line search of its own, starts run in step under `vmap`, and a
program holds one copy of the loss.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core.arrays import epsilon, sum_tolerance
from jaxmc.core.kernels import kernel
from jaxmc.core.pytree import Pytree, static

Vector = Float[Array, " p"]

# A coordinate below this share of its starting value counts as 0. The share is small enough for
# a descent from 1e9 to find a minimum at 1e-6.
VANISHED = 1e-18
# A probe is this many times as long as the accuracy that it certifies. A kink turns the gradient
# by about its own size over any length, so it cannot pass for a smooth minimum.
MARGIN = 16
# The relative error of a computed loss, in multiples of the machine epsilon.
_ROUNDINGS = 16

Tree = TypeVar("Tree")

# Steps between two returns to Python, where the bar moves and an interrupt is heard.
ROUND = 20
# A descent has stalled after so many negligible steps in a row. One may just have been cut short.
STALL_STEPS = 4


class Scaling(Pytree):
    """The scales of a problem, which say what a descent counts as small.

    Lengths are relative to each coordinate, and gradients are compared only with other gradients.
    Neither the units of the parameters nor those of the loss, nor its origin, then matter.
    Each of the first four attributes is one number, or one for each coordinate.

    Attributes:
        unit: The size of a coordinate where it is 0.
        is_linear: Whether its size is its own magnitude. That of a logarithm is always `unit`.
        low, high: The values past which it has in effect reached the end of its range.
        tol: The square of the relative length of a probe.
        gain: A decrease of the loss that is not worth a step, for a loss with a natural unit.
        eps: The rounding error of the arithmetic.
    """

    unit: Array
    is_linear: Array
    low: Array
    high: Array
    tol: Array
    gain: Array
    eps: Array

    @classmethod
    def logarithmic(cls, dtype: DTypeLike, *, gain: ArrayLike) -> "Scaling":
        """For unbounded coordinates in which a step of 1 is a large one."""
        numbers = {"unit": 1, "low": -np.inf, "high": np.inf, "gain": gain}
        numbers |= {"tol": sum_tolerance(dtype), "eps": epsilon(dtype)}
        fields: dict = {name: np.asarray(value, dtype) for name, value in numbers.items()}
        return cls(is_linear=np.False_, **fields)  # type: ignore[arg-type]

    @property
    def probe(self) -> Array:
        """The relative length over which a gradient's change is measured."""
        return jnp.sqrt(self.tol)

    @property
    def accuracy(self) -> Array:
        """The relative distance from a minimum that counts as none."""
        return self.probe / MARGIN

    def size(self, point: Vector) -> Vector:
        """The size of each coordinate as it is now."""
        magnitude = jnp.abs(point)
        return jnp.where(self.is_linear & (magnitude > VANISHED * self.unit), magnitude, self.unit)

    def span(self, point: Vector) -> Vector:
        """The size of each coordinate, but no less than at the start."""
        return jnp.maximum(self.size(point), self.unit)

    def part(self, share: ArrayLike, point: Vector) -> Vector:
        """This share of each coordinate, and no less than its rounding."""
        magnitude = jnp.abs(point)
        part = jnp.where(self.is_linear, share * magnitude + VANISHED * self.unit, share)
        return part + self.eps * magnitude

    def is_within(self, share: ArrayLike, step: Vector, point: Vector) -> Bool[Array, ""]:
        """Whether `step` changes no coordinate by more than this share of it."""
        return (jnp.abs(step) <= self.part(share, point)).all()

    def projected(self, uphill: Vector, point: Vector) -> Vector:
        """A direction, less the parts whose opposite takes a coordinate further past an end."""
        return jnp.where(jnp.where(uphill > 0, point < self.low, point > self.high), 0, uphill)

    def rounding(self, step: Vector, point: Vector, value: Array, first_value: Array) -> Array:
        """The change of the loss over `step` that may be only rounding.

        A loss may be a difference of larger terms, or come from an iteration. That error is
        allowed for only over a short step, where the gradients are sure to know better.
        """
        is_short = (jnp.abs(step) <= 2 * self.probe * self.span(point)).all()
        inner = self.eps ** (2 / 3) * (jnp.abs(value) + jnp.abs(first_value - value))
        return _ROUNDINGS * self.eps * jnp.abs(value) + jnp.where(is_short, inner, 0)


class DescentState(NamedTuple):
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
    def at(cls, point: Vector, memory: Any) -> "DescentState":
        """The state whose first trial is `point`."""
        unknown: Any = np.asarray(np.inf, point.dtype)
        values = {"value": unknown, "lowest": unknown, "first_value": unknown}
        counters: dict = {"steps": np.int32(0), "stopped": np.False_}
        return cls(point=point, memory=memory, **values, **counters)

    def after(self, point: Vector, value: Array, *, stopped: Array, memory: Any) -> "DescentState":
        """The state one step later. A start without a finite loss goes no further."""
        return DescentState(
            point=point,
            value=value,
            lowest=jnp.minimum(self.lowest, value),
            first_value=jnp.where(self.steps == 0, value, self.first_value),
            steps=self.steps + 1,
            stopped=stopped | jnp.isinf(value),
            memory=memory,
        )


class Evaluation(NamedTuple):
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
        scaling: What counts as small.
    """

    objective: Callable[[Vector], tuple[Array, Vector]]
    scaling: Scaling

    def start(self, point: Vector) -> DescentState:
        """The state whose first trial is `point`."""
        raise NotImplementedError

    def step(self, state: DescentState) -> DescentState:
        """Evaluate one trial."""
        raise NotImplementedError

    def has_converged(self, state: DescentState) -> Bool[Array, ""]:
        """Whether one descent has ended at a minimum."""
        raise NotImplementedError

    def evaluate(self, point: Vector) -> Evaluation:
        """Evaluate the loss."""
        value, gradient = self.objective(point)
        return Evaluation(point, value, self.scaling.projected(gradient, point))


@kernel
def advance(
    descent: Descent, state: DescentState, limit: int | Array, *, size: int = ROUND
) -> tuple[DescentState, Array]:
    """Take up to `size` steps, and none past step `limit`, in one descent or a stack of them.

    Also gives the least loss after each step, or inf for a step that was not taken.
    """

    class DescentRound(NamedTuple):
        count: Any
        state: DescentState
        history: Float[Array, "... size"]

    def is_running(state: DescentState) -> Array:
        return ~state.stopped & (state.steps < limit)

    def step_if_running(state: DescentState) -> DescentState:
        return select(is_running(state), descent.step(state), state)

    def one_step(now: DescentRound) -> DescentRound:
        after = (jax.vmap(step_if_running) if state.value.ndim else descent.step)(now.state)
        lowest = jnp.where(is_running(now.state), after.lowest, jnp.inf)
        history = lax.dynamic_update_index_in_dim(now.history, lowest, now.count, -1)
        return DescentRound(now.count + 1, after, history)

    blank = jnp.full((*state.value.shape, size), jnp.inf, state.value.dtype)
    end = lax.while_loop(
        lambda now: (now.count < size) & is_running(now.state).any(),
        one_step,
        DescentRound(0, state, blank),
    )
    return end.state, end.history


def select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    """One of two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else lax.select(condition, a, b), chosen, other)
