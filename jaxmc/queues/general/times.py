"""Waits and sojourns at one server whose service times have a general law."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Protocol, Self, cast

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxmc.core.arrays import epsilon
from jaxmc.core.pytree import static
from jaxmc.distributions.atoms import Atoms, heaviest_sums
from jaxmc.distributions.mixture import MixedTime, Mixture, just_after
from jaxmc.distributions.moments import convolver, factorials, scaled_moments
from jaxmc.distributions.time import GivenTime
from jaxmc.distributions.transform import MORE_NODES, InvertedTime
from jaxmc.linalg.laplace import Grid, noise
from jaxmc.linalg.series import horner
from jaxmc.processes.bounded import Deterministic, Empirical
from jaxmc.processes.general import General
from jaxmc.processes.law import Law
from jaxmc.processes.unbounded import Unbounded
from jaxmc.queues.general.uniformisation import Uniformised

# Nodes of the inversion. A law with a smooth density needs few, but a narrow one is nearly a fixed
# time. Ends and atoms put kinks in the wait, whose error falls only in proportion to the nodes.
_SMOOTH_NODES, _KINKED_NODES = 256, 2048
# No attempt has more nodes than this, nor more pairs of a node and a sample. Each takes seconds.
_MOST_NODES, _MOST_PAIRS = 16384, 2**28
# With more samples than this, each node is dear, and each kink is slight unless many samples tie.
_FEW_SAMPLES = 1000
# How closely the inversion has to settle if no attempt follows. At a kink, the error is some times
# as large as what the check sees.
_LAST_AGREEMENT = 1e-4
# The same where more nodes can still be tried: for a smooth law, and for kinks or float32.
_SMOOTH_AGREEMENT, _ROUGH_AGREEMENT = 1e-9, 3e-6
# A tail below this many amplified roundings is not known to 1% (measured at loads near 1).
_ROUNDINGS = 4


class Backlog(Protocol):
    """The work that an arrival finds ahead of it, in steps of the uniformisation."""

    @property
    def clock(self) -> Uniformised:
        """The uniformised law of one service."""

    @property
    def order(self) -> int:
        """The order of the matrices behind one value of the transform, which sets its memory."""

    def conditioning(self) -> Array | float:
        """How much the transform amplifies rounding."""

    def when_idle(self) -> Float[Array, " batch"]:
        """The chances of finding the server idle, with 0, 1, ... of one's own batch ahead."""

    def when_busy(self) -> Float[Array, ""]:
        """The chance of finding it busy. The work then has a density."""

    def density(self, s: Complex[Array, ""], complement: Complex[Array, ""]) -> Array:
        """E[exp(-s W); busy], given that 1 less the transform of a service is `complement`."""

    def moments(self, order: int) -> Float[Array, " order+1"]:
        """E[W^r] / r!."""

    def var(self) -> Array:
        """The variance."""


class BacklogTime(MixedTime):
    """The time to clear a `backlog`, and then one more `service` if `served`.

    `longest` is the most services that it can take.
    """

    backlog: Backlog
    service: General
    served: bool = static()
    longest: float = static()

    def moments(self, highest: int) -> Array:
        """A moment that overflows is infinite."""
        clock, scaled = self.backlog.clock, self.backlog.moments(highest)
        scaled = convolver(scaled) @ clock.moments(highest) if self.served else scaled
        moments = scaled_moments(scaled, 1 / clock.rate) * factorials(highest, scaled.dtype)
        return jnp.where(clock.moments(highest + 1)[1:] == jnp.inf, jnp.inf, moments)

    def var(self) -> Array:
        clock = self.backlog.clock
        var = self.backlog.var() / clock.rate**2 + (self.service._var() if self.served else 0)
        return jnp.where(clock.moments(3)[3] == jnp.inf, jnp.inf, var)

    def ends(self) -> dict[str, Any]:
        """The `least` and the `greatest` time."""
        shortest, longest = self.service._support()
        greatest = math.inf if self.longest == math.inf else self.longest * longest
        return {"least": shortest if self.served else 0.0, "greatest": greatest}


