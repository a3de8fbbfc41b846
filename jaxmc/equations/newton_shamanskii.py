"""The Newton-Shamanskii iteration for F(X) = 0, as in section 2 of Guo's paper.

    for k = 0, 1, ...:             factor F'(X_k)
        for s = 1, ..., n_k:       solve F'(X_k) H = -F(X),  then  X <- X + H

From 0, with exact steps, the iterates rise to the minimal solution. `Stepper` adds the shift and
the Krylov rescue to a step, `Stop` chooses n_k and when to give up, and attempts.py tries again.
"""

from jax import lax

from jaxmc.equations.method import Point
from jaxmc.equations.stepper import Stepper, Stop


def newton_shamanskii(start: Point, stepper: Stepper, stop: Stop) -> Point:
    """Factor F'(x_k) once, then take several steps x <- x - F'(x_k)^-1 F(x)."""

    def one_factorisation(x_k: Point) -> Point:
        solve = stepper.factor(x_k)
        end = lax.while_loop(stop.may_reuse, lambda p: stepper.advance(p, solve(p.f)), x_k.fresh())
        return stop.review(x_k, end)

    return lax.while_loop(stop.unfinished, one_factorisation, start)
