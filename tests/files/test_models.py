import json
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import jaxmc
from jaxmc import BMAP, MAP, Deterministic, PhaseType, Queue, load_model, save_model
from jaxmc.files.models import _TYPES

VERSION_1 = Path(__file__).parent / "version_1"
D0, D1 = np.array([[-1.1, 0.1], [1 / 3, -3.0]]), np.array([[0.3, 0.7], [0, 8 / 3]])
MODELS = {
    "MAP": (MAP, D0, D1),
    "BMAP": (BMAP, np.array([D0, D1 / 4, 3 * D1 / 4])),
    "PhaseType": (PhaseType, np.array([0.1, 0.9]), D0),
    "Deterministic": (Deterministic, np.array(1e-7 / 3)),
}


def assert_holds(model, kind, parameters):
    assert type(model) is kind
    for leaf, expected in zip(jax.tree.leaves(model), parameters, strict=True):
        np.testing.assert_array_equal(np.asarray(leaf), expected, strict=True)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_comes_back_bit_for_bit(tmp_path, name, dtype):
    kind, *parameters = MODELS[name]
    parameters = [parameter.astype(dtype) for parameter in parameters]
    save_model(tmp_path / "model.json", kind(*parameters))
    assert_holds(load_model(tmp_path / "model.json"), kind, parameters)


@pytest.mark.parametrize("name", MODELS)
def test_files_of_version_1_stay_readable(saved, name):
    kind, *parameters = MODELS[name]
    path = VERSION_1 / f"{name}.json"
    assert_holds(load_model(path), kind, parameters)
    assert_holds(load_model(saved(path.read_text().encode("utf-16"))), kind, parameters)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "other"}, "not a saved model"),
        ({"version": 2}, "version is 2.*newer jaxmc"),
        ({"type": "sweep"}, '"type" must be one of'),
        ({"type": "PhaseType"}, 'needs "alpha"'),
        ({"dtype": "object"}, '"dtype" must be one of'),
        ({"D1": [[0.3, 0.7], [0]]}, "rows of equal length"),
        ({"D1": [[0.3, "0.7"], [0, None]]}, "needs numbers"),
        ({"D1": [[0.3, float("nan")], [0, 1]]}, r"D1\[0, 1\]"),
        ({"D1": [[0.3, 0.9], [0, 8 / 3]]}, "row 0"),
    ],
)
def test_a_bad_file_names_the_cause(saved, change, message):
    content = json.loads((VERSION_1 / "MAP.json").read_text()) | change
    with pytest.raises(ValueError, match=rf"model\.json: .*{message}"):
        load_model(saved(json.dumps(content), "model.json"))


@pytest.mark.parametrize(
    ("text", "message"), [("", "not valid JSON"), ("[]", "not a saved"), ('{"a":1,"a":2}', "twice")]
)
def test_other_text_is_refused(saved, text, message):
    with pytest.raises(ValueError, match=message):
        load_model(saved(text))


def test_what_could_not_be_loaded_is_not_saved(saved):
    path = saved("old")
    for model in ({"D0": D0}, jax.tree.map(lambda x: -x, MAP(D0, D1))):
        with pytest.raises(ValueError, match=r"takes one of|D0"):
            save_model(path, model)
    assert path.read_text() == "old"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"servers": np.inf},
        {"servers": 2, "capacity": 9, "patience": jaxmc.exponential(0.1), "speeds": [1, 0.7]},
        {"service_batch": (2, 8)},
        {"servers": 2, "max_servers": 4, "population": 12},
    ],
)
def test_a_queue_comes_back_with_its_options(tmp_path, options):
    queue = Queue(jaxmc.poisson(np.float32(0.3)), PhaseType([0.1, 0.9], D0), **options)
    save_model(tmp_path / "queue.json", queue)
    text = (tmp_path / "queue.json").read_text()
    json.loads(text, parse_constant=pytest.fail)
    chex.assert_trees_all_equal(load_model(tmp_path / "queue.json"), queue, strict=True)


def test_a_misspelt_option_of_a_queue_is_refused(saved):
    path = saved("")
    save_model(path, Queue(MAP(D0, D1), Deterministic(0.1), capacity=3))
    with pytest.raises(ValueError, match=r"no option .capacty"):
        load_model(saved(path.read_text().replace("capacity", "capacty")))


@pytest.mark.parametrize("name", MODELS)
def test_what_version_1_wrote_is_still_what_is_written(tmp_path, name):
    kind, *parameters = MODELS[name]
    save_model(tmp_path / "model.json", kind(*parameters))
    assert (tmp_path / "model.json").read_text() == (VERSION_1 / f"{name}.json").read_text()


def later_types():
    """An example of each type that version 1 gained after its first four."""
    law, stream = PhaseType([0.1, 0.9], D0), jaxmc.poisson(0.3)
    marked = jaxmc.MarkedMAP(D0, [D1 / 4, 3 * D1 / 4])
    slots = np.array([[0.5, 0.125], [0.25, 0.0]])
    limited = {"capacity": 9, "max_servers": 3, "population": 12, "speeds": [1, 0.7, 1 / 3]}
    return {
        "Gamma": jaxmc.Gamma(0.5, 1 / 3),
        "LogNormal": jaxmc.LogNormal(-1 / 3, 1.5),
        "Weibull": jaxmc.Weibull(np.float32(0.7), np.float32(2)),
        "Uniform": jaxmc.Uniform(0.0, 1 / 3),
        "Empirical": jaxmc.Empirical([2.0, 0.0, 1 / 3, 2.0]),
        "MarkedMAP": marked,
        "DiscreteMAP": jaxmc.DiscreteMAP(slots, [[0.375, 0], [0.25, 0.5]]),
        "DiscretePhaseType": jaxmc.DiscretePhaseType([0.1, 0.9], slots),
        "Queue": Queue(stream, law, 2, patience=jaxmc.exponential(0.1), **limited),
        "Queue-batches": Queue(MAP(D0, D1), law, service_batch=(2, 8)),
        "Queue-infinite": Queue(stream, jaxmc.Gamma(0.5, 1 / 3), np.inf),
        "MulticlassQueue": jaxmc.MulticlassQueue(marked, [law, jaxmc.erlang(3, 9.0)], "preemptive"),
        "FluidQueue": jaxmc.FluidQueue([[-1, 1], [3, -3]], [0, 2], 1 / 3),
        "FluidQueue-finite": jaxmc.FluidQueue([[-1, 1], [3, -3]], [0, 2], [1, 0.7], capacity=5.0),
        "TimeVaryingQueue": jaxmc.TimeVaryingQueue(
            [1 / 3, 0.0], law, [2, 0], interval=0.5, patience=law, capacity=9, periodic=True
        ),
    }


def test_the_later_types_of_version_1_are_read_and_written_as_they_were(tmp_path):
    for name, model in later_types().items():
        path = VERSION_1 / f"{name}.json"
        chex.assert_trees_all_equal(load_model(path), model, strict=True)
        save_model(tmp_path / "model.json", model)
        assert (tmp_path / "model.json").read_text() == path.read_text()


def test_every_type_that_can_be_saved_has_an_example_file():
    assert {json.loads(path.read_text())["type"] for path in VERSION_1.iterdir()} == set(_TYPES)
