"""Step-size control: a built-in rule, or any diffrax controller.

With the root mean square `e` of a step's error in units of the tolerance (`tolerance.py`), and the error's order `q`,
the step is accepted if `e <= 1`, and the next one is

    h * clip(0.9 * e^(-1/q), 0.1, 10).

That is the elementary controller of Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, section
II.4. The safety factor 0.9 makes a rejection unlikely, and the limits keep one chance estimate from deciding too much.
In each state, `e` takes the larger of the errors of the state and of the probe (`field.py`).
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core.status import Status, code, flag
from .._core.trees import stop_gradient
from .._model.model import Guarded
from .._solvers.types import RealScalarLike
from .field import Interval, Probed, Vector
from .options import Options
from .resolution import TimeScales, resolving_step
from .sensitivity import tangent_error
from .terms import IntervalTerm, Step
from .tolerance import Sizes, absolute, after_step, tolerance


class StepControlState(NamedTuple):
    """What step control carries from one interval to the next. None of it has a derivative."""

    dt: Array  # zero until the first step
    probe: Vector
    accepted: Array
    rejected: Array
    excused: Array  # the steps that do not count towards `max_steps`, since `max_firings` limits them
    status: Array
    solver_index: Array  # which of the solvers is in use
    stiffness_count: Array  # see `stiffness.py`
    disturbed: Array  # whether the probe is still to be displaced for the start or a jump
    sizes: Sizes | None  # None unless `Options.keeps_sizes`
    clock: TimeScales | None  # None if `resolution.py` has nothing to resolve
    approach: Array | None  # the time of the root that is expected next; see `before_root`
    strict_until: Array | None  # the time up to which the relative tolerance is near rounding; see `after_root`

    @property
    def steps(self) -> Array:
        """Those that count towards `max_steps`."""
        return self.accepted + self.rejected - self.excused

    @classmethod
    def start(
        cls, probe: Vector, sizes: Sizes | None, clock: TimeScales | None, roots: bool, options: Options
    ) -> "StepControlState":
        zero = jnp.zeros((), jnp.int32)
        dt = jnp.asarray(0.0 if options.dt0 is None else options.dt0, float)
        approach = strict_until = None
        if roots:
            approach, strict_until = jnp.full((), jnp.inf), jnp.full((), -jnp.inf)
        return cls(
            dt=dt,
            probe=probe,
            accepted=zero,
            rejected=zero,
            excused=zero,
            status=code(Status.SUCCESS),
            solver_index=zero,
            stiffness_count=zero,
            disturbed=jnp.asarray(True),
            sizes=sizes,
            clock=clock,
            approach=approach,
            strict_until=strict_until,
        )


class StepDecision(NamedTuple):
    """What step control makes of one attempt."""

    accept: Array
    dt: Array  # of the next attempt
    finite: Array
    controller_state: PyTree = None  # of a diffrax controller
    sizes: Sizes | None = None


def error_order(solver: diffrax.AbstractSolver, term: IntervalTerm) -> Any:
    return solver.error_order(term) or 1


def next_fraction(s: Array, goal: Array, dt: Array, length: Array, stretch: float = 1.05) -> Array:
    """Where a step of `dt` from `s` ends. It stretches a little rather than leave a sliver before the `goal`."""
    return jnp.where(stretch * dt >= (goal - s) * length, goal, s + dt / length)


def before_root(dt: Array, t: Array, approach: Array | None) -> Array:
    """The step to take from `t` in place of `dt`.

    The second derivative of a root's time holds the error of a fast state, times the square of its rate. So the root is
    approached in ever shorter steps, about 20 of them, which damp that error to rounding.
    """
    if approach is None:
        return dt
    return jnp.clip(jnp.abs(approach - t) / 3, dt / 1000, dt)


def after_root(
    control: StepControlState, interval: Interval, t: Array, step: Array, options: Options
) -> StepControlState:
    """The step control after a root at the time `t`, from which a `step` could be taken.

    A root just after a jump moves the state along the transient of that jump. If that is fast, second derivatives are
    large there, and only the rest of the transient brings them back. Its error is multiplied by its rate.
    """
    if control.strict_until is None:
        return control
    close = options.second_order & stop_gradient(t - interval.t0 < step)
    return control._replace(strict_until=jnp.where(close, stop_gradient(t) + step, -jnp.inf))


def elementary_controller(squared: Array, order: RealScalarLike, taken: Array) -> StepDecision:
    """The built-in rule, from the mean square of the error in units of the tolerance."""
    finite = jnp.isfinite(squared)
    accept = squared <= 1
    factor = jnp.where(finite, jnp.clip(0.9 * squared ** (-0.5 / order), 0.1, 10), 0.1)
    return StepDecision(accept, taken * factor, finite)


def flag_collapse(status: Array, decision: StepDecision, solved: Array, t: Array) -> Array:
    """Flag a rejected step that cannot be made any smaller at time `t`."""
    collapsed = ~decision.accept & (decision.dt <= 4 * jnp.finfo(t.dtype).eps * jnp.maximum(jnp.abs(t), 1e-30))
    status = flag(status, collapsed & ~solved, Status.SINGULAR)
    return flag(status, collapsed, jnp.where(decision.finite, code(Status.STEP_COLLAPSED), code(Status.NOT_FINITE)))


def first_step(interval: Interval, s: Array, y: Probed, dt: Array, options: Options) -> tuple[Array, PyTree]:
    """The size of the first attempt from fraction `s`, and a controller's state."""
    interval, y = stop_gradient((interval, y))
    controller = options.controller
    dt = jnp.where(dt > 0, dt, 0.1 * interval.length)
    if controller is None:
        return dt, None
    if not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        dt = jnp.asarray(options.dt0)
    solver, term, t = options.solvers[0], IntervalTerm(interval), interval.time(s)
    end, controller_state = controller.init(term, t, interval.t1, y, dt, None, solver.func, error_order(solver, term))
    return jnp.where(end > t, end - t, dt), controller_state


