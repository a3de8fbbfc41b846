"""The heaviest atoms of a sum of draws from a sample, in arrays of a size that JAX can fix."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.distributions.mixture import just_after

# The distinct samples, and the distinct sums, that are listed. Any other atom holds less than 1/128
# of the mass. A convolution sorts as many numbers as their product, which takes some 20 ms.
_MOST_VALUES, _MOST_SUMS = 128, 1024


class Atoms(NamedTuple):
    """A measure with these `masses` at these `values`. Entries of mass 0 are padding."""

    values: Float[Array, " n"]
    masses: Float[Array, " n"]


def heaviest_sums(samples: Float[Array, " n"], weights: Float[Array, " k"]) -> Atoms:
    """Atoms of the mixture in which the sum of j + 2 draws has `weights[j]`, by Horner's rule.

    They are all of its atoms, unless there are too many distinct samples or sums to list.
    """
    draw = Atoms(samples, jnp.full_like(samples, 1 / len(samples)))
    draw = _heaviest(draw, min(len(samples), _MOST_VALUES))
    size = min(math.comb(len(draw.values) + len(weights) + 1, len(draw.values)), _MOST_SUMS)

    def add_draw(total: Atoms, weight: Array) -> tuple[Atoms, None]:
        values = jnp.append(total.values[:, None] + draw.values, 0)
        masses = jnp.append(total.masses[:, None] * draw.masses, weight)
        return _heaviest(Atoms(values, masses), size), None

    zeros = jnp.zeros(size, samples.dtype)
    first = Atoms(zeros, zeros.at[0].set(weights[-1]))
    return lax.scan(add_draw, first, jnp.pad(weights[:-1], (2, 0)), reverse=True)[0]


def _heaviest(atoms: Atoms, count: int) -> Atoms:
    """Join the values that differ only by rounding, and keep the `count` heaviest."""
    order = jnp.argsort(lax.stop_gradient(atoms.values))
    values, masses = atoms.values[order], atoms.masses[order]
    fixed, weights = lax.stop_gradient((values, masses))
    is_new = jnp.append(True, fixed[1:] > just_after(fixed[:-1]))
    group = jnp.cumsum(is_new, dtype=jnp.int32) - 1
    total = functools.partial(jax.ops.segment_sum, segment_ids=group, num_segments=len(group))

    # A group lies at its least value, and moves as the mean of its members does.
    weight = total(weights)
    shift = total(weights * (values - fixed)) / jnp.where(weight > 0, weight, 1)
    kept = lax.top_k(weight, count)[1]
    return Atoms((total(jnp.where(is_new, fixed, 0)) + shift)[kept], total(masses)[kept])
