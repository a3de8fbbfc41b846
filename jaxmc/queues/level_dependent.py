"""Queues whose rates depend on the number in the system: one QBD, as stacks of blocks.

Servers, speeds, patience, a population and a capacity all just set the rates of each level. As
in `markovian`, the phase is that of the servers, then that of the arrivals.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.arrays import epsilon
from jaxmc.chains import LevelDistribution
from jaxmc.chains.chain import steady
from jaxmc.chains.reduction import Boundary, reduce_finite, reduce_infinite
from jaxmc.equations import solve_g
from jaxmc.linalg import with_diagonal
from jaxmc.processes import PhaseType
from jaxmc.queues import level_rates as rates
from jaxmc.queues.exponential_time import MatrixExponentialTime
from jaxmc.queues.markovian import served
from jaxmc.queues.outcome import Outcome
from jaxmc.queues.padding import NumberDistribution, PaddedQueue
from jaxmc.queues.tagged import Crowd, Line, Stay, off_diagonal
from jaxmc.queues.tagged_time import TaggedTime
from jaxmc.queues.times import TimeDistribution
from jaxmc.status import Status, first_failure, nan_unless


def solve_levels(status: Status, queue: Any, _: int | None) -> Outcome:
    """The builder of every model whose queue comes padded."""
    layout, D1 = queue.layout, queue.arrivals.blocks[1]
    law = _stationary(status, queue)
    n, servers = rates.levels(queue)[: len(law.head)], rates.used_servers(queue)

    # An arrival sees each state in proportion to the rate of arrivals in it.
    coming = law.head.reshape(len(n), -1, len(D1)) @ D1
    let_in, turned_away = rates.streams(queue, n)
    offered = queue.arrivals.rate if layout.endless else (let_in + turned_away) @ coming.sum((1, 2))
    seen = coming * (let_in / offered)[:, None, None]
    loss = turned_away @ coming.sum((1, 2)) / offered
    at_once = jnp.where(n[:, None] < servers, seen.sum(2), 0).sum(0)

    mass = law.head.sum(1)
    busy, waiting = jnp.minimum(n, servers) @ mass, jnp.maximum(n - servers, 0) @ mass
    if law.tail is not None:
        busy += servers * law.tail.total().sum()
        waiting += law.tail.moment(1, len(n) - servers).sum()
    lost = jnp.maximum(loss, mass @ turned_away) if layout.cut else jnp.zeros_like(loss)
    status = first_failure(law.status, (~(lost > epsilon(lost.dtype)), Status.TRUNCATED))
    top = jnp.full_like(loss, jnp.inf) if layout.cut else rates.top(queue)
    law = nan_unless(status.ok, law)
    number = NumberDistribution(status, law.head, law.tail, law.sizes, top)

    wait: Any
    if layout.endless:
        wait = _endless_wait(queue, law, at_once.sum(), waiting / offered)
        throughput = offered
    else:
        line = _line(queue, seen)
        share = at_once.sum() + (line.start * line.success).sum()
        throughput, mean = offered * share, waiting / offered
        if queue.patience is not None:
            mean = (line.start * line.solve(line.success)).sum()
        wait = TaggedTime(status, mean / share, line, 0 * mean, at_once.sum(), line.start.size)
    # Little's law, on those in service, gives the mean time of a service.
    sojourn = _sojourn(queue, wait, seen, at_once, wait.average + busy / throughput)
    if law.tail is not None and isinstance(sojourn, TaggedTime):
        beyond = law.vectors((servers + layout.places)[None])[1].reshape(-1, len(D1))
        sojourn = dataclasses.replace(sojourn, missing=(beyond @ D1).sum() / offered)
    return Outcome(
        number,
        throughput,
        wait,
        sojourn,
        loss=0.0 if layout.cut else loss,
        lost_mass=lost,
        abandon=0.0 if queue.patience is None else rates.impatience(queue) * waiting / offered,
        utilization=busy / queue.servers,
    )


def _stationary(status: Status, queue: PaddedQueue) -> LevelDistribution:
    D0, D1 = queue.arrivals.blocks
    own = rates.level_rates(queue)
    let_in, turned_away = (x[:, None, None] for x in rates.streams(queue, rates.levels(queue)))
    # An arrival that is turned away still changes the phase of its process.
    unseen = jnp.kron(
        jnp.eye(own.up.shape[-1], dtype=D0.dtype)[None], D0[None] + turned_away * D1[None]
    )
    down, local = served(own.down, D0), served(own.moves, D0) + unseen
    up = jnp.kron(let_in * own.up, D1[None])

    sizes = tuple(count * len(D0) for count in rates.phase_counts(queue))
    boundary = Boundary(down[1:], local[:-1], up[:-1], sizes)
    blocks = jnp.stack([down[-1], with_diagonal(local[-1], (down[-1] + up[-1]).sum(1)), up[-1]])
    if not queue.layout.endless:
        return reduce_finite(boundary, blocks, local[-1], len(local)).law(status)
    if sizes[-1] == 1:
        return reduce_infinite(boundary, blocks, jnp.ones_like(D0)).law(status)
    solution = solve_g(blocks, continuous=True)
    status = first_failure(status, steady(solution))
    return reduce_infinite(boundary, blocks, solution.value).law(status)


def _full_staff(queue: PaddedQueue) -> rates.Staff:
    """The blocks of the servers, at their speed, while somebody waits."""
    servers = rates.used_servers(queue)
    start, moves, finish = rates.turnover(queue, servers)
    pace = rates.speed(queue, servers)
    return rates.Staff(start, pace * moves, pace * finish)


def _endless_wait(
    queue: PaddedQueue, law: LevelDistribution, atom: Array, mean: Array
) -> MatrixExponentialTime:
    """Sengupta's law, as in `solve_markovian`."""
    assert law.tail is not None
    D0, D1 = queue.arrivals.blocks
    start, moves, finish = (served(block, D0) for block in _full_staff(queue))
    climbs = law.tail.kernel[0] @ finish
    return MatrixExponentialTime(
        law.status,
        mean,
        atom=atom,
        start=rates.row(law.head, queue.servers - 1) @ start / queue.arrivals.rate,
        moves=moves,
        exits=finish.sum(1),
        returns=climbs @ start,
        end=climbs @ jnp.tile(D1.sum(1), len(start) // len(D1)),
    )


def _line(queue: PaddedQueue, seen: Float[Array, "levels s a"]) -> Line:
    servers, full = rates.used_servers(queue), _full_staff(queue)
    places = jnp.arange(queue.layout.places, dtype=seen.dtype)
    room = jnp.minimum(rates.top(queue), len(seen)) - servers
    start = jnp.where(places[:, None] < room, rates.row(seen.sum(2), servers + places), 0)
    leaving = rates.impatience(queue)
    line = Line(
        start,
        success=jnp.ones_like(start),
        moves=full.moves,
        turnover=full.finish @ full.start,
        ahead=jnp.clip(room - 1, 0, places),
        impatience=jnp.zeros_like(room) if leaving is None else leaving,
    )
    if leaving is None:
        return line
    return dataclasses.replace(line, success=line.solve(line.chain().exits))


def _sojourn(
    queue: PaddedQueue, wait: Any, seen: Array, at_once: Float[Array, " s"], mean: Array
) -> TimeDistribution:
    service, places = queue.service, queue.layout.places
    if queue.layout.endless and queue.speeds is None:
        return wait.plus(service)
    line = _line(queue, seen) if queue.layout.endless else wait.customer
    customer: Stay | Crowd
    if queue.speeds is not None:
        seen = jnp.pad(seen, ((0, queue.layout.levels - len(seen)), (0, 0), (0, 0)))
        customer = Crowd(line, seen, queue)
        states = places**2 * seen[0].size + seen.size * service.order
    elif isinstance(service, PhaseType):
        enter = jnp.outer(line.turnover.sum(1), service.alpha)
        start = at_once.sum() * service.alpha
        customer = Stay(line, start, enter, off_diagonal(service.T), service.exits)
        states = line.start.size + service.order
    else:
        customer = Stay(line, at_once, line.turnover, line.moves, line.turnover.sum(1))
        states = line.start.size + service.order
    return TaggedTime(wait.status, mean, customer, 0 * mean, 0 * mean, states)
