"""Units of time, the numbers that count them, and durations that carry their own."""

import re
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.files.choices import Unit
from jaxmc.files.log import Floats
from jaxmc.files.logs.sheet import Cells, Shape, Sheet
from jaxmc.files.numerals import plain_numbers

SECONDS: dict[Unit, Fraction] = {
    "ns": Fraction(1, 10**9),
    "us": Fraction(1, 10**6),
    "ms": Fraction(1, 1000),
    "s": Fraction(1),
    "min": Fraction(60),
    "h": Fraction(3600),
    "d": Fraction(86400),
}
_SPELLINGS: dict[Unit, str] = {
    "ns": r"ns|nsecs?|nanos?|nanosec(?:ond)?s?",
    "us": r"[u\xb5\u03bc]s|[u\xb5\u03bc]secs?|micros|microsec(?:ond)?s?",
    "ms": r"ms|msecs?|millis|millisec(?:ond)?s?",
    "s": r"s|secs?|seconds?",
    "min": r"m|mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "d": r"d|days?",
}
# Unix time in seconds from July 1998 to May 2052.
_EPOCH_RANGE = 9e8, 2.6e9
# A float64 below 2^51 is rounded by too little to hide a digit, if its text is at most this long.
_SAFE_SIZE, _SAFE_LENGTH = 2**51, 17

_AMOUNT = r"(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_TERM = re.compile(rf"({_AMOUNT}) ?([a-zA-Z]+)")
# As in 120ms, 1h2m3.5s, "1 day," and ISO 8601's PT1M30S, where an M before the T means months.
_TERMS = re.compile(rf"(?:P(?![\d.]*[MY])T?)?(?>{_AMOUNT} ?[a-zA-Z]+,? ?)+")
# As in 03:46:47 and 46:47.5, perhaps after days: 1-03:46:47, 1.03:46:47, "1 days 03:46:47".
_CLOCK = re.compile(r"(?:(\d+)(?:[-+.]| days?,? |d ?))?(\d+):(\d\d)(?::(\d\d))?([.,]\d+)?")


class Exact(NamedTuple):
    """Numbers as `counts` times `step`, so that their differences are not rounded.

    The counts are 64-bit integers where that is enough, and `Decimal` objects otherwise.
    """

    counts: NDArray[Any]
    step: Fraction

    def floats(self, counts: Any) -> Floats:
        """The values of these counts, or of their differences."""
        return np.asarray(counts).astype(float) * self.step.numerator / self.step.denominator

    def in_seconds(self, unit: Unit) -> "Exact":
        """The same times in seconds, if they are now in `unit`."""
        return Exact(self.counts, self.step * SECONDS[unit])


def read_numbers(cells: Cells, sheet: Sheet, decimal: str | None) -> tuple[Floats, list[str]]:
    """The values of the cells, and their text as Python reads it."""
    plain = list(plain_numbers(cells.text.tolist(), cells.place, decimal, sheet.separator))
    values = np.fromiter(map(float, plain), float, len(plain))
    cells.refuse(np.isinf(values), "is too large")
    return values, plain


def exactly(values: Floats, plain: list[str]) -> Exact:
    """What `read_numbers` found, with every digit."""
    if max(map(len, plain)) <= _SAFE_LENGTH:
        for scale in (10**places for places in range(_SAFE_LENGTH)):
            if abs(values).max() >= _SAFE_SIZE / scale:
                break
            if ((counts := np.rint(values * scale)) / scale == values).all():
                return Exact(counts.astype(np.int64), Fraction(1, scale))
    if abs(values).max() < 2**62 and "".join(plain).isdigit():
        return Exact(np.fromiter(map(int, plain), np.int64, len(plain)), Fraction(1))
    return Exact(np.fromiter(map(Decimal, plain), object, len(plain)), Fraction(1))


