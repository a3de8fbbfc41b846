"""What makes input valid: the one scheme of validation for processes, chains and queues.

A `Rule` is a mask of the entries that break it, a sentence about one of them, and a status. Masks
are written once for NumPy and JAX, so `enforce`, which raises on concrete input, always agrees with
`verdict`, which gives the status under a trace.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.core.arrays import as_real, namespace, narrowest, sum_tolerance, whole_number
from jaxmc.core.compiling import is_plain_call
from jaxmc.core.kernels import kernel
from jaxmc.core.limits import MAX_ORDER
from jaxmc.core.status import Status, first_failure, is_traced

Function = TypeVar("Function", bound=Callable[..., Any])


class Rule(NamedTuple):
    """`explain` takes the index of an entry that is true in `broken`."""

    broken: Any
    explain: Callable[[tuple[int, ...]], str]
    status: Status = Status.INVALID_PROCESS


def real_arrays(**values: Any) -> list[Any]:
    """The values as real arrays of one dtype, the narrowest."""
    arrays = [as_real(value, name) for name, value in values.items()]
    dtype = narrowest(*arrays)
    return [namespace(array).asarray(array, dtype) for array in arrays]


def frozen(array: Any) -> Array:
    """A JAX copy of `array`, which stays concrete inside `jit` if it was so."""
    if is_traced(array):
        return array
    with contextlib.nullcontext() if is_plain_call() else jax.core.eval_context():
        return jax.device_put(np.array(array))


def builder(function: Function) -> Function:
    """Run `function` in NumPy on concrete arrays, and as one kernel if any is traced.

    Eager operations on a tracer would each be compiled, and so would a kernel on concrete arrays.
    """

    @kernel
    @functools.wraps(function)
    def compiled(*arrays: Any, **options: Any) -> Any:
        # A Python number comes weakly typed, and would make a process of another structure.
        return function(*(jnp.asarray(array, array.dtype) for array in arrays), **options)

    @functools.wraps(function)
    def call(*arrays: Any, **options: Any) -> Any:
        return (compiled if is_traced(arrays) else function)(*arrays, **options)

    return cast(Function, call)


def guard(rules: Callable[..., Iterable[Rule]], *arrays: Any) -> tuple[Array, ...]:
    """The fields of a process, which keep `rules(*arrays)`, or are traced and NaN."""
    if is_traced(arrays):
        return _spoiled_if_broken(arrays, rules=rules)
    enforce(rules(*arrays))
    return tuple(frozen(array) for array in arrays)


@kernel
def _spoiled_if_broken(arrays: tuple, *, rules: Callable[..., Iterable[Rule]]) -> tuple:
    holds = verdict(rules(*arrays)).ok
    return tuple(spoiled(holds, array) for array in arrays)


def spoiled(holds: Any, array: Any) -> Any:
    """`array`, or NaN unless `holds`. A sum, unlike a product, keeps a cotangent of 0 at 0."""
    xp = namespace(holds, array)
    return array + xp.where(holds, 0, np.nan).astype(array.dtype)


def require(rules: Callable[[str, Any], Rule | list[Rule]], **arrays: Any) -> None:
    """Enforce `rules(name, array)` on the arrays that are concrete. The others cost nothing."""
    for name, array in arrays.items():
        if not is_traced(array):
            with np.errstate(all="ignore"):
                found = rules(name, np.asarray(array))
                _raise_if_broken([found] if isinstance(found, Rule) else found)


def enforce(rules: Iterable[Rule]) -> None:
    """Raise for the first broken rule. Traced values pass, and show in the `status` instead."""
    with np.errstate(all="ignore"):
        _raise_if_broken(rules)


def _raise_if_broken(rules: Iterable[Rule]) -> None:
    for broken, explain, _ in rules:
        if is_traced(broken):
            return
        if np.count_nonzero(broken := np.asarray(broken)):
            raise ValueError(explain(tuple(np.argwhere(broken)[0].tolist())))


def verdict(rules: Iterable[Rule]) -> Status:
    """The status of the first broken rule. Neighbours with one status share a reduction."""
    return first_failure(
        *(
            (~jnp.stack([jnp.any(rule.broken) for rule in group]).any(), status)
            for status, group in itertools.groupby(rules, key=lambda rule: rule.status)
        )
    )


def entry_rule(name: str, array: Any, holds: Any, demand: str) -> Rule:
    """Name the entry of `array` at which `holds` is false."""

    def explain(index: tuple[int, ...]) -> str:
        place = f"{name}{list(index)}" if index else name
        return f"{place} is {float(array[index]):.6g}, but {demand}"

    return Rule(~holds, explain)


def positive(name: str, array: Any) -> Rule:
    """Rates and times."""
    return entry_rule(name, array, (array > 0) & (array < np.inf), "it must be positive and finite")


def finite(name: str, array: Any) -> Rule:
    """Parameters of either sign."""
    return entry_rule(name, array, abs(array) < np.inf, "it must be finite")


def non_negative(name: str, array: Any) -> Rule:
    """Rates that may be absent."""
    holds = (array >= 0) & (array < np.inf)
    return entry_rule(name, array, holds, "it must be finite and not negative")


def moves(name: str, matrix: Any) -> list[Rule]:
    """The entries of a generator, or of a part of one."""
    diagonal = np.eye(len(matrix), dtype=bool)
    return [
        entry_rule(name, matrix, abs(matrix) < np.inf, "rates must be finite"),
        entry_rule(name, matrix, diagonal | (matrix >= 0), "only the diagonal may be negative"),
    ]


def probability_vector(name: str, vector: Any) -> list[Rule]:
    """Non-negative entries that sum to 1."""
    total = vector.sum()
    return [
        non_negative(name, vector),
        Rule(
            abs(total - 1) > sum_tolerance(vector.dtype),
            lambda _: (
                f"{name} sums to {total:.12g}, not 1; divide it by its sum if that is rounding"
            ),
        ),
    ]


def zero_row_sums(name: str, local: Any, others: Any) -> Rule:
    """The rows of `local`, with the rates `others` that it leaves out, form a generator."""
    sums = local.sum(1) + others

    def explain(index: tuple[int, ...]) -> str:
        (i,) = index
        return (
            f"row {i} of {name} sums to {sums[i]:.6g}, not 0; these are rates, so the diagonal "
            f"entry has to be {local[i, i] - sums[i]:.15g}, minus the sum of the others"
        )

    return Rule(abs(sums) > sum_tolerance(local.dtype) * abs(local.diagonal()), explain)


def require_shape(name: str, array: Any, shape: tuple[int, ...], meaning: str) -> None:
    """Shapes are known under a trace as well, so a wrong one always raises."""
    if array.shape != shape:
        raise ValueError(f"{name} must be {meaning}, got shape {array.shape}")


def order_of(name: str, array: Any, ndim: int) -> int:
    """The number of phases of a vector (`ndim` 1) or of a square matrix (2)."""
    m = max(array.shape[-1], 1) if array.ndim else 1
    require_shape(name, array, (m,) * ndim, f"a non-empty {('vector', 'square matrix')[ndim - 1]}")
    return phase_count(f"the order of {name}", m)


def phase_count(name: str, value: Any) -> int:
    """A number of phases within the size limit."""
    count = whole_number(name, value, 1)
    if count > MAX_ORDER:
        raise ValueError(f"{name} is {count:,}, past the limit of {MAX_ORDER:,} phases")
    return count


def scalar(name: str, value: Any, rule: Callable[[str, Any], Rule]) -> Any:
    """One number, which keeps `rule` if it is concrete."""
    value = as_real(value, name)
    require_shape(name, value, (), "one number (use jax.vmap for several)")
    require(rule, **{name: value})
    return value if is_traced(value) else np.asarray(value)


def positive_scalar(name: str, value: Any) -> Any:
    """One rate or time. If it is traced and not positive, it turns to NaN."""
    return _nan_unless_positive(scalar(name, value, positive))


@builder
def _nan_unless_positive(value: Any) -> Any:
    return spoiled(~positive("", value).broken, value) if is_traced(value) else value


def require_probabilities(q: Any, *, allow_nan: bool = False) -> None:
    """The levels of quantiles, if they are concrete."""
    demand = "it must be a probability: write the 99th percentile as 0.99"
    if not is_traced(q):
        q = np.asarray(q)
        enforce([entry_rule("q", q, ((q >= 0) & (q <= 1)) | (allow_nan & np.isnan(q)), demand)])
