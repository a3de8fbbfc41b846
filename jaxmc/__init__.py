"""Structured Markov chains and queues on JAX, with exact gradients.

The names in `__init__.pyi`, and those of `jaxmc.plots`, are the public interface. Submodules are
not. Each name is imported on first use, so a program pays only for the parts that it needs.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
