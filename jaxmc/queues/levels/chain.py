"""Queues whose rates depend on the number in the system: one QBD, as stacks of blocks.

Servers, speeds, patience, a population and a capacity all just set the rates of each level. As
in `markovian`, the phase is that of the servers, then that of the arrivals.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.chains import LevelDistribution
from jaxmc.chains.birth_death import birth_death_law
from jaxmc.chains.chain import steady
from jaxmc.chains.reduction import Boundary, reduce_finite, reduce_infinite
from jaxmc.chains.tail import lengthened
from jaxmc.core.arrays import epsilon
from jaxmc.core.status import Status, first_failure, nan_unless
from jaxmc.equations import solve_g
from jaxmc.linalg import with_diagonal
from jaxmc.processes import PhaseType
from jaxmc.queues.exponential_time import MatrixExponentialTime
from jaxmc.queues.levels import rates
from jaxmc.queues.levels.padding import NumberDistribution, PaddedQueue
from jaxmc.queues.levels.tagged import Crowd, Line, Stay, off_diagonal
from jaxmc.queues.levels.tagged_time import TaggedTime
from jaxmc.queues.markovian import served
from jaxmc.queues.outcome import Outcome
from jaxmc.queues.times import TimeDistribution


class _Sight(NamedTuple):
    """What arrivals meet. They see each state in proportion to the rate of arrivals in it.

    Attributes:
        rate: Arrivals in unit time, whether let in or not.
        let_in: The share that is let in at each level, by the phases just afterwards.
        at_once: The share that finds a server free, by the phase of the servers.
        turned_away: The share that finds the top level.
    """

    rate: Array
    let_in: Float[Array, "levels s a"]
    at_once: Float[Array, " s"]
    turned_away: Array


def solve_levels(status: Status, queue: Any, _: int | None) -> Outcome:
    """The builder of every model whose queue comes padded."""
    law = _stationary(status, queue)
    sight = _sight(queue, law)
    loss, lost_mass = sight.turned_away, jnp.zeros_like(sight.rate)
    status, top = law.status, rates.top(queue)
    if queue.layout.cut:
        loss, lost_mass = lost_mass, jnp.maximum(loss, rates.row(law.head, top).sum())
        status = first_failure(status, (~(lost_mass > epsilon(top.dtype)), Status.TRUNCATED))
        law, top = nan_unless(status.ok, law), jnp.full_like(top, jnp.inf)
    number = NumberDistribution(status, law.head, law.tail, law.sizes, top)

    # Little's law gives the mean time in the line of all arrivals, and the mean time of a service.
    busy, waiting = _mean_counts(queue, number)
    in_line = waiting / sight.rate
    wait: TimeDistribution
    if queue.layout.endless:
        wait, throughput = _endless_wait(queue, number, sight, in_line), sight.rate
    else:
        wait, throughput = _tagged_wait(queue, status, sight, in_line)
    return Outcome(
        number,
        throughput,
        wait,
        _sojourn(queue, number, sight, wait, wait.average + busy / throughput),
        loss=loss,
        lost_mass=lost_mass,
        abandon=0.0 if queue.patience is None else queue.patience.rate * in_line,
        utilization=busy / queue.servers,
    )


def _stationary(status: Status, queue: PaddedQueue) -> LevelDistribution:
    D0, D1 = queue.arrivals.blocks
    own = rates.level_rates(queue)
    let_in, turned_away = (x[:, None, None] for x in rates.streams(queue, rates.levels(queue)))
    if own.up.shape[-1] == len(D0) == 1:
        births, deaths = (let_in * D1).ravel(), own.down.ravel()
        return birth_death_law(status, births, deaths, endless=queue.layout.endless)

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
    solution = solve_g(blocks, continuous=True)
    status = first_failure(status, steady(solution))
    return reduce_infinite(boundary, blocks, solution.value).law(status)


def _sight(queue: PaddedQueue, law: LevelDistribution) -> _Sight:
    D1, n = queue.arrivals.blocks[1], rates.levels(queue)[: len(law.head)]
    coming = law.head.reshape(len(n), -1, len(D1)) @ D1
    flows, (let_in, turned_away) = coming.sum((1, 2)), rates.streams(queue, n)
    rate = queue.arrivals.rate if queue.layout.endless else (let_in + turned_away) @ flows
    seen = coming * (let_in / rate)[:, None, None]
    at_once = jnp.where(n[:, None] < queue.servers, seen.sum(2), 0).sum(0)
    return _Sight(rate, seen, at_once, turned_away @ flows / rate)


def _mean_counts(queue: PaddedQueue, law: LevelDistribution) -> tuple[Array, Array]:
    """The mean numbers in service and in the line."""
    n, servers, mass = rates.levels(queue)[: len(law.head)], queue.servers, law.head.sum(1)
    busy, waiting = jnp.minimum(n, servers) @ mass, jnp.maximum(n - servers, 0) @ mass
    if law.tail is not None:
        busy += servers * law.tail.total().sum()
        waiting += law.tail.moment(1, len(n) - servers).sum()
    return busy, waiting


def _full_staff(queue: PaddedQueue) -> rates.Staff:
    """The blocks of the servers, at their speed, while somebody waits."""
    servers = rates.used_servers(queue)
    start, moves, finish = rates.turnover(queue, servers)
    pace = rates.speed(queue, servers)
    return rates.Staff(start, pace * moves, pace * finish)


def _endless_wait(
    queue: PaddedQueue, law: LevelDistribution, sight: _Sight, mean: Array
) -> MatrixExponentialTime:
    """Sengupta's law, as in `solve_markovian`."""
    assert law.tail is not None
    D0, D1 = queue.arrivals.blocks
    start, moves, finish = (served(block, D0) for block in _full_staff(queue))
    climbs = law.tail.kernel[0] @ finish
    return MatrixExponentialTime(
        law.status,
        mean,
        atom=sight.at_once.sum(),
        start=rates.row(law.head, queue.servers - 1) @ start / sight.rate,
        moves=moves,
        exits=finish.sum(1),
        returns=climbs @ start,
        end=climbs @ jnp.tile(D1.sum(1), len(start) // len(D1)),
    )


def _tagged_wait(
    queue: PaddedQueue, status: Status, sight: _Sight, in_line: Array
) -> tuple[TaggedTime, Array]:
    """The wait of those who are served, and their rate."""
    line, atom = _line(queue, sight.let_in), sight.at_once.sum()
    share = atom + (line.start * line.success).sum()
    if queue.patience is not None:
        in_line = (line.start * line.solve(line.success)).sum()
    wait = TaggedTime(status, in_line / share, line, missing=0 * atom, atom=atom)
    return wait, share * sight.rate


def _line(queue: PaddedQueue, seen: Float[Array, "levels s a"]) -> Line:
    servers, full = rates.used_servers(queue), _full_staff(queue)
    places = jnp.arange(queue.layout.places, dtype=seen.dtype)
    room = jnp.minimum(rates.top(queue), len(seen)) - servers
    start = jnp.where(places[:, None] < room, rates.row(seen.sum(2), servers + places), 0)
    line = Line(
        start,
        success=jnp.ones_like(start),
        moves=full.moves,
        turnover=full.finish @ full.start,
        ahead=jnp.clip(room - 1, 0, places),
        impatience=jnp.zeros_like(room) if queue.patience is None else queue.patience.rate,
    )
    if queue.patience is None:
        return line
    return dataclasses.replace(line, success=line.solve(line.chain().exits))


def _sojourn(
    queue: PaddedQueue, law: LevelDistribution, sight: _Sight, wait: Any, mean: Array
) -> TimeDistribution:
    service, layout, missing = queue.service, queue.layout, 0 * mean
    if layout.endless and queue.speeds is None:
        return wait.plus(service)
    line = _line(queue, sight.let_in) if layout.endless else wait.customer
    if layout.endless:
        D1 = queue.arrivals.blocks[1]
        _, beyond = law.vectors((queue.servers + layout.places)[None])
        missing = (beyond.reshape(-1, len(D1)) @ D1).sum() / sight.rate

    customer: Stay | Crowd
    if queue.speeds is not None:
        customer = Crowd(line, lengthened(sight.let_in, layout.levels), queue)
    elif isinstance(service, PhaseType):
        enter = jnp.outer(line.turnover.sum(1), service.alpha)
        start = sight.at_once.sum() * service.alpha
        customer = Stay(line, start, enter, off_diagonal(service.T), service.exits)
    else:
        # A MAP serves each customer from the phase in which it left the last.
        customer = Stay(line, sight.at_once, line.turnover, line.moves, line.turnover.sum(1))
    return TaggedTime(law.status, mean, customer, missing, atom=0 * mean)
