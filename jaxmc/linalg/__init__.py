"""Dense kernels that the rest of the package shares."""

from jaxmc.linalg.inverse import inverse, pivoted_inverse, sojourn_times, with_diagonal
from jaxmc.linalg.stationary import closed_classes, limiting_matrix, stationary_vector

__all__ = [
    "closed_classes",
    "inverse",
    "limiting_matrix",
    "pivoted_inverse",
    "sojourn_times",
    "stationary_vector",
    "with_diagonal",
]
