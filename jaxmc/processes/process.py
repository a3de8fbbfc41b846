"""What all laws and arrival processes share: how they are read, checked and shown."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxmc.core.kernels import kernel
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, first_failure, is_traced, nan_unless

Method = TypeVar("Method", bound=Callable[..., Any])
Tree = TypeVar("Tree")


class Process(Pytree):
    """A model of when things happen.

    A constructor checks its parameters. A process that JAX has rebuilt, as an optimiser's step
    does, has met no constructor, so every measure reads a process as its `normalized()` form.
    """

    # `trusted` sets this on what it returns. JAX drops it, which only brings the checks back.
    _is_trusted: ClassVar[bool] = False

    @property
    def status(self) -> Status:
        """Whether the parameters are valid. Those that are not make every measure NaN."""
        return _status(self, is_trusted=self._is_trusted)

    @property
    def dtype(self) -> np.dtype:
        """The precision of the parameters, and so of every measure."""
        return jnp.result_type(*jax.tree.leaves(self))

    def normalized(self) -> Self:
        """The same process, with the fields that it is read as having after an optimiser's step.

        The diagonal of `D0` follows from the other rates, `alpha` is divided by its sum, and an
        entry that has been stepped a little below 0 is 0. Only who reads the fields needs this.

        Example:
            >>> stepped = jax.tree.map(lambda x: x + 0.5, jaxmc.poisson(2.0))
            >>> stepped.normalized()
            MAP(D0=[[-2.5]], D1=[[2.5]])
        """
        return _normalized(self)

    def __repr__(self) -> str:
        fields = [_show(name, x) for name, x in vars(self).items() if name != "_is_trusted"]
        line = f"{type(self).__name__}({', '.join(fields)})"
        if "\n" not in line:
            return line
        lines = "".join(f"{field},\n" for field in fields).splitlines()
        return "\n    ".join([f"{type(self).__name__}(", *lines]) + "\n)"

    def _normalized(self) -> Self:
        """The work of `normalized`. Fields that stand for no process turn to NaN."""
        return self

    def _is_valid(self) -> Bool[Array, ""]:
        """Whether a process that has been normalized is valid."""
        return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(self)]).all()

    @classmethod
    def _unchecked(cls, **fields: Any) -> Self:
        """The process with these fields, for a caller that knows them to fit together."""
        process = object.__new__(cls)
        process._set(**fields)
        return process

    def _with(self, **fields: Any) -> Self:
        """A copy with these fields changed, and no check."""
        return self._unchecked(**vars(self) | fields)

    def _require_single(self, field: Array, ndim: int = 2) -> None:
        if field.ndim != ndim:
            raise ValueError(
                f"this {type(self).__name__} holds a batch of models, of shape "
                f"{field.shape[: field.ndim - ndim]}; use it under jax.vmap"
            )


def normalized(tree: Tree) -> Tree:
    """`tree` with every process in it normalized. A kernel that reads fields starts with this."""
    return _map_processes(_normalized, tree)


def trusted(tree: Tree) -> Tree:
    """As `normalized`, for a kernel that looks at each `status` itself.

    The measures of these processes skip their checks, which keeps the program small.
    """
    return _map_processes(lambda process: _normalized(process)._with(_is_trusted=True), tree)


def measure(method: Method) -> Method:
    """Compile a method of a process. Its keyword arguments are static.

    The method gets the normalized process, and its result is NaN unless that is valid.
    """

    @kernel
    def compiled(process: Process, *arrays: Array, is_trusted: bool, options: tuple) -> Any:
        process = process._with(_is_trusted=True) if is_trusted else trusted(process)
        result = method(process, *arrays, **dict(options))
        return result if is_trusted else nan_unless(_is_valid(process), result)

    @functools.wraps(method)
    def call(process: Process, *arrays: Array, **options: Any) -> Any:
        return compiled(
            process, *arrays, is_trusted=process._is_trusted, options=tuple(options.items())
        )

    return cast(Method, call)


def _map_processes(function: Callable[[Any], Any], tree: Tree) -> Tree:
    def is_process(node: Any) -> bool:
        return isinstance(node, Process)

    def apply(node: Any) -> Any:
        return function(node) if is_process(node) and not node._is_trusted else node

    return jax.tree.map(apply, tree, is_leaf=is_process)


@kernel
def _normalized(process: Any) -> Any:
    return process._normalized()


@kernel
def _is_valid(process: Process) -> Bool[Array, ""]:
    return lax.stop_gradient(process)._is_valid()


@kernel
def _status(process: Process, *, is_trusted: bool) -> Status:
    process = process if is_trusted else _normalized(process)
    return first_failure((_is_valid(process), Status.INVALID_PROCESS))


def _show(name: str, value: Any) -> str:
    if is_traced(value) or not isinstance(value, jax.Array | np.ndarray):
        return f"{name}={value!r}"
    array = np.asarray(value)
    if array.dtype.kind != "f":
        return f"{name}={array!r}"
    width = max((len(f"{x:.6g}") for x in array.flat[:1000]), default=0) if array.ndim > 1 else 0
    style: Any = {"float_kind": lambda x: f"{x:{width or ''}.6g}"}
    options = {"separator": ", ", "threshold": 200, "max_line_width": 120, "formatter": style}
    return f"{name}=" + np.array2string(array, prefix=f"{name}=", **options)
