"""The number of servers that a service-level target needs."""

import re
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc.core.arrays import namespace, sum_tolerance, whole_number
from jaxmc.core.kernels import kernel
from jaxmc.core.status import ConvergenceError, Status, UnstableError, is_traced, known
from jaxmc.optimize.root import least
from jaxmc.planning.erlang import erlang_b_servers
from jaxmc.planning.service_level import ServiceLevel, checked_share
from jaxmc.processes.law import Law
from jaxmc.queues import Queue, QueueResult
from jaxmc.queues.station import includes, letter

# Under a trace every probe costs as much as the bound, and this one takes about a millisecond.
_TRACED_BOUND = 1024
# Erlang's recursion takes a step for each server, and float32 counts exactly up to this.
_MOST_LINES = 2**24


def required_servers(
    arrivals: Law,
    service: Law,
    target: ArrayLike | None = None,
    *,
    loss: ArrayLike | None = None,
    q: ArrayLike = 0.99,
    patience: Law | None = None,
    include_service: bool = False,
    max_servers: int | None = None,
) -> Any:
    """The least number of servers at which a share `q` of arrivals starts service within `target`.

    One who abandons has missed the target. With `loss` in place of `target`, there is no waiting
    room. The answer is an `int`, and has no derivative. Under `jit` or `vmap` it is a whole float,
    or NaN if the input is bad or no number was found.

    Args:
        arrivals: As for `Queue`.
        service: As for `Queue`.
        target: A time. With 0, the share `q` is to be served at once.
        loss: The share of arrivals that may find every server busy, and be lost.
        q: The share of all arrivals that must meet the target.
        patience: As for `Queue`.
        include_service: Whether service must end within the target, and not just start.
        max_servers: The most to consider. Under `jit` or `vmap` there has to be a bound: it is
            1,024 for exponential service, and must be given for phase-type service.

    Example:
        >>> jaxmc.required_servers(jaxmc.poisson(140 / 30), jaxmc.exponential(0.25), 1 / 3, q=0.8)
        23
        >>> jaxmc.required_servers(jaxmc.poisson(6.0), jaxmc.Deterministic(4.0), loss=0.05)
        30
    """
    queue = Queue(arrivals, service, patience=patience)
    if max_servers is not None:
        max_servers = whole_number("max_servers", max_servers, 1)
    if loss is not None:
        if target is not None or patience is not None or include_service:
            raise ValueError(
                "with loss= nobody waits, so leave out target, patience and include_service"
            )
        return _count_for_loss(queue, checked_share("loss", loss), max_servers)
    if target is None:
        raise ValueError("pass a target for the wait, or loss= for a system with no waiting room")
    goal = ServiceLevel.checked(target, q, include_service=include_service)
    # Under `grad` alone, the values are there to be read.
    if is_traced((queue, goal)):
        queue, goal = lax.stop_gradient((queue, goal))
    offered, floor = _limits(queue, goal.target, include_service=include_service)
    if not is_traced((offered, goal)):
        return _count(
            queue,
            goal,
            offered=float(offered),
            floor=float(floor),
            include_service=include_service,
            bound=max_servers,
        )
    if max_servers is None and letter(service) != "M":
        raise ValueError(
            "under jit or vmap, required_servers needs max_servers= unless service is exponential"
        )
    bound = max_servers or _TRACED_BOUND
    return _traced_count(queue, goal, offered, include_service=include_service, bound=bound)


class _ServerSearch(NamedTuple):
    """`few` servers miss the goal and `enough` meet it. Strides double until they bisect."""

    few: Any
    enough: Any
    probe: Any
    stride: Any

    @classmethod
    def start(cls, queue: Queue, goal: ServiceLevel, offered: Any) -> "_ServerSearch":
        """Servers cannot do more work than their number, and square-root staffing is near."""
        xp = namespace(offered, goal)
        few = xp.floor(offered)
        probe, stride = few + 1, xp.ones_like(few)
        if letter(queue.service) == "M":
            probe, stride = probe + xp.floor(offered**0.5), stride + xp.floor(offered**0.5 / 4)
        if queue.patience is not None:
            few = xp.floor(offered * (1 - goal.late.astype(few.dtype)))
        return cls(few, xp.full_like(few, np.inf), probe, stride)

    def after(self, meets: Any, growth: int) -> "_ServerSearch":
        """The search once it is known whether `probe` meets the goal."""
        xp = namespace(self, meets)
        few, enough = (
            xp.where(meets, self.few, self.probe),
            xp.where(meets, self.probe, self.enough),
        )
        inside = xp.maximum(enough - self.stride, xp.floor((few + enough) / 2))
        probe = xp.where(enough < np.inf, inside, few + self.stride)
        return _ServerSearch(few, enough, probe, growth * self.stride)

    def is_open(self, bound: float) -> Any:
        """Whether a number up to `bound` may still be the answer."""
        return (self.enough - self.few > 1) & (self.few < bound)


