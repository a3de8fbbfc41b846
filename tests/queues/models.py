"""Queues that several tests share, so that each shape is compiled once."""

import json
from pathlib import Path

import jax

import jaxmc

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/queues.json").read_text())
KINDS = {
    "map": jaxmc.MAP,
    "bmap": jaxmc.BMAP,
    "phase_type": jaxmc.PhaseType,
    "deterministic": jaxmc.Deterministic,
}


def process(fields):
    return KINDS[fields["kind"]](**{key: fields[key] for key in fields if key != "kind"})


QUEUES = {
    case["name"]: jaxmc.Queue(
        process(case["arrivals"]), process(case["service"]), case["servers"], case.get("capacity")
    )
    for case in REFERENCE
}
QUEUES["D/PH/1"] = jaxmc.Queue(jaxmc.Deterministic(1.3), QUEUES["MAP/PH/1"].service)
QUEUES["BMAP/D/1"] = jaxmc.Queue(QUEUES["BMAP/PH/1"].arrivals, jaxmc.Deterministic(0.6))


def mean_from_the_law(time):
    """The mean of a time's own representation. `mean()` is Little's law, which is another route."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return _first_moment(time._form) * time._unit


_first_moment = jax.jit(lambda form: form.built().moments(1)[1])
