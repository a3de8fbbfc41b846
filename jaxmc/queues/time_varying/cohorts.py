"""What becomes of those who arrive in one interval, and may be served in a later one.

A *cohort* is the mass of such customers by their place in line. Index 0 holds those whose service
has started. Later arrivals never affect it, so it only moves toward the servers, or abandons.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.birth_death import BirthDeath
from jaxmc.core.arrays import epsilon, rounding_depth
from jaxmc.core.status import known, nan_unless
from jaxmc.linalg.loops import bounded_while
from jaxmc.linalg.poisson import count_beyond
from jaxmc.linalg.uniformisation import (
    Transient,
    poisson_mixture,
    transient_with_integral,
    uniform_rate,
)
from jaxmc.queues.time_varying.intervals import (
    Day,
    IntervalLaw,
    NumberChain,
    at_most,
    levels_of,
    occupied_places,
)

# Over a panel in which the chains take so many steps, Gauss's rule on these nodes has an error
# below 1e-9 for any start, by the growth of exp(Q t) on a Bernstein ellipse.
_NODES, _STEPS_IN_A_PANEL = 16, 20
# Fewer places than these would save no time.
_FEWEST_PLACES = 128
# Where a trace hides the time, a wait may outlast this many intervals of a short cycle.
_USUAL_HOPS = 256
# Following a cohort to its end takes at most this many intervals, squared.
_HOPS_TO_THE_END = 256


class Reach(NamedTuple):
    """Static bounds on the work for P(wait <= t).

    Attributes:
        places: The places from which service can start within t.
        hops: The intervals that such a wait can touch.
        panels: The panels of the quadrature over the time of arrival.
    """

    places: int
    hops: int
    panels: int

    @classmethod
    def of(cls, day: Day, levels: int, t: Any = None) -> "Reach":
        """For times up to t, if that and the day are known. Nearby times share a program."""
        count, panels = day.servers.shape[-1], 8 + levels // 2
        values = None if t is None else known((day, t))
        if values is None or not np.isfinite(values[0].length).all():
            return cls(levels, max(count, _USUAL_HOPS) if day.periodic else count, panels)
        day, t = jax.device_get(values)
        t = float(np.max(t, initial=0, where=~np.isnan(t)))
        touched = int(min(t / float(day.length.min()) + 2, _HOPS_TO_THE_END**2))
        hops = 2 ** math.ceil(math.log2(touched))
        rise = np.diff(day.servers, append=day.servers[..., :1]).max()
        served = float(day.servers.max() * day.service_rate.max())
        theta = 0.0 if day.patience_rate is None else float(day.patience_rate.max())

        def passed_within(places: int) -> float:
            depth = rounding_depth(day.length.dtype)
            return count_beyond((served + places * theta) * t, depth) + (touched - 1) * rise

        places = _FEWEST_PLACES
        while places < levels and not passed_within(places) < places:
            places *= 2
        return cls(min(places, levels), hops if day.periodic else min(hops, count), panels)


class Fate(NamedTuple):
    """What has become of a cohort by a deadline.

    Attributes:
        served: The mass that has started service.
        waiting: The mass that is still in line.
        density: The rate at which `served` grows with the deadline.
    """

    served: Array
    waiting: Array
    density: Array


class Ending(NamedTuple):
    """What becomes of a cohort in the end.

    Attributes:
        moments: E[W^k / k!; served], for k from 0.
        abandoned: The mass that runs out of patience.
        stranded: The mass that waits for servers who never come.
    """

    moments: Float[Array, " order+1"]
    abandoned: Array
    stranded: Array


class IntervalArrivals(NamedTuple):
    """The arrivals of interval i. Their times are uniform, and they see the time average."""

    day: Day
    i: Array
    law: IntervalLaw

    @property
    def servers(self) -> Array:
        """Those on duty in the interval."""
        return self.day.servers_in(self.i)

    def served_at_once(self) -> Array:
        """The share that finds a server free."""
        n = levels_of(self.law.average)
        return self.law.average @ (n < jnp.minimum(self.servers, self.day.capacity))

    def service_level(self, t: Array, reach: Reach) -> Array:
        """The share that starts service within t."""
        # So long a time lets every line clear, and still leaves room for arithmetic.
        longest = float(jnp.finfo(t.dtype).max) ** 0.25
        served = self.fate_by(at_most(jnp.where(t < 0, 0, t), longest), reach).served
        return jnp.where(t < 0, 0, at_most(self.served_at_once() + served, 1))

    def service_level_bounds(self, t: Array, reach: Reach) -> Float[Array, " 2"]:
        """Its least and greatest value, whatever the servers of later intervals. It is cheap."""
        early, _ = self._split(t, reach)
        n = levels_of(self.law.average)
        admitted = self.law.average @ (n < self.day.capacity)
        return jnp.stack([self.served_at_once() + early.fate.served, admitted - early.missing])

    def fate_by(self, t: Array, reach: Reach) -> Fate:
        """That of the share who join the line, a time t after each has arrived."""
        early, late = self._split(t, reach)
        return jax.tree.map(jnp.add, early.fate, late.fate())

    def _split(self, t: Array, reach: Reach) -> tuple["_EarlyArrivals", "_LateArrivals"]:
        """The early ones meet no change of servers, so they form one cohort.

        The deadlines of the late ones lie in later intervals, and depend on when each arrives.
        """
        day, law = self.day, self.law
        occupied = jnp.minimum(occupied_places(law.average, self.servers), reach.places)
        within = at_most(t, day.clearing_time(self.servers, occupied))
        first_late = day.length - at_most(within, day.length)

        chain, resumes = law.chain(day, self.i), first_late >= law.checkpoint
        start = jnp.where(resumes, law.at_checkpoint.value, law.start)
        elapsed = first_late - jnp.where(resumes, law.checkpoint, 0)
        (state,), (seen,) = chain.run(start, elapsed[None])
        seen += jnp.where(resumes, law.at_checkpoint.integral, 0)
        joined = self._cohort(seen, reach.places) / day.length
        (cohort,), line = _advanced(day, self.servers, joined[None], within[None], occupied)

        n = levels_of(law.average)
        beyond = law.average @ ((n >= self.servers + reach.places) & (n < day.capacity))
        fate = Fate(cohort[0], cohort[1:].sum() + beyond, density=cohort[1] * line.down[1])
        late = _LateArrivals(self, chain, state, first_late, t, occupied, reach)
        return _EarlyArrivals(fate, missing=joined.sum() - fate.served), late

    def ending(self, order: int) -> Ending:
        """Follow those who join the line to their ends. Row k of the cohort carries age^k / k!."""
        day, chain, start = self.day, self.law.chain(self.day, self.i), self.law.start
        place = levels_of(start) - self.servers + 1
        line = day.line(self.servers, place, chain.places + 1)
        chain = chain.at_least_as_fast_as(line)
        moves = jax.tree.map(
            lambda number, line: jnp.stack([number] + [line] * (order + 1)),
            chain.moves,
            line.per_step(chain.rate),
        )
        # Here the cohort is held by the number ahead, so that it lines up with the number's law.
        joins = (place > 0) & (levels_of(start) < day.capacity)
        rows = jnp.pad(start[None], ((0, order + 1), (0, 0)))
        step = _with_ages(moves, joins / chain.rate)
        (value,), (integral,) = chain.run(rows, day.length[None], step)
        value, integral = (
            self._cohort(x[1:], len(start)) / integral[0].sum() for x in (value, integral)
        )
        found = _exits(day, self.servers, Transient(value, integral))
        occupied = occupied_places(self.law.end, self.servers)
        return _followed_to_the_end(day, self.i, value, found, occupied)

    def _cohort(self, masses: Array, places: int) -> Array:
        """Arrivals who see these masses, by the place that they take."""
        admitted = jnp.where(levels_of(masses) < self.day.capacity, masses, 0)
        index = self.servers.astype(jnp.int32) - 1 + jnp.arange(places + 1, dtype=jnp.int32)
        index = jnp.where(jnp.arange(places + 1) == 0, masses.shape[-1], index)
        return jnp.take(admitted, index, axis=-1, mode="fill", fill_value=0)


def _advanced(
    day: Day, servers: Array, cohorts: Array, durations: Array, occupied: Array
) -> tuple[Array, BirthDeath]:
    """Each cohort after its own duration, and the chain that it has followed."""
    line = day.line(servers, levels_of(cohorts), occupied)
    rate = uniform_rate(line.leaving)
    steps = rate * at_most(durations, day.clearing_time(servers, occupied))
    # With no servers and no patience nothing moves, however long it lasts.
    steps = jnp.where(line.leaving.max() > 0, steps, 0)[:, None]
    found, is_done = poisson_mixture(line.per_step(rate).step, cohorts, lambda x: x, steps)
    return jnp.where(is_done, found, jnp.nan), line


def _after_rise(day: Day, i: Array, cohorts: Array) -> Array:
    """Those who come on duty as interval i begins each take one from the head of the line."""
    rise = jnp.maximum(day.servers_in(i) - day.servers_in(i - 1), 0)
    place = jnp.maximum(levels_of(cohorts) - rise, 0).astype(jnp.int32)
    return jnp.zeros_like(cohorts).at[..., place].add(cohorts)


class _Hop(NamedTuple):
    """A cohort for each node, after `hops` intervals."""

    hops: Array
    cohorts: Array
    cleared: Array  # the time spent, in clearing times
    exit_rate: Array  # from the head of the line, in the last of those intervals
    admitted: Array  # by the rise that began it


class _EarlyArrivals(NamedTuple):
    """Their fate, and a mass of them that has surely missed its deadline."""

    fate: Fate
    missing: Array


class _LateArrivals(NamedTuple):
    """Those who arrive from the time `first` on, when the number has the law `state`.

    The integrand has a kink where the deadline meets a boundary, so the panels are split there.
    """

    arrivals: IntervalArrivals
    chain: NumberChain
    state: Array
    first: Array
    t: Array
    occupied: Array
    reach: Reach

    def fate(self) -> Fate:
        day = self.arrivals.day
        whole = jnp.floor(lax.stop_gradient(self.t / day.length))
        kink = (whole + 1) * day.length - self.t
        kink = jnp.where((whole > 0) & (kink > self.first), at_most(kink, day.length), self.first)
        edges = jnp.stack([self.first, kink, day.length])
        counts = jnp.floor(lax.stop_gradient(jnp.diff(edges)) * self._speed() / _STEPS_IN_A_PANEL)
        counts = jnp.stack([jnp.where(kink > self.first, counts[0] + 1, 0), counts[1] + 1])

        def add_panel(so_far: tuple[Array, Fate]) -> tuple[Array, Fate]:
            done, fate = so_far
            side = (done >= counts[0]).astype(jnp.int32)
            index, width = done - side * counts[0], jnp.diff(edges)[side] / counts[side]
            left, is_at_kink = edges[side] + index * width, (side == 1) & (index == 0)
            found = self._panel(left, width, whole + side, is_at_kink)
            return done + 1, jax.tree.map(jnp.add, fate, found)

        zero, total = jnp.zeros_like(self.t), counts.sum()
        is_affordable = total <= self.reach.panels
        _, fate = bounded_while(
            lambda so_far: (so_far[0] < total) & is_affordable,
            add_panel,
            (zero, Fate(zero, zero, zero)),
            (self.reach.panels,),
        )
        return nan_unless(is_affordable, fate)

    def _speed(self) -> Array:
        """The steps in unit time that the nodes must resolve. The number slows down as it runs."""
        day, first = lax.stop_gradient((self.arrivals.day, self.first))
        later = self.arrivals.i + jnp.arange(self.reach.hops, dtype=jnp.int32)
        is_met = (later - self.arrivals.i - 1) * day.length <= lax.stop_gradient(self.t)
        # Servers who come on duty in greater numbers than there are places empty the line at once.
        servers = day.servers_in(later)
        is_met &= servers < servers[0] + self.occupied
        fastest = jnp.where(is_met, servers, 0).max() * day.service_rate
        share = jnp.fmin((day.length - first) / first, 1)
        return fastest + day.abandonment(self.occupied) + share * self.chain.rate

    def _panel(self, left: Array, width: Array, hops: Array, is_at_kink: Array) -> Fate:
        """Arrivals within one panel, whose deadlines are all `hops` intervals on.

        A first node, of no weight, lies at the left end. At the kink its deadline is a boundary,
        and those whom new servers take there add to the density.
        """
        day, i, _ = self.arrivals
        nodes, weights = (x.astype(left.dtype) for x in np.polynomial.legendre.leggauss(_NODES))
        arrival = left + width * np.pad((nodes + 1) / 2, (1, 0))
        deadline = arrival + self.t
        cohorts, _ = self.chain.run(
            self.state,
            not_below_zero(arrival - self.first),
            read=lambda masses: self.arrivals._cohort(masses, self.reach.places),
        )

        def hop(state: _Hop) -> _Hop:
            h, j = state.hops, i + state.hops.astype(jnp.int32)
            servers, is_last = day.servers_in(j), (h == hops) | day.is_endless(j)
            cohorts = jnp.where(h > 0, _after_rise(day, j, state.cohorts), state.cohorts)
            admitted = jnp.where(h == hops, cohorts[0, 0] - state.cohorts[0, 0], 0)
            end = jnp.where(is_last, deadline - h * day.length, day.length)
            durations = not_below_zero(end - jnp.where(h > 0, 0, arrival))
            cohorts, line = _advanced(day, servers, cohorts, durations, self.occupied)
            spent = lax.stop_gradient(durations).min() / day.clearing_time(servers, self.occupied)
            count = jnp.where(is_last, jnp.inf, h + 1)
            return _Hop(count, cohorts, state.cleared + spent, line.down[1], admitted)

        def unfinished(state: _Hop) -> Array:
            # After two clearing times, either service or patience alone has had enough.
            return (state.hops <= hops) & (state.cleared < 2)

        zero = jnp.zeros_like(left)
        end = bounded_while(
            unfinished, hop, _Hop(zero, cohorts, zero, zero, zero), (self.reach.hops,)
        )
        cohort = (width / 2 * weights) @ end.cohorts[1:]
        density = cohort[1] * end.exit_rate + jnp.where(is_at_kink, end.admitted, 0)
        fate = Fate(cohort[0] / day.length, cohort[1:].sum() / day.length, density / day.length)
        return nan_unless(~unfinished(end), fate)


def not_below_zero(time: Array) -> Array:
    """Rounding can leave a time of 0 just below it. Lifting it must not lose its derivative."""
    return time - lax.stop_gradient(jnp.minimum(time, 0))


def _with_ages(moves: BirthDeath, feeding: Array) -> Callable[[Array], Array]:
    """A step of several rows, each of which also grows by `feeding` times the row before."""
    return lambda x: moves.step(x) + jnp.pad(feeding * x[:-1], ((1, 0), (0, 0)))


def _exits(day: Day, servers: Array, cohort: Transient) -> Ending:
    """The flows out of the line, from the time that was spent in each place."""
    served = servers * day.service_rate * cohort.integral[:, 1]
    abandoned = day.abandonment(cohort.integral[0, 1:].sum())
    return Ending(served, abandoned, stranded=cohort.value[0, 1:].sum())


class _Following(NamedTuple):
    i: Array
    cohort: Array
    cleared: Array
    ending: Ending


def _followed_to_the_end(day: Day, i: Array, cohort: Array, found: Ending, places: Array) -> Ending:
    """`found`, and what the rest of the `cohort` adds after interval i."""
    place = levels_of(cohort)
    least = epsilon(cohort.dtype) ** 2 * lax.stop_gradient(found.stranded)

    def hop(state: _Following) -> _Following:
        j = state.i + 1
        servers, cohort = day.servers_in(j), _after_rise(day, j, state.cohort)
        line, clearing = day.line(servers, place, places), day.clearing_time(servers, places)
        rate = uniform_rate(line.leaving)
        duration = jnp.where(day.is_endless(j), clearing, at_most(day.length, clearing))
        duration = jnp.where(duration < jnp.inf, duration, 0)
        step = _with_ages(line.per_step(rate), (place > 0) / rate)
        (value,), (integral,) = transient_with_integral(step, cohort, rate, duration[None])
        added = _exits(day, servers, Transient(value, integral))
        moments = state.ending.moments + cohort[:, 0] + added.moments
        ending = Ending(moments, state.ending.abandoned + added.abandoned, added.stranded)
        spent = jnp.where(day.is_endless(j), 2, lax.stop_gradient(duration) / clearing)
        return _Following(j, value.at[:, 0].set(0), state.cleared + spent, ending)

    def unfinished(state: _Following) -> Array:
        return (state.cleared < 2) & (state.ending.stranded >= least)

    first = _Following(i, cohort, jnp.zeros_like(least), found)
    end = bounded_while(unfinished, hop, first, (_HOPS_TO_THE_END, _HOPS_TO_THE_END))
    return nan_unless(~unfinished(end), end.ending)
