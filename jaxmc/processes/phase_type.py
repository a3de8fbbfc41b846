"""Phase-type laws: the usual families, and the ways to make one that stands for another law."""

import math
from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmc.core import checks
from jaxmc.core.arrays import epsilon, namespace, sum_tolerance, whole_number
from jaxmc.core.kernels import kernel
from jaxmc.core.status import is_traced, nan_unless
from jaxmc.distributions.base import Curves, measure
from jaxmc.distributions.matrix_exponential import PhaseTypeTime
from jaxmc.linalg import sojourn_times
from jaxmc.linalg.exponential import evolve
from jaxmc.processes.approximation import MOST_PHASES, closest_stages
from jaxmc.processes.generators import probabilities, require_exit, sub_generator
from jaxmc.processes.law import Continuous, Law, log_complement
from jaxmc.processes.moment_matching import erlang_mixture, moments_and_stages
from jaxmc.processes.sampling import simulate


class AbsorptionTime(Continuous):
    """P(X > t) = alpha exp(T t) 1. If no phase has an exit, X is infinite."""

    def _chain(self) -> tuple[Array, Array, Array]:
        """The start vector, a matrix whose off-diagonal entries are those of T, and the exits."""
        raise NotImplementedError

    def _time(self) -> PhaseTypeTime:
        return PhaseTypeTime(jnp.zeros((), self.dtype), *self._chain())

    def _moments(self, highest: int) -> Array:
        time = self._time()
        return jnp.where(time.exits.any(), time.moments(highest), jnp.inf).at[0].set(1)

    def _var(self) -> Array:
        time = self._time()
        return jnp.where(time.exits.any(), time.var(), jnp.inf)

    def _curves(self, t: Array) -> Curves:
        return self._time().curves(t)

    def _log_curve(self, t: Array, density: bool) -> Array:
        alpha, rates, exits = self._chain()
        scaled, log_scale, cdf = evolve(alpha, rates, exits, jnp.where(t < 0, 0, t))
        if density:
            return jnp.where(t < 0, -jnp.inf, jnp.log(scaled @ exits) + log_scale)
        return log_complement(cdf, jnp.log(scaled.sum(-1)) + log_scale)

    def _quantile(self, q: Array, upper: bool) -> Array:
        mean = self._mean()
        # The search ends at once on a NaN.
        found = nan_unless(mean < jnp.inf, self._time()).quantile(q, upper=upper, mean=mean)
        return jnp.where(mean == jnp.inf, mean, found)


