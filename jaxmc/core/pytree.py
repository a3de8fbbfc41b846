"""Immutable records that JAX can transform."""

import copy
import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, dataclass_transform

import jax


def static(*, unless: str | None = None, **options: Any) -> Any:
    """Mark a field as part of the structure: hashable, and never traced.

    `unless` names an attribute of the instance. Where that is true, the field is a leaf after all.
    """
    return dataclasses.field(metadata={"static": True, "unless": unless}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Pytree:
    """Subclasses are frozen dataclasses, registered as pytrees.

    JAX rebuilds a tree around tracers, gradients and placeholders, none of which is a valid
    model, so rebuilding bypasses `__init__` and the checks in it. A subclass that writes its
    own `__init__` stores its fields with `_set`, and its own subclasses inherit that `__init__`.
    """

    _has_own_init: ClassVar[bool] = False
    _has_own_repr: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        inherited = getattr(cls, "__dataclass_fields__", {})
        cls._has_own_init = cls._has_own_init or "__init__" in vars(cls)
        has_own_repr = cls._has_own_repr = cls._has_own_repr or "__repr__" in vars(cls)
        dataclasses.dataclass(
            frozen=True, eq=False, init=not cls._has_own_init, repr=not has_own_repr
        )(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        added = [field for field in fields if field.name not in inherited]
        if added and cls._has_own_init and "__init__" not in vars(cls):
            cls.__init__ = _with_fields(cls.__init__, added)  # type: ignore[method-assign]
        _register(cls, fields)

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)


def _register(cls: type, fields: tuple[dataclasses.Field, ...]) -> None:
    switches = {f.name: f.metadata["unless"] for f in fields if f.metadata.get("unless")}

    @functools.cache
    def names(switched_on: tuple[bool, ...]) -> tuple[list[str], list[str]]:
        """Those of the leaves, and those of the structure, which starts with the switches."""
        freed = set(itertools.compress(switches, switched_on))
        fixed = [f.name for f in fields if f.metadata.get("static") and f.name not in freed]
        return [f.name for f in fields if f.name not in fixed], [*switches.values(), *fixed]

    usual = names(())

    def flatten(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(tree)
        traced, fixed = names(tuple([values[n] for n in switches.values()])) if switches else usual
        return [values[name] for name in traced], tuple([values[name] for name in fixed])

    def flatten_with_keys(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(tree)
        keys = map(jax.tree_util.GetAttrKey, names(structure[: len(switches)])[0])
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: Any, children: Any) -> Any:
        traced, fixed = names(structure[: len(switches)]) if switches else usual
        tree: Any = object.__new__(cls)
        vars(tree).update(zip(traced + fixed, (*children, *structure), strict=True))
        return tree

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def _with_fields(init: Callable[..., None], added: list[dataclasses.Field]) -> Callable[..., None]:
    """`init`, with its checks, followed by the fields that a subclass has added."""
    parameters = list(inspect.signature(init).parameters.values())[1:]
    count = sum(p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters)
    record = dataclasses.make_dataclass("fields", [(f.name, f.type, copy.copy(f)) for f in added])

    def extended(self: Pytree, *args: Any, **kwargs: Any) -> None:
        named = {field.name: kwargs.pop(field.name) for field in added if field.name in kwargs}
        self._set(**vars(record(*args[count:], **named)))
        init(self, *args[:count], **kwargs)

    return extended
