"""Only `jaxmc fit` still imports this."""

from jaxmc.files.choices import Meaning

__all__ = ["Meaning"]
