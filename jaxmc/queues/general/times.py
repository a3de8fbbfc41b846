"""Waits and sojourns at one server whose service times have a general law."""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxmc.chains.distribution import measure
from jaxmc.core import checks
from jaxmc.core.arrays import epsilon
from jaxmc.core.pytree import static
from jaxmc.core.status import Status
from jaxmc.processes import Deterministic, Empirical
from jaxmc.processes.general import General, Unbounded
from jaxmc.processes.law import Law
from jaxmc.queues.general.ticks import Ticks, factorials
from jaxmc.queues.inverted import InvertedTime
from jaxmc.queues.octaves import Grid, noise
from jaxmc.queues.times import TimeDistribution

# Nodes of the inversion. A law with a smooth density needs few, but a narrow one is nearly a fixed
# time. Ends and atoms put kinks in the wait, whose error falls only in proportion to the nodes.
_SMOOTH_NODES, _KINKED_NODES = 256, 2048
# With more samples than this each kink is slight, and each node is dear.
_FEW_SAMPLES = 1000
# The check of the inversion sees about a tenth of the error at a kink.
_AGREEMENT = 1e-4
# A tail below this many amplified roundings is not known to 1% (measured at loads near 1).
_ROUNDINGS = 4
# The most that t pdf(t) may be, for each node. A jump of 0.01 passes it.
_STEEPEST = 1 / 600


class Backlog(Protocol):
    """The work that an arrival finds ahead of it, in ticks. It is 0 with probability `atom`."""

    @property
    def ticks(self) -> Ticks:
        """The clock, and the law of one service."""

    @property
    def order(self) -> int:
        """The order of the matrices behind one value of the transform, which sets its memory."""

    def conditioning(self) -> Array | float:
        """How much the transform amplifies rounding."""

    def split(self) -> tuple[Array, Array]:
        """The probabilities that it is 0, and that it is not."""

    def density(self, s: Complex[Array, ""], complement: Complex[Array, ""]) -> Array:
        """E[exp(-s W); W > 0], given that 1 less the transform of a service is `complement`."""

    def moments(self, order: int) -> Float[Array, " order+1"]:
        """E[W^r] / r!."""


class GeneralTime(InvertedTime):
    """The time to clear a `Backlog`, which is `transform`, and then one `service` if it is given.

    Those who do not wait have the law of the service, with its jumps. That part is not inverted.
    """

    service: General | None
    nodes: int = static()
    has_jumps: bool = static()  # in the part that is inverted

    @property
    def _grid(self) -> Grid:
        # The transforms are 0 / 0 at some real s, so the nodes keep off that axis. Their
        # rounding grows as 1 / (1 - load), so it must not be amplified much.
        return Grid(last=self.nodes, offset=0.5, agreement=_AGREEMENT, stretch=2)

    @property
    def _backlog(self) -> Backlog:
        return self.transform  # type: ignore[return-value]

    def _transforms(self, s: Array) -> Array:
        ticks = self._backlog.ticks
        complement = ticks.law._complement(s[None] / ticks.rate)[0]
        density = self._backlog.density(s / ticks.rate, complement)
        density *= 1 if self.service is None else 1 - complement
        return jnp.stack([(self._backlog.split()[1] - density) / s, density / s, density])

    def _known(self, t: Array) -> Array | float:
        if self.service is None:
            return 0.0
        cdf, sf, pdf = self.service._curves(t)
        return self._backlog.split()[0] * jnp.stack([sf, cdf - self.service._atom(), pdf], -1)

    @measure
    def _curve(self, t: Array, *, which: int) -> Array:
        value = super()._curve(t, which=which)
        if self.has_jumps:
            # On a jump the series settles at its middle, and the density grows with the nodes.
            value = checks.spoiled(
                ~(super()._curve(t, which=2) * t > _STEEPEST * self.nodes), value
            )
        # A law such as Gamma(0.1, 1) has risen far by the shortest time that can be inverted.
        return value if which == 2 else jnp.where(t == 0, (self.atom, self.rest)[which], value)

    def _root(self, risen: Array, above: Array) -> Array:
        floor = _ROUNDINGS * epsilon(above.dtype) * self._backlog.conditioning()
        t = checks.spoiled(above > floor * noise(above.dtype) ** -0.25, super()._root(risen, above))
        if not isinstance(self.service, Empirical):
            return t
        # A quantile that falls in a jump is the sample there, and moves as that does.
        sample = self.service.samples[abs(self.service.samples - t).argmin()]
        return jnp.where(abs(sample - t) <= 8 * epsilon(t.dtype) * t, sample, t)

    @measure
    def _moment(self, *, order: int) -> Array:
        if order < 2:
            return self.average**order
        return backlog_moment(self._backlog, order, served=self.service is not None)


