"""The ways in which people keep A_0, ..., A_N in one array."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxmc.files.choices import Layout

# Rows typed to three decimals still come this close to their sum.
_ROUGHLY = 0.01


def arrange(array: NDArray[Any], layout: Layout | None, usual: Layout) -> NDArray[Any]:
    """The blocks, with shape (N + 1, m, m).

    Only an m x m x m array fits two layouts. It is read in the one whose rows sum as a Markov
    chain's do, and in the `usual` one of its file format if that does not decide.
    """
    readings = _readings(np.atleast_2d(array))
    if layout is not None:
        if layout not in readings:
            raise ValueError(f"an array of shape {array.shape} does not have the layout {layout!r}")
        return readings[layout]
    if not readings:
        raise ValueError(
            f"got shape {array.shape}, which is not two or more square blocks: expected "
            "m x m(N+1) side by side, m(N+1) x m stacked, (N+1) x m x m or m x m x (N+1)"
        )
    return readings[max(readings, key=lambda name: (_is_markov(readings[name]), name == usual))]


def _readings(array: NDArray[Any]) -> dict[Layout, NDArray[Any]]:
    readings: dict[Layout, NDArray[Any]] = {}
    if array.ndim == 3:
        readings = {"blocks-first": array, "blocks-last": np.moveaxis(array, 2, 0)}
    elif array.ndim == 2 and array.size:
        rows, columns = array.shape
        if columns % rows == 0:
            readings["side-by-side"] = array.reshape(rows, -1, rows).swapaxes(0, 1)
        if rows % columns == 0:
            readings["stacked"] = array.reshape(-1, columns, columns)
    return {name: a for name, a in readings.items() if len(a) > 1 and a.shape[1] == a.shape[2] > 0}


def _is_markov(blocks: NDArray[Any]) -> bool:
    """Whether the rows sum to 1, or to 0 with negative entries on the diagonals alone."""
    if not np.isfinite(blocks).all() or (blocks[:, ~np.eye(blocks.shape[1], dtype=bool)] < 0).any():
        return False
    target = 0 if (blocks < 0).any() else 1
    return bool((abs(blocks.sum((0, 2)) - target) <= _ROUGHLY * abs(blocks).sum((0, 2))).all())
