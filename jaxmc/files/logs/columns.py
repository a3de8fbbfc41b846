"""What the headings and first cells of columns show of the arrivals and the service times."""

import collections
import re
import unicodedata

import numpy as np
from numpy.typing import NDArray

from jaxmc.files.cells import CellKind, plain_numbers, quote
from jaxmc.files.choices import Meaning
from jaxmc.files.logs.sheet import Column, Sheet
from jaxmc.files.logs.units import ExactNumbers, epoch_unit, sampled_durations, stated_unit
from jaxmc.files.table import UNIT

_INTERVAL_WORDS = {"interval", "interarrival", "inter", "iat", "gap", "delta", "dt", "between"}
_INSTANT_WORDS = {"timestamp", "stamp", "ts", "datetime", "epoch", "unix"}
_ARRIVAL_WORDS = {"arrival", "arrived"}
_TIME_WORDS = {*_ARRIVAL_WORDS, "time", "t", "date", "zeit", "temp", "tiempo", "tempo"}
# Of several instants in the life of a request, these name the first, and the next set the others.
_FIRST_WORDS = {"submit", "submitted", "submission", "create", "created", "creation", "received"}
_FIRST_WORDS |= {"enqueue", "enqueued", "queued"}
_START_WORDS = {"start", "started", "begin"}
_END_WORDS = {"end", "ended", "finish", "finished", "complete", "completed", "completion"}
_END_WORDS |= {"stop", "stopped", "done", "closed", "departure", "departed"}
_LATER_WORDS = _START_WORDS | _END_WORDS
_FILLER_WORDS = {"request", "packet", "event", "frame", "at", "in", "of", "relative"}
_COUNTER_WORDS = {"id", "index", "no", "nr", "number", "seq", "sequence", "row", "count", "total"}
# Parts of the headings of service times, and of those of other amounts that may seem to be such.
_SERVICE = re.compile(
    r"durat|elapsed|latenc|took|taken|servic|talk|handl|exec|respon|dauer|^(?:u?rt|aht|run|sertime)$"
)
_NOT_SERVICE = re.compile(r"wait|queue|^qtime|limit|timeout|size|byte|length|code|status|cpu|date")
# Midnight and the epoch, as a time that was never set is written.
_PLACEHOLDER = re.compile(r"(?:.*[ T])?0?0:00:00[.0]*(?:Z|\+00:?00)?|1970-01-01.*")

# Timestamps out of order score near 1 in `_orderliness`, and independent intervals near 0.
_ORDERED, _UNORDERED = 0.95, 0.6
# Unix time passed this many seconds in 1973.
_EPOCH_SIZED = 1e8


def choose_column(sheet: Sheet, meaning: Meaning | None, taken: list[int], start: list[int]) -> int:
    """The only column that looks like arrivals.

    Those that are `taken` hold something else, and the `start` of service is the last resort.
    """
    free = [j for j in range(len(sheet.kinds)) if j not in taken + start]
    if any(is_dated(sheet, j) for j in free):  # Beside that, time=0.25 is a duration.
        unsure = [j for j in free if j in sheet.labels or sheet.names[j].endswith("request_time")]
        numeric = [j for j in unsure if sheet.kinds[j] is CellKind.NUMBER]
        free = [j for j in free if j not in numeric or is_dated(sheet, j)]
    filled = [j for j in free if any(sheet.examples(j))]
    has_index = not sheet.names[0] and all(sheet.names[1:])
    if has_index and len(filled) > 1 and filled[0] == 0 and _is_counter(sheet, 0):
        filled = filled[1:]
    named = [j for j in free if _is_time_name(sheet.names[j])]
    if len(filled) == 1 and not named and not start:
        return filled[0]
    gaps = [j for j in named if words_of(sheet.names[j]) & _INTERVAL_WORDS]
    arrivals = [j for j in named if words_of(sheet.names[j]) & _ARRIVAL_WORDS]
    moments, clocks, days, numbers = (
        [j for j in sheet.columns_of(kind) if j in free]
        for kind in (CellKind.DAY_AND_CLOCK, CellKind.CLOCK, CellKind.DAY, CellKind.NUMBER)
    )
    first = [j for j in moments + clocks if words_of(sheet.names[j]) & _FIRST_WORDS]
    first += [
        j
        for j in numbers
        if _names_instant(sheet.names[j], _FIRST_WORDS)
        and ("submit" in sheet.names[j].lower() or _orderliness(_sampled(sheet, j)) >= _UNORDERED)
    ]
    if meaning == "intervals":
        candidates = gaps or named
    else:
        # A "date" beside times of day is their date, even if it cannot be read.
        dated = [j for j in named if clocks and _fold(sheet.names[j]) == "date"]
        likely = [j for j in free if j in moments or (j in named and j not in days + dated)]
        if not (likely or first) and start:
            return start[0]
        rising = (j for j in numbers if _is_rising(sheet, j))
        candidates = likely or first or clocks or [*rising, *days]
        candidates = candidates or [j for j in numbers if names_an_end(sheet, j)]
        candidates = candidates or [j for j in free if _is_rising_duration(sheet, j)]
    timestamps = [j for j in candidates if j not in gaps]
    for preferred in (timestamps, arrivals, named, moments + clocks, first):
        candidates = [j for j in candidates if j in preferred] or candidates
    if len(candidates) != 1:
        sound = [j for j in candidates if not has_placeholders(sheet, j)]
        raise ValueError(
            f"cannot tell which column holds the arrivals; pass column= with one of: "
            f"{list_columns(sheet, sound or candidates or filled or taken)}"
        )
    return candidates[0]


