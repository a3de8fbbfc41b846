"""The figures of docs/fitting.md, from the public traces in ../shared/traces.

    python -m benchmarks.fitting [--halves] [--release FOLDER] [--parts ...]

Every timed fit runs in a new process, so its time includes compilation.
"""

import argparse
import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxmc
from benchmarks.report import row, table
from benchmarks.timing import in_new_process, peak_gigabytes
from jaxmc import cli

ROOT = Path(__file__).resolve().parents[1]
FILES = {
    "Azure": "AzureLLMInferenceTrace_code.csv",
    "Bellcore": "BC-pAug89-10000.TL",
    "Image": "lora_request_trace_13000.csv",
    "Chat": "conversation_trace_4000.jsonl",
}
# For the 99th percentile, in each trace's unit. The answers lie at loads from 0.1 to 0.7.
TARGETS = {"Azure": 5.0, "Bellcore": 0.05, "Image": 3000.0, "Chat": 2000.0}
QUICK_PARTS, SLOW_PARTS = ("waits", "rates", "release"), ("likelihood", "peer", "length")
# The order of `jaxmc fit`, and that of the published fits to the Bellcore trace.
ORDER, PUBLISHED_ORDER = 6, 5
MATCHED = (0.3, 0.5, 0.7, 0.8)
BETWEEN = (0.325, 0.36, 0.4, 0.43, 0.47, 0.53, 0.57, 0.6, 0.625, 0.65, 0.68, 0.725, 0.75, 0.78)

Traces = dict[str, np.ndarray]


def waits(traces: Traces, seed: int) -> None:
    """The worst errors between the matched loads, against a replay with other service times."""
    columns = "Mean matched: mean", "p99", "p99 matched: p99", "mean"
    table("Worst error between the matched loads", "Trace", *columns)
    fit_key, replay_key = jax.random.split(jax.random.key(seed))
    for name, intervals in traces.items():
        replayed = jaxmc.replay(intervals, BETWEEN, key=replay_key)
        services = [jaxmc.exponential(1 / (load * intervals.mean())) for load in BETWEEN]
        cells = []
        for q in None, 0.99:
            fit = jaxmc.fit_map(
                intervals, ORDER, key=fit_key, match_waits=MATCHED, match_quantile=q
            )
            found = [jaxmc.Queue(fit.model, service).solve().wait for service in services]
            mean = worst([wait.mean() for wait in found], replayed.mean)
            tail = worst([wait.ppf(0.99) for wait in found], replayed.quantile)
            matched, other = (mean, tail) if q is None else (tail, mean)
            cells += [matched + ("" if fit.converged else " (not converged)"), other]
        row(name, *cells)


def worst(predicted: list[jax.Array], replayed: np.ndarray) -> str:
    """The relative error that is furthest from 0 as a ratio."""
    ratios = np.array(predicted) / replayed
    return f"{ratios[np.abs(np.log(ratios)).argmax()] - 1:+.0%}"


def rates(traces: Traces, seed: int) -> None:
    """The rate that meets a target under the model of `jaxmc fit --target`, and in the replay."""
    table("Service rate for a target", "Trace", "Target", "Load", "Replay", "Model", "Error")
    for name, intervals in traces.items():
        target, report = TARGETS[name.split(",")[0]], io.StringIO()
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(report):
            np.savetxt(path := f"{folder}/trace.txt", intervals)
            cli.main(
                ["fit", path, "--kind=intervals", "--no-cache", f"-t{target}", f"--seed={seed}"]
            )
        replayed, model, _ = (line.split() for line in report.getvalue().splitlines()[-3:])
        error = float(model[1]) / float(replayed[1]) - 1
        row(name, f"{target:g}", replayed[2], replayed[1], model[1], f"{error:+.1%}")


def release(trace: Path, folder: Path) -> None:
    """The whole command with no cache, here and in the folder that holds a released package."""

    def timed(root: Path, *flags: str) -> tuple[float, str]:
        environment = os.environ | {"PYTHONPATH": str(root), "JAX_ENABLE_COMPILATION_CACHE": "0"}
        command, start = [sys.executable, "-m", "jaxmc", "fit", trace, *flags], time.perf_counter()
        report = subprocess.check_output(command, cwd=root, env=environment, text=True)
        return time.perf_counter() - start, re.findall(r"likelihood +log (\S+),", report)[0]

    table(f"jaxmc fit {trace.name}", "Version", "Seconds", "Share of the time", "Log-likelihood")
    runs = {"released": timed(folder.resolve()), "this": timed(ROOT, "--no-cache")}
    for name, (seconds, score) in runs.items():
        row(name, f"{seconds:.0f}", f"{seconds / runs['released'][0]:.2f}", score)


