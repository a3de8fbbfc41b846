"""A finite chain that is given by its moves: where it is at a time, and when it is absorbed.

There are two routes. Uniformisation keeps relative accuracy, but takes a step for each event at the
fastest rate. So a stiff chain is squared as a dense matrix if it is small. If it is not, its
Laplace transform is inverted, which takes a banded elimination at each node.
"""

import dataclasses
import enum
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core.arrays import epsilon, negligible
from jaxmc.core.limits import MAX_ENTRIES
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import known
from jaxmc.distributions.absorption import AbsorbingChain, SparseTime
from jaxmc.distributions.base import Curves
from jaxmc.distributions.mixture import Mixture
from jaxmc.distributions.time import Representation
from jaxmc.distributions.transform import MORE_NODES, InvertedTime
from jaxmc.linalg.banded import Band, BandFactors, eliminate
from jaxmc.linalg.exponential import evolve
from jaxmc.linalg.laplace import Grid, invert
from jaxmc.linalg.uniformisation import most_steps, poisson_mixture, uniform_rate

# Up to the first order squaring is always quick, and up to the second it takes about a second.
_ALWAYS_DENSE, _MOST_DENSE = 64, 1024
# Inverting for every state keeps a complex number for each node, which is 270 MB at this size.
_MOST_INVERTED = 2**18
# A large chain counts as stiff once it would take this share of the steps that are allowed.
_STIFF_SHARE = 1 / 16
_GRID = Grid(agreement=1e-8)


class Route(enum.Enum):
    """How to find the exponential. `EITHER` leaves the choice to the compiled program."""

    UNIFORM = enum.auto()
    STIFF = enum.auto()
    MORE_NODES = enum.auto()
    EITHER = enum.auto()


class SparseGenerator(Pytree):
    """Moves between the positions of a band. A target of `band.size` + k is way out number k."""

    sources: Int[Array, " moves"]
    targets: Int[Array, " moves"]
    rates: Float[Array, " moves"]
    is_padding: Bool[Array, " size"]
    band: Band = static()

    def out_of(self, values: Array) -> Float[Array, " size"]:
        """For each state, the sum over its moves of the rate times the move's value."""
        return jax.ops.segment_sum(self.rates * values, self.sources, self.band.size)

    def exits(self, way: int | None = None) -> Float[Array, " size"]:
        """The rates into one way out, or into any."""
        size = self.band.size
        return self.out_of(self.targets >= size if way is None else self.targets == size + way)

    def leaving(self) -> Float[Array, " size"]:
        """The total rate out of each state."""
        return self.out_of(jnp.ones_like(self.rates))

    def at_targets(self, v: Float[Array, " size"]) -> Float[Array, " moves"]:
        """The entry of v for each move's target, which is 0 for a way out."""
        return v.at[self.targets].get(mode="fill", fill_value=0)

    def factors(self, s: Array | float = 0.0) -> BandFactors:
        """Those of s I - T, for the sub-generator T."""
        exits = self.exits() + s
        blocks = self.band.blocks(self.sources, self.targets, self.rates).astype(exits.dtype)
        return eliminate(self.band, blocks, self.is_padding, exits=exits)[0]

    def is_stiff(self, t: Array) -> Bool[Array, ""]:
        """Whether uniformisation would be the slower route to the time t."""
        n = self.band.size
        most = n**2 / 16 if n <= _MOST_DENSE else _STIFF_SHARE * most_steps(n)
        return lax.stop_gradient(self.leaving().max() * t) > most


def routes(band: Band, is_stiff: Any) -> list[Route]:
    """The routes to try in turn. `is_stiff` is None if a trace hides it."""
    if band.size <= _ALWAYS_DENSE:
        return [Route.STIFF]
    if band.size > _MOST_INVERTED or band.entries > MAX_ENTRIES:
        return [Route.UNIFORM]
    if is_stiff is None:
        return [Route.EITHER]
    stiff = [Route.STIFF] if band.size <= _MOST_DENSE else [Route.STIFF, Route.MORE_NODES]
    return [*stiff, Route.UNIFORM] if np.any(is_stiff) else [Route.UNIFORM, *stiff]


def _grid(route: Route) -> Grid:
    return _GRID._replace(last=MORE_NODES * _GRID.last) if route is Route.MORE_NODES else _GRID


def occupancy(
    generator: SparseGenerator,
    start: Float[Array, " size"],
    t: Float[Array, " times"],
    route: Route,
) -> Float[Array, "times size+1"]:
    """start exp(T t), followed by the mass that has left. It is NaN where the route fails."""
    if route is Route.UNIFORM:
        return _uniformised(generator, start, t)
    if route is Route.EITHER:
        is_stiff = generator.is_stiff(t.max())
        # Under `vmap` both run, so a stiff member takes no steps.
        return lax.cond(
            is_stiff,
            lambda: occupancy(generator, start, t, Route.STIFF),
            lambda: _uniformised(generator, start, jnp.where(is_stiff, 0, t)),
        )
    if (n := generator.band.size) <= _MOST_DENSE:
        rates = jnp.zeros((n, n), start.dtype).at[generator.sources, generator.targets]
        state = evolve(start, rates.add(generator.rates, mode="drop"), generator.exits(), t)
        return jnp.column_stack([state.occupancy, state.absorbed])
    # The series needs a time above 0. Before a small part of one step, a straight line is exact.
    rate, x = uniform_rate(generator.leaving()), jnp.append(start, 0)
    is_early = t * rate < epsilon(t.dtype) ** 0.5
    found = invert(_Resolvent(generator, start, _grid(route)), jnp.where(is_early, 1 / rate, t))
    found = found[:, 1:] - lax.stop_gradient(jnp.minimum(found[:, 1:], 0))
    return jnp.where(is_early[:, None], x + t[:, None] * _change(generator)(x), found)


