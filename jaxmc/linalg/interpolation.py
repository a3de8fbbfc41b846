"""An approximate solver of sum_j B_j X C^j = E, by rational interpolation.

With B(z) = sum_j B_j z^j, interpolate B(z)^-1 at real nodes z_k, by functions with poles at
1 / z_k. Putting C for z, on the right of E, gives

    X ~ sum_kl W_kl B(z_k)^-1 E (I - z_l C)^-1,    W = inverse of [1 / (1 - z_k z_l)].

A mode that pairs an eigenvalue c of C with a root 1 / a of det B has the relative error
b(a) b(c), where b is the Blaschke product that vanishes at the nodes. So the solver is sharp
along [0, 1), where slowly mixing chains have their spectra, and weak on the rest of the unit
circle.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.pytree import Pytree
from jaxmc.linalg.series import product


def nodes(count: int, spacing: float) -> np.ndarray:
    """Nodes that crowd toward 1, evenly spaced in the hyperbolic metric of the unit disc."""
    return np.tanh(spacing * np.arange(count))


class Interpolation(Pytree):
    """The map E -> sum_k left[:, k] E right[k], laid out so that it takes two products."""

    left: Float[Array, "p k p"]
    right: Float[Array, "k q q"]

    @staticmethod
    def factor(
        z: np.ndarray, left: Float[Array, "k p p"], right: Float[Array, "k q q"]
    ) -> "Interpolation":
        """From the inverses of B(z_k) and of I - z_k C."""
        weights = np.linalg.inv(1 / (1 - np.outer(z, z))).astype(left.dtype)
        if left.size < right.size:
            left = jnp.tensordot(weights, left, 1)
        else:
            right = jnp.tensordot(weights, right, 1)
        return Interpolation(left.swapaxes(0, 1), right)

    def solve(self, e: Float[Array, "p q"]) -> Float[Array, "p q"]:
        """Approximately, the X with sum_j B_j X C^j = E."""
        p, q = e.shape
        lefts = product(self.left.reshape(-1, p), e.astype(self.left.dtype))
        return (lefts.reshape(p, -1) @ self.right.reshape(-1, q)).astype(e.dtype)

    def transpose(self) -> "Interpolation":
        """The solver of the adjoint equation."""
        return Interpolation(self.left.swapaxes(0, 2), self.right.mT)
