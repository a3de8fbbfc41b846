"""Numbers as different countries write them."""

import re
from collections.abc import Callable, Sequence

from jaxmc.files.cells import GROUP_MARKS, MINUS, NUMBERS, Kind, kind_of, quote, unreadable

_OTHER_MARK = {".": ",", ",": "."}
# As many numbers as there are at the start of the text, each followed by a NUL.
_RUNS = {mark: re.compile(rf"(?:(?:{form.pattern})\0)*+") for mark, form in NUMBERS.items()}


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
        is_number = kind_of(cells[i]) is Kind.NUMBER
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
