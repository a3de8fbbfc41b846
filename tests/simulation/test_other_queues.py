import json
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxmc import (
    DiscreteMAP,
    FluidQueue,
    MarkedMAP,
    MulticlassQueue,
    Queue,
    Status,
    UnstableError,
    exponential,
)
from tests.simulation.checks import agrees, run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
REFERENCE = json.loads((Path(__file__).parents[1] / "reference/models.json").read_text())
ON_OFF = [[-1.0, 1.0], [1.0, -1.0]]


def two_classes(rates, discipline):
    arrivals = MarkedMAP([[-sum(rates)]], np.reshape(rates, (2, 1, 1)))
    return MulticlassQueue(arrivals, [exponential(1.0), exponential(2.0)], discipline)


@pytest.mark.parametrize(
    ("discipline", "waits", "stretch"),
    [
        ("fcfs", [0.45 / 0.4] * 2, 1),
        ("priority", [0.45 / 0.7, 0.45 / 0.28], 1),
        ("preemptive", [0.3 / 0.7, 0.45 / 0.28], 1 / 0.7),
    ],
)
def test_classes_have_cobhams_waits(discipline, waits, stretch):
    """Each class offers 0.3, and the mean residual work is 0.45."""
    result, sojourns = run(two_classes([0.3, 0.6], discipline)), np.add(waits, [1, stretch / 2])
    agrees(result, lambda r: np.array([c.wait.mean() for c in r.classes]), waits)
    agrees(result.classes[1], lambda r: r.sojourn.mean(), sojourns[1])
    agrees(result.classes[1], lambda r: r.utilization, 0.3)
    agrees(result, lambda r: r.number.mean(), sojourns @ [0.3, 0.6])


def test_a_stable_class_keeps_its_answer_above_an_overloaded_one():
    result = run(two_classes([0.3, 1.6], "priority"))
    high, low = result.classes
    agrees(high, lambda r: r.wait.mean(), (0.3 + 0.7 / 2) / 0.7)
    assert (high.status, low.status, result.status) == (Status.OK, *[Status.UNSTABLE] * 2)
    assert np.isnan([low.wait.ppf(0.5), low.number.sf(1), low.throughput, result.wait.mean()]).all()
    assert "no steady state" in repr(result)
    with pytest.raises(UnstableError):
        run(two_classes([0.3, 1.6], "fcfs"))


def test_a_class_too_rare_to_be_seen_is_flagged_and_leaves_the_others_alone():
    with pytest.warns(UserWarning, match="too few"):
        busy, absent = run(two_classes([0.5, 1e-12], "priority")).classes
    agrees(busy, lambda r: r.wait.mean(), 1)
    assert (busy.converged, absent.converged) == (True, False)


def test_a_class_of_rate_0_is_never_there_and_has_no_wait():
    busy, absent = run(two_classes([0.5, 0.0], "priority")).classes
    agrees(busy, lambda r: r.wait.mean(), 1)
    assert [absent.number.mean(), absent.throughput] == [0, 0]
    with pytest.raises(ValueError, match="nobody was served"):
        absent.wait.mean()


def test_slots_follow_the_reference():
    row = next(row for row in REFERENCE["queues"] if "slotted" in row["name"])
    processes = [DiscreteMAP(row[part]["D0"], row[part]["D1"]) for part in ("arrivals", "service")]
    agrees(run(Queue(*processes)), lambda r: r.number.pmf(range(4)), row["number"]["pmf"][:4])


@pytest.mark.parametrize("row", REFERENCE["fluids"], ids=lambda row: row["name"])
def test_fluids_follow_the_reference(row):
    result = run(FluidQueue(row["generator"], row["inflow"], row["outflow"]), 100_000)
    agrees(result, lambda r: r.level.mean(), row["level_moments"][0])
    agrees(result, lambda r: r.level.cdf(row["x"]), row["level_cdf"])
    agrees(result, lambda r: r.sojourn.mean(), row["sojourn_moments"][0])


def test_a_finite_fluid_at_load_1_is_flat_between_two_atoms():
    result = run(FluidQueue(ON_OFF, [0, 2], 1, capacity=1.0))
    agrees(result, lambda r: r.level.pmf([0, 1]), [0.25, 0.25])
    agrees(result, lambda r: r.loss_probability, 0.25)
    agrees(result, lambda r: r.utilization, 0.75)
    agrees(result, lambda r: r.sojourn.mean(), 0.5 / 0.75)


def test_a_fluid_with_no_answer_is_refused_or_flagged():
    with pytest.raises(UnstableError):
        run(FluidQueue(ON_OFF, [0, 2], 1))
    with pytest.raises(ValueError, match="batch"):
        run(jax.tree.map(lambda x: x[None], FluidQueue(ON_OFF, [0, 1], 1)))
    rare = [[-1, 1, 1e-12], [1, -1, 0], [1e-12, 0, -1e-12]]
    with pytest.warns(UserWarning, match="too few"):
        run(FluidQueue(rare, [0, 1.5, 0], 1))
