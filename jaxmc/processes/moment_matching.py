"""A mixture of Erlang laws with given moments, after Johnson and Taaffe.

If X is Y times a sum of n exponential stages of mean 1, then E[X^j] = E[Y^j] n (n + 1) ...
(n + j - 1). So the moments of X give those of Y, and Gaussian quadrature finds a Y with k values
that has the first 2 k - 1 of them. With enough stages, this reaches the moments of any density.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import checks
from jaxmc.core.arrays import namespace, sum_tolerance, whole_number
from jaxmc.core.limits import MAX_ORDER
from jaxmc.core.status import is_traced

# Each moment costs the construction one or two digits.
_MOST_MOMENTS = 9
# Four stages reach squared coefficients of variation down to 1/4, at little cost in phases.
_USUAL_STAGES = 4
# Halvings that pin down the logarithm of a float64.
_BISECTIONS = 64


def moments_and_stages(moments: Any, stages: int | None) -> tuple[Any, int]:
    """The checked moments that are to be matched, and the stages of each branch."""
    (moments,) = checks.real_arrays(moments=moments)
    if moments.ndim != 1 or not 1 <= len(moments) <= _MOST_MOMENTS:
        raise ValueError(
            f"moments must be a vector of 1 to {_MOST_MOMENTS} numbers, E[X], E[X^2], ...; "
            f"got shape {moments.shape}"
        )
    checks.require(checks.positive, moments=moments)
    is_concrete, count = not is_traced(moments), len(moments)
    known = moments if is_concrete else lax.stop_gradient(moments)
    least = 1
    if not is_traced(known) and (is_concrete or stages is None):
        least, count = _fewest_stages(np.asarray(known), may_shorten=is_concrete)
    if stages is None:
        stages = _USUAL_STAGES if is_traced(known) and count > 1 else least
    if whole_number("stages, for these moments,", stages, least) > least:
        count = len(moments)
    checks.phase_count("the order", stages * ((count + 2) // 2))
    return moments[:count], int(stages)


def _fewest_stages(moments: np.ndarray, *, may_shorten: bool) -> tuple[int, int]:
    """The least n that reaches `moments`, and how many of them it takes to determine the rest.

    An Erlang law needs only its mean. That is used if `may_shorten`, since the mixture then has
    no derivative with respect to the other moments.
    """
    tolerance, wide = sum_tolerance(moments.dtype), moments.astype(float)
    with np.errstate(all="ignore"):
        fault = ~(_fraction(wide / wide[0] ** np.arange(1, len(wide) + 1)) > tolerance)
        if fault.any():
            raise ValueError(
                f"no law with a density has these moments: E[X^{fault.argmax() + 1}] is too small "
                "for those before it. They must be raw moments, E[X], E[X^2], ..., not central ones"
            )
        for n in range(1, MAX_ORDER // ((len(moments) + 2) // 2) + 1):
            scales = _of_scale(wide, n)
            fault = ~(_fraction(scales) > tolerance)
            if not fault.any():
                return n, len(moments)
            if may_shorten and fault.argmax() % 2 == 1:
                row = _rhombus_rows(scales)[fault.argmax()]
                if (abs(row) <= tolerance).all():
                    return n, int(fault.argmax())
    raise ValueError(
        f"these moments are so near to those of a few fixed times that they would take more than "
        f"{MAX_ORDER:,} phases; use Deterministic or Empirical, or match fewer moments"
    )


def erlang_mixture(moments: Float[Array, " count"], stages: int) -> tuple[Array, Array]:
    """The probability and the rate of each branch, or NaN if `stages` are too few."""
    zeta = _fraction(_of_scale(moments, stages))
    zeta = checks.spoiled((zeta > 0).all() & (moments[0] > 0), zeta)
    if len(zeta) % 2 == 0:
        # The next moment is free, and any positive coefficient stands for a possible one.
        zeta = jnp.append(zeta, zeta[-2])
    zeta = jnp.append(0, zeta)
    centres, gaps = zeta[::2] + zeta[1::2], zeta[::2] * jnp.roll(zeta[1::2], 1)

    def polynomials(y: Array) -> tuple[Array, Array]:
        """The monic orthogonal polynomials of degree 0 to k, and the slope of the last."""
        values, slopes = [0 * y, 1 + 0 * y], [0 * y, 0 * y]
        for centre, gap in zip(centres, gaps, strict=True):
            slopes.append(values[-1] + (y - centre) * slopes[-1] - gap * slopes[-2])
            values.append((y - centre) * values[-1] - gap * values[-2])
        return jnp.stack(values[1:]), slopes[-1]

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        """The signs along the degrees change once for each root above y."""
        low, width = bracket[0], bracket[1] / 2
        signs = lax.stop_gradient(polynomials(jnp.exp(low + width))[0]) > 0
        above = (signs[1:] != signs[:-1]).sum(0, dtype=jnp.int32)
        return jnp.where(above > jnp.arange(len(low), dtype=jnp.int32), low + width, low), width

    lowest = float(np.log(jnp.finfo(zeta.dtype).tiny)) / 2
    start = jnp.full_like(centres, lowest), lax.stop_gradient(jnp.log(2 * zeta.sum()) - lowest)
    y = jnp.exp(lax.fori_loop(0, _BISECTIONS, halve, start)[0])
    # Two of Newton's steps from a root give it its first and second derivatives.
    for _ in range(2):
        values, slope = polynomials(y)
        y = y - values[-1] / slope
    norms = jnp.cumprod(gaps.at[0].set(1))
    weights = 1 / (polynomials(y)[0][:-1] ** 2 / norms[:, None]).sum(0)
    return weights / weights.sum(), stages / (moments[0] * y)


def _of_scale(moments: Any, stages: int) -> Any:
    """The moments of Y, in the unit that makes the first 1."""
    j = np.arange(len(moments))
    powers = namespace(moments).stack([moments[0] ** int(k + 1) for k in j])
    return moments / powers / np.cumprod(1 + j / stages).astype(moments.dtype)


def _fraction(moments: Any) -> Any:
    """The coefficients of Stieltjes' continued fraction. A law has these moments if all are > 0."""
    return namespace(moments).stack([row[0] for row in _rhombus_rows(moments)])


def _rhombus_rows(moments: Any) -> list[Any]:
    """Rutishauser's table of quotients and differences."""
    before = namespace(moments).concatenate([np.ones(1, moments.dtype), moments[:-1]])
    rows = [np.zeros(len(moments) + 1, moments.dtype), moments / before]
    for k in range(1, len(moments)):
        older, last = rows[-2][1:-1], rows[-1]
        rows.append(older + last[1:] - last[:-1] if k % 2 else older * last[1:] / last[:-1])
    return rows[1:]
