"""The usual phase-type laws: exponential stages, in series or side by side."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxmc.core import checks
from jaxmc.core.arrays import namespace
from jaxmc.processes.phase_type import PhaseType, in_series


def exponential(rate: ArrayLike) -> PhaseType:
    """The exponential law with mean 1 / rate.

    Example:
        >>> jaxmc.exponential(2.0)
        PhaseType(alpha=[1], T=[[-2]])
    """
    return erlang(1, rate)


def erlang(k: int, rate: ArrayLike) -> PhaseType:
    """The sum of `k` exponential stages, each with this `rate`. The mean is k / rate.

    Example:
        >>> print(jaxmc.erlang(2, 4.0).mean())
        0.5
    """
    return _erlang(checks.scalar("rate", rate, checks.positive), k=checks.phase_count("k", k))


def hyperexponential(probabilities: Any, rates: Any) -> PhaseType:
    """An exponential time whose rate is `rates[i]` with probability `probabilities[i]`.

    Example:
        >>> print(jaxmc.hyperexponential([0.5, 0.5], [1.0, 0.25]).mean())
        2.5
    """
    probabilities, rates = checks.real_arrays(probabilities=probabilities, rates=rates)
    m = checks.order_of("rates", rates, 1)
    checks.require_shape("probabilities", probabilities, (m,), f"{m} numbers, one for each rate")
    checks.require(checks.probability_vector, probabilities=probabilities)
    checks.require(checks.positive, rates=rates)
    return _parallel(probabilities, rates)


def coxian(rates: Any, continuation: Any) -> PhaseType:
    """Exponential stages in series; stage i + 1 follows with probability `continuation[i]`.

    Example:
        >>> print(jaxmc.coxian([1.0, 2.0], [0.5]).mean())
        1.25
    """
    rates, continuation = checks.real_arrays(rates=rates, continuation=continuation)
    m = checks.order_of("rates", rates, 1)
    meaning = f"a vector of length {m - 1}, one probability for each stage but the last"
    checks.require_shape("continuation", continuation, (m - 1,), meaning)
    checks.require(checks.positive, rates=rates)
    checks.require(_is_probability, continuation=continuation)
    return in_series(rates, continuation)


@checks.builder
def _parallel(weights: Any, rates: Any) -> PhaseType:
    return PhaseType(weights, namespace(rates).diag(-rates))


@checks.builder
def _erlang(rate: Any, *, k: int) -> PhaseType:
    stages = np.eye(k, k=1, dtype=rate.dtype) - np.eye(k, dtype=rate.dtype)
    alpha = np.eye(1, k, dtype=rate.dtype)[0]
    return PhaseType._unchecked(alpha=checks.frozen(alpha), T=checks.frozen(rate * stages))


def _is_probability(name: str, array: Any) -> checks.Rule:
    return checks.entry_rule(name, array, (array >= 0) & (array <= 1), "it must be a probability")
