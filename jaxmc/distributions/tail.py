"""The level vectors of the repeating part of a chain, as a matrix renewal sequence."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon
from jaxmc.core.implicit import implicit_root
from jaxmc.core.pytree import Pytree
from jaxmc.linalg import inverse
from jaxmc.linalg.loops import bounded_while
from jaxmc.linalg.series import lengthened

# The recursion runs this many levels at a time: enough for most questions, and still instant.
STRETCH = 256
# The recursion takes at most 512 * 512 stretches, which is 67 million levels.
_STRETCHES = (512, 512)
# Up to this order, squaring the recursion's own matrix costs about as much as one stretch.
_LARGEST_COMPANION = 128
# A spectral radius that rounds to less than 1 underflows within this many squarings.
_SQUARINGS = 64
# Newton's method on a convex, nearly straight function; it needs fewer than ten in practice.
_MAX_STEPS = 50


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

    def fed_by(self, window: Float[Array, "n m"]) -> "Tail":
        """The sequence that goes on from the vectors of the levels before it, the nearest first."""
        flows = lengthened(window @ self.ladder, len(self.ladder) + len(window))
        below = np.arange(len(window))
        entries = flows[np.arange(len(self.ladder))[:, None] + below, below].sum(1)
        return self.with_source(entries @ self.visits)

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

    def moments(self, highest: int, offset: Array | int) -> Float[Array, " highest+1"]:
        """The sums of (n + offset)^k x_n 1, for k from 0 to `highest`."""
        return self.phase_moments(highest, offset).sum(1)

    def phase_moments(self, highest: int, offset: Array | int) -> Float[Array, "highest+1 m"]:
        """The same for each phase."""
        places = jnp.arange(len(self.source), dtype=self.source.dtype) + offset
        by_phase = renewal_moments(
            [places**k @ self.source for k in range(highest + 1)],
            [_lag_moment(self.ladder, k) @ self.visits for k in range(1, highest + 1)],
            self.resolvent,
        )
        return jnp.stack(by_phase)

    def length_scale(self) -> Float[Array, ""]:
        """The levels in which the mass falls by a factor of e or more, from the slowest phase."""
        totals = self.resolvent.sum(1)
        climbs = self.resolvent @ (_lag_moment(self.ladder, 1) @ (self.visits @ totals))
        return (climbs / totals).max() + len(self.ladder)

    def reach(self) -> Float[Array, ""]:
        """The levels after which the rest of the mass is below rounding."""
        return len(self.source) - math.log(epsilon(self.source.dtype)) * self.length_scale()

    def split(self, count: int) -> tuple[Float[Array, "count m"], "Tail"]:
        """The vectors x_0 to x_(count - 1), and the sequence of those after them."""
        state, readings = self._walk(self._start(), count)
        return readings[:, 0], self.with_source(state)

    def first(self, count: int) -> Float[Array, "count m"]:
        """The vectors x_0 to x_(count - 1)."""
        return self.split(count)[0]

    def at(self, n: Float[Array, " q"], near: bool) -> tuple[Array, Array]:
        """The vectors x_n and x_(n+1) + x_(n+2) + ..., for whole numbers n >= 0.

        `near` promises that every n is below `max(STRETCH, len(n))`.
        """
        start = self._start()
        if len(start) == 1 or (start.size <= _LARGEST_COMPANION and not near):
            found = self._jump_to(start, n)
        else:
            found = self._walk_to(start, n, () if near else _STRETCHES)
        return found[:, 0], found[:, 1] @ self.resolvent

    # The state of the recursion at level n is what b and the lower levels have so far added to
    # x_n, x_(n+1), ... Its first row is x_n, and its sum times the resolvent is the sum of them
    # all. A reading at level n is the first row there, and the sum of the state at level n + 1.

    def _start(self) -> Float[Array, "window m"]:
        return lengthened(self.source, len(self.ladder))

    def _walk(self, state: Array, count: int) -> tuple[Array, Float[Array, "count 2 m"]]:
        """The state `count` levels higher, and the reading at each level on the way."""
        wide = lengthened(self.kernel, len(state)).swapaxes(0, 1).reshape(state.shape[1], -1)

        def climb(state: Array, _: None) -> tuple[Array, Array]:
            added = (state[0] @ wide).reshape(state.shape)
            higher = lengthened(state[1:], len(state)) + added
            return higher, jnp.stack([state[0], higher.sum(0)])

        return lax.scan(climb, state, length=count)

    def _walk_to(self, start: Array, n: Array, bounds: tuple[int, ...]) -> Float[Array, "q 2 m"]:
        """The readings at levels n, by the recursion."""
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
        """The readings at levels n, by squaring the recursion's companion matrix."""

        def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            states, power, n = carry
            states = jnp.where((n % 2 == 1)[:, None], states @ power, states)
            return states, power @ power, jnp.floor(n / 2)

        basis = jnp.eye(start.size, dtype=start.dtype).reshape(-1, *start.shape)
        companion = jax.vmap(lambda state: self._walk(state, 1)[0].ravel())(basis)
        states = jnp.broadcast_to(start.ravel(), (len(n), start.size))
        carry = states, companion, jnp.minimum(n, 2.0 ** (_SQUARINGS - 1))
        states = bounded_while(lambda carry: carry[2] > 0, square, carry, (_SQUARINGS,))[0]
        return jax.vmap(lambda state: self._walk(state, 1)[1][0])(states.reshape(-1, *start.shape))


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


