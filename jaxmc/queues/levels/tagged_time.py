"""Waits and sojourns as the time until the chain of one customer ends in service."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.distribution import measure
from jaxmc.core.arrays import epsilon, sum_tolerance
from jaxmc.core.pytree import static
from jaxmc.core.status import is_traced, nan_unless
from jaxmc.linalg import sojourn_times
from jaxmc.queues.levels.absorption import (
    AbsorbingChain,
    dot,
    iterated_solve,
    squared_curves,
    walked_curves,
)
from jaxmc.queues.levels.tagged import Crowd, Line, Stay
from jaxmc.queues.model import SIMULATE
from jaxmc.queues.times import Mixture, TimeDistribution

# Squaring a matrix of the first order is as quick as a short walk. At the second it takes
# seconds, and is kept for a chain that proves too stiff to walk.
_ALWAYS_SQUARED, _MOST_SQUARED = 64, 2048
# A step over this many states takes tens of milliseconds, and a walk needs hundreds of steps.
MAX_STATES = 2**22


class TaggedTime(TimeDistribution):
    """The time of a customer who is served.

    Attributes:
        customer: Gives the chain, which starts with the share of arrivals that needs any time.
        missing: The share that the chain has no place for.
        atom: The share that needs no time.
        stiff: Whether to square the chain's matrix, though it is large.
    """

    customer: Line | Stay | Crowd
    missing: Float[Array, ""]
    atom: Float[Array, ""]
    stiff: bool = static(default=False)

    def _curve(self, t: Array, *, which: int) -> Array:
        return self._surely(lambda law: TimeDistribution._curve(law, t, which=which), t)

    def _quantile(self, q: Array, *, upper: bool) -> Array:
        return self._surely(lambda law: law._bounded_quantile(q, upper=upper), q)

    def _moment(self, *, order: int) -> Array:
        if order <= 1:
            return self.mean() ** order
        return self._surely(lambda law: law._higher_moment(order=order))

    def var(self) -> Float[Array, ""]:
        """The variance."""
        return self._surely(lambda law: TimeDistribution.var(law))

    def std(self) -> Float[Array, ""]:
        """The standard deviation."""
        return self._surely(lambda law: TimeDistribution.std(law))

    def _surely(self, ask: Callable[["TaggedTime"], Array], *points: Array) -> Array:
        """The answer, by squaring if a walk was too long. Concrete values never fail silently."""
        if (states := self.customer.states) > MAX_STATES:
            raise NotImplementedError(
                f"only mean() is available: the distribution of this time needs a chain of "
                f"{states:,} states, past the limit of {MAX_STATES:,}. {SIMULATE}"
            )
        answer = ask(self)
        found = answer, self.status.code, self.missing, points
        found = lax.stop_gradient(found) if is_traced(found) else found
        if is_traced(found):
            return answer
        values, code, missing, points = jax.tree.map(np.asarray, found)
        asked = (code == 0).reshape(code.shape + (1,) * (values.ndim - code.ndim))
        if not (np.isnan(values) & asked & ~np.isnan(sum(points))).any():
            return answer
        if (missing > sum_tolerance(self.dtype)).any():
            raise ValueError(
                f"only mean() is available: a share of {np.nanmax(missing):.3g} joins the line "
                f"beyond where it was cut. Pass a larger terms= to solve(). Or {SIMULATE}"
            )
        if states <= _MOST_SQUARED and not self._is_squared:
            return dataclasses.replace(self, stiff=True)._surely(ask, *points)
        raise ValueError(
            f"this time is too long beside the fastest rate of its chain, whose {states:,} "
            f"states can only be followed step by step. Its mean() is exact, and {SIMULATE}"
        )

    @property
    def _is_squared(self) -> bool:
        return self.stiff or self.customer.states <= _ALWAYS_SQUARED

    def _positive_part(self) -> tuple[Array, AbsorbingChain]:
        """The share of arrivals whose time is positive and ends well, and their chain."""
        chain = self.customer.chain()
        share = dot(chain.start, chain.success)
        size = lax.stop_gradient(share)
        # If nobody waits, any start will do. Dividing twice keeps a tiny share from being squared.
        is_some = size > float(jnp.finfo(size.dtype).tiny) / epsilon(size.dtype)
        size = jnp.where(is_some, size, 1)
        start = jax.tree.map(lambda x, e: jnp.where(is_some, x / size, e), chain.start, chain.exits)
        start = jax.tree.map(lambda x: x / dot(start, chain.success), start)
        complete = self.missing <= sum_tolerance(self.dtype)
        return nan_unless(complete, share), chain._replace(start=nan_unless(complete, start))

    def _mixture(self) -> Mixture:
        rest, chain = self._positive_part()
        curves = squared_curves if self._is_squared else walked_curves
        mean = self.average * (self.atom + rest) / rest
        mean = jnp.where((mean > 0) & (mean < jnp.inf), mean, 1 / dot(chain.start, chain.exits))
        return Mixture(0.0, self.atom, rest, mean, functools.partial(curves, chain))

    @measure
    def _bounded_quantile(self, q: Array, *, upper: bool) -> Array:
        """Where nobody ever waits, not even the last quantile is infinite."""
        time = TimeDistribution._quantile(self, q, upper=upper)
        return jnp.where((self.average == 0) & (time == jnp.inf), 0, time)

    @measure
    def _higher_moment(self, *, order: int) -> Array:
        """E[X^k] = k! start (-T)^-k success, among those who are served."""
        rest, chain = self._positive_part()
        start, last, solve = chain.start, chain.success, chain.solve
        if solve is None and self._is_squared:
            start, rates, exits = chain.dense()
            last, solve = jnp.ones_like(start), sojourn_times(rates, exits).dot
        solve = solve or functools.partial(iterated_solve, chain)

        def raise_order(v: Array, k: Array) -> tuple[Array, None]:
            return jax.tree.map(lambda x: k * x, solve(v)), None

        last, _ = lax.scan(raise_order, last, jnp.arange(1, order + 1, dtype=rest.dtype))
        return dot(start, last) * rest / (self.atom + rest)
