"""Processes and queues as versioned JSON.

A model is stored as the arguments of its constructor, and loaded by calling that again. An
argument is an array, a whole number, a word, another model, or a list of those.
"""

import dataclasses
import inspect
import json
from typing import Any

import jax
import numpy as np

import jaxmc
from jaxmc.core.status import is_traced
from jaxmc.files.cells import quote
from jaxmc.files.disk import PathLike, decode, naming, read_bytes, write_bytes
from jaxmc.processes import normalized

_FORMAT = "jaxmc-model"
# Raise it when an older jaxmc would misread a new file. Every earlier version stays readable.
_VERSION = 1
_LAWS = ("PhaseType", "Deterministic", "Gamma", "LogNormal", "Weibull", "Uniform", "Empirical")
_PROCESSES = (*_LAWS, "MAP", "BMAP", "MarkedMAP", "DiscreteMAP", "DiscretePhaseType")
_TYPES = (*_PROCESSES, "Queue", "MulticlassQueue", "FluidQueue", "TimeVaryingQueue")
_DTYPES = ("float64", "float32")
# JSON has no infinity, and a queue may have that many servers.
_INFINITY = "inf"


def save_model(path: PathLike, model: Any) -> None:
    """Write a law, an arrival process or a queue as JSON, with every digit.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxmc.save_model(pathlib.Path(folder, "law.json"), jaxmc.exponential(2.0))
        ...     jaxmc.load_model(pathlib.Path(folder, "law.json"))
        PhaseType(alpha=[1], T=[[-2]])
    """
    if is_traced(model):
        raise ValueError("a model can be saved only outside jit, vmap and grad")
    content = _describe(model)
    try:
        _build(content)
    except ValueError as error:
        content = _describe(_after_a_step(model, error))
    text = _as_text({"format": _FORMAT, "version": _VERSION} | content, "")
    write_bytes(path, f"{text}\n".encode())


def load_model(path: PathLike) -> Any:
    """Read what `save_model` wrote. The model is checked as if it had been typed in.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxmc.save_model(pathlib.Path(folder, "arrivals.json"), jaxmc.poisson(2.0))
        ...     jaxmc.load_model(pathlib.Path(folder, "arrivals.json"))
        MAP(D0=[[-2]], D1=[[2]])
    """
    with naming(path):
        try:
            content = json.loads(decode(read_bytes(path)), object_pairs_hook=_without_repeats)
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"this is not valid JSON: {error}") from error
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            raise ValueError(f'this is not a saved model: it lacks "format": "{_FORMAT}"')
        if content.get("version") != _VERSION:
            raise ValueError(
                f"the format's version is {content.get('version')!r}, but this jaxmc reads only "
                f"version {_VERSION}; a newer file needs a newer jaxmc"
            )
        return _build(content)


def _after_a_step(model: Any, error: ValueError) -> Any:
    """What a model that an optimiser has moved stands for. A gradient or a batch has none."""
    try:
        model = normalized(model)
        _build(_describe(model))
    except (ValueError, TypeError):
        raise error from None
    return model


def _describe(model: Any) -> dict[str, Any]:
    kind = _stored_type(model)
    content: dict[str, Any] = {"type": kind.__name__}
    for name, parameter in inspect.signature(kind).parameters.items():
        value = getattr(model, name)
        if isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype.kind == "f":
            content.setdefault("dtype", value.dtype.name)
        if value is not None or parameter.default is not None:
            content[name] = _plain(value)
    return content


def _stored_type(model: Any) -> type:
    """The class of ours that `model` has. A subclass will do if it adds no field."""
    for kind in type(model).__mro__:
        if kind.__name__ in _TYPES and kind.__module__.startswith("jaxmc."):
            if len(dataclasses.fields(model)) == len(dataclasses.fields(kind)):
                return kind
            raise ValueError(f"this {type(model).__name__} has fields that {kind.__name__} lacks")
    raise ValueError(
        f"save_model(path, model) takes one of {', '.join(_TYPES)}, got "
        f"{type(model).__name__}; for the result of a fit, pass its .model"
    )


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return _describe(value)
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    value = np.asarray(value).tolist()
    return _INFINITY if value == np.inf else value


def _as_text(value: Any, indent: str) -> str:
    """JSON with one row of numbers on a line."""
    inner = indent + "  "
    if isinstance(value, dict):
        lines = [f'{inner}"{key}": {_as_text(item, inner)}' for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        return "[\n" + ",\n".join(inner + _as_text(row, inner) for row in value) + f"\n{indent}]"
    return json.dumps(value)


def _build(content: dict[str, Any]) -> Any:
    name = _one_of("type", content.get("type"), _TYPES)
    dtype = _one_of("dtype", content.get("dtype", _DTYPES[0]), _DTYPES)
    kind, arguments = getattr(jaxmc, name), {}
    for key, parameter in inspect.signature(kind).parameters.items():
        if key in content and name in _PROCESSES:
            arguments[key] = _array(key, content[key], dtype)
        elif key in content:
            arguments[key] = _argument(key, content[key], dtype)
        elif parameter.default is parameter.empty:
            raise ValueError(f'a {name} needs "{key}", which is missing')
    # An option that is misspelt, or newer than this jaxmc, would leave a different queue.
    unknown = [
        key for key in content if key not in (*arguments, "format", "version", "type", "dtype")
    ]
    if unknown and name not in _PROCESSES:
        raise ValueError(f"a {name} has no option {quote(unknown[0])}")
    return kind(**arguments)


def _argument(name: str, value: Any, dtype: str) -> Any:
    """An argument of a queue. Whole numbers and words are left for its constructor to check."""
    if isinstance(value, dict):
        return _build(value)
    if isinstance(value, list) and value and all(isinstance(item, dict | int) for item in value):
        return tuple(_argument(name, item, dtype) for item in value)
    if isinstance(value, list | float):
        return _array(name, value, dtype)
    return np.inf if value == _INFINITY else value


def _array(name: str, value: Any, dtype: str) -> np.ndarray:
    entries = np.array(value, object)
    for entry in entries.flat:
        if type(entry) not in (int, float) and entry != _INFINITY:
            raise ValueError(
                f'"{name}" needs numbers in rows of equal length, got {quote(json.dumps(entry))}'
            )
    return entries.astype(str).astype(dtype)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"the key {quote(key)} appears twice")
        content[key] = value
    return content


def _one_of(key: str, value: Any, allowed: tuple[str, ...]) -> str:
    if value not in allowed:
        raise ValueError(f'"{key}" must be one of {", ".join(allowed)}, got {quote(str(value))}')
    return value
