"""The valid parameters that stand for those which an optimiser's step has left behind.

Each function leaves valid parameters as they are, and passes on the derivative of any change that
keeps them valid, also at an entry of 0. Parameters that are far from valid turn to NaN.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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
    the shortest way back, so a step downhill is still one afterwards.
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
