"""Which rows are requests: those that `where` selects, but no steps of jobs or unstarted jobs."""

import collections
import dataclasses
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmc.files.cells import quote
from jaxmc.files.choices import Unit
from jaxmc.files.log import Floats
from jaxmc.files.logs.columns import look_up
from jaxmc.files.logs.formats import SWF
from jaxmc.files.logs.sheet import Cells, Mask, ReadingReport, Sheet, Where

# A job that was preempted has a row for the whole, and a row with such a status for each part.
_SWF_PARTS, _SWF_CANCELLED = ["2", "3", "4"], "5"
# The steps that Slurm adds to a job by itself. The last is as sacct cuts it short.
_OWN_STEPS = ["batch", "extern", "interactive", "interacti+"]
_COMPARISON = re.compile(r"(?s)([^=]+?)(!?)=(.*)")
_FORMS = "where= takes COLUMN=VALUE or COLUMN!=VALUE"
_NOT_STARTED = re.compile(r"(?i)(?:pending|cancel|queued|held|revoked|deadline|skipped).*|PD|CA")


class Condition(NamedTuple):
    """A row is selected if its cell in `column` is one of any `wanted`, and is not `unwanted`."""

    column: int
    wanted: set[str]
    unwanted: set[str]

    def holds(self, cell: str) -> bool:
        cell = unicodedata.normalize("NFC", cell)
        return (cell in self.wanted or not self.wanted) and cell not in self.unwanted


def conditions_of(sheet: Sheet, where: Where | None) -> list[Condition]:
    """One condition for each column that `where` names."""
    found: dict[int, Condition] = {}
    for column, is_wanted, value in _comparisons(where):
        # Headings match whatever their punctuation, so code>=400 could pass for code=400.
        if str(column).endswith(tuple("<>~!=")) and column not in sheet.names:
            raise ValueError(f"{_FORMS}, but there is no column {column!r}")
        is_position = str(column).removeprefix("-").isdecimal() and column not in sheet.names
        j = look_up(sheet, int(column) if is_position else column)
        condition = found.setdefault(j, Condition(j, set(), set()))
        text = unicodedata.normalize("NFC", str(value)).strip()
        texts = condition.wanted if is_wanted else condition.unwanted
        texts.add(text.removeprefix(sheet.labels.get(j, "")))
    return list(found.values())


def _comparisons(where: Where | None) -> Iterable[tuple[Any, bool, Any]]:
    """Each column, whether it must equal a value or differ from it, and that value."""
    if isinstance(where, Mapping):
        for column, given in where.items():
            values = given if isinstance(given, list | tuple | set | frozenset) else [given]
            if not values or not all(isinstance(v, str | int | float | np.generic) for v in values):
                raise ValueError(f"where compares {column!r} with text, but got {given!r}")
            yield from ((column, True, value) for value in values)
        return
    for text in [] if where is None else where if isinstance(where, list | tuple) else [where]:
        if not (parts := isinstance(text, str) and _COMPARISON.fullmatch(text)):
            raise ValueError(f"{_FORMS}, got {text!r}")
        yield parts[1].strip(), not parts[2], parts[3]


def with_selected_sample(sheet: Sheet, conditions: list[Condition]) -> Sheet:
    """The sheet, with only such examples as meet the conditions, if there are enough of those."""
    sample = [row for row in sheet.sample if all(c.holds(row[c.column]) for c in conditions)]
    return dataclasses.replace(sheet, sample=sample if len(sample) > 1 else sheet.sample)


def is_selected(sheet: Sheet, condition: Condition, cells: Cells) -> Mask:
    """Which rows meet a condition. That none does is likely a slip of the pen."""
    if not (holds := cells.map(condition.holds, bool)).any():
        usual = [quote(cell) for cell, _ in collections.Counter(cells.text).most_common(13)]
        raise ValueError(
            f"no row meets the condition on column {sheet.label(condition.column)}, which holds: "
            f"{', '.join(usual[:12] + ['...'] * (len(usual) > 12))}"
        )
    return holds


