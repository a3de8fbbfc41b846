"""The blocks A_0, ..., A_N of a chain, from a file, in any of the usual layouts."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxmc.files.arrays import is_matlab, matlab_variables, numpy_variables
from jaxmc.files.cells import CellKind, plain_numbers, quote
from jaxmc.files.choices import Layout
from jaxmc.files.disk import Source, decode, name_of, naming, read_bytes
from jaxmc.files.table import extent, find_table
from jaxmc.files.workbook import read_worksheet

# Three times the entries of eleven blocks of order 1,000, which need about 4 GB to solve.
MAX_ENTRIES = 2**25

# A line such as "A1 =" between stacked blocks, or Octave's "# name: A1".
_LABEL = re.compile(r"(?m)^[#% \t]*(?:name: )?A_?(-?\d+)[ \t=:,;]*$")

# Rows typed to three decimals still come this close to their sum.
_ROUGHLY = 0.01


def read_blocks(
    path: Source,
    *,
    variable: str | Sequence[str] | None = None,
    layout: Layout | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> NDArray[np.floating[Any]]:
    """Read blocks from a .npy, .npz, MATLAB, .xlsx or text file, with shape (N + 1, m, m).

    The format is told from the content, which is never unpickled. Whatever is left as None is
    worked out from the file, and a `ValueError` names the option to pass if the file can be read
    in two ways. The limits are 2^25 entries and 512 MiB.

    Args:
        variable: In a file with several arrays, the name of the one that holds the blocks, or
            one name for each block, in order.
        layout: "side-by-side" for [A0 A1 ... AN], "stacked" for one block above the next,
            "blocks-first" for (N + 1, m, m), or "blocks-last" for MATLAB's m x m x (N + 1).
        separator: One character. A space stands for any run of blanks.
        decimal: The decimal mark, "." or ",".
        sheet: The name of a workbook's sheet. The default is the first that holds data.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "blocks.csv")
        ...     _ = path.write_text("0.5,0.25,0.25")
        ...     jaxmc.read_blocks(path).shape
        (3, 1, 1)
    """
    with naming(path):
        data, suffix = read_bytes(path), Path(name_of(path)).suffix.lower()
        from_matlab = is_matlab(data, suffix)
        variables = matlab_variables(data) if from_matlab else numpy_variables(data)
        worksheet = read_worksheet(data, sheet, decimal=decimal)
        if variables is not None:
            value = _select(variables, variable)
        elif data.startswith(b"\x80"):
            raise ValueError("this is a pickle, and loading one can run code; use numpy.save")
        elif variable is not None:
            raise ValueError("variable= applies to .npz and .mat files, but this is a table")
        elif worksheet:
            value = _read_text(worksheet.text, "\t", decimal)
        else:
            value = _read_text(decode(data), separator, decimal)
        if isinstance(value, list):
            return _arrange(_stack(value), "blocks-first", "blocks-first")
        return _arrange(_dense(value), layout, "blocks-last" if from_matlab else "blocks-first")


def _select(variables: dict[str, Any], wanted: str | Sequence[str] | None) -> Any:
    """The array that holds all the blocks, or a list of the blocks."""
    names = [wanted] if isinstance(wanted, str) else list(wanted or _guess_names(variables))
    if names and all(name in variables for name in names):
        return variables[names[0]] if len(names) == 1 else [variables[name] for name in names]
    missing = [name for name in names if name not in variables]
    trouble = f"there is no array {missing[0]!r}" if missing else "cannot tell which are the blocks"
    listed = ", ".join([*map(quote, list(variables)[:12]), *["..."] * (len(variables) > 12)])
    raise ValueError(
        f"{trouble}; pass variable= with a name, or one for each block, from: {listed or 'none'}"
    )


def _guess_names(variables: dict[str, Any]) -> list[str]:
    names = [name for name, value in variables.items() if not _is_note(value)] or list(variables)
    if len(names) == 1:
        return names
    # A stray Am1 or A_1 beside A0 and A1 may be the block for a step down.
    family = [name for name in names if re.fullmatch(r"(?i)(.*\.)?a[a-z_-]*\d+", name)]
    prefix = family[0].rstrip("0123456789") if family else ""
    numbered = [f"{prefix}{i}" for i in range(len(family))]
    whole = [name for name in names if re.fullmatch(r"(?i)(.*\.)?(a|blocks)", name)]
    # Beside A0, A1 and A2, a square A is their sum.
    block_shapes = {_shape(variables[name]) for name in family}
    whole = [name for name in whole if _shape(variables[name]) not in block_shapes]
    if len(family) > 1 and set(family) == set(numbered):
        return [] if whole else numbered
    return whole if len(whole) == 1 else []


def _shape(value: Any) -> tuple[int, ...]:
    return (len(value),) if isinstance(value, list) else np.shape(value)


def _is_note(value: Any) -> bool:
    """Whether a variable is a string or a scalar parameter that was saved beside the blocks."""
    return isinstance(value, np.ndarray) and (value.size <= 1 or value.dtype.kind in "SU")


def _check_entries(count: int) -> None:
    if count > MAX_ENTRIES:
        raise ValueError(f"there are {count:,} entries, and the limit is {MAX_ENTRIES:,}")


def _dense(value: Any) -> NDArray[Any]:
    if value is None:
        raise ValueError("the array holds Python objects, and unpickling them can run code")
    _check_entries(math.prod(_shape(value)))
    array = value.toarray() if hasattr(value, "toarray") else value
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
        found = "complex ones" if np.iscomplexobj(array) else "text, or nested cells or records"
        raise ValueError(f"the blocks must be real numbers, but the array holds {found}")
    is_single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    return array.astype(np.float32 if is_single else np.float64)


def _stack(values: list[Any]) -> NDArray[Any]:
    _check_entries(sum(math.prod(_shape(value)) for value in values))
    blocks = [np.atleast_2d(_dense(value)) for value in values]
    for i, block in enumerate(blocks):
        if block.shape != (len(blocks[0]),) * 2:
            raise ValueError(
                f"block {i} has shape {block.shape}, but all must be square and of one size"
            )
    return np.array(blocks)


def _count_numbers(text: str) -> int:
    """About how many numbers there are, without the time and memory of splitting them."""
    shapes = text.encode().translate(bytes.maketrans(b"123456789\t\n;|", b"000000000    "))
    return max(shapes.count(b"0 "), shapes.count(b"0,"))


def _read_text(text: str, separator: str | None, decimal: str | None) -> NDArray[np.float64]:
    _check_entries(_count_numbers(text))
    labels = [int(label) for label in _LABEL.findall(text)]
    if len(labels) > 1 and labels != list(range(labels[0], labels[0] + len(labels))):
        raise ValueError(f"the blocks are labelled {labels}, but must come in order, with no gap")
    table = find_table(_LABEL.sub("", text), separator, decimal)
    has_labels = table.kinds[0] is CellKind.TEXT and len(table.sample) > 1
    skip = int(has_labels or table.has_index)
    cells: list[str] = []
    lines: list[int] = []
    width = 0
    for line, row, _ in table.rows():
        row = row[skip : max(extent(row), skip + 1)] or [""]
        width = width or len(row)
        if len(row) != width:
            raise ValueError(
                f"the rows are ragged: line {line} has {len(row)} entries, "
                f"but line {lines[0]} has {width}"
            )
        cells += row
        lines.append(line)

    def locate(i: int) -> str:
        return f"line {lines[i // width]}, entry {i % width + 1}"

    numbers = plain_numbers(cells, locate, decimal, table.separator)
    return np.array([*map(float, numbers)]).reshape(len(lines), width)


def _arrange(array: NDArray[Any], layout: Layout | None, usual: Layout) -> NDArray[Any]:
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
