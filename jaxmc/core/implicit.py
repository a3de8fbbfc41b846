"""Implicit differentiation that holds to every order, also inside a loop.

`jax.custom_jvp` and `lax.custom_root` would serve, but for one fault. When JAX differentiates a
`lax.scan` or `lax.map`, it moves invariant work out of the loop, and drops every custom rule in the
body as it does so. The first derivative has been taken by then, and the second comes out wrong
without a sign. The rule of a primitive cannot be dropped, so this module defines one.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import Partial
from jaxtyping import Array

from jaxmc.core.arrays import kernel_settings
from jaxmc.core.kernels import inside_kernel

Along = Callable[[Callable[[Any], Any]], tuple[Any, Any]]


def implicit(derivative: Callable[[Array, Any, Along], Array], value: Array, given: Any) -> Array:
    """`value`, which an iteration has found from the pytree `given`, with a derivative attached.

    `derivative(value, given, along)` returns the change in `value`. There, `along(f)` is `f(given)`
    and the change in that, as from `jax.jvp`. The rule must not close over any traced array.
    """
    leaves, structure = jax.tree.flatten(given)
    return _implicit.bind(lax.stop_gradient(value), *leaves, rule=_Rule(derivative, structure))


def implicit_root(function: Callable[[Any, Array], Array], root: Array, given: Any) -> Array:
    """The scalar `root`, which moves so that `function(given, root)` keeps its value."""
    return implicit(_derivative_of_root, root, Partial(function, given))


def _derivative_of_root(root: Array, function: Callable[[Array], Array], along: Along) -> Array:
    _, change = along(lambda function: function(root))
    return -change / jax.jvp(function, (root,), (jnp.ones_like(root),))[1]


@dataclasses.dataclass(frozen=True)
class _Rule:
    derivative: Callable[[Array, Any, Along], Array]
    structure: Any
    axes: tuple[tuple[int | None, ...], ...] = ()  # for each `vmap`, those of the leaves

    def change(self, value: Array, leaves: list[Any], changes: dict[int, Array]) -> Array:
        """The change in `value`, given those of the leaves that move, by their positions."""

        def of_member(value: Array, leaves: list[Any], changes: dict[int, Array]) -> Array:
            def given(moved: dict[int, Array]) -> Any:
                return self.structure.unflatten([moved.get(i, x) for i, x in enumerate(leaves)])

            def along(function: Callable[[Any], Any]) -> tuple[Any, Any]:
                moving = {i: leaves[i] for i in changes}
                return jax.jvp(lambda moved: function(given(moved)), (moving,), (changes,))

            return self.derivative(value, given({}), along)

        for axes in self.axes:
            of_member = jax.vmap(of_member, (0, list(axes), {i: axes[i] for i in changes}))
        return of_member(value, leaves, changes)


@kernel_settings
@inside_kernel()
def _differentiate(operands: Any, tangents: Any, *, rule: _Rule) -> tuple[Array, Any]:
    # Binding again makes the value carry its derivative, which gives the higher orders.
    value = _implicit.bind(*operands, rule=rule)
    changes = {i: t for i, t in enumerate(tangents[1:]) if not isinstance(t, ad.Zero)}
    return value, rule.change(value, list(operands[1:]), changes) if changes else 0 * value


def _batch(operands: Any, axes: Any, *, rule: _Rule) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    value = jax.vmap(lambda value: value, axes[0], axis_size=size)(operands[0])
    batched = dataclasses.replace(rule, axes=(*rule.axes, tuple(axes[1:])))
    return _implicit.bind(value, *operands[1:], rule=batched), 0


_implicit = Primitive("jaxmc_implicit")
_implicit.def_impl(lambda value, *leaves, rule: value)
_implicit.def_abstract_eval(lambda value, *leaves, rule: value)
mlir.register_lowering(_implicit, lambda context, value, *leaves, rule: [value])
ad.primitive_jvps[_implicit] = _differentiate
batching.primitive_batchers[_implicit] = _batch
