"""Many chains of the `small` size: one `sweep`, beside a loop over the fastest peer."""

import numpy as np
from jaxtyping import Array

import jaxmc
from benchmarks import peers
from benchmarks.report import Settings, figure, row, table
from benchmarks.timing import best_time, time_once
from benchmarks.workloads import bmap_m_1

CHAINS = 10_000


def g_of(blocks: Array) -> Array:
    """One point of the sweep."""
    return jaxmc.solve_g(blocks).value


def many_chains(settings: Settings) -> None:
    """Each chain has its own seed and its own load, from 0.5 to 0.95."""
    n, m, _ = settings.blocks("small").shape
    loads = enumerate(np.linspace(0.5, 0.95, CHAINS), settings.seed * CHAINS)
    chains = np.array([bmap_m_1(m, n - 1, load, seed=seed) for seed, load in loads])
    found = jaxmc.sweep(g_of, chains, progress=False)
    ours = best_time(lambda: jaxmc.sweep(g_of, chains, progress=False), 3)

    peer = peers.fastest(chains[CHAINS // 2], found[CHAINS // 2])
    calls, values = [peers.methods(blocks)[peer.name] for blocks in chains], []
    with peers.running(peer.threads):
        theirs = time_once(lambda: values.extend(call() for call in calls))
    difference = np.abs(np.array(values) - found).max()
    table("Sweep", "Chains", "`sweep`, s", "Peer's loop, s", "Ratio", "Difference", "Peer's method")
    times = map(figure, (ours, theirs, theirs / ours))
    row(f"{CHAINS:,}", *times, f"{difference:.0e}", peer.name)
