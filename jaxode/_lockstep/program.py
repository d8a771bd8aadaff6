"""A traced function of one member, with its calls inlined, and with inner loops that read outer variables directly."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from .._core.jaxprs import aval_of, called, interpret, scan_counts
from .._core.loops import any_in_batch_p, given_any_in_batch_p


@dataclasses.dataclass(eq=False)
class Variable:
    shape: tuple[int, ...]
    dtype: Any
    value: Any = None  # of a constant; a scalar stands for every element

    @classmethod
    def like(cls, other: Any) -> "Variable":
        return cls(tuple(other.shape), other.dtype)

    @classmethod
    def constant(cls, value: Any) -> "Variable":
        aval = jax.typeof(value)
        if not aval.shape:
            value = np.asarray(value, aval.dtype)
        return cls(aval.shape, aval.dtype, value)

    @property
    def is_uniform(self) -> bool:
        return self.value is not None and np.ndim(self.value) == 0


class Program(NamedTuple):
    inputs: list[Variable]
    operations: list["Operation"]
    outputs: list[Variable]

    def free(self) -> list[Variable]:
        """The variables of enclosing programs that it reads."""
        own = {*self.inputs, *(output for operation in self.operations for output in operation.outputs)}
        read = [*(variable for operation in self.operations for variable in operation.reads), *self.outputs]
        return [variable for variable in dict.fromkeys(read) if variable not in own and variable.value is None]


@dataclasses.dataclass(eq=False)
class Operation:
    """A loop's `inputs` are what it carries and scans over. Its `bodies` read the rest themselves."""

    equation: JaxprEqn
    inputs: list[Variable]
    outputs: list[Variable]
    bodies: tuple[Program, ...] = ()
    of_condition: Sequence[Variable] = ()  # what the condition of a `while` reads besides the carry

    def __post_init__(self) -> None:
        free = [variable for body in self.bodies for variable in body.free()]
        self.reads = [each for each in dict.fromkeys([*self.inputs, *self.of_condition, *free]) if each.value is None]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    def condition(self, carry: Sequence[Variable]) -> Program:
        """That of a `while`, on these values."""
        return program_of(self.equation.params["cond_jaxpr"], [*self.of_condition, *carry])


def needed(operations: Sequence[Operation], wanted: Iterable[Variable]) -> tuple[list[Operation], set[Variable]]:
    """The operations on which the `wanted` variables depend, and the variables that they leave to be given."""
    live, kept = {variable for variable in wanted if variable.value is None}, []
    for operation in reversed(operations):
        if not live.isdisjoint(operation.outputs):
            kept.append(operation)
            live.difference_update(operation.outputs)
            live.update(operation.reads)
    return kept[::-1], live


def _callee(equation: JaxprEqn, inputs: list[Variable]) -> tuple[Jaxpr | ClosedJaxpr, list[Variable]] | None:
    """What an operation calls, with its arguments. No derivative is taken any more, so its rules play no part."""
    name, parameters = equation.primitive.name, equation.params
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return parameters["call_jaxpr"], inputs
    if name == "custom_linear_solve":
        lengths = parameters["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        return parameters["jaxprs"].solve, inputs[first : first + lengths.solve] + inputs[sum(lengths) :]
    if name == "jaxode_deferred_call":
        shapes = [jax.ShapeDtypeStruct(variable.shape, variable.dtype) for variable in inputs]
        return jax.make_jaxpr(parameters["function"])(*shapes), inputs
    if name == "jaxode_lockstep" and not any(parameters["mapped"]):
        return parameters["jaxpr"], inputs
    jaxpr = called(equation)
    return None if jaxpr is None else (jaxpr, inputs)


def _simplified(equation: JaxprEqn, inputs: list[Variable]) -> Variable | None:
    """The result of an operation that computes nothing for a single member."""
    name, result = equation.primitive.name, aval_of(equation.outvars[0])
    if equation.primitive is given_any_in_batch_p:
        return Variable.constant(True)
    if name == "stop_gradient" or equation.primitive is any_in_batch_p:
        return inputs[0]
    if name == "select_n" and inputs[0].is_uniform:
        return inputs[1 + int(inputs[0].value)]
    if name in ("broadcast_in_dim", "reshape", "squeeze", "convert_element_type"):
        if inputs[0].is_uniform:
            return Variable(result.shape, result.dtype, inputs[0].value.astype(result.dtype))
        if (inputs[0].shape, inputs[0].dtype) == (result.shape, result.dtype) and not equation.params.get("dimensions"):
            return inputs[0]
    return None


def _operation(equation: JaxprEqn, inputs: list[Variable]) -> Operation:
    name, parameters = equation.primitive.name, equation.params
    outputs = [Variable.like(aval_of(output)) for output in equation.outvars]

    def body(jaxpr: ClosedJaxpr, shared: list[Variable]) -> Program:
        own = [Variable.like(aval) for aval in jaxpr.in_avals[len(shared) :]]
        return program_of(jaxpr, [*shared, *own])._replace(inputs=own)

    if name == "while":
        first = parameters["cond_nconsts"]
        carry = first + parameters["body_nconsts"]
        bodies = (body(parameters["body_jaxpr"], inputs[first:carry]),)
        return Operation(equation, inputs[carry:], outputs, bodies, inputs[:first])
    if name == "scan":
        shared = scan_counts(equation)[0]
        return Operation(equation, inputs[shared:], outputs, (body(parameters["jaxpr"], inputs[:shared]),))
    if name == "cond":
        return Operation(
            equation, inputs[:1], outputs, tuple(body(each, inputs[1:]) for each in parameters["branches"])
        )
    return Operation(equation, inputs, outputs)


def program_of(jaxpr: Jaxpr | ClosedJaxpr, inputs: list[Variable]) -> Program:
    operations: list[Operation] = []

    def add(equation: JaxprEqn, inputs: list[Variable]) -> list[Variable]:
        if callee := _callee(equation, inputs):
            return interpret(*callee, add, Variable.constant)
        if known := _simplified(equation, inputs):
            return [known]
        operations.append(_operation(equation, inputs))
        return operations[-1].outputs

    outputs = interpret(jaxpr, inputs, add, Variable.constant)
    return Program(inputs, needed(operations, outputs)[0], outputs)
