"""Reading a long log, against `pandas.read_csv` with date parsing."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmc
from benchmarks import report, timing

_ROWS = 1_000_000


def long_log(settings: report.Settings) -> None:
    """Print the time and the peak memory of `read_log` on a CSV file of three columns."""
    rows = int(_ROWS * settings.size)
    report.table(f"Reading {rows:,} rows", "pandas (s)", "read_log (s)", "Ratio", "Peak (GB)")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "requests.csv")
        _write(path, rows, settings.seed)
        times = [
            (timing.time_once(lambda: _peer(path)), timing.time_once(lambda: _ours(path)))
            for _ in range(3)
        ]
        peer, ours = np.min(times, axis=0)
        peak = timing.in_new_process(_peak, path)
    report.row(*map(report.figure, (peer, ours, ours / peer, peak)))


def _write(path: Path, rows: int, seed: int) -> None:
    random = np.random.default_rng(seed)
    elapsed = random.exponential(1000, rows).cumsum().astype("timedelta64[ms]")
    columns = {
        "timestamp": (np.datetime64("2024-05-13") + elapsed).astype(str),
        "duration_s": random.lognormal(size=rows).round(3),
        "kind": random.choice(["search", "checkout", "report"], rows),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def _peer(path: Path) -> int:
    return len(pd.read_csv(path, parse_dates=["timestamp"]))


def _ours(path: Path) -> int:
    return len(jaxmc.read_log(path, "duration_s", "kind").times)


def _peak(path: Path) -> float:
    _ours(path)
    return timing.peak_gigabytes()
