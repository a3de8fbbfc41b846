"""The exact log-likelihood of data under a model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.arrays import as_real, namespace
from jaxmc.compiling import kernel
from jaxmc.linalg.exponential import evolve
from jaxmc.processes import MAP, PhaseType, checks
from jaxmc.status import nan_unless

# Times whose exponentials are held at once. This bounds the memory, and stays in the cache.
_CHUNK = 512


def log_likelihood(model: MAP | PhaseType, times: Any) -> Float[Array, ""]:
    """The logarithm of the joint density of `times`, scaled so that it cannot underflow.

    For a MAP these are successive intervals, from the stationary phase after an arrival:
    log(alpha exp(D0 x_1) D1 ... exp(D0 x_n) D1 1). For a `PhaseType` they are independent.
    """
    if not isinstance(model, MAP | PhaseType):
        raise ValueError(f"model must be a MAP or a PhaseType, got {type(model).__name__}")
    times = as_real(times, "times").astype(model.dtype)
    times = namespace(times).asarray(times)
    checks.require_shape("times", times, (max(times.size, 1),), "a non-empty vector")
    checks.enforce([checks.non_negative("times", times)])
    return _log_likelihood(model, times)


@kernel
def _log_likelihood(model: MAP | PhaseType, times: Array) -> Array:
    alpha, rates, exits = nan_unless(model.status.ok, model._chain())

    def independent(row: Array, chunk: Array) -> tuple[Array, Array]:
        scaled, log_scale, _ = evolve(alpha, rates, exits, chunk)
        return row, jnp.log(scaled @ exits) + log_scale

    def successive(row: Array, chunk: Array) -> tuple[Array, Array]:
        assert isinstance(model, MAP)
        eye = jnp.eye(len(row), dtype=row.dtype)
        scaled, log_scales, _ = evolve(eye, rates, exits, chunk[:, None])
        log_scale = lax.stop_gradient(log_scales.max(1))
        factors = jnp.exp(log_scales - log_scale[:, None])[..., None] * scaled @ model.D1
        row, totals = lax.scan(_filter, row, factors)
        return row, jnp.log(totals) + log_scale

    # The filling repeats the last time, which is as harmless as any, and is then left out.
    size = min(_CHUNK, len(times))
    chunks = jnp.pad(times, (0, -len(times) % size), mode="edge").reshape(-1, size)
    terms = successive if isinstance(model, MAP) else independent
    _, logs = lax.scan(jax.checkpoint(terms), alpha, chunks)
    return nan_unless((times < np.inf).all(), logs.ravel()[: len(times)].sum())


def _filter(row: Array, factor: Array) -> tuple[Array, Array]:
    after = (row[:, None] * factor).sum(0)
    total = after.sum()
    return after / jnp.where(total > 0, total, 1), total
