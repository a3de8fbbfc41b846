"""The models in which time counts slots."""

from jaxmc.queues.model import Model

MODELS: tuple[Model, ...] = ()
