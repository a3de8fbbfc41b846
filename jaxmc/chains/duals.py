"""The duals that turn an M/G/1-type chain into a GI/M/1-type chain, and back.

Take a root eta and a positive vector w with w sum_i eta^i A_i = eta w, and let D = diag(w).
The dual has the blocks eta^(i - 1) D^-1 A_i' D. Its G gives our R as eta D^-1 G' D, and its R
gives our G in the same way. Ramaswami's dual takes eta = 1. Bright's takes the other positive
root, so that the dual of a positive recurrent chain is positive recurrent too.
"""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.blocks import BlocksLike, as_blocks, to_dense
from jaxmc.core.arrays import as_real, epsilon, sum_tolerance
from jaxmc.core.kernels import kernel
from jaxmc.core.status import Status, first_failure, is_traced, nan_unless
from jaxmc.equations.survey import refuse_invalid, survey
from jaxmc.linalg.inverse import inverse, pivoted_inverse, with_diagonal
from jaxmc.linalg.stationary import stationary_vector

# Bisection leaves the root at least half right. Newton's steps finish it, and since each one
# doubles the order of contact, they also carry the first and second derivatives.
_NEWTON_STEPS = 3


def ramaswami_dual(blocks: BlocksLike, *, continuous: bool = False) -> Float[Array, "n m m"]:
    """The blocks of the time-reversed chain, which has the same drift. It is its own inverse.

    Example:
        >>> jaxmc.ramaswami_dual([[[0.25]], [[0.25]], [[0.5]]]).ravel().tolist()
        [0.25, 0.25, 0.5]
    """
    return _dual(blocks, continuous, "ramaswami")[0]


def bright_dual(blocks: BlocksLike, *, continuous: bool = False) -> Float[Array, "n m m"]:
    """The blocks of Bright's dual, whose drift is on the other side of 1. It is its own inverse.

    Example:
        >>> jaxmc.bright_dual([[[0.25]], [[0.25]], [[0.5]]]).ravel().round(6).tolist()
        [0.5, 0.25, 0.25]
    """
    return _dual(blocks, continuous, "bright")[0]


def from_dual(
    blocks: BlocksLike,
    value: ArrayLike,
    dual: Literal["ramaswami", "bright"] = "ramaswami",
    *,
    continuous: bool = False,
) -> Float[Array, "m m"]:
    """The R of `blocks` if `value` is the G of their dual, and their G if it is the dual's R.

    Example:
        >>> blocks = [[[0.25]], [[0.25]], [[0.5]]]
        >>> jaxmc.from_dual(blocks, jaxmc.solve_g(jaxmc.ramaswami_dual(blocks)).value).round(6)
        Array([[0.5]], dtype=float64)
    """
    if dual not in ("ramaswami", "bright"):
        raise ValueError(f'dual must be "ramaswami" or "bright", got {dual!r}')
    _, eta, w = _dual(blocks, continuous, dual)
    matrix = as_real(value, "value")
    if matrix.shape != (len(w), len(w)):
        raise ValueError(f"value must have the shape of a block, {w.shape * 2}, got {matrix.shape}")
    return _from_dual(matrix, eta, w)


@kernel
def _from_dual(matrix: Array, eta: Array, w: Array) -> Array:
    return eta * _reverse(matrix, w)


def _dual(given: BlocksLike, continuous: bool, kind: str) -> tuple[Array, Array, Array]:
    blocks = to_dense(as_blocks(given, continuous))
    result, status = _kernel(blocks, continuous=bool(continuous), bright=kind == "bright")
    refuse_invalid(status, blocks, continuous)
    if is_traced(status) or status.ok:
        return result
    if status == Status.UNSTABLE:
        raise ValueError(
            "a dual needs stochastic blocks, but these lose mass: they are substochastic"
        )
    if status == Status.REDUCIBLE:
        raise ValueError("a dual needs irreducible phases, but here some cannot reach the others")
    raise ValueError(
        "Bright's dual needs a second positive root of det(sum A_i z^i - z I), and none was "
        "found: the level must be able to travel without bound both ways"
    )


