"""Where a model's formulas are not smooth, and where they vary fast: `_core/smoothness.py` for expressions."""

import functools
import math
from collections.abc import Collection, Iterator, Sequence

from ..._core.smoothness import KINDS
from .expressions import (
    LOGICAL,
    ONE,
    RELATIONS,
    TIME,
    ZERO,
    Expression,
    choose,
    function,
    number,
    product,
    rewriting,
    symbol,
    total,
)
from .switched_off import conditions_of_use

SIGN = ":sign:"  # before the number of a comparison, the symbol of its sign
_CONSTANT, _AFFINE, _NONLINEAR = range(3)  # degrees in the states and the time; those of a product add up


class Signs:
    """Rewrites all that is piecewise to read signs, and collects the differences whose signs those are."""

    def __init__(self, moving: set[str]) -> None:
        self.differences: dict[tuple[Expression, ...], int] = {}
        self._moving = {*moving, TIME.value}
        self.rewrite = rewriting(self._rule)

    def sign(self, a: Expression, b: Expression) -> Expression:
        """The symbol for the sign of `a - b`."""
        return symbol(f"{SIGN}{self.differences.setdefault((a, b), len(self.differences))}")

    def _compared(self, relation: str, a: Expression, b: Expression) -> Expression:
        return Expression(relation, self.sign(a, b), ZERO)

    def _rounded(self, operation: str, x: Expression) -> Expression:
        """The sign of `sin(pi x)` is zero at an integer, and between two it tells whether the lower is even.

        With that sign held, the result stays constant until `x` is half a unit past either integer.
        """
        sign = self.sign(Expression("sinpi", x), ZERO)
        odd, between = Expression("lt", sign, ZERO), Expression("ne", sign, ZERO)
        lower = number(2) * Expression("round", (x - odd - number(0.5)) / number(2)) + odd
        upwards = {"floor": ZERO, "ceil": ONE, "trunc": Expression("lt", lower, ZERO)}[operation]
        return choose(between, lower + upwards, Expression("round", x))

    def _rule(self, part: Expression) -> Expression:
        operation, arguments = part.operation, part.arguments
        if self._moving.isdisjoint(part.symbols):
            return part
        if operation in RELATIONS:
            return self._compared(operation, *arguments)
        if operation in ("floor", "ceil", "trunc"):
            return self._rounded(operation, *arguments)
        if operation == "abs":
            return choose(self._compared("ge", arguments[0], ZERO), arguments[0], ZERO - arguments[0])
        if operation in ("min", "max"):
            # A tie goes to the first, and `max(0, c)` is meant to follow `c` from zero.
            ordered = sorted(arguments, key=lambda argument: self._moving.isdisjoint(argument.symbols))
            relation = "ge" if operation == "max" else "le"
            return functools.reduce(lambda a, b: choose(self._compared(relation, a, b), a, b), ordered)
        return part


@functools.lru_cache(maxsize=4096)
def magnitude(expression: Expression) -> Expression:
    """The magnitude of its terms, to which its rounding error is proportional."""
    operation, arguments = expression.operation, expression.arguments
    if operation == "add":
        return total(map(magnitude, arguments))
    if operation == "mul":
        return product(map(magnitude, arguments))
    if operation == "div":
        return magnitude(arguments[0]) / function("abs", arguments[1])
    if operation == "sinpi":
        return number(math.pi) * magnitude(arguments[0])
    if operation == "number":
        return number(abs(expression.value))
    return function("abs", expression)


def _parts(expressions: Sequence[Expression]) -> Iterator[Expression]:
    """Each part once."""
    seen, pending = set(), list(expressions)
    while pending:
        part = pending.pop()
        if part not in seen:
            seen.add(part)
            pending += part.arguments
            yield part


def has_signs(expression: Expression) -> bool:
    return any(name.startswith(SIGN) for name in expression.symbols)


