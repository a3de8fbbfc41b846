"""The one descent loop, beneath `minimize` and the fits.

A step evaluates the loss once, at a trial point. If the trial is refused, the next lies part of
the way back. Since no step holds a search of its own, starts run in step under `vmap`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from tqdm import tqdm

from jaxmc.arrays import epsilon, full_precision
from jaxmc.optimize.bfgs import BFGS

Loss = Callable[..., Array]

# Steps between two returns to Python, where the bar moves and an interrupt is heard.
ROUND = 20
# Armijo's usual constant: the share of the predicted decrease that a BFGS step has to deliver.
_SUFFICIENT = 1e-4
# Successive steps that must leave the loss unchanged; one alone may be a short step.
_PATIENCE = 5
# Seconds before a progress bar appears, so that short runs print nothing.
_QUIET = 2.0


class State(NamedTuple):
    """One descent. `value` and `gradient` belong to `point`, the last trial that was accepted."""

    point: Float[Array, " p"]
    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    update: Float[Array, " p"]
    length: Float[Array, ""]
    memory: Any
    best_point: Float[Array, " p"]
    best_value: Float[Array, ""]
    first_slope: Float[Array, ""]
    calm: Int[Array, ""]
    steps: Int[Array, ""]
    stopped: Bool[Array, ""]
    converged: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class Descent:
    """Minimise `loss(point, *data)` over a vector.

    It has converged when the loss changes by less than tol (|loss| + unit) at several steps
    running, and the gradient has become small. The latter tells a minimum from a tiny learning
    rate, or from the edge of the region where the loss is finite.
    """

    loss: Loss
    tol: float
    unit: float = 0.0
    optimizer: optax.GradientTransformation = BFGS

    @jax.jit(static_argnums=0)
    def start(self, point: Array) -> State:
        """The state whose first trial is `point`."""
        zeros, zero = jnp.zeros_like(point), jnp.zeros((), point.dtype)
        none, no = jnp.int32(0), jnp.bool_(False)
        memory, unknown = self.optimizer.init(point), zero + jnp.inf
        return State(
            point, unknown, zeros, zeros, zero + 1, memory, point, unknown, zero, none, none, no, no
        )

    @functools.partial(jax.jit, static_argnames=("self", "size"))
    @full_precision
    def advance(self, states: State, data: tuple, limit: int, size: int) -> tuple[State, Array]:
        """Take up to `size` steps in each of a batch of descents, and none past step `limit`.

        Also gives the best loss after each step, or NaN for a step that was not taken.
        """

        def running(states: State) -> Array:
            return ~states.stopped & (states.steps < limit)

        def step_one(state: State) -> State:
            return _select(running(state), self._step(state, data), state)

        def step_all(carry: tuple[Any, State, Array]) -> tuple[Any, State, Array]:
            k, states, history = carry
            after = jax.vmap(step_one)(states)
            values = jnp.where(running(states), after.best_value, jnp.nan)
            return k + 1, after, history.at[:, k].set(values)

        history = jnp.full((len(states.value), size), jnp.nan, states.value.dtype)
        return lax.while_loop(
            lambda carry: (carry[0] < size) & running(carry[1]).any(),
            step_all,
            (0, states, history),
        )[1:]

    def _step(self, state: State, data: tuple) -> State:
        def loss(point: Array) -> Array:
            return self.loss(point, *data).astype(point.dtype)

        trial = state.point + state.length * state.update
        value, gradient = jax.value_and_grad(loss)(trial)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        change, predicted = value - state.value, state.length * state.gradient @ state.update
        # Other optimisers may climb on purpose.
        accept = finite & (change <= _SUFFICIENT * predicted) if self.optimizer is BFGS else finite

        update, memory = optax.with_extra_args_support(self.optimizer).update(
            gradient, state.memory, trial, value=value, grad=gradient, value_fn=loss
        )
        memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, state.memory)
        forward = state._replace(
            point=trial,
            value=value,
            gradient=gradient,
            update=update,
            length=jnp.ones_like(value),
            memory=memory,
        )
        # The minimum of the parabola through what is known, kept within the usual safeguards.
        retreat = jnp.where(finite, jnp.clip(predicted / (2 * (predicted - change)), 0.1, 0.5), 0.5)
        new = _select(accept, forward, state._replace(length=state.length * retreat))

        scale, slope = jnp.abs(new.value) + self.unit, jnp.abs(new.gradient).max()
        first_slope = jnp.where(state.steps == 0, slope, state.first_slope)
        is_calm = jnp.abs(change) <= self.tol * (scale + self.tol * first_slope)
        calm = jnp.where(is_calm, state.calm + 1, jnp.where(accept, 0, state.calm))
        stuck = ~(new.length > epsilon(value.dtype)) | jnp.isinf(new.value)
        level = (slope <= self.tol ** (1 / 3) * jnp.maximum(scale, first_slope)) & (scale < jnp.inf)
        converged = level & ((calm >= _PATIENCE) | stuck)
        better = new.value < state.best_value
        return new._replace(
            best_point=jnp.where(better, new.point, state.best_point),
            best_value=jnp.where(better, new.value, state.best_value),
            first_slope=first_slope,
            calm=calm,
            steps=state.steps + 1,
            stopped=converged | stuck,
            converged=converged,
        )


def progress_bar(description: str, total: int, progress: bool | None) -> tqdm:
    """A bar that is shown, hidden, or for `None` shown only once the work has proved long."""
    delay = _QUIET if progress is None else 0
    hidden = progress is False
    return tqdm(
        desc=description, total=total, unit="step", disable=hidden, delay=delay, leave=False
    )


def _select(condition: Array, chosen: State, other: State) -> State:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
