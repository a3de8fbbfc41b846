"""The summary of measured times on a logarithmic grid."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# Differences of timestamps that are meant to be equal spread by up to about this, relatively.
_CONSTANT = 1e-6
# An octave is cut into 2^BITS equal bins, 3% to 6% wide. A time moves by 1.3% (rms) to the mean
# of its bin, which costs the maximum about 1e-4 of log-likelihood for each parameter.
BITS = 4
# Numbers of octaves are rounded up to a multiple of this, so that fits share compiled programs.
_OCTAVE_MULTIPLE = 8
# No rate is more than this over the shortest time, or less than its reciprocal over the longest.
# That is twice what an Erlang law of order 30 can need.
_REACH = 64.0
# Times below this share of the longest all fall in the first bin.
_RANGE = 2.0**-60


def require_variation(times: np.ndarray, name: str) -> None:
    """The likelihood of constant data grows without bound with the order."""
    if np.ptp(times) <= _CONSTANT * times.max():
        raise ValueError(
            f"{name} is constant, so there is no variability to fit; "
            f"use Deterministic({times.mean():.6g})"
        )


class Bins(NamedTuple):
    """The times between neighbouring nodes. Node 0 is at 0, and node 1 at the grid's `first`."""

    # How far along its bin the mean of the times in it lies, from 0 to 1.
    position: Float[np.ndarray, " bins"]
    # The share of all the data that falls in each bin.
    share: Float[np.ndarray, " bins"]

    @property
    def octaves(self) -> int:
        """How many doublings the bins span."""
        return len(self.share) >> BITS


class Grid(NamedTuple):
    """Where the octaves start, and the range of rates that the data can speak of."""

    first: float
    fastest: float
    slowest: float
    # The resolution is first * 2^tick. It is None for exact times.
    tick: int | None

    @classmethod
    def covering(cls, times: np.ndarray, resolution: float, finest: float = np.inf) -> "Grid":
        """The grid for these times. A model may also need a scale of time as short as `finest`."""
        longest = max(times.max(), resolution)
        shortest = min(resolution / 2 if resolution else times[times > 0].min(), finest)
        shortest = max(shortest, _RANGE * longest)
        limits = {"fastest": _REACH / shortest, "slowest": 1 / (_REACH * longest)}
        if not resolution:
            return cls(first=float(shortest), tick=None, **limits)
        # With the resolution on a node, so are its first multiples, and they suffer no binning.
        tick = max(math.ceil(math.log2(resolution / shortest)), 0) + BITS
        return cls(first=resolution / 2**tick, tick=tick, **limits)

    def octaves(self, longest: float) -> int:
        """How many octaves hold every time up to `longest`, and the resolution."""
        needed = max(math.log2(max(longest / self.first, 1)), self.tick or 0) + 1
        return _OCTAVE_MULTIPLE * math.ceil(needed / _OCTAVE_MULTIPLE)

    def bin(
        self, times: np.ndarray, shares: np.ndarray, octaves: int
    ) -> tuple[Bins, Int[np.ndarray, " n"]]:
        """The summary of times that make up these shares of the data, and the bin of each."""
        steps = np.outer(2.0 ** np.arange(octaves), 1 + np.arange(2**BITS) / 2**BITS)
        nodes = self.first * np.append(0, steps)
        index = np.searchsorted(nodes, times, side="right") - 1
        along = (times - nodes[index]) / np.diff(nodes)[index]
        share = np.bincount(index, shares, len(nodes) - 1).astype(float)
        position = np.bincount(index, shares * along, len(share)) / np.where(share > 0, share, 1)
        return Bins(position, share), index.astype(np.int32)
