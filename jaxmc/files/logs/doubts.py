"""Signs that a row means something else than it was taken to, each with the option that settles it.

`plan` states them beside its answer. One that comes with another reading of the log is stated only
if that reading needs another number of servers.
"""

import collections
import contextlib
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxmc.files.cells import CellKind, quote
from jaxmc.files.log import Doubt, Log, Review
from jaxmc.files.logs.arrivals import ArrivalColumn
from jaxmc.files.logs.columns import (
    has_placeholders,
    is_dated,
    letters_of,
    likely_service_options,
    words_of,
)
from jaxmc.files.logs.dates import DAY
from jaxmc.files.logs.requests import STEPS, Interpreted, Reading, interpret
from jaxmc.files.logs.sheet import Cells, ReadingReport, Sheet

# The date of the Common Log Format, and the names of nginx's variables.
_WEB_DATE = re.compile(r"\[?\d\d/[A-Za-z]{3}/\d{4}(?::\d\d){3} [-+]\d{4}\]?")
_NGINX = {"timelocal", "timeiso8601", "requesttime", "upstreamresponsetime"}

# If nothing states the unit, more servers than this are a sign of a wrong one.
_ABSURD_LOAD = 1000
# So are whole numbers from this up, as the usual time of a web request.
_ABSURD_WEB_TIME = 30
# A heading's unit is doubted only if the log is so many times as short as a service.
_ABSURD_LENGTH = 100

# A value is a placeholder if so many rows have it, and so many times as many as any other value.
_LEAST_ROWS, _LEAST_EXCESS = 3, 3
# The seconds from 1970 to 1998, and in any smaller unit more.
_SINCE_EPOCH = 9e8
# Fewer service times of 0 than this share are not worth a word.
_MANY_ZEROS = 0.02

_METRIC_WORDS = {"metric", "measure", "measurement", "serie", "stat", "statistic", "variable"}
_DURATION_WORDS = {"duration", "latency", "elapsed", "time"}
# A column with more values than this names requests, and not kinds of row.
_MOST_KINDS = 50
# Two kinds of row belong together if they are equally many at this share of so many instants.
_NEARLY_ALL, _LEAST_INSTANTS = 0.8, 5


def reviewed(reading: Reading, report: ReadingReport) -> Log:
    """The log, with what speaks against this reading of it."""
    interpreted = interpret(reading, report)
    sheet, taken = reading.sheet, reading.roles.columns
    likely = "" if interpreted.served else likely_service_options(sheet, taken)
    object.__setattr__(
        interpreted.log, "_review", Review(tuple(_doubts(reading, interpreted)), likely)
    )
    return interpreted.log


def _doubts(reading: Reading, interpreted: Interpreted) -> Iterator[Doubt]:
    sheet, options, found = reading.sheet, reading.options, reading.found
    roles, telling = reading.roles, reading.telling
    log, rows, stamps, served = interpreted
    settled = [c.column for c in reading.conditions if len(c.wanted) == 1]
    free = [j for j in range(len(sheet.kinds)) if j not in roles.columns + settled]

    def reread(**changes: Any) -> Iterator[Log]:
        """The log with other roles, unless it cannot be read so."""
        with contextlib.suppress(ValueError):
            yield interpret(reading._replace(roles=roles._replace(**changes)), ReadingReport()).log

    if stamps.meaning == "timestamps":
        yield from _placeholders(sheet, roles.arrival[-1], stamps, free)
        # The sample still holds the steps of jobs, which share their instants.
        if STEPS not in log.left_out:
            yield from _repeated_rows(sheet, roles.arrival, free)
    if served is None:
        return
    is_web = _is_web_log(sheet, roles.arrival[-1:] + roles.service)
    if served.is_bare and options.service_unit is None:
        yield from (unit := [*_wrong_unit(log, is_stated=bool(served.unit), is_web=is_web)])
        is_web &= not unit  # Durations in a wrong unit say nothing of the arrivals.
    if is_web and roles.service and options.stamps is None and not roles.is_end:
        yield from map(_end_stamps, reread(is_end=True))
    for j in telling.eligible[-1:]:
        if (found[j].text[rows] != found[roles.arrival[-1]].text[rows]).any():
            for other in reread(arrival=telling.eligible, is_end=False):
                yield _dependent_jobs(sheet, j, other)
    yield from _wide_jobs(sheet, {j: found[j][rows] for j in telling.sizes})

    def spell_zero(i: int) -> str:
        return _comparison(sheet, j := roles.service[0], "!=", found[j].text[rows[i]])

    yield from hang_ups(log, spell_zero if roles.service else None)


