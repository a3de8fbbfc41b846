"""The work that each class finds ahead of it, as a fluid.

Let every arrival's service be poured in at unit speed while time stands still. The workload is then
a fluid that rises in pairs of a service phase and an arrival phase, and falls in arrival phases.
If it is empty with the probabilities p, it crosses x upward at the rates p F exp(K x), where F
starts services and K = T + Psi F. Under first come, first served, everyone waits for all of it.

Under priority, class k waits for the workload of the classes up to k. Without preemption, that
also starts from 0 whenever a lower class begins service, so the classes are solved from the lowest
up. An overloaded class begins service whenever the classes above leave the server free.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxmc.core.arrays import sum_tolerance
from jaxmc.core.status import Status, first_failure
from jaxmc.linalg import inverse, riccati, sojourn_times, stationary_vector
from jaxmc.processes import PhaseType
from jaxmc.processes.marked import MarkedMAP
from jaxmc.queues.multiclass.passage import Ahead, Interruptions, Passage, Services


class Traffic(NamedTuple):
    """The arrivals and services of all classes, on common phases."""

    blocks: Float[Array, "k m m"]  # D0, then one for each class
    phases: Float[Array, " m"]
    rates: Float[Array, " classes"]
    services: Services
    alphas: Float[Array, "classes p"]
    means: Float[Array, " classes"]

    @classmethod
    def of(cls, arrivals: MarkedMAP, laws: tuple[PhaseType, ...]) -> "Traffic":
        """The traffic of normalized processes."""
        T = block_diag(*(law.T for law in laws))
        exits = jnp.concatenate([law.exits for law in laws])
        alphas, times = block_diag(*(law.alpha for law in laws)), sojourn_times(T, exits)
        phases = arrivals._phases()
        rates, means = arrivals.D.sum(2) @ phases, alphas @ times.sum(1)
        return cls(arrivals.blocks, phases, rates, Services(T, exits, times), alphas, means)

    def in_unit(self, unit: Array) -> "Traffic":
        """The same, with `unit` as the unit of time."""
        T, exits, times = self.services
        services = Services(T * unit, exits * unit, times / unit)
        scaled = {
            "blocks": self.blocks * unit,
            "rates": self.rates * unit,
            "means": self.means / unit,
        }
        return self._replace(services=services, **scaled)

    @property
    def loads(self) -> Float[Array, " classes"]:
        """The work that each class brings in unit time."""
        return self.rates * self.means

    def load_of_first(self, count: Array) -> Array:
        """The load of the `count` highest classes."""
        return jnp.where(np.arange(len(self.rates)) < count, self.loads, 0).sum()

    def stable_classes(self) -> Int[Array, ""]:
        """How many of the highest classes the server can keep up with."""
        totals = np.tri(len(self.rates), dtype=self.rates.dtype) @ self.loads
        return (totals < 1 - sum_tolerance(totals.dtype)).sum(dtype=jnp.int32)

    def split(self, count: Array) -> tuple[Array, Array]:
        """M, the jumps that bring none of the `count` highest classes, and F for those that do."""
        D0, D = self.blocks[0], self.blocks[1:]
        counted = (np.arange(len(D)) < count)[:, None, None]
        starts = jnp.einsum("kp,kij->ipj", self.alphas, jnp.where(counted, D, 0))
        return D0 + jnp.where(counted, 0, D).sum(0), starts.reshape(len(D0), -1)


class ClassView(NamedTuple):
    """What a class finds, and the means that follow. Every field has a leading axis of classes."""

    ahead: Ahead
    waiting: Interruptions
    turns: Float[Array, "n n"]  # K less T
    mean_wait: Float[Array, ""]
    mean_sojourn: Float[Array, ""]


def in_arrival_order(traffic: Traffic) -> tuple[ClassView, Status]:
    """First come, first served."""
    count = jnp.int32(len(traffic.rates))
    # An overloaded queue has failed already, and solving it for no arrivals is quick.
    everyone, status = _workload(traffic, jnp.where(traffic.stable_classes() == count, count, 0))
    idle = _idle(traffic, everyone, count)
    nobody = Interruptions.none(traffic.blocks.sum(0))

    def of_class(k: Array) -> ClassView:
        ahead, turns = _ahead(traffic, k, everyone, idle, 0)
        wait = ahead.beyond @ inverse(-ahead.K) @ ahead.seen.sum(1)
        return ClassView(ahead, nobody, turns, wait, wait + traffic.means[k])

    return jax.vmap(of_class)(jnp.arange(len(traffic.rates))), status


def by_priority(traffic: Traffic, *, preemptive: bool) -> tuple[ClassView, Status]:
    """Strict priority. An overloaded class gets finite numbers that mean nothing."""
    classes, stable = jnp.arange(len(traffic.rates), dtype=jnp.int32), traffic.stable_classes()
    workloads, statuses = lax.map(lambda k: _workload(traffic, jnp.minimum(k + 1, stable)), classes)
    m = len(traffic.phases)
    if not preemptive:
        idle, backlog = _when_all_are_gone(traffic, jax.tree.map(lambda x: x[-1], workloads))

    def of_class(lower: Array, k: Array) -> tuple[Array, ClassView]:
        own = jax.tree.map(lambda x: x[k], workloads)
        empty = _idle(traffic, own, jnp.minimum(k + 1, stable)) if preemptive else idle
        ahead, turns = _ahead(traffic, k, own, empty, lower)
        # No class is above class 0, so the Psi that index -1 gives it is never used.
        higher = Interruptions(*traffic.split(jnp.minimum(k, stable)), workloads.returns[k - 1])
        # Only a service that can be interrupted has a mean that is not known already.
        service = traffic.alphas[k] if preemptive else None
        eye = jnp.eye(m, dtype=lower.dtype)
        wait, served = Passage(ahead, traffic.services, higher, None, service, eye).stages(None, 1)
        begins = ahead.atom + wait.ends[0]
        in_service = traffic.means[k] if served is None else begins @ served.lasts[0]
        found = ClassView(ahead, higher, turns, wait.lasts[0], wait.lasts[0] + in_service)
        if preemptive:
            return lower, found
        flow = jnp.where(k < stable, traffic.rates[k] * begins, jnp.where(k == stable, backlog, 0))
        return lower + jnp.kron(traffic.alphas[k], flow), found

    nothing = jnp.zeros(m * traffic.alphas.shape[1], traffic.phases.dtype)
    _, found = lax.scan(of_class, nothing, classes, reverse=True)
    return found, Status(statuses.code.max())


def _workload(traffic: Traffic, count: Array) -> tuple[Interruptions, Status]:
    """The fluid of the `count` highest classes. Psi has a row for the services of all."""
    quiet, starts = traffic.split(count)
    work = traffic.services.beside(len(quiet))
    Psi = riccati.returns(
        jnp.block([[work.T, work.exits], [starts, quiet]]), jnp.zeros_like(quiet[0])
    )
    status = first_failure((jnp.isfinite(Psi).all(), Status.BREAKDOWN))
    return Interruptions(quiet, starts, Psi), status


def _idle(traffic: Traffic, workload: Interruptions, count: Array) -> Float[Array, " m"]:
    """The chance of no work of the `count` highest classes, with each phase of the arrivals."""
    while_idle = workload.quiet + workload.starts @ workload.returns
    return (1 - traffic.load_of_first(count)) * stationary_vector(while_idle)


def _when_all_are_gone(traffic: Traffic, workload: Interruptions) -> tuple[Array, Array]:
    """With no stable class there: the chances of an idle server, or the rates of starting another.

    One of the two is 0, since the server is never idle if a class is overloaded.
    """
    stable, m = traffic.stable_classes(), len(traffic.phases)
    overloaded, k = stable < len(traffic.rates), jnp.minimum(stable, len(traffic.rates) - 1)
    while_idle = workload.quiet + workload.starts @ workload.returns
    in_one_turn = jnp.tensordot(traffic.alphas[k], workload.returns.reshape(-1, m, m), 1)
    free = 1 - traffic.load_of_first(stable)
    shares = free * stationary_vector(jnp.where(overloaded, in_one_turn, while_idle))
    return jnp.where(overloaded, 0, shares), jnp.where(overloaded, shares / traffic.means[k], 0)


def _ahead(
    traffic: Traffic, k: Array, workload: Interruptions, idle: Array, lower: Array | int
) -> tuple[Ahead, Float[Array, "n n"]]:
    """What class k finds of `workload`, and K less T.

    `lower` holds the rates at which services of lower classes start the workload from 0.
    """
    D, rate = traffic.blocks[k + 1], traffic.rates[k]
    # A class of rate 0 is the limit of a Poisson stream, and so sees the time averages.
    arriving = jnp.where(D.any(), D / jnp.where(D.any(), rate, 1), jnp.eye(len(D), dtype=D.dtype))
    work, F, Psi = traffic.services.beside(len(idle)), workload.starts, workload.returns
    turns = Psi @ F
    return Ahead(
        atom=idle @ arriving,
        start=idle @ F + lower,
        beyond=(traffic.phases @ F + lower) @ work.times,
        K=work.T + turns,
        seen=Psi @ arriving,
    ), turns
