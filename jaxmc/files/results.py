"""A solved matrix, written in the format that the file's name asks for."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxmc.files.choices import SUFFIXES
from jaxmc.files.disk import PathLike, write_bytes

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " "}


def result_format(path: PathLike) -> str:
    """The suffix of `path`, if it is one that can be written."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        endings = ", ".join(SUFFIXES)
        raise ValueError(f"cannot write {path}: the name must end in one of {endings}")
    return suffix


def write_result(path: PathLike, name: str, matrix: NDArray[Any], notes: Mapping[str, Any]) -> None:
    """Write every digit of `matrix`. Formats that hold named arrays get the `notes` as well."""
    suffix, buffer = result_format(path), io.BytesIO()
    if suffix == ".npy":
        np.save(buffer, matrix)
    elif suffix == ".npz":
        np.savez(buffer, **{name: matrix, **notes})
    elif suffix == ".mat":
        import scipy.io

        scipy.io.savemat(buffer, {name: matrix, **notes})
    else:
        lines = (_SEPARATORS[suffix].join(map(repr, row)) + "\n" for row in matrix.tolist())
        buffer.write("".join(lines).encode())
    write_bytes(path, buffer.getvalue())
