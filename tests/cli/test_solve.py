import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
WALK = "0.25 0.25 0.5"


def write(text, name="a.txt"):
    Path(name).write_text(text)


def printed_matrix(report):
    return np.loadtxt(report.split("=\n")[1].splitlines(), ndmin=2)


def test_the_example_runs_as_a_module_in_64_bits(tmp_path):
    command = [sys.executable, "-m", "jaxmc", "solve", "-o", tmp_path / "G.npy"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    G = np.load(tmp_path / "G.npy")
    assert done.stderr == ""
    assert re.search(r"drift +0\.766666666667\nclass +positive recurrent\nresidual", done.stdout)
    np.testing.assert_allclose(G.sum(1), 1, rtol=1e-14)
    np.testing.assert_allclose(printed_matrix(done.stdout), G, atol=1e-8)


def test_a_reference_chain_side_by_side(jaxmc):
    cases = json.loads((ROOT / "tests/reference/chains.json").read_text())["equations"]
    case = next(case for case in cases if len(case["A"]) == 3 and len(case["G"]) > 1)
    np.savetxt("a.csv", np.hstack(case["A"]), delimiter=",")
    for matrix in "GR":
        jaxmc(f"solve a.csv --matrix {matrix} -o out.csv")
        np.testing.assert_allclose(np.loadtxt("out.csv", delimiter=","), case[matrix], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "flags", "value", "recurrence"),
    [
        (WALK, "", 0.5, "transient"),
        (WALK, " --method fixed-point", 0.5, "transient"),
        (WALK, " --reuse 1", 0.5, "transient"),
        ("0.25\t0.25\t0.5", " --separator tab --method cyclic-reduction", 0.5, "transient"),
        ("1 -5 4", " -c -m r", 0.25, "positive recurrent"),
        ("1 -5.001 4", " -c -m r --renormalise", 0.25, "positive recurrent"),
        ("0.3333 0.3333 0.3333", " --renormalize", 1, "null recurrent"),
        ("0.3334 0.3334 0.3334", " --renormalize", 1, "null recurrent"),
        ("0.9999 0 0", " --substochastic", 0.9999, "substochastic"),
        ("0.9 0 0", "", 0.9, "substochastic"),
        (f"{1 - 1e-3 / 3} 0 0", "", 1 - 1e-3 / 3, "substochastic"),
    ],
)
def test_random_walks_match_their_closed_forms(jaxmc, text, flags, value, recurrence):
    write(text)
    report = jaxmc("solve a.txt" + flags)
    assert re.search(f"class +{recurrence}", report)
    np.testing.assert_allclose(printed_matrix(report), value, atol=1e-8)


def test_a_large_matrix_is_not_printed(jaxmc):
    np.save("a.npy", np.array([0.5, 0.25, 0.25])[:, None, None] * np.eye(9))
    assert jaxmc("solve a.npy").endswith("pass --output to write it\n")


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("0.3333 0.3333 0.3333", "", "sums to 0.9999, not 1.*rounding.*--renormalize.*--substoch"),
        (
            "0.3334 0.3334 0.3334",
            " --substochastic",
            "sums to 1.0002.*--renormalize to mend the rows$",
        ),
        ("0.666667 0.0333333 0.299999", "", "rounding"),
        ("0.3333 -1 0.6666", " -c", "not 0.*rounding"),
        ("0.5 0.5 0.5", "", "sums to 1.5"),
        ("0.5 0.5 0.5", " --renormalize", "would hide a mistake"),
        ("1 -5 4", "", "pass --continuous for"),
        ("1 -5 4", " --renormalize", "pass --continuous for"),
        ("0.5 -0.1 0.6", "", "negative"),
        ("0.5 nan 0.5", "", "line 1, entry 2"),
        ("0,5\n0,5", "", "pass --decimal ',' or --separator ','"),
        ("", "", "empty"),
        (WALK, " --max-steps 1", "ran out of steps.*raise --max-steps"),
        (WALK, " --method fixed-point --reuse 2", "apply to newton-shamanskii"),
        (WALK, " --reuse 0", "reuse must be"),
        (WALK, " --variable A", "--variable applies to"),
    ],
)
def test_failure_is_one_line_and_leaves_the_output_alone(jaxmc, text, flags, message):
    write(text)
    write("old", "out.txt")
    assert re.search(message, jaxmc("solve a.txt -o out.txt" + flags, status=1))
    assert Path("out.txt").read_text() == "old"


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("a.txt", "it is the input file"),
        ("soft.txt", "it is the input file"),
        ("hard.txt", "it is the input file"),
        ("missing/G.txt", "no folder missing"),
        (".", "it is a folder"),
        ("G.xlsx", "must end in"),
    ],
)
def test_bad_output_paths_are_refused(jaxmc, output, message):
    write(WALK)
    os.symlink("a.txt", "soft.txt")
    os.link("a.txt", "hard.txt")
    assert message in jaxmc(f"solve a.txt -o {output}", status=1)
    assert Path("a.txt").read_text() == WALK


def test_a_file_name_cannot_steer_the_terminal(jaxmc):
    assert r"\x1b[2J\n.txt: No such file" in jaxmc("solve \x1b[2J\n.txt", status=1)


@pytest.mark.parametrize("command", ["", "solve --matrix Q", "solve --renormalize --substochastic"])
def test_wrong_usage_points_to_the_help(jaxmc, command):
    assert "--help" in jaxmc(command, status=2)
