"""Matrix polynomials with matrix coefficients on the left: sum_i A_i X^i."""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxmc.core.arrays import kernel_settings
from jaxmc.core.pytree import Pytree, static

# Up to this order a library call costs more than a product's arithmetic, ten times so in a batch.
_TINY_ORDER = 6
# A thin factor is a third faster to multiply by once its rows fill whole vector registers.
_LANES = 8
# Above this order a product is long enough to hide the cost of launching it.
_SMALL_ORDER = 32
# Shorter series gain less from chunks than they spend on the powers of X.
_LONG_SERIES = 48


def product(a: Float[Array, "*k p q"], b: Float[Array, "*k q r"]) -> Float[Array, "*k p r"]:
    """a @ b, in a form that suits its size."""
    columns = b.shape[-1]
    if 4 * columns < b.shape[-2] and columns % _LANES:
        filling = [(0, 0)] * (b.ndim - 1) + [(0, -columns % _LANES)]
        return (a @ jnp.pad(b, filling))[..., :columns]
    if max(b.shape[-2:]) > _TINY_ORDER:
        return a @ b
    # Written out, a tiny product fuses with its neighbours.
    outer = (a[..., :, k, None] * b[..., k, None, :] for k in range(a.shape[-1]))
    return functools.reduce(operator.add, outer)


