"""What an iteration needs from an equation, and the dense equation itself.

Each equation is a form of sum_i Q_i X^i = 0, where Q_i = A_i, less I for i = 1, and X is G or
the transpose of R. Its unknown x stands for X. Its residual F(x) has the derivative
H -> -sum_j B_j H C^j, so that a Newton step solves sum_j B_j H C^j = F(x).
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.linalg.inverse import inverse, pivoted_inverse
from jaxmc.linalg.series import Series, at_nodes
from jaxmc.pytree import Pytree


class Equation(Pytree):
    """The defaults are those of an equation whose unknown is X itself."""

    # Whether B(z) is an M-matrix. Low-rank factors of mixed sign hide that structure.
    dominant: ClassVar[bool] = True

    @property
    def length(self) -> int:
        """The number of blocks, N + 1."""
        raise NotImplementedError

    def block(self, i: Array | int) -> Float[Array, "m m"]:
        """Q_i, for i > 0."""
        raise NotImplementedError

    def first(self) -> Float[Array, "m m"]:
        """Q_0."""
        raise NotImplementedError

    def weighted(self, u: Float[Array, " m"]) -> Float[Array, "n m"]:
        """The rows u Q_i, for i = 2, ..., N."""
        raise NotImplementedError

    def evaluate(self, x: Array) -> tuple[Array, Any]:
        """F(x), and the partial sums that the derivative at x is made from."""
        raise NotImplementedError

    def coefficients(self, x: Array, partial: Any) -> Float[Array, "n p p"]:
        """B_0, B_1, ..., which may end in zeros."""
        raise NotImplementedError

    def right(self, x: Array) -> Float[Array, "q q"]:
        """C."""
        return self.matrix(x)

    def matrix(self, x: Array) -> Float[Array, "m m"]:
        """The X that x stands for."""
        return x

    def zero(self) -> Array:
        """The x from which the iteration is monotone."""
        return jnp.zeros_like(self.first())

    def unknown(self, matrix: Float[Array, "m m"]) -> Array:
        """An x for a guess at X."""
        return matrix

    def constraint(self, v: Float[Array, " m"]) -> tuple[Array, Array]:
        """Vectors a and b for which x a = b says that X v = v."""
        return v, v

    def prepare(self, nodes: np.ndarray) -> Any:
        """The part of `inverses` that does not depend on x."""
        return None

    def left(self, x: Array, partial: Any, nodes: np.ndarray) -> Float[Array, "k p p"]:
        """B(z) at each node."""
        return at_nodes(self.coefficients(x, partial), nodes)

    def left_inverses(self, x: Array, partial: Any, nodes: np.ndarray, prepared: Any) -> Array:
        """B(z)^-1 at each node."""
        return self.invert(self.left(x, partial, nodes))

    def inverses(
        self, x: Array, partial: Any, nodes: np.ndarray, prepared: Any
    ) -> tuple[Array, Array]:
        """B(z)^-1 and (I - z C)^-1 at each node, in one batch."""
        both = inverse(jnp.concatenate([self.left(x, partial, nodes), pencil(x, nodes)]))
        return both[: len(nodes)], both[len(nodes) :]

    def invert(self, b: Array) -> Array:
        """Invert values of B(z)."""
        return inverse(b) if self.dominant else pivoted_inverse(b)

    def two_terms(self, x: Array) -> tuple[Array, Array]:
        """B_0, and the B_1 that results from moving all but one C across H, as a power of X.

        The two-term equation is exact for three blocks. For more, it is still exact on the modes
        that make the derivative nearly singular, wherever on the unit circle they lie.
        """
        matrix = self.matrix(x)

        def horner(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            value, slope = sums
            return self.block(self.length - 2 - k) + value @ matrix, value + slope @ matrix

        start = (self.block(self.length - 1), jnp.zeros_like(matrix))
        value, slope = lax.fori_loop(0, self.length - 2, horner, start)
        return -value, -slope


class Dense(Equation):
    """F(X) = sum_i Q_i X^i, with B_j = -sum_(i > j) Q_i X^(i - j - 1) and C = X (section 2)."""

    series: Series

    @property
    def length(self) -> int:
        return self.series.length

    def block(self, i: Array | int) -> Array:
        return self.series[i]

    def first(self) -> Array:
        return self.series[0]

    def weighted(self, u: Array) -> Array:
        return self.series.weighted(u)[2:]

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        return self.series.evaluate(x)

    def coefficients(self, x: Array, partial: Array) -> Array:
        return -self.series.tails(x, partial)

    def left(self, x: Array, partial: Array, nodes: np.ndarray) -> Array:
        return -at_nodes(self.series.tails(x, partial), nodes)


def pencil(c: Float[Array, "q q"], nodes: np.ndarray) -> Float[Array, "k q q"]:
    """I - z C at each node."""
    return jnp.eye(len(c), dtype=c.dtype) - nodes.astype(c.dtype)[:, None, None] * c


def relative_size(change: Array, x: Array) -> Float[Array, ""]:
    """The largest absolute row sum of `change`, over that of x."""
    top, bottom = jnp.abs(jnp.stack([change, x])).sum(2).max(1)
    return top / jnp.where(bottom > 0, bottom, top + (top == 0))
