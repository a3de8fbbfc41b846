import subprocess
import sys
from pathlib import Path

from jaxmc import __version__

HELP = """
import contextlib, sys
from jaxmc.cli import command
for name in [[], *([name] for name in command.COMMANDS)]:
    with contextlib.suppress(SystemExit):
        command.main([*name, "--help"])
print("loaded:", *{"jax", "numpy", "pandas", "scipy"} & set(sys.modules), file=sys.stderr)
"""


def test_help_loads_no_numerical_library():
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", HELP], cwd=root, capture_output=True, text=True)
    assert "usage: jaxmc solve" in done.stdout
    assert done.stderr == "loaded:\n"


def test_the_version_is_that_of_the_package(jaxmc):
    assert jaxmc("--version") == f"jaxmc {__version__}\n"
