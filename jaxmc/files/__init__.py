"""Blocks, logs and models in files. Names load on first use, since only models need JAX."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
