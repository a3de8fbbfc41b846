"""What one cell of a table holds: text, a date, a time, or a number as some country writes it."""

import enum
import functools
import re
from collections.abc import Callable, Sequence

MINUS = "\N{MINUS SIGN}"
GROUP_MARKS = "'\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"
# For each decimal mark, the numbers that use it.
NUMBERS = {
    mark: re.compile(
        rf"[-+{MINUS}]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{GROUP_MARKS}]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d{{1,3}})?"
    )
    for mark, other in {".": ",", ",": "."}.items()
}

MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]*\.?"
WEEKDAY = r"(?i:mon|tue|wed|thu|fri|sat|sun)[a-zA-Z]*\.?,?"
# As in "May 13 10:00:01". The year comes after the time, or not at all.
YEARLESS_DAY = rf"{MONTH} +\d\d?(?= \d\d:)"
_NTH = r"\d\d?(?:st|nd|rd|th)?"
_DAY = "|".join(
    [
        r"\d{4}[-/.]\d\d?[-/.]\d\d?",
        r"\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)",
        rf"\d{{4}}[-/]{MONTH}[-/]\d\d?",
        rf"{_NTH}(?:[-/ ]|\. ){MONTH}[-/ ](?:\d{{4}}|\d\d)",
        rf"\d\d{MONTH}\d{{4}}",
        rf"{MONTH} +{_NTH},? \d{{4}}",
        YEARLESS_DAY,
        r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?=T?[0-2]\d[0-5]\d[0-5]\d(?!\d))",
    ]
)
# This matches the shape of a time. Its fields are held to their ranges when it is read, so that
# 10:00:81 is an error, and does not pass for some other text.
_CLOCK = r"\d{1,6}:(?:\d\d:\d\d(?:[.,]\d+)?|[0-5]\d)|(?:(?<=\d{8})|(?<=\dT))\d{6}(?:[.,]\d+)?"
_ZONE = r"(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?|(?:UTC|GMT)[-+]\d|Z|UTC|MSK|(?!GET|PUT|POST)[A-Z]{2,3}T"
# A date, a time of day or both, perhaps in the brackets of a server's log.
MOMENT = re.compile(
    rf"\[?(?:{WEEKDAY} )?(?=\w)(?P<day>{_DAY})?"
    rf"(?:(?(day)(?:[T:_]|,? +(?:@ |at )?|(?<=\d{{8}})))(?P<clock>{_CLOCK})"
    rf"(?:\s?(?P<half>[AaPp])(?:[Mm]|\.[Mm]\.))?(?: ?(?P<zone>{_ZONE}))?)?(?<=[\w.])\]?"
)
# In a cell of its own, a moment may also end in its year.
MOMENT_CELL = re.compile(rf"{MOMENT.pattern}(?(clock)(?: (?P<year>\d{{4}})\]?)?)")
# A date, and after it anything that begins like a time of day.
DAY_AND_ANY_CLOCK = rf"(?:{WEEKDAY} )?(?:{_DAY}),? +(?:@ |at )?\d+:\S*"
# What begins a cell such as rt=0.25.
LABEL = r"[^\W\d][\w.-]{0,99}="
MISSING = re.compile(r"(?i:[-+]?(?:nan|nat|inf|infinity)|n/?a|null|none|#n/a|#[\w/]+[!?])")

_OTHER_MARK = {".": ",", ",": "."}
# As many numbers as there are at the start of the text, each followed by a NUL.
_RUNS = {mark: re.compile(rf"(?:(?:{form.pattern})\0)*+") for mark, form in NUMBERS.items()}


class CellKind(enum.Enum):
    TEXT = enum.auto()
    NUMBER = enum.auto()
    DAY = enum.auto()
    CLOCK = enum.auto()
    DAY_AND_CLOCK = enum.auto()


@functools.lru_cache(4096)
def kind_of(cell: str) -> CellKind:
    """What a cell looks like. An empty one is text."""
    if moment := MOMENT_CELL.fullmatch(cell.replace("\N{NO-BREAK SPACE}", " ")):
        if moment["day"]:
            return CellKind.DAY_AND_CLOCK if moment["clock"] else CellKind.DAY
        if moment["clock"] and not moment["year"]:
            return CellKind.CLOCK
    return (
        CellKind.NUMBER if any(form.fullmatch(cell) for form in NUMBERS.values()) else CellKind.TEXT
    )


def quote(cell: str, *, most: int = 40) -> str:
    """A cell as it goes in a message: short, and with control characters spelled out."""
    return repr(cell if len(cell) <= most else cell[: most - 3] + "...")


def unreadable(cell: str, wanted: str) -> ValueError:
    """The complaint about a cell that does not hold what its neighbours hold."""
    found = quote(cell) if cell else "an empty cell"
    return ValueError(f"expected {wanted}, found {found}; correct it or delete the row")


def plain_numbers(
    cells: Sequence[str], locate: Callable[[int], str], decimal: str | None, separator: str
) -> Sequence[str]:
    """The cells spelled as Python reads them, under the one decimal mark that suits them all.

    `locate` says where the cell at a position is, as in "line 7".
    """
    if decimal not in (None, *NUMBERS):
        raise ValueError(f"the decimal mark must be '.' or ',', got {decimal!r}")
    text = "\0".join([*cells, ""])
    marks = decimal or (".," if "," in text or "." in text else ".")
    fitting = {mark: _count_fitting(text, mark) for mark in marks}
    mark = max(fitting, key=fitting.__getitem__)
    if (i := fitting[mark]) < len(cells):
        wanted = f"a number with the decimal mark {mark!r}"
        is_number = kind_of(cells[i]) is CellKind.NUMBER
        fault = unreadable(cells[i], wanted if is_number else "a finite number")
        raise ValueError(f"{locate(i)}: {fault}")
    # A point groups thousands only in the countries whose spreadsheets write semicolons.
    doubtful = re.search("[.,]" if separator == ";" else ",", text)
    if doubtful and fitting.get(_OTHER_MARK[mark]) == len(cells):
        i = text.count("\0", 0, doubtful.start())
        raise ValueError(
            f"{locate(i)}: the mark in {quote(cells[i])} may be decimal or may group "
            "thousands; pass decimal='.' or decimal=','"
        )
    plain = text.translate(str.maketrans(mark + MINUS, ".-", _OTHER_MARK[mark] + GROUP_MARKS))
    return cells if plain == text else plain.split("\0")[:-1]


def _count_fitting(text: str, mark: str) -> int:
    run = _RUNS[mark].match(text)
    return text.count("\0", 0, run.end() if run else 0)
