import csv
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc import TimeVaryingQueue, exponential, poisson, required_schedule, required_servers
from tests.queues.days.test_days import CASES

FLAGS = "--service-time 1min --target 12s --patience 2min --no-cache"
CALLS = np.array([6.0, 12.0, 0.0, 3.0])
NOTES = ['=HYPERLINK("x")', "-5", "a;=1+1", "@caf\xe9 $x$"]
MODEL = {"interval": 3.0, "patience": exponential(0.5)}


@pytest.fixture
def forecast(tmp_path):
    with (tmp_path / "day.csv").open("w", encoding="utf-8", newline="") as file:
        rows = zip(["08:00", "08:03", "08:06", "08:09"], CALLS, NOTES, strict=True)
        csv.writer(file).writerows([["start", "calls", "+note"], *rows])


def column(report, name, part=None):
    return [(row[part] if part else row)[name] for row in report["intervals"]]


@pytest.mark.slow
def test_the_report_is_the_librarys_and_its_csv_can_be_judged(jaxmc, forecast):
    report = json.loads(jaxmc(f"staff day.csv {FLAGS} --shrinkage 30% --json -o out.csv"))
    rates, service, is_open = CALLS / 3, exponential(1.0), CALLS > 0
    servers = required_schedule(rates, service, 0.2, q=0.8 * is_open, **MODEL)
    steady = [required_servers(poisson(r), service, 0.2, q=0.8) if r else 0 for r in rates]
    for part, expected in (None, servers), ("erlang_c", steady):
        day = TimeVaryingQueue(rates, service, expected, **MODEL).solve()
        assert column(report, "servers", part) == list(expected)
        assert column(report, "rostered", part) == [-(-10 * c // 7) for c in expected]
        assert_allclose(column(report, "utilization", part), day.utilization, 1e-9)
        shares = {
            "service_level": day.service_level(0.2),
            "abandon_probability": day.abandon_probability,
        }
        for name, values in shares.items():
            assert_allclose(
                np.array(column(report, name, part), float), np.where(is_open, values, np.nan), 1e-9
            )
    assert (report["intervals_missed"], report["server_hours"]) == (
        0,
        pytest.approx(servers.sum() / 20),
    )

    with Path("out.csv").open(encoding="utf-8-sig", newline="") as file:
        notes = [row[-1] for row in csv.reader(file)]
    assert notes == ["'+note", f"'{NOTES[0]}", "-5", "a;=1+1", f"'{NOTES[3]}"]
    assert '"a;=1+1"' in Path("out.csv").read_text("utf-8-sig")
    judged = json.loads(jaxmc(f"staff out.csv {FLAGS} --shrinkage 0.3 --json"))
    assert (judged["servers_given"], judged["intervals"]) == (True, report["intervals"])


def test_the_printed_report_and_the_plot(jaxmc, forecast):
    lines = jaxmc(f"staff day.csv {FLAGS} --plot day.svg").splitlines()
    assert "meets the goal of 80% of calls within 12 s in every interval" in lines[0]
    assert lines[4].split()[:7] == ["start", "calls", "servers", "on", "time", "abandon", "busy"]
    assert lines[7].split()[:5] == ["08:06", "0", "0", "-", "-"]
    assert "Erlang C" in Path("day.svg").read_text("utf-8")


@pytest.mark.slow
def test_with_no_file_it_staffs_an_example_on_which_erlang_c_falls_short(jaxmc):
    report = json.loads(jaxmc("staff --json --no-cache"))
    assert "invented" in report["notes"]["forecast"]
    assert report["intervals_missed"] == 0 < report["erlang_c"]["intervals_missed"]


@pytest.mark.slow
def test_the_ward_that_was_staffed_as_if_steady_gets_58_percent(jaxmc):
    rows = (f"{hour}:00,{rate}" for hour, rate in enumerate(CASES[0]["rates"]))
    Path("ward.csv").write_text("\n".join(["hour,admissions", *rows]), "utf-8")
    command = "staff ward.csv --service-time 3h --target 30min --periodic --json --no-cache"
    report = json.loads(jaxmc(command))
    assert column(report, "servers", "erlang_c") == CASES[0]["servers"]
    assert_allclose(column(report, "service_level", "erlang_c"), CASES[0]["service_level"], 1e-6)
    assert report["worst_service_level"] >= 0.8 > 0.58 > report["erlang_c"]["worst_service_level"]


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("day.csv", 1, "--service-time 4min --target 20s"),
        ("day.csv --service-time soon --target 1", 1, "--service-time needs a time such as"),
        ("day.csv --service-time 4:30 --target 1", 1, "may be minutes or hours"),
        ("day.csv --service-time 0s --target 1", 1, "must be positive"),
        ("day.csv --service-time 4000d --target 1", 1, "check the units"),
        (f"day.csv {FLAGS} -o day.csv", 1, "it is the input file"),
        (f"day.csv {FLAGS} --plot day.txt", 1, "cannot draw"),
        (f"day.csv {FLAGS} --interval 1h", 1, "3 min apart, but --interval 1 h"),
        (f"day.csv {FLAGS} --calls-column none", 1, "there is no column 'none'"),
        ("--interval 1h", 1, "no FILE to read"),
        ("--percentile 0.8", 2, "such as 80"),
        ("--shrinkage 100%", 2, "below 100%"),
        ("--shrinkage 1", 2, "write 1% or 0.01"),
    ],
)
def test_a_mistake_is_one_line(jaxmc, forecast, flags, status, message):
    assert message in jaxmc(f"staff {flags}", status)
