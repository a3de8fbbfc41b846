"""Units of time, the numbers that count them, and durations that carry their own."""

import functools
import math
import re
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.files.cells import CellKind, plain_numbers, quote, unreadable
from jaxmc.files.choices import Unit
from jaxmc.files.log import Floats
from jaxmc.files.logs.sheet import Cells, Sheet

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
_TERM = re.compile(rf"({_AMOUNT})\s?([^\W\d_]+)")
# As in 120ms, 1h2m3.5s, "1 day," and ISO 8601's PT1M30S, where an M before the T means months.
_TERMS = re.compile(rf"(?:P(?![\d.]*[MY])T?)?(?>{_AMOUNT}\s?[^\W\d_]+,?\s?)+")
# Cells as stored durations are spelled, each followed by a NUL. These are read without a cache.
_SECONDS_RUN = re.compile(r"(?:[0-9]{1,20}\.[0-9]+s\0)*+")
# As in 03:46:47 and 46:47.5, perhaps after days: 1-03:46:47, 1.03:46:47, "1 days 03:46:47".
_CLOCK = re.compile(r"(?:(\d+)(?:[-+.]| days?,? |d ?))?(\d+):(\d\d)(?::(\d\d))?([.,]\d+)?")


class ExactNumbers(NamedTuple):
    """Numbers as `counts` times `step`, so that their differences are not rounded.

    The counts are 64-bit integers where that is enough, and `Decimal` objects otherwise.
    """

    counts: NDArray[Any]
    step: Fraction

    def floats(self, counts: Any) -> Floats:
        """The values of these counts, or of their differences."""
        return np.asarray(counts).astype(float) * self.step.numerator / self.step.denominator

    def in_seconds(self, unit: Unit) -> "ExactNumbers":
        """The same times in seconds, if they are now in `unit`."""
        return ExactNumbers(self.counts, self.step * SECONDS[unit])


def read_numbers(cells: Cells, sheet: Sheet, decimal: str | None) -> tuple[Floats, list[str]]:
    """The values of the cells, and their text as Python reads it."""
    plain = list(plain_numbers(cells.text.tolist(), cells.place, decimal, sheet.separator))
    values = np.fromiter(map(float, plain), float, len(plain))
    cells.refuse(np.isinf(values), "is too large")
    return values, plain


def exactly(values: Floats, plain: list[str]) -> ExactNumbers:
    """What `read_numbers` found, with every digit."""
    if max(map(len, plain)) <= _SAFE_LENGTH:
        for scale in (10**places for places in range(_SAFE_LENGTH)):
            if abs(values).max() >= _SAFE_SIZE / scale:
                break
            if ((counts := np.rint(values * scale)) / scale == values).all():
                return ExactNumbers(counts.astype(np.int64), Fraction(1, scale))
    if abs(values).max() < 2**62 and "".join(plain).isdigit():
        return ExactNumbers(np.fromiter(map(int, plain), np.int64, len(plain)), Fraction(1))
    return ExactNumbers(np.fromiter(map(Decimal, plain), object, len(plain)), Fraction(1))


def rounded(*arrays: Floats) -> list[ExactNumbers]:
    """Floats as counts of one decimal step, so that times that are equal but for rounding tie."""
    largest = max(float(abs(values).max()) for values in arrays) or 1.0
    scale = Fraction(10) ** min(math.floor(math.log10(_SAFE_SIZE / 8 / largest)), _SAFE_LENGTH)
    counts = (np.rint(values * float(scale)).astype(np.int64) for values in arrays)
    return [ExactNumbers(each, 1 / scale) for each in counts]