class PhaseType(AbsorptionTime):
    """The time until a chain with sub-generator `T`, started from `alpha`, exits.

    P(X > t) = alpha exp(T t) 1. `alpha` sums to 1, and every phase has a path to an exit. A path
    has no derivative, so for draws that have one, apply `ppf` to uniform numbers.

    Example:
        >>> print(jaxmc.PhaseType([1, 0], [[-2, 2], [0, -4]]).mean())
        0.75
    """

    alpha: Float[Array, " m"]
    T: Float[Array, "m m"]

    def __init__(self, alpha: Any, T: Any) -> None:
        alpha, T = start_and_matrix(alpha, T)
        checks.require(checks.probability_vector, alpha=alpha)
        if not is_traced(T):
            checks.enforce(_rules_of_rates(T))
            require_exit(T > 0, ~_is_rounding(-T.sum(1), T), row_sum=0)
        if is_traced((alpha, T)):
            alpha, T = checks.guard(_rules, alpha, T)
        self._set(alpha=checks.frozen(alpha), T=checks.frozen(T))

    @classmethod
    def from_mean_scv(
        cls, mean: ArrayLike, scv: ArrayLike, order: int | None = None
    ) -> "PhaseType":
        """A Coxian law with this mean and squared coefficient of variation, smooth in both.

        Each of its k phases contributes mean / k. All are passed through but the last, which is
        entered with probability p = 2 / (k^2 scv - k + 2). This reaches every scv >= 1 / k.
        By default k is the least order from 2 up that does, or 2 if `scv` is traced.

        Example:
            >>> jaxmc.PhaseType.from_mean_scv(1.0, 0.25).order
            4
        """
        mean = checks.scalar("mean", mean, checks.positive)
        scv = checks.scalar("scv", scv, checks.positive)
        if order is None:
            order = 2 if is_traced(scv) else max(2, math.ceil(1 / float(_with_slack(scv))))
        k = checks.phase_count("the order (at least 1 / scv)", whole_number("order", order, 2))
        demand = f"{k} phases reach no lower than 1/{k}; raise the order"
        checks.require(lambda name, c: checks.entry_rule(name, c, _reaches(k, c), demand), scv=scv)
        return _two_moments(mean, scv, k=k)

    @classmethod
    def from_moments(cls, moments: Any, stages: int | None = None) -> "PhaseType":
        """A law with the raw moments E[X], E[X^2], ..., up to nine of them.

        From three moments up it is a mixture of Erlang laws, with one branch for every two
        moments and the same number of `stages` in each. By default that number is the least that
        reaches the moments, or 4 if `jit` or `vmap` hides them.

        Example:
            >>> jaxmc.PhaseType.from_moments([1.0, 4.0, 30.0]).order
            2
        """
        moments, stages = moments_and_stages(moments, stages)
        return _from_moments(moments, stages=stages)

    @classmethod
    def approximate(cls, law: Law, order: int) -> "PhaseType":
        """A law with `order` phases that is close to `law` in shape, for queues that need one.

        It has the same mean, and the same variance if `law.scv() >= 1 / order`. Otherwise it is
        the Erlang law, which varies least. Compare the two with `cdf`, or the queues with
        `simulate`, before you rely on it. Up to 200 phases may be asked for.

        Example:
            >>> jaxmc.PhaseType.approximate(jaxmc.Deterministic(0.5), 1)
            PhaseType(alpha=[1], T=[[-2]])
        """
        if not isinstance(law, Law):
            raise ValueError(
                f"law must be a law such as LogNormal, got {type(law).__name__}; "
                "for measured times use Empirical(times), or fit_phase_type"
            )
        if whole_number("order", order, 1) > MOST_PHASES:
            raise ValueError(f"order is {order:,}, past the limit of {MOST_PHASES} phases")
        if isinstance(law, PhaseType) and law.order == order:
            return law
        return _approximate(law, order=int(order))

    @property
    def order(self) -> int:
        """The number of phases."""
        return self.T.shape[-1]

    @property
    def exits(self) -> Float[Array, " m"]:
        """The rate of exit from each phase, -T 1."""
        return _exits(self.T)

    def _normalized(self) -> Self:
        self._require_single(self.T)
        return self._with(alpha=probabilities(self.alpha), T=sub_generator(self.T))

    def _is_valid(self) -> Array:
        times = self._times()
        return ((times >= 0) & (times < jnp.inf)).all() & (self._mean() > 0)

    def _times(self) -> Float[Array, "m m"]:
        return -1 / self.T if self.order == 1 else sojourn_times(self.T, self.exits)

    def _mean(self) -> Array:
        return (self.alpha @ self._times()).sum()

    def _chain(self) -> tuple[Array, Array, Array]:
        return self.alpha, self.T, self.exits

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        D = jnp.stack([self.T, jnp.outer(self.exits, self.alpha)])
        return simulate(key, self.alpha, D, self.status.ok, shape)[0]

    def _stretched(self, factor: Array) -> Self:
        return self._with(T=self.T / factor)


def exponential(rate: ArrayLike) -> PhaseType:
    """The exponential law with mean 1 / rate.

    Example:
        >>> jaxmc.exponential(2.0)
        PhaseType(alpha=[1], T=[[-2]])
    """
    return erlang(1, rate)


def erlang(k: int, rate: ArrayLike) -> PhaseType:
    """The sum of `k` exponential stages, each with this `rate`. The mean is k / rate.

    Example:
        >>> print(jaxmc.erlang(2, 4.0).mean())
        0.5
    """
    return _erlang(checks.scalar("rate", rate, checks.positive), k=checks.phase_count("k", k))


def hyperexponential(probabilities: Any, rates: Any) -> PhaseType:
    """An exponential time whose rate is `rates[i]` with probability `probabilities[i]`.

    Example:
        >>> print(jaxmc.hyperexponential([0.5, 0.5], [1.0, 0.25]).mean())
        2.5
    """
    probabilities, rates = checks.real_arrays(probabilities=probabilities, rates=rates)
    m = checks.order_of("rates", rates, 1)
    checks.require_shape("probabilities", probabilities, (m,), f"{m} numbers, one for each rate")
    checks.require(checks.probability_vector, probabilities=probabilities)
    checks.require(checks.positive, rates=rates)
    return _parallel(probabilities, rates)


def coxian(rates: Any, continuation: Any) -> PhaseType:
    """Exponential stages in series; stage i + 1 follows with probability `continuation[i]`.

    Example:
        >>> print(jaxmc.coxian([1.0, 2.0], [0.5]).mean())
        1.25
    """
    rates, continuation = checks.real_arrays(rates=rates, continuation=continuation)
    m = checks.order_of("rates", rates, 1)
    meaning = f"a vector of length {m - 1}, one probability for each stage but the last"
    checks.require_shape("continuation", continuation, (m - 1,), meaning)
    checks.require(checks.positive, rates=rates)
    checks.require(_is_probability, continuation=continuation)
    return _in_series(rates, continuation)


