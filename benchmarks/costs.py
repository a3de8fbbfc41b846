"""jaxmc against itself: gradients, low rank, stationary laws, and the choice of `reuse`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxmc
from benchmarks.report import Settings, figure, milliseconds, row, table
from benchmarks.timing import best_time, best_times, compile_time
from benchmarks.workloads import RANK

_LOW_RANK = ("down-200", "up-200")


def weighted_sum(blocks: Any, weights: Array) -> Array:
    """A loss with a general cotangent. The plain sum of a stochastic G would be too easy."""
    return jnp.vdot(weights, jaxmc.solve_g(blocks).value)


def gradients(settings: Settings) -> None:
    """The value with its gradient in every block or factor, beside the value alone."""
    table("Gradients", "Case", "Value, ms", "With gradient, ms", "Ratio", "Compile, s")
    for case in settings.cases:
        blocks, m = settings.given(case), settings.blocks(case).shape[-1]
        weights = jnp.asarray(np.random.default_rng(settings.seed).normal(size=(m, m)))
        both = functools.partial(jax.jit(jax.value_and_grad(weighted_sum)), blocks, weights)
        first = compile_time(both)
        times = best_times(functools.partial(jaxmc.solve_g, blocks), both)
        row(case, *milliseconds(times), f"{times[1] / times[0]:.2f}", f"{first:.1f}")


def low_rank(settings: Settings) -> None:
    """The factored form beside the dense blocks of the same chain."""
    table(f"Low rank, r = {RANK}", "Case", "Dense, ms", "Factored, ms", "Ratio")
    for case in _LOW_RANK:
        forms = jnp.asarray(settings.blocks(case)), settings.given(case)
        times = best_times(*(functools.partial(jaxmc.solve_g, form) for form in forms))
        row(case, *milliseconds(times), figure(times[0] / times[1]))


def chains(settings: Settings) -> None:
    """The mean level. The boundary reflects, but is given in full, so it has its own gradient."""

    def mean_level(*blocks: Array) -> Array:
        return jaxmc.MG1Chain(*blocks).stationary().mean()

    both = jax.jit(jax.value_and_grad(mean_level, (0, 1, 2, 3)))
    table("Stationary laws", "Case", "`solve_g`, ms", "Mean level and gradient, ms", "Ratio")
    for case in ("batch-64", "map-d-1-128"):
        A = settings.given(case)
        mean = functools.partial(both, A, A[0] + A[1], A[2:], A[0])
        times = best_times(functools.partial(jaxmc.solve_g, A), mean)
        row(case, *milliseconds(times), f"{times[1] / times[0]:.2f}")


def reuse(settings: Settings) -> None:
    """The paper's method, and ours, from 0."""
    counts = range(1, 6)
    title = "Reuse: milliseconds (steps, factorisations)"
    table(title, "Case", "Step", *(f"`reuse={count}`" for count in counts))
    for case in ("batch-64", *_LOW_RANK):
        blocks = settings.given(case)
        for step, shift in (("schur", False), ("interpolation", True)):
            cells = []
            for count in counts:
                method = jaxmc.NewtonShamanskii(count, step, shift)
                solve = functools.partial(jaxmc.solve_g, blocks, method=method)
                found, seconds = solve(), best_time(solve)
                cells.append(f"{figure(1e3 * seconds)} ({found.steps}, {found.factorizations})")
            row(case, step, *cells)
