"""What every law of a random time offers, under the names of `scipy.stats`."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmc.core import checks
from jaxmc.core.arrays import as_orders, as_real, namespace
from jaxmc.processes.process import Process, measure
from jaxmc.processes.sampling import sample_shape


class Curves(NamedTuple):
    """A law at some times. Each entry has relative accuracy where it is small."""

    cdf: Array
    sf: Array
    pdf: Array


class Law(Process):
    """A random time: a service, or the interval between two arrivals.

    A subclass defines the methods under "What a law defines". They run inside a `measure`.
    """

    @property
    @measure
    def rate(self) -> Float[Array, ""]:
        """Events in unit time, when they follow each other without a break."""
        return self._rate()

    def moment(self, k: ArrayLike) -> Float[Array, "..."]:
        """The raw moment E[X^k], for whole numbers k that are not traced."""
        orders = as_orders(k)
        return _moment(self, orders.astype(np.int32), highest=max(int(orders.max()), 2))

    @measure
    def mean(self) -> Float[Array, ""]:
        """E[X]."""
        return self._mean()

    @measure
    def var(self) -> Float[Array, ""]:
        """The variance."""
        return self._var()

    @measure
    def std(self) -> Float[Array, ""]:
        """The standard deviation."""
        var = self._var()
        return jnp.where(var == 0, 0, jnp.sqrt(jnp.where(var == 0, 1, var)))

    @measure
    def scv(self) -> Float[Array, ""]:
        """The squared coefficient of variation, var / mean^2. It is 1 for an exponential law."""
        return self._var() / self._mean() ** 2

    def cdf(self, t: ArrayLike) -> Float[Array, "..."]:
        """P(X <= t), with relative accuracy where it is small."""
        return _curve(self, self._real(t), name="cdf")

    def sf(self, t: ArrayLike) -> Float[Array, "..."]:
        """P(X > t), with relative accuracy where it is small."""
        return _curve(self, self._real(t), name="sf")

    def logsf(self, t: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of `sf`, also where that underflows."""
        return _logarithm(self, self._real(t), density=False)

    def median(self) -> Float[Array, ""]:
        """The quantile at 1/2."""
        return self.ppf(0.5)

    def ppf(self, q: ArrayLike) -> Float[Array, "..."]:
        """The least t with P(X <= t) >= q."""
        return _quantile(self, self._probability(q), upper=False)

    def isf(self, q: ArrayLike) -> Float[Array, "..."]:
        """The least t with P(X > t) <= q. Unlike `ppf(1 - q)`, it resolves any tiny q."""
        return _quantile(self, self._probability(q), upper=True)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Independent draws of a law, or successive intervals of one stationary path."""
        return _sample(self, key, shape=sample_shape(shape))

    def with_mean(self, mean: ArrayLike) -> Self:
        """The same law on a clock that runs at the speed which gives this mean."""
        return _with_mean(self, checks.scalar("mean", mean, checks.positive))

    def with_rate(self, rate: ArrayLike) -> Self:
        """The same law on a clock that runs at the speed which gives this `rate`."""
        return _with_rate(self, checks.scalar("rate", rate, checks.positive))

    # What a law defines.

    def _moments(self, highest: int) -> Float[Array, " highest+1"]:
        raise NotImplementedError

    def _curves(self, t: Array) -> Curves:
        raise NotImplementedError

    def _quantile(self, q: Array, upper: bool) -> Array:
        raise NotImplementedError

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        raise NotImplementedError

    def _stretched(self, factor: Array) -> Self:
        """The law of `factor` times X."""
        raise NotImplementedError

    # What a law may know a better way to.

    def _mean(self) -> Array:
        return self._moments(1)[1]

    def _rate(self) -> Array:
        return 1 / self._mean()

    def _var(self) -> Array:
        _, first, second = self._moments(2)
        return jnp.where(second == jnp.inf, second, second - first * first)

    def _log_curve(self, t: Array, density: bool) -> Array:
        cdf, sf, pdf = self._curves(t)
        return jnp.log(pdf) if density else log_complement(cdf, jnp.log(sf))

    def _real(self, value: ArrayLike, name: str = "t") -> Array:
        return as_real(value, name).astype(self.dtype)

    def _probability(self, q: ArrayLike) -> Array:
        q = self._real(q, "q")
        demand = "it must be a probability: write the 99th percentile as 0.99"
        checks.require(lambda name, q: checks.entry_rule(name, q, (q >= 0) & (q <= 1), demand), q=q)
        return namespace(q).asarray(q)


class Continuous(Law):
    """A law with a density."""

    def pdf(self, t: ArrayLike) -> Float[Array, "..."]:
        """The density."""
        return _curve(self, self._real(t), name="pdf")

    def logpdf(self, t: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of `pdf`, also where that underflows."""
        return _logarithm(self, self._real(t), density=True)


def log_complement(p: Array, otherwise: Array) -> Array:
    """log(1 - p) where p is small, and `otherwise`, which is the same, where it is not."""
    return jnp.where(p < 0.5, jnp.log1p(-jnp.where(p < 0.5, p, 0)), otherwise)


@measure
def _moment(law: Law, orders: Any, *, highest: int) -> Array:
    return law._moments(highest)[orders]


@measure
def _curve(law: Law, t: Array, *, name: str) -> Array:
    return jnp.where(jnp.isnan(t), t, getattr(law._curves(t), name))


@measure
def _logarithm(law: Law, t: Array, *, density: bool) -> Array:
    return jnp.where(jnp.isnan(t), t, law._log_curve(t, density))


@measure
def _quantile(law: Law, q: Array, *, upper: bool) -> Array:
    return checks.spoiled((q >= 0) & (q <= 1), law._quantile(q, upper))


@measure
def _sample(law: Law, key: PRNGKeyArray, *, shape: tuple[int, ...]) -> Array:
    return law._draw(key, shape)


@measure
def _with_mean(law: Law, mean: Array) -> Any:
    return law._stretched(checks.spoiled(mean > 0, mean).astype(law.dtype) / law._mean())


@measure
def _with_rate(law: Law, rate: Array) -> Any:
    return law._stretched(law._rate() / checks.spoiled(rate > 0, rate).astype(law.dtype))
