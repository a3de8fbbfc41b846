"""The examples of the manual run, and its links lead somewhere.

A block marked `python` runs, after those above it on its page. One marked `py` is a fragment.
"""

import doctest
import importlib
import re
from pathlib import Path

import pytest

import jaxmc

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: page.read_text(encoding="utf-8") for name, page in PAGES.items()}


@pytest.mark.parametrize("name", [name for name, text in TEXTS.items() if "```python" in text])
def test_examples_run(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", TEXTS[name], re.DOTALL):
        exec(compile(block, name, "exec"), namespace)
    assert not re.search(r"\b(nan|inf)\b", capsys.readouterr().out)


@pytest.mark.parametrize("name", PAGES)
def test_links_resolve(name):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXTS[name]):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", TEXTS[path.name], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_functions_of_the_package_are_all_in_the_manual():
    manual = "".join(TEXTS.values())
    functions = [name for name in jaxmc.__all__ if name.islower()]
    assert [name for name in functions if not re.search(rf"\b{name}\(", manual)] == []


def test_docstring_examples():
    results = doctest.testmod(importlib.import_module("jaxmc.equations.solve"))
    assert results.attempted > 0
    assert results.failed == 0
