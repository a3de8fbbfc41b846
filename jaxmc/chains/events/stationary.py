"""The steady state of a chain of events.

The rates are frozen from one level up (Neuts and Rao, 1990), which changes nothing if they repeat
there anyway. G or R then gives the returns by way of the endless part, and the lower levels are
censored one by one.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.chains.censoring import level_vectors
from jaxmc.chains.chain import bottom_vector, steady
from jaxmc.chains.events.law import ChainLaw, Masses, Support
from jaxmc.chains.events.moves import Dynamics
from jaxmc.chains.events.structure import (
    Listing,
    Structure,
    drift_ratios,
    drifts_from,
    find_structure,
    longest_jumps,
    rate_status,
    require_small,
)
from jaxmc.chains.non_skip_free import grouped, require_small_groups
from jaxmc.chains.qbd import stable_g
from jaxmc.core import checks
from jaxmc.core.arrays import epsilon, namespace, sum_tolerance
from jaxmc.core.compiling import in_two_stages
from jaxmc.core.kernels import kernel
from jaxmc.core.limits import MAX_ENTRIES
from jaxmc.core.status import (
    ConvergenceError,
    Status,
    UnstableError,
    first_failure,
    has_failed,
    is_traced,
    known,
    nan_unless,
)
from jaxmc.distributions.tail import Tail
from jaxmc.equations import solve_g, solve_r
from jaxmc.linalg import binary, with_diagonal
from jaxmc.linalg.banded import Band, eliminate

# Where the rates repeat only high up, the levels below are all taken if their blocks have no more
# entries than this, which is a fraction of a second. Otherwise the mass decides how many are.
_AFFORDABLE = 2**22
# The entries of a first try, which take a millisecond, and its fewest and most levels.
_FIRST_ENTRIES, _FEWEST_FIRST, _MOST_FIRST = 2**15, 32, 1024
# Each length is compiled anew, so few should be tried. The last takes a second with one phase.
_GROWTH, _MOST_LEVELS = 4, 2**20
# The pairs of a state and an event that are compared for the sake of the mass that they hold.
_MOST_COMPARED = 2**23

_NAMES = {
    (False, False): "QBD",
    (True, False): "M/G/1-type",
    (False, True): "GI/M/1-type",
    (True, True): "non-skip-free",
}
LEVEL_DEPENDENT, FINITE = "level-dependent", "finite"


class Repetition(NamedTuple):
    """How a chain goes on above its lowest levels.

    Attributes:
        up: The most levels that it rises in one move there, and `down` that it falls.
        phases: The states at each of those levels.
        fewest: The least level at which its rates can be frozen.
        level: That from which they are seen to repeat, or infinity.
        is_hidden: Whether a trace hides some rates that may depend on the level.
    """

    up: int
    down: int
    phases: int
    fewest: int
    level: float
    is_hidden: bool

    @classmethod
    def of(cls, structure: Structure) -> "Repetition":
        """That of a structure which is not finite."""
        probe, phases = structure.probe, structure.recurrent[-1]
        last = probe.consecutive - 1
        highest = np.outer(probe.levels == last, phases)
        up, down = longest_jumps(probe.transitions(highest), probe.space)
        differs, at_all = structure.differences(last)
        level = np.flatnonzero(differs).max(initial=-1) + 1
        fewest = max(len(structure.recurrent) + down - 2, 1)
        level = math.inf if level >= last else max(int(level), fewest)
        return cls(up, down, int(phases.sum()), fewest, level, is_traced(at_all))

    @property
    def name(self) -> str:
        """The field's name for such a chain."""
        return LEVEL_DEPENDENT if self.level == math.inf else _NAMES[self.up > 1, self.down > 1]

    def levels_within(self, entries: int) -> int:
        """The levels whose blocks have so many entries."""
        return entries // (max(self.up, self.down) * self.phases**2)

    def first_length(self) -> int:
        """The levels to treat one by one at the first try."""
        usual = 2 ** int(math.log2(self.levels_within(_FIRST_ENTRIES) + 1))
        usual = max(min(max(usual, _FEWEST_FIRST), _MOST_FIRST, self.longest()), self.fewest)
        if self.level > max(self.levels_within(_AFFORDABLE), usual):
            return usual
        return max(int(self.level), usual if self.is_hidden else 0)

    def longest(self) -> int:
        """The most that are tried unasked."""
        return min(self.levels_within(MAX_ENTRIES) - self.up - 1, _MOST_LEVELS)


