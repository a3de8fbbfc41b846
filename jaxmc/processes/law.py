"""What all laws and arrival processes share: how they are read, checked, sampled and shown."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmc.core import checks
from jaxmc.core.kernels import kernel
from jaxmc.core.status import Status, first_failure, is_traced, nan_unless
from jaxmc.distributions.base import Distribution, measure
from jaxmc.processes.sampling import sample_shape

Tree = TypeVar("Tree")


class Law(Distribution):
    """A random time: a service, or the interval between two arrivals.

    A constructor checks its parameters. A law that JAX has rebuilt, as an optimiser's step does,
    has met no constructor, so every measure reads a law as its `normalized()` form.
    """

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
        entry that has been stepped a little below 0 is 0. Only readers of the fields need this.

        Example:
            >>> stepped = jax.tree.map(lambda x: x + 0.5, jaxmc.poisson(2.0))
            >>> stepped.normalized()
            MAP(D0=[[-2.5]], D1=[[2.5]])
        """
        return _normalized(self)

    @property
    @measure
    def rate(self) -> Float[Array, ""]:
        """Events in unit time, when they follow each other without a break."""
        return self._rate()

    @measure
    def scv(self) -> Float[Array, ""]:
        """The squared coefficient of variation, var / mean^2. It is 1 for an exponential law."""
        return self._var() / self._mean() ** 2

    def logsf(self, t: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of `sf`, also where that underflows."""
        return _logarithm(self, self._real(t, "t"), density=False)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Independent draws of a law, or successive intervals of one stationary path."""
        return _sample(self, key, shape=sample_shape(shape))

    def with_mean(self, mean: ArrayLike) -> Self:
        """The same law on a clock that runs at the speed which gives this mean."""
        return _with_mean(self, checks.scalar("mean", mean, checks.positive))

    def with_rate(self, rate: ArrayLike) -> Self:
        """The same law on a clock that runs at the speed which gives this `rate`."""
        return _with_rate(self, checks.scalar("rate", rate, checks.positive))

    def __repr__(self) -> str:
        fields = [_show(name, x) for name, x in vars(self).items() if name != "_is_trusted"]
        line = f"{type(self).__name__}({', '.join(fields)})"
        if "\n" not in line:
            return line
        lines = "".join(f"{field},\n" for field in fields).splitlines()
        return "\n    ".join([f"{type(self).__name__}(", *lines]) + "\n)"

    # What a law defines, besides the methods of any `Distribution`.

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        raise NotImplementedError

    def _stretched(self, factor: Array) -> Self:
        """The law of `factor` times X."""
        raise NotImplementedError

    # What a law may know better.

    def _normalized(self) -> Self:
        """The work of `normalized`. Fields that stand for no process turn to NaN."""
        return self

    def _is_valid(self) -> Bool[Array, ""]:
        """Whether a process that has been normalized is valid."""
        return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(self)]).all()

    def _rate(self) -> Array:
        return 1 / self._mean()

    def _log_curve(self, t: Array, density: bool) -> Array:
        cdf, sf, pdf = self._curves(t)
        return jnp.log(pdf) if density else log_complement(cdf, jnp.log(sf))

    # How the measures reach those.

    def _unless_failed(self, function: Callable[[Self], Any]) -> Any:
        law = trusted(self)
        return nan_unless(_is_valid(law), function(law))

    def _probability(self, q: ArrayLike, *, upper: bool) -> Array:
        checks.require_probabilities(q := self._real(q, "q"))
        return q

    @classmethod
    def _unchecked(cls, **fields: Any) -> Self:
        """The process with these fields, for a caller that knows them to fit together."""
        process = object.__new__(cls)
        process._set(**fields)
        return process

    def _with(self, **fields: Any) -> Self:
        """A copy with these fields changed, and no check."""
        return self._unchecked(**vars(self) | fields)

    def _first_field(self) -> Any:
        return next(iter(vars(self).values()))

    def _require_single(self, field: Array, ndim: int = 2) -> None:
        if field.ndim != ndim:
            raise ValueError(
                f"this {type(self).__name__} holds a batch of models, of shape "
                f"{field.shape[: field.ndim - ndim]}; use it under jax.vmap"
            )


class Continuous(Law):
    """A law with a density."""

    def pdf(self, t: ArrayLike) -> Float[Array, "..."]:
        """The density."""
        return self._curve_at(t, "pdf")

    def logpdf(self, t: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of `pdf`, also where that underflows."""
        return _logarithm(self, self._real(t, "t"), density=True)


def log_complement(p: Array, otherwise: Array) -> Array:
    """log(1 - p) where p is small, and `otherwise`, which is the same, where it is not."""
    return jnp.where(p < 0.5, jnp.log1p(-jnp.where(p < 0.5, p, 0)), otherwise)


def normalized(tree: Tree) -> Tree:
    """`tree` with every process in it normalized. A kernel that reads fields starts with this."""
    return _map_processes(_normalized, tree)


def trusted(tree: Tree) -> Tree:
    """As `normalized`, for a kernel that looks at each `status` itself.

    The measures of these processes skip their checks, which keeps the program small.
    """
    return _map_processes(lambda process: _normalized(process)._with(_is_trusted=True), tree)


def _map_processes(function: Callable[[Any], Any], tree: Tree) -> Tree:
    def is_process(node: Any) -> bool:
        return isinstance(node, Law)

    def apply(node: Any) -> Any:
        return function(node) if is_process(node) and not node._is_trusted else node

    return jax.tree.map(apply, tree, is_leaf=is_process)


@kernel
def _normalized(process: Any) -> Any:
    return process._normalized()


@kernel
def _is_valid(process: Law) -> Bool[Array, ""]:
    return lax.stop_gradient(process)._is_valid()


@kernel
def _status(process: Law, *, is_trusted: bool) -> Status:
    process = process if is_trusted else _normalized(process)
    return first_failure((_is_valid(process), Status.INVALID_PROCESS))


@measure
def _logarithm(law: Law, t: Array, *, density: bool) -> Array:
    return jnp.where(jnp.isnan(t), t, law._log_curve(t, density))


@measure
def _sample(law: Law, key: PRNGKeyArray, *, shape: tuple[int, ...]) -> Array:
    return law._draw(key, shape)


@measure
def _with_mean(law: Law, mean: Array) -> Any:
    return law._stretched(checks.spoiled(mean > 0, mean).astype(law.dtype) / law._mean())


@measure
def _with_rate(law: Law, rate: Array) -> Any:
    return law._stretched(law._rate() / checks.spoiled(rate > 0, rate).astype(law.dtype))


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
