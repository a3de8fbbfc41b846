"""The default method, BFGS, and the convergence test that it applies wherever it stalls.

`optax.lbfgs` needs a line search of its own to keep its curvature positive, which compiles the
loss again and makes every member of a `vmap` wait for the slowest. This one is safe with plain
backtracking. Models have tens of parameters, so it can afford the full matrix.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core.kernels import kernel
from jaxmc.optimize.descent import (
    MARGIN,
    STALL_STEPS,
    VANISHED,
    Descent,
    DescentState,
    Evaluation,
    Scaling,
    Vector,
    advance,
    select,
)

# After so many restarts that led nowhere, a coordinate that has not settled gets a longer probe,
# on the scale of its start. Near 0, a probe on its own scale may be lost in rounding.
_NARROW_PROBES = 2
# After so many restarts, the point is a kink, or the edge of the region where the loss is finite.
_MOST_RESTARTS = 4

# The inverse Hessian of this order takes 32 MB, and a few milliseconds a step. Past it, only a
# diagonal is kept.
MAX_DENSE = 2000
# Steps, as shares of the coordinates' sizes. In a logarithm, 1 changes a rate by a factor of e.
_FIRST_STEP, _TRUSTED_STEP, _LONGEST_STEP = 0.5, 1.0, 8.0
# How fast the steps may lengthen, and do lengthen where the loss is concave.
_GROWTH = 2.0
# Armijo's usual constant: the share of the predicted decrease that a step has to deliver.
_SUFFICIENT = 1e-4
# A step below this share of `tol` is negligible. In float32 that is three times epsilon.
_STALL = 1 / 64

# The evaluations that BFGS gets to improve on another optimiser. From a minimum it needs about ten.
_CHECK_STEPS = 200
# The loss is flat along a move that gains no more than a move by this share of the accuracy
# could. It is twice the share at which an optax optimiser is stopped.
_FLAT = 2 / MARGIN


class ConvergenceTest(NamedTuple):
    """Whether a descent that has stalled is at a minimum.

    Short steps prove nothing, since the estimate of the curvature may be wrong. So a probe steps a
    little way downhill in every coordinate, and measures how the gradient changes. The descent
    then restarts from the measured curvatures.

    Attributes:
        point: Where the descent last stalled, and `value` the loss there.
        settled: The coordinates whose gradient is small beside its change over the probe.
        probes: How many probes there have been near this point.
        passed: Whether all coordinates have settled, and the restart found no better point.
        is_partial: Whether the descent was restarted with the settled coordinates held still.
    """

    point: Vector
    value: Float[Array, ""]
    settled: Bool[Array, " p"]
    probes: Int[Array, ""]
    passed: Bool[Array, ""]
    is_partial: Bool[Array, ""]

    @classmethod
    def blank(cls, zeros: Any) -> "ConvergenceTest":
        """Before the first stall."""
        nowhere = zeros + np.inf
        findings: dict = {"probes": np.int32(0), "passed": np.False_, "is_partial": np.False_}
        return cls(point=nowhere, value=nowhere[0], settled=zeros != 0, **findings)

    @property
    def is_over(self) -> Bool[Array, ""]:
        """Whether there is a verdict."""
        return self.passed | (self.probes > _MOST_RESTARTS)

    def probe(self, scaling: Scaling, here: Evaluation, seed: Array) -> Vector:
        """The step that tests `here`. Uneven lengths keep its parts' effects from cancelling."""
        is_wide = ~self.settled & (self.probes >= _NARROW_PROBES)
        size = jnp.where(is_wide, scaling.span(here.point), scaling.size(here.point))
        angles = jnp.arange(len(size), dtype=size.dtype) * seed.astype(size.dtype)
        length = scaling.probe * size * (3 + jnp.cos(angles)) / 4
        return jnp.where(here.gradient > 0, -length, length)

    def after_probe(
        self, scaling: Scaling, here: Evaluation, probed: Evaluation, best: Evaluation
    ) -> tuple["ConvergenceTest", Vector]:
        """The test after a probe from `here`, and the inverse curvatures to restart with."""
        slope, response = jnp.abs(here.gradient), jnp.abs(probed.gradient - here.gradient)
        curvature = response / jnp.abs(probed.point - here.point)
        # Where the gradient did not respond, the first step is as large as the coordinate.
        inverse = 1 / jnp.fmax(curvature, slope / scaling.size(here.point))
        worthwhile = MARGIN * scaling.gain
        settled = (MARGIN * slope <= response) | (slope * inverse * slope < worthwhile)

        shift, drop = best.point - self.point, self.value - best.value
        is_far = (jnp.abs(shift) > scaling.accuracy * scaling.span(best.point)).any()
        is_lower = drop > scaling.tol * jnp.abs(best.value)
        has_moved = ~scaling.is_within(scaling.accuracy, shift, best.point) & (is_far | is_lower)
        has_moved &= (drop > worthwhile) | (scaling.gain == 0)

        settled |= self.settled & ~has_moved
        # The rounding in settled coordinates can hide the others, so those go on alone. If that
        # takes them anywhere, the next restart frees all, or a valley would be crossed in zigzags.
        is_partial = ~settled.all() & ~(has_moved & self.is_partial)
        after = ConvergenceTest(
            point=best.point,
            value=best.value,
            settled=settled,
            probes=jnp.where(has_moved, 1, self.probes + 1),
            passed=settled.all() & ~has_moved,
            is_partial=is_partial,
        )
        return after, jnp.where(settled & is_partial, 0, inverse)


