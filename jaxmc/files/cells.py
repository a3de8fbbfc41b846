"""What one cell of a table holds, and numbers as different countries write them."""

import enum
import re
from collections.abc import Callable, Sequence

# Says where the cell at a position is, as in "line 7".
Locator = Callable[[int], str]

_MINUS = "\N{MINUS SIGN}"
_GROUP_MARKS = "'\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"
_OTHER_MARK = {".": ",", ",": "."}
_NUMBERS = {
    mark: re.compile(
        rf"[-+{_MINUS}]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUP_MARKS}]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d{{1,3}})?"
    )
    for mark, other in _OTHER_MARK.items()
}

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]*"
_WEEKDAY = r"(?i:mon|tue|wed|thu|fri|sat|sun)[a-zA-Z]*,? "
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[-/ ]{_MONTH}[-/ ](?:\d{{4}}|\d\d)|{_MONTH} +\d\d?,? \d{{4}}"
    r"|(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?=T?[0-2]\d[0-5]\d[0-5]\d(?!\d))"
)
_CLOCK = r"(?:\d+:[0-5]\d(?::[0-6]\d(?:[.,]\d+)?)?|(?:(?<=\d{8})|(?<=\dT))\d{6}(?:[.,]\d+)?)"
_ZONE = r"(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?|(?:UTC|GMT)[-+]\d|Z|UTC|MSK|(?!GET|PUT|POST)[A-Z]{2,3}T"
# A date, a time of day or both, perhaps in the brackets of a server's log.
MOMENT = re.compile(
    rf"\[?(?:{_WEEKDAY})?(?=\w)(?P<day>{_DAY})?(?:(?(day)(?:[T:_]|,? +|(?<=\d{{8}})))"
    rf"(?P<clock>{_CLOCK})(?:\s?(?P<half>[AaPp][Mm]))?(?: ?(?P<zone>{_ZONE}))?)?(?<=\w)\]?"
)
MISSING = re.compile(r"(?i:[-+]?(?:nan|nat|inf|infinity)|n/?a|null|none|#n/a|#[\w/]+[!?])")


class Kind(enum.Enum):
    TEXT = enum.auto()
    NUMBER = enum.auto()
    DAY = enum.auto()
    CLOCK = enum.auto()
    DAY_AND_CLOCK = enum.auto()


def kind_of(cell: str) -> Kind:
    """What a cell looks like. An empty one is text."""
    if moment := MOMENT.fullmatch(cell):
        if moment["day"]:
            return Kind.DAY_AND_CLOCK if moment["clock"] else Kind.DAY
        if moment["clock"]:
            return Kind.CLOCK
    return Kind.NUMBER if any(form.fullmatch(cell) for form in _NUMBERS.values()) else Kind.TEXT


def quote(cell: str) -> str:
    """A cell as it goes in a message: short, and with control characters spelled out."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


def unreadable(cell: str, place: str, wanted: str) -> ValueError:
    """The complaint about a cell that does not hold what its neighbours hold."""
    found = quote(cell) if cell else "an empty cell"
    return ValueError(f"{place}: expected {wanted}, found {found}; correct it or delete the row")


def plain_numbers(
    cells: Sequence[str], locate: Locator, decimal: str | None, separator: str
) -> Sequence[str]:
    """The cells spelled as Python reads them, under the one decimal mark that suits them all."""
    if decimal not in (None, *_NUMBERS):
        raise ValueError(f"the decimal mark must be '.' or ',', got {decimal!r}")
    misfits = {
        mark: next((i for i, cell in enumerate(cells) if not form.fullmatch(cell)), len(cells))
        for mark, form in _NUMBERS.items()
        if decimal in (None, mark)
    }
    mark = max(misfits, key=misfits.__getitem__)
    if (i := misfits[mark]) < len(cells):
        wanted = f"a number with the decimal mark {mark!r}"
        is_number = kind_of(cells[i]) is Kind.NUMBER
        raise unreadable(cells[i], locate(i), wanted if is_number else "a finite number")
    if misfits.get(_OTHER_MARK[mark]) == len(cells):
        # A point groups thousands only in the countries whose spreadsheets write semicolons.
        doubtful = re.compile("[.,]" if separator == ";" else ",")
        for i, cell in enumerate(cells):
            if doubtful.search(cell):
                raise ValueError(
                    f"{locate(i)}: the mark in {quote(cell)} may be decimal or may group "
                    "thousands; pass decimal='.' or decimal=','"
                )
    spelling = str.maketrans(mark + _MINUS, ".-", _OTHER_MARK[mark] + _GROUP_MARKS)
    return "\n".join(cells).translate(spelling).split("\n")
