import json
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxmc import FluidQueue, Status, UnstableError, load_model, save_model
from tests.chains.compiling import run_portably

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/models.json").read_text())["fluids"]
SWITCHES = np.array([[-1.0, 1.0], [3.0, -3.0]])
THREE = np.array([[-1.0, 0.6, 0.4], [0.5, -2.0, 1.5], [2.0, 1.0, -3.0]])


def on_off(on, off, peak, capacity=None):
    """A source that turns on and off at these rates, into an outflow of 1."""
    return FluidQueue([[-on, on], [off, -off]], [0.0, peak], 1.0, capacity)


def spectral(generator, inflow, outflow, capacity):
    """P(level <= x, phase) for a finite buffer with no net rate of 0, from eigenvectors."""
    with mpmath.workdps(120):
        drifts, n = np.subtract(inflow, outflow), len(generator)
        Q = mpmath.matrix(np.array(generator).tolist())
        for i in range(n):
            Q[i, i] -= sum(Q[i, :])
        roots, vectors = mpmath.eig((Q * mpmath.diag([1 / mpmath.mpf(r) for r in drifts])).T)
        phases = vectors[:, min(range(n), key=lambda i: abs(roots[i]))]
        phases /= sum(phases)

    def modes(x):
        return vectors * mpmath.diag([mpmath.exp(z * (x - capacity * (z.real > 0))) for z in roots])

    def cdf(x):
        with mpmath.workdps(120):
            ends = [modes(0 if r > 0 else capacity)[i, :].tolist()[0] for i, r in enumerate(drifts)]
            known = [0 if r > 0 else phases[i] for i, r in enumerate(drifts)]
            below = modes(x) * mpmath.lu_solve(mpmath.matrix(ends), known)
            return [np.array([float(v.real) for v in part]) for part in (below, phases - below)]

    return cdf


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["name"])
def test_reference(case):
    result = FluidQueue(case["generator"], case["inflow"], case["outflow"]).solve()
    assert_allclose([result.level.mean(), result.level.moment(2)], case["level_moments"], 1e-10)
    assert_allclose(result.level.cdf(case["x"]), case["level_cdf"], 1e-10)
    moments = [result.sojourn.mean(), result.sojourn.moment(2)]
    assert_allclose(moments, case["sojourn_moments"], 1e-10)


@pytest.mark.parametrize(
    ("on", "off", "peak"),
    [(1.0, 3.0, 2.0), (1.0, 1.0, 1.998), (1e-6, 1.0, 0.999e6), (1e6, 1.0, 1 + 0.999e-6)],
)
def test_one_source_has_an_exponential_tail(on, off, peak):
    result = on_off(on, off, peak).solve()
    with mpmath.workdps(40):
        on, off, peak = map(mpmath.mpf, (on, off, peak))
        load, decay = float(peak * on / (on + off)), float(off / (peak - 1) - on)
    x = np.array([0.0, 1.0, 200.0]) / decay
    assert_allclose(result.level.sf(x), load * np.exp(-decay * x), 1e-6)
    # A drop arrives only while the source is on, and then the buffer is never empty.
    assert_allclose(result.sojourn.sf(x), np.exp(-decay * x), 1e-6)
    assert_allclose(result.sojourn.ppf(0.99), np.log(100) / decay, 1e-8)
    assert_allclose([result.utilization, result.level.mean()], [load, load / decay], 1e-8)


@pytest.mark.parametrize(
    ("scale", "capacity", "speed"),
    [(1.0, 3.0, 1.0), (0.6, 40.0, 1.0), (2.5, 3.0, 1.0), (1.2, 3.0, 1e6), (1.2, 1e6, 1e-6)],
)
def test_a_finite_buffer_agrees_with_eigenvectors(scale, capacity, speed):
    generator, inflow = THREE * np.array([[1], [1], [speed]]), scale * np.array([0.1, 2.1, 1.8])
    result = FluidQueue(generator, inflow, 1.0, capacity).solve()
    cdf, x = spectral(generator, inflow, 1.0, capacity), capacity * np.array([0.0, 0.37, 0.99])
    assert_allclose(result.level.sf(x), [cdf(y)[1].sum() for y in x], 1e-9)
    phases, full = sum(cdf(0.0)), cdf(capacity)[1]
    spilled = full @ np.maximum(inflow - 1, 0)
    assert_allclose(result.loss_probability, spilled / (phases @ inflow), 1e-9)
    assert_allclose(result.throughput, phases @ inflow - spilled, 1e-12)
    later = [(cdf(y)[1] @ inflow - spilled) / result.throughput for y in x]
    assert_allclose(result.sojourn.sf(x), later, 1e-9)
    assert_allclose(result.sojourn.mean() * result.throughput, result.level.mean(), 1e-9)


