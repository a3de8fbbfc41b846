"""A plan doubts its reading where a log shows a sign, and nowhere else."""

import dataclasses
import pickle
import re

import numpy as np
import pandas as pd
import pytest

from jaxmc import Log, plan, read_log
from tests.planning.test_plan import heap_servers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAY, OPENING = 86400, pd.Timestamp("2025-02-03")


def requests(seed=0, n=600, span=7200, service=40.0, opening="09:10:00"):
    """Steady traffic, on a clock of seconds."""
    random = np.random.default_rng(seed)
    seconds = pd.to_timedelta(np.sort(random.integers(0, span, n)), "s")
    times = OPENING + pd.Timedelta(opening) + seconds
    return pd.DataFrame({"time": times, "took": random.exponential(service, n).round(2)})


def doubts(frame, target=10, *, by=None, **reading):
    return plan(read_log(frame, "took", **reading), target, by=by).doubts


def counts(doubt):
    return [*map(int, re.search(r"are (\d+) as it is read, and (\d+)", doubt).groups())]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("span", [600, DAY, 9 * DAY])
def test_clean_logs_raise_none(seed, span):
    random = np.random.default_rng(seed)
    frame = requests(seed, 3000, span, service=span / 3000 * (1 + 2 * seed), opening="0s")
    frame = frame.assign(
        kind=random.choice(["a", "b", "c"], 3000), node=random.integers(1, 9, 3000)
    )
    frame = frame.assign(cpus=1, Eligible=frame.time, status="done")
    frame.insert(0, "ready", random.integers(0, 2, 3000))
    target = frame.took.mean() / 2
    assert doubts(frame, target) == ()
    assert doubts(frame.assign(took=(frame.took + 0.4).round()), target, by="hour") == ()


def test_a_clock_of_hours_and_classes_that_take_turns_are_no_signs():
    frame = requests(n=2400, span=5 * DAY, opening="0s")
    frame = frame.assign(time=frame.time.dt.floor("h"), kind=["a", "b"] * 1200)
    assert doubts(frame, 100) == ()


@pytest.mark.parametrize(
    ("frame", "factor", "sign"),
    [
        (requests(service=0.3), 1e6, "in a log of only"),
        (requests(n=9000, span=1800, service=0.4), 1e3, "servers busy"),
    ],
)
def test_service_times_in_another_unit(frame, factor, sign):
    frame = frame.assign(took=(frame.took * factor).round())
    assert re.search(f"{sign}.*service_unit=", doubts(frame)[0])
    assert not any("unit" in doubt for doubt in doubts(frame, service_unit="s"))


def web_log(tmp_path, frame, form="{:.3f}"):
    line = '192.0.2.7 - - [%d/%b/%Y:%H:%M:%S +0100] "GET / HTTP/1.1" 200 512 '
    lines = (t.strftime(line) + form.format(s) + "\n" for t, s in frame.to_numpy())
    (path := tmp_path / "access.log").write_text("".join(lines))
    return path


def test_a_long_web_log_in_milliseconds(tmp_path):
    path = web_log(tmp_path, requests(service=300), "{:.0f}")
    (doubt,) = plan(read_log(path, -1), 1).doubts
    assert "half of these web requests take" in doubt


def test_a_web_log_gets_both_counts_only_if_they_differ(tmp_path):
    arrivals, took = np.arange(5).repeat(12) * 300, np.tile(np.arange(1, 13) * 2.0, 5) + 0.5
    ends = pd.DataFrame({"time": OPENING + pd.to_timedelta(arrivals + took + 3600, "s"), "s": took})
    path = web_log(tmp_path, ends)
    (doubt,) = plan(read_log(path, -1), 1).doubts
    assert counts(doubt) == [heap_servers(arrivals + took - 0.5, took, 1, 0.99), 12]
    assert plan(read_log(path, -1, stamps="start"), 1).doubts == ()
    assert plan(read_log(path, -1), 100).doubts == ()


@pytest.mark.parametrize(
    ("placeholder", "spell", "sign"),
    [
        (OPENING, lambda times: times, "at exactly midnight"),
        (OPENING, lambda times: times.dt.time, "at exactly midnight"),
        (pd.Timestamp(0), lambda times: times, "decades before"),
        (pd.Timestamp(0), lambda times: (times - pd.Timestamp(0)).dt.total_seconds(), "decades"),
    ],
)
def test_placeholders(placeholder, spell, sign):
    frame = requests().rename(columns={"time": "entered"})
    frame["queued"] = spell(frame.entered.mask(frame.index % 4 == 1, placeholder))
    doubt = doubts(frame, column="queued")[0]
    assert re.search(f"150 of 600 rows {sign}.* first at row 1,.*column='entered'", doubt)
    assert doubts(frame, column="entered") == ()


