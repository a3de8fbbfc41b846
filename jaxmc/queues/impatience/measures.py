"""The measures of M/M/c+G, from the law of the offered wait V.

A customer is served if patience outlasts V. Given V = x > 0, the line is Poisson with the mean
lambda H(x). While a server is free, the number has Poisson weights too.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon, negligible
from jaxmc.core.pytree import static
from jaxmc.core.status import Status, first_failure, nan_unless
from jaxmc.distributions.base import Curves, complementary
from jaxmc.distributions.levels import PaddedLevels, sums_before
from jaxmc.distributions.mixture import MixedTime, Mixture
from jaxmc.distributions.moments import convolver, factorials
from jaxmc.linalg.loops import when
from jaxmc.linalg.poisson import log_poisson
from jaxmc.processes.general import in_chunks
from jaxmc.processes.unbounded import Gamma
from jaxmc.queues.impatience.offered_wait import (
    FIRST_PANELS,
    NODES,
    OfferedWait,
    Profile,
    most_kinks,
)
from jaxmc.queues.model import Outcome, Size, Truncation, truncated
from jaxmc.queues.station import Station

# Smooth laws take 50 to 150 panels. A line that one server needs days to clear takes more.
_USUAL_PANELS = 256
# A measure of the number takes a second at this many.
_MOST_PANELS = 2**17
# Poisson laws that are taken together. Most panels are unused, and their chunks are skipped.
_CHUNK = 128


def _first_panels(queue: Station) -> int:
    kinks = most_kinks(queue.patience)
    return _USUAL_PANELS * (1 + math.ceil((kinks - 32) / _USUAL_PANELS))


PANELS = Truncation(
    first=_first_panels,
    longest=lambda _: _MOST_PANELS,
    fewest=lambda queue: FIRST_PANELS + most_kinks(queue.patience) + 1,
    most=_MOST_PANELS,
)


def impatience_size(queue: Any, terms: int) -> Size:
    """A number for each server, and for each node."""
    return Size(int(queue.max_servers if queue._is_traced else queue.servers) + NODES * terms, 1)


def solve_general_patience(status: Status, queue: Any, terms: int) -> Outcome:
    """M/M/c+G, for a `PaddedQueue`."""
    rate, mu, servers = queue.arrivals.rate, queue.service.rate, queue.servers
    # A NaN ends the search for the panels at once.
    offered = nan_unless(status.ok, OfferedWait(rate, mu, servers * mu, queue.patience))
    edges, is_wide = offered.edges(terms)
    profile = offered.profile(edges)
    # Past the longest patience the density falls as exp(-c mu x), and everybody abandons.
    beyond = jnp.exp(profile.logs[-1]) / offered.drain
    total = profile.masses().sum() + beyond

    n = jnp.arange(queue.layout.levels, dtype=rate.dtype)
    idle = jnp.where(n < servers, log_poisson(n, rate / mu), -jnp.inf)
    last_free = log_poisson(servers - 1, rate / mu) - jax.nn.logsumexp(idle)
    log_odds = last_free + jnp.log(rate) + jnp.log(total) - profile.logs[0]
    free, log_scale = jnp.exp(-jax.nn.softplus(log_odds)), -jax.nn.softplus(-log_odds)
    log_scale -= jnp.log(total)
    profile = profile._replace(logs=profile.logs + log_scale)
    masses, beyond, panels = profile.masses(), beyond * jnp.exp(log_scale), profile.panels

    unresolved = jnp.where(is_wide, masses.sum(1) + 2 * epsilon(rate.dtype), 0).sum()
    status, remainder = truncated(status, lax.stop_gradient(unresolved))
    served = free + (masses * panels.staying).sum()
    status = first_failure(status, (served > 0, Status.BREAKDOWN))
    head = free * jax.nn.softmax(idle)
    lines = rate * (profile.heights[:-1, None] + panels.gain)
    busy = masses.at[-1, -1].add(beyond)
    number = ImpatientNumber(
        status,
        head[:, None],
        tail=None,
        sizes=(1,),
        top=jnp.full_like(rate, jnp.inf),
        average=head @ n + (busy * (servers + lines)).sum(),
        servers=servers,
        masses=busy,
        lines=lines,
    )
    wait, sojourn = (ImpatientTime(offered, edges, profile, free, served=s) for s in (False, True))
    return Outcome(
        nan_unless(status.ok, number),
        throughput=rate * served,
        mean_wait=(masses * panels.staying * panels.x).sum() / served,
        wait=wait,
        sojourn=sojourn,
        abandon=(masses * panels.gone).sum() + beyond,
        remainder=remainder,
    )


class ImpatientTime(MixedTime):
    """The wait of those who are served, and then their service if `served`.

    `free` is the chance of finding a server free, and `profile` has the density of the rest.
    """

    offered: OfferedWait
    edges: Float[Array, " edges"]
    profile: Profile
    free: Float[Array, ""]
    served: bool = static()

    def moments(self, highest: int) -> Array:
        masses, x = self._masses(), self.profile.panels.x
        sums = jnp.stack([(masses * x**k).sum() for k in range(highest + 1)]).at[0].add(self.free)
        if not self.served:
            return sums / sums[0]
        scale = factorials(highest, x.dtype)
        service = jnp.stack([self.offered.service_rate**-k for k in range(highest + 1)])
        return scale * (convolver(sums / sums[0] / scale) @ service)

    def var(self) -> Array:
        masses, x = self._masses(), self.profile.panels.x
        total = self.free + masses.sum()
        mean = (masses * x).sum() / total
        var = (self.free * mean**2 + (masses * (x - mean) ** 2).sum()) / total
        return var + (self.offered.service_rate**-2 if self.served else 0)

    def mixture(self) -> Mixture:
        mu, edges, masses = self.offered.service_rate, self.edges, self._masses()
        below, above = (sums_before(masses.sum(1), reverse) for reverse in (False, True))

        def in_service(level: Array, panel: tuple[Array, Array]) -> tuple[Array, Array]:
            """The mass that has started service by each edge, and has not finished."""
            kept, started = panel
            return level * kept + started, level

        started = (masses * jnp.exp(mu * (self.profile.panels.x - edges[1:, None]))).sum(1)
        serving = lax.scan(in_service, self.free, (jnp.exp(-mu * jnp.diff(edges)), started))[1]

        def excess(t: Array) -> Curves:
            """The panel that holds t is cut in two there."""
            inside = jnp.where(t < edges[-1], t, edges[-1])
            k = jnp.minimum(jnp.searchsorted(edges, inside, side="right"), len(masses)) - 1
            two = self.offered.panels(jnp.stack([edges[k], inside, edges[k + 1]], -1))
            logs = self.profile.logs[k][..., None, None] + two.rise
            logs = logs.at[..., 1, :].add(two.rise[..., 0, -1:])
            density = jnp.exp(logs) * two.staying
            early, late = jnp.unstack(density * two.weights, axis=-2)
            cdf, sf = below[k] + early.sum(-1), above[k] + late.sum(-1)
            if not self.served:
                return Curves(cdf, sf, jnp.where(t < edges[-1], density[..., 1, 0], 0))
            # The chances that a service has ended since the edge, and since each node.
            since_edge, since_node = mu * (t - edges[k]), mu * (t[..., None] - two.x[..., 0, :])
            unfinished = serving[k] * jnp.exp(-since_edge) + (early * jnp.exp(-since_node)).sum(-1)
            finished = jnp.maximum(self.free + below[k] - serving[k], 0)
            finished -= serving[k] * jnp.expm1(-since_edge)
            finished -= (early * jnp.expm1(-since_node)).sum(-1)
            return Curves(finished, sf + unfinished, mu * unfinished)

        if self.served:
            return Mixture(0 * self.free, self.free + masses.sum(), excess)
        return Mixture(self.free, masses.sum(), excess, greatest=self.offered.greatest())

    def _masses(self) -> Array:
        return self.profile.masses() * self.profile.panels.staying


class ImpatientNumber(PaddedLevels):
    """`head` has the levels with a server free. The line is a mixture of Poisson laws.

    Attributes:
        average: The mean.
        servers: Their number, which is the first level of the mixture.
        masses: The weight of each Poisson law.
        lines: The mean of each.
    """

    average: Float[Array, ""]
    servers: Float[Array, ""]
    masses: Float[Array, "panels nodes"]
    lines: Float[Array, "panels nodes"]

    def _mean(self) -> Array:
        return self.average

    def _at_whole(self, k: Array, near: bool = False) -> Curves:
        cdf, sf, pmf = self._of_line(k)
        head = jnp.pad(self.head[:, 0], (0, 1))
        own = head[self._row(k)]
        cdf += sums_before(head)[self._row(k)] + own
        return Curves(*complementary(cdf, sf + sums_before(head, True)[self._row(k)]), pmf + own)

    def _at_and_above(self, n: Array, near: bool) -> tuple[Array, Array]:
        _, sf, pmf = self._curves(n)
        return pmf[..., None], sf[..., None]

    def _first_levels(self, count: int) -> Array:
        return self._at_whole(jnp.arange(1, count + 1, dtype=self.dtype)).pdf[:, None]

    def _of_line(self, k: Array) -> Curves:
        """A Poisson count passes j just when its event number j + 1 comes before its mean."""
        chunks = in_chunks(self.lines.ravel(), self.masses.ravel(), _CHUNK)

        def at(waiting: Array) -> Curves:
            law = Gamma._unchecked(shape=jnp.maximum(waiting, 0) + 1, scale=jnp.ones_like(waiting))

            def add(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
                lines, masses = chunk

                def added(total: Array) -> Array:
                    return total + jnp.stack(law._curves(lines + negligible(self.dtype))) @ masses

                return when((waiting >= 0) & lax.stop_gradient(masses).any(), added, total), None

            passes, stays, density = lax.scan(add, jnp.zeros(3, self.dtype), chunks)[0]
            return Curves(stays, jnp.where(waiting < 0, self.masses.sum(), passes), density)

        curves = lax.map(jax.checkpoint(at, prevent_cse=False), k.ravel() - self.servers)
        return Curves(*(curve.reshape(k.shape) for curve in curves))

    def _moments(self, highest: int, center: Array | int = 0) -> Array:
        """Every cumulant of a Poisson law is its mean."""
        moments = [jnp.ones_like(self.lines)]
        for k in range(highest):
            lower = sum(float(math.comb(k, i)) * moments[i] for i in range(k))
            moments.append((self.servers - center + self.lines) * moments[k] + self.lines * lower)
        busy = jnp.stack([(self.masses * moment).sum() for moment in moments])
        return super()._moments(highest, center) + busy