class Series(Pytree):
    """Coefficients in chunks of s terms: `chunks[c, :, t]` is A_(c s + t).

    A long series of small matrices is evaluated as Paterson and Stockmeyer do. One large product
    with I, X, ..., X^(s - 1) sums every chunk, and Horner's rule in X^s joins the sums. For other
    series s = 1, which leaves Horner's rule alone.
    """

    chunks: Float[Array, "c p s m"]
    length: int = static()

    @staticmethod
    def of(coefficients: Float[Array, "n p m"]) -> "Series":
        """Lay out A_0, ..., A_(n-1)."""
        n, p, m = coefficients.shape
        s = round(n**0.5) if m <= _SMALL_ORDER and n >= _LONG_SERIES else 1
        padded = jnp.pad(coefficients, ((0, -n % s), (0, 0), (0, 0)))
        return Series(padded.reshape(-1, s, p, m).swapaxes(1, 2), n)

    def __getitem__(self, i: Array | int) -> Float[Array, "p m"]:
        s = self.chunks.shape[2]
        return self.chunks[i, :, 0] if s == 1 else self.chunks[i // s, :, i % s]

    def __call__(self, x: Float[Array, "m m"]) -> Float[Array, "p m"]:
        return self._join_chunks(x)[0]

    def tails(self, x: Float[Array, "m m"]) -> Float[Array, "n p m"]:
        """S_0, ..., S_(n-1), where S_j = sum_(i >= j) A_i X^(i - j)."""
        within = self._tails(x)
        return within.swapaxes(0, 1).reshape(-1, *within.shape[2:])[: self.length]

    def tails_at(self, x: Float[Array, "m m"], nodes: np.ndarray) -> Float[Array, "k p m"]:
        """sum_j S_j z^j, at each scalar node z."""
        c, _, s, _ = self.chunks.shape
        powers = np.vander(nodes, c * s, increasing=True).reshape(-1, c, s).swapaxes(1, 2)
        return jnp.tensordot(powers.astype(x.dtype), self._tails(x), 2)

    def _tails(self, x: Array) -> Float[Array, "s c p m"]:
        _, tails = self._join_chunks(x)
        if len(tails) == self.length:
            return tails[None]
        # Each chunk resumes from the tail that follows it, and all of them advance together.
        following = jnp.concatenate([tails[1:], jnp.zeros_like(tails[:1])])
        return _horner(jnp.moveaxis(self.chunks, 2, 0), x, following)[1]

    def _join_chunks(self, x: Array) -> tuple[Float[Array, "p m"], Float[Array, "c p m"]]:
        """The sum, and the tail at the start of each chunk."""
        c, p, s, m = self.chunks.shape
        sums = self.chunks
        if s > 1:
            eye = jnp.eye(m, dtype=x.dtype)
            x, powers = lax.scan(lambda power, _: (product(power, x), power), eye, length=s)
            sums = sums.reshape(c * p, s * m) @ powers.reshape(s * m, m)
        return _horner(sums.reshape(c, p, m), x, jnp.zeros((p, m), x.dtype))


@jax.custom_jvp
def _horner(coefficients: Array, x: Array, last: Array) -> tuple[Array, Array]:
    """S_0, and all the tails S_j = A_j + S_(j+1) X, of which `last` is the one past the end."""
    return _scan(coefficients, x, last)


@functools.partial(_horner.defjvp, symbolic_zeros=True)
@kernel_settings
def _horner_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """The same recursion, for dA_j + S_(j+1) dX. Reverse mode then finds dX in one product."""
    _, x, last = primals
    total, tails = _horner(*primals)
    terms, dx, dlast = (
        jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t for t in tangents
    )
    if not isinstance(tangents[1], SymbolicZero):
        terms += product(jnp.concatenate([tails[1:], last[None]]), dx)
    return (total, tails), _scan(terms, x, dlast)


def _scan(coefficients: Array, x: Array, last: Array) -> tuple[Array, Array]:
    return lax.scan(lambda tail, a: (a + product(tail, x),) * 2, last, coefficients, reverse=True)


def at_nodes(coefficients: Float[Array, "n p q"], nodes: np.ndarray) -> Float[Array, "k p q"]:
    """sum_j coefficients[j] z^j, at each scalar node z."""
    powers = np.vander(nodes, len(coefficients), increasing=True)
    return jnp.tensordot(powers.astype(coefficients.dtype), coefficients, 1)


def lengthened(stack: Array, length: int) -> Array:
    """`stack` with enough zeros after it to have at least this length."""
    return jnp.pad(stack, [(0, max(length - len(stack), 0))] + [(0, 0)] * (stack.ndim - 1))


def horner(coefficients: Array, z: Array) -> Array:
    """The sum of coefficients[j] z^j, at a scalar z."""
    last = coefficients[-1].astype(jnp.result_type(coefficients, z))
    if len(coefficients) == 1:
        return last
    total, _ = lax.scan(lambda x, c: (c + z * x, None), last, coefficients[:-1], reverse=True)
    return total


def power_sums(weights: Float[Array, "r terms"], P: Float[Array, "m m"]) -> Float[Array, "r m m"]:
    """The sum of w_n P^n for each row w, in 2 sqrt(terms) products (Paterson and Stockmeyer)."""
    chunks, eye = square_chunks(weights.T), jnp.eye(len(P), dtype=P.dtype)
    leap, powers = lax.scan(lambda power, _: (product(power, P), power), eye, chunks[0])

    def add_chunk(total: Array, chunk: Array) -> tuple[Array, None]:
        return product(total, leap) + jnp.tensordot(chunk, powers, (0, 0)), None

    nothing = jnp.zeros((len(weights), *P.shape), P.dtype)
    return lax.scan(add_chunk, nothing, chunks, reverse=True)[0]


def square_chunks(series: Array) -> Array:
    """The series in about as many chunks as each has terms, with zeros after its end."""
    size = math.isqrt(len(series))
    padded = lengthened(series, size * math.ceil(len(series) / size))
    return padded.reshape(-1, size, *series.shape[1:])


def shifted(v: Array, count: int, *, axis: int) -> Array:
    """Entry i is v[i - count] along `axis`, or 0 if there is none."""
    edges = [(count, -count, 0) if i == axis else (0, 0, 0) for i in range(v.ndim)]
    return lax.pad(v, jnp.zeros((), v.dtype), edges)


def sums_from_peak(rises: Float[Array, " n"]) -> Float[Array, " n+1"]:
    """The concave sequence that has these differences, and the greatest value 0.

    It is summed outward from there, so the values near the peak carry no rounding of large terms.
    """
    before = lax.cumsum(jnp.where(rises > 0, rises, 0), reverse=True)
    return jnp.pad(jnp.cumsum(jnp.where(rises > 0, 0, rises)), (1, 0)) - jnp.pad(before, (0, 1))
