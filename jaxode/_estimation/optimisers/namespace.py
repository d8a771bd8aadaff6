"""What lets one definition of an algorithm run in NumPy on the host, and inside a JAX trace.

On the host a condition is known, so only the branch that it chooses is computed, and nothing is compiled. In a trace
both branches are computed, and one is selected.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ..._core import trees
from ..._core.matrices import invert_positive

T = TypeVar("T")

# A NumPy array or a Python number on the host, and a JAX array in a trace.
Scalar: TypeAlias = Any
Vector: TypeAlias = Any
Matrix: TypeAlias = Any
Flag: TypeAlias = Any
Mask: TypeAlias = Any

_ON_THE_HOST = frozenset({np.ndarray, np.float64, float})


def namespace(*arrays: PyTree) -> ModuleType:
    """`jax.numpy` if any of the arrays is traced, and otherwise NumPy."""
    if all(type(each) in _ON_THE_HOST for each in arrays):  # the usual case, and far quicker to see
        return np
    return jnp if trees.is_traced(arrays) else np


def select(condition: Flag, if_true: T, if_false: T) -> T:
    """One of two pytrees."""
    if isinstance(condition, jax.core.Tracer):
        return trees.select(condition, if_true, if_false)
    return if_true if condition else if_false


def cond(condition: Flag, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """The result of one of two functions."""
    if isinstance(condition, jax.core.Tracer):
        return trees.select(condition, if_true(), if_false())
    return if_true() if condition else if_false()


def while_loop(condition: Callable[[T], Flag], body: Callable[[T], T], state: T) -> T:
    if trees.is_traced(state):
        return lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def expand(mask: np.ndarray, entries: Vector, others: Vector | Scalar) -> Vector:
    """Undo `array[..., mask]`, with `others` where the mask is false. Unlike an assignment, it needs no scatter."""
    xp = namespace(entries, others)
    shape = (*entries.shape[:-1], len(mask))
    if not mask.any():
        return xp.zeros(shape, entries.dtype) + others
    return xp.where(np.broadcast_to(mask, shape), xp.take(entries, np.maximum(np.cumsum(mask) - 1, 0), -1), others)


def with_identity_outside(inside: Mask, matrix: Matrix) -> Matrix:
    """The block of the rows and columns `inside`, within an identity matrix. Its shape does not depend on the mask."""
    xp = namespace(inside, matrix)
    return xp.where(inside[:, None] & inside[None], matrix, xp.eye(len(matrix)))


def solve_block(inside: Mask, matrix: Matrix, vector: Vector) -> Vector:
    """Solve a positive definite system in the rows `inside`; the others get zero. A singular one gives NaN."""
    if namespace(inside, matrix, vector) is jnp:
        inverse, log_determinant = invert_positive(with_identity_outside(inside, matrix))
        solution = jnp.sum(inverse * jnp.where(inside, vector, 0.0)[None], axis=1)
        return jnp.where(jnp.isfinite(log_determinant), solution, jnp.nan)
    solution = np.zeros_like(vector)
    try:
        solution[inside] = np.linalg.solve(matrix[np.ix_(inside, inside)], vector[inside])
    except np.linalg.LinAlgError:
        solution[:] = np.nan
    return solution
