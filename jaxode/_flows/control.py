"""Step-size control: a built-in rule, or any diffrax controller."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.status import Status, code, flag
from .._core.trees import frozen
from .field import Leg, Probed, Vector
from .options import Options
from .resolution import Clock, resolving_step
from .sensitivity import tangent_error
from .terms import LegTerm, Step
from .tolerance import Sizes, absolute, after_step, tolerance


class Pace(NamedTuple):
    """What step control carries from one leg to the next. None of it has a derivative."""

    dt: Array  # zero until the first step
    probe: Vector
    accepted: Array
    rejected: Array
    status: Array
    phase: Array  # which of the solvers is in use
    strain: Array  # see `stiffness.py`
    disturbed: Array  # whether the probe is still to be displaced for the start or a jump
    sizes: Sizes | None  # None unless `Options.keeps_sizes`
    clock: Clock | None  # None if `resolution.py` has nothing to resolve
    approach: Array | None  # the time of the root that is expected next; see `before_root`
    strict_until: Array | None  # the time up to which the relative tolerance is near rounding; see `after_root`

    @classmethod
    def start(cls, probe: Vector, sizes: Sizes | None, clock: Clock | None, roots: bool, options: Options) -> "Pace":
        zero = jnp.zeros((), jnp.int32)
        dt = jnp.asarray(0.0 if options.dt0 is None else options.dt0, float)
        times = (jnp.full((), jnp.inf), jnp.full((), -jnp.inf)) if roots else (None, None)
        return cls(dt, probe, zero, zero, code(Status.SUCCESS), zero, zero, jnp.asarray(True), sizes, clock, *times)


class Verdict(NamedTuple):
    accept: Array
    dt: Array  # of the next attempt
    finite: Array
    memory: Any = None  # a diffrax controller's state
    sizes: Sizes | None = None


def error_order(solver: diffrax.AbstractSolver, term: LegTerm) -> Any:
    return solver.error_order(term) or 1


def next_fraction(s: Array, goal: Array, dt: Array, length: Array, stretch: float = 1.05) -> Array:
    """Where a step of `dt` from `s` ends. It stretches a little rather than leave a sliver before the `goal`."""
    return jnp.where(stretch * dt >= (goal - s) * length, goal, s + dt / length)


def before_root(dt: Array, t: Array, approach: Array | None) -> Array:
    """The step to take from `t` in place of `dt`.

    The second derivative of a root's time holds the error of a fast state, times the square of its rate. So the root is
    approached in ever shorter steps, about 20 of them, which damp that error to rounding.
    """
    return dt if approach is None else jnp.clip(jnp.abs(approach - t) / 3, dt / 1000, dt)


def after_root(pace: Pace, leg: Leg, t: Array, step: Array, options: Options) -> Pace:
    """The pace after a root at the time `t`, from which a `step` could be taken.

    A root just after a jump moves the state along the transient of that jump. If that is fast, second derivatives are
    large there, and only the rest of the transient brings them back. Its error is multiplied by its rate.
    """
    if pace.strict_until is None:
        return pace
    close = options.second_order & frozen(t - leg.t0 < step)
    return pace._replace(strict_until=jnp.where(close, frozen(t) + step, -jnp.inf))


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


def is_sliver(leg: Leg, s0: Array, s1: Array) -> Array:
    """Whether a step is hardly longer than the rounding of the time. The probe skips such a step.

    Its equation is singular where `rhs` starts as `(t - lag)**0.3` does, because it moves the lag and not the leg.
    """
    return (s1 - s0) * leg.length < 1e3 * jnp.finfo(leg.t0.dtype).eps * jnp.abs(leg.time(s0))


def _by_controller(
    leg: Leg, s0: Array, s1: Array, y: Probed, step: Step, order: Any, memory: Any, controller: Any
) -> Verdict:
    finite = step.solved & jnp.all(jnp.isfinite(step.y.state))
    error = jax.tree.map(lambda e: jnp.where(finite, e, jnp.inf), step.error)
    accept, start, end, _, memory, _ = controller.adapt_step_size(
        leg.time(s0), leg.time(s1), y, step.y, None, error, order, memory
    )
    dt = jnp.where(end > start, end - start, (s1 - s0) * leg.length)
    return Verdict(accept & finite, jnp.where(accept & ~finite, 0.0, dt), finite, memory)


def judge(
    leg: Leg, s0: Array, s1: Array, y: Probed, step: Step, order: Any, pace: Pace, memory: Any, options: Options
) -> Verdict:
    """Whether to keep a step of the state and the probe, and how large to make the next."""
    leg, y, after, error = frozen((leg, y, step.y, step.error))
    if options.controller is not None:
        return _by_controller(leg, s0, s1, y, step._replace(y=after, error=error), order, memory, options.controller)
    taken, sizes, usual = (s1 - s0) * leg.length, pace.sizes, options
    if pace.strict_until is not None:
        strict = jnp.minimum(options.rtol, jnp.maximum(1e-4 * options.rtol, 1e3 * jnp.finfo(taken.dtype).eps))
        options = options.replace(rtol=jnp.where(leg.time(s0) < pace.strict_until, strict, options.rtol))
    own = tolerance(options, sizes, y.state, after.state)
    ratios = error.state / own, error.probe / (own + options.rtol * jnp.abs(after.probe))
    squared = jnp.mean(jnp.maximum(ratios[0] ** 2, jnp.where(is_sliver(leg, s0, s1), 0.0, ratios[1] ** 2)))
    if options.sees_tangents:
        squared = jnp.maximum(squared, tangent_error(step.y.state, step.error.state, absolute(options, sizes), options))
    verdict = verdict_on(jnp.where(step.solved, squared, jnp.inf), order, taken)
    if pace.clock is not None and leg.field.structure.arguments:
        longest = resolving_step(leg, s0, s1, y.state, after.state, own, pace.clock, usual)
        verdict = verdict._replace(
            accept=verdict.accept & (taken <= 1.5 * longest), dt=jnp.minimum(verdict.dt, longest)
        )
    if sizes is None:
        return verdict
    return verdict._replace(sizes=after_step(sizes, y.state, after, error.state, taken, verdict.accept, usual))
