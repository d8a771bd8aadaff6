"""Which elements of a function's result can depend on which elements of its argument, read from its jaxpr.

Each variable gets a sparse matrix with a row for each of its elements and a column for each element of the argument.
An operation without a rule here makes all its results depend on all that goes in, so the answer errs on the safe side.
That includes a function with a derivative rule of the user's own, since the rule need not follow the function's code.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, ArrayLike
from scipy import sparse

from .jaxprs import aval_of, bind, interpret, is_from_jax
from .linear_map import linear_map_p
from .trees import is_traced

_ELEMENTWISE = """abs acos acosh add add_any asin asinh atan atan2 atanh cbrt clamp convert_element_type copy cos cosh
digamma div erf erfc exp exp2 expm1 integer_pow lgamma log log1p logistic max min mul neg pow rem rsqrt select_n sin
sinh sqrt square sub tan tanh jaxode_quotient""".split()  # noqa: SIM905
_WITHOUT_DERIVATIVE = ("stop_gradient", "sign", "floor", "ceil", "round")
# Operations that only move elements, with the number of their leading operands that are moved; the rest are indices.
_MOVES = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2, "pad": 2, "concatenate": None, "stack": None}
_MOVES |= dict.fromkeys("broadcast_in_dim reshape rev slice split squeeze tile transpose unstack".split(), 1)  # noqa: SIM905
# Of any one matrix of sources. It bounds the memory and the time that the analysis may take.
_MOST_ENTRIES = 20_000_000


class TooDense(Exception):
    """The pattern cannot be followed, or that would take more than it could save."""


class _Value(NamedTuple):
    shape: tuple[int, ...]
    sources: Any = None  # None if it does not depend on the argument
    constant: Callable[[], Any] | None = None  # works its value out, if that needs no traced value


_Pairs = tuple[np.ndarray, np.ndarray | int]  # elements of a result, and those of an operand that they depend on


def _element_numbers(value: _Value) -> np.ndarray:
    return np.arange(int(np.prod(value.shape))).reshape(value.shape)


def _linked(rows: np.ndarray | int, columns: np.ndarray | int, size: int, value: _Value) -> sparse.csr_array:
    """The sources of `size` elements, where element `rows[i]` takes those of element `columns[i]` of `value`."""
    rows, columns = (index.ravel() for index in np.broadcast_arrays(rows, columns))
    keep = (rows >= 0) & (columns >= 0)
    if np.diff(value.sources.indptr)[columns[keep]].sum() > _MOST_ENTRIES:
        raise TooDense
    links = sparse.csr_array((np.ones(keep.sum(), bool), (rows[keep], columns[keep])), (size, value.sources.shape[0]))
    return links @ value.sources


def _bind(equation: JaxprEqn, *arguments: ArrayLike) -> list[np.ndarray]:
    with jax.ensure_compile_time_eval():
        return [np.asarray(each) for each in bind(equation, *arguments)]


def _moved(equation: JaxprEqn, inputs: list[_Value], i: int, count: int) -> list[np.ndarray]:
    """For each element of each result, the element of operand `i` that it is, or -1."""
    # Run the operation on the numbers of that operand's elements, counted from 1, with zeros for the other operands.
    marks = [(_element_numbers(value) + 1.0) * (j == i) for j, value in enumerate(inputs[:count])]
    indices = [value.constant() for value in inputs[count:] if value.constant]
    if "fill_value" in equation.params:  # what a gather puts in for an index out of range is no element
        equation = equation.replace(params=equation.params | {"fill_value": 0.0})
    return [np.nan_to_num(result).astype(int) - 1 for result in _bind(equation, *marks, *indices)]


def _scattered(equation: JaxprEqn, inputs: list[_Value]) -> np.ndarray:
    """For each element of a scatter's updates, the element of the result that it lands on, or -1."""
    assert inputs[1].constant
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    with jax.ensure_compile_time_eval():
        indices = inputs[1].constant()

        def scatter(updates: Array) -> Array:
            return jax.lax.scatter_add(jnp.zeros(inputs[0].shape), indices, updates, numbers, mode=mode)

        # The transpose of a scatter gathers, for each update, the number of the element that it lands on.
        _, gather = jax.vjp(scatter, jnp.zeros(inputs[2].shape))
        return np.asarray(gather(_element_numbers(inputs[0]) + 1.0)[0]).astype(int) - 1


def _product(equation: JaxprEqn, inputs: list[_Value], out: np.ndarray, i: int) -> _Pairs:
    """The pairs for operand `i` of a `dot_general`. Known zeros of the other operand link nothing."""

    def grouped(array: np.ndarray, side: int) -> np.ndarray:
        """With the axes (batch, rows of the left operand, columns of the right one, summed)."""
        summed, batch = (list(axes[side]) for axes in equation.params["dimension_numbers"])
        kept = [axis for axis in range(array.ndim) if axis not in summed + batch]
        sizes = [int(np.prod([array.shape[axis] for axis in axes])) for axes in (batch, kept, summed)]
        return np.expand_dims(array.transpose(batch + kept + summed).reshape(sizes), 2 - side)

    own, other = grouped(_element_numbers(inputs[i]), i), inputs[1 - i]
    known = np.asarray(other.constant()) != 0 if other.constant else np.ones(other.shape, bool)
    nonzero = grouped(known, 1 - i)
    shape = np.broadcast_shapes(own.shape, nonzero.shape)
    if np.prod(shape) > _MOST_ENTRIES:
        raise TooDense
    return out.reshape(*shape[:3], 1), np.where(nonzero, own, -1)


