"""What every distribution of every model keeps. A model joins this test by being in the table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import roots_legendre

import jaxmc
from jaxmc.queues.table import model_of
from tests.distributions.examples import EXAMPLES, GRID, ROWS, distributions

QUICK = ("MAP/MAP/1", "finite fluid")

# The errors that the manual states: of an inversion at a kink, and of anything else.
KINKED = ("BMAP/samples/1", "M/uniform/1/3")
KINK_ERROR, ERROR, FLOAT32_ERROR = 1e-4, 1e-7, 1e-3
# This sojourn is documented to have moments only.
MOMENTS_ONLY = ("finite fluid, two outflows", "sojourn")

LEVELS = np.array([0, 0.001, 0.3, 0.5, 0.7, 0.9, 0.99, 1 - 1e-7, 1])
POINTS = 240


@pytest.fixture(
    scope="module",
    params=[n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in EXAMPLES],
)
def name(request):
    """The tests of one model run together, and share its compiled programs."""
    return request.param


def solve(name, x=(1.0, 1.0), unit=1.0, dtype=np.float64, **options):
    return EXAMPLES[name](jnp.asarray(x, dtype), jnp.asarray(unit, dtype)).solve(**options)


def is_count(law):
    return hasattr(law, "pmf")


def at(function, points, size=POINTS):
    """Calls of one shape share their compilation."""
    points = np.asarray(points, float)
    rows = np.resize(points, (-(-points.size // size), size))
    return np.concatenate([function(row) for row in rows])[: points.size].reshape(points.shape)


def quantiles(function, levels):
    return at(function, levels, len(LEVELS))


def summary(name, result, unit=1.0):
    """A few measures of each distribution, with the unit of time taken out.

    A count has its sf, since its quantile has no derivative. A time has its quantile, which rests
    on both its sf and its density.
    """
    found = {}
    for key, law in distributions(result).items():
        scale = 1.0 if is_count(law) else unit
        found[key, "mean"], found[key, "var"] = law.mean() / scale, law.var() / scale**2
        if is_count(law):
            found[key, "sf"] = law.sf(1.0)
        elif (name, key) != MOMENTS_ONLY:
            found[key, "ppf"] = law.ppf(0.95) / scale
    return found


def assert_all_close(found, expected, tolerance):
    for key, value in expected.items():
        assert_allclose(found[key], value, tolerance, tolerance / 10, err_msg=str(key))


def units(name):
    """A time that counts slots has no other unit."""
    return [1.0] if name.startswith("DMAP") else [1e-6, 1.0, 1e6]


@pytest.mark.parametrize("row", ROWS)
def test_each_row_has_an_example_that_it_solves(row):
    assert model_of(EXAMPLES[row](jnp.ones(2), jnp.asarray(1.0))).name == row


def test_the_measures_agree_with_each_other(name):
    error = KINK_ERROR if name in KINKED else ERROR
    for key, law in distributions(solve(name)).items():
        moments = np.asarray(law.moment(np.arange(3)))
        assert_allclose(moments[:2], [1, law.mean()], 1e-9, err_msg=key)
        spread = moments[2] - moments[1] ** 2
        assert_allclose([law.var(), law.std() ** 2], spread, 1e-9, err_msg=key)
        if (name, key) == MOMENTS_ONLY:
            with pytest.raises(NotImplementedError, match="only the moments"):
                law.sf(1.0)
            continue
        check_ends(law, error)
        (check_count if is_count(law) else check_time)(law, moments, error)


def check_ends(law, error):
    beyond = [-np.inf, -1, np.inf, np.nan]
    assert_array_equal(at(law.cdf, beyond), [0, 0, 1, np.nan])
    assert_array_equal(at(law.sf, beyond), [1, 1, 0, np.nan])
    assert_array_equal(at(law.pmf if is_count(law) else law.pdf, beyond), [0, 0, 0, np.nan])

    x = quantiles(law.ppf, LEVELS)
    assert_allclose(quantiles(law.isf, 1 - LEVELS), x, 1e-3 if error > ERROR else 1e-5)
    just_before = x - 1 if is_count(law) else x * (1 - 1e-9) - 1e-12
    assert (at(law.cdf, x) >= LEVELS - error).all()
    assert (at(law.cdf, just_before) <= LEVELS + error).all()
    lowest, highest = x[[0, -1]]
    assert at(law.cdf, lowest + (1 if is_count(law) else GRID)) > 0
    if highest < np.inf:
        assert at(law.sf, highest) == 0 < at(law.sf, highest - (1 if is_count(law) else GRID))
    else:
        assert at(law.sf, x[-2] + 1) > 0


def check_count(law, moments, error):
    k = np.arange(POINTS)
    pmf, cdf, sf = (at(curve, k) for curve in (law.pmf, law.cdf, law.sf))
    assert_allclose(np.cumsum(pmf), cdf, atol=error)
    assert_allclose(cdf + sf, 1, atol=1e-12)
    assert_allclose([pmf @ k**order for order in range(3)], moments, 100 * error)
    assert_array_equal(at(law.pmf, k + 0.5), 0)
    assert_allclose(at(law.cdf, k + 0.5), cdf, atol=error)
    held = k[(pmf > 1e-4) & (sf > 1e-4)]
    assert_array_equal(quantiles(law.ppf, cdf[held]), held)
    assert_array_equal(quantiles(law.isf, sf[held]), held)


def check_time(law, moments, error):
    """Gauss's rule on each panel of the grid integrates the sf and the density."""
    edges = GRID * np.arange(quantiles(law.isf, [1e-9])[0] / GRID + 2)
    nodes, weights = roots_legendre(6)
    t, weights = edges[:-1, None] + GRID * (nodes + 1) / 2, GRID * weights / 2
    sf, pdf = at(law.sf, t), at(law.pdf, t)
    assert_allclose(at(law.cdf, t) + sf, 1, atol=1e-12)
    integrals = [(sf @ weights).sum(), 2 * (t * sf @ weights).sum()]
    assert_allclose(integrals, moments[1:], max(error, 1e-5), atol=1e-12)

    before, after = at(law.cdf, edges * (1 - 1e-9) - 1e-12), at(law.cdf, edges)
    assert_allclose(pdf @ weights, before[1:] - after[:-1], atol=max(10 * error, 1e-5))
    is_atom = after - before > 1e-3
    if is_atom.any():
        assert_allclose(quantiles(law.ppf, (before + after)[is_atom] / 2), edges[is_atom], 1e-12)


