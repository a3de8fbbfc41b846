"""How long a fresh process takes to its first answer, with no compilation cache on disk."""

import importlib
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.report import Settings, figure, row, table

ROOT = Path(__file__).parents[1]
BASELINE = "import jax, numpy as np; print(jax.jit(jax.numpy.linalg.solve)(np.eye(4), np.ones(4)))"
# Each of these modules has `FIRST_ANSWERS`: whole scripts, by their labels.
_FAMILIES = ("levels", "laws", "skips", "classes", "fluids", "planning")
_SMALL = """
import jax, numpy as np, jaxmc
jax.config.update("jax_enable_x64", True)
A = np.random.default_rng(0).random(({count}, 4, 4)) * 0.35 ** np.arange({count})[:, None, None]
print(jaxmc.{solve}(A / A.sum((0, 2))[:, None]).value)
"""


def first_answers(settings: Settings) -> None:
    """What a new user tries first."""
    readme = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[
        0
    ]
    larger = readme.replace("erlang(2, 2 *", "erlang(3, 3 *").replace("servers=2", "servers=3")
    if larger == readme:
        raise ValueError("the README's example has changed; say here how to enlarge it")
    scripts = {
        "`jaxmc --help`": "from jaxmc.cli import main; main(['--help'])",
        "G, 4 phases, 3 blocks": _SMALL.format(solve="solve_g", count=3),
        "G, 4 phases, 11 blocks": _SMALL.format(solve="solve_g", count=11),
        "R, 4 phases, 11 blocks": _SMALL.format(solve="solve_r", count=11),
        "The README's example": readme,
        "The same with 3 servers and 3 stages": larger,
    }
    time_scripts("First answers", scripts, settings)


def first_answers_of_models(settings: Settings) -> None:
    """Each family of models."""
    time_scripts("First answers of each model", scripts_of_models(), settings)


def scripts_of_models() -> dict[str, str]:
    """A whole script for each family of models, by its label."""
    modules = (importlib.import_module(f"benchmarks.{family}") for family in _FAMILIES)
    return {label: text for module in modules for label, text in module.FIRST_ANSWERS.items()}


def time_scripts(title: str, scripts: dict[str, str], settings: Settings) -> None:
    """Each script takes turns with the baseline, so that a slow spell of the machine hits both."""
    table(title, "A fresh process", "Seconds", "Baselines", "Programs", "Operations")
    baselines = [run(BASELINE).seconds]
    for label, script in scripts.items():
        with tempfile.TemporaryDirectory() as folder:
            # The first run also writes out its programs.
            times = [run(script, JAX_DUMP_IR_TO=folder).seconds]
            sizes = [_operations(path) for path in Path(folder).glob("*_compile.mlir")]
        times += [run(script).seconds for _ in range(settings.repeats - 1)]
        baselines.append(run(BASELINE).seconds)
        ratio = min(times) / min(baselines[-2:])
        row(label, figure(min(times)), f"{ratio:.2f}", len(sizes), f"{sum(sizes):,}")
    print(f"\nThe baseline took from {min(baselines):.2f} to {max(baselines):.2f} s.")


class Run(NamedTuple):
    """A whole process."""

    seconds: float
    output: str


def run(script: str, *arguments: str, **environment: str) -> Run:
    """Run a Python script."""
    environment = os.environ | environment | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command, start = [sys.executable, "-c", script, *arguments], time.perf_counter()
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return Run(time.perf_counter() - start, done.stdout)


def _operations(program: Path) -> int:
    return len(re.findall(r"^\s*%\S+ = ", program.read_text("utf-8"), re.MULTILINE))
