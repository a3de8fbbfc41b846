"""How the package compiles and differentiates its programs."""

from jaxmc.compiling.kernels import kernel

__all__ = ["kernel"]
