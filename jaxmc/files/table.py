"""Split delimited text into rows, and find its separator, its header and its first row of data."""

import collections
import csv
import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxmc.files.cells import (
    DAY_AND_ANY_CLOCK,
    LABEL,
    MISSING,
    MOMENT,
    WEEKDAY,
    YEARLESS_DAY,
    CellKind,
    kind_of,
    quote,
)

_LINE = re.compile(r".*\n|.+")
# A date must not be split from a time that is malformed: alone, it would be read as midnight.
_WHOLE_MOMENT = rf"(?:{MOMENT.pattern})(?!\S)(?(clock)|(?!,? +(?:@ |at )?\d+:))"
# Between spaces, a date and its time are one cell, and so is quoted text with any label.
_WORD = re.compile(
    r'"(?P<quoted>(?:[^"\\]|\\.)*+|[^"]*)"(?!\S)'
    rf'|{LABEL}"(?:[^"\\]|\\.)*+"(?!\S)'
    rf"|{WEEKDAY} {YEARLESS_DAY} [\d:.]+(?: [A-Z]{{3,4}})? (?:19|20)\d\d(?!\S)"
    rf"|(?!(?:{WEEKDAY} )?{YEARLESS_DAY})(?:{_WHOLE_MOMENT}|{DAY_AND_ANY_CLOCK})|[^ \t\n]+"
)
# What begins a line that holds no data.
COMMENT = "|".join(
    [
        rf"(?=[#%])(?!{MISSING.pattern})[#%]+",  # A spreadsheet's #N/A is a missing value.
        r"//|```.*|sep=.$",
        r"[+|: ]*[-=]{3}[-+|=: ]*$|\(\d+ rows?\)$",  # The rules and footer of a printed table.
    ]
)
_COMMENT = re.compile(rf"\s*(?:{COMMENT})")

# In order of preference, when two read the text equally well.
_SEPARATORS = "\t;|, "
# The layout is judged from this many rows, or fewer if they hold this many cells.
SAMPLE_ROWS, _SAMPLE_CELLS = 1000, 20_000

_TIME_UNIT = r"[(\[].*[)\]]|[mnuµμ]?s(?:ecs?)?|(?:milli|micro|nano)?seconds?|min(?:ute)?s?|hours?|h"
UNIT = re.compile(rf"(?i){_TIME_UNIT}|[kmg]?b|bytes?|utc|-|")
_SUMMARY = re.compile(r"(?i)(?:grand )?totals?:?|sum:?|mean:?|average:?")

# The position and kind of each cell in a row that is not text.
Pattern = tuple[tuple[int, CellKind], ...]


class TextRow(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool


def split_rows(text: str, separator: str, *, strict: bool = True) -> Iterator[TextRow]:
    """The rows that are not blank. A space as the separator stands for any run of blanks."""
    lines = (match[0] for match in _LINE.finditer(text))
    for number, line in (numbered := enumerate(lines, 1)):
        comment = _COMMENT.match(line)
        line = line[comment.end() :] if comment else line
        if separator == " ":
            cells = _split_at_blanks(line)
        elif comment or '"' not in line:
            cells = line.split(separator)
        else:
            cells = _split_quoted(number, line, numbered, separator, strict)
        cells = [*map(str.strip, cells)]
        if any(cells):
            yield TextRow(number, cells, bool(comment))


def _split_at_blanks(line: str) -> list[str]:
    # A spreadsheet takes a line with no separator as one cell, and may put it in quotes.
    if line.startswith('"') and line.count('"') == 2 and line.rstrip().endswith('"'):
        line = line.replace('"', "")
    if line.isascii() and ":" not in line and '"' not in line:
        return line.split()
    return [word[0] if word["quoted"] is None else word["quoted"] for word in _WORD.finditer(line)]


def _split_quoted(
    number: int, line: str, rest: Iterator[tuple[int, str]], separator: str, strict: bool
) -> list[str]:
    """Split one row, taking more lines from `rest` while a quoted cell is open."""

    def lines() -> Iterator[str]:
        yield line.rstrip(" \n") + "\n"
        for _, further in rest:
            yield further

    try:
        return next(csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=strict))
    except csv.Error as error:
        if not strict:
            return []
        raise ValueError(f"line {number}: a quotation mark is unmatched ({error})") from error


