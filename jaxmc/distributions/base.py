"""The base of every exact distribution: the measures of `scipy.stats`, and their guards."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxmc.core import checks
from jaxmc.core.arrays import as_orders, as_real
from jaxmc.core.compiling import forward_only, has_values, is_plain_call
from jaxmc.core.kernels import kernel
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, holds_numbers, is_traced, known, nan_unless
from jaxmc.core.summary import show
from jaxmc.distributions.moments import standard_deviation, variance_from_raw

Method = TypeVar("Method", bound=Callable[..., Any])

# The measures that need the curves of a law. The others need only its moments.
OF_CURVES = "curve", "percentile"


class Curves(NamedTuple):
    """A distribution at some points. For whole numbers, `pdf` is the probability of each."""

    cdf: Array
    sf: Array
    pdf: Array


def measure(method: Method) -> Method:
    """Compile a method of a `Distribution`, whose keyword arguments are static, and guard it.

    The result is NaN if the distribution's `status` is a failure. Any other NaN means that the
    method could not answer. Where the values can be seen, the distribution's dearer `_attempts` are
    then tried in turn, and if they fail too, a plain call raises.
    """

    name = method.__name__.strip("_")

    @kernel
    def compiled(law: "Distribution", *arrays: Array, options: tuple) -> Any:
        return law._unless_failed(lambda law: method(law, *arrays, **dict(options)))

    @functools.wraps(method)
    def call(law: "Distribution", *arrays: Array, **options: Any) -> Any:
        if law._is_trusted:
            return method(law, *arrays, **options)
        attempts = law._attempts(name)
        can_retry = attempts is not None and has_values((law, arrays))
        for attempt in attempts if attempts is not None and can_retry else [law]:
            if can_retry or is_plain_call():
                attempt._announce(name, arrays)
            with forward_only():
                answer = compiled(attempt, *arrays, options=tuple(options.items()))
            if not _is_unexplained_nan(known(answer) if can_retry else answer, law, arrays):
                return answer
        if is_traced(answer):
            return answer
        raise ValueError(law._obstacle(name))

    return cast(Method, call)


def _is_unexplained_nan(answer: Any, law: Any, arrays: tuple[Array, ...]) -> bool:
    """Whether a concrete answer has a NaN that neither the status nor an argument accounts for."""
    if not isinstance(answer, jax.Array) or isinstance(answer, jax.core.Tracer):
        return False
    missing = np.isnan(np.asarray(answer))
    if not missing.any():
        return False
    codes = np.asarray(law.status.code)
    missing &= (codes == 0).reshape(codes.shape + (1,) * (missing.ndim - codes.ndim))
    for points in known(arrays) or ():
        if jnp.issubdtype(points.dtype, jnp.floating):
            missing = missing & ~np.isnan(np.asarray(points))
    return bool(missing.any())


class Distribution(Pytree):
    """A random time or count. It has a `status`, and every measure is NaN unless that is OK.

    A subclass defines the methods under "What a distribution defines". They run inside a `measure`.
    """

    # True of a distribution whose status the running kernel checks itself. JAX drops the mark when
    # it rebuilds one, which only brings the checks back.
    _is_trusted: ClassVar[bool] = False

    @property
    def dtype(self) -> np.dtype:
        """The precision of every measure."""
        return jax.tree.leaves(self)[-1].dtype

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
        return standard_deviation(self._var())

    def moment(self, k: ArrayLike) -> Float[Array, "..."]:
        """The raw moment E[X^k], for whole numbers k that are not traced."""
        orders = as_orders(k)
        return self._moment(orders.astype(np.int32), highest=int(orders.max()))

    def cdf(self, t: ArrayLike) -> Float[Array, "..."]:
        """P(X <= t)."""
        return self._curve_at(t, "cdf")

    def sf(self, t: ArrayLike) -> Float[Array, "..."]:
        """P(X > t). Small values keep their relative accuracy, unless a transform is inverted."""
        return self._curve_at(t, "sf")

    def median(self) -> Float[Array, ""]:
        """The quantile at 1/2."""
        return self.ppf(0.5)

    def ppf(self, q: ArrayLike) -> Float[Array, "..."]:
        """The least x with P(X <= x) >= q."""
        return self._percentile(self._probability(q, upper=False), upper=False)

    def isf(self, q: ArrayLike) -> Float[Array, "..."]:
        """The least x with P(X > x) <= q. Unlike `ppf(1 - q)`, it resolves any tiny q."""
        return self._percentile(self._probability(q, upper=True), upper=True)

    # What a distribution defines.

    def _unless_failed(self, function: Callable[[Self], Any]) -> Any:
        """`function(self)`, or NaN unless the status is OK."""
        raise NotImplementedError

    def _curves(self, x: Array) -> Curves:
        raise NotImplementedError

    def _quantile(self, q: Array, upper: bool) -> Array:
        raise NotImplementedError

    def _moments(self, highest: int) -> Float[Array, " highest+1"]:
        raise NotImplementedError

    # What a distribution may know better.

    def _mean(self) -> Array:
        return self._moments(1)[1]

    def _var(self) -> Array:
        return variance_from_raw(self._moments(2))

    def _curve_options(self, x: Array) -> dict[str, Any]:
        """Static arguments for `_curves`, which make it quicker for points like these."""
        return {}

    def _finest_tail(self) -> float:
        """The least tail probability whose quantile can be told from the noise."""
        return 0.0

    def _attempts(self, name: str) -> Iterator[Self] | None:
        """The same distribution, with ever dearer ways to a measure, if there are several."""
        return None

    def _announce(self, name: str, arrays: tuple[Array, ...]) -> None:
        """Warn if this attempt at a measure will be slow. The values are known."""

    def _obstacle(self, name: str) -> str:
        """Why a measure could not be computed, and the cure."""
        return (
            f"the {name} of this {type(self).__name__} is not defined, or is past the range or "
            f"the precision of {self.dtype}; change its parameters{cure_for_precision(self.dtype)}"
        )

    # How the measures reach those.

    def _real(self, value: ArrayLike, name: str) -> Array:
        return as_real(value, name).astype(self.dtype)

    def _probability(self, q: ArrayLike, *, upper: bool) -> Array:
        q = self._real(q, "q")
        if is_traced(q):
            return q
        levels, finest = np.asarray(q), self._finest_tail()
        checks.require_probabilities(levels, allow_nan=True)
        tails = levels if upper else 1 - levels
        if finest and (unresolved := (tails > 0) & (tails < finest)).any():
            raise ValueError(
                f"this law is found by an inversion or a quadrature that cannot resolve a tail of "
                f"{tails[unresolved][0]:.3g}; ask for one of {finest:.0e} or more"
                f"{cure_for_precision(self.dtype)}"
            )
        return q

    def _curve_at(self, x: ArrayLike, name: str) -> Array:
        x = self._real(x, "the argument of " + name)
        return self._curve(x, name=name, **self._curve_options(x))

    @measure
    def _curve(self, x: Array, *, name: str, **options: Any) -> Array:
        return jnp.where(jnp.isnan(x), x, getattr(self._curves(x, **options), name))

    @measure
    def _percentile(self, q: Array, *, upper: bool) -> Array:
        return checks.spoiled((q >= 0) & (q <= 1), self._quantile(q, upper))

    @measure
    def _moment(self, orders: np.ndarray, *, highest: int) -> Array:
        return self._moments(highest)[orders]


class SolvedDistribution(Distribution):
    """A distribution that a solve gave. One from `vmap` has a result for each member."""

    status: Status

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the solve succeeded. If not, `status` says why and every measure is NaN."""
        return self.status.ok

    def __repr__(self) -> str:
        if not holds_numbers(self):
            return f"{type(self).__name__}(status={self.status.code!r})"
        return f"{type(self).__name__}(mean={show(self.mean())})"

    def _unless_failed(self, function: Callable[[Self], Any]) -> Any:
        def of_member(law: Self) -> Any:
            return nan_unless(law.status.ok, function(law))

        for _ in range(jnp.ndim(self.status.code)):
            of_member = jax.vmap(of_member)
        return of_member(self)


class CountDistribution(SolvedDistribution):
    """A whole number from 0 up. As in SciPy, its `ppf(0)` is -1."""

    def pmf(self, k: ArrayLike) -> Float[Array, "..."]:
        """P(X = k)."""
        return self._curve_at(k, "pdf")

    def cdf(self, k: ArrayLike) -> Float[Array, "..."]:
        """P(X <= k)."""
        return self._curve_at(k, "cdf")

    def sf(self, k: ArrayLike) -> Float[Array, "..."]:
        """P(X > k). Small values keep their relative accuracy, unless a transform is inverted."""
        return self._curve_at(k, "sf")


def complementary(cdf: Array, sf: Array, total: Array | float = 1.0) -> tuple[Array, Array]:
    """The smaller of the two as it is, which keeps its digits, and the other as its complement."""
    return jnp.where(cdf < sf, cdf, total - sf), jnp.where(cdf < sf, total - cdf, sf)


def cure_for_precision(dtype: np.dtype) -> str:
    """The end of a message about too few digits."""
    return "" if dtype == np.float64 else ", or use float64, by turning on JAX's 64-bit mode"
