"""Measure jaxmc, in float64, and print the tables of docs/benchmarks.md."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

import jax

from benchmarks import (
    classes,
    cliffs,
    costs,
    days,
    events,
    first_answers,
    fluids,
    laws,
    levels,
    planning,
    queues,
    reading,
    release,
    scaling,
    skips,
    suite,
    sweeps,
)
from benchmarks.report import Settings
from benchmarks.workloads import SUITE

PARTS = {
    "first": first_answers.first_answers,
    "models": first_answers.first_answers_of_models,
    "cliffs": cliffs.hard_questions,
    "release": release.against_release,
    "release-models": release.models_against_release,
    "release-calls": release.calls_against_release,
    "peers": suite.against_peers,
    "gradients": costs.gradients,
    "low-rank": costs.low_rank,
    "chains": costs.chains,
    "queue": queues.against_butools,
    "lognormal": laws.against_ciw,
    "impatient": levels.impatient_servers,
    "classes": classes.against_butools,
    "fluids": fluids.against_butools,
    "skips": skips.against_line,
    "events": events.from_events,
    "days": days.changing_days,
    "reading": reading.long_log,
    "plan": planning.plans,
    "sweep": sweeps.many_chains,
    "size": scaling.growth,
    "rate": scaling.product_rate,
    "reuse": costs.reuse,
}


def main() -> None:
    """Run the parts that were asked for."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--cases", nargs="+", choices=SUITE, default=list(SUITE), help="for the solvers")
    add("--seed", type=int, default=0, help="of the random chains")
    add("--size", type=float, default=1.0, help="a factor on every m and N")
    add("--repeats", type=int, default=2, help="of each first answer")
    add("--plot", type=Path, metavar="FILE.png", help="draw the ratios to the peers")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}; "
        f"Python {platform.python_version()}, jax {version('jax')}, "
        f"line-solver {version('line-solver')}"
    )
    for part in options.parts:
        PARTS[part](
            Settings(options.cases, options.seed, options.size, options.plot, options.repeats)
        )


if __name__ == "__main__":
    main()
