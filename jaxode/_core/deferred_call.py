"""Calls that JAX neither traces before it must, nor inlines.

The first saves the tracing of a value that a derivative rule will replace. The second guards such rules: when JAX
differentiates a `scan` in reverse, it may replace a `custom_jvp` inside by the function's body. For a root that was
found without derivatives, the next derivative would then be silently zero.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array, ArrayLike, PyTree

from .batching import register_batching
from .trees import select_leaves

Function = Callable[..., list[Array]]
Avals = tuple[jax.core.ShapedArray, ...]


def deferred_call(
    function: Callable[..., PyTree], like: PyTree, *arrays: ArrayLike, transposable: Function | None = None
) -> PyTree:
    """`function(*arrays)`, which must close over no traced value and have the shapes and types of `like`.

    If it is linear in a way that JAX cannot see, `transposable` is the same function in a form that shows it.
    """
    leaves, structure = jax.tree.flatten(like)
    results = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in leaves)

    def flat(*arrays: Array) -> list[Array]:
        return [
            jax.lax.convert_element_type(x, r.dtype)
            for x, r in zip(jax.tree.leaves(function(*arrays)), results, strict=True)
        ]

    values = map(jnp.asarray, arrays)
    return structure.unflatten(
        _deferred_call_p.bind(*values, function=flat, results=results, transposable=transposable)
    )


def _jvp(
    values: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, function: Function, results: Avals, **_: object
) -> tuple[list[Array], list[Array | ad.Zero]]:
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    point, rebuild = select_leaves(list(values), moving)
    outputs, changes = jax.jvp(lambda x: function(*rebuild(x)), (point,), ([tangents[i] for i in moving],))
    for i, result in enumerate(results):
        if changes[i].dtype == jax.dtypes.float0:  # the tangent of an integer
            changes[i] = ad.Zero(result.to_tangent_aval())
    return outputs, changes


def _batch(
    values: Sequence[Array],
    axes: Sequence[int | None],
    *,
    function: Function,
    results: Avals,
    transposable: Function | None,
) -> tuple[list[Array], list[int]]:
    size = next(value.shape[axis] for value, axis in zip(values, axes, strict=True) if axis is not None)
    like = [jax.ShapeDtypeStruct((size, *result.shape), result.dtype) for result in results]
    if transposable is not None:
        transposable = jax.vmap(transposable, tuple(axes))
    return deferred_call(jax.vmap(function, tuple(axes)), like, *values, transposable=transposable), [0] * len(results)


def _transpose(cotangents: Sequence[Any], *values: Any, transposable: Function, **_: object) -> list[Array | None]:
    linear = [i for i, value in enumerate(values) if ad.is_undefined_primal(value)]

    def function(*tangents: Array) -> list[Array]:
        given = dict(zip(linear, tangents, strict=True))
        return transposable(*(given.get(i, value) for i, value in enumerate(values)))

    pullback = jax.linear_transpose(function, *(values[i].aval for i in linear))
    found = dict(zip(linear, pullback(list(map(ad.instantiate_zeros, cotangents))), strict=True))
    return [found.get(i) for i in range(len(values))]


def _evaluate(*values: Array, function: Function, **_: object) -> list[Array]:
    return function(*values)


_deferred_call_p = Primitive("jaxode_deferred_call")
_deferred_call_p.multiple_results = True
_deferred_call_p.def_impl(_evaluate)
_deferred_call_p.def_abstract_eval(lambda *_, results, **__: list(results))
ad.primitive_jvps[_deferred_call_p] = _jvp
ad.primitive_transposes[_deferred_call_p] = _transpose
register_batching(_deferred_call_p, _batch)
mlir.register_lowering(_deferred_call_p, mlir.lower_fun(_evaluate, multiple_results=True))
