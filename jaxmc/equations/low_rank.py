"""The equations that work on low-rank factors (sections 3 and 4 of the paper)."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon
from jaxmc.equations.equation import Equation, Resolvents, pencil
from jaxmc.linalg.inverse import inverse, pivoted_inverse
from jaxmc.linalg.series import Series, lengthened, product


class Down(Equation):
    """Q_0 = a0_left gamma, so that X = x gamma with x of shape m x r (section 3).

    F(x) = a0_left + sum_(i > 0) Q_i x C^(i - 1), with C = gamma x. Rows are scaled, and A_1 is
    replaced, as the blocks are used, which saves a copy of them all.
    """

    a0_left: Float[Array, "m r"]
    gamma: Float[Array, "r m"]
    local: Float[Array, "m m"]  # Q_1
    upper: Float[Array, "n m m"]  # Q_i = scale upper[i - 1], for i > 1
    scale: Float[Array, "m 1"]

    @property
    def length(self) -> int:
        return len(self.upper) + 1

    def block(self, i: Array | int) -> Array:
        return jnp.where(i == 1, self.local, self.scale * self.upper[i - 1])

    def first(self) -> Array:
        return self.a0_left @ self.gamma

    def evaluate(self, x: Array) -> Array:
        c = self.right(x)
        return self.a0_left + product(self.local, x) + self._beyond(x, np.zeros(1))[0] @ c

    def coefficients(self, x: Array) -> Array:
        terms = lengthened(self.scale * product(self.upper, x)[1:], len(self.upper))
        returns = Series.of(terms).tails(self.right(x)) @ self.gamma
        is_local = (np.arange(len(self.upper)) == 0)[:, None, None]
        return -jnp.where(is_local, self.local, self.scale * self.upper) - returns

    def right(self, x: Array) -> Array:
        return self.gamma @ x

    def matrix(self, x: Array) -> Array:
        return x @ self.gamma

    def zero(self) -> Array:
        return jnp.zeros_like(self.a0_left)

    def unknown(self, matrix: Array) -> Array:
        gram = self.gamma @ self.gamma.T
        ridge = epsilon(gram.dtype) * jnp.diag(gram) + (jnp.diag(gram) == 0)
        return matrix @ self.gamma.T @ inverse(gram + jnp.diag(ridge))

    def constraint(self, v: Array) -> tuple[Array, Array]:
        return self.gamma @ v, v

    def resolvents(self, nodes: np.ndarray) -> Resolvents:
        powers = np.vander(nodes, len(self.upper), increasing=True).astype(self.upper.dtype)
        powers[:, 0] = 0
        fixed = inverse(-self.local - self.scale * jnp.tensordot(powers, self.upper, 1))

        def at(x: Array) -> tuple[Array, Array]:
            return _woodbury(
                fixed, self._beyond(x, nodes), self.gamma, pencil(self.right(x), nodes)
            )

        return at

    def _beyond(self, x: Array, nodes: np.ndarray) -> Float[Array, "k m r"]:
        """sum_(i > 1) Q_i x P_i at each node z, where P_i is the sum of z^j C^(i - 2 - j)."""
        n, r = len(self.upper), len(self.gamma)
        # P_N, ..., P_2 and P_1 = 0 are the tails of a series in C with scalar coefficients.
        powers = np.pad(np.vander(nodes, n - 1).T, ((0, 1), (0, 0)))
        scalars = jnp.kron(powers[..., None].astype(x.dtype), jnp.eye(r, dtype=x.dtype))
        p = Series.of(scalars).tails(self.right(x))[::-1].reshape(n, -1, r, r)
        return self.scale * jnp.einsum("iar,ikrs->kas", product(self.upper, x), p)


class Up(Equation):
    """A_i = gamma series[i - 1], so that U = gamma x with x of shape r x m (section 4).

    F(x) = sum_(i > 0) series[i - 1] C^(i - 1) - x, with C = G = (I - U)^-1 A_0.
    """

    a0: Float[Array, "m m"]
    gamma: Float[Array, "m r"]
    series: Series

    dominant: ClassVar[bool] = False

    @property
    def length(self) -> int:
        return self.series.length + 1

    def block(self, i: Array | int) -> Array:
        return self.gamma @ self.series[i - 1] - (i == 1) * jnp.eye(
            len(self.a0), dtype=self.a0.dtype
        )

    def first(self) -> Array:
        return self.a0

    def evaluate(self, x: Array) -> Array:
        return self.series(self.matrix(x)) - x

    def coefficients(self, x: Array) -> Array:
        tails = self.series.tails(self.matrix(x))[1:] @ self._visits(x)
        return jnp.concatenate([jnp.eye(len(x), dtype=x.dtype)[None], -tails])

    def matrix(self, x: Array) -> Array:
        return self.a0 + self._visits(x) @ (x @ self.a0)

    def zero(self) -> Array:
        return jnp.zeros_like(self.gamma.T)

    def unknown(self, matrix: Array) -> Array:
        return self.series(matrix)

    def constraint(self, v: Array) -> tuple[Array, Array]:
        return v, (self.series.chunks @ v).sum((0, 2))

    def resolvents(self, nodes: np.ndarray) -> Resolvents:
        fixed = inverse(pencil(self.a0, nodes))

        def at(x: Array) -> tuple[Array, Array]:
            updates = nodes.astype(x.dtype)[:, None, None] * self._visits(x)
            return _woodbury(fixed, updates, x @ self.a0, self.polynomial(x, nodes))[::-1]

        return at

    def _visits(self, x: Array) -> Float[Array, "m r"]:
        """(I - U)^-1 gamma, by an inverse of order r."""
        return self.gamma @ pivoted_inverse(jnp.eye(len(x), dtype=x.dtype) - x @ self.gamma)


class UpTransposed(Equation):
    """A_i = upper_left[i - 1] gamma: the form that `LowRankUp` takes in the equation for R.

    No factor of X is small here, but the series needs only the thin products gamma X^i.
    """

    a0: Float[Array, "m m"]
    gamma: Float[Array, "r m"]
    upper_left: Float[Array, "n m r"]

    @property
    def length(self) -> int:
        return len(self.upper_left) + 1

    def block(self, i: Array | int) -> Array:
        eye = jnp.eye(len(self.a0), dtype=self.a0.dtype)
        return self.upper_left[i - 1] @ self.gamma - (i == 1) * eye

    def first(self) -> Array:
        return self.a0

    def evaluate(self, x: Array) -> Array:
        return self.a0 + jnp.einsum("iar,irb->ab", self.upper_left, self._powers(x) @ x) - x

    def coefficients(self, x: Array) -> Array:
        tails = Series.of(self.upper_left @ self.gamma).tails(x)
        return (-tails).at[0].add(jnp.eye(len(x), dtype=x.dtype))

    def polynomial(self, x: Array, nodes: np.ndarray) -> Array:
        z = nodes.astype(x.dtype)[:, None, None]
        start = jnp.zeros((len(z), *self.upper_left.shape[1:]), x.dtype)
        _, tails = lax.scan(lambda t, a: (a + z * t,) * 2, start, self.upper_left, reverse=True)
        return jnp.eye(len(x), dtype=x.dtype) - jnp.einsum("ikar,irb->kab", tails, self._powers(x))

    def _powers(self, x: Array) -> Float[Array, "n r m"]:
        """gamma X^i, for i = 0, ..., N - 1."""
        return lax.scan(lambda row, _: (row @ x, row), self.gamma, length=self.length - 1)[1]


def _woodbury(
    inverses: Float[Array, "k m m"],
    left: Float[Array, "k m r"],
    right: Float[Array, "r m"],
    small: Float[Array, "k r r"],
) -> tuple[Float[Array, "k m m"], Float[Array, "k r r"]]:
    """(M_k - left_k right)^-1 from the inverses of the M_k, and in the same batch, small_k^-1."""
    columns, rows = product(inverses, left), right @ inverses
    cores = jnp.eye(len(right), dtype=right.dtype) - right @ columns
    cores, small = pivoted_inverse(jnp.stack([cores, small]))
    return inverses + (columns @ cores) @ rows, small
