"""From data to models."""

from jaxmc.fitting.laws import fit_phase_type
from jaxmc.fitting.likelihood import log_likelihood
from jaxmc.fitting.maps import fit_map
from jaxmc.fitting.result import Fit

__all__ = ["Fit", "fit_map", "fit_phase_type", "log_likelihood"]
