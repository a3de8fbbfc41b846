"""Large chains: how time and memory grow, and how well the products use the machine."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from benchmarks.costs import weighted_sum
from benchmarks.report import Settings, figure, milliseconds, row, table
from benchmarks.timing import best_time, best_times, compile_time, in_new_process, peak_gigabytes
from benchmarks.workloads import bmap_m_1
from jaxmc.equations.stepper import NODES

# Pairs (m, N), in which one of the two doubles.
_SERIES = (((250, 10), (500, 10), (1000, 10)), ((16, 2500), (16, 5000), (16, 10_000)))


def growth(settings: Settings) -> None:
    """Each size runs in a process of its own. The exponent counts from the first of a series."""
    columns = "Solve, ms", "With gradient, ms", "Exponent", "Compile, s", "Peak memory, GB"
    table("Size", "m", "N", *columns)
    for series in _SERIES:
        times = []
        for doublings, (m, n) in enumerate(series):
            solve, both, first, peak = in_new_process(_measure, m, n, settings.seed)
            times.append(solve)
            exponent = f"{math.log2(solve / times[0]) / doublings:.1f}" if doublings else "-"
            cells = *milliseconds([solve, both]), exponent, f"{first:.1f}", f"{peak:.1f}"
            row(f"{m:,}", f"{n:,}", *cells)


def _measure(m: int, n: int, seed: int) -> tuple[float, float, float, float]:
    blocks = jnp.asarray(bmap_m_1(m, n, 0.9, seed=seed))
    weights = np.random.default_rng(seed).normal(size=(m, m))
    first = compile_time(lambda: jaxmc.solve_g(blocks))
    solve = best_time(lambda: jaxmc.solve_g(blocks), 3)
    both = jax.jit(jax.value_and_grad(weighted_sum))
    if not jnp.isfinite(both(blocks, weights)[1]).all():
        raise ArithmeticError(f"the gradient failed at m = {m}, N = {n}")
    return solve, best_time(lambda: both(blocks, weights)), first, peak_gigabytes()


def product_rate(settings: Settings) -> None:
    """Count a product or an inverse of order m as 2 m^3 operations, and nothing else at all."""
    large = np.random.default_rng(0).normal(size=(2048, 2048))
    peak = max(_rate(1, x, functools.partial(x.__matmul__, x)) for x in (large, jnp.asarray(large)))
    title = f"Share of the best matrix-product rate, {figure(peak)} Gflop/s"
    table(title, "Case", "Method", "Products and inverses", "Gflop/s", "Share")
    cases = {case: settings.blocks(case) for case in ("qbd-256", "map-d-1-128", "down-200")}
    for case, dense in (cases | {"m = 1,000": bmap_m_1(1000, 10, 0.9)}).items():
        blocks, n = jnp.asarray(dense), len(dense) - 1
        method = jaxmc.CyclicReduction() if n == 2 else jaxmc.NewtonShamanskii(reuse=None)
        solve = functools.partial(jaxmc.solve_g, blocks, method=method)
        found = solve()
        if n == 2:
            count = 7 * int(found.steps) + 5
        else:
            count = (n + 2 * len(NODES)) * int(found.steps + found.factorizations)
        rate = _rate(count, dense[0], solve)
        row(case, type(method).__name__, count, figure(rate), f"{rate / peak:.0%}")


def _rate(count: int, matrix: np.ndarray, call: functools.partial) -> float:
    return count * 2 * len(matrix) ** 3 / best_times(call)[0] / 1e9