def _count(
    queue: Queue,
    goal: ServiceLevel,
    *,
    offered: float,
    floor: float,
    include_service: bool,
    bound: int | None,
) -> int:
    """Search by plain solves. `offered` and `floor` are as from `_limits`."""
    if not np.isfinite(offered):
        raise ValueError(f"no number of servers can be found. {Status.INVALID_PROCESS}")
    if floor >= goal.late * (1 - sum_tolerance(queue.service.dtype)):
        raise ValueError(
            f"no number of servers is enough: a share of {floor:.6g} of the services alone takes "
            f"longer than {float(goal.target):g}, and q allows {float(goal.late):.6g}; raise the "
            "target, lower q, or speed up the service"
        )
    # With service phases a chain grows so fast that a probe past the answer may be too large.
    growth = 1 if letter(queue.service) == "PH" else 2
    search, most = _ServerSearch.start(queue, goal, np.float64(offered)), bound or np.inf
    while search.is_open(most):
        search = search._replace(probe=min(search.probe, most))
        trial = Queue(queue.arrivals, queue.service, search.probe, patience=queue.patience)
        try:
            late = _late_share(trial.solve(), goal.target, include_service, np)
        except UnstableError:
            late = 1.0
        except ValueError as error:
            raise _search_failure(error, trial) from None
        if np.isnan(late):
            raise ConvergenceError(
                "no number of servers can be found: the share that misses the target could not be "
                "computed; check that the target is in the unit of the rates"
            )
        search = search.after(late <= goal.late, growth)
    if search.enough == np.inf:
        raise ValueError(f"max_servers={bound} is too few to meet the target; raise it")
    return int(search.enough)


def _count_for_loss(queue: Queue, loss: Any, bound: int | None) -> Any:
    """Erlang B holds for Poisson arrivals and any law of service. Other queues are solved."""
    queue, loss = lax.stop_gradient((queue, loss)) if is_traced((queue, loss)) else (queue, loss)
    offered, _ = _limits(queue, loss, include_service=False)
    values, most = known((offered, loss)), min(bound or _MOST_LINES, _MOST_LINES)
    if values is not None and not np.isfinite(offered):
        raise ValueError(f"no number of servers can be found. {Status.INVALID_PROCESS}")

    def is_enough(servers: int) -> bool:
        if servers > most:
            return True
        trial = Queue(queue.arrivals, queue.service, servers, capacity=servers)
        try:
            return bool(trial.solve().loss_probability <= loss)
        except ValueError as error:
            raise _search_failure(error, trial) from None

    if letter(queue.arrivals) == "M" and includes("G", letter(queue.service)):
        count: Any = erlang_b_servers(offered, loss, most)
        if values is None:
            return count
    elif values is None:
        raise ValueError("under jit or vmap, loss= needs Poisson arrivals and a law of service")
    else:
        # A server carries less than one Erlang.
        fewest = int(float(offered) * (1 - float(loss))) + 1
        count = least(is_enough, fewest, lowest=fewest)
    if not float(count) <= most:
        raise ValueError(f"max_servers={most} is too few to meet the target; raise it")
    return int(count)


def _search_failure(error: ValueError, trial: Queue) -> ValueError:
    """The error of a trial, with c in place of the number of servers that the search chose."""
    general = re.sub(rf"/{trial.servers}\b", "/c", trial.model)
    cause = str(error).replace(trial.model, general, 1)
    return type(error)(f"the search for the number of servers c cannot go on: {cause}")


@kernel
def _traced_count(
    queue: Queue, goal: ServiceLevel, offered: Array, *, include_service: bool, bound: int
) -> Array:
    def try_one(state: tuple[_ServerSearch, Array]) -> tuple[_ServerSearch, Array]:
        search = state[0]._replace(probe=jnp.minimum(state[0].probe, bound))
        result = Queue(
            queue.arrivals, queue.service, search.probe, max_servers=bound, patience=queue.patience
        ).solve()
        late = _late_share(result, goal.target, include_service, jnp)
        meets = late <= goal.late
        # A probe that fails counts as a miss, but the answer must not rest on it.
        is_known = ~jnp.isnan(late) | (result.status == Status.UNSTABLE)
        return search.after(meets, 2), jnp.where(meets, state[1], is_known)

    start = _ServerSearch.start(queue, goal, offered), jnp.asarray(True)
    search, is_sure = lax.while_loop(lambda state: state[0].is_open(bound), try_one, start)
    return jnp.where(is_sure & (search.enough < jnp.inf), search.enough, jnp.nan)


def _late_share(result: QueueResult, target: Any, include_service: bool, xp: Any) -> Any:
    gone = xp.asarray(result.abandon_probability)
    time = result.sojourn if include_service else result.wait
    return gone + (1 - gone) * xp.asarray(time.sf(target))


@kernel
def _limits(queue: Queue, target: Array, *, include_service: bool) -> tuple[Array, Array]:
    """The work offered in unit time, and the share that is late however many servers there are."""
    offered = queue.arrivals.rate * queue.service.mean()
    return offered, queue.service.sf(target) if include_service else jnp.zeros_like(offered)
