"""jaxode's own stepping loop. Forward-mode differentiation through it is the `tangent` method."""

import functools
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._core.loops import repeat
from .._core.status import Status, flag
from .._core.trees import buffer, select, stop_gradient, write
from .._model.model import past_of
from .._solvers.runge_kutta import RungeKutta
from .control import (
    StepControlState,
    assess_step,
    before_root,
    error_order,
    first_step,
    flag_collapse,
    is_negligible_step,
    next_fraction,
)
from .delay_history import Steps, slot, step_coefficients
from .field import Interval, Probed, Vector, delays_of
from .options import Options
from .resolution import longest_step
from .roots import Crossings, find_root
from .steady_state import SteadyStateTest
from .stiffness import count_stiff_step, stable_step, stiffness_of
from .terms import ProbedTerm, take_step
from .tolerance import near_floor, perturbed_probe, tolerance, with_lowered_floor


class Tape(NamedTuple):
    """The latest accepted steps, in a ring. The slot after the last is scratch."""

    s0: Float[Array, " slots"]
    s1: Float[Array, " slots"]
    solver_index: Int[Array, " slots"]
    y: Float[Array, "slots n"]

    @classmethod
    def empty(cls, y: Vector, length: int) -> "Tape":
        return buffer(cls(jnp.zeros(()), jnp.zeros(()), jnp.zeros((), jnp.int32), y), length)

    @property
    def length(self) -> int:
        return len(self.s0)


StepLog = TypeVar("StepLog", Tape, Steps, None)


class Progress(NamedTuple):
    s: Array  # the fraction of the interval that is done
    y: Vector
    control: StepControlState


class StopConditions(NamedTuple):
    """What may end an interval before its goal."""

    crossings: Crossings | None = None
    steady_test: SteadyStateTest | None = None


class _Attempt(NamedTuple):
    progress: Progress
    goal: Array
    stop_conditions: StopConditions
    controller_state: PyTree  # of a diffrax controller


def _within_delays(interval: Interval, progress: Progress, slope: Vector) -> tuple[StepControlState, Array]:
    """A step may read only what is already known, so it cannot exceed any delay. Also gives the earliest time read."""
    interval, y, slope = stop_gradient((interval, progress.y, slope))
    field, t, control = interval.field, interval.time(progress.s), progress.control
    history = field.delay_history
    assert history is not None
    y = field.with_past(t, y)
    delays = longest = delays_of(field.model, field.layout, t, y)
    allowed = delays > 0
    if past_of(field.model) is not None:
        # A negligible delay reads no step, and sets no limit for as long as it stays so.
        allowed = delays >= -history.negligible
        ahead = delays_of(field.model, field.layout, t + control.dt, y + control.dt * slope)
        stays = (delays <= history.negligible) & (ahead <= history.negligible)
        longest = jnp.where(stays, jnp.inf, jnp.maximum(delays, history.negligible))
    status = flag(control.status, ~jnp.all(allowed) | history.has_lost(t - delays), Status.BAD_DELAY)
    # 0.95 leaves room for `next_fraction` to stretch the step by 1.05.
    return control._replace(dt=jnp.minimum(control.dt, 0.95 * jnp.min(longest)), status=status), jnp.min(t - delays)


def _step_end(interval: Interval, state: _Attempt, dt: Array, options: Options) -> Array:
    """The fraction of the interval at which an attempt ends."""
    s, _, control = state.progress
    interval = stop_gradient(interval)
    dt = before_root(dt, interval.time(s), control.approach)
    stretch = 1.05 if state.controller_state is None else 1 + 1e-9  # a diffrax controller's step is taken as it is
    longest = longest_step(interval, s, control.clock, options)
    if longest is not None:
        dt = jnp.minimum(dt, longest / stretch)
    return next_fraction(s, state.goal, dt, interval.length, stretch)


