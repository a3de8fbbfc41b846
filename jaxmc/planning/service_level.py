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


def _share_rule(name: str, share: Any) -> checks.Rule:
    demand = "it must lie strictly between 0 and 1: write the 99th percentile as 0.99"
    return checks.entry_rule(name, share, (share > 0) & (share < 1), demand)
