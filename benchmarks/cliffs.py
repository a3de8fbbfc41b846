"""Ordinary questions whose chains are stiff, wide or mostly empty, each from a fresh process."""

from benchmarks.first_answers import BASELINE, run
from benchmarks.report import Settings, figure, row, table

_SCRIPT = """
import jax, numpy as np
from jaxmc import PhaseType, Queue, exponential, poisson
jax.config.update("jax_enable_x64", {x64})
decoding = lambda c: 1 / (6.286368 + 0.130496 * np.arange(1, c + 1))
two_phases = PhaseType.from_mean_scv(1.0, 1.718)
print(float({question}))
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
_CLOSED_LOOP = (
    "Queue(poisson({}), exponential(1.0), 48, population=50, speeds=decoding(48))"
    ".solve().sojourn.ppf(0.99)"
)
_QUESTIONS = {
    "50 sources at the rate 5, 48 servers with speeds: a percentile": _CLOSED_LOOP.format(5.0),
    "The same at the rate 1,000": _CLOSED_LOOP.format(1000.0),
    "256 servers with speeds, 1,000 places: a percentile": (
        "Queue(poisson(6.0), exponential(1.0), 256, capacity=1256, speeds=decoding(256))"
        ".solve().sojourn.ppf(0.99)"
    ),
    "Processor sharing among 30, two phases: a variance": (
        "Queue(poisson(0.8), two_phases, 30, speeds=1 / np.arange(1, 31)).solve().sojourn.var()"
    ),
    "M/PH/500, two phases, load 0.96: a percentile": (
        "Queue(poisson(480.0), two_phases, 500).solve().wait.ppf(0.99)"
    ),
}


def hard_questions(settings: Settings) -> None:
    """The targets are 4 baselines, and for the last 8 baselines in 2 GB. It needs Linux."""
    columns = "Answer", "Seconds", "Baselines", "Peak GB", "Baselines in float32"
    table("Stiff, wide and sparse queues", "A fresh process", *columns)
    for label, question in _QUESTIONS.items():
        scripts = [_SCRIPT.format(question=question, x64=x64) for x64 in (True, False)]
        turns = [[*map(run, (*scripts, BASELINE))] for _ in range(settings.repeats)]
        wide, narrow, baseline = (min(runs) for runs in zip(*turns, strict=True))
        answer, kilobytes = map(float, wide.output.split())
        ratios = (each.seconds / baseline.seconds for each in (wide, narrow))
        cells = wide.seconds, next(ratios), 1024 * kilobytes / 1e9, next(ratios)
        row(label, f"{answer:.7g}", *map(figure, cells))
