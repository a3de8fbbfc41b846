"""Generators and probability vectors: which phases lead to which, and the nearest valid ones.

An optimiser's step leaves parameters that are not quite valid. Each function that mends them leaves
valid ones as they are, and passes on the derivative of any change that keeps them valid, also at an
entry of 0. Parameters that are far from valid turn to NaN.
"""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core.arrays import sum_tolerance
from jaxmc.linalg import with_diagonal

# The negative entries of a row may weigh this share of the positive ones. Momentum carries an
# entry some six steps past 0, so the share is generous; a change of sign still exceeds it.
_OVERSHOOT = 0.5


def clipped(rows: Float[Array, "*batch n"], axis: int | tuple[int, ...] = -1) -> Array:
    """Rows of rates or probabilities, with 0 for each entry that is a little below it."""
    kept = jnp.where(rows < 0, 0, rows)
    near = (kept - rows).sum(axis, keepdims=True) <= _OVERSHOOT * kept.sum(axis, keepdims=True)
    return jnp.where(near, kept, rows + np.nan)


def probabilities(vector: Float[Array, " m"]) -> Float[Array, " m"]:
    """A probability vector in these proportions."""
    kept = clipped(vector)
    return kept / kept.sum()


def balanced(D: Float[Array, "k m m"]) -> Float[Array, "k m m"]:
    """Blocks that sum to a generator. The diagonal of the first follows from the rest."""
    diagonal = np.zeros(D.shape, bool)
    np.fill_diagonal(diagonal[0], True)
    rates = clipped(jnp.where(diagonal, 0, D), (0, 2))
    return jnp.where(diagonal, -rates.sum((0, 2), keepdims=True), rates)


def sub_generator(T: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """A matrix with no negative rate of moving or of exit.

    A row that sums to more than 0 gives up the excess evenly from its nonzero entries. That is
    the nearest valid row, so a step that lowered the loss still does.
    """
    if len(T) == 1:
        return T
    diagonal = np.eye(len(T), dtype=bool)
    is_near = jnp.isfinite(clipped(jnp.where(diagonal, -T.sum(1, keepdims=True), T)))
    kept = jnp.where(diagonal | (T >= 0), T, 0)
    sums = kept.sum(1, keepdims=True)
    is_over = sums > sum_tolerance(T.dtype) * abs(kept).max(1, keepdims=True)
    evened = kept - sums / jnp.maximum((kept != 0).sum(1, keepdims=True), 1).astype(T.dtype)
    kept = jnp.where(is_over, with_diagonal(jnp.where(evened > 0, evened, 0)), kept)
    return jnp.where(is_near, kept, T + np.nan)


def jumps_to(
    linked: Bool[np.ndarray, "m m"], targets: Bool[np.ndarray, " m"]
) -> Int[np.ndarray, " m"]:
    """The fewest jumps from each phase to one of `targets`, or -1 if it has no path to them.

    `linked[i, j]` says that phase i can jump to phase j.
    """
    jumps, frontier, count = np.full(len(linked), -1), targets, 0
    while np.count_nonzero(frontier):
        jumps[frontier] = count
        frontier, count = np.logical_or.reduce(linked[:, frontier], 1) & (jumps < 0), count + 1
    return jumps


def closed_class(linked: Bool[np.ndarray, "m m"], phase: int) -> Bool[np.ndarray, " m"]:
    """A set of phases that `phase` leads to, which all reach each other and are never left."""
    if np.count_nonzero(linked | np.eye(len(linked), dtype=bool)) == linked.size:
        return np.ones(len(linked), bool)
    while True:
        here = np.arange(len(linked)) == phase
        ahead = jumps_to(linked.T, here)
        no_return = (ahead >= 0) & (jumps_to(linked, here) < 0)
        if not no_return.any():
            return ahead >= 0
        phase = int(np.where(no_return, ahead, -1).argmax())


def require_steady_arrivals(name: str, D: np.ndarray) -> None:
    """The blocks D_0, D_1, ... have one long run, in which arrivals go on if there are any."""
    linked, exits = np.asarray((D > 0).any(0)), D[1:].sum((0, 2))
    closed = closed_class(linked, 0)
    if closed.all():
        return
    if (apart := jumps_to(linked, closed) < 0).any():
        first, second = sorted(
            [closed.argmax(), closed_class(linked, int(apart.argmax())).argmax()]
        )
        raise ValueError(
            f"phases {first} and {second} of {name} never reach each other, so the "
            "long run depends on the start; join them, or model each on its own"
        )
    if exits.any() and not exits[closed].any():
        raise ValueError(
            f"arrivals stop for good once phase {closed.argmax()} is reached: "
            "neither it nor any phase that it leads to has a positive arrival rate"
        )


def as_generator(D: Float[Array, "k m m"]) -> Float[Array, "k m m"]:
    """The same blocks, with the diagonal of D_0 that makes the rows sum to 0."""
    return D.at[0].set(with_diagonal(D[0], D[1:].sum((0, 2))))


def transient_share(dtype: DTypeLike) -> float:
    """A long-run probability below this is the rounding that is left in a transient phase."""
    return float(jnp.finfo(dtype).tiny) ** 0.25


def require_exit(linked: np.ndarray, exits: np.ndarray, *, row_sum: int) -> None:
    """Every phase of T has a path to one that `exits`. Other rows of T sum to `row_sum`."""
    if (stuck := jumps_to(linked, exits) < 0).any():
        raise ValueError(
            f"phase {stuck.argmax()} of T has no path to an exit, so the time would be infinite; "
            f"a phase exits when its row of T sums to less than {row_sum}"
        )
