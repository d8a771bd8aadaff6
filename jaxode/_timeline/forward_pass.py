"""The loop over an event table: integrate to the next stop, or to a root before it; apply the jump; store the state."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.loops import repeat
from .._core.status import Report, Status, code, flag, nan_where
from .._core.trees import buffer, depending_on, read, select, select_leaves, stop_gradient, write
from .._flows.control import StepControlState, after_root
from .._flows.delay_history import NEGLIGIBLE, SMOOTH, Breakpoints, DelayHistory, Segments, Steps, with_break
from .._flows.field import Field, Interval, Probed, Vector, delays_of
from .._flows.firing import Root
from .._flows.methods import flow_of
from .._flows.options import Options
from .._flows.pullback import IntervalSolution
from .._flows.roots import LAST_BREAK, NEXT_BREAK, SWITCH, TRIGGER, kinds_of
from .._flows.steady_state import SteadyStateTest
from .._flows.stepping import Progress, StopConditions, Tape
from .._flows.tolerance import Sizes
from .._lockstep.call import in_lockstep
from .._model.model import has_delays, past_of
from . import root_tracking
from .ivp import IVP, Position, Stop, consistent, following_delays, state_after_interval
from .linearity import with_linear_solution
from .retry import Retry, retry
from .root_tracking import RootTracker
from .step_control import control_after_jump, initial_control, with_displaced_probe
from .time_varying_model import dynamic_positions

States = Float[Array, "rows n"]

# A log that might need more rows than the first is a ring of the second length, and is written again as needed.
_LONGEST_LOG, _RING = 25_000, 4096
_STEPS_PER_FIRING = 20  # that do not count towards `max_steps`


class Outcome(NamedTuple):
    report: Report
    accepted: Array
    rejected: Array  # with all the steps of a solve that had to be repeated
    sizes: Sizes | None

    @property
    def status(self) -> Array:
        return self.report.status


class LogEntry(NamedTuple):
    """One iteration of the loop, as the backward pass needs it."""

    stop: Array
    record: Array
    position: Position
    solved: IntervalSolution
    modes: Array | None
    root: Root | None
    segments: Segments | None  # with the delays as they are at the interval's end


class ForwardLog(NamedTuple):
    """What a forward pass leaves for a backward one."""

    log: LogEntry
    iterations: Array
    tape: Tape | None
    end: Progress
    delay_history: DelayHistory | None


class Repeatable(NamedTuple):
    """What it leaves in place of that, if one log may not hold the solve: the means to `replay` it."""

    begun: Retry
    end: Progress


class _LoopState(NamedTuple):
    iteration: Array
    stops_done: Array
    record: Array  # the next one
    position: Position
    at_record: Array  # whether the time is that of a record
    control: StepControlState
    tracker: RootTracker | None  # None for a model without roots
    segments: Segments | None  # None for a model without delays


class _Buffers(NamedTuple):
    """Each has a spare row, for the members of a `vmap` that have finished."""

    ys: States
    log: LogEntry | None
    steps: Tape | Steps | None
    breaks: Breakpoints | None


class _Limits(NamedTuple):
    """Where a replay stops."""

    iterations: Array
    steps: Array


class _Integrated(NamedTuple):
    """An interval that has been integrated."""

    interval: Interval
    start: Progress
    end: Progress
    stop_conditions: StopConditions
    steps: Tape | Steps | None
    root: Root | None
    tracker: RootTracker | None
    at_root: Array  # whether a root came before the stop


def _interval_start(
    ivp: IVP, state: _LoopState, interval: Interval, options: Options
) -> tuple[Progress, SteadyStateTest | None]:
    """The consistent state and the step control at the start of an interval, and the test that may end it at rest."""
    y, control = consistent(interval, interval.t0, state.position.y, options), state.control
    status = flag(control.status, ~((interval.length >= 0) & (interval.length < jnp.inf)), Status.BAD_TIME)
    if y is not state.position.y:  # a DAE
        status = flag(status, ~jnp.all(jnp.isfinite(y)), Status.SINGULAR)
    control = control._replace(status=status)
    if not options.linear:
        control = with_displaced_probe(control, interval, y, options)
    if options.linear or not ivp.has_infinite_times:
        return Progress(jnp.zeros(()), y, control), None
    wanted = jnp.asarray(interval.is_infinite)
    constant = stop_gradient(interval)
    test = SteadyStateTest.start(wanted, constant, Probed(stop_gradient(y), control.probe), control.sizes, options)
    control = control._replace(dt=jnp.where(test.wanted & (control.dt == 0), 0.1 * test.time_scale, control.dt))
    return Progress(jnp.zeros(()), y, control), test


def _goal(
    ivp: IVP, state: _LoopState, interval: Interval, stop_conditions: StopConditions, is_record: Array, active: Array
) -> Array:
    """The fraction of the interval to integrate: none of it between two records at one instant, or two roots."""
    goal = jnp.where(ivp.exact_ties & state.at_record & is_record & (interval.length == 0), 0.0, 1.0)
    if stop_conditions.crossings is not None:
        # A delay's history must hold a step between any two breakpoints, however short.
        nothing = 0.0 if interval.field.delay_history is None else 1e-30
        goal = jnp.where(jnp.any(stop_conditions.crossings.fired), nothing, goal)
    return jnp.where(active, goal, 0.0)


def _delay_history(ivp: IVP, state: _LoopState, buffers: _Buffers, limits: _Limits | None) -> DelayHistory | None:
    if state.segments is None or buffers.breaks is None:
        return None
    assert isinstance(buffers.steps, Steps)
    last_step = None if limits is None else limits.steps
    taken, negligible = state.control.accepted, NEGLIGIBLE * ivp.span
    return DelayHistory(buffers.steps, buffers.breaks, state.segments, taken, negligible, last_step)


def _integrate_interval(
    ivp: IVP, options: Options, state: _LoopState, interval: Interval, step_log: Any, is_record: Array, active: Array
) -> _Integrated:
    """Integrate towards the stop, with each switch held in its mode, and find the first root on the way."""
    interval = following_delays(interval, interval.model_time(interval.t0), state.position.y)
    tracker = state.tracker
    if tracker is not None:
        tracker = root_tracking.with_modes(tracker, interval, state.position.y)
        interval = interval.with_field(modes=tracker.modes)
    start, steady_test = _interval_start(ivp, state, interval, options)
    crossings = unmoved = None
    if tracker is not None:
        crossings, unmoved = root_tracking.starting_crossings(tracker, interval, start.y)

    stop_conditions = StopConditions(crossings, steady_test)
    goal = _goal(ivp, state, interval, stop_conditions, is_record, active)
    end, stop_conditions, steps = flow_of(options).integrate(interval, start, goal, options, step_log, stop_conditions)
    history = interval.field.delay_history
    if history is not None:
        history = history._replace(steps=steps, taken=end.control.accepted)
        field, now, y = stop_gradient((interval.with_field(delay_history=history).field, interval.time(end.s), end.y))
        now = stop_gradient(interval.model_time(now))
        delays = delays_of(field.model, field.layout, now, field.with_past(now, y))
        interval = interval.with_field(delay_history=history.with_segments(delays=delays))
    if tracker is None:
        return _Integrated(interval, start, end, stop_conditions, steps, None, None, jnp.asarray(False))

    assert crossings is not None and unmoved is not None and stop_conditions.crossings is not None
    fired = stop_conditions.crossings.fired & (end.control.status == 0)
    t = jnp.where(end.s == 1, interval.t1, jnp.minimum(interval.time(end.s), interval.t1))
    root = root_tracking.next_root(tracker, interval, t, end.y, fired, unmoved, end.control, options)
    at_root = jnp.any(fired)
    tracker = root_tracking.after_interval(tracker, interval, t, end.y, crossings, stop_conditions.crossings, root)
    return _Integrated(interval, start, end, stop_conditions, steps, root, tracker, at_root)


def _control_after(integrated: _Integrated, y: Vector) -> StepControlState:
    """With the failures that show only at the end of an interval. The next one starts from `y`."""
    end = integrated.end
    crossings, steady_test = integrated.stop_conditions
    control = end.control
    if steady_test is not None:
        at_root = crossings is not None and jnp.any(crossings.fired)
        ran_out = (control.status != 0) | ((end.s >= 1) & ~jnp.asarray(at_root))
        not_steady = steady_test.wanted & ran_out & (control.status != Status.SINGULAR)
        status = jnp.where(not_steady & (end.s > 0), code(Status.NO_STEADY_STATE), control.status)
        control = control._replace(status=status, dt=jnp.where(steady_test.wanted, 0.0, control.dt))
    if y is not end.y:
        cause = Status.NOT_FINITE if integrated.interval.field.mass is None else Status.SINGULAR
        control = control._replace(status=flag(control.status, ~jnp.all(jnp.isfinite(y)), cause))
    return control


def _with_breakpoint(
    ivp: IVP, history: DelayHistory, stop: Stop, before: Vector, after: Position, fired: Array, kinds: np.ndarray
) -> DelayHistory:
    """A jump of the state is a breakpoint of order 0, and a jump of `rhs` one of order 1."""
    kinked = bool(ivp.subject_model.varying) or stop.window is not None
    state_jumps = False if stop.jump is None else stop.jump.state >= 0
    without_jump = 1 if kinked else SMOOTH
    order = jnp.where(state_jumps, 0, without_jump)
    order = jnp.where(jnp.any(fired), SMOOTH, order)
    order = jnp.where(jnp.any(fired & (kinds == TRIGGER)), 0, jnp.where(jnp.any(fired & (kinds == SWITCH)), 1, order))
    past = past_of(stop.model)
    if past is not None:  # the modes of its comparisons are states
        order = jnp.where(jnp.any((after.y != before) & ~past.places), 0, order)
    up, down = fired[kinds == NEXT_BREAK], fired[kinds == LAST_BREAK]
    return with_break(history, after.t, order, up, down, past is None or past.in_rates)


def _iterate(
    ivp: IVP, options: Options, limits: _Limits | None, state: _LoopState, buffers: _Buffers, active: Array
) -> tuple[_LoopState, _Buffers]:
    """One interval, and the jump at its end. After a root, the same stop is still ahead."""
    index = ivp.index(state.stops_done)
    stop = ivp.stop(index, state.record)
    is_record = index < ivp.rows
    log = buffers.log
    interval = ivp.interval(stop, state.position, _delay_history(ivp, state, buffers, limits))
    integrated = _integrate_interval(ivp, options, state, interval, buffers.steps, is_record, active)
    interval, start, end, _, steps, root, tracker, at_root = integrated
    history = interval.field.delay_history
    if log is not None:
        replay = _replay_control(start.control, end.control)
        solved = IntervalSolution(start.y, end.y, end.s, replay, end.control.accepted)
        entry = LogEntry(
            index, state.record, state.position, solved, interval.field.modes, root, history and history.segments
        )
        log = write(log, state.iteration if limits is None else state.iteration % len(log.stop), entry)

    position = state_after_interval(ivp, stop, state.position, interval, end.y, end.s, root, options)
    control = _control_after(integrated, position.y)
    if not options.linear:
        control = control_after_jump(ivp, control, stop, interval, state.record, is_record, root, end.y, position)
    if tracker is not None and root is not None:
        control = select(at_root, after_root(control, interval, position.t, root.step, options), control)
        status = root_tracking.flag_failures(control.status, tracker, options)
        if log is not None and limits is None:
            status = flag(status, state.iteration >= len(log.stop) - 1, Status.MAX_FIRINGS)
        control = control._replace(status=status, excused=_STEPS_PER_FIRING * tracker.firings)
        if history is not None:
            history = _with_breakpoint(ivp, history, stop, end.y, position, root.fired, kinds_of(interval.field))

    failed = control.status != 0
    at_record = is_record & ~at_root
    position = position._replace(t=jnp.where(failed, stop_gradient(interval.time(end.s)), position.t))
    record = state.record + (at_record & ~failed)
    segments = breaks = None
    if history is not None:
        segments, breaks = history.segments, history.breaks
    after = _LoopState(
        state.iteration + 1, state.stops_done + ~at_root, record, position, at_record, control, tracker, segments
    )
    return after, _Buffers(write(buffers.ys, state.record, position.y), log, steps, breaks)


def _log_length(ivp: IVP, options: Options) -> int | None:
    """The room in the log, or None if it is a ring. Every gradient in reverse mode must clear it, so it is small."""
    model, stops = ivp.subject_model.at(0), len(ivp.event_table.time)
    if has_delays(model):
        return None
    kinds, roots = kinds_of(Field(model, None, ivp.layout, structure=ivp.structure)), 0
    if len(kinds):
        # Roots that coincide are one firing, but take an iteration each.
        per_firing = 2 if np.sum(kinds == TRIGGER) > 1 else 1
        roots = (options.max_firings + 1) * per_firing + len(kinds)
    if roots > _LONGEST_LOG:
        return None
    # Switches get room for 20 roots each, up to 2,000 in all, and for one at each knot of a table.
    return stops + 1 + roots + min(20 * ivp.structure.switches, 2000) + ivp.structure.knots


def _replay_control(start: StepControlState, end: StepControlState) -> StepControlState:
    """The control for integrating an interval again. Its tolerance and the time of its root are known by now."""
    sizes = None if end.sizes is None else Sizes(end.sizes.floor)
    return start._replace(sizes=sizes, approach=end.approach)


def _initial_loop_state(ivp: IVP, options: Options, log_length: int | None) -> tuple[_LoopState, _Buffers]:
    layout = ivp.layout
    model = ivp.subject_model.at(0)
    zero = jnp.zeros((), jnp.int32)
    parameters = select_leaves(ivp.subject_model, dynamic_positions(ivp.subject_model))[0]
    start = ivp.start._replace(y=depending_on(parameters, ivp.start.y))
    t, y, _ = start
    history = None
    if has_delays(model):
        history = DelayHistory.empty(t, y, delays_of(model, layout, t, y), ivp.span)
    field = ivp.interval(ivp.stop(zero, zero), ivp.start, history).field
    control = initial_control(ivp, field, options)
    tracker = RootTracker.start(field)
    steps = breaks = segments = None
    if history is not None:
        steps, breaks, segments = history.steps, history.breaks, history.segments
    buffers = _Buffers(buffer(y, ivp.rows + 1), None, steps, breaks)
    if log_length is not None:
        modes = root = None
        if tracker is not None:
            modes = tracker.modes
            root = Root(tracker.waiting, tracker.waiting, jnp.zeros(()), y)
        solved = IntervalSolution(y, y, jnp.zeros(()), _replay_control(control, control), zero)
        log = buffer(LogEntry(zero, zero, start, solved, modes, root, segments), log_length)
        buffers = buffers._replace(log=log, steps=steps or flow_of(options).empty_tape(y, options))
    return _LoopState(zero, zero, zero, start, jnp.asarray(True), control, tracker, segments), buffers


def _begun_as(initial: _LoopState, begun: Retry) -> _LoopState:
    return initial._replace(control=initial.control._replace(sizes=begun.sizes, solver_index=begun.solver_index))


def _with_retries(
    run: Callable[[_LoopState, _Buffers], tuple[_LoopState, _Buffers]],
    initial: _LoopState,
    empty: _Buffers,
    options: Options,
) -> tuple[_LoopState, _Buffers, Retry]:
    """`run`, as often as `retry` asks for it. The last result is how the last solve began."""
    first = Retry.first(initial.control)
    if initial.control.sizes is None and len(options.solvers) == 1:
        return *run(initial, empty), first

    def solve(
        state: tuple[_LoopState, Retry, Retry], buffers: _Buffers, active: Array
    ) -> tuple[tuple[_LoopState, Retry, Retry], _Buffers]:
        end, _, this = state
        if buffers.breaks is not None:  # the ring may have lost the start
            start = select(active, read(empty.breaks, 0), read(buffers.breaks, 0))
            buffers = buffers._replace(breaks=write(buffers.breaks, 0, start))
        end, buffers = run(select(active, _begun_as(initial, this), end), buffers)
        return (end, this, retry(this, end.control, options)), buffers

    (end, begun, _), buffers = repeat(lambda state: state[2].wanted, solve, (initial, first, first), empty)
    return end, buffers, begun


def _unfinished(ivp: IVP, state: _LoopState) -> Array:
    return (state.record < ivp.count) & (state.control.status == 0)


def _last_progress(ivp: IVP, end: _LoopState) -> Progress:
    return Progress(jnp.zeros(()), ivp.start.y, _replay_control(end.control, end.control))


def _forward_log(ivp: IVP, end: _LoopState, buffers: _Buffers) -> ForwardLog:
    assert buffers.log is not None
    history = _delay_history(ivp, end, buffers, _Limits(end.iteration, end.control.accepted))
    tape = None if isinstance(buffers.steps, Steps) else buffers.steps
    return ForwardLog(buffers.log, end.iteration, tape, _last_progress(ivp, end), history)


def forward_pass(
    ivp: IVP, options: Options, *, logged: bool = False
) -> tuple[States, Outcome, ForwardLog | Repeatable | None]:
    """The state at each record, NaN from a failure on; how the solve went; and if `logged`, what reverse mode needs."""
    initial = _initial_loop_state(ivp, options, _log_length(ivp, options) if logged else None)

    def loops() -> tuple[_LoopState, _Buffers, Retry]:
        iterate = functools.partial(_iterate, with_linear_solution(ivp) if options.linear else ivp, options, None)
        return _with_retries(functools.partial(repeat, functools.partial(_unfinished, ivp), iterate), *initial, options)

    end, buffers, begun = loops() if options.serial else in_lockstep(loops)
    report = ivp.report.then(Report(end.control.status, end.record, stop_gradient(end.position.t)))
    report = select(ivp.count > 0, report, report._replace(status=code(Status.SUCCESS)))
    rows = jnp.arange(ivp.rows)
    ys = nan_where((rows < ivp.count) & (rows >= end.record), buffers.ys[:-1])
    outcome = Outcome(report, end.control.accepted, end.control.rejected + begun.steps, end.control.sizes)
    if not logged:
        return ys, outcome, None
    if buffers.log is None:
        return ys, outcome, Repeatable(begun, _last_progress(ivp, end))
    return ys, outcome, _forward_log(ivp, end, buffers)


def replay(ivp: IVP, options: Options, begun: Retry, iterations: Array, steps: Array) -> ForwardLog:
    """Solve again, for at most so many iterations, and with delays so many steps. The log holds the latest ones."""
    initial, buffers = _initial_loop_state(ivp, options, _RING)

    def unfinished(state: _LoopState) -> Array:
        return _unfinished(ivp, state) & (state.iteration < iterations) & (state.control.accepted < steps)

    iterate = functools.partial(_iterate, ivp, options, _Limits(iterations, steps))
    return _forward_log(ivp, *repeat(unfinished, iterate, _begun_as(initial, begun), buffers))
