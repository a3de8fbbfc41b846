"""What the parts of the reader share: the options, and a log as named columns of text."""

import collections
import dataclasses
import re
import zoneinfo
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmc.files.cells import CellKind, kind_of, quote, unreadable
from jaxmc.files.choices import Meaning, Stamps, Ties, Unit
from jaxmc.files.disk import Source

Mask = NDArray[np.bool]
Integers = NDArray[np.int64]
Texts = NDArray[np.object_]

_EMPTY = re.compile(r"(?i)|-+|nan|nat|<?n/?a>?|null|none|nil|unknown|invalid|\\n|#n/a|#[\w/]+[!?]")

# How the dates begin that programs write for "never".
_NEVER = ["0000-", "0001-", "9999-"]

Column = str | int
Where = Mapping[Any, Any] | str | Sequence[str]


def usual_kind(cells: Iterable[str]) -> CellKind:
    """The kind of most of the cells that are filled."""
    counts = collections.Counter(map(kind_of, filter(None, cells)))
    return max(counts, key=counts.__getitem__, default=CellKind.TEXT)


@dataclasses.dataclass(frozen=True)
class Cells:
    """The text of a column, with the number of the line, record or row that each cell is on."""

    text: Texts
    lines: Integers
    noun: str = "line"

    def __len__(self) -> int:
        return len(self.text)

    def __getitem__(self, rows: Any) -> Self:
        return dataclasses.replace(self, text=self.text[rows], lines=self.lines[rows])

    def with_text(self, text: Texts) -> Self:
        """Other text in the same places."""
        return dataclasses.replace(self, text=text)

    def place(self, i: Any) -> str:
        """Where a cell is, as in "line 7"."""
        return f"{self.noun} {self.lines[i]}"

    def unreadable(self, i: Any, wanted: str) -> ValueError:
        """The complaint about a cell that does not hold what it should."""
        return ValueError(f"{self.place(i)}: {unreadable(self.text[i], wanted)}")

    def complaint(self, i: Any, fault: str) -> ValueError:
        """The error that names a cell, and what is wrong with it."""
        return ValueError(f"{self.place(i)}: {quote(self.text[i])} {fault}")

    def refuse(self, is_bad: Mask, fault: str) -> None:
        """Complain of the first bad cell, if there is one."""
        if is_bad.any():
            raise self.complaint(is_bad.argmax(), fault)

    def map(self, function: Callable[[str], Any], dtype: type = object) -> NDArray[Any]:
        """Apply a function once to each distinct cell. Its complaints get the cell's place."""
        codes, distinct = pd.factorize(self.text)
        values = []
        try:
            for cell in distinct:
                values.append(function(cell))
        except ValueError as error:
            raise ValueError(f"{self.place((codes == len(values)).argmax())}: {error}") from None
        return np.array(values, dtype)[codes]

    def is_empty(self) -> Mask:
        """Which cells hold nothing, or a word for nothing such as NaN, "-" or 0001-01-01."""
        heads = self.text.astype("U5")
        is_empty, unsure = np.isin(heads, _NEVER), heads.astype("U1")
        unsure = (unsure < "0") | (unsure > "9")
        is_empty[unsure] = self[unsure].map(_EMPTY.fullmatch, bool)
        return is_empty


@dataclasses.dataclass
class ReadingReport:
    """What the reader has worked out, assumed and left out so far. It ends up in the `Log`."""

    notes: dict[str, str] = dataclasses.field(default_factory=dict)
    left_out: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def warn(self, topic: str, message: str) -> None:
        """Make a note that the user must not miss."""
        self.notes[topic] = message
        self.warnings.append(message)

    def leave_out(self, rows: Mask, reason: str) -> Mask:
        """Count the rows that are marked, and return the marks."""
        self.left_out[reason] += int(rows.sum())
        return rows

    def drop(self, rows: Mask, cells: Cells, reason: str) -> Mask:
        """The same with a warning, for rows that the user may have taken for requests."""
        if self.leave_out(rows, reason).any():
            self.warnings.append(
                f"there is {reason} in {rows.sum():,} of {len(rows):,} rows, first at "
                f"{cells.place(rows.argmax())}, and they have been left out"
            )
        return rows


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The columns of a log.

    Attributes:
        format: The name of the file's format, for the user.
        names: The heading of each column, or "".
        kinds: What each column typically holds.
        sample: The first typical rows, each with a cell for every column.
        read: Reads the columns at the given positions, to the end of the file.
        units: For some columns, a unit that the file states apart from the heading.
        labels: For some columns, a label such as "rt=" that has been taken off the cells.
        separator: Of delimited text. It hints at the decimal mark.
        origin: The local time that the file's own numbers count from, if it says.
    """

    format: str
    names: list[str]
    kinds: list[CellKind]
    sample: list[list[str]]
    read: Callable[[list[int], ReadingReport], dict[int, Cells]]
    units: dict[int, str] = dataclasses.field(default_factory=dict)
    labels: dict[int, str] = dataclasses.field(default_factory=dict)
    separator: str = ","
    origin: pd.Timestamp | None = None

    def columns_of(self, kind: CellKind) -> list[int]:
        """The positions of the columns that hold this kind of value."""
        return [j for j, held in enumerate(self.kinds) if held is kind]

    def examples(self, j: int) -> list[str]:
        """The first cells of a column."""
        return [row[j] for row in self.sample]

    def label(self, j: int) -> str:
        """A column as the user knows it."""
        return quote(self.names[j]) if self.names[j] else str(j)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LogOptions:
    """`read_trace` and `read_log` say what each one means."""

    path: Source | pd.DataFrame
    max_lines: int
    column: Column | None = None
    kind: Meaning | None = None
    unit: Unit | None = None
    start: float | None = None
    ties: Ties = "keep"
    dayfirst: bool | None = None
    timezone: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    where: Where | None = None
    stamps: Stamps | None = None
    size_column: Column | None = None
    service_column: Column | None = None
    service_unit: Unit | None = None
    start_column: Column | None = None
    end_column: Column | None = None
    class_column: Column | None = None

    def __post_init__(self) -> None:
        for name, allowed in {
            "kind": (*get_args(Meaning), None),
            "ties": get_args(Ties),
            "stamps": (*get_args(Stamps), None),
            "unit": (*get_args(Unit), None),
            "service_unit": (*get_args(Unit), None),
        }.items():
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, got {getattr(self, name)!r}")
        if self.start is not None and not np.isfinite(float(self.start)):
            raise ValueError(f"start={self.start} is not a finite time")
        if self.end_column is not None and self.service_column is not None:
            raise ValueError("pass service_column= or end_column=, not both")
        if self.start_column is not None and self.end_column is None:
            raise ValueError("to read service times from start_column= also pass end_column=")

    @property
    def zone(self) -> zoneinfo.ZoneInfo | None:
        """The time zone that `timezone` names."""
        try:
            return zoneinfo.ZoneInfo(self.timezone) if self.timezone else None
        except (KeyError, ValueError, OSError) as error:
            raise ValueError(f"{self.timezone!r} is not a time zone like 'Europe/Paris'") from error
