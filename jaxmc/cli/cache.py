"""Keep compiled programs from one command to the next.

JAX runs whatever it finds in its cache, so only a folder that nobody else can change is used.
Without one the command compiles afresh, and says nothing: a cache can only save time.
"""

import contextlib
import os
import re
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

# Room for some hundreds of fits of different sizes.
_MOST_BYTES = 256 * 2**20
# How JAX's warning begins when it cannot use an entry, and compiles instead.
_TROUBLE = "Error (reading|writing) persistent compilation cache"
_LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


@contextlib.contextmanager
def compilation_cache(*, enabled: bool) -> Iterator[None]:
    """Use the user's cache folder for a while, unless JAX has been given a cache already."""
    # By default JAX keeps only what took a second to compile, as few of our programs do.
    keep_all = {} if _LEAST_TIME.upper() in os.environ else {_LEAST_TIME: 0}
    if not enabled:
        with _configured(jax_enable_compilation_cache=False):
            yield
    elif jax.config.values["jax_compilation_cache_dir"]:
        with _configured(**keep_all):
            yield
    elif not (folder := _private_folder()):
        yield
    else:
        with _configured(jax_compilation_cache_dir=str(folder), **keep_all), _maintained(folder):
            yield


@contextlib.contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()

    before = {name: jax.config.values[name] for name in settings}
    apply(settings)
    try:
        yield
    finally:
        apply(before)


@contextlib.contextmanager
def _maintained(folder: Path) -> Iterator[None]:
    """Hide JAX's complaints, and start afresh after one, since JAX never replaces a bad entry."""
    show, room = warnings.showwarning, _MOST_BYTES

    def intercept(message: Any, *details: Any, **named: Any) -> None:
        nonlocal room
        if re.match(_TROUBLE, str(message)):
            room = 0
        else:
            show(message, *details, **named)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _TROUBLE)
        warnings.showwarning = intercept
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                _trim(folder, room)


def _private_folder() -> Path | None:
    """The folder, made if need be, or None if it cannot be made or trusted."""
    try:
        given = platformdirs.user_cache_path("jaxmc", appauthor=False)
        folder = given.parent.resolve() / given.name
        for path in [*reversed(folder.parents), folder]:
            if not path.exists():
                path.mkdir(mode=0o700, exist_ok=True)
            if not _is_safe(path, is_parent=path != folder):
                return None
        if os.name == "posix" and folder.stat().st_mode & 0o077:
            folder.chmod(0o700)
            # Others could reach these entries until now.
            _trim(folder, 0)
    except (OSError, RuntimeError):  # The second is for a user with no home.
        return None
    return folder


def _is_safe(path: Path, *, is_parent: bool) -> bool:
    """Whether this is a real folder, in which no other user can replace what we keep."""
    status = path.lstat()
    if not stat.S_ISDIR(status.st_mode):
        return False
    if os.name != "posix":
        return True  # Windows keeps a profile private by access lists, which have no mode bits.
    # In a sticky folder, such as /tmp, only the owner of an entry can replace it.
    is_guarded = not status.st_mode & _OTHERS_WRITE or (is_parent and status.st_mode & stat.S_ISVTX)
    return bool(is_guarded) and (status.st_uid == os.getuid() or (is_parent and status.st_uid == 0))


def _trim(folder: Path, room: int) -> None:
    """Delete JAX's entries, but for the newest that fit in `room` bytes."""
    for entry in sorted(folder.glob("*-cache"), key=lambda path: -path.lstat().st_mtime):
        room -= max(entry.lstat().st_size, 1)
        if room < 0:
            entry.unlink(missing_ok=True)
