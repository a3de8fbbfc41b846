import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc import Log, read_log, read_trace

LOGS = Path(__file__).parent / "logs"
EXPECTED = json.loads((LOGS / "expected.json").read_text())
TRACES = Path(__file__).parents[3] / "shared" / "traces"

pytestmark = pytest.mark.filterwarnings("error")


def table(heading, *cells, arrivals="time", times=None):
    times = times or [f"2024-05-13 10:00:{i:02}" for i in range(len(cells))]
    return "\n".join(map("\t".join, [(arrivals, heading), *zip(times, cells, strict=True)]))


@pytest.mark.parametrize("name", EXPECTED)
def test_logs_in_the_shapes_of_real_ones(name):
    warnings.filterwarnings("ignore", ".*taken as seconds")
    case = EXPECTED[name]
    if "refused" in case:
        with pytest.raises(ValueError, match=case["refused"]):
            read_trace(LOGS / name, **case["options"])
        return
    assert read_trace(LOGS / name, **case["options"]).tolist() == case["intervals"]
    log = read_log(LOGS / name, service_column=case.get("service_column"), **case["options"])
    assert log.intervals.tolist() == np.diff(log.times).tolist() == case["intervals"]
    assert case.get("service") == (
        log.service_times if log.service_times is None else [*log.service_times]
    )


def test_the_notes_say_what_was_worked_out():
    log = read_log(LOGS / "sacct.txt", "elapsed", "State")
    assert log.notes == {
        "format": "text separated by '|', with data from line 2",
        "arrivals": "8, from the timestamps in column 'Submit'",
        "service": "column 'Elapsed'",
        "unit": "seconds; service times in s, from durations",
        "clock": "from 2024-05-13 23:46:10 to 2024-05-14 01:07:56, as written",
        "classes": "1, from column 'State'",
        "left out": "16 rows (steps or parts of a job)",
    }


@pytest.mark.parametrize(
    ("cells", "options", "seconds"),
    [
        (["1-03:46:47", "00:40:18", "46:47", "123:00:01"], {}, [100007, 2418, 2807, 442801]),
        (["1 days 03:46:47.5", "1 day, 3:46:47", "1.03:46:47"], {}, [100007.5, 100007, 100007]),
        (["01:02.5", "10:00.25"], {}, [62.5, 600.25]),
        (["1:30", "0:05"], {"service_unit": "s"}, [90, 5]),
        (["1:30", "0:05"], {"service_unit": "min"}, [5400, 300]),
        (
            ["120ms", "1.5 s", "0", "250µs", "1,5 min", "2 Hours"],
            {},
            [0.12, 1.5, 0, 25e-5, 90, 7200],
        ),
        (["1h2m3.5s", "1d 2h", "PT1M30S", "P1DT1H"], {}, [3723.5, 93600, 90, 90000]),
        (["120", "1.5s"], {"service_unit": "ms"}, [0.12, 1.5]),
        (["1.200,5", "0,25", "1e3"], {"service_unit": "s"}, [1200.5, 0.25, 1000]),
    ],
)
def test_spellings_of_service_times(saved, cells, options, seconds):
    log = read_log(saved(table("took", *cells)), "took", **options)
    assert (log.service_times.tolist(), log.unit) == (seconds, "s")


@pytest.mark.parametrize(
    ("heading", "seconds"),
    [
        ("duration_ms", 0.12),
        ("durationMs", 0.12),
        ("Latency (µs)", 0.00012),
        ("exec_time_seconds", 120),
        ("minutes_on_call", 7200),
        ("took\ns\tms", 0.12),
    ],
)
def test_a_heading_gives_the_unit(saved, heading, seconds):
    assert read_log(saved(table(heading, "120", "0")), 1).service_times.tolist() == [seconds, 0]


