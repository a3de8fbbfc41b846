"""The entry points: check the blocks, run a method, attach the derivative, report."""

import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc.arrays import as_real
from jaxmc.compiling import kernel
from jaxmc.equations.blocks import Blocks, BlocksLike, as_blocks, dimensions, to_dense
from jaxmc.equations.default import default_method
from jaxmc.equations.implicit import as_solution
from jaxmc.equations.method import Log, Method
from jaxmc.equations.problem import Problem, build_equation
from jaxmc.equations.solution import RECURRENCE, History, Solution
from jaxmc.equations.survey import Survey, refuse_invalid, survey
from jaxmc.status import ConvergenceError, Status, first_failure, is_traced, nan_unless

# A history is allocated in full before the solve: 2 GiB of float64 at this limit.
_MOST_HISTORY_ENTRIES = 2**28


def solve_g(
    blocks: BlocksLike,
    *,
    continuous: bool = False,
    method: Method | None = None,
    init: ArrayLike | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
) -> Solution:
    """The minimal nonnegative solution of G = sum_i A_i G^i, for an M/G/1-type chain.

    Args:
        blocks: A_0 (one level down), A_1 (same level), ..., A_N, as an (N + 1, m, m) array, a
            sequence of matrices, a `LowRankDown` or a `LowRankUp`. Rows may lose mass.
        continuous: the blocks are those of a generator, and the equation is 0 = sum_i A_i G^i.
        method: by default it is chosen from the structure of the chain.
        init: a warm start. A bad one costs steps, but cannot change the answer.
        tol: the residual to stop at. By default, as small as the dtype allows.
        max_steps: the limit on steps, over all attempts.

    Raises:
        ValueError: for invalid blocks, and its subclass `ConvergenceError` if the iteration
            fails. Under a trace, the solution has a status and NaN instead.

    Example:
        >>> round(float(solve_g([[[0.25]], [[0.25]], [[0.5]]]).value[0, 0]), 6)
        0.5
    """
    return _solve(blocks, False, continuous, method, init, tol, max_steps, False)[0]


def solve_r(
    blocks: BlocksLike,
    *,
    continuous: bool = False,
    method: Method | None = None,
    init: ArrayLike | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
) -> Solution:
    """The minimal nonnegative solution of R = sum_i R^i A_i, for a GI/M/1-type chain.

    Here A_0 moves one level up, and A_i moves i - 1 levels down. The options are those of
    `solve_g`.

    Example:
        >>> round(float(solve_r([[[1.0]], [[-5.0]], [[4.0]]], continuous=True).value[0, 0]), 6)
        0.25
    """
    return _solve(blocks, True, continuous, method, init, tol, max_steps, False)[0]


def solve_history(
    blocks: BlocksLike,
    matrix: Literal["G", "R"] = "G",
    *,
    continuous: bool = False,
    method: Method | None = None,
    init: ArrayLike | None = None,
    tol: float | None = None,
    max_steps: int = 100,
) -> History:
    """Solve for G or R as `solve_g` and `solve_r` do, and keep every iterate and residual.

    An iteration that fails does not raise here, so that it can be looked at.
    """
    if matrix not in ("G", "R"):
        raise ValueError(f'matrix must be "G" or "R", got {matrix!r}')
    solution, log = _solve(blocks, matrix == "R", continuous, method, init, tol, max_steps, True)
    rows = slice(None if is_traced(solution) else int(solution.steps) + 1)
    iterates = log.iterates[rows]
    return History(iterates.mT if matrix == "R" else iterates, log.residuals[rows], solution)


def _solve(
    given: BlocksLike,
    for_r: bool,
    continuous: bool,
    method: Method | None,
    init: Any,
    tol: Any,
    max_steps: Any,
    keep_history: bool,
) -> tuple[Solution, Any]:
    blocks = as_blocks(given, continuous)
    _, m = dimensions(blocks)
    init = _check_options(m, method, init, tol, max_steps)
    method = method or default_method(blocks, init is not None)
    history = _history_length(m, max_steps) if keep_history else None
    values = (blocks, init, tol, max_steps)
    options = {"for_r": for_r, "continuous": bool(continuous), "method": method, "history": history}
    if method.has_rescue and not keep_history and not is_traced(values):
        # Few chains need the Krylov steps, which are a quarter of the time to compile.
        solution, _ = _kernel(*values, **options, rescue=False)
        if _code(solution) == 0:
            return solution, None
        refuse_invalid(solution.status, blocks, continuous)
    solution, log = _kernel(*values, **options, rescue=True)
    if _code(solution):
        refuse_invalid(solution.status, blocks, continuous)
        if not keep_history:
            raise ConvergenceError(_explain(solution, method))
    return solution, log


