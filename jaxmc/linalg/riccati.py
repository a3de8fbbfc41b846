"""Psi, the chances of the phase in which a fluid returns to its level, by doubling.

The first phases rise and the rest fall, all at the speed 1. Psi is the minimal solution of

    Q_+- + Q_++ Psi + Psi Q_-- + Psi Q_-+ Psi = 0.

A layer of fluid is known by where the chain leaves it, and two layers make one that is twice as
thick: the structure-preserving doubling algorithm. That is cyclic reduction on the rising and the
falling phases apart, so its one inverse is of the order of the falling ones. Nothing is subtracted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from jaxmc.core.arrays import epsilon
from jaxmc.core.implicit import Along, implicit
from jaxmc.linalg.integral import DOUBLINGS, integral
from jaxmc.linalg.inverse import sojourn_times, with_diagonal
from jaxmc.linalg.series import product

# A step is this share of the longest that works, so that rounding leaves no entry below 0.
MARGIN = 15 / 16


class _Layer(NamedTuple):
    """The chances of each way out. Rising phases enter at the bottom, and falling ones on top."""

    top: Inexact[Array, "n rising"]
    bottom: Inexact[Array, "n falling"]
    lost: Inexact[Array, " n"]


def returns(
    rates: Inexact[Array, "n n"], losses: Inexact[Array, " falling"]
) -> Inexact[Array, "rising falling"]:
    """Psi for a fluid that drifts down. It loses mass as it falls, at the rates `losses`.

    Losses at the rate s make Psi the Laplace transform of the time spent falling, so they may be
    complex.
    """
    rising, goal = len(rates) - len(losses), epsilon(rates.dtype)

    def error(layer: _Layer) -> Array:
        """What is left out are the paths that climb through the layer."""
        return abs(layer.top[:rising]).sum(1).max()

    _, layer = lax.while_loop(
        lambda state: (state[0] < DOUBLINGS) & (error(state[1]) > goal),
        lambda state: (state[0] + 1, _doubled(state[1])),
        (jnp.int32(0), _thin_layer(*lax.stop_gradient((rates, losses)))),
    )
    Psi = jnp.where(error(layer) <= goal, layer.bottom[:rising], jnp.nan)
    return implicit(_derivative, Psi, (rates, losses))


def _thin_layer(rates: Array, losses: Array) -> _Layer:
    """An explicit step while the fluid rises, and an implicit one while it falls."""
    rising, Q = len(rates) - len(losses), with_diagonal(rates)
    fastest = abs(Q.diagonal()[:rising]).max()
    Q, losses = (MARGIN / jnp.where(fastest > 0, fastest, 1) * x for x in (Q, losses))
    turns, falls = Q[rising:, :rising], Q[rising:, rising:]
    times = sojourn_times(falls, 1 + turns.sum(1) + losses)
    visits = jnp.concatenate([product(Q[:rising, rising:], times), times])
    straight = jnp.eye(rising, dtype=Q.dtype) + Q[:rising, :rising]
    top = jnp.pad(straight, ((0, len(losses)), (0, 0))) + product(visits, turns)
    return _Layer(top, bottom=visits, lost=visits @ losses)


def _doubled(layer: _Layer) -> _Layer:
    """Count the crossings of the level between two such layers."""
    rising = layer.top.shape[1]
    (climbs, turns_up), (turns_down, falls), (lost_rising, lost_falling) = (
        jnp.split(x, [rising]) for x in layer
    )
    leaves = falls.sum(1) + lost_falling + turns_up @ (climbs.sum(1) + lost_rising)
    times = sojourn_times(product(turns_up, turns_down), leaves)
    downward = product(jnp.concatenate([product(climbs, turns_down), falls]), times)
    is_rising = (jnp.arange(len(downward)) < rising)[:, None]
    upward = jnp.where(is_rising, layer.top, 0) + product(downward, turns_up)

    top = jnp.where(is_rising, 0, layer.top) + product(upward, climbs)
    bottom = jnp.where(is_rising, layer.bottom, 0) + product(downward, falls)
    lost = layer.lost + upward @ lost_rising + downward @ lost_falling
    # Rows that sum to 1 again keep each doubling from doubling the error.
    scale = 1 / (top.sum(1) + bottom.sum(1) + lost)
    return _Layer(top * scale[:, None], bottom * scale[:, None], lost * scale)


def _derivative(Psi: Array, given: tuple[Array, Array], along: Along) -> Array:
    """The equation's derivative is a Sylvester equation."""
    rising, losses = len(Psi), given[1]
    Q, change = along(lambda given: with_diagonal(given[0], jnp.pad(given[1], (rising, 0))))
    rows, turns = change[:rising] + Psi @ change[rising:], Q[rising:, :rising]
    return integral(
        Q[:rising, :rising] + Psi @ turns,
        rates=Q[rising:, rising:] + turns @ Psi,
        exits=losses + turns @ (1 - Psi.sum(1)),
        source=rows[:, rising:] + rows[:, :rising] @ Psi,
        theta=abs(Q.diagonal()[:rising]).max(),
    )
