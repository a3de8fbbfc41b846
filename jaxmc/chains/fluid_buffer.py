"""Markov-modulated fluid in a buffer of size 1, as a finite QBD with levels too fine to see.

Cut the buffer into 2^k levels, and let a phase of rate r move one level at the rate |r| 2^k. With
k past the digits of a float, that QBD is the fluid. Censoring every other level k times leaves
the empty and the full buffer, and each level's vector follows from those of the two that enclosed
it. Nothing is subtracted. So a load of exactly 1, where the usual two Riccati solutions meet and
have no derivative, is like any other, and a tiny loss keeps its digits.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, first_failure
from jaxmc.equations.cyclic_reduction import Censored, censor
from jaxmc.linalg import sojourn_times, stationary_vector, with_diagonal

# Halvings beyond the digits of a float. With these, a level is below the rounding of what flows in
# one phase, as long as the buffer holds no more than 4,096 times that.
_SPARE_HALVINGS = 12


class Inside(NamedTuple):
    """The mass strictly inside the buffer, below and above a place, and its density there."""

    below: Array
    above: Array
    density: Array


class _Ends(NamedTuple):
    """A sum over the inside of a stretch of levels, for a unit of mass at each of its two ends."""

    lower: Array
    upper: Array


class _Stretch(NamedTuple):
    """The stretch of levels that holds a place, and the mass on either side of it."""

    lower: Array
    upper: Array
    place: Array  # as a share of the stretch
    below: Array
    above: Array


class FiniteFluid(Pytree):
    """The steady state, up to a factor.

    A level that halving j censors has the vector x @ from_lower[j] + y @ from_upper[j], where x and
    y are those of the nearest levels that remain. Measures take `weights`, one for each phase.
    """

    rates: Float[Array, "n n"]
    drifts: Float[Array, " n"]
    empty: Float[Array, " n"]
    full: Float[Array, " n"]
    from_lower: Float[Array, "k n n"]
    from_upper: Float[Array, "k n n"]

    def moments(self, weights: Float[Array, " n"], order: int) -> Float[Array, " orders"]:
        """The sums of weight times level^0 to level^order, strictly inside the buffer."""
        whole, _ = self._sums(weights, order)
        return self.empty @ whole.lower + self.full @ whole.upper

    def mirrored(self) -> "FiniteFluid":
        """The same for the room that is left, which is 1 less the level."""
        ends = {"empty": self.full, "full": self.empty, "drifts": -self.drifts}
        steps = {"from_lower": self.from_upper, "from_upper": self.from_lower}
        return dataclasses.replace(self, **ends, **steps)

    def curves(self, weights: Float[Array, " n"], x: Float[Array, "*batch"]) -> Inside:
        """Bisect toward each x in [0, 1), and add up the halves that are left behind."""

        def halve(part: _Stretch, step: tuple[Array, Array, _Ends]) -> tuple[_Stretch, None]:
            from_lower, from_upper, half = step
            middle = part.lower @ from_lower + part.upper @ from_upper
            first = part.lower @ half.lower[:, 0] + middle @ (half.upper[:, 0] + weights)
            second = middle @ (half.lower[:, 0] + weights) + part.upper @ half.upper[:, 0]
            high = part.place >= 0.5
            return _Stretch(
                lower=jnp.where(high[..., None], middle, part.lower),
                upper=jnp.where(high[..., None], part.upper, middle),
                place=jnp.where(high, 2 * part.place - 1, 2 * part.place),
                below=part.below + jnp.where(high, first, 0),
                above=part.above + jnp.where(high, 0, second),
            ), None

        place, zero, shape = lax.stop_gradient(x), jnp.zeros_like(x), (*x.shape, len(weights))
        empty, full = jnp.broadcast_to(self.empty, shape), jnp.broadcast_to(self.full, shape)
        steps = self.from_lower, self.from_upper, self._sums(weights, 0)[1]
        end, _ = lax.scan(halve, _Stretch(empty, full, place, zero, zero), steps, reverse=True)
        # Bisection has no derivative in x, so Taylor's series about x supplies the first two.
        vector, dx = end.upper * 2.0 ** len(self.from_lower), x - place
        density, slope, bend = (vector @ w for w in self._slopes(weights))
        moved = dx * (density + dx * slope / 2)
        return Inside(end.below + moved, end.above - moved, density + dx * (slope + dx * bend / 2))

    def drained(self, weights: Array, when_full: Array, rates: Array, exits: Array) -> Array:
        """The sum of weight times P^l over the levels l above 0, as a row.

        P has the off-diagonal entries of `rates`, and P 1 = 1 - exits. It may have more phases
        than the buffer, which then come after the buffer's own.
        """
        n, eye = len(weights), jnp.eye(len(rates), dtype=rates.dtype)

        def join(state: tuple[_Ends, Array, Array], step: tuple[Array, Array]) -> tuple[Any, None]:
            half, P, lost = state
            middle = half.upper + (weights[:, None] * eye[:n] + half.lower) @ P
            whole = _Ends(half.lower + step[0] @ middle, half.upper @ P + step[1] @ middle)
            # P is too near I to be squared as it stands, so its diagonal follows from the rest.
            lost += P @ lost
            return (whole, eye + with_diagonal(P @ P, lost), lost), None

        start = _Ends(0 * eye[:n], 0 * eye[:n]), eye + with_diagonal(rates, exits), exits
        (whole, P, _), _ = lax.scan(join, start, (self.from_lower, self.from_upper))
        return self.empty @ whole.lower + self.full @ whole.upper + (self.full * when_full) @ P[:n]

    def _sums(self, weights: Array, order: int) -> tuple[_Ends, _Ends]:
        """The moments of the whole buffer, and those of the stretches that each halving joins."""
        k = range(order + 1)
        # These take the moments of a place u in a half to those of u / 2, and of (1 + u) / 2.
        halved = np.array([[0.5**j for j in k]], weights.dtype)
        shifted = np.array([[math.comb(j, i) * 0.5**j for j in k] for i in k], weights.dtype)

        def join(half: _Ends, step: tuple[Array, Array]) -> tuple[_Ends, _Ends]:
            middle = (half.upper + weights[:, None]) * halved + half.lower @ shifted
            lower, upper = half.lower * halved, half.upper @ shifted
            return _Ends(lower + step[0] @ middle, upper + step[1] @ middle), half

        nothing = jnp.zeros((len(weights), order + 1), weights.dtype)
        return lax.scan(join, _Ends(nothing, nothing), (self.from_lower, self.from_upper))

    def _slopes(self, weights: Array) -> list[Array]:
        """The weights that give the density and its first two derivatives, by pi' R = pi Q."""
        still, Q = self.drifts == 0, with_diagonal(self.rates)
        leaving = jnp.where(still, jnp.where(still[None], 0, Q).sum(1), 1)
        times = sojourn_times(jnp.where(still[:, None] & still[None], Q, 0), leaving)
        found = [weights]
        for _ in range(2):
            # The phases of rate 0 hand their weights to those that lead into them.
            moving = found[-1] + Q @ (times @ jnp.where(still, found[-1], 0))
            found.append(Q @ jnp.where(still, 0, moving / jnp.where(still, 1, self.drifts)))
        return found


