"""`in_lockstep`: a call that keeps the program of one member through every `vmap` and forward-mode derivative.

Only when it is compiled does `run.py` get that program, with the arguments of all members.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._core.jaxprs import equations_of, shape_of, within
from .._core.trees import select_leaves
from .program import Variable, program_of
from .run import Batch

T = TypeVar("T")

# For each argument or result, the forward-mode derivatives of which it is a tangent, numbered in the order of taking.
Tangents = tuple[frozenset[int], ...]


def _needs_jax(equation: JaxprEqn) -> bool:
    """Whether an operation must see `vmap` itself: a callback, or one of those with which diffrax writes its loops."""
    name = equation.primitive.name
    return "callback" in name or name.startswith(("debug_", "unvmap_", "nonbatchable", "select_if_vmap", "maybe_set"))


def in_lockstep(function: Callable[[], T]) -> T:
    """`function()`. Under `vmap` its loops of `repeat` are one flat loop. It has forward-mode derivatives only."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    if any(_needs_jax(inner) for equation in equations_of(closed) for inner in within(equation)):
        return jax.tree.structure(shapes).unflatten(jaxpr_as_fun(closed)())
    arguments = [jnp.asarray(constant) for constant in closed.consts]
    jaxpr = jax.make_jaxpr(lambda *arguments: jax.core.eval_jaxpr(closed.jaxpr, arguments))(*arguments)
    of_arguments, of_results = ((frozenset[int](),) * len(each) for each in (arguments, jaxpr.out_avals))
    mapped = (False,) * len(arguments)
    results = _lockstep_p.bind(*arguments, jaxpr=jaxpr, mapped=mapped, tangents=(of_arguments, of_results))
    return jax.tree.structure(shapes).unflatten(results)


def _members(values: Sequence[Any], mapped: Sequence[bool]) -> tuple[int, ...]:
    """The shape of the last axis of the `mapped` values, if there are any."""
    return next((value.shape[-1:] for value, flag in zip(values, mapped, strict=True) if flag), ())


def _abstract(*avals: Any, jaxpr: ClosedJaxpr, mapped: tuple[bool, ...], **_: Any) -> tuple[list[Any], Any]:
    members = _members(avals, mapped)
    return [jax.core.ShapedArray(aval.shape + members, aval.dtype) for aval in jaxpr.out_avals], jaxpr.effects


def _jvp(
    values: Sequence[Array],
    changes: Sequence[Array | ad.Zero],
    *,
    jaxpr: ClosedJaxpr,
    mapped: tuple[bool, ...],
    tangents: tuple[Tangents, Tangents],
) -> tuple[list[Array], list[Array | ad.Zero]]:
    moving = [i for i, change in enumerate(changes) if type(change) is not ad.Zero]
    inexact = [i for i, aval in enumerate(jaxpr.out_avals) if jnp.issubdtype(aval.dtype, jnp.inexact)]

    def differentiated(*arguments: Array) -> list[Array]:
        point, rebuild = select_leaves(list(arguments[: len(values)]), moving)
        direction = list(arguments[len(values) :])
        results, slopes = jax.jvp(lambda x: jaxpr_as_fun(jaxpr)(*rebuild(x)), (point,), (direction,))
        return [*results, *(slopes[i] for i in inexact)]

    shapes, (of_arguments, of_results) = list(map(shape_of, jaxpr.in_avals)), tangents
    number = len(frozenset().union(*of_arguments))
    results = _lockstep_p.bind(
        *values,
        *(changes[i] for i in moving),
        jaxpr=jax.make_jaxpr(differentiated)(*shapes, *(shapes[i] for i in moving)),
        mapped=(*mapped, *(mapped[i] for i in moving)),
        tangents=(
            (*of_arguments, *(of_arguments[i] | {number} for i in moving)),
            (*of_results, *(of_results[i] | {number} for i in inexact)),
        ),
    )
    results, slopes = results[: len(of_results)], dict(zip(inexact, results[len(of_results) :], strict=True))
    return results, [slopes.get(i, ad.Zero(jax.typeof(x).to_tangent_aval())) for i, x in enumerate(results)]


