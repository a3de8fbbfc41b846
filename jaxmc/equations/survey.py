"""What one look at the blocks tells: whether they are valid, and where the level drifts."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.blocks import (
    Blocks,
    BlocksLike,
    LowRankDown,
    LowRankUp,
    as_blocks,
    diagnose,
    diagonal_of,
    to_dense,
)
from jaxmc.core.arrays import epsilon, sum_tolerance
from jaxmc.core.kernels import kernel
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, first_failure, is_traced, nan_unless
from jaxmc.linalg.stationary import as_stationary, closed_classes, limiting_matrix, vanishing_rate

# A negative entry or a net drift within this many roundings of its terms counts as 0.
_ROUNDINGS = 32


class Survey(Pytree):
    """Facts about valid blocks. Only `drift` has a derivative."""

    status: Status
    climbs: Float[Array, "m m"]  # A_2 + ... + A_N, up to the rounding of all the blocks
    rates: Float[Array, " m"]  # the rate or probability of leaving each state
    losses: Float[Array, " m"]  # the part of it that leaves the chain; 0 if only rounding
    stationary: Float[Array, " m"]  # of the phase: positive on each closed class, else 0
    stochastic: Bool[Array, ""]  # whether no row loses mass
    recurrent_phases: Bool[Array, ""]  # whether every phase is in a closed class
    classes: Int[Array, ""]
    drift: Float[Array, ""]  # of the least stable class
    lowest: Int[Array, ""]  # the sign of (drift - 1), at its lowest over the classes
    highest: Int[Array, ""]  # and at its highest


def survey(blocks: Blocks, continuous: bool, *, for_r: bool = False) -> Survey:
    """Check the values and find the drift. With `for_r`, a low drift is the unstable kind."""
    total, sums, first, local = _summarise(blocks)
    jumps = np.arange(len(sums), dtype=total.dtype) - 1
    down, up = sums[0], np.maximum(jumps, 0) @ sums
    fixed = lax.stop_gradient

    outflow, lost, unit, rounding = _balance(fixed(sums), fixed(local), continuous)
    losses = jnp.where(lost > rounding, lost, 0)
    limit = limiting_matrix(total)
    limit = jnp.where(limit > vanishing_rate(total.dtype) ** 0.75, limit, 0)
    stationary = limit.mean(0)
    net, gross = limit @ fixed(up - down), limit @ fixed(up + down)
    noise = _ROUNDINGS * epsilon(total.dtype) * gross

    questions = {
        "finite": jnp.isfinite(lost),
        "nonnegative": _nonnegative(fixed(blocks), continuous, unit),
        "bounded": -lost <= rounding + sum_tolerance(total.dtype) * outflow,
        "stochastic": losses == 0,
        "recurrent": stationary > 0,
        "falls": net < -noise,
        "never_rises": net <= noise,
        "never_falls": net >= -noise,
        "rises": net > noise,
    }
    # One reduction answers them all, since each one separately would add to compile time.
    every = dict(zip(questions, jnp.stack([*questions.values()]).all(1), strict=True))
    status = first_failure(
        (every["finite"], Status.NOT_FINITE),
        (every["nonnegative"], Status.NEGATIVE),
        (every["bounded"], Status.ROW_SUMS),
    )

    # Only recurrent phases speak for a class; the others average over several.
    worst = jnp.argmax(jnp.where(stationary > 0, -net if for_r else net, -jnp.inf))
    p = as_stationary(total, limit[worst])
    return Survey(
        status=status,
        climbs=fixed(total - local - first),
        rates=outflow + losses,
        losses=losses,
        stationary=stationary,
        stochastic=every["stochastic"],
        recurrent_phases=every["recurrent"],
        classes=closed_classes(limit),
        drift=(p @ up) / (p @ down) if continuous else 1 + p @ (up - down),
        lowest=every["rises"].astype(jnp.int32) - ~every["never_falls"],
        highest=(~every["never_rises"]).astype(jnp.int32) - every["falls"],
    )


def drift(blocks: BlocksLike, *, continuous: bool = False) -> Float[Array, ""]:
    """The drift rho = p sum_i i A_i 1, where p is the stationary vector of sum_i A_i.

    An M/G/1-type chain is positive recurrent if rho < 1, and a GI/M/1-type chain if rho > 1.
    In continuous time it is the ratio p sum_(i > 1) (i - 1) A_i 1 / p A_0 1, which has the same
    threshold and no unit. With several closed classes of phases it is the largest of their
    drifts. Mass that substochastic blocks lose is counted as staying in place.

    Example:
        >>> float(jaxmc.drift([[[0.25]], [[0.25]], [[0.5]]]))
        1.25
    """
    blocks = as_blocks(blocks, continuous)
    value, status = _drift(blocks, continuous=bool(continuous))
    refuse_invalid(status, blocks, continuous)
    return value


@kernel
def _drift(blocks: Blocks, *, continuous: bool) -> tuple[Array, Status]:
    facts = survey(blocks, continuous)
    return nan_unless(facts.status.ok, facts.drift), facts.status


def _summarise(blocks: Blocks) -> tuple[Array, Array, Array, Array]:
    """The sum of the blocks, the row sums of each, A_0 and A_1, without expanding the rest."""
    if isinstance(blocks, LowRankUp):
        first, gamma, right = blocks.a0, blocks.gamma, blocks.upper_right
        total, sums, local = gamma @ right.sum(0), right.sum(2) @ gamma.T, gamma @ right[0]
    elif isinstance(blocks, LowRankDown):
        first = blocks.a0_left @ blocks.gamma
        total, sums, local = *_totals(blocks.upper), blocks.upper[0]
    else:
        return *_totals(blocks), blocks[0], blocks[1]
    return first + total, jnp.concatenate([first.sum(1)[None], sums]), first, local


def _totals(stack: Array) -> tuple[Array, Array]:
    n, m, _ = stack.shape
    total = jnp.ones(n, stack.dtype) @ stack.reshape(n, -1)
    return total.reshape(m, m), stack @ jnp.ones(m, stack.dtype)


def _balance(sums: Array, local: Array, continuous: bool) -> tuple[Array, Array, Array, Array]:
    """For each row: its moves, its lost mass, its size, and the rounding in its sum.

    The diagonal of A_1 is kept apart, since beside a 1 it would swamp a lazy chain's moves.
    """
    n, m = sums.shape
    on_diagonal, ones = diagonal_of(local[None], 0)[0], jnp.ones(m, local.dtype)
    diagonal, moves = jnp.stack([on_diagonal * local, ~on_diagonal * local]) @ ones
    # A product would add the blocks in order, and lose a long tail of terms below rounding.
    outflow = jnp.where((np.arange(n) != 1)[:, None], sums, 0).sum(0) + moves
    lost = (0 if continuous else 1) - diagonal - outflow
    unit = jnp.abs(diagonal) if continuous else ones
    return outflow, lost, unit, (8 + 2 * (n + m) ** 0.5) * epsilon(sums.dtype) * unit


def _nonnegative(blocks: Blocks, continuous: bool, unit: Array) -> Bool[Array, " m"]:
    """For each row, whether its entries have the right sign."""
    floor = -_ROUNDINGS * epsilon(unit.dtype) * unit

    def holds(stack: Array, local: int | None = None) -> Array:
        if continuous and local is not None:
            stack = jnp.where(diagonal_of(stack, local), 0, stack)
        return stack.min((0, 2)) >= floor

    if isinstance(blocks, LowRankDown):
        return holds((blocks.a0_left @ blocks.gamma)[None]) & holds(blocks.upper, 0)
    if not isinstance(blocks, LowRankUp):
        return holds(blocks, 1)
    # Only factors with mixed signs have to be multiplied out.
    gamma, right = blocks.gamma, blocks.upper_right
    lowest = jnp.minimum(gamma * right.max(), gamma * jnp.minimum(right.min(), 0)).sum(1)
    count = jnp.where((lowest >= floor).all(), 0, len(right))
    first = holds(blocks.a0[None])
    return lax.fori_loop(0, count, lambda i, ok: ok & holds((gamma @ right[i])[None]), first)


def refuse_invalid(status: Status, blocks: Blocks, continuous: bool) -> None:
    """Raise the `ValueError` that names the bad entry, if the survey found one."""
    if is_traced(status) or int(status) == 0:
        return
    if status == Status.NOT_FINITE or status == Status.NEGATIVE or status == Status.ROW_SUMS:
        raise ValueError(diagnose(status, np.asarray(to_dense(blocks)), continuous))
