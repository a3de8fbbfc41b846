"""The models with several servers whose service time never varies."""

from jaxmc.queues.model import Model

MODELS: tuple[Model, ...] = ()