@kernel
def _kernel(
    blocks: Array, *, continuous: bool, bright: bool
) -> tuple[tuple[Array, Array, Array], Status]:
    facts = survey(blocks, continuous)
    others = blocks[0].sum(1) + blocks[2:].sum((0, 2))
    generator = blocks.at[1].set(with_diagonal(blocks[1], others))
    if bright:
        eta, w = _other_root(generator, facts.rates, facts.highest)
    else:
        eta, w = jnp.ones((), blocks.dtype), stationary_vector(blocks.sum(0))
    dual = _reverse(_tilt(blocks, eta), w)
    imbalance = jnp.abs(_reverse(_tilt(generator, eta), w).sum((0, 2)))
    status = first_failure(
        facts.status,
        (facts.stochastic, Status.UNSTABLE),
        ((facts.classes == 1) & facts.recurrent_phases, Status.REDUCIBLE),
        ((imbalance <= sum_tolerance(w.dtype) * facts.rates).all(), Status.BREAKDOWN),
    )
    return nan_unless(status.ok, (dual, eta, w)), status


def _reverse(matrices: Array, w: Array) -> Array:
    return matrices.mT * w / w[:, None]


def _powers(eta: Array, count: int) -> Array:
    """eta^(i - 1), capped so that a zero block stays zero."""
    exponents = (jnp.arange(count, dtype=eta.dtype) - 1) * jnp.log(eta)
    return jnp.exp(jnp.minimum(exponents, 0.9 * jnp.log(jnp.finfo(eta.dtype).max)))


def _tilt(blocks: Array, eta: Array) -> Array:
    return _powers(eta, len(blocks))[:, None, None] * blocks


def _other_root(generator: Array, rates: Array, side: Array) -> tuple[Array, Array]:
    """The root other than 1. Strictly between the two, -sum_i z^(i - 1) Q_i is an M-matrix."""
    fixed, eps = lax.stop_gradient(generator), epsilon(generator.dtype)
    # The nudge keeps the matrix invertible at a double root.
    nudge = jnp.diag(16 * eps * rates)

    def times(log_z: Array, nudges: int = 1) -> Array:
        return inverse(nudges * nudge - _tilt(fixed, jnp.exp(log_z)).sum(0))

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        between = (times(middle).sum(1) > 0).all()
        return jnp.where(between, middle, ends[0]), jnp.where(between, ends[1], middle)

    far = jnp.where(side > 0, 2, -2) * jnp.log(jnp.asarray(eps, fixed.dtype))
    log_eta, _ = lax.fori_loop(0, jnp.finfo(fixed.dtype).nmant + 8, bisect, (0 * far, far))
    # With one nudge the matrix is now singular to the last bit.
    near_singular = times(log_eta, 2)
    w = near_singular.sum(0) / near_singular.sum() @ (rates[:, None] * near_singular)

    def equations(unknowns: Array) -> Array:
        # The flow is w Q(eta) 1 / (eta - 1). Adding it removes the root at 1 from the system.
        eta, w = jnp.exp(unknowns[0]), jnp.exp(unknowns[1:])
        weights = jnp.cumsum(_powers(eta, len(generator))[1:])[:-1]
        sums = generator.sum(2)
        flow = w @ (weights @ sums[2:] - sums[0] / eta)
        balance = (w @ _tilt(generator, eta).sum(0)) / (w * rates) + flow / (w @ rates)
        return jnp.append(balance, w.sum() - 1)

    def newton(_: Array, unknowns: Array) -> Array:
        return unknowns - pivoted_inverse(jax.jacfwd(equations)(unknowns)) @ equations(unknowns)

    start = jnp.append(log_eta, jnp.log(w / w.sum()))
    unknowns = jnp.exp(lax.fori_loop(0, _NEWTON_STEPS, newton, start))
    return unknowns[0], unknowns[1:]
