"""A descent that takes its steps from an optax optimiser. BFGS tests its end for convergence."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core.arrays import kernel_settings
from jaxmc.core.programs import Program, run
from jaxmc.optimize.bfgs import Bfgs, is_minimum
from jaxmc.optimize.descent import (
    MARGIN,
    STALL_STEPS,
    Descent,
    DescentState,
    Evaluation,
    Scaling,
    Vector,
    select,
)


class OptaxMemory(NamedTuple):
    """The optimiser's own course, which may climb on purpose.

    Attributes:
        parameters: The last finite trial, as the optimiser wants it, and `gradient` there.
        update: The optimiser's step from it, of which the next trial takes the share `length`.
        inner: The optimiser's state.
        curvature: The latest measured change of the gradient for each unit of each coordinate.
        extent: The largest magnitude that each coordinate has had.
        stalls: Successive trials that seemed to be at a minimum.
    """

    parameters: Any
    gradient: Vector
    update: Any
    length: Float[Array, ""]
    inner: Any
    curvature: Vector
    extent: Vector
    stalls: Int[Array, ""]


class OptaxDescent(Descent):
    """The optimiser is held as programs, so that an equal one needs no new compilation."""

    initial: Program
    update: Program

    @classmethod
    def of(cls, optimizer: Any, objective: Any, scaling: Scaling, point: Vector) -> "OptaxDescent":
        """The descent of `optimizer` from points like this one."""
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise ValueError(
                f"optimizer must be an optax optimiser, such as optax.adam(0.1); got {optimizer!r}"
            )
        is_paired = _looks_ahead(optimizer, point)

        def initial(point: Vector) -> tuple[Any, Any]:
            parameters = optax.LookaheadParams.init_synced(point) if is_paired else point
            return parameters, optimizer.init(parameters)

        @jax.custom_jvp
        def loss(point: Vector) -> Array:
            return objective(point)[0]

        @loss.defjvp
        @kernel_settings
        def _(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Array, Array]:
            value, gradient = objective(*primals)
            return value, gradient @ tangents[0]

        def value_fn(point: Vector, obj_fn: Any = None, grad_fn: Any = None) -> Array:
            # A line search passes on the extras that it does not know.
            return loss(point)

        @kernel_settings
        def update(parameters: Any, inner: Any, value: Array, gradient: Vector) -> tuple[Any, Any]:
            # Each optimiser picks what it needs from these.
            extras = {"value": value, "grad": gradient, "value_fn": value_fn, "obj_fn": loss}
            extras["grad_fn"] = lambda point, _: objective(point)[1]
            step, after = optax.with_extra_args_support(optimizer).update(
                gradient, inner, parameters, **extras
            )
            return jax.tree.map(_with_dtype_of, (step, after), (parameters, inner))

        shapes = *jax.eval_shape(initial, point), np.zeros((), point.dtype), point
        return cls(
            objective, scaling, Program.trace(initial, point), Program.trace(update, *shapes)
        )

    def start(self, point: Vector) -> DescentState:
        parameters, inner = run(self.initial, point)
        zeros: Any = np.zeros(point.shape, point.dtype)
        memory = OptaxMemory(
            parameters=parameters,
            gradient=zeros,
            update=jax.tree.map(lambda _: zeros, parameters),
            length=zeros[0] + 1,
            inner=inner,
            curvature=zeros,
            extent=zeros,
            stalls=np.int32(0),  # type: ignore[arg-type]
        )
        return DescentState.at(point, memory)

    def step(self, state: DescentState) -> DescentState:
        memory, scaling = state.memory, self.scaling
        trial = jax.tree.map(lambda x, dx: x + memory.length * dx, memory.parameters, memory.update)
        there = self.evaluate(_position(trial))
        update, inner = self.update(trial, memory.inner, there.value, there.gradient)

        s, y = there.point - _position(memory.parameters), there.gradient - memory.gradient
        curvature = jnp.where(s == 0, memory.curvature, jnp.abs(y / s))
        remaining = jnp.where(there.gradient == 0, 0, there.gradient / curvature)
        is_stalled = scaling.is_within(scaling.accuracy / MARGIN, remaining, there.point)
        is_stalled |= remaining @ there.gradient < scaling.gain
        onward = OptaxMemory(
            parameters=trial,
            gradient=there.gradient,
            update=update,
            length=jnp.ones_like(memory.length),
            inner=inner,
            curvature=curvature,
            extent=jnp.maximum(memory.extent, jnp.abs(there.point)),
            stalls=jnp.where(is_stalled, memory.stalls + 1, 0),
        )
        memory = select(there.is_finite, onward, memory._replace(length=memory.length / 2))

        # Of two points with the same loss but for rounding, the later is the better guess.
        shift = there.point - state.point
        rounding = scaling.rounding(shift, state.point, state.lowest, state.first_value)
        is_best = there.is_finite & ((state.steps == 0) | (there.value <= state.lowest + rounding))
        best = select(is_best, there, Evaluation(state.point, state.value, there.gradient))
        stopped = (memory.stalls >= STALL_STEPS) | (memory.length < scaling.eps)
        return state.after(best.point, best.value, stopped=stopped, memory=memory)

    def has_converged(self, state: DescentState) -> Bool[Array, ""]:
        bfgs = Bfgs(self.objective, self.scaling)
        return is_minimum(bfgs, state.point, state.value, state.memory.extent)


def _looks_ahead(optimizer: Any, point: Vector) -> bool:
    """Whether it has `optax.lookahead` inside, and so needs a pair of fast and slow parameters."""

    def is_lookahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    state = jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(point))
    return any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead)))


def _position(parameters: Any) -> Vector:
    return parameters.fast if isinstance(parameters, optax.LookaheadParams) else parameters


def _with_dtype_of(new: Any, old: Array) -> Array:
    return new if getattr(new, "dtype", None) == old.dtype else jnp.asarray(new, old.dtype)
