"""Calls that are traced in JAX's ordinary settings, whatever the caller's are.

The loops of a solve assume that types promote freely, that arrays say nothing of devices, and that `float` is the
precision to work in. A context manager cannot ensure that, because JAX traces derivative rules and deferred calls
long after the call has returned. So the call is one primitive, whose every rule restores the settings and yields the
same primitive again. Within it:

- dtype promotion is standard;
- there is no mesh, and `shard_map` checks no varying axes. Each result varies over all axes that any argument does;
- 64-bit types are off, if single precision was asked for.

A `vmap` over an axis of an explicit mesh becomes a `shard_map`, so that each device solves its own members.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax._src.config import _check_vma  # JAX has no public way to set this within a `shard_map`
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .jaxprs import shape_of
from .numpy_constants import convert_by_precision
from .trees import is_traced, select_leaves

T = TypeVar("T")

_NO_MESH = AbstractMesh((), ())
_NARROWER = {"float64": jnp.float32, "int64": jnp.int32, "uint64": jnp.uint32}


@contextlib.contextmanager
def _ordinary_settings(x64: bool) -> Iterator[None]:
    promotion, mesh = jax.numpy_dtype_promotion("standard"), jax.sharding.use_abstract_mesh(_NO_MESH)
    with jax.enable_x64(x64), promotion, mesh, _check_vma(False):
        yield


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """The ordinary settings for a function that cannot be traced, and that places its arrays itself."""
    with contextlib.ExitStack() as stack:  # JAX compiles anew for a setting that is given, even if it is the default
        if jax.config.jax_numpy_dtype_promotion == "strict":  # pyright: ignore[reportAttributeAccessIssue]
            stack.enter_context(jax.numpy_dtype_promotion("standard"))
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        yield


def _mesh_of(avals: Sequence[Any]) -> AbstractMesh:
    """The mesh in force, or else that of an argument."""
    meshes = jax.sharding.get_abstract_mesh(), *(aval.sharding.mesh for aval in avals)
    return next((mesh for mesh in meshes if not mesh.empty), _NO_MESH)


def needs_isolation(arguments: PyTree) -> bool:
    """Whether the caller's settings, or the types of the arguments, are other than ordinary."""
    if jax.config.jax_numpy_dtype_promotion == "strict" or _check_vma.value:  # pyright: ignore[reportAttributeAccessIssue]
        return True
    avals = [leaf.aval for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]  # pyright: ignore
    return bool(_mesh_of(avals).explicit_axes)


def _of_one_type(values: Sequence[Array]) -> list[Array]:
    """Whole on each device of an explicit mesh, and all varying over the same axes of a `shard_map`."""
    varying = frozenset().union(*(jax.typeof(value).mat.varying for value in values))
    results = []
    for value in values:
        aval = jax.typeof(value)
        if any(aval.sharding.spec):
            value = jax.sharding.reshard(value, NamedSharding(aval.sharding.mesh, PartitionSpec()))
        if varying - aval.mat.varying:
            value = jax.lax.pcast(value, tuple(varying - aval.mat.varying), to="varying")
        results.append(value)
    return results


def _bind(function: Callable[..., T], values: Sequence[Array], x64: bool) -> T:
    """`function(*values)`, which returns a pytree of arrays."""
    shapes = [shape_of(jax.typeof(value)) for value in values]
    with _ordinary_settings(x64):
        closed, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    if is_traced(closed.consts):
        raise TypeError("The model reads a traced value that jaxode cannot find. Make that value a field of the model.")
    return jax.tree.structure(results).unflatten(_isolated_p.bind(*_of_one_type(values), closed=closed, x64=x64))


def isolated(function: Callable[..., T], *arguments: PyTree, single: bool = False) -> T:
    """`function(*arguments)`, which must close over no traced value. With `single`, all of it is in 32 bits."""
    if not single and not needs_isolation(arguments):
        return function(*arguments)
    arrays, static = eqx.partition(arguments, eqx.is_array)
    values, structure = jax.tree.flatten(arrays)
    if single:
        convert_by_precision()
        values = [x.astype(_NARROWER[x.dtype.name]) if x.dtype.name in _NARROWER else x for x in values]

    def flat(*values: Array) -> T:
        return function(*eqx.combine(structure.unflatten(values), static))

    return _bind(flat, values, jax.config.jax_enable_x64 and not single)  # pyright: ignore[reportAttributeAccessIssue]


def _abstract(*avals: Any, closed: ClosedJaxpr, x64: bool) -> tuple[list[jax.core.ShapedArray], Any]:
    mesh = _mesh_of(avals)

    def typed(result: Any) -> jax.core.ShapedArray:
        whole = NamedSharding(mesh, PartitionSpec(*[None] * result.ndim))
        return avals[0].update(shape=result.shape, dtype=result.dtype, weak_type=result.weak_type, sharding=whole)

    return [typed(result) for result in closed.out_avals], closed.effects


