import io
import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxmc
from jaxmc import Deterministic, Queue, Replay, exponential, mmpp, plots, poisson, solve_history

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    pyplot.close("all")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def mm1():
    """Load 1/2: P(number = n) = 2^-(n + 1), and P(wait > t) = exp(-t) / 2."""
    return Queue(poisson(1.0), exponential(2.0)).solve()


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_distribution_shows_probabilities_or_a_density_and_its_atom(mm1):
    n, probability = plots.distribution(mm1.number).lines[0].get_data()
    np.testing.assert_array_equal(n, range(8))
    np.testing.assert_allclose(probability, 0.5 ** (n + 1))
    ax = plots.distribution({"wait": mm1.wait})
    t, density = ax.lines[0].get_data()
    np.testing.assert_allclose(density, np.exp(-t) / 2)
    assert t[-1] == pytest.approx(np.log(100))
    assert legend_of(ax) == ["wait, P(0) = 0.5"]


def test_a_tail_reaches_the_depth_asked_for_on_the_axes_given(mm1):
    _, given = pyplot.subplots()
    assert plots.tail(mm1.wait, down_to=1e-20, ax=given) is given
    t, tail = given.lines[0].get_data()
    np.testing.assert_allclose(tail, np.exp(-t) / 2)
    assert (given.get_yscale(), tail[-1] < 1e-20) == ("log", True)


def test_laws_with_no_density_are_drawn_as_probabilities_or_histograms():
    ax = plots.distribution(jaxmc.DiscretePhaseType([1.0], [[0.5]]))
    k, probability = ax.lines[0].get_data()
    np.testing.assert_allclose(probability, (k > 0) * 0.5**k)
    assert ax.get_xlabel() == "slots"
    ax = plots.distribution(jaxmc.Empirical([0.0, 0.95, 0.95, 6.0]))
    edges, heights = ax.lines[0].get_data()
    np.testing.assert_allclose(heights[[9, 59]], [5, 2.5])
    assert (heights[:-1] @ np.diff(edges), legend_of(ax)) == (pytest.approx(0.75), ["P(0) = 0.25"])


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_simulation_is_drawn_beside_the_exact_law(mm1):
    queue = Queue(poisson(1.0), exponential(2.0))
    run = jaxmc.simulate(queue, key=jax.random.key(0), customers=50_000)
    for draw, name in (plots.tail, "wait"), (plots.distribution, "number"):
        exact, simulated = draw({"exact": getattr(mm1, name), "run": getattr(run, name)}).lines
        np.testing.assert_allclose(simulated.get_ydata(), exact.get_ydata(), atol=0.02)


@pytest.mark.slow
def test_a_fluid_level_is_named_and_shows_the_atom_of_a_full_buffer():
    """With equal rates each way, the level is flat between atoms of 1/4 at each end."""
    level = jaxmc.FluidQueue([[-1, 1], [1, -1]], [0, 2], 1, capacity=1.0).solve().level
    ax = plots.distribution(level)
    np.testing.assert_allclose(ax.lines[0].get_ydata()[:-1], 0.5)
    assert (ax.get_xlabel(), legend_of(ax)) == ("level", ["P(0) = 0.25, P(1) = 0.25"])


def test_a_plan_has_a_panel_for_each_of_its_parts():
    clock = np.datetime64("2025-01-06T09:00") + np.arange(120).astype("m8[m]")
    log = jaxmc.Log(60 * np.arange(120), [150] * 120, ["$a$", "\x07"] * 60, clock=clock)
    counts, hours, classes = plots.capacity_plan(jaxmc.plan(log, 1, by="hour"))
    np.testing.assert_allclose(counts.lines[0].get_data(), [range(1, 6), [10620, 1770, 0, 0, 0]])
    assert [(bar.get_x(), bar.get_height()) for bar in hours.patches] == [(9, 3), (10, 3)]
    assert [label.get_text() for label in classes.get_yticklabels()] == [r"\$a\$", r"\x07"]


def test_labels_are_shown_as_typed():
    ax = plots.tail({r"$5 \oops $6": Deterministic(1.0), "_old": Deterministic(2.0)})
    ax.figure.savefig(io.BytesIO())
    assert legend_of(ax) == [r"\$5 \oops \$6", "\N{ZERO WIDTH SPACE}_old"]


def test_convergence_shows_every_residual_and_marks_a_failure():
    blocks = np.array([0.4, 0.3, 0.3]).reshape(3, 1, 1)
    full, cut = solve_history(blocks), solve_history(blocks, tol=0.0, max_steps=1)
    ax = plots.convergence({"full": full, "cut": cut})
    np.testing.assert_allclose(ax.lines[0].get_ydata(), full.residuals, atol=2e-16)
    assert min(ax.lines[0].get_ydata()) > 0
    assert legend_of(ax) == ["full", "cut (not converged)"]


