"""Minimising a loss under constraints."""

from typing import Any

from jaxmc.optimize.bfgs import Bfgs
from jaxmc.optimize.descent import Descent
from jaxmc.optimize.ruler import Ruler, Vector


def descent_for(optimizer: Any, objective: Any, ruler: Ruler, point: Vector) -> Descent:
    """The descent of an optax optimiser, or of BFGS for `None`, from points like this one."""
    if optimizer is None:
        return Bfgs(objective, ruler)
    # Importing optax takes as long as a small descent.
    from jaxmc.optimize.following import Following

    return Following.of(optimizer, objective, ruler, point)
