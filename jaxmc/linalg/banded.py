"""Block elimination in a banded generator, from the highest level down.

As in `sojourn_times`, no diagonal is read and nothing is subtracted, so every entry of a solution
has a small relative error. Eliminating a level is censoring it: the chain is then watched only on
the levels below.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from jaxmc.linalg.inverse import sojourn_times


class Band(NamedTuple):
    """So many `levels` of `width` states each. A move goes at most `up` or `down` levels.

    State i of level k has the position k * width + i.
    """

    levels: int
    width: int
    up: int
    down: int

    @property
    def size(self) -> int:
        """The number of states."""
        return self.levels * self.width

    @property
    def entries(self) -> int:
        """The size of the larger of the two factors."""
        return self.size * self.width * max(self.up, self.down)

    def blocks(
        self, sources: Int[Array, " moves"], targets: Int[Array, " moves"], rates: Array
    ) -> Inexact[Array, "levels kinds width width"]:
        """For each level: its local block, those that lead up to it, and those that lead down.

        Moves to a position past the last are left out.
        """
        (source, i), (target, j) = (jnp.divmod(x, self.width) for x in (sources, targets))
        kind = jnp.where(target >= source, target - source, self.up + source - target)
        blocks = jnp.zeros((self.levels, 1 + self.up + self.down, *[self.width] * 2), rates.dtype)
        return blocks.at[jnp.maximum(source, target), kind, i, j].add(rates, mode="drop")


class BandFactors(NamedTuple):
    """Minus the generator is (I - ratios) visits^-1 (I - falls).

    Attributes:
        ratios: The time at level k, for a unit of time at level k - 1, k - 2, ...
        visits: The time at level k before the chain falls below it, or exits.
        falls: The chances that it then lands at level k - 1, k - 2, ...
    """

    ratios: Inexact[Array, "levels up*m m"]
    visits: Inexact[Array, "levels m m"]
    falls: Inexact[Array, "levels m down*m"]

    def transposed(self) -> "BandFactors":
        """The factors that solve for row vectors."""
        return BandFactors(self.falls.mT, self.visits.mT, self.ratios.mT)

    def solve(self, v: Inexact[Array, " size *columns"]) -> Inexact[Array, " size *columns"]:
        """(-T)^-1 v, for the sub-generator T."""
        levels, m, _ = self.visits.shape

        def descend(passed: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
            own = level[0] + passed[:m]
            return jnp.pad(passed[m:], ((0, m), (0, 0))) + level[1] @ own, own

        def climb(below: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
            own = level[0] + level[1] @ below
            return jnp.concatenate([own, below[:-m]]), own

        columns = v.reshape(levels, m, -1).astype(self.visits.dtype)
        passed, below = (
            jnp.zeros((rows, columns.shape[2]), columns.dtype)
            for rows in (self.ratios.shape[1], self.falls.shape[2])
        )
        gathered = lax.scan(descend, passed, (columns, self.ratios), reverse=True)[1]
        return lax.scan(climb, below, (self.visits @ gathered, self.falls))[1].reshape(v.shape)


class _Censored(NamedTuple):
    """What the levels that are gone add to the highest of those that are left."""

    fill: Array  # block (i, j) leads from i levels under the highest to j levels under it
    exits: Array
    local: Array  # of the last level to go


def eliminate(
    band: Band,
    blocks: Array,
    unused: Bool[Array, " size"],
    *,
    exits: Inexact[Array, " size"] | None = None,
    fill: Array | None = None,
) -> tuple[BandFactors, Inexact[Array, "m m"]]:
    """The factors, and the local block of the chain that is watched only at level 0.

    Args:
        band: The shape of the chain.
        blocks: As from `band.blocks`.
        unused: The states whose visits do not matter. They are given an exit, to keep those finite.
        exits: The rates of leaving the chain, if it has any.
        fill: If the levels go on for ever, the returns by way of those that are not in `blocks`.
    """
    m, up = band.width, band.up

    def censor(above: _Censored, level: tuple[Array, Array, Any]) -> tuple[_Censored, BandFactors]:
        own, unused, leaving = level
        fill, passed = jnp.pad(above.fill, (0, m)), jnp.pad(above.exits, (0, m))
        local, leaving = own[0] + fill[:m, :m], 0 if exits is None else leaving + passed[:m]
        inward = own[1 : up + 1].reshape(-1, m) + fill[m:, :m]
        outward = own[up + 1 :].swapaxes(0, 1).reshape(m, -1) + fill[:m, m:]
        visits = sojourn_times(local, outward.sum(1) + leaving + unused)
        ratios = inward @ visits
        # Passing on exits of 0 would let their derivative overflow where the chain drifts up.
        passed = above.exits if exits is None else passed[m:] + ratios @ leaving
        below = _Censored(fill[m:, m:] + ratios @ outward, passed, local)
        return below, BandFactors(ratios, visits, visits @ outward)

    first: Any = jnp.zeros((up * m, band.down * m), blocks.dtype)
    if fill is not None:
        first = first.at[: len(fill), : fill.shape[1]].set(fill)
    top = _Censored(first, jnp.zeros_like(first[:, 0]), blocks[-1, 0])
    levels = blocks, unused.reshape(-1, m), None if exits is None else exits.reshape(-1, m)
    bottom, factors = lax.scan(censor, top, levels, reverse=True)
    return factors, bottom.local


def qbd_factors(
    ahead: Callable[[Array], Array], exits: Inexact[Array, "levels *phases"]
) -> BandFactors:
    """Those of a chain that moves one level at a time, and leaves at the rates `exits`.

    `ahead` takes v to sum_j rate(i -> j) v_j. Levels that are three apart never meet in it, so the
    blocks are read off combs of them.
    """
    band, n = Band(len(exits), exits[0].size, up=1, down=1), np.arange(len(exits))
    # Without the barrier, XLA would take seconds to work out the combs as constants.
    teeth = lax.optimization_barrier(jnp.eye(3 * band.width, dtype=exits.real.dtype))
    combs = teeth.reshape(-1, 3, band.width)[:, n % 3]
    images = jax.vmap(ahead)(combs.reshape(-1, *exits.shape))
    images = images.reshape(3, band.width, band.levels, band.width).transpose(0, 2, 3, 1)
    # From level n to itself, from n - 1 up to it, and from it down to n - 1.
    blocks = images[np.stack([n, n, n - 1], 1) % 3, np.stack([n, n - 1, n], 1)]
    blocks = blocks.at[0, 1:].set(0).astype(exits.dtype)
    return eliminate(band, blocks, jnp.zeros(band.size, bool), exits=exits.ravel())[0]
