"""Quantiles of a law on [0, inf), differentiated implicitly."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.arrays import epsilon

Curves = Callable[[Array], tuple[Array, Array, Array]]

# Bisecting the logarithm pins down any float64 in 64 steps; Newton's steps may alternate with it.
_MAX_STEPS = 150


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

    def excess(t: Array) -> Array:
        cdf, sf, _ = curves(t)
        return jnp.where(in_tail, above - sf, cdf - below)

    def search(_: object, guess: Array) -> Array:
        return _search(curves, guess, mean, atom, below, above)

    def divide(slope: Callable[[Array], Array], change: Array) -> Array:
        return change / slope(jnp.ones_like(change))

    # The exponential law with this atom and mean gives the first guess.
    busy = 1 - atom
    decay = jnp.where(in_tail, -jnp.log(above / busy), -jnp.log1p((atom - below) / busy))
    guess = lax.stop_gradient(jnp.where(busy > 0, mean / busy * decay, 1))
    root = lax.custom_root(excess, guess, search, divide)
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

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, t, low, high, last, done = state
        cdf, sf, pdf = curves(t)
        early = jnp.where(in_tail, sf > above, cdf < below)
        low, high = jnp.where(early, t, low), jnp.where(early, high, t)
        miss = jnp.log(jnp.where(in_tail, sf / above, (below - atom) / (cdf - atom)))
        step = miss * jnp.where(in_tail, sf, cdf - atom) / (t * pdf)
        newton = t * jnp.where(in_tail, 1 + step, jnp.exp(step))
        move = jnp.abs(jnp.log(newton / t))
        # After a step this small, the next would be lost in rounding.
        arrived = (move < eps ** (2 / 3)) & (pdf > 0)
        trusted = arrived | ((newton > low) & (newton < high) & (move < last))
        # Until there is a lower bound, fall by a factor that squares each time.
        halved = jnp.where(
            low > 0, jnp.sqrt(low) * jnp.sqrt(high), high * jnp.minimum(high / guess, 1) / 4
        )
        new = jnp.where(trusted, newton, jnp.maximum(halved, limits.tiny))
        new = jnp.where(jnp.isnan(cdf + sf), jnp.nan, new)
        stop = arrived | ~(high - low > 4 * eps * high) | ~(high > limits.tiny) | jnp.isnan(new)
        last = jnp.where(trusted, move, jnp.inf)
        return count + 1, jnp.where(done, t, new), low, high, last, done | stop

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MAX_STEPS) & ~state[-1].all()

    zero = jnp.zeros_like(guess)
    markov_bound = jnp.minimum(2 * mean / above, limits.max)
    start: tuple[Array, ...] = (jnp.int32(0), guess, zero, markov_bound, zero + jnp.inf, zero > 0)
    _, t, *_, done = lax.while_loop(unfinished, improve, start)
    return jnp.where(done, t, jnp.nan)