def has_placeholders(sheet: Sheet, j: int) -> bool:
    """Whether midnight or the epoch is by far the most usual among the first times of a column."""
    (usual, count), *rest = collections.Counter(sheet.examples(j)).most_common(2)
    return bool(_PLACEHOLDER.fullmatch(usual)) and all(count > 2 * other for _, other in rest)


def names_an_arrival(name: str) -> bool:
    """Whether a heading says that its time comes before the start of service."""
    return bool(_event_words(name) & {*_FIRST_WORDS, *_ARRIVAL_WORDS, "eligible"})


def names_a_start(name: str) -> bool:
    """Whether a heading is that of the start of service, and says nothing else."""
    return bool(words := _event_words(name) - {"job"}) and words <= _START_WORDS


def names_an_end(sheet: Sheet, j: int) -> bool:
    """Whether a column's heading says that it is stamped at the end, as nginx's "msec" is."""
    if letters_of(sheet.names[j].rpartition(".")[2]) == "msec":
        return sheet.kinds[j] is CellKind.NUMBER and epoch_unit(_sampled(sheet, j)) == "s"
    words = _event_words(sheet.names[j])
    others = _FIRST_WORDS | _ARRIVAL_WORDS | _START_WORDS | _INTERVAL_WORDS | {"front", "back"}
    return bool(words & _END_WORDS) and not words & others


def _event_words(name: str) -> set[str]:
    """The words of a heading apart from those for time, which may be joined on, as in ENDTIME."""
    words = {re.sub(r"(?:date)?(?:time)?(?:stamp)?$", "", word) for word in words_of(name)}
    return words - {"", "t", "utc", *_INSTANT_WORDS, *_FILLER_WORDS}


def likely_service_options(sheet: Sheet, taken: list[int]) -> str:
    """The options that are likely to give the service times, as in "service_column='took'"."""
    free = [j for j in range(len(sheet.kinds)) if j not in taken]
    is_time = [names_a_start(n) or names_an_end(sheet, j) for j, n in enumerate(sheet.names)]
    usable = [
        j
        for j in free
        if not (is_time[j] or _NOT_SERVICE.search(letters_of(sheet.names[j])))
        and _may_hold_durations(sheet, j)
    ]
    scores = {j: _service_score(sheet, j) for j in usable}
    named = sorted(filter(scores.get, usable), key=lambda j: -scores[j])
    fine = [j for j in usable if not all(cell.isdigit() or not cell for cell in sheet.examples(j))]
    options = [
        f"service_column={sheet.label(j)}"
        + ("" if sheet.names[j] else f" (as in {quote(sheet.sample[0][j])})")
        for j in (named or fine or usable[::-1])[:6]
    ]
    ends = [j for j in free if names_an_end(sheet, j) and sheet.kinds[j] is not CellKind.TEXT]
    starts = [j for j, name in enumerate(sheet.names) if names_a_start(name)]
    if ends and (starts or not named):
        start = f"start_column={sheet.label(starts[0])} with " if starts else ""
        options.append(f"{start}end_column={sheet.label(ends[0])}")
    return " or ".join(options)


def _service_score(sheet: Sheet, j: int) -> int:
    """2 for a heading that speaks of service, 1 for one that speaks only of time, and else 0."""
    if _SERVICE.search(letters := letters_of(sheet.names[j])):
        return 2
    return int(letters.endswith("time") or stated_unit(sheet, j) is not None)


def _may_hold_durations(sheet: Sheet, j: int) -> bool:
    """Whether the first cells are durations, or numbers other than counters, stamps and codes."""
    if sheet.kinds[j] is CellKind.CLOCK:
        return bool(_service_score(sheet, j))
    if sheet.kinds[j] is not CellKind.NUMBER:
        return sampled_durations(sheet, j) is not None
    values = _sampled(sheet, j)
    is_http_status = not sheet.names[j] and (values == 200).mean() > 0.5
    return not (_is_counter(sheet, j) or epoch_unit(values) or is_http_status)


