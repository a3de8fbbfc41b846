"""The record of a log: its arrivals, their service times and classes, and how they were read."""

import dataclasses
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from jaxmc.files.choices import Unit

Floats = NDArray[np.float64]

# The servers that one job may take. Their sums stay exact in 64 bits.
MAX_SIZE = 10**9


class Doubt(NamedTuple):
    """A `sign` that a log was misread, and the `cure`. Under the `premise`, it is the `other`."""

    sign: str
    cure: str
    other: "Log | None" = None
    premise: str = ""


class Review(NamedTuple):
    """What `read_log` leaves for `plan`: its doubts, and options that may give service times."""

    doubts: tuple[Doubt, ...]
    likely_service: str


def no_service_times(likely: str) -> ValueError:
    """The complaint about a log that cannot be planned, with the options `likely` to mend that."""
    return ValueError(
        "the log has no service times; name them with service_column or end_column"
        f"{likely and f', most likely as {likely}'}; or size one server for its arrivals alone "
        "with 'jaxmc fit --target'"
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """Requests in their order of arrival. `read_log` returns one, or build it from arrays.

    Attributes:
        times: When each of the n requests arrived. `read_log` counts from the first of them, or
            from the start of observation if that is known.
        service_times: How long each was served, in the unit of `times`, or None.
        classes: The class of each, as text, or None.
        sizes: The number of servers that each takes at once, or None for one each.
        intervals: The n - 1 times between arrivals. Where the start of observation is known, the
            time until the first arrival comes before them.
        clock: The local date and time of each arrival, or None if the log does not tell.
        tick: The resolution of the log's clock, in the unit of `times`. 0 stands for exact.
        unit: The unit of time, such as "s", or None if the log does not tell.
        left_out: For each reason, the number of rows of the file that are not among the requests.
        notes: For each topic, what the reader worked out or assumed, in words.

    Example:
        >>> jaxmc.Log([0.0, 2.0, 5.0], service_times=[1.0, 4.0, 1.0]).intervals
        array([2., 3.])
    """

    times: Floats
    service_times: Floats | None = None
    classes: NDArray[np.object_] | None = None
    _: dataclasses.KW_ONLY
    sizes: NDArray[np.int64] | None = None
    intervals: Floats = cast(Any, None)  # noqa: RUF009
    clock: NDArray[np.datetime64] | None = None
    tick: float = 0.0
    unit: Unit | None = None
    left_out: dict[str, int] = dataclasses.field(default_factory=dict)
    notes: dict[str, str] = dataclasses.field(default_factory=dict)
    _review: Review | None = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        dtypes = {"times": float, "service_times": float, "classes": object, "clock": "M8[ns]"}
        for name, dtype in (dtypes | {"sizes": float}).items():
            if (given := getattr(self, name)) is None:
                continue
            if dtype is float and np.asarray(given).dtype.kind in "mM":
                raise ValueError(f"{name} must be numbers; divide by np.timedelta64(1, 's')")
            object.__setattr__(self, name, values := np.asarray(given, cast(Any, dtype)))
            if values.shape != (self.times.size,):
                raise ValueError(
                    f"{name} must have one entry for each of the {self.times.size} arrivals, "
                    f"got shape {values.shape}"
                )
        if not np.isfinite(self.times).all() or (np.diff(self.times) < 0).any():
            raise ValueError("times must be finite and in order; for intervals, pass their cumsum")
        service = self.service_times
        if service is not None and not (np.isfinite(service) & (service >= 0)).all():
            raise ValueError("service_times must be finite and not negative; leave such rows out")
        if (sizes := self.sizes) is not None:
            if not ((sizes >= 1) & (sizes <= MAX_SIZE) & (sizes == sizes.round())).all():
                raise ValueError(f"sizes must be whole numbers from 1 to {MAX_SIZE:,}")
            object.__setattr__(self, "sizes", sizes.astype(np.int64))
        intervals = np.diff(self.times) if self.intervals is None else self.intervals
        object.__setattr__(self, "intervals", np.asarray(intervals, float))

    @property
    def time_of_day(self) -> Floats | None:
        """The seconds since local midnight at each arrival, or None without a `clock`."""
        if self.clock is None:
            return None
        return (self.clock - self.clock.astype("M8[D]")) / np.timedelta64(1, "s")
