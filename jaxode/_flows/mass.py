"""Mass matrices: `M y' = f`, where the projector onto the left null space of `M` picks the algebraic equations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._core.autodiff import implicit
from .._core.trees import is_traced, select, stop_gradient
from .._model.model import Model
from .._model.parameters import require_real
from .._solvers import dense
from .._solvers.linear import as_matrix, times


class Mass(NamedTuple):
    """Each is a matrix, or a vector that stands for a diagonal."""

    matrix: Array
    algebraic: Array


def mass_of(model: Model, size: int) -> Mass | None:
    """The model's mass matrix with the projector onto its algebraic equations, or None if it has none.

    Of a traced matrix, only rows of zeros count as algebraic. A known one gets its null space from an SVD.
    """
    with jax.ensure_compile_time_eval():
        matrix = model.mass()
        require_real(matrix, "`mass` returned")
        if matrix is None:
            return None
        matrix = jnp.asarray(matrix, float)
    if matrix.shape not in ((size,), (size, size)):
        raise ValueError(f"`mass` has shape {matrix.shape}, but there are {size} states. Give it shape {size, size}.")
    if is_traced(matrix):
        return Mass(matrix, jnp.all(matrix.reshape(size, -1) == 0, axis=1).astype(float))
    known = np.asarray(matrix)
    if known.ndim == 2 and np.array_equal(known, np.diag(np.diag(known))):
        known = np.diag(known)
    if known.ndim == 1:
        return Mass(jnp.asarray(known), jnp.asarray(known == 0, float))
    # The rank must not depend on the units of the states, which scale the columns, or on those of the equations.
    balanced = known / np.where(known.any(axis=0), np.abs(known).max(axis=0), 1.0)[None]
    scale = np.where(known.any(axis=1), np.abs(balanced).max(axis=1), 1.0)[:, None]
    vectors, values, _ = np.linalg.svd(balanced / scale)
    if np.sum(values < 1e-13 * size) == np.sum(~known.any(axis=1)):  # rows of zeros, which need no rounded projector
        return Mass(jnp.asarray(known), jnp.asarray(~known.any(axis=1), float))
    null = np.linalg.qr(vectors[:, values < 1e-13 * size] / scale)[0]
    return Mass(jnp.asarray(known), jnp.asarray(null @ null.T))


def velocity(mass: Mass, rhs: Callable[[Array, Array], Array], t: Array, y: Array) -> Array:
    """The derivative of the whole state, with the algebraic equations differentiated once.

    With the projector `Q`, it solves `(M + Q df/dy) y' = (I - Q) f - Q df/dt`. The matrix is regular at index 1.
    """
    change, drift = jax.jvp(lambda t: rhs(t, y), (t,), (jnp.ones_like(t),))
    matrix = as_matrix(mass.matrix, len(y)) + jax.jacfwd(lambda y: times(mass.algebraic, rhs(t, y)))(y)
    return dense.solve(matrix, change - times(mass.algebraic, change + drift))


class _Newton(NamedTuple):
    y: Array
    step: Array
    inverse: Array  # of the Jacobian at `y`
    correction: Array  # the full Newton step from `y`
    done: Array
    iterations: Array


def damped_newton(
    residual: Callable[[Array, PyTree], Array], guess: Array, argument: PyTree, atol: Array, rtol: Array
) -> Array:
    """A root with its derivatives, or NaN.

    A Newton step is halved unless the correction that the old Jacobian gives after it is shorter than the one before.
    Unlike the size of the residual, that test does not depend on the units of the equations (P. Deuflhard, Newton
    Methods for Nonlinear Problems, section 3.3).
    """
    constant, eps = stop_gradient(argument), jnp.finfo(guess.dtype).eps

    def iterate(now: _Newton) -> _Newton:
        y = now.y + now.step
        jacobian, value = jax.jacfwd(lambda y: (residual(y, constant),) * 2, has_aux=True)(y)
        inverse = jax.vmap(dense.factorise(jacobian).solve, out_axes=1)(jnp.eye(len(y)))
        correction = -times(inverse, value)
        rounding = 100 * eps * times(jnp.abs(inverse), times(jnp.abs(jacobian), jnp.abs(y)))
        done = jnp.all(jnp.abs(correction) <= atol + rtol * jnp.abs(y) + rounding)
        scale = jnp.abs(now.y) + jnp.abs(now.correction) + jnp.finfo(y.dtype).tiny
        after, before = (jnp.sum((each / scale) ** 2) for each in (times(now.inverse, value), now.correction))
        better = done | (now.iterations == 0) | ((after < before) & jnp.all(jnp.isfinite(correction)))
        moved = _Newton(y, correction, inverse, correction, done, now.iterations)
        return select(better, moved, now._replace(step=now.step / 2))._replace(iterations=now.iterations + 1)

    zero = jnp.zeros_like(guess)
    start = _Newton(stop_gradient(guess), zero, jnp.eye(len(guess)), zero, jnp.asarray(False), jnp.zeros((), jnp.int32))
    end = lax.while_loop(lambda now: ~now.done & (now.iterations < 200), iterate, start)
    return implicit(residual, jnp.where(end.done, end.y + end.step, jnp.nan), argument, dense.solve)
