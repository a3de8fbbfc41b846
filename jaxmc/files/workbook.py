"""A sheet of an .xlsx workbook as tab-separated text, which every reader of tables then takes.

Each row becomes one line, so that a complaint about line 7 is one about row 7.
"""

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxmc.core.limits import warn_caller
from jaxmc.files.cells import CellKind, kind_of, quote
from jaxmc.files.disk import check_length, check_size, decode, library_errors
from jaxmc.files.table import COMMENT, SAMPLE_ROWS

# A spreadsheet has room for so many rows.
_MOST_ROWS = 2**20
# The empty cells to the left of a full one count too, since they take time to pass.
MAX_CELLS = 2**25

_NEEDS_QUOTES = re.compile(rf'{COMMENT}|[{{\[]|.*"')
_ROW_TAG = re.compile(rb"(<(?:\w+:)?row)[ >]")


class Worksheet(NamedTuple):
    """The name and the text of a sheet."""

    name: str
    text: str


def read_worksheet(
    data: bytes, name: str | None, *, decimal: str | None, max_rows: int = _MOST_ROWS
) -> Worksheet | None:
    """The sheet of that name, or the first that holds data. None if this is no workbook.

    Numbers get the `decimal` mark. A formula gives the value that was saved with it.
    """
    if not (data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data):
        if name is not None:
            raise ValueError("sheet= applies to .xlsx workbooks, and this is none")
        return None
    import openpyxl

    # The warnings are of styles and extensions, which hold no data.
    with library_errors("workbook"), warnings.catch_warnings(action="ignore"):
        _check_archive(data, max_rows)
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
        with contextlib.closing(book):
            chosen, *others = _candidates(book.worksheets, name)
            text = _as_text(list(_rows(chosen, max_rows)), decimal or ".")
    if others:
        listed = ", ".join(quote(sheet.title) for sheet in others[:12])
        warn_caller(
            f"only the sheet {quote(chosen.title)} was read, and not {listed}; "
            "pass sheet= to say which is meant",
            UserWarning,
        )
    return Worksheet(chosen.title, decode(text.encode(errors="replace"), "utf-8"))


def _check_archive(data: bytes, max_rows: int) -> None:
    """Refuse a workbook that is too large, in a small part of the time that parsing it takes."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        sheets = [name for name in archive.namelist() if re.search(r"sheets/[^/]*\.xml$", name)]
        rows = [_count_rows(archive.read(name)) for name in sheets]
    # A long sheet beside a short one may not be the one to read.
    check_length(min(rows, default=0), max_rows)
    check_length(max(rows, default=0), max(max_rows, _MOST_ROWS))


def _count_rows(xml: bytes) -> int:
    """Some programs give the tags a prefix, as in <x:row>."""
    tag = _ROW_TAG.search(xml)
    return sum(xml.count(tag[1] + end) for end in (b" ", b">")) if tag else 0


def _candidates(sheets: list[Any], name: str | None) -> list[Any]:
    """The sheets that may be meant, of which the first is read."""
    for sheet in sheets:
        sheet.reset_dimensions()  # Many programs write wrong ones.
    if name is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        return [sheet for sheet in visible if _holds_data(sheet)] or sheets[:1]
    found = [sheet for sheet in sheets if sheet.title.casefold() == str(name).casefold()]
    if not found:
        listed = ", ".join(quote(sheet.title) for sheet in sheets[:24])
        raise ValueError(f"there is no sheet {name!r}; the sheets are: {listed}")
    return found


def _holds_data(sheet: Any) -> bool:
    """Whether two rows have a number or a time, where a cover sheet may have a date."""

    def is_value(cell: Any) -> bool:
        return cell is not None and kind_of(str(cell)) is not CellKind.TEXT

    rows = itertools.islice(sheet.iter_rows(values_only=True), SAMPLE_ROWS)
    return len([*itertools.islice((row for row in rows if any(map(is_value, row))), 2)]) == 2


def _rows(sheet: Any, max_rows: int) -> Iterator[tuple[Any, ...]]:
    """A small file can hold a far cell, or use one long text many times, so this counts them."""
    cells = letters = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        check_length(number, max_rows)
        if (cells := cells + len(row)) > MAX_CELLS:
            raise ValueError(f"the sheet has more cells than the limit of {MAX_CELLS:,}")
        check_size(letters := letters + sum(len(cell) for cell in row if type(cell) is str))
        yield row


def _as_text(rows: list[tuple[Any, ...]], decimal: str) -> str:
    # A workbook stores a date as its midnight, so only the whole column shows that it has no times.
    timed = {
        j
        for row in rows
        for j, cell in enumerate(row)
        if type(cell) is datetime.datetime and cell.time() != datetime.time()
    }

    def spell(j: int, cell: Any) -> str:
        if isinstance(cell, str):
            cell = " ".join(re.split(r"[\t\n\r]+", cell)).strip()
            return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.match(cell) else cell
        if isinstance(cell, float):
            return repr(cell).replace(".", decimal)
        if isinstance(cell, datetime.timedelta):
            return _as_clock(cell)
        if isinstance(cell, datetime.datetime) and j not in timed:
            return str(cell.date())
        return "" if cell is None else str(cell)

    return "\n".join("\t".join(itertools.starmap(spell, enumerate(row))) for row in rows)


def _as_clock(duration: datetime.timedelta) -> str:
    """As a spreadsheet shows it, with hours past 24."""
    hours, rest = divmod(abs(duration), datetime.timedelta(hours=1))
    return f"{'-' * (duration.days < 0)}{hours}{str(rest)[1:]}"