def _attempt(
    interval: Interval, solver_index: int, options: Options, state: _Attempt, step_log: Any, _: Array
) -> tuple[_Attempt, Any]:
    """Try one step, and keep it if its error is small enough and it passes no root.

    A root within the step becomes the goal, so that the next attempt ends on it. The step is always written to the
    `step_log`; if it is rejected, the next attempt overwrites it.
    """
    s, y, control = state.progress
    goal = state.goal
    crossings, steady_test = state.stop_conditions
    earliest, slope = jnp.zeros(()), y
    if interval.field.delay_history is not None:
        history = interval.field.delay_history._replace(steps=step_log, taken=control.accepted)
        interval = interval.with_field(delay_history=history)
        slope = interval.slope(s, y)
        control, earliest = _within_delays(interval, state.progress, slope)

    solver = options.solvers[solver_index]
    length = stop_gradient(interval.length)
    before = Probed(y, control.probe)
    term = ProbedTerm.of(interval, solver)
    s1 = _step_end(interval, state, control.dt, options)
    step = take_step(solver, term, s, s1, before)
    taken = (s1 - s) * length
    decision = assess_step(
        interval, s, s1, before, step, error_order(solver, term), control, state.controller_state, options
    )
    if isinstance(step_log, Tape):
        step_log = write(step_log, control.accepted % step_log.length, Tape(s, s1, control.solver_index, y))
    elif step_log is not None:
        ends = interval.time(s), term.contr(s, s1)
        polynomial, (probe,) = step_coefficients(*ends, step.interpolant, before, slope)
        kept = Steps(polynomial, stop_gradient(probe), jnp.stack([s, s1]), control.solver_index, earliest)
        step_log = write(step_log, slot(control.accepted), kept)

    allowed = tolerance(options, control.sizes, y, step.y.state)
    stiffness = stiffness_of(solver, step, allowed, options)
    accept, dt = decision.accept, decision.dt
    if state.controller_state is None:
        dt = stable_step(dt, taken, stiffness)
    # A step that was cut short, by the goal or before a root, says little about the next one.
    cut = (s1 == goal) | (before_root(control.dt, stop_gradient(interval).time(s), control.approach) < control.dt)
    dt = jnp.where(accept & cut, jnp.maximum(dt, control.dt), dt)

    if crossings is not None:
        searching = ~jnp.any(crossings.fired) & (taken > 0)
        extent = length
        if steady_test is not None:
            extent = jnp.where(steady_test.wanted, s * length + steady_test.time_scale, length)
        # The time of a root is only as accurate as the solution, so one this little past the end counts as at it.
        slack = 10 * jnp.max(options.rtol) * length
        small = None
        if interval.field.structure.roots_read_states:
            small = near_floor(control.sizes, step.y.state, options)
        resolved, root, seen, expected, in_tail = find_root(
            interval, s, s1, step, crossings, accept, slack, 1e-6 * extent, small
        )
        if small is not None and decision.sizes is not None:
            decision = decision._replace(sizes=with_lowered_floor(decision.sizes, small & in_tail & accept))
        crossings = select(accept & resolved, seen, crossings)
        # A step over which the conditions vary too fast is tried again at a third of its length.
        dt = jnp.where(accept & ~resolved, taken / 3, dt)
        if control.approach is not None:
            stiff = not isinstance(solver, RungeKutta) or stiffness > 1
            approach = jnp.where(stiff & options.second_order, stop_gradient(interval).time(expected), jnp.inf)
            control = control._replace(approach=jnp.where(searching & accept & resolved, approach, control.approach))
        accept = accept & resolved & (root >= s1)
        goal = jnp.minimum(goal, root)
    if steady_test is not None:
        later = steady_test.after(stop_gradient(interval), s1, stop_gradient(step.y), control.sizes, options)
        steady_test, still = select(accept & (s1 < goal), later, (steady_test, jnp.asarray(False)))
        goal = jnp.where(still, s1, goal)

    if solver_index + 1 < len(options.solvers) or options.defers_stiff_solver:
        control = count_stiff_step(control, stiffness, accept, length / taken, interval.field, options)
    status = flag_collapse(control.status, decision, step.solved, stop_gradient(jnp.abs(interval.t0)) + s * length)
    probe = jnp.where(is_negligible_step(stop_gradient(interval), s, s1), control.probe, stop_gradient(step.y.probe))
    probe = perturbed_probe(probe, step.y.state, control.sizes, solver, options)
    s, y, probe = select(accept, (s1, step.y.state, probe), (s, y, control.probe))
    control = control._replace(dt=dt, probe=probe, status=status, sizes=decision.sizes)
    control = control._replace(accepted=control.accepted + accept, rejected=control.rejected + ~accept)
    stop_conditions = StopConditions(crossings, steady_test)
    return _Attempt(Progress(s, y, control), goal, stop_conditions, decision.controller_state), step_log


def integrate(
    interval: Interval,
    start: Progress,
    goal: Array,
    options: Options,
    step_log: StepLog,
    stop_conditions: StopConditions | None = None,
    room: Array | None = None,
) -> tuple[Progress, StopConditions, StepLog]:
    """Step from `start` to the fraction `goal`, or until a stop condition holds or `room` more steps are accepted."""

    def within_budget(control: StepControlState) -> Array:
        return control.steps < options.max_steps

    history = interval.field.delay_history
    if history is not None and history.last_step is not None:
        room = history.last_step - start.control.accepted

    def unfinished(solver_index: int, state: _Attempt) -> Array:
        s, _, control = state.progress
        has_room = room is None or control.accepted - start.control.accepted < room
        return (
            (s < state.goal)
            & (control.status == 0)
            & (control.solver_index <= solver_index)
            & within_budget(control)
            & has_room
        )

    probed = Probed(start.y, start.control.probe)
    dt, controller_state = first_step(interval, start.s, probed, start.control.dt, options)
    first = start._replace(control=start.control._replace(dt=dt))
    state = _Attempt(first, goal, stop_conditions or StopConditions(), controller_state)
    for solver_index in range(len(options.solvers)):
        attempt = functools.partial(_attempt, interval, solver_index, options)
        state, step_log = repeat(functools.partial(unfinished, solver_index), attempt, state, step_log)
    s, y, control = state.progress
    status = flag(control.status, (s < state.goal) & ~within_budget(control), Status.MAX_STEPS)
    return Progress(s, y, control._replace(status=status)), state.stop_conditions, step_log


def locate_end(
    interval: Interval, start: Progress, goal: Array, options: Options, stop_conditions: StopConditions
) -> tuple[Array, StepControlState, StopConditions]:
    """For a flow that cannot look for roots or steady states: the fraction to go to, found without derivatives."""
    if stop_conditions == StopConditions():
        return goal, start.control, stop_conditions
    located, stop_conditions, _ = integrate(*stop_gradient((interval, start)), goal, options, None, stop_conditions)
    control = start.control._replace(status=located.control.status, approach=located.control.approach)
    return located.s, control, stop_conditions