class GeneralTime(BacklogTime, InvertedTime):
    """Those who find the server idle take a whole number of services, and so have the jumps.

    No inversion resolves a jump. So the law of one service is added as it is, and so are the
    heaviest `sums` of several samples. Only the rest is inverted.
    """

    grid: Grid = static()
    sums: Atoms | None = None

    @property
    def order(self) -> int:
        return self.backlog.order

    def built(self) -> Self:
        if not isinstance(self.service, Empirical) or len(counts := self._whole_services()) < 3:
            return self
        return dataclasses.replace(self, sums=heaviest_sums(self.service.samples, counts[2:]))

    def mixture(self) -> Mixture:
        atom, rest = self._atom_and_rest()
        rounding = _ROUNDINGS * epsilon(atom.dtype) * self.backlog.conditioning()
        has_jumps = isinstance(self.service, Empirical) and len(self._whole_services()) > 1
        return self.inverted(
            atom,
            rest,
            floor=rounding * noise(atom.dtype) ** -0.25,
            nearest_jump=self._nearest_jump if has_jumps else None,
            **self.ends(),
        )

    def transforms(self, s: Array) -> Array:
        clock, counts = self.backlog.clock, self._whole_services()
        complement = clock.law._complement(s[None] / clock.rate)[0]
        one, mass = 1 - complement, self.backlog.when_busy()
        density = self.backlog.density(s / clock.rate, complement) * (one if self.served else 1)
        if len(counts) > 2:
            density, mass = density + one * one * horner(counts[2:], one), mass + counts[2:].sum()
        if self.sums is not None:
            density -= jnp.exp(-s * self.sums.values) @ self.sums.masses
            mass -= self.sums.masses.sum()
        return jnp.stack([(mass - density) / s, density / s, density])

    def known_part(self, t: Array) -> Array | float:
        if len(counts := self._whole_services()) == 1:
            return 0.0
        cdf, sf, pdf = (counts[1] * curve for curve in self.service._curves(just_after(t)))
        if self.sums is not None:
            is_past = self.sums.values <= just_after(t)[..., None]
            cdf += jnp.where(is_past, self.sums.masses, 0).sum(-1)
            sf += jnp.where(is_past, 0, self.sums.masses).sum(-1)
        return jnp.stack([sf, cdf + (counts[0] - self._atom_and_rest()[0]), pdf], -1)

    def attempts(self) -> Iterator[Self]:
        """Each has more nodes. Until there are enough for any law of its kind, it asks for more."""
        is_smooth, nodes = isinstance(self.service, Unbounded), self.grid.last
        most = min(_MOST_NODES, _MOST_PAIRS // _sample_count(self.service))
        while nodes < most:
            grid = self.grid._replace(last=nodes)
            if is_smooth or nodes < _KINKED_NODES:
                agreement = _SMOOTH_AGREEMENT if is_smooth else _ROUGH_AGREEMENT
                grid = grid._replace(agreement=agreement, agreement32=_ROUGH_AGREEMENT)
            yield dataclasses.replace(self, grid=grid)
            nodes *= MORE_NODES
        yield dataclasses.replace(self, grid=self.grid._replace(last=max(most, self.grid.last)))

    def _whole_services(self) -> Float[Array, " n"]:
        """The chances that the time is exactly 0, 1, ... services."""
        return jnp.pad(self.backlog.when_idle(), (int(self.served), 0))

    def _atom_and_rest(self) -> tuple[Array, Array]:
        """The chances of the least time, and of any other. Services ahead may take no time."""
        idle, shortest = self.backlog.when_idle(), self.service._atom()
        zero = jnp.where(self.service._support()[0] == 0, shortest, 0).astype(idle.dtype)
        instant = zero * horner(idle[1:], zero) if len(idle) > 1 else 0
        if self.served:
            return (atom := shortest * (idle[0] + instant)), 1 - atom
        return idle[0] + instant, self.backlog.when_busy() + idle[1:].sum() - instant

    def _nearest_jump(self, t: Array) -> Array:
        samples = cast(Empirical, self.service).samples
        jumps = samples if self.sums is None else jnp.concatenate([self.sums.values, samples])
        return jumps[abs(jumps - t[..., None]).argmin(-1)]


def general_times(
    backlog: Backlog, service: General, *, capacity: float = math.inf, nodes: int = 0
) -> tuple[GeneralTime, GeneralTime]:
    """The wait and the sojourn. They get at least so many `nodes`."""
    is_smooth = isinstance(service, Unbounded) or _sample_count(service) > _FEW_SAMPLES
    nodes = max(nodes, _SMOOTH_NODES if is_smooth else _KINKED_NODES)
    # The transforms are 0 / 0 at some real s, so the nodes keep off that axis. Their rounding grows
    # as 1 / (1 - load), so it must not be amplified much.
    grid = Grid(last=nodes, offset=0.5, agreement=_LAST_AGREEMENT, stretch=2)
    return (
        GeneralTime(backlog, service, served=False, longest=capacity - 1, grid=grid),
        GeneralTime(backlog, service, served=True, longest=capacity, grid=grid),
    )


def without_waiting(service: Law) -> tuple[GivenTime, GivenTime]:
    """The wait and the sojourn where all who are let in are served at once."""
    no_time = Deterministic._unchecked(value=jnp.zeros((), service.dtype))
    return GivenTime(no_time), GivenTime(service)


def _sample_count(service: General) -> int:
    return service.samples.shape[-1] if isinstance(service, Empirical) else 1
