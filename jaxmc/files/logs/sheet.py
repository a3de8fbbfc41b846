"""What every format of log is opened as: named columns of text, which are read on demand."""

import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmc.files.cells import Kind, quote, unreadable

Mask = NDArray[np.bool]
Integers = NDArray[np.int64]
Texts = NDArray[np.object_]

# Reading takes up to 600 bytes of memory a line, so this many stay within 4 GB.
MAX_LINES = 5_000_000

_EMPTY = re.compile(r"(?i)|-+|nan|nat|<?n/?a>?|null|none|nil|unknown|invalid|\\n|#n/a|#[\w/]+[!?]")
_TO_ASCII = str.maketrans("\xa0\u202f\xb5\u03bc", "  uu")
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"000000000")


def check_length(count: int, noun: str) -> None:
    """Refuse a log of `count` lines or rows if that is past the limit."""
    if count > MAX_LINES:
        raise ValueError(f"there are more {noun}s than the limit of {MAX_LINES:,}; read a part")


class Shape(NamedTuple):
    """The cells of a column that differ only in their digits, like 9:41:07 and 8:05:59.

    A column has few shapes. So a pattern is matched once for each, against `example`, and its
    spans then cut the same fields out of all the cells at once.
    """

    example: str
    rows: Integers
    letters: NDArray[np.uint8]

    def integers(self, start: int, end: int) -> Integers:
        """The digits between two places, as a number for each cell."""
        values = np.zeros(len(self.rows), np.int64)
        for place in range(start, end):
            values *= 10
            values += self.letters[:, place] - ord("0")
        return values

    def bytes(self, start: int, end: int) -> NDArray[np.bytes_]:
        """The characters between two places, for each cell."""
        return np.ascontiguousarray(self.letters[:, start:end]).view(f"S{end - start}")[:, 0]

    def texts(self, start: int, end: int) -> Texts:
        """The same as strings, which is quick if neighbours are often equal."""
        fields = self.bytes(start, end)
        changes = np.flatnonzero(np.append(True, fields[1:] != fields[:-1]))
        return fields[changes].astype(str).astype(object).repeat(np.diff([*changes, len(fields)]))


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

    def followed_by(self, other: Self) -> Self:
        """Two columns as one, so that both are read by the same conventions."""
        text, lines = np.append(self.text, other.text), np.append(self.lines, other.lines)
        return dataclasses.replace(self, text=text, lines=lines)

    def place(self, i: Any) -> str:
        """Where a cell is, as in "line 7"."""
        return f"{self.noun} {self.lines[i]}"

    def unreadable(self, i: Any, wanted: str) -> ValueError:
        """The complaint about a cell that does not hold what it should."""
        return unreadable(self.text[i], self.place(i), wanted)

    def complaint(self, i: Any, fault: str) -> ValueError:
        """The error that names a cell, and what is wrong with it."""
        return ValueError(f"{self.place(i)}: {quote(self.text[i])} {fault}")

    def refuse(self, is_bad: Mask, fault: str) -> None:
        """Complain of the first bad cell, if there is one."""
        if is_bad.any():
            raise self.complaint(is_bad.argmax(), fault)

    def map(self, function: Callable[[str], Any], dtype: type = object) -> NDArray[Any]:
        """Apply a function to the cells, once for each distinct one."""
        codes, distinct = pd.factorize(self.text)
        return np.array([*map(function, distinct)], dtype)[codes]

    def is_empty(self) -> Mask:
        """Which cells hold nothing, or a word for nothing such as NaN, "-" or Unknown."""
        is_empty = np.zeros(len(self), bool)
        unsure = self.text.astype("U1")
        unsure = (unsure < "0") | (unsure > "9")
        is_empty[unsure] = self[unsure].map(_EMPTY.fullmatch, bool)
        return is_empty

    def shapes(self) -> Iterator[Shape]:
        """The cells by their shapes, in order of first appearance."""
        text = "\0".join([*self.text, ""])
        data = (text if text.isascii() else text.translate(_TO_ASCII)).encode("ascii", "replace")
        outline, letters = data.translate(_DIGITS_TO_ZERO), np.frombuffer(data, np.uint8)
        if outline == outline[: outline.find(0) + 1] * len(self):
            codes = np.zeros(len(self), int)
        else:
            codes = pd.factorize(np.array(outline.split(b"\0")[:-1], object))[0]
        starts = np.append(0, np.flatnonzero(letters == 0) + 1)
        order, counts = np.argsort(codes, kind="stable"), np.bincount(codes)
        for end, count in zip(counts.cumsum(), counts, strict=True):
            rows = order[end - count : end]
            example = data[starts[rows[0]] : starts[rows[0] + 1] - 1].decode()
            windows = np.lib.stride_tricks.sliding_window_view(letters, len(example))
            yield Shape(example, rows, windows[starts[rows]])


@dataclasses.dataclass
class Report:
    """What the reader has worked out, assumed and left out so far. It ends up in the `Log`."""

    notes: dict[str, str] = dataclasses.field(default_factory=dict)
    left_out: dict[str, int] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def warn(self, topic: str, message: str) -> None:
        """Make a note that the user must not miss."""
        self.notes[topic] = message
        self.warnings.append(message)

    def leave_out(self, reason: str, count: Any) -> None:
        """Count rows that are not among the requests."""
        if count:
            self.left_out[reason] = self.left_out.get(reason, 0) + int(count)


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
        separator: Of delimited text. It hints at the decimal mark.
        origin: The local time that the file's own numbers count from, if it says.
    """

    format: str
    names: list[str]
    kinds: list[Kind]
    sample: list[list[str]]
    read: Callable[[list[int], Report], dict[int, Cells]]
    units: dict[int, str] = dataclasses.field(default_factory=dict)
    separator: str = ","
    origin: pd.Timestamp | None = None

    def columns_of(self, kind: Kind) -> list[int]:
        """The positions of the columns that hold this kind of value."""
        return [j for j, held in enumerate(self.kinds) if held is kind]

    def examples(self, j: int) -> list[str]:
        """The first cells of a column."""
        return [row[j] for row in self.sample]

    def label(self, j: int) -> str:
        """A column as the user knows it."""
        return quote(self.names[j]) if self.names[j] else str(j)
