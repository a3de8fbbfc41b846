import jax
import numpy as np
from jax.test_util import check_grads

from jaxmc.linalg import closed_classes, limiting_matrix, stationary_vector


def test_birth_death_probabilities_keep_relative_accuracy():
    expected = 0.1 ** np.arange(40)
    p = stationary_vector(np.eye(40, k=1) + 10 * np.eye(40, k=-1))
    np.testing.assert_allclose(p, expected / expected.sum(), rtol=1e-13)


def test_transient_and_periodic_states():
    rates = np.array([[0.0, 1, 0], [1, 0, 0], [1, 0, 0]])
    np.testing.assert_allclose(stationary_vector(rates), [0.5, 0.5, 0], atol=1e-100)


def test_several_closed_classes():
    rates = np.array([[0.0, 0, 0], [1, 0, 3], [0, 0, 0]])
    limit = limiting_matrix(rates)
    np.testing.assert_allclose(limit, [[1, 0, 0], [0.25, 0, 0.75], [0, 0, 1]], atol=1e-100)
    assert closed_classes(limit) == 2
    assert np.isnan(stationary_vector(rates)).all()


def test_derivatives():
    rates = np.random.default_rng(0).uniform(size=(3, 3))
    check_grads(jax.jit(stationary_vector), (rates,), 2, modes=["rev"])
