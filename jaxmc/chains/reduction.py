"""The stationary law of a QBD, by censoring its levels one at a time from the top.

No diagonal of a local block is read, so probabilities and rates are treated alike, and nothing
is subtracted, so every probability has a small relative error.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.chain import bottom_vector
from jaxmc.chains.levels import LevelDistribution
from jaxmc.chains.tail import Tail
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import Status
from jaxmc.linalg import binary, sojourn_times


class Boundary(Pytree):
    """Levels 0 to b - 1 of a QBD, in blocks that are padded with zeros to one size.

    `up[k]` leads from level k to k + 1, and `down[k]` leads back. Level k has `sizes[k]` phases,
    and the last size is that of level b and all above it.
    """

    down: Float[Array, "b width width"]
    local: Float[Array, "b width width"]
    up: Float[Array, "b width width"]
    sizes: tuple[int, ...] = static()

    def padded(self, block: Float[Array, "m m"]) -> Float[Array, "width width"]:
        """A repeating block, in the size of these."""
        return jnp.pad(block, (0, self.local.shape[-1] - len(block)))


class Reduction(Pytree):
    """The matrices R_k in pi_(k+1) = pi_k R_k, and what is left of level 0.

    `tail` has the one that repeats for ever, if there is no top. `visits` is the time at level
    1, by phase, before the chain falls to level 0.
    """

    bottom: Float[Array, "m0 m0"]
    ratios: Float[Array, "n width width"]
    tail: Tail | None
    visits: Float[Array, "width width"]
    sizes: tuple[int, ...] = static()

    def law(self, status: Status) -> LevelDistribution:
        """Multiply upward from level 0. Powers of 2 are kept apart, so nothing can overflow."""
        status, pi0 = bottom_vector(status, self.bottom)

        def climb(vector: Array, ratio: Array) -> tuple[Array, Any]:
            vector = vector @ ratio
            exponent = binary.exponent(vector.sum())
            vector = vector * binary.power_of_two(-exponent, vector.dtype)
            return vector, (vector, exponent)

        first = jnp.pad(pi0, (0, self.ratios.shape[-1] - len(pi0)))
        _, (vectors, exponents) = lax.scan(climb, first, self.ratios)
        exponents = jnp.pad(exponents.cumsum(), (1, 0))
        scales = binary.power_of_two(exponents - exponents.max(), first.dtype)
        vectors = jnp.concatenate([first[None], vectors]) * scales[:, None]
        if self.tail is None:
            return LevelDistribution.normalized(status, vectors, None, self.sizes)
        tail = self.tail.with_source(vectors[-1:, : self.sizes[-1]])
        return LevelDistribution.normalized(status, vectors[:-1], tail, self.sizes)

    def busy_period(self) -> Float[Array, " m1"]:
        """The time at level 1, and with each unit of it R_1 (1 + R_2 (1 + ...)) higher up."""
        time = jnp.ones_like(self.visits[0])
        if self.tail is not None:
            time = time.at[: self.sizes[-1]].set(self.tail.resolvent.sum(1))
        time, _ = lax.scan(lambda t, R: (1 + R @ t, None), time, self.ratios[1:], reverse=True)
        return (self.visits @ time)[: self.sizes[1]]


def reduce_infinite(boundary: Boundary, blocks: Float[Array, "3 m m"], G: Array) -> Reduction:
    """Censor a QBD whose `blocks` (down, local, up) repeat for ever."""
    down, local, up = blocks
    top = local + up @ G
    return _reduce(
        boundary, boundary.padded(top), Tail.of(up[None], sojourn_times(top, down.sum(1)))
    )


def reduce_finite(
    boundary: Boundary, blocks: Float[Array, "3 m m"], top: Float[Array, "m m"], levels: int
) -> Reduction:
    """Censor a QBD with this many levels, the last of which has the local block `top`."""
    count = levels - 1 - len(boundary.local)

    def extended(stack: Array, block: Array) -> Array:
        repeats = jnp.broadcast_to(boundary.padded(block), (count, *stack.shape[1:]))
        return jnp.concatenate([stack, repeats])

    down, local, up = map(extended, (boundary.down, boundary.local, boundary.up), blocks)
    return _reduce(Boundary(down, local, up, boundary.sizes), boundary.padded(top), None)


def _reduce(lower: Boundary, top: Array, tail: Tail | None) -> Reduction:
    """R_k = up_k (I - U_(k+1))^-1 and U_k = local_k + R_k down_k, from the U of the top."""

    def descend(state: tuple[Array, Array], level: Any) -> tuple[Any, Array]:
        down, local, up, size_above = level
        # Padding is never entered, and an exit keeps it from making U singular.
        visits = sojourn_times(state[0], down.sum(1) + (jnp.arange(len(down)) >= size_above))
        ratio = up @ visits
        return (local + ratio @ down, visits), ratio

    sizes = np.pad(lower.sizes[1:], (0, len(lower.local) + 1 - len(lower.sizes)), mode="edge")
    stacks = lower.down, lower.local, lower.up, sizes.astype(np.int32)
    (bottom, visits), ratios = lax.scan(descend, (top, top), stacks, reverse=True)
    m0 = lower.sizes[0]
    return Reduction(bottom[:m0, :m0], ratios, tail, visits, lower.sizes)
