"""A fitted model beside the data that it came from."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmc.fitting import Fit
from jaxmc.fitting.data import require_variation
from jaxmc.plots.canvas import DASHES, Axes, finish, labelled, new_axes, plain
from jaxmc.processes.law import Law
from jaxmc.processes.measured import as_times

_POINTS = 200
# Longer lags than this share of the data have too few pairs to estimate a correlation.
_LAG_SHARE, _MOST_LAG = 0.1, 1000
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
