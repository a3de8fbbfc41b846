"""The shift: using the root that stochastic blocks have at z = 1, for full accuracy near drift 1.

Let u and v be the left and right null vectors of sum_i Q_i. Near drift 1 two solutions of the
equation nearly meet, and a residual fixes X only to the square root of rounding. An identity
tells them apart:

    drift <= 1:   X v = v                                  (the root is an eigenvalue of X)
    drift > 1:    sum_(k > 0) t_k X^k v = u Q_0 v,  t_k = u sum_(i > k) Q_i    (it is not)

Holding the iterates to the identity does what shifting the root to 0, or to infinity, does. It
needs no new blocks, so it keeps their low rank and their zeros.

The same root tells the minimal nonnegative solution from the equation's other solutions.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.arrays import epsilon
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, first_failure
from jaxmc.equations.equation import Equation, relative_size
from jaxmc.equations.method import MethodResult, Tally
from jaxmc.equations.problem import Problem
from jaxmc.linalg.inverse import is_m_matrix
from jaxmc.linalg.loops import when


class Shift(Pytree):
    """The identity that the minimal solution satisfies. At most one of the two flags is set."""

    recurrent: Bool[Array, ""]
    transient: Bool[Array, ""]
    conclusive: Bool[Array, ""]  # whether no other nonnegative solution satisfies it
    u: Float[Array, " m"]
    v: Float[Array, " m"]
    landing: Float[Array, " m"]  # u Q_0
    descent: Float[Array, ""]  # u Q_0 v

    @staticmethod
    def of(problem: Problem, *, enabled: bool = True) -> "Shift":
        """The shift that suits the chain: none if it loses mass or its classes disagree."""
        facts, equation, for_r = problem.facts, problem.equation, problem.request.for_r
        p, ones = facts.stationary, jnp.ones_like(facts.stationary)
        u, v = (ones, p) if for_r else (p, ones)
        u = u / problem.scale
        landing = u @ equation.first()
        descent = landing @ v
        usable = enabled & facts.status.ok & facts.stochastic & (descent > 0)
        recurrent = usable & (facts.highest <= 0)
        transient = usable & (facts.lowest > 0) & (facts.classes == 1)
        conclusive = (recurrent & (not for_r)) | (usable & facts.recurrent_phases)
        return Shift(recurrent, transient, conclusive, u=u, v=v, landing=landing, descent=descent)

    @property
    def active(self) -> Bool[Array, ""]:
        """Whether there is an identity to use."""
        return self.recurrent | self.transient

    def guess(self, equation: Equation) -> Array:
        """A start: 0, or if recurrent, the X of rank one that is exact when Q_0 has rank one."""
        rank_one = jnp.outer(self.v, self.landing) / self.descent
        return jnp.where(self.recurrent, equation.unknown(rank_one), equation.zero())

    def correction(self, equation: Equation, x: Array, direction: Array) -> tuple[Array, Array]:
        """A change along `direction` that restores the identity, and the squared relative miss."""

        def newton_step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            value, slope = self._flow(equation, x, direction)
            length = jnp.where(slope != 0, (self.descent - value) / slope, 0)
            return length * direction, (1 - value / self.descent) ** 2

        return when(self.transient, newton_step, self.row_correction(equation, x, direction))

    def row_correction(self, equation: Equation, x: Array, direction: Array) -> tuple[Array, Array]:
        """The recurrent case: each row gets its missing mass, spread as in `direction`."""
        a, b = equation.constraint(self.v)
        missing = jnp.where(self.recurrent, b - x @ a, 0)
        change = _spread(missing, jnp.abs(direction) + epsilon(x.dtype) * jnp.abs(x), a)
        return change, (missing @ missing) / jnp.maximum(b @ b, jnp.finfo(x.dtype).tiny)

    def clean(self, equation: Equation, x: Array, f: Array) -> Array:
        """F(x) without its part along v, which is pure rounding when X v = v."""
        a, _ = equation.constraint(self.v)
        return f - _spread(jnp.where(self.recurrent, f @ a, 0), jnp.abs(x), a)

    def deflate(self, equation: Equation, c: Float[Array, "q q"]) -> Float[Array, "q q"]:
        """C with its unit eigenvalue, if any, moved to 0. Steps that keep X v = v cannot tell."""
        a, _ = equation.constraint(self.v)
        return c - jnp.where(self.recurrent, jnp.outer(a, a) / (a @ a), 0)

    def _flow(self, equation: Equation, x: Array, direction: Array) -> Float[Array, " 2"]:
        """The left side of the transient identity, and its derivative along `direction`."""
        matrix, change = jax.jvp(equation.matrix, (x,), (direction,))

        def horner(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            tail, (value, slope) = state
            tail = tail + self.u @ equation.block(equation.length - 1 - k)
            value = value + tail
            return tail, jnp.stack([value @ matrix, slope @ matrix + value @ change])

        zero = jnp.zeros_like(self.v)
        _, sums = lax.fori_loop(0, equation.length - 2, horner, (zero, jnp.stack([zero, zero])))
        return sums @ self.v


def _spread(amounts: Float[Array, " p"], weights: Float[Array, "p q"], a: Array) -> Array:
    """The least matrix D with D a = amounts, in the norm that divides squares by `weights`."""
    totals = weights @ a**2
    return jnp.where(totals > 0, amounts / totals, 0)[:, None] * weights * a


def is_minimal(problem: Problem, x: Array, *, solved: Array, on_identity: Array) -> Bool[Array, ""]:
    """Whether x is the minimal solution, given whether it has `solved` the equation.

    It must be nonnegative. Then it is enough that it satisfies a conclusive shift identity.
    Otherwise the roots must split at the unit circle: sum_i Q_i z^i = B(z) (X - z I), with those
    of the second factor inside and those of the first outside. That holds when I - X and B(1)
    are M-matrices.
    """
    equation, matrix = problem.equation, problem.equation.matrix(x)
    # Without the shift, a double root at 1 is resolved only to the square root of the residual.
    margin = 4 * epsilon(x.dtype) ** 0.5
    eye = jnp.eye(len(matrix), dtype=x.dtype)

    def roots_split(_: Array) -> Array:
        def horner(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            tail = equation.block(equation.length - 1 - k) + sums[0] @ matrix
            return tail, sums[1] + tail

        _, total = lax.fori_loop(0, equation.length - 1, horner, (0 * eye, 0 * eye))
        return is_m_matrix(jnp.stack([eye - matrix, -total]) + slack * eye).all()

    slack = jnp.maximum(margin, problem.goal)
    candidate = solved & (matrix.min() >= -slack * matrix.max())
    return when(candidate & ~on_identity, roots_split, candidate)


def conclude(
    problem: Problem, shift: Shift, x: Array, log: Tally, otherwise: Status
) -> MethodResult:
    """Accept x if it solves the equation and is the minimal solution."""
    residual = relative_size(problem.equation.evaluate(x), x)
    solved = residual <= problem.floor
    minimal = is_minimal(problem, x, solved=solved, on_identity=shift.recurrent & shift.conclusive)
    status = first_failure(
        (jnp.isfinite(residual), Status.BREAKDOWN), (solved, otherwise), (minimal, Status.BREAKDOWN)
    )
    return MethodResult(x, residual, status, log.record(problem.equation, x, residual))
