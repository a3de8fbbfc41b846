"""Whether the point that some other optimiser has reached is a minimum."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.kernels import kernel
from jaxmc.optimize.bfgs import Bfgs, Memory
from jaxmc.optimize.descent import PATIENCE, Sample, State, advance, select
from jaxmc.optimize.ruler import MARGIN, VANISHED, Vector

# The evaluations that BFGS gets to find a better point. From a minimum it needs about ten.
_STEPS = 200
# A move is level if it gains no more than a move by this share of the accuracy could. It is twice
# the share at which an optimiser is stopped.
_LEVEL = 2 / MARGIN


class _Findings(NamedTuple):
    """What a probe shows of the point."""

    gradient: Vector
    curvature: Vector
    has_settled: Bool[Array, ""]


@kernel
def is_minimum(
    bfgs: Bfgs, point: Vector, value: Float[Array, ""], extent: Vector
) -> Bool[Array, ""]:
    """Whether BFGS, started at `point`, finds neither a better one nor a kink.

    `extent` is the largest magnitude that each coordinate had on the way to it.
    """
    unit = jnp.where(bfgs.ruler.is_linear & (extent > 0), extent, bfgs.ruler.unit)
    ruler = dataclasses.replace(bfgs.ruler, unit=unit)
    end, found = _probe_and_descend(Bfgs(bfgs.objective, ruler), point)

    # No distance is small beside a minimum at 0, so there the scale is that of the path.
    rounding = 2 * MARGIN * ruler.eps * jnp.minimum(extent, 1) + VANISHED * extent
    size = jnp.where(jnp.abs(end.point) <= rounding, extent / MARGIN, jnp.abs(end.point))
    allowed = ruler.accuracy * jnp.where(ruler.is_linear, size, 1)
    shift = jnp.clip(end.point, ruler.low, ruler.high) - jnp.clip(point, ruler.low, ruler.high)
    is_near = (jnp.abs(shift) <= allowed).all()

    # Rounding can carry BFGS far along a direction in which the loss is level.
    noise = 2 * ruler.eps * found.curvature * ruler.span(point)
    jitter = _LEVEL * jnp.abs(found.gradient) @ allowed + noise @ jnp.abs(shift)
    drop = value - end.value
    is_level = found.has_settled & (-found.gradient @ shift <= jitter)
    is_level &= drop <= jitter + ruler.tol * jnp.abs(value)
    is_as_low = (ruler.gain > 0) & (drop < MARGIN * ruler.gain)
    # On such a direction it may also use up its steps, which says nothing against the point.
    is_smooth = bfgs.has_converged(end) | (found.has_settled & ~end.stopped)
    return is_smooth & (is_near | is_level | is_as_low)


def _probe_and_descend(bfgs: Bfgs, point: Vector) -> tuple[State, _Findings]:
    """Evaluate `point`, probe it, and descend from it.

    The three stages are turns of one loop, so that the program holds one copy of the loss.
    """
    start = bfgs.start(point)

    def stage(state: State, limit: Array) -> tuple[State, Memory]:
        state, _ = advance(bfgs, state, limit, size=_STEPS)
        memory: Memory = state.memory
        here = Sample(state.point, state.value, memory.gradient)
        probing = memory._replace(
            step=memory.audit.probe(bfgs.ruler, here, state.steps), calm=jnp.int32(PATIENCE)
        )
        # The descent has to earn a verdict of its own.
        following = select(limit == 2, memory._replace(audit=start.memory.audit), memory)
        following = select(limit == 1, probing, following)
        return state._replace(memory=following), memory

    end, memories = lax.scan(stage, start, jnp.array([1, 2, _STEPS], jnp.int32))
    # After a probe, the inverse Hessian is the diagonal that it measured.
    inverse = memories.inverse_hessian[1].reshape(len(point), -1).sum(1)
    curvature = jnp.where(inverse > 0, 1 / inverse, 0)
    return end, _Findings(memories.gradient[0], curvature, memories.audit.settled[1].all())
