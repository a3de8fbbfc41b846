"""The law of what a simulation saw."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmc.core import checks
from jaxmc.core.arrays import as_orders, epsilon
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import Status
from jaxmc.core.summary import show

Estimate = Float[np.ndarray, "..."]

# The relative error of a time that is a sum of a few parameters, in multiples of epsilon.
_ROUNDINGS = 4
# The error of a difference of two readings of the clock, in multiples of epsilon times the clock.
_CLOCK_ROUNDINGS = 32
# The clock's error counts for at most this share of a time, so it cannot merge distinct atoms.
_MOST_CLOCK_ERROR = 1e-7
# The rounding in a long sum of probabilities. With this slack, ppf(cdf(x)) is x.
_LEVEL_SLACK = 256 * epsilon(np.float64)


class AtomTolerance(NamedTuple):
    """How near to x a value has to be to count as x. A run's 0.1 + 0.2 is a user's 0.3."""

    relative: float = 0.0
    absolute: float = 0.0

    @classmethod
    def of(cls, queue: Any, *, clock: float = 0.0) -> "AtomTolerance":
        """For the precision of a queue's parameters, and atoms that a `clock` this large rounds."""
        relative = _ROUNDINGS * epsilon(narrowest_dtype(queue))
        return cls(relative, absolute=_CLOCK_ROUNDINGS * epsilon(np.float64) * clock)

    def around(self, x: np.ndarray) -> np.ndarray:
        """The tolerance at each x, which may itself have been rounded to float32."""
        size = np.abs(np.nan_to_num(x, posinf=0, neginf=0), dtype=float)
        own = epsilon(np.float32) if x.dtype == np.float32 and self.relative else 0.0
        return max(self.relative, own) * size + np.minimum(self.absolute, _MOST_CLOCK_ERROR * size)


class Observed(Pytree):
    """A distribution with the measures of `scipy.stats`. They are NaN if `status` is not OK.

    Attributes:
        values: What was seen, in any order.
        weights: For how long each was seen, or None if all count alike.
        status: Whether there was a steady state to see.
        samples: The number of customers or jumps that it rests on.
        kind: What the values are: a number of customers, a time, whole slots, or a fluid's level.
        tolerance: How near two values must be to count as one.
        least_tail: In a section of a run, the least 1 - q whose quantile has a standard error.
    """

    values: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"] | None
    status: Status
    samples: int = static()
    kind: Literal["number", "time", "slots", "level"] = static()
    tolerance: AtomTolerance = AtomTolerance()
    least_tail: float = 0.0

    def moment(self, k: ArrayLike) -> Estimate:
        """The raw moment E[X^k], for whole numbers k."""
        return np.vectorize(lambda order: self._average(self.values**order))(as_orders(k))[()]

    def mean(self) -> Estimate:
        """E[X]."""
        return self._average(self.values)

    def var(self) -> Estimate:
        """The variance."""
        return self._average((self.values - self.mean()) ** 2)

    def std(self) -> Estimate:
        """The standard deviation."""
        return np.sqrt(self.var())

    def cdf(self, x: ArrayLike) -> Estimate:
        """P(X <= x)."""
        return self._below(x, "right")

    def sf(self, x: ArrayLike) -> Estimate:
        """P(X > x)."""
        return 1 - self.cdf(x)

    def pmf(self, x: ArrayLike) -> Estimate:
        """P(X = x)."""
        return self._below(x, "right") - self._below(x, "left")

    def ppf(self, q: ArrayLike) -> Estimate:
        """The least x with P(X <= x) >= q."""
        q = as_probability(q)
        values, below = self._steps
        if not len(values):
            return q * np.nan
        if np.any(1 - q < self.least_tail):
            warnings.warn(
                "few busy periods of the run reach so far into the tail, so the quantile may be "
                "further off than its standard error says; simulate more customers",
                stacklevel=2,
            )
        elif np.any((q < 1) & ((1 - q) * self.samples < 0.5)):
            warnings.warn(
                f"a run of {self.samples:,} does not reach so far into the tail, and gives its "
                "largest value instead; simulate more customers",
                stacklevel=2,
            )
        return values[np.searchsorted(below[1:], q * (1 - _LEVEL_SLACK))]

    def isf(self, q: ArrayLike) -> Estimate:
        """The least x with P(X > x) <= q."""
        return self.ppf(1 - as_probability(q))

    def median(self) -> Estimate:
        """The quantile at 1/2."""
        return self.ppf(0.5)

    def __repr__(self) -> str:
        return f"Observed(mean={mean_or_nan(self):.6g}, samples={self.samples})"

    def _below(self, x: ArrayLike, side: Literal["left", "right"]) -> Estimate:
        """The probability up to the left or the right side of any atom at x."""
        x = np.asarray(x)
        if np.isnan(x).any():
            raise ValueError("x is NaN, so it has no probability")
        values, below = self._steps
        margin = self.tolerance.around(x)
        return below[np.searchsorted(values, x + margin if side == "right" else x - margin, side)]

    def _require_values(self) -> None:
        if self.status.ok and not len(self.values):
            raise ValueError(
                "the run, or one of the sections that give its standard errors, saw nothing of "
                "this distribution, since nobody was served there; unless its rate of arrivals is "
                "0, simulate more customers"
            )

    def _average(self, values: np.ndarray) -> Estimate:
        self._require_values()
        return np.average(values, weights=self.weights) if len(values) else np.array(np.nan)[()]

    @functools.cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The sorted values, and the probability of the first k of them for k = 0, 1, ..."""
        self._require_values()
        if not len(self.values):
            return self.values, np.array([np.nan])
        if self.weights is None:
            return np.sort(self.values), np.arange(len(self.values) + 1) / len(self.values)
        order = np.argsort(self.values)
        mass = np.append(0, np.cumsum(self.weights[order]))
        return self.values[order], mass / mass[-1]


def _by_interval(name: str) -> Callable[..., Estimate]:
    def stacked(self: "ObservedByInterval", *args: Any, **kwargs: Any) -> Estimate:
        return np.stack([getattr(law, name)(*args, **kwargs) for law in self.laws])

    return functools.wraps(getattr(Observed, name))(stacked)


class ObservedByInterval(Pytree):
    """An `Observed` for each interval of a day. Every measure has a first axis for the interval."""

    laws: tuple[Observed, ...]

    mean, var, std, moment = map(_by_interval, ("mean", "var", "std", "moment"))
    cdf, sf, pmf = map(_by_interval, ("cdf", "sf", "pmf"))
    ppf, isf, median = map(_by_interval, ("ppf", "isf", "median"))

    def __repr__(self) -> str:
        return f"ObservedByInterval(mean={show(self.mean())})"


def mean_or_nan(law: Observed) -> Any:
    """The mean, for a summary that must not raise where nothing was seen."""
    return law.mean() if len(law.values) else np.nan


def narrowest_dtype(queue: Any) -> np.dtype:
    """A queue is no more exact than its least exact parameter."""
    dtypes = (np.result_type(np.asarray(leaf), 0.0) for leaf in jax.tree.leaves(queue))
    return min(dtypes, key=lambda dtype: dtype.itemsize)


def as_probability(q: ArrayLike) -> np.ndarray:
    """The levels of quantiles."""
    q = np.array(q, float)
    checks.require_probabilities(q)
    return q
