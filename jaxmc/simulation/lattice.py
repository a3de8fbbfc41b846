"""Keep the atoms of a run exact, such as a sojourn of just one fixed service time.

Adding 0.1 to a large clock rounds it, so a wait that should be 0.3 comes out a little to either
side, and events that should tie drift apart. Whole numbers add exactly. So a run counts time in a
step of which every fixed time of its queue is a multiple.
"""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxmc.core.arrays import epsilon
from jaxmc.processes import Deterministic, Empirical
from jaxmc.queues.station import DISCRETE, letter
from jaxmc.simulation.recursion import Times

# The steps that are tried are the powers of 10, and the least time over a whole number up to this.
_MOST_DIVISIONS = 1000
# A multiple of the step is recognised within so many times epsilon, relatively.
_ROUNDINGS = 2
# A step is tried on so many atoms first, since an `Empirical` law may have millions.
_FIRST_ATOMS = 64
# Whole numbers up to 2^53 are exact in float64. The rest is room for a run that lasts longer than
# was foreseen.
_MOST_STEPS = 2.0**51


class TimeLattice(NamedTuple):
    """The unit in which a run counts time.

    Attributes:
        step: That unit, in the unit of the queue.
        rounding: The relative error of the queue's parameters.
        is_exact: Whether every atom of the queue's laws is a whole number of steps.
    """

    step: Fraction = Fraction(1)
    rounding: float = 0.0
    is_exact: bool = True

    @classmethod
    def of(cls, laws: Iterable[Any], duration: float) -> "TimeLattice":
        """The lattice for a run of about this `duration`.

        It leaves out any law whose atoms share no step with those of the laws before it.
        """
        lattice, held = cls(), np.empty(0)
        for atoms in filter(len, map(_atoms, laws)):
            rounding = max(lattice.rounding, _ROUNDINGS * epsilon(atoms.dtype))
            # Through its decimal digits, a float32 0.1 becomes exactly 1/10.
            least = Fraction(str(atoms[0]))
            least = min(least, lattice.step) if len(held) else least
            joined = np.append(atoms.astype(float), held)
            if step := _common_step(joined, least, rounding, finest=duration / _MOST_STEPS):
                lattice, held = lattice._replace(step=step, rounding=rounding), joined
            else:
                lattice = lattice._replace(is_exact=False)
        return lattice

    def to_steps(self, times: Times) -> Times:
        """Count times in steps. Those within rounding of a whole number become that number."""
        if not self.rounding:
            return times
        steps = times / float(self.step)
        with np.errstate(invalid="ignore"):  # Patience may be infinite.
            return np.where(_is_whole(steps, self.rounding), np.rint(steps), steps)

    def to_times(self, steps: Any) -> Any:
        """Convert back. Dividing last makes three steps of 1/10 the float nearest to 0.3."""
        return steps * float(self.step.numerator) / float(self.step.denominator)


def _atoms(law: Any) -> np.ndarray:
    """The positive times that a law takes with positive probability, sorted. For slots, 1."""
    if isinstance(law, Deterministic | Empirical):
        values = np.unique(law.value if isinstance(law, Deterministic) else law.samples)
        return values[values > 0]
    return np.ones(1) if letter(law) in DISCRETE else np.empty(0)


def _common_step(atoms: Times, least: Fraction, rounding: float, finest: float) -> Fraction | None:
    """The longest step of which all the atoms are multiples, if there is one down to `finest`."""
    decade = math.ceil(math.log10(least))
    steps = [Fraction(10) ** (decade - digits) for digits in range(17)]
    steps += [least / parts for parts in range(1, _MOST_DIVISIONS + 1)]
    for step in sorted(steps, key=float, reverse=True):
        if step < finest:
            break
        parts = atoms[:_FIRST_ATOMS], atoms
        if all(_is_whole(part / float(step), rounding).all() for part in parts):
            return step
    return None


def _is_whole(steps: Times, rounding: float) -> np.ndarray:
    return np.abs(steps - np.rint(steps)) <= rounding * steps
