"""Whether the point that some other optimiser has reached is a minimum."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.compiling import kernel
from jaxmc.optimize.bfgs import Bfgs, Memory
from jaxmc.optimize.descent import PATIENCE, Sample, State, advance, select
from jaxmc.optimize.ruler import MARGIN, VANISHED, Vector

# The evaluations that BFGS gets to find a better point. From a minimum it needs about ten.
_STEPS = 200
# A move is level if it gains no more than a move by this share of the accuracy could. It is twice
# the share at which an optimiser is stopped.
_LEVEL = 2 / MARGIN


@kernel
def is_minimum(
    bfgs: Bfgs, point: Vector, value: Float[Array, ""], extent: Vector
) -> Bool[Array, ""]:
    """Whether BFGS converges from `point` without finding a better one.

    `extent` is the largest magnitude that each coordinate had on the way to it.
    """
    unit = jnp.where(bfgs.ruler.is_linear & (extent > 0), extent, bfgs.ruler.unit)
    ruler = dataclasses.replace(bfgs.ruler, unit=unit)
    end, gradient, had_settled = _probe_and_descend(Bfgs(bfgs.objective, ruler), point)

    # No distance is small beside a minimum at 0, so there the scale is that of the path.
    rounding = 2 * MARGIN * ruler.eps * jnp.minimum(extent, 1) + VANISHED * extent
    size = jnp.where(jnp.abs(end.point) <= rounding, extent / MARGIN, jnp.abs(end.point))
    allowed = ruler.accuracy * jnp.where(ruler.is_linear, size, 1)
    shift = jnp.clip(end.point, ruler.low, ruler.high) - jnp.clip(point, ruler.low, ruler.high)
    is_near = (jnp.abs(shift) <= allowed).all()

    # Rounding can carry BFGS far along a direction in which the loss is level.
    drop, jitter = value - end.value, _LEVEL * jnp.abs(gradient) @ allowed
    is_level = had_settled & (-gradient @ shift <= jitter)
    is_level &= drop <= jitter + ruler.tol * jnp.abs(value)
    is_as_low = (ruler.gain > 0) & (drop < MARGIN * ruler.gain)
    return bfgs.has_converged(end) & (is_near | is_level | is_as_low)


def _probe_and_descend(bfgs: Bfgs, point: Vector) -> tuple[State, Vector, Bool[Array, ""]]:
    """Where BFGS ends, the gradient at `point`, and whether a probe found it settled there.

    The three stages are turns of one loop, so that the program holds one copy of the loss.
    """
    start = bfgs.start(point)

    def stage(state: State, limit: Array) -> tuple[State, tuple[Vector, Array]]:
        state, _ = advance(bfgs, state, limit, size=_STEPS)
        memory: Memory = state.memory
        here = Sample(state.point, state.value, memory.gradient)
        probing = memory._replace(
            step=memory.audit.probe(bfgs.ruler, here, state.steps), calm=jnp.int32(PATIENCE)
        )
        # The descent has to earn a verdict of its own.
        following = select(limit == 2, memory._replace(audit=start.memory.audit), memory)
        following = select(limit == 1, probing, following)
        return state._replace(memory=following), (memory.gradient, memory.audit.settled.all())

    end, (gradients, settled) = lax.scan(stage, start, np.array([1, 2, _STEPS], np.int32))
    return end, gradients[0], settled[1]
