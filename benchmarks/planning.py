"""`jaxmc plan` from a fresh process, beside the import of JAX and the reading of the file."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
import pandas

from benchmarks.first_answers import BASELINE, run
from benchmarks.report import Settings, figure, row, table
from benchmarks.timing import time_once

_IMAGES = Path(__file__).parents[2] / "shared/traces/lora_request_trace_13000.csv"
_PLAN = """
import sys
from jaxmc.cli import main
assert main(sys.argv[1:]) == 0
from benchmarks.timing import peak_gigabytes
print(peak_gigabytes())
"""
_ROWS = 1_000_000

FIRST_ANSWERS = {
    "simulate, M/G/4, 100,000 customers": """
import jax, jaxmc
queue = jaxmc.Queue(jaxmc.poisson(2.0), jaxmc.LogNormal(0.0, 1.0), 4)
print(jaxmc.simulate(queue, key=jax.random.key(0), customers=100_000).wait.ppf(0.99))
"""
}


def plans(settings: Settings) -> None:
    """The targets are 3 baselines, plus 5 times `read_csv` on a million rows, and 1 GB."""
    baseline = min(run(BASELINE).seconds for _ in range(2))
    title = f"jaxmc plan, with no cache; a baseline is {figure(baseline)} s"
    table(title, "Log", "Seconds", "Baselines", "read_csv, s", "Time / target", "Peak GB")
    if _IMAGES.exists():
        _measure("image service", _IMAGES, "--service-column exec_time_seconds", baseline, 0)
    with tempfile.TemporaryDirectory() as folder:
        for rate, has_sizes in itertools.product((0.2, 10), (False, True)):
            path = Path(folder, "requests.csv")
            _write_log(path, int(_ROWS * settings.size), rate, settings.seed, has_sizes=has_sizes)
            reading = time_once(lambda path=path: len(pandas.read_csv(path, parse_dates=["time"])))
            name = f"a million {'jobs with sizes' if has_sizes else 'rows'}, {rate:g} a second"
            flags = "--service-column duration" + " --size-column cpus" * has_sizes
            _measure(name, path, flags, baseline, reading)


def _measure(name: str, path: Path, flags: str, baseline: float, reading: float) -> None:
    seconds, output = run(_PLAN, "plan", str(path), *flags.split(), "--target", "30", "--no-cache")
    share = seconds / (3 * baseline + 5 * reading)
    cells = figure(seconds), figure(seconds / baseline), figure(reading) if reading else "-"
    row(
        f"{name}: {output.split(' keep')[0]}",
        *cells,
        figure(share),
        figure(float(output.split()[-1])),
    )


def _write_log(path: Path, rows: int, rate: float, seed: int, *, has_sizes: bool) -> None:
    """Bursty requests with millisecond timestamps, and about 25 seconds of service each."""
    random = np.random.default_rng(seed)
    pace = random.gamma(4, 1 / 4, rows // 500 + 1).repeat(500)[:rows]
    elapsed = (1e3 * random.exponential(pace / rate).cumsum()).astype("m8[ms]")
    columns = {
        "time": np.datetime_as_string(np.datetime64("2025-01-06") + elapsed),
        "kind": random.choice(["search", "render", "export"], rows),
        "duration": random.lognormal(3, 0.7, rows).round(3),
    }
    if has_sizes:
        columns["cpus"] = 2 ** random.integers(0, 7, rows)
    pandas.DataFrame(columns).to_csv(path, index=False)