def is_part_of_job(
    sheet: Sheet, job: Cells | None, name: Cells | None, report: ReadingReport
) -> Mask:
    """Which rows only describe a part of another row's job, by the columns of its ID and name."""
    is_own = None if name is None else np.isin(name.text, _OWN_STEPS)
    if job is None:
        if is_own is not None and is_own.any():
            advice = "the steps of srun count as jobs; add JobID, or export with sacct -X"
            report.warn("steps", f"without a column JobID, {advice}")
        return np.zeros(1, bool) if is_own is None else is_own
    if sheet.format == SWF:
        return np.isin(job.text, _SWF_PARTS)
    return _is_step(job) | _is_cut_step(job, is_own, report)


def _is_step(ids: Cells) -> Mask:
    """700.batch is a step. So is 700.0, if there is a job 700: it may be a number otherwise."""
    if "." not in "".join(ids.text):
        return np.zeros(len(ids), bool)
    jobs, _, steps = pd.Series(ids.text).str.partition(".").T.to_numpy(object)
    is_own, is_whole = np.isin(steps, _OWN_STEPS), steps == ""
    has_job = pd.Series(jobs).isin(jobs[is_own | is_whole]).to_numpy()
    return is_own | (has_job & ~is_whole & is_whole.any())


def _is_cut_step(ids: Cells, is_own: Mask | None, report: ReadingReport) -> Mask:
    """In fixed widths, sacct ends a long ID in "+", often before the point that marks a step.

    Steps follow their job, and Slurm's own come first. So a row with such an ID is a step if it has
    the name of one, or if it continues the ID of a job that is whole, or is known to have steps.
    """
    is_step = np.zeros(len(ids), bool)
    if "+\0" not in "\0".join([*ids.text, ""]):
        return is_step
    own = [False] * (len(ids) + 1) if is_own is None else [*is_own, False]
    parent, is_unsure = "", False
    for i, text in enumerate(ids.text):
        stem = text.removesuffix("+").partition(".")[0]
        if not text.endswith("+"):
            parent = stem
        elif own[i] or (not own[i + 1] and parent.startswith(stem)):
            is_step[i] = True
        else:
            parent = stem if own[i + 1] else ""
            is_unsure |= is_own is None and i > 0 and text == ids.text[i - 1]
    if is_unsure:
        advice = "add JobName, or export with sacct -X or -P"
        report.warn("steps", f"the JobIDs are cut short, so steps may count as jobs; {advice}")
    return is_step


def starts_too_early(waits: Floats, unit: Unit | None, starts: Cells) -> Mask:
    """Which rows start before they arrive, as those do that have a placeholder for a start.

    If most do, then the two columns are on different clocks, unless those rows share one value.
    """
    # Less than a second comes of rounding, or of the clocks of two machines.
    is_early = waits <= -1 if unit == "s" else waits < 0
    # Without a date of its own, such a placeholder seems to be the next midnight.
    is_early |= (waits > 3600) & np.isin(starts.text, ["0:00:00", "00:00:00"])
    if 2 * is_early.sum() <= np.isfinite(waits).sum():
        return is_early
    ((usual, count),) = collections.Counter(starts.text[is_early]).most_common(1)
    return is_early & (starts.text == usual) & (2 * count > is_early.sum() > 1)


def never_started(sheet: Sheet, services: Floats, marks: list[Cells], state: Cells | None) -> Mask:
    """Which rows took no time, and are empty in one of the `marks` or have a `state` to match."""
    rows = np.flatnonzero(services == 0)
    found = np.zeros(len(services), bool)
    for cells in marks:
        found[rows] |= cells[rows].is_empty()
    if state is not None:
        pattern = re.compile(_SWF_CANCELLED) if sheet.format == SWF else _NOT_STARTED
        found[rows] |= np.array([bool(pattern.fullmatch(cell)) for cell in state.text[rows]], bool)
    return found
