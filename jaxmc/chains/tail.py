"""The level vectors of the repeating part of a chain, as a matrix renewal sequence."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.pytree import Pytree
from jaxmc.linalg import inverse
from jaxmc.linalg.bounded import bounded_while

# Levels in one stretch of the recursion: enough for most questions, and still instant.
STRETCH = 256
# The recursion takes at most 512 * 512 stretches, which is 67 million levels.
_STRETCHES = (512, 512)
# Up to this order, squaring the recursion's own matrix costs about as much as one stretch.
_LARGEST_COMPANION = 128
# A spectral radius that rounds to less than 1 underflows within this many squarings.
SQUARINGS = 64


class Tail(Pytree):
    """The vectors x_n = b_n + x_(n-1) K_1 + ... + x_(n-J) K_J for n >= 0, none before.

    K_j is `ladder[j - 1] @ visits`: a climb of j levels, then the time spent there before falling
    back. With one b and one K this is the matrix-geometric law b R^n. Every term is nonnegative,
    so small probabilities keep their relative accuracy.
    """

    source: Float[Array, "L m"]
    ladder: Float[Array, "J m m"]
    visits: Float[Array, "m m"]
    resolvent: Float[Array, "m m"]  # (I - K_1 - ... - K_J)^-1

    @classmethod
    def of(cls, ladder: Float[Array, "J m m"], visits: Float[Array, "m m"]) -> "Tail":
        """The sequence with this kernel and, as yet, a source of 0."""
        eye = jnp.eye(len(visits), dtype=visits.dtype)
        return cls(0 * eye[:1], ladder, visits, inverse(eye - _lag_moment(ladder, 0) @ visits))

    def with_source(self, source: Float[Array, "L m"]) -> "Tail":
        """The sequence with the same kernel and this source."""
        return dataclasses.replace(self, source=source)

    @property
    def kernel(self) -> Float[Array, "J m m"]:
        """K_1 to K_J. Moments need only their sums, which cost far less."""
        return self.ladder @ self.visits

    def fall_time(self) -> Float[Array, " m"]:
        """The mean time until the chain first falls below the level at which it starts."""
        return self.visits @ self.resolvent.sum(1)

    def total(self) -> Float[Array, " m"]:
        """The sum of all x_n."""
        return self.source.sum(0) @ self.resolvent

    def moment(self, order: int, offset: Array | int) -> Float[Array, " m"]:
        """The sum of (n + offset)^order x_n."""
        places = jnp.arange(len(self.source), dtype=self.source.dtype) + offset
        return renewal_moments(
            [places**k @ self.source for k in range(order + 1)],
            [_lag_moment(self.ladder, k) @ self.visits for k in range(1, order + 1)],
            self.resolvent,
        )[order]

    def first(self, count: int) -> Float[Array, "count m"]:
        """The vectors x_0 to x_(count - 1)."""
        return self._walk(self._start(), count)[1][:, 0]

    def at(self, n: Float[Array, " q"], near: bool) -> tuple[Array, Array]:
        """The vectors x_n and x_n + x_(n+1) + ..., for whole numbers n >= 0.

        `near` promises that every n is below `max(STRETCH, len(n))`.
        """
        start = self._start()
        if len(start) == 1 or (start.size <= _LARGEST_COMPANION and not near):
            found = self._jump_to(start, n)
        else:
            found = self._walk_to(start, n, () if near else _STRETCHES)
        return found[:, 0], found[:, 1] @ self.resolvent

    # The state of the recursion at level n is what b and the lower levels have so far added to
    # x_n, x_(n+1), ... Its first row is x_n, and its sum times the resolvent is all that is left.

    def _start(self) -> Float[Array, "window m"]:
        return lengthened(self.source, len(self.ladder))

    def _walk(self, state: Array, count: int) -> tuple[Array, Float[Array, "count 2 m"]]:
        wide = lengthened(self.kernel, len(state)).swapaxes(0, 1).reshape(state.shape[1], -1)

        def climb(state: Array, _: None) -> tuple[Array, Array]:
            added = (state[0] @ wide).reshape(state.shape)
            return lengthened(state[1:], len(state)) + added, _reading(state)

        return lax.scan(climb, state, length=count)

    def _walk_to(self, start: Array, n: Array, bounds: tuple[int, ...]) -> Float[Array, "q 2 m"]:
        stretch = max(STRETCH, len(n))

        def unfinished(carry: tuple[Array, Array, Array]) -> Array:
            state, ahead, _ = carry
            return (ahead >= 0) & (state.sum() > jnp.finfo(state.dtype).tiny)

        def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            state, ahead, found = carry
            state, readings = self._walk(state, stretch)
            here = ((ahead >= 0) & (ahead < stretch))[:, None, None]
            found = jnp.where(here, readings[jnp.clip(ahead, 0, stretch - 1)], found)
            return state, ahead - stretch, found

        nothing = jnp.zeros((len(n), 2, start.shape[1]), start.dtype)
        ahead = jnp.minimum(n, 2.0**30).astype(jnp.int32)
        end = bounded_while(unfinished, advance, (start, ahead, nothing), bounds)
        return end[2] * jnp.where(unfinished(end), jnp.nan, 1)[:, None, None].astype(start.dtype)

    def _jump_to(self, start: Array, n: Array) -> Float[Array, "q 2 m"]:
        def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            states, power, n = carry
            states = jnp.where((n % 2 == 1)[:, None], states @ power, states)
            return states, power @ power, jnp.floor(n / 2)

        basis = jnp.eye(start.size, dtype=start.dtype).reshape(-1, *start.shape)
        companion = jax.vmap(lambda state: self._walk(state, 1)[0].ravel())(basis)
        states = jnp.broadcast_to(start.ravel(), (len(n), start.size))
        carry = states, companion, jnp.minimum(n, 2.0 ** (SQUARINGS - 1))
        states = bounded_while(lambda carry: carry[2] > 0, square, carry, (SQUARINGS,))[0]
        return jax.vmap(_reading)(states.reshape(len(n), *start.shape))


def renewal_moments(
    source: Sequence[Array], kernel: Sequence[Array], resolvent: Float[Array, "m m"]
) -> list[Array]:
    """The moments x^(0..k) of the solution of x = b + x * K, where * is convolution.

    x^(k) = (b^(k) + sum_(i >= 1) C(k, i) x^(k-i) K^(i)) (I - K^(0))^-1. `source` holds b^(0..k),
    `kernel` holds K^(1..k), and `resolvent` is the inverse.
    """
    moments: list[Array] = []
    for k, own in enumerate(source):
        passed = sum(
            float(math.comb(k, i)) * moments[k - i] @ kernel[i - 1] for i in range(1, k + 1)
        )
        moments.append((own + passed) @ resolvent)
    return moments


def _lag_moment(ladder: Array, order: int) -> Array:
    return jnp.tensordot(jnp.arange(1, len(ladder) + 1, dtype=ladder.dtype) ** order, ladder, 1)


def _reading(state: Array) -> Array:
    return jnp.stack([state[0], state.sum(0)])


def lengthened(stack: Array, length: int) -> Array:
    """`stack` with enough zeros after it to have at least this length."""
    return jnp.pad(stack, [(0, max(length - len(stack), 0))] + [(0, 0)] * (stack.ndim - 1))