@pytest.mark.parametrize("heading", ["duration", "min_time", "items", "tokens_per_s"])
def test_seconds_are_not_assumed_in_silence(saved, heading):
    with pytest.warns(UserWarning, match="taken as seconds; pass service_unit=") as caught:
        log = read_log(saved(table(heading, "120", "3")), heading)
    assert log.service_times.tolist() == [120, 3]
    assert "taken as seconds" in log.notes["assumed"]
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("unit", "zeros"), [("s", 0), ("ms", 3), ("us", 6), ("ns", 9)])
def test_unix_times_show_their_unit_and_the_time_of_day(saved, unit, zeros):
    times = [f"{t}{'0' * zeros}" for t in (1715643005, 1715643008)]
    path = saved(table("took_ms", "500", "250", times=times))
    log = read_log(path, "took_ms")
    assert (log.intervals.tolist(), log.service_times.tolist()) == ([3], [0.5, 0.25])
    assert f"arrivals in {unit}, as Unix times" in log.notes["unit"]
    assert log.time_of_day.tolist() == [84605, 84608]
    assert str(read_log(path, timezone="Asia/Tokyo").clock[0]).startswith("2024-05-14T08:30:05")
    assert (read_log(path).unit, read_trace(path).tolist()) == (unit, [3 * 10**zeros])
    assert read_trace(path, unit=unit).tolist() == [3]


def test_with_no_unit_anywhere_both_keep_the_files_own(saved):
    log = read_log(saved("time,took\n5,2\n8,4\n"), "took")
    assert (log.times.tolist(), log.service_times.tolist()) == ([0, 3], [2, 4])
    assert (log.unit, log.clock, log.time_of_day) == (None, None, None)
    assert "the same" in log.notes["unit"]


@pytest.mark.parametrize("nothing", ["", "NaN", "-", "n/a", "Unknown", "null", "#N/A"])
def test_rows_with_no_service_time_are_left_out_and_counted(saved, nothing):
    path = saved(table("took_s", nothing, "2", nothing, "0", "4"))
    with pytest.warns(UserWarning, match="no service time in 2 of 5 rows, first at line 2"):
        log = read_log(path, "took_s")
    assert (log.intervals.tolist(), log.service_times.tolist()) == ([2, 1], [2, 0, 4])
    assert log.left_out == {"no service time": 2}


def test_a_row_that_is_left_out_passes_its_interval_on(saved):
    with pytest.warns(UserWarning, match="no service time"):
        log = read_log(saved("gap,took\n1,5\n2,\n4,6\n8,\n"), "took")
    assert (log.intervals.tolist(), log.times.tolist()) == ([1, 6], [1, 7])


@pytest.mark.parametrize(
    ("text", "options", "intervals", "service"),
    [
        (
            "start,end\n2024-01-02 10:00,2024-01-02 10:05\n2024-01-02 10:01,2024-01-03 10:01",
            {},
            [60],
            [300, 86400],
        ),
        ("submit,start,end\n1,2,5\n3,7,8", {}, [2], [3, 1]),
        (
            "start,end\n1700000000000000001,1700000000000000004\n1700000000000000002,1700000000000000009",
            {},
            [1e-9],
            [3e-9, 7e-9],
        ),
        (
            "date,start,end\n2024-01-02,23:59:00,00:01:00\n2024-01-03,00:02:00,00:02:30",
            {},
            [180],
            [120, 30],
        ),
        (
            "start,end\n01/12/2024 23:58,01/12/2024 23:59\n01/12/2024 23:59,01/13/2024 00:01",
            {},
            [60],
            [60, 120],
        ),
        (
            "start,end\n2024-01-02T10:00Z,2024-01-02T12:01+02:00\n2024-01-02T10:01Z,2024-01-02T12:03+02:00",
            {},
            [60],
            [60, 120],
        ),
        (
            "start,end\n2024-10-27 01:00,2024-10-27 03:00\n2024-10-27 01:30,2024-10-27 02:10",
            {"timezone": "CET"},
            [1800],
            [10800, 2400],
        ),
    ],
)
def test_service_from_a_start_and_an_end(saved, text, options, intervals, service):
    log = read_log(saved(text), start_column="start", end_column="end", **options)
    assert (log.intervals.tolist(), log.service_times.tolist()) == (intervals, service)


def test_nanoseconds_are_not_taken_for_unix_times(saved):
    log = read_log(saved(table("took_ns", "1000000000", "2000000000")), 1)
    assert log.service_times.tolist() == [1, 2]


