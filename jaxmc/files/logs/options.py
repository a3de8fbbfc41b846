"""The options of `read_log`, as one record that the parts of the reader share."""

import dataclasses
import zoneinfo
from typing import get_args

import numpy as np

from jaxmc.files.choices import Meaning, Ties, Unit
from jaxmc.files.disk import PathLike

Column = str | int


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """`read_trace` and `read_log` say what each one means."""

    path: PathLike
    max_lines: int
    column: Column | None
    kind: Meaning | None
    unit: Unit | None
    start: float | None
    ties: Ties
    dayfirst: bool | None
    timezone: str | None
    separator: str | None
    decimal: str | None
    encoding: str | None
    service_column: Column | None = None
    service_unit: Unit | None = None
    start_column: Column | None = None
    end_column: Column | None = None
    class_column: Column | None = None

    def __post_init__(self) -> None:
        for name, allowed in {
            "kind": (*get_args(Meaning), None),
            "ties": get_args(Ties),
            "unit": (*get_args(Unit), None),
            "service_unit": (*get_args(Unit), None),
        }.items():
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, got {getattr(self, name)!r}")
        if self.start is not None and not np.isfinite(float(self.start)):
            raise ValueError(f"start={self.start} is not a finite time")
        if self.end_column is not None and self.service_column is not None:
            raise ValueError("pass service_column= or end_column=, not both")
        if self.start_column is not None and self.end_column is None:
            raise ValueError("to read service times from start_column= also pass end_column=")

    def check_length(self, count: int) -> None:
        """Refuse a log of `count` lines or records if that is past the limit."""
        if count > self.max_lines:
            raise ValueError(
                f"there are more rows than the limit of {self.max_lines:,}; read a part"
            )

    @property
    def zone(self) -> zoneinfo.ZoneInfo | None:
        """The time zone that `timezone` names."""
        try:
            return zoneinfo.ZoneInfo(self.timezone) if self.timezone else None
        except (KeyError, ValueError, OSError) as error:
            raise ValueError(f"{self.timezone!r} is not a time zone like 'Europe/Paris'") from error
