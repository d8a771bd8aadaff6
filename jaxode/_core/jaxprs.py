"""Running a traced function again, one operation at a time, so that some operations can be replaced."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import Literal

T = TypeVar("T")

# Operations that only call another jaxpr.
_CALLS = ("jit", "pjit", "closed_call", "core_call", "remat", "remat2", "checkpoint")


def called(equation: Any) -> Any:
    """The jaxpr that an operation calls, or None if it does anything else."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


def equations_of(jaxpr: Any) -> list[Any]:
    return getattr(jaxpr, "jaxpr", jaxpr).eqns


def is_from_jax(jaxpr: Any) -> bool:
    """Whether it was traced from one of JAX's own functions. Users may give theirs the same names."""
    source = getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_src_info or ""
    return "jax/_src/" in source.replace("\\", "/")


def within(equation: Any) -> Iterator[Any]:
    """The operation, and every one inside its calls, branches and loops."""
    yield equation
    for parameter in jax.tree.leaves(list(equation.params.values())):
        if hasattr(getattr(parameter, "jaxpr", parameter), "eqns"):
            for inner in equations_of(parameter):
                yield from within(inner)


def bind(equation: Any, *arguments: Any) -> list[Any]:
    """The operation's results, unchanged."""
    results = equation.primitive.bind(*arguments, **equation.primitive.get_bind_params(equation.params))
    return list(results) if equation.primitive.multiple_results else [results]


def _needed(jaxpr: Any) -> list[Any]:
    """The operations that have an effect, or on which a result depends."""
    wanted = {variable for variable in jaxpr.outvars if not isinstance(variable, Literal)}
    needed = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(equation.outvars):
            needed.append(equation)
            wanted.update(variable for variable in equation.invars if not isinstance(variable, Literal))
    return needed[::-1]


def interpret(
    closed: Any,
    arguments: Sequence[T],
    apply: Callable[[Any, list[T]], Sequence[T]],
    constant: Callable[[Any], T] = lambda value: value,
) -> list[T]:
    """The results of a jaxpr in which `apply(equation, inputs)` stands for each operation."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = map(constant, getattr(closed, "consts", ()))
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def value_of(variable: Any) -> T:
        return constant(variable.val) if isinstance(variable, Literal) else values[variable]

    for equation in _needed(jaxpr):
        results = apply(equation, [value_of(variable) for variable in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [value_of(variable) for variable in jaxpr.outvars]
