"""Immutable records that JAX can transform."""

import dataclasses
from typing import Any, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """Mark a field as part of the structure: hashable, and never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Pytree:
    """Subclasses are frozen dataclasses, registered as pytrees.

    JAX rebuilds a tree around tracers, gradients and placeholders, none of which is a valid
    model, so rebuilding bypasses `__init__` and the checks in it. A subclass that writes its
    own `__init__` stores its fields with `_set`.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in traced]

        def flatten(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(tree)
            return [values[name] for name in traced], tuple([values[name] for name in fixed])

        def flatten_with_keys(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(tree)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: Any, children: Any) -> Any:
            tree = object.__new__(cls)
            vars(tree).update(zip(traced + fixed, (*children, *structure), strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)
