"""Whatever a release offered is still there, and can still be called in the same way."""

import json
from pathlib import Path

import pytest

from tests.released import reports, surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))
REPORTS = sorted(Path(__file__).parent.glob("reports/*.json"))
OPEN_ENDED = ("VAR_POSITIONAL", "VAR_KEYWORD")


def breaks(old, new):
    """The parameters at which a call that suited `old` would fail, or change its meaning."""
    places = {parameter["name"]: place for place, parameter in enumerate(new)}
    broken = []
    for place, before in enumerate(old):
        now = new[places[before["name"]]] if before["name"] in places else None
        if now is None or now.get("default") != before.get("default", now.get("default")):
            broken.append(before["name"])
            continue
        moved = (now["kind"], places[now["name"]]) != (before["kind"], place)
        if moved and before["kind"] != "KEYWORD_ONLY":
            broken.append(before["name"])
    known = {parameter["name"] for parameter in old}
    required = [p["name"] for p in new if "default" not in p and p["kind"] not in OPEN_ENDED]
    return broken + [name for name in required if name not in known]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_names_and_parameters_remain(release):
    released = {k: v for k, v in json.loads(release.read_text()).items() if " " not in k}
    today = surface.calls(released)
    assert [name for name in released if name not in today] == []
    broken = {name: breaks(old or [], today[name] or []) for name, old in released.items()}
    assert {name: found for name, found in broken.items() if found} == {}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_flags_remain(release):
    released = {k: v for k, v in json.loads(release.read_text()).items() if " " in k}
    today = surface.flags()
    assert [flag for flag in released if flag not in today] == []
    for flag, old in released.items():
        assert today[flag]["nargs"] in (old["nargs"], "?" if old["nargs"] is None else ...), flag
        assert not today[flag]["choices"] or set(old["choices"]) <= set(today[flag]["choices"])


@pytest.mark.parametrize(
    ("changed", "culprits"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: None, []),
        (lambda a, *, c=2: None, ["b"]),
        (lambda a, d=0, b=1, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, b=1, *, c=3: None, ["c"]),
        (lambda a, b=1, *, c=2, d: None, ["d"]),
    ],
)
def test_the_guard_sees_each_kind_of_break(changed, culprits):
    released = surface.parameters(lambda a, b=1, *, c=2: None)
    assert breaks(released, surface.parameters(changed)) == culprits


@pytest.mark.parametrize("command", ["replay", pytest.param("fit", marks=pytest.mark.slow)])
def test_the_fields_of_a_released_report_remain(command):
    today = reports.report(command)
    assert REPORTS
    for release in REPORTS:
        released = json.loads(release.read_text())[command]
        assert {name: today.get(name) for name in released} == released
