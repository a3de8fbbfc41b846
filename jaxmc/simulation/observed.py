"""The law of what a simulation saw."""

import functools
import warnings
from typing import Literal

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmc.core import checks
from jaxmc.core.arrays import as_orders
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import Status
from jaxmc.simulation.recursion import SAME_TIME

Estimate = Float[np.ndarray, "..."]


class Observed(Pytree):
    """A distribution with the measures of `scipy.stats`. They are NaN if nothing was seen.

    Attributes:
        values: What was seen, in any order.
        weights: For how long each was seen, or None if all count alike.
        status: Whether there was a steady state to see.
        samples: The number of customers or jumps that it rests on.
        kind: What the values are: a number of customers, a time, whole slots, or a fluid's level.
    """

    values: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"] | None
    status: Status
    samples: int = static()
    kind: Literal["number", "time", "slots", "level"] = static()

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
        values, below = self._steps
        x = np.asarray(x, float)
        return np.where(np.isnan(x), np.nan, below[np.searchsorted(values, x, side="right")])[()]

    def sf(self, x: ArrayLike) -> Estimate:
        """P(X > x)."""
        return 1 - self.cdf(x)

    def pmf(self, x: ArrayLike) -> Estimate:
        """P(X = x)."""
        return self.cdf(x) - self.cdf(np.nextafter(np.asarray(x, float), -np.inf))

    def ppf(self, q: ArrayLike) -> Estimate:
        """The least x with P(X <= x) >= q."""
        q = as_probability(q)
        if len(self.values) and np.any((q < 1) & ((1 - q) * self.samples < 0.5)):
            warnings.warn(
                f"a run of {self.samples:,} does not reach so far into the tail, and gives its "
                "largest value instead; simulate more customers",
                stacklevel=2,
            )
        values, below = self._steps
        if not len(values):
            return q * np.nan
        return values[np.searchsorted(below[1:], q * (1 - SAME_TIME))]

    def isf(self, q: ArrayLike) -> Estimate:
        """The least x with P(X > x) <= q."""
        return self.ppf(1 - as_probability(q))

    def median(self) -> Estimate:
        """The quantile at 1/2."""
        return self.ppf(0.5)

    def __repr__(self) -> str:
        return f"Observed(mean={self.mean():.6g}, samples={self.samples})"

    def _average(self, values: np.ndarray) -> Estimate:
        return np.average(values, weights=self.weights) if len(values) else np.array(np.nan)[()]

    @functools.cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The sorted values, and the probability of the first k of them for k = 0, 1, ..."""
        if not len(self.values):
            return self.values, np.array([np.nan])
        if self.weights is None:
            return np.sort(self.values), np.arange(len(self.values) + 1) / len(self.values)
        order = np.argsort(self.values)
        mass = np.append(0, np.cumsum(self.weights[order]))
        return self.values[order], mass / mass[-1]


def as_probability(q: ArrayLike) -> np.ndarray:
    """The levels of quantiles."""
    q = np.array(q, float)
    demand = "it must be a probability: write the 99th percentile as 0.99"
    checks.enforce([checks.entry_rule("q", q, (q >= 0) & (q <= 1), demand)])
    return q
