import os
import warnings

import jax
import numpy as np
import pytest

from jaxmc.cli import cache, solve

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these tests set POSIX modes")


@pytest.fixture(autouse=True)
def tiny_command(monkeypatch):
    """Make `solve` compile one tiny program each time, in a JAX that has no cache of its own."""

    def run(_):
        print(jax.jit(lambda x: 2 * x)(np.float64(21)))

    monkeypatch.setattr(solve, "run", run)
    with cache._configured(jax_compilation_cache_dir=None):
        yield


@pytest.fixture
def hits():
    events = []

    def note(event, **_):
        if event.endswith("/cache_hits"):
            events.append(event)

    jax.monitoring.register_event_listener(note)
    yield events
    jax.monitoring.unregister_event_listener(note)


def test_a_second_run_loads_from_a_private_folder(jaxmc, cache_folder, hits):
    assert (jaxmc("solve"), len(hits)) == ("42.0\n", 0)
    assert (jaxmc("solve"), len(hits)) == ("42.0\n", 1)
    assert cache_folder.stat().st_mode & 0o777 == 0o700
    assert jax.config.jax_compilation_cache_dir is None


@pytest.mark.parametrize("command", ["solve --no-cache", "--no-cache solve"])
def test_no_cache_neither_writes_nor_reads(jaxmc, cache_folder, hits, command):
    jaxmc(command)
    assert not cache_folder.exists()
    jaxmc("solve")
    assert (jaxmc(command), hits) == ("42.0\n", [])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kept", [0, 100])
def test_a_damaged_entry_is_silent_and_gets_replaced(jaxmc, cache_folder, hits, kept):
    jaxmc("solve")
    (entry,) = cache_folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:kept])
    assert [jaxmc("solve") for _ in range(3)] == ["42.0\n"] * 3
    assert len(hits) == 1


@pytest.mark.parametrize("fault", ["group", "world", "parent", "owner", "link", "readable"])
def test_what_others_could_change_is_not_loaded(jaxmc, cache_folder, hits, monkeypatch, fault):
    jaxmc("solve")
    if fault == "link":
        cache_folder.symlink_to(cache_folder.rename(cache_folder.with_name("elsewhere")))
    elif fault == "owner":
        monkeypatch.setattr(os, "getuid", lambda: cache_folder.stat().st_uid + 1)
    elif fault == "parent":
        cache_folder.parent.chmod(0o777)
    else:
        cache_folder.chmod({"group": 0o770, "world": 0o1777, "readable": 0o755}[fault])
    assert (jaxmc("solve"), hits) == ("42.0\n", [])


def test_a_folder_that_cannot_be_made_only_costs_time(jaxmc, cache_folder):
    cache_folder.parent.mkdir(parents=True, exist_ok=True)
    cache_folder.write_text("mine")
    assert (jaxmc("solve"), cache_folder.read_text()) == ("42.0\n", "mine")


def test_the_oldest_entries_go_and_other_files_stay(jaxmc, cache_folder, monkeypatch):
    jaxmc("solve")
    (entry,) = cache_folder.iterdir()
    for name in ("old-cache", "notes"):
        (cache_folder / name).write_text("old")
        os.utime(cache_folder / name, (0, 0))
    monkeypatch.setattr(cache, "_MOST_BYTES", entry.stat().st_size)
    jaxmc("solve")
    assert {path.name for path in cache_folder.iterdir()} == {entry.name, "notes"}


def test_other_warnings_are_still_shown(jaxmc, monkeypatch):
    monkeypatch.setattr(solve, "run", lambda _: warnings.warn("look", stacklevel=1))
    assert jaxmc("solve") == "jaxmc: warning: look\n"


def test_a_folder_that_jax_was_given_keeps_quick_programs_too(jaxmc, cache_folder, tmp_path, hits):
    with cache._configured(jax_compilation_cache_dir=str(tmp_path)):
        assert [jaxmc("solve") for _ in range(2)] == ["42.0\n"] * 2
    assert (len(hits), cache_folder.exists()) == (1, False)
