"""What the distributions of solved chains and queues share."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxmc.core.arrays import as_orders, as_real
from jaxmc.core.kernels import kernel
from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, holds_numbers, is_traced, nan_unless
from jaxmc.core.summary import show

Method = TypeVar("Method", bound=Callable[..., Any])


def measure(method: Method) -> Method:
    """Compile a method of a `Distribution`. Its keyword arguments are static.

    The result is NaN if the solve failed. A distribution that was returned from `vmap` gives one
    result for each member, along leading axes.
    """

    @kernel
    def compiled(law: "Distribution", *arrays: Array, options: tuple) -> Any:
        def of_member(law: Distribution) -> Any:
            return nan_unless(law.status.ok, method(law, *arrays, **dict(options)))

        for _ in range(jnp.ndim(law.status.code)):
            of_member = jax.vmap(of_member)
        return of_member(law)

    @functools.wraps(method)
    def call(law: "Distribution", *arrays: Array, **options: Any) -> Any:
        return compiled(law, *arrays, options=tuple(options.items()))

    return cast(Method, call)


class Distribution(Pytree):
    """A steady-state law, under the names of `scipy.stats`."""

    status: Status

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the solve succeeded. If not, `status` says why and every measure is NaN."""
        return self.status.ok

    @property
    def dtype(self) -> np.dtype:
        """The precision of every measure."""
        return jax.tree.leaves(self)[-1].dtype

    def moment(self, k: ArrayLike) -> Float[Array, "..."]:
        """The raw moment E[X^k], in closed form, for whole numbers k that are not traced."""
        orders = as_orders(k)
        moments = [self._moment(order=order) for order in orders.ravel().tolist()]
        if orders.ndim == 0:
            return moments[0]
        return jnp.stack(moments, -1).reshape(moments[0].shape + orders.shape)

    def mean(self) -> Float[Array, ""]:
        """E[X], in closed form."""
        return self._moment(order=1)

    def var(self) -> Float[Array, ""]:
        """The variance, in closed form."""
        return self._spread(root=False)

    def std(self) -> Float[Array, ""]:
        """The standard deviation."""
        return self._spread(root=True)

    def median(self) -> Float[Array, ""]:
        """The quantile at 1/2."""
        return self.ppf(0.5)

    def ppf(self, q: ArrayLike) -> Float[Array, "..."]:
        """The least x with P(X <= x) >= q."""
        return self._quantile(self._probability(q), upper=False)

    def isf(self, q: ArrayLike) -> Float[Array, "..."]:
        """The least x with P(X > x) <= q. Unlike `ppf(1 - q)`, it resolves any tiny q."""
        return self._quantile(self._probability(q), upper=True)

    def __repr__(self) -> str:
        if not holds_numbers(self):
            return f"{type(self).__name__}(status={self.status.code!r})"
        return f"{type(self).__name__}(mean={show(self.mean())})"

    @measure
    def _spread(self, *, root: bool) -> Array:
        return jnp.sqrt(self.var()) if root else self.moment(2) - self.mean() ** 2

    def _moment(self, *, order: int) -> Array:
        raise NotImplementedError

    def _quantile(self, q: Array, *, upper: bool) -> Array:
        raise NotImplementedError

    def _real(self, value: ArrayLike, name: str) -> Array:
        return as_real(value, name).astype(self.dtype)

    def _probability(self, q: ArrayLike) -> Array:
        q = self._real(q, "q")
        if not is_traced(q) and (outside := (np.asarray(q) < 0) | (np.asarray(q) > 1)).any():
            raise ValueError(
                f"q is {np.asarray(q)[outside][0]:.6g}, but it must be a probability: "
                "write the 99th percentile as 0.99"
            )
        return q
