"""Times with atoms and a density: their curves, their quantiles, and the derivatives of those."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.core import checks
from jaxmc.core.arrays import epsilon
from jaxmc.core.implicit import Along, implicit
from jaxmc.distributions.base import Curves
from jaxmc.distributions.time import Representation

# Bisecting the logarithm pins down any float64 in 64 steps; Newton's steps may alternate with it.
_MAX_STEPS = 150
# A time within this many roundings below an atom was meant to be the atom, as 0.3 means 3 * 0.1.
_SAME_TIME = 8


class Target(NamedTuple):
    """The probabilities that a quantile leaves `below` and `above` it, less the atoms at the ends.

    Where it is not `wanted`, because the quantile is an end, the two are harmless stand-ins.
    """

    below: Array
    above: Array
    wanted: Array

    def miss(self, cdf: Array, sf: Array) -> Array:
        """It rises with the time, through 0. It is posed in the smaller tail, to keep digits."""
        return jnp.where(self.above < self.below, self.above - sf, cdf - self.below)


class Mixture(NamedTuple):
    """A time between `least` and `greatest`. The three weights are divided by their sum.

    Attributes:
        atom: The weight of `least`.
        rest: The weight strictly between the ends.
        excess: Gives the curves of `rest` at `least` + t, so that cdf + sf = rest.
        least: The lower end.
        greatest: The upper end.
        top: The weight of `greatest`.
        nearest_jump: Gives the atom that is nearest to each time, if any lie between the ends.
        search: Finds the t of a `Target` from a guess, in place of Newton's method.
    """

    atom: Array
    rest: Array
    excess: Callable[[Array], Curves]
    least: Array | float = 0.0
    greatest: Array | float = math.inf
    top: Array | float = 0.0
    nearest_jump: Callable[[Array], Array] | None = None
    search: Callable[[Target, Array], Array] | None = None


class MixedTime(Representation):
    """A time that is given as a `Mixture`."""

    def mixture(self) -> Mixture:
        """Its parts."""
        raise NotImplementedError

    def curves(self, t: Array) -> Curves:
        law = self.mixture()
        early, late = t < law.least, just_after(t) >= law.greatest
        cdf, sf, pdf = law.excess(jnp.where(early | late, 0, t - law.least))
        total = law.atom + (cdf + sf) + law.top
        return Curves(
            cdf=jnp.where(early, 0, jnp.where(late, 1, (law.atom + cdf) / total)),
            sf=jnp.where(early, 1, jnp.where(late, 0, (sf + law.top) / total)),
            pdf=jnp.where(early | late, 0, pdf / total),
        )

    def quantile(self, q: Array, *, upper: bool, mean: Array) -> Array:
        """A quantile that falls in an atom moves as the atom does, and any other implicitly."""
        law, fixed = self.mixture(), lax.stop_gradient
        total = law.atom + law.rest + law.top
        head, tail = (total * p for p in ((1 - q, q) if upper else (q, 1 - q)))
        # Each atom is taken out in a way that does not round away a tiny `rest`.
        below = jnp.where(head < tail, head - law.atom, law.rest + law.top - tail)
        above = tail - law.top
        # A few roundings of slack, so that ppf(cdf(least)) is `least`. A time of mean 0 ends at 0.
        slack = 2 * epsilon(q.dtype) * q * total
        at_least = jnp.where(above > 0, below <= slack, (below <= 0) | (mean == 0))
        wanted = ~at_least & (above > 0)
        half = fixed(law.rest) / 2
        target = Target(jnp.where(wanted, below, half), jnp.where(wanted, above, half), wanted)

        t = _search(fixed(self).mixture(), fixed(target), fixed(mean * total))
        end = jnp.where(at_least, law.least, law.greatest)
        if law.nearest_jump is not None:
            jump = law.nearest_jump(fixed(law.least) + t)
            reach = 4 * _SAME_TIME * epsilon(q.dtype) * jump
            in_jump = wanted & (abs(jump - law.least - t) <= reach)
            end, wanted = jnp.where(in_jump, jump, end), wanted & ~in_jump
        t = implicit(_derivative, t, (self, target._replace(wanted=wanted)))
        return checks.spoiled(~jnp.isnan(total), jnp.where(wanted, law.least + t, end))


def just_after(t: Array) -> Array:
    """`t` raised by a few roundings, for comparing with an atom that is a sum or a product."""
    return t * (1 + _SAME_TIME * epsilon(t.dtype))


def _derivative(t: Array, given: tuple[MixedTime, Target], along: Along) -> Array:
    """Minus the change in the miss, over the density."""

    def miss(given: tuple[MixedTime, Target]) -> tuple[Array, Array]:
        cdf, sf, pdf = given[0].mixture().excess(t)
        return given[1].miss(cdf, sf), pdf

    (_, pdf), (change, _) = along(miss)
    wanted = given[1].wanted
    pdf = jnp.where(wanted, pdf, 1)
    # The next derivative divides by the square of the density, which this keeps in range.
    unit = lax.stop_gradient(pdf)
    return jnp.where(wanted, -(change / unit) / (pdf / unit), 0)


def _search(law: Mixture, target: Target, mean: Array) -> Array:
    """The excess that meets `target`, or NaN. `mean` is the weighted sum of the times."""
    below, above, wanted = target
    largest = jnp.finfo(mean.dtype).max
    markov_bound = jnp.where(mean > 0, 2 * mean / above, largest)
    high = jnp.fmin(jnp.fmin(markov_bound, largest), law.greatest - law.least)
    # The exponential law with this mean gives the first guess.
    scale = (mean - law.least * (law.atom + law.rest + law.top)) / law.rest
    guess = scale * jnp.where(
        above < below, jnp.log(law.rest / above), -jnp.log1p(-below / law.rest)
    )
    guess = jnp.fmin(jnp.where(wanted & (guess > 0) & (guess < largest), guess, 1), high / 2)
    guess = jnp.where(guess > 0, guess, 1)
    if law.search is not None:
        return law.search(target, guess)
    return newton_search(law.excess, target, guess, high)


class _Bracket(NamedTuple):
    steps: Array
    t: Array
    low: Array
    high: Array
    last_move: Array  # of a Newton step, in log t; the next must be shorter to be trusted
    done: Array


def newton_search(
    curves: Callable[[Array], Curves], target: Target, guess: Array, bound: Array
) -> Array:
    """Newton's method inside a bracket, on the scales where each tail is nearly straight.

    These are log sf against t, and log cdf against log t.
    """
    below, above, wanted = target
    in_tail = above < below
    eps, tiny = epsilon(guess.dtype), jnp.finfo(guess.dtype).tiny

    def improve(state: _Bracket) -> _Bracket:
        t, low, high = state.t, state.low, state.high
        cdf, sf, pdf = curves(t)
        early = target.miss(cdf, sf) < 0
        low, high = jnp.where(early, t, low), jnp.where(early, high, t)

        miss = jnp.log(jnp.where(in_tail, sf / above, below / cdf))
        step = miss * jnp.where(in_tail, sf, cdf) / (t * pdf)
        newton = t * jnp.where(in_tail, 1 + step, jnp.exp(step))
        move = jnp.abs(jnp.log(newton / t))
        # After a step this small, the next would be lost in rounding.
        arrived = (move < eps ** (2 / 3)) & (pdf > 0)
        trusted = arrived | ((newton > low) & (newton < high) & (move < state.last_move))

        # Until there is a lower bound, fall by a factor that squares each time.
        halved = jnp.where(
            low > 0, jnp.sqrt(low) * jnp.sqrt(high), high * jnp.minimum(high / guess, 1) / 4
        )
        new = jnp.where(trusted, newton, jnp.maximum(halved, tiny))
        new = jnp.where(jnp.isnan(cdf + sf), jnp.nan, new)
        stop = arrived | ~(high - low > 4 * eps * high) | ~(high > tiny) | jnp.isnan(new)
        return _Bracket(
            steps=state.steps + 1,
            t=jnp.where(state.done, t, new),
            low=low,
            high=high,
            last_move=jnp.where(trusted, move, jnp.inf),
            done=state.done | stop,
        )

    zero = jnp.zeros_like(guess)
    start = _Bracket(jnp.int32(0), guess, zero, bound, last_move=zero + jnp.inf, done=~wanted)
    end = lax.while_loop(lambda s: (s.steps < _MAX_STEPS) & ~s.done.all(), improve, start)
    return jnp.where(end.done, end.t, jnp.nan)
