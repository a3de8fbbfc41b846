"""Integrals over a half-line, such as that of exp(K x) B exp(U x), for stiff generators.

Such an integral solves a Sylvester equation. A step of 1 / theta, explicit in K and implicit in U,
turns it into the sum of L^j B R^j with L and R nonnegative, and doubling adds that up. Stiff rates
put L and R so near I that their slow parts would be rounded away, which is why `Stein` does not
serve. Here L is kept as I - L, and R with the mass that its rows lose.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxmc.core.arrays import epsilon, kernel_settings
from jaxmc.linalg import sojourn_times, with_diagonal

# Enough for rates that are 1e12 apart, at a load as near 1 as still counts as stable.
DOUBLINGS = 80


class _Powers(NamedTuple):
    """L^j and R^j, for a j that doubles."""

    gap: Array  # I - L^j
    right: Array  # R^j
    lost: Array  # 1 - R^j 1


class _Sum(NamedTuple):
    doublings: Array
    total: Array
    powers: _Powers
    remainder: Array  # a bound on the terms still missing, relative to the total


def integral(
    K: Inexact[Array, "n n"],
    rates: Inexact[Array, "m m"],
    exits: Inexact[Array, " m"],
    source: Inexact[Array, "n *middle m"],
    speeds: ArrayLike = 1,
    theta: Array | None = None,
) -> Inexact[Array, "n *middle m"]:
    """The X with K X diag(speeds) + X U + source = 0.

    With speeds of 1 it is the integral of exp(K x) source exp(U x) over x > 0. K is stable, and
    I + K / theta is nonnegative, or bounded by such a matrix; the default theta suits a real K. U
    has the off-diagonal entries of `rates`, and U 1 = -exits.
    """
    speeds = jnp.broadcast_to(jnp.asarray(speeds, K.dtype), exits.shape)
    U = with_diagonal(rates, exits)

    def operator(X: Array) -> Array:
        return -jnp.tensordot(K, X, 1) * jnp.broadcast_to(speeds, X.shape) - X @ U

    fixed = lax.stop_gradient
    step = fixed(abs(K.diagonal()).max() if theta is None else theta).astype(K.dtype)
    times = sojourn_times(fixed(rates), fixed(exits + step * speeds))
    first = _Powers(fixed(-K / step), times * fixed(step * speeds)[None], times @ fixed(exits))
    return lax.custom_linear_solve(
        operator,
        source,
        solve=lambda _, B: _summed(first, B, adjoint=False) @ times,
        transpose_solve=kernel_settings(lambda _, B: _summed(first, B @ times.T, adjoint=True)),
    )


def _summed(first: _Powers, source: Array, *, adjoint: bool) -> Array:
    """The sum of L^j source R^j. It stops on L alone, so a batch of U shares the squarings of L."""
    eye = functools.partial(jnp.eye, dtype=source.dtype)
    small = epsilon(source.dtype)

    def double(state: _Sum) -> _Sum:
        gap, right, lost = state.powers
        left = eye(len(gap)) - gap
        L, R = (left.T, right.T) if adjoint else (left, right)
        lost = lost + right @ lost
        squares = _Powers(
            gap + gap @ left, eye(len(lost)) + with_diagonal(right @ right, lost), lost
        )
        total = state.total + jnp.tensordot(L, state.total @ R, 1)
        return _Sum(state.doublings + 1, total, squares, abs(left).sum() ** 2)

    start = _Sum(jnp.int32(0), source, first, jnp.ones((), source.real.dtype))
    end = lax.while_loop(lambda s: (s.doublings < DOUBLINGS) & (s.remainder > small), double, start)
    return jnp.where(end.remainder <= small, end.total, jnp.nan)
