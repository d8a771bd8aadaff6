"""Rules that make functions with loops differentiable in any mode and to any order.

The functions given to these rules take one pytree, which must hold every traced value that they use, and return
`(result, extra)`. Only `result` is differentiated. Leaves are named by their position in the flattened pytree.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float, PyTree

from .deferred_call import deferred_call
from .loops import with_sequential_vmap
from .multilinear import Leaves, push_forward
from .trees import join, ravel, select_leaves, stop_gradient

T = TypeVar("T")
Positions = tuple[int, ...]
Function = Callable[[PyTree], tuple[PyTree, PyTree]]
Pullback = Callable[[PyTree, Positions, PyTree], Leaves]  # of the argument, the leaves wanted, and a cotangent
Gradient = Callable[[PyTree, Positions], tuple[tuple[Array, Leaves], PyTree]]  # gives ((value, gradient), extra)
Rule = Callable[[PyTree, dict[int, Array]], tuple[PyTree, PyTree, PyTree]]  # see `with_rule`


def _array_positions(tree: PyTree) -> Positions:
    return tuple(i for i, leaf in enumerate(jax.tree.leaves(tree)) if eqx.is_array(leaf))


def _partition(tree: T) -> tuple[Leaves, Callable[[Sequence[ArrayLike]], T], Positions]:
    """The arrays of `tree`, a function that rebuilds it and holds on to none of them, and their positions."""
    positions = _array_positions(tree)
    arrays, rebuild = select_leaves(tree, positions)
    return arrays, select_leaves(rebuild([0] * len(arrays)), positions)[1], positions


def _zero_tangent(value: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def with_rule(function: Function, rule: Rule, argument: PyTree) -> tuple[PyTree, PyTree]:
    """Call `function`. Under differentiation, `rule(argument, tangents by position)` gives result, tangent, extra."""
    arrays, rebuild, positions = _partition(argument)

    @jax.custom_jvp
    def call(*arrays: Array) -> tuple[PyTree, PyTree]:
        return function(rebuild(arrays))

    def jvp(arrays: Leaves, tangents: Sequence[Array | SymbolicZero]) -> tuple[PyTree, PyTree]:
        moving = {
            position: tangent
            for position, array, tangent in zip(positions, arrays, tangents, strict=True)
            if eqx.is_inexact_array(array) and not isinstance(tangent, SymbolicZero)
        }
        if not moving:
            results = call(*arrays)
            return results, jax.tree.map(_zero_tangent, results)
        result, tangent, extra = rule(rebuild(arrays), moving)
        return (result, extra), (tangent, jax.tree.map(_zero_tangent, extra))

    call.defjvp(jvp, symbolic_zeros=True)
    return call(*arrays)


def deferred(function: Callable[[PyTree], T], like: PyTree, argument: PyTree) -> T:
    """`function(argument)`, as a `deferred_call`."""
    arrays, rebuild, _ = _partition(argument)
    return deferred_call(lambda *arrays: function(rebuild(arrays)), like, *arrays)


def _with_deferred_rule(value: Array, rule: Rule, argument: PyTree) -> Array:
    """`value`, whose only derivatives come from `rule((argument, value), tangents)`.

    The rule stands in a `deferred_call`, so that JAX cannot drop it when it differentiates an enclosing `scan`.
    """
    return deferred(lambda pair: with_rule(lambda pair: (pair[1], None), rule, pair)[0], value, (argument, value))


def unless_differentiated(
    plain: Callable[[Array, PyTree], T], careful: Callable[[Array, PyTree], T], x: Array, rest: PyTree
) -> T:
    """`plain(x, rest)`. Once a forward-mode derivative moves `x`, `careful` stands in; until then it is not traced."""

    def rule(pair: tuple[Array, PyTree], tangents: dict[int, Array]) -> tuple[T, T, None]:
        by = list(tangents)

        def pushed(function: Callable[[Array, PyTree], T]) -> Callable[[Array, PyTree], tuple[T, T]]:
            def forward(x: Array, both: tuple[PyTree, Leaves]) -> tuple[T, T]:
                values, rebuild = select_leaves((x, both[0]), by)
                return jax.jvp(lambda values: function(*rebuild(values)), (values,), (both[1],))

            return forward

        x, both = pair[0], (pair[1], list(tangents.values()))
        if 0 in tangents:
            return *pushed(careful)(x, both), None
        return *unless_differentiated(pushed(plain), pushed(careful), x, both), None

    return with_rule(lambda pair: (plain(*pair), None), rule, (x, rest))[0]


def call_sequentially(function: Callable[[PyTree], T], argument: PyTree, serial: bool) -> T:
    """`function(argument)`. With `serial`, a `vmap` over it is a loop."""
    arrays, rebuild, _ = _partition(argument)
    if not serial:
        return function(argument)
    return with_sequential_vmap(lambda *arrays: function(rebuild(arrays)))(*arrays)


def differentiable(function: Function, pullback: Pullback, argument: PyTree, *, serial: bool) -> tuple[PyTree, PyTree]:
    """Give `function` every derivative. It and `pullback(argument, positions, cotangent)` need forward mode only."""

    def rule(argument: PyTree, tangents: dict[int, Array]) -> tuple[PyTree, PyTree, PyTree]:
        result, extra = differentiable(function, pullback, argument, serial=serial)
        arrays, rebuild, positions = _partition(argument)
        results, structure = jax.tree.flatten(result)
        tangent = push_forward(
            lambda x: jax.tree.leaves(function(rebuild(x))[0]),
            lambda x, by, c: pullback(rebuild(x), tuple(positions[i] for i in by), structure.unflatten(c)),
            arrays,
            results,
            {positions.index(position): tangent for position, tangent in tangents.items()},
            serial,
        )
        return result, structure.unflatten(tangent), extra

    return with_rule(lambda argument: call_sequentially(function, argument, serial), rule, argument)


def differentiable_scalar(
    function: Function, gradient: Gradient, argument: PyTree, *, serial: bool
) -> tuple[Array, PyTree]:
    """Like `differentiable`, for a scalar whose `gradient(argument, positions)` comes in one pass with its value."""

    def rule(argument: PyTree, tangents: dict[int, Array]) -> tuple[Array, Array, PyTree]:
        by = tuple(tangents)

        def pullback(argument: PyTree, positions: Positions, cotangent: tuple[Array, Leaves]) -> Leaves:
            # The Hessian is symmetric, so pulling back through the gradient is pushing forward through it.
            values, rebuild = select_leaves(argument, by)
            first, second = jax.jvp(lambda x: gradient(rebuild(x), positions)[0][1], (values,), (cotangent[1],))
            return [cotangent[0] * a + b for a, b in zip(first, second, strict=True)]

        (value, gradients), extra = differentiable(lambda x: gradient(x, by), pullback, argument, serial=serial)
        terms = [jnp.sum(slope * tangent) for slope, tangent in zip(gradients, tangents.values(), strict=True)]
        return value, sum(terms[1:], terms[0]).astype(value.dtype), extra

    return with_rule(lambda argument: call_sequentially(function, argument, serial), rule, argument)


def along(function: Callable[[Array], tuple[T, PyTree]], point: Array, directions: Array) -> tuple[T, T, PyTree]:
    """The result of `function` at a vector, its derivatives along each row of `directions`, and its extra."""
    return jax.vmap(lambda v: jax.jvp(function, (point,), (v,), has_aux=True), out_axes=(None, 0, None))(directions)


def linearised(function: Callable[[Array], tuple[T, PyTree]], point: Array) -> tuple[T, T, PyTree]:
    """The result of `function` at a vector, its Jacobian with the vector's axis first, and its extra."""
    return along(function, point, jnp.eye(point.size, dtype=point.dtype))


