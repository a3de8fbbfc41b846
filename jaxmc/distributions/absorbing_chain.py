"""A large absorbing chain, and how it is followed step by step.

It is known only by what it does to a vector, which may be any pytree of arrays.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon, rounding_depth
from jaxmc.core.pytree import Pytree
from jaxmc.distributions.base import Curves, complementary
from jaxmc.distributions.mixture import Target, newton_search
from jaxmc.distributions.routes import ChainSize
from jaxmc.linalg.loops import in_any_member
from jaxmc.linalg.poisson import count_beyond, mean_reaching
from jaxmc.linalg.uniformisation import most_steps, poisson_mixture, repeat, uniform_rate

Vector = Any


class AbsorbingChain(NamedTuple):
    """A chain that ends well at the rates `exits`, and may also end badly.

    Attributes:
        start: The probabilities with which it starts in each state. They may sum to less than 1.
        exits: The rates at which it ends well.
        success: The probability of ending well, from each state. None of them is 0.
        ahead: Takes v to sum_j rate(i -> j) v_j, over the moves between states.
        resolvent: Takes s to the map from v to (s I - T)^-1 v, for the sub-generator T, if there
            is a direct way. With a complex s, v is complex too.
        squared_steps: Takes m to sum_j rate(i -> j) success_j (m_j - m_i)^2, if that is at hand.
    """

    start: Vector
    exits: Vector
    success: Vector
    ahead: Callable[[Vector], Vector]
    resolvent: Callable[[Any], Callable[[Vector], Vector]] | None = None
    squared_steps: Callable[[Vector], Vector] | None = None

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


class ChainModel(Pytree):
    """What gives a chain. A batch of models has leading axes."""

    @property
    def size(self) -> ChainSize:
        """That of one chain."""
        raise NotImplementedError

    def chain(self) -> AbsorbingChain:
        """The chain."""
        raise NotImplementedError

    def fastest(self) -> Any:
        """About the greatest rate out of a state. Concrete values need no compilation."""
        raise NotImplementedError

    def shortened(self, lost: Any) -> tuple["ChainModel", Any]:
        """A chain without states that start a weight of at most `lost`, and that weight.

        The values are known. A model with nothing worth dropping gives itself.
        """
        return self, 0 * lost


def dot(left: Vector, right: Vector) -> Array:
    """The inner product of two vectors."""
    return jax.tree.reduce(operator.add, jax.tree.map(lambda a, b: (a * b).sum(), left, right))


class Walk(NamedTuple):
    """A uniformised chain, whose `read` gives the curves after each step, times `_scale`.

    Attributes:
        first: The state before any step.
        step: Gives the next state.
        read: Gives the curves in a state.
        rate: That of the steps.
        total: The weight of the paths that end well.
    """

    first: Any
    step: Callable[[Any], Any]
    read: Callable[[Any], Curves]
    rate: Array
    total: Array

    @classmethod
    def of(cls, chain: AbsorbingChain) -> "Walk":
        """From the chain's start."""
        leaving, onward = chain.leaving(), jax.linear_transpose(chain.ahead, chain.start)
        rate = uniform_rate(leaving)
        # On the CPU, one product with two rows is several times quicker than two sums.
        rows = jax.tree.map(lambda *v: jnp.stack(v).reshape(2, -1), chain.success, chain.exits)

        def with_curves(x: Vector, absorbed: Array) -> tuple[Vector, Curves]:
            parts = jax.tree.map(lambda rows, x: rows @ x.ravel(), rows, x)
            return x, Curves(absorbed, *jax.tree.reduce(operator.add, parts))

        def step(state: tuple[Vector, Curves]) -> tuple[Vector, Curves]:
            x, curves = state
            moved = jax.tree.map(
                lambda x, into, out: x + (into - out * x) / rate, x, *onward(x), leaving
            )
            return with_curves(moved, curves.cdf + curves.pdf / rate)

        first = with_curves(jax.tree.map(lambda x: _scale(rate.dtype) * x, chain.start), 0 * rate)
        return cls(first, step, operator.itemgetter(1), rate, dot(chain.start, chain.success))

    def curves(self, t: Array) -> Curves:
        """The cdf, sf and density, or NaN where they take too many steps."""
        scale = _scale(t.dtype)
        least = scale * float(jnp.finfo(t.dtype).tiny)
        end, is_done = poisson_mixture(
            self.step, self.first, self.read, self.rate * t, is_live=lambda x: x.sf > least
        )
        unit = jnp.where(is_done, jnp.where(end.sf > least, jnp.ones_like(t) / scale, 0), jnp.nan)
        return Curves(*complementary(end.cdf / scale, end.sf * unit, self.total), end.pdf * unit)

    def search(self, target: Target, guess: Array) -> Array:
        """The readings do not depend on the time, so one walk serves all of Newton's steps."""
        size = sum(leaf.size for leaf in jax.tree.leaves(self.first))
        most, dtype = most_steps(size), guess.dtype
        tail = jnp.where(target.wanted, target.above / 2, self.total).min()

        def last_time(steps: Array) -> Array:
            """In steps, a time past the quantile, if so many leave no more than `tail`."""
            return mean_reaching(steps.astype(dtype), jnp.log(self.total / tail))

        def needed(log: _WalkLog) -> Array:
            return count_beyond(last_time(log.above), rounding_depth(dtype))

        def unfinished(log: _WalkLog) -> Array:
            # Further steps do no harm, whereas holding one member back would copy all readings.
            return in_any_member((log.steps < most) & (log.steps < needed(log)))

        def note(log: _WalkLog) -> _WalkLog:
            reading = self.read(log.state)
            readings = log.readings.at[log.steps].set(jnp.stack(reading))
            above = log.above + (reading.sf > _scale(dtype) * tail)
            return _WalkLog(log.steps + 1, self.step(log.state), readings, above)

        none = jnp.int32(0)
        log = lax.while_loop(
            unfinished, note, _WalkLog(none, self.first, jnp.zeros((most, 3), dtype), none)
        )
        replay = self._replace(
            first=none,
            step=lambda k: jnp.minimum(k + 1, log.steps - 1),
            read=lambda k: Curves(*log.readings[k]),
        )
        bound = jnp.full_like(guess, last_time(log.above) / self.rate)
        found = newton_search(replay.curves, target, jnp.minimum(guess, bound / 2), bound)
        return jnp.where(target.wanted, jnp.where(needed(log) <= log.steps, found, jnp.nan), guess)


class _WalkLog(NamedTuple):
    steps: Array
    state: Any
    readings: Float[Array, "most 3"]
    above: Array  # how many of them have an sf above the tail that is sought


def _scale(dtype: np.dtype) -> float:
    """Mass stops decaying once its decrements underflow, so it is scaled up until the end."""
    return epsilon(dtype) ** -1.5


def iterated_solve(chain: AbsorbingChain, vector: Vector) -> Vector:
    """(-T)^-1 vector, as a sum over the chain's jumps, or NaN if that takes too many."""
    leaving, eps = chain.leaving(), epsilon(jax.tree.leaves(vector)[0].dtype)

    def jump(state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        term = jax.tree.map(operator.truediv, chain.ahead(state[0]), leaving)
        return term, jax.tree.map(operator.add, state[1], term)

    def unfinished(state: tuple[Vector, Vector]) -> Array:
        return dot(chain.start, state[0]) > eps * dot(chain.start, state[1])

    first = jax.tree.map(operator.truediv, vector, leaving)
    end = repeat(unfinished, jump, (first, first), chain.size)
    return jax.tree.map(lambda total: jnp.where(unfinished(end), jnp.nan, total), end[1])
