"""Loops, and how they behave under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jaxtyping import Array, ArrayLike

from .batching import register_batching
from .trees import read, select

State = TypeVar("State")
Store = TypeVar("Store")


def _flag_primitive(name: str, alone: Callable[[Array], Array]) -> Primitive:
    """One from a truth value to a truth value, which is `alone(flag)` without `vmap`."""
    primitive = Primitive(name)
    primitive.def_impl(alone)
    primitive.def_abstract_eval(lambda flag: flag)
    mlir.register_lowering(primitive, mlir.lower_fun(alone, multiple_results=False))
    return primitive


def any_in_batch(flag: Array) -> Array:
    """`any`, across every enclosing `vmap` too, so that a `cond` or a loop on it is not turned into a `select`."""
    return any_in_batch_p.bind(jnp.any(flag))


any_in_batch_p = _flag_primitive("jaxode_any_in_batch", lambda flag: flag)
register_batching(any_in_batch_p, lambda flags, _: (any_in_batch(flags[0]), None))

# A flag, given that `any_in_batch` of it holds. Without `vmap` that is a constant, which the compiler removes.
given_any_in_batch_p = _flag_primitive("jaxode_given_any_in_batch", jnp.ones_like)
register_batching(given_any_in_batch_p, lambda flags, axes: (flags[0], axes[0]))


def repeat(
    condition: Callable[[State], Array],
    body: Callable[[State, Store, Array], tuple[State, Store]],
    state: State,
    store: Store,
) -> tuple[State, Store]:
    """Apply `body(state, store, active)` while `condition(state)` holds.

    Under `vmap`, JAX's own loop copies all that it carries at each iteration, to protect the members that have
    finished. This one protects only `state`. Where `active` is false, `body` must leave what matters in `store` as it
    is.
    """

    def iterate(carry: tuple[State, Store]) -> tuple[State, Store]:
        state, store = carry
        active = given_any_in_batch_p.bind(condition(state))
        after, store = body(state, store, active)
        return select(active, after, state), store

    return lax.while_loop(lambda carry: any_in_batch(condition(carry[0])), iterate, (state, store))


def each_row(table: np.ndarray, update: Callable[..., Array], values: Array, *, backwards: bool = False) -> Array:
    """Apply `update(values, number, *row)` for each row of a table of 32-bit indices."""
    if not len(table):
        return values
    rows, last = jnp.asarray(table.view(np.uint32)), np.uint32(len(table) - 1)

    def body(count: Array, values: Array) -> Array:
        number = last - count if backwards else count
        return update(values, number, *read(rows, number))

    return lax.fori_loop(np.uint32(0), last + 1, body, values)


def with_sequential_vmap(function: Callable[..., State]) -> Callable[..., State]:
    """`function` of arrays, over which `vmap` makes a loop. On a CPU that is far faster than solves side by side."""

    def call(*arrays: ArrayLike) -> State:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
        return jax.tree.structure(shapes).unflatten(jax.custom_batching.sequential_vmap(jaxpr_as_fun(closed))(*arrays))

    return call


def in_one_kernel(function: Callable[[], State]) -> State:
    """Call `function` in a loop of one iteration. On a CPU that is one kernel, which compiles sooner than many."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    once = lax.optimization_barrier(jnp.int32(1))  # or XLA would remove the loop
    start = [jnp.zeros(x.shape, x.dtype) for x in closed.out_avals]

    def body(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        return carry[0] + 1, jaxpr_as_fun(closed)()

    _, results = lax.while_loop(lambda carry: carry[0] < once, body, (jnp.int32(0), start))
    return jax.tree.structure(shapes).unflatten(results)
