"""Mathematical expressions as a graph in which equal parts are one object. Truth values are the numbers 0 and 1."""

import functools
import math
import operator
import weakref
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array

from ..graph import Node

RELATIONS = {
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": operator.eq,
    "ne": operator.ne,
}
_FROM_NUMPY = "abs exp log floor ceil sign sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh".split()  # noqa: SIM905

# Beside these, an expression is a "number", a "symbol", or "if" with a condition and two branches. Until
# `equations.py` has written it out, it may also be a "delay" of a value by a time.
OPERATIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(jnp, name) for name in _FROM_NUMPY},
    **RELATIONS,
    "add": lambda *terms: functools.reduce(operator.add, terms),
    "mul": lambda *factors: functools.reduce(operator.mul, factors),
    "div": operator.truediv,
    "pow": jnp.power,
    "min": lambda *values: functools.reduce(jnp.minimum, values),
    "max": lambda *values: functools.reduce(jnp.maximum, values),
    "and": lambda *values: functools.reduce(operator.and_, (value != 0 for value in values)),
    "or": lambda *values: functools.reduce(operator.or_, (value != 0 for value in values)),
    "xor": lambda *values: functools.reduce(operator.xor, (value != 0 for value in values)),
    "not": lambda value: value == 0,
    "trunc": jnp.trunc,
    "held": lambda x: lax.stop_gradient(x),  # for a state that is a setting of the method
    # For `smoothness.py` alone. Unlike `sin(pi * x)`, the second is exactly zero at an integer.
    "round": jnp.round,
    "sinpi": lambda x: (1 - 2 * (jnp.round(x) % 2)) * jnp.sin(jnp.pi * (x - jnp.round(x))),
    "factorial": lambda value: jnp.where(
        value % 1 == 0, jnp.round(jnp.exp(gammaln(value + 1))), jnp.exp(gammaln(value + 1))
    ),
}
LOGICAL = (*RELATIONS, "and", "or", "xor", "not")


class Expression(Node):
    """A symbol whose name begins with a colon is made by the reader; no id of SBML can have one."""

    __slots__ = ()
    _known: ClassVar[Any] = weakref.WeakValueDictionary()

    def __add__(self, other: "Expression") -> "Expression":
        return total([self, other])

    def __sub__(self, other: "Expression") -> "Expression":
        return total([self, number(-1) * other])

    def __mul__(self, other: "Expression") -> "Expression":
        return product([self, other])

    def __truediv__(self, other: "Expression") -> "Expression":
        return self if other is ONE else Expression("div", self, other)

    def __pow__(self, other: "Expression") -> "Expression":
        return self if other is ONE else Expression("pow", self, other)


def number(value: float) -> Expression:
    return Expression("number", value=float(value) + 0.0)  # the sum turns -0.0 into 0.0


def symbol(name: str) -> Expression:
    return Expression("symbol", value=name)


ZERO = number(0)
ONE = number(1)
NAN = number(math.nan)
TIME = symbol(":time")
START = symbol(":start")  # the input that holds the time of the initial state


def _joined(operation: str, parts: Iterable[Expression], neutral: Expression) -> Expression:
    kept = [part for part in parts if part is not neutral]
    if not kept:
        return neutral
    if len(kept) == 1:
        return kept[0]
    return Expression(operation, *kept)


def total(terms: Iterable[Expression]) -> Expression:
    return _joined("add", terms, ZERO)


def product(factors: Iterable[Expression]) -> Expression:
    return _joined("mul", factors, ONE)


def choose(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    if condition.operation == "number":
        return then if condition.value else otherwise
    return Expression("if", truth(condition), then, otherwise)


def truth(value: Expression) -> Expression:
    """The value as a condition: anything but zero is true."""
    if value.operation in (*LOGICAL, "number"):
        return value
    return Expression("ne", value, ZERO)


def rewriting(rule: Callable[[Expression], Expression]) -> Callable[[Expression], Expression]:
    """A function that applies `rule` to each part of an expression, innermost first, and remembers its results."""
    done: dict[Expression, Expression] = {}

    def rewrite(part: Expression) -> Expression:
        if part not in done:
            done[part] = rule(Expression(part.operation, *map(rewrite, part.arguments), value=part.value))
        return done[part]

    return rewrite


def substituting(values: Callable[[str], Expression]) -> Callable[[Expression], Expression]:
    """A function that replaces each symbol of an expression by what `values` gives for its name."""

    def rule(part: Expression) -> Expression:
        if part.operation == "symbol":
            return values(part.value)
        return part

    return rewriting(rule)


def function(name: str, *arguments: Expression) -> Expression:
    """A function by its usual name, including those that are written in terms of others."""
    reciprocal = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
    if name.startswith("arc"):
        name = "a" + name.removeprefix("arc")
    if name in reciprocal:
        return ONE / Expression(reciprocal[name], *arguments)
    if name[0] == "a" and name[1:] in reciprocal:
        return Expression("a" + reciprocal[name[1:]], ONE / arguments[0])
    if name not in OPERATIONS:
        raise ValueError(f"jaxode cannot represent the function `{name}`.")
    if name in ("and", "or", "xor", "not"):
        return Expression(name, *map(truth, arguments))
    return Expression(name, *arguments)
