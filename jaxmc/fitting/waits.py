"""The wait at one exponential server, in as small a program as gives its gradient.

With service at rate mu, the number in the system is a QBD whose R solves
D1 + R (D0 - mu I) + mu R^2 = 0. If the phase has the stationary law theta, and arrivals have
rate 1, an arrival finds n or more with probability theta R^n D1 1. So

    P(W > t) = theta R exp(mu (R - I) t) D1 1,    E[W] = theta R (I - R)^-1 D1 1 / mu.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon, kernel_settings
from jaxmc.equations.cyclic_reduction import Censored, censor
from jaxmc.linalg import inverse, sojourn_times
from jaxmc.linalg.stein import Stein

# Cyclic reduction doubles its reach at each step, so this covers any queue that float64 can.
_MAX_DOUBLINGS = 64
# A quantile is sought from 2^8 times its aim, down to steps of 2^-32 times it.
_DIGITS_ABOVE, _DIGITS_BELOW = 8, 32
# Keeps the logarithm of a tail that rounding has emptied finite.
_FLOOR = 1e-30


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
