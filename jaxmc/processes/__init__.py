"""Laws of service times, and processes of arrivals."""

from jaxmc.processes.arrivals import BMAP, MAP, mmpp, poisson, renewal, superposition
from jaxmc.processes.bounded import Deterministic, Empirical, Uniform
from jaxmc.processes.law import normalized, trusted
from jaxmc.processes.phase_type import PhaseType, coxian, erlang, exponential, hyperexponential
from jaxmc.processes.unbounded import Gamma, LogNormal, Weibull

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
