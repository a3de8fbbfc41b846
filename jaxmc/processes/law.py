"""What every law of a random time offers, under the names of `scipy.stats`."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.arrays import as_orders, as_real, full_precision, namespace
from jaxmc.linalg import sojourn_times
from jaxmc.linalg.exponential import Evolution, evolve
from jaxmc.linalg.quantile import quantile
from jaxmc.processes import checks
from jaxmc.pytree import Pytree
from jaxmc.status import Status, is_traced, nan_unless


class Law(Pytree):
    """A positive random time: a service, or the interval between two arrivals."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Making a dataclass would replace the inherited repr.
        cls.__repr__ = Law.__repr__  # type: ignore[method-assign]

    @property
    def status(self) -> Status:
        """Whether the parameters are valid. Those that are not make every measure NaN."""
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        """The precision of the parameters, and so of every measure."""
        return jnp.result_type(*jax.tree.leaves(self))

    @property
    def rate(self) -> Float[Array, ""]:
        """Events in unit time, when they follow each other without a break."""
        return 1 / self.mean()

    def moment(self, k: ArrayLike) -> Float[Array, "..."]:
        """The raw moment E[X^k], for whole numbers k that are not traced."""
        orders = as_orders(k)
        return self._moments(max(int(orders.max()), 2))[orders]

    def mean(self) -> Float[Array, ""]:
        """E[X]."""
        return self.moment(1)

    def var(self) -> Float[Array, ""]:
        """The variance."""
        _, first, second = self._moments(2)
        return second - first * first

    def std(self) -> Float[Array, ""]:
        """The standard deviation."""
        return jnp.sqrt(self.var())

    def scv(self) -> Float[Array, ""]:
        """The squared coefficient of variation, var / mean^2. It is 1 for an exponential law."""
        return self.var() / self.mean() ** 2

    def median(self) -> Float[Array, ""]:
        """The quantile at 1/2."""
        return self.ppf(0.5)

    def ppf(self, q: ArrayLike) -> Float[Array, "..."]:
        """The least t with P(X <= t) >= q."""
        return self._quantile(self._probability(q), False)

    def isf(self, q: ArrayLike) -> Float[Array, "..."]:
        """The least t with P(X > t) <= q. Unlike `ppf(1 - q)`, it resolves any tiny q."""
        return self._quantile(self._probability(q), True)

    def with_mean(self, mean: ArrayLike) -> Self:
        """The same law on a clock that runs at the speed which gives this mean."""
        return self._stretched(self._real(checks.positive_scalar("mean", mean)) / self.mean())

    def with_rate(self, rate: ArrayLike) -> Self:
        """The same law on a clock that runs at the speed which gives this `rate`."""
        return self._stretched(self.rate / self._real(checks.positive_scalar("rate", rate)))

    def __repr__(self) -> str:
        fields = [_show(name, value) for name, value in vars(self).items()]
        line = f"{type(self).__name__}({', '.join(fields)})"
        if "\n" not in line:
            return line
        lines = "".join(f"{field},\n" for field in fields).splitlines()
        return "\n    ".join([f"{type(self).__name__}(", *lines]) + "\n)"

    def _moments(self, highest: int) -> Array:
        raise NotImplementedError

    def _quantile(self, q: Array, upper: bool) -> Array:
        raise NotImplementedError

    def _stretched(self, factor: Array) -> Self:
        """The law of `factor` times X."""
        raise NotImplementedError

    def _real(self, value: ArrayLike, name: str = "t") -> Array:
        return as_real(value, name).astype(self.dtype)

    def _probability(self, q: ArrayLike) -> Array:
        q = self._real(q, "q")
        q = namespace(q).asarray(q)
        demand = "it must be a probability: write the 99th percentile as 0.99"
        checks.enforce([checks.entry_rule("q", q, (q >= 0) & (q <= 1), demand)])
        return q


