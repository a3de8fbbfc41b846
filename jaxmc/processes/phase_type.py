"""Phase-type laws, and the usual families among them."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.sparse import csgraph

from jaxmc.arrays import epsilon, namespace, sum_tolerance, whole_number
from jaxmc.linalg import sojourn_times
from jaxmc.processes import checks
from jaxmc.processes.law import AbsorptionTime
from jaxmc.processes.sampling import sample_shape, simulate
from jaxmc.status import Status, is_traced


class PhaseType(AbsorptionTime):
    """The time until a chain with sub-generator `T`, started from `alpha`, exits.

    P(X > t) = alpha exp(T t) 1. `alpha` sums to 1, and every phase has a path to an exit.
    """

    alpha: Float[Array, " m"]
    T: Float[Array, "m m"]

    def __init__(self, alpha: Any, T: Any) -> None:
        alpha, T = checks.real_arrays(alpha=alpha, T=T)
        m = checks.order_of("T", T, 2)
        # MATLAB has no vectors, so its users bring a row.
        alpha = alpha[0] if alpha.shape == (1, m) else alpha
        checks.require_shape(
            "alpha", alpha, (m,), f"a vector of {m} entries, one for each row of T"
        )
        checks.enforce(_rules(alpha, T))
        if not is_traced(T):
            _require_exit(T)
        self._set(alpha=checks.frozen(alpha), T=checks.frozen(T))

    @classmethod
    def from_mean_scv(
        cls, mean: ArrayLike, scv: ArrayLike, order: int | None = None
    ) -> "PhaseType":
        """A Coxian law with this mean and squared coefficient of variation, smooth in both.

        Each of its k phases contributes mean / k. All are passed through but the last, which is
        entered with probability p = 2 / (k^2 scv - k + 2). This reaches every scv >= 1 / k.
        By default k is the least order from 2 up that does, or 2 if `scv` is traced.
        """
        mean, scv = checks.positive_scalar("mean", mean), checks.positive_scalar("scv", scv)
        slack = 1 + 4 * epsilon(scv.dtype)
        if order is None:
            order = 2 if is_traced(scv) else max(2, math.ceil(1 / (float(scv) * slack)))
        k = checks.phase_count("the order (at least 1 / scv)", whole_number("order", order, 2))
        reachable = k * scv * slack >= 1
        demand = f"{k} phases reach no lower than 1/{k}; raise the order"
        checks.enforce([checks.entry_rule("scv", scv, reachable, demand)])
        mean, scv = checks.real_arrays(mean=mean, scv=scv)
        xp = namespace(mean, scv)
        p = 2 / (k * k * scv - k + 2) * xp.where(reachable, 1, np.nan).astype(scv.dtype)
        factors = xp.where(np.arange(k) == k - 1, p, 1)
        return _series(k / mean * factors, factors[1:])

    @property
    def order(self) -> int:
        """The number of phases."""
        return self.T.shape[-1]

    @property
    def exits(self) -> Float[Array, " m"]:
        """The rate of exit from each phase, -T 1."""
        return _exits(self.T)

    @property
    def status(self) -> Status:
        """Whether `alpha` and `T` are valid. If they are not, every measure is NaN."""
        self._require_single(self.T)
        return _status(self.alpha, self.T)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Independent draws. For draws with a derivative, apply `ppf` to uniform numbers."""
        D = jnp.stack([self.T, jnp.outer(self.exits, self.alpha)])
        return simulate(key, self.alpha, D, self.status.ok, sample_shape(shape))[0]

    def _chain(self) -> tuple[Array, Array, Array]:
        return self.alpha, self.T, self.exits

    def _stretched(self, factor: Array) -> "PhaseType":
        return PhaseType(self.alpha, self.T / factor)


def exponential(rate: ArrayLike) -> PhaseType:
    """The exponential law with mean 1 / rate."""
    return erlang(1, rate)


def erlang(k: int, rate: ArrayLike) -> PhaseType:
    """The sum of `k` exponential stages, each with this `rate`. The mean is k / rate."""
    rate = checks.positive_scalar("rate", rate)
    ones = np.ones(checks.phase_count("k", k), rate.dtype)
    return _series(rate * ones, ones[1:])


def hyperexponential(probabilities: Any, rates: Any) -> PhaseType:
    """An exponential time whose rate is `rates[i]` with probability `probabilities[i]`."""
    probabilities, rates = checks.real_arrays(probabilities=probabilities, rates=rates)
    m = checks.order_of("rates", rates, 1)
    checks.require_shape("probabilities", probabilities, (m,), f"{m} numbers, one for each rate")
    checks.enforce(
        [
            *checks.probability_vector("probabilities", probabilities),
            checks.positive("rates", rates),
        ]
    )
    return PhaseType(probabilities, namespace(rates).diag(-rates))


def coxian(rates: Any, continuation: Any) -> PhaseType:
    """Exponential stages in series; stage i + 1 follows with probability `continuation[i]`."""
    rates, continuation = checks.real_arrays(rates=rates, continuation=continuation)
    m = checks.order_of("rates", rates, 1)
    meaning = f"a vector of length {m - 1}, one probability for each stage but the last"
    checks.require_shape("continuation", continuation, (m - 1,), meaning)
    holds = (continuation >= 0) & (continuation <= 1)
    checks.enforce(
        [
            checks.positive("rates", rates),
            checks.entry_rule("continuation", continuation, holds, "it must be a probability"),
        ]
    )
    return _series(rates, continuation)


def _series(rates: Any, continuation: Any) -> PhaseType:
    xp = namespace(rates, continuation)
    T = xp.diag(rates[:-1] * continuation, 1) - xp.diag(rates)
    return PhaseType(np.eye(1, len(rates), dtype=rates.dtype)[0], T)


def _rules(alpha: Any, T: Any) -> Iterator[checks.Rule]:
    yield from checks.probability_vector("alpha", alpha)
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
    """A row that should sum to 0 misses by a few units in the last place of its diagonal."""
    return exits <= 4 * epsilon(T.dtype) * abs(T.diagonal(axis1=-2, axis2=-1))


@jax.jit
def _exits(T: Array) -> Array:
    exits = -T.sum(-1)
    return exits - lax.stop_gradient(jnp.where(_is_rounding(exits, T), exits, 0))


@jax.jit
def _status(alpha: Array, T: Array) -> Status:
    alpha, T = lax.stop_gradient((alpha, T))
    return checks.verdict(_rules(alpha, T), jnp.isfinite(sojourn_times(T, _exits(T))).all())


def _require_exit(T: np.ndarray) -> None:
    leaves = np.flatnonzero(~_is_rounding(-T.sum(1), T))
    jumps = csgraph.dijkstra(T.T > 0, indices=leaves, min_only=True)
    if np.isinf(jumps).any():
        raise ValueError(
            f"phase {np.isinf(jumps).argmax()} of T has no path to an exit, so the time would be "
            "infinite; a phase exits when its row of T sums to less than 0"
        )
