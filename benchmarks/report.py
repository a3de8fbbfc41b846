"""What the parts of the benchmark share: their settings, their input, and Markdown tables."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax

import jaxmc
from benchmarks import workloads


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options of the command."""

    cases: list[str]
    seed: int
    size: float
    plot: Path | None
    repeats: int = 2

    def blocks(self, case: str) -> workloads.Blocks:
        """The dense blocks of a case."""
        return workloads.suite(self.seed, self.size)[case]()

    def given(self, case: str) -> Any:
        """The blocks as jaxmc gets them: on the device, and factored if they have low rank."""
        form = {"down-200": jaxmc.LowRankDown, "up-200": jaxmc.LowRankUp}.get(case)
        blocks = self.blocks(case)
        return jax.device_put(form.from_blocks(blocks, workloads.RANK) if form else blocks)


def table(title: str, *columns: str) -> None:
    """Start a table."""
    print(f"\n## {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    """Print one row at once, since the next may take minutes."""
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def milliseconds(times: Iterable[float]) -> list[str]:
    """Cells for times in seconds."""
    return [figure(1e3 * seconds) for seconds in times]
