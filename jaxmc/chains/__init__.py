"""The stationary laws of M/G/1-type, GI/M/1-type and quasi-birth-and-death chains."""

from jaxmc.chains.gim1 import GIM1Chain
from jaxmc.chains.levels import LevelDistribution
from jaxmc.chains.mg1 import MG1Chain
from jaxmc.chains.qbd import QBDChain

__all__ = ["GIM1Chain", "LevelDistribution", "MG1Chain", "QBDChain"]
