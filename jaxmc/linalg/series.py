"""Matrix polynomials with matrix coefficients on the left: sum_i A_i X^i."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.pytree import Pytree, static

# Above this order a product is long enough to hide the cost of launching it.
_SMALL_ORDER = 32
# Shorter series gain less from chunks than they spend on the power X^s.
_LONG_SERIES = 48


class Series(Pytree):
    """Coefficients laid out for Horner's rule, `chunks[t, c] = A_(c s + t)`.

    A long series of small matrices is cut into chunks of s terms, as Paterson and Stockmeyer do.
    All chunks advance together in s tall products, and Horner's rule in X^s then joins them.
    """

    chunks: Float[Array, "s c p m"]
    length: int = static()

    @staticmethod
    def of(coefficients: Float[Array, "n p m"]) -> "Series":
        """Lay out A_0, ..., A_(n-1)."""
        n, p, m = coefficients.shape
        s = 2 ** (n.bit_length() // 2) if m <= _SMALL_ORDER and n >= _LONG_SERIES else 1
        padded = jnp.pad(coefficients, ((0, -n % s), (0, 0), (0, 0)))
        return Series(padded.reshape(-1, s, p, m).swapaxes(0, 1), n)

    def __getitem__(self, i: Array | int) -> Float[Array, "p m"]:
        return self.chunks[i % len(self.chunks), i // len(self.chunks)]

    def evaluate(self, x: Float[Array, "m m"]) -> tuple[Array, Float[Array, "c p m"]]:
        """The sum, and for each chunk the tail that follows it, from which `tails` resumes."""
        if len(self.chunks) == 1:
            return _horner(self.chunks[0], x)
        sums, _ = _horner(self.chunks, x)
        squarings = len(self.chunks).bit_length() - 1
        return _horner(sums, lax.fori_loop(0, squarings, lambda _, power: power @ power, x))

    def tails(self, x: Float[Array, "m m"], marks: Float[Array, "c p m"]) -> Float[Array, "n p m"]:
        """S_1, ..., S_n, where S_j = sum_(i >= j) A_i X^(i - j). The last is 0."""
        if len(self.chunks) == 1:
            return marks
        return self._in_order(_horner(self.chunks, x, marks)[1])

    def coefficients(self) -> Float[Array, "n p m"]:
        """A_0, ..., A_(n-1)."""
        return self._in_order(self.chunks)

    def weighted(self, u: Float[Array, " p"]) -> Float[Array, "n m"]:
        """The rows u A_i."""
        return self._in_order(jnp.einsum("p,scpm->scm", u, self.chunks))

    def _in_order(self, chunked: Array) -> Array:
        return chunked.swapaxes(0, 1).reshape(-1, *chunked.shape[2:])[: self.length]


def _horner(coefficients: Array, x: Array, tail: Array | None = None) -> tuple[Array, Array]:
    tail = jnp.zeros_like(coefficients[0]) if tail is None else tail
    return lax.scan(lambda tail, a: (a + tail @ x, tail), tail, coefficients, reverse=True)


def at_nodes(coefficients: Float[Array, "n p q"], nodes: np.ndarray) -> Float[Array, "k p q"]:
    """sum_j coefficients[j] z^j, at each scalar node z."""
    powers = np.vander(nodes, len(coefficients), increasing=True)
    return jnp.tensordot(powers.astype(coefficients.dtype), coefficients, 1)
