"""Logs whose rows are easily mistaken, as files and through standard input."""

import io
import json
import shlex
import sys
from pathlib import Path

import pytest

from jaxmc.cli import main

FOLDER = Path(__file__).parents[1] / "files" / "requests"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def report(capsys, *arguments):
    assert main(["plan", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def pipe(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


@pytest.mark.parametrize("name", EXPECTED)
def test_the_count_is_right_or_a_doubt_gives_the_flag(capsys, monkeypatch, name):
    case = EXPECTED[name]
    flags = case.get("flags", [])
    plain = report(capsys, FOLDER / name, *case["arguments"])
    if plain["servers"] != case["servers"]:
        assert shlex.join(flags) in plain["doubts"][0]
        assert plain["doubts"][0] in plain["warnings"]
    assert flags or plain["servers"] == case["servers"]
    pipe(monkeypatch, (FOLDER / name).read_bytes())
    settled = report(capsys, "-", *case["arguments"], *flags)
    assert (settled["servers"], settled["doubts"]) == (case["servers"], [])
    assert settled["notes"]["log"] == "standard input"


@pytest.mark.parametrize("name", sorted(EXPECTED.keys() - {"wide.swf"}))
def test_the_error_for_no_service_column_suggests_the_right_one(jaxmc, name):
    arguments = EXPECTED[name]["arguments"]
    flag = "--end-column" if "--end-column" in arguments else "--service-column"
    column = arguments[arguments.index(flag) + 1]
    by_position = {"nginx.log": "9", "apache.log": "7", "labelled.log": "rt"}
    advice = jaxmc(f"plan {FOLDER / name} --target 1", 1).split("most likely as ")[1]
    assert f"-column {by_position.get(name, column)}" in advice.split(" or ")[0]


def test_the_service_column_is_asked_for_before_any_row_is_complained_of(jaxmc):
    Path("log.jsonl").write_text('{"hello": "a"}\n{"ts": 1, "took": 0.5}\n{"ts": 3, "took": 2}\n')
    assert "most likely as --service-column took" in jaxmc("plan log.jsonl --target 1", 1)


def test_doubts_stand_beside_the_headline_and_sizes_have_no_erlang_c(jaxmc):
    command = f"plan {FOLDER / 'wide.swf'} --target 60"
    assert "pass --size-column processors" in jaxmc(command).split("\n")[1]
    text = jaxmc(f"{command} --size-column processors --by hour --growth 2 --plot plan.svg")
    assert text.startswith("193 servers keep")
    assert "Erlang" not in text + Path("plan.svg").read_text()


def test_every_command_reads_standard_input(jaxmc, monkeypatch):
    pipe(monkeypatch, b"0.5 0.25 0.25\n")
    assert "from standard input" in jaxmc("solve -")
    pipe(monkeypatch, b"start,calls\n8:00,0\n8:30,0\n")
    assert "expects no calls" in jaxmc("staff - --service-time 1 --target 1", 1)
    pipe(monkeypatch, b"time,kind\n1,a\n2,b\n")
    assert "no row meets" in jaxmc("fit - --where kind=c", 1)
    pipe(monkeypatch, b"")
    assert "empty" in jaxmc("plan - --target 1", 1)


def test_the_file_behind_standard_input_is_not_overwritten(jaxmc, monkeypatch):
    Path("blocks.txt").write_text("0.5 0.25 0.25\n")
    with open("blocks.txt") as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert "it is the input file" in jaxmc("solve - -o blocks.txt", 1)
