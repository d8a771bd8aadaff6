"""Many expressions as one array program, whose size follows the number of their shapes and not of the expressions.

Each expression is expanded into a sum of terms. In a term, every part without a variable is a constant hole, and every
linear combination of variables is a variable hole. Terms that differ only in their holes are evaluated together. So a
network of mass-action reactions of any size is two or three vector products between two sparse matrices.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from ..._core.linear_map import LinearMap
from ..._core.safe_powers import with_safe_powers
from ..._core.trees import stop_gradient_unless
from .expressions import ONE, OPERATIONS, Expression, product, total

Term = tuple[Expression, Expression]  # a constant factor and a variable one
Terms = dict[Term, float]  # the multiplier of each term of a sum
LinearCombination = dict[int, float]  # the weight of each variable, by its index
# An operation with the indices of earlier instructions, or "variable" or "constant" with the index of a hole. The last
# argument of "integer_pow" is the exponent itself.
Instruction = tuple[str, *tuple[int, ...]]


class _Shape(NamedTuple):
    """The instructions of a term, and what fills its holes."""

    instructions: tuple[Instruction, ...]
    variable_holes: list[LinearCombination]
    constant_holes: list[Expression]


class _Group(NamedTuple):
    """`size` terms with the same instructions. Each hole takes `size` consecutive values, one for each term."""

    instructions: tuple[Instruction, ...]
    size: int
    first_variable: int
    first_constant: int
    first_term: int


def _factors(expression: Expression) -> tuple[Expression, ...]:
    if expression.operation == "mul":
        return expression.arguments
    if expression is ONE:
        return ()
    return (expression,)


class _Analysis:
    """Expands expressions into terms, and terms into shapes, for one list of variables."""

    def __init__(self, variables: Sequence[str]) -> None:
        self.places = {name: place for place, name in enumerate(variables)}
        self.terms = functools.cache(self._terms)
        self.varies = functools.cache(self._varies)

    def _varies(self, expression: Expression) -> bool:
        return not self.places.keys().isdisjoint(expression.symbols)

    def _terms(self, expression: Expression) -> Terms:
        operation, arguments = expression.operation, expression.arguments
        if operation == "number":
            return {(ONE, ONE): expression.value}
        if not self.varies(expression):
            return {(expression, ONE): 1.0}
        if operation == "add":
            terms: Terms = {}
            for argument in arguments:
                for term, weight in self.terms(argument).items():
                    terms[term] = terms.get(term, 0.0) + weight
            return terms
        if operation == "div" and not self.varies(arguments[1]):
            numerator, denominator = arguments
            return {
                (constant / denominator, rest): weight for (constant, rest), weight in self.terms(numerator).items()
            }
        if operation == "mul":
            return self._product_terms(arguments)
        return {(ONE, expression): 1.0}

    def _product_terms(self, factors: Sequence[Expression]) -> Terms:
        """The terms of a product. Only a single sum is multiplied out, and only by constants."""
        weight = 1.0
        constants, variables, sums = [], [], []
        for factor in factors:
            terms = self.terms(factor)
            if len(terms) != 1:
                sums.append(factor)
                continue
            (((constant, variable), multiplier),) = terms.items()
            weight *= multiplier
            constants.append(constant)
            variables += _factors(variable)
        if len(sums) != 1 or variables:
            return {(product(constants), product([*variables, *sums])): weight}
        return {
            (product([*constants, constant]), variable): weight * multiplier
            for (constant, variable), multiplier in self.terms(sums[0]).items()
        }

    def linear(self, expression: Expression) -> LinearCombination | None:
        """The expression as a sum of variables with numbers as weights, or None if it is no such sum."""
        terms = self.terms(expression)
        if not all(constant is ONE and variable.operation == "symbol" for constant, variable in terms):
            return None
        return {self.places[variable.value]: weight for (_, variable), weight in terms.items()}

    def shape(self, term: Term) -> _Shape:
        instructions: list[Instruction] = []
        variable_holes: list[LinearCombination] = []
        constant_holes: list[Expression] = []

        def emit(operation: str, *arguments: int) -> int:
            instructions.append((operation, *arguments))
            return len(instructions) - 1

        def variable_hole(combination: LinearCombination) -> int:
            variable_holes.append(combination)
            return emit("variable", len(variable_holes) - 1)

        def constant_hole(constant: Expression) -> int:
            constant_holes.append(constant)
            return emit("constant", len(constant_holes) - 1)

        @functools.cache
        def visit(part: Expression) -> int:
            if not self.varies(part):
                return constant_hole(part)
            combination = self.linear(part)
            if combination is not None:
                return variable_hole(combination)
            operation, arguments = part.operation, part.arguments
            # A small whole power becomes a few multiplications.
            if operation == "pow" and arguments[1].operation == "number" and arguments[1].value in range(-9, 10):
                return emit("integer_pow", visit(arguments[0]), int(arguments[1].value))
            if operation in ("add", "mul"):
                operands = []
                if fixed := [argument for argument in arguments if not self.varies(argument)]:
                    combine = total if operation == "add" else product
                    operands.append(constant_hole(combine(fixed)))
                operands += map(visit, filter(self.varies, arguments))
                return emit(operation, *operands)
            return emit(operation, *map(visit, arguments))

        constant, variable = term
        factors = []
        for factor in _factors(variable):
            # A repeated variable gets a hole each time, so that `x * x` has the shape of `x * y`.
            if combination := self.linear(factor):
                factors.append(variable_hole(combination))
            else:
                factors.append(visit(factor))
        emit("mul", constant_hole(constant), *factors)
        return _Shape(tuple(instructions), variable_holes, constant_holes)


def _run(
    instructions: tuple[Instruction, ...], hole: Callable[[str, int], Array], result: int, used: Array | None
) -> Array:
    """The value of the instruction with the index `result`. `hole` gives the values of a hole by its kind and index.

    No derivative leaves a hole where the result is not `used`, so a branch that is not taken may be NaN.
    """

    @functools.cache
    def value(number: int) -> Array:
        operation, *arguments = instructions[number]
        if operation in ("variable", "constant"):
            content = hole(operation, arguments[0])
            if used is None:
                return content
            return stop_gradient_unless(used, content)
        if operation == "integer_pow":
            return lax.integer_pow(value(arguments[0]), arguments[1])
        if operation == "if":
            condition, then, otherwise = arguments
            taken = value(condition) != 0
            then_used, otherwise_used = taken, ~taken
            if used is not None:
                then_used, otherwise_used = then_used & used, otherwise_used & used
            then_value = _run(instructions, hole, then, then_used)
            otherwise_value = _run(instructions, hole, otherwise, otherwise_used)
            return jnp.where(taken, then_value, otherwise_value)
        return OPERATIONS[operation](*map(value, arguments)).astype(float)

    return value(result)


class Program:
    """Evaluates `expressions` from a vector of `variables` and one of `inputs`, which must name all their symbols."""

    def __init__(
        self,
        expressions: Sequence[Expression],
        variables: Sequence[str],
        inputs: Sequence[str] = (),
        *,
        prefer_speed: bool = False,
    ) -> None:
        self.size = len(expressions)
        analysis = _Analysis(variables)
        sums = [{term: w for term, w in analysis.terms(expression).items() if w} for expression in expressions]
        by_instructions: dict[tuple[Instruction, ...], dict[Term, _Shape]] = {}
        for term in dict.fromkeys(term for terms in sums for term in terms):
            shape = analysis.shape(term)
            by_instructions.setdefault(shape.instructions, {})[term] = shape

        self._groups: list[_Group] = []
        combinations: list[LinearCombination] = []
        constants: list[Expression] = []
        places: dict[Term, int] = {}
        for instructions, members in by_instructions.items():
            self._groups.append(_Group(instructions, len(members), len(combinations), len(constants), len(places)))
            for contents in zip(*(shape.variable_holes for shape in members.values()), strict=True):
                combinations += contents
            for contents in zip(*(shape.constant_holes for shape in members.values()), strict=True):
                constants += contents
            for term in members:
                places[term] = len(places)

        # `_gather` maps the variables to the variable holes, and `_sum` the terms to the expressions. `_users` counts,
        # for each term, the expressions of a mask that have it.
        self._gather = LinearMap.of(combinations, len(variables), prefer_speed)
        weights = [{places[term]: weight for term, weight in terms.items()} for terms in sums]
        self._sum = LinearMap.of(weights, len(places), prefer_speed)
        self._users = dataclasses.replace(self._sum.transposed, values=np.ones(len(self._sum.rows)), prefer_speed=False)

        if unknown := {name for constant in constants for name in constant.symbols}.difference(inputs):
            raise ValueError(f"A formula uses {min(unknown)!r}, which is not defined. Define it, or correct the name.")
        if inputs:
            self._constants = Program(constants, inputs)
        else:
            self._constants = np.array([constant_value(each) for each in constants])

    def constants(self, inputs: Array | None = None) -> Array:
        """The values of the constant holes. They depend only on the inputs, and can be computed ahead of a loop."""
        if isinstance(self._constants, Program):
            assert inputs is not None
            return self._constants(inputs)
        return jnp.asarray(self._constants, float)

    def _terms(self, variables: Array, constants: Array, wanted: Array | None = None) -> Array:
        """The value of each term, from those of the holes. Terms that are not `wanted` have no derivative."""
        terms = []
        for group in self._groups:

            def hole(kind: str, index: int, group: _Group = group) -> Array:
                if kind == "variable":
                    values, first = variables, group.first_variable
                else:
                    values, first = constants, group.first_constant
                return lax.slice_in_dim(values, first + index * group.size, first + (index + 1) * group.size)

            mask = None
            if wanted is not None:
                mask = lax.slice_in_dim(wanted, group.first_term, group.first_term + group.size)
            terms.append(_run(group.instructions, hole, len(group.instructions) - 1, mask))
        if not terms:
            return jnp.zeros(0)
        return jnp.concatenate(terms)

    def __call__(self, variables: ArrayLike, constants: Array | None = None, used: Array | None = None) -> Array:
        """The values of the expressions. With `used`, a mask of them, the others have no derivative."""
        if constants is None:
            constants = self.constants()
        wanted = None
        if used is not None:
            wanted = self._users(used.astype(float)) > 0
        holes = self._gather(jnp.asarray(variables, float))
        return self._sum(self._terms(holes, constants, wanted))

    @property
    def hole_count(self) -> int:
        return self._gather.shape[0]

    def partials(self, variables: Array, constants: Array) -> Array:
        """For each variable hole, the derivative of the one term that it belongs to."""
        total = jax.grad(lambda holes: jnp.sum(with_safe_powers(lambda: self._terms(holes, constants), flat=True)))
        return total(self._gather(variables))

    def chain_rule_paths(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The expression, the variable, the hole and the weight of each path from a variable to an expression.

        An entry of the Jacobian is the sum, over its paths, of the weight times the hole's element of `partials`.
        """
        gather, total = self._gather, self._sum
        starts = [group.first_variable for group in self._groups]
        term_of_hole = np.zeros(self.hole_count, int)
        for group, end in zip(self._groups, [*starts[1:], self.hole_count], strict=False):
            start = group.first_variable
            term_of_hole[start:end] = group.first_term + np.arange(end - start) % group.size
        # A path is a pair of entries: one of `gather` that fills a term's hole, and one of `total` that uses the term.
        uses: dict[int, list[int]] = {}
        for use, term in enumerate(total.columns.tolist()):
            uses.setdefault(term, []).append(use)
        pairs = [(i, use) for i, term in enumerate(term_of_hole[gather.rows].tolist()) for use in uses[term]]
        read, use = np.array(pairs, int).reshape(-1, 2).T
        return total.rows[use], gather.columns[read], gather.rows[read], total.values[use] * gather.values[read]


def constant_value(expression: Expression) -> float:
    """The value of an expression without symbols."""

    @functools.cache
    def value(part: Expression) -> float:
        if part.operation == "number":
            return part.value
        arguments = [np.float64(value(argument)) for argument in part.arguments]
        if part.operation == "if":
            condition, then, otherwise = arguments
            return then if condition else otherwise
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            if part.operation == "pow":
                base, exponent = arguments
                return float(np.power(base, exponent))
            return float(OPERATIONS[part.operation](*arguments))

    return value(expression)