def stated_unit(sheet: Sheet, j: int) -> Unit | None:
    """The unit in a column's heading, as in "duration_ms" or "Time (s)", or in the row below."""
    for text in (sheet.units.get(j, ""), sheet.names[j]):
        words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text))
        # "min_time" is no unit, "tokens_per_s" is a rate, and nginx's "msec" holds seconds.
        if "per" in words or "/" in text or words == ["msec"]:
            continue
        for word in words[-1:] + [word for word in words if len(word) > 4]:
            if (unit := unit_called(word)) and word.lower() not in ("m", "d", "day", "hour"):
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
    if _SECONDS_RUN.fullmatch("\0".join([*cells.text, ""])):
        return np.array([float(cell[:-1]) for cell in cells.text])
    # Slurm drops the hours of short times, and shows them for the others.
    clock_unit = "s" if any(cell.count(":") == 2 for cell in cells.text) else unit

    def read(cell: str) -> float:
        clock = _CLOCK.fullmatch(cell)
        return _clock_seconds(clock, clock_unit) if clock else _summed_seconds(cell, unit)

    seconds = cells.map(read, float)
    cells.refuse(np.isinf(seconds), "is too large")
    return seconds


def sampled_durations(sheet: Sheet, j: int) -> Floats | None:
    """The first seconds of a column of text such as 1.5s, or None if it holds anything else."""
    if sheet.kinds[j] is not CellKind.TEXT:
        return None
    cells = Cells(np.array(sheet.examples(j), object), np.arange(len(sheet.sample)))
    cells = cells[~cells.is_empty()]
    try:
        return read_durations(cells, None) if len(cells) else None
    except ValueError:
        return None


def duration_in_seconds(text: str) -> float:
    """One duration as a user types it, such as 20s, 4min or 0:04:00. A bare number is seconds."""
    clock = _CLOCK.fullmatch(text := text.strip())
    if clock and not clock[4]:
        raise ValueError(f"{quote(text)} may be minutes or hours; write 4min30s, or 0:04:30")
    return _clock_seconds(clock, "s") if clock else _summed_seconds(text, "s")


def _clock_seconds(clock: re.Match[str], unit: Unit | None) -> float:
    days, first, second, third, fraction = (float(n.replace(",", ".")) for n in clock.groups("0"))
    if second >= 60 or third >= 60:
        raise ValueError(f"{quote(clock[0])} has more than 59 minutes or seconds")
    if clock[1] and first >= 24:
        raise ValueError(f"{quote(clock[0])} has more than 23 hours after its days")
    if clock[4] or clock[1] or (unit in ("min", "h") and not clock[5]):
        return 86400 * days + 3600 * first + 60 * second + third + fraction
    if unit != "s" and not clock[5]:
        raise ValueError(
            f"{quote(clock[0])} may be minutes and seconds, or hours and minutes; "
            "pass service_unit='s' or service_unit='min'"
        )
    return 60 * first + second + fraction


def _summed_seconds(cell: str, unit: Unit | None) -> float:
    """pandas.Timedelta would do, but that it reads "1,5 min" as 15 minutes and P1M as one."""
    if re.search(r"\d,\d{3}(?!\d)", cell):
        raise ValueError(f"{quote(cell)} has a comma that may group thousands; write 1200 or 1.2")
    if re.fullmatch(_AMOUNT, cell):
        if (amount := float(cell.replace(",", "."))) and unit is None:
            raise ValueError(f"{quote(cell)} has no unit, unlike other rows; pass service_unit=")
        return to_seconds(amount, unit or "s")
    seconds = 0.0
    for text, word in _TERM.findall(cell) if _TERMS.fullmatch(cell) else [("", "")]:
        if not (named := unit_called(word.removesuffix("T"))):
            raise unreadable(cell, "a duration like 1.5, 120ms or 1-03:46:47")
        seconds += to_seconds(float(text.replace(",", ".")), named)
    return seconds


def to_seconds(amounts: Any, unit: Unit) -> Any:
    """Convert with one rounding, so that 120 ms is the float nearest to 0.12."""
    return amounts * SECONDS[unit].numerator / SECONDS[unit].denominator


@functools.lru_cache
def unit_called(word: str) -> Unit | None:
    """The unit that a word such as "ms" or "hours" names."""
    return next((u for u, names in _SPELLINGS.items() if re.fullmatch(names, word.lower())), None)