def start_and_matrix(alpha: Any, T: Any) -> tuple[Any, Any]:
    """The arguments of a phase-type law, as arrays whose shapes fit."""
    alpha, T = checks.real_arrays(alpha=alpha, T=T)
    m = checks.order_of("T", T, 2)
    # MATLAB has no vectors, so its users bring a row.
    alpha = alpha[0] if alpha.shape == (1, m) else alpha
    checks.require_shape("alpha", alpha, (m,), f"a vector of {m} entries, one for each row of T")
    return alpha, T


@checks.builder
def _in_series(rates: Any, continuation: Any) -> PhaseType:
    """The Coxian law of arrays that need no more checks than those of `PhaseType`."""
    xp = namespace(rates, continuation)
    T = xp.diag(rates[:-1] * continuation, 1) - xp.diag(rates)
    return PhaseType(np.eye(1, len(rates), dtype=rates.dtype)[0], T)


@checks.builder
def _two_moments(mean: Any, scv: Any, *, k: int) -> PhaseType:
    is_reached = _reaches(k, scv)
    mean, scv = checks.real_arrays(mean=mean, scv=scv)
    p = checks.spoiled(is_reached, 2 / (k * k * scv - k + 2))
    factors = namespace(p).where(np.arange(k) == k - 1, p, 1)
    return _in_series(k / mean * factors, factors[1:])


@kernel
def _from_moments(moments: Array, *, stages: int) -> PhaseType:
    weights, rates = erlang_mixture(moments, stages)
    ones = np.ones(stages, moments.dtype)
    branch = _in_series(ones, ones[1:])
    return PhaseType(jnp.kron(weights, branch.alpha), jnp.kron(jnp.diag(rates), branch.T))


@measure
def _approximate(law: Law, *, order: int) -> PhaseType:
    mean = law._mean()
    if order == 1:
        return _in_series(1 / mean[None], np.ones(0, mean.dtype))
    scv = law._var() / mean / mean
    plain = _two_moments(jnp.ones_like(scv), jnp.maximum(scv, 1 / order), k=order)
    # Two branches have too little freedom to keep two moments and seek a shape as well.
    if order == 2:
        return plain._stretched(mean)
    stages, is_found = closest_stages(lambda t: law._curves(t * mean), scv, order)
    T = jnp.where(is_found, _in_series(stages.rates, stages.continuation).T, plain.T)
    return plain._with(T=T)._stretched(mean)


def _with_slack(scv: Any) -> Any:
    return scv * (1 + 4 * epsilon(scv.dtype))


def _reaches(k: int, scv: Any) -> Any:
    return k * _with_slack(scv) >= 1


def _rules(alpha: Any, T: Any) -> Iterator[checks.Rule]:
    yield from checks.probability_vector("alpha", alpha)
    yield from _rules_of_rates(T)


def _rules_of_rates(T: Any) -> Iterator[checks.Rule]:
    yield from checks.moves("T", T)
    sums = T.sum(1)
    yield checks.Rule(
        sums > sum_tolerance(T.dtype) * abs(T.diagonal()),
        lambda index: (
            f"row {index[0]} of T sums to {sums[index]:.6g}, but no row may sum to more than 0; "
            "the diagonal holds minus the total rate of leaving each phase"
        ),
    )


def _is_rounding(exits: Any, T: Any) -> Any:
    """A row that should sum to 0 misses by a few units in the last place of its largest entry."""
    return exits <= 4 * epsilon(T.dtype) * abs(T).max(-1)


@kernel
def _exits(T: Array) -> Array:
    exits = -T.sum(-1)
    return exits - lax.stop_gradient(jnp.where(_is_rounding(exits, T), exits, 0))


@checks.builder
def _parallel(weights: Any, rates: Any) -> PhaseType:
    return PhaseType(weights, namespace(rates).diag(-rates))


@checks.builder
def _erlang(rate: Any, *, k: int) -> PhaseType:
    stages = np.eye(k, k=1, dtype=rate.dtype) - np.eye(k, dtype=rate.dtype)
    alpha = np.eye(1, k, dtype=rate.dtype)[0]
    return PhaseType._unchecked(alpha=checks.frozen(alpha), T=checks.frozen(rate * stages))


def _is_probability(name: str, array: Any) -> checks.Rule:
    return checks.entry_rule(name, array, (array >= 0) & (array <= 1), "it must be a probability")
