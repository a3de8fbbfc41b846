"""The derivative of a whole kernel, as one linear operation that reverse mode can transpose.

A failed member of a batch is all NaN. Reverse mode multiplies those by the member's cotangent, and
0 times NaN would spoil the gradient in every parameter that the member shares with the others.
Transposing a kernel as a whole lets us say that a zero cotangent contributes nothing. JAX's own
`linear_call` would do this if it could be batched, so this is a small primitive in its place.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxmc.core.compiling import quick_jit


def apply_linear(linear: Callable[..., list[Array]], tangents: Sequence[Array]) -> list[Array]:
    """`linear(*tangents)`, for a function that `jax.linearize` returned."""
    residuals, structure = jax.tree.flatten(linear)
    like = tuple(jax.ShapeDtypeStruct(jnp.shape(t), jnp.result_type(t)) for t in tangents)
    return _linear.bind(*residuals, *tangents, layout=_Layout(structure, like))


@dataclasses.dataclass(frozen=True)
class _Layout:
    """How to read the primitive's operands: the linear function's residuals, then the tangents."""

    structure: Any  # rebuilds the linear function from its residuals
    tangents: tuple[jax.ShapeDtypeStruct, ...]  # as they are for one member of a batch
    axes: tuple[tuple[int | None, ...], ...] = ()  # for each `vmap`, those of the residuals

    def split(self, operands: Sequence[Any]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        count = self.structure.num_leaves
        return tuple(operands[:count]), tuple(operands[count:])

    def for_each_member(self, function: Callable[..., Any], residuals: Any, vectors: Any) -> Any:
        """`function(linear, vectors)`, where the vectors of a batch lie along leading axes."""

        def of_member(residuals: Any, vectors: Any) -> Any:
            return function(self.structure.unflatten(residuals), vectors)

        for axes in self.axes:
            of_member = jax.vmap(of_member, (axes, 0))
        return of_member(residuals, vectors)


@functools.partial(quick_jit, hasty=True)
def _push_forward(*operands: Array, layout: _Layout) -> list[Array]:
    return layout.for_each_member(lambda linear, t: linear(*t), *layout.split(operands))


@functools.partial(quick_jit, hasty=True)
def _pull_back(residuals: Any, cotangents: list[Array | None], *, layout: _Layout) -> list[Array]:
    """The transposed map. An output that nothing was asked of has the cotangent None."""

    def pull(linear: Callable[..., list[Array]], cotangents: list[Array | None]) -> list[Array]:
        def asked(*tangents: Array) -> list[Array | None]:
            outputs = zip(linear(*tangents), cotangents, strict=True)
            return [None if cotangent is None else output for output, cotangent in outputs]

        gradients = jax.linear_transpose(asked, *layout.tangents)(cotangents)
        unwanted = jnp.concatenate([c.ravel() == 0 for c in cotangents if c is not None]).all()
        return [jnp.where(unwanted & jnp.isnan(g), 0, g) for g in gradients]

    return layout.for_each_member(pull, residuals, cotangents)


def _transpose(cotangents: list[Any], *operands: Any, layout: _Layout) -> list[Any]:
    residuals, tangents = layout.split(operands)
    given = [None if isinstance(c, ad.Zero) else c for c in cotangents]
    if all(c is None for c in given):
        return [None] * len(operands)
    gradients = zip(_pull_back(residuals, given, layout=layout), tangents, strict=True)
    return [None] * len(residuals) + [
        g if ad.is_undefined_primal(t) else None for g, t in gradients
    ]


def _batch(operands: Any, axes: Any, *, layout: _Layout) -> tuple[list[Array], list[int]]:
    """Each member gets a copy of a shared tangent, so that its NaN is caught before the sum."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    (residuals, tangents), (residual_axes, tangent_axes) = map(layout.split, (operands, axes))
    copies = jax.vmap(lambda *t: t, tangent_axes, axis_size=size)(*tangents)
    batched = dataclasses.replace(layout, axes=(*layout.axes, residual_axes))
    outputs = _linear.bind(*residuals, *copies, layout=batched)
    return outputs, [0] * len(outputs)


def _differentiate(operands: Any, changes: Any, *, layout: _Layout) -> tuple[Any, Any]:
    changes = [ad.instantiate_zeros(change) for change in changes]
    return jax.jvp(functools.partial(_push_forward, layout=layout), list(operands), changes)


def _output_types(*types: Any, layout: _Layout) -> list[Any]:
    return jax.make_jaxpr(functools.partial(_push_forward, layout=layout))(*types).out_avals


_linear = Primitive("jaxmc_linear")
_linear.multiple_results = True
_linear.def_impl(_push_forward)
_linear.def_abstract_eval(_output_types)
mlir.register_lowering(_linear, mlir.lower_fun(_push_forward, multiple_results=True))
ad.primitive_jvps[_linear] = _differentiate
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