def stated_unit(sheet: Sheet, j: int) -> Unit | None:
    """The unit in a column's heading, as in "duration_ms" or "Time (s)", or in the row below."""
    for text in (sheet.units.get(j, ""), sheet.names[j]):
        words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text))
        # "min_time" is no unit, "tokens_per_s" is a rate, and nginx's "msec" holds seconds.
        if "per" in words or "/" in text or words == ["msec"]:
            continue
        for word in words[-1:] + [word for word in words if len(word) > 4]:
            if (unit := _unit_called(word)) and word.lower() not in ("m", "d", "day", "hour"):
                return unit
    return None


def epoch_unit(values: Floats) -> Unit | None:
    """The unit in which all these numbers are Unix times of our era, if there is one."""
    low, high = _EPOCH_RANGE
    units: list[Unit] = ["s", "ms", "us", "ns"]
    fits = (
        u for u in units if low / SECONDS[u] <= values.min() <= values.max() < high / SECONDS[u]
    )
    return next(fits, None)


def read_durations(cells: Cells, unit: Unit | None) -> Floats:
    """The seconds in cells like 120ms or 1-03:46:47. `unit` is for those that do not tell."""
    seconds = np.zeros(len(cells))
    shapes = list(cells.shapes())
    # Slurm drops the hours of short times, and shows them for the others.
    has_hours = any(shape.example.count(":") == 2 for shape in shapes)
    for shape in shapes:
        example, group = shape.example, cells[shape.rows]
        if clock := _CLOCK.fullmatch(example):
            seconds[shape.rows] = _clock_seconds(shape, clock, group, "s" if has_hours else unit)
        elif re.search(r"\d,\d{3}(?!\d)", example):
            raise group.complaint(0, "has a comma that may group thousands; write 1200 or 1.2")
        elif re.fullmatch(_AMOUNT, example):
            amounts = _amounts(shape, 0, len(example))
            if unit is None:
                group.refuse(amounts != 0, "has no unit, unlike other rows; pass service_unit=")
            seconds[shape.rows] = to_seconds(amounts, unit or "s")
        else:
            terms = list(_TERM.finditer(example)) if _TERMS.fullmatch(example) else []
            units = [_unit_called(term[2].removesuffix("T")) for term in terms]
            if not terms or None in units:
                raise group.unreadable(0, "a duration like 1.5, 120ms or 1-03:46:47")
            for term, named in zip(terms, units, strict=True):
                seconds[shape.rows] += to_seconds(_amounts(shape, *term.span(1)), named or "s")
    cells.refuse(np.isinf(seconds), "is too large")
    return seconds


def _clock_seconds(shape: Shape, clock: re.Match[str], cells: Cells, unit: Unit | None) -> Floats:
    days, first, second, third = (
        _amounts(shape, *clock.span(k)) if clock[k] else np.zeros(len(cells)) for k in (1, 2, 3, 4)
    )
    cells.refuse((second >= 60) | (third >= 60), "has more than 59 minutes or seconds")
    fraction = _amounts(shape, *clock.span(5)) if clock[5] else 0
    if clock[4] or clock[1] or (unit in ("min", "h") and not clock[5]):
        return 86400 * days + 3600 * first + 60 * second + third + fraction
    if unit != "s" and not clock[5]:
        raise cells.complaint(
            0,
            "may be minutes and seconds, or hours and minutes; "
            "pass service_unit='s' or service_unit='min'",
        )
    return 60 * first + second + fraction


def _amounts(shape: Shape, start: int, end: int) -> Floats:
    text = shape.bytes(start, end)
    return (np.strings.replace(text, b",", b".") if b"," in text[0] else text).astype(float)


def to_seconds(amounts: Floats, unit: Unit) -> Floats:
    """Convert with one rounding, so that 120 ms is the float nearest to 0.12."""
    return amounts * SECONDS[unit].numerator / SECONDS[unit].denominator


def _unit_called(word: str) -> Unit | None:
    return next((u for u, names in _SPELLINGS.items() if re.fullmatch(names, word.lower())), None)
