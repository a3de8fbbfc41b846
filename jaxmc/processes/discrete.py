"""Laws and arrival processes whose time counts slots.

Less the identity, their matrices are those of a process in continuous time with the same jumps
and the same mean stay in each phase. The mean, the phases and the covariances are the same for
both.
"""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmc.core import checks
from jaxmc.core.arrays import epsilon, namespace, sum_tolerance
from jaxmc.core.kernels import kernel
from jaxmc.core.status import is_traced
from jaxmc.distributions.base import Curves, measure
from jaxmc.distributions.lattice import DenseSlots
from jaxmc.linalg import sojourn_times, with_diagonal
from jaxmc.processes.arrivals import MAP
from jaxmc.processes.generators import (
    balanced,
    probabilities,
    require_exit,
    require_steady_arrivals,
    sub_generator,
)
from jaxmc.processes.law import Law, log_complement
from jaxmc.processes.phase_type import start_and_matrix
from jaxmc.processes.sampling import simulate

# Probabilities that should sum to 1 miss it by at most this many roundings.
_ROUNDINGS = 4
# An optimiser's step may take the chance of leaving a phase this far above 1.
_OVERSHOOT = 0.5


class SlotLaw(Law):
    """A whole number of slots, at least 1, until a finite chain makes a marked jump."""

    @property
    def order(self) -> int:
        """The number of phases."""
        return self._first_field().shape[-1]

    def pmf(self, k: ArrayLike) -> Float[Array, "..."]:
        """P(X = k)."""
        return self._curve_at(k, "pdf")

    def with_mean(self, mean: ArrayLike) -> Self:
        """The law with this mean in which the chance of every jump is scaled by one factor."""
        return self._reachable(super().with_mean(mean))

    def with_rate(self, rate: ArrayLike) -> Self:
        """The law with this `rate` in which the chance of every jump is scaled by one factor."""
        return self._reachable(super().with_rate(rate))

    def _blocks(self) -> Float[Array, "2 m m"]:
        """The probabilities for one slot without an event, and with one."""
        raise NotImplementedError

    def _start(self) -> Float[Array, " m"]:
        """The phase after a typical event."""
        raise NotImplementedError

    def _slots(self) -> DenseSlots:
        stays, events = self._blocks()
        return DenseSlots(jnp.zeros((), self.dtype), self._start(), stays, events.sum(1))

    def _moments(self, highest: int) -> Array:
        return self._slots().moments(highest)

    def _var(self) -> Array:
        return self._slots().var()

    def _curves(self, t: Array) -> Curves:
        return self._slots().curves(t)

    def _log_curve(self, t: Array, density: bool) -> Array:
        return log_complement(self._curves(t).cdf, self._slots().log_sf(t))

    def _quantile(self, q: Array, upper: bool) -> Array:
        return self._slots().quantile(q, upper=upper)

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return simulate(key, self._start(), self._blocks(), self.status.ok, shape, slotted=True)[0]

    def _reachable(self, scaled: Self) -> Self:
        if not is_traced(scaled) and np.isnan(jax.tree.leaves(scaled)[-1]).any():
            raise ValueError(
                f"no scaling gives this {type(self).__name__} that mean or rate: some phase would "
                "be left with a probability above 1, or there is no event to scale"
            )
        return scaled


class DiscretePhaseType(SlotLaw):
    """The slots until a chain with the substochastic matrix `T`, started from `alpha`, exits.

    P(X > k) = alpha T^k 1. `alpha` sums to 1, so X is at least 1.

    Example:
        >>> geometric = jaxmc.DiscretePhaseType([1], [[0.75]])
        >>> print(geometric.mean(), geometric.pmf(2))
        4.0 0.1875
    """

    alpha: Float[Array, " m"]
    T: Float[Array, "m m"]

    def __init__(self, alpha: Any, T: Any) -> None:
        alpha, T = start_and_matrix(alpha, T)
        fields = checks.guard(_law_rules, alpha, T)
        if not is_traced(fields):
            require_exit(T > 0, 1 - T.sum(1) > _ROUNDINGS * epsilon(T.dtype), row_sum=1)
        self._set(alpha=fields[0], T=fields[1])

    @property
    def exits(self) -> Float[Array, " m"]:
        """The probability of exit from each phase, 1 - T 1."""
        return _exits(self.T)

    def _normalized(self) -> Self:
        self._require_single(self.T)
        rates = sub_generator(self.T - jnp.eye(self.order, dtype=self.dtype))
        return self._with(alpha=probabilities(self.alpha), T=_per_slot(rates[None], self.T)[0])

    def _is_valid(self) -> Array:
        return jnp.isfinite(self.alpha @ sojourn_times(self.T, self.exits)).all()

    def _blocks(self) -> Array:
        return jnp.stack([self.T, jnp.outer(self.exits, self.alpha)])

    def _start(self) -> Array:
        return self.alpha

    def _stretched(self, factor: Array) -> Self:
        rates = with_diagonal(self.T, self.exits)[None] / factor
        return self._with(T=_per_slot(rates, self.T, overshoot=0)[0])


