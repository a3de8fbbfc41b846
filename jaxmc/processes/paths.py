"""Which phases lead to which, for concrete rates. `linked[i, j]` says that i can jump to j."""

import numpy as np
from jaxtyping import Bool, Int


def jumps_to(
    linked: Bool[np.ndarray, "m m"], targets: Bool[np.ndarray, " m"]
) -> Int[np.ndarray, " m"]:
    """The fewest jumps from each phase to one of `targets`, or -1 if it has no path to them."""
    jumps, frontier, count = np.full(len(linked), -1), targets, 0
    while frontier.any():
        jumps[frontier] = count
        frontier, count = linked[:, frontier].any(1) & (jumps < 0), count + 1
    return jumps


def closed_class(linked: Bool[np.ndarray, "m m"], phase: int) -> Bool[np.ndarray, " m"]:
    """A set of phases that `phase` leads to, which all reach each other and are never left."""
    while True:
        here = np.arange(len(linked)) == phase
        ahead = jumps_to(linked.T, here)
        no_return = (ahead >= 0) & (jumps_to(linked, here) < 0)
        if not no_return.any():
            return ahead >= 0
        phase = int(np.where(no_return, ahead, -1).argmax())


def require_steady_arrivals(name: str, D: np.ndarray) -> None:
    """The blocks D_0, D_1, ... have one long run, in which arrivals go on if there are any."""
    linked, exits = np.asarray((D > 0).any(0)), D[1:].sum((0, 2))
    closed = closed_class(linked, 0)
    if (apart := jumps_to(linked, closed) < 0).any():
        first, second = sorted(
            [closed.argmax(), closed_class(linked, int(apart.argmax())).argmax()]
        )
        raise ValueError(
            f"phases {first} and {second} of {name} never reach each other, so the "
            "long run depends on the start; join them, or model each on its own"
        )
    if exits.any() and not exits[closed].any():
        raise ValueError(
            f"arrivals stop for good once phase {closed.argmax()} is reached: "
            "neither it nor any phase that it leads to has a positive arrival rate"
        )