def _is_web_log(sheet: Sheet, columns: list[int]) -> bool:
    """Whether these columns of arrivals and of service times look like a web server's."""
    is_named = any(letters_of(sheet.names[j].rpartition(".")[2]) in _NGINX for j in columns)
    return is_named or bool(_WEB_DATE.fullmatch(sheet.sample[0][columns[0]]))


def _end_stamps(other: Log) -> Doubt:
    """The `other` reading takes each stamp for the end of its request."""
    return Doubt(
        "Apache stamps the start of a request and nginx its end, in the same layout",
        "pass stamps='end' for nginx, or stamps='start'",
        other=other,
        premise="if the stamps are the ends",
    )


def _dependent_jobs(sheet: Sheet, j: int, other: Log) -> Doubt:
    """The `other` reading takes the arrivals from column `j`."""
    return Doubt(
        f"column {sheet.label(j)} shows jobs that could not start at once, as when they wait "
        "for each other",
        f"pass column={sheet.label(j)} for that",
        other=other,
        premise="if each arrives only when it can start",
    )


def _wrong_unit(log: Log, *, is_stated: bool, is_web: bool) -> Iterator[Doubt]:
    """For service times that are bare numbers, whose unit the heading may have stated."""
    assert log.service_times is not None
    services, span = log.service_times, log.times[-1] - log.times[0]
    mean, usual = services.mean(), np.median(services)
    unit = f" {log.unit}" if log.unit else ""
    if mean > span * (_ABSURD_LENGTH if is_stated else 1) > 0:
        sign = f"a request takes {mean:,.6g}{unit} on average, in a log of only {span:,.6g}{unit}"
    elif not is_stated and services.sum() > _ABSURD_LOAD * span > 0:
        sign = f"the requests would keep {services.sum() / span:,.0f} servers busy"
    elif not is_stated and is_web and usual >= _ABSURD_WEB_TIME and not (services % 1).any():
        sign = f"half of these web requests take {usual:,.6g}{unit} or more"
    else:
        return
    cure = "pass service_unit='us', service_unit='ms' or whichever is right"
    if log.clock is None:
        cure += ", and unit= for the arrivals"
    yield Doubt(
        f"{sign}, so the unit may be wrong{', as Apache counts microseconds' * is_web}", cure
    )


def _placeholders(sheet: Sheet, j: int, stamps: ArrivalColumn, free: list[int]) -> Iterator[Doubt]:
    """Many rows at midnight, or any at the epoch. A `free` column may have the true arrivals."""
    times = [i for i in free if sheet.kinds[i] is CellKind.CLOCK or is_dated(sheet, i)]
    others = [i for i in times if not has_placeholders(sheet, i)]
    elapsed = stamps.exact.floats(stamps.exact.counts - stamps.exact.counts.min())
    is_odd, when = elapsed == 0, "decades before the rest"
    later = elapsed[~is_odd]
    if not (later.size and later.min() > max(_SINCE_EPOCH, 2 * np.ptp(later))):
        if stamps.clock is None:
            return
        time_of_day = stamps.clock % DAY
        is_odd, when = time_of_day == 0, "at exactly midnight"
        if is_odd.sum() < _LEAST_ROWS or (is_odd.all() and not others):
            return
        counts = np.unique(time_of_day[~is_odd], return_counts=True)[1]
        if is_odd.sum() < _LEAST_EXCESS * counts.max(initial=0):
            return
    cure = "pass another column="
    if others:
        cure = f"pass column={sheet.label(others[0])} or another that has the arrivals"
    yield Doubt(
        f"column {sheet.label(j)} puts {is_odd.sum():,} of {len(is_odd):,} rows {when}, first at "
        f"{stamps.cells.place(is_odd.argmax())}, which may be a placeholder for no time",
        f"{cure}, or leave them out with where=",
    )


