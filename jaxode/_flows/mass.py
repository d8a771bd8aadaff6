"""Mass matrices: `M y' = f`, where the projector onto the left null space of `M` picks the algebraic equations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.autodiff import implicit
from .._core.trees import frozen, is_traced, select
from .._model.model import Model
from .._solvers import dense
from .._solvers.linear import as_matrix, times


class Mass(NamedTuple):
    """Each is a matrix, or a vector that stands for a diagonal."""

    matrix: Array
    algebraic: Array


def mass_of(model: Model, size: int) -> Mass | None:
    with jax.ensure_compile_time_eval():
        matrix = model.mass()
        matrix = None if matrix is None else jnp.asarray(matrix, float)
    if matrix is None:
        return None
    if matrix.shape not in ((size,), (size, size)):
        raise ValueError(f"`mass` has shape {matrix.shape}, but there are {size} states. Give it shape {size, size}.")
    if is_traced(matrix):
        return Mass(matrix, jnp.all(matrix.reshape(size, -1) == 0, axis=1).astype(float))
    known = np.asarray(matrix)
    known = np.diag(known) if known.ndim == 2 and np.array_equal(known, np.diag(np.diag(known))) else known
    if known.ndim == 1:
        return Mass(jnp.asarray(known), jnp.asarray(known == 0, float))
    scale = np.where(known.any(axis=1), np.abs(known).max(axis=1), 1.0)[:, None]
    vectors, values, _ = np.linalg.svd(known / scale)
    null = np.linalg.qr(vectors[:, values < 1e-13 * size] / scale)[0]
    return Mass(jnp.asarray(known), jnp.asarray(null @ null.T))


def velocity(mass: Mass, rhs: Callable[[Array, Array], Array], t: Array, y: Array) -> Array:
    """The derivative of the whole state, with the algebraic equations differentiated once."""
    change, drift = jax.jvp(lambda t: rhs(t, y), (t,), (jnp.ones_like(t),))
    matrix = as_matrix(mass.matrix, len(y)) + jax.jacfwd(lambda y: times(mass.algebraic, rhs(t, y)))(y)
    return dense.solve(matrix, change - times(mass.algebraic, change + drift))


def root_near(
    residual: Callable[[Array, Any], Array], guess: Array, argument: Any, tolerance: Callable[[Array], Array]
) -> Array:
    """A root with its derivatives, or NaN. Newton steps that do not lower the residual are halved."""
    constant = frozen(argument)

    def iterate(state: tuple[Array, Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array, Array]:
        y, step, size, _, count = state
        jacobian, value = jax.jacfwd(lambda y: (residual(y, constant),) * 2, has_aux=True)(y + step)
        newton = -dense.solve(jacobian, value)
        done = jnp.all(jnp.abs(newton) <= tolerance(y + step))
        better = done | (jnp.sum(value**2) < size)
        return *select(better, (y + step, newton, jnp.sum(value**2)), (y, step / 2, size)), done, count + 1

    start = frozen(guess), jnp.zeros_like(guess), jnp.full((), jnp.inf), jnp.asarray(False), jnp.zeros((), jnp.int32)
    y, step, _, done, _ = lax.while_loop(lambda state: ~state[3] & (state[4] < 200), iterate, start)
    return implicit(residual, jnp.where(done, y + step, jnp.nan), argument, dense.solve)