def _batch(
    axis_data: Any,
    values: Sequence[Array],
    axes: Sequence[int | None],
    *,
    jaxpr: ClosedJaxpr,
    mapped: tuple[bool, ...],
    tangents: tuple[Tangents, Tangents],
) -> tuple[list[Array], list[int | None]]:
    """A `vmap` over the directions of a derivative becomes part of each member's program. Any other adds members."""
    values = list(map(jnp.asarray, values))
    size, members = axis_data.size, _members_of_batched(values, axes, mapped)
    of_batched = [each for each, axis in zip(tangents[0], axes, strict=True) if axis is not None]
    directions = frozenset.intersection(*of_batched) if of_batched else frozenset[int]()
    if not of_batched and not jaxpr.effects:
        results = _lockstep_p.bind(*values, jaxpr=jaxpr, mapped=mapped, tangents=tangents)
        return results, [None] * len(results)
    if directions or not of_batched:
        in_axes = [None if axis is None else 0 for axis in axes]
        out_axes = [0 if directions and directions <= each else None for each in tangents[1]]
        values = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(values, axes, strict=True)]
        shapes = [
            each.update(shape=x.shape[: x.ndim - flag])
            for each, x, flag in zip(map(shape_of, jaxpr.in_avals), values, mapped, strict=True)
        ]
        function = jax.vmap(jaxpr_as_fun(jaxpr), tuple(in_axes), out_axes, axis_data.name, size)
        jaxpr = jax.make_jaxpr(function)(*shapes)
        return _lockstep_p.bind(*values, jaxpr=jaxpr, mapped=mapped, tangents=tangents), out_axes

    def merged(value: Array, axis: int | None, flag: bool) -> Array:
        if axis is None and not flag:
            return value
        value = value[..., None] if axis is None else jnp.moveaxis(value, axis, -1)
        value = jnp.swapaxes(value, -1, -2) if flag else value[..., None]
        shape = value.shape[:-2]
        return jnp.broadcast_to(value, (*shape, size, *(members or (1,)))).reshape(*shape, size * (*members, 1)[0])

    values = list(map(merged, values, axes, mapped))
    mapped = tuple(flag or axis is not None for flag, axis in zip(mapped, axes, strict=True))
    results = _lockstep_p.bind(*values, jaxpr=jaxpr, mapped=mapped, tangents=tangents)
    return [x.reshape(*x.shape[:-1], size, *members) for x in results], [x.ndim - 1 for x in results]


def _members_of_batched(values: Sequence[Array], axes: Sequence[int | None], mapped: Sequence[bool]) -> tuple[int, ...]:
    shapes = [[size for i, size in enumerate(x.shape) if i != axis] for x, axis in zip(values, axes, strict=True)]
    return next(((shape[-1],) for shape, flag in zip(shapes, mapped, strict=True) if flag), ())


def _evaluate(*values: Array, jaxpr: ClosedJaxpr, mapped: tuple[bool, ...], **_: Any) -> list[Array]:
    members = _members(values, mapped)
    if not members:
        return jaxpr_as_fun(jaxpr)(*values)
    program = program_of(jaxpr, [Variable.like(aval) for aval in jaxpr.in_avals])
    return Batch(dict(zip(program.inputs, values, strict=True)), jnp.ones(members, bool)).results(program)


_lockstep_p = Primitive("jaxode_lockstep")
_lockstep_p.multiple_results = True
_lockstep_p.def_impl(_evaluate)
_lockstep_p.def_effectful_abstract_eval(_abstract)
ad.primitive_jvps[_lockstep_p] = _jvp
batching.fancy_primitive_batchers[_lockstep_p] = _batch
mlir.register_lowering(_lockstep_p, mlir.lower_fun(_evaluate, multiple_results=True))
