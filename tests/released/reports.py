"""The fields of the reports that `jaxmc plan --json` prints.

`python tests/released/reports.py > tests/released/reports/NAME.json` records a release.
"""

import contextlib
import io
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jaxmc.cli

# Between them, these fill in every part of a report.
COMMANDS = {
    "replay": "--service-column took --class-column kind --target 30 --growth 2 --by hour",
    "fit": "--service-column took --target 30 --fit --order 2",
}


def write_log(path):
    """Three days of bursty requests, on a clock coarse enough to matter."""
    random = np.random.default_rng(0)
    rates = random.choice([0.005, 0.2], 50).repeat(50)
    seconds = 60 * (random.exponential(1 / rates).cumsum() // 60)
    stamps = np.datetime64("2025-03-01T06:00:00") + seconds.astype("m8[s]")
    rows = zip(stamps, random.integers(1, 20, len(stamps)), "ab" * 1250, strict=True)
    path.write_text("time,took,kind\n" + "".join(f"{t},{s},{kind}\n" for t, s, kind in rows))


def fields(value, path=""):
    """The JSON type of every field, by dotted name. The keys of `notes` are words for people."""
    if isinstance(value, dict) and path != ".notes":
        parts = [fields(item, f"{path}.{key}") for key, item in value.items()]
    elif isinstance(value, list):
        parts = [fields(item, f"{path}[]") for item in value if item is not None]
    else:
        parts = []
    kind = "number" if type(value) in (int, float) else type(value).__name__
    own = {} if value is None else {path: kind}
    return own | {name: kind for part in parts for name, kind in part.items()}


def report(command):
    """The fields that one of `COMMANDS` prints."""
    flags = [*COMMANDS[command].split(), "--json", "--no-cache"]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        write_log(log := Path(folder, "log.csv"))
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert jaxmc.cli.main(["plan", str(log), *flags]) == 0
    return fields(json.loads(printed.getvalue()))


if __name__ == "__main__":
    print(json.dumps({command: report(command) for command in COMMANDS}, indent=1))
