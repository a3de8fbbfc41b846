"""What a fit returns."""

from typing import Generic, TypeVar

import numpy as np
from jaxtyping import Float

from jaxmc.processes import MAP, PhaseType
from jaxmc.pytree import Pytree, static

Model = TypeVar("Model", MAP, PhaseType)


class Fit(Generic[Model], Pytree):
    """A fitted model, in the unit of the data.

    Attributes:
        model: The best `MAP` or `PhaseType` found, whether or not the search `converged`.
        log_likelihood: The total over the data as it was given, without binning.
        converged: Whether the winning start came to rest at a local optimum.
        history: The objective of the winning start after each step: the log-likelihood of the
            binned data, less any penalty for missing the replayed waits.
        n_parameters: The degrees of freedom: order^2 for a MAP, 2 order - 1 for a law.
        n_samples: The number of intervals or samples.
        loads: Those given as `match_waits`; empty without it, as are the next two.
        replayed_waits: The mean waits of the trace at those loads.
        model_waits: The mean waits of `model` at those loads.
    """

    model: Model
    log_likelihood: float
    converged: bool
    history: Float[np.ndarray, " steps"]
    loads: Float[np.ndarray, " loads"]
    replayed_waits: Float[np.ndarray, " loads"]
    model_waits: Float[np.ndarray, " loads"]
    n_parameters: int = static()
    n_samples: int = static()

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 n_parameters - 2 log_likelihood. Lower is better."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    def __repr__(self) -> str:
        if np.ndim(self.log_likelihood) or not isinstance(self.history, np.ndarray):
            return f"Fit({vars(self)})"
        outcome = "converged" if self.converged else "NOT converged"
        lines = [
            f"{type(self.model).__name__} of order {self.model.order} fitted to "
            f"{self.n_samples:,} values: {outcome} after {len(self.history)} steps",
            f"  log-likelihood {self.log_likelihood:,.1f}, AIC {self.aic:,.1f}",
        ]
        for load, model, replayed in zip(
            self.loads, self.model_waits, self.replayed_waits, strict=True
        ):
            lines.append(
                f"  mean wait at load {load:g}: {model:.4g}, replayed {replayed:.4g} "
                f"({model / replayed - 1:+.1%})"
            )
        return "\n".join(lines)
