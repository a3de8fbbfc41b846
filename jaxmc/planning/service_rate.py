"""The speed that a server needs to meet a percentile target."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.arrays import epsilon, sum_tolerance, whole_number
from jaxmc.compiling import kernel
from jaxmc.processes import checks, exponential
from jaxmc.processes.law import Law
from jaxmc.queues import Queue
from jaxmc.simulation.replay import Service, require_service
from jaxmc.status import ConvergenceError, is_traced, nan_unless

# Strides that double reach any odds in 10 steps, and the secant steps then take about as many.
_MAX_STEPS = 80


def required_service_rate(
    arrivals: Any,
    target: ArrayLike,
    *,
    q: ArrayLike = 0.99,
    service: Service | None = None,
    servers: int = 1,
    include_service: bool = False,
) -> Float[Array, ""]:
    """The rate of each server at which the `q` quantile of the wait equals `target`.

    It solves P(wait > target) = 1 - q, and is differentiated implicitly.

    Args:
        arrivals: As for `Queue`.
        target: A time. With 0, the share `q` of customers is to be served at once.
        q: The share of customers whose wait must not exceed the target.
        service: The shape of the service law, of any mean. The default is exponential.
        servers: As for `Queue`.
        include_service: Whether the target is for the sojourn, which is wait plus service.
    """
    require_service(service)
    if not isinstance(arrivals, Law):
        raise ValueError(
            f"arrivals must be a process or a law, got {type(arrivals).__name__}; use "
            "poisson(rate) for a rate, or fit_map(intervals, order, key=key).model for a trace"
        )
    service = exponential(np.ones((), arrivals.dtype)) if service is None else service
    target, q = (checks.real_arrays(**{name: x})[0] for name, x in (("target", target), ("q", q)))
    for name, value in (("target", target), ("q", q)):
        checks.require_shape(name, value, (), "one number (use jax.vmap for several)")
    demand = "it must lie strictly between 0 and 1: write the 99th percentile as 0.99"
    rules = [
        (checks.positive if include_service else checks.non_negative)("target", target),
        checks.entry_rule("q", q, (q > 0) & (q < 1), demand),
    ]
    checks.enforce(rules)
    servers = whole_number("servers", servers, 1)
    goal = nan_unless(checks.verdict(rules).ok, (target, 1 - q))
    rate = _rate(arrivals, service, *goal, servers=servers, include_service=include_service)
    if not is_traced(rate) and np.isnan(rate):
        # If the queue is at fault, solving it on concrete values raises an error that says why.
        _late_share(
            arrivals, service.with_rate(2 * arrivals.rate), target, servers, include_service
        )
        raise ConvergenceError(
            f"no service rate was found for a target of {float(target):g}: the load that it asks "
            f"for is within rounding of 0 or 1. The mean interval is {float(arrivals.mean()):g}; "
            "is the target in the same unit?"
        )
    return rate


def _late_share(
    arrivals: Any, service: Service, target: Array, servers: int, include_service: bool
) -> Array:
    result = Queue(arrivals, service, servers=servers).solve()
    return (result.sojourn if include_service else result.wait).sf(target)


@kernel
def _rate(
    arrivals: Any,
    service: Service,
    target: Array,
    late: Array,
    *,
    servers: int,
    include_service: bool,
) -> Array:
    """Search over x = log(1 / load - 1), where every value gives a stable queue."""
    saturating = arrivals.rate / servers

    def surplus(x: Array) -> Array:
        # On this scale an exponential tail is nearly a straight line of slope 1.
        law = service.with_rate(saturating * (1 + jnp.exp(x)))
        share = _late_share(arrivals, law, target, servers, include_service)
        return jnp.log(jnp.log(share) / jnp.log(late)).astype(x.dtype)

    x = lax.custom_root(
        surplus,
        jnp.zeros_like(saturating),
        _rising_root,
        lambda slope, y: y / slope(jnp.ones_like(y)),
    )
    return saturating * (1 + jnp.exp(x))


def _rising_root(function: Callable[[Array], Array], guess: Array) -> Array:
    """Stride out until the root is bracketed, then close in by false position (Illinois).

    Each step calls `function` once, so that a queue in it is compiled once.
    """
    tol = max(sum_tolerance(guess.dtype) / 100, 10 * epsilon(guess.dtype))

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, x, ends, values, last_side, _ = state
        value = function(x)
        side = jnp.arange(2) == (value > 0)
        # An end that stays twice has its value halved, which pulls the next point toward it.
        values = jnp.where(side, value, jnp.where((side == last_side).all(), values / 2, values))
        low, high = ends = jnp.where(side, x, ends)
        secant = low - values[0] * (high - low) / (values[1] - values[0])
        inside = jnp.where((secant > low) & (secant < high), secant, (low + high) / 2)
        stride = x - jnp.sign(value) * jnp.minimum(2 * jnp.abs(value), jnp.abs(x) + 2)
        new = jnp.where(jnp.isfinite(ends).all(), inside, stride)
        done = (jnp.abs(value) <= tol) | (high - low <= tol * (1 + jnp.abs(x)))
        new = jnp.where(jnp.isnan(value), jnp.nan, jnp.where(done, x, new))
        return count + 1, new, ends, values, side, done | jnp.isnan(value)

    unknown = jnp.array([-jnp.inf, jnp.inf], guess.dtype)
    start: tuple[Any, ...] = (0, guess, unknown, unknown, jnp.zeros(2, bool), False)
    _, x, *_, done = lax.while_loop(lambda s: (s[0] < _MAX_STEPS) & ~s[-1], improve, start)
    return jnp.where(done, x, jnp.nan)