def test_a_load_of_exactly_1_spreads_the_level_evenly():
    level = on_off(1.0, 1.0, 2.0, capacity=4.0).solve().level
    assert_allclose(level.cdf([-1.0, 0.0, 1.0, 4.0, np.inf]), [0, 0.1, 0.3, 1, 1], 1e-12)
    assert_allclose(level.pdf([-1.0, 0.0, 1.0, 4.5, np.inf]), [0, 0.2, 0.2, 0, 0], 1e-12)
    assert_allclose(level.ppf([0.0, 0.05, 0.5, 0.95, 1.0]), [0, 0, 2, 4, 4], 1e-12)
    assert_allclose(level.moment(2), 1.6 + 0.2 * 64 / 3, 1e-12)


@given(
    st.lists(st.floats(0.1, 10), min_size=9, max_size=9),
    st.lists(st.sampled_from([0.0, 0.5, 1.0, 2.0]), min_size=2, max_size=2),
    st.floats(0.3, 0.95),
)
def test_a_large_buffer_is_an_unlimited_one(rates, flows, load):
    """The two share no method. Phase 0 has the net rate 0, and phase 1 may have no outflow."""
    generator = np.reshape(rates, (3, 3))
    generator -= np.diag(generator.sum(1))
    phases = np.linalg.lstsq(np.vstack([generator.T, np.ones(3)]), [0, 0, 0, 1])[0]
    inflow, outflow = np.array([1.0, 2.5, flows[0]]), np.array([1.0, flows[1], 0.0])
    outflow[2] = max((phases @ inflow / load - phases @ outflow) / phases[2], 0.1)
    free = FluidQueue(generator, inflow, outflow).solve()
    bounded = FluidQueue(generator, inflow, outflow, 1000 * float(free.level.mean())).solve()
    x = np.array([0.0, 0.3, 2.0]) * float(free.level.mean())
    assert_allclose(bounded.level.sf(x), free.level.sf(x), 1e-8)
    assert_allclose(bounded.sojourn.moment(2), free.sojourn.moment(2), 1e-8)


@pytest.mark.slow
def test_many_phases_invert_the_sojourn():
    """Five copies of each phase change nothing, and are too many for the chain of pairs."""
    inflow, outflow = np.array([0.0, 2.0, 1.0]), np.array([1.5, 0.0, 3.0])
    few = FluidQueue(THREE, inflow, outflow).solve().sojourn
    generator = np.kron(THREE, np.eye(5)) + np.kron(np.eye(3), np.ones((5, 5)) - 5 * np.eye(5))
    many = FluidQueue(generator, np.repeat(inflow, 5), np.repeat(outflow, 5)).solve().sojourn
    t = np.array([0.0, 0.1, 1.0, 7.0])
    assert_allclose(many.sf(t), few.sf(t), atol=1e-10)
    assert_allclose(many.pdf(t), few.pdf(t), atol=1e-8)
    assert_allclose([many.ppf(0.99), many.moment(3)], [few.ppf(0.99), few.moment(3)], 1e-8)


def test_fluid_that_never_rises_and_flows_that_differ_by_rounding():
    result = FluidQueue(SWITCHES, [0.0, 0.1 + 0.2], 0.3).solve()
    assert result.level.mean() == result.sojourn.mean() == result.sojourn.ppf(0.99) == 0
    assert_allclose(result.level.sf(np.array([0.0, 1.0, 2.0])), 0)


@pytest.mark.parametrize("finite", [pytest.param(False, marks=pytest.mark.slow), True])
def test_gradients_under_jit_and_vmap(finite):
    """The members differ in which phases rise. The finite buffer starts at a load of exactly 1."""

    def measures(x):
        inflow = jnp.array([x[0], (4.0 if finite else 2.0) * x[1]])
        queue = FluidQueue(SWITCHES * x[2], inflow, 1.1, 3 * x[2] if finite else None)
        result = queue.solve()
        second = result.loss_probability if finite else result.level.mean()
        values = jnp.stack([result.sojourn.ppf(0.7), second])
        return values, (values, result.status)

    step, center = 1e-5, np.array([0.2, 0.95, 1.0])
    shifts = step * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    points = np.vstack([center + shifts, [1.2, 0.1, 1.0], [1.2, 1.0, 1.0], [0.2, -1.0, 1.0]])
    traced = jax.jit(jax.vmap(jax.jacrev(measures, has_aux=True))).trace(points)
    slopes, (values, status) = run_portably(traced, points)

    assert_allclose(slopes[0], (values[1:4] - values[4:7]).T / (2 * step), rtol=1e-6)
    overload = Status.OK if finite else Status.UNSTABLE
    assert list(status) == [Status.OK] * 8 + [overload, Status.INVALID_PROCESS]
    assert (np.isfinite(values) == status.ok[:, None]).all()
    assert (np.isfinite(slopes) == status.ok[:, None, None]).all()