@dataclasses.dataclass(frozen=True)
class TextTable:
    """Where the data are in a text, and what their columns hold.

    `names` is empty without a header, and `units` without a row of units below it. `sample` holds
    the first rows that are typical, and `above` is the row just above the data.
    """

    text: str
    separator: str
    first_line: int
    names: list[str]
    units: list[str]
    kinds: list[CellKind]
    sample: list[TextRow]
    above: TextRow | None

    @property
    def has_index(self) -> bool:
        """Whether the first column alone has no name, like the index of a data frame."""
        return [name == "" for name in self.names] == [True] + [False] * (len(self.kinds) - 1)

    def rows(self, skipped: collections.Counter[str] | None = None) -> Iterator[TextRow]:
        """The rows of data. Repeated headers and a last row of totals are counted in `skipped`."""
        skipped = collections.Counter() if skipped is None else skipped
        last = None
        for row in split_rows(self.text, self.separator):
            if row.line < self.first_line or row.is_comment:
                continue
            if row.cells == self.names:
                skipped["repeated header"] += 1
                continue
            if last:
                yield last
            last = row
        if last and self.is_summary(last):
            skipped["totals"] += 1
        elif last:
            yield last

    def is_summary(self, row: TextRow) -> bool:
        """Whether a last row holds totals."""
        labels = {cell for typical in self.sample[:-1] for cell in typical.cells}
        return any(_SUMMARY.fullmatch(cell) and cell not in labels for cell in row.cells)


def find_table(text: str, separator: str | None = None, decimal: str | None = None) -> TextTable:
    """Try each separator, and keep the one that explains the most of the text."""
    if not text or text.isspace():
        raise ValueError("the file is empty")
    if separator is not None and (len(separator) != 1 or separator in '"\n\r'):
        raise ValueError(f"the separator must be one character, got {separator!r}")
    if text.lstrip().startswith(("{", "[{", "[[")):
        raise ValueError("this looks like JSON or a printed list; save it as delimited text")
    if declared := re.match(r"sep=(.)\n", text):
        separator = separator or declared[1]
    candidates = separator or [mark for mark in _SEPARATORS if mark in text or mark == " "]
    tables = {mark: table for mark in candidates if (table := _read_with(text, mark))}
    if not tables:
        raise ValueError(f"found no numbers or dates; the file begins {quote(text.lstrip())}")
    merits = {mark: _merit(table) for mark, table in tables.items()}
    best = tables[max(merits, key=merits.__getitem__)]
    if best.separator == "," and len(best.kinds) > 1:
        if merits[","] == merits.get(" ") and not best.names:
            return _settle_comma(best, tables[" "], decimal)
        _check_commas(best)
    return best


def _read_with(text: str, separator: str) -> TextTable | None:
    rows, cells = [], 0
    for row in split_rows(text, separator, strict=False):
        rows.append(row)
        cells += len(row.cells)
        if len(rows) == SAMPLE_ROWS or cells > _SAMPLE_CELLS:
            break
    patterns = [() if row.is_comment else _pattern(row) for row in rows]
    counts = collections.Counter(reversed(patterns))
    typical = max(counts, key=lambda pattern: counts[pattern] * len(pattern), default=())
    if not typical:
        return None
    sample = [row for row, pattern in zip(rows, patterns, strict=True) if pattern == typical]
    width = collections.Counter(extent(row.cells) for row in sample).most_common(1)[0][0]
    start = patterns.index(typical)
    while start and _is_damaged(rows, start - 1, typical):
        start -= 1
    start += _is_numbered_header(rows[start].cells) and start + 1 < len(rows)
    heading = [row for row in rows[:start] if not all(map(UNIT.fullmatch, row.cells))]
    names = heading[-1].cells if heading else []
    if width == 1 and separator == " " and names:
        names = [" ".join(names)]
    if separator == " " and len(names) == width + 1:
        names = _join_date_and_time(names)
    if len(names) < width or (separator == " " and len(names) > width):
        names = []
    # In "time, s" the comma is punctuation.
    if separator == "," and len(names) == 2 and re.fullmatch(_TIME_UNIT, names[1]):
        names = [] if ", ".join(names) in text else names
    valued = dict(typical)
    kinds = [valued.get(j, CellKind.TEXT) for j in range(max(width, extent(names)))]
    above = rows[start - 1] if start and rows[start - 1].line + 1 == rows[start].line else None
    units = next((row.cells for row in rows[:start] if names and row.line > heading[-1].line), [])
    return TextTable(text, separator, rows[start].line, names, units, kinds, sample, above)


