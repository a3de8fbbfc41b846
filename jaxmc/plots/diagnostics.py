"""Whether to trust a result: how an iteration converged, and a fitted model beside its data."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmc.core.arrays import epsilon
from jaxmc.equations import History
from jaxmc.fitting import Fit
from jaxmc.fitting.data import require_variation
from jaxmc.plots.canvas import (
    DASHES,
    Axes,
    count_in_whole_numbers,
    finish,
    labelled,
    new_axes,
    plain,
)
from jaxmc.processes.law import Law
from jaxmc.processes.measured import as_times

_MARKERS = "os^vD"


_POINTS = 200
# Longer lags than this share of the data have too few pairs to estimate a correlation.
_LAG_SHARE, _MOST_LAG = 0.1, 1000


def convergence(histories: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the residual after each step, from what `solve_history` returns.

    A logarithmic scale has no place for 0, so residuals are drawn no lower than half a rounding.

    Example:
        >>> from jaxmc import plots
        >>> history = jaxmc.solve_history(np.array([0.4, 0.3, 0.3]).reshape(3, 1, 1))
        >>> plots.convergence(history).get_yscale()
        'log'
    """
    histories = labelled(histories, History, "the result of solve_history")
    ax = ax or new_axes()[0]
    for (label, history), marker in zip(histories.items(), itertools.cycle(_MARKERS)):
        residuals = np.asarray(history.residuals)
        if residuals.ndim != 1:
            raise ValueError("this History holds a batch of solves; draw one member at a time")
        if not history.solution.converged:
            label = f"{label} (not converged)".lstrip()
        shown = np.maximum(residuals, epsilon(residuals.dtype) / 2)
        ax.semilogy(shown, marker=marker, markersize=4, label=plain(label))
    count_in_whole_numbers(ax)
    return finish(ax, "step", "residual")


_DATA: dict[str, Any] = {"color": "0.7", "label": "data"}


def fit_against_data(
    models: Any, data: Any, *, axes: Sequence[Axes] | None = None
) -> tuple[Axes, ...]:
    """Draw the tail of the times, and beside it their autocorrelation if a model is a `MAP`.

    `models` may hold fits, their models, or any laws. `axes` needs one entry for each panel.

    Example:
        >>> from jaxmc import plots
        >>> len(plots.fit_against_data(jaxmc.exponential(1.0), [0.2, 0.9, 2.1]))
        1
    """
    models = labelled(models, Fit | Law, "a fit, a MAP or a law")
    models = {k or "model": m.model if isinstance(m, Fit) else m for k, m in models.items()}
    times = as_times(data, "data")
    require_variation(times, "data")
    count = 1 + any(hasattr(model, "autocorrelation") for model in models.values())
    axes = new_axes(count) if axes is None else list(axes)
    if len(axes) != count:
        raise ValueError(f"these models need {count} axes, got {len(axes)}")
    _draw_tails(axes[0], models, times)
    if count == 2:
        _draw_correlations(axes[1], models, times)
    return tuple(axes)


def _draw_tails(ax: Axes, models: dict[str, Any], times: np.ndarray) -> None:
    ordered = np.sort(times)
    t = np.geomspace(
        min(np.quantile(times[times > 0], 0.01), ordered[-1] / 10), ordered[-1], _POINTS
    )
    above = 1 - np.searchsorted(ordered, t, side="right") / len(times)
    ax.plot(t, above, linewidth=4, **_DATA)
    for (label, model), dashes in zip(models.items(), itertools.cycle(DASHES)):
        ax.plot(t, model.sf(t), linestyle=dashes, label=plain(label))
    ax.set(xscale="log", yscale="log", ylim=(0.5 / len(times), 1.5))
    finish(ax, "time t", "P(time > t)")


def _draw_correlations(ax: Axes, models: dict[str, Any], times: np.ndarray) -> None:
    longest = int(np.clip(_LAG_SHARE * len(times), 1, _MOST_LAG))
    lags = np.unique(np.geomspace(1, longest, _POINTS // 4).round().astype(int))
    centred = times - times.mean()
    sample = [centred[:-lag] @ centred[lag:] / (centred @ centred) for lag in lags]
    ax.plot(lags, sample, "o", markersize=4, **_DATA)
    for (label, model), dashes in zip(models.items(), itertools.cycle(DASHES)):
        values = model.autocorrelation(lags) if hasattr(model, "autocorrelation") else 0 * lags
        ax.plot(lags, values, linestyle=dashes, label=plain(label))
    ax.set_xscale("log")
    finish(ax, "lag", "autocorrelation")
