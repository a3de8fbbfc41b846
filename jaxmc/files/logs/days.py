"""Times of day whose date is in other columns, or nowhere. Days must never be overlaid."""

import dataclasses
import functools
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxmc.files.cells import MONTH, WEEKDAY, CellKind
from jaxmc.files.logs.columns import words_of
from jaxmc.files.logs.dates import HOUR
from jaxmc.files.logs.sheet import Cells, Mask, Sheet, Texts

_DATE_WORDS = {"date", "day", "weekday", "dow", "datum", "fecha", "jour", "yymmdd"}
_MM, _DD, _YYYY = r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])", r"(?:19|20)\d\d"
_YEAR_FIRST = re.compile(rf"({_YYYY}|\d\d)({_MM})({_DD})")
_YEAR_LAST = re.compile(rf"({_DD})({_DD})({_YYYY}|\d\d)")
_NO_END = re.compile(r"^(?:\d\d[-/.]\d\d[-/.])?9999\b")
_LIKE_A_CLOCK = re.compile(r"\d\d?(?:[:h]\d\d|\.\d\d\.\d\d$)")
# Numbers up to this may be seconds since midnight, or times like 235959.
_LATEST_NUMBER = 240_000
# A time of day that falls behind by less is never another day. In an orderly log, by more it is.
_LEAST_FALL, _MOST_FALL = HOUR / 4, HOUR
# A log that steps back in this share of its rows was written as the requests ended.
_DISORDERLY = 0.25
# A row was only written late if one of so many rows after it is back at the front.
_NEXT_ROWS = 10


def with_true_dates(sheet: Sheet) -> Sheet:
    """Mark as dates the columns of numbers like 990308, and as text those of the year 9999."""
    clocks, kinds = sheet.columns_of(CellKind.CLOCK), list(sheet.kinds)
    for j in sheet.columns_of(CellKind.NUMBER):
        cells = [cell.removesuffix(".0") for cell in sheet.examples(j)]
        is_named = bool(words_of(sheet.names[j]) & _DATE_WORDS)
        is_year_first = _are_dates(cells, _YEAR_FIRST, is_named=is_named)
        is_long = is_year_first and len(cells[0]) == 8
        if is_named:
            is_year_last = _are_dates(cells, _YEAR_LAST, is_named=True)
            is_date = is_long or (clocks and (is_year_first or is_year_last))
        else:
            # Unlike identifiers, dates repeat.
            is_date = clocks and is_year_first and (is_long or 2 * len(set(cells)) <= len(cells))
        kinds[j] = CellKind.DAY if is_date else CellKind.NUMBER
    for j in sheet.columns_of(CellKind.DAY) + sheet.columns_of(CellKind.DAY_AND_CLOCK):
        if 2 * sum(bool(_NO_END.search(cell)) for cell in sheet.examples(j)) >= len(sheet.sample):
            kinds[j] = CellKind.TEXT
    return dataclasses.replace(sheet, kinds=kinds)


def _are_dates(cells: list[str], form: re.Pattern[str], *, is_named: bool) -> bool:
    """Whether the cells are dates of this form, even if a few are impossible, like 20240532.

    Those must get an error, and not hide the column. Without a heading that `is_named` as a date,
    the others have to repeat, which identifiers do not.
    """
    valid = [*filter(form.fullmatch, cells)]
    if len(valid) == len(cells):
        return True
    return 2 * len(valid) > len(cells) and (is_named or len(set(valid)) < len(valid))


def parts_of(sheet: Sheet, j: int, taken: list[int]) -> list[int]:
    """The columns that together tell the time in column `j`: those of the date, then the clock."""
    days, clocks = (
        [i for i in sheet.columns_of(kind) if i == j or i not in taken]
        for kind in (CellKind.DAY, CellKind.CLOCK)
    )
    if j in days and len(clocks) == 1:
        return [j, *clocks]
    # A time that cannot be read must stop the reader, not leave it with the bare dates.
    beside = [*sheet.sample[0], ""][j + 1]
    if j in days and not clocks and j + 1 not in taken and _LIKE_A_CLOCK.match(beside):
        return [j, j + 1]
    if j not in clocks:
        return [j]
    if days:
        return [min(days, key=lambda i: abs(i - j)), j]
    is_syslog = j > 1 and re.fullmatch(rf"{MONTH} \d\d?", " ".join(sheet.sample[0][j - 2 : j]))
    return [j - 2, j - 1, j] if is_syslog else [j]


def joined(sheet: Sheet, found: dict[int, Cells], parts: list[int], dayfirst: bool | None) -> Cells:
    """The cells of `parts_of` as one column."""
    texts = [found[j].text for j in parts]
    if sheet.kinds[parts[0]] is CellKind.DAY:
        texts[0] = _spelled_out(found[parts[0]], dayfirst)
    text = functools.reduce(lambda left, right: left + " " + right, texts)
    if len(parts) > 1:
        text[found[parts[-1]].is_empty()] = ""
    return found[parts[0]].with_text(text)


