"""Quantiles of a law on [0, inf), differentiated implicitly."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon

Curves = Callable[[Array], tuple[Array, Array, Array]]

# Bisecting the logarithm pins down any float64 in 64 steps; Newton's steps may alternate with it.
_MAX_STEPS = 150


class _Search(NamedTuple):
    steps: Array
    t: Array
    low: Array
    high: Array
    last_move: Array  # of a Newton step, in log t; the next must be shorter to be trusted
    done: Array


def quantile(
    curves: Curves,
    q: Float[ArrayLike, "*batch"],
    mean: Float[Array, ""],
    *,
    atom: Float[ArrayLike, ""] = 0.0,
    upper: bool = False,
) -> Float[Array, "*batch"]:
    """The least t with cdf(t) >= q, or with sf(t) <= q if `upper`; NaN unless 0 <= q <= 1.

    `curves(t)` gives (cdf, sf, pdf) at an array of positive times, and may close over traced
    parameters. `atom` is cdf(0): the law has no other. `mean` sets the unit and bounds the
    search. The equation is posed in the smaller tail, so extreme quantiles keep their digits.
    """
    q = jnp.asarray(q, mean.dtype)
    below, above = (1 - q, q) if upper else (q, 1 - q)
    mean, atom = lax.stop_gradient((mean, jnp.asarray(atom, mean.dtype)))
    inside = (below > atom) & (above > 0)
    # The others solve a harmless stand-in, so that they cannot spoil a derivative.
    below = jnp.where(inside, below, (1 + atom) / 2)
    above = jnp.where(inside, above, (1 - atom) / 2)
    in_tail = above < below

    def newton_step(t: Array) -> Array:
        """The miss over the density. Its slope in t is 1 at the root, so needs no derivative."""
        cdf, sf, pdf = curves(t)
        miss, unit = jnp.where(in_tail, above - sf, cdf - below), lax.stop_gradient(pdf)
        return ((miss - lax.stop_gradient(miss)) / unit) / (pdf / unit)

    def search(_: object, guess: Array) -> Array:
        return _search(curves, guess, mean, atom, below, above)

    # The exponential law with this atom and mean gives the first guess.
    busy = 1 - atom
    decay = jnp.where(in_tail, -jnp.log(above / busy), -jnp.log1p((atom - below) / busy))
    guess = lax.stop_gradient(jnp.where(busy > 0, mean / busy * decay, 1))
    root = lax.custom_root(newton_step, guess, search, tangent_solve=lambda _, change: change)
    edge = jnp.where(q == (0 if upper else 1), jnp.inf, 0)
    valid = (q >= 0) & (q <= 1) & ~jnp.isnan(mean + atom)
    return jnp.where(inside, root, edge) * jnp.where(valid, 1, jnp.nan).astype(mean.dtype)


def _search(
    curves: Curves, guess: Array, mean: Array, atom: Array, below: Array, above: Array
) -> Array:
    """Newton's method inside a bracket, on the scales where each tail is nearly straight.

    These are log sf against t, and log cdf against log t.
    """
    in_tail = above < below
    eps, limits = epsilon(guess.dtype), jnp.finfo(guess.dtype)

    def improve(state: _Search) -> _Search:
        t, low, high = state.t, state.low, state.high
        cdf, sf, pdf = curves(t)
        early = jnp.where(in_tail, sf > above, cdf < below)
        low, high = jnp.where(early, t, low), jnp.where(early, high, t)
        miss = jnp.log(jnp.where(in_tail, sf / above, (below - atom) / (cdf - atom)))
        step = miss * jnp.where(in_tail, sf, cdf - atom) / (t * pdf)
        newton = t * jnp.where(in_tail, 1 + step, jnp.exp(step))
        move = jnp.abs(jnp.log(newton / t))
        # After a step this small, the next would be lost in rounding.
        arrived = (move < eps ** (2 / 3)) & (pdf > 0)
        trusted = arrived | ((newton > low) & (newton < high) & (move < state.last_move))
        # Until there is a lower bound, fall by a factor that squares each time.
        halved = jnp.where(
            low > 0, jnp.sqrt(low) * jnp.sqrt(high), high * jnp.minimum(high / guess, 1) / 4
        )
        new = jnp.where(trusted, newton, jnp.maximum(halved, limits.tiny))
        new = jnp.where(jnp.isnan(cdf + sf), jnp.nan, new)
        stop = arrived | ~(high - low > 4 * eps * high) | ~(high > limits.tiny) | jnp.isnan(new)
        return _Search(
            steps=state.steps + 1,
            t=jnp.where(state.done, t, new),
            low=low,
            high=high,
            last_move=jnp.where(trusted, move, jnp.inf),
            done=state.done | stop,
        )

    zero = jnp.zeros_like(guess)
    markov_bound = jnp.minimum(2 * mean / above, limits.max)
    start = _Search(
        jnp.int32(0), guess, zero, markov_bound, last_move=zero + jnp.inf, done=zero > 0
    )
    end = lax.while_loop(lambda s: (s.steps < _MAX_STEPS) & ~s.done.all(), improve, start)
    return jnp.where(end.done, end.t, jnp.nan)
