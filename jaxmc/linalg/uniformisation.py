"""The action of a sparse generator's exponential, by uniformisation.

At a rate that no state's exceeds, the steps of a chain come as a Poisson process. So whatever is
linear in its state at time t is a Poisson mixture over the number of steps. Every term is
nonnegative, and small results keep their relative accuracy.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.arrays import epsilon, negligible, rounding_depth
from jaxmc.linalg.loops import bounded_while
from jaxmc.linalg.poisson import count_beyond, log_poisson

State = TypeVar("State")
Reading = TypeVar("Reading")

# Steps between two tests of whether an iteration is done.
_STRIDE = 32
# An iteration may take this many steps, and update this many entries: half a minute on one core.
_MOST_STEPS = 2**20
_MOST_UPDATES = 2**34
# Uniformising at a little over the fastest rate keeps rounding from making a probability negative.
_SLACK = 17 / 16


def uniform_rate(leaving: Any) -> Array:
    """The rate of the steps, given the total rate out of each state."""
    fastest = jnp.stack([leaf.max() for leaf in jax.tree.leaves(leaving)]).max()
    return lax.stop_gradient(_SLACK * jnp.where(fastest == 0, 1, fastest))


class _PartialMixture(NamedTuple):
    steps: Array
    state: Any
    weight: Array  # of the last step
    mean: Any


def poisson_mixture(
    step: Callable[[State], State],
    state: State,
    read: Callable[[State], Reading],
    expected: Array,
    *,
    is_live: Callable[[Reading], Any] = lambda _: True,
) -> tuple[Reading, Bool[Array, "..."]]:
    """The mean of `read(state)` after a Poisson number of steps, and whether that was reached.

    It is kept as a running mean, in which step k has the weight P(N = k | N <= k). That is Erlang's
    loss formula, whose recursion neither overflows nor subtracts. Each reading broadcasts with the
    `expected` numbers of steps. A mean for which `is_live` is false needs no more of them.
    """
    eps = epsilon(expected.dtype)
    expected = jnp.minimum(expected, eps**-2)

    def advance(so_far: _PartialMixture) -> _PartialMixture:
        steps, state, offered = so_far.steps + 1, step(so_far.state), so_far.weight * expected
        old, new = steps / (steps + offered), offered / (steps + offered)
        mean = jax.tree.map(lambda mean, value: old * mean + new * value, so_far.mean, read(state))
        return _PartialMixture(steps, state, weight=new, mean=mean)

    def unfinished(so_far: _PartialMixture) -> Array:
        return (so_far.weight > eps**2) & is_live(so_far.mean)

    one = jnp.ones_like(expected)
    mean = jax.tree.map(lambda value: one * value, read(state))
    first = _PartialMixture(jnp.zeros((), expected.dtype), state, weight=one, mean=mean)
    end = repeat(unfinished, advance, first, sum(leaf.size for leaf in jax.tree.leaves(state)))
    return end.mean, ~unfinished(end)


class Transient(NamedTuple):
    """For each of several times, a reading then, and its integral from time 0 until then."""

    value: Float[Array, "times ..."]
    integral: Float[Array, "times ..."]


class _PartialSums(NamedTuple):
    steps: Array
    state: Array
    total: Array  # of the readings so far
    found: Transient


def transient_with_integral(
    step: Callable[[Array], Array],
    state: Array,
    rate: Array,
    times: Float[Array, " times"],
    read: Callable[[Array], Array] = lambda state: state,
) -> Transient:
    """Poisson mixtures of a small `state` and of its running sum, or NaN if that takes too long.

    Where a step takes under a microsecond, updating a running mean would take longer. So the
    readings of a stride are stacked, and one matrix product weighs them for all the times.
    """
    dtype, most = state.dtype, most_steps(state.size)
    expected = rate * times + negligible(dtype)
    needed = count_beyond(lax.stop_gradient(expected).max(), rounding_depth(dtype))
    after = np.tril(np.ones((_STRIDE, _STRIDE), dtype), -1)

    def stride(so_far: _PartialSums) -> _PartialSums:
        state, readings = lax.scan(lambda x, _: (step(x), read(x)), so_far.state, length=_STRIDE)
        counts = so_far.steps + np.arange(_STRIDE, dtype=dtype)
        weights = jnp.exp(log_poisson(counts, expected[:, None]))
        rows = jnp.vstack([weights, weights @ after, jnp.ones_like(counts)])
        value, within, total = jnp.split(
            jnp.tensordot(rows, readings, 1), [len(times), 2 * len(times)]
        )
        before = jnp.tensordot(weights.sum(1), so_far.total, 0)
        found = Transient(so_far.found.value + value, so_far.found.integral + (before + within))
        return _PartialSums(so_far.steps + _STRIDE, state, so_far.total + total[0], found)

    zeros = jnp.zeros((len(times), *read(state).shape), dtype)
    first = _PartialSums(jnp.zeros((), dtype), state, zeros[0], Transient(zeros, zeros))
    side = math.isqrt(most // _STRIDE) + 1
    end = bounded_while(lambda s: (s.steps < needed) & (needed < most), stride, first, (side, side))
    unit = jnp.where(needed < most, 1, jnp.nan).astype(dtype)
    return Transient(end.found.value * unit, end.found.integral * (unit / rate))


def most_steps(size: int) -> int:
    """The steps that an iteration over so many states may take."""
    return min(_MOST_STEPS, _MOST_UPDATES // size)


def repeat(
    unfinished: Callable[[State], Array], step: Callable[[State], State], state: State, size: int
) -> State:
    """Apply `step` while any entry of `unfinished` holds, or until there have been too many."""

    def stride(state: State) -> State:
        return lax.scan(lambda state, _: (step(state), None), state, length=_STRIDE)[0]

    side = math.isqrt(most_steps(size) // _STRIDE)
    return bounded_while(unfinished, stride, state, (side, side))
