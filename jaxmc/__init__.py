"""Structured Markov chains and queues on JAX, with exact gradients."""

import importlib
from typing import Any

from jaxmc.status import ConvergenceError, Status, UnstableError

__all__ = ["ConvergenceError", "Status", "UnstableError"]


def __getattr__(name: str) -> Any:
    for part in ("equations", "chains", "processes", "queues", "fitting", "files", "sweeps"):
        try:
            module = importlib.import_module(f"jaxmc.{part}")
        except ModuleNotFoundError:
            continue
        if name in getattr(module, "__all__", ()):
            return getattr(module, name)
    raise AttributeError(name)
