"""What an iteration needs from an equation, and the dense equation itself.

Each equation is a form of sum_i Q_i X^i = 0, where Q_i = A_i, less I for i = 1, and X is G or
the transpose of R. Its unknown x stands for X. Its residual F(x) has the derivative
H -> -sum_j B_j H C^j, so that a Newton step solves sum_j B_j H C^j = F(x).
"""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.pytree import Pytree
from jaxmc.linalg.interpolation import Interpolation
from jaxmc.linalg.inverse import inverse, pivoted_inverse
from jaxmc.linalg.series import Series, at_nodes, product
from jaxmc.linalg.sylvester import Sylvester

# From x, the inverses of B(z) and of I - z C at each node.
Resolvents = Callable[[Array], tuple[Float[Array, "k p p"], Float[Array, "k q q"]]]


class Equation(Pytree):
    """The defaults are those of an equation whose unknown is X itself.

    Methods that return a function first do the part of its work that does not depend on x.
    """

    # Whether B(z) is an M-matrix. Low-rank factors of mixed sign hide that structure.
    dominant: ClassVar[bool] = True

    @property
    def length(self) -> int:
        """The number of blocks, N + 1."""
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        """The precision of its coefficients."""
        return jax.tree.leaves(self)[0].dtype

    @property
    def size(self) -> int:
        """The number of entries in its coefficients."""
        return sum(leaf.size for leaf in jax.tree.leaves(self))

    def block(self, i: Array | int) -> Float[Array, "m m"]:
        """Q_i, for i > 0."""
        raise NotImplementedError

    def first(self) -> Float[Array, "m m"]:
        """Q_0."""
        raise NotImplementedError

    def evaluate(self, x: Array) -> Array:
        """F(x)."""
        raise NotImplementedError

    def coefficients(self, x: Array) -> Float[Array, "n p p"]:
        """B_0, B_1, ..."""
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

    def resolvents(self, nodes: np.ndarray) -> Resolvents:
        """The inverses that the interpolation step is made from, found in one batch."""

        def at(x: Array) -> tuple[Array, Array]:
            both = inverse(jnp.concatenate([self.polynomial(x, nodes), pencil(x, nodes)]))
            return both[: len(nodes)], both[len(nodes) :]

        return at

    def polynomial(self, x: Array, nodes: np.ndarray) -> Float[Array, "k p p"]:
        """B(z) = sum_j B_j z^j at each node."""
        return at_nodes(self.coefficients(x), nodes)

    @classmethod
    def invert(cls, b: Array) -> Array:
        """Invert values of B(z)."""
        return inverse(b) if cls.dominant else pivoted_inverse(b)

    def derivative(self, x: Array, fast: Interpolation) -> Sylvester:
        """The map H -> -F'(x) H, given an approximate inverse."""
        return Sylvester(self.coefficients(x), self.right(x), fast, self.invert)


class Dense(Equation):
    """F(X) = sum_i Q_i X^i, with B_j = -sum_(i > j) Q_i X^(i - j - 1) and C = X (section 2)."""

    a0: Float[Array, "m m"]
    series: Series  # Q_1, ..., Q_N

    @property
    def length(self) -> int:
        return self.series.length + 1

    def block(self, i: Array | int) -> Array:
        return self.series[i - 1]

    def first(self) -> Array:
        return self.a0

    def evaluate(self, x: Array) -> Array:
        return self.a0 + product(self.series(x), x)

    def coefficients(self, x: Array) -> Array:
        return -self.series.tails(x)

    def polynomial(self, x: Array, nodes: np.ndarray) -> Array:
        return -self.series.tails_at(x, nodes)


def pencil(c: Float[Array, "q q"], nodes: np.ndarray) -> Float[Array, "k q q"]:
    """I - z C at each node."""
    return jnp.eye(len(c), dtype=c.dtype) - nodes.astype(c.dtype)[:, None, None] * c


def relative_size(change: Array, x: Array) -> Float[Array, ""]:
    """The Frobenius norm of `change`, over that of x. From x = 0, any change has size 1."""
    top, bottom = jnp.vdot(change, change), jnp.vdot(x, x)
    return jnp.sqrt(top / jnp.where(bottom > 0, bottom, top + (top == 0)))
