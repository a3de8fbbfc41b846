"""The loss of a matched fit: the likelihood, with a penalty for missing the replayed waits.

Penalties are in log-likelihood for each interval, of which about 0.01 separates one local optimum
from the next. A miss is the logarithm of a wait over its aim.

The waits are those of MAP/M/1, in as small a program as gives their gradient. With service at rate
mu, the number in the system is a QBD whose R solves D1 + R (D0 - mu I) + mu R^2 = 0. If the phase
has the stationary law theta, and arrivals have rate 1, an arrival finds n or more with probability
theta R^n D1 1. So

    P(W > t) = theta R exp(mu (R - I) t) D1 1,    E[W] = theta R (I - R)^-1 D1 1 / mu.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxmc.core.arrays import epsilon, kernel_settings
from jaxmc.equations.cyclic_reduction import Censored, censor
from jaxmc.fitting.binned_likelihood import BinnedTrace, blocks_loss
from jaxmc.fitting.families import MapForm, map_blocks
from jaxmc.fitting.targets import WaitTargets
from jaxmc.linalg import inverse, pivoted_inverse, sojourn_times
from jaxmc.linalg.sylvester import Stein

# The misses that are tolerated at the loads that were asked for, and at those between them. The
# excess over these allowances is penalised heavily.
_ALLOWANCE, _ALLOWANCE_BETWEEN = 0.02, 0.09
# Below this ratio to its aim, the miss of a quantile grows only slowly, and stays finite at 0.
_LEAST_RATIO = 0.25
# A trace is no evidence for phases that last longer than itself, and unpenalised they lengthen
# without end. A relaxation time as long as the trace costs this much.
_MEMORY_WEIGHT = 0.01

# Cyclic reduction doubles its reach at each step, so this covers any queue that float64 can.
_MAX_DOUBLINGS = 64
# A quantile is sought from 2^8 times its aim, down to steps of 2^-32 times it.
_DIGITS_ABOVE, _DIGITS_BELOW = 8, 32
# Keeps the logarithm of a tail that rounding has emptied finite.
_FLOOR = 1e-30


class PenaltyWeights(NamedTuple):
    """The weights of the mean squared miss at the asked loads, and of each squared excess."""

    miss: float
    excess: float
    excess_between: float


# The starts compete under a penalty that is smooth enough for quick descents: missing every wait
# by 2% costs 0.01. Where the likelihood proves too strong for that, they compete again.
LIGHT_PENALTY = PenaltyWeights(miss=20.0, excess=0.0, excess_between=3.0)
HEAVY_PENALTY = PenaltyWeights(miss=200.0, excess=0.0, excess_between=60.0)
# The best starts end under a penalty that is lenient within the allowances, and no further.
FINAL_PENALTY = PenaltyWeights(miss=5.0, excess=50.0, excess_between=50.0)
# A model too small for the whole range can still give the waits that were asked for.
ASKED_ONLY_PENALTY = PenaltyWeights(miss=20.0, excess=50.0, excess_between=0.0)


class WaitAims(NamedTuple):
    """The waits to reach at one exponential server, and the penalty for missing each.

    The weights are data, so one program serves every stage of the fit.

    Attributes:
        q: The quantile that `waits` are, or None for means.
        sensitivity: The miss of the real queue, for a miss of 1 here.
        span: The length of the trace.
        weights: Of the squared misses. If all are 0, only the likelihood counts.
        excess_weights: The weights of their squared excesses over the allowances.
    """

    loads: Float[np.ndarray, " loads"]
    is_asked: Bool[np.ndarray, " loads"]
    waits: Float[np.ndarray, " loads"]
    q: float | None
    sensitivity: Float[np.ndarray, " loads"]
    span: float
    weights: Float[np.ndarray, " loads"]
    excess_weights: Float[np.ndarray, " loads"]

    @classmethod
    def free(
        cls, targets: WaitTargets, waits: np.ndarray, sensitivity: np.ndarray, span: int
    ) -> "WaitAims":
        """Aims that cost nothing to miss."""
        return cls(
            loads=targets.loads,
            is_asked=np.isin(targets.loads, targets.asked),
            waits=waits,
            q=targets.q,
            sensitivity=sensitivity,
            span=float(span),
            weights=np.zeros(len(waits)),
            excess_weights=np.zeros(len(waits)),
        )

    def at(self, penalty: PenaltyWeights) -> "WaitAims":
        """The same aims under this penalty."""
        return self._replace(
            weights=penalty.miss * self.is_asked / self.is_asked.sum(),
            excess_weights=np.where(self.is_asked, penalty.excess, penalty.excess_between),
        )


def matching_loss(point: Array, trace: BinnedTrace, form: MapForm, aims: WaitAims) -> Array:
    """Minus the log-likelihood for each interval, plus the penalties.

    The memory is Kemeny's constant: the sum of the relaxation times of the phase.
    """
    phases, D0, D1 = map_blocks(point, trace.grid, form)

    def cost() -> Array:
        ratios = wait_ratios(phases, D0, D1, aims.loads, aims.waits, aims.q)
        if aims.q is not None:
            shortfall = jnp.maximum(1 - ratios / _LEAST_RATIO, 0)
            ratios = jnp.maximum(ratios, _LEAST_RATIO) / (1 + shortfall)
        misses = aims.sensitivity * jnp.abs(jnp.log(ratios))
        excess = jnp.maximum(misses - jnp.where(aims.is_asked, _ALLOWANCE, _ALLOWANCE_BETWEEN), 0)
        memory = jnp.trace(pivoted_inverse(phases - (D0 + D1))) - 1
        costs = aims.weights * misses**2 + aims.excess_weights * excess**2
        return costs.sum() + _MEMORY_WEIGHT * (memory / aims.span) ** 2

    return blocks_loss(phases, D0, D1, trace) + lax.cond(aims.weights.any(), cost, lambda: 0.0)


def wait_ratios(
    phases: Float[Array, " m"],
    D0: Float[Array, "m m"],
    D1: Float[Array, "m m"],
    loads: Float[ArrayLike, " loads"],
    aims: Float[ArrayLike, " loads"],
    q: Array | float | None,
) -> Float[Array, " loads"]:
    """The wait over its aim at each load: the mean, or with `q` that quantile.

    Where the quantile is 0 the ratio is negative, so that it still has a slope.
    """
    eye, arrivals = jnp.eye(len(D0)), D1.sum(1)

    def at_load(load: Array, aim: Array) -> Array:
        R = _rate_matrix(D0, D1, 1 / load)
        if q is None:
            return phases @ R @ inverse(eye - R) @ arrivals * load / aim
        return _crossing(phases @ R, (R - eye) * (aim / load), arrivals, 1 - q)

    return jax.vmap(at_load)(jnp.asarray(loads), jnp.asarray(aims))


def _crossing(start: Array, K: Array, end: Array, level: Array | float) -> Array:
    """The t at which start exp(K t) end falls to `level`, found digit by digit.

    A last Newton step on the logarithm carries the derivative. It also extends the curve past both
    ends of the search, so that t is negative if the curve starts below the level.
    """

    # exp(K t) - I keeps the digits that a short t would lose beside 1.
    def double(change: Array, _: None) -> tuple[Array, Array]:
        return 2 * change + (change[:, :, None] * change[None]).sum(1), change

    def try_digit(now: tuple[Array, Array], digit: tuple[Array, Array]) -> tuple[tuple, None]:
        (t, row), (length, change) = now, digit
        later = row + (row[:, None] * change).sum(0)
        above = (later * end).sum() > level
        return (jnp.where(above, t + length, t), jnp.where(above, later, row)), None

    lengths = jnp.array([2.0**k for k in range(-_DIGITS_BELOW, _DIGITS_ABOVE)])
    changes = lax.scan(double, K * lengths[0], length=len(lengths))[1]
    (t, row), _ = lax.scan(try_digit, (jnp.zeros(()), start), (lengths, changes), reverse=True)
    tail, density = row @ end + _FLOOR, jnp.maximum(-row @ K @ end, _FLOOR)
    return t + jnp.log(tail / level) * tail / density


@jax.custom_vjp
def _rate_matrix(D0: Array, D1: Array, mu: Array) -> Array:
    """R = D1 N, where N has the times spent at a level before the one below it is reached."""
    return _with_times(D0, D1, mu)[0]


def _with_times(D0: Array, D1: Array, mu: Array) -> tuple[Array, tuple[Array, Array, Array]]:
    def unfinished(state: tuple[Array, Censored]) -> Array:
        steps, chain = state
        return (steps < _MAX_DOUBLINGS) & (chain.up.max() > epsilon(D0.dtype) * mu)

    down, no_losses = mu * jnp.eye(len(D0)), jnp.zeros(len(D0))
    _, chain = lax.while_loop(
        unfinished,
        lambda state: (state[0] + 1, censor(state[1])[0]),
        (jnp.int32(0), Censored.of(down, D0, D1, no_losses)),
    )
    times = sojourn_times(chain.first_local, no_losses + mu)
    R = D1 @ times
    return R, (R, times, mu)


@kernel_settings
def _adjoint(saved: tuple[Array, Array, Array], weight: Array) -> tuple[Array, Array, None]:
    """The transpose of dR - R dR mu N = (dD1 + R dD0) N. The loads are never differentiated."""
    R, times, mu = saved
    solver = Stein(jnp.eye(len(R)), -R, mu * times).transpose()
    change = solver.solve(weight)[0] @ times.T
    return R.T @ change, change, None


_rate_matrix.defvjp(_with_times, _adjoint)
