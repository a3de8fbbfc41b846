"""The default optimiser, as an optax transformation.

`optax.lbfgs` needs a line search of its own to keep its curvature positive, which compiles the
loss again and makes every member of a `vmap` wait for the slowest. This one is safe with the
driver's plain back-off. Models have tens of parameters, so it can afford the full matrix.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

# In logarithmic coordinates, a step of 1 changes a rate by a factor of e.
_FIRST_STEP = 0.5
_TRUSTED_STEP = 1.0
# How fast the steps may lengthen, and do lengthen where the loss is concave.
_GROWTH = 2.0


class Curvature(NamedTuple):
    """The estimate of the inverse Hessian, and where the last gradient was taken."""

    inverse: Float[Array, "p p"]
    point: Float[Array, " p"]
    gradient: Float[Array, " p"]


def _init(point: Any) -> Curvature:
    return Curvature(jnp.zeros((len(point),) * 2, point.dtype), point, jnp.zeros_like(point))


def _update(gradient: Any, state: Any, point: Any = None) -> tuple[Array, Curvature]:
    """H <- (I - s y' / s'y) H (I - y s' / s'y) + s s' / s'y, for a step s and its change y.

    The update shrinks too large an H quickly but grows too small a one slowly, so H is first
    scaled up whenever s'y > y'H y.
    """
    s, y, H = point - state.point, gradient - state.gradient, state.inverse
    sy, Hy = s @ y, H @ y
    growth = jnp.clip(sy / (y @ Hy), 1, _GROWTH)
    cross = jnp.outer(s / sy, growth * Hy)
    updated = growth * H - cross - cross.T + (1 + growth * (y @ Hy) / sy) * jnp.outer(s / sy, s)
    H = jnp.where(sy > 0, updated, _GROWTH * H)

    # The first step starts afresh, as does one that rounding has turned uphill.
    slope = gradient @ H @ gradient
    steepest = jnp.abs(gradient).max()
    fresh = _FIRST_STEP / jnp.where(steepest > 0, steepest, 1) * jnp.eye(len(s), dtype=s.dtype)
    H = jnp.where((slope > 0) & (slope < jnp.inf), H, fresh)

    step = -H @ gradient
    reach = jnp.maximum(_TRUSTED_STEP, _GROWTH * jnp.abs(s).max())
    return step * jnp.minimum(1, reach / jnp.abs(step).max()), Curvature(H, point, gradient)


BFGS = optax.GradientTransformation(_init, _update)
