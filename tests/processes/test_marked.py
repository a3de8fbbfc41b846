import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc import (
    Deterministic,
    MarkedMAP,
    erlang,
    load_model,
    mmpp,
    poisson,
    save_model,
    superposition,
)

BURSTS = mmpp([[-0.1, 0.1], [0.3, -0.3]], [1.0, 3.0])
MARKED = MarkedMAP.mark(BURSTS, [[0.9, 0.1], [0.2, 0.8]])


def test_marking_by_phase_splits_the_rate():
    assert_allclose(MARKED.class_rates, [0.75 * 0.9 + 0.75 * 0.2, 0.75 * 0.1 + 0.75 * 0.8])
    assert_allclose(MARKED.rate, 1.5)
    chex.assert_trees_all_close(MARKED.stream(1), mmpp([[-0.1, 0.1], [0.3, -0.3]], [0.1, 2.4]))


def test_merged_streams_are_their_superposition():
    merged = MarkedMAP.merge(BURSTS, poisson(0.5), erlang(2, 4.0))
    whole = superposition(BURSTS, poisson(0.5), erlang(2, 4.0))
    assert_allclose(merged.D0, whole.D0)
    assert_allclose(np.sum(merged.D, 0), whole.D1)
    assert_allclose(merged.class_rates, [1.5, 0.5, 2.0])


def test_samples_have_the_rates_of_the_classes():
    intervals, classes = jax.device_get(MARKED.sample(jax.random.key(0), 100_000))
    assert_allclose(np.bincount(classes) / intervals.sum(), MARKED.class_rates, 0.03)


def test_traced_probabilities():
    def rates(shares):
        return MarkedMAP.mark(BURSTS, shares).class_rates

    found = jax.jit(jax.vmap(rates))(jnp.array([[0.2, 0.8], [0.2, 0.9], [-0.1, 1.1], [0.0, 1.0]]))
    assert_allclose(found[::3], [[0.3, 1.2], [0, 1.5]])
    assert np.isnan(found[1:3]).all()


def test_saving(tmp_path):
    save_model(tmp_path / "marked.json", MARKED)
    chex.assert_trees_all_equal(load_model(tmp_path / "marked.json"), MARKED)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MarkedMAP([[-3]], [[[1]], [[1]]]), r"row 0 of D0 \+ sum\(D\) sums to -1"),
        (lambda: MarkedMAP([[-1]], [[[2]], [[-1]]]), r"D\[1, 0, 0\] is -1"),
        (lambda: MarkedMAP([[-1]], [[1]]), "one for each class"),
        (lambda: MarkedMAP([[-1]], []), "one for each class"),
        (
            lambda: MarkedMAP(-np.eye(2), [[[0, 0], [0, 1]], [[0, 1], [0, 0]]]),
            "class 1 arrives only",
        ),
        (lambda: MarkedMAP.mark(BURSTS, [0.5, 0.6]), "sum of probabilities is 1.1"),
        (lambda: MarkedMAP.mark(BURSTS, [1.5, -0.5]), r"probabilities\[1\] is -0.5"),
        (lambda: MarkedMAP.mark(BURSTS, np.ones((3, 1))), "each of the 2 phases"),
        (lambda: MarkedMAP.mark(2.0, [1.0]), r"poisson\(rate\)"),
        (lambda: MarkedMAP.merge(BURSTS, Deterministic(1.0)), "stream 1 must be a MAP"),
        (lambda: MarkedMAP.merge(), "at least one"),
        (lambda: MarkedMAP.merge(*[BURSTS] * 13), "8,192, past the limit"),
        (lambda: MARKED.stream(2), "no class 2"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
