"""The distribution of a wait or a sojourn, and what its representations have to give."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import Status
from jaxmc.distributions.base import OF_CURVES, Curves, Distribution, SolvedDistribution
from jaxmc.distributions.moments import scaled_moments, variance_from_raw


class Representation(Pytree):
    """One way to hold the law of a time. Its methods run inside a `measure`."""

    # Whether the time counts slots.
    is_discrete: ClassVar[bool] = False

    def built(self) -> "Representation":
        """The form that answers. A solve leaves to this whatever the mean does not need."""
        return self

    def curves(self, t: Array) -> Curves:
        """The cdf, sf and density at any real times."""
        raise NotImplementedError

    def quantile(self, q: Array, *, upper: bool, mean: Array) -> Array:
        """The least t with cdf(t) >= q, or with sf(t) <= q if `upper`. `mean` guides the search."""
        raise NotImplementedError

    def moments(self, highest: int) -> Float[Array, " highest+1"]:
        """E[X^0] to E[X^highest]."""
        raise NotImplementedError

    def var(self) -> Array:
        """The variance."""
        return variance_from_raw(self.moments(2))

    def finest_tail(self, dtype: np.dtype) -> float:
        """The least tail probability whose quantile can be told from the noise."""
        return 0.0

    def attempts(self) -> Iterator[Self] | None:
        """The same law, with ever dearer ways to its curves and quantiles, if there are several."""
        return None

    def attempts_at_moments(self) -> Iterator[Self] | None:
        """The same for its moments."""
        return None

    def announce(self, points: int) -> None:
        """Warn if a curve or a quantile at so many points will be slow. The values are known."""

    def obstacle(self) -> str | None:
        """Why a value of a curve or a quantile may be out of reach, if it has a usual cause."""
        return None


class TimeDistribution(SolvedDistribution):
    """The law of a wait or a sojourn, for the customers who are served.

    For a wait, `cdf(0)` is the probability of being served at once.

    Example:
        >>> wait = jaxmc.Queue(jaxmc.poisson(1.0), jaxmc.exponential(2.0)).solve().wait
        >>> print(f"{wait.mean():.4f} {wait.cdf(0.0):.4f}")
        0.5000 0.5000
    """

    average: Float[Array, ""]
    # A model is solved in a unit of time that suits it, and `_form` is the law in that `_unit`. So
    # no derivative over- or underflows because of the unit that the user chose.
    _form: Representation = Representation()
    _unit: Float[Array, ""] | float = 1.0

    @property
    def dtype(self) -> np.dtype:
        """The precision of every measure."""
        return self.average.dtype

    def mean(self) -> Float[Array, ""]:
        """E[X], by Little's law."""
        return self.average

    def pdf(self, t: ArrayLike) -> Float[Array, "..."]:
        """The density. It leaves out any atom, such as `cdf(0)` for a wait."""
        return self._curve_at(t, "pdf")

    def _curves(self, t: Array) -> Curves:
        cdf, sf, pdf = self._form.built().curves(t / self._unit)
        return Curves(cdf, sf, pdf / self._unit)

    def _quantile(self, q: Array, upper: bool) -> Array:
        mean = lax.stop_gradient(self.average / self._unit)
        return self._unit * self._form.built().quantile(q, upper=upper, mean=mean)

    def _moments(self, highest: int) -> Array:
        if highest < 2:
            return jnp.stack([jnp.ones_like(self.average), self.average])[: highest + 1]
        return scaled_moments(self._form.built().moments(highest), self._unit)

    def _var(self) -> Array:
        return self._unit**2 * self._form.built().var()

    def _finest_tail(self) -> float:
        return self._form.finest_tail(self.dtype)

    def _attempts(self, name: str) -> Iterator[Self] | None:
        forms = self._form.attempts() if name in OF_CURVES else self._form.attempts_at_moments()
        return None if forms is None else (dataclasses.replace(self, _form=f) for f in forms)

    def _announce(self, name: str, arrays: tuple[Array, ...]) -> None:
        if name in OF_CURVES:
            self._form.announce(arrays[0].size)

    def _obstacle(self, name: str) -> str:
        return self._form.obstacle() or super()._obstacle(name)


class DiscreteTime(TimeDistribution):
    """The law of a wait or a sojourn that counts slots. It has a `pmf` in place of a `pdf`."""

    def pmf(self, k: ArrayLike) -> Float[Array, "..."]:
        """P(X = k)."""
        return self._curve_at(k, "pdf")

    def pdf(self, t: ArrayLike) -> Float[Array, "..."]:
        """Raises, since there is no density."""
        raise NotImplementedError("a time that counts slots has no density; call pmf(k)")


class FluidLevel(TimeDistribution):
    """The law of the amount in a fluid's buffer. It has the measures of a time."""


class PassageTime(TimeDistribution):
    """The time until a chain meets a condition. If it may never do so, `sf(inf)` is that chance.

    Attributes:
        lost_mass: The probability of the paths that were not followed to their end.
        terms: The number of levels on which they were followed.

    Example:
        >>> def events(s):
        ...     return {"arrive": jaxmc.Event(2.0, jobs=s.jobs + 1)}
        >>> time = jaxmc.MarkovChain(events, {"jobs": np.inf}).time_until(lambda s: s.jobs == 3)
        >>> print(f"{time.mean():.2f} {time.var():.2f}")
        1.50 0.75
    """

    lost_mass: Float[Array, ""] | float = 0.0
    terms: int = static(default=0)
    # The chances that it ends and that it never does. `_form` is its law if it ends.
    _chances: Any = (1.0, 0.0)
    _mean_if_ended: Any = None

    def _if_ended(self) -> TimeDistribution:
        return TimeDistribution(self.status, self._mean_if_ended, self._form, self._unit)

    def _curves(self, t: Array) -> Curves:
        (ended, never), (cdf, sf, pdf) = self._chances, self._if_ended()._curves(t)
        return Curves(ended * cdf, never + ended * sf, ended * pdf)

    def _quantile(self, q: Array, upper: bool) -> Array:
        ended, never = self._chances
        is_endless = (never > 0) & ((q < never) & (q < 1) if upper else q > ended)
        share = (q - never if upper else q) / jnp.where(ended > 0, ended, 1)
        share = jnp.where(is_endless, 0.5, jnp.minimum(share, 1))
        return jnp.where(is_endless, jnp.inf, self._if_ended()._quantile(share, upper))

    def _moments(self, highest: int) -> Array:
        return (
            jnp.where(self._chances[1] > 0, jnp.inf, self._if_ended()._moments(highest))
            .at[0]
            .set(1)
        )

    def _var(self) -> Array:
        return jnp.where(self._chances[1] > 0, jnp.inf, self._if_ended()._var())


def time_distribution(
    status: Status, form: Representation, *, mean: Array, unit: Array
) -> TimeDistribution:
    """The law of `unit` times the time that has this `form` and `mean`."""
    kind = DiscreteTime if form.is_discrete else TimeDistribution
    return kind(status, unit * mean, form, lax.stop_gradient(unit))


class GivenTime(Representation):
    """A time that is known as a distribution already, such as a service that nobody waits for."""

    law: Distribution

    def curves(self, t: Array) -> Curves:
        return self.law._curves(t)

    def quantile(self, q: Array, *, upper: bool, mean: Array) -> Array:
        return self.law._quantile(q, upper)

    def moments(self, highest: int) -> Array:
        return self.law._moments(highest)

    def var(self) -> Array:
        return self.law._var()
