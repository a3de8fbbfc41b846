"""`solve_for`: where a monotone measure meets its target, and how that place moves."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from jaxmc.core import checks
from jaxmc.core.arrays import as_real, epsilon, namespace, narrowest, rounding_depth
from jaxmc.core.compiling import has_values
from jaxmc.core.implicit import implicit_root
from jaxmc.core.status import ConvergenceError, UnstableError, is_traced, known, nan_unless
from jaxmc.optimize.root import RootSearch

# Until the direction of the measure is known, trials alternate about the first that had a value.
# They begin this far from it in log x, and each pair is so many times further out.
_FIRST_PROBE, _PROBE_GROWTH = 0.25, 2.5
# An unstable trial is refused at once, but another failure may take seconds.
_MOST_ERRORS = 8


def solve_for(
    measure: Callable[[Any], ArrayLike], target: ArrayLike, start: ArrayLike
) -> Float[Array, ""]:
    """The x > 0 at which `measure(x)` equals `target`, with its implicit derivatives.

    The measure may rise or fall. A trial at which it is NaN, or raises a `ValueError` as an
    unstable queue does, counts as past the target. That may be so at `start` too.

    Args:
        measure: A monotone function of one positive number, such as a rate. Derivatives flow to
            `target`, and to whatever this function closes over.
        target: The value to meet.
        start: A guess. The search covers a factor of 1e31 on either side of it (1e13 in float32).

    Raises:
        ValueError: The target is out of reach, or the measure jumps over it. Under `jit` or `vmap`
            the answer is NaN instead.

    Example:
        >>> def mean_wait(rate):
        ...     return jaxmc.Queue(jaxmc.poisson(rate), jaxmc.exponential(2.0)).solve().wait.mean()
        >>> print(f"{jaxmc.solve_for(mean_wait, 2.0, start=1.0):.3f}")
        1.600
    """
    if not callable(measure):
        raise ValueError(f"measure must be a function of one number, got {measure!r}")
    target = checks.scalar("target", target, checks.finite)
    start = lax.stop_gradient(checks.positive_scalar("start", start))

    def checked(x: Any) -> Any:
        value = as_real(measure(x), "the measure")
        if value.size != 1:
            raise ValueError(f"the measure must give one number, got shape {value.shape}")
        return value.reshape(())

    if not has_values((target, start)):
        return _traced_solution(checked, target, start)
    start = np.asarray(start)
    search, errors = locate(checked, np.asarray(known(target)), start)
    if search is None:
        return _traced_solution(checked, target, start)
    if not search.is_exact:
        raise _failure(search, errors, float(np.asarray(known(target))), float(start))
    root = jnp.asarray(search.at(start), start.dtype)
    with jax.numpy_dtype_promotion("standard"):
        return _with_derivatives(lambda x: checked(x) - target, root)


class Inversion(NamedTuple):
    """A search over u = log(x / start). It first finds which way the measure runs.

    Attributes:
        root: The search proper, once the slope is known.
        slope: That of the residual in u, or 0 until it is known. `root` sees their ratio.
        least_jump: A ratio this large is no rounding error.
        anchor: The first trial that had a value, or 0 until one has.
        at_anchor: The residual there, or NaN.
        probes: The trials made since then.
    """

    root: RootSearch
    slope: Any
    least_jump: Any
    anchor: Any
    at_anchor: Any
    probes: Any

    @classmethod
    def start(cls, dtype: DTypeLike) -> "Inversion":
        """The search whose first trial is the start."""
        zero = np.zeros((), dtype)
        zeros = {"slope": zero, "least_jump": zero, "anchor": zero, "probes": zero}
        return cls(RootSearch.start(dtype), at_anchor=zero + np.nan, **zeros)

    def at(self, start: Any) -> Any:
        """The next x to try, or the answer."""
        return start * namespace(self, start).exp(self.root.x)

    @property
    def is_running(self) -> Any:
        """Whether to go on."""
        return self.root.is_running & (abs(self.root.x) < 2 * rounding_depth(self.root.x.dtype))

    @property
    def is_exact(self) -> Any:
        """Whether the measure meets the target there, and does not just jump over it."""
        return self.root.found & (abs(self.root.miss) < self.least_jump)

    def after(self, value: Any, target: Any) -> "Inversion":
        """The search once the measure has given `value`, or NaN for none."""
        xp, dtype = namespace(self, value, target), self.root.x.dtype
        residual = _residual(value, target).astype(dtype)
        # A residual is relative to the target. Beside a target of 0, the first one sets the scale.
        scale = xp.where(target == 0, abs(self.at_anchor), 1)
        is_telling = abs(residual - self.at_anchor) > epsilon(dtype) ** 0.5 * scale
        opened = _choose(is_telling, self._opened(residual, target), self._probing(residual))
        ratio = residual / xp.where(self.slope != 0, self.slope, 1)
        return _choose(self.slope != 0, self._replace(root=self.root.after(ratio)), opened)

    def _probing(self, residual: Any) -> "Inversion":
        xp = namespace(self, residual)
        is_first = xp.isnan(self.at_anchor) & ~xp.isnan(residual)
        first = self._replace(anchor=self.root.x, at_anchor=residual, probes=0 * self.probes)
        search = _choose(is_first, first, self)
        pair, side = xp.divmod(search.probes, 2)
        x = search.anchor + _FIRST_PROBE * _PROBE_GROWTH**pair * (1 - 2 * side)
        return search._replace(root=self.root._replace(x=x), probes=search.probes + 1)

    def _opened(self, residual: Any, target: Any) -> "Inversion":
        """The search proper, from the anchor and this trial."""
        xp = namespace(self, residual, target)
        slope = (residual - self.at_anchor) / (self.root.x - self.anchor)
        slope = xp.where((target != 0) | xp.isinf(slope), xp.clip(slope, -1, 1), slope)
        # The further from the root goes first, since a later trial replaces one on its side.
        trials = (self.anchor, self.at_anchor), (self.root.x, residual)
        root = self.root
        for x, value in _choose(abs(residual) > abs(self.at_anchor), trials[::-1], trials):
            root = root._replace(x=x).after(value / slope)
        least_jump = epsilon(residual.dtype) ** (1 / 3) / xp.where(target == 0, 1, abs(slope))
        return self._replace(root=root, slope=slope, least_jump=least_jump)


def _choose(condition: Any, chosen: Any, otherwise: Any) -> Any:
    xp = namespace(condition, chosen, otherwise)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b).astype(b.dtype), chosen, otherwise)


def _residual(value: Any, target: Any) -> Any:
    """It rises with `value`, through 0 at `target`. Most measures are nearly straight on logs."""
    xp = namespace(value, target)
    ratio = xp.maximum(value / xp.where(target == 0, 1, target), 0)
    return xp.where(target == 0, value, xp.sign(target) * xp.log(ratio))


def locate(
    measure: Callable[[Any], Any], target: np.ndarray, start: np.ndarray
) -> tuple[Inversion | None, list[ValueError]]:
    """Search by plain calls. It gives None if a trace hides the measure, and the trials' errors."""
    search, errors = Inversion.start(start.dtype), list[ValueError]()
    while search.is_running and sum(type(e) is not UnstableError for e in errors) < _MOST_ERRORS:
        try:
            value = known(measure(search.at(start)))
        except ValueError as error:
            errors.append(error)
            value = np.asarray(np.nan, start.dtype)
        if value is None:
            return None, errors
        value = np.asarray(value)
        if np.isnan(search.at_anchor) and (dtype := narrowest(value, start)) != search.slope.dtype:
            # A measure in float32 cannot be followed to the digits of float64.
            search = jax.tree.map(lambda a, b: a.astype(b.dtype), search, Inversion.start(dtype))
        with np.errstate(all="ignore"):
            search = search.after(value, target)
    return search, errors


