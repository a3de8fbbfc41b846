"""Waits whose matrices are much larger than those of their queue."""

import dataclasses

from jax.tree_util import Partial
from jaxtyping import Array

from jaxmc.chains.distribution import measure
from jaxmc.core.pytree import static
from jaxmc.processes import PhaseType
from jaxmc.queues.exponential_time import MatrixExponentialTime
from jaxmc.queues.model import SIMULATE
from jaxmc.queues.times import Mixture, TimeDistribution

# As for the phases of a queue: an exponential costs some tens of products of this order.
MAX_ORDER = 2000


class DeferredTime(TimeDistribution):
    """A matrix-exponential time that is built only when more than its mean is asked for.

    `build(status, mean)` gives it, with `order` phases. An independent time `then` may follow.
    """

    build: Partial
    order: int = static()
    then: PhaseType | None = None

    def plus(self, other: PhaseType) -> "DeferredTime":
        """The law of the sum of this time and an independent one."""
        return dataclasses.replace(self, average=self.average + other.mean(), then=other)

    def _built(self) -> MatrixExponentialTime:
        if self.order > MAX_ORDER:
            raise NotImplementedError(
                f"only mean() is available for this time: its distribution has {self.order:,} "
                f"phases, past the limit of {MAX_ORDER:,}. Use smaller batches or processes of "
                f"lower order. Otherwise, {SIMULATE}"
            )
        time = self.build(self.status, self.average)
        return time if self.then is None else time.plus(self.then)

    def _mixture(self) -> Mixture:
        return self._built()._mixture()

    @measure
    def _moment(self, *, order: int) -> Array:
        return self.average**order if order < 2 else self._built()._moment(order=order)
