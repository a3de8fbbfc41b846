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
from jaxmc.linalg.loops import bounded_while, when
from jaxmc.linalg.poisson import count_beyond, log_poisson, mean_reaching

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


class Leap(NamedTuple):
    """A quicker way to take `steps` steps at once."""

    apply: Callable[[Array], Array]
    steps: int


class _PartialSums(NamedTuple):
    steps: Array
    state: Array
    total: Array  # of the readings so far
    sums: Array  # the values and then the integrals, each split by the steps that remain to take


def transient_with_integral(
    step: Callable[[Array], Array],
    state: Array,
    rate: Array,
    times: Float[Array, " times"],
    *,
    read: Callable[[Array], Array] = lambda state: state,
    leap: Leap | None = None,
) -> Transient:
    """Poisson mixtures of a small `state` and of its running sum, or NaN if that takes too long.

    Where a step takes under a microsecond, updating a running mean would take longer. So the
    readings of a stride are stacked, and one matrix product weighs them for all the times.

    With a `leap` of s steps, the state is read whole. Term s m + r is added up after m leaps, and
    takes its last r steps at the end, by Horner's rule (Paterson and Stockmeyer).
    """
    dtype, most = state.dtype, most_steps(state.size)
    advance, span = leap or Leap(step, 1)
    length, depth = _STRIDE if leap is None else _STRIDE // 2, rounding_depth(dtype)
    expected = rate * times + negligible(dtype)
    needed = count_beyond(lax.stop_gradient(expected).max(), depth)
    after = np.tril(np.ones((length * span,) * 2, dtype), -1)

    def stride(so_far: _PartialSums) -> _PartialSums:
        state, readings = lax.scan(lambda x, _: (advance(x), read(x)), so_far.state, length=length)
        counts = so_far.steps + np.arange(length * span, dtype=dtype)

        def weighed(sums: Array) -> Array:
            weights = jnp.exp(log_poisson(counts, expected[:, None]))
            rows = jnp.stack([weights, weights @ after]).reshape(2, len(times), length, span)
            sums += jnp.tensordot(jnp.moveaxis(rows, -1, 0), readings, 1)
            return sums.at[:, 1].add(jnp.tensordot(weights.sum(1), so_far.total, 0))

        has_weight = mean_reaching(counts[-1], depth) > lax.stop_gradient(expected).min()
        sums = weighed(so_far.sums) if leap is None else when(has_weight, weighed, so_far.sums)
        total = so_far.total + jnp.tensordot(jnp.ones(length, dtype), readings, 1)
        return _PartialSums(counts[-1] + 1, state, total, sums)

    zeros = jnp.zeros((span, 2, len(times), *read(state).shape), dtype)
    first = _PartialSums(jnp.zeros((), dtype), state, zeros[0, 0, 0], zeros)
    side = math.isqrt(most // (length * span)) + 1
    end = bounded_while(lambda s: (s.steps < needed) & (needed < most), stride, first, (side, side))
    sums = end.sums[-1]
    if leap is not None:
        sums, _ = lax.scan(lambda x, y: (step(x) + y, None), sums, end.sums[:-1], reverse=True)
    unit = jnp.where(needed < most, 1, jnp.nan).astype(dtype)
    return Transient(sums[0] * unit, sums[1] * (unit / rate))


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
