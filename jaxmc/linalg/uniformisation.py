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
from jax import lax
from jaxtyping import Array, Bool

from jaxmc.core.arrays import epsilon
from jaxmc.linalg.loops import bounded_while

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