class AbsorptionTime(Law):
    """The time until a finite chain exits: P(X > t) = alpha exp(T t) 1."""

    def pdf(self, t: ArrayLike) -> Float[Array, "..."]:
        """The density, alpha exp(T t) exits."""
        return _curves(self, self._real(t))[2]

    def cdf(self, t: ArrayLike) -> Float[Array, "..."]:
        """P(X <= t), with relative accuracy where it is small."""
        return _curves(self, self._real(t))[0]

    def sf(self, t: ArrayLike) -> Float[Array, "..."]:
        """P(X > t), with relative accuracy where it is small."""
        return _curves(self, self._real(t))[1]

    def logpdf(self, t: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of `pdf`, also where that underflows."""
        return _log_curve(self, self._real(t), True)

    def logsf(self, t: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of `sf`, also where that underflows."""
        return _log_curve(self, self._real(t), False)

    def _chain(self) -> tuple[Array, Array, Array]:
        """The start vector, a matrix whose off-diagonal entries are those of T, and the exits."""
        raise NotImplementedError

    def _moments(self, highest: int) -> Array:
        return _moments(self, highest)

    def _quantile(self, q: Array, upper: bool) -> Array:
        return _quantile(self, q, upper)

    def _require_single(self, matrix: Array) -> None:
        if matrix.ndim != 2:
            raise ValueError(
                f"this {type(self).__name__} holds a batch of models, of shape "
                f"{matrix.shape[:-2]}; use it under jax.vmap"
            )


def _show(name: str, value: Any) -> str:
    if is_traced(value) or not isinstance(value, jax.Array | np.ndarray):
        return f"{name}={value!r}"
    array = np.asarray(value)
    if array.dtype.kind != "f":
        return f"{name}={array!r}"
    width = max((len(f"{x:.6g}") for x in array.flat[:1000]), default=0) if array.ndim > 1 else 0
    style: Any = {"float_kind": lambda x: f"{x:{width or ''}.6g}"}
    options = {"separator": ", ", "threshold": 200, "max_line_width": 120, "formatter": style}
    return f"{name}=" + np.array2string(array, prefix=f"{name}=", **options)


def _checked_chain(law: AbsorptionTime) -> tuple[Array, Array, Array]:
    return nan_unless(law.status.ok, law._chain())


@jax.jit(static_argnums=1)
@full_precision
def _moments(law: AbsorptionTime, highest: int) -> Array:
    """E[X^k] = k! alpha (-T)^-k 1, for k = 0 to `highest`."""
    alpha, rates, exits = _checked_chain(law)
    times = sojourn_times(rates, exits)

    def raise_order(row: Array, k: Array) -> tuple[Array, Array]:
        return k * row @ times, row.sum()

    return lax.scan(raise_order, alpha, jnp.arange(1, highest + 2, dtype=alpha.dtype))[1]


def _read_curves(state: Evolution, exits: Array) -> tuple[Array, Array, Array]:
    sf, cdf = state.occupancy.sum(-1), state.absorbed
    return cdf / (cdf + sf), sf / (cdf + sf), state.occupancy @ exits


@jax.jit
@full_precision
def _curves(law: AbsorptionTime, t: Array) -> tuple[Array, Array, Array]:
    alpha, rates, exits = _checked_chain(law)
    cdf, sf, pdf = _read_curves(evolve(alpha, rates, exits, jnp.where(t < 0, 0, t)), exits)
    return cdf, sf, pdf * (t >= 0)


@jax.jit(static_argnums=2)
@full_precision
def _log_curve(law: AbsorptionTime, t: Array, density: bool) -> Array:
    alpha, rates, exits = _checked_chain(law)
    scaled, log_scale, cdf = evolve(alpha, rates, exits, jnp.where(t < 0, 0, t))
    if density:
        return jnp.log(scaled @ exits) + log_scale + jnp.where(t < 0, -jnp.inf, 0)
    near_one = jnp.log1p(-jnp.where(cdf < 0.5, cdf, 0))
    return jnp.where(cdf < 0.5, near_one, jnp.log(scaled.sum(-1)) + log_scale)


@jax.jit(static_argnums=2)
@full_precision
def _quantile(law: AbsorptionTime, q: Array, upper: bool) -> Array:
    alpha, rates, exits = _checked_chain(law)
    mean = (alpha @ sojourn_times(rates, exits)).sum()
    return quantile(
        lambda t: _read_curves(evolve(alpha, rates, exits, t), exits), q, mean, upper=upper
    )
