"""Where a function of the time and the state is not smooth, and where it varies fast, read from its jaxpr.

`analysed` runs the function once more, and notes of each value how it depends on the time and the state. That gives

- the *switches*: piecewise operations on such values, which are evaluated in given modes (see `piecewise.py`);
- the *arguments* of its nonlinear functions, which no step may change by too much (see `_flows/resolution.py`);
- whether it may hold a *pulse*: a passing feature in time that neither of those would reveal.

An operation that is not known here is taken to be smooth, and able to make a pulse.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .affinity import LINEAR, PRODUCTS
from .callbacks import STEP_CONTROL, adapted
from .hints import users_code
from .jaxprs import aval_of, bind, called, interpret, scan_counts, within
from .piecewise import JUMPS, KINKS, UNLOCATED, Pieces, Rule, name_of
from .switched_off import Use, of_constant, of_result
from .trees import is_traced, stop_gradient

# The kind of each nonlinear function. A denominator is of the kind "power".
KINDS = {
    **dict.fromkeys(("sin", "cos", "tan"), "periodic"),
    **dict.fromkeys(("exp", "exp2", "expm1", "sinh", "cosh"), "exponential"),
    **dict.fromkeys(("tanh", "logistic", "erf", "erfc", "atan", "asinh"), "sigmoid"),
    **dict.fromkeys(("log", "rsqrt", "sqrt", "cbrt", "pow"), "power"),
}

# Larger arrays that depend on the state are the layers of a network or the cells of a grid. One element of those has
# no parameter of its own to hide behind, and watching them all would cost as much as the step.
_MOST_WATCHED = 16

# What gives NaN outside its domain, which a held mode may leave.
_RESTRICTED = ("pow", "sqrt", "rsqrt", "log", "log1p", "asin", "acos", "acosh", "atanh", "lgamma")


class Modes(NamedTuple):
    """The modes in which to evaluate. With `flip` and `before`, each is first brought up to date.

    A mode that is to `flip` has come to its boundary. Any other changes only if its condition is not positive and
    is not what it was `before`, that is, if a jump has carried it there. A mode that is NaN is still to be found.
    """

    value: Float[Array, " switches"]
    flip: Bool[Array, " switches"] | None = None
    before: Float[Array, " switches"] | None = None


class Argument(eqx.Module):
    """The values at which nonlinear functions of one kind are evaluated."""

    kind: str = eqx.field(static=True)  # of the function
    of_state: bool = eqx.field(static=True)
    value: Float[Array, " elements"]


def by_kind(arguments: Sequence[Argument]) -> list[Argument]:
    """Joined into one vector for each kind, so that a program does not grow with their number."""
    groups: dict[tuple[str, bool], list[Array]] = {}
    for argument in arguments:
        groups.setdefault((argument.kind, argument.of_state), []).append(argument.value)
    return [Argument(*key, jnp.concatenate(values)) for key, values in groups.items()]


@dataclasses.dataclass
class Findings:
    """What `analysed` has found so far."""

    modes: list[Array] = dataclasses.field(default_factory=list)
    conditions: list[Array] = dataclasses.field(default_factory=list)
    arguments: list[Argument] = dataclasses.field(default_factory=list)
    switches_on_state: bool = False
    knots: int = 0  # in the tables that switches look up
    pulses: bool = False
    restricted: bool = False
    unlocated: set[str] = dataclasses.field(default_factory=set)

    @property
    def count(self) -> int:
        return sum(len(part) for part in self.modes)


class _Value(NamedTuple):
    """An intermediate result, with how it depends on the time and the state."""

    array: Any
    time: bool = False  # whether it changes with the time while the modes are held
    state: bool = False
    nonlinear: bool = False  # whether it is more than affine in the two
    is_clock: bool = False  # whether it is the time itself
    use: Use | None = None  # only in `arguments_in_use`

    @property
    def moves(self) -> bool:
        return self.time or self.state

    @property
    def is_large_state(self) -> bool:
        return self.state and np.size(self.array) > _MOST_WATCHED


def unchanged(now: Array, before: Array) -> Array:
    """Whether conditions are what they were before a jump. Evaluating one again may round differently."""
    return jnp.abs(now - before) <= 1e-3 * jnp.abs(before)


def _has_dtype(value: _Value, *kinds: type) -> bool:
    return any(jnp.issubdtype(jnp.result_type(value.array), kind) for kind in kinds)


def _is_real(value: _Value) -> bool:
    return _has_dtype(value, jnp.floating)


def _combined(arrays: Sequence[Any], inputs: Sequence[_Value], nonlinear: bool) -> list[_Value]:
    """Results that depend on all that any of the `inputs` depends on."""
    time, state = any(value.time for value in inputs), any(value.state for value in inputs)
    return [_Value(array, time, state, nonlinear or any(value.nonlinear for value in inputs)) for array in arrays]


def _joined(parts: list[Array]) -> Array:
    if not parts:
        return jnp.zeros(0)
    return jnp.concatenate(parts)


@dataclasses.dataclass
class _Interpreter:
    """One evaluation of a jaxpr."""

    given: Modes | None  # None for the modes that the operations themselves would take
    released: Array | None  # if true, likewise
    rules: dict[str, Rule]
    declared: Sequence[ArrayLike]
    found: Findings

    def run(self, closed: Jaxpr | ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        return interpret(closed, inputs, self._apply, _Value)

    def _next_modes(self, shape: tuple[int, ...]) -> Modes | None:
        """The given modes of the next switch, which has this shape."""
        start = self.found.count
        return jax.tree.map(lambda x: x[start : start + int(np.prod(shape))].reshape(shape), self.given)

    def _choose(self, pieces: Pieces) -> Array:
        """The mode in which to evaluate a switch. It is noted with its condition."""
        mode, given = pieces.actual, self._next_modes(pieces.actual.shape)
        if given is not None:
            mode = given.value
            if given.flip is not None and given.before is not None:
                now = pieces.condition(mode)
                stale = jnp.isnan(mode) | ~((now > 0) | unchanged(now, given.before))
                mode = jnp.where(given.flip, pieces.following(mode), jnp.where(stale, pieces.actual, mode))
            if self.released is not None:
                mode = jnp.where(self.released, pieces.actual, mode)
        mode = stop_gradient(mode)
        condition = pieces.condition(mode)
        self.found.modes.append(mode.ravel())
        self.found.conditions.append(jnp.where(jnp.isfinite(condition), condition, 1.0).ravel())
        return mode

    def _is_declared(self, name: str, inputs: list[_Value]) -> bool:
        """Whether this compares the time with that of a `Switch`, at which the solver stops anyway."""
        if name not in ("lt", "le", "gt", "ge") or not any(value.is_clock for value in inputs):
            return False
        other = inputs[inputs[0].is_clock].array
        if is_traced(other):
            return any(other is time for time in self.declared)
        return any(not is_traced(time) and np.isin(other, time).all() for time in self.declared)

    def _switch(self, name: str, equation: JaxprEqn, inputs: list[_Value]) -> _Value:
        """Evaluate a piecewise operation in its held mode. Most that jump are constant within a mode."""
        if name in ("max", "min") and not inputs[0].moves:
            inputs = inputs[::-1]  # a tie goes to the first, and `maximum(0, c)` is meant to follow `c` from zero
        result = self.rules[name](equation, [jnp.asarray(value.array) for value in inputs], self._choose)
        result = result.astype(aval_of(equation.outvars[0]).dtype)
        self.found.switches_on_state |= any(value.state for value in inputs)
        self.found.pulses |= any(value.time and value.nonlinear and not value.is_large_state for value in inputs)
        if name == "searchsorted":
            self.found.knots += np.size(inputs[0].array)
        if name in KINKS or name in ("rem", "remainder", "atan2"):
            return _combined([result], inputs, nonlinear=name == "atan2")[0]
        return _Value(result)

    def _note_argument(self, name: str, equation: JaxprEqn, inputs: list[_Value]) -> None:
        """Note the argument of a nonlinear function, and whether that function may make a pulse of it."""
        kind, argument = KINDS.get(name), inputs[0]
        if name == "div" or (name == "integer_pow" and equation.params["y"] < 0):
            kind, argument = "power", inputs[-1]
        elif name == "pow" and not argument.moves:
            kind, argument = "exponential", inputs[1]._replace(array=inputs[1].array * jnp.log(argument.array))
        elif name == "log1p":
            kind, argument = "power", argument._replace(array=1 + argument.array)
        if argument.is_large_state:
            return
        # An affine argument cannot come and go between the two ends of a step.
        monotone = kind not in (None, "power") and not argument.nonlinear
        self.found.pulses |= (argument.time and not monotone) or (kind == "exponential" and argument.nonlinear)
        self.found.pulses |= kind is None and any(value.time for value in inputs)
        if kind is not None and argument.moves and _is_real(argument):
            self.found.arguments.append(Argument(kind, argument.state, jnp.ravel(argument.array).astype(float)))

    def _apply(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        name, arrays = name_of(equation), [value.array for value in inputs]
        moving = [value for value in inputs if value.moves]
        if not moving or self._is_declared(name, inputs):
            if name == "convert_element_type" and any(arrays[0] is time for time in self.declared):
                self.declared = [*self.declared, *bind(equation, *arrays)]
                return [_Value(self.declared[-1])]
            return [_Value(array) for array in bind(equation, *arrays)]
        if name in self.rules and all(map(_is_real, moving)):
            return [self._switch(name, equation, inputs)]
        inner = called(equation)
        if inner is not None:
            return self.run(inner, inputs)
        if name in ("eq", "ne", "is_finite"):  # these hold at single instants or throughout
            return [_Value(array) for array in bind(equation, *arrays)]
        if name in (*LINEAR, "stop_gradient") or name in PRODUCTS or (name == "div" and not inputs[1].moves):
            results = _combined(bind(equation, *arrays), inputs, nonlinear=name in PRODUCTS and len(moving) > 1)
            if name == "convert_element_type":
                return [results[0]._replace(is_clock=inputs[0].is_clock)]
            return results
        self._note_argument(name, equation, inputs)
        operations = {name_of(each) for each in within(equation)}
        self.found.restricted |= not operations.isdisjoint(_RESTRICTED)
        if name in ("cond", "scan") and not operations.isdisjoint([*self.rules, *UNLOCATED]):
            evaluate = self._cond if name == "cond" else self._scan
            return _combined(evaluate(equation, inputs), inputs, nonlinear=True)
        if name in UNLOCATED or (name == "while" and self._hides_switches(equation, inputs)):
            self.found.unlocated.add(name)
        return _combined(bind(equation, *arrays), inputs, nonlinear=True)

    def _nested(
        self, closed: ClosedJaxpr, inputs: Sequence[_Value], given: Modes | None
    ) -> tuple[list[Array], Array, Array]:
        """The results of a branch or of a loop's body, with its modes and conditions."""
        inner = dataclasses.replace(self, given=given, found=Findings())
        results = inner.run(closed, inputs)
        self.found.switches_on_state |= inner.found.switches_on_state
        self.found.knots += inner.found.knots
        self.found.unlocated |= inner.found.unlocated
        return [value.array for value in results], _joined(inner.found.modes), _joined(inner.found.conditions)

    def _count(self, closed: ClosedJaxpr, inputs: Sequence[_Value]) -> int:
        """How many modes a branch or a loop's body has."""

        def modes(*arrays: Array) -> Array:
            values = [value._replace(array=array) for value, array in zip(inputs, arrays, strict=True)]
            return self._nested(closed, values, None)[1]

        return len(jax.eval_shape(modes, *(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in closed.in_avals)))

    def _hides_switches(self, equation: JaxprEqn, inputs: list[_Value]) -> bool:
        """Whether the body of a `while` loop has any. Its test for convergence does not count."""
        body = equation.params["body_jaxpr"]
        return self._count(body, _combined([None] * len(body.in_avals), inputs, nonlinear=True)) > 0

    def _cond(self, equation: JaxprEqn, inputs: list[_Value]) -> list[Array]:
        """Each branch has its own modes. Those of a branch that is not taken are NaN, and never reach a boundary."""
        branches = equation.params["branches"]
        index, *operands = inputs
        ends = np.cumsum([0, *(self._count(branch, operands) for branch in branches)])
        given = self._next_modes((int(ends[-1]),))

        def taken(number: int) -> tuple[list[Array], Array, Array]:
            start, end = ends[number : number + 2]
            own = jax.tree.map(lambda x: x[start:end], given)
            results, modes, conditions = self._nested(branches[number], operands, own)
            around = start, ends[-1] - end
            return (
                results,
                jnp.pad(modes, around, constant_values=jnp.nan),
                jnp.pad(conditions, around, constant_values=1.0),
            )

        results, modes, conditions = lax.switch(index.array, [lambda n=n: taken(n) for n in range(len(branches))])
        self.found.modes.append(modes)
        self.found.conditions.append(conditions)
        return results

    def _scan(self, equation: JaxprEqn, inputs: list[_Value]) -> list[Array]:
        """Each iteration has its own modes."""
        body, length = equation.params["jaxpr"], equation.params["length"]
        first, carried = scan_counts(equation)
        unscanned = first + carried
        carries = _combined([value.array for value in inputs[first:unscanned]], inputs, nonlinear=True)
        inputs = [
            *inputs[:first],
            *(value if _is_real(value) else _Value(value.array) for value in carries),
            *inputs[unscanned:],
        ]

        def iterate(
            carry: list[Array], row: tuple[list[Array], Modes | None]
        ) -> tuple[list[Array], tuple[list[Array], Array, Array]]:
            arrays = [*(value.array for value in inputs[:first]), *carry, *row[0]]
            values = [value._replace(array=array) for value, array in zip(inputs, arrays, strict=True)]
            results, modes, conditions = self._nested(body, values, row[1])
            return results[:carried], (results[carried:], modes, conditions)

        scanned = [value.array for value in inputs[unscanned:]]
        given = self._next_modes((length, self._count(body, inputs)))
        start = [value.array for value in carries]
        carry, (stacked, modes, conditions) = lax.scan(
            iterate, start, (scanned, given), length, equation.params["reverse"]
        )
        self.found.modes.append(modes.ravel())
        self.found.conditions.append(conditions.ravel())
        return [*carry, *stacked]


