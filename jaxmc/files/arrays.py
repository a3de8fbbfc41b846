"""Arrays in NumPy and MATLAB files, and the writing of a solved matrix. Nothing is unpickled."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxmc.files.choices import SUFFIXES
from jaxmc.files.disk import PathLike, check_size, library_errors, write_bytes

# In a MATLAB file of versions 5 to 7: the header's length, and the tag of a compressed variable.
_MAT_HEADER, _MAT_COMPRESSED = 128, 15

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " "}


def is_matlab(data: bytes, suffix: str) -> bool:
    """Version 4 has no signature, and Octave writes plain text under the same suffix."""
    has_signature = data.startswith(b"MATLAB") and data[126:_MAT_HEADER] in (b"IM", b"MI")
    return has_signature or (suffix == ".mat" and b"\0\0\0" in data[:20])


def numpy_variables(data: bytes) -> dict[str, Any] | None:
    """The arrays of a .npy or .npz file, or None if it is neither."""
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        with library_errors("NumPy"):
            return {"array": _read_npy(data)}
    if not data.startswith(b"PK"):
        return None
    with library_errors("zip"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        check_size(sum(member.file_size for member in members))
        return {m.filename[:-4]: _read_npy(archive.read(m)) for m in members} or None


def matlab_variables(data: bytes) -> dict[str, Any]:
    """The variables of a .mat file. A cell array becomes a list, and so do a struct's fields."""
    import scipy.io

    if data.startswith(b"MATLAB 7.3"):
        raise ValueError("MATLAB's version 7.3 is not supported; save it with save(..., '-v7')")
    with library_errors("MATLAB"), warnings.catch_warnings(action="ignore"):
        _check_unpacked_size(data)
        loaded = scipy.io.loadmat(io.BytesIO(data))
    return dict(_unnest({k: v for k, v in loaded.items() if not k.startswith("__")}))


def _unnest(variables: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            yield from _unnest({f"{name}.{key}": value[key].item() for key in value.dtype.names})
        elif isinstance(value, np.ndarray) and value.dtype == object:
            yield name, list(value.flat) if value.size in value.shape else value
        else:
            yield name, value


def _check_unpacked_size(data: bytes) -> None:
    """Add up the sizes that the compressed variables declare, without unpacking them."""
    if not data.startswith(b"MATLAB"):
        return
    tag = struct.Struct("<II" if data[126:_MAT_HEADER] == b"IM" else ">II")
    position, total = _MAT_HEADER, 0
    while position + tag.size <= len(data):
        kind, length = tag.unpack_from(data, position)
        position += tag.size
        if kind == _MAT_COMPRESSED:
            packed = memoryview(data)[position : position + length]
            total += tag.unpack(zlib.decompressobj().decompress(packed, tag.size))[1]
        position += length
    check_size(total)


def _read_npy(data: bytes) -> Any:
    """The array, or None if it holds Python objects."""
    file = io.BytesIO(data)
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    check_size(math.prod(shape) * dtype.itemsize)
    return None if dtype.hasobject else np.load(io.BytesIO(data), allow_pickle=False)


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