class BfgsMemory(NamedTuple):
    """`step` leads to the next trial. After `STALL_STEPS` `stalls`, it is the test's probe."""

    gradient: Vector
    inverse_hessian: Float[Array, "p p"] | Vector
    step: Vector
    stalls: Int[Array, ""]
    test: ConvergenceTest


class Bfgs(Descent):
    """Descend until the steps are negligible, then let the convergence test stop or restart."""

    def start(self, point: Vector) -> DescentState:
        p = len(point)
        zeros = np.zeros(p, point.dtype)
        inverse = np.zeros((p, p), point.dtype) if p <= MAX_DENSE else zeros
        fields: dict = {"gradient": zeros, "inverse_hessian": inverse, "step": zeros}
        fields |= {"stalls": np.int32(0), "test": ConvergenceTest.blank(zeros)}
        return DescentState.at(point, BfgsMemory(**fields))

    def has_converged(self, state: DescentState) -> Bool[Array, ""]:
        return state.memory.test.passed

    def step(self, state: DescentState) -> DescentState:
        memory, scaling, is_first = state.memory, self.scaling, state.steps == 0
        here = Evaluation(state.point, state.value, memory.gradient)
        there = self.evaluate(state.point + memory.step)
        s, y = there.point - here.point, there.gradient - here.gradient

        # Where rounding hides the change of the loss, the gradients still show it.
        predicted, change = here.gradient @ s, there.value - here.value
        rounding = scaling.rounding(s, here.point, here.value, state.first_value)
        change = jnp.clip(predicted + s @ y / 2, change - rounding, change + rounding)
        accept = there.is_finite & (is_first | (change < jnp.minimum(_SUFFICIENT * predicted, 0)))
        best = select(accept, there, here)
        span = scaling.span(best.point)

        is_probe = memory.stalls >= STALL_STEPS
        is_tested = is_probe & there.is_finite
        test, measured = memory.test.after_probe(scaling, here, there, best)
        test = select(is_tested, test, memory.test)

        H = memory.inverse_hessian
        first = _FIRST_STEP * span * (span / jnp.abs(span * best.gradient).max())
        fresh = jnp.where(is_first, first, measured)
        H = jnp.where(accept, _updated(H, s, y), H)
        H = _finite(jnp.where(is_first | is_tested, fresh if H.ndim == 1 else jnp.diag(fresh), H))
        onward = -scaling.projected(_times(H, best.gradient), best.point)
        reach = jnp.clip(_GROWTH * jnp.abs(s / span).max(), _TRUSTED_STEP, _LONGEST_STEP)
        onward = _finite(onward * jnp.minimum(1, reach / jnp.abs(onward / span).max()))

        # The minimum of the parabola through what is known, kept within the usual safeguards.
        parabola = jnp.clip(_finite(predicted / (2 * (predicted - change))), 0.1, 0.5)
        retreat = jnp.where(there.is_finite, parabola, jnp.where(is_probe, 1 / MARGIN, 0.5))
        step = jnp.where(accept | is_tested, onward, retreat * memory.step)

        # A step is negligible if a mere jitter of the coordinates in play would gain as much.
        jitter = jnp.where(memory.step == 0, 0, scaling.part(_STALL * scaling.tol, here.point))
        is_stalled = ~is_first & (
            jnp.abs(predicted) <= jnp.abs(here.gradient) @ jitter + scaling.gain
        )
        stalls = jnp.where(is_stalled, memory.stalls + 1, jnp.where(accept, 0, memory.stalls))
        stalls = jnp.where(is_tested, 0, stalls)
        is_due = (stalls >= STALL_STEPS) & ~is_probe
        step = jnp.where(is_due, test.probe(scaling, best, state.steps), step)

        memory = BfgsMemory(best.gradient, inverse_hessian=H, step=step, stalls=stalls, test=test)
        return state.after(best.point, best.value, stopped=test.is_over, memory=memory)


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
    """What has overflowed becomes 0. The descent then stalls, and the test restarts it."""
    return jnp.where(jnp.isfinite(x), x, 0)


