"""From data to models."""

from jaxmc.fitting.fit import fit_map, fit_phase_type
from jaxmc.fitting.likelihood import log_likelihood
from jaxmc.fitting.result import Fit

__all__ = ["Fit", "fit_map", "fit_phase_type", "log_likelihood"]