@pytest.mark.parametrize(("heading", "tick"), [("phase", "1s"), ("metric_name", "10min")])
def test_one_request_on_several_rows(heading, tick):
    frame = requests(n=200).assign(time=lambda frame: frame.time.dt.floor(tick))
    rows = pd.concat([frame.assign(**{heading: name}) for name in ("bytes", "latency", "count")])
    rows = rows.sort_index(kind="stable")
    assert doubts(rows)[0].endswith(f"where='{heading}=latency'")
    assert doubts(rows, where={heading: "latency"}) == ()


def test_the_steps_of_jobs_and_rows_that_are_not_selected_are_no_sign():
    jobs = requests().assign(JobID=np.arange(600).astype(str), queue="cpu")
    steps = jobs.assign(JobID=jobs.JobID + ".batch", queue="")
    assert doubts(pd.concat([jobs, steps]).sort_index(kind="stable")) == ()
    early = pd.concat([requests().assign(metric=name) for name in "ab"]).sort_index(kind="stable")
    assert doubts(pd.concat([early, requests().assign(metric="c")]), where="metric=c") == ()


def test_a_column_of_eligible_times_matters_only_if_it_changes_the_answer():
    submit = OPENING + pd.to_timedelta(3600 + np.arange(9), "s")
    frame = pd.DataFrame({"Submit": submit, "took": "0:10:00"})
    chained = frame.assign(Eligible=submit + pd.to_timedelta(np.arange(9) // 3 * 601, "s"))
    assert counts(doubts(chained)[0]) == [9, 3]
    assert doubts(chained, column="Eligible") == ()
    assert doubts(frame.assign(Eligible=submit + pd.Timedelta("1s"))) == ()


@pytest.mark.parametrize(
    "name", ["NCPUS", "ReqCPUS", "n_cores", "gpu_count", "job.nodes", "NTasks"]
)
def test_a_column_of_sizes_is_named(name):
    frame = requests().assign(**{name: [1] * 599 + [48]})
    assert re.search(f"some take 48 at once; pass size_column='{name}'", doubts(frame)[0])
    assert doubts(frame, size_column=name) == ()


def test_callers_who_hung_up_get_the_count_that_serving_them_needs():
    frame = requests().assign(took=[120, 0, 120] * 200)
    times = (frame.time - OPENING).dt.total_seconds().to_numpy()
    expected = [heap_servers(times, took, 10, 0.99) for took in (frame.took, np.full(600, 120))]
    (doubt,) = doubts(frame)
    assert counts(doubt) == counts(plan(Log(times, frame.took), 10).doubts[0]) == expected
    assert doubt.endswith("where='took!=0'")
    assert doubts(frame, where="took!=0") == ()


def test_times_that_are_mostly_rounded_to_0_are_not_taken_for_callers():
    (doubt,) = doubts(requests(service=0.3).round({"took": 0}))
    assert "by rounding" in doubt


def by_the_hour(rates, days=7, burst=()):
    random = np.random.default_rng(5)
    hours = np.arange(24 * days).repeat(random.poisson(np.tile(rates, days)))
    times = np.sort([*(3600 * (hours + random.random(len(hours)))), *burst])
    clock = np.datetime64("2025-02-03") + (1e3 * times).astype("m8[ms]")
    return Log(times, np.full(len(times), 60.0), clock=clock, unit="s")


def test_a_daily_peak_is_named():
    log = by_the_hour(np.where(np.arange(24) == 14, 240, 40))
    with pytest.warns(UserWarning, match="hour from 14:00 .*by='hour'"):
        assert len(plan(log, 20, q=0.95).doubts) == 1
    assert plan(log, 20, q=0.95, by="hour").doubts == ()


def test_one_burst_is_told_from_one_that_comes_every_day():
    rates, at_four = np.full(24, 20), 4.5 * 3600 + np.arange(15)
    once = plan(by_the_hour(rates, burst=2 * DAY + at_four), 20, by="hour")
    log = by_the_hour(rates)
    rest = abs(log.times - 2 * DAY - at_four[0]) > DAY / 2
    log = Log(log.times[rest], log.service_times[rest], clock=log.clock[rest])
    calm = plan(log, 20, by="hour").schedule.hours[4].servers
    busy = once.schedule.hours[4].servers
    assert once.doubts[0].startswith(
        f"04:00 has {busy} servers, where {calm} would do without day 3"
    )
    daily = np.add.outer(DAY * np.arange(7), at_four).ravel()
    assert plan(by_the_hour(rates, burst=daily), 20, by="hour").doubts == ()


def test_only_rising_traffic_is_told_to_allow_for_growth():
    rising = np.cbrt(np.arange(4000.0)) * 250
    for times, advised in (rising, True), (rising[-1] - rising[::-1], False):
        (warning,) = [w for w in plan(Log(times, np.ones(4000)), 5).warnings if "trending" in w]
        assert ("growth" in warning) == advised


def test_doubts_travel_with_a_log_but_not_with_one_that_is_changed():
    log = read_log(requests().assign(cpus=4), "took")
    assert len(plan(pickle.loads(pickle.dumps(log)), 10).doubts) == 1
    assert plan(dataclasses.replace(log, sizes=np.full(600, 4)), 10).doubts == ()