def test_an_end_alone_counts_from_the_arrival(saved):
    log = read_log(saved("start,end\n1,5\n3,4\n"), end_column="end")
    assert log.service_times.tolist() == [4, 1]
    assert "includes any wait" in log.notes["service"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table("end", "1715594405", "1715594409"), {}, "line 2: .*point in time.*end_column="),
        (table("end", *["2024-05-13 11:00"] * 2), {}, "line 2: .*point in time.*end_column="),
        ("t,n\n1,5\n3,2\n", {"column": 1}, "names the column of the arrivals"),
        ("timestamp,s\n1,5\n1,2\n", {"ties": "merge"}, "constant"),
        (table("s", "1", "-1"), {}, "line 3: '-1' is negative"),
        (table("s", "1", "inf"), {}, "line 3: expected a finite number"),
        (table("s", "1", "about 2"), {}, "line 3: .*'about 2'"),
        (table("s", "1s", "3 parsecs"), {}, "line 3: expected a duration"),
        (table("s", "1s", "P1M"), {}, "line 3: expected a duration"),
        (table("s", "1s", "-2s"), {}, "line 3: expected a duration"),
        (table("s", "1s", "1,200 ms"), {}, "line 3: .*group thousands"),
        (table("s", "0:00:10", "0:00:69"), {}, "line 3: .*more than 59"),
        (table("s", "0:00:81", "0:00:10"), {}, "line 2: .*more than 59"),
        (table("s", "0:00:10", "1-24:00:00"), {}, "line 3: .*more than 23"),
        (table("took", "1:30", "0:05"), {}, "line 2: .*hours and minutes; pass service_unit="),
        (table("took", "1s", "120"), {}, "line 3: '120' has no unit"),
        (table("s", "", "NaN"), {}, r"fewer than two rows.*2 rows \(no service time\)"),
        ("time,took_ms\n1,5\n2,6\n", {}, "unit of its arrivals; pass unit='ms'"),
        ("time_ms,took\n1,5\n2,6\n", {}, "unit of its service times; pass service_unit="),
        (table("s", "1", "2"), {"service_unit": "years"}, "service_unit must be one of"),
        (table("s", "1", "2"), {"unit": "ms"}, "unit= applies to numeric"),
        (table("s", "1", "2"), {"end_column": 1}, "not both"),
        (table("s", "1", "2"), {"class_column": "kind"}, "no column 'kind'.*'time'"),
        ("t,e\n1,5\n3,2\n", {"service_column": None, "end_column": "e"}, "line 3: '2' is before"),
        ("t,e\n1,5\n3,2\n", {"service_column": None, "start_column": "e"}, "pass end_column="),
    ],
)
def test_bad_service_times_name_the_cause(saved, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_log(saved(text), **{"service_column": 1, **options})


def test_classes_stay_text_and_accents_make_no_second_class(saved):
    names = ["007", "NA", "<b>=1</b>", "caf\xe9", "cafe\u0301", ""]
    log = read_log(saved(table("kind", *names)), class_column="kind")
    assert log.classes.tolist() == [*names[:4], "caf\xe9", ""]


@pytest.mark.parametrize(
    ("options", "times", "service"),
    [
        ({}, [0, 0, 1, 4], [1, 2, 3, 4]),
        ({"start": 0.5}, [0.5, 0.5, 1.5, 4.5], [1, 2, 3, 4]),
        ({"ties": "merge"}, [0, 1, 4], [1, 3, 4]),
        ({"ties": "spread"}, [0, 0.5, 1.25, 4.25], [1, 2, 3, 4]),
    ],
)
def test_ties_and_a_start_keep_the_rows_aligned(saved, options, times, service):
    path = saved("time,took\n1,1\n1,2\n2,3\n5,4\n")
    log = read_log(path, "took", **options)
    assert (log.times.tolist(), log.service_times.tolist()) == (times, service)
    assert log.intervals.tolist() == read_trace(path, **options).tolist()


@pytest.mark.parametrize(
    ("times", "tick"),
    [
        ("0.25 0.5 1.31", 0.01),
        ("0 0 2999 5999 5999 9000 15000", 3000),
        ("10 20 40", 1),
        ("0 0 700 1003", 1),
        ("10:00:01 10:00:01 10:00:03 10:00:06", 1),
        (" ".join(str(1000 * i * i) for i in range(12)), 1000),
    ],
)
def test_the_tick_of_the_clock(saved, times, tick):
    assert read_log(saved("\n".join(["time", *times.split()]))).tick == tick


@given(
    rows=st.lists(
        st.tuples(
            st.integers(0, 10**8),
            st.none() | st.integers(0, 10**6),
            st.sampled_from(["a", "b,c", "d e"]),
        ),
        max_size=12,
    ),
    form=st.sampled_from(["csv", "jsonl", "multiline"]),
)
def test_rows_stay_together_in_any_order(tmp_path_factory, rows, form):
    warnings.filterwarnings("ignore", ".*(out of order|no service time|takes up)")
    rows = [(5, 1, "a"), *rows, (7, 2, "a"), (6, 3, "a")]
    stamps = [str(np.datetime64("2024-02-28") + np.timedelta64(t, "ms")) for t, *_ in rows]
    if form == "jsonl":
        lines = [
            json.dumps({"t": t, "ms": r[1], "c": r[2]}) for t, r in zip(stamps, rows, strict=True)
        ]
    else:
        note = '"x\ny"' if form == "multiline" else "x"
        lines = ["t,ms,c,note"]
        lines += [f'{t},{r[1]},"{r[2]}",{note}' for t, r in zip(stamps, rows, strict=True)]
    path = tmp_path_factory.getbasetemp() / "rows"
    path.write_text("\n".join(lines))
    log = read_log(path, "ms", "c")
    kept = sorted((row for row in rows if row[1] is not None), key=lambda row: row[0])
    assert log.times.tolist() == [(row[0] - kept[0][0]) / 1000 for row in kept]
    assert log.service_times.tolist() == [row[1] / 1000 for row in kept]
    assert log.classes.tolist() == [row[2] for row in kept]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (([2, 1],), "in order"),
        (([1, 2], [1]), "one entry for each of the 2"),
        (([1, 2], [1, np.nan]), "finite"),
        ((np.array(["2024", "2025"], "M8"),), "must be numbers"),
    ],
)
def test_a_log_built_by_hand_is_checked(arrays, message):
    with pytest.raises(ValueError, match=message):
        Log(*arrays)


