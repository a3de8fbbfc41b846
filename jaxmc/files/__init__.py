"""Blocks, traces and models in files."""

from jaxmc.files.blocks import read_blocks
from jaxmc.files.trace import read_trace

__all__ = ["read_blocks", "read_trace"]
