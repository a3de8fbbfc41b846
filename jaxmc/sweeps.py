"""One function at many points, in chunks of bounded memory, on every device."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc.core.arrays import as_real
from jaxmc.core.programs import Program, run
from jaxmc.core.progress import Progress
from jaxmc.core.status import is_traced

Function = Callable[..., Any]

# The size to which a chunk's largest array may grow. A CPU is fastest when a few such arrays fit
# in its cache, and an accelerator needs far more work in each call to stay busy.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**20, 2**27
_SHARDED = PartitionSpec("points")


def sweep(
    function: Function,
    *arguments: Any,
    grid: bool = False,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """What `jax.vmap(function)(*arguments)` gives, as NumPy arrays, for any number of points.

    A point that fails has NaN results and leaves the others alone. After
    `jax.distributed.initialize`, every process must make the same call, and each gets the whole
    result. Inside a JAX transformation the chunks run in turn, on one device.

    Args:
        function: Maps one point to any pytree of arrays. It is traced at every sweep, and
            compiled again only if its operations or the shape of a chunk have changed.
        arguments: Each is a list of points, or an array or pytree whose first axis runs over them.
        grid: Take every combination of the arguments. Results get one axis for each argument.
        chunk_size: The most points that one device takes at a time. By default it follows from
            the size of the arrays that `function` makes.
        devices: By default, all of `jax.devices()`.
        progress: Whether to show a bar. By default a terminal or notebook gets one after two
            seconds.

    Example:
        >>> jaxmc.sweep(lambda a, b: a * b, [1, 2, 3], [1, 10], grid=True).tolist()
        [[1, 10], [2, 20], [3, 30]]
    """
    if chunk_size is not None and (not isinstance(chunk_size, int | np.integer) or chunk_size < 1):
        raise ValueError(f"chunk_size must be a positive integer, got {chunk_size!r}")
    devices = jax.devices() if devices is None else list(devices)
    if not devices:
        raise ValueError("devices is empty")
    arguments = jax.tree.map(_as_points, arguments, is_leaf=_is_list)
    shape = _shape_of(arguments, grid)
    count = math.prod(shape)

    def take(points: np.ndarray) -> tuple[Any, ...]:
        indices = np.unravel_index(points, shape) if grid else [points] * len(arguments)
        return tuple(
            jax.tree.map(lambda leaf, index=index: leaf[index], argument)
            for argument, index in zip(arguments, indices, strict=True)
        )

    if chunk_size is None:
        budget = _CPU_BYTES if devices[0].platform == "cpu" else _ACCELERATOR_BYTES
        chunk_size = _power_of_two(budget // _largest_array(function, arguments))
    # Short sweeps round up to a power of two, so that nearby lengths share one compilation.
    chunk_size = min(int(chunk_size), _power_of_two(2 * math.ceil(count / len(devices)) - 1))

    results = None
    if not is_traced(arguments):
        results = _on_devices(function, take, count, chunk_size, devices, progress)
    if results is None:
        # Recomputing each chunk keeps the memory of a reverse derivative bounded too.
        evaluate = jax.checkpoint(lambda point: function(*point))
        results = jax.lax.map(evaluate, take(np.arange(count)), batch_size=min(chunk_size, count))
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)


def _on_devices(
    function: Function,
    take: Callable[[np.ndarray], Any],
    count: int,
    chunk_size: int,
    devices: Sequence[Any],
    progress: bool | None,
) -> Any:
    """The results on the host, or None if they turn out to be traced."""
    mesh = Mesh(np.array(devices), ("points",))
    stride = chunk_size * len(devices)
    is_local = len(devices) == 1 and devices[0] == jax.local_devices()[0]

    def chunk_at(start: int) -> Any:
        # The last point fills up the last chunk, since zeros may be slow or invalid input.
        chunk = take(np.minimum(np.arange(start, start + stride), count - 1))
        return chunk if is_local else jax.tree.map(functools.partial(_share, mesh), chunk)

    points = chunk_at(0)
    program = Program.trace(_batched(function, None if is_local else mesh), *points)
    if is_traced(program):
        return None
    if is_local:
        # The constants are then copied once, and not with every chunk.
        program = jax.device_put(program)
    first = run(program, *points)
    if is_traced(first):
        return None
    results = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), first)
    # Pairing each chunk with the next keeps the devices busy while the host copies.
    rest = (run(program, *chunk_at(start)) for start in range(stride, count, stride))
    chunks = itertools.chain([first], rest, [None])
    show = progress if jax.process_index() == 0 else False
    with Progress("sweep", count, unit="point", show=show) as bar:
        for i, (chunk, _) in enumerate(itertools.pairwise(chunks)):
            start, length = i * stride, min(stride, count - i * stride)
            for result, leaf in zip(jax.tree.leaves(results), jax.tree.leaves(chunk), strict=True):
                result[start : start + length] = np.asarray(leaf)[:length]
            bar.advance(length)
    return results


def _batched(function: Function, mesh: Mesh | None) -> Function:
    """`shard_map` gives each device its own loops, so that none waits for another's steps."""
    batched = jax.vmap(lambda *point: function(*point))
    if mesh is None:
        return batched
    shared = jax.shard_map(
        batched, mesh=mesh, in_specs=_SHARDED, out_specs=_SHARDED, check_vma=False
    )
    if not mesh.is_multi_process:
        return shared
    everywhere = NamedSharding(mesh, PartitionSpec())
    return lambda *chunk: jax.lax.with_sharding_constraint(shared(*chunk), everywhere)


