from fractions import Fraction

import jax
import numpy as np
import pytest

from jaxmc.linalg import precise


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_polynomial_that_cancels_keeps_extra_digits(dtype):
    a, b, x = np.random.default_rng(0).uniform(size=(3, 4, 4)).astype(dtype)
    stack = np.stack([-(a + b @ x) @ x, a, b])
    exact = [np.vectorize(Fraction)(m.astype(float)) for m in (*stack, x)]
    expected = (exact[0] + (exact[1] + exact[2] @ exact[3]) @ exact[3]).astype(float)
    found = jax.jit(precise.polynomial)(precise.Pair(stack, 0 * stack), x)
    np.testing.assert_allclose(found, expected, rtol=0, atol=np.finfo(dtype).eps / 100)
    assert np.abs(expected).max() > np.finfo(dtype).eps / 4
