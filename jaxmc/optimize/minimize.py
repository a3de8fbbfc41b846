"""Minimise any differentiable loss over constrained parameters."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core import checks
from jaxmc.core.arrays import epsilon, kernel_settings, sum_tolerance, whole_number
from jaxmc.core.compiling import is_plain_call
from jaxmc.core.programs import Program, compiled_call
from jaxmc.core.progress import Progress
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, first_failure, is_traced, nan_unless
from jaxmc.optimize.bfgs import MAX_DENSE, Bfgs
from jaxmc.optimize.constraints import FreeCoordinates
from jaxmc.optimize.descent import Descent, DescentState, Scaling, Vector, advance
from jaxmc.processes.sampling import no_derivative

if TYPE_CHECKING:
    import optax

# The least `tol`, in roundings. Below it a probe would measure only noise.
_LEAST_TOL = 16


class Minimum(Pytree):
    """The best point that `minimize` met, whether or not it `converged` there.

    Attributes:
        parameters: A pytree like the start.
        loss: The loss at them.
        converged: Whether they are a minimum.
        status: `MAX_STEPS` or `BREAKDOWN` if they are not, and `NOT_FINITE` for a bad traced start.
        steps: The evaluations of the loss and its gradient.
        history: The best loss after each step. Under a trace it is padded to `max_steps` with NaN.

    Example:
        >>> best = jaxmc.minimize(lambda x: x + 4 / x, 1.0, constraints=jaxmc.Positive())
        >>> bool(best.converged), float(best.history[0]), round(float(best.loss), 9)
        (True, 5.0, 4.0)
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
    optimizer: "optax.GradientTransformation | None" = None,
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
        optimizer: An optax optimiser, which sees one vector of free coordinates. The default is
            BFGS, which has no learning rate to choose.
        max_steps: The most evaluations of the loss and its gradient.
        tol: A converged parameter is within about sqrt(tol) / 16 of the minimum, relative to its
            size. The default is 4e-11, or 2e-5 in float32.
        progress: Whether to show a bar. By default a terminal or notebook gets one after two
            seconds.

    Example:
        >>> best = jaxmc.minimize(lambda x: x + 9 / x, 1.0, constraints=jaxmc.Positive())
        >>> round(float(best.parameters), 9)
        3.0
    """
    max_steps = whole_number("max_steps", max_steps, 1)
    coordinates = FreeCoordinates(start, constraints)
    if optimizer is None and coordinates.size > MAX_DENSE:
        raise ValueError(
            f"the default optimiser takes at most {MAX_DENSE:,} parameters, got "
            f"{coordinates.size:,}; pass optimizer=optax.lbfgs()"
        )
    objective, precision = _objective(loss, coordinates)
    tol = sum_tolerance(precision) if tol is None else float(checks.positive_scalar("tol", tol))
    tol = max(tol, _LEAST_TOL * epsilon(precision))
    point, scaling = compiled_call(lambda: coordinates.start(tol, precision))

    given = objective, scaling, point
    if is_traced(given):
        objective, scaling, point = lax.stop_gradient(given)
    descent = descent_for(optimizer, objective, scaling, point)
    state, history = _descend(descent, point, max_steps, progress)
    if not is_traced(state) and np.isinf(state.value):
        # Called on concrete values, a queue raises an error of its own, which says more.
        value = loss(coordinates.parameters(point))
        what = "its gradient is not finite" if np.isfinite(value) else "it has to be finite"
        raise ValueError(f"the loss at the start is {value}, but {what}; start somewhere else")
    found = _minimum(coordinates, state, descent.has_converged(state), history)
    return _without_derivative(found, given) if is_traced(given) else found


def descent_for(optimizer: Any, objective: Any, scaling: Scaling, point: Vector) -> Descent:
    """The descent of an optax optimiser, or of BFGS for `None`, from points like this one."""
    if optimizer is None:
        return Bfgs(objective, scaling)
    # Importing optax takes as long as a small descent.
    from jaxmc.optimize.optax_descent import OptaxDescent

    return OptaxDescent.of(optimizer, objective, scaling, point)


def _objective(
    loss: Callable[[Any], Array], coordinates: FreeCoordinates
) -> tuple[Program, np.dtype]:
    """The loss and its gradient in free coordinates, and the narrowest dtype that they pass."""
    dtypes = list(coordinates.dtypes)

    def free_loss(point: Array) -> Array:
        value = jnp.asarray(loss(coordinates.parameters(point)))
        checks.require_shape("the loss", value, (), "one number")
        if value.dtype == np.float32:
            dtypes.append(value.dtype)
        return value.astype(point.dtype)

    point = jax.ShapeDtypeStruct((coordinates.size,), coordinates.dtype)
    objective = Program.trace(kernel_settings(jax.value_and_grad(free_loss)), point)
    return objective, min(dtypes, key=lambda dtype: dtype.itemsize)


def _descend(
    descent: Descent, point: Array, max_steps: int, progress: bool | None
) -> tuple[DescentState, Any]:
    """Descend in rounds, or all at once under a trace, where Python cannot see when to stop."""
    state, rounds = descent.start(point), []
    if not is_plain_call():
        return advance(descent, state, max_steps, size=max_steps)
    with Progress("minimize", max_steps, unit="step", show=progress) as bar:
        while not np.asarray(state.stopped) and bar.done < max_steps:
            state, history = advance(descent, state, max_steps)
            rounds.append(history)
            bar.advance(int(state.steps) - bar.done, loss=float(state.value))
    return state, np.concatenate(rounds)[: bar.done]


def _minimum(
    coordinates: FreeCoordinates, state: DescentState, converged: Array, history: Any
) -> Minimum:
    def outcome() -> tuple[Any, Array, Status]:
        began = jnp.isfinite(state.value)
        status = first_failure(
            (began, Status.NOT_FINITE),
            (converged | state.stopped, Status.MAX_STEPS),
            (converged, Status.BREAKDOWN),
        )
        return *nan_unless(began, (coordinates.parameters(state.point), state.value)), status

    parameters, value, status = compiled_call(outcome)
    # An earlier loss can be below the last only by rounding.
    if not is_plain_call():
        history = jnp.where(jnp.isinf(history), jnp.nan, jnp.maximum(history, value))
    else:
        history = jax.device_put(np.maximum(history, np.asarray(value)))
    return Minimum(parameters, value, converged, status, state.steps, history)


def _without_derivative(found: Minimum, given: Any) -> Minimum:
    """The derivative of the path that the descent took is not that of the minimum, nor is 0."""

    def is_real(leaf: Any) -> bool:
        return jnp.issubdtype(leaf.dtype, jnp.floating)

    inputs = [leaf for leaf in jax.tree.leaves(given) if is_traced(leaf) and is_real(leaf)]
    zero = sum(no_derivative(leaf).sum().astype(found.loss.dtype) for leaf in inputs)
    return jax.tree.map(lambda x: x + jnp.asarray(zero, x.dtype) if is_real(x) else x, found)
