import io
import sys
import types

import pytest

from jaxmc.core import progress


@pytest.mark.parametrize(
    ("place", "show", "seconds", "is_shown"),
    [
        ("pipe", None, 60, False),
        ("pipe", True, 0, True),
        ("terminal", None, 1, False),
        ("terminal", None, 60, True),
        ("terminal", False, 60, False),
        ("notebook", None, 60, True),
    ],
)
def test_a_bar_needs_a_watcher_and_a_long_wait(monkeypatch, place, show, seconds, is_shown):
    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    shell = types.SimpleNamespace(kernel=object()) if place == "notebook" else None
    clock = types.SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(progress, "time", clock)
    with progress.Progress("work", 7, unit="step", show=show) as bar:
        clock.monotonic = lambda: seconds
        bar.advance(3)
    assert "/7" in stream.getvalue() if is_shown else stream.getvalue() == ""
