"""The loss of a matched fit: the likelihood, with a penalty for missing waits.

Penalties are in log-likelihood for each interval, of which about 0.01 separates one local optimum
from the next. A miss is the logarithm of a wait over its aim.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.fitting.families import Form, map_blocks
from jaxmc.fitting.grid_likelihood import Trace, blocks_loss
from jaxmc.fitting.targets import Targets
from jaxmc.fitting.waits import wait_ratios
from jaxmc.linalg import pivoted_inverse

# A miss beyond its allowance is dear. The loads between those that were asked for have a wider one.
_ALLOWANCE, _ALLOWANCE_BETWEEN = 0.02, 0.09
# Below this ratio to its aim, the miss of a quantile grows only slowly, and stays finite at 0.
_LEAST_RATIO = 0.25
# A trace is no evidence for spells longer than itself, and left free they lengthen without end.
# A memory as long as the trace costs 0.01.
_MEMORY_WEIGHT = 0.01


class Prices(NamedTuple):
    """Of the mean squared miss where it was asked for, and of each squared excess."""

    miss: float
    excess: float
    excess_between: float


# The starts compete under a penalty that is smooth enough for quick descents: missing every wait
# by 2% costs 0.01. Where the likelihood proves too strong for that, they compete again.
GENTLE = Prices(miss=20.0, excess=0.0, excess_between=3.0)
STERN = Prices(miss=200.0, excess=0.0, excess_between=60.0)
# The winners end under one that is lenient within the allowances, and no further.
FIRM = Prices(miss=5.0, excess=50.0, excess_between=50.0)
# A model too small for the whole range can still give the waits that were asked for.
ONLY_AS_ASKED = Prices(miss=20.0, excess=50.0, excess_between=0.0)


class Aims(NamedTuple):
    """The waits to reach at one exponential server, and the price of missing each.

    The prices are data, so one program serves every stage of the fit.

    Attributes:
        q: The quantile that `waits` are, or None for means.
        leverage: The miss of the real queue, for a miss of 1 here.
        span: The length of the trace.
        weights: Of the squared misses. If all are 0, only the likelihood counts.
        stiffness: The weights of their squared excesses over the allowances.
    """

    loads: Float[np.ndarray, " loads"]
    is_asked: Bool[np.ndarray, " loads"]
    waits: Float[np.ndarray, " loads"]
    q: float | None
    leverage: Float[np.ndarray, " loads"]
    span: float
    weights: Float[np.ndarray, " loads"]
    stiffness: Float[np.ndarray, " loads"]

    @classmethod
    def free(cls, targets: Targets, waits: np.ndarray, leverage: np.ndarray, span: int) -> "Aims":
        """Aims that cost nothing to miss."""
        return cls(
            loads=targets.loads,
            is_asked=np.isin(targets.loads, targets.asked),
            waits=waits,
            q=targets.q,
            leverage=leverage,
            span=float(span),
            weights=np.zeros(len(waits)),
            stiffness=np.zeros(len(waits)),
        )

    def at(self, prices: Prices) -> "Aims":
        """The same aims at these prices."""
        return self._replace(
            weights=prices.miss * self.is_asked / self.is_asked.sum(),
            stiffness=np.where(self.is_asked, prices.excess, prices.excess_between),
        )


def matching_loss(point: Array, trace: Trace, form: Form, aims: Aims) -> Array:
    """Minus the log-likelihood for each interval, plus the penalties.

    The memory is Kemeny's constant: the sum of the relaxation times of the phase.
    """
    phases, D0, D1 = map_blocks(point, trace.grid, form)

    def penalty() -> Array:
        ratios = wait_ratios(phases, D0, D1, aims.loads, aims.waits, aims.q)
        if aims.q is not None:
            shortfall = jnp.maximum(1 - ratios / _LEAST_RATIO, 0)
            ratios = jnp.maximum(ratios, _LEAST_RATIO) / (1 + shortfall)
        misses = aims.leverage * jnp.abs(jnp.log(ratios))
        excess = jnp.maximum(misses - jnp.where(aims.is_asked, _ALLOWANCE, _ALLOWANCE_BETWEEN), 0)
        memory = jnp.trace(pivoted_inverse(phases - (D0 + D1))) - 1
        costs = aims.weights * misses**2 + aims.stiffness * excess**2
        return costs.sum() + _MEMORY_WEIGHT * (memory / aims.span) ** 2

    return blocks_loss(phases, D0, D1, trace) + lax.cond(aims.weights.any(), penalty, lambda: 0.0)
