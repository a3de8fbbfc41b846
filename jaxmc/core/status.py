"""How a computation reports failure: an exception when it can, a status and NaN when traced."""

from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Int

from jaxmc.core.pytree import Pytree

Tree = TypeVar("Tree")

_CONCRETE = np.ndarray, np.generic, int, float

# A status code is a position in this table, so new rows go at the end.
_SENTENCES = {
    "OK": "Solved.",
    "NOT_FINITE": "The input has a NaN or infinite entry.",
    "NEGATIVE": "The input has a negative probability or rate.",
    "ROW_SUMS": "The rows of the blocks do not have the sums that a Markov chain needs.",
    "MAX_STEPS": "The iteration ran out of steps.",
    "BREAKDOWN": "The computation did not reach an answer that it could certify.",
    "UNSTABLE": "There is no steady state: the level does not drift toward 0.",
    "BOUNDARY": "The rows of the boundary blocks do not sum correctly.",
    "REDUCIBLE": "The steady state is not unique: there are several closed classes.",
    "INVALID_PROCESS": "An arrival or service process is not valid.",
    "TRUNCATED": "A series of blocks was cut too early, and probability mass was lost.",
    "INVALID_QUEUE": "The servers are not a whole number in bounds, or a speed is not positive.",
}


class Status(Pytree):
    """Why a result holds or does not. It prints as a sentence.

    Compare with the constants, as in `status == Status.MAX_STEPS`. It is true if all is well.
    Under `vmap` it holds one code for each member, and comparison and indexing work as they do
    for arrays.

    Example:
        >>> bool(jaxmc.Status.OK), str(jaxmc.Status.MAX_STEPS)
        (True, 'The iteration ran out of steps.')
    """

    code: Int[Array, "..."]

    OK: ClassVar["Status"]
    NOT_FINITE: ClassVar["Status"]
    NEGATIVE: ClassVar["Status"]
    ROW_SUMS: ClassVar["Status"]
    MAX_STEPS: ClassVar["Status"]
    BREAKDOWN: ClassVar["Status"]
    UNSTABLE: ClassVar["Status"]
    BOUNDARY: ClassVar["Status"]
    REDUCIBLE: ClassVar["Status"]
    INVALID_PROCESS: ClassVar["Status"]
    TRUNCATED: ClassVar["Status"]
    INVALID_QUEUE: ClassVar["Status"]

    @property
    def ok(self) -> Bool[Array, "..."]:
        """Whether the result can be used."""
        return self.code == 0

    def __eq__(self, other: object) -> Any:
        return self.code == (other.code if isinstance(other, Status) else other)

    def __ne__(self, other: object) -> Any:
        return self.code != (other.code if isinstance(other, Status) else other)

    def __hash__(self) -> int:
        return int(self)

    def __bool__(self) -> bool:
        return bool(self.ok)

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype=dtype)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __iter__(self) -> Any:
        return map(Status, self.code)

    def __str__(self) -> str:
        return self._look_up(list(_SENTENCES.values()))

    def __repr__(self) -> str:
        return f"Status({self._look_up([f'{k}: {v}' for k, v in _SENTENCES.items()])})"

    def _look_up(self, texts: list[str]) -> str:
        if is_traced(self) or getattr(self.code, "dtype", None) != np.int32:
            return repr(self.code)
        return str(np.array(texts)[np.asarray(self.code)])


for _code, _name in enumerate(_SENTENCES):
    setattr(Status, _name, Status(np.int32(_code)))  # type: ignore[arg-type]


class ConvergenceError(ValueError):
    """Valid input on which an iteration ran out of steps or broke down.

    Example:
        >>> issubclass(jaxmc.ConvergenceError, ValueError)
        True
    """


class UnstableError(ValueError):
    """A chain or queue that has no steady state.

    Example:
        >>> try:
        ...     jaxmc.QBDChain([[0.25]], [[0.25]], [[0.5]]).stationary()
        ... except jaxmc.UnstableError as error:
        ...     print(error)
        the chain is transient, so it has no steady state: its drift is 1.25, and must be below 1
    """


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, so that values cannot raise."""
    # A small solve asks this some thirty times, mostly of one array.
    if isinstance(tree, _CONCRETE):
        return False
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def holds_numbers(result: Any) -> bool:
    """Whether `result` holds values, rather than tracers, gradients or placeholders."""
    code = result.status.code
    is_array = isinstance(code, jax.Array | np.ndarray | np.generic)
    return is_array and code.dtype == np.int32 and not is_traced(result)


def first_failure(*checks: tuple[ArrayLike, Status] | Status) -> Status:
    """The status of the first check that fails.

    A check is a pair `(holds, status if it does not)`, or the status of an earlier stage.
    """
    code = jnp.int32(0)
    for check in reversed(checks):
        holds, status = (check.ok, check) if isinstance(check, Status) else check
        code = jnp.where(holds, code, status.code)
    return Status(code)


def nan_unless(ok: ArrayLike, tree: Tree) -> Tree:
    """Turn the float leaves to NaN unless `ok`. Multiplying does so for derivatives as well."""

    def spoil(leaf: Array) -> Array:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        return leaf * jnp.where(ok, 1, jnp.nan).astype(jnp.result_type(leaf))

    return jax.tree.map(spoil, tree)


def known(tree: Tree) -> Tree | None:
    """`tree` without its derivatives, or None if `jit` or `vmap` hides its values.

    Under `grad` alone the values are there to be read, so they can still choose a shape.
    """
    tree = jax.lax.stop_gradient(tree) if is_traced(tree) else tree
    return None if is_traced(tree) else tree


def has_failed(status: Status, model: Any = None) -> bool:
    """Whether to raise: `status` is a failure, and neither it nor `model` is traced."""
    return (
        not is_traced(status.code) and bool(np.asarray(status.code) != 0) and not is_traced(model)
    )
