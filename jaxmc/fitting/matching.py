"""Fitting through the queue: a likelihood with a penalty for missing the replayed waits.

Waits at high load come from long spells of overload. These are few, so the likelihood barely sees
them and would not spend a phase on one. Most starts therefore add such a phase to a smaller fit.

The search knows only one exponential server, which keeps it to one small program. Any other queue
is reached by moving the aims of that server until the real queue meets its targets.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmc.compiling import kernel
from jaxmc.fitting.data import Grid
from jaxmc.fitting.families import Form, Jumps, map_blocks
from jaxmc.fitting.grid_likelihood import Trace, blocks_loss
from jaxmc.fitting.ladder import MAPS, Ladder
from jaxmc.fitting.search import SCREENING_SEGMENTS, Found, Search
from jaxmc.fitting.starts import with_silence, with_spell
from jaxmc.fitting.targets import Targets
from jaxmc.fitting.waits import log_ratios
from jaxmc.linalg import pivoted_inverse
from jaxmc.optimize.descent import Objective
from jaxmc.processes import MAP

# Penalties are in log-likelihood for each interval, where about 0.01 separates one local optimum
# from the next. Missing every wait that was asked for by 3.5% costs that much.
_WEIGHT = 8.0
# So does missing any one of them by 0.7% more than this allowance.
_ALLOWANCE, _EXCESS_WEIGHT = 0.02, 200.0
# Between them the allowance is wider, and 2% more costs the same.
_ALLOWANCE_BETWEEN, _EXCESS_WEIGHT_BETWEEN = 0.08, 25.0
# Beyond this excess the cost levels off, so a model that is too small still meets what was asked.
_HOPELESS = 0.05
# A trace is no evidence for spells longer than itself, and left free they lengthen without end.
# A memory as long as the trace costs the same 0.01.
_MEMORY_WEIGHT = 0.01
# The penalty makes a narrow valley, along which the last 0.1 of likelihood takes half the steps.
_NO_GAIN = 1e-7
# Likelihood fits that serve only as starts need not converge, and get this share of the starts.
_ROUGH_STEPS, _ROUGH_SHARE = 60, 1 / 4
# Random spells that are tried for each one that becomes a start.
_CANDIDATES = 8
# The aims are moved at most so often, and no more once they would all move by less than this.
_CORRECTIONS, _SETTLED = 5, 0.01


class Aims(NamedTuple):
    """The waits to reach at one exponential server, for a trace of this span."""

    loads: Float[np.ndarray, " loads"]
    waits: Float[np.ndarray, " loads"]
    is_asked: Bool[np.ndarray, " loads"]
    q: float | None
    span: float
    # Without the penalty, the same program finds the likelihood fits that the starts are made of.
    in_force: bool
    firmness: float = 1.0


class Match(NamedTuple):
    """A MAP of rate 1, and its waits beside those of the trace, at all the loads of the targets."""

    model: MAP
    found: Found
    reached: Float[np.ndarray, " loads"]
    replayed: Float[np.ndarray, " loads"]


@dataclasses.dataclass(frozen=True)
class Matching:
    """A trace of mean interval 1, as it is and binned, and what is to be matched."""

    intervals: np.ndarray
    trace: Trace
    targets: Targets
    order: int

    def fit(
        self,
        run: Search,
        random: np.random.Generator,
        scales: np.ndarray,
        starts: int,
        key: PRNGKeyArray,
    ) -> Match:
        """The MAP that best balances likelihood and waits."""
        targets, run = self.targets, dataclasses.replace(run, no_gain=_NO_GAIN)
        replayed = waits = targets.replayed(self.intervals, key)
        if not targets.is_plain:
            # Where this is 0, any small positive aim will do to begin with.
            waits = np.maximum(targets.replayed_plainly(self.intervals, key), targets.loads**2)
        is_asked = np.isin(targets.loads, targets.asked)
        aims = Aims(targets.loads, waits, is_asked, targets.q, float(len(self.intervals)), True)

        excerpt = self.trace.excerpt(SCREENING_SEGMENTS)
        points = self._starts(run, random, scales, starts, excerpt, aims)
        found = run(self._objective(excerpt, aims), points, "waits", keep=starts)
        if excerpt is not self.trace:
            found = run(self._objective(self.trace, aims), [found.point], "waits, whole trace")

        matches = []
        for remaining in range(_CORRECTIONS, -1, -1):
            D0, D1, ratios = map(
                np.asarray, _outcome(found.point, self.trace.grid, self._form, aims)
            )
            model, plain = MAP(D0, D1), aims.waits * np.exp(ratios)
            reached = plain if targets.is_plain else targets.predicted(model)
            matches.append(Match(model, found, reached, replayed))
            waits = _corrected(plain, reached, replayed)
            if not remaining or np.abs(np.log(waits / aims.waits)).max() < _SETTLED:
                break
            aims = aims._replace(waits=waits)
            found = run(self._objective(self.trace, aims), [found.point], "waits, corrected")
        return min(matches, key=lambda match: np.sum((match.reached / replayed - 1) ** 2))

    @property
    def _form(self) -> Form:
        return Form(self.order, keeps_rate=True)

    def _objective(self, trace: Trace, aims: Aims) -> Objective:
        return Objective(matching_loss, (trace, self._form, aims))

    def _starts(
        self,
        run: Search,
        random: np.random.Generator,
        scales: np.ndarray,
        starts: int,
        trace: Trace,
        aims: Aims,
    ) -> list[np.ndarray]:
        """The likeliest MAP as it is, and smaller ones with spells of overload added."""

        def likelihood(order: int) -> Objective:
            return Objective(
                matching_loss, (trace, Form(order, True), aims._replace(in_force=False))
            )

        ladder = Ladder(MAPS._replace(highest_rung=self.order), self.order, likelihood, scales)
        run = dataclasses.replace(run, max_steps=min(run.max_steps, _ROUGH_STEPS))
        rungs = ladder.climb(run, random, self.order, max(int(starts * _ROUGH_SHARE), 4))
        fits = [ladder.model(rung) for rung in rungs]

        def spell(model: Jumps) -> Jumps:
            low, high = 0.8 / aims.loads[-1], 3 / aims.loads[0]
            rate = low * (high / low) ** random.random()
            count = min(1 + aims.waits.max() * 30 ** random.uniform(-0.5, 1), aims.span)
            return with_spell(random, model, rate, count, share=0.5 * 0.02 ** random.random())

        models = [fits[-1]]
        for turn in range(_CANDIDATES * starts * (self.order > 1)):
            if self.order < 3 or turn % 3 == 0:
                models.append(spell(fits[-2]))
            elif turn % 3 == 1:
                models.append(spell(spell(fits[-3])))
            else:
                model = spell(fits[-3])
                length = 1 / model.arrivals[-1, :-1].sum()
                models.append(with_silence(model, length * random.uniform(0.3, 1.5)))
        return [model.point(self.order) for model in models]


def matching_loss(point: Array, trace: Trace, form: Form, aims: Aims) -> Array:
    """Minus the log-likelihood for each interval, plus the penalties.

    The first two are on the log-ratios of the waits to their aims. The last is the square of
    Kemeny's constant, the sum of the relaxation times of the phase, over the trace's span.
    """
    phases, D0, D1 = map_blocks(point, trace.grid, form)

    def penalty() -> Array:
        misses = jnp.abs(log_ratios(phases, D0, D1, aims.loads, aims.waits, aims.q))
        excess = jnp.maximum(misses - jnp.where(aims.is_asked, _ALLOWANCE, _ALLOWANCE_BETWEEN), 0)
        weights = jnp.where(aims.is_asked, _EXCESS_WEIGHT, _EXCESS_WEIGHT_BETWEEN)
        memory = jnp.trace(pivoted_inverse(phases - (D0 + D1))) - 1
        return (
            _WEIGHT * jnp.mean(misses**2, where=aims.is_asked)
            + aims.firmness * _HOPELESS**2 * weights @ jnp.log1p((excess / _HOPELESS) ** 2)
            + _MEMORY_WEIGHT * (memory / aims.span) ** 2
        )

    return blocks_loss(phases, D0, D1, trace) + lax.cond(aims.in_force, penalty, lambda: 0.0)


@kernel
def _outcome(point: Array, grid: Grid, form: Form, aims: Aims) -> tuple[Array, Array, Array]:
    phases, D0, D1 = map_blocks(point, grid, form)
    return D0, D1, log_ratios(phases, D0, D1, aims.loads, aims.waits, aims.q)


def _corrected(plain: np.ndarray, reached: np.ndarray, replayed: np.ndarray) -> np.ndarray:
    """The wait at one exponential server at which the real queue should meet its target."""
    return plain * replayed / np.maximum(reached, 1e-300)
