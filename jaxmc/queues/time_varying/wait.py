"""The distribution of the wait in a time-varying queue, for each interval of arrival."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.limits import SIMULATE
from jaxmc.core.pytree import static
from jaxmc.core.status import known
from jaxmc.distributions.base import Curves, SolvedDistribution, complementary, measure
from jaxmc.distributions.mixture import MixedTime, Mixture
from jaxmc.distributions.moments import factorials, scaled_moments, variance_from_raw
from jaxmc.queues.time_varying.cohorts import Ending, IntervalArrivals, Reach, not_below_zero
from jaxmc.queues.time_varying.intervals import Day, IntervalLaw
from jaxmc.queues.time_varying.truncation import most_lost, warn_of_slow_day

# About how many solves of its day a measure costs, for each point at which it is asked.
_PASSES = {"service_level": 2, "curve": 10, "percentile": 60}
_USUAL_PASSES = 10


class _ServedWait(MixedTime):
    """The wait of those of one interval who are served."""

    arrivals: IntervalArrivals
    ending: Ending
    reach: Reach = static()

    def mixture(self) -> Mixture:
        day, i, _ = self.arrivals
        atom, rest = self.arrivals.served_at_once(), self.ending.moments[0]
        # After an interval with no servers, nobody starts until some come on duty.
        later = day.servers_in(i + jnp.arange(day.servers.shape[-1], dtype=jnp.int32))
        least = jnp.maximum((later > 0).argmax() - 1, 0).astype(atom.dtype) * day.length

        def at(t: Array) -> Curves:
            fate = self.arrivals.fate_by(least + t, self.reach)
            # Without patience, all who wait will be served, which keeps a small tail's digits.
            is_patient = day.patience_rate is None
            sf = fate.waiting - self.ending.stranded if is_patient else rest - fate.served
            return Curves(*complementary(fate.served, not_below_zero(sf), rest), fate.density)

        # If nobody is served, the answers are replaced.
        atom = jnp.where(_is_served(atom + rest), atom, 1)
        return Mixture(atom, rest, lambda t: _at_each(at, t), least=least)


def _is_served(share: Array) -> Array:
    """Whether enough are served for their waits to be known. A NaN is passed on."""
    return ~(share < most_lost(share.dtype))


def _at_each(function: Callable[[Array], Any], points: Array) -> Any:
    """One point at a time, since each takes its own number of steps."""
    if points.ndim == 0:
        return function(points)
    found = lax.map(jax.checkpoint(function, prevent_cse=False), points.ravel())
    return jax.tree.map(lambda x: x.reshape(points.shape + x.shape[1:]), found)


class WaitByInterval(SolvedDistribution):
    """The wait of those who are served, with a first axis for the interval of their arrival.

    It has the measures of a `TimeDistribution`. If next to nobody of an interval can be served,
    its wait is infinite.
    """

    _day: Day
    _laws: IntervalLaw
    _unit: Float[Array, ""]
    # The interval that a running measure is working on.
    _interval: Array | None = None

    @property
    def dtype(self) -> np.dtype:
        """The precision of every measure."""
        return self._unit.dtype

    def pdf(self, t: ArrayLike) -> Float[Array, "intervals ..."]:
        """The density. It leaves out the atom `cdf(0)`."""
        return self._curve_at(t, "pdf")

    def _unless_failed(self, function: Callable[[Self], Any]) -> Any:
        def by_interval(wait: Self) -> Any:
            intervals = jnp.arange(len(wait._day.rates), dtype=jnp.int32)
            return _at_each(lambda i: function(dataclasses.replace(wait, _interval=i)), intervals)

        return super()._unless_failed(by_interval)

    def _arrivals(self) -> IntervalArrivals:
        assert self._interval is not None
        law = jax.tree.map(lambda leaf: leaf[self._interval], self._laws)
        return IntervalArrivals(self._day, self._interval, law)

    def _curve_options(self, t: Array) -> dict[str, Any]:
        values = known((t, self._unit))
        scaled = None if values is None else np.asarray(values[0]) / np.asarray(values[1]).min()
        return {"reach": Reach.of(self._day, self._laws.start.shape[-1], scaled)}

    def _curves(self, t: Array, reach: Reach | None = None) -> Curves:
        arrivals = self._arrivals()
        wait = _ServedWait(arrivals, arrivals.ending(0), reach or self._widest_reach())
        cdf, sf, pdf = wait.curves(t / self._unit)
        is_known = _is_served(arrivals.served_at_once() + wait.ending.moments[0]) | (t == jnp.inf)
        return Curves(
            *(jnp.where(is_known, *x) for x in [(cdf, 0), (sf, 1), (pdf / self._unit, 0)])
        )

    def _quantile(self, q: Array, upper: bool) -> Array:
        arrivals = self._arrivals()
        ending = arrivals.ending(1)
        served = arrivals.served_at_once() + ending.moments[0]
        q = jnp.where(_is_served(served), q, 1.0 if upper else 0.0)
        mean = lax.stop_gradient(ending.moments[1] / served)
        wait = _ServedWait(arrivals, ending, self._widest_reach())
        found = self._unit * wait.quantile(q, upper=upper, mean=mean)
        return jnp.where(_is_served(served), found, jnp.inf)

    def _moments(self, highest: int) -> Array:
        arrivals = self._arrivals()
        moments = arrivals.ending(highest).moments.at[0].add(arrivals.served_at_once())
        is_served = _is_served(moments[0])
        moments *= factorials(highest, self.dtype) / jnp.where(is_served, moments[0], 1)
        return jnp.where(is_served, scaled_moments(moments, self._unit), jnp.inf).at[0].set(1)

    def _var(self) -> Array:
        moments = self._moments(2)
        is_finite = moments[1] != jnp.inf
        return jnp.where(is_finite, variance_from_raw(jnp.where(is_finite, moments, 0)), jnp.inf)

    def _widest_reach(self) -> Reach:
        return Reach.of(self._day, self._laws.start.shape[-1])

    def _finest_tail(self) -> float:
        return 30 * most_lost(self.dtype)

    def _announce(self, name: str, arrays: tuple[Array, ...]) -> None:
        if name != "abandoned" or self._day.patience_rate is not None:
            passes = _PASSES[name] * arrays[0].size if name in _PASSES else _USUAL_PASSES
            warn_of_slow_day(self._day, self._laws.start.shape[-1], passes=passes)

    def _obstacle(self, name: str) -> str:
        return (
            "the waits of this day cannot be followed: they outlast too many intervals or too many "
            f"services, or vary too little for {self.dtype}. Use longer intervals, or {SIMULATE}"
        )

    @measure
    def _service_level(self, t: Array, *, reach: Reach) -> Array:
        return _at_each(lambda t: self._arrivals().service_level(t, reach), t / self._unit)

    @measure
    def _abandoned(self) -> Array:
        if self._day.patience_rate is None:
            return 0 * self._arrivals().served_at_once()
        return self._arrivals().ending(0).abandoned