def _jvp(values: Sequence[Array], tangents: Sequence[Any], *, closed: ClosedJaxpr, x64: bool) -> tuple[list, list]:
    """One call gives the results and the residuals of the linearisation, and a second, linear one the tangents."""
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    real = [i for i, aval in enumerate(closed.out_avals) if jnp.issubdtype(aval.dtype, jnp.inexact)]  # pyright: ignore
    linear_parts = []

    def forward(*values: Array) -> tuple[list[Array], list[Array]]:
        point, rebuild = select_leaves(list(values), moving)

        def function(*point: Array) -> tuple[list[Array], list[Array]]:
            results = jaxpr_as_fun(closed)(*rebuild(point))
            return [results[i] for i in real], results

        _, tangent_map, results = jax.linearize(function, *point, has_aux=True)
        linear = jax.make_jaxpr(tangent_map)(*point)
        linear_parts.append((linear, [i for i, constant in enumerate(linear.consts) if is_traced(constant)]))
        return results, [constant for constant in linear.consts if is_traced(constant)]

    results, residuals = _bind(forward, values, x64)
    ((linear, traced),) = linear_parts

    def push(*values: Array) -> list[Array]:
        constants = select_leaves(list(linear.consts), traced)[1](values[: len(traced)])
        return jax.core.eval_jaxpr(linear.jaxpr, constants, *values[len(traced) :])

    changes = dict(zip(real, _bind(push, [*residuals, *(tangents[i] for i in moving)], x64), strict=True))
    return results, [changes.get(i, ad.Zero(jax.typeof(x).to_tangent_aval())) for i, x in enumerate(results)]


def _transpose(cotangents: Sequence[Any], *values: Any, closed: ClosedJaxpr, x64: bool) -> list[Array | None]:
    linear = [i for i, value in enumerate(values) if ad.is_undefined_primal(value)]
    known = [i for i in range(len(values)) if i not in linear]
    given = [i for i, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]
    if not given:
        return [None] * len(values)

    def pull(*arrays: Array) -> tuple[Array, ...]:
        def function(*tangents: Array) -> list[Array]:
            by_position = dict(zip([*known, *linear], [*arrays[: len(known)], *tangents], strict=True))
            results = jaxpr_as_fun(closed)(*(by_position[i] for i in range(len(by_position))))
            return [results[i] for i in given]

        shapes = (shape_of(closed.in_avals[i]) for i in linear)
        return jax.linear_transpose(function, *shapes)(list(arrays[len(known) :]))

    results = _bind(pull, [*(values[i] for i in known), *(cotangents[i] for i in given)], x64)
    by_position = dict(zip(linear, results, strict=True))
    return [by_position.get(i) for i in range(len(values))]


def _batch(
    axis_data: Any, values: Sequence[Array], axes: Sequence[int | None], *, closed: ClosedJaxpr, x64: bool
) -> tuple[list[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        return _isolated_p.bind(*values, closed=closed, x64=x64), [None] * len(closed.out_avals)

    def mapped(*values: Array) -> list[Array]:
        return _bind(jax.vmap(jaxpr_as_fun(closed), tuple(axes)), values, x64)

    names = axis_data.explicit_mesh_axis
    if names:
        mesh = _mesh_of([jax.typeof(value) for value in values])
        specs = tuple(PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, names) for axis in axes)
        values = jax.sharding.reshard(list(values), [NamedSharding(mesh, spec) for spec in specs])
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(names), axis_names=set(names))
    return mapped(*values), [0] * len(closed.out_avals)


def _lower(context: mlir.LoweringRuleContext, *values: Any, closed: ClosedJaxpr, x64: bool) -> Any:
    with _ordinary_settings(x64):
        inner = context.replace(avals_in=closed.in_avals, avals_out=closed.out_avals)
        return mlir.lower_fun(jaxpr_as_fun(closed), multiple_results=True)(inner, *values)


def _evaluate(*values: Array, closed: ClosedJaxpr, x64: bool) -> list[Array]:
    return jax.jit(functools.partial(_isolated_p.bind, closed=closed, x64=x64))(*values)


_isolated_p = Primitive("jaxode_isolated")
_isolated_p.multiple_results = True
_isolated_p.def_impl(_evaluate)
_isolated_p.def_effectful_abstract_eval(_abstract)
ad.primitive_jvps[_isolated_p] = _jvp
ad.primitive_transposes[_isolated_p] = _transpose
batching.fancy_primitive_batchers[_isolated_p] = _batch
mlir.register_lowering(_isolated_p, _lower)