def _repeated_rows(sheet: Sheet, arrival: list[int], free: list[int]) -> Iterator[Doubt]:
    """Whether one of the `free` columns tells apart the rows that each request has."""
    instants = list(zip(*map(sheet.examples, arrival), strict=True))
    if 4 * len(set(instants)) > 3 * len(instants):
        return
    is_metric = {j: bool(words_of(sheet.names[j]) & _METRIC_WORDS) for j in free}
    for j in sorted(free, key=lambda j: not is_metric[j]):
        cells = sheet.examples(j)
        if sheet.kinds[j] is not CellKind.TEXT or not 1 < len(set(cells)) <= _MOST_KINDS:
            continue
        counts: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
        for cell, instant in zip(cells, instants, strict=True):
            counts[cell][instant] += 1
        pairs = itertools.combinations(counts.values(), 2)
        if any(_go_together(*pair, is_metric=is_metric[j]) for pair in pairs):
            likely = max(counts, key=lambda cell: bool(words_of(cell) & _DURATION_WORDS))
            yield Doubt(
                f"each instant has several rows, told apart by column {sheet.label(j)}, so one "
                "request may be counted several times",
                f"keep one row for each, as with where={_comparison(sheet, j, '=', likely)}",
            )
            return


def _go_together(one: collections.Counter, other: collections.Counter, *, is_metric: bool) -> bool:
    """Whether two kinds of row are equally many at each instant.

    Classes that take turns on a coarse clock are so too. So unless the heading speaks of metrics,
    there must be just one of each.
    """
    instants = one.keys() | other.keys()
    same = sum(one[t] == other[t] and (is_metric or one[t] == 1) for t in instants)
    if is_metric:
        return same >= max(_NEARLY_ALL * len(instants) - 1, 1)  # The sample ends within an instant.
    return same >= max(_NEARLY_ALL * len(instants), _LEAST_INSTANTS)


def _wide_jobs(sheet: Sheet, candidates: dict[int, Cells]) -> Iterator[Doubt]:
    """Whether a column that is headed like a number of processors has one above 1."""
    for j, cells in candidates.items():
        values = pd.to_numeric(pd.unique(cells.text), errors="coerce")
        if (largest := values[np.isfinite(values) & (values == values.round())].max(initial=0)) > 1:
            yield Doubt(
                f"each job was given one server, but column {sheet.label(j)} says that some take "
                f"{largest:,.0f} at once",
                f"pass size_column={sheet.label(j)} to count those",
            )
            return


def hang_ups(log: Log, spell_zero: Callable[[int], str] | None = None) -> Iterator[Doubt]:
    """Many service times of 0. The other reading gives them times drawn from the rest.

    `spell_zero` gives the condition that leaves out the request at a position.
    """
    assert log.service_times is not None
    is_zero = log.service_times == 0
    zeros, served = is_zero.sum(), log.service_times[~is_zero]
    if zeros < max(_LEAST_ROWS, _MANY_ZEROS * len(is_zero)) or not served.size:
        return
    sign = f"{zeros:,} of {len(is_zero):,} service times are 0"
    # Short times that are rounded give many of the next value too.
    shortest = (served == served.min()).sum()
    if served.min() <= 1 and shortest > min(zeros / _LEAST_EXCESS, served.size / 2):
        if zeros > served.size:
            yield Doubt(f"{sign}, perhaps by rounding", "pass a service_column= with finer times")
        return
    condition = spell_zero(int(is_zero.argmax())) if spell_zero else ""
    services = log.service_times.copy()
    services[is_zero] = np.random.default_rng(0).choice(served, zeros)
    yield Doubt(
        f"{sign}, as those of callers who hung up are",
        f"if they are no requests, leave them out with where={condition}",
        other=dataclasses.replace(log, service_times=services),
        premise="to serve them like the others",
    )


def _comparison(sheet: Sheet, j: int, sign: str, value: str) -> str:
    """A condition on column `j`, as `where` takes it."""
    name = sheet.names[j]
    is_usable = name and "=" not in name and sheet.names.count(name) == 1
    return quote(f"{name if is_usable else j}{sign}{value}", most=200)
