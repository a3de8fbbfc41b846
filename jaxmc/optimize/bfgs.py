"""The default method: BFGS, with an audit of every point at which it stalls.

`optax.lbfgs` needs a line search of its own to keep its curvature positive, which compiles the
loss again and makes every member of a `vmap` wait for the slowest. This one is safe with a plain
back-off. Models have tens of parameters, so it can afford the full matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.optimize.audit import Audit
from jaxmc.optimize.descent import PATIENCE, Descent, Sample, State, select
from jaxmc.optimize.ruler import MARGIN, Vector

# The inverse Hessian of this order takes 32 MB, and a few milliseconds a step. Past it, only a
# diagonal is kept.
MAX_DENSE = 2000
# Steps, as shares of the coordinates' sizes. In a logarithm, 1 changes a rate by a factor of e.
_FIRST_STEP, _TRUSTED_STEP, _LONGEST_STEP = 0.5, 1.0, 8.0
# How fast the steps may lengthen, and do lengthen where the loss is concave.
_GROWTH = 2.0
# Armijo's usual constant: the share of the predicted decrease that a step has to deliver.
_SUFFICIENT = 1e-4
# The share of `tol` that makes a step negligible: three roundings in float32.
_STALL = 1 / 64


class Memory(NamedTuple):
    """`step` leads to the next trial. It is the audit's probe once `calm` reaches `PATIENCE`."""

    gradient: Vector
    inverse_hessian: Float[Array, "p p"] | Vector
    step: Vector
    calm: Int[Array, ""]
    audit: Audit


class Bfgs(Descent):
    """Descend until the steps are negligible, then let the audit stop or restart the descent."""

    def start(self, point: Vector) -> State:
        p = len(point)
        zeros = np.zeros(p, point.dtype)
        inverse = np.zeros((p, p), point.dtype) if p <= MAX_DENSE else zeros
        fields: dict = {"gradient": zeros, "inverse_hessian": inverse, "step": zeros}
        fields |= {"calm": np.int32(0), "audit": Audit.blank(zeros)}
        return State.at(point, Memory(**fields))

    def has_converged(self, state: State) -> Bool[Array, ""]:
        return state.memory.audit.passed

    def step(self, state: State) -> State:
        memory, ruler, is_first = state.memory, self.ruler, state.steps == 0
        here = Sample(state.point, state.value, memory.gradient)
        there = self.sample(state.point + memory.step)
        s, y = there.point - here.point, there.gradient - here.gradient

        # Where rounding hides the change of the loss, the gradients still show it.
        predicted, change = here.gradient @ s, there.value - here.value
        rounding = ruler.rounding(s, here.point, here.value, state.first_value)
        change = jnp.clip(predicted + s @ y / 2, change - rounding, change + rounding)
        accept = there.is_finite & (is_first | (change < jnp.minimum(_SUFFICIENT * predicted, 0)))
        best = select(accept, there, here)
        span = ruler.span(best.point)

        is_probe = memory.calm >= PATIENCE
        is_audit = is_probe & there.is_finite
        audit, measured = memory.audit.judge(ruler, here, there, best)
        audit = select(is_audit, audit, memory.audit)

        H = memory.inverse_hessian
        first = _FIRST_STEP * span * (span / jnp.abs(span * best.gradient).max())
        fresh = jnp.where(is_first, first, measured)
        H = jnp.where(accept, _updated(H, s, y), H)
        H = _finite(jnp.where(is_first | is_audit, fresh if H.ndim == 1 else jnp.diag(fresh), H))
        onward = -ruler.projected(_times(H, best.gradient), best.point)
        reach = jnp.clip(_GROWTH * jnp.abs(s / span).max(), _TRUSTED_STEP, _LONGEST_STEP)
        onward = _finite(onward * jnp.minimum(1, reach / jnp.abs(onward / span).max()))

        # The minimum of the parabola through what is known, kept within the usual safeguards.
        parabola = jnp.clip(_finite(predicted / (2 * (predicted - change))), 0.1, 0.5)
        retreat = jnp.where(there.is_finite, parabola, jnp.where(is_probe, 1 / MARGIN, 0.5))
        step = jnp.where(accept | is_audit, onward, retreat * memory.step)

        # A step is negligible if a mere jitter of the coordinates in play would gain as much.
        jitter = jnp.where(memory.step == 0, 0, ruler.part(_STALL * ruler.tol, here.point))
        is_calm = ~is_first & (jnp.abs(predicted) <= jnp.abs(here.gradient) @ jitter + ruler.gain)
        calm = jnp.where(is_calm, memory.calm + 1, jnp.where(accept, 0, memory.calm))
        calm = jnp.where(is_audit, 0, calm)
        is_due = (calm >= PATIENCE) & ~is_probe
        step = jnp.where(is_due, audit.probe(ruler, best, state.steps), step)

        memory = Memory(best.gradient, inverse_hessian=H, step=step, calm=calm, audit=audit)
        return state.after(best.point, best.value, stopped=audit.is_over, memory=memory)


def _updated(H: Array, s: Vector, y: Vector) -> Array:
    """H <- (I - s y' / s'y) H (I - y s' / s'y) + s s' / s'y, for a step s and its change y.

    The update shrinks too large an H quickly but grows too small a one slowly, so H is first
    scaled up whenever s'y > y'H y. A diagonal H is only scaled.
    """
    sy, Hy = s @ y, _times(H, y)
    if H.ndim == 1:
        return H * jnp.where(sy > 0, sy / (y @ Hy), _GROWTH)
    growth = jnp.clip(sy / (y @ Hy), 1, _GROWTH)
    cross = jnp.outer(s / sy, growth * Hy)
    updated = growth * H - cross - cross.T + (1 + growth * (y @ Hy) / sy) * jnp.outer(s / sy, s)
    return jnp.where(sy > 0, updated, _GROWTH * H)


def _times(H: Array, vector: Vector) -> Vector:
    return H * vector if H.ndim == 1 else H @ vector


def _finite(x: Array) -> Array:
    """What has overflowed becomes 0. The descent then stalls, and the audit restarts it."""
    return jnp.where(jnp.isfinite(x), x, 0)
