"""Arrivals in order: their intervals, their ties, and the resolution of their clock."""

from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.files.choices import Ties
from jaxmc.files.log import Floats
from jaxmc.files.logs.arrivals import Arrivals
from jaxmc.files.logs.sheet import Cells, Integers, Mask, Report
from jaxmc.files.logs.units import Exact

# A gap this many times as long as all the others together is more likely a stray row than a lull.
_STRAY_GAP = 100
# A coarse clock may wander by this share of its tick.
_JITTER = 0.01


class Timeline(NamedTuple):
    """The rows of the file in order of arrival, and the fields of `Log` that follow from it."""

    rows: Integers
    times: Floats
    intervals: Floats
    tick: float


def put_in_order(arrivals: Arrivals, is_kept: Mask, ties: Ties, report: Report) -> Timeline:
    """Sort the rows that are kept, take their differences, and settle the ties."""
    exact, rows = arrivals.exact, np.flatnonzero(is_kept)
    if arrivals.meaning == "intervals":
        # A row that is left out passes its interval on to the next.
        steps = np.add.reduceat(exact.counts[: rows[-1] + 1], np.append(0, rows[:-1] + 1))
        gaps = exact.floats(steps)
        times = np.cumsum(gaps)
    else:
        rows = rows[_order(exact.counts[rows], arrivals.cells[rows], report)]
        counts = exact.counts[rows]
        steps = np.diff(counts)
        gaps, times = exact.floats(steps), exact.floats(counts - counts[0])
        _check_strays(gaps, arrivals.cells[rows], report)
        if arrivals.start is not None:
            first = exact.floats(Decimal(str(counts[0])) - arrivals.start)
            gaps, times = np.append(first, gaps), times + first
    tick, tied = _tick(exact, steps), np.count_nonzero(gaps == 0)
    if tied:
        done = {"keep": "kept", "merge": "merged", "spread": "spread over one tick"}[ties]
        report.notes["ties"] = f"{tied:,} intervals of 0, {done}; the clock ticks every {tick:g}"
    if ties == "merge":
        is_first = np.append(True, gaps > 0)[-len(rows) :]
        report.left_out["merged with a row of the same time"] += int(tied)
        rows, times, gaps = rows[is_first], times[is_first], gaps[gaps > 0]
    elif ties == "spread" and gaps.any():
        gaps = _spread(gaps)
        times = np.append(0, np.cumsum(gaps))[-len(rows) :]
    return Timeline(rows, times, gaps, tick)


def _order(counts: NDArray[Any], cells: Cells, report: Report) -> Integers:
    steps = np.diff(counts)
    back, forth = np.flatnonzero(steps < 0), np.flatnonzero(steps > 0)
    if not back.size:
        return np.arange(len(counts))
    if not forth.size:
        report.notes["order"] = "the rows run newest first, and have been reversed"
        return np.arange(len(counts))[::-1]
    strays = min(back, forth, key=len)
    report.warn(
        "order",
        f"the timestamps are out of order in {len(strays)} of {len(counts)} rows, first at "
        f"{cells.place(strays[0] + 1)}, and have been sorted",
    )
    return np.argsort(counts, kind="stable")


def _check_strays(gaps: Floats, cells: Cells, report: Report) -> None:
    if len(gaps) < 10:
        return
    longest = int(gaps.argmax())
    if gaps[longest] > _STRAY_GAP * np.delete(gaps, longest).sum() > 0:
        report.warn(
            "gap",
            f"the gap from {cells.place(longest)} to {cells.place(longest + 1)} takes up "
            "nearly all of the trace; check that both are arrivals",
        )


def _tick(exact: Exact, steps: NDArray[Any]) -> float:
    """The resolution of the clock: the largest time of which all gaps are multiples."""
    positive = steps[steps > 0]
    if 0 < len(positive) < len(steps):
        # Ties suggest a coarse clock, which may be written with more digits than it has.
        gaps = exact.floats(positive)
        tick = np.median(gaps[gaps < 1.5 * gaps.min()])
        if (abs(gaps / tick - np.rint(gaps / tick)) <= _JITTER).all():
            return float(tick)
    if steps.dtype == object:
        return 0.0
    divisor = np.gcd.reduce(positive)
    # A few gaps can share a divisor by chance, so they show no more than whole units.
    if len(np.unique(positive[:1000])) < 10:
        divisor = np.gcd(divisor, exact.step.denominator)
    return float(exact.floats(divisor))


def _spread(gaps: Floats) -> Floats:
    """Move each run of n equal timestamps to the middles of n equal parts of the shortest gap."""
    run = np.cumsum(np.append(True, gaps > 0)) - 1
    place = np.arange(len(run)) - np.searchsorted(run, run)
    return gaps + gaps[gaps > 0].min() * np.diff((place + 0.5) / np.bincount(run)[run])
