import bz2
import gzip
import lzma
import os

import pytest

from jaxmc.files import disk

TEXT = "durée;n\n1,5;2\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_give_one_text(encoding, line_end):
    assert disk.decode(TEXT.replace("\n", line_end).encode(encoding)) == TEXT


def test_full_width_digits_are_narrowed_but_a_superscript_stays():
    assert disk.decode("\uff11\uff0e\uff15 10²".encode()) == "1.5 10²"


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (bytes(range(16)) * 9, None, "binary"),
        (b"PK\x03\x04", None, "workbook"),
        (b"a", "klingon", "no encoding called"),
        (b"ab\xe9", "utf-8", "byte 2 is not valid"),
    ],
)
def test_what_is_not_text_is_refused(data, encoding, message):
    with pytest.raises(ValueError, match=message):
        disk.decode(data, encoding)


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_compression_is_told_from_the_content(saved, library):
    packed = library.compress(b"1,2\n" * 100)
    assert disk.read_bytes(saved(packed)) == b"1,2\n" * 100
    with pytest.raises(ValueError, match="damaged"):
        disk.read_bytes(saved(packed[:-9]))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_counts_unpacked_bytes(saved, monkeypatch, pack):
    monkeypatch.setattr(disk, "MAX_BYTES", 1000)
    assert len(disk.read_bytes(saved(pack(b"1" * 1000)))) == 1000
    with pytest.raises(ValueError, match="limit"):
        disk.read_bytes(saved(pack(b"1" * 1001)))


def test_a_failed_write_leaves_the_old_file_and_no_other(saved, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    path = saved("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match=r"No space.*data\.csv"):
        disk.write_bytes(path, b"new")
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_a_write_keeps_links_and_permissions(saved):
    path = saved("old")
    path.chmod(0o600)
    link = path.with_name("link.csv")
    link.symlink_to(path)
    disk.write_bytes(link, b"new")
    assert (path.read_text(), path.stat().st_mode & 0o777, link.is_symlink()) == (
        "new",
        0o600,
        True,
    )


def test_a_stray_byte_of_a_code_page_does_not_garble_the_rest():
    assert disk.decode("Zürich ".encode() + "Zürich".encode("cp1252")) == "Zürich Zürich"
