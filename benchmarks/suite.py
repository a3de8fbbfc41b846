"""`solve_g` with default options, beside the fastest correct method of line-solver."""

import functools
import statistics
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxmc
from benchmarks import peers
from benchmarks.report import Settings, figure, milliseconds, row, table
from benchmarks.timing import best_time, best_times, compile_time
from benchmarks.workloads import Blocks


def against_peers(settings: Settings) -> None:
    """Time, residual and time to compile, for each case."""
    columns = "Peer, ms", "Ratio", "Residual", "Peer's", "Compile, s", "Peer's method"
    table("Against line-solver", "Case", "jaxmc, ms", "In products", *columns)
    ratios = {}
    for case in settings.cases:
        blocks, solve = (
            settings.blocks(case),
            functools.partial(jaxmc.solve_g, settings.given(case)),
        )
        first, g = compile_time(solve), np.asarray(solve().value)
        peer = peers.fastest(blocks, g)
        if peer.call is None:
            row(case, *milliseconds(best_times(solve)), *["-"] * 6, "none is correct")
            continue
        with peers.running(peer.threads):
            # A call that takes seconds has already been timed well enough.
            ours, *again = best_times(solve, *[peer.call] * (peer.seconds < 1))
        theirs = min([peer.seconds, *again])
        ratios[case] = theirs / ours
        residuals = (f"{residual(blocks, value):.0e}" for value in (g, peer.value))
        cells = figure(1e3 * ours), figure(ours / product_time(len(g))), figure(1e3 * theirs)
        row(case, *cells, figure(theirs / ours), *residuals, f"{first:.1f}", peer.name)
    mean = statistics.geometric_mean(ratios.values())
    print(f"\nGeometric mean of the ratios: {figure(mean)}")
    if settings.plot:
        plot(ratios, mean, settings.plot)


def product_time(order: int) -> float:
    """Seconds for one product of this order, inside a compiled loop."""
    count = max(10**8 // order**3, 10) if order > 32 else 3000
    uniform = jax.device_put(np.full((order, order), 1 / order))
    chained = jax.jit(lambda x: jax.lax.fori_loop(0, count, lambda _, power: power @ x, x))
    return best_time(functools.partial(chained, uniform), 0.3) / count


def residual(blocks: Blocks, g: Blocks) -> float:
    """The largest entry of sum_i A_i G^i - G."""
    total = functools.reduce(lambda tail, block: block + tail @ g, blocks[::-1])
    return float(np.abs(total - g).max())


def plot(ratios: dict[str, float], mean: float, path: Path) -> None:
    """Draw the ratios as bars that start at 1."""
    cases = sorted(ratios, key=ratios.__getitem__)
    values = np.array([ratios[case] for case in cases])
    ax = Figure(figsize=(7, 4), layout="constrained").subplots()
    bars = ax.barh(cases, values - 1, left=1, height=0.65)
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    ax.bar_label(bars, [figure(value) for value in values], padding=3, bbox=backing)
    ax.axvline(mean, color="0.3", linestyle="--", zorder=0, label=f"geometric mean, {figure(mean)}")
    ax.set(xscale="log", xlim=(min(1, 0.8 * values.min()), 1.6 * values.max()))
    ax.set(xlabel="time of the fastest correct line-solver method / time of solve_g")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower right", frameon=False)
    ax.figure.savefig(path, dpi=100, metadata={"Software": None})