def _halvings(dtype: DTypeLike) -> int:
    """How often the buffer is halved."""
    return int(jnp.finfo(dtype).nmant) + _SPARE_HALVINGS


def finite_fluid(
    rates: Float[Array, "n n"], drifts: Float[Array, " n"]
) -> tuple[FiniteFluid, Status]:
    """The steady state of a fluid that stops at the levels 0 and 1."""
    count, rises = _halvings(rates.dtype), drifts > 0
    climbs, falls = jnp.where(rises, drifts, 0), jnp.where(rises, 0, -drifts)

    def halve(chain: Censored, _: None) -> tuple[Censored, tuple[Array, Array]]:
        step = censor(chain)
        return step.chain, (step.from_lower, step.from_upper)

    up, down = (jnp.diag(speeds * 2.0**count) for speeds in (climbs, falls))
    first = Censored.of(down, rates, up, jnp.zeros_like(drifts), rises)
    last, steps = lax.scan(halve, dataclasses.replace(first, last_local=rates), length=count)
    assert last.last_local is not None
    ends = jnp.block([[last.first_local, last.up], [last.down, last.last_local]])
    # These rates are 2^k apart, so the chain of jumps is solved instead.
    leaving = lax.stop_gradient(-with_diagonal(ends).diagonal())
    leaving = jnp.where(leaving > 0, leaving, 1)
    empty, full = jnp.split(stationary_vector(ends / leaving[:, None]) / leaving, 2)

    # True fluid is never empty while it rises, nor full while it falls.
    coarseness = (empty @ climbs + full @ falls) / ((empty + full) @ (climbs + falls))
    status = first_failure(
        (jnp.isfinite(coarseness), Status.REDUCIBLE),
        (coarseness < epsilon(rates.dtype) ** 0.5, Status.TRUNCATED),
    )
    total = (empty + full).sum()
    empty, full = empty / total, full / total
    return FiniteFluid(rates, drifts, empty, full, *steps), status
