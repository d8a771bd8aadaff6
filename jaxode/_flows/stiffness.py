"""`solver="auto"`: start with the explicit solver, and change to the stiff one for good once stability limits the step.

Both loops are in the program, and the second makes no turn unless it is needed. Where the caller can look at a status
and try again, even compiling it is postponed: the solve ends with `Status.STIFF` instead.

No test sees every kind of stiffness. So a solve that began with the explicit solver and failed is repeated with the
stiff one from the start, and "auto" succeeds wherever that does.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.status import Status, flag
from .._core.trees import frozen, is_traced
from .._solvers.dense import SMALL
from .._solvers.runge_kutta import RungeKutta, stiffness
from .control import Pace
from .field import Field, Vector
from .options import Options
from .terms import Step

T = TypeVar("T")

# How many steps at the limit of stability it takes. Compiling a second program is worth far more of them.
_PATIENCE, _PATIENCE_WHEN_POSTPONED = 15, 500

# The failures that another solver may not have.
_OF_THE_SOLVER = (
    *(Status.MAX_STEPS, Status.STEP_COLLAPSED, Status.NOT_FINITE, Status.SINGULAR, Status.NO_STEADY_STATE),
    *(Status.MAX_FIRINGS, Status.BAD_DELAY, Status.STIFF, Status.SLIDING),
)


def worth_retrying(status: Any) -> Any:
    """Whether the stiff solver may succeed where a solve ended with this status."""
    return (sum(1 << each for each in _OF_THE_SOLVER) >> status) & 1 == 1


def _explicit_steps_per_stiff_one(field: Field) -> float:
    size = field.layout.size
    return 3 + (
        field.sparsity.cost / size / 40 if field.sparsity else size / 4 if size <= SMALL else 20 + size**2 / 500
    )


def _squared_rate(solver: Any, step: Step, tolerance: Vector, options: Options) -> Array:
    """The square of the step size times the fastest rate."""
    increments, probe = frozen((step.interpolant.k.probe, step.y.probe))
    return stiffness(solver.method, increments, tolerance + options.rtol * jnp.abs(probe))


def is_stiff_step(solver: diffrax.AbstractSolver, step: Step, tolerance: Vector, options: Options) -> Array | bool:
    """Whether it may be longer than the fastest time scale. Of the explicit solvers, only the default one can tell."""
    if not isinstance(solver, RungeKutta):
        return True
    return solver.method is diffrax.Tsit5 and _squared_rate(solver, step, tolerance, options) > 1


def strained(
    pace: Pace, step: Step, accept: Array, tolerance: Vector, steps_in_leg: Array, field: Field, options: Options
) -> Pace:
    """Count an explicit step towards the change, if it is at the limit and the leg is long enough to gain from it."""
    squared = _squared_rate(options.solvers[0], step, tolerance, options)
    # Stability ends at 3.5. At a tight tolerance, a fast state that follows a slow one limits the step before that.
    limited = squared > jnp.where(steps_in_leg > 3000, 1.0, 2.5**2)
    limited &= steps_in_leg > 3 * _explicit_steps_per_stiff_one(field)
    strain = jnp.where(accept, jnp.maximum(pace.strain + jnp.where(limited, 4, -1), 0), pace.strain).astype(jnp.int32)
    if options.postponed:
        return pace._replace(
            strain=strain, status=flag(pace.status, strain > 4 * _PATIENCE_WHEN_POSTPONED, Status.STIFF)
        )
    return pace._replace(strain=strain, phase=(strain > 4 * _PATIENCE).astype(jnp.int32))


def settled(options: Options, *, needs_stiff: bool) -> Options:
    """The options with the solvers that one model's program is to hold."""
    if len(options.solvers) == 1:
        return options
    if needs_stiff:
        return options.replace(solvers=options.solvers[1:], postponed=False)
    if isinstance(options.controller, diffrax.ConstantStepSize):
        return options.replace(solvers=options.solvers[:1], postponed=False)
    return options.replace(solvers=options.solvers[:1]) if options.postponed else options


def postponed(options: Options) -> Options:
    return options.replace(postponed=len(options.solvers) > 1)


def patiently(
    run: Callable[[Options], tuple[T, Any]], options: Options, inputs: Any, status_of: Callable[[Any], Array]
) -> tuple[T, Any]:
    """`run(options)`, without the stiff solver at first if the `inputs` are concrete."""
    if len(options.solvers) > 1 and not is_traced((inputs, options, jnp.zeros(()))):
        result, extra = run(postponed(options))
        if not np.any(worth_retrying(np.asarray(status_of(extra)))):
            return result, extra
    return run(options)
