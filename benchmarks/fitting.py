"""The figures of docs/fitting.md.

    python -m benchmarks.fitting BC-pAug89.TL AzureLLMInferenceTrace_code.csv

Every timed fit runs in a new process, so its time includes compilation.
"""

import argparse
import contextlib
import io
import time
from typing import Any

import jax
import numpy as np

import jaxmc
from benchmarks.timing import in_new_process, peak_gigabytes

jax.config.update("jax_enable_x64", True)

PARTS = ("likelihood", "peer", "waits", "length")
# The published fits use this much of the Bellcore trace, and this order.
BELLCORE_PACKETS, ORDER = 10_000, 5
MATCHED = (0.3, 0.5, 0.7, 0.8)
LOADS = (0.3, 0.4, 0.5, 0.6, 0.65, 0.7, 0.75, 0.8, 0.9)


def timed_fit(intervals: np.ndarray, seed: int) -> tuple[float, float, float]:
    """Log-likelihood, seconds, and peak memory in GB."""
    start = time.perf_counter()
    fit = jaxmc.fit_map(intervals, ORDER, key=jax.random.key(seed), progress=False)
    return fit.log_likelihood, time.perf_counter() - start, peak_gigabytes()


def timed_peer(intervals: np.ndarray, threads: int) -> tuple[float, float]:
    """Log-likelihood and seconds of BuTools' EM."""
    from line_solver.lib.thirdparty.butools.fitting import MAPFromTrace
    from threadpoolctl import threadpool_limits

    with threadpool_limits(threads), contextlib.redirect_stdout(io.StringIO()):
        start = time.perf_counter()
        D0, D1 = MAPFromTrace(intervals, ORDER)[:2]
        seconds = time.perf_counter() - start
    return float(jaxmc.log_likelihood(jaxmc.MAP(D0, D1), intervals)), seconds


def likelihood(bellcore: np.ndarray, keys: int) -> None:
    """How much the optimum that is found depends on the key."""
    for intervals in bellcore[:1000], bellcore:
        found = [timed_fit(intervals, seed)[0] for seed in range(keys)]
        print(f"{len(intervals):,} intervals, {keys} keys: {min(found):,.1f} to {max(found):,.1f}")


def peer(bellcore: np.ndarray, threads: list[int]) -> None:
    """The time of a first fit, beside that of BuTools."""
    ours, seconds, _ = in_new_process(timed_fit, bellcore, 0)
    print(f"jaxmc: {ours:,.1f} in {seconds:.1f} s", flush=True)
    for count in threads:
        theirs, slow = in_new_process(timed_peer, bellcore, count)
        print(
            f"BuTools, {count} threads: {theirs:,.1f} in {slow:.1f} s, {slow / seconds:.1f} times"
        )


def waits(name: str, intervals: np.ndarray, order: int, seed: int) -> None:
    """Predicted beside replayed waits, in mean intervals. The replay draws its own services."""
    intervals = intervals / intervals.mean()
    fit_key, replay_key = jax.random.split(jax.random.key(seed))
    plain = jaxmc.fit_map(intervals, order, key=fit_key, progress=False)
    matched = jaxmc.fit_map(intervals, order, key=fit_key, match_waits=MATCHED, progress=False)
    replayed = jaxmc.replay(intervals, LOADS, key=replay_key)
    cost = plain.log_likelihood - matched.log_likelihood
    print(f"\n{name}: matching costs {cost:.0f} of log-likelihood")
    print("| Load | Replayed mean | Matched | Unmatched | M/M/1 | Replayed 99% | Matched 99% |")
    print("| --- " * 7 + "|")
    for load, mean, percentile in zip(LOADS, replayed.mean, replayed.quantile, strict=True):
        service = jaxmc.exponential(1 / load)
        wait, unmatched = (jaxmc.Queue(f.model, service).solve().wait for f in (matched, plain))
        cells = [
            f"{load}{' *' * (load in MATCHED)}",
            f"{mean:.3g}",
            beside(wait.mean(), mean),
            beside(unmatched.mean(), mean),
            f"{load**2 / (1 - load):.2g}",
            f"{percentile:.3g}" if percentile < 1000 else f"{percentile:,.0f}",
            beside(wait.ppf(0.99), percentile),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


def beside(predicted: Any, replayed: float) -> str:
    """A prediction and its error."""
    value = float(predicted)
    shown = f"{value:.3g}" if value < 1000 else f"{value:,.0f}"
    return f"{shown} ({round(100 * (value / replayed - 1)):+d}%)"


def length(bellcore: np.ndarray) -> None:
    """Time and memory on traces simulated from the Bellcore fit."""
    model = jaxmc.fit_map(bellcore, ORDER, key=jax.random.key(0), progress=False).model
    trace = np.asarray(model.sample(jax.random.key(1), 2_000_000))
    for n in 250_000, 1_000_000, 2_000_000:
        found, seconds, peak = in_new_process(timed_fit, trace[:n], 0)
        gain = found - jaxmc.log_likelihood(model, trace[:n])
        print(f"{n:,} intervals: {seconds:.0f} s, {peak:.2f} GB, {gain:+.1f} on the true model")


def main() -> None:
    """Run the parts that were asked for."""
    parser = argparse.ArgumentParser(description="Measure the fits on two public traces.")
    parser.add_argument("bellcore", help="the Ethernet trace BC-pAug89, or its start")
    parser.add_argument("azure", help="AzureLLMInferenceTrace_code.csv")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--keys", type=int, default=10, help="keys to try in `likelihood`")
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2], help="for BuTools")
    parser.add_argument("--order", type=int, default=8, help="of the MAP in `waits`")
    parser.add_argument("--seed", type=int, default=0, help="of the key in `waits`")
    options = parser.parse_args()
    bellcore = jaxmc.read_trace(options.bellcore, column=0, start=0)[:BELLCORE_PACKETS]
    if "likelihood" in options.parts:
        likelihood(bellcore, options.keys)
    if "peer" in options.parts:
        peer(bellcore, options.threads)
    if "waits" in options.parts:
        waits("Bellcore", bellcore, options.order, options.seed)
        waits("Azure", jaxmc.read_trace(options.azure), options.order, options.seed)
    if "length" in options.parts:
        length(bellcore)


if __name__ == "__main__":
    main()
