"""The attempts that Newton-Shamanskii makes, in order. Each later one starts again from 0."""

import math
from typing import Any, NamedTuple


class Policy(NamedTuple):
    """How bold an attempt is."""

    shift_within: Any  # the relative miss in the shift identity, below which it is enforced
    patience: Any  # the number of stalls that end the attempt
    is_guess: Any = False  # a guess gets no rescue, and is dropped if its residual rises
    allows_plateau: Any = False  # weak coupling can hold unshifted iterates on one, harmlessly
    starts_with_krylov: Any = False  # otherwise Krylov steps begin at the first stall
    keeps_zeros: Any = False  # near drift 1, only its zeros fix a periodic solution


ATTEMPTS = {
    # Fast, but shifted steps do not converge from everywhere.
    "guess": Policy(shift_within=math.inf, patience=2, is_guess=True),
    # The paper's rising iterates, shifted once they are near the solution.
    "monotone": Policy(shift_within=1e-2, patience=5, allows_plateau=True),
    "periodic": Policy(shift_within=1e-5, patience=5, starts_with_krylov=True, keeps_zeros=True),
    "careful": Policy(shift_within=1e-5, patience=8, starts_with_krylov=True, allows_plateau=True),
}


def in_use(*, has_rescue: bool, may_guess: bool) -> list[Policy]:
    """The attempts that a program can come to. The others are not compiled."""
    usable = [p for p in ATTEMPTS.values() if has_rescue or not p.starts_with_krylov]
    return [p for p in usable if may_guess or not p.is_guess]
