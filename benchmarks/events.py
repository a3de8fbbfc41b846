"""Chains from events: first answers, a sparse solve by SciPy, and the same blocks by hand."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxmc
from benchmarks.first_answers import time_scripts
from benchmarks.report import Settings, figure, milliseconds, row, table
from benchmarks.timing import best_times, time_once

_SCRIPT = """
import jax, numpy as np
from jaxmc import Event, MarkovChain
jax.config.update("jax_enable_x64", {x64})
def mean(x):
    def events(s):
        working = {servers} - s.broken
        busy = np.minimum(s.jobs, working)
        return {{
            "arrive": Event(0.7 * {servers}, when=s.jobs < {bound}, jobs=s.jobs + 1),
            "finish": Event(busy, when=busy > 0, jobs=s.jobs - 1),
            "fail": Event(x * working, when=working > 0, broken=s.broken + 1),
            "mend": Event(0.25 * s.broken, when=s.broken > 0, broken=s.broken - 1),
        }}
    chain = MarkovChain(events, {{"jobs": {bound}, "broken": {servers}}})
    return chain.stationary()["jobs"].mean()
print(jax.value_and_grad(mean)(0.02))
"""
_FIRST = {
    "6 phases, endless": {"servers": 5, "bound": "np.inf", "x64": True},
    "6 phases, endless, float32": {"servers": 5, "bound": "np.inf", "x64": False},
    "100 phases, endless": {"servers": 99, "bound": "np.inf", "x64": True},
    "20 phases, 100,000 states": {"servers": 19, "bound": 4999, "x64": True},
}
_PHASES, _LOAD = 100, 0.99
# The relative error of the mean that the sparse solve is cut for.
_ACCURACY = 1e-8


def from_events(settings: Settings) -> None:
    """The three tables."""
    scripts = {label: _SCRIPT.format(**sizes) for label, sizes in _FIRST.items()}
    time_scripts("A first mean with its gradient, from events", scripts, settings)
    _against_scipy()
    _against_blocks()


def _speeds() -> np.ndarray:
    """Those of one server, in phases that drift round a ring. Their mean is 1."""
    return 1 + 0.5 * np.cos(2 * np.pi * np.arange(_PHASES) / _PHASES)


def _law(load: object, terms: int | None = None) -> jaxmc.ChainLaw:
    def events(s: object) -> dict[str, jaxmc.Event]:
        return {
            "arrive": jaxmc.Event(load, jobs=s.jobs + 1),
            "finish": jaxmc.Event(_speeds()[s.phase], when=s.jobs > 0, jobs=s.jobs - 1),
            "onward": jaxmc.Event(30.0, phase=(s.phase + 1) % _PHASES),
            "back": jaxmc.Event(10.0, phase=(s.phase - 1) % _PHASES),
        }

    return jaxmc.MarkovChain(events, {"jobs": math.inf, "phase": _PHASES - 1}).stationary(terms)


def _ring() -> np.ndarray:
    return 30 * np.roll(np.eye(_PHASES), 1, 1) + 10 * np.roll(np.eye(_PHASES), -1, 1)


def _by_scipy(levels: int) -> float:
    """The balance equations, with the first state's mass fixed so that the matrix stays sparse."""
    rates = (
        sparse.kron(sparse.eye_array(levels, k=1), _LOAD * sparse.eye_array(_PHASES))
        + sparse.kron(sparse.eye_array(levels, k=-1), sparse.diags_array(_speeds()))
        + sparse.kron(sparse.eye_array(levels), sparse.csr_array(_ring()))
    ).tocsr()
    balance = (rates - sparse.diags_array(rates.sum(1))).T.tocsc()
    masses = np.append(1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
    return np.average(np.arange(levels), weights=masses.reshape(levels, -1).sum(1))


def _against_scipy() -> None:
    jobs, k = _law(_LOAD)["jobs"], np.arange(0, 20_000, 50)
    # Cutting at k takes about k P(jobs > k) from the mean.
    levels = int(k[1:][np.argmax(k[1:] * jobs.sf(k[1:]) < _ACCURACY * jobs.mean())])
    (ours,) = best_times(lambda: _law(_LOAD)["jobs"].mean())
    theirs = min(time_once(lambda: _by_scipy(levels)) for _ in range(3))
    table("Against a sparse solve", "States", "jaxmc, ms", "SciPy, ms", "Ratio", "Difference")
    difference = f"{abs(_by_scipy(levels) / jobs.mean() - 1):.0e}"
    row(f"{levels * _PHASES:,}", *milliseconds([ours, theirs]), figure(theirs / ours), difference)


def _against_blocks() -> None:
    def by_hand(load: jax.Array) -> jax.Array:
        down, ring = (jnp.asarray(x, load.dtype) for x in (np.diag(_speeds()), _ring()))
        up = load * jnp.eye(_PHASES, dtype=load.dtype)
        local = ring - jnp.diag((ring + up + down).sum(1))
        return jaxmc.QBDChain(down, local, up, continuous=True).stationary().mean()

    terms = _law(_LOAD).terms
    table("Against blocks by hand, under jit", "Call", "Events, ms", "Blocks, ms", "Ratio")
    for dtype in np.float64, np.float32:
        for label, wrap in ("mean", lambda f: f), ("with gradient", jax.value_and_grad):
            forms = (lambda load: _law(load, terms)["jobs"].mean()), by_hand
            calls = [functools.partial(jax.jit(wrap(form)), dtype(_LOAD)) for form in forms]
            events, blocks = best_times(*calls)
            row(
                f"{label}, {dtype.__name__}",
                *milliseconds([events, blocks]),
                figure(events / blocks),
            )