def _share(mesh: Mesh, leaf: Any) -> jax.Array:
    return jax.make_array_from_callback(leaf.shape, NamedSharding(mesh, _SHARDED), leaf.__getitem__)


def _as_points(value: Any) -> Any:
    """Arrays that stay on the host until their chunk is due."""
    if _is_list(value) and value:
        return jax.tree.map(lambda *leaves: _as_array(leaves), *value, is_leaf=_is_list)
    return _as_array(value)


def _is_list(value: Any) -> bool:
    return isinstance(value, list)


def _is_opaque(leaf: Any) -> bool:
    """Whether NumPy cannot hold it: a tracer, or a random key."""
    is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return is_key or is_traced(leaf)


def _as_array(value: Any) -> Any:
    if any(map(_is_opaque, jax.tree.leaves(value))):
        return value if isinstance(value, jax.Array) else jnp.stack([*map(jnp.asarray, value)])
    array = np.asarray(value)
    return array if array.dtype.kind in "biuc" else np.asarray(as_real(value, "an argument"))


def _shape_of(arguments: tuple[Any, ...], grid: bool) -> tuple[int, ...]:
    if not arguments:
        raise ValueError("sweep needs at least one argument to run over")
    lengths = []
    for i, argument in enumerate(arguments):
        shapes = [leaf.shape for leaf in jax.tree.leaves(argument)]
        if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
            raise ValueError(
                f"argument {i} needs a first axis of one or more points, the same in all its "
                f"arrays, but has shapes {shapes}; let the function close over what is fixed"
            )
        lengths.append(shapes[0][0])
    if not grid and len(set(lengths)) > 1:
        raise ValueError(
            f"the arguments have {lengths} points; make them equal, "
            "or pass grid=True for every combination"
        )
    return tuple(lengths if grid else lengths[:1])


def _largest_array(function: Function, arguments: tuple[Any, ...]) -> int:
    """The bytes in the largest array that `function` takes or makes for one point."""

    def sizes(jaxpr: Any) -> Iterator[int]:
        for equation in jaxpr.eqns:
            values = [variable.aval for variable in (*equation.invars, *equation.outvars)]
            yield from (v.size * v.dtype.itemsize for v in values if hasattr(v, "dtype"))
            for inner in jax.tree.leaves(equation.params):
                if hasattr(inner, "eqns"):
                    yield from sizes(inner)

    point = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), arguments)
    traced = jax.make_jaxpr(lambda point: function(*point))(point)
    return max(1, *sizes(traced), *(leaf.size * leaf.dtype.itemsize for leaf in traced.in_avals))


def _power_of_two(n: int) -> int:
    """The largest that is at most n, or else 1."""
    return 1 << max(n.bit_length() - 1, 0)
