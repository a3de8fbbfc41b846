"""The `jaxmc` command."""

from jaxmc.cli.command import main

__all__ = ["main"]