def infer_meaning(exact: ExactNumbers, name: str, *, may_be_days: bool = False) -> Meaning:
    """Whether numbers are timestamps or intervals, by their heading or their order.

    If they `may_be_days`, that is the times of day of several days, disorder proves nothing.
    """
    is_time = _is_time_name(name) or _names_instant(name, _FIRST_WORDS | _LATER_WORDS)
    words = words_of(name) if is_time else set()
    if words & _INTERVAL_WORDS:
        return "intervals"
    if may_be_days or words & {*_INSTANT_WORDS, "submit"}:
        return "timestamps"
    lowest = exact.counts.min()
    least, excess = exact.floats(lowest), exact.floats(exact.counts - lowest)
    if not excess.any():
        raise ValueError(f"the data are constant: every value is {least:g}")
    rest = excess[excess > 0]
    if least == 0 and epoch_unit(rest) and rest.min() > 10 * np.ptp(rest) > 0:
        return "timestamps"  # These are Unix times, with 0 for none.
    order = _orderliness(excess)
    if least >= 0 and order >= (_UNORDERED if words else _ORDERED):
        return "timestamps"
    is_epoch_sized = least > max(_EPOCH_SIZED, excess.max())
    if order < _UNORDERED and not is_epoch_sized and (least < 0 or not words):
        return "intervals"
    trouble = "some values are negative" if least < 0 else "the values are not in order"
    raise ValueError(
        f"{trouble}, so they may or may not be timestamps; "
        "pass kind='timestamps' or kind='intervals'"
    )


def look_up(sheet: Sheet, column: Column) -> int:
    """The position of a column. Case, punctuation and outer keys count only to tell two apart."""
    everything = list(range(len(sheet.kinds)))
    found = [j for j in everything if column in (j, j - len(everything))]
    if isinstance(column, str):
        for spell in (str, _fold, letters_of):
            found = found or [j for j in everything if spell(sheet.names[j]) == spell(column)]
        found = found or [j for j in everything if sheet.names[j].endswith(f".{column}")]
    if len(found) != 1:
        raise ValueError(
            f"there is {'more than one' if found else 'no'} column {column!r}; "
            f"the columns are: {list_columns(sheet, everything)}"
        )
    return found[0]


def list_columns(sheet: Sheet, columns: list[int]) -> str:
    """Each position, with its heading or its first cell."""
    listed = [f"{j} ({quote(sheet.names[j] or sheet.sample[0][j])})" for j in columns[:24]]
    return ", ".join(listed + ["..."] * (len(columns) > 24))


def letters_of(name: str) -> str:
    return re.sub(r"[\W_]", "", _fold(name)) or name


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def words_of(name: str) -> set[str]:
    """The words of a heading, in the singular and without its unit."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[(\[].*?[)\]]", " ", name)
    words = re.findall(r"[^\W_]+", _fold(spaced))
    return {w if w == "ts" else w.removesuffix("s") for w in words if not UNIT.fullmatch(w)}


def _is_time_name(name: str) -> bool:
    """Whether every word is about arrival times, which is not so in "response time"."""
    words = words_of(name) - _FILLER_WORDS
    return bool(words) and words <= _INTERVAL_WORDS | _INSTANT_WORDS | _TIME_WORDS


def _names_instant(name: str, events: set[str]) -> bool:
    """Whether a heading is the time of such an event. A bare "received" may count bytes."""
    words = words_of(name)
    marks = words & {*_INSTANT_WORDS, "time", "at", "submit"}
    return bool(marks and words & events) and words <= marks | events | _FILLER_WORDS | {"job"}


def _sampled(sheet: Sheet, j: int) -> NDArray[np.float64]:
    """The first numbers of a column, under whichever decimal mark fits."""
    cells = sheet.examples(j)
    for mark in ".,":
        try:
            return np.array([*map(float, plain_numbers(cells, str, mark, sheet.separator))])
        except ValueError:
            continue
    return np.zeros(len(cells))


def is_dated(sheet: Sheet, j: int) -> bool:
    """Whether a column holds dates with times, or Unix times."""
    if sheet.kinds[j] is CellKind.NUMBER:
        return epoch_unit(_sampled(sheet, j)) is not None
    return sheet.kinds[j] is CellKind.DAY_AND_CLOCK


def _is_counter(sheet: Sheet, j: int) -> bool:
    if words_of(sheet.names[j]) & _COUNTER_WORDS:
        return True
    return sheet.kinds[j] is CellKind.NUMBER and bool((abs(np.diff(_sampled(sheet, j))) == 1).all())


def _is_rising(sheet: Sheet, j: int) -> bool:
    return not _is_counter(sheet, j) and _orderliness(_sampled(sheet, j)) >= _ORDERED


def _is_rising_duration(sheet: Sheet, j: int) -> bool:
    seconds = sampled_durations(sheet, j)
    return seconds is not None and _orderliness(seconds) >= _ORDERED


def _orderliness(values: NDArray[np.float64]) -> float:
    """How nearly sorted the values are, either way round, from 0 to 1.

    The balance of steps up and down sees through logs that were joined end to end, and the rank
    correlation with the row number sees through rows that were written a little late.
    """
    steps = np.sign(np.diff(values))
    if not steps.any():
        return 0.0
    ranks = np.searchsorted(np.sort(values), values)
    trend = np.corrcoef(ranks, np.arange(len(values)))[0, 1]
    return float(max(abs(steps.sum()) / abs(steps).sum(), abs(trend)))
