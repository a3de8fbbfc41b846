"""A finite chain that is given by its moves: where it is at a time, and when it is absorbed."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core.arrays import epsilon, namespace, negligible
from jaxmc.core.pytree import Pytree, static
from jaxmc.distributions.absorbing_chain import AbsorbingChain, ChainModel
from jaxmc.distributions.routes import ChainSize, Route
from jaxmc.linalg.banded import Band, BandFactors, eliminate
from jaxmc.linalg.exponential import evolve
from jaxmc.linalg.laplace import Grid, invert
from jaxmc.linalg.uniformisation import poisson_mixture, uniform_rate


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

    @property
    def size(self) -> ChainSize:
        """Its states, and the entries of its factors."""
        return ChainSize(self.band.size, self.band.entries)

    def is_stiff(self, t: Array) -> Bool[Array, ""]:
        """Whether uniformisation would be the slower route to the time t."""
        return self.size.is_stiff(lax.stop_gradient(self.leaving().max() * t))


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
            lambda: occupancy(generator, start, t, generator.size.stiff_routes()[0]),
            lambda: _uniformised(generator, start, jnp.where(is_stiff, 0, t)),
        )
    if route is Route.DENSE:
        n = generator.band.size
        rates = jnp.zeros((n, n), start.dtype).at[generator.sources, generator.targets]
        state = evolve(start, rates.add(generator.rates, mode="drop"), generator.exits(), t)
        return jnp.column_stack([state.occupancy, state.absorbed])
    # The series needs a time above 0. Before a small part of one step, a straight line is exact.
    rate, x = uniform_rate(generator.leaving()), jnp.append(start, 0)
    is_early = t * rate < epsilon(t.dtype) ** 0.5
    found = invert(_Resolvent(generator, start, route.grid), jnp.where(is_early, 1 / rate, t))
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


class Absorption(ChainModel):
    """A chain that ends well by way out number 0, with the chances `success`."""

    generator: SparseGenerator
    start: Float[Array, " size"]
    success: Float[Array, " size"]
    greatest_rate: Float[Array, ""]  # kept, so that choosing a route compiles nothing

    @property
    def size(self) -> ChainSize:
        return self.generator.size

    def fastest(self) -> Any:
        return namespace(self.greatest_rate).asarray(self.greatest_rate)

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
            resolvent=lambda s: generator.factors(s).solve,
            squared_steps=squared_steps,
        )
