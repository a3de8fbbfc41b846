"""Random sets of events, against a sparse solve of the same chain."""

from math import inf

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxmc import Event, MarkovChain
from tests.chains.events.sparse_solve import CutChain


def random_chain(seed):
    """It can always get back to all zeros, and falls faster than it rises once it is high."""
    random = np.random.default_rng(seed)
    phases, unit = random.integers(1, 5), random.choice([1, 1, 1, 2])
    bound, growth = random.choice([inf, inf, inf, 12]), random.choice([0, 0, 0.05])
    drawn = [
        (
            random.integers(-3, 4),
            random.integers(phases, size=phases),
            *random.random((2, phases)),
            random.integers(2) * random.integers(30),
            random.uniform(0.5, 2),
        )
        for _ in range(random.integers(1, 5))
    ]
    first, rises = random.uniform(0.2, 1), sum(2 * max(jump, 0) for jump, *_ in drawn)
    falls = 1.5 * (first + rises)

    def events(s):
        found = {
            "arrive": Event(first, when=s.n + unit <= bound, n=s.n + unit),
            "finish": Event(falls + growth * s.n, when=s.n >= unit, n=s.n - unit),
            "reset": Event(0.3, when=s.n == 0, mode=0),
        }
        for k, (jump, modes, rates, chances, level, factor) in enumerate(drawn):
            n, rate = (
                np.maximum(s.n + unit * jump, 0),
                rates[s.mode] * np.where(s.n < level, 1, factor),
            )
            when = (chances[s.mode] < 0.8) & (n <= bound)
            found[f"event {k}"] = Event(rate, when=when, n=n, mode=modes[s.mode])
        return found

    return events, {"n": inf if bound == inf else int(bound), "mode": int(phases) - 1}


def check(seed):
    model = random_chain(seed)
    chain, cut = MarkovChain(*model), CutChain(*model, cut=1500)
    law, expected, k = chain.stationary(), cut.stationary(), np.arange(12)
    for found, masses in (law, expected), (law.after("finish"), cut.after(expected, "finish")):
        assert_allclose(found["n"].sf(k), (cut.s.n > k[:, None]) @ masses, 1e-7, 1e-12)
        assert_allclose(found["mode"].mean(), cut.s.mode @ masses, 1e-7, 1e-12)
        assert_allclose(found.expect(lambda s: s.n * s.mode), cut.s.n * cut.s.mode @ masses, 1e-7)
    assert_allclose(law.rate("event 0"), (expected @ cut.flows["event 0"]).sum(), 1e-7)
    assert_allclose(chain.transient(2.0)["n"].mean(), cut.transient(2.0) @ cut.s.n, 1e-7)
    time = chain.time_until(lambda s: s.n > 4)
    assert_allclose([time.mean(), time.sf(3.0)], cut.passage(lambda s: s.n > 4, 3.0), 1e-7)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 2**32))
def test_random_events(seed):
    check(seed)
