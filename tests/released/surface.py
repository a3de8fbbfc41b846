"""The public surface of the installed jaxmc, as plain data.

`python tests/released/surface.py > FILE.json` records a release.
"""

import argparse
import contextlib
import dataclasses
import inspect
import json
from unittest import mock

import jaxmc
import jaxmc.cli
import jaxmc.plots


def parameters(function):
    """For each parameter in order: its name, its kind, and its default if it has one."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        {"name": p.name, "kind": p.kind.name}
        | ({} if p.default is p.empty else {"default": repr(p.default)})
        for p in found
    ]


def members(cls):
    """The public members of a class: a method's parameters, or None for anything else."""
    names = [name for name in dir(cls) if not name.startswith("_")]
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else []
    found = {field.name: None for field in fields if not field.name.startswith("_")}
    for name in names:
        member = getattr(cls, name)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        found[name] = parameters(member) if is_method else None
    return found


def calls(wanted=None):
    """The parameters of every public name and member, or of those `wanted`, by dotted name."""
    found = {}
    for module in (jaxmc, jaxmc.plots):
        for name in module.__all__:
            path = f"{module.__name__}.{name}"
            if wanted is not None and path not in wanted:
                continue
            thing = getattr(module, name)
            found[path] = parameters(thing) if callable(thing) else None
            if inspect.isclass(thing) and not issubclass(thing, Exception):
                found |= {f"{path}.{key}": value for key, value in members(thing).items()}
    return found


def flags():
    """Every argument of every command, with how many values it takes and which."""
    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse,
        contextlib.suppress(SystemExit),
    ):
        parse.side_effect = SystemExit
        jaxmc.cli.main([])
    return dict(_arguments(parse.call_args.args[0]))


def _arguments(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from _arguments(command)
            continue
        for flag in action.option_strings or [action.metavar]:
            yield (
                f"{parser.prog} {flag}",
                {"nargs": action.nargs, "choices": list(action.choices or [])},
            )


if __name__ == "__main__":
    rows = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in (calls() | flags()).items()]
    print("{\n" + ",\n".join(rows) + "\n}")
