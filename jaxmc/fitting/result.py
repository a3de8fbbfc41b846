"""What a fit returns."""

from typing import Generic, TypeVar

import numpy as np
from jaxtyping import Float

from jaxmc.core.pytree import Pytree, static
from jaxmc.processes import MAP, PhaseType

Model = TypeVar("Model", MAP, PhaseType)

# A match that misses the replay by more than this, at any load in its range, has failed.
TRUSTED = 0.15


class Fit(Generic[Model], Pytree):
    """A fitted model, in the unit of the data.

    Attributes:
        model: The best `MAP` or `PhaseType` found, whether or not the search `converged`.
        log_likelihood: The total over the data, as `jaxmc.log_likelihood` gives it with this
            `resolution` and the same weights and censoring.
        converged: Whether the winning start was shown to be at a local optimum.
        history: The objective of the winning start after each step: the log-likelihood of the
            binned data, less any penalty for missing the replayed waits.
        loads: Those given as `match_waits`; empty without it, as are the next two.
        replayed_waits: The waits of the trace at those loads: means, or quantiles.
        model_waits: The same waits of `model`.
        n_parameters: The degrees of freedom: order^2 for a MAP, 2 order - 1 for a law.
        n_samples: The number of intervals or samples.
        resolution: What the times were taken to be rounded to; 0 if they are exact.
        match_quantile: The quantile of the wait that was matched, or None for the mean.
        wait_error: The largest relative miss of that wait, at the matched loads and between them.

    Example:
        >>> fit = jaxmc.fit_phase_type([0, 1, 1, 2, 5], 1, key=jax.random.key(0))
        >>> fit.resolution, fit.converged
        (1.0, True)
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
    resolution: float = 0.0
    match_quantile: float | None = static(default=None)
    wait_error: float | None = None

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 n_parameters - 2 log_likelihood. Lower is better."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def trusted_for(self) -> str:
        """Which measure of a queue the model was shown to predict, and at which loads."""
        if self.wait_error is None:
            return "no measure of the wait, since none was matched"
        low, high = self.loads.min(), self.loads.max()
        where = f"at load {low:.3g}" if low == high else f"at loads {low:.3g} to {high:.3g}"
        if not self.wait_error <= TRUSTED:
            return (
                f"no measure of the wait: it misses the {self._measure} by up to "
                f"{self.wait_error:.0%} {where}; try a higher order or a narrower range of loads"
            )
        others = "percentiles" if self.match_quantile is None else "the mean or other percentiles"
        return (
            f"the {self._measure} {where} (within {max(self.wait_error, 0.001):.1%} of the "
            f"replay), and not for {others}"
        )

    @property
    def _measure(self) -> str:
        q = self.match_quantile
        return "mean wait" if q is None else f"p{100 * q:g} wait"

    def __repr__(self) -> str:
        if np.ndim(self.log_likelihood) or not isinstance(self.history, np.ndarray):
            return f"Fit({vars(self)})"
        outcome = "converged" if self.converged else "NOT converged"
        rounding = f", for times rounded to {self.resolution:g}" if self.resolution else ""
        lines = [
            f"{type(self.model).__name__} of order {self.model.order} fitted to "
            f"{self.n_samples:,} values: {outcome} after {len(self.history)} steps",
            f"  log-likelihood {self.log_likelihood:,.1f}, AIC {self.aic:,.1f}{rounding}",
        ]
        for load, model, replayed in zip(
            self.loads, self.model_waits, self.replayed_waits, strict=True
        ):
            lines.append(
                f"  {self._measure} at load {load:g}: {model:.4g}, replayed {replayed:.4g} "
                f"({model / replayed - 1:+.1%})"
            )
        if self.wait_error is not None:
            lines.append(f"  trusted for {self.trusted_for}")
        return "\n".join(lines)
