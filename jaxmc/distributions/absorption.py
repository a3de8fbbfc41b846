"""The time until a large, sparse Markov chain is absorbed, for the paths that end well."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon, negligible, sum_tolerance
from jaxmc.core.limits import SIMULATE, warn_if_slow
from jaxmc.core.pytree import static
from jaxmc.core.status import known, nan_unless
from jaxmc.distributions.absorbing_chain import (
    AbsorbingChain,
    ChainModel,
    Vector,
    Walk,
    dot,
    iterated_solve,
)
from jaxmc.distributions.base import Curves
from jaxmc.distributions.matrix_exponential import PhaseTypeTime
from jaxmc.distributions.mixture import MixedTime, Mixture
from jaxmc.distributions.moments import absorption_variance
from jaxmc.distributions.routes import Route
from jaxmc.distributions.time import Representation
from jaxmc.distributions.transform import InvertedTime
from jaxmc.linalg.laplace import Grid
from jaxmc.linalg.uniformisation import most_steps

# A step over this many states takes tens of milliseconds, and an answer needs hundreds of steps.
_MOST_STATES = 2**22
# From this many, the steps that a quantile saves repay the room for a reading of each step.
_MANY_STATES = 2**13
# A chain is first tried without the states that no tail above this one can feel. That suits any
# usual question. Next it loses only the square of rounding, for a tail down to 1e-21 in float64.
_USUAL_TAIL = 5e-4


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
        found = self._by_route(lambda form: form.quantile(q, upper=upper, mean=mean))
        return nan_unless(is_resolved, found)

    def moments(self, highest: int) -> Array:
        return self._unless_felt(highest, self._for_moments().moments(highest))

    def var(self) -> Array:
        return self._unless_felt(2, self._for_moments().var())

    def attempts(self) -> Iterator[Self] | None:
        return None if self.model.size.is_tiny else self._attempts(SparseTime._routes)

    def attempts_at_moments(self) -> Iterator[Self] | None:
        return None if self.model.size.is_tiny else self._attempts(lambda time: [time.route])

    def announce(self, points: int) -> None:
        states = self.model.size.states
        if self.route is Route.UNIFORM and _MANY_STATES <= states <= _MOST_STATES:
            steps = np.fmin(self._steps() / 2, most_steps(states)).max()
            what = f"this time has a chain of {states:,} states to follow step by step"
            warn_if_slow(what, updates=states * steps)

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
            "transform cannot resolve it there. Or it varies too little for this precision. Its "
            f"mean() is exact, and {SIMULATE}"
        )

    def _attempts(self, routes_of: Callable[[Self], list[Route]]) -> Iterator[Self]:
        """The best route for each shortened chain, and then every route for the whole one."""
        if not self._is_complete():
            yield self
            return
        whole, states, dtype = self.model, 0, self.atom.dtype
        shares = _USUAL_TAIL * sum_tolerance(dtype), epsilon(dtype) ** 2
        for share in shares if self.weight is not None else ():
            short, dropped = whole.shortened(share * np.asarray(known(self.weight)))
            if states < short.size.states < whole.size.states:
                states, attempt = short.size.states, dataclasses.replace(self, model=short)
                yield dataclasses.replace(attempt, route=routes_of(attempt)[0], dropped=dropped)
        yield from (dataclasses.replace(self, route=route) for route in routes_of(self))

    def _steps(self) -> Any:
        """About as many as uniformisation takes to the horizon. The values are known."""
        model, horizon = known((self.model, self.horizon)) or (self.model, self.horizon)
        return model.fastest() * np.asarray(horizon)

    def _routes(self) -> list[Route]:
        return self.model.size.routes(self.model.size.is_stiff(self._steps()))

    def _is_complete(self) -> bool:
        if self.missing is None:
            return True
        return not (np.asarray(known(self.missing)) > sum_tolerance(self.atom.dtype)).any()

    def _resolves(self, tail: Array) -> Array | bool:
        """Whether a share of those who end well stands clear of what was dropped."""
        if self.dropped is None or self.weight is None:
            return True
        return ~(self.dropped > sum_tolerance(tail.dtype) * tail * (self.atom + self.weight))

    def _unless_felt(self, order: int, moments: Array) -> Array:
        """The last exp(-x) of an exponential law holds exp(-x) x^k / k! of moment k."""
        if self.dropped is None or self.weight is None:
            return moments
        depth = jnp.log(self.weight / (self.dropped + negligible(moments.dtype) * self.weight))
        gain = jnp.exp(order * jnp.log(depth) - math.lgamma(order + 1))
        share = self.weight / (self.atom + self.weight)
        return nan_unless(self._resolves(share / jnp.maximum(gain, 1)), moments)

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
        walk = Walk.of(self.chain())
        search = walk.search if self.model.size.states >= _MANY_STATES else None
        return Mixture(self.atom, walk.total, walk.curves, search=search)

    def moments(self, highest: int) -> Array:
        """E[X^k] = k! start (-T)^-k success, among those that end well."""
        chain = self.chain()
        solve = (
            chain.resolvent(0.0) if chain.resolvent else functools.partial(iterated_solve, chain)
        )

        def raise_order(v: Vector, k: Array) -> tuple[Vector, Array]:
            v = jax.tree.map(lambda x: k * x, solve(v))
            return v, dot(chain.start, v)

        orders = jnp.arange(1, highest + 1, dtype=self.atom.dtype)
        sums = lax.scan(raise_order, chain.success, orders)[1]
        return jnp.append(1, sums / (self.atom + dot(chain.start, chain.success)))

    def var(self) -> Array:
        chain = self.chain()
        if chain.resolvent is None or chain.squared_steps is None:
            return super().var()
        solve = chain.resolvent(0.0)
        means = jax.tree.map(operator.truediv, solve(chain.success), chain.success)
        last_step = jax.tree.map(lambda exits, mean: exits * mean**2, chain.exits, means)
        steps = jax.tree.map(operator.add, chain.squared_steps(means), last_step)
        start, success, means = (ravel_pytree(v)[0] for v in (chain.start, chain.success, means))
        total = dot(chain.start, solve(steps))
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
        tail, density = jax.vmap(lambda v: dot(chain.start, solve(v)))(both)
        return jnp.stack([tail, density / s, density])

    def known_part(self, t: Array) -> float:
        return 0.0

    def mixture(self) -> Mixture:
        return self.inverted(self.time.atom, self.time.mixture().rest)
