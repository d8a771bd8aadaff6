"""PEtab's formulas as expressions."""

import functools
from typing import Any

from ..._core.extras import optional
from ..sbml.expressions import NAN, TIME, Expression, choose, function, number, product, symbol, total

_RELATIONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}


def _expression(formula: Any) -> Expression:
    """A formula of SymPy as an expression."""
    name = type(formula).__name__
    if formula.is_Symbol:
        return TIME if formula.name == "time" else symbol(formula.name)
    if not formula.args and formula.is_Boolean:
        return number(bool(formula))
    if not formula.args:
        return number(formula)
    if name == "Piecewise":
        pieces = [tuple(map(_expression, piece.args)) for piece in reversed(formula.args)]
        result = NAN
        for value, condition in pieces:
            result = choose(condition, value, result)
        return result
    parts = list(map(_expression, formula.args))
    match name, parts:
        case "Add", _:
            return total(parts)
        case "Mul", _:
            return product(parts)
        case "Pow", [base, exponent]:
            return base**exponent
        case "log", [value, base]:
            return function("log", value) / function("log", base)
        case "ITE", [condition, then, otherwise]:
            return choose(condition, then, otherwise)
    if formula.is_Relational:
        return function(_RELATIONS[formula.rel_op], *parts)
    return function(name.lower(), *parts)


@functools.lru_cache(maxsize=4096)
def parsed(text: str) -> Expression:
    """A formula in PEtab's syntax. Most are a single id, which needs no parser."""
    if text.isidentifier() and text not in ("time", "true", "false", "inf"):
        return symbol(text)
    return _expression(optional("petab.v1.math", "petab", "Reading PEtab").sympify_petab(text))


def ids_in(formula: Expression) -> list[str]:
    """The ids that it uses, in alphabetical order. The time and the placeholders are none."""
    return sorted(name for name in formula.symbols if not name.startswith(":"))
