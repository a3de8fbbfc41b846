"""Compressed files, and archives of one file. They are unpacked in memory, never onto the disk."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)


def unpack(data: bytes, most: int) -> bytes | None:
    """Up to `most` bytes of what `data` wraps, or None if it is no wrapping."""
    try:
        content = _open(data)
        return None if content is None else content.read(most)
    except (*_DAMAGE, RuntimeError) as error:  # The last is for a zip file with a password.
        raise ValueError(f"the compressed file is damaged or locked: {error}") from error


def _open(data: bytes) -> IO[bytes] | None:
    packed = io.BytesIO(data)
    for magic, open_stream in _STREAMS.items():
        if data.startswith(magic):
            return open_stream(packed)
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        raise ValueError("this is compressed with Zstandard; unpack it with unzstd")
    if data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]:
        tar = tarfile.TarFile(fileobj=packed)
        return tar.extractfile(_only([member.name for member in tar if member.isfile()]))
    if data.startswith(b"PK\x03\x04") and zipfile.is_zipfile(packed):
        archive = zipfile.ZipFile(packed)
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
        # NumPy's .npz files and workbooks are zip files too.
        if not any(name.endswith((".npy", "workbook.xml", "content.xml")) for name in names):
            return archive.open(_only(names))
    return None


def _only(names: list[str]) -> str:
    """The one file of an archive, not counting the hidden ones that macOS adds."""
    names = [name for name in names if not PurePosixPath(name).name.startswith(("._", ".DS_"))]
    if len(names) != 1:
        listed = "".join(f", {name!r}" for name in names[:5]) + ", ..." * (len(names) > 5)
        raise ValueError(f"the archive holds {len(names)} files{listed}; unpack the one to read")
    return names[0]
