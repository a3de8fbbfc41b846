"""The table of models is the manual's, and a queue outside it is pointed to the nearest row."""

import re
from pathlib import Path

import numpy as np
import pytest

import jaxmc
from jaxmc import Queue
from jaxmc.queues.table import MODELS, model_of
from tests.queues.models import QUEUES

M = jaxmc.exponential(1.0)
EXAMPLES = {
    "M": M,
    "PH": jaxmc.erlang(2, 2.0),
    "MAP": QUEUES["MAP/PH/1"].arrivals,
    "BMAP": QUEUES["BMAP/PH/1"].arrivals,
    "D": jaxmc.Deterministic(1.0),
    "G": jaxmc.Gamma(0.5, 2.0),
    "DMAP": jaxmc.DiscreteMAP([[0.4, 0.1], [0.2, 0.2]], [[0.5, 0.0], [0.0, 0.6]]),
}
OPTIONS = {
    "servers": {"servers": 2},
    "servers=inf": {"servers": np.inf},
    "max_servers": {"max_servers": 2},
    "capacity": {"capacity": 5},
    "patience": {"patience": M},
    "general patience": {"patience": EXAMPLES["D"]},
    "no line": {"capacity": 2},
    "speeds": {"speeds": [1.0, 2.0]},
    "population": {"population": 7},
    "service_batch": {"service_batch": (1, 3)},
}


def manual_rows():
    text = (Path(__file__).parents[2] / "docs/queues.md").read_text(encoding="utf-8")
    lines = re.search(r"\| Model \|.*?\n\n", text, re.DOTALL)[0].strip().splitlines()[2:]
    rows = [[cell.strip() for cell in line.split("|")[1:4]] for line in lines]
    return [(name, *(re.findall("`(.*?)`", cell) for cell in cells)) for name, *cells in rows]


def test_the_manual_has_the_rows_of_the_code():
    def written(features):
        return ["servers=inf" if name == "infinite" else name for name in features]

    assert manual_rows() == [(row.name, written(row.needs), written(row.takes)) for row in MODELS]


@pytest.mark.parametrize("row", manual_rows(), ids=lambda row: row[0])
def test_the_widest_queue_of_a_row_is_solved_by_that_row(row):
    name, needs, takes = row
    arrivals, service = (EXAMPLES[letter] for letter in re.findall("[A-Z]+", name)[:2])
    keys = [key for key in takes + needs if key != "population" or arrivals is M]
    keys = [key for key in keys if key != "servers=inf" or "servers" not in keys]
    options = {key: value for option in keys for key, value in OPTIONS[option].items()}
    assert model_of(Queue(arrivals, service, **options)).name == name


@pytest.mark.parametrize(
    ("arrivals", "service", "options", "message"),
    [
        ("M", "G", {"servers": 2}, r"M/G/2 is .* MAP/PH/c, needs service .*PhaseType\.approximate"),
        ("BMAP", "PH", {"patience": M}, r"BMAP/PH/1\+M is .* MAP/PH/c/K, needs arrivals"),
        ("M", "M", {"patience": EXAMPLES["D"], "capacity": 3}, "does not take"),
        ("MAP", "M", {"patience": EXAMPLES["D"]}, r"M/M/c\+G, needs arrivals of the kind M"),
        ("M", "M", {"servers": 2, "service_batch": (2, 4)}, r"M/M\[2,4\]/2 is .* does not take"),
        ("DMAP", "DMAP", {"servers": 2}, "DMAP/DMAP/1, does not take several servers"),
    ],
)
def test_a_refusal_names_the_nearest_row(arrivals, service, options, message):
    queue = Queue(EXAMPLES[arrivals], EXAMPLES[service], **options)
    with pytest.raises(ValueError, match=f"{message}.*simulate"):
        queue.solve()


@pytest.mark.parametrize(
    ("arrivals", "options", "message"),
    [
        ("DMAP", {}, "the time of arrivals counts slots, but that of service is continuous"),
        ("M", {"patience": 0.5}, r"patience must be a law.*exponential\(rate\)"),
        ("M", {"patience": EXAMPLES["MAP"]}, "patience must be the law of one time"),
        ("M", {"servers": 3, "max_servers": 2}, "servers is 3, past max_servers=2"),
        ("M", {"servers": 3, "speeds": [1, 1]}, "speeds must be a vector of 3 entries"),
        ("M", {"servers": 2, "speeds": [1, 0]}, r"speeds\[1\] is 0"),
        ("M", {"servers": np.inf, "speeds": [1]}, "servers cannot be inf"),
        ("M", {"servers": np.inf, "capacity": 3}, "set servers to the capacity"),
        ("M", {"servers": np.nan}, "servers must be an integer"),
        ("M", {"population": 0}, "population must be at least 1"),
        ("MAP", {"population": 3}, r"one idle source, and must be poisson\(rate\)"),
        ("M", {"service_batch": 3}, r"a pair \(least, most\)"),
        ("M", {"service_batch": (3, 2)}, "the most of service_batch must be at least 3"),
        ("M", {"service_batch": (3, 4), "capacity": 2}, "waits for 3 .* holds only 2"),
    ],
)
def test_options_without_meaning_are_refused(arrivals, options, message):
    with pytest.raises(ValueError, match=message):
        Queue(EXAMPLES[arrivals], M, **options)