class DiscreteMAP(SlotLaw):
    """Arrivals in slots: `D1` holds the probabilities of the moves that bring an arrival.

    `D0` holds the rest, so that D0 + D1 is stochastic. Its diagonal follows from the other
    entries, so derivatives with respect to it are 0. Measures are those of a stationary interval.

    Example:
        >>> bernoulli = jaxmc.DiscreteMAP([[0.75]], [[0.25]])
        >>> print(bernoulli.rate)
        0.25
    """

    D0: Float[Array, "m m"]
    D1: Float[Array, "m m"]

    def __init__(self, D0: Any, D1: Any) -> None:
        D0, D1 = checks.real_arrays(D0=D0, D1=D1)
        m = checks.order_of("D0", D0, 2)
        checks.require_shape("D1", D1, (m, m), f"{m} x {m}, as D0 is")
        fields = checks.guard(_process_rules, D0, D1)
        if not is_traced(fields):
            require_steady_arrivals("D0 + D1", np.stack([D0, D1]))
        self._set(D0=fields[0], D1=fields[1])

    @property
    @measure
    def phase_probabilities(self) -> Float[Array, " m"]:
        """The long-run share of slots in each phase."""
        return self._continuous()._phases()

    @property
    @measure
    def interval(self) -> DiscretePhaseType:
        """The law of one interval, without its correlation with the others."""
        return DiscretePhaseType._unchecked(alpha=self._start(), T=self.D0)

    def autocorrelation(self, lag: ArrayLike = 1) -> Float[Array, "..."]:
        """The correlation between two intervals that are `lag` apart."""
        correlations = _continuous(self).autocorrelation(lag)
        return _in_slots(self, correlations, namespace(lag).asarray(lag))

    def _continuous(self) -> MAP:
        return MAP._unchecked(D0=with_diagonal(self.D0, self.D1.sum(1)), D1=self.D1)

    def _normalized(self) -> Self:
        self._require_single(self.D0)
        D0, D1 = _per_slot(balanced(self._blocks()), self.D0)
        return self._with(D0=D0, D1=D1)

    def _is_valid(self) -> Array:
        return self._continuous()._is_valid()

    def _blocks(self) -> Array:
        return jnp.stack([self.D0, self.D1])

    def _start(self) -> Array:
        return self._continuous()._chain()[0]

    def _mean(self) -> Array:
        return self._continuous()._mean()

    def _stretched(self, factor: Array) -> Self:
        D0, D1 = _per_slot(self._continuous().blocks / factor, self.D0, overshoot=0)
        return self._with(D0=D0, D1=D1)


_continuous = measure(DiscreteMAP._continuous)


@measure
def _in_slots(process: DiscreteMAP, correlations: Array, lag: Array) -> Array:
    """In continuous time the covariances are the same, and the variance is larger by the mean."""
    return jnp.where(lag == 0, 1, correlations * (1 + process._mean() / process._var()))


@kernel
def _exits(T: Array) -> Array:
    exits = 1 - T.sum(-1)
    return exits - lax.stop_gradient(jnp.where(exits <= _ROUNDINGS * epsilon(T.dtype), exits, 0))


def _per_slot(rates: Float[Array, "k m m"], given: Array, overshoot: float = _OVERSHOOT) -> Array:
    """Generator blocks as probabilities. The diagonal keeps the digits of `given` if it can."""
    leaving = -rates[0].diagonal()[None, :, None]
    tolerance = sum_tolerance(rates.dtype)
    rates /= jnp.where(leaving > 1 + tolerance, leaving, 1)
    stay, old = 1 + rates[0].diagonal(), given.diagonal()
    exact = jnp.maximum(jnp.where(abs(stay - old) <= _ROUNDINGS * epsilon(old.dtype), old, stay), 0)
    stay = stay - lax.stop_gradient(stay) + lax.stop_gradient(exact)
    first = jnp.where(np.eye(len(old), dtype=bool), stay[:, None], rates[0])
    return checks.spoiled((leaving <= 1 + tolerance + overshoot).all(), rates.at[0].set(first))


def _entry_rule(name: str, matrix: Any) -> checks.Rule:
    demand = "it must be a probability; for rates in continuous time, use MAP or PhaseType"
    holds = (matrix >= 0) & (matrix <= 1 + sum_tolerance(matrix.dtype))
    return checks.entry_rule(name, matrix, holds, demand)


def _law_rules(alpha: Any, T: Any) -> Iterator[checks.Rule]:
    yield from checks.probability_vector("alpha", alpha)
    yield _entry_rule("T", T)
    sums = T.sum(1)
    yield checks.Rule(
        sums > 1 + sum_tolerance(T.dtype),
        lambda i: f"row {i[0]} of T sums to {sums[i]:.12g}, but no row may sum to more than 1",
    )


def _process_rules(D0: Any, D1: Any) -> Iterator[checks.Rule]:
    yield from (_entry_rule("D0", D0), _entry_rule("D1", D1))
    sums = (D0 + D1).sum(1)
    yield checks.Rule(
        abs(sums - 1) > sum_tolerance(sums.dtype),
        lambda i: (
            f"row {i[0]} of D0 + D1 sums to {sums[i]:.12g}, not 1; these are the probabilities of "
            "one slot, so divide the row by its sum if that is rounding"
        ),
    )