def locate_in_loop(measure: Callable[[Any], Any], target: Any, start: Any, dtype: Any) -> Inversion:
    """Search in a loop that holds one copy of `measure`."""
    return lax.while_loop(
        lambda search: search.is_running & jnp.isfinite(target) & jnp.isfinite(start),
        lambda search: search.after(measure(search.at(start)), target),
        jax.tree.map(jnp.asarray, Inversion.start(dtype)),
    )


def _traced_solution(measure: Callable[[Any], Any], target: Any, start: Any) -> Array:
    """The measure is traced once, so that what it closes over can be given a derivative."""
    program = jax.make_jaxpr(measure)(jnp.asarray(start, start.dtype))

    def evaluate(constants: Any, x: Array) -> Array:
        return jax.core.eval_jaxpr(program.jaxpr, constants, x.astype(start.dtype))[0]

    def excess(given: Any, x: Array) -> Array:
        return evaluate(given[0], x).astype(x.dtype) - given[1].astype(x.dtype)

    given = [jnp.asarray(constant) for constant in program.consts], jnp.asarray(target)
    constants, fixed_target = lax.stop_gradient(given)
    dtype = narrowest(start, *program.out_avals)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        search = locate_in_loop(Partial(evaluate, constants), fixed_target, start, dtype)
        x = jnp.where(search.is_exact, search.at(start), start)
    return nan_unless(search.is_exact, implicit_root(excess, x, given))


def _with_derivatives(excess: Callable[[Array], Array], root: Array) -> Array:
    """`root`, where only `grad` or `jvp` may be at work, so that the measure still sees values.

    Each step of the chord method leaves the value as it is, and gives one more derivative.
    """
    if not is_traced(value := excess(root)):
        return root
    slope = lax.stop_gradient(jax.jvp(excess, (root,), (jnp.ones_like(root),))[1])
    for order in range(_derivatives_taken(value)):
        value = excess(root) if order else value
        root = root - ((value - lax.stop_gradient(value)) / slope).astype(root.dtype)
    return root


def _derivatives_taken(value: Array) -> int:
    """How many nested differentiations follow `value`. Each calls a custom rule once."""
    count = 0

    @jax.custom_jvp
    def watched(x: Array) -> Array:
        return x

    @watched.defjvp
    def differentiate(primals: Any, tangents: Any) -> tuple[Array, Array]:
        nonlocal count
        count += 1
        return watched(*primals), tangents[0]

    watched(value)
    return count


def _failure(
    search: Inversion, errors: list[ValueError], target: float, start: float
) -> ValueError:
    root, opening = search.root, f"no x was found at which the measure is {target:g}"
    if np.isnan(search.at_anchor):
        cause = f"at the start, {errors[0]}" if errors else "it is NaN"
        return ValueError(f"{opening}: it has no value at any x that was tried; {cause}")
    if search.slope == 0:
        return ValueError(f"{opening}: it does not change with x, wherever it has a value")
    if root.found:
        return ValueError(f"{opening}: it jumps over that at x = {search.at(start):.6g}")
    is_known = np.isfinite(root.ends) & ~root.is_undefined
    if is_known.all():
        cause = str(errors[-1]) if errors else "it is not monotone, or is NaN"
        return ConvergenceError(f"{opening}: near x = {search.at(start):.6g}, {cause}")
    nearest = f"x = {start * math.exp(root.ends[is_known][0]):.6g}"
    if not root.is_undefined.any():
        return ValueError(f"{opening}: the target is out of reach, as far as {nearest}")
    cause = str(errors[-1]) if errors else "the measure is NaN"
    return ValueError(f"{opening}: the target is out of reach up to {nearest}, and past it {cause}")
