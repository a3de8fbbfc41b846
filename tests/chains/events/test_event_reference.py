import json
from math import inf
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc import Event, MarkovChain
from tests.chains.events.models import MODELS

ROWS = json.loads((Path(__file__).parents[2] / "reference" / "events.json").read_text())
STRUCTURES = {
    "retries": "level-dependent",
    "long_batches": "M/G/1-type",
    "shuttle": "GI/M/1-type",
    "batches_in_and_out": "non-skip-free",
    "reserved_beds": "finite",
}
QUICK = ("shuttle",)


@pytest.fixture(
    params=[
        pytest.param(row, id=row["name"], marks=() if row["name"] in QUICK else pytest.mark.slow)
        for row in ROWS
    ]
)
def row(request):
    return request.param


def chain_of(row, x=None):
    model = next(model for model in MODELS if model.__name__ == row["name"])
    return MarkovChain(*model(row["x"] if x is None else x))


def test_the_steady_state(row):
    chain = chain_of(row)
    law, level = chain.stationary(), row["level"]
    assert law.structure == STRUCTURES.get(row["name"], "QBD")
    assert law.structure in repr(chain)
    assert law.structure in repr(law)
    for name, mean in row["mean"].items():
        assert_allclose(law[name].mean(), mean, 1e-6)
    for name, rate in row["rate"].items():
        assert_allclose(law.rate(name), rate, 1e-6)
    assert_allclose(
        [law[level].moment(2), law[level].sf(row["k"])], [row["square"], row["sf"]], 1e-6
    )
    found = law.expect(lambda s: np.stack([s[level] ** 2, s[level] > row["k"]]))
    assert_allclose(found, [row["square"], row["sf"]], 1e-6)


def test_time(row):
    chain, level = chain_of(row), row["level"]
    assert_allclose(chain.transient(row["t"])[level].mean(), row["mean_at_t"], 1e-6)
    time = chain.time_until(lambda s: s[level] > row["above"])
    assert_allclose(
        [time.mean(), time.sf(row["t"])], [row["passage_mean"], row["passage_sf_at_t"]], 1e-6
    )


@pytest.mark.slow
def test_the_slope(row):
    def mean(x, terms=None):
        return chain_of(row, x).stationary(terms)[row["level"]].mean()

    assert_allclose(jax.grad(mean)(row["x"]), row["slope"], 1e-5)
    if row["name"] in ("retries", "late_threshold"):
        terms = chain_of(row).stationary().terms
        assert_allclose(jax.jit(jax.grad(lambda x: mean(x, terms)))(row["x"]), row["slope"], 1e-5)


def cold_start(arrivals, start=0.1):
    def events(s):
        return {
            "arrive": Event(arrivals, jobs=s.jobs + 1),
            "start": Event(start, when=(s.jobs > 0) & (s.on == 0), on=1),
            "finish": Event(10.0, when=(s.jobs > 0) & (s.on == 1), jobs=s.jobs - 1, on=s.jobs > 1),
        }

    return MarkovChain(events, {"jobs": inf, "on": 1})


def latency(start):
    seen = cold_start(1.0, start).stationary().after("arrive")
    return cold_start(0.0, start).time_until(lambda s: s.jobs == 0, start=seen).ppf(0.99)


def test_the_latency_with_cold_starts():
    assert_allclose(latency(0.1), 46.163435, 1e-7)


@pytest.mark.slow
def test_the_slope_of_that_latency():
    slope = (latency(0.1 + 1e-6) - latency(0.1 - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.grad(latency))(0.1), slope, 1e-6)


def test_the_wait_of_those_who_do_not_balk():
    def balking(arrivals):
        def events(s):
            joining = arrivals * np.where(s.jobs < 3, 1, 0.5)
            return {
                "join": Event(joining, when=s.jobs < 7, jobs=s.jobs + 1),
                "finish": Event(10.0, when=s.jobs > 0, jobs=s.jobs - 1),
            }

        return MarkovChain(events, {"jobs": inf})

    seen = balking(5.0).stationary().after("join")
    assert_allclose(balking(0.0).time_until(lambda s: s.jobs <= 1, seen).ppf(0.95), 0.332787, 2e-6)


def test_the_first_tries_that_are_refused():
    def events(s):
        free, redials = s.busy < 10, 6.0 * s.orbit
        return {
            "call": Event(8.0, when=free, busy=s.busy + 1),
            "refused": Event(8.0 * 0.85, when=~free, orbit=s.orbit + 1),
            "redial": Event(redials, when=free & (s.orbit > 0), busy=s.busy + 1, orbit=s.orbit - 1),
            "give up": Event(0.15 * redials, when=~free & (s.orbit > 0), orbit=s.orbit - 1),
            "finish": Event(s.busy, when=s.busy > 0, busy=s.busy - 1),
        }

    law = MarkovChain(events, {"orbit": inf, "busy": 10}).stationary()
    assert_allclose(law["busy"].pmf(10), 0.2078840765, 1e-9)
