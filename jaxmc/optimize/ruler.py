"""What a descent counts as small.

Lengths are relative to each coordinate, and gradients are compared only with other gradients.
Neither the units of the parameters nor those of the loss, nor its origin, then matter.
"""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float

from jaxmc.core.arrays import epsilon, sum_tolerance
from jaxmc.core.pytree import Pytree

Vector = Float[Array, " p"]

# This share of its start counts as 0. It lets a descent from 1e9 find a minimum at 1e-6.
VANISHED = 1e-18
# A probe is this many times as long as the accuracy that it certifies. A kink turns the gradient
# by about its own size over any length, so it cannot pass for a smooth minimum.
MARGIN = 16
# Roundings by which a computed loss may be wrong.
_ROUNDINGS = 16


class Ruler(Pytree):
    """The scales of a problem. Each of the first four is one number, or one for each coordinate.

    Attributes:
        unit: The size of a coordinate where it is 0.
        is_linear: Whether its size is its own magnitude. That of a logarithm is always `unit`.
        low, high: The values past which it has in effect reached the end of its range.
        tol: The square of the relative length of a probe.
        gain: A decrease of the loss that is not worth a step, for a loss with a natural unit.
        eps: The rounding error of the arithmetic.
    """

    unit: Array
    is_linear: Array
    low: Array
    high: Array
    tol: Array
    gain: Array
    eps: Array

    @classmethod
    def logarithmic(cls, dtype: DTypeLike, *, gain: ArrayLike) -> "Ruler":
        """For unbounded coordinates in which a step of 1 is a large one."""
        numbers = {"unit": 1, "low": -np.inf, "high": np.inf, "gain": gain}
        numbers |= {"tol": sum_tolerance(dtype), "eps": epsilon(dtype)}
        fields: dict = {name: np.asarray(value, dtype) for name, value in numbers.items()}
        return cls(is_linear=np.False_, **fields)  # type: ignore[arg-type]

    @property
    def probe(self) -> Array:
        """The relative length over which a gradient's change is measured."""
        return jnp.sqrt(self.tol)

    @property
    def accuracy(self) -> Array:
        """The relative distance from a minimum that counts as none."""
        return self.probe / MARGIN

    def size(self, point: Vector) -> Vector:
        """The size of each coordinate as it is now."""
        magnitude = jnp.abs(point)
        return jnp.where(self.is_linear & (magnitude > VANISHED * self.unit), magnitude, self.unit)

    def span(self, point: Vector) -> Vector:
        """The same, but no less than at the start."""
        return jnp.maximum(self.size(point), self.unit)

    def part(self, share: ArrayLike, point: Vector) -> Vector:
        """This share of each coordinate, and no less than its rounding."""
        magnitude = jnp.abs(point)
        part = jnp.where(self.is_linear, share * magnitude + VANISHED * self.unit, share)
        return part + self.eps * magnitude

    def is_within(self, share: ArrayLike, step: Vector, point: Vector) -> Bool[Array, ""]:
        """Whether `step` changes no coordinate by more than this share of it."""
        return (jnp.abs(step) <= self.part(share, point)).all()

    def projected(self, uphill: Vector, point: Vector) -> Vector:
        """A direction, less the parts whose opposite takes a coordinate further past an end."""
        return jnp.where(jnp.where(uphill > 0, point < self.low, point > self.high), 0, uphill)

    def rounding(self, step: Vector, point: Vector, value: Array, first_value: Array) -> Array:
        """The change of the loss over `step` that may be only rounding.

        A loss may be a difference of larger terms, or come from an iteration. That error is
        allowed for only over a short step, where the gradients are sure to know better.
        """
        is_short = (jnp.abs(step) <= 2 * self.probe * self.span(point)).all()
        inner = self.eps ** (2 / 3) * (jnp.abs(value) + jnp.abs(first_value - value))
        return _ROUNDINGS * self.eps * jnp.abs(value) + jnp.where(is_short, inner, 0)
