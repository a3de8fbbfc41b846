"""Whether a descent that has stalled is at a minimum.

Short steps prove nothing, since the estimate of the curvature may be wrong. So a probe steps a
little way downhill in every coordinate, and measures how the gradient changes. A coordinate has
settled if its gradient is small beside that change. The descent then starts again from the
measured curvatures. It has converged when all have settled and the restart has led nowhere.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.optimize.descent import Sample
from jaxmc.optimize.ruler import MARGIN, Ruler, Vector

# After so many restarts that led nowhere, a coordinate that has not settled gets a longer probe,
# on the scale of its start. Near 0, a probe on its own scale may be lost in rounding.
_NARROW_PROBES = 2
# After so many, the point is a kink, or the edge of the region where the loss is finite.
_MOST_RESTARTS = 4


class Audit(NamedTuple):
    """The `point` and `value` of the last stall, and what the `probes` near it have found.

    `is_partial` says that the descent was restarted with the settled coordinates held still.
    """

    point: Vector
    value: Float[Array, ""]
    settled: Bool[Array, " p"]
    probes: Int[Array, ""]
    passed: Bool[Array, ""]
    is_partial: Bool[Array, ""]

    @classmethod
    def blank(cls, zeros: Any) -> "Audit":
        """Before the first stall."""
        nowhere = zeros + np.inf
        findings: dict = {"probes": np.int32(0), "passed": np.False_, "is_partial": np.False_}
        return cls(point=nowhere, value=nowhere[0], settled=zeros != 0, **findings)

    @property
    def is_over(self) -> Bool[Array, ""]:
        """Whether there is a verdict."""
        return self.passed | (self.probes > _MOST_RESTARTS)

    def probe(self, ruler: Ruler, here: Sample, seed: Array) -> Vector:
        """The step that tests `here`. Uneven lengths keep its parts' effects from cancelling."""
        is_wide = ~self.settled & (self.probes >= _NARROW_PROBES)
        size = jnp.where(is_wide, ruler.span(here.point), ruler.size(here.point))
        angles = jnp.arange(len(size), dtype=size.dtype) * seed.astype(size.dtype)
        length = ruler.probe * size * (3 + jnp.cos(angles)) / 4
        return jnp.where(here.gradient > 0, -length, length)

    def judge(
        self, ruler: Ruler, here: Sample, probed: Sample, best: Sample
    ) -> tuple["Audit", Vector]:
        """The audit after a probe from `here`, and the inverse curvatures to restart with."""
        slope, response = jnp.abs(here.gradient), jnp.abs(probed.gradient - here.gradient)
        curvature = response / jnp.abs(probed.point - here.point)
        # Where the gradient did not respond, the first step is as large as the coordinate.
        inverse = 1 / jnp.fmax(curvature, slope / ruler.size(here.point))
        worthwhile = MARGIN * ruler.gain
        settled = (MARGIN * slope <= response) | (slope * inverse * slope < worthwhile)

        shift, drop = best.point - self.point, self.value - best.value
        is_far = (jnp.abs(shift) > ruler.accuracy * ruler.span(best.point)).any()
        is_lower = drop > ruler.tol * jnp.abs(best.value)
        has_moved = ~ruler.is_within(ruler.accuracy, shift, best.point) & (is_far | is_lower)
        has_moved &= (drop > worthwhile) | (ruler.gain == 0)

        settled |= self.settled & ~has_moved
        # The rounding in settled coordinates can hide the others, so those go on alone. If that
        # takes them anywhere, the next restart frees all, or a valley would be crossed in zigzags.
        is_partial = ~settled.all() & ~(has_moved & self.is_partial)
        after = Audit(
            point=best.point,
            value=best.value,
            settled=settled,
            probes=jnp.where(has_moved, 1, self.probes + 1),
            passed=settled.all() & ~has_moved,
            is_partial=is_partial,
        )
        return after, jnp.where(settled & is_partial, 0, inverse)