def _links(equation: JaxprEqn, inputs: list[_Value], i: int, outs: list[np.ndarray]) -> list[_Pairs] | None:
    """For each result, the pairs of its elements and those of operand `i`; None if there is no rule."""
    name, own = equation.primitive.name, _element_numbers(inputs[i])
    if name in _ELEMENTWISE or name in _WITHOUT_DERIVATIVE:
        return [(outs[0], own)]
    if name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod"):
        return [(np.expand_dims(outs[0], equation.params["axes"]), own)]
    if equation.primitive is linear_map_p:
        return [(outs[0][equation.params["matrix"].rows], own[equation.params["matrix"].columns])]
    if name == "dot_general":
        return [_product(equation, inputs, outs[0], i)]
    if name.startswith("scatter") and inputs[1].constant:
        if i == 0:
            return [(outs[0], own)]
        return [(_scattered(equation, inputs), own)]
    count = _MOVES.get(name) or len(inputs)
    if name in _MOVES and all(value.constant for value in inputs[count:]):
        return list(zip(outs, _moved(equation, inputs, i, count), strict=True))
    return None


def _constant_results(equation: JaxprEqn, inputs: list[_Value], shapes: list[tuple[int, ...]]) -> list[_Value]:
    """Of an operation on constants. It is carried out at most once, and only if a rule asks for a value."""
    results: list[np.ndarray] = []

    def result(j: int) -> np.ndarray:
        if not results:
            results.extend(_bind(equation, *(value.constant() for value in inputs if value.constant)))
        return results[j]

    return [_Value(shape, constant=functools.partial(result, j)) for j, shape in enumerate(shapes)]


def _apply(equation: JaxprEqn, inputs: list[_Value], in_rule: bool) -> list[_Value]:
    """`in_rule` is set within a derivative rule of JAX's own, where even `stop_gradient` may hide a dependence."""
    name, shapes = equation.primitive.name, [aval_of(variable).shape for variable in equation.outvars]
    if name in ("jit", "pjit"):
        return _follow(equation.params["jaxpr"], inputs, in_rule)
    if name == "custom_jvp_call" and is_from_jax(equation.params["call_jaxpr"]):
        return _follow(equation.params["call_jaxpr"], inputs, in_rule=True)
    if all(value.constant for value in inputs) and not equation.effects and "callback" not in name:
        return _constant_results(equation, inputs, shapes)
    outs = [_element_numbers(_Value(shape)) for shape in shapes]
    sources: list[Any] = [None] * len(shapes)
    smooth = [jnp.issubdtype(aval_of(variable).dtype, jnp.inexact) for variable in equation.outvars]
    for i, value in enumerate(inputs):
        if value.sources is None or (name in _WITHOUT_DERIVATIVE and not in_rule) or not any(smooth):
            continue
        links = _links(equation, inputs, i, outs)
        if links is None:
            # Without a rule, every element of each result depends on the whole operand.
            value = _Value((), _linked(0, _element_numbers(value), 1, value))
            links = [(out, 0) for out in outs]
        for j, ((rows, columns), out) in enumerate(zip(links, outs, strict=True)):
            part = _linked(rows, columns, out.size, value)
            sources[j] = part if sources[j] is None else sources[j] + part
    return [_Value(shape, each if ok else None) for shape, each, ok in zip(shapes, sources, smooth, strict=True)]


def _known(value: ArrayLike) -> _Value:
    if is_traced(value):
        return _Value(np.shape(value))
    return _Value(np.shape(value), constant=lambda: value)


def _follow(closed: ClosedJaxpr, arguments: list[_Value], in_rule: bool = False) -> list[_Value]:
    return interpret(closed, arguments, lambda equation, inputs: _apply(equation, inputs, in_rule), _known)


def jacobian_pattern(function: Callable[..., Array], y: Array, *others: Array) -> Any:
    """The entries of the Jacobian of `function` by the vector `y` that may be nonzero, whatever the `others` are."""
    identity = sparse.eye_array(len(y), dtype=bool, format="csr")
    arguments = [_Value(y.shape, identity), *(_Value(np.shape(other)) for other in others)]
    closed = jax.make_jaxpr(function)(y, *others)
    try:
        (result,) = _follow(closed, arguments)
    except (
        IndexError,
        TypeError,
        ValueError,
        NotImplementedError,
    ) as error:  # a form that a rule above did not foresee
        raise TooDense from error
    if result.sources is None:
        return identity
    return identity + result.sources
