from .chains.duals import bright_dual, from_dual, ramaswami_dual
from .chains.events.chain import MarkovChain
from .chains.events.law import ChainLaw
from .chains.events.moves import Event
from .chains.non_skip_free import NonSkipFreeChain
from .chains.qbd import QBDChain
from .chains.skip_free import GIM1Chain, MG1Chain
from .core.status import ConvergenceError, Status, UnstableError
from .distributions.levels import LevelDistribution
from .distributions.time import TimeDistribution
from .equations import (
    ClosedForm,
    CyclicReduction,
    FixedPoint,
    History,
    LowRankDown,
    LowRankUp,
    NewtonShamanskii,
    Solution,
    drift,
    solve_g,
    solve_history,
    solve_r,
)
from .files import Log, load_model, read_blocks, read_log, read_trace, save_model
from .fitting import Fit, fit_map, fit_phase_type, log_likelihood
from .optimize.constraints import Between, Positive, Simplex
from .optimize.inverse import solve_for
from .optimize.minimize import Minimum, minimize
from .planning.plan import Plan, plan
from .planning.servers import required_servers
from .planning.service_rate import required_service_rate
from .planning.staffing import required_schedule
from .processes import (
    BMAP,
    MAP,
    Deterministic,
    Empirical,
    Gamma,
    LogNormal,
    PhaseType,
    Uniform,
    Weibull,
    coxian,
    erlang,
    exponential,
    hyperexponential,
    mmpp,
    poisson,
    renewal,
    superposition,
)
from .processes.discrete import DiscreteMAP, DiscretePhaseType
from .processes.marked import MarkedMAP
from .queues import Queue, QueueResult
from .queues.fluid.queue import FluidQueue, FluidResult
from .queues.multiclass.queue import MulticlassQueue, MulticlassResult
from .queues.time_varying.queue import TimeVaryingQueue
from .queues.time_varying.solving import TimeVaryingResult
from .simulation.replay import Replay, replay
from .simulation.result import Simulation
from .simulation.simulate import simulate
from .sweeps import sweep

__version__: str

__all__ = [
    "BMAP",
    "MAP",
    "Between",
    "ChainLaw",
    "ClosedForm",
    "ConvergenceError",
    "CyclicReduction",
    "Deterministic",
    "DiscreteMAP",
    "DiscretePhaseType",
    "Empirical",
    "Event",
    "Fit",
    "FixedPoint",
    "FluidQueue",
    "FluidResult",
    "GIM1Chain",
    "Gamma",
    "History",
    "LevelDistribution",
    "Log",
    "LogNormal",
    "LowRankDown",
    "LowRankUp",
    "MG1Chain",
    "MarkedMAP",
    "MarkovChain",
    "Minimum",
    "MulticlassQueue",
    "MulticlassResult",
    "NewtonShamanskii",
    "NonSkipFreeChain",
    "PhaseType",
    "Plan",
    "Positive",
    "QBDChain",
    "Queue",
    "QueueResult",
    "Replay",
    "Simplex",
    "Simulation",
    "Solution",
    "Status",
    "TimeDistribution",
    "TimeVaryingQueue",
    "TimeVaryingResult",
    "Uniform",
    "UnstableError",
    "Weibull",
    "bright_dual",
    "coxian",
    "drift",
    "erlang",
    "exponential",
    "fit_map",
    "fit_phase_type",
    "from_dual",
    "hyperexponential",
    "load_model",
    "log_likelihood",
    "minimize",
    "mmpp",
    "plan",
    "poisson",
    "ramaswami_dual",
    "read_blocks",
    "read_log",
    "read_trace",
    "renewal",
    "replay",
    "required_schedule",
    "required_servers",
    "required_service_rate",
    "save_model",
    "simulate",
    "solve_for",
    "solve_g",
    "solve_history",
    "solve_r",
    "superposition",
    "sweep",
]