def contract(weights: Float[Array, " k"], rows: T) -> T:
    """The weighted sum over the first axis of every leaf. Unlike a matrix product, XLA never hands it to a library."""
    return jax.tree.map(lambda x: jnp.sum(jnp.expand_dims(weights, tuple(range(1, x.ndim))) * x, axis=0), rows)


def through_jacobian(function: Function, argument: PyTree, relevant: Positions) -> tuple[PyTree, PyTree]:
    """Make reverse mode work by building the forward-mode Jacobian. Only the `relevant` leaves affect the result."""

    def rule(argument: PyTree, tangents: dict[int, Array]) -> tuple[PyTree, PyTree, PyTree]:
        by = [position for position in tangents if position in relevant]
        point, rebuild = ravel(argument, by)
        result, jacobian, extra = linearised(lambda x: function(rebuild(x)), point)
        return result, contract(join([tangents[position] for position in by]), jacobian), extra

    return with_rule(function, rule, argument)


def pullback_of(function: Function) -> Pullback:
    """The pullback of a function that JAX can differentiate in reverse."""

    def pullback(argument: PyTree, positions: Positions, cotangent: PyTree) -> Leaves:
        values, rebuild = select_leaves(argument, positions)
        return jax.vjp(lambda x: function(rebuild(x))[0], values)[1](cotangent)[0]

    return pullback


