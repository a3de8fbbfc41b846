"""What a row means: its stamp, its size, and whether it is a request at all."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc import plan, read_log, read_trace

pytestmark = pytest.mark.filterwarnings("error")


def at(seconds):
    return str(np.datetime64("2025-06-01T23:59:00") + np.timedelta64(round(1000 * seconds), "ms"))


@given(
    st.lists(st.tuples(st.integers(0, 10**9), st.integers(0, 10**6)), min_size=2, max_size=12),
    st.sampled_from([at, lambda t: f"{1748822340 + t:.3f}"]),
)
def test_an_arrival_is_its_end_less_its_duration(rows, spell):
    frame = pd.DataFrame([(spell((t + s) / 1000), s) for t, s in rows], columns=["ts", "ms"])
    warnings.filterwarnings("ignore", "the gap")
    log = read_log(frame, "ms", stamps="end")
    arrivals, took = np.array(sorted(rows, key=lambda row: row[0])).T
    assert log.times.tolist() == ((arrivals - arrivals[0]) / 1000).tolist()
    assert log.service_times.tolist() == (took / 1000).tolist()
    assert log.clock[0] == np.datetime64(at(arrivals[0] / 1000))


@pytest.mark.parametrize(
    ("heading", "is_end"),
    [
        *((name, True) for name in ("end_timestamp", "EndTime", "ENDTIME", "finished_at", "msec")),
        *((name, True) for name in ("completed", "span.stop", "t_end")),
        *((name, False) for name in ("time", "start_time", "sendTime", "front_end_time")),
    ],
)
def test_a_heading_can_say_that_the_stamps_are_ends(saved, heading, is_end):
    path = saved(f"{heading},took_s\n1748822350,1\n1748822352,7\n")
    assert read_log(path, "took_s").intervals.tolist() == [4 if is_end else 2]
    assert read_log(path, "took_s", stamps="start").intervals.tolist() == [2]
    assert read_trace(path, column=0).tolist() == [2]


def test_ends_may_be_in_any_order(saved):
    log = read_log(saved("end,took\n9,9\n3,2\n12,10\n4,1\n8,4\n"), "took")
    assert log.times.tolist() == [0, 1, 2, 3, 4]


def test_ends_keep_the_tick_of_their_clock_and_the_start_of_observation(saved):
    log = read_log(saved("end,took\n10,0.25\n11,2.5\n14,1\n"), "took", start=8)
    assert (log.times.tolist(), log.tick) == ([0.5, 1.75, 5], 1)


ROWS = "time,kind,code,took\n1,a,200,1\n2,b,500,oops\n4,a=b,200,3\n"
ROWS += "8,caf\xe9,200,4\n16,a,404,5\n32,,200,6\n"


@pytest.mark.parametrize(
    ("where", "took"),
    [
        ({"kind": "a"}, [1, 5]),
        ({"code": 200}, [1, 3, 4, 6]),
        ({"KIND": ["a", "cafe\u0301"], 2: "200"}, [1, 4]),
        ("kind!=b", [1, 3, 4, 5, 6]),
        (["kind=a=b", "kind=a"], [1, 3, 5]),
        (["kind != ", "-2!=500", "code!=404"], [1, 3, 4]),
        (["kind!=b", "kind!=__import__('os').abort()", "kind!=.*"], [1, 3, 4, 5, 6]),
    ],
)
def test_where_compares_text(saved, where, took):
    log = read_log(saved(ROWS), "took", where=where)
    assert log.service_times.tolist() == took
    assert sum(log.left_out.values()) == 6 - len(took)
    assert read_trace(saved(ROWS), where=where).tolist() == log.intervals.tolist()


def test_a_row_that_is_not_selected_passes_its_interval_on(saved):
    assert read_trace(saved(ROWS.replace("time", "gap")), where="kind=a").tolist() == [1, 30]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (ROWS, {"where": "kind=A"}, "no row meets .*'kind', which holds: 'a', 'b'"),
        (ROWS, {"where": "code=200.0"}, "which holds: '200'"),
        (ROWS, {"where": "kind"}, "COLUMN=VALUE"),
        (ROWS, {"where": "code>=300"}, "COLUMN=VALUE"),
        (ROWS, {"where": {"kind!": "a"}}, "COLUMN!=VALUE"),
        (ROWS, {"where": len}, "COLUMN=VALUE"),
        (ROWS, {"where": {"kind": len}}, "with text"),
        (ROWS, {"where": "sort=a"}, "no column 'sort'"),
        (ROWS, {"where": ["kind=a", "code=500"]}, "fewer than two rows.*not selected"),
        (ROWS, {"stamps": "middle"}, "stamps must be"),
        (ROWS, {"stamps": "end", "service_column": None}, "needs service_column="),
        ("gap,took\n1,1\n2,1\n", {"stamps": "end"}, "these are intervals"),
        ("end,took\n5,3\n7,1\n", {"start": 4}, "line 2: .*before start="),
        ("time,took,n\n1,1,2\n2,1,2.5\n", {"size_column": "n"}, "line 3: .*whole number"),
        ("time,took,n\n1,1,2\n2,1,-1\n", {"size_column": "n"}, "line 3: .*whole number"),
        ("time,took,n\n1,1,2\n2,1,2\n3,1,1K\n", {"size_column": "n"}, "line 4: .*'1K'"),
        (ROWS, {"sheet": "one"}, "sheet= applies to"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_mistakes_name_the_cause(saved, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_log(saved(text), **{"service_column": "took"} | options)


def test_sizes_stay_with_their_rows_and_a_job_with_none_is_left_out(saved):
    path = saved("time,took,gpus\n9,1,8.0\n7,2,0\n5,3,\n3,4,2\n1,,many\n")
    with pytest.warns(UserWarning, match="no (size in 2|service time in 1) of 5"):
        log = read_log(path, "took", size_column="gpus")
    assert (log.sizes.tolist(), log.service_times.tolist()) == ([2, 8], [4, 1])


def sacct(*rows, names=True):
    lines = [("JobID", "JobName", "Submit"), ("-" * 12, "-" * 10, "-" * 19)]
    for i, (job, name) in enumerate(rows):
        lines.append((job if len(job) <= 12 else job[:11] + "+", name, at(i)[:19]))
    return "".join(f"{job:12} {f'{name:>10} ' * names}{time:>19}\n" for job, name, time in lines)


@pytest.mark.parametrize("job", ["71", "2000001_1", "20000001_1", "20000001_10", "20000001_100"])
@pytest.mark.parametrize("names", [True, False])
def test_steps_are_known_wherever_their_id_is_cut(saved, job, names):
    steps = ("", "run"), (".batch", "batch"), (".extern", "extern"), (".0", "python")
    rows = [(f"{job[:-1]}{k}{step}", name) for k in range(3) for step, name in steps]
    assert read_trace(saved(sacct(*rows, names=names))).tolist() == [4, 4]


def test_jobs_whose_own_ids_are_cut(saved):
    jobs = [f"20000001_{k}" for k in range(1000, 1003)]
    steps = ("", "run"), (".batch", "batch"), (".0", "python")
    rows = [(job + step, name) for job in jobs for step, name in steps]
    assert read_trace(saved(sacct(*rows))).tolist() == [3, 3]
    assert read_trace(saved(sacct(*rows[::3]))).tolist() == [1, 1]
    with pytest.warns(UserWarning, match="cut short.*sacct -X"):
        read_trace(saved(sacct(*rows, names=False)))


@pytest.mark.parametrize(
    ("heading", "ran", "never"),
    [
        ("Start", at(9), "Unknown"),
        ("started_at", at(9), "0001-01-01T00:00:00Z"),
        ("start_time", at(9), "1970-01-01T00:00:00"),
        ("State", "FAILED", "CANCELLED by 7"),
        ("Eligible", at(0), "None"),
    ],
)
def test_a_job_that_never_started_is_not_one_that_took_no_time(saved, heading, ran, never):
    rows = [(ran, 5), *[(never, 0)] * 3, (ran, 0), (ran, 7)]
    text = "".join(f"{at(i)}|{mark}|{took}\n" for i, (mark, took) in enumerate(rows))
    with pytest.warns(UserWarning, match="in 3 of 6 rows, first at line 3"):
        log = read_log(saved(f"Submit|{heading}|took_s\n{text}"), "took_s")
    assert (log.service_times.tolist(), [*log.left_out.values()]) == ([5, 0, 7], [3])


@pytest.mark.parametrize(
    ("spell", "never"),
    [(at, at(-3600)), (lambda t: 1748822340 + t, 0), (lambda t: f"15:00:{t:02}", "0:00:00")],
)
def test_a_start_before_the_arrival_is_left_out(spell, never):
    rows = [(spell(t), never if t == 3 else spell(t + 1), spell(t + 4)) for t in range(5)]
    frame = pd.DataFrame(rows, columns=["created", "from", "to"])
    with pytest.warns(UserWarning, match="a start before its arrival in 1 of 5"):
        log = read_log(frame, start_column="from", end_column="to", column="created")
    assert (log.times.tolist(), log.service_times.tolist()) == ([0, 1, 2, 4], [3] * 4)


@pytest.mark.parametrize("leads", [[-0.6, 2, 2, 2], [-7200] * 4])
def test_starts_on_a_coarser_clock_or_in_another_zone_are_kept(leads):
    rows = [(at(t), at(t + lead), at(t + lead + 5)) for t, lead in enumerate(leads)]
    frame = pd.DataFrame(rows, columns=["created", "start", "end"])
    assert len(read_log(frame, start_column="start", end_column="end").times) == 4


def test_a_row_that_is_written_after_its_start_is_kept_unless_it_never_started():
    frame = pd.DataFrame({"time": [5, 6, 7, 8], "start": [5, 2, None, 8], "took": [1, 4, 0, 1]})
    with pytest.warns(UserWarning, match="never started in 1 of 4"):
        assert read_log(frame, "took").service_times.tolist() == [1, 4, 1]


def test_of_a_placeholder_and_a_date_the_ambiguous_one_is_named(saved):
    with pytest.raises(ValueError, match="'04/03/2024', which may be 2024-03-04 or 2024-04-03"):
        read_trace(saved("time\n04/03/2024 09:00\n01/01/1970 00:00\n"))


def test_a_fault_in_a_column_that_only_tells_is_no_error(saved):
    ragged = "took submit state\n5 2025-06-01T10:00 DONE\n5 2025-06-01T10:01 CANCELLED by 7\n"
    path = saved(ragged + "5 2025-06-01T10:03 DONE\n")
    assert read_log(path, "took", service_unit="s").intervals.tolist() == [60, 120]
    frame = pd.DataFrame({"submit": [1, 2], "took": 5, "start": ["soon", [1]], "cpus": ["x", None]})
    assert read_log(frame.assign(Eligible=["1", "?"]), "took").intervals.tolist() == [1]


def test_a_label_is_taken_off_and_names_its_column(saved):
    line = '[01/Jun/2025:10:00:0{} +0000] "GET /" time={} ua="a b c" took_ms="{}" host={}\n'
    rows = [(1, 0.5, 20, "x"), (2, 0.1, "-", "y"), (4, 0.7, 40, "x"), (8, 0.2, 80, "z")]
    path = saved("".join(line.format(*row) for row in rows))
    assert read_trace(path).tolist() == [1, 2, 4]
    assert read_log(path, 2, service_unit="s").service_times.tolist() == [0.5, 0.1, 0.7, 0.2]
    log = read_log(path, "took_ms", "host", where="host!=y")
    assert (log.service_times.tolist(), log.classes.tolist()) == ([0.02, 0.04, 0.08], [*"xxz"])


def test_text_under_a_heading_keeps_what_looks_like_a_label(saved):
    path = saved("time,query,page\n1,q=tea,p=1\n2,q=jam,p=2\n4,q=tea,p=1\n")
    assert read_log(path, class_column="query").classes.tolist() == ["q=tea", "q=jam", "q=tea"]
    assert read_trace(path, where="page=p=1").tolist() == [3]


@pytest.mark.parametrize("extras", [["0.5 7", "0.5 7", "1 -1"], ["gpu", "", "a b 3"]])
def test_the_standard_workload_format_with_extra_columns(saved, extras):
    row = "1 {} 0 60 {} -1 -1 4 -1 -1 1 3 1 -1 1 -1 -1 -1 {}\n"
    text = "; Version: 2\n" + "".join(map(row.format, [0, 10, 30], [2, 4, 8], extras))
    log = read_log(saved(text), size_column="processors")
    assert (log.times.tolist(), log.sizes.tolist()) == ([0, 10, 30], [2, 4, 8])


@pytest.mark.parametrize(
    ("columns", "likely"),
    [
        ({"id": [1, 2], "bytes": [70, 9], "wait_time": [3, 9], "latency": [5, 9]}, "'latency';"),
        ({"Elapsed": ["1-00:00:00", "0:10:00"], "Timelimit": "1:00:00"}, "'Elapsed';"),
        ({"a": [200, 404], "b": [0.5, 0.25], "host": ["x", "y"]}, "service_column='b';"),
        ({"Start": [at(2), at(3)], "End": at(9)}, "start_column='Start' with end_column='End';"),
    ],
)
def test_without_service_times_the_likely_columns_are_listed(columns, likely):
    with pytest.raises(ValueError, match=f"most likely as (service_column=)?{likely}"):
        plan(read_log(pd.DataFrame({"submit": [at(0), at(1)], **columns})), 1)


def test_no_error_suggests_a_column_of_placeholders(saved):
    rows = "".join(f"9:00:0{t},9:01:0{t},{['0:00:00', f'9:02:0{t}'][t % 2]}\n" for t in range(8))
    with pytest.raises(ValueError, match=r"one of: 0 \('entry'\), 1 \('exit'\)$"):
        read_trace(saved(f"entry,exit,line\n{rows}"))
