"""The exact log-likelihood of data under a model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxmc.core import checks
from jaxmc.core.arrays import as_real, namespace
from jaxmc.core.kernels import kernel
from jaxmc.core.status import is_traced, nan_unless
from jaxmc.fitting.data import is_shifted_grid
from jaxmc.fitting.grid import window_means
from jaxmc.linalg.exponential import evolve
from jaxmc.processes import MAP, PhaseType, normalized

# Times whose exponentials are held at once. This bounds the memory, and stays in the cache.
_CHUNK = 512


class Observations(NamedTuple):
    """Times, what each counts for, and which of them had not yet ended."""

    times: Float[Any, " n"]
    weights: Float[Any, " n"]
    censored: Bool[Any, " n"]

    @classmethod
    def checked(cls, times: Any, weights: Any, censored: Any) -> "Observations":
        """Give the weights and the flags their defaults, and refuse those that fit no times."""
        weights = np.ones(len(times)) if weights is None else _array(weights)
        censored = np.zeros(len(times), bool) if censored is None else _array(censored)
        for name, values in (("weights", weights), ("censored", censored)):
            checks.require_shape(name, values, times.shape, f"{len(times):,} values, one a time")
            if values.dtype.kind not in "fiub":
                raise ValueError(f"{name} must hold numbers or flags, got {values.dtype.name}")
        weights = weights.astype(times.dtype)
        demand = "it must be True for a time that had not ended, and False for the others"
        is_flag = censored.astype(bool).astype(censored.dtype) == censored
        rules = [
            checks.non_negative("weights", weights),
            checks.entry_rule("censored", censored, is_flag, demand),
        ]
        checks.enforce(rules)
        return cls(times, weights, censored.astype(bool))


def log_likelihood(
    model: MAP | PhaseType,
    times: Any,
    *,
    resolution: ArrayLike = 0.0,
    weights: Any = None,
    censored: Any = None,
) -> Float[Array, ""]:
    """The logarithm of the joint density of `times`, scaled so that it cannot underflow.

    For a MAP these are successive intervals, from the stationary phase after an arrival:
    log(alpha exp(D0 x_1) D1 ... exp(D0 x_n) D1 1). For a `PhaseType` they are independent.

    Args:
        model: A `MAP` or a `PhaseType`.
        times: Non-negative times, in the unit of the model.
        resolution: What the times were rounded to. Each then counts with the probability of
            being recorded so, divided by the resolution. A sample of a law lies within half the
            resolution of its record. An interval of a MAP is the difference of two rounded
            timestamps, so its error has a triangular law, of up to the resolution either way.
            Intervals on a shifted grid, such as 0.5, 1.5, 2.5, count like the samples of a law.
        weights: For a law, how many times each sample counts.
        censored: For a law, True where a time had not yet ended. It counts with P(X > time).

    Example:
        >>> law = jaxmc.exponential(1.0)
        >>> float(jaxmc.log_likelihood(law, [1.0, 2.0], weights=[3, 1], censored=[False, True]))
        -5.0
    """
    if not isinstance(model, MAP | PhaseType):
        raise ValueError(f"model must be a MAP or a PhaseType, got {type(model).__name__}")
    if isinstance(model, MAP) and not (weights is None and censored is None):
        raise ValueError(
            "weights and censored are for independent samples, but the intervals of a MAP follow "
            "one another; pass model.interval to score them as independent"
        )
    times = _array(as_real(times, "times")).astype(model.dtype)
    checks.require_shape("times", times, (max(times.size, 1),), "a non-empty vector")
    checks.enforce([checks.non_negative("times", times)])
    data = Observations.checked(times, weights, censored)
    tick = checks.scalar("resolution", resolution, checks.non_negative)
    is_rounded = is_traced(tick) or float(tick) > 0
    total = _log_likelihood(model, data, _array(tick).astype(model.dtype) if is_rounded else None)
    if not is_traced(total) and np.isnan(total):
        if not model.status.ok:
            raise ValueError(f"the likelihood cannot be computed. {model.status}")
        raise ValueError(
            f"the likelihood cannot be computed: this {type(model).__name__} has no events, or "
            f"its rates are too far from the scale of the times for {model.dtype}"
        )
    return total


def _array(values: Any) -> Any:
    return namespace(values).asarray(values)


@kernel
def _log_likelihood(model: MAP | PhaseType, data: Observations, resolution: Array | None) -> Array:
    # The filling repeats the last time, which is as harmless as any, and is then left out.
    n, size = len(data.times), min(_CHUNK, len(data.times))
    chunks = jax.tree.map(lambda x: jnp.pad(x, (0, -n % size), "edge").reshape(-1, size), data)
    model = nan_unless(model.status.ok, normalized(model))
    if isinstance(model, MAP):
        logs = _successive(model, chunks.times, resolution)
    else:
        logs = _independent(model, chunks, resolution)
    logs = logs.ravel()[:n]
    terms = data.weights * jnp.where((data.weights == 0) & (logs == -jnp.inf), 0, logs)
    numbers = jnp.append(
        jnp.append(data.times, data.weights), 0 if resolution is None else resolution
    )
    return nan_unless(((numbers >= 0) & (numbers < np.inf)).all(), terms.sum())


def _independent(law: PhaseType, chunks: Observations, resolution: Array | None) -> Array:
    """alpha exp(T x) end, from the least value x of each sample.

    Where that would be negative, the sample counts with the cdf at its greatest value.
    """
    alpha, rates, exits = law._chain()
    half, end = jnp.zeros((), alpha.dtype), exits
    if resolution is not None:
        half, end = resolution / 2, window_means(rates, exits, resolution).flat @ exits

    def terms(chunk: Observations) -> Array:
        is_clipped = ~chunk.censored & (chunk.times < half)
        shift = jnp.where(chunk.censored, 0, jnp.where(is_clipped, half, -half))
        scaled, log_scale, absorbed = evolve(alpha, rates, exits, chunk.times + shift)
        chance = jnp.where(chunk.censored, scaled.sum(1), scaled @ end)
        if resolution is not None:
            chance = jnp.where(is_clipped, absorbed / resolution, chance)
        return jnp.log(chance) + jnp.where(is_clipped, 0, log_scale)

    return lax.map(jax.checkpoint(terms), chunks)


def _successive(process: MAP, chunks: Array, resolution: Array | None) -> Array:
    """The forward algorithm on the factors exp(D0 x) end, from the least value x of each interval.

    That is its record less the largest rounding `error`. An interval that was recorded as less than
    half a tick has the factor `first_end`, whose window is cut off at 0.
    """
    alpha, rates, exits = process._chain()
    error, end, first_end = jnp.zeros((), alpha.dtype), process.D1, process.D1
    if resolution is not None:
        is_shifted = is_shifted_grid(chunks, resolution)
        first_width = jnp.minimum(chunks.min() + resolution / 2, resolution)
        widths = jnp.stack([resolution, first_width])
        (flat, first), (tapered, _) = jax.vmap(window_means, (None, None, 0))(rates, exits, widths)
        error = jnp.where(is_shifted, resolution / 2, resolution)
        end = jnp.where(is_shifted, flat, flat @ flat) @ process.D1
        first_end = jnp.where(is_shifted, first * first_width / resolution, tapered) @ process.D1

    def terms(row: Array, times: Array) -> tuple[Array, Array]:
        eye, least = jnp.eye(len(row), dtype=row.dtype), jnp.maximum(times - error, 0)
        scaled, log_scales, _ = evolve(eye, rates, exits, least[:, None])
        log_scale = lax.stop_gradient(log_scales.max(1))
        factors = jnp.exp(log_scales - log_scale[:, None])[..., None] * scaled @ end
        if resolution is not None:
            is_first = times < resolution / 2
            factors = jnp.where(is_first[:, None, None], first_end, factors)
            log_scale = jnp.where(is_first, 0, log_scale)
        row, totals = lax.scan(_filter, row, factors)
        return row, jnp.log(totals) + log_scale

    return lax.scan(jax.checkpoint(terms), alpha, chunks)[1]


def _filter(row: Array, factor: Array) -> tuple[Array, Array]:
    after = (row[:, None] * factor).sum(0)
    total = after.sum()
    return after / jnp.where(total > 0, total, 1), total
