"""Single operations for all members at once, which lie on the last axis of an array.

Neighbouring members are then neighbours in memory, as vector instructions and the threads of a GPU want them. `vmap`
would put them first. An array that is the same for all members has no such axis.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.jaxprs import bind
from .program import Operation, Variable

_ELEMENTWISE = {
    *("abs", "add", "add_any", "atan2", "div", "jaxode_quotient", "mul", "neg", "pow", "rem", "sub"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "xor"),
    *("clamp", "convert_element_type", "max", "min", "select_n"),
}
_MOST_SUMMED_IN_TURN = 8  # XLA's kernel for a reduction is slower than this many additions
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def has_members(array: Array, variable: Variable) -> bool:
    return np.ndim(array) > len(variable.shape)


def for_each(array: Array, variable: Variable, members: int, shape: tuple[int, ...] | None = None) -> Array:
    """The array with an axis of members, and broadcast to a `shape` other than its variable's."""
    shape = (*(variable.shape if shape is None else shape), members)
    if np.shape(array) == shape:
        return array
    axes = [*range(len(variable.shape)), *[len(shape) - 1] * has_members(array, variable)]
    return lax.broadcast_in_dim(array, shape, axes)


def _places(whole: tuple[int, ...], part: tuple[int, ...], starts: Sequence[Array], members: int | None) -> Array:
    """Where the elements of each member's slice lie in the flattened array, which may have an axis of `members`."""
    stride = members or 1
    dtype = np.int32 if math.prod(whole) * stride < 2**31 else np.int64
    shape = (*part, max(np.size(start) for start in starts))
    places = lax.broadcasted_iota(dtype, shape, len(part)) if members else jnp.zeros(shape, dtype)
    for axis in reversed(range(len(whole))):
        start = jnp.clip(lax.convert_element_type(starts[axis], dtype), dtype(0), dtype(whole[axis] - part[axis]))
        along = lax.broadcasted_iota(dtype, shape, axis) + jnp.broadcast_to(start, shape)
        places += along * dtype(stride)
        stride *= whole[axis]
    return places


def _slice(operation: Operation, arrays: list[Array], members: int) -> Array:
    (array, *starts), whole, part = arrays, operation.inputs[0], operation.outputs[0]
    if not any(map(np.ndim, starts)):
        starts = [*starts, np.zeros((), starts[0].dtype)]
        return lax.dynamic_slice(array, starts, (*part.shape, members), allow_negative_indices=False)
    places = _places(whole.shape, part.shape, starts, members if has_members(array, whole) else None)
    return jnp.ravel(array).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _update(array: Array, part: Array, starts: Sequence[Any], active: Array | None) -> Array:
    if active is None and not any(map(np.ndim, starts)):
        starts = [*starts, np.zeros((), starts[0].dtype)]
        return lax.dynamic_update_slice(array, part, starts, allow_negative_indices=False)
    members = array.shape[-1]
    places = _places(array.shape[:-1], part.shape[:-1], [jnp.broadcast_to(each, members) for each in starts], members)
    if active is not None:
        places = jnp.where(jnp.broadcast_to(active, places.shape), places, places.dtype.type(array.size))
    return jnp.ravel(array).at[places].set(part, mode="drop", wrap_negative_indices=False).reshape(array.shape)


def write_row(operation: Operation, arrays: list[Array], members: int, active: Array | None = None) -> Array:
    """`write_p`. The rows of members that are not `active` stay as they are."""
    rows, row = (for_each(*pair, members) for pair in zip(arrays[:2], operation.inputs, strict=False))
    index, axis = arrays[2], operation.equation.params["axis"]
    starts = [index if each == axis else np.zeros((), index.dtype) for each in range(rows.ndim - 1)]
    return _update(rows, jnp.expand_dims(row, axis), starts, active)


def _at_shared_indices(operation: Operation, arrays: list[Array], members: int) -> Array:
    """A gather or a scatter whose indices are those of all members. Each of its slices takes in their axis."""
    parameters = operation.equation.params
    numbers = parameters["dimension_numbers"]
    array, *updates = (for_each(arrays[i], operation.inputs[i], members) for i in range(0, len(arrays), 2))
    if updates:
        numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, updates[0].ndim - 1))
        changes = {"dimension_numbers": numbers}
    else:
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(operation.outputs[0].shape)))
        changes = {"dimension_numbers": numbers, "slice_sizes": (*parameters["slice_sizes"], members)}
    return operation.equation.primitive.bind(array, arrays[1], *updates, **parameters | changes)


def _reduce(array: Array, axes: Sequence[int], combine: Callable[[Array, Array], Array]) -> Array:
    for axis in sorted(axes, reverse=True):
        array, *others = (lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis]))
        for other in others:
            array = combine(array, other)
    return array


def _with_own_rule(operation: Operation, arrays: list[Array], members: int) -> Array | None:
    """The result of an operation that `vmap` would give another layout, or a slower kernel."""
    name, parameters, inputs = operation.name, operation.equation.params, operation.inputs
    shape, first = operation.outputs[0].shape, arrays[0]

    def expanded(count: int | None = None, shape: tuple[int, ...] | None = None) -> list[Array]:
        return [for_each(*pair, members, shape) for pair in zip(arrays[:count], inputs, strict=False)]

    if name in _ELEMENTWISE:
        return bind(operation.equation, *expanded(shape=shape))[0]
    if name in ("concatenate", "stack"):
        return bind(operation.equation, *expanded())[0]
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(first, (*shape, members), (*parameters["broadcast_dimensions"], len(shape)))
    if name == "squeeze" or (name == "reshape" and parameters["dimensions"] is None):
        return lax.reshape(first, (*shape, members))
    if name == "transpose":
        return lax.transpose(first, (*parameters["permutation"], len(shape)))
    if name == "dynamic_slice":
        return _slice(operation, arrays, members)
    if name == "dynamic_update_slice":
        array, part = expanded(2)
        return _update(array, part, arrays[2:], None)
    if name.startswith(("gather", "scatter")) and not has_members(arrays[1], inputs[1]):
        return _at_shared_indices(operation, arrays, members)
    if name == "jaxode_write":
        return write_row(operation, arrays, members)
    if name in _REDUCTIONS and all(0 < first.shape[axis] <= _MOST_SUMMED_IN_TURN for axis in parameters["axes"]):
        return _reduce(first, parameters["axes"], _REDUCTIONS[name])
    return None


def apply(operation: Operation, arrays: list[Array], members: int) -> list[Array]:
    """The results of an operation that holds no loop or branch."""
    axes = tuple(-1 if has_members(*pair) else None for pair in zip(arrays, operation.inputs, strict=True))
    if not any(axes):
        return bind(operation.equation, *arrays)
    result = _with_own_rule(operation, arrays, members)
    if result is not None:
        return [result]
    return jax.vmap(lambda *arrays: bind(operation.equation, *arrays), axes, -1)(*arrays)