class PlainTime(TimeDistribution):
    """A time that has the given law."""

    law: Law

    @measure
    def var(self) -> Float[Array, ""]:
        """The variance, in closed form."""
        return self.law._var()

    @measure
    def _curve(self, t: Array, *, which: int) -> Array:
        return jnp.where(jnp.isnan(t), t, self.law._curves(t)[which])

    @measure
    def _quantile(self, q: Array, *, upper: bool) -> Array:
        return jnp.where((q >= 0) & (q <= 1), self.law._quantile(q, upper), jnp.nan)

    @measure
    def _moment(self, *, order: int) -> Array:
        return self.law._moments(order)[order]


def without_waiting(status: Status, service: Law) -> tuple[PlainTime, PlainTime]:
    """The wait and the sojourn where all who are let in are served at once."""
    mean = service._mean()
    wait = PlainTime(status, 0 * mean, Deterministic._unchecked(value=0 * mean))
    return wait, PlainTime(status, mean, service)


def inverted_times(
    status: Status,
    backlog: Backlog,
    mean: Array,
    service: General,
    *,
    nodes: int = 0,
    batch: int = 1,
) -> tuple[GeneralTime, GeneralTime]:
    """The wait, which has this `mean`, and the sojourn. They get at least so many `nodes`."""
    is_smooth = (
        isinstance(service, Unbounded) or np.size(getattr(service, "samples", 0)) > _FEW_SAMPLES
    )
    nodes = max(nodes, _SMOOTH_NODES if is_smooth else _KINKED_NODES)
    # The services of those ahead in a batch add up to more values than could be listed.
    jumps = batch > 1 and isinstance(service, Empirical) and not is_smooth
    atom, rest = backlog.split()
    transform: Any = backlog
    instant, total = atom * service._atom(), mean + service._mean()
    return (
        GeneralTime(status, mean, atom, rest, transform, None, nodes, jumps),
        GeneralTime(status, total, instant, 1 - instant, transform, service, nodes, jumps),
    )


def backlog_moment(backlog: Backlog, order: int, served: bool) -> Array:
    """A raw moment of the wait, or of the sojourn if `served`. If it overflows it is infinite."""
    ticks, waits = backlog.ticks, backlog.moments(order)
    scaled = waits @ ticks.moments(order)[::-1] if served else waits[order]
    moment = scaled * factorials(order, scaled.dtype)[order] / ticks.rate**order
    return jnp.where(ticks.moments(order + 1)[-1] == jnp.inf, jnp.inf, moment)


def convolver(series: Float[Array, "n ..."]) -> Float[Array, "n n ..."]:
    """The triangle whose entry (r, i) is `series[r - i]`. A product with it is a convolution."""
    lags = np.subtract.outer(*2 * [np.arange(len(series))])
    return jnp.concatenate([series, jnp.zeros_like(series[:1])])[np.where(lags < 0, -1, lags)]


def moments_of_sums(moments: Float[Array, " n"], count: int) -> Float[Array, "count n"]:
    """Row j has E[Y^r] / r! for the sum Y of j independent times that each have these."""
    first, step = jnp.eye(1, len(moments), dtype=moments.dtype)[0], convolver(moments)
    return lax.scan(lambda row, _: (step @ row, row), first, length=count)[1]


def polynomial(coefficients: Array, z: Array) -> Array:
    """The sum of coefficients[j] z^j."""
    last = coefficients[-1].astype(jnp.result_type(coefficients, z))
    if len(coefficients) == 1:
        return last
    return lax.scan(lambda total, c: (c + z * total, None), last, coefficients[:-1], reverse=True)[
        0
    ]
