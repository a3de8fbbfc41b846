"""The summary of measured times on a logarithmic grid."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# Differences of timestamps that are meant to be equal spread by up to about this, relatively.
_CONSTANT = 1e-6
# Shorter times than this share of the mean are the rounding error of a tie.
_NEGLIGIBLE = 1e-13
# Neighbouring nodes are 2% apart. A time moves by 0.6% (rms) to the mean of its bin, which costs
# the maximum about 2e-5 of log-likelihood for each parameter.
NODES_PER_OCTAVE = 32
# Numbers of octaves are rounded up to a multiple of this, so that fits share compiled programs.
_OCTAVE_MULTIPLE = 4


def require_variation(times: np.ndarray, name: str) -> None:
    """The likelihood of constant data grows without bound with the order."""
    if np.ptp(times) <= _CONSTANT * times.max():
        raise ValueError(
            f"{name} is constant, so there is no variability to fit; "
            f"use Deterministic({times.mean():.6g})"
        )


class Grid(NamedTuple):
    """Bin b runs from node b to node b + 1, and node b is first * 2^(b / NODES_PER_OCTAVE)."""

    first: Float[np.ndarray, ""]
    # How far along its bin the mean of the times in it lies, from 0 to 1.
    position: Float[np.ndarray, " bins"]
    # The share of the times that falls in each bin.
    share: Float[np.ndarray, " bins"]

    @property
    def octaves(self) -> int:
        """How many doublings the nodes span."""
        return (len(self.share) + 1) // NODES_PER_OCTAVE


def without_ties(random: np.random.Generator, intervals: np.ndarray) -> np.ndarray:
    """Intervals of mean 1, after scattering tied arrivals over the clock tick that they share.

    A phase of unbounded rate would give exact zeros an unbounded likelihood. The tick is taken to
    be the least positive interval. Other arrivals stay where they are, and so does the rate.
    """
    tied = intervals < _NEGLIGIBLE
    if not tied.any():
        return intervals
    moment = np.append(0, np.cumsum(~tied))
    offsets = random.uniform(-0.5, 0.5, len(moment)) * (np.bincount(moment)[moment] > 1)
    spread = intervals + intervals[~tied].min() * np.diff(offsets[np.lexsort((offsets, moment))])
    return np.maximum(spread / spread.mean(), _NEGLIGIBLE)


def bin_times(times: np.ndarray) -> tuple[Grid, Int[np.ndarray, " n"]]:
    """The grid that covers these positive times, and the bin of each."""
    first = times.min()
    bins = (NODES_PER_OCTAVE * np.log2(times / first)).astype(np.int32)
    block = NODES_PER_OCTAVE * _OCTAVE_MULTIPLE
    size = ((bins.max() + 1) // block + 1) * block - 1
    nodes = first * 2 ** (np.arange(size + 1) / NODES_PER_OCTAVE)
    counts = np.bincount(bins, minlength=size)
    means = np.bincount(bins, times, size) / np.maximum(counts, 1)
    position = np.where(counts > 0, np.clip((means - nodes[:-1]) / np.diff(nodes), 0, 1), 0.5)
    return Grid(first, position, counts / len(times)), bins
