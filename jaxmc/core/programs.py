"""A user's function, traced at every call and compiled only when its operations change.

`jax.jit` recognises a function by its identity. It therefore compiles each new `lambda`, and keeps
the old value of whatever a function reads from its enclosing scope. A `Program` is recognised by
its operations, and the values that they read are arguments.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var

from jaxmc.core.kernels import kernel
from jaxmc.core.pytree import Pytree, static
from jaxmc.core.status import is_traced

# These carry Python rules for derivatives or batching, which are new objects at every trace.
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
# The jaxprs of compiled functions recur from one trace to the next, so each is described once.
_DESCRIBED: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class _Code:
    """A jaxpr whose first inputs are its constants. It equals any other with the same `key`."""

    def __init__(self, jaxpr: Any, results: Any, key: Hashable) -> None:
        self.jaxpr, self.results, self.key = jaxpr, results, key
        self._hash = hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Code) and self.key == other.key)


class Program(Pytree):
    """A traced function, as a pytree that a kernel can take and call.

    Apply `grad` and `vmap` before tracing. Custom rules are left out of the comparison of two
    programs, so a kernel that transformed one might use the values that an older rule closed over.
    """

    constants: list[Any]
    code: _Code = static()

    @classmethod
    def trace(cls, function: Callable[..., Any], *arguments: Any) -> "Program":
        """What `function` does today to arguments like these."""
        # A new function object gets past JAX's own cache of traces.
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        jaxpr, constants = _with_constants_as_inputs(closed)
        results = jax.tree.structure(shapes)
        # A transformation outside may yet apply the custom rules, so such a program is unique.
        key = object() if is_traced((constants, arguments)) else (_describe(jaxpr), results)
        return cls(constants, _Code(jaxpr, results, key))

    def __call__(self, *arguments: Any) -> Any:
        inputs = (*self.constants, *jax.tree.leaves(arguments))
        return self.code.results.unflatten(jax.core.eval_jaxpr(self.code.jaxpr, [], *inputs))


@kernel
def run(program: Program, *arguments: Any) -> Any:
    """Call a program in compiled form."""
    return program(*arguments)


def compiled_call(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` as one program, which any later call of the same kind reuses."""
    return run(Program.trace(function, *arguments), *arguments)


def _with_constants_as_inputs(closed: Any) -> tuple[Any, list[Any]]:
    """Scalars are written into a jaxpr as literals, so they have to be lifted out as well."""
    jaxpr = closed.jaxpr
    inputs, constants = list(jaxpr.constvars), list(closed.consts)

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal) or aval.dtype == jax.dtypes.float0:
            return atom
        inputs.append(Var(aval))
        constants.append(atom.val if np.ndim(atom.val) else np.asarray(atom.val, aval.dtype))
        return inputs[-1]

    equations = [eqn.replace(invars=[*map(lift, eqn.invars)]) for eqn in jaxpr.eqns]
    outputs = [*map(lift, jaxpr.outvars)]
    opened = jaxpr.replace(
        constvars=[], invars=[*inputs, *jaxpr.invars], eqns=equations, outvars=outputs
    )
    return opened, constants


def _describe(thing: Any) -> Hashable:
    """A value that is equal for two jaxprs, or parameters of an equation, that compute alike."""
    if hasattr(thing, "eqns"):
        if thing not in _DESCRIBED:
            _DESCRIBED[thing] = _describe_jaxpr(getattr(thing, "jaxpr", thing))
        return _DESCRIBED[thing], tuple(map(_describe_array, getattr(thing, "consts", ())))
    if isinstance(thing, tuple | list):
        return tuple(map(_describe, thing))
    try:
        hash(thing)
    except TypeError:
        return object()
    return thing


def _describe_jaxpr(jaxpr: Any) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    variables = inputs + [variable for eqn in jaxpr.eqns for variable in eqn.outvars]
    numbers = {variable: number for number, variable in enumerate(variables)}

    def atom(atom: Any) -> Hashable:
        return (
            (atom.aval, _describe_array(atom.val)) if isinstance(atom, Literal) else numbers[atom]
        )

    def equation(eqn: Any) -> Hashable:
        parameters = eqn.params.items()
        if eqn.primitive.name in _WITH_RULES:
            parameters = [(name, value) for name, value in parameters if hasattr(value, "eqns")]
        return eqn.primitive, _describe(list(parameters)), tuple(map(atom, eqn.invars))

    types = tuple(variable.aval for variable in inputs)
    return types, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _describe_array(array: Any) -> Hashable:
    try:
        return np.asarray(array).tobytes()
    except TypeError:  # A tracer or a random key, which then matches nothing.
        return object()