class _UseInterpreter(_Interpreter):
    """One that also follows which sines each value depends on."""

    def _apply(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        name, inner = name_of(equation), called(equation)
        if inner is not None and name not in self.rules:
            return self.run(inner, inputs)
        known = len(self.found.arguments)
        results = super()._apply(equation, inputs)
        uses = [value.use or self._use_of(value) for value in inputs]
        use = of_result(name, uses, inputs[0].array if uses and uses[0].is_held else None)
        if KINDS.get(name) == "periodic" and len(self.found.arguments) > known:
            use = use._replace(sines={**use.sines, known: True})
        is_jump = name in self.rules and not results[0].moves and any(value.moves for value in inputs)
        if is_jump or (use.is_held and len(results) == 1 and _has_dtype(results[0], jnp.bool_, jnp.integer)):
            use = of_constant(results[0].array, is_discrete=True)._replace(sines=use.sines)
        return [value._replace(use=use) for value in results]

    def _use_of(self, value: _Value) -> Use:
        """Of an input or a constant of the function."""
        if value.moves or not _has_dtype(value, jnp.bool_, jnp.number):
            return Use(is_held=not value.moves)
        return of_constant(value.array, is_discrete=_has_dtype(value, jnp.bool_, jnp.integer))

    def _nested(
        self, closed: ClosedJaxpr, inputs: Sequence[_Value], given: Modes | None
    ) -> tuple[list[Array], Array, Array]:
        return _Interpreter(**vars(self))._nested(closed, inputs, given)


def _traced(
    function: Callable[[Array, PyTree], Array], t: Array, state: PyTree, for_result: bool = False
) -> tuple[ClosedJaxpr, list[_Value]]:
    with users_code():
        closed = jax.make_jaxpr(function)(t, state)
    if not for_result:
        closed = adapted(closed, STEP_CONTROL)
    inputs = [_Value(t, time=True, is_clock=True), *(_Value(leaf, state=True) for leaf in jax.tree.leaves(state))]
    return closed, inputs


def arguments_in_use(
    function: Callable[[Array, PyTree], Array],
    t: Array,
    state: PyTree,
    modes: Modes | None,
    declared: Sequence[ArrayLike],
) -> list[Argument]:
    """The arguments that `analysed` finds, with zeros for those of the sines that are switched off."""
    found = Findings()
    result = _UseInterpreter(modes, None, JUMPS | KINKS, declared, found).run(*_traced(function, t, state))[0]
    arguments = found.arguments
    for number, in_use in (result.use or Use()).sines.items():
        if in_use is not True:
            argument = arguments[number]
            arguments[number] = dataclasses.replace(argument, value=jnp.where(in_use, argument.value, 0.0))
    return arguments


def analysed(
    function: Callable[[Array, PyTree], Array],
    t: Array,
    state: PyTree,
    found: Findings,
    modes: Modes | None = None,
    *,
    released: Array | None = None,
    kinks: bool = True,
    declared: Sequence[ArrayLike] = (),
    for_result: bool = False,
) -> Array:
    """`function(t, state)` in the given `modes`, of which it takes those that follow the ones `found` so far.

    It adds what it finds to `found`. Without `kinks`, only operations that jump are switches. A comparison of the time
    with a `declared` one is no switch. Where `released` is true, the modes are ignored. Unless it is `for_result`,
    callbacks are adapted as for step control; otherwise that is left to the caller.
    """
    rules = JUMPS | KINKS if kinks else JUMPS
    return _Interpreter(modes, released, rules, declared, found).run(*_traced(function, t, state, for_result))[0].array
