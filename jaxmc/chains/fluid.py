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

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.chains.qbd import recurrent_r
from jaxmc.core.status import Status
from jaxmc.linalg import stationary_vector, with_diagonal
from jaxmc.linalg.riccati import MARGIN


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


def _densities(
    status: Status, rates: Float[Array, "n n"], drifts: Float[Array, " n"]
) -> tuple[Float[Array, "n n"], Status]:
    """Entry (i, j): the density in phase j, which does not rise, for one in the rising phase i."""
    rises = drifts > 0
    a, b = (_longest_step(rates, drifts, among) for among in (rises, ~rises))
    status, R = recurrent_r(status, _as_qbd(rates, drifts, rises, a, b), rises)
    return jnp.where(rises[None], 0, R), status


def unlimited_fluid(
    status: Status,
    rates: Float[Array, "n n"],
    drifts: Float[Array, " n"],
    phases: Float[Array, " n"],
    floor: float,
) -> UnlimitedFluid:
    """A stable level's law, given that of the phase. Phases rarer than `floor` are left out.

    Reversing time turns the usual exp(K x) into a sub-generator whose exits are known as sums of
    rates. So nothing is subtracted but the mean drift, however slow the decay.
    """
    rises = drifts > 0
    C, status = _densities(status, rates, drifts)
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


def _longest_step(rates: Array, drifts: Array, among: Bool[Array, " n"]) -> Array:
    """The most that a or b may be for the rows `among`, whose diagonal must stay above 0."""
    rates, drifts = lax.stop_gradient((rates, drifts))
    longest = jnp.where(among, abs(drifts / with_diagonal(rates).diagonal()), jnp.inf).min()
    return MARGIN * jnp.where(longest < jnp.inf, longest, 1)


def _as_qbd(rates: Array, drifts: Array, rises: Any, a: Array, b: Array) -> Array:
    """The generator blocks down, local and up."""
    Q, rising = with_diagonal(rates), rises[:, None]
    up = jnp.where(rising, a * Q + jnp.diag(drifts), 0)
    down = jnp.where(rising, 0, b * Q - jnp.diag(drifts))
    local = with_diagonal(jnp.where(rising, b, a) * Q, (up + down).sum(1))
    return jnp.stack([down, local, up])
