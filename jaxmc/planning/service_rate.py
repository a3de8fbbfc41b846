"""The speed that a server needs to meet a percentile target."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon, namespace, whole_number
from jaxmc.core.implicit import implicit_root
from jaxmc.core.kernels import kernel
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import ConvergenceError, Status, is_traced, nan_unless
from jaxmc.optimize.inverse import Inversion, locate, locate_in_loop
from jaxmc.planning.service_level import ServiceLevel
from jaxmc.processes import exponential
from jaxmc.processes.discrete import DiscretePhaseType, SlotLaw
from jaxmc.processes.law import Continuous, Law
from jaxmc.queues import Queue, QueueResult
from jaxmc.queues.table import model_of
from jaxmc.simulation.replay import require_service


def required_service_rate(
    arrivals: Any,
    target: ArrayLike,
    *,
    q: ArrayLike = 0.99,
    service: Law | None = None,
    servers: int = 1,
    include_service: bool = False,
    terms: int | None = None,
) -> Float[Array, ""]:
    """The least rate of each server at which the `q` quantile of the wait is at most `target`.

    It solves P(wait > target) = 1 - q by the search of `solve_for`, and is differentiated
    implicitly.

    Args:
        arrivals: As for `Queue`.
        target: A time. With 0, the share `q` of customers is to be served at once.
        q: The share of customers whose wait must not exceed the target.
        service: The shape of the service law, of any mean. The default is exponential, or
            geometric for arrivals in slots.
        servers: As for `Queue`.
        include_service: Whether the target is for the sojourn, which is wait plus service.
        terms: As for `Queue.solve`. Under `jit` or `vmap` a series cannot grow, and one that is
            too short gives NaN.

    Example:
        >>> rate = jaxmc.required_service_rate(jaxmc.poisson(0.5), target=0.0, q=0.9)
        >>> print(f"{rate:.3f}")
        5.000
    """
    require_service(service)
    if not isinstance(arrivals, Law):
        raise ValueError(
            f"arrivals must be a process or a law, got {type(arrivals).__name__}; use "
            "poisson(rate) for a rate, or fit_map(intervals, order, key=key).model for a trace"
        )
    if service is None:
        one = np.ones((), arrivals.dtype)
        in_slots = isinstance(arrivals, SlotLaw)
        service = DiscretePhaseType([one], [[one / 2]]) if in_slots else exponential(one)
    target, late = ServiceLevel.checked(target, q, include_service=include_service)
    servers = whole_number("servers", servers, 1)
    model_of(Queue(arrivals, service, servers))
    goal = _RateGoal(
        arrivals,
        service,
        target,
        late,
        servers=servers,
        include_service=include_service,
        terms=terms,
    )

    # Under `grad` alone the values are still known, so the series can grow.
    known = lax.stop_gradient(goal) if is_traced(goal) else goal
    rates = _rates(known)
    if is_traced((known, rates)):
        return _traced_rate(goal)
    rates = jax.device_get(rates)
    if np.isnan(rates.saturating):
        raise ValueError(f"no service rate can be found. {Status.INVALID_PROCESS}")
    if rates.spread == rates.saturating == 0:
        return _traced_rate(goal) if is_traced(goal) else jax.device_put(rates.saturating)
    search, terms = _search(known, rates)
    if is_traced(goal):
        return _differentiable_rate(dataclasses.replace(goal, terms=terms), search)
    return jax.device_put(rates.at(search.at(1)))


class _RateGoal(Pytree):
    """The request: at most the share `late` of the times may pass `target`."""

    arrivals: Law
    service: Law
    target: Array
    late: Array
    servers: int = static()
    include_service: bool = static()
    terms: int | None = static()

    def solve(self, rate: Any) -> QueueResult:
        queue = Queue(self.arrivals, self.service.with_rate(rate), self.servers)
        return queue.solve(terms=self.terms)

    def late_share(self, result: QueueResult) -> Array:
        return (result.sojourn if self.include_service else result.wait).sf(self.target)

    def surplus(self, result: QueueResult) -> Any:
        """1 where the goal is just met. An exponential tail makes it nearly proportional to x."""
        share = self.late_share(result)
        xp = namespace(share, self.late)
        with np.errstate(divide="ignore"):
            return xp.log(xp.clip(xp.asarray(share), 0, 1)) / xp.log(xp.asarray(self.late))


class _StableRates(Pytree):
    """The stable rates, as a rising function of any x > 0: usually x = 1 / load - 1.

    Service in slots is at its fastest when some phase is left in every slot, so it `is_bounded`.
    """

    saturating: Array
    spread: Array
    is_bounded: bool = static()

    def at(self, x: Any) -> Any:
        return self.saturating + self.spread * (1 / (1 + 1 / x) if self.is_bounded else x)


@kernel
def _rates(goal: _RateGoal) -> _StableRates:
    spread = saturating = goal.arrivals.rate / goal.servers
    if is_bounded := isinstance(goal.service, SlotLaw):
        stays, _ = goal.service._blocks()
        spread = goal.service.rate / (1 - jnp.diagonal(stays).min()) - saturating
    elif goal.include_service:
        spread = jnp.where(saturating > 0, saturating, 1 / goal.target)
    # With no arrivals nobody waits, and the rate 0 is enough.
    spread = jnp.where((saturating > 0) | goal.include_service, spread, 0)
    return _StableRates(saturating, spread.astype(saturating.dtype), is_bounded)


def _search(goal: _RateGoal, rates: _StableRates) -> tuple[Inversion, int | None]:
    """The root, by plain calls of `Queue.solve`, and the length of the series near it."""
    terms, one = goal.terms, np.ones((), rates.spread.dtype)

    def surplus(x: Any) -> Any:
        nonlocal terms
        result = goal.solve(rates.at(x))
        terms = result.terms
        return goal.surplus(result)

    search, errors = locate(surplus, target=one, start=one)
    assert search is not None
    if not search.root.found:
        raise _failure(goal, rates, search, errors)
    return search, terms


def _failure(
    goal: _RateGoal, rates: _StableRates, search: Inversion, errors: list[ValueError]
) -> ValueError:
    """Why the search failed. `errors` are those of the trials that could not be solved."""
    errors = [type(e)(str(e).replace("to solve()", "to required_service_rate()")) for e in errors]
    opening = f"no service rate was found for a target of {float(goal.target):g}"
    if errors and np.isnan(search.at_anchor) and rates.spread > 0:
        return type(errors[0])(f"{opening}: at every rate that the search tried, {errors[0]}")
    root = search.root
    if rates.is_bounded and not (root.values[1] < np.inf and root.ends[1] < np.inf):
        return ValueError(
            f"{opening}: service in slots of this shape has a rate of at most "
            f"{float(rates.at(np.inf)):g}, which is too slow; relax the target"
        )
    if abs(root.x) > -np.log(epsilon(root.x.dtype)) / 2:
        return ConvergenceError(
            f"{opening}: the load that it asks for is within rounding of 0 or 1. The mean "
            f"interval is {float(goal.arrivals.mean()):g}; is the target in the same unit?"
        )
    place = f"{opening}: near the rate {float(rates.at(search.at(1))):.3g}, where the search led,"
    if not errors:
        return ConvergenceError(f"{place} the tail of the distribution could not be computed")
    return type(errors[-1])(f"{place} {errors[-1]}")


@kernel
def _traced_rate(goal: _RateGoal) -> Array:
    known = lax.stop_gradient(goal)
    rates = _rates(known)

    def surplus(x: Array) -> Array:
        is_idle = (rates.spread == 0) & (rates.saturating == 0) & ~jnp.isnan(known.late)
        return jnp.where(is_idle, x, known.surplus(known.solve(rates.at(x))))

    one = jnp.ones_like(rates.spread)
    return _differentiable_rate(goal, locate_in_loop(surplus, one, one, one.dtype))


@kernel
def _differentiable_rate(goal: _RateGoal, search: Inversion) -> Array:
    """The rate that `search` found, with the derivatives of the equation that it solves.

    A service time with atoms gives the wait or the sojourn atoms at multiples of 1 / rate. If the
    target is met as one of them passes it, what stays fixed is rate times target.
    """
    rate = _rates(lax.stop_gradient(goal)).at(search.at(1))
    has_atoms = not isinstance(goal.service, Continuous | SlotLaw)
    is_jump = has_atoms & ~search.is_exact
    return nan_unless(search.root.found, implicit_root(_residual, rate, (goal, is_jump)))


def _residual(given: tuple[_RateGoal, Array], rate: Array) -> Array:
    goal, is_jump = given
    excess = goal.late_share(goal.solve(rate)) - goal.late
    return jnp.where(is_jump, rate * goal.target, excess).astype(rate.dtype)
