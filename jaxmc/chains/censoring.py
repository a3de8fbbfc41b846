"""Stationary laws by censoring: the levels are removed one at a time, and then put back.

No diagonal of a local block is read, so probabilities and rates are treated alike. Nothing is
subtracted, so every probability has a small relative error.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.chain import bottom_vector
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import Status
from jaxmc.distributions.levels import LevelDistribution
from jaxmc.distributions.tail import Tail
from jaxmc.linalg import binary
from jaxmc.linalg.inverse import sojourn_times
from jaxmc.linalg.series import lengthened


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


class LevelBlocks(NamedTuple):
    """One entry of each stack of a `Boundary`."""

    down: Float[Array, "width width"]
    local: Float[Array, "width width"]
    up: Float[Array, "width width"]


class Stretch(NamedTuple):
    """Some `levels` of a boundary, whose `blocks` are made one level at a time, all of one size."""

    levels: range
    blocks: Callable[[Array], LevelBlocks]


class Censoring(Pytree):
    """What is left of level 0, and the matrices that give the higher levels from the lower.

    Attributes:
        bottom: The chain that is watched only at level 0.
        ratios: For each level n from 1, the R_j in pi_n = pi_(n-1) R_1 + pi_(n-2) R_2 + ...
        tail: The like for the levels that repeat for ever, if there is no top.
        visits: The time at level 1, by phase, before the chain falls to level 0.
        sizes: As in `Boundary`.
    """

    bottom: Float[Array, "m0 m0"]
    ratios: Float[Array, "levels longest width width"]
    tail: Tail | None
    visits: Float[Array, "width width"]
    sizes: tuple[int, ...] = static()

    def law(self, status: Status) -> LevelDistribution:
        """The stationary law of a QBD."""
        status, pi0 = bottom_vector(status, self.bottom)
        vectors, _ = level_vectors(pi0, self.ratios)
        if self.tail is None:
            return LevelDistribution.normalized(status, vectors, None, self.sizes)
        tail = self.tail.with_source(vectors[-1:, : self.sizes[-1]])
        return LevelDistribution.normalized(status, vectors[:-1], tail, self.sizes)

    def busy_period(self) -> Float[Array, " m1"]:
        """For a QBD: the time at level 1, and the time that each unit of it brings higher up."""
        time = jnp.ones_like(self.visits[0])
        if self.tail is not None:
            time = time.at[: self.sizes[-1]].set(self.tail.resolvent.sum(1))
        time, _ = lax.scan(lambda t, R: (1 + R @ t, None), time, self.ratios[1:, 0], reverse=True)
        return (self.visits @ time)[: self.sizes[1]]


class Batches(NamedTuple):
    """Climbs of several levels. A batch first makes the moves `up` of the levels on its way.

    Attributes:
        direct: The rates of climbing 1, 2, ... levels in one jump.
        to_top: The rates of first reaching the top from 1, 2, ... levels below, also from above.
    """

    direct: Float[Array, "longest width width"]
    to_top: Float[Array, "longest width width"]


def censor_levels(
    lower: Boundary, top: Array, tail: Tail | None, batches: Batches | None = None
) -> Censoring:
    """Censor from the top down. `top` holds the rates of returning to the level above `lower`.

    With U_k for those rates at level k, a QBD has R_k = up_k (-U_(k+1))^-1 and U_k = local_k +
    R_k down_k. With `batches`, a fall also ends the climbs that had overshot level k.
    """

    def descend(above: _Level, blocks: Any) -> tuple[_Level, Array]:
        down, local, up, size_above = blocks
        if batches is None:
            return _descend(above.returns, LevelBlocks(down, local, up), size_above)
        visits = _visits(above.returns, down, size_above)
        ratios = above.entries @ visits
        falls = up @ ratios @ down
        entries = batches.direct + lengthened(falls[1:], len(falls))
        return _Level(local + falls[0], visits, entries), ratios

    sizes = np.pad(lower.sizes[1:], (0, len(lower.local) + 1 - len(lower.sizes)), mode="edge")
    stacks = lower.down, lower.local, lower.up, sizes.astype(np.int32)
    highest = _Level(top, top, None if batches is None else batches.to_top)
    lowest, ratios = lax.scan(descend, highest, stacks, reverse=True)
    m0 = lower.sizes[0]
    return Censoring(lowest.returns[:m0, :m0], ratios, tail, lowest.visits, lower.sizes)


def _visits(returns: Array, down: Array, size: Array) -> Array:
    """(-U)^-1. Padding is never entered, and an exit keeps it from making U singular."""
    return sojourn_times(returns, down.sum(1) + (jnp.arange(len(down)) >= size))


class _Level(NamedTuple):
    """The highest level that is left."""

    returns: Array  # U
    visits: Array  # of the level above
    entries: Any  # as `Batches.to_top`, for this level


def _descend(returns: Array, blocks: LevelBlocks, size_above: Array) -> tuple[_Level, Array]:
    """Censor one level of a QBD, whose U is `returns`. The level below it has these `blocks`."""
    visits = _visits(returns, blocks.down, size_above)
    ratio = blocks.up @ visits
    return _Level(blocks.local + ratio @ blocks.down, visits, None), ratio[None]


def level_vectors(
    pi0: Float[Array, " m0"], ratios: Float[Array, "n longest m m"], lifts: Array | None = None
) -> tuple[Float[Array, "n+1 m"], Float[Array, "longest m"]]:
    """The vectors of all levels up to a factor, and the last few of them from the top down.

    With `lifts`, those last few make the moves of `Batches` at each level.
    """
    first = jnp.pad(pi0[None], ((0, ratios.shape[1] - 1), (0, ratios.shape[-1] - len(pi0))))
    window, (vectors, exponents) = lax.scan(_climb, first, (ratios, lifts))
    scales = _scales(exponents, pi0.dtype)
    return jnp.concatenate([first[:1], vectors]) * scales[:, None], scales[-1] * window


def _climb(window: Array, level: tuple[Array, Any]) -> tuple[Array, Any]:
    """One level up. Its power of 2 is kept apart until the end, so nothing can overflow."""
    ratio, lift = level
    window = window if lift is None else window @ lift
    window = jnp.concatenate([jnp.tensordot(window, ratio, 2)[None], window[:-1]])
    exponent = binary.exponent(window.sum())
    window *= binary.power_of_two(-exponent, window.dtype)
    return window, (window[0], exponent)


def _scales(exponents: Array, dtype: np.dtype) -> Array:
    """The factor of each level, from the power of 2 that each climb has set aside."""
    exponents = jnp.pad(exponents, (1, 0)).cumsum()
    return binary.power_of_two(exponents - exponents.max(), dtype)


def censor_infinite(boundary: Boundary, blocks: Float[Array, "3 m m"], G: Array) -> Censoring:
    """Censor a QBD whose `blocks` (down, local, up) repeat for ever."""
    top, tail = _repeating_part(blocks, G)
    return censor_levels(boundary, boundary.padded(top), tail)


def _repeating_part(blocks: Float[Array, "3 m m"], G: Array) -> tuple[Array, Tail]:
    """U for the first of those levels, and their recursion."""
    down, local, up = blocks
    top = local + up @ G
    return top, Tail.of(up[None], sojourn_times(top, down.sum(1)))


def law_in_stretches(
    status: Status, stretches: list[Stretch], sizes: tuple[int, ...], blocks: Array, G: Array
) -> LevelDistribution:
    """The law of such a QBD, if its boundary grows too wide to be stored. Only the ratios are."""
    returns, tail = _repeating_part(blocks, G)
    stacks = []
    for levels, blocks_of in reversed(stretches):

        def descend(returns: Array, n: Array, blocks_of: Any = blocks_of) -> tuple[Array, Array]:
            level, ratio = _descend(returns, blocks_of(n), jnp.asarray(sizes, jnp.int32)[n + 1])
            return level.returns, ratio

        returns = returns[: sizes[levels.stop], : sizes[levels.stop]]
        returns, ratios = lax.scan(
            jax.checkpoint(descend), returns, np.array(levels, np.int32), reverse=True
        )
        stacks.append(ratios)

    status, pi0 = bottom_vector(status, returns[: sizes[0], : sizes[0]])
    vectors, exponents = pi0[None], jnp.zeros(0, jnp.int32)
    for ratios in reversed(stacks):
        vectors = jnp.pad(vectors, ((0, 0), (0, ratios.shape[-1] - vectors.shape[1])))
        _, (higher, more) = lax.scan(_climb, vectors[-1:], (ratios, None))
        vectors, exponents = jnp.concatenate([vectors, higher]), jnp.append(exponents, more)
    vectors *= _scales(exponents, pi0.dtype)[:, None]
    return LevelDistribution.normalized(status, vectors[:-1], tail.with_source(vectors[-1:]), sizes)


def censor_finite(
    boundary: Boundary, blocks: Float[Array, "3 m m"], top: Float[Array, "m m"], levels: int
) -> Censoring:
    """Censor a QBD with this many levels, the last of which has the local block `top`."""
    count = levels - 1 - len(boundary.local)

    def extended(stack: Array, block: Array) -> Array:
        repeats = jnp.broadcast_to(boundary.padded(block), (count, *stack.shape[1:]))
        return jnp.concatenate([stack, repeats])

    down, local, up = map(extended, (boundary.down, boundary.local, boundary.up), blocks)
    return censor_levels(Boundary(down, local, up, boundary.sizes), boundary.padded(top), None)


def finite_mg1_law(
    status: Status, A: Float[Array, "n m m"], first_row: Float[Array, "n m m"], levels: int
) -> LevelDistribution:
    """The law of an M/G/1-type chain whose climbs stop at the last of so many `levels`.

    `first_row[k]` leads from level 0 to level k. Only the next level up can fall to each, so the
    levels are censored from the bottom, which takes one row of blocks where the top would take all.
    """
    # A climb or a fall may be so rare that it underflows, but the levels must stay joined.
    least = float(jnp.finfo(A.dtype).tiny) ** 0.45

    def censor(row: Array, _: None) -> tuple[Array, Array]:
        """`row` has the moves from the lowest level that is left, by how far they climb."""
        ratio = A[0] @ sojourn_times(row[0], jnp.maximum(row[1:].sum((0, 2)), least))
        return lengthened(A[1:] + ratio @ row[1:], len(A)), ratio

    def descend(phases: Array, ratio: Array) -> tuple[Array, Any]:
        below = phases @ ratio + least * phases
        growth = 1 / below.sum()
        return below * growth, (below * growth, growth)

    row, ratios = lax.scan(jax.checkpoint(censor), first_row, length=levels - 1)
    status, top = bottom_vector(status, row.sum(0))
    phases, growths = lax.scan(descend, top, ratios, reverse=True)[1]
    # The masses are multiplied from level 0, which keeps the derivatives of light traffic accurate.
    masses, _ = level_vectors(jnp.ones(1, A.dtype), growths[:, None, None, None])
    head = masses * jnp.concatenate([phases, top[None]])
    return LevelDistribution.normalized(status, head, None, (len(top),))


def birth_death_law(
    status: Status, up: Float[Array, " levels"], down: Float[Array, " levels"], *, endless: bool
) -> LevelDistribution:
    """The law of a QBD with one phase, from the rates out of each level. Once 0, `up` stays so.

    It is what censoring gives, from a program that is smaller and several times faster.
    If `endless`, the last level repeats for ever. The products are summed as logarithms, which
    cannot overflow, and the rounding of that sum is carried along (Kahan), since it may be large.
    """
    ratios = up[:-1] / down[1:]
    underflow = 2 * math.log(jnp.finfo(up.dtype).tiny)
    logs = jnp.where(ratios == 0, underflow, jnp.log(jnp.where(ratios == 0, 1, ratios)))

    def add(sums: tuple[Array, Array], log: Array) -> tuple[Any, Any]:
        total, lost = sums
        new = total + (log + lost)
        return (new, lax.stop_gradient((total - new) + log + lost)), sums

    zero = jnp.zeros((), up.dtype)
    _, (totals, lost) = lax.scan(add, (zero, zero), jnp.pad(logs, (0, 1)))
    odds = jnp.exp((totals - lax.stop_gradient(totals.max())) + lost)[:, None]
    if not endless:
        return LevelDistribution.normalized(status, odds, None, (1,))
    tail = Tail.of(up[-1:, None, None], 1 / down[-1:, None]).with_source(odds[-1:])
    return LevelDistribution.normalized(status, odds[:-1], tail, (1,))