def test_the_unit_of_time_changes_nothing(name):
    expected, at_grid = summary(name, solve(name)), {}
    for unit in units(name):
        result = solve(name, unit=unit)
        assert_all_close(
            summary(name, result, unit), expected, ERROR * (1000 if name in KINKED else 1)
        )
        for key, law in distributions(result).items():
            if not is_count(law) and (name, key) != MOMENTS_ONLY:
                found = at(law.cdf, np.arange(13) * GRID * unit)
                assert_allclose(found, at_grid.setdefault(key, found), atol=KINK_ERROR, err_msg=key)


def test_float32_is_within_its_error(name):
    expected = summary(name, solve(name))
    for unit in units(name):
        found = summary(name, solve(name, unit=unit, dtype=np.float32), unit)
        assert {value.dtype for value in found.values()} == {np.dtype(np.float32)}
        assert_all_close(found, expected, FLOAT32_ERROR)


def as_traced(name):
    """The summary as a function of x and the unit, and its plain values."""
    plain = solve(name)
    options = {"terms": plain.terms} if isinstance(plain, jaxmc.QueueResult) else {}

    def function(x, unit):
        return summary(name, solve(name, x, unit, **options), unit)

    return function, summary(name, plain)


@pytest.mark.slow
def test_jit_and_vmap_agree_with_plain_calls(name):
    function, expected = as_traced(name)
    x = np.array([[1.0, 1.0], [0.8, 1.1]])
    found = jax.device_get(jax.jit(jax.vmap(lambda x: function(x, 1.0)))(x))
    error = KINK_ERROR if name in KINKED else ERROR
    assert_all_close({key: value[0] for key, value in found.items()}, expected, error)
    other = summary(name, solve(name, x[1]))
    assert_all_close({key: value[1] for key, value in found.items()}, other, error)


@pytest.mark.slow
def test_two_derivatives_agree_with_finite_differences(name):
    function, expected = as_traced(name)

    def total(x, unit):
        """Each measure counts relative to its size, so that none hides behind another."""
        found = function(x, unit)
        return sum(found[key] / (value or 1) for key, value in expected.items())

    @jax.jit
    def derivatives(x, direction, unit):
        both = jax.value_and_grad(lambda x: total(x, unit))
        (value, gradient), (_, curvature) = jax.jvp(both, (x,), (direction,))
        return value, gradient, curvature

    # A kink makes an inverted curve ripple, and each derivative magnifies that.
    h, x, errors = 1e-5, np.ones(2), (1e-3, 1e-1) if name in KINKED else (1e-5, 1e-4)
    for axis, direction in enumerate(np.eye(2)):
        high, low = (derivatives(x + step * direction, direction, 1.0) for step in (h, -h))
        slope, bend = ((high[k] - low[k]) / (2 * h) for k in (0, 1))
        for unit in units(name):
            _, gradient, curvature = derivatives(x, direction, unit)
            assert_allclose(gradient[axis], slope, errors[0])
            assert_allclose(curvature, bend, atol=errors[1] * abs(bend).max())
