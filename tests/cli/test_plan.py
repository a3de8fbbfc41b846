import csv
import json
import os
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from jaxmc import Queue, load_model
from jaxmc.cli import main
from tests.simulation.heap import heap_waits

IMAGES = Path(__file__).parents[3] / "shared/traces/lora_request_trace_13000.csv"
ODD = ["\x1b[2Jwiped", r"$5 \oops $6", "<b>&amp;", "=1+1", "_two\nlines"]
LOG = "log.csv --service-column took --target 30"


@pytest.fixture
def requests(jaxmc):
    """Writes log.csv, and returns its times and service times."""
    random = np.random.default_rng(0)
    rates = random.choice([0.02, 0.1], 40).repeat(50)
    times, services = random.exponential(1 / rates).cumsum().round(), random.integers(0, 20, 2000)
    stamps = np.datetime64("2025-03-01T06:00:00") + times.astype("m8[s]")
    with open("log.csv", "w", newline="") as file:
        rows = zip(stamps, services, ODD * 400, strict=True)
        csv.writer(file).writerows([("time", "took", "kind"), *rows])
    return times, services


def report(capsys, command):
    assert main(["plan", *command.split(" "), "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_the_answer_leads_and_the_json_says_the_same(jaxmc, requests, capsys):
    servers = next(c for c in range(1, 9) if np.mean(heap_waits(*requests, c) <= 30) >= 0.99)
    text = jaxmc(f"plan {LOG} --growth 3 --by hour")
    assert text.startswith(f"{servers} servers keep 99% of waits within 30 s.\n")
    found = report(capsys, f"{LOG} --growth 3 --by hour")
    assert (found["servers"], found["synthetic"], found["percentile"]) == (servers, False, 99)
    assert f"needs {found['growth']['servers']} servers" in text.split("growth 3 ")[1]
    assert f"takes {found['schedule']['server_hours']} server-hours" in text
    assert found["schedule"]["hours"][0]["hour"] == 6


def test_text_from_the_log_stays_text(jaxmc, requests, capsys):
    text = jaxmc(f"plan {LOG} --class-column kind --by hour --plot plan.svg")
    assert "\x1b" not in text
    assert r"\x1b[2Jwiped" in text
    assert r"_two\nlines" in text
    assert ElementTree.parse("plan.svg").getroot().tag.endswith("svg")
    assert list(report(capsys, f"{LOG} --class-column kind")["classes"]) == ODD


def test_a_heading_that_looks_like_an_option_is_quoted_as_it_is(jaxmc):
    Path("log.csv").write_text("time,my end_column x\n1,2\n3,4\n")
    assert "'my end_column x'" in jaxmc(f"plan {LOG}", 1)


def test_one_batch_is_planned_and_the_json_has_the_readers_warnings(jaxmc, capsys):
    Path("log.csv").write_text("time,took\n" + "2025-03-01 06:00,20\n" * 6 + "2025-03-01 06:00,")
    found = report(capsys, f"{LOG} --by hour")
    assert found["servers"] == 3
    assert "no service time in 1 of 7 rows" in found["warnings"][0]


def test_with_no_file_the_log_is_called_synthetic(jaxmc, capsys):
    assert jaxmc("plan").startswith("On a synthetic log, 6 servers keep 99% of waits within 30 s.")
    assert report(capsys, "--percentile 99.9 --target 5")["synthetic"] is True


def test_a_coarse_clock_is_warned_of_in_both_outputs(jaxmc, capsys):
    rows = "".join(f'{{"timestamp": {3000 * (k // 12)}, "ms": 450}}\n' for k in range(1200))
    Path("chat.jsonl").write_text(rows)
    command = "chat.jsonl --unit ms --service-column ms --service-unit ms --target 0.5"
    assert "jaxmc: warning: the log's clock ticks every 3 s" in jaxmc(f"plan {command}")
    found = report(capsys, command)
    assert found["coarse_clock"] == {"tick": 3, "together": 6, "spread": 2}
    assert "coarse" in found["warnings"][0]


@pytest.mark.slow
def test_the_fitted_queue_is_saved_and_has_the_stated_sensitivities(jaxmc, requests, capsys):
    found = report(capsys, f"{LOG} --order 2 -o queue.json")
    fit, queue = found["fit"], load_model("queue.json")

    def percentile(traffic=1.0, speed=1.0):
        arrivals = queue.arrivals.with_rate(traffic * queue.arrivals.rate)
        service = queue.service.with_rate(speed * queue.service.rate)
        return float(Queue(arrivals, service, queue.servers).solve().wait.ppf(0.99))

    assert queue.servers == found["servers"]
    assert percentile() == pytest.approx(fit["quantile"])
    assert percentile() == pytest.approx(found["waits"]["quantile"], rel=0.15)
    for name in "traffic", "speed":
        change = percentile(**{name: 1.0001}) - percentile(**{name: 0.9999})
        assert change / 0.0002 / percentile() == pytest.approx(fit[name], rel=1e-4)
    assert "1% more traffic" in jaxmc(f"plan {LOG} --order 2 --fit")


@pytest.mark.skipif(not IMAGES.exists(), reason="the public traces are not here")
def test_the_image_service_needs_four_servers_where_erlang_c_says_two(capsys):
    found = report(capsys, f"{IMAGES} --service-column exec_time_seconds --target 30")
    quantiles = {count["servers"]: count["waits"]["quantile"] for count in found["neighbours"]}
    assert [quantiles[2], quantiles[3], quantiles[4]] == [2192, 115, 20]
    assert (found["servers"], found["erlang_c_servers"]) == (4, 2)
    assert found["trend"]["significant"]


def test_mistakes_get_one_line(jaxmc, requests, monkeypatch):
    for command, status, message in [
        ("log.csv --service-column took", 1, "--target 30"),
        ("log.csv --target 3", 1, "--service-column"),
        ("--service-column took", 1, "no FILE"),
        ("--unit ms", 1, "no FILE"),
        (f"{LOG} -o {os.devnull}", 1, "not a regular file"),
        (f"{LOG} --growth 1e-320", 1, "from 1e-6"),
        (f"{LOG} --order 3", 1, "add --fit"),
        (f"{LOG} --plot plan.txt", 1, ".png"),
        (f"{LOG} --plot log.csv", 1, "input file"),
        (f"{LOG} --plot a.png -o a.png", 1, "a file each"),
        (f"{LOG} --percentile 0.99", 2, "such as 99"),
        (f"{LOG} --growth 50%", 2, "such as 1.5"),
    ]:
        assert message in jaxmc(f"plan {command}", status)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install matplotlib" in jaxmc(f"plan {LOG} --plot plan.png", 1)
