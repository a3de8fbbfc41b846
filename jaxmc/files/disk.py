"""The one place where files are opened, unpacked, decoded and replaced.

Compressed files, and archives of one file, are unpacked in memory and never onto the disk.
"""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import re
import secrets
import shutil
import tarfile
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

PathLike = str | os.PathLike[str]
# A file by its name, or one that is open, as standard input is.
Source = PathLike | IO[bytes]

# Eleven blocks of order 1,000, as text with 17 digits, take about half of this.
MAX_BYTES = 512 * 2**20
# A compressed file in a compressed archive has this many wrappings.
_MOST_WRAPPINGS = 3

# The little-endian mark of UTF-32 begins with that of UTF-16, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# The signs, point, slash, digits and colon of East Asian keyboards.
_FULL_WIDTH = re.compile("[\uff0b\uff0d-\uff1a]+")

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)


def name_of(source: object) -> str:
    """What a message calls a file, a stream or a data frame."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    name = getattr(source, "name", None) if isinstance(source, io.IOBase) else None
    if name == "<stdin>":
        return "standard input"
    return name if isinstance(name, str) else f"the {type(source).__name__}"


@contextlib.contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of the file in front of any complaint about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name_of(source)}: {error}") from None


@contextlib.contextmanager
def library_errors(format_name: str) -> Iterator[None]:
    """The libraries answer a damaged file with a dozen classes of exception."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"cannot read this {format_name} file: {error}") from error


def check_size(size: int) -> None:
    """Refuse content of `size` bytes if that is past the limit."""
    if size > MAX_BYTES:
        raise ValueError(f"the content is larger than the limit of {MAX_BYTES // 2**20} MiB")


def check_length(count: int, most: int) -> None:
    """Refuse a table of `count` lines or records if that is more than `most`."""
    if count > most:
        raise ValueError(f"there are more rows than the limit of {most:,}; read a part")


def read_bytes(source: Source) -> bytes:
    """The content of a file, out of its compression or archive, whatever its name."""
    if isinstance(source, str | os.PathLike):
        with Path(source).expanduser().open("rb") as file:
            check_size(os.fstat(file.fileno()).st_size)
            data = file.read(MAX_BYTES + 1)
    else:
        data = _read_stream(source)
    check_size(len(data))
    for _ in range(_MOST_WRAPPINGS):
        if (content := _unpack(data, MAX_BYTES + 1)) is None:
            break
        check_size(len(data := content))
    return data


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with plain line ends and no byte-order mark.

    Digits and separators are the same bytes in UTF-8 and in every legacy code page. So a wrong
    guess between those can garble a column's name, but cannot change a number.
    """
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(
            "this is a workbook that is locked or not .xlsx, or a zip file that holds no text; "
            "save it as .xlsx or CSV"
        )
    encoding = encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"there is no encoding called {encoding!r}") from error
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"byte {error.start} is not valid {encoding}") from error
        text = _decode_legacy(data)
    head = text[:1000]
    if sum(letter < "\t" for letter in head) > len(head) / 20:
        raise ValueError("this is binary data, not text")
    # Joined exports have marks in the middle too, and fixed-width ones pad with NUL.
    text = text.replace("\ufeff", "").replace("\0", "")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else _FULL_WIDTH.sub(_narrow, text)


def write_bytes(path: PathLike, data: bytes) -> None:
    """Replace a file in one step, so that a failure leaves what was there before."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {os.fspath(path)}: it is not a regular file")
    draft = target.with_name(f".jaxmc-{secrets.token_hex(8)}")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def _read_stream(stream: IO[Any]) -> bytes:
    """To the end, or to just past the limit. A pipe may give less than is asked for."""
    if not hasattr(stream, "read"):
        raise ValueError("expected the path of a file, or an open file")
    content = io.BytesIO()
    while content.tell() <= MAX_BYTES and (part := stream.read(2**20)):
        content.write(part.encode(errors="surrogateescape") if isinstance(part, str) else part)
    return content.getvalue()


def _decode_legacy(data: bytes) -> str:
    """Text in a Windows code page, or in UTF-8 with some bytes pasted in from one."""
    return re.sub(
        "[\udc80-\udcff]+",
        lambda stray: stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"),
        data.decode("utf-8", "surrogateescape"),
    )


def _narrow(match: re.Match[str]) -> str:
    return unicodedata.normalize("NFKC", match[0])


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every second byte.
    even, odd = data[0:1000:2], data[1:1000:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return encoding
    return None


def _unpack(data: bytes, most: int) -> bytes | None:
    """Up to `most` bytes of what `data` wraps, or None if it is no wrapping."""
    try:
        content = _open_archive(data)
        return None if content is None else content.read(most)
    except (*_DAMAGE, RuntimeError) as error:  # The last is for a zip file with a password.
        raise ValueError(f"the compressed file is damaged or locked: {error}") from error


def _open_archive(data: bytes) -> IO[bytes] | None:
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
