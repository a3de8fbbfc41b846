"""Every public name is in the reference with an example, and every docstring's examples run."""

import doctest
import importlib
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
import jaxmc.plots

ROOT = Path(__file__).parents[2]
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (jaxmc, jaxmc.plots)
    for name in package.__all__
}
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("jaxmc/**/*.py"))
    if re.search(r"(?m)^ *>>> ", path.read_text(encoding="utf-8"))
]


def test_every_public_name_has_an_example():
    has_example = doctest.DocTestParser().get_examples
    assert [name for name, value in PUBLIC.items() if not has_example(value.__doc__ or "")] == []


def test_the_reference_has_every_public_name_once():
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert sorted(re.findall(r"(?m)^::: (.*)", pages)) == sorted(PUBLIC)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_run(name):
    module = importlib.import_module(name)
    scope = {"jaxmc": jaxmc, "jax": jax, "jnp": jnp, "np": np}
    results = doctest.testmod(module, globs=scope, verbose=False, report=False)
    assert results.failed == 0
    written = re.findall(r"(?m)^ *>>> ", Path(module.__file__).read_text(encoding="utf-8"))
    assert results.attempted == len(written)
