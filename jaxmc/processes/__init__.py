"""Laws of service times, and processes of arrivals."""

from jaxmc.processes.arrivals import BMAP, MAP, mmpp, poisson, renewal, superposition
from jaxmc.processes.deterministic import Deterministic
from jaxmc.processes.empirical import Empirical
from jaxmc.processes.families import coxian, erlang, exponential, hyperexponential
from jaxmc.processes.gamma import Gamma
from jaxmc.processes.log_scale import LogNormal, Weibull
from jaxmc.processes.phase_type import PhaseType
from jaxmc.processes.process import normalized, trusted
from jaxmc.processes.uniform import Uniform

__all__ = [
    "BMAP",
    "MAP",
    "Deterministic",
    "Empirical",
    "Gamma",
    "LogNormal",
    "PhaseType",
    "Uniform",
    "Weibull",
    "coxian",
    "erlang",
    "exponential",
    "hyperexponential",
    "mmpp",
    "normalized",
    "poisson",
    "renewal",
    "superposition",
    "trusted",
]
