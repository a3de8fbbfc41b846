"""From data to models, and from models to decisions."""

from jaxmc.fitting.capacity import required_service_rate
from jaxmc.fitting.constraints import Between, Positive, Simplex
from jaxmc.fitting.fit import fit_map, fit_phase_type
from jaxmc.fitting.likelihood import log_likelihood
from jaxmc.fitting.minimize import Minimum, minimize
from jaxmc.fitting.replay import Replay, replay
from jaxmc.fitting.result import Fit

__all__ = [
    "Between",
    "Fit",
    "Minimum",
    "Positive",
    "Replay",
    "Simplex",
    "fit_map",
    "fit_phase_type",
    "log_likelihood",
    "minimize",
    "replay",
    "required_service_rate",
]
