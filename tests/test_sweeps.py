import dataclasses
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc.core.status import Status
from jaxmc.equations import solve_g
from jaxmc.processes import poisson
from jaxmc.processes.phase_type import erlang, exponential
from jaxmc.queues import Queue
from jaxmc.sweeps import sweep
from tests.counting import compilations

# A down-step with probability above 1 is invalid.
DOWN = np.array([0.1, 0.2, 0.3, 1.5, 0.35, 0.4, 0.45])


def return_probability(down):
    """G of a random walk: down / (1 - down), for down < 1/2."""
    solution = solve_g(jnp.array([down, 0, 1 - down]).reshape(3, 1, 1))
    return solution.value[0, 0], solution.status


def sweep_with_gradients(**options):
    function = jax.value_and_grad(return_probability, has_aux=True)
    (values, status), slopes = sweep(function, DOWN, chunk_size=2, **options)
    return np.array([values, slopes, status.code])


def assert_is_exact(answer):
    valid = np.where(DOWN < 1, DOWN, np.nan)
    codes = np.where(DOWN < 1, int(Status.OK), int(Status.NEGATIVE))
    np.testing.assert_allclose(answer, [valid / (1 - valid), (1 - valid) ** -2, codes], rtol=1e-12)


def run_workers(folder, *argument_lists):
    """Run this file in new processes, since devices are fixed when JAX starts."""
    workers = [
        subprocess.Popen(
            [sys.executable, __file__, folder / f"{i}.npy", *map(str, arguments)],
            env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])},
        )
        for i, arguments in enumerate(argument_lists)
    ]
    try:
        assert [worker.wait(240) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()
    return [np.load(folder / f"{i}.npy") for i in range(len(workers))]


def test_gradients_are_exact_and_a_failed_point_harms_no_other():
    assert_is_exact(sweep_with_gradients())


def test_several_devices_give_the_same_answer(tmp_path):
    assert_is_exact(*run_workers(tmp_path, [3]))


@pytest.mark.slow
def test_two_processes_each_get_the_whole_answer(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    for answer in run_workers(tmp_path, [1, port, 0], [1, port, 1]):
        assert_is_exact(answer)


def affine(x, parameters):
    return {"y": parameters["slope"] * x + parameters["offsets"], "is_large": x > 3}


@given(count=st.integers(1, 20), chunk_size=st.sampled_from([None, 1, 3, 10**9]))
def test_any_length_gives_what_vmap_would(count, chunk_size):
    x, offsets = np.arange(float(count)), np.arange(2.0 * count).reshape(count, 2)
    result = sweep(affine, x, {"slope": -x, "offsets": offsets}, chunk_size=chunk_size)
    np.testing.assert_array_equal(result["y"], offsets - (x * x)[:, None], strict=True)
    np.testing.assert_array_equal(result["is_large"], x > 3, strict=True)


def test_a_grid_has_one_axis_for_each_argument():
    result = sweep(jnp.multiply, [1, 2, 3], [[1, 10], [5, 50]], grid=True, chunk_size=4)
    np.testing.assert_array_equal(result, np.multiply.outer([1, 2, 3], [[1, 10], [5, 50]]))


def test_a_grid_over_whole_numbers_of_servers():
    def delay_probability(servers, load):
        queue = Queue(poisson(load), exponential(1.0), servers, max_servers=3)
        return queue.solve().wait.sf(0.0)

    erlang_c = [[1 / 2, np.nan], [1 / 10, 9 / 14], [1 / 66, 9 / 38]]
    np.testing.assert_allclose(sweep(delay_probability, [1, 2, 3], [0.5, 1.5], grid=True), erlang_c)


def test_points_may_be_models_or_random_keys():
    laws = [erlang(2, 1.0), erlang(2, 4.0), erlang(2, 5.0)]
    np.testing.assert_array_equal(sweep(lambda law: law.T[0, 1], laws), [1, 4, 5])
    keys = jax.random.split(jax.random.key(0), 3)
    draws = sweep(jax.random.bits, keys, chunk_size=2)
    np.testing.assert_array_equal(draws, jax.vmap(jax.random.bits)(keys))


@pytest.mark.parametrize("kind", [float, np.float64, np.array, jnp.array, lambda x: np.full(1, x)])
def test_a_second_sweep_sees_a_changed_variable_and_compiles_nothing(kind):
    def function(x):
        return jnp.sum(factor) * x

    factor, changed = kind(2.0), kind(3.0)
    np.testing.assert_array_equal(sweep(function, np.ones(7)), np.full(7, 2))
    factor = changed
    with compilations() as compiled:
        np.testing.assert_array_equal(sweep(function, np.ones(6)), np.full(6, 3))
    assert not compiled


def test_an_unhashable_callable_that_changes_in_place():
    @dataclasses.dataclass
    class Polynomial:
        weights: np.ndarray
        power: int

        def __call__(self, x):
            return (self.weights * x**self.power).sum()

    function = Polynomial(np.array([1.0, 2.0]), 2)
    assert sweep(function, [2.0]) == 12
    function.weights[0] = 3
    assert sweep(function, [2.0]) == 20
    function.power = 3
    assert sweep(function, [2.0]) == 40


def test_chunks_shrink_as_the_arrays_inside_grow():
    def chunk_size(order):
        @jax.jit
        def function(x):
            return jnp.full((order, order), x).sum()

        sizes = []

        @jax.custom_batching.custom_vmap
        def watched(x):
            return function(x)

        @watched.def_vmap
        def _(axis_size, is_batched, x):
            sizes.append(axis_size)
            return x, True

        sweep(watched, np.ones(64))
        return sizes[0]

    assert (chunk_size(2), chunk_size(128), chunk_size(1000)) == (64, 8, 1)


def test_a_sweep_can_be_transformed():
    x = jnp.arange(5.0)
    through_points = jax.jit(jax.grad(lambda x: sweep(jnp.square, x, chunk_size=2).sum()))
    np.testing.assert_array_equal(through_points(x), 2 * x)
    assert jax.grad(lambda a: sweep(lambda x: a * x, x, chunk_size=2).sum())(1.0) == 10


def test_the_bar_counts_the_points(capsys):
    sweep(jnp.square, np.ones(5))
    assert capsys.readouterr().err == ""
    sweep(jnp.square, np.ones(5), progress=True)
    assert "/5" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((), {}, "at least one argument"),
        (([],), {}, "one or more points"),
        (([1.0], 2.0), {}, "argument 1 needs a first axis"),
        (([1.0], [1.0, 2.0]), {}, "grid=True"),
        (({"a": [1], "b": [1, 2]},), {}, "the same in all"),
        ((["a"],), {}, "must hold numbers"),
        (([1.0],), {"chunk_size": 0}, "positive integer"),
        (([1.0],), {"devices": []}, "devices is empty"),
    ],
)
def test_bad_arguments_name_the_cause(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        sweep(jnp.add, *arguments, **options)


if __name__ == "__main__":
    output, device_count, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", int(device_count))
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(cluster[1]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    owners = sweep(lambda _: jax.lax.axis_index("points"), DOWN, chunk_size=2)
    assert len(set(owners)) == jax.device_count() > 1
    np.save(output, sweep_with_gradients())