def _join_date_and_time(names: list[str]) -> list[str]:
    """Between blanks a date and its time are one cell, so their two headings become one."""
    joined = re.sub(r"(?i)(?<!\S)(date)\n(time)(?!\S)", r"\1 \2", "\n".join(names), count=1)
    return joined.split("\n")


def extent(cells: list[str]) -> int:
    """The number of cells, not counting empty ones at the end."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def _pattern(row: TextRow) -> Pattern:
    return tuple(
        pair for pair in enumerate(map(kind_of, row.cells)) if pair[1] is not CellKind.TEXT
    )


def _is_numbered_header(cells: list[str]) -> bool:
    """Whether this is the row ",0,1,2" that pandas writes above unnamed columns."""
    return cells == ["", *map(str, range(len(cells) - 1))]


def _is_damaged(rows: list[TextRow], i: int, typical: Pattern) -> bool:
    """Whether a row above the typical ones is data too. Skipping it as a title would hide it."""
    row = rows[i]
    if row.is_comment or _is_numbered_header(row.cells):
        return False
    pairs = [(row.cells[j], kind) for j, kind in typical if j < len(row.cells)]
    if any(MISSING.fullmatch(cell) for cell, _ in pairs) or kind_of(row.cells[0]) is typical[0][1]:
        return True
    fitting = [kind for cell, kind in pairs if kind_of(cell) is kind]
    # Above a blank line, it takes more to be data: "Exported,2024-05-01 10:00" is a title.
    if row.line + 1 < rows[i + 1].line:
        is_as_wide = extent(row.cells) == extent(rows[i + 1].cells) > 2
        return is_as_wide and (len(fitting) > 1 or CellKind.DAY_AND_CLOCK in fitting)
    if fitting or any(_is_mostly_digits(cell) or _is_like_a_moment(cell) for cell, _ in pairs):
        return True
    # "about 0.5" could be a title, unless there is already a heading right above it.
    is_headed = i > 0 and rows[i - 1].line + 1 == row.line
    return is_headed and any(re.search(r"(?<!\S)\d+[.,]\d+(?!\S)", cell) for cell in row.cells)


def _is_mostly_digits(cell: str) -> bool:
    """True of "0.25 s" and "1..5", but not of a name like "p99"."""
    return not cell[:1].isalpha() and sum(map(str.isdigit, cell)) > sum(map(str.isalpha, cell))


def _is_like_a_moment(cell: str) -> bool:
    """Whether a cell begins with a date and a time, however wrong the time may be."""
    return re.match(DAY_AND_ANY_CLOCK, cell) is not None


def _merit(table: TextTable) -> tuple[bool, bool, int]:
    """A header that fits, a value in front, and the number of characters read as values."""
    values = [j for j, kind in enumerate(table.kinds) if kind is not CellKind.TEXT]
    covered = sum(len(row.cells[j]) + 1 for row in table.sample for j in values)
    # A title can have as many words as there are columns, so blanks prove less.
    is_headed = bool(table.names) and len(table.kinds) > 1 and table.separator != " "
    return is_headed, 0 in values, covered


def _settle_comma(split: TextTable, whole: TextTable, decimal: str | None) -> TextTable:
    """Decide whether "12,5" is two values or one."""
    if decimal is not None:
        return whole if decimal == "," else split
    has_padding = any(re.fullmatch(r"0\d+", cell) for row in split.sample for cell in row.cells[1:])
    if has_padding or (whole.names and whole.above):
        return whole
    if len(whole.kinds) == 1 and any(", " in row.cells[0] for row in whole.sample):
        return whole
    line, cells, _ = whole.sample[0]
    raise ValueError(
        f"line {line}: the comma in {quote(cells[0])} may be a decimal mark or a separator; "
        "pass decimal=',' or separator=','"
    )


def _check_commas(table: TextTable) -> None:
    """Refuse rows wider than their header, as unquoted decimal commas make them."""
    above = table.above
    if not above or above.is_comment or not 1 < len(above.cells) < len(table.kinds):
        return
    if not any(" " in cell for cell in above.cells):
        raise ValueError(
            f"line {above.line} names {len(above.cells)} columns, but the rows below it have "
            f"{len(table.kinds)}; put quotes around values that hold a comma"
        )
