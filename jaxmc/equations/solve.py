"""The entry points: check the blocks, run a method, attach the derivative, report."""

import math
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc.blocks import BlocksLike, as_blocks, dimensions, to_dense
from jaxmc.core.arrays import as_real, whole_number
from jaxmc.core.compiling import in_two_stages, is_plain_call
from jaxmc.core.kernels import kernel
from jaxmc.core.limits import warn_of_slow_solve
from jaxmc.core.status import ConvergenceError, Status, first_failure, is_traced, nan_unless
from jaxmc.equations.attempts import GoodStartFirst, NewtonShamanskii
from jaxmc.equations.cyclic_reduction import ClosedForm, CyclicReduction
from jaxmc.equations.implicit import as_solution
from jaxmc.equations.method import Method, Tally
from jaxmc.equations.problem import Problem, Request
from jaxmc.equations.solution import RECURRENCE, History, Solution, is_doubtful, refined
from jaxmc.equations.survey import Survey, refuse_invalid

# A history is allocated in full before the solve: 2 GiB of float64 at this limit.
_MOST_HISTORY_ENTRIES = 2**28
_LOW_RANK = "blocks of low rank are solved sooner as a LowRankDown or a LowRankUp"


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
        >>> round(float(jaxmc.solve_g([[[0.25]], [[0.25]], [[0.5]]]).value[0, 0]), 6)
        0.5
    """
    options = {"method": method, "init": init, "tol": tol, "max_steps": max_steps}
    return _solve(_request(blocks, for_r=False, continuous=continuous, **options))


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
        >>> blocks = [[[1.0]], [[-5.0]], [[4.0]]]
        >>> round(float(jaxmc.solve_r(blocks, continuous=True).value[0, 0]), 6)
        0.25
    """
    options = {"method": method, "init": init, "tol": tol, "max_steps": max_steps}
    return _solve(_request(blocks, for_r=True, continuous=continuous, **options))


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

    Example:
        >>> jaxmc.solve_history([[[0.25]], [[0.25]], [[0.5]]]).iterates[:3, 0, 0].round(3).tolist()
        [0.333, 0.429, 0.484]
    """
    if matrix not in ("G", "R"):
        raise ValueError(f'matrix must be "G" or "R", got {matrix!r}')
    options = {"method": method, "init": init, "tol": tol, "max_steps": max_steps}
    request = _request(blocks, for_r=matrix == "R", continuous=continuous, **options)
    if (max_steps + 1) * (m := dimensions(request.blocks)[1]) ** 2 > _MOST_HISTORY_ENTRIES:
        raise ValueError(
            f"a history of {max_steps} steps with {m} phases is past the limit of "
            f"{_MOST_HISTORY_ENTRIES} entries; lower max_steps"
        )
    solution, _, log = _run(replace(request, history=max_steps + 1))
    refuse_invalid(solution.status, request.blocks, continuous)
    rows = log.iterates.mT if request.for_r else log.iterates, log.residuals
    if is_traced(solution):
        taken = jnp.arange(max_steps + 1, dtype=jnp.int32) <= solution.steps
        iterates, residuals = jax.vmap(nan_unless)(taken, rows)
        return History(iterates, residuals, solution._answering(request))
    iterates, residuals = (jnp.asarray(np.asarray(x)[: int(solution.steps) + 1]) for x in rows)
    return History(iterates, residuals, solution._answering(request))


def _request(given: BlocksLike, *, for_r: bool, continuous: bool, **options: Any) -> Request:
    """Check the shapes and the options, and choose the method."""
    request = Request(as_blocks(given, continuous), for_r, bool(continuous), **options)
    method, init, tol, max_steps = request.method, request.init, request.tol, request.max_steps
    length, m = dimensions(request.blocks)
    if method is not None and not isinstance(method, Method):
        raise ValueError(
            "method must be NewtonShamanskii(), CyclicReduction(), FixedPoint(), ClosedForm() "
            f"or None, got {method!r}"
        )
    if tol is not None and not is_traced(tol) and not 0 <= tol < math.inf:
        raise ValueError(f"tol must be a finite number, at least 0, got {tol}")
    if max_steps is not None and not is_traced(max_steps):
        max_steps = whole_number("max_steps", max_steps, 0)
    if init is not None:
        if method is not None and not method.takes_init:
            raise ValueError(f"{method} takes no init; use NewtonShamanskii, or the default method")
        init = as_real(init.value if isinstance(init, Solution) else init, "init")
        if init.shape != (m, m):
            raise ValueError(f"init must have the shape of a block, {(m, m)}, got {init.shape}")
    request._set(method=method or _default_method(length, init), init=init, max_steps=max_steps)
    return request


def _default_method(length: int, init: Array | None) -> Method:
    if length == 2:
        return ClosedForm()
    if init is not None:
        return NewtonShamanskii(reuse=None)
    return CyclicReduction() if length == 3 else GoodStartFirst()


class _Report(NamedTuple):
    solution: Solution
    doubtful: Array | None  # whether its small residual may hide a large error
    log: Any

    @property
    def status(self) -> Status:
        return self.solution.status


def _solve(request: Request) -> Solution:
    """Run the method. On concrete values, raise its failure or look into a doubtful success."""
    # A model that calls this from its own kernel has already said so.
    if is_plain_call() and isinstance(request.blocks, jax.Array | np.ndarray):
        length, m = dimensions(request.blocks)
        warn_of_slow_solve("this equation", blocks=length, phases=m, cure=_LOW_RANK)
    solution, doubtful, _ = (
        in_two_stages(_run, request) if request.method.has_rescue else _run(request)
    )
    if not isinstance(solution.value, jax.core.Tracer):
        if np.asarray(solution.status.code) != 0:
            refuse_invalid(solution.status, request.blocks, request.continuous)
            raise ConvergenceError(_explain(solution, request.method))
        if doubtful is not None and request.tol is None and np.asarray(doubtful):
            solution = replace(solution, value=refined(request, solution.value))
    return solution._answering(request)


@kernel
def _run(request: Request) -> _Report:
    if not request.method.uses_factors:
        request = replace(request, blocks=to_dense(request.blocks))
    problem = Problem.of(request)
    facts, equation, fixed = problem.facts, problem.equation, lax.stop_gradient(problem)
    outcome = request.method.run(fixed, Tally.with_room(request.history, like=fixed.scale))

    status = first_failure(facts.status, outcome.status)
    recurrence = _recurrence(facts, for_r=request.for_r)
    critical = recurrence == RECURRENCE.index("null recurrent")
    value = equation.matrix(as_solution(equation, nan_unless(status.ok, outcome.x), critical))
    # Rounding can leave a zero just below 0. Lifting it must not lose its derivative.
    value = nan_unless(status.ok, value - lax.stop_gradient(jnp.minimum(value, 0)))
    solution = Solution(
        value=value.T if request.for_r else value,
        status=status,
        residual=nan_unless(facts.status.ok, outcome.residual),
        steps=outcome.log.steps,
        factorizations=outcome.log.factorizations,
        drift=nan_unless(facts.status.ok, facts.drift),
        recurrence_code=recurrence,
    )
    # Cyclic reduction subtracts nothing, so it is accurate however slow a mode is.
    is_safe = isinstance(request.method, CyclicReduction | ClosedForm)
    doubtful = None if is_safe else is_doubtful(fixed, outcome.x, outcome.residual)
    return _Report(solution, doubtful, outcome.log if request.history else None)


def _recurrence(facts: Survey, *, for_r: bool) -> Array:
    by_drift = 1 + (-facts.lowest if for_r else facts.highest)
    valid = jnp.where(facts.stochastic, by_drift, RECURRENCE.index("substochastic"))
    return jnp.where(facts.status.ok, valid, RECURRENCE.index("unknown"))


def _explain(solution: Solution, method: Method) -> str:
    residual, steps, drift = solution.residual, solution.steps, solution.drift
    state = f"residual {residual:.1e} after {steps} steps, at drift {drift:.9g}"
    if solution.status == Status.MAX_STEPS:
        return f"the iteration ran out of steps, with {state}; raise max_steps or loosen tol"
    return f"no minimal solution could be certified, with {state}; {method.advice}"
