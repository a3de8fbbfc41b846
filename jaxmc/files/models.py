"""Arrival processes and service laws as versioned JSON."""

import dataclasses
import json
from typing import Any

import numpy as np

from jaxmc.files.cells import quote
from jaxmc.files.disk import PathLike, decode, naming, read_bytes, write_bytes
from jaxmc.processes import BMAP, MAP, Deterministic, PhaseType
from jaxmc.status import is_traced

Model = PhaseType | Deterministic | MAP | BMAP

_FORMAT = "jaxmc-model"
# Raise it when an older jaxmc would misread a new file. Every earlier version stays readable.
_VERSION = 1
_TYPES = {kind.__name__: kind for kind in (PhaseType, Deterministic, MAP, BMAP)}
_DTYPES = ("float64", "float32")


def save_model(path: PathLike, model: Model) -> None:
    """Write a `PhaseType`, `Deterministic`, `MAP` or `BMAP` as JSON, with every digit."""
    if type(model) not in _TYPES.values():
        raise ValueError(
            f"save_model(path, model) takes one of {', '.join(_TYPES)}, got "
            f"{type(model).__name__}; for the result of a fit, pass its .model"
        )
    if is_traced(model):
        raise ValueError("a model can be saved only outside jit, vmap and grad")
    parameters = {name: np.asarray(getattr(model, name)) for name in _parameter_names(type(model))}
    # Gradients and batches have the class of a model, but could not be loaded.
    type(model)(**parameters)
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "type": type(model).__name__,
        "dtype": model.dtype.name,
    }
    entries = [f'"{key}": {json.dumps(value)}' for key, value in header.items()]
    entries += [f'"{name}": {_by_rows(array, "  ")}' for name, array in parameters.items()]
    write_bytes(path, ("{\n  " + ",\n  ".join(entries) + "\n}\n").encode())


def load_model(path: PathLike) -> Model:
    """Read what `save_model` wrote. The model is checked as if it had been typed in."""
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
        kind = _TYPES[_one_of("type", content.get("type"), tuple(_TYPES))]
        dtype = _one_of("dtype", content.get("dtype", _DTYPES[0]), _DTYPES)
        return kind(**{name: _array(content, name, dtype) for name in _parameter_names(kind)})


def _parameter_names(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _by_rows(array: np.ndarray, indent: str) -> str:
    if array.ndim < 2:
        return json.dumps(array.tolist())
    rows = ",\n".join(f"{indent}  {_by_rows(row, indent + '  ')}" for row in array)
    return f"[\n{rows}\n{indent}]"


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


def _array(content: dict[str, Any], name: str, dtype: str) -> np.ndarray:
    if name not in content:
        raise ValueError(f'a {content["type"]} needs "{name}", which is missing')
    entries = np.array(content[name], object)
    for entry in entries.flat:
        if type(entry) not in (int, float):
            raise ValueError(
                f'"{name}" needs numbers in rows of equal length, got {quote(json.dumps(entry))}'
            )
    return entries.astype(str).astype(dtype)
