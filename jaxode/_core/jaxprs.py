"""Running a traced function again, one operation at a time, so that some operations can be replaced."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

T = TypeVar("T")

# Operations that only call another jaxpr.
_CALLS = ("jit", "pjit", "closed_call", "core_call", "remat", "remat2", "checkpoint")


def called(equation: JaxprEqn) -> Jaxpr | ClosedJaxpr | None:
    """The jaxpr that an operation calls, or None if it does anything else."""
    if equation.primitive.name not in _CALLS:
        return None
    if "jaxpr" in equation.params:
        return equation.params["jaxpr"]
    return equation.params["call_jaxpr"]


def _without_constants(jaxpr: Jaxpr | ClosedJaxpr) -> Jaxpr:
    """The `Jaxpr` within a `ClosedJaxpr`. Later versions of JAX have one class for both."""
    inner: Any = getattr(jaxpr, "jaxpr", jaxpr)
    return inner


def equations_of(jaxpr: Jaxpr | ClosedJaxpr) -> list[JaxprEqn]:
    return _without_constants(jaxpr).eqns


def aval_of(variable: Var | Literal) -> Any:
    """Its shape and dtype. JAX declares these on a subclass only."""
    return variable.aval


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    """What to trace with in its place. It says nothing of devices."""
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def is_from_jax(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """Whether it was traced from one of JAX's own functions. Users may give theirs the same names."""
    source = _without_constants(jaxpr).debug_info.func_src_info or ""
    return "jax/_src/" in source.replace("\\", "/")


def within(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """The operation, and every one inside its calls, branches and loops."""
    yield equation
    for parameter in jax.tree.leaves(list(equation.params.values())):
        if hasattr(getattr(parameter, "jaxpr", parameter), "eqns"):
            for inner in equations_of(parameter):
                yield from within(inner)


def bind(equation: JaxprEqn, *arguments: Any) -> list[Any]:
    """The operation's results, unchanged."""
    results = equation.primitive.bind(*arguments, **equation.primitive.get_bind_params(equation.params))
    if equation.primitive.multiple_results:
        return list(results)
    return [results]


def _needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The operations that have an effect, or on which a result depends."""
    wanted = {variable for variable in jaxpr.outvars if not isinstance(variable, Literal)}
    needed = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(equation.outvars):
            needed.append(equation)
            wanted.update(variable for variable in equation.invars if not isinstance(variable, Literal))
    return needed[::-1]


def interpret(
    closed: Jaxpr | ClosedJaxpr,
    arguments: Sequence[T],
    apply: Callable[[JaxprEqn, list[T]], Sequence[T]],
    constant: Callable[[Any], T] = lambda value: value,
) -> list[T]:
    """The results of a jaxpr in which `apply(equation, inputs)` stands for each operation."""
    jaxpr = _without_constants(closed)
    constants = map(constant, getattr(closed, "consts", ()))
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def value_of(variable: Var | Literal) -> T:
        if isinstance(variable, Literal):
            return constant(variable.val)
        return values[variable]

    for equation in _needed(jaxpr):
        results = apply(equation, [value_of(variable) for variable in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [value_of(variable) for variable in jaxpr.outvars]


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many inputs of a `scan` are constant, and how many carried. The rest have an axis more than in its body."""
    body = equation.params["jaxpr"]
    unscanned, carried = (
        sum(aval_of(outer).ndim == inner.ndim for outer, inner in zip(*pair, strict=True))
        for pair in [(equation.invars, body.in_avals), (equation.outvars, body.out_avals)]
    )
    return unscanned - carried, carried
