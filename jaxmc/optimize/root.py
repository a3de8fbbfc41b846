"""The root of a rising function that may jump, and may have no value far from its root."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxmc.core.arrays import epsilon, namespace, sum_tolerance

# A smooth function takes about ten steps, and closing in on a jump up to three for each bit.
_MAX_STEPS = 200
# Trials that may have no value. Each halves the distance to the edge of those that have one.
_MAX_FAILURES = 8
# Until some trial has a value, they lie this much further out each time, on alternate sides of 0.
_OUTWARD_STEP = 1.5


class RootSearch(NamedTuple):
    """Stride out from 0 until the root is bracketed, then close in by false position (Illinois).

    The strides suit a function whose slope is about 1.

    Attributes:
        x: The next trial, or the root once it is `found`. At a jump that is its upper side.
        ends: The nearest trials below and above the root, and `values` the function there.
        is_undefined: At which of them the function had no value.
        moved: Which of them the last trial replaced.
        miss: The function's last value.
    """

    x: Any
    ends: Any
    values: Any
    is_undefined: Any
    moved: Any
    miss: Any
    steps: Any
    failures: Any
    found: Any

    @classmethod
    def start(cls, dtype: DTypeLike) -> "RootSearch":
        """The search whose first trial is 0."""
        zero, far = np.zeros((), dtype), np.array([-np.inf, np.inf], dtype)
        flags = {"is_undefined": np.zeros(2, bool), "moved": np.zeros(2, bool), "found": np.False_}
        counts = {"steps": np.int32(0), "failures": np.int32(0)}
        return cls(x=zero, ends=far, values=far, miss=zero, **flags, **counts)

    @property
    def is_running(self) -> Any:
        """Whether to try `x`."""
        return ~self.found & (self.steps < _MAX_STEPS) & (self.failures < _MAX_FAILURES)

    def after(self, value: Any) -> "RootSearch":
        """The search once the function has given `value` at `x`, or NaN for none."""
        xp, x = namespace(self, value), self.x
        tol = max(sum_tolerance(x.dtype) / 100, 10 * epsilon(x.dtype))
        failed, is_known = xp.isnan(value), xp.isfinite(self.ends) & ~self.is_undefined
        # The root is sought between a failure and the trials that had a value.
        side = xp.where(failed, ~is_known & is_known.any(), (xp.arange(2) == 1) == (value > 0))
        # An end that stays twice has its value halved, which pulls the next trial toward it.
        kept = xp.where((side == self.moved).all(), self.values / 2, self.values)
        values = xp.where(side, xp.where(failed, self.values, value), kept)
        low, high = ends = xp.where(side, x, self.ends)
        is_undefined = xp.where(side, failed, self.is_undefined)

        secant = low - values[0] * (high - low) / (values[1] - values[0])
        inside = xp.where((secant > low) & (secant < high), secant, (low + high) / 2)
        stride = x - xp.sign(value) * xp.minimum(2 * xp.abs(value), xp.abs(x) + 2)
        outward = xp.where(x > 0, -x, _OUTWARD_STEP - x)
        # A failure between two values leaves the bracket as it was, so try another point in it.
        inside = xp.where(side.any(), inside, (x + high) / 2)
        trial = xp.where(xp.isfinite(ends).all(), inside, xp.where(failed, outward, stride))

        is_hit = xp.abs(value) <= tol
        is_closed = (high - low <= tol * (1 + xp.abs(x))) & ~is_undefined.any()
        return RootSearch(
            x=xp.where(is_hit, x, xp.where(is_closed, high, trial)),
            ends=ends,
            values=values,
            is_undefined=is_undefined,
            moved=side,
            miss=value,
            steps=self.steps + 1,
            failures=self.failures + failed,
            found=is_hit | is_closed,
        )


def search_eagerly(function: Callable[[Any], Any], dtype: DTypeLike) -> RootSearch:
    """Search in Python, so that `function` sees concrete values."""
    search = RootSearch.start(dtype)
    while search.is_running:
        value = np.asarray(function(search.x), dtype)
        with np.errstate(all="ignore"):
            search = search.after(value)
    return search


def search_in_loop(function: Callable[[Any], Any], dtype: DTypeLike) -> RootSearch:
    """Search in a loop that holds one copy of `function`."""
    return lax.while_loop(
        lambda search: search.is_running,
        lambda search: search.after(function(search.x).astype(dtype)),
        RootSearch.start(dtype),
    )
