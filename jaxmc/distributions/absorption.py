"""The time until a large, sparse Markov chain is absorbed, for the paths that end well.

A chain is known only by what it does to a vector, which may be any pytree of arrays.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon, sum_tolerance
from jaxmc.core.limits import SIMULATE
from jaxmc.core.pytree import static
from jaxmc.core.status import known, nan_unless
from jaxmc.distributions.base import Curves, complementary
from jaxmc.distributions.matrix_exponential import PhaseTypeTime
from jaxmc.distributions.mixture import MixedTime, Mixture
from jaxmc.distributions.moments import absorption_variance
from jaxmc.distributions.time import Representation
from jaxmc.linalg.uniformisation import poisson_mixture, repeat, uniform_rate

Vector = Any

# Up to this order, squaring a dense matrix is as quick as a short uniformisation.
_ALWAYS_DENSE = 64
# At this order squaring takes seconds, so it is kept for a chain that is too stiff to uniformise.
_MOST_DENSE = 2048
# A step over this many states takes tens of milliseconds, and an answer needs hundreds of steps.
_MOST_STATES = 2**22


class AbsorbingChain(NamedTuple):
    """A chain that ends well at the rates `exits`, and may also end badly.

    Attributes:
        start: The probabilities with which it starts in each state. They may sum to less than 1.
        exits: The rates at which it ends well.
        success: The probability of ending well, from each state. None of them is 0.
        ahead: Takes v to sum_j rate(i -> j) v_j, over the moves between states.
        solve: Takes v to (-T)^-1 v for the sub-generator T, if there is a direct way.
        squared_steps: Takes m to sum_j rate(i -> j) success_j (m_j - m_i)^2, if there is `solve`.
    """

    start: Vector
    exits: Vector
    success: Vector
    ahead: Callable[[Vector], Vector]
    solve: Callable[[Vector], Vector] | None = None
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


class ChainModel(Protocol):
    """A pytree that gives a chain."""

    @property
    def states(self) -> int:
        """The size of the chain. A batch of models has leading axes, which do not count."""

    def chain(self) -> AbsorbingChain:
        """The chain."""


class SparseTime(MixedTime):
    """A time that is 0 with the weight `atom`, and otherwise lasts until a chain ends well.

    Attributes:
        model: Gives the chain.
        atom: The weight that needs no time.
        missing: The weight that the chain has no state for, because it was truncated.
        dense: Whether to square the chain's matrix, though it is large.
    """

    model: ChainModel
    atom: Float[Array, ""]
    missing: Float[Array, ""]
    dense: bool = static(default=False)

    def built(self) -> Representation:
        if (states := self.model.states) > _MOST_STATES:
            raise NotImplementedError(
                f"only mean() is available: the distribution of this time needs a chain of "
                f"{states:,} states, past the limit of {_MOST_STATES:,}. {SIMULATE}"
            )
        if self.dense or states <= _ALWAYS_DENSE:
            return PhaseTypeTime(self.atom, *self._chain().dense())
        return self

    def mixture(self) -> Mixture:
        chain = self._chain()
        rest = _dot(chain.start, chain.success)
        return Mixture(self.atom, rest, functools.partial(_uniformised, chain))

    def moments(self, highest: int) -> Array:
        """E[X^k] = k! start (-T)^-k success, among those that end well."""
        chain = self._chain()
        solve = chain.solve or functools.partial(_iterated_solve, chain)

        def raise_order(v: Vector, k: Array) -> tuple[Vector, Array]:
            v = jax.tree.map(lambda x: k * x, solve(v))
            return v, _dot(chain.start, v)

        orders = jnp.arange(1, highest + 1, dtype=self.atom.dtype)
        sums = lax.scan(raise_order, chain.success, orders)[1]
        return jnp.append(1, sums / (self.atom + _dot(chain.start, chain.success)))

    def var(self) -> Array:
        chain = self._chain()
        if chain.solve is None or chain.squared_steps is None:
            return super().var()
        means = jax.tree.map(operator.truediv, chain.solve(chain.success), chain.success)
        last_step = jax.tree.map(lambda exits, mean: exits * mean**2, chain.exits, means)
        steps = jax.tree.map(operator.add, chain.squared_steps(means), last_step)
        start, success, means = (ravel_pytree(v)[0] for v in (chain.start, chain.success, means))
        total = _dot(chain.start, chain.solve(steps))
        return absorption_variance(self.atom, start * success, means, total)

    def attempts(self) -> Iterator[Self] | None:
        return self._then_dense() if _ALWAYS_DENSE < self.model.states <= _MOST_DENSE else None

    def obstacle(self) -> str:
        if not self._is_complete():
            return (
                f"only mean() is available: a share of {np.nanmax(self.missing):.3g} joins the "
                "line beyond where it was truncated. Pass a larger terms= to solve(). "
                f"Or {SIMULATE}"
            )
        return (
            f"this time is too long beside the fastest rate of its chain, whose "
            f"{self.model.states:,} states can only be followed step by step, or it varies too "
            f"little for this precision. Its mean() is exact, and {SIMULATE}"
        )

    def _then_dense(self) -> Iterator[Self]:
        yield self
        if self._is_complete():
            yield dataclasses.replace(self, dense=True)

    def _is_complete(self) -> bool:
        return not (np.asarray(known(self.missing)) > sum_tolerance(self.atom.dtype)).any()

    def _chain(self) -> AbsorbingChain:
        chain, is_complete = self.model.chain(), self.missing <= sum_tolerance(self.atom.dtype)
        return chain._replace(start=nan_unless(is_complete, chain.start))


def _dot(left: Vector, right: Vector) -> Array:
    return jax.tree.reduce(operator.add, jax.tree.map(lambda a, b: (a * b).sum(), left, right))


def _uniformised(chain: AbsorbingChain, t: Array) -> Curves:
    """The cdf, sf and density by uniformisation, or NaN where that takes too many steps."""
    leaving, onward = chain.leaving(), jax.linear_transpose(chain.ahead, chain.start)
    rate = uniform_rate(leaving)
    # Mass stops decaying once its decrements underflow, so it is scaled up until the end.
    scale = epsilon(t.dtype) ** -1.5
    least = scale * float(jnp.finfo(t.dtype).tiny)

    def step(state: tuple[Vector, Array]) -> tuple[Vector, Array]:
        x, absorbed = state
        moved = jax.tree.map(
            lambda x, into, out: x + (into - out * x) / rate, x, *onward(x), leaving
        )
        return moved, absorbed + _dot(x, chain.exits) / rate

    def read(state: tuple[Vector, Array]) -> Curves:
        return Curves(state[1], _dot(state[0], chain.success), _dot(state[0], chain.exits))

    first = jax.tree.map(lambda x: scale * x, chain.start), 0 * rate
    end, is_done = poisson_mixture(step, first, read, rate * t, is_live=lambda x: x.sf > least)
    unit = jnp.where(is_done, jnp.where(end.sf > least, jnp.ones_like(t) / scale, 0), jnp.nan)
    total = _dot(chain.start, chain.success)
    return Curves(*complementary(end.cdf / scale, end.sf * unit, total), end.pdf * unit)


def _iterated_solve(chain: AbsorbingChain, vector: Vector) -> Vector:
    """(-T)^-1 vector, as a sum over the chain's jumps, or NaN if that takes too many."""
    leaving, eps = chain.leaving(), epsilon(jax.tree.leaves(vector)[0].dtype)

    def jump(state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        term = jax.tree.map(operator.truediv, chain.ahead(state[0]), leaving)
        return term, jax.tree.map(operator.add, state[1], term)

    def unfinished(state: tuple[Vector, Vector]) -> Array:
        return _dot(chain.start, state[0]) > eps * _dot(chain.start, state[1])

    first = jax.tree.map(operator.truediv, vector, leaving)
    end = repeat(unfinished, jump, (first, first), chain.size)
    return jax.tree.map(lambda total: jnp.where(unfinished(end), jnp.nan, total), end[1])
