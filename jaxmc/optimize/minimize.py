"""Minimise any differentiable loss over constrained parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxmc.arrays import as_real, namespace, sum_tolerance, whole_number
from jaxmc.optimize.bfgs import BFGS
from jaxmc.optimize.constraints import Constraint
from jaxmc.optimize.descent import ROUND, Descent, State, progress_bar
from jaxmc.processes import checks
from jaxmc.processes.sampling import no_derivative
from jaxmc.pytree import Pytree
from jaxmc.status import Status, first_failure, is_traced, nan_unless

# BFGS keeps a square matrix of this order: 32 MB, and a few milliseconds a step.
_MAX_BFGS_PARAMETERS = 2000


class Minimum(Pytree):
    """The best point that `minimize` met, whether or not it `converged` there.

    `history` is the best loss after each step. Under a trace it is padded to `max_steps` with NaN.
    """

    parameters: Any
    loss: Float[Array, ""]
    converged: Bool[Array, ""]
    status: Status
    steps: Int[Array, ""]
    history: Float[Array, " steps"]

    def __repr__(self) -> str:
        return (
            f"Minimum(parameters={self.parameters}, loss={self.loss}, "
            f"converged={self.converged}, steps={self.steps})"
        )


def minimize(
    loss: Callable[[Any], Array],
    start: Any,
    *,
    constraints: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 1000,
    tol: float | None = None,
    progress: bool | None = None,
) -> Minimum:
    """Find a local minimum of `loss(parameters)`, from the pytree `start`.

    A step to where the loss or its gradient is not finite, such as an unstable queue, is halved
    until they are. It works under `jit` and `vmap`, but has no derivative.

    Args:
        loss: Gives one number. It is traced, so an unstable queue inside it gives NaN.
        start: Parameters strictly inside their constraints, at which the loss is finite.
        constraints: `Positive()`, `Between(low, high)`, `Simplex(total)` or `None`, or a tree of
            them shaped like the top of `start`. Each governs every array beneath it.
        optimizer: Any optax optimiser. It sees one vector of free coordinates. The default is
            BFGS, which has no learning rate to choose.
        max_steps: The most evaluations of the loss and its gradient.
        tol: The relative change of the loss that counts as none; 4e-11 in float64.
        progress: Whether to show a bar. By default one appears after two seconds.
    """
    max_steps = whole_number("max_steps", max_steps, 1)
    point, parameters_at = _free_coordinates(start, constraints)
    if optimizer is None and len(point) > _MAX_BFGS_PARAMETERS:
        raise ValueError(
            f"the default optimiser takes at most {_MAX_BFGS_PARAMETERS:,} parameters, got "
            f"{len(point):,}; pass optimizer=optax.lbfgs()"
        )
    tol = sum_tolerance(point.dtype) if tol is None else float(checks.positive_scalar("tol", tol))

    def free_loss(point: Array) -> Array:
        value = jnp.asarray(loss(parameters_at(point)))
        checks.require_shape("the loss", value, (), "one number")
        return value

    descent = Descent(free_loss, tol, optimizer=BFGS if optimizer is None else optimizer)
    state, history = _run(descent, point, max_steps, progress)
    began = jnp.isfinite(state.best_value)
    if not is_traced(began) and not began:
        # Called on concrete values, a queue raises an error of its own, which says more.
        value = loss(parameters_at(point))
        what = "its gradient is not finite" if np.isfinite(value) else "it has to be finite"
        raise ValueError(f"the loss at the start is {value}, but {what}; start somewhere else")
    status = first_failure(
        (began, Status.NOT_FINITE),
        (state.stopped, Status.MAX_STEPS),
        (state.converged, Status.BREAKDOWN),
    )
    parameters, value = nan_unless(began, (parameters_at(state.best_point), state.best_value))
    if is_traced(value):
        # The derivative of the path that the descent took is not that of the minimum.
        parameters, value = jax.tree.map(lambda x: x + no_derivative(x), (parameters, value))
    return Minimum(parameters, value, state.converged, status, state.steps, history)


def _run(
    descent: Descent, point: Array, max_steps: int, progress: bool | None
) -> tuple[State, Array]:
    """Descend in rounds, or all at once under a trace, where Python cannot see when to stop."""
    states = jax.vmap(descent.start)(point[None])
    rounds = []
    with progress_bar("minimize", max_steps, progress) as bar:
        while True:
            states, history = descent.advance(states, (), max_steps, ROUND)
            rounds.append(history[0])
            if is_traced(states):
                # Starting again is free under `jit`, and keeps one copy of the loss in the program.
                states = jax.vmap(descent.start)(point[None])
                states, history = descent.advance(states, (), max_steps, max_steps)
                return jax.tree.map(lambda leaf: leaf[0], (states, history))
            steps = int(states.steps[0])
            bar.set_postfix(loss=float(states.best_value[0]), refresh=False)
            bar.update(steps - bar.n)
            if states.stopped[0] or steps >= max_steps:
                history = checks.frozen(np.concatenate(rounds)[:steps])
                return jax.tree.map(lambda leaf: leaf[0], states), history


def _free_coordinates(start: Any, constraints: Any) -> tuple[Array, Callable[[Array], Any]]:
    """`start` as one unconstrained vector, and the map from such vectors back to parameters."""
    structure: Any
    named, structure = jax.tree.flatten_with_path(start)
    try:
        spread = jax.tree.broadcast(constraints, start, is_leaf=lambda node: node is None)
    except (ValueError, TypeError) as error:
        raise ValueError(f"constraints must be shaped like the top of start: {error}") from None
    governing = structure.flatten_up_to(spread)

    free = []
    for (path, leaf), constraint in zip(named, governing, strict=True):
        name = "start" + jax.tree_util.keystr(path)
        value = as_real(leaf, name)
        value = namespace(value).asarray(value)
        checks.enforce([checks.entry_rule(name, value, abs(value) < np.inf, "it must be finite")])
        if constraint is None:
            free.append(jnp.asarray(value))
            continue
        if not isinstance(constraint, Constraint):
            raise ValueError(
                f"the constraint on {name} must be Positive(), Between(low, high), "
                f"Simplex(total) or None; got {constraint!r}"
            )
        rules = constraint.rules(name, value)
        checks.enforce(rules)
        free.append(nan_unless(checks.verdict(rules).ok, constraint.release(jnp.asarray(value))))
    point, unravel = ravel_pytree(free)
    if point.size == 0:
        raise ValueError("start holds no parameters")

    def parameters_at(point: Array) -> Any:
        pairs = zip(governing, unravel(point), strict=True)
        return structure.unflatten([x if c is None else c.constrain(x) for c, x in pairs])

    return point, parameters_at
