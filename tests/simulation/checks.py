import jax
import numpy as np

from jaxmc import simulate

KEY = jax.random.key(0)


def run(queue, customers=50_000):
    """Runs of one length share their compilations."""
    return simulate(queue, key=KEY, customers=customers)


def agrees(result, measure, exact):
    """Within four standard errors, which must themselves be small."""
    error = result.standard_error(measure)
    assert np.all(error < 0.1 * np.abs(exact))
    assert np.all(np.abs(measure(result) - exact) < 4 * error), (measure(result), exact, error)