class _Outlook(NamedTuple):
    """What lies above the level at which the rates are frozen.

    Attributes:
        change: The first level that may have other rates, or infinity.
        rising: The highest level seen at which the chain drifts up, or -1.
        drift: The ratio of rises to falls at the highest level seen.
    """

    change: Any = math.inf
    rising: Any = -1.0
    drift: Any = 0.0


class _Steady(NamedTuple):
    masses: Masses
    drift: Array
    reach: Array  # the levels of the tail that hold mass

    @property
    def status(self) -> Status:
        return self.masses.status


def stationary(dynamics: Dynamics, start: int, terms: int | None) -> ChainLaw:
    """The work of `MarkovChain.stationary`."""
    structure, levels = find_structure(dynamics, start), terms or 0
    while True:
        if structure.is_finite:
            law, solved = _attempt(structure, None, _Outlook(), FINITE)
            break
        repetition, dynamics = Repetition.of(structure), structure.dynamics
        period, probed = dynamics.space.period, structure.probe.consecutive
        least = repetition.first_length() if terms is None else repetition.fewest
        length = max(-(-levels // period), least)
        if length + 2 > probed:
            structure = find_structure(dynamics, start, length + length // 4 + 2)
            continue
        is_exact = length >= repetition.level and not repetition.is_hidden
        outlook = _Outlook() if is_exact else _outlook(structure, length)
        law, solved = _attempt(structure, length, outlook, repetition.name)
        if (values := known((solved.status, solved.reach, outlook))) is None:
            break
        status, reach, outlook = jax.device_get(values)
        longest = min(repetition.longest(), dynamics.most_levels * 3 // 4)
        compared = _MOST_COMPARED // (dynamics.kinds * dynamics.space.width)
        if status == Status.TRUNCATED and terms is None and length < longest:
            longer = max(_GROWTH * length, 2 * int(outlook.rising))
            levels = period * int(min(longer, max(repetition.level, length + 1), longest))
            continue
        # A change may hide between the probe's far levels, where mass lies or would drift to.
        wanted = min(length + int(reach), compared) if status.ok else compared
        is_in_doubt = outlook.change >= probed and (status.ok or status == Status.UNSTABLE)
        if not is_in_doubt or structure.goes_on_alike(wanted):
            break
        structure = find_structure(dynamics, start, wanted)
    if has_failed(law.status, solved):
        raise _failure(law, float(solved.drift), dynamics.space.names[0])
    return law


def _outlook(structure: Structure, length: int) -> _Outlook:
    """Compare the rates at every level of the probe, and find the drifts if any may differ."""
    levels = structure.probe.levels
    after_last_equal = np.where(levels > length, np.roll(levels, 1) + 1, np.inf).astype(np.float32)
    change = _first(structure.differences(length)[1], after_last_equal)
    if not is_traced(change) and change == np.inf:
        return _Outlook()
    wanted = change < np.inf
    drifts = drifts_from(structure.dynamics, length + 1, structure.recurrent[-1], wanted)
    greatest = drifts.greatest if is_traced(drifts.greatest) else np.asarray(drifts.greatest)
    rising, drift = _far_drift(greatest, drifts.levels.astype(np.float32))
    return _Outlook(change, np.float32(length) if drifts.strays else rising, drift)


@checks.builder
def _first(differs: Any, levels: Any) -> Any:
    return namespace(differs, levels).where(differs, levels, np.inf).min()


@checks.builder
def _far_drift(drifts: Any, levels: Any) -> tuple[Any, Any]:
    xp = namespace(drifts, levels)
    last = xp.where(xp.isnan(drifts), -1, levels).argmax()
    return xp.where(_is_rising(drifts), levels, -1).max(), drifts[last]


def _is_rising(drift: Any) -> Any:
    return drift >= 1 - sum_tolerance(drift.dtype)


class _Shapes(NamedTuple):
    """The sizes of a solve.

    Attributes:
        band: The levels that are censored. In an endless chain the last is the first of the tail.
        bottom: The states of the lowest.
        repeating: The jumps and the phases of the levels above, or None.
        lowest: The level at which the band begins.
    """

    band: Band
    bottom: int
    repeating: Band | None
    lowest: int


class _Indices(NamedTuple):
    """Positions in the band: of the moves' two ends, and of the states that the law lists.

    If the block down is thin, `rows` or `columns` says where it is not 0.
    """

    sources: Any
    targets: Any
    listed: Any
    is_padding: Any
    rows: Any = None
    columns: Any = None


def _attempt(
    structure: Structure, length: int | None, outlook: _Outlook, name: str
) -> tuple[ChainLaw, _Steady]:
    """Solve with the rates frozen from the level `length` up, or with all levels if it is None."""
    dynamics, present = structure.dynamics, structure.recurrent
    space, rows = dynamics.space, np.arange(len(present) - 1 if length is None else length + 1)
    moves = dynamics.moves(len(rows))
    if length is not None:
        # The levels go on until all those from which the last can be reached are frozen.
        own = moves.transitions(present[np.minimum(rows, len(present) - 1)])
        rows = np.arange(length + longest_jumps(own, space)[0] + 1)
    present = present[np.minimum(rows, len(present) - 1)]
    listing = Listing.of(space, present)
    require_small(Band(len(listing.present), listing.width, 1, 1), space)
    found = moves.transitions(present, np.minimum(rows, len(moves.levels) - 1))
    found = found.select(np.argsort(found.sources, kind="stable"))
    require_small(band := listing.band(found), space)

    states = listing.states
    in_tail = states >= (np.inf if length is None else rows[-1] * space.width)
    ends = listing.positions(found.sources), listing.positions(found.targets)
    indices = _Indices(*ends, listing.positions(states[~in_tail]), listing.is_padding)
    repeating = None
    if length is not None:
        is_last = found.sources >= rows[-1] * space.width
        repeating = Band(1, int(in_tail.sum()), *longest_jumps(found.select(is_last), space))
        group = min(repeating.up, repeating.down)
        require_small_groups(group, repeating.up + repeating.down + 1, repeating.width)
        indices = _with_thin_side(
            indices, is_last & (ends[1] < ends[0] - ends[0] % band.width), band
        )
    shapes = _Shapes(band, int(listing.present[0].sum()), repeating, listing.lowest)
    solve = functools.partial(_solve, indices=indices, outlook=outlook, shapes=shapes)
    solved = in_two_stages(solve, moves.rates(found))
    support = Support(
        space,
        events=tuple(moves.events),
        moves=found,
        frozen=length,
        is_bounded=length is None,
        states=states[~in_tail],
        tail_states=states[in_tail],
        tail_phases=np.arange(in_tail.sum(), dtype=np.int32),
    )
    terms = space.period * (len(rows) if length is None else length)
    return ChainLaw(name, terms, support, solved.masses), solved


def _with_thin_side(indices: _Indices, is_fall: Any, band: Band) -> _Indices:
    rows, columns = (np.unique(ends[is_fall] % band.width) for ends in indices[:2])
    if len(rows) < len(columns):
        return indices._replace(rows=rows)
    return indices._replace(columns=columns)


@kernel
def _solve(rates: Array, indices: _Indices, outlook: _Outlook, *, shapes: _Shapes) -> _Steady:
    band, repeating, given, dtype = shapes.band, shapes.repeating, rate_status(rates), rates.dtype
    # A power of 2 near the fastest rate is the unit, which keeps the derivatives in range.
    scaled = rates * binary.power_of_two(-binary.exponent(rates.max(initial=0)), dtype)
    status, fill, drift = given, None, jnp.zeros((), dtype)
    if repeating is not None:
        status, fill, drift = _endless_part(given, scaled, indices, band, repeating)
    # Level 0 has nowhere to fall to.
    unused = indices.is_padding | (jnp.arange(band.size) < band.width)
    blocks = band.blocks(indices.sources, indices.targets, scaled)
    factors, bottom = eliminate(band, blocks, unused, fill=fill)
    status, pi0 = bottom_vector(status, bottom[: shapes.bottom, : shapes.bottom])
    ratios = factors.ratios.reshape(band.levels, band.up, band.width, band.width)
    vectors, window = level_vectors(pi0, ratios[1 : None if repeating is None else -1])
    total, tail, lost, reach = vectors.sum(), None, jnp.zeros((), dtype), jnp.zeros((), dtype)
    if repeating is not None:
        m, up = repeating.width, repeating.up
        tail = Tail.of(ratios[-1, :up, :m, :m], jnp.eye(m, dtype=dtype)).fed_by(window[:up, :m])
        total += tail.total().sum()
        tail = tail.with_source(tail.source / total)
    status = first_failure(status, ((total > 0) & (total < jnp.inf), Status.BREAKDOWN))
    vectors /= total
    if tail is not None:
        fixed = lax.stop_gradient(tail)
        change = (outlook.change - shapes.lowest) * jnp.ones((), dtype)
        lost = jnp.where(jnp.arange(len(vectors)) >= change, vectors.sum(1), 0).sum()
        decays = jnp.maximum(change - len(vectors), 0) / fixed.length_scale()
        lost = lax.stop_gradient(lost + fixed.total().sum() * jnp.exp(-decays)).astype(dtype)
        lost, reach = jnp.where(status.ok, lost, 1), fixed.reach()
        # If other rates follow, the frozen chain's failure says nothing about the true one.
        is_exact, drift_far_up = change == jnp.inf, jnp.asarray(outlook.drift, dtype)
        is_enough = (lost <= epsilon(dtype)) & (outlook.rising < 0)
        status = first_failure(
            given,
            (~_is_rising(drift_far_up), Status.UNSTABLE),
            (is_exact | is_enough, Status.TRUNCATED),
            status,
        )
        drift = jnp.where(is_exact, drift, drift_far_up)
    weights = None if tail is None else jnp.ones(len(tail.visits), dtype)
    listed, tail = nan_unless(status.ok, (vectors.ravel()[indices.listed], tail))
    return _Steady(Masses(status, lost, listed, rates, tail, weights), drift, reach)


def _endless_part(
    status: Status, rates: Array, indices: _Indices, band: Band, repeating: Band
) -> tuple[Status, Array, Array]:
    """Whether the repeating blocks are stable, the fill that they leave, and their drift.

    The levels are grouped by the shorter of the two jumps, for G if it is that down, or else for R.
    """
    _, m, up, down = repeating
    (source, i), (target, j) = (jnp.divmod(x, band.width) for x in indices[:2])
    kind = jnp.where(source == band.levels - 1, down + target - source, up + down + 1)
    A = jnp.zeros((up + down + 1, m, m), rates.dtype).at[kind, i, j].add(rates, mode="drop")
    A = A.at[down].set(with_diagonal(A[down], A[:down].sum((0, 2)) + A[down + 1 :].sum((0, 2))))
    jumps, flows = np.arange(-down, up + 1).astype(A.dtype), A.sum(2)
    drift = drift_ratios(A.sum(0), jumps.clip(0) @ flows, (-jumps).clip(0) @ flows).max()
    status = first_failure(status, (drift < 1 - sum_tolerance(A.dtype), Status.UNSTABLE))
    if down == 1:
        eye, rows, columns = jnp.eye(m, dtype=A.dtype), indices.rows, indices.columns
        factors = (A[0][:, columns], eye[columns]) if rows is None else (eye[:, rows], A[0][rows])
        status, G = stable_g(status, A, *factors)
        fill = _fill(A[2:], G)
    elif down <= up:
        solution = solve_g(grouped(A, down), continuous=True)
        status, fill = first_failure(status, steady(solution)), _fill(A[down + 1 :], solution.value)
    else:
        solution = solve_r(grouped(A[::-1].mT, up).mT, continuous=True)
        status = first_failure(status, steady(solution))
        fill = _fill(A[down - 1 :: -1].mT, solution.value.T).T
    padding = ((0, 0), (0, band.width - m)) * 2
    fill = jnp.pad(fill.reshape(up, m, down, m), padding).reshape(up * band.width, -1)
    return status, fill, drift


def _fill(rises: Float[Array, "up m m"], G: Array) -> Float[Array, "up*m down*m"]:
    """Block (i, j): from i levels under some level, past it, and first back j levels under it.

    G is that of the grouped levels. For R, all the matrices are transposed and up is down.
    """
    m = rises.shape[1]
    falls = G[:m].reshape(m, -1, m)[:, ::-1].reshape(m, -1)

    def approach(farther: Array, direct: Array) -> tuple[Array, Array]:
        return (jnp.pad(farther[:, m:], ((0, 0), (0, m))) + (direct + farther[:, :m]) @ falls,) * 2

    return lax.scan(approach, jnp.zeros_like(falls), rises, reverse=True)[1].reshape(-1, len(G))


def _failure(law: ChainLaw, drift: float, level: str) -> ValueError:
    if law.status == Status.UNSTABLE:
        return UnstableError(
            f"the chain has no steady state: once {level} is large, it rises {drift:.6g} times as "
            "fast as it falls, and that must be below 1. transient() and time_until() need none"
        )
    if law.status == Status.TRUNCATED:
        lost = float(law.lost_mass)
        cause = (
            f"they hold a probability of {lost:.3g}" if lost < 1 else "the chain drifts up there"
        )
        if lost <= epsilon(law.lost_mass.dtype):
            cause = "the chain may drift up among them"
        return ValueError(
            f"the levels of {level} from {law.terms:,} up do not all have the same rates, and "
            f"{cause}; pass a larger terms= to stationary(), or give {level} a bound"
        )
    if law.status == Status.NOT_FINITE:
        return ValueError(
            f"a rate is too large for {law.lost_mass.dtype}; use a shorter unit of time"
        )
    return ConvergenceError(
        f"the steady state could not be found in {law.lost_mass.dtype}: some state takes too long "
        f"to reach the lowest level of {level}. {law.status}"
    )
