"""What all kinds of chain share: the way from checked blocks to a steady state."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.blocks import Blocks, LowRankDown, LowRankUp, to_dense
from jaxmc.chains.blocks import Entries, Rows
from jaxmc.core import checks
from jaxmc.core.arrays import epsilon
from jaxmc.core.checks import Rule
from jaxmc.core.kernels import kernel
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import (
    ConvergenceError,
    Status,
    UnstableError,
    first_failure,
    has_failed,
    is_traced,
    nan_unless,
)
from jaxmc.distributions.levels import LevelDistribution
from jaxmc.distributions.tail import Tail
from jaxmc.equations import Solution, solve_g, solve_r
from jaxmc.equations.method import Method
from jaxmc.equations.solution import RECURRENCE
from jaxmc.linalg import closed_classes, limiting_matrix, stationary_vector, with_diagonal

# The error in an entry of G or R, in roundings: twice the largest residual that the solvers accept.
_NOISE = 256


class Chain(Pytree):
    """A Markov chain on levels and phases, whose blocks `A` repeat from level to level.

    The diagonal of a local block follows from the rest of its row. It is checked but not used,
    so the derivative with respect to any other entry is that of a change which it makes up for.
    """

    A: Blocks
    continuous: bool = static()

    # Whether A_0 leads up, so that the equation is that of R.
    _FOR_R: ClassVar[bool] = False

    def stationary(
        self,
        *,
        method: Method | None = None,
        init: ArrayLike | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> LevelDistribution:
        """The stationary distribution. The options are those of `solve_g` and `solve_r`.

        Raises:
            UnstableError: The level does not drift toward 0.
            ValueError: The steady state is not unique, or the solver failed. With traced blocks
                these are a `status` and NaN instead.
        """
        status, solution = self._solve(method=method, init=init, tol=tol, max_steps=max_steps)
        law = _law(self, status, solution)
        self._require(law.status, solution)
        return law

    def busy_period(
        self,
        *,
        method: Method | None = None,
        init: ArrayLike | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> Float[Array, " m"]:
        """The mean time from each phase of level 1 until level 0, in steps if time is discrete.

        Where the blocks repeat, it is the time to fall below any level. Options and failures are
        as for `stationary`.
        """
        status, solution = self._solve(method=method, init=init, tol=tol, max_steps=max_steps)
        status, times = _busy_period(self, status, solution)
        self._require(status, solution)
        return times

    @property
    def _is_finite(self) -> bool:
        return False

    def _skip_free(self) -> Blocks:
        """The repeating blocks, in a form that `solve_g` or `solve_r` takes."""
        return self.A

    def _entries(self, A: Any) -> list[Entries]:
        raise NotImplementedError

    def _rows(self, A: Any) -> list[Rows]:
        """The rows of the repeating blocks, then those of the boundary."""
        raise NotImplementedError

    def _law(self, status: Status, A: Array, matrix: Any) -> LevelDistribution:
        raise NotImplementedError

    def _busy_period(self, A: Array, matrix: Any) -> Array:
        raise NotImplementedError

    def _rules(self, A: Any) -> list[Rule]:
        """In the order of their statuses, so that a NaN is not reported as a wrong sum."""
        rules = [rule for e in self._entries(A) for rule in e.rules(continuous=self.continuous)]
        for k, rows in enumerate(self._rows(A)):
            rules.append(rows.rule(continuous=self.continuous, repeating=k == 0))
        return sorted(rules, key=lambda rule: int(rule.status))

    def _validate(self) -> None:
        A = to_dense(self.A)
        if not is_traced((self, A)):
            with np.errstate(all="ignore"):
                checks.enforce(self._rules(np.asarray(A)))

    def _solve(self, **options: Any) -> tuple[Status, Solution | None]:
        status, blocks = _prepare(self)
        if self._is_finite:
            return status, None
        solve = solve_r if self._FOR_R else solve_g
        return status, solve(blocks, continuous=self.continuous, **options)

    def _require(self, status: Status, solution: Any) -> None:
        if not has_failed(status, self):
            return
        if status == Status.UNSTABLE:
            raise UnstableError(
                f"the chain is {solution.recurrence}, so it has no steady state: its drift is "
                f"{float(solution.drift):.10g}, and must be {'above' if self._FOR_R else 'below'} 1"
            )
        if status == Status.REDUCIBLE:
            raise ValueError(
                "the steady state is not unique: some phases of level 0 never reach each other, "
                "as far as this precision can tell; model each closed class on its own"
            )
        if status == Status.BREAKDOWN:
            raise ConvergenceError(
                "some state never reaches level 0, or takes too long to do so for this precision; "
                "level 0 must be the lowest level that the chain keeps returning to"
            )
        raise ValueError(str(status))


def bottom_vector(status: Status, censored: Float[Array, "m0 m0"]) -> tuple[Status, Array]:
    """The stationary vector of the chain that is watched only at level 0."""
    vector = stationary_vector(censored)
    is_finite, is_unique = jnp.isfinite(censored).all(), jnp.isfinite(vector).all()
    checks = (is_finite, Status.BREAKDOWN), (is_unique, Status.REDUCIBLE)
    return first_failure(status, *checks), vector


def one_class(status: Status, local: Array, returns: Array, tail: Tail) -> Status:
    """Whether level 0 has one closed class, given its `returns` by way of higher levels.

    An iteration leaves errors in the zeros of G and R, the larger the nearer the drift is to 1.
    They must not pass for links between classes.
    """
    eps = epsilon(returns.dtype)
    noise = jnp.minimum(_NOISE * eps * tail.resolvent.sum(1).max(), eps**0.5)
    links = local + returns * (returns > noise * returns.max(1, keepdims=True))
    return first_failure(status, (closed_classes(limiting_matrix(links)) <= 1, Status.REDUCIBLE))


def steady(solution: Solution) -> Status:
    """Whether the equation was solved, and its chain is positive recurrent."""
    recurrent = solution.recurrence_code == RECURRENCE.index("positive recurrent")
    return first_failure(solution.status, (recurrent, Status.UNSTABLE))


@kernel
def _prepare(chain: Chain) -> tuple[Status, Blocks]:
    fixed = lax.stop_gradient(chain)
    status = checks.verdict(fixed._rules(to_dense(fixed.A)))
    return status, _conservative(chain._skip_free(), chain.continuous)


def _conservative(blocks: Blocks, continuous: bool) -> Blocks:
    """The blocks with exact row sums: the solvers would take a rounding for a loss of mass."""
    if isinstance(blocks, LowRankUp):
        total = blocks.dense().sum((0, 2))[:, None]
        return LowRankUp(blocks.a0 / total, blocks.gamma / total, blocks.upper_right)
    A = to_dense(blocks)
    local = with_diagonal(A[1], A[0].sum(1) + A[2:].sum((0, 2)))
    if not continuous:
        local += jnp.eye(len(local), dtype=local.dtype)
        local -= lax.stop_gradient(jnp.minimum(local, 0))
    if isinstance(blocks, LowRankDown):
        return LowRankDown(blocks.a0_left, blocks.gamma, blocks.upper.at[0].set(local))
    return A.at[1].set(local)


def _unpack(status: Status, solution: Solution | None) -> tuple[Status, Array | None]:
    if solution is None:
        return status, None
    return first_failure(status, steady(solution)), solution.value


@kernel
def _law(chain: Chain, status: Status, solution: Solution | None) -> LevelDistribution:
    status, matrix = _unpack(status, solution)
    return chain._law(status, to_dense(chain.A), matrix)


@kernel
def _busy_period(chain: Chain, status: Status, solution: Solution | None) -> tuple[Status, Array]:
    status, matrix = _unpack(status, solution)
    times = chain._busy_period(to_dense(chain.A), matrix)
    status = first_failure(status, ((times > 0).all(), Status.BREAKDOWN))
    return status, nan_unless(status.ok, times)
