import re
from pathlib import Path

import numpy as np
import pytest

from jaxmc import load_model


def test_from_a_bursty_trace_to_a_service_rate(jaxmc):
    random = np.random.default_rng(0)
    is_busy = np.cumsum(random.uniform(size=20_000) < 0.1) % 2
    intervals = random.exponential(np.where(is_busy, 0.2, 1.8))
    np.savetxt("log.csv", np.c_[np.cumsum(intervals)], header="timestamp")
    report = jaxmc("fit log.csv --start 0 --order 2 --starts 4 --loads 0.4,0.5 -t 10 -o map.json")

    mean = intervals.mean()
    assert "20,000 intervals" in report
    assert load_model("map.json").mean() == pytest.approx(mean)
    assert re.search(r"\n0\.4 .*\n0\.5\* ", report)
    for load in (0.4, 0.5):
        row = re.search(rf"(?m)^{load}[* ](.*)", report)[1].replace("%", "").split()
        replayed, model, error, poisson = np.array(row, float).reshape(2, 4).T
        exact = mean * load / (1 - load) * np.array([load, np.log(100 * load)])
        np.testing.assert_allclose(poisson, exact, rtol=1e-3)
        np.testing.assert_allclose(model, replayed, rtol=0.1)
        np.testing.assert_allclose(error, 100 * (model / replayed - 1), atol=0.6)

    rates, _, checks = np.loadtxt(report.splitlines()[-3:], usecols=(1, 2, 3), unpack=True)
    assert np.exp(-(rates[2] - 1 / mean) * 10) / (rates[2] * mean) == pytest.approx(0.01, rel=0.01)
    assert checks[0] == pytest.approx(10, rel=1e-3)
    assert checks[1] == pytest.approx(10, rel=0.1)
    assert checks[2] > 20
    assert f"use a service rate of {rates[0]:g}." in report
    assert checks[0] <= 10
    assert "trusted for  the p99 wait at loads 0.3 to 0.5" in report
    assert re.search(r"(?m)^arrivals .*timestamp", report)


@pytest.mark.slow
def test_a_target_at_a_light_load_on_a_coarse_clock(jaxmc):
    arrivals = 3 * np.floor(np.cumsum(np.random.default_rng(0).exponential(0.3, 2000)) / 3)
    np.savetxt("log.csv", np.c_[arrivals], header="timestamp")
    report = jaxmc("fit log.csv --order 2 --starts 4 -t 1")

    rate = float(re.search(r"use a service rate of (.*)\.", report)[1])
    model_rate = float(re.search(r"(?m)^ +model +(\S+)", report)[1])
    free, waits = 0.0, []
    passes = (arrivals + 1000 * np.arange(50)[:, None]).ravel()
    for arrival, work in zip(
        passes, np.random.default_rng(1).exponential(1 / rate, len(passes)), strict=True
    ):
        waits.append(max(free - arrival, 0))
        free = arrival + waits[-1] + work
    assert np.quantile(waits, 0.99) == pytest.approx(1, rel=0.03)
    assert model_rate == pytest.approx(rate, rel=0.05)
    assert "the clock ticks every 3" in report


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("", "", "empty"),
        ("time\n1\n", "", "only one row"),
        ("1\n2\n", "", "only one value"),
        ("1\n2\n3\n4\n", "", "constant"),
        ("2\n-1\n3\n1\n", "", "line 2.*negative"),
        ("2\nnan\n3\n", "", "line 2.*nan"),
        ("a,b\n1,2\n3,5\n7,9\n", "", "pass --column with one of"),
        ("a,b\n1,2\n3,5\n7,9\n", " --column 2", "no column 2"),
        ("01/02/2024\n02/02/2024\n", "", "pass --dayfirst or --no-dayfirst"),
        ("1\n2\n4\n", " --order 99", "past the limit"),
        ("1\n2\n4\n", " -o log.csv", "it is the input file"),
    ],
)
def test_bad_traces_fail_in_one_line(jaxmc, text, flags, message):
    Path("log.csv").write_text(text)
    assert re.search(message, jaxmc("fit log.csv" + flags, status=1))
    assert Path("log.csv").read_text() == text


@pytest.mark.parametrize(
    "flags", ["--loads 0.5,80", "--match-waits x", "-p 0.99", "-t nan", "--seed 1e99"]
)
def test_bad_options_are_refused_before_any_work(jaxmc, flags):
    assert "expected a" in jaxmc(f"fit missing.csv {flags}", status=2)
