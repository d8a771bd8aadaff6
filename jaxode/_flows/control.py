"""Step-size control in jaxode's own loop: a built-in rule, or any diffrax controller."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.status import Status, code, flag
from .._core.trees import frozen
from .field import Leg, Probed, Vector
from .options import Options
from .sensitivity import tangent_error
from .terms import LegTerm, Step


class Pace(NamedTuple):
    """What step control carries from one leg to the next. None of it has a derivative."""

    dt: Array  # zero until the first step
    probe: Vector
    accepted: Array
    rejected: Array
    status: Array
    phase: Array  # which of the solvers is in use
    strain: Array  # see `stiffness.py`

    @classmethod
    def start(cls, probe: Vector, options: Options) -> "Pace":
        zero = jnp.zeros((), jnp.int32)
        dt = jnp.asarray(0.0 if options.dt0 is None else options.dt0, float)
        return cls(dt, probe, zero, zero, code(Status.SUCCESS), zero, zero)


class Verdict(NamedTuple):
    accept: Array
    dt: Array  # of the next attempt
    finite: Array
    memory: Any = None  # a diffrax controller's state


def tolerance(options: Options, before: Vector, after: Vector) -> Vector:
    return options.atol + options.rtol * frozen(jnp.maximum(jnp.abs(before), jnp.abs(after)))


def error_order(solver: diffrax.AbstractSolver, term: LegTerm) -> Any:
    return solver.error_order(term) or 1


def next_fraction(s: Array, goal: Array, dt: Array, length: Array, stretch: float = 1.05) -> Array:
    """Where a step of `dt` from `s` ends. It stretches a little rather than leave a sliver before the `goal`."""
    return jnp.where(stretch * dt >= (goal - s) * length, goal, s + dt / length)


def verdict_on(squared: Array, order: Any, taken: Array) -> Verdict:
    """The built-in rule, from the mean square of the error in units of the tolerance."""
    finite = jnp.isfinite(squared)
    return Verdict(
        squared <= 1, taken * jnp.where(finite, jnp.clip(0.9 * squared ** (-0.5 / order), 0.1, 10), 0.1), finite
    )


def collapse(status: Array, verdict: Verdict, solved: Array, t: Array) -> Array:
    """Flag a rejected step that cannot be made any smaller at time `t`."""
    collapsed = ~verdict.accept & (verdict.dt <= 4 * jnp.finfo(t.dtype).eps * jnp.maximum(jnp.abs(t), 1e-30))
    status = flag(status, collapsed & ~solved, Status.SINGULAR)
    return flag(status, collapsed, jnp.where(verdict.finite, code(Status.STEP_COLLAPSED), code(Status.NOT_FINITE)))


def first_step(leg: Leg, s: Array, y: Probed, dt: Array, options: Options) -> tuple[Array, Any]:
    """The size of the first attempt from fraction `s`, and a controller's state."""
    leg, y, controller = frozen(leg), frozen(y), options.controller
    dt = jnp.where(dt > 0, dt, 0.1 * leg.length)
    if controller is None:
        return dt, None
    if not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        dt = jnp.asarray(options.dt0)
    solver, term, t = options.solvers[0], LegTerm(leg), leg.time(s)
    end, memory = controller.init(term, t, leg.t1, y, dt, None, solver.func, error_order(solver, term))
    return jnp.where(end > t, end - t, dt), memory


def judge(leg: Leg, s0: Array, s1: Array, y: Probed, step: Step, order: Any, memory: Any, options: Options) -> Verdict:
    """Whether to keep a step of the state and the probe, and how large to make the next."""
    leg, after, error = frozen((leg, step.y, step.error))
    taken = (s1 - s0) * leg.length
    if options.controller is None:
        scale = tolerance(options, y.state, after.state)
        ratios = error.state / scale, error.probe / (scale + options.rtol * jnp.abs(after.probe))
        squared = jnp.mean(jnp.maximum(ratios[0] ** 2, ratios[1] ** 2))
        if options.sees_tangents:
            squared = jnp.maximum(squared, tangent_error(step.y.state, step.error.state, options))
        return verdict_on(jnp.where(step.solved, squared, jnp.inf), order, taken)
    finite = step.solved & jnp.all(jnp.isfinite(after.state))
    error = jax.tree.map(lambda e: jnp.where(finite, e, jnp.inf), error)
    accept, start, end, _, memory, _ = options.controller.adapt_step_size(
        leg.time(s0), leg.time(s1), frozen(y), after, None, error, order, memory
    )
    dt = jnp.where(end > start, end - start, taken)
    return Verdict(accept & finite, jnp.where(accept & ~finite, 0.0, dt), finite, memory)