def calendar_columns(sheet: Sheet, parts: list[int], taken: list[int]) -> list[int]:
    """The columns that seem to tell the day, where `parts` do not."""
    if len(parts) > 1 or sheet.kinds[parts[0]] not in (CellKind.NUMBER, CellKind.CLOCK):
        return []
    has_day = "day" in map(str.lower, sheet.names)
    return [
        j
        for j, name in enumerate(sheet.names)
        if j not in parts + taken + sheet.columns_of(CellKind.CLOCK)
        and (
            sheet.kinds[j] is CellKind.DAY
            or (words_of(name) & _DATE_WORDS and "days" not in name.lower())
            or (has_day and name.lower() == "month")
            or all(re.fullmatch(WEEKDAY, cell) for cell in sheet.examples(j))
        )
    ]


def look_like_times_of_day(clocks: NDArray[np.int64]) -> bool:
    """Whether they leap by half a day or never come near 0. Either is odd for intervals."""
    leaps = abs(np.diff(clocks)).max() > 12 * HOUR
    # Among times that are in order, 0 is a placeholder.
    rest = clocks[clocks > 0]
    is_orderly = len(rest) > _NEXT_ROWS and np.mean(np.diff(rest) < 0) < _DISORDERLY
    return bool(
        clocks.max() <= 24 * HOUR and (leaps or (rest if is_orderly else clocks).min() > HOUR)
    )


def check_one_day(clocks: NDArray[np.int64], cells: Cells, calendars: list[Cells]) -> None:
    """Refuse times of day that may belong to several days."""
    for days in calendars if clocks.max() <= 24 * HOUR else []:
        days.refuse(
            days.text != days.text[0],
            "begins another day, but is not a date; write the dates like 2024-01-31",
        )
    if (restarts := _restarts(clocks)).any():
        if clocks[i := restarts.argmax()] == 0:
            fault = (
                "begins another day, or stands for no time; add the dates, or pass another column="
            )
            raise cells.complaint(i, fault)
        raise ValueError(
            f"{cells.place(i)}: the times pass midnight, or begin another day; add "
            "their dates, sort the rows if they are of one day, or pass kind='intervals'"
        )


def check_running(values: NDArray[np.float64], cells: Cells, calendars: list[Cells]) -> None:
    """Refuse numbers that start again with each date."""
    for days in calendars if values.max() <= _LATEST_NUMBER else []:
        is_new_day = np.append(False, days.text[1:] != days.text[:-1])
        rising, peak = _rising(values)
        cells.refuse(
            is_new_day & (peak - rising > np.ptp(values) / 2),
            "starts again with a new day; write the times of day like 09:30:00",
        )


def _restarts(clocks: NDArray[np.int64]) -> Mask:
    """Which rows fall far behind, as by half of the span, with no quick return to the front."""
    (rising, peak), span = _rising(clocks), np.ptp(clocks)
    is_orderly = np.mean(np.diff(rising) < 0) < _DISORDERLY
    most_fall, front = (_MOST_FALL, span / 100) if is_orderly else (None, span / 10)
    restarts = peak - rising > np.clip(span / 2, _LEAST_FALL, most_fall)
    for k in range(1, min(_NEXT_ROWS, len(clocks) // _NEXT_ROWS) + 1):
        restarts[:-k] &= abs(rising[k:] - peak[:-k]) > front
    return restarts


def _rising(times: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The times, negated if they clearly run newest first, and the latest up to each row."""
    steps = np.diff(times)
    rising = -times if (steps < 0).sum() > 1.5 * (steps > 0).sum() else times
    return rising, np.maximum.accumulate(rising)


def _spelled_out(days: Cells, dayfirst: bool | None) -> Texts:
    """Put hyphens into compact dates, so that they are read like any others."""
    distinct = {day.removesuffix(".0") for day in set(days.text)}
    matches = [match for day in distinct if (match := _YEAR_FIRST.fullmatch(day))]
    is_year_first = 2 * len(matches) > len(distinct) and not dayfirst
    # The first pair of 240513 is the year if it changes less often than the last.
    is_certain = is_year_first and len({m[1] for m in matches}) < len({m[3] for m in matches})

    def spell(day: str) -> str:
        digits = day.removesuffix(".0")
        if not (digits.isdigit() and len(digits) in (6, 8)):
            return day
        if is_certain and len(digits) == 6:
            digits = ("19" if digits >= "69" else "20") + digits
        if len(digits) == 8 and _YEAR_FIRST.fullmatch(digits):
            return f"{digits[:4]}-{digits[4:6]}-{digits[6:]}"
        return f"{digits[:2]}-{digits[2:4]}-{digits[4:]}"

    return days.map(spell)
