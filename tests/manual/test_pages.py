"""The examples of the manual run, and its links lead somewhere.

Each block runs after those above it on its page. One marked `python` runs as it stands. One marked
`py` is a fragment: the names that it leaves to the reader are in `GIVEN`.
"""

import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import pytest

import jaxmc
import jaxmc.cli

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: page.read_text(encoding="utf-8") for name, page in PAGES.items()}

# Code that runs before each fragment of a page.
GIVEN = {
    "fitting.md": "key = jax.random.key(1)",
    "queues.md": "queue = jaxmc.Queue(jaxmc.poisson(0.5), jaxmc.Deterministic(1.0))",
    "sweeps.md": "rank, function, points = 0, jax.numpy.square, np.arange(3.0)",
}
# Sizes in fragments, and what the tests run in their place.
SMALLER = {
    "intervals, 6, key=key": "intervals, 2, key=key, starts=4, max_steps=10",
    "[0.3, 0.5, 0.7, 0.8]": "[0.5]",
    "[0.4, 0.6, 0.75]": "[0.4]",
}


def blocks(name):
    """The code of a page, each piece with whether it is a fragment."""
    found = re.findall(r"```(python|py)\n(.*?)```", TEXTS[name], re.DOTALL)
    return [(code, language == "py") for language, code in found]


def sets_up_jax(code):
    """Whether a fragment has to come before a process's first computation."""
    return "jax.config.update" in code


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name)])
def test_examples_run(name, capsys, monkeypatch):
    # There is no cluster to join, so only the arguments are checked. tests/test_sweeps.py has one.
    joins = mock.create_autospec(jax.distributed.initialize)
    monkeypatch.setattr(jax.distributed, "initialize", joins)
    namespace = {}
    for code, is_fragment in blocks(name):
        if is_fragment and sets_up_jax(code):
            run_in_a_new_process(code)
        else:
            exec(compile(completed(name, code) if is_fragment else code, name, "exec"), namespace)
    assert not re.search(r"\b(nan|inf)\b", capsys.readouterr().out)


def completed(name, fragment):
    for size, smaller in SMALLER.items():
        fragment = fragment.replace(size, smaller)
    return f"{GIVEN.get(name, '')}\n{fragment}"


def run_in_a_new_process(fragment):
    program = f"import os, jax\n{fragment}\nassert jax.numpy.square(2.0) == 4"
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)


@pytest.mark.parametrize("name", PAGES)
def test_links_resolve(name):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXTS[name]):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", TEXTS[path.name], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_shows_what_plan_prints(capsys):
    shown = re.search(r"\$ jaxmc plan\n(.*?)\.\.\.\n", TEXTS["README.md"], re.DOTALL)[1]
    assert jaxmc.cli.main(["plan", "--no-cache"]) == 0
    assert capsys.readouterr().out.startswith(shown)


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\(docs/(\w+\.md)\)", TEXTS["README.md"].split("## Manual")[1])
    assert sorted(listed) == sorted(PAGES.keys() - {"README.md"})


def test_the_functions_of_the_package_are_all_in_the_manual():
    manual = "".join(TEXTS.values())
    functions = [name for name in jaxmc.__all__ if name.islower()]
    assert [name for name in functions if not re.search(rf"\b{name}\(", manual)] == []