def _change(generator: SparseGenerator) -> Callable[[Array], Array]:
    """The map from x to x Q, where the last entry of x stands for all the ways out."""
    n = generator.band.size
    leaving, targets = jnp.append(generator.leaving(), 0), jnp.minimum(generator.targets, n)
    return lambda x: (-leaving * x).at[targets].add(generator.rates * x[generator.sources])


def _uniformised(generator: SparseGenerator, start: Array, t: Array) -> Array:
    """From each time to the next, so that many times take little longer than the last alone."""
    rate, change = uniform_rate(generator.leaving()), _change(generator)

    def advance(x: Array, duration: Array) -> tuple[Array, Array]:
        x, is_done = poisson_mixture(
            lambda x: x + change(x) / rate, x, lambda x: x, rate * duration
        )
        return (jnp.where(is_done, x, jnp.nan),) * 2

    order = jnp.argsort(lax.stop_gradient(t))
    durations = jnp.diff(t[order], prepend=jnp.zeros(1, t.dtype))
    advance = advance if len(t) == 1 else jax.checkpoint(advance, prevent_cse=False)
    return lax.scan(advance, jnp.append(start, 0), durations)[1][jnp.argsort(order)]


class _Resolvent(Pytree):
    """The `Invertible` occupancy. The first curve, which is checked, sums a random half."""

    generator: SparseGenerator
    start: Float[Array, " size"]
    grid: Grid = static()

    is_discrete: ClassVar[bool] = False

    @property
    def curve_count(self) -> int:
        return len(self.start) + 2

    @property
    def order(self) -> int:
        return math.isqrt(self.generator.band.entries)

    def transforms(self, s: Array) -> Array:
        x = self.generator.factors(s).transposed().solve(self.start)
        half = np.random.default_rng(0).integers(2, size=len(x)).astype(self.start.dtype)
        return jnp.hstack([x @ half, x, x @ self.generator.exits() / s])

    def known_part(self, t: Array) -> float:
        return 0.0


class Absorption(Pytree):
    """A `ChainModel` that ends well by way out number 0, with the chances `success`."""

    generator: SparseGenerator
    start: Float[Array, " size"]
    success: Float[Array, " size"]

    @property
    def states(self) -> int:
        """The size of the chain."""
        return self.generator.band.size

    def chain(self) -> AbsorbingChain:
        """Padding ends at once, and no chance of success is quite 0."""
        generator, padding = self.generator, self.generator.is_padding
        success = jnp.where(padding, 1, jnp.maximum(self.success, negligible(self.success.dtype)))

        def squared_steps(means: Array) -> Array:
            steps = generator.at_targets(means) - means[generator.sources]
            return generator.out_of(generator.at_targets(success) * steps**2)

        return AbsorbingChain(
            self.start,
            generator.exits(0) + padding,
            success,
            ahead=lambda v: generator.out_of(generator.at_targets(v)),
            solve=generator.factors().solve,
            squared_steps=squared_steps,
        )


class _InvertedAbsorption(InvertedTime):
    model: Absorption
    atom: Float[Array, ""]
    grid: Grid = static()

    @property
    def order(self) -> int:
        return math.isqrt(self.model.generator.band.entries)

    def transforms(self, s: Array) -> Array:
        generator = self.model.generator
        columns = jnp.stack([self.model.success, generator.exits(0)], 1)
        tail, density = self.model.start @ generator.factors(s).solve(columns)
        return jnp.stack([tail, density / s, density])

    def known_part(self, t: Array) -> float:
        return 0.0

    def mixture(self) -> Mixture:
        return self.inverted(self.atom, self.model.start @ self.model.success)


class BandedTime(Representation):
    """A time that is 0 with the weight `atom`, and otherwise lasts until `model` ends well.

    The two weights sum to 1. Moments come from the banded factors, whatever the route.
    """

    model: Absorption
    atom: Float[Array, ""]
    is_stiff: Bool[Array, ""]
    route: Route = static()

    def curves(self, t: Array) -> Curves:
        return self._by_route(lambda form: form.curves(t))

    def quantile(self, q: Array, *, upper: bool, mean: Array) -> Array:
        return self._by_route(lambda form: form.quantile(q, upper=upper, mean=mean))

    def moments(self, highest: int) -> Array:
        return self._sparse().moments(highest)

    def var(self) -> Array:
        return self._sparse().var()

    def attempts(self) -> Iterator[Self]:
        for route in routes(self.model.generator.band, known(self.is_stiff)):
            yield dataclasses.replace(self, route=route)

    def obstacle(self) -> str:
        return (
            "this time is too long beside the fastest rate of its chain to be followed step by "
            "step, and inverting its transform cannot resolve it there. Its moments are exact"
        )

    def _sparse(self, missing: Any = 0) -> SparseTime:
        return SparseTime(self.model, self.atom, 0 * self.atom + missing)

    def _by_route(self, measure: Callable[[Representation], Any]) -> Any:
        def stiff() -> Any:
            if self.model.states <= _MOST_DENSE:
                return measure(dataclasses.replace(self._sparse(), dense=True).built())
            return measure(_InvertedAbsorption(self.model, self.atom, _grid(self.route)))

        if self.route is Route.EITHER:
            # Under `vmap` both run, and a chain that is all missing takes no steps.
            return lax.cond(self.is_stiff, stiff, lambda: measure(self._sparse(self.is_stiff)))
        return measure(self._sparse()) if self.route is Route.UNIFORM else stiff()
