"""Blocks, traces and models in files."""

from jaxmc.files.blocks import read_blocks
from jaxmc.files.models import load_model, save_model
from jaxmc.files.trace import read_trace

__all__ = ["load_model", "read_blocks", "read_trace", "save_model"]