class _ProbeFindings(NamedTuple):
    """What a probe shows of the point."""

    gradient: Vector
    curvature: Vector
    has_settled: Bool[Array, ""]


@kernel
def is_minimum(
    bfgs: Bfgs, point: Vector, value: Float[Array, ""], extent: Vector
) -> Bool[Array, ""]:
    """The convergence test for a point that another optimiser has reached.

    It passes if BFGS, started there, finds neither a better point nor a kink.
    `extent` is the largest magnitude that each coordinate had on the way to it.
    """
    unit = jnp.where(bfgs.scaling.is_linear & (extent > 0), extent, bfgs.scaling.unit)
    scaling = dataclasses.replace(bfgs.scaling, unit=unit)
    end, found = _probe_and_descend(Bfgs(bfgs.objective, scaling), point)

    # No distance is small beside a minimum at 0, so there the scale is that of the path.
    rounding = 2 * MARGIN * scaling.eps * jnp.minimum(extent, 1) + VANISHED * extent
    size = jnp.where(jnp.abs(end.point) <= rounding, extent / MARGIN, jnp.abs(end.point))
    allowed = scaling.accuracy * jnp.where(scaling.is_linear, size, 1)
    shift = jnp.clip(end.point, scaling.low, scaling.high) - jnp.clip(
        point, scaling.low, scaling.high
    )
    is_near = (jnp.abs(shift) <= allowed).all()

    # Rounding can carry BFGS far along a direction in which the loss is flat.
    noise = 2 * scaling.eps * found.curvature * scaling.span(point)
    jitter = _FLAT * jnp.abs(found.gradient) @ allowed + noise @ jnp.abs(shift)
    drop = value - end.value
    is_flat = found.has_settled & (-found.gradient @ shift <= jitter)
    is_flat &= drop <= jitter + scaling.tol * jnp.abs(value)
    is_as_low = (scaling.gain > 0) & (drop < MARGIN * scaling.gain)
    # On such a direction it may also use up its steps, which says nothing against the point.
    is_smooth = bfgs.has_converged(end) | (found.has_settled & ~end.stopped)
    return is_smooth & (is_near | is_flat | is_as_low)


def _probe_and_descend(bfgs: Bfgs, point: Vector) -> tuple[DescentState, _ProbeFindings]:
    """Evaluate `point`, probe it, and descend from it.

    The three stages are turns of one loop, so that the program holds one copy of the loss.
    """
    start = bfgs.start(point)

    def stage(state: DescentState, limit: Array) -> tuple[DescentState, BfgsMemory]:
        state, _ = advance(bfgs, state, limit, size=_CHECK_STEPS)
        memory: BfgsMemory = state.memory
        here = Evaluation(state.point, state.value, memory.gradient)
        probing = memory._replace(
            step=memory.test.probe(bfgs.scaling, here, state.steps), stalls=jnp.int32(STALL_STEPS)
        )
        # Reset the test after the probe, so that the descent is tested where it ends.
        following = select(limit == 2, memory._replace(test=start.memory.test), memory)
        following = select(limit == 1, probing, following)
        return state._replace(memory=following), memory

    end, memories = lax.scan(stage, start, jnp.array([1, 2, _CHECK_STEPS], jnp.int32))
    # After a probe, the inverse Hessian is the diagonal that it measured.
    inverse = memories.inverse_hessian[1].reshape(len(point), -1).sum(1)
    curvature = jnp.where(inverse > 0, 1 / inverse, 0)
    return end, _ProbeFindings(memories.gradient[0], curvature, memories.test.settled[1].all())
