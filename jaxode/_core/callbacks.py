"""Callbacks and `custom_vjp` functions in a model's code, in forms that forward mode and `vmap` can pass through.

Even a plain solve differentiates `rhs` forwards, for step control and for the stiff solver's Jacobian. So:

- a `custom_vjp` gets a forward mode, which is the transpose of the user's pullback;
- a callback has no derivative, and asking for one is an error. Only step control and Jacobians, on which no result
  depends beyond the tolerance, get an `estimate` by central differences;
- an effect, such as printing, loses its order, and is left out of evaluations that are `quiet`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

from .autodiff import contract
from .deferred_call import deferred_call
from .jaxprs import aval_of, bind, called, equations_of, interpret, shape_of, within
from .trees import float_positions, is_traced, join, select_leaves, split, stop_gradient

Leaves = list[Array]
Function = Callable[[Leaves], Leaves]
Rule = Callable[[Function, Leaves, Leaves], Leaves]  # gives tangents, from a point and a direction

_CALLBACKS = ("pure_callback", "io_callback")
_PRINTS = ("debug_callback", "debug_print")
_NAMES = {*_CALLBACKS, *_PRINTS, "custom_vjp_call"}

_NO_RULE = (
    "The model calls `{}` on values that are being differentiated, and a callback has no derivative. Give it one with "
    "`jax.custom_jvp` or `jax.custom_vjp`, or write it in `jax.numpy`. A second derivative needs a rule for each "
    "callback within the first rule too."
)
_CLOSED_OVER = (
    "A `jax.custom_jvp` function in the model closes over a parameter or another traced value, so JAX cannot apply its "
    "rule. Give the function that value as an argument."
)
_NO_FORWARD_MODE = (
    "The backward rule of a `jax.custom_vjp` function in the model cannot be turned into a forward one. It must be "
    "linear in the cotangent, so it cannot clip, and the function must take as arguments all the traced values that it "
    "uses. Mend that, or give the function a `jax.custom_jvp`."
)


class Purpose(NamedTuple):
    """What an evaluation is for."""

    estimate: bool = False
    quiet: bool = False


RESULT, ANALYSIS, STEP_CONTROL = Purpose(), Purpose(quiet=True), Purpose(estimate=True, quiet=True)


def _holds(equations: Sequence[JaxprEqn], names: Any) -> bool:
    return any(each.primitive.name in names for equation in equations for each in within(equation))


def _needs_adapting(equations: Sequence[JaxprEqn]) -> bool:
    return _holds(equations, _NAMES) or any(_closes_over(each) for equation in equations for each in within(equation))


def _closes_over(equation: JaxprEqn) -> bool:
    """Whether it is a `custom_jvp` function that reads arrays besides its arguments."""
    return equation.primitive.name == "custom_jvp_call" and equation.params["num_consts"] > 0


def _differences(function: Function, point: Leaves, direction: Leaves) -> Leaves:
    """Central differences, over a step that changes no element by more than the cube root of its rounding."""
    x, v = stop_gradient(join(point)), stop_gradient(join(direction))
    size = jnp.abs(x) + 1e-6 * jnp.max(jnp.abs(x))
    speed = jnp.max(jnp.abs(v) / jnp.where(size > 0, size, 1.0))
    step = max(float(jnp.finfo(each.dtype).eps) for each in point) ** (1 / 3) / jnp.where(speed > 0, speed, 1.0)

    def moved(step: Array) -> Leaves:
        return function([(a + step * b).astype(a.dtype) for a, b in zip(point, direction, strict=True)])

    slopes = [((a - b) / (2 * step)).astype(a.dtype) for a, b in zip(moved(step), moved(-step), strict=True)]
    return [jnp.where(jnp.isfinite(slope), slope, 0.0) for slope in slopes]


def _transposed_pullback(function: Function, point: Leaves, direction: Leaves) -> Leaves:
    """A pullback that JAX cannot transpose, as it calls the host or iterates, gives the Jacobian row by row."""
    results, pullback = jax.vjp(function, point)
    if not _holds(equations_of(jax.make_jaxpr(pullback)(results)), (*_CALLBACKS, "while")):
        return jax.linear_transpose(pullback, results)((direction,))[0]
    flat = join(results)
    rows = lax.map(lambda row: join(pullback(split(row, results))[0]), jnp.eye(flat.size, dtype=flat.dtype))
    return split(jnp.sum(rows * join(direction)[None], axis=1), results)


def _own_rule(function: Function, point: Leaves, direction: Leaves) -> Leaves:
    return jax.jvp(function, (point,), (direction,))[1]


def _estimated(function: Function, inputs: Leaves, moving: list[int], direction: Leaves, like: Leaves) -> Leaves:
    """`_differences` in the `moving` inputs. Reverse mode takes them in each element, which gives the Jacobian."""
    count = len(inputs)

    def along(*arrays: Array) -> Leaves:
        point, rebuild = select_leaves(list(arrays[:count]), moving)
        return _differences(lambda point: function(rebuild(point)), point, list(arrays[count:]))

    def by_jacobian(*arrays: Array) -> Leaves:
        direction = join(arrays[count:])
        units = jnp.eye(direction.size, dtype=direction.dtype)
        columns = lax.map(lambda unit: along(*arrays[:count], *split(unit, arrays[count:])), units)
        return [each.astype(column.dtype) for each, column in zip(contract(direction, columns), columns, strict=True)]

    return deferred_call(along, like, *inputs, *direction, transposable=by_jacobian)


@dataclasses.dataclass(frozen=True, eq=False)
class _WithForwardMode:
    """An operation whose results come from `value`, and their tangents from a rule."""

    equation: JaxprEqn
    value: Function
    rule: Rule | None
    purpose: Purpose

    def __call__(self, inputs: Leaves) -> Leaves:
        @jax.custom_jvp
        def call(*inputs: Array) -> Leaves:
            return self.value(list(inputs))

        call.defjvp(self._jvp, symbolic_zeros=True)
        if self.equation.effects:  # which a deferred call would hide
            return call(*map(jnp.asarray, inputs))
        return deferred_call(call, [aval_of(variable) for variable in self.equation.outvars], *inputs)

    def _jvp(self, inputs: Sequence[Array], tangents: Sequence[Any]) -> tuple[Leaves, list[Any]]:
        results = self(list(inputs))
        real = float_positions(results)
        moving = [i for i in float_positions(inputs) if not isinstance(tangents[i], SymbolicZero)]
        found = {}
        if real and moving:
            changes = self._tangents(list(inputs), moving, [tangents[i] for i in moving], results)
            found = dict(zip(real, changes, strict=True))
        return results, [found.get(i, SymbolicZero(jax.typeof(x).to_tangent_aval())) for i, x in enumerate(results)]

    def _tangents(self, inputs: Leaves, moving: list[int], direction: Leaves, results: Leaves) -> Leaves:
        """Those of the real `results`, along a `direction` in the `moving` inputs."""
        real, rule = float_positions(results), self.rule

        def by_rule(inputs: Leaves, direction: Leaves) -> Leaves:
            assert rule is not None
            point, rebuild = select_leaves(inputs, moving)
            return rule(lambda x: select_leaves(bind(self.equation, *rebuild(x)), real)[0], point, direction)

        message, cause = _NO_RULE.format(self.equation.primitive.name), None
        if rule is not None:
            try:
                closed = jax.make_jaxpr(by_rule)(inputs, direction)
                if is_traced(closed.consts):
                    raise jax.errors.UnexpectedTracerError("The rule reads a traced value that is no argument.")
            except Exception as error:  # JAX has no one error for a pullback that it cannot transpose
                if rule is _own_rule and not _closes_over(self.equation):
                    raise
                message, cause = _CLOSED_OVER if rule is _own_rule else _NO_FORWARD_MODE, error
            else:
                return _run(closed, [*inputs, *direction], self.purpose)
        if not self.purpose.estimate:
            raise TypeError(message) from cause
        like = select_leaves(results, real)[0]
        return _estimated(lambda inputs: select_leaves(self(inputs), real)[0], inputs, moving, direction, like)


def _unordered(equation: JaxprEqn) -> JaxprEqn:
    """Without an order among effects, and called once for each member of a `vmap` unless it says otherwise."""
    parameters = dict(equation.params)
    if "ordered" in parameters:
        parameters["ordered"] = False
    if "effect" in parameters:
        (parameters["effect"],) = jax.make_jaxpr(lambda: jax.debug.callback(print))().effects
    if parameters.get("vmap_method", "") is None:
        parameters["vmap_method"] = "sequential"
    return equation.replace(params=parameters)


def _apply(purpose: Purpose, equation: JaxprEqn, inputs: Leaves) -> Leaves:
    name = equation.primitive.name
    if not _needs_adapting([equation]):
        return bind(equation, *inputs)
    if name in (*_PRINTS, *_CALLBACKS) and not equation.outvars:
        return [] if purpose.quiet else bind(_unordered(equation), *stop_gradient(inputs))
    if name in _CALLBACKS:
        return _WithForwardMode(equation, lambda inputs: bind(_unordered(equation), *inputs), None, purpose)(inputs)
    if name in ("custom_vjp_call", "custom_jvp_call"):
        value = functools.partial(_run, equation.params["call_jaxpr"], purpose=purpose)
        rule = _transposed_pullback if name == "custom_vjp_call" else _own_rule
        return _WithForwardMode(equation, value, rule, purpose)(inputs)
    inner = called(equation)
    if inner is not None:
        return _run(inner, inputs, purpose)
    if name not in ("cond", "scan", "while"):
        return bind(equation, *inputs)
    bodies = {key: value for key, value in equation.params.items() if key == "branches" or key.endswith("jaxpr")}
    bodies = jax.tree.map(lambda body: adapted(body, purpose), bodies)
    return bind(equation.replace(params=equation.params | bodies), *inputs)


def _run(closed: Jaxpr | ClosedJaxpr, inputs: Leaves, purpose: Purpose) -> Leaves:
    return interpret(closed, inputs, functools.partial(_apply, purpose))


def adapted(closed: ClosedJaxpr, purpose: Purpose) -> ClosedJaxpr:
    """The same function as the module's docstring describes it. One without any such operation stays as it is."""
    if not _needs_adapting(equations_of(closed)):
        return closed
    shapes = [shape_of(aval_of(variable)) for variable in closed.jaxpr.invars]
    return jax.make_jaxpr(lambda *inputs: _run(closed, list(inputs), purpose))(*shapes)


def with_callbacks_adapted(function: Callable[[], Array], purpose: Purpose = RESULT) -> Array:
    """Call `function` in that form."""
    return jaxpr_as_fun(adapted(jax.make_jaxpr(function)(), purpose))()[0]
