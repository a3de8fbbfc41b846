import jax
import numpy as np
import pytest

from jaxmc.linalg import binary


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exponents_and_powers_are_those_of_numpy(dtype):
    limits = np.finfo(dtype)
    x = np.array([0, limits.tiny, 0.3, 0.5, 1, 3, limits.max], dtype)
    np.testing.assert_array_equal(jax.jit(binary.exponent)(x), np.frexp(x)[1])
    e = np.array([-5000, limits.minexp, -1, 0, 7, limits.maxexp - 1, 5000])
    powers = jax.jit(binary.power_of_two, static_argnums=1)(e, dtype)
    np.testing.assert_array_equal(powers, [0, *np.ldexp(dtype(1), e[1:-1]), np.inf])