def timed_fit(intervals: np.ndarray, seed: int) -> tuple[float, float, float]:
    """Log-likelihood, seconds, and peak memory in GB."""
    start = time.perf_counter()
    fit = jaxmc.fit_map(intervals, PUBLISHED_ORDER, key=jax.random.key(seed), progress=False)
    return fit.log_likelihood, time.perf_counter() - start, peak_gigabytes()


def timed_peer(intervals: np.ndarray) -> tuple[float, float]:
    """Log-likelihood and seconds of BuTools' EM."""
    from line_solver.lib.thirdparty.butools.fitting import MAPFromTrace

    with contextlib.redirect_stdout(io.StringIO()):
        start = time.perf_counter()
        D0, D1 = MAPFromTrace(intervals, PUBLISHED_ORDER)[:2]
        seconds = time.perf_counter() - start
    return float(jaxmc.log_likelihood(jaxmc.MAP(D0, D1), intervals)), seconds


def likelihood(bellcore: np.ndarray, keys: int) -> None:
    """How much the optimum that is found depends on the key."""
    table(f"Log-likelihood on the Bellcore trace, over {keys} keys", "Intervals", "Least", "Most")
    for intervals in bellcore[:1000], bellcore:
        found = [timed_fit(intervals, seed)[0] for seed in range(keys)]
        row(f"{len(intervals):,}", f"{min(found):,.1f}", f"{max(found):,.1f}")


def peer(bellcore: np.ndarray) -> None:
    """The time of a first fit, beside that of BuTools."""
    table("A first fit to the Bellcore trace", "By", "Log-likelihood", "Seconds")
    runs = {"jaxmc": in_new_process(timed_fit, bellcore, 0)}
    runs["BuTools"] = in_new_process(timed_peer, bellcore)
    for name, (score, seconds, *_) in runs.items():
        row(name, f"{score:,.1f}", f"{seconds:.1f}")


def length(bellcore: np.ndarray) -> None:
    """Time and memory on traces simulated from the Bellcore fit."""
    table("Long traces", "Intervals", "Log-likelihood over the true model's", "Seconds", "GB")
    model = jaxmc.fit_map(bellcore, PUBLISHED_ORDER, key=jax.random.key(0)).model
    trace = np.asarray(model.sample(jax.random.key(1), 1_000_000))
    for n in 250_000, 1_000_000:
        found, seconds, peak = in_new_process(timed_fit, trace[:n], 0)
        gain = found - jaxmc.log_likelihood(model, trace[:n])
        row(f"{n:,}", f"{gain:+.1f}", f"{seconds:.0f}", f"{peak:.2f}")


def read(folder: Path, names: list[str], halves: bool) -> Traces:
    """The intervals of each trace, and of its halves. Bellcore's first is measured from 0."""
    traces = {}
    for name in names:
        options = {"column": 0, "start": 0} if name == "Bellcore" else {}
        traces[name] = whole = jaxmc.read_trace(folder / FILES[name], **options)
        if halves:
            first, second = np.array_split(whole, 2)
            traces |= {f"{name}, first half": first, f"{name}, second half": second}
    return traces


def main() -> None:
    """Run the parts that were asked for."""
    parser = argparse.ArgumentParser(description="Measure the fits on four public traces.")
    add = parser.add_argument
    add("--folder", type=Path, default=ROOT.parent / "shared/traces", help="of the traces")
    add("--traces", nargs="+", choices=FILES, default=list(FILES), help="for waits and rates")
    add("--halves", action="store_true", help="fit each half of each trace as well")
    add("--release", type=Path, metavar="FOLDER", help="that holds a released jaxmc/ to time")
    add("--parts", nargs="+", choices=QUICK_PARTS + SLOW_PARTS, default=QUICK_PARTS)
    add("--keys", type=int, default=5, help="keys to try in `likelihood`")
    add("--seed", type=int, default=0, help="of the key in waits and rates")
    options = parser.parse_args()
    if not options.folder.is_dir():
        print(f"Skipped: the traces are not in {options.folder}.")
        return

    jax.config.update("jax_enable_x64", True)
    traces = read(options.folder, options.traces, options.halves)
    bellcore = read(options.folder, ["Bellcore"], halves=False)["Bellcore"]
    parts = {
        "waits": lambda: waits(traces, options.seed),
        "rates": lambda: rates(traces, options.seed),
        "release": lambda: release(options.folder.resolve() / FILES["Azure"], options.release),
        "likelihood": lambda: likelihood(bellcore, options.keys),
        "peer": lambda: peer(bellcore),
        "length": lambda: length(bellcore),
    }
    for part in options.parts:
        if part != "release" or options.release is not None:
            parts[part]()


if __name__ == "__main__":
    main()
