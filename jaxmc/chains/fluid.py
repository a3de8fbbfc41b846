"""Markov-modulated fluid with no upper bound, solved as a QBD.

While the chain with generator Q is in phase i, the level moves at the rate r_i. Cut the level into
steps of a + b, and let the phase change during the parts a and b of a step:

    up = a Q + r,    local = b Q - r        in the rows with r > 0
    down = b Q - r,  local = a Q + r        in the others

These are the blocks of a generator if a and b are small enough, and the longer the step, the sooner
it is solved. The block of this QBD's R from the rising phases to the others is then exact for the
fluid: it is the density of the others for a unit density of the rising. Where all rates are 1 or
-1, that is the solution Psi of the Riccati equation (Ramaswami, 1999). Rows are chosen by masks, so
the signs may be traced, and a phase of rate 0 needs no treatment of its own.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxmc.core.arrays import epsilon, kernel_settings
from jaxmc.core.status import Status
from jaxmc.equations import solve_r
from jaxmc.equations.cyclic_reduction import Censored, Reduced, cyclic_reduction
from jaxmc.equations.method import Tally
from jaxmc.linalg import stationary_vector, with_diagonal
from jaxmc.linalg.integral import DOUBLINGS, integral

# A step is this share of the longest that works, so that rounding leaves no entry below 0.
_MARGIN = 15 / 16


class UnlimitedFluid(NamedTuple):
    """The steady state: P(level > x, phase j) = sum_i start[i, j] (exp(T x) 1)_i.

    T has the off-diagonal entries of `rates`, and T 1 = -exits. It moves among the rising phases
    as the fluid does when time runs backward. The other phases are never entered.
    """

    status: Status
    empty: Float[Array, " n"]  # P(level = 0, phase)
    start: Float[Array, "n n"]
    rates: Float[Array, "n n"]
    exits: Float[Array, " n"]


def densities(
    rates: Float[Array, "n n"], drifts: Float[Array, " n"]
) -> tuple[Float[Array, "n n"], Status]:
    """Entry (i, j): the density in phase j, which does not rise, for one in the rising phase i."""
    rises = drifts > 0
    a, b = (_longest_step(rates, drifts, among) for among in (rises, ~rises))
    solution = solve_r(_as_qbd(rates, drifts, rises, a, b), continuous=True)
    return jnp.where(rises[None], 0, solution.value), solution.status


def unlimited_fluid(
    rates: Float[Array, "n n"], drifts: Float[Array, " n"], phases: Float[Array, " n"], floor: float
) -> UnlimitedFluid:
    """The level's law, given that of the phase. Phases rarer than `floor` are left out.

    Reversing time turns the usual exp(K x) into a sub-generator whose exits are known as sums of
    rates. So nothing is subtracted but the mean drift, however slow the decay.
    """
    rises = drifts > 0
    C, status = densities(rates, drifts)
    climbs, falls = jnp.where(rises, drifts, 1), jnp.where(rises, 0, -drifts)
    at_zero = jnp.where(rises[:, None], C * falls[None] / climbs[:, None], rates)
    empty = jnp.where(rises, 0, stationary_vector(at_zero))
    empty *= -(phases @ drifts) / (empty @ falls)

    used = rises & (phases > floor)
    share, flux = jnp.where(used, phases, 0), jnp.where(used, phases * drifts, 1)
    turns = share[:, None] * (rates + C @ rates)
    reverse = jnp.where(used[:, None], turns.T / flux[:, None], 0)
    exits = jnp.where(used, empty @ rates / flux, 0)
    # Any exit rate suits a phase that is never entered; one like the others' costs no squarings.
    usual = lax.stop_gradient(exits.max())
    exits = jnp.where(used, exits, jnp.where(usual > 0, usual, 1))
    return UnlimitedFluid(status, empty, jnp.diag(share) + share[:, None] * C, reverse, exits)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def discounted_returns(
    rates: Inexact[Array, "n n"], losses: Inexact[Array, " n"], rising: int
) -> Inexact[Array, "rising falling"]:
    """Psi for a fluid that loses mass as it falls. The first phases rise and the rest fall, at 1.

    Losses at the rate s make Psi the Laplace transform of the time spent falling. Its inversion
    needs a complex s, which `solve_r` would refuse, so this runs cyclic reduction itself.
    """
    rises = np.arange(len(rates)) < rising
    drifts = jnp.where(rises, 1, -1).astype(rates.dtype)
    # With b = 0 the losses stay out of the block down, which is then real and nonnegative.
    a = _longest_step(rates, drifts, rises)
    (up, local, down), losses = _as_qbd(rates, drifts, rises, a, 0), a * losses
    goal = epsilon(rates.dtype)
    start = Reduced(Censored.of(down, local, up, losses), jnp.ones((), rates.real.dtype), Tally())
    chain, error, _ = cyclic_reduction(start, goal, DOUBLINGS)
    return jnp.where(error <= goal, up[:rising] @ chain.first_times(down)[:, rising:], jnp.nan)


@discounted_returns.defjvp
@kernel_settings
def _discounted_returns_jvp(
    rising: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Differentiate Q_+- + Q_++ Psi + Psi Q_-- + Psi Q_-+ Psi = 0."""
    Psi = discounted_returns(*primals, rising)
    Q, change = with_diagonal(*primals), with_diagonal(*tangents)
    rows = change[:rising] + Psi @ change[rising:]
    turns = Q[rising:, :rising]
    return Psi, integral(
        Q[:rising, :rising] + Psi @ turns,
        rates=Q[rising:, rising:] + turns @ Psi,
        exits=primals[1][rising:] + turns @ (1 - Psi.sum(1)),
        source=rows[:, rising:] + rows[:, :rising] @ Psi,
        theta=abs(Q.diagonal()[:rising]).max(),
    )


def _longest_step(rates: Array, drifts: Array, among: Bool[Array | np.ndarray, " n"]) -> Array:
    """The most that a or b may be for the rows `among`, whose diagonal must stay above 0."""
    rates, drifts = lax.stop_gradient((rates, drifts))
    longest = jnp.where(among, abs(drifts / with_diagonal(rates).diagonal()), jnp.inf).min()
    return _MARGIN * jnp.where(longest < jnp.inf, longest, 1)


def _as_qbd(rates: Array, drifts: Array, rises: Any, a: Array, b: Array | int) -> Array:
    """The generator blocks up, local and down."""
    Q, rising = with_diagonal(rates), rises[:, None]
    up = jnp.where(rising, a * Q + jnp.diag(drifts), 0)
    down = jnp.where(rising, 0, b * Q - jnp.diag(drifts))
    local = with_diagonal(jnp.where(rising, b, a) * Q, (up + down).sum(1))
    return jnp.stack([up, local, down])
