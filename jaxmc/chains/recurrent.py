"""G of a QBD that a model has built, and so knows to be valid and positive recurrent.

It is `solve_g` without the checks and the drift, which are half of that program.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.arrays import epsilon
from jaxmc.core.status import Status, first_failure
from jaxmc.equations.cyclic_reduction import Censored, Reduced, cyclic_reduction
from jaxmc.equations.equation import Dense
from jaxmc.equations.implicit import as_solution
from jaxmc.equations.point import Log
from jaxmc.linalg.series import Series

# Each step doubles the levels that are covered, and a stable chain has far fewer than 2^100.
_MAX_STEPS = 100


def recurrent_g(status: Status, blocks: Float[Array, "3 m m"]) -> tuple[Status, Array]:
    """From the generator blocks down, local and up. After a failed `status` no step is taken."""
    down, local, up = lax.stop_gradient(blocks)
    chain, goal = Censored.of(down, local, up, jnp.zeros_like(down[0])), epsilon(blocks.dtype)
    end = cyclic_reduction(Reduced(chain, status.ok.astype(up.dtype), Log()), goal, _MAX_STEPS)
    equation = Dense(blocks[0], Series.of(blocks[1:]))
    G = as_solution(equation, end.chain.first_times(down) @ down, critical=np.False_)
    return first_failure(status, (end.error <= goal, Status.BREAKDOWN)), G
