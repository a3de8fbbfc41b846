"""Laws of service times, and processes of arrivals."""

from jaxmc.processes.arrivals import BMAP, MAP, mmpp, poisson, renewal, superposition
from jaxmc.processes.deterministic import Deterministic
from jaxmc.processes.phase_type import PhaseType, coxian, erlang, exponential, hyperexponential
from jaxmc.processes.process import normalized

__all__ = [
    "BMAP",
    "MAP",
    "Deterministic",
    "PhaseType",
    "coxian",
    "erlang",
    "exponential",
    "hyperexponential",
    "mmpp",
    "normalized",
    "poisson",
    "renewal",
    "superposition",
]
