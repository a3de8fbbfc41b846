"""The routes by which a large chain is followed in time, and the order in which to try them.

Uniformisation keeps relative accuracy, but takes a step for each event at the fastest rate. So a
stiff chain is squared as a dense matrix if it is small. If it is not, its Laplace transform is
inverted, which takes a banded elimination at each node.
"""

import enum
from typing import Any, NamedTuple

import numpy as np

from jaxmc.core.limits import MAX_ENTRIES
from jaxmc.distributions.transform import MORE_NODES
from jaxmc.linalg.laplace import Grid
from jaxmc.linalg.uniformisation import most_steps

# Squaring is as quick as a short uniformisation up to the first order. It takes about a second at
# the second, and at the third it is a last resort.
_ALWAYS_DENSE, _QUICKLY_DENSE, _MOST_DENSE = 64, 1024, 2048
# Inverting for every state keeps a complex number for each node, which is 270 MB at this size.
_MOST_INVERTED = 2**18
# A large chain counts as stiff once it would take this share of the steps that are allowed.
_STIFF_SHARE = 1 / 16
# With fewer steps for each stage, a time is nearly fixed, and too sharp for an inversion.
_STEPS_A_STAGE = 8
_GRID = Grid(agreement=1e-8)


class Route(enum.Enum):
    """How to find the exponential. `EITHER` leaves the choice to the compiled program."""

    UNIFORM = enum.auto()
    DENSE = enum.auto()
    INVERTED = enum.auto()
    MORE_NODES = enum.auto()
    EITHER = enum.auto()

    @property
    def grid(self) -> Grid:
        """The nodes of an inversion."""
        return _GRID._replace(last=MORE_NODES * _GRID.last) if self is Route.MORE_NODES else _GRID


class ChainSize(NamedTuple):
    """What decides the route.

    Attributes:
        states: Those of the chain.
        entries: Those of the factors of its generator.
        stages: How many states a path may pass in a row, if it moves only one way.
    """

    states: int
    entries: int
    stages: int = 0

    @property
    def is_tiny(self) -> bool:
        """Whether squaring is the only route that it needs."""
        return self.states <= _ALWAYS_DENSE

    def is_stiff(self, steps: Any) -> Any:
        """Whether uniformisation would be the slower route, if it took so many steps."""
        n = self.states
        most = n**2 / 16 if n <= _QUICKLY_DENSE else _STIFF_SHARE * most_steps(n)
        return steps > max(most, _STEPS_A_STAGE * self.stages)

    def stiff_routes(self) -> list[Route]:
        """Those that suit a stiff chain of this size."""
        if self.states <= _QUICKLY_DENSE:
            return [Route.DENSE]
        can_invert = self.states <= _MOST_INVERTED and self.entries <= MAX_ENTRIES
        return [Route.INVERTED, Route.MORE_NODES] * can_invert

    def routes(self, is_stiff: Any) -> list[Route]:
        """The routes to try in turn. `is_stiff` is None if a trace hides it."""
        if self.is_tiny:
            return [Route.DENSE]
        stiff = self.stiff_routes()
        if is_stiff is None:
            return [Route.EITHER if stiff else Route.UNIFORM]
        usual = [*stiff, Route.UNIFORM] if np.any(is_stiff) else [Route.UNIFORM, *stiff]
        return usual + [Route.DENSE] * (_QUICKLY_DENSE < self.states <= _MOST_DENSE)
