"""A model for each row of the table of models, and for classes, fluids, events and days.

Each is a function of `x`, which scales its arrivals and its services, and of the unit of time. All
fixed times are multiples of `GRID`, so that atoms and kinks lie at known places.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc import Event
from jaxmc.queues.table import MODELS

GRID = 0.25
D0, D1 = np.array([[-1.0, 0.5], [0.25, -1.5]]), np.array([[0.25, 0.25], [0.0, 1.25]])
MOVES = np.array([[0.5, 0.125], [0.25, 0.25]])


def like(speed, array):
    return jnp.asarray(array, speed.dtype)


def in_slots(speed):
    D1 = speed * like(speed, np.diag(1 - MOVES.sum(1)))
    stay = jnp.diag(like(speed, 1 - MOVES.sum(1)) - D1.diagonal())
    return jaxmc.DiscreteMAP(like(speed, MOVES) + stay, D1)


# For each of Kendall's letters, a process whose events come at about the rate `speed`.
PROCESSES = {
    "M": jaxmc.exponential,
    "PH": lambda speed: jaxmc.coxian(speed * like(speed, [2.0, 1.5]), like(speed, [0.75])),
    "MAP": lambda speed: jaxmc.MAP(speed * like(speed, D0), speed * like(speed, D1)),
    "BMAP": lambda speed: jaxmc.BMAP(speed * like(speed, np.stack([D0, D1 / 2, D1 / 2]) / 1.5)),
    "D": lambda speed: jaxmc.Deterministic(1 / speed),
    "G": lambda speed: jaxmc.Gamma(like(speed, 2.5), 0.4 / speed),
    "DMAP": in_slots,
    "uniform": lambda speed: jaxmc.Uniform(0.5 / speed, 1.5 / speed),
    "samples": lambda speed: jaxmc.Empirical(like(speed, [0.5, 0.75, 0.75, 2.0]) / speed),
}


def queue(arrivals, service, features, x, unit, *, capacity=5, patience="uniform"):
    servers = 2 if "servers" in features else 1
    options = {
        "servers": {"servers": servers},
        "infinite": {"servers": np.inf},
        "max_servers": {"max_servers": servers},
        "capacity": {"capacity": capacity},
        "patience": {"patience": jaxmc.exponential(0.5 / unit)},
        "general patience": {"patience": PROCESSES[patience](1 / unit)},
        "no line": {"capacity": servers},
        "speeds": {"speeds": like(x, [1.25, 1.0])},
        "population": {"population": 4} if arrivals == "M" else {},
        "service_batch": {"service_batch": (2, 3)},
    }
    return jaxmc.Queue(
        PROCESSES[arrivals](0.5 * servers * x[0] / unit),
        PROCESSES[service](x[1] / unit),
        **{key: value for feature in features for key, value in options[feature].items()},
    )


def classes(discipline, x, unit):
    arrivals = jaxmc.MarkedMAP.mark(PROCESSES["MAP"](0.5 * x[0] / unit), like(x, [0.25, 0.75]))
    services = [PROCESSES[letter](x[1] / unit) for letter in ("M", "PH")]
    return jaxmc.MulticlassQueue(arrivals, services, discipline)


def fluid(x, unit, *, phases=3, capacity=None, steady=True):
    """The amount has the unit of time too, so the flows have none."""
    ring = np.roll(np.eye(phases), 1, 1) * phases / 3
    generator = like(x, ring - np.diag(ring.sum(1))) / unit
    inflow = x[0] * like(x, np.resize([0.0, 0.25, 1.75], phases))
    outflow = x[1] * like(x, 1.0 if steady else np.resize([1.0, 1.5, 0.75], phases))
    return jaxmc.FluidQueue(generator, inflow, outflow, capacity and capacity * unit)


class FromEvents(NamedTuple):
    """A server that takes two at a time, and fails. `solve` asks each question of its chain."""

    x: Any
    unit: Any

    def solve(self):
        arrivals, service, slow = 0.5 * self.x[0] / self.unit, self.x[1] / self.unit, 1 / self.unit

        def events(s):
            up = s.down == 0
            return {
                "arrive": Event(arrivals, jobs=s.jobs + 1 + s.down),
                "finish": Event(service, when=up & (s.jobs > 0), jobs=np.maximum(s.jobs - 2, 0)),
                "fail": Event(slow / 8, when=up, down=1),
                "mend": Event(slow, when=~up, down=0),
            }

        chain = jaxmc.MarkovChain(events, {"jobs": np.inf, "down": 1})
        law = chain.stationary()
        return {
            "level": law["jobs"],
            "phase": law["down"],
            "level after an event": law.after("arrive")["jobs"],
            "level at a time": chain.transient(2 * self.unit, terms=48)["jobs"],
            "passage": chain.time_until(lambda s: s.jobs > 1),
        }


class OneInterval(NamedTuple):
    """The middle interval of a distribution that has a value for each."""

    law: Any

    def __getattr__(self, name):
        measure = getattr(self.law, name)
        return lambda *args: measure(*args)[1]


class ChangingDay(NamedTuple):
    """Waits from the middle interval meet a rise of the servers, and then a fall."""

    x: Any
    unit: Any

    def solve(self):
        day = jaxmc.TimeVaryingQueue(
            like(self.x, [2.0, 1.5, 0.0, 1.0]) * self.x[0] / self.unit,
            jaxmc.exponential(self.x[1] / self.unit),
            [3, 1, 3, 2],
            interval=2 * GRID * self.unit,
            patience=jaxmc.exponential(0.5 / self.unit),
            start=2,
        ).solve(terms=32)
        return {"number": OneInterval(day.number), "wait": OneInterval(day.wait)}


def of(*arguments, build=queue, **options):
    return functools.partial(build, *arguments, **options)


# The widest queue of each row.
ROWS = {row.name: of(row.arrivals, row.service, row.needs + row.takes) for row in MODELS}
# Endless servers take no capacity, and would lose nobody.
ROWS["M/G/c/c"] = of("M", "G", ["servers", "population", "patience", "no line"])
# Where a row or a family chooses among representations, these reach the other choices.
OTHERS = {
    "M/M/2": of("M", "M", ["servers"]),
    "MAP/PH/2/40+M": of("MAP", "PH", ["servers", "capacity", "patience"], capacity=40),
    "MAP/M/2+M": of("MAP", "M", ["servers", "patience"]),
    "BMAP/samples/1": of("BMAP", "samples", []),
    "M/uniform/1/3": of("M", "uniform", ["capacity"], capacity=3),
    "MAP/D/1/3": of("MAP", "D", ["capacity"], capacity=3),
    "DMAP/DMAP/1/300": of("DMAP", "DMAP", ["capacity"], capacity=300),
    "fcfs": of("fcfs", build=classes),
    "priority": of("priority", build=classes),
    "preemptive": of("preemptive", build=classes),
    "fluid": of(build=fluid),
    "fluid, two outflows": of(build=fluid, steady=False),
    "fluid, 15 phases": of(build=fluid, phases=15, steady=False),
    "finite fluid": of(build=fluid, capacity=1.5),
    "M/M/2+D": of("M", "M", ["servers", "general patience"], patience="D"),
    "events": FromEvents,
    "day": ChangingDay,
    "finite fluid, two outflows": of(build=fluid, capacity=1.5, steady=False),
}
EXAMPLES = ROWS | OTHERS


def distributions(result):
    """Every distribution of a result, by name."""
    if isinstance(result, dict):
        return result
    if isinstance(result, jaxmc.MulticlassResult):
        return {
            f"{name} of class {k}": law
            for k, own in enumerate(result.classes)
            for name, law in distributions(own).items()
        }
    is_fluid = isinstance(result, jaxmc.FluidResult)
    names = ("level", "sojourn") if is_fluid else ("number", "wait", "sojourn")
    return {name: getattr(result, name) for name in names}
