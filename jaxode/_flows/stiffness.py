"""`solver="auto"`: start with the explicit solver, and change to the stiff one for good once stability limits the step.

Both loops are in the program, and the second makes no iteration unless it is needed. Where the caller can look at a
status and try again, even compiling it is deferred: the solve ends with `Status.STIFF` instead.

No test sees every kind of stiffness. So a solve that began with the explicit solver and failed is repeated with the
stiff one from the start, and "auto" succeeds wherever that does.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.status import Status, flag
from .._core.trees import is_traced, stop_gradient
from .._solvers.dense import SMALL
from .._solvers.runge_kutta import RungeKutta, stiffness
from .control import StepControlState
from .field import Field, Vector
from .options import Options
from .terms import Step

T = TypeVar("T")
R = TypeVar("R")

# How many steps at the limit of stability it takes. Side by side, all members wait for the stiff steps of one.
# Compiling a second program is worth far more of them.
_STEPS_AT_LIMIT, _STEPS_AT_LIMIT_IF_DEFERRED = {"map": 15, "vmap": 100}, 500

# The failures that another solver may not have.
_OF_THE_SOLVER = (
    *(Status.MAX_STEPS, Status.STEP_COLLAPSED, Status.NOT_FINITE, Status.SINGULAR, Status.NO_STEADY_STATE),
    *(Status.MAX_FIRINGS, Status.BAD_DELAY, Status.STIFF, Status.SLIDING),
)


def worth_retrying(status: Any) -> Any:
    """Whether the stiff solver may succeed where a solve ended with this status."""
    # A set of statuses as the bits of one integer, which serves arrays on the host and traced ones alike.
    return (sum(1 << each for each in _OF_THE_SOLVER) >> status) & 1 == 1


def _explicit_steps_per_stiff_one(field: Field) -> float:
    """Roughly what a stiff step costs. It grows with the factorisation: sparse, small and dense, or by LAPACK."""
    size = field.layout.size
    if field.sparsity is not None:
        factorisation = field.sparsity.cost / size / 40
    elif size <= SMALL:
        factorisation = size / 4
    else:
        factorisation = 20 + size**2 / 500
    return 3 + factorisation


def stiffness_of(solver: diffrax.AbstractSolver, step: Step, tolerance: Vector, options: Options) -> Array:
    """The step size times the fastest rate. Only the default explicit solver can tell; for others it is zero."""
    if not isinstance(solver, RungeKutta) or solver.method is not diffrax.Tsit5:
        return jnp.zeros(())
    increments, probe, error = stop_gradient((step.interpolant.k.probe, step.y.probe, step.error.probe))
    return stiffness(solver.method, increments, jnp.abs(error) / (tolerance + options.rtol * jnp.abs(probe)))


def stable_step(dt: Array, taken: Array, stiffness: Array) -> Array:
    """The next step, kept within the limit of stability, which is at 3.5.

    On that limit errors neither grow nor decay, and each derivative by the length of the interval multiplies them by
    the number of steps. An estimate far beyond it is chance, since such a step would have been rejected.
    """
    return jnp.where((stiffness > 1) & (stiffness < 5), jnp.minimum(dt, 3 * taken / stiffness), dt)


def count_stiff_step(
    control: StepControlState, stiffness: Array, accept: Array, steps_in_interval: Array, field: Field, options: Options
) -> StepControlState:
    """Count an explicit step towards the change, if it is at the limit and the interval is long enough to gain."""
    # At a tight tolerance, a fast state that follows a slow one limits the step before stability does.
    limited = stiffness > jnp.where(steps_in_interval > 3000, 1.0, 2.5)
    limited &= steps_in_interval > 3 * _explicit_steps_per_stiff_one(field)
    # A step at the limit counts 4 and any other takes 1 off, so the count grows while over a fifth are at the limit.
    counted = jnp.maximum(control.stiffness_count + jnp.where(limited, 4, -1), 0)
    stiffness_count = jnp.where(accept, counted, control.stiffness_count).astype(jnp.int32)
    if options.defers_stiff_solver:
        return control._replace(
            stiffness_count=stiffness_count,
            status=flag(control.status, stiffness_count > 4 * _STEPS_AT_LIMIT_IF_DEFERRED, Status.STIFF),
        )
    is_stiff = stiffness_count > 4 * _STEPS_AT_LIMIT[options.batching]
    return control._replace(stiffness_count=stiffness_count, solver_index=is_stiff.astype(jnp.int32))


def with_needed_solvers(options: Options, *, needs_stiff: bool) -> Options:
    """The options with the solvers that one model's program is to hold."""
    if len(options.solvers) == 1:
        return options
    if needs_stiff:
        return options.replace(solvers=options.solvers[1:], defers_stiff_solver=False)
    if isinstance(options.controller, diffrax.ConstantStepSize):
        return options.replace(solvers=options.solvers[:1], defers_stiff_solver=False)
    if options.defers_stiff_solver:
        return options.replace(solvers=options.solvers[:1])
    return options


def defer_stiff_solver(options: Options) -> Options:
    return options.replace(defers_stiff_solver=len(options.solvers) > 1)


def retry_if_stiff(function: Callable[..., tuple[T, R]], problem: Any, *arguments: PyTree) -> tuple[T, R]:
    """`function(problem, *arguments)`, without the stiff solver at first if all of them are concrete.

    `problem` is a named tuple with `options`, and the second result has a `status`.
    """
    if len(problem.options.solvers) > 1 and not is_traced((problem, arguments, jnp.zeros(()))):
        results: Any = function(problem._replace(options=defer_stiff_solver(problem.options)), *arguments)
        if not np.any(worth_retrying(np.asarray(results[1].status))):
            return results
    return function(problem, *arguments)