def decay_rate(tail: Tail) -> Float[Array, ""]:
    """The eta = exp(-t) at which K(t) = sum_j K_j exp(j t) has spectral radius 1.

    Phases that the chain never visits are left out. If no visited phase can climb for ever,
    there is no such t, and eta is 0.
    """
    visited = tail.total() > 0
    kernel = tail.kernel * (visited & visited[:, None])
    lags = jnp.arange(1, len(kernel) + 1, dtype=kernel.dtype)
    root = _root_of_radius(lax.stop_gradient(kernel), lags)
    endless = root < jnp.inf
    t = implicit_root(_log_radius_at, jnp.where(endless, root, 0), (kernel, endless))
    return jnp.where(endless, jnp.exp(-t), 0)


def _log_radius_at(given: tuple[Array, Array], t: Array) -> Array:
    kernel, endless = given
    lags = jnp.arange(1, len(kernel) + 1, dtype=t.dtype)
    weights = jnp.exp(jnp.minimum(lags * t, 0.9 * math.log(jnp.finfo(t.dtype).max)))
    # Adding I removes periodicity, which would spoil second derivatives.
    lazy = (jnp.eye(kernel.shape[1], dtype=t.dtype) + jnp.tensordot(weights, kernel, 1)) / 2
    return jnp.where(endless, _log_radius(lazy), t)


def _root_of_radius(kernel: Array, lags: Array) -> Array:
    """Newton's method on the log of the radius, which is convex in t. Nothing can overflow."""
    sizes = kernel.max((1, 2))
    shapes = kernel / jnp.where(sizes > 0, sizes, 1)[:, None, None]

    def log_radius(t: Array) -> Array:
        logs = lags * t + jnp.log(sizes)
        return logs.max() + _log_radius(jnp.tensordot(jnp.exp(logs - logs.max()), shapes, 1))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, t, _ = state
        value, slope = jax.jvp(log_radius, (t,), (jnp.ones_like(t),))
        step = jnp.where(value > -jnp.inf, -value / slope, jnp.inf)
        return count + 1, t + step, step

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        count, t, step = state
        return (count < _MAX_STEPS) & (abs(step) > epsilon(t.dtype) ** 0.75 * (1 + t))

    zero = jnp.zeros((), kernel.dtype)
    return lax.while_loop(unfinished, improve, (jnp.int32(0), zero, zero + 1))[1]


def _log_radius(matrix: Float[Array, "m m"]) -> Array:
    """Gelfand's formula, log |M^n| / n, at n = 2^64. It is not finite if M is nilpotent."""

    def square(matrix: Array, weight: Array) -> tuple[Array, Array]:
        norm = matrix.sum()
        return (matrix / norm) @ (matrix / norm), weight * jnp.log(norm)

    return lax.scan(square, matrix, 0.5 ** jnp.arange(_SQUARINGS, dtype=matrix.dtype))[1].sum()
