"""libsbml's syntax trees as expressions."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from libsbml import ASTNode, Model

_CONSTANTS = {
    "CONSTANT_E": math.e,
    "CONSTANT_PI": math.pi,
    "CONSTANT_TRUE": 1,
    "CONSTANT_FALSE": 0,
    "NAME_AVOGADRO": 6.02214179e23,  # the value that SBML level 3 prescribes
}
_RENAMED = {"leq": "le", "geq": "ge", "neq": "ne", "ceiling": "ceil", "ln": "log"}
_ASSOCIATIVE = ("PLUS", "TIMES", "LOGICAL_AND", "LOGICAL_OR")
_MOST_NESTED_FUNCTIONS = 40  # each takes several frames of Python's stack
RATE_OF = ":rate:"  # before an id, the symbol of its rate of change


@functools.cache
def _kinds() -> dict[int, str]:
    """The name of each type of node, without libsbml's prefix `AST_`."""
    return {
        value: name[4:] for name, value in vars(libsbml()).items() if name.startswith("AST_") and isinstance(value, int)
    }


def _operands(node: "ASTNode") -> "list[ASTNode]":
    """The children, with a long chain of one associative operation opened up, as libsbml nests those in pairs."""
    operands, pending = [], [node]
    while pending:
        part = pending.pop()
        if part is node or (part.getType() == node.getType() and _kinds()[node.getType()] in _ASSOCIATIVE):
            pending += [part.getChild(i) for i in reversed(range(part.getNumChildren()))]
        else:
            operands.append(part)
    return operands


def _piecewise(operands: list[Expression]) -> Expression:
    """From values and conditions in turn, and perhaps a last value for `otherwise`. The first true condition counts."""
    result = operands[-1] if len(operands) % 2 else NAN
    for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
        result = choose(condition, value, result)
    return result


def _applied(kind: str, x: list[Expression]) -> Expression:
    """The operator of MathML that libsbml calls `kind`, applied to the operands `x`."""
    family, _, name = kind.lower().rpartition("_")
    name = _RENAMED.get(name, name)
    if kind == "FUNCTION_LOG":  # it has a base, unlike `ln`
        name = "logarithm"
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
        case "root", [a]:
            return a ** number(0.5)
        case "root", [degree, *_, a]:
            return a ** (ONE / degree)
        case "logarithm", [a]:
            return function("log", a) / function("log", number(10))
        case "logarithm", [base, *_, a]:
            return function("log", a) / function("log", base)
        case "quotient", [a, b]:
            return function("trunc", a / b)
        case "rem", [a, b]:
            return a - b * function("trunc", a / b)
        case "implies", [a, b]:
            return function("or", function("not", a), b)
        case "and" | "or" | "xor", []:
            return number(name == "and")
        case "piecewise", _:
            return _piecewise(x)
        case _ if family == "relational":
            pairs = [function(name, a, b) for a, b in itertools.pairwise(x)]
            if len(pairs) == 1:
                return pairs[0]
            return function("and", ONE, *pairs)
        case "delay", [value, delay]:
            return Expression("delay", value, delay)
    unmatched = name in ("minus", "divide", "power", "root", "logarithm", "quotient", "rem", "implies", "delay")
    unary = family == "function" and name not in ("min", "max")
    if unmatched or not x or (unary and len(x) > 1):
        raise ValueError(f"`{name}` has the wrong number of arguments, {len(x)}.")
    return function(name, *x)


def _rate_of(arguments: list[Expression]) -> Expression:
    if len(arguments) != 1 or arguments[0].operation != "symbol":
        raise ValueError("the csymbol `rateOf` takes one id.")
    return symbol(RATE_OF + arguments[0].value)


class Mathematics:
    """Converts the formulas of one model, with its function definitions written out."""

    def __init__(self, model: "Model") -> None:
        self._definitions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Expression | None] = {}  # None while a body is being converted

    def _body(self, name: str) -> Expression:
        """A function's formula, in which the symbols `:argument:i` stand for its arguments."""
        definition = self._definitions.get(name)
        if definition is None or definition.getBody() is None:
            raise ValueError(f"the function {name} is not defined.")
        if name not in self._bodies:
            self._bodies[name] = None
            nested = sum(body is None for body in self._bodies.values())
            limits.require("nested functions", nested, _MOST_NESTED_FUNCTIONS, "Simplify them.")
            names = {definition.getArgument(i).getName(): f":argument:{i}" for i in range(definition.getNumArguments())}
            self._bodies[name] = self(definition.getBody(), names)
        if (body := self._bodies[name]) is None:
            raise ValueError(f"the function {name} calls itself.")
        return body

    def _call(self, name: str, arguments: list[Expression]) -> Expression:
        body = self._body(name)
        if name == "rateOf" and body is NAN:  # as COPASI and libsbml write that csymbol before level 3 version 2
            return _rate_of(arguments)
        given = {f":argument:{i}": argument for i, argument in enumerate(arguments)}
        if len(arguments) != self._definitions[name].getNumArguments():
            raise ValueError(f"the function {name} is called with the wrong number of arguments.")
        given |= {
            RATE_OF + key: symbol(RATE_OF + value.value) for key, value in given.items() if value.operation == "symbol"
        }
        return substituting(lambda key: given.get(key) or symbol(key))(body)

    def __call__(self, node: "ASTNode", local: Mapping[str, str] | None = None, depth: int = 0) -> Expression:
        """`local` renames the symbols that only this formula knows."""
        kind = _kinds()[node.getType()]
        local = local or {}
        limits.require("levels in a formula", depth, limits.NESTING, "Simplify it.")
        if kind in _CONSTANTS:
            return number(_CONSTANTS[kind])
        if node.isNumber():
            return number(node.getValue())
        if kind == "NAME_TIME":
            return TIME
        if kind == "NAME":
            return symbol(local.get(node.getName()) or node.getName())
        arguments = [self(operand, local, depth + 1) for operand in _operands(node)]
        if kind == "FUNCTION_RATE_OF":
            return _rate_of(arguments)
        if kind == "FUNCTION":
            return self._call(node.getName(), arguments)
        return _applied(kind, arguments)
