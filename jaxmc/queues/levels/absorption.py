"""The time until a large, sparse chain ends, for the paths that end well.

A chain is known only by what it does to a vector, which may be any pytree of arrays.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxmc.core.arrays import epsilon
from jaxmc.linalg.bounded import bounded_while
from jaxmc.linalg.exponential import evolve

Vector = Any

# Steps between two looks at whether a walk is done.
_STRIDE = 32
# A walk may take a million steps, or fewer if they would update more entries than this: about
# half a minute on one core.
_MOST_STEPS, _MOST_UPDATES = 2**20, 2**34
# A clock a little faster than every state keeps rounding from making a probability negative.
_CLOCK = 17 / 16


class AbsorbingChain(NamedTuple):
    """A chain that ends well at the rates `exits`, and may also end badly.

    Attributes:
        start: The probabilities with which it starts in each state. They may sum to less than 1.
        exits: The rates at which it ends well.
        success: The probability of ending well, from each state. None of them is 0.
        ahead: Takes v to sum_j rate(i -> j) v_j, over the moves between states.
        solve: Takes v to (-T)^-1 v for the sub-generator T, if there is a direct way.
    """

    start: Vector
    exits: Vector
    success: Vector
    ahead: Callable[[Vector], Vector]
    solve: Callable[[Vector], Vector] | None = None

    @property
    def size(self) -> int:
        """The number of states."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.start))

    def leaving(self) -> Vector:
        """The total rate out of each state, since T success = -exits."""
        flows = self.ahead(self.success), self.exits, self.success
        return jax.tree.map(lambda moves, exits, success: (moves + exits) / success, *flows)

    def dense(self) -> tuple[Array, Array, Array]:
        """The start, rates and exits of the phase-type law of the paths that end well."""
        success, unravel = ravel_pytree(self.success)
        moved = jax.vmap(lambda v: ravel_pytree(self.ahead(unravel(v)))[0], out_axes=1)
        start, exits = ravel_pytree(self.start)[0], ravel_pytree(self.exits)[0]
        return start * success, moved(jnp.diag(success)) / success[:, None], exits / success


def dot(left: Vector, right: Vector) -> Array:
    """The inner product."""
    return jax.tree.reduce(operator.add, jax.tree.map(lambda a, b: (a * b).sum(), left, right))


def squared_curves(chain: AbsorbingChain, t: Array) -> tuple[Array, Array, Array]:
    """The cdf, sf and density by squaring. Stiffness costs little, but size is cubed."""
    start, rates, exits = chain.dense()
    state = evolve(start, rates, exits, t)
    return state.absorbed, state.occupancy.sum(-1), (state.occupancy @ exits)


class _Walk(NamedTuple):
    """After `ticks` steps. The last four have the shape of the times."""

    ticks: Array
    occupancy: Vector
    absorbed: Array
    weight: Array
    cdf: Array
    sf: Array
    pdf: Array


def walked_curves(chain: AbsorbingChain, t: Array) -> tuple[Array, Array, Array]:
    """The cdf, sf and density by uniformisation, or NaN where that takes too many steps.

    Each is a Poisson mixture of what the chain holds after k ticks. The mixture is kept as a
    running mean, in which tick k has the weight P(N = k | N <= k). That is Erlang's loss formula,
    whose recursion neither overflows nor subtracts.
    """
    eps, tiny = epsilon(t.dtype), float(jnp.finfo(t.dtype).tiny)
    leaving = chain.leaving()
    fastest = jnp.stack([leaf.max() for leaf in jax.tree.leaves(leaving)]).max()
    clock = lax.stop_gradient(_CLOCK * fastest)
    expected = jnp.minimum(clock * t, eps**-2)
    onward = jax.linear_transpose(chain.ahead, chain.start)
    # Mass stops decaying when its decrements underflow. The scale puts that out of sight.
    scale = eps**-1.5

    def tick(walk: _Walk) -> _Walk:
        ticks, x = walk.ticks + 1, walk.occupancy
        absorbed = walk.absorbed + dot(x, chain.exits) / clock
        x = jax.tree.map(lambda x, into, out: x + (into - out * x) / clock, x, *onward(x), leaving)
        offered = walk.weight * expected
        old, new = ticks / (ticks + offered), offered / (ticks + offered)
        cdf = old * walk.cdf + new * absorbed
        sf = old * walk.sf + new * dot(x, chain.success)
        return _Walk(ticks, x, absorbed, new, cdf, sf, old * walk.pdf + new * dot(x, chain.exits))

    def unfinished(walk: _Walk) -> Array:
        return (walk.weight > eps**2) & (walk.sf > scale * tiny)

    x, zero, one = jax.tree.map(lambda x: scale * x, chain.start), 0 * clock, jnp.ones_like(t)
    sf, pdf = one * dot(x, chain.success), one * dot(x, chain.exits)
    end = _repeat(unfinished, tick, _Walk(zero, x, zero, one, 0 * one, sf, pdf), chain.size)
    unit = jnp.where(unfinished(end), jnp.nan, jnp.where(end.sf > scale * tiny, one / scale, 0))
    cdf, sf = end.cdf / scale, end.sf * unit
    # Each is summed where it is small, and is the complement where it is large.
    return jnp.where(cdf < sf, cdf, 1 - sf), jnp.where(cdf < sf, 1 - cdf, sf), end.pdf * unit


def iterated_solve(chain: AbsorbingChain, vector: Vector) -> Vector:
    """(-T)^-1 vector, as a sum over the chain's jumps, or NaN if that takes too many."""
    leaving, eps = chain.leaving(), epsilon(jax.tree.leaves(vector)[0].dtype)

    def jump(state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        term = jax.tree.map(operator.truediv, chain.ahead(state[0]), leaving)
        return term, jax.tree.map(operator.add, state[1], term)

    def unfinished(state: tuple[Vector, Vector]) -> Array:
        return dot(chain.start, state[0]) > eps * dot(chain.start, state[1])

    first = jax.tree.map(operator.truediv, vector, leaving)
    end = _repeat(unfinished, jump, (first, first), chain.size)
    return jax.tree.map(lambda total: jnp.where(unfinished(end), jnp.nan, total), end[1])


def _repeat(unfinished: Callable[[Any], Array], step: Callable, state: Any, size: int) -> Any:
    def stride(state: Any) -> Any:
        return lax.scan(lambda state, _: (step(state), None), state, length=_STRIDE)[0]

    side = math.isqrt(min(_MOST_STEPS, _MOST_UPDATES // size) // _STRIDE)
    return bounded_while(unfinished, stride, state, (side, side))
