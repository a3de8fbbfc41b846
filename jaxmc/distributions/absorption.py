"""The time until a large, sparse Markov chain is absorbed, for the paths that end well.

A chain is known only by what it does to a vector, which may be any pytree of arrays.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon, negligible, rounding_depth, sum_tolerance
from jaxmc.core.limits import SIMULATE
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import known, nan_unless
from jaxmc.distributions.base import Curves, complementary
from jaxmc.distributions.matrix_exponential import PhaseTypeTime
from jaxmc.distributions.mixture import MixedTime, Mixture, Target, newton_search
from jaxmc.distributions.moments import absorption_variance
from jaxmc.distributions.routes import ChainSize, Route
from jaxmc.distributions.time import Representation
from jaxmc.distributions.transform import InvertedTime
from jaxmc.linalg.laplace import Grid
from jaxmc.linalg.poisson import count_beyond, mean_reaching
from jaxmc.linalg.uniformisation import most_steps, poisson_mixture, repeat, uniform_rate

Vector = Any

# A step over this many states takes tens of milliseconds, and an answer needs hundreds of steps.
_MOST_STATES = 2**22
# From this many, the steps that a quantile saves repay the room for a reading of each step.
_MANY_STATES = 2**15
# A chain is first tried without the states whose share of the mass is below these powers of the
# rounding unit. The first suits any usual question, and the second a tail down to 1e-21.
_DROPPED_POWERS = 0.875, 2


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


class SparseTime(Representation):
    """A time that is 0 with the weight `atom`, and otherwise lasts until a chain ends well.

    Attributes:
        model: Gives the chain.
        atom: The weight that needs no time.
        horizon: A time about as long as a far quantile, which tells whether the chain is stiff.
        route: The route under a trace. Where the values can be seen, `attempts` chooses.
        missing: The weight that the chain has no state for, because it was truncated.
        weight: About the weight of the paths that take some time, and end well.
        dropped: What an attempt has left out of that. An answer that could feel it is NaN.
    """

    model: ChainModel
    atom: Float[Array, ""]
    horizon: Float[Array, ""]
    route: Route = static(default=Route.UNIFORM)
    missing: Float[Array, ""] | None = None
    weight: Float[Array, ""] | None = None
    dropped: Float[Array, ""] | None = None

    def built(self) -> Representation:
        if (states := self.model.size.states) > _MOST_STATES:
            raise NotImplementedError(
                f"only mean() is available: the distribution of this time needs a chain of "
                f"{states:,} states, past the limit of {_MOST_STATES:,}. {SIMULATE}"
            )
        return self

    def curves(self, t: Array) -> Curves:
        cdf, sf, pdf = self._by_route(lambda form: form.curves(t))
        return Curves(cdf, *nan_unless(self._resolves(sf) | (t == jnp.inf), (sf, pdf)))

    def quantile(self, q: Array, *, upper: bool, mean: Array) -> Array:
        tail = q if upper else 1 - q
        is_resolved = self._resolves(tail) | (tail == 0)
        # Where it is not, the search is given nothing to do.
        q = jnp.where(is_resolved, q, 1.0 if upper else 0.0)
        return nan_unless(
            is_resolved, self._by_route(lambda f: f.quantile(q, upper=upper, mean=mean))
        )

    def moments(self, highest: int) -> Array:
        return self._unless_felt(highest, self._for_moments().moments(highest))

    def var(self) -> Array:
        return self._unless_felt(2, self._for_moments().var())

    def attempts(self) -> Iterator[Self] | None:
        return None if self.model.size.is_tiny else self._attempts()

    def obstacle(self) -> str:
        if not self._is_complete():
            share = np.nanmax(np.asarray(self.missing))
            return (
                f"only mean() is available: a share of {share:.3g} joins the line beyond where it "
                f"was truncated. Pass a larger terms= to solve(). Or {SIMULATE}"
            )
        return (
            f"this time is too long beside the fastest rate of its chain of "
            f"{self.model.size.states:,} states to be followed step by step, and inverting its "
            f"transform cannot resolve it there. Or it varies too little for this precision. Its "
            "mean() is exact"
        )

    def _attempts(self) -> Iterator[Self]:
        """The best route for each shortened chain, and then every route for the whole one."""
        if not self._is_complete():
            yield self
            return
        whole, states = self.model, 0
        for power in _DROPPED_POWERS if self.weight is not None else ():
            lost = np.asarray(known(self.weight)) * epsilon(self.atom.dtype) ** power
            short, dropped = whole.shortened(lost)
            if states < short.size.states < whole.size.states:
                states, attempt = short.size.states, dataclasses.replace(self, model=short)
                yield dataclasses.replace(attempt, route=attempt._routes()[0], dropped=dropped)
        yield from (dataclasses.replace(self, route=route) for route in self._routes())

    def _routes(self) -> list[Route]:
        model, horizon = known((self.model, self.horizon)) or (self.model, self.horizon)
        return model.size.routes(model.size.is_stiff(model.fastest() * np.asarray(horizon)))

    def _is_complete(self) -> bool:
        if self.missing is None:
            return True
        return not (np.asarray(known(self.missing)) > sum_tolerance(self.atom.dtype)).any()

    def _resolves(self, tail: Array) -> Array | bool:
        """Whether a probability stands clear of what was dropped."""
        return self.dropped is None or ~(self.dropped > sum_tolerance(tail.dtype) * tail)

    def _unless_felt(self, order: int, moments: Array) -> Array:
        """The last exp(-x) of an exponential law holds exp(-x) x^k / k! of moment k."""
        if self.dropped is None or self.weight is None:
            return moments
        depth = jnp.log(self.weight / (self.dropped + negligible(moments.dtype) * self.weight))
        gain = jnp.exp(order * jnp.log(depth) - math.lgamma(order + 1))
        return nan_unless(self._resolves(self.weight / jnp.maximum(gain, 1)), moments)

    def _for_moments(self) -> Representation:
        return self._form(Route.DENSE if self.model.size.is_tiny else Route.UNIFORM)

    def _by_route(self, measure: Callable[[Representation], Any]) -> Any:
        size = self.model.size
        if size.is_tiny or self.route is not Route.EITHER:
            return measure(self._form(Route.DENSE if size.is_tiny else self.route))
        is_stiff = size.is_stiff(self.model.fastest() * self.horizon)
        # Under `vmap` both run, and a chain that is not valid takes no steps.
        return lax.cond(
            is_stiff,
            lambda: measure(self._form(size.stiff_routes()[0])),
            lambda: measure(_UniformisedTime(self.model, self.atom, is_valid=~is_stiff)),
        )

    def _form(self, route: Route) -> Representation:
        tolerance = sum_tolerance(self.atom.dtype)
        is_valid = np.True_ if self.missing is None else self.missing <= tolerance
        form = _UniformisedTime(self.model, self.atom, is_valid)
        if route is Route.DENSE:
            return PhaseTypeTime(self.atom, *form.chain().dense())
        return form if route is Route.UNIFORM else _InvertedAbsorption(form, route.grid)


class _UniformisedTime(MixedTime):
    """Its curves come step by step, and its moments from linear solves."""

    model: ChainModel
    atom: Float[Array, ""]
    is_valid: Any

    def chain(self) -> AbsorbingChain:
        chain = self.model.chain()
        return chain._replace(start=nan_unless(self.is_valid, chain.start))

    def mixture(self) -> Mixture:
        walk = _Walk.of(self.chain())
        search = walk.search if self.model.size.states >= _MANY_STATES else None
        return Mixture(self.atom, walk.total, walk.curves, search=search)

    def moments(self, highest: int) -> Array:
        """E[X^k] = k! start (-T)^-k success, among those that end well."""
        chain = self.chain()
        solve = (
            chain.resolvent(0.0) if chain.resolvent else functools.partial(_iterated_solve, chain)
        )

        def raise_order(v: Vector, k: Array) -> tuple[Vector, Array]:
            v = jax.tree.map(lambda x: k * x, solve(v))
            return v, _dot(chain.start, v)

        orders = jnp.arange(1, highest + 1, dtype=self.atom.dtype)
        sums = lax.scan(raise_order, chain.success, orders)[1]
        return jnp.append(1, sums / (self.atom + _dot(chain.start, chain.success)))

    def var(self) -> Array:
        chain = self.chain()
        if chain.resolvent is None or chain.squared_steps is None:
            return super().var()
        solve = chain.resolvent(0.0)
        means = jax.tree.map(operator.truediv, solve(chain.success), chain.success)
        last_step = jax.tree.map(lambda exits, mean: exits * mean**2, chain.exits, means)
        steps = jax.tree.map(operator.add, chain.squared_steps(means), last_step)
        start, success, means = (ravel_pytree(v)[0] for v in (chain.start, chain.success, means))
        total = _dot(chain.start, solve(steps))
        return absorption_variance(self.atom, start * success, means, total)


class _InvertedAbsorption(InvertedTime):
    time: _UniformisedTime
    grid: Grid = static()

    @property
    def order(self) -> int:
        return math.isqrt(self.time.model.size.entries)

    def transforms(self, s: Array) -> Array:
        chain = self.time.chain()
        assert chain.resolvent is not None
        solve = chain.resolvent(s)
        both = jax.tree.map(lambda *v: jnp.stack(v).astype(s.dtype), chain.success, chain.exits)
        tail, density = jax.vmap(lambda v: _dot(chain.start, solve(v)))(both)
        return jnp.stack([tail, density / s, density])

    def known_part(self, t: Array) -> float:
        return 0.0

    def mixture(self) -> Mixture:
        return self.inverted(self.time.atom, self.time.mixture().rest)


def _dot(left: Vector, right: Vector) -> Array:
    return jax.tree.reduce(operator.add, jax.tree.map(lambda a, b: (a * b).sum(), left, right))


class _Walk(NamedTuple):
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
    def of(cls, chain: AbsorbingChain) -> "_Walk":
        leaving, onward = chain.leaving(), jax.linear_transpose(chain.ahead, chain.start)
        rate = uniform_rate(leaving)

        def step(state: tuple[Vector, Array]) -> tuple[Vector, Array]:
            x, absorbed = state
            moved = jax.tree.map(
                lambda x, into, out: x + (into - out * x) / rate, x, *onward(x), leaving
            )
            return moved, absorbed + _dot(x, chain.exits) / rate

        def read(state: tuple[Vector, Array]) -> Curves:
            return Curves(state[1], _dot(state[0], chain.success), _dot(state[0], chain.exits))

        first = jax.tree.map(lambda x: _scale(rate.dtype) * x, chain.start), 0 * rate
        return cls(first, step, read, rate, _dot(chain.start, chain.success))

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

        def unfinished(log: _WalkLog) -> Array:
            needed = count_beyond(last_time(log.above), rounding_depth(dtype))
            return (log.steps < most) & (log.steps < needed)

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
        return jnp.where(target.wanted, jnp.where(log.steps < most, found, jnp.nan), guess)


class _WalkLog(NamedTuple):
    steps: Array
    state: Any
    readings: Float[Array, "most 3"]
    above: Array  # how many of them have an sf above the tail that is sought


def _scale(dtype: np.dtype) -> float:
    """Mass stops decaying once its decrements underflow, so it is scaled up until the end."""
    return epsilon(dtype) ** -1.5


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
