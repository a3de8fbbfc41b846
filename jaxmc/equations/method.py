"""What the methods have in common."""

import dataclasses
from typing import ClassVar, NamedTuple

from jax.tree_util import register_static
from jaxtyping import Array, Float

from jaxmc.core.status import Status
from jaxmc.equations.point import Tally
from jaxmc.equations.problem import Problem


class Outcome(NamedTuple):
    """Where a method stopped."""

    x: Array
    residual: Float[Array, ""]
    status: Status
    log: Tally


@dataclasses.dataclass(frozen=True)
class Method:
    """A way to solve the equation. It is hashable, so that it can be a static argument."""

    default_steps: ClassVar[int] = 400  # the limit on steps when the caller sets none
    uses_factors: ClassVar[bool] = True  # whether it works on low-rank factors as they are
    takes_init: ClassVar[bool] = True
    has_rescue: ClassVar[bool] = False  # whether the two stages of a solve differ
    # What to tell the user when it breaks down.
    advice: ClassVar[str] = (
        "the equation may be singular, or too ill-conditioned for this dtype or tol"
    )

    def __init_subclass__(cls) -> None:
        register_static(cls)

    def run(self, problem: Problem, log: Tally) -> Outcome:
        """Solve, without derivatives. An invalid problem must return at once."""
        raise NotImplementedError