def _code(solution: Solution) -> int | None:
    """The status code, or None under a trace."""
    traced = isinstance(solution.value, jax.core.Tracer)
    return None if traced else np.asarray(solution.status.code).item()


@kernel
def _kernel(
    blocks: Blocks,
    init: Array | None,
    tol: Array | None,
    max_steps: Array | None,
    *,
    for_r: bool,
    continuous: bool,
    method: Method,
    history: int | None,
    rescue: bool,
) -> tuple[Solution, Log | None]:
    blocks = blocks if method.uses_factors else to_dense(blocks)
    facts = survey(blocks, continuous, for_r)
    equation, scale = build_equation(blocks, facts, for_r)
    if init is not None:
        init = (init.T if for_r else init).astype(scale.dtype)
    limit = jnp.asarray(method.default_steps if max_steps is None else max_steps)
    problem = Problem(equation, scale, blocks, facts, init, tol, limit, for_r, rescue)
    outcome = method.run(lax.stop_gradient(problem), Log.empty(history, scale))

    status = first_failure(facts.status, outcome.status)
    recurrence = _recurrence(facts, for_r)
    x = as_solution(equation, nan_unless(status.ok, outcome.x), recurrence == 1)
    value = equation.matrix(x)
    # Rounding can leave a zero just below 0. Lifting it must not lose its derivative.
    value = nan_unless(status.ok, value - lax.stop_gradient(jnp.minimum(value, 0)))
    residual, drift = nan_unless(facts.status.ok, (outcome.residual, facts.drift))
    log = outcome.log
    solution = Solution(
        value.T if for_r else value,
        status,
        residual,
        log.steps,
        log.factorizations,
        drift,
        recurrence,
    )
    return solution, log if history else None


def _recurrence(facts: Survey, for_r: bool) -> Array:
    by_drift = 1 + (-facts.lowest if for_r else facts.highest)
    valid = jnp.where(facts.stochastic, by_drift, RECURRENCE.index("substochastic"))
    return jnp.where(facts.status.ok, valid, RECURRENCE.index("unknown"))


def _check_options(m: int, method: Any, init: Any, tol: Any, max_steps: Any) -> Array | None:
    if method is not None and not isinstance(method, Method):
        raise ValueError(
            "method must be NewtonShamanskii(), CyclicReduction(), FixedPoint(), ClosedForm() "
            f"or None, got {method!r}"
        )
    if tol is not None and not is_traced(tol) and not 0 <= tol < math.inf:
        raise ValueError(f"tol must be a finite number, at least 0, got {tol}")
    if max_steps is not None and not is_traced(max_steps):
        whole = hasattr(max_steps, "__index__")
        if not whole or max_steps < 0:
            raise ValueError(f"max_steps must be a whole number, at least 0, got {max_steps}")
    if init is None:
        return None
    if method is not None and not method.takes_init:
        raise ValueError(f"{method} takes no init; use NewtonShamanskii, or the default method")
    init = as_real(init.value if isinstance(init, Solution) else init, "init")
    if init.shape != (m, m):
        raise ValueError(f"init must have the shape of a block, {(m, m)}, got {init.shape}")
    return init


def _history_length(m: int, max_steps: int) -> int:
    if (max_steps + 1) * m * m > _MOST_HISTORY_ENTRIES:
        raise ValueError(
            f"a history of {max_steps} steps with {m} phases is past the limit of "
            f"{_MOST_HISTORY_ENTRIES} entries; lower max_steps"
        )
    return max_steps + 1


def _explain(solution: Solution, method: Method) -> str:
    residual, steps, drift = solution.residual, solution.steps, solution.drift
    state = f"residual {residual:.1e} after {steps} steps, at drift {drift:.9g}"
    if solution.status == Status.MAX_STEPS:
        return f"the iteration ran out of steps, with {state}; raise max_steps or loosen tol"
    return f"no minimal solution could be certified, with {state}; {method.advice}"
