"""The role of each column that is read: as the options say, or else as its heading does."""

import re
from typing import NamedTuple

from jaxmc.files.cells import CellKind
from jaxmc.files.logs import days
from jaxmc.files.logs.columns import (
    choose_column,
    is_dated,
    letters_of,
    look_up,
    names_a_start,
    names_an_end,
)
from jaxmc.files.logs.formats import SWF
from jaxmc.files.logs.sheet import Column, LogOptions, Sheet

_ELIGIBLE = re.compile(
    r"(?:job|time)?(?:eligible|ready|runnable|released?)(?:at|time|timestamp|ts)?"
)
_STATE = re.compile(r"(?:job)?(?:state|status)")
_RESOURCE = r"(?:v?cpu|(?:cpu)?core|proc|processor|node|gpu|slot|(?<=n)task)"
_HOW_MANY = r"(?:alloc|allocated|req|requested|used|count|n|num|number|numberof)"
# As AllocCPUS, n_cores, gpu_count and nodes do. A bare "node" names one.
_SIZE = re.compile(rf"(?:job)?(?:{_HOW_MANY}+{_RESOURCE}s?|{_RESOURCE}(?:s|s?{_HOW_MANY}))")


class ColumnRoles(NamedTuple):
    """The positions of the columns that are read. A time may take several, with its date first.

    `job` and `job_name` show the steps of jobs. `is_end` says that the stamps of `arrival` are
    those of each request's end.
    """

    arrival: list[int]
    calendars: list[int]
    service: list[int]
    start: list[int]
    end: list[int]
    classes: list[int]
    sizes: list[int]
    job: list[int]
    job_name: list[int]
    is_end: bool

    @property
    def columns(self) -> list[int]:
        """All of them, with the arrivals first."""
        return [j for role in self if isinstance(role, list) for j in role]


class TellingColumns(NamedTuple):
    """Columns that nobody asked for, but that tell what a row is. No fault in them is an error."""

    start: list[int]
    eligible: list[int]
    state: list[int]
    sizes: list[int]


NOTHING_TELLING = TellingColumns(start=[], eligible=[], state=[], sizes=[])


def find_roles(sheet: Sheet, options: LogOptions, with_service: bool) -> ColumnRoles:
    """Without `with_service`, even the run times of a scheduler's log are ignored."""

    def find(column: Column | None) -> list[int]:
        return [] if column is None else [look_up(sheet, column)]

    served, classes = find(options.service_column), find(options.class_column)
    start, end = find(options.start_column), find(options.end_column)
    sizes = find(options.size_column)
    if sheet.format == SWF and with_service and not (served or end):
        served = find("run")
    if options.service_unit and not (served or end):
        raise ValueError("service_unit= needs a service_column= or an end_column=")
    if options.stamps == "end" and not served:
        raise ValueError(
            "stamps='end' takes the durations off the stamps, and needs service_column="
        )
    taken = served + end + classes + sizes
    (j,) = find(options.column) or [choose_column(sheet, options.kind, taken, start)]
    if j in served + sizes:
        option = "service_column" if j in served else "size_column"
        raise ValueError(f"{option}= names the column of the arrivals")
    arrival = days.parts_of(sheet, j, served + end)
    if end:
        start = days.parts_of(sheet, start[0], end) if start else arrival
        end = days.parts_of(sheet, end[0], start[-1:])
        if start == end:
            raise ValueError("end_column= names the column in which service starts")
    is_end = bool(served) and options.kind != "intervals" and names_an_end(sheet, arrival[-1])
    job = _headed(sheet, "status" if sheet.format == SWF else "jobid") or _headed(sheet, "jobidraw")
    return ColumnRoles(
        arrival=arrival,
        calendars=days.calendar_columns(sheet, arrival, served + end),
        service=served,
        start=start,
        end=end,
        classes=classes,
        sizes=sizes,
        job=job[:1],
        job_name=_headed(sheet, "jobname")[:1] if job or _headed(sheet, "submit") else [],
        is_end=is_end if options.stamps is None else options.stamps == "end",
    )


def find_telling(sheet: Sheet, roles: ColumnRoles) -> TellingColumns:
    """They matter only to a log with service times."""
    if not (roles.service or roles.end):
        return NOTHING_TELLING

    def time_in(columns: list[int]) -> list[int]:
        free = [j for j in columns if j not in roles.service + roles.end]
        return days.parts_of(sheet, free[0], roles.service + roles.arrival[-1:]) if free else []

    starts = [j for j, name in enumerate(sheet.names) if names_a_start(name)]
    sizes = [j for j in _headed(sheet, _SIZE) if j not in roles.service + roles.arrival]
    # A column "ready" or "release" may hold a flag or a version.
    eligible = _headed(sheet, _ELIGIBLE)
    eligible = [j for j in eligible if "eligible" in sheet.names[j].lower() or is_dated(sheet, j)]
    return TellingColumns(
        start=time_in(starts),
        eligible=time_in(eligible),
        state=_headed(sheet, _STATE)[:1],
        sizes=[] if roles.sizes else [j for j in sizes if sheet.kinds[j] is not CellKind.CLOCK],
    )


def _headed(sheet: Sheet, pattern: str | re.Pattern[str]) -> list[int]:
    """The columns whose heading, or its innermost key, has these letters."""
    return [
        j
        for j, name in enumerate(sheet.names)
        if any(re.fullmatch(pattern, letters_of(key)) for key in (name, name.rpartition(".")[2]))
    ]