def test_waits_follow_the_mm1_formulas_beside_the_replay():
    loads, quantiles = np.array([0.5, 0.8]), np.array([[1.0, 2.0], [3.0, 4.0]])
    replayed = Replay(loads, np.array([5.0, 6.0]), 0 * loads, np.array([0.9, 0.99]), quantiles)
    for q, expected, points in [
        (None, loads**2 / (1 - loads) / 2, [5, 6]),
        (0.99, loads / (1 - loads) * np.log(100 * loads) / 2, [2, 4]),
    ]:
        ax = plots.wait_against_load(poisson(2.0), loads=loads, q=q, replayed=replayed)
        np.testing.assert_allclose([line.get_ydata() for line in ax.lines], [expected, points])
    with pytest.raises(ValueError, match=r"no quantile at 0\.5"):
        plots.wait_against_load(poisson(2.0), q=0.5, replayed=replayed)


def test_a_fit_is_drawn_beside_the_tail_and_correlation_of_the_data():
    data = np.tile([0.0, 1.0, 3.0, 4.0], 25)
    left, right = plots.fit_against_data(mmpp([[-1, 1], [1, -1]], [2, 2]), data)
    (t, empirical), (_, fitted) = (line.get_data() for line in left.lines)
    np.testing.assert_allclose(empirical, (data > t[:, None]).mean(1))
    np.testing.assert_allclose(fitted, np.exp(-2 * t))
    np.testing.assert_allclose(right.lines[0].get_ydata()[[1, 3]], [-0.8 * 0.98, 0.96])
    np.testing.assert_allclose(right.lines[1].get_ydata(), 0, atol=1e-14)


def test_the_elasticities_of_a_product_of_powers_are_its_exponents():
    def measure(p):
        return p["a"] ** 0.5 * jnp.prod(p["b"] ** jnp.array([-3.0, 2.0]))

    ax = plots.sensitivities(measure, {"a": 7, "b": np.array([0.1, 5.0])}, most=2)
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [-3, 2])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b[0]", "b[1]"]
    assert "largest 2 of 3" in ax.get_xlabel()


def test_what_cannot_be_drawn_names_the_cause_and_leaves_no_figure(mm1):
    invalid = jax.tree.map(jnp.negative, Deterministic(1.0))
    for message, draw in {
        "such as result.wait.* got QueueResult": lambda: plots.tail(mm1),
        "nothing to draw": lambda: plots.tail({}),
        "cannot share an axis": lambda: plots.tail({"n": mm1.number, "t": mm1.wait}),
        "strictly between": lambda: plots.distribution(mm1.wait, up_to=99),
        "'bad' has no values": lambda: plots.tail({"bad": invalid}),
        "batch": lambda: plots.tail(jax.tree.map(lambda x: x[None], mm1.wait)),
        "no density": lambda: plots.distribution(Deterministic(1.0)),
        "solve_history": lambda: plots.convergence(mm1),
        "measure is 0": lambda: plots.sensitivities(lambda x: 0 * x, 1.0),
        "not finite": lambda: plots.sensitivities(lambda x: 1 + jnp.sqrt(x - 1), 1.0),
    }.items():
        with pytest.raises(ValueError, match=message):
            draw()
    assert pyplot.get_fignums() == []


def test_missing_matplotlib_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plots.tail(Deterministic(1.0))


def test_the_diagram_of_a_chain_has_each_state_and_each_move():
    def events(s):
        return {
            "$arrive$": jaxmc.Event(1.0, jobs=s.jobs + 1),
            "start": jaxmc.Event(1.0, when=(s.jobs > 0) & (s.on == 0), on=1),
            "finish": jaxmc.Event(1.0, when=s.on == 1, jobs=s.jobs - 1, on=s.jobs > 1),
            "look": jaxmc.Event(1.0, when=s.jobs == 0),
        }

    chain = jaxmc.MarkovChain(events, {"on": 1, "jobs": np.inf})
    ax = plots.transitions(chain, 2)
    ring, states = (points.get_offsets().tolist() for points in ax.collections)
    assert (ring, states) == ([[0, 0]], [[0, 0], [1, 0], [1, 1]])
    arrows = {(*arrow.xyann, *arrow.xy) for arrow in ax.texts}
    assert arrows == {(0, 0, 1, 0), (1, 0, 1.7, 0), (1, 1, 1.7, 1), (1, 0, 1, 1), (1, 1, 0, 0)}
    assert legend_of(ax) == [r"\$arrive\$", "start", "finish", "look"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("jobs", "on")
    with pytest.raises(ValueError, match="fewer levels="):
        plots.transitions(chain, 1000)


@pytest.mark.slow
def test_a_time_that_may_never_end_is_drawn_as_far_as_it_does():
    def events(s):
        return {"end": jaxmc.Event(0.5, when=s.fate == 0, fate=np.array([[1], [2]]))}

    time = jaxmc.MarkovChain(events, {"fate": 2}).time_until(lambda s: s.fate == 1)
    t, sf = plots.tail(time, down_to=1e-3).lines[0].get_data()
    assert np.log(1000) <= t[-1] < 8
    np.testing.assert_allclose(sf, (1 + np.exp(-t)) / 2, 1e-6)
