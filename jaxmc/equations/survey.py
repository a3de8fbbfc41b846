"""What one look at the blocks tells: whether they are valid, and where the level drifts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.arrays import epsilon, full_precision, sum_tolerance
from jaxmc.equations.blocks import (
    Blocks,
    BlocksLike,
    LowRankDown,
    LowRankUp,
    as_blocks,
    to_dense,
)
from jaxmc.linalg.stationary import as_stationary, closed_classes, limiting_matrix, vanishing_rate
from jaxmc.pytree import Pytree
from jaxmc.status import Status, first_failure, is_traced, nan_unless

# A negative entry or a net drift within this many roundings of its terms counts as 0.
_ROUNDINGS = 32
# Rows that miss their sum by no more than this were probably typed to a few decimals.
_TYPED = 1e-2


class Survey(Pytree):
    """Facts about valid blocks. Only `drift` has a derivative."""

    status: Status
    rates: Float[Array, " m"]  # the rate or probability of leaving each state
    losses: Float[Array, " m"]  # the part of it that leaves the chain; 0 if only rounding
    stationary: Float[Array, " m"]  # of the phase: positive on each closed class, else 0
    classes: Int[Array, ""]
    drift: Float[Array, ""]  # of the least stable class
    lowest: Int[Array, ""]  # the sign of (drift - 1), at its lowest over the classes
    highest: Int[Array, ""]  # and at its highest

    @property
    def stochastic(self) -> Bool[Array, ""]:
        """Whether no row loses mass."""
        return (self.losses == 0).all()


def survey(blocks: Blocks, continuous: bool, for_r: bool = False) -> Survey:
    """Check the values and find the drift. With `for_r`, a low drift is the unstable kind."""
    total, sums, local = _summarise(blocks)
    jumps = np.arange(len(sums), dtype=total.dtype) - 1
    down, up = sums[0], np.maximum(jumps, 0) @ sums
    fixed = lax.stop_gradient

    outflow, lost, unit, rounding = _balance(fixed(sums), fixed(local), continuous)
    losses = jnp.where(lost > rounding, lost, 0)
    status = first_failure(
        (jnp.isfinite(total).all(), Status.NOT_FINITE),
        (_nonnegative(fixed(blocks), continuous, unit), Status.NEGATIVE),
        ((-lost <= rounding + sum_tolerance(total.dtype) * outflow).all(), Status.ROW_SUMS),
    )

    limit = limiting_matrix(total)
    limit = jnp.where(limit > vanishing_rate(total.dtype) ** 0.75, limit, 0)
    net, gross = limit @ fixed(up - down), limit @ fixed(up + down)
    signs = jnp.where(jnp.abs(net) <= _ROUNDINGS * epsilon(total.dtype) * gross, 0, jnp.sign(net))
    # Only recurrent phases speak for a class; the others average over several.
    worst = jnp.argmax(jnp.where(jnp.diag(limit) > 0, -net if for_r else net, -jnp.inf))
    p = as_stationary(total, limit[worst])
    rho = (p @ up) / (p @ down) if continuous else 1 + p @ (up - down)
    lowest, highest = signs.min().astype(jnp.int32), signs.max().astype(jnp.int32)
    classes = closed_classes(limit)
    return Survey(status, outflow + losses, losses, limit.mean(0), classes, rho, lowest, highest)


def drift(blocks: BlocksLike, *, continuous: bool = False) -> Float[Array, ""]:
    """The drift rho = p sum_i i A_i 1, where p is the stationary vector of sum_i A_i.

    An M/G/1-type chain is positive recurrent if rho < 1, and a GI/M/1-type chain if rho > 1.
    In continuous time it is the ratio p sum_(i > 1) (i - 1) A_i 1 / p A_0 1, which has the same
    threshold and no unit. With several closed classes of phases it is the largest of their
    drifts. Mass that substochastic blocks lose is counted as staying in place.
    """
    blocks = as_blocks(blocks, continuous)
    value, status = _drift(blocks, continuous)
    refuse_invalid(status, blocks, continuous)
    return value


@jax.jit(static_argnums=1)
@full_precision
def _drift(blocks: Blocks, continuous: bool) -> tuple[Array, Status]:
    facts = survey(blocks, continuous)
    return nan_unless(facts.status.ok, facts.drift), facts.status


def _summarise(blocks: Blocks) -> tuple[Array, Array, Array]:
    """The sum of the blocks, the row sums of each, and A_1, without expanding any factors."""
    if isinstance(blocks, LowRankUp):
        first, gamma, right = blocks.a0, blocks.gamma, blocks.upper_right
        total, sums, local = gamma @ right.sum(0), right.sum(2) @ gamma.T, gamma @ right[0]
    elif isinstance(blocks, LowRankDown):
        first = blocks.a0_left @ blocks.gamma
        total, sums, local = *_totals(blocks.upper), blocks.upper[0]
    else:
        return *_totals(blocks), blocks[1]
    return first + total, jnp.concatenate([first.sum(1)[None], sums]), local


def _totals(stack: Array) -> tuple[Array, Array]:
    n, m, _ = stack.shape
    total = jnp.ones(n, stack.dtype) @ stack.reshape(n, -1)
    return total.reshape(m, m), stack @ jnp.ones(m, stack.dtype)


def _balance(sums: Array, local: Array, continuous: bool) -> tuple[Array, Array, Array, Array]:
    """For each row: its moves, its lost mass, its size, and the rounding in its sum.

    The diagonal of A_1 is kept apart, since beside a 1 it would swamp a lazy chain's moves.
    """
    n, m = sums.shape
    outflow = sums[0] + sums[2:].sum(0) + jnp.where(np.eye(m, dtype=bool), 0, local).sum(1)
    lost = (0 if continuous else 1) - jnp.diag(local) - outflow
    unit = jnp.abs(jnp.diag(local)) if continuous else jnp.ones_like(outflow)
    return outflow, lost, unit, (8 + 2 * (n + m) ** 0.5) * epsilon(sums.dtype) * unit


def _nonnegative(blocks: Blocks, continuous: bool, unit: Array) -> Bool[Array, ""]:
    floor = -_ROUNDINGS * epsilon(unit.dtype) * unit[:, None]

    def holds(stack: Array, local: int) -> Array:
        diagonal = (jnp.arange(len(stack)) == local)[:, None, None] & jnp.eye(len(unit), dtype=bool)
        return ((stack >= floor) | (continuous & diagonal)).all()

    if isinstance(blocks, LowRankDown):
        return (blocks.a0_left @ blocks.gamma >= floor).all() & holds(blocks.upper, 0)
    if not isinstance(blocks, LowRankUp):
        return holds(blocks, 1)
    # Only factors with mixed signs have to be multiplied out.
    gamma, right = blocks.gamma, blocks.upper_right
    count = jnp.where((gamma >= 0).all() & (right >= 0).all(), 0, len(right))
    first = (blocks.a0 >= floor).all()
    return lax.fori_loop(0, count, lambda i, ok: ok & (gamma @ right[i] >= floor).all(), first)


def refuse_invalid(status: Status, blocks: Blocks, continuous: bool) -> None:
    """Raise the `ValueError` that names the bad entry, if the survey found one."""
    if is_traced(status) or int(status) == 0:
        return
    if status == Status.NOT_FINITE or status == Status.NEGATIVE or status == Status.ROW_SUMS:
        raise ValueError(_diagnose(status, np.asarray(to_dense(blocks)), continuous))


def _diagnose(status: Status, stack: np.ndarray, continuous: bool) -> str:
    if status == Status.NOT_FINITE:
        i, row, column = np.unravel_index(np.argmin(np.isfinite(stack)), stack.shape)
        return f"A_{i} has {stack[i, row, column]} at row {row}, column {column}: it must be finite"
    totals, target = stack.sum((0, 2)), 0 if continuous else 1
    sizes = np.abs(stack).sum((0, 2)) + np.finfo(stack.dtype).tiny
    if status == Status.ROW_SUMS:
        row = np.argmax((totals - target) / sizes)
        excess = totals[row] - target
        if continuous and np.allclose(totals, 1, atol=_TYPED):
            cure = "these look like probabilities; drop continuous=True"
        elif continuous:
            cure = "the diagonal of A_1 must be minus the sum of the row's other rates"
        elif excess <= _TYPED:
            cure = "if that is rounding, renormalise with A / A.sum((0, 2))[:, None]"
        elif np.allclose(stack.sum((0, 1)), 1, atol=_TYPED):
            cure = "the columns sum to 1, so transpose each block"
        else:
            cure = "the probabilities in a row of A_0 + ... + A_N can add up to at most 1"
        found = f"{totals[row]:.12g}, which is {excess:.2g} above {target}"
        return f"row {row} of the blocks sums to {found}: {cure}"
    moves = stack.copy()
    np.fill_diagonal(moves[1], 0)
    is_generator = not continuous and moves.min() >= 0 and (totals <= _TYPED * sizes).all()
    suspects = moves if continuous else stack
    i, row, column = np.unravel_index(np.argmin(suspects / sizes[:, None]), stack.shape)
    found = (
        f"A_{i} has the negative entry {stack[i, row, column]:.6g} at row {row}, column {column}"
    )
    if is_generator:
        return f"{found}, and the rows sum to 0; pass continuous=True for generator blocks"
    if continuous:
        return f"{found}: only the diagonal of A_1 may be negative"
    return f"{found}: probabilities must be at least 0"