def is_negligible_step(interval: Interval, s0: Array, s1: Array) -> Array:
    """Whether a step is hardly longer than the rounding of the time. The probe skips such a step.

    Its equation is singular where `rhs` starts as `(t - lag)**0.3` does, because it moves the lag and not the interval.
    So it is where `y**0.1` starts from zero. At time zero nothing rounds, and there the limit is 1e-25 of the interval.
    """
    rounding = 1e3 * jnp.finfo(interval.t0.dtype).eps * jnp.abs(interval.time(s0))
    return (s1 - s0) * interval.length < jnp.maximum(rounding, 1e-25 * interval.length)


def _by_controller(
    interval: Interval,
    s0: Array,
    s1: Array,
    y: Probed,
    step: Step,
    order: RealScalarLike,
    controller_state: PyTree,
    controller: diffrax.AbstractStepSizeController,
) -> StepDecision:
    """The decision of a diffrax controller. A step that is not finite is rejected whatever that says."""
    finite = step.solved & jnp.all(jnp.isfinite(step.y.state))
    error = jax.tree.map(lambda e: jnp.where(finite, e, jnp.inf), step.error)
    accept, start, end, _, controller_state, _ = controller.adapt_step_size(
        interval.time(s0), interval.time(s1), y, step.y, None, error, order, controller_state
    )
    dt = jnp.where(end > start, end - start, (s1 - s0) * interval.length)
    return StepDecision(accept & finite, jnp.where(accept & ~finite, 0.0, dt), finite, controller_state)


def assess_step(
    interval: Interval,
    s0: Array,
    s1: Array,
    y: Probed,
    step: Step,
    order: RealScalarLike,
    control: StepControlState,
    controller_state: PyTree,
    options: Options,
) -> StepDecision:
    """Whether to keep a step of the state and the probe, and how large to make the next."""
    interval, y, after, error = stop_gradient((interval, y, step.y, step.error))
    if options.controller is not None:
        constant = step._replace(y=after, error=error)
        return _by_controller(interval, s0, s1, y, constant, order, controller_state, options.controller)
    taken = (s1 - s0) * interval.length
    sizes = control.sizes
    usual = options  # without the stricter tolerance that follows a root
    if control.strict_until is not None:
        strict = jnp.minimum(options.rtol, jnp.maximum(1e-4 * options.rtol, 1e3 * jnp.finfo(taken.dtype).eps))
        options = options.replace(rtol=jnp.where(interval.time(s0) < control.strict_until, strict, options.rtol))
    own = tolerance(options, sizes, y.state, after.state)
    model = interval.field.model
    if isinstance(model, Guarded) and (unresolved := model.unresolved(after.state)) is not None:
        own = own + unresolved
    of_state = error.state / own
    of_probe = error.probe / (own + options.rtol * jnp.abs(after.probe))
    squared = jnp.mean(jnp.maximum(of_state**2, jnp.where(is_negligible_step(interval, s0, s1), 0.0, of_probe**2)))
    if options.sees_tangents:
        squared = jnp.maximum(squared, tangent_error(step.y.state, step.error.state, absolute(options, sizes), options))
    decision = elementary_controller(jnp.where(step.solved, squared, jnp.inf), order, taken)
    if control.clock is not None and interval.field.structure.arguments:
        longest = resolving_step(interval, s0, s1, y.state, after.state, own, control.clock, usual)
        # The next step aims at `longest`. The margin of 1.5 keeps it from being rejected for a slight excess.
        decision = decision._replace(
            accept=decision.accept & (taken <= 1.5 * longest), dt=jnp.minimum(decision.dt, longest)
        )
    if sizes is None:
        return decision
    return decision._replace(sizes=after_step(sizes, y.state, after, error.state, taken, decision.accept, usual))