class Smoothness:
    """Of rates that `Signs` has rewritten.

    Attributes:
        arguments: Those of the nonlinear functions, by their kind and by whether they depend on the state.
        pulses: Whether the rates may hold a pulse.
        restricted: Whether a held sign may lead a power or a logarithm out of its domain.
    """

    def __init__(self, rates: Sequence[Expression], signs: Signs, moving: Collection[str]) -> None:
        self._states = frozenset(moving)
        self._degree = functools.cache(self._degree_of)
        self.arguments: dict[tuple[str, bool], list[Expression]] = {}
        sides = [side for pair in signs.differences for side in pair]
        sides = [side.arguments[0] if side.operation == "sinpi" else side for side in sides]
        self.pulses = any(TIME.value in side.symbols and self._degree(side) == _NONLINEAR for side in sides)
        parts = [part for part in _parts(rates) if self._degree(part) == _NONLINEAR]
        has_sines = any(KINDS.get(part.operation) == "periodic" for part in parts)
        self._in_use = conditions_of_use(rates, parts, self._is_held) if has_sines else {}
        for part in parts:
            self._record_argument(part)
        branches = []
        for part in parts:
            if part.operation == "if" and has_signs(part):
                branches += part.arguments[1:]
        exposed = [*_parts(branches), *filter(has_signs, parts)]
        self.restricted = any(self._is_restricted(part) for part in exposed)

    def _degree_of(self, part: Expression) -> int:
        operation, arguments = part.operation, part.arguments
        if self._states.isdisjoint(part.symbols) and TIME.value not in part.symbols:
            return _CONSTANT
        if operation in (*LOGICAL, "round"):  # these do not change within an interval
            return _CONSTANT
        if operation == "symbol":
            return _AFFINE
        degrees = [self._degree(argument) for argument in arguments]
        if operation in ("add", "if") or (operation == "div" and degrees[1] == _CONSTANT):
            return max(degrees)
        if operation == "mul":
            return min(sum(degrees), _NONLINEAR)
        if any(degree != _CONSTANT for degree in degrees):
            return _NONLINEAR
        return _CONSTANT

    def _is_held(self, part: Expression) -> bool:
        """Whether it reads nothing but signs and constants."""
        return all(name.startswith(SIGN) for name in part.symbols & {*self._states, TIME.value})

    def _is_whole_power(self, part: Expression) -> bool:
        exponent = part.arguments[-1]
        return part.operation == "pow" and exponent.operation == "number" and exponent.value % 1 == 0

    def _is_restricted(self, part: Expression) -> bool:
        """Whether it is a function that is not defined for all numbers, of an argument that changes."""
        partial = part.operation in ("pow", "log", "asin", "acos", "acosh", "atanh") and not self._is_whole_power(part)
        return partial and self._degree(part.arguments[0]) != _CONSTANT

    def _record_argument(self, part: Expression) -> None:
        """Add the argument of a nonlinear part to `arguments`, and note whether it may make a pulse."""
        operation, argument = part.operation, part.arguments[-1]
        if operation in ("add", "mul", "if") or (operation == "div" and self._degree(argument) == _CONSTANT):
            return
        kind = "power" if operation == "div" else KINDS.get(operation)
        if operation == "pow" and self._degree(part.arguments[0]) == _CONSTANT:
            kind = "exponential"
            argument = argument * function("log", part.arguments[0])
        elif operation == "pow":
            if self._is_whole_power(part) and argument.value > 0:  # a polynomial
                kind = None
            argument = part.arguments[0]
        nonlinear = self._degree(argument) == _NONLINEAR
        monotone = kind not in (None, "power") and not nonlinear
        self.pulses |= (TIME.value in argument.symbols and not monotone) or (kind == "exponential" and nonlinear)
        if kind is not None:
            reads_states = not self._states.isdisjoint(argument.symbols)
            if kind == "periodic":
                argument = choose(self._in_use.get(part, ONE), argument, ZERO)
            group = self.arguments.setdefault((kind, reads_states), [])
            if argument not in group:
                group.append(argument)
