"""A service level: the share `q` of customers must wait no longer than `target`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmc.core import checks
from jaxmc.core.status import is_traced, nan_unless


class ServiceLevel(NamedTuple):
    """At most the share `late` may miss `target`. Both are NaN if either was traced and bad."""

    target: Any
    late: Any

    @classmethod
    def checked(cls, target: ArrayLike, q: ArrayLike, *, include_service: bool) -> "ServiceLevel":
        """A target for the sojourn must be positive, and one for the wait may be 0."""
        time_rule = checks.positive if include_service else checks.non_negative
        time = checks.scalar("target", target, time_rule)
        if not is_traced(q) and np.ndim(q) == 0 and np.asarray(q).dtype == np.float64:
            # Subtracting before the cast keeps the digits of 1 - q that float32 would round away.
            checks.enforce([_share_rule("q", np.asarray(q))])
            late = np.asarray(1 - np.asarray(q), jnp.result_type(float))
        else:
            late = 1 - checks.scalar("q", q, _share_rule)
        if not is_traced((time, late)):
            return cls(time, late)
        is_valid = ~time_rule("target", time).broken & (late > 0) & (late < 1)
        return nan_unless(is_valid, cls(time, late))


def checked_share(name: str, share: ArrayLike) -> Any:
    """One number strictly between 0 and 1. If it is traced and is not, it turns to NaN."""
    share = checks.scalar(name, share, lambda name, x: _share_rule(name, x, "5% as 0.05"))
    return nan_unless((share > 0) & (share < 1), share) if is_traced(share) else share


def _share_rule(name: str, share: Any, example: str = "the 99th percentile as 0.99") -> checks.Rule:
    demand = f"it must lie strictly between 0 and 1: write {example}"
    return checks.entry_rule(name, share, (share > 0) & (share < 1), demand)
