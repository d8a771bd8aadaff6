"""libsbml's syntax trees as expressions."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

from ..._core import limits
from .document import libsbml
from .expressions import (
    NAN,
    ONE,
    TIME,
    ZERO,
    Expression,
    choose,
    function,
    number,
    product,
    substituting,
    symbol,
    total,
)

_CONSTANTS = {
    "CONSTANT_E": math.e,
    "CONSTANT_PI": math.pi,
    "CONSTANT_TRUE": 1,
    "CONSTANT_FALSE": 0,
    "NAME_AVOGADRO": 6.02214179e23,
}
_RENAMED = {"leq": "le", "geq": "ge", "neq": "ne", "ceiling": "ceil", "ln": "log"}
RATE_OF = ":rate:"  # before an id, the symbol of its rate of change


@functools.cache
def _kinds() -> dict[int, str]:
    return {
        value: name[4:] for name, value in vars(libsbml()).items() if name.startswith("AST_") and isinstance(value, int)
    }


def _operands(node: Any) -> list[Any]:
    """The children, with a long chain of one associative operation opened up, as libsbml nests those in pairs."""
    operands, pending = [], [node]
    while pending:
        part = pending.pop()
        if part is node or (
            part.getType() == node.getType()
            and _kinds()[node.getType()] in ("PLUS", "TIMES", "LOGICAL_AND", "LOGICAL_OR")
        ):
            pending += [part.getChild(i) for i in reversed(range(part.getNumChildren()))]
        else:
            operands.append(part)
    return operands


def _applied(kind: str, x: list[Expression]) -> Expression:
    family, _, name = kind.lower().rpartition("_")
    name = _RENAMED.get(name, name) if kind != "FUNCTION_LOG" else "logarithm"
    match name, x:
        case "plus", _:
            return total(x)
        case "times", _:
            return product(x)
        case "minus", [a]:
            return ZERO - a
        case "minus", [a, b]:
            return a - b
        case "divide", [a, b]:
            return a / b
        case "power", [a, b]:
            return a**b
        case "root", [*degree, a]:
            return a ** (ONE / degree[0] if degree else number(0.5))
        case "logarithm", [*base, a]:
            return function("log", a) / function("log", base[0] if base else number(10))
        case "quotient", [a, b]:
            return function("trunc", a / b)
        case "rem", [a, b]:
            return a - b * function("trunc", a / b)
        case "implies", [a, b]:
            return function("or", function("not", a), b)
        case "and" | "or" | "xor", []:
            return number(name == "and")
        case "piecewise", _:
            pieces = reversed(list(zip(x[::2], x[1::2], strict=False)))
            return functools.reduce(
                lambda rest, piece: choose(piece[1], piece[0], rest), pieces, x[-1] if len(x) % 2 else NAN
            )
        case _ if family == "relational":
            pairs = [function(name, a, b) for a, b in itertools.pairwise(x)]
            return pairs[0] if len(pairs) == 1 else function("and", ONE, *pairs)
        case "delay", _:
            raise ValueError("it uses the csymbol `delay`, which jaxode cannot represent. Write it as a `DelayModel`.")
    if (
        name in ("minus", "divide", "power", "root", "logarithm", "quotient", "rem", "implies")
        or not x
        or (len(x) > 1 and family == "function" and name not in ("min", "max"))
    ):
        raise ValueError(f"`{name}` has the wrong number of arguments, {len(x)}.")
    return function(name, *x)


class Mathematics:
    """Converts the formulas of one model, with its function definitions written out."""

    def __init__(self, model: Any) -> None:
        self._definitions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Expression | None] = {}

    def _body(self, name: str) -> Expression:
        definition = self._definitions.get(name)
        if definition is None or definition.getBody() is None:
            raise ValueError(f"the function {name} is not defined.")
        if name not in self._bodies:
            self._bodies[name] = None
            limits.require(
                "nested functions", sum(body is None for body in self._bodies.values()), 40, "Simplify them."
            )
            names = {definition.getArgument(i).getName(): f":argument:{i}" for i in range(definition.getNumArguments())}
            self._bodies[name] = self(definition.getBody(), names)
        if (body := self._bodies[name]) is None:
            raise ValueError(f"the function {name} calls itself.")
        return body

    def _call(self, name: str, arguments: list[Expression]) -> Expression:
        body, given = self._body(name), {f":argument:{i}": argument for i, argument in enumerate(arguments)}
        if len(arguments) != self._definitions[name].getNumArguments():
            raise ValueError(f"the function {name} is called with the wrong number of arguments.")
        given |= {
            RATE_OF + key: symbol(RATE_OF + value.value) for key, value in given.items() if value.operation == "symbol"
        }
        return substituting(lambda key: given.get(key) or symbol(key))(body)

    def __call__(self, node: Any, local: Mapping[str, str] | None = None, depth: int = 0) -> Expression:
        """`local` renames the symbols that only this formula knows."""
        kind, local = _kinds()[node.getType()], local or {}
        limits.require("levels in a formula", depth, limits.NESTING, "Simplify it.")
        if node.isNumber() or kind in _CONSTANTS:
            return number(_CONSTANTS[kind] if kind in _CONSTANTS else node.getValue())
        if kind in ("NAME", "NAME_TIME"):
            return TIME if kind == "NAME_TIME" else symbol(local.get(node.getName()) or node.getName())
        arguments = [self(operand, local, depth + 1) for operand in _operands(node)]
        if kind == "FUNCTION_RATE_OF":
            if len(arguments) != 1 or arguments[0].operation != "symbol":
                raise ValueError("the csymbol `rateOf` takes one id.")
            return symbol(RATE_OF + arguments[0].value)
        return self._call(node.getName(), arguments) if kind == "FUNCTION" else _applied(kind, arguments)
