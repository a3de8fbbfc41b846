"""The limits of size. A model past one of them is refused before any work is done."""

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
