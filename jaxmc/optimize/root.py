"""Searches along a line: for a root, and for the least whole number that will do."""

import bisect
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxmc.core.arrays import epsilon, namespace, sum_tolerance

# A smooth function takes about ten steps, and closing in on a jump up to three for each bit.
_MAX_STEPS = 200
# While the root is not bracketed, each stride is at least this many times the last.
_GROWTH = 3


class RootSearch(NamedTuple):
    """Stride out until the root is bracketed, then close in by false position (Illinois).

    The function rises, with a slope of about 1, and may jump. It has a value at the first trial.
    Where it has none, the root is sought between that place and the trials that had one.

    Attributes:
        x: The next trial, or the root once it is `found`. At a jump that is its upper side.
        ends: The nearest trials below and above the root, and `values` the function there.
        is_undefined: At which of them the function had no value.
        moved: Which of them the last trial replaced.
        miss: The function's last value.
        is_closed: Whether the ends have met.
    """

    x: Any
    ends: Any
    values: Any
    is_undefined: Any
    moved: Any
    miss: Any
    steps: Any
    is_closed: Any
    found: Any

    @classmethod
    def start(cls, dtype: DTypeLike) -> "RootSearch":
        """The search whose first trial is 0."""
        zero, far = np.zeros((), dtype), np.array([-np.inf, np.inf], dtype)
        sides = {"is_undefined": np.zeros(2, bool), "moved": np.zeros(2, bool)}
        flags = {"is_closed": np.False_, "found": np.False_}
        return cls(x=zero, ends=far, values=far, miss=zero, steps=np.int32(0), **sides, **flags)

    @property
    def is_running(self) -> Any:
        """Whether to try `x`."""
        return ~self.found & ~self.is_closed & (self.steps < _MAX_STEPS)

    def after(self, value: Any) -> "RootSearch":
        """The search once the function has given `value` at `x`, or NaN for none."""
        xp, x = namespace(self, value), self.x
        tol = max(sum_tolerance(x.dtype) / 100, 10 * epsilon(x.dtype))
        failed, is_known = xp.isnan(value), xp.isfinite(self.ends) & ~self.is_undefined
        # Only a crossing counts, since a function may come ever closer to 0 and never reach it.
        width, rise = xp.diff(self.ends)[0], xp.diff(self.values)[0]
        is_near = (width < 1) & (xp.abs(value) <= tol * xp.minimum(rise / width, 1))
        is_hit = is_known.all() & (is_near | (value == 0))
        value = xp.where((value == 0) & ~is_hit, xp.where(is_known[1], tol, -tol), value)
        value = value.astype(x.dtype)
        side = xp.where(failed, ~is_known & is_known.any(), (xp.arange(2) == 1) == (value > 0))
        # An end that stays twice has its value halved, which pulls the next trial toward it.
        kept = xp.where((side == self.moved).all(), self.values / 2, self.values)
        values = xp.where(side, xp.where(failed, self.values, value), kept)
        low, high = ends = xp.where(side, x, self.ends)
        is_undefined = xp.where(side, failed, self.is_undefined)

        secant = low - values[0] * (high - low) / (values[1] - values[0])
        inside = xp.where((secant > low) & (secant < high), secant, (low + high) / 2)
        last_stride = xp.where(side & is_known, xp.abs(x - self.ends), 0).sum()
        stride = xp.minimum(xp.maximum(2 * xp.abs(value), _GROWTH * last_stride), xp.abs(x) + 2)
        stride += tol * (1 + xp.abs(x))
        # A failure between two values leaves the bracket as it was, so try another point in it.
        inside = xp.where(side.any(), inside, (x + high) / 2)
        trial = xp.where(xp.isfinite(ends).all(), inside, x - xp.sign(value) * stride)

        is_closed = high - low <= tol * (1 + xp.abs(x))
        return RootSearch(
            x=xp.where(is_hit, x, xp.where(is_closed, high, trial)),
            ends=ends,
            values=values,
            is_undefined=is_undefined,
            moved=side,
            miss=value,
            steps=self.steps + 1,
            is_closed=is_closed,
            found=is_hit | (is_closed & ~is_undefined.any()),
        )


def least(holds: Callable[[int], bool], guess: int, *, lowest: int = 1, stride: int = 1) -> int:
    """The least whole number from `lowest` up that `holds`, given that all above it do too.

    Strides that double bracket it, so a good `guess` saves calls, and bisection does the rest.
    """
    low, high = _whole_bracket(holds, guess, lowest, stride)
    return bisect.bisect_left(range(high), True, low + 1, key=holds)


def least_without(excess: Callable[[int], float], guess: int, *, lowest: int, stride: int) -> int:
    """`least` with an `excess` of 0 or less. Regula falsi saves calls, if it falls smoothly."""
    excess = functools.cache(excess)
    low, high = _whole_bracket(lambda k: excess(k) <= 0, guess, lowest, stride)
    widths = [math.inf] * 3
    while (width := high - low) > 1:
        # Bisection takes over wherever three steps have not halved the bracket.
        is_slow = low < lowest or 2 * width > widths[-3]
        share = 0.5 if is_slow else excess(low) / (excess(low) - excess(high))
        middle = min(max(low + round(share * width), low + 1), high - 1)
        low, high = (low, middle) if excess(middle) <= 0 else (middle, high)
        widths.append(width)
    return high


def _whole_bracket(
    holds: Callable[[int], bool], guess: int, lowest: int, stride: int
) -> tuple[int, int]:
    """A number that does not hold, or is below `lowest`, and one that does."""
    guess = max(guess, lowest)
    if holds(guess):
        high = guess
        while (low := max(high - stride, lowest - 1)) >= lowest and holds(low):
            high, stride = low, max(stride, guess - low)
    else:
        low = guess
        while not holds(high := low + stride):
            low, stride = high, max(stride, high - guess)
    return low, high
