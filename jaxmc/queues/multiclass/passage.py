"""A customer's passage through a queue of classes, as transforms.

The customer finds some work ahead, which falls at unit speed and jumps whenever a higher class
arrives. Watched against the work that was there at first, the phase of the arrivals is a Markov
chain with the generator

    U = M + F Psi,

where M holds the jumps that bring no higher class, F starts a higher class's service, and Psi is
the phase in which that added work is gone (Horvath, 2015). Taking s B from M discounts the passage.
With B = I that gives Laplace transforms of times. With B = D_k and s = 1 - z it counts the arrivals
of the customer's own class, and there are more than n of them in the system exactly when someone is
still there whom n have followed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxmc.core.pytree import Pytree
from jaxmc.distributions.transform import Expansion
from jaxmc.linalg import inverse, riccati
from jaxmc.linalg.integral import integral


class Services(NamedTuple):
    """The phases of all service laws side by side, the highest class first."""

    T: Float[Array, "p p"]
    exits: Float[Array, " p"]
    times: Float[Array, "p p"]  # (-T)^-1

    def first(self, count: int) -> "Services":
        """Those of the classes that have the first `count` phases."""
        return Services(self.T[:count, :count], self.exits[:count], self.times[:count, :count])

    def beside(self, m: int) -> "Services":
        """The same on pairs with m phases of the arrivals, which stand still while work is added.

        Each pair exits to its own phase of the arrivals, so `exits` becomes a matrix.
        """
        eye = jnp.eye(m, dtype=self.T.dtype)
        return Services(*(jnp.kron(x, eye) for x in (self.T, self.exits[:, None], self.times)))


class Interruptions(NamedTuple):
    """What the higher classes add to the work ahead. They have h pairs of phases."""

    quiet: Float[Array, "m m"]  # M; the diagonal is not read
    starts: Float[Array, "m h"]  # F
    returns: Float[Array, "h m"]  # Psi, undiscounted

    @classmethod
    def none(cls, generator: Array) -> "Interruptions":
        """For work that nobody can get in front of."""
        return cls(generator, generator[:, :0], generator[:0])


class Ahead(NamedTuple):
    """The work that an arrival finds, by the phase in which it leaves the arrivals.

    There is none with probability `atom`, and otherwise it has the density start exp(K x) seen.
    """

    atom: Float[Array, " m"]
    start: Float[Array, " n"]
    beyond: Float[Array, " n"]  # start (-K)^-1
    K: Float[Array, "n n"]
    seen: Float[Array, "n m"]


class Drift(NamedTuple):
    """How the phase of the arrivals moves for each unit of work, as power series."""

    U: Inexact[Array, "terms m m"]  # the diagonal of the first term is not read
    exits: Inexact[Array, " m"]  # -U 1, for the first term
    pace: Inexact[Array, "terms m"]  # the discounted time that passes


class Stage(NamedTuple):
    """A part of the passage as power series, for each phase in which it may start."""

    ends: Inexact[Array, "terms *starts m"]  # the discounted chance of each phase at its end
    lasts: Inexact[Array, "terms *starts"]  # its discounted length


class Passage(Pytree):
    """The wait behind the work `ahead`, then a service if there is a `service` to start."""

    ahead: Ahead
    services: Services
    waiting: Interruptions
    serving: Interruptions | None  # None if they are the same as while waiting
    service: Float[Array, " p"] | None
    discounted: Float[Array, "m m"]  # B

    @property
    def order(self) -> int:
        """The number of phases of the fluid."""
        return sum(self.ahead.seen.shape)

    def expand(self, s: Array | None, terms: int) -> Expansion:
        """The first terms of the transforms about s, or about 0 if it is None."""
        wait, service = self.stages(s, terms)
        if service is None:
            return Expansion(wait.ends.sum(1), wait.lasts)
        ends = wait.ends.at[0].add(self.ahead.atom)
        tail = wait.lasts + _product(ends, service.lasts)
        return Expansion(_product(ends, service.ends.sum(2)), tail)

    def stages(self, s: Array | None, terms: int) -> tuple[Stage, Stage | None]:
        """The wait of those who find work ahead, and the service."""
        ahead, services = self.ahead, self.services
        drift = self._drift(self.waiting, s, terms)
        wait = _stage(drift, ahead.start, ahead.beyond, ahead.K, ahead.seen)
        if self.service is None:
            return wait, None
        if self.serving is not None:
            drift = self._drift(self.serving, s, terms)
        ends = services.exits[:, None, None] * jnp.eye(len(drift.exits), dtype=drift.exits.dtype)
        return wait, _stage(drift, self.service, self.service @ services.times, services.T, ends)

    def _drift(self, higher: Interruptions, s: Array | None, terms: int) -> Drift:
        """The pace is 1, and the discounted length of the busy periods that begin meanwhile."""
        (m, h), B, F = higher.starts.shape, self.discounted, higher.starts
        first, second = (np.arange(terms) == n for n in (0, 1))
        rates = higher.quiet if s is None else higher.quiet - s * B
        losses = (0 if s is None else s) * B.sum(1)
        M = first[:, None, None] * rates + second[:, None, None] * B
        ones = first[:, None] * jnp.ones(m, B.dtype)
        if h == 0:
            return Drift(M, losses, ones)

        work = self.services.first(h // m).beside(m)
        Psi = higher.returns
        if s is not None:
            fluid = jnp.block([[work.T, work.exits], [F, rates]])
            Psi = riccati.returns(fluid, losses)
        added = F @ work.times
        busy = inverse(jnp.eye(m, dtype=B.dtype) - added @ Psi)
        K, U, exits = work.T + Psi @ F, rates + F @ Psi, busy @ losses

        def next_return(n: Array, found: Array) -> Array:
            return integral(K, U, exits, _term(found, M + F @ found, n))

        returns = _series(next_return, terms, Psi.shape, B.dtype, first=Psi)
        growth = added @ returns
        pace = _series(lambda n, u: busy @ (ones[n] + _term(growth, u, n)), terms, (m,), B.dtype)
        return Drift(M + F @ returns, exits, pace)


def _stage(drift: Drift, start: Array, beyond: Array, K: Array, end: Array) -> Stage:
    """Working off an amount with the density start exp(K x) end."""

    def next_term(n: Array, found: Array) -> Array:
        source = jnp.where(n == 0, end, _term(found, drift.U, n))
        return integral(K, drift.U[0], drift.exits, source)

    X = _series(next_term, len(drift.U), end.shape, end.dtype)
    ends, passed = jnp.tensordot(jnp.stack([start, beyond]), X, (1, 1))
    return Stage(ends, _product(passed, drift.pace))


def _series(
    term: Callable[[Array, Array], Array],
    count: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    first: Array | None = None,
) -> Array:
    """The series with `term(n, earlier terms followed by zeros)` as each term that is not given."""
    found, known = jnp.zeros((count, *shape), dtype), int(first is not None)
    if first is not None:
        found = found.at[0].set(first)
    if count == known:
        return found
    if count == 1:
        return term(jnp.int32(0), found)[None]
    return lax.fori_loop(known, count, lambda n, found: found.at[n].set(term(n, found)), found)


def _term(A: Array, B: Array, n: Array) -> Array:
    """Term n of the product of two series: the sum of A[i] @ B[n - i]."""
    lags = n - jnp.arange(len(B), dtype=n.dtype)
    partners = jnp.where((lags >= 0).reshape(-1, *[1] * (B.ndim - 1)), B[lags], 0)
    return jnp.tensordot(A, partners, ((0, A.ndim - 1), (0, 1)))


def _product(A: Array, B: Array) -> Array:
    if len(B) == 1:
        return A @ B[0]
    return jax.vmap(lambda n: _term(A, B, n))(jnp.arange(len(B)))
