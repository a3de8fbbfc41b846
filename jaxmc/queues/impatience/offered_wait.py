"""The offered wait V in M/M/c+G, which is what a customer of endless patience would wait.

With H(x) = E min(patience, x), its density at x > 0 is proportional to exp(lambda H(x) - c mu x)
(Baccelli and Hebuterne, 1981). Every measure is an integral against that. They are taken by
Lobatto's rule on panels, which end at the kinks of H, and are split until they resolve the rest.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial import legendre

from jaxmc.core.arrays import epsilon, rounding_depth
from jaxmc.core.pytree import Pytree
from jaxmc.linalg.series import sums_from_peak
from jaxmc.processes.bounded import Deterministic, Empirical, Uniform
from jaxmc.processes.law import Continuous, Law

NODES = 16
# These nodes integrate an exponential that changes by exp(16), or a Poisson probability whose mean
# moves by 4 standard deviations, to 14 digits.
_MOST_CHANGE, _MOST_DEVIATIONS = 16, 4
# The first panels grow geometrically, from this share of the time between two events.
FIRST_PANELS, _SHORTEST = 32, 2.0**-12
# Each round halves a panel, and a density that is infinite at 0 takes some thirty.
_MOST_ROUNDS = 128


class _Lobatto(NamedTuple):
    """The rule on [0, 1]. Row k of `integrals` has the weights from 0 to node k."""

    nodes: np.ndarray
    integrals: np.ndarray
    last_coefficients: np.ndarray  # of the Legendre series through the nodes


@functools.cache
def _lobatto(dtype: Any) -> _Lobatto:
    x = np.r_[-1, legendre.Legendre.basis(NODES - 1).deriv().roots(), 1]
    series = np.linalg.inv(legendre.legvander(x, NODES - 1))
    integrals = legendre.legvander(x, NODES) @ legendre.legint(series, lbnd=-1) / 2
    integrals[0] = 0
    return _Lobatto(*(part.astype(dtype) for part in ((x + 1) / 2, integrals, series[-2:])))


class Panels(NamedTuple):
    """Values at the nodes of some panels. The last axis is the node.

    Attributes:
        x: The offered wait.
        weights: Those of the rule.
        gone: P(patience <= x).
        staying: P(patience > x).
        gain: H(x), less its value at the panel's left end.
        rise: The same for the logarithm of the density.
    """

    x: Array
    weights: Array
    gone: Array
    staying: Array
    gain: Array
    rise: Array


class Profile(NamedTuple):
    """The density of V over all panels, scaled so that it is at most 1.

    Attributes:
        panels: Their values.
        heights: H at each edge.
        logs: The logarithm of the density at each edge.
    """

    panels: Panels
    heights: Float[Array, " edges"]
    logs: Float[Array, " edges"]

    def masses(self) -> Float[Array, "panels nodes"]:
        """The density times the weights."""
        return self.panels.weights * jnp.exp(self.logs[:-1, None] + self.panels.rise)


class OfferedWait(Pytree):
    """The rates of M/M/c+G. `drain` is c mu, the rate at which busy servers finish."""

    arrival_rate: Float[Array, ""]
    service_rate: Float[Array, ""]
    drain: Float[Array, ""]
    patience: Law

    def panels(self, edges: Float[Array, "*batch edges"]) -> Panels:
        """The panels between successive edges, with no kink inside any."""
        rule = _lobatto(edges.dtype)
        width = jnp.diff(edges)[..., None]
        x = edges[..., :-1, None] + width * rule.nodes
        # A law of atoms is constant between them, and its jump at an edge belongs to neither side.
        is_smooth = isinstance(self.patience, Continuous)
        curves = self.patience._curves(x if is_smooth else edges[..., :-1, None] + width / 2)
        gone, staying = (jnp.broadcast_to(curve, x.shape) for curve in curves[:2])
        gain = width * (staying @ rule.integrals.T)
        rise = width * ((self.arrival_rate * staying - self.drain) @ rule.integrals.T)
        return Panels(x, width * rule.integrals[-1], gone, staying, gain, rise)

    def profile(self, edges: Float[Array, " edges"]) -> Profile:
        """The density between these edges, from 0 on."""
        panels = self.panels(edges)
        logs = sums_from_peak(panels.rise[:, -1])
        logs -= lax.stop_gradient((logs[:-1, None] + panels.rise).max())
        return Profile(panels, jnp.pad(jnp.cumsum(panels.gain[:, -1]), (1, 0)), logs)

    def edges(self, count: int) -> tuple[Float[Array, " count+1"], Bool[Array, " count"]]:
        """The edges of so many panels, and which of those are still too wide.

        Panels that are not needed have no width. Each edge keeps its place between two kinks as
        those move, which gives the derivatives in a fixed timeout.
        """
        fixed, kinks = lax.stop_gradient(self), jnp.sort(_kinks(self.patience))

        def split(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rounds, edges, is_wide = state
            left, right = edges[:-1], edges[1:]
            is_wide &= jnp.cumsum(is_wide) <= (left == edges[-1]).sum()
            is_long = (left > 0) & (right > 4 * left)
            middle = jnp.where(is_long, jnp.sqrt(left) * jnp.sqrt(right), (left + right) / 2)
            edges = jnp.sort(jnp.append(edges, jnp.where(is_wide, middle, edges[-1])))[: count + 1]
            return rounds + 1, edges, fixed._too_wide(edges)

        def can_improve(state: tuple[Array, Array, Array]) -> Array:
            rounds, edges, is_wide = state
            has_room = edges[-2] == edges[-1]
            return (rounds == 0) | ((rounds < _MOST_ROUNDS) & is_wide.any() & has_room)

        first = jnp.int32(0), fixed._first_edges(count), jnp.zeros(count, bool)
        _, edges, is_wide = lax.while_loop(can_improve, split, first)
        if len(kinks):
            known = lax.stop_gradient(kinks)
            moved = jnp.interp(edges, jnp.pad(known, (1, 0)), jnp.pad(kinks - known, (1, 0)))
            edges += jnp.where(
                edges > 0, jnp.where(edges == edges[-1], (kinks - known)[-1], moved), 0
            )
        return edges, is_wide

    def greatest(self) -> Array | float:
        """The longest patience."""
        kinks = _kinks(self.patience)
        return kinks.max() if len(kinks) else np.inf

    def _first_edges(self, count: int) -> Array:
        """H is at most the mean patience, which bounds the offered waits that have any mass."""
        kinks = _kinks(self.patience)
        far = (self.arrival_rate * self.patience._mean() + _depth(kinks.dtype)) / self.drain
        end = kinks.max() if len(kinks) else far
        shortest = jnp.minimum(_SHORTEST / (self.arrival_rate + self.drain), end / 2)
        shares = np.linspace(1, 0, FIRST_PANELS, endpoint=False, dtype=kinks.dtype)
        geometric = end * (shortest / end) ** shares
        unused = jnp.full(count - FIRST_PANELS - len(kinks), end)
        return jnp.sort(jnp.hstack([0, geometric, kinks, unused]))

    def _too_wide(self, edges: Array) -> Bool[Array, " panels"]:
        """Whether the nodes miss some change in the density, or in the law of the patience."""
        profile, dtype, width = self.profile(edges), edges.dtype, jnp.diff(edges)
        panels, masses, eps = profile.panels, profile.masses(), epsilon(dtype)
        has_mass = profile.logs[:-1] + panels.rise.max(1) > -_depth(dtype)
        change = jnp.maximum(jnp.ptp(panels.rise, 1), self.service_rate * width)
        deviations = 2 * jnp.diff(jnp.sqrt(self.arrival_rate * profile.heights))
        is_steep = has_mass & ((change > _MOST_CHANGE) | (deviations > _MOST_DEVIATIONS))

        smaller = jnp.where(panels.gone[:, -1:] < 0.5, panels.gone, panels.staying)
        error = abs(smaller @ _lobatto(dtype).last_coefficients.T).sum(1)
        # The curve is rounded, and so are the nodes at which it is read.
        error -= 32 * eps * (smaller.max(1) + jnp.ptp(smaller, 1) * edges[1:] / width)
        error /= eps**0.8
        matters = lax.cummax(has_mass.astype(jnp.int32), reverse=True) > 0
        spoils_h = error * width > panels.gain[:, -1] + 1 / self.arrival_rate
        served_later = lax.cumsum((masses * panels.staying).sum(1), reverse=True)
        smallest = (
            jnp.minimum(served_later, (masses * panels.gone).sum()) + eps * masses.sum() * eps
        )
        spoils_sums = error * masses.sum(1) > smallest
        return (is_steep | (matters & (spoils_h | spoils_sums))) & (width > 64 * eps * edges[1:])


def _depth(dtype: Any) -> float:
    """The density is followed until it has fallen below the square of rounding."""
    return 2 * rounding_depth(dtype) + 8


def _kinks(law: Law) -> Float[Array, " kinks"]:
    """The times at which the law is not smooth. A law that has any ends at the greatest."""
    if isinstance(law, Empirical):
        return law.samples
    if isinstance(law, Uniform | Deterministic):
        return jnp.stack(law._support())
    return jnp.zeros(0, law.dtype)


def most_kinks(law: Law | None) -> int:
    """A bound on their number, which needs no arithmetic."""
    return max(law.samples.shape[-1], 2) if isinstance(law, Empirical) else 2
