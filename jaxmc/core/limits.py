"""The limits of size. A model past one of them is refused before any work is done."""

import os
import sys
import traceback
import warnings
from pathlib import Path

# The order of a dense matrix in a solve, which costs some hundred products of that order: about a
# minute on two cores.
MAX_PHASES = 2000
# The entries of one stack of blocks, which is 400 MB. A solve keeps a few such stacks.
MAX_ENTRIES = 50_000_000
# The order of a process that is only stored and measured. One matrix then takes 200 MB.
MAX_ORDER = 5000
# Measured times. This is ten times what the benchmark fits; memory and time grow in proportion.
MAX_SAMPLES = 10_000_000

SIMULATE = "jaxmc.simulate(queue, key=jax.random.key(0)) estimates the measures of any queue"

# Seconds on two cores for one multiplication and addition in a product of matrices, and for one
# state in a step of a sparse chain. They only have to tell a minute from a few seconds.
_MULTIPLY_ADD, _UPDATE = 5e-11, 5e-9
# A solve costs about so many products of matrices, and so many more for each block.
_PRODUCTS, _PRODUCTS_A_BLOCK = 150, 20

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


def warn_if_slow(
    what: str, *, multiply_adds: float = 0.0, updates: float = 0.0, cure: str = SIMULATE
) -> None:
    """Say so before work that is likely to take over a minute."""
    if (minutes := (multiply_adds * _MULTIPLY_ADD + updates * _UPDATE) / 60) > 1:
        wait = f"{minutes:,.0f} minutes" if minutes >= 1.5 else "a minute"
        warn_caller(f"{what}, which may take {wait} on two cores; {cure}")


def warn_of_slow_solve(name: str, *, blocks: int, phases: int, cure: str = SIMULATE) -> None:
    """The same for the solve of a chain with so many blocks, in its equation or its boundary."""
    work = (_PRODUCTS + _PRODUCTS_A_BLOCK * blocks) * phases**3
    warn_if_slow(
        f"{name} has {blocks:,} blocks of {phases:,} phases", multiply_adds=work, cure=cure
    )


def warn_caller(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
    level = next((i for i, file in enumerate(files, 1) if not file.startswith(_PACKAGE)), 1)
    warnings.warn(message, category, stacklevel=level)


def require_at_most(most: int, size: int, what: str, *, of: str = "it", cure: str = "") -> None:
    """Refuse `size` of `what` if that is more than `most`."""
    if size > most:
        cure = cure and f"; {cure}"
        raise ValueError(f"{of} has {size:,} {what}, past the limit of {most:,}{cure}")


def require_room(levels: int, phases: int) -> None:
    """Refuse more blocks than fit in memory, before any is made."""
    if levels * phases**2 > MAX_ENTRIES:
        raise ValueError(
            f"{levels:,} levels of {phases:,} phases need {levels * phases**2:,} entries for each "
            f"kind of block, past the limit of {MAX_ENTRIES:,}"
        )