def test_reading_does_not_load_jax():
    script = (
        f"import jaxmc, sys; jaxmc.read_log({str(LOGS / 'jobs.swf')!r}); exit('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=LOGS.parents[2]).returncode == 0


@pytest.mark.skipif(not TRACES.exists(), reason="the real traces are not part of the project")
def test_real_logs():
    images = read_log(TRACES / "lora_request_trace_13000.csv", "exec_time_seconds", "predict_type")
    assert (len(images.times), images.tick, images.service_times[0]) == (13_000, 1, 32)
    assert (images.classes == "INPAINTING").sum() == 99
    chats = read_log(TRACES / "conversation_trace_4000.jsonl", unit="ms")
    assert (len(chats.times), chats.tick, (chats.intervals == 0).sum()) == (4000, 3, 3565)


def test_classes_that_look_alike_get_a_warning(saved):
    with pytest.warns(UserWarning, match="'GET' and 'get' are counted as two"):
        read_log(saved(table("verb", "GET", "get")), class_column="verb")


@pytest.mark.parametrize(("name", "encoding"), [("поиск", "cp1251"), ("カゴ", "cp932")])
def test_classes_in_another_code_page_are_not_garbled_in_silence(saved, name, encoding):
    path = saved(table("kind", name, "a").encode(encoding))
    with pytest.warns(UserWarning, match="garbled; pass encoding="):
        read_log(path, class_column="kind")
    assert read_log(path, class_column="kind", encoding=encoding).classes.tolist() == [name, "a"]


def test_the_dates_of_a_spreadsheet_are_not_taken_for_seconds(saved):
    path = saved("time,took_s\n45425.9903935185,1\n45426.0031250000,2\n")
    with pytest.warns(UserWarning, match="pass unit='d'"):
        read_trace(path)
    with pytest.raises(ValueError, match="pass unit='d'"):
        read_log(path, "took_s")
    log = read_log(path, "took_s", unit="d")
    assert log.intervals.tolist() == [pytest.approx(1100, abs=1e-5)]  # The file's last digit.