@pytest.mark.slow
def test_the_derivative_at_a_net_rate_of_0_is_that_from_below():
    @jax.jit
    @jax.value_and_grad
    def mean(net):
        return FluidQueue(THREE, jnp.array([1 + net, 1.5, 0.0]), 1.0).solve().level.mean()

    (value, slope), (lower, _) = mean(0.0), mean(-1e-7)
    assert_allclose(slope, (value - lower) / 1e-7, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("finite", [False, True])
def test_second_derivatives_with_a_phase_of_rate_0(finite):
    def measures(x):
        inflow, outflow = jnp.array([1.0, 2 * x[0], 0.0]), jnp.array([1.0, 0.8, 2.0])
        result = FluidQueue(THREE, inflow, outflow, 2 * x[1] if finite else None).solve()
        return jnp.stack([result.level.ppf(0.7), result.level.pdf(x[1]), result.sojourn.var()])

    x, step = np.array([0.9, 1.1]), 1e-5
    slopes = jax.jit(jax.jacfwd(measures))
    differences = [(slopes(x + h) - slopes(x - h)) / (2 * step) for h in step * np.eye(2)]
    assert_allclose(jax.jit(jax.hessian(measures))(x), np.stack(differences, -1), 1e-6, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [None, 4.0])
def test_float32(capacity):
    inflow = np.array([0.0, 2.0, 1.0])
    wide = FluidQueue(THREE, inflow, 1.0, capacity).solve()
    narrow = FluidQueue(THREE.astype(np.float32), inflow, 1.0, capacity).solve()
    assert narrow.sojourn.ppf(0.9).dtype == np.float32
    assert_allclose(narrow.sojourn.ppf(0.9), wide.sojourn.ppf(0.9), 1e-4)
    assert_allclose(narrow.loss_probability, wide.loss_probability, 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[-1, 2], [3, -3]], [0, 2], 1), "row 0 of generator sums to 1"),
        (([[1, -1], [3, -3]], [0, 2], 1), r"generator\[0, 1\] is -1"),
        ((np.zeros((2, 2)), [0, 2], 1), "phases 0 and 1 of generator never reach each other"),
        ((SWITCHES, [0, -2], 1), r"inflow\[1\] is -2"),
        ((SWITCHES, [0, 2], [1, np.nan]), r"outflow\[1\] is nan"),
        ((SWITCHES, np.diag([0, 2]), 1), "pass the diagonal"),
        ((SWITCHES, [0, 2], np.eye(2)), "pass the diagonal"),
        ((SWITCHES, [0, 2], [1, 1, 1]), "outflow must be one rate, or a vector of 2"),
        ((SWITCHES, [0, 0], 1), "inflow is 0 in every phase"),
        ((SWITCHES, [0, 2], 0), "outflow is 0 in every phase"),
        ((SWITCHES, [0, 2], 1, 0), "capacity is 0"),
        ((np.zeros((2001, 2001)), [0], 1), "2,001 phases, past the limit of 2,000"),
        (
            (np.zeros((601, 601)), [0], 1, 5),
            "with a capacity has 601 phases, past the limit of 600",
        ),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        FluidQueue(*arguments)


def test_failed_solves_are_named():
    with pytest.raises(UnstableError, match=r"load is 1, .* set a capacity"):
        on_off(1.0, 1.0, 2.0).solve()
    with pytest.raises(ValueError, match="stays wherever it starts"):
        FluidQueue(SWITCHES, [1, 1], 1, capacity=2).solve()
    with pytest.raises(ValueError, match="capacity is too large"):
        on_off(1.0, 1.0, 2.0, capacity=1e30).solve()
    with pytest.raises(NotImplementedError, match="only the moments"):
        FluidQueue(THREE, [0, 2, 1], [1, 1, 2], capacity=2).solve().sojourn.cdf(1.0)


@pytest.mark.parametrize("capacity", [None, 2.5])
def test_saving(capacity, tmp_path):
    queue = on_off(0.1, 3.0, 2.0, capacity)
    save_model(tmp_path / "queue.json", queue)
    chex.assert_trees_all_equal(load_model(tmp_path / "queue.json"), queue)
