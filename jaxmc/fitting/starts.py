"""Random places to start a search: from nothing, or from a good model with one phase fewer.

`times` is a sorted sample of the data, with no zeros, and of mean about 1.
"""

import numpy as np
from numpy.random import Generator

from jaxmc.fitting.families import Jumps, Series

# The size of the random changes that let a start turn into something else.
_BLUR = 0.15


def fresh_map(random: Generator, times: np.ndarray, order: int, turn: int) -> Jumps:
    """In turn, a mixture of Erlang laws for regular data, and a dense MAP for bursty data."""
    if turn % 2:
        return Jumps(
            -np.log(_scales(random, times, order)), *random.normal(size=(2, order, order)) ** 2
        )
    branches = _branches(turn // 2, order)
    branch = _partition(random, order, branches)
    first = np.diff(branch, prepend=-1) > 0
    last = np.roll(first, -1)
    onward = np.eye(order, k=1) * ~last[:, None]
    restart = np.outer(last, first) * random.uniform(_BLUR, 1, (order, order))
    roots = np.array([onward, restart]) + _BLUR * random.random((2, order, order))
    means = random.permutation(_scales(random, times, branches)) / np.bincount(branch)
    return Jumps(-np.log(means[branch]), *roots**2)


def grown_map(random: Generator, times: np.ndarray, smaller: Jumps, turn: int) -> Jumps:
    """Copy a phase, and make the copy its next stage or its rival."""
    new = len(smaller.log_rates)
    old, index = turn // 2 % new, np.append(np.arange(new), turn // 2 % new)
    log_rates = smaller.log_rates[index]
    jumps = np.array([smaller.moves, smaller.arrivals])[:, index][:, :, index]
    if turn % 2:
        jumps[:, :, new], jumps[:, old] = 0, 0
        jumps[0, old, new] = 1
        log_rates[[old, new]] += np.log(2)
    else:
        share = random.uniform(_BLUR, 1 - _BLUR, new + 1)
        share[[old, new]] = _BLUR**2, 1 - _BLUR**2
        jumps[:, :, old], jumps[:, :, new] = (
            jumps[:, :, old] * (1 - share),
            jumps[:, :, new] * share,
        )
        log_rates[new] += random.normal()
    blur = (_BLUR**2 * random.random(jumps.shape)) ** 2
    return Jumps(log_rates, *jumps + blur)


def erlang_map(order: int) -> Jumps:
    """The most regular arrivals of this order."""
    return Jumps(np.zeros(order), np.eye(order, k=1) + _BLUR**4, np.eye(order, k=1 - order))


def fresh_series(random: Generator, times: np.ndarray, order: int, turn: int) -> Series:
    """Erlang laws of falling scale, one after the other, entered mostly at their first phases."""
    branches = _branches(turn, order)
    branch = _partition(random, order, branches)
    means = _scales(random, times, branches)[::-1] / np.bincount(branch)
    roots = (np.diff(branch, prepend=-1) > 0) + _BLUR * random.random(order)
    return Series(_BLUR * random.normal(size=order) - np.log(means[branch]), roots**2)


def grown_series(random: Generator, times: np.ndarray, smaller: Series, turn: int) -> Series:
    """In turn, split a phase into two stages, and add a rare phase for the tail."""
    log_rates, entries = smaller
    entries = entries + (_BLUR**2 * random.random(len(entries))) ** 2
    if turn % 2:
        length = times[-1] ** random.random()
        return Series(np.append(-np.log(length), log_rates), np.append(_BLUR**2 / length, entries))
    k = random.integers(len(entries))
    log_rates = np.insert(log_rates, k, log_rates[k])
    log_rates[k : k + 2] += np.log(2) + _BLUR * random.normal(size=2)
    return Series(log_rates, np.insert(entries, k + 1, _BLUR**2 * entries[k]))


def with_spells(base: Jumps, *, rate: float, count: float, share: float, rest: float = 0) -> Jumps:
    """A MAP of rate 1, with a phase more for Poisson spells at this `rate`.

    A spell has about `count` arrivals, and spells bring this `share` of all. With `rest`, one more
    phase follows each spell with a silence, of so much time for each of its arrivals.
    """
    old, added = len(base.moves), 2 if rest else 1
    visits = _visits(base)
    landing = visits @ base.arrivals
    interval = visits @ np.exp(-base.log_rates) / landing.sum()
    wanted = max(1 - share * (1 / rate + rest), _BLUR) / (1 - share)
    log_rates = np.append(base.log_rates + np.log(interval / wanted), np.log(rate))

    moves, arrivals = np.pad(base.moves, (0, added)), np.pad(base.arrivals, (0, added))
    arrivals[:, old] = arrivals.sum(1) * share / (1 - share) / count
    arrivals[old, old] = 1
    if rest:
        log_rates = np.append(log_rates, -np.log(rest * count))
        arrivals[old, -1], arrivals[-1, :old] = 1 / count, landing / landing.sum()
    else:
        arrivals[old, :old] = landing / landing.sum() / count
    totals = (moves + arrivals).sum(1, keepdims=True)
    return Jumps(log_rates, moves / totals, arrivals / totals)


def _visits(model: Jumps) -> np.ndarray:
    """The share of all jumps that leave each phase."""
    jumps = model.moves + model.arrivals
    return np.linalg.solve((np.eye(len(jumps)) - jumps + 1).T, np.ones(len(jumps)))


def _branches(turn: int, order: int) -> int:
    """1, m, 2, m - 1, ...: the extremes first, since there may be fewer starts than phases."""
    return order - (turn // 2) % order if turn % 2 else 1 + (turn // 2) % order


def _partition(random: Generator, order: int, parts: int) -> np.ndarray:
    """The part that each of the phases in a row belongs to. None is empty."""
    return np.sort(np.append(np.arange(parts), random.integers(parts, size=order - parts)))


def _scales(random: Generator, times: np.ndarray, count: int) -> np.ndarray:
    """Rising time scales: the means of `count` slices of the times, cut at random.

    Slices that hold equal shares of the time, not of the count, would single out the tail. The
    cuts are drawn from a random blend of the two.
    """
    elapsed = np.append(0, np.cumsum(times))
    blend = random.random()
    measure = blend * elapsed / elapsed[-1] + (1 - blend) * np.linspace(0, 1, len(elapsed))
    cuts = np.searchsorted(measure, (np.arange(1, count) + random.uniform(-0.5, 0.5)) / count)
    low = np.minimum(np.append(0, cuts), len(times) - 1)
    high = np.maximum(np.append(cuts, len(times)), low + 1)
    return (elapsed[high] - elapsed[low]) / (high - low)
