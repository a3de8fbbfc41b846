"""The cost of the mean level and its gradient, as a multiple of the cost of `solve_g`.

Run it as `python -m benchmarks.chains`, with names from `benchmarks.workloads` for other cases.
"""

import argparse

import jax
import jax.numpy as jnp
from jaxtyping import Array

import jaxmc
from benchmarks.timing import best_time, time_once
from benchmarks.workloads import SUITE


def mean_level(*blocks: Array) -> Array:
    """The mean level of the M/G/1-type chain with the blocks A, B0, B and C."""
    return jaxmc.MG1Chain(*blocks).stationary().mean()


def compare(name: str) -> None:
    """Print one row. The boundary reflects, but is given in full, so it has its own gradient."""
    A = jnp.asarray(SUITE[name]())
    blocks = A, A[0] + A[1], A[2:], A[0]
    mean = jax.jit(mean_level)
    with_gradient = jax.jit(jax.value_and_grad(mean_level, (0, 1, 2, 3)))

    first = time_once(lambda: with_gradient(*blocks))
    if not all(jnp.isfinite(x).all() for x in jax.tree.leaves(with_gradient(*blocks))):
        print(f"{name:<14}has no steady state")
        return
    calls = lambda: jaxmc.solve_g(A), lambda: mean(*blocks), lambda: with_gradient(*blocks)
    solve, value, both = (1e3 * best_time(call) for call in calls)
    print(f"{name:<14}{solve:10.1f}{value:10.1f}{both:16.1f}{both / solve:8.2f}{first:14.1f}")


def main() -> None:
    """Time each case warm, in float64."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["batch-64", "map-d-1-128"])
    cases = parser.parse_args().cases
    if unknown := set(cases) - set(SUITE):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(SUITE)}")
    jax.config.update("jax_enable_x64", True)
    print("case          solve_g ms   mean ms  + gradient ms   ratio  first call s")
    for name in cases:
        compare(name)


if __name__ == "__main__":
    main()