def implicit(
    residual: Callable[[Array, PyTree], Array],
    root: Float[Array, " n"],
    argument: PyTree,
    solve: Callable[[Array, Array], Array],
) -> Float[Array, " n"]:
    """Give a root of `residual(root, argument)`, found without derivatives, those of the implicit function theorem.

        d root = -(d residual / d root)^-1 (d residual / d argument) d argument.

    The rule calls this function again, so every order is exact. `solve(matrix, vector)` solves the linear system.
    """

    def rule(pair: tuple[PyTree, Array], tangents: dict[int, Array]) -> tuple[Array, Array, None]:
        argument, value = pair
        root = implicit(residual, value, argument, solve)
        values, rebuild = select_leaves(argument, list(tangents))
        jacobian = jax.jacfwd(residual)(root, argument)
        change = jax.jvp(lambda x: residual(root, rebuild(x)), (values,), (list(tangents.values()),))[1]
        return root, -solve(jacobian, change), None

    return _with_deferred_rule(stop_gradient(root), rule, argument)


def size_of(argument: PyTree, positions: Sequence[int]) -> int:
    return int(sum(np.size(leaf) for leaf in select_leaves(argument, positions)[0]))


def is_differentiated(tree: PyTree) -> Array:
    """Whether any leaf of `tree` is being differentiated."""
    return _with_deferred_rule(jnp.zeros(()), lambda *_: (jnp.ones(()), jnp.zeros(()), None), tree) > 0


def order_of(tree: PyTree) -> Array:
    """How many times `tree` is being differentiated."""
    return _with_deferred_rule(jnp.zeros(()), lambda pair, _: (1 + order_of(pair[0]), jnp.zeros(()), None), tree)


def without_curvature_by(gap: Array, reference: Array, refused: Array) -> Array:
    """Zero, with a first derivative of zero. Its second is NaN if `refused` and `gap` moves beside `reference`.

    Only the innermost derivative is ever transposed, so the rule for the next may look at its tangents.
    """

    def second(pair: tuple[PyTree, Array], tangents: dict[int, Array]) -> tuple[Array, Array, None]:
        moves = jnp.abs(tangents.get(0, 0.0)) > 1e-6 * jnp.abs(tangents.get(1, 0.0))
        return jnp.zeros(()), jnp.where(pair[0][2] & moves, jnp.nan, 0.0), None

    def first(pair: tuple[PyTree, Array], tangents: dict[int, Array]) -> tuple[Array, Array, None]:
        return jnp.zeros(()), _with_deferred_rule(jnp.zeros(()), second, pair[0]) * tangents.get(0, 0.0), None

    return _with_deferred_rule(jnp.zeros(()), first, (gap, reference, refused))
