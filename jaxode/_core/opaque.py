"""Calls that JAX cannot inline.

When JAX differentiates a `scan` in reverse, it may replace a `custom_jvp` inside by the function's body. That is harmless
if the body has the same derivatives. For a root that was found without any, the next derivative would be silently zero.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .trees import focus

Function = Callable[..., Array]


def opaque(function: Function, *arrays: Any) -> Array:
    """`function(*arrays)`, whose value must be its first argument. Only its derivatives differ from the identity's."""
    return _opaque_p.bind(*map(jnp.asarray, arrays), function=function)


def _jvp(values: Sequence[Any], tangents: Sequence[Any], *, function: Function) -> tuple[Array, Array]:
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    point, rebuild = focus(list(values), moving)
    return jax.jvp(lambda x: function(*rebuild(x)), (point,), ([tangents[i] for i in moving],))


def _batch(values: Sequence[Any], axes: Sequence[int | None], *, function: Function) -> tuple[Array, int]:
    size = next(value.shape[axis] for value, axis in zip(values, axes, strict=True) if axis is not None)
    first = (
        jnp.broadcast_to(values[0], (size, *values[0].shape))
        if axes[0] is None
        else jnp.moveaxis(values[0], axes[0], 0)
    )
    return opaque(jax.vmap(function, (0, *axes[1:])), first, *values[1:]), 0


_opaque_p = Primitive("jaxode_opaque")
_opaque_p.def_impl(lambda first, *_, function: first)
_opaque_p.def_abstract_eval(lambda first, *_, function: first)
ad.primitive_jvps[_opaque_p] = _jvp
batching.primitive_batchers[_opaque_p] = _batch
mlir.register_lowering(_opaque_p, lambda _, first, *__, function: [first])
