"""A time that never varies."""

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmc.processes import checks
from jaxmc.processes.law import Law
from jaxmc.processes.sampling import sample_shape
from jaxmc.status import Status, nan_unless


class Deterministic(Law):
    """The law of a time that always equals `value`. It has no density."""

    value: Float[Array, ""]

    def __init__(self, value: ArrayLike) -> None:
        self._set(value=checks.frozen(checks.positive_scalar("value", value)))

    @property
    def status(self) -> Status:
        """Whether `value` is positive and finite."""
        return checks.verdict([checks.positive("value", self.value)])

    def mean(self) -> Float[Array, ""]:
        """The value."""
        return nan_unless(self.status.ok, self.value)

    def var(self) -> Float[Array, ""]:
        """Zero."""
        return 0 * self.mean()

    def std(self) -> Float[Array, ""]:
        """Zero."""
        return self.var()

    def cdf(self, t: ArrayLike) -> Float[Array, "..."]:
        """P(X <= t): a step at `value`."""
        return jnp.heaviside(self._real(t) - self.mean(), 1) + self.var()

    def sf(self, t: ArrayLike) -> Float[Array, "..."]:
        """P(X > t)."""
        return 1 - self.cdf(t)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """An array full of `value`. The key is unused."""
        return jnp.broadcast_to(self.mean(), sample_shape(shape))

    def _moments(self, highest: int) -> Array:
        mean = self.mean()
        return jnp.stack([lax.integer_pow(mean, k) for k in range(highest + 1)]) + 0 * mean

    def _quantile(self, q: Array, upper: bool) -> Array:
        return self.mean() * jnp.where((q >= 0) & (q <= 1), 1, jnp.nan).astype(self.dtype)

    def _stretched(self, factor: Array) -> "Deterministic":
        return Deterministic(self.value * factor)
