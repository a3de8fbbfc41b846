import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc import read_trace

pytestmark = pytest.mark.filterwarnings("error")
DAY = 86400


def lines(text):
    return text.replace(" / ", "\n")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("date,t / 991231,9:00:00 / 000101,8:00:00", {}, [DAY - 3600]),
        ("date,t / 240513,9:00:00 / 240514,9:00:00", {}, [DAY]),
        ("date,t / 130524,9:00:00 / 140524,9:00:00", {"dayfirst": True}, [DAY]),
        ("date,t / 31012024,9:00:00 / 01022024,9:00:00", {}, [DAY]),
        ("240513 9:00:00 / 240513 9:00:05 / 240514 9:00:00 / 240514 9:00:01", {}, [5, DAY - 5, 1]),
        ("date / 20240131 / 20240201", {}, [DAY]),
        ("24/01/13 / 24/01/14", {"dayfirst": False}, [DAY]),
        ("Feb 29 10:00:00 up / Feb 29 10:00:05 went down / Feb 29 10:00:07 up", {}, [5, 2]),
        ("30 Sept 2024 / 1 October 2024 / 2nd Oct. 2024", {"separator": ","}, [DAY, DAY]),
        ("day,time / Mon,9:00:00 / Mon,9:00:05", {}, [5]),
        ("time,days_late / 9:00:00,3 / 9:00:05,1", {}, [5]),
        ("May 13 09:00:00 2001 / May 13 09:00:05 1999 / May 13 09:00:06 2", {}, [5, 1]),
        ("25:00:00 / 49:00:00", {}, [DAY]),
        ("2016-12-31 23:59:59 / 2016-12-31 23:59:60", {}, [1]),
        ("gap / 23:00:00 / 0:00:01", {}, [DAY - 3600, 1]),
    ],
)
def test_dates_apart_from_their_times(saved, text, options, expected):
    assert read_trace(saved(lines(text)), **options).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time / 7:28:20 / 8:07:36 / 9:15:08 / 7:25:00 / 8:17:11", "line 5: .*another day"),
        ("entry / 9:00:00 / 16:00:00 / 8:00:00 / 15:00:00 / 9:30:00", "line 4: .*another day"),
        ("time / 10:00:00 / 10:10:00 / 10:20:00 / 10:01:00 / 10:19:00", "line 5: .*another day"),
        ("day,time / 1,9:00:00 / 2,10:00:00", "line 3: '2' begins another day"),
        ("Mon,9:00:00 / Tue,10:00:00", "line 2: 'Tue' begins another day"),
        ("date,entry / 45425,9:00:00 / 45426,10:00:00", "line 3: '45426' begins another day"),
        ("date,t / 130524,9:00:00 / 140524,9:00:00", "pass dayfirst"),
        ("date,t / 2024-05-13,9:00:00 / 2024-05-14,9:00:00 / 2024-05-15,", "line 4: .*empty"),
        (
            "date,ts / 2024-05-13,90000 / 2024-05-13,91000 / 2024-05-13,170000 / 2024-05-14,80000",
            "line 5",
        ),
        *[
            (f"2024-05-13 10:00:01 / 2024-05-13 {clock}", "line 2: expected a")
            for clock in ("10:00:61", "10:60:00", "10:00:99", "24:00:02", "13:00:00 AM")
        ],
        ("2024-05-13;10h00 / 2024-05-14;11h00", "line 1: expected .*10h00"),
        ("10:00:01 / 10:00:69", "line 2: expected a time of day"),
        ("1 Sep 2024 10:00 / 2 Sepia 2024 10:00", "line 2: expected a date"),
    ],
)
def test_days_are_never_overlaid_nor_impossible_times_read(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_trace(saved(lines(text)))


def _clocks(seconds):
    return "\n".join(["time", *pd.to_datetime(seconds, unit="s").strftime("%H:%M:%S")])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("count", "lateness"), [(5, 100), (50, 300), (2000, 600), (2000, 1500)])
def test_one_day_in_order_of_completion_is_sorted(saved, seed, count, lateness):
    random = np.random.default_rng(seed)
    times = 8 * 3600 + random.integers(1, 30, count).cumsum()
    written = times[np.argsort(times + random.exponential(lateness, count))]
    with pytest.warns(UserWarning, match="sorted"):
        assert read_trace(saved(_clocks(written)), kind="timestamps").tolist() == [*np.diff(times)]


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("count", [4, 30, 1000])
@pytest.mark.parametrize("hours", [[(9, 17)] * 3, [(7, 8)] * 2, [(15, 24), (0, 9)], [(0, 24)] * 2])
def test_several_days_are_refused(saved, hours, count, step):
    random = np.random.default_rng(0)
    days = [np.sort(random.integers(3600 * a, 3600 * b, count)) for a, b in hours]
    with pytest.raises(ValueError, match="another day"):
        read_trace(saved(_clocks(np.concatenate(days)[::step])))


@given(
    gaps=st.lists(st.sampled_from([0, 1, 300, 900]), min_size=60, max_size=60),
    step=st.sampled_from([1, -1]),
)
def test_the_repeated_hour_is_undone_despite_ties(tmp_path_factory, gaps, step):
    gaps = [gap for drawn in gaps for gap in (drawn, 200)]
    times = pd.Timestamp("2024-10-26 23:30Z") + pd.to_timedelta(np.cumsum([0, *gaps]), "s")
    path = tmp_path_factory.getbasetemp() / "autumn"
    path.write_text(
        "\n".join(times.tz_convert("Europe/Paris").strftime("%Y-%m-%d %H:%M:%S")[::step])
    )
    assert read_trace(path, timezone="Europe/Paris").tolist() == gaps


def test_a_repeated_hour_that_the_order_does_not_settle_is_refused(saved):
    text = lines("2024-10-27 01:30 / 2024-10-27 02:30 / 2024-10-27 03:30")
    with pytest.raises(ValueError, match=r"line 2: .*which of the two"):
        read_trace(saved(text), timezone="Europe/Paris")


@pytest.mark.parametrize("row", [0, 2, 4])
@pytest.mark.parametrize("rest", ["", " GET 0.5", ",GET,0.5"])
@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ("2024-05-13 10:00:0{}", "2024-05-13 10:00:81"),
        ("2024-05-13 10:00:0{}", "2024-05-13 10:00:100"),
        ("2024-05-13 10:00:0{}", "2024-05-13 10:75:00"),
        ("2024-05-13 10:00:0{}", "2024-05-13 24:00:01"),
        ("2024-05-13 10:00:0{}", "2024-02-30 10:00:00"),
        ("2024-05-13 10:0{}", "2024-05-13 10:81"),
        ("13.05.24 10:00:0{}", "32.05.24 10:00:00"),
        ("5/13/2024 1:00:0{} PM", "5/13/2024 1:00:81 PM"),
        ("Mon May 13 10:00:0{} 2024", "Mon May 13 10:00:81 2024"),
        ("May 13 10:00:0{}", "May 32 10:00:00"),
        ("2024-05-13T10:00:0{}+02:00", "2024-05-13T10:00:00+25:00"),
        ("20240513{separator}10:00:0{}", "20240532{separator}10:00:00"),
        ("10:00:0{}", "10:00:81"),
    ],
)
def test_a_field_out_of_range_is_an_error_on_its_line(saved, good, bad, rest, row):
    cells = [(bad if i == row else good).format(i, separator=rest[:1] or " ") for i in range(5)]
    with pytest.raises(ValueError, match=rf"line {row + 1}\b"):
        read_trace(saved("".join(f"{cell}{rest}\n" for cell in cells)))
