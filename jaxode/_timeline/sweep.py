"""The loop over a schedule: flow to the next moment, or to a root before it; jump; store the state."""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.loops import repeat
from .._core.status import Report, Status, code, flag, poisoned
from .._core.trees import buffer, frozen, select, write
from .._flows import forward
from .._flows.control import Pace
from .._flows.field import Leg, Probed, along_probe, delays_of, magnitude
from .._flows.options import Options
from .._flows.past import SMOOTH, Breaks, Marks, Past, with_break
from .._flows.pullback import Passage
from .._flows.rest import Rest
from .._flows.roots import Crossings, conditions, rearmed
from .._flows.stepping import Lookout, Progress, Tape, march
from .._model.model import DelayModel, guard_count, start_of, triggers_of
from .plan import Moment, Plan, Position, arrive, consistent, is_endless

States = Float[Array, "rows n"]


class Outcome(NamedTuple):
    report: Report
    accepted: Array
    rejected: Array


class Entry(NamedTuple):
    """One turn of the loop, as a reverse sweep needs it."""

    moment: Array
    record: Array
    position: Position
    passage: Passage
    fired: Array | None


class Trace(NamedTuple):
    """What a forward sweep leaves for a reverse one."""

    log: Entry
    turns: Array
    tape: Tape | None
    end: Progress


class _Watch(NamedTuple):
    """How the last leg left the conditions."""

    crossings: Crossings
    values: Array
    firings: Array


class _Cursor(NamedTuple):
    turn: Array
    done: Array  # how many moments
    record: Array  # the next one
    position: Position
    tied: Array  # whether the time is that of a record
    pace: Pace
    watch: _Watch | None
    marks: Marks | None


class _Store(NamedTuple):
    """Each buffer has a spare row, for the members of a `vmap` that have finished."""

    ys: States
    log: Entry | None
    steps: Any  # a tape, or the steps of the past
    breaks: Breaks | None


def _flow(
    leg: Leg, start: Progress, goal: Array, lookout: Lookout, steps: Any, options: Options
) -> tuple[Progress, Lookout, Any]:
    if not options.uses_diffrax:
        return march(leg, start, goal, options, steps, lookout)
    pace = start.pace
    if lookout != (None, None):  # diffrax cannot tell where such a leg ends, so jaxode's loop goes ahead
        scout, lookout, _ = march(*frozen((leg, start)), goal, options, None, lookout)
        goal, pace = scout.s, pace._replace(status=scout.pace.status)
    return forward.advance(leg, start.y, pace, goal, options, diffrax.ForwardMode()), lookout, None


def _setting_out(plan: Plan, cursor: _Cursor, moment: Moment, leg: Leg, options: Options) -> tuple[Progress, Lookout]:
    y, pace, watch = consistent(leg, leg.t0, cursor.position.y, options), cursor.pace, cursor.watch
    status = flag(pace.status, ~((leg.length >= 0) & (leg.length < jnp.inf)), Status.BAD_TIME)
    status = status if y is cursor.position.y else flag(status, ~jnp.all(jnp.isfinite(y)), Status.SINGULAR)
    pace, rest = pace._replace(status=status), None
    if plan.rests:
        rest = Rest.start(is_endless(cursor.position.t, moment.time), Probed(frozen(y), pace.probe))
        pace = pace._replace(dt=jnp.where(rest.wanted & (pace.dt == 0), 1e-3, pace.dt))
    crossings = None if watch is None else rearmed(leg, leg.t0, y, watch.values, watch.crossings)
    return Progress(jnp.zeros(()), y, pace), Lookout(crossings, rest)


def _pace_after(leg: Leg, end: Progress, lookout: Lookout, y: Array) -> Pace:
    """The pace for the next leg, which starts from `y`."""
    pace, (crossings, rest) = end.pace, lookout
    if rest is not None:
        early = crossings is not None and jnp.any(crossings.fired)
        restless = (
            rest.wanted & ((pace.status != 0) | ((end.s >= 1) & ~jnp.asarray(early))) & (pace.status != Status.SINGULAR)
        )
        status = jnp.where(restless & (end.s > 0), code(Status.NO_STEADY_STATE), pace.status)
        pace = pace._replace(status=status, dt=jnp.where(rest.wanted, 0.0, pace.dt))
    if y is not end.y:
        pace = pace._replace(
            status=flag(
                pace.status, ~jnp.all(jnp.isfinite(y)), Status.NOT_FINITE if leg.field.mass is None else Status.SINGULAR
            )
        )
    return pace


def _kick(moment: Moment, before: Array, after: Array, early: Array) -> Array:
    """A jump moves the probe. So does one that changes nothing, since it still has a derivative."""
    touched = jnp.abs(after - before) > 1e-3 * jnp.abs(after)
    if moment.jump is not None:
        touched |= (jnp.arange(len(after)) == moment.jump.state) & ~early
    return jnp.where(touched, frozen(magnitude(after)), 0.0)


def _remember(plan: Plan, past: Past, moment: Moment, t: Array, fired: Array) -> Past:
    by_trigger, up, down = jnp.split(
        fired, [len(fired) - 2 * len(past.marks.segment), len(fired) - len(past.marks.segment)]
    )
    kinked = bool(plan.course.varying) or moment.window is not None
    order = jnp.where(moment.jump is not None and moment.jump.state >= 0, 0, 1 if kinked else SMOOTH)
    order = jnp.where(jnp.any(by_trigger), 0, jnp.where(jnp.any(fired), SMOOTH, order))
    return with_break(past, t, order, up, down)


def _turn(plan: Plan, options: Options, cursor: _Cursor, store: _Store, active: Array) -> tuple[_Cursor, _Store]:
    index, watch = plan.index(cursor.done), cursor.watch
    moment, is_record = plan.moment(index, cursor.record), index < plan.rows
    past = cursor.marks and store.breaks and Past(store.steps, store.breaks, cursor.marks, cursor.pace.accepted)
    leg = plan.leg(moment, cursor.position, past)
    start, lookout = _setting_out(plan, cursor, moment, leg, options)
    goal = jnp.where(~active | (plan.exact_ties & cursor.tied & is_record & (leg.length == 0)), 0.0, 1.0)
    end, lookout, steps = _flow(leg, start, goal, lookout, store.steps, options)
    fired = None if lookout.crossings is None else lookout.crossings.fired & (end.pace.status == 0)
    early, log = jnp.asarray(False) if fired is None else jnp.any(fired), store.log
    if log is not None:
        passage = Passage(start.y, end.y, end.s, start.pace, end.pace.accepted)
        log = write(log, cursor.turn, Entry(index, cursor.record, cursor.position, passage, fired))
    if past is not None:
        past = past._replace(steps=steps, taken=end.pace.accepted)
        leg = leg.with_field(past=past)
    position = arrive(plan, moment, cursor.position, leg, end.y, end.s, fired, options)
    pace = _pace_after(leg, end, lookout, position.y)
    own = len(triggers_of(moment.model)) + guard_count(moment.model)
    if moment.jump is not None or own or position.y is not end.y:
        by_trigger = jnp.asarray(False) if fired is None else jnp.any(fired[:own])
        pace = pace._replace(probe=pace.probe + _kick(moment, end.y, position.y, early))
        watch = watch and watch._replace(firings=watch.firings + by_trigger)
    if watch is not None and lookout.crossings is not None:
        t = jnp.where(early, jnp.minimum(leg.time(end.s), leg.t1), jnp.where(end.s == 1, leg.t1, leg.time(end.s)))
        watch = _Watch(lookout.crossings, conditions(*frozen((leg.field, leg.seen(t), end.y))), watch.firings)
        pace = pace._replace(status=flag(pace.status, watch.firings > options.max_firings, Status.MAX_FIRINGS))
    if past is not None and fired is not None:
        past = _remember(plan, past, moment, position.t, fired)
    failed, arrived = pace.status != 0, is_record & ~early
    position = position._replace(t=jnp.where(failed, frozen(leg.time(end.s)), position.t))
    record, marks = cursor.record + (arrived & ~failed), past and past.marks
    after = _Cursor(cursor.turn + 1, cursor.done + ~early, record, position, arrived, pace, watch, marks)
    return after, _Store(write(store.ys, cursor.record, position.y), log, steps, past and past.breaks)


def _beginning(plan: Plan, options: Options, traced: bool) -> tuple[_Cursor, _Store]:
    layout, model, (t, y, _), zero = plan.layout, plan.course.at(0), plan.start, jnp.zeros((), jnp.int32)
    probe = along_probe(lambda model, _: layout.flatten(start_of(model, frozen(t)), "initial"), model, None, None)
    pace = Pace.start(probe, options)._replace(status=plan.report.status)
    past = Past.empty(t, y, len(delays_of(model, layout, t, y))) if isinstance(model, DelayModel) else None
    count, watch = len(triggers_of(model)) + guard_count(model) + (2 * len(past.marks.segment) if past else 0), None
    if count:
        watch = _Watch(
            Crossings(jnp.zeros(count), jnp.zeros(count), jnp.zeros(count, bool)), jnp.full(count, jnp.nan), zero
        )
    store = _Store(buffer(y, plan.rows + 1), None, past and past.steps, past and past.breaks)
    if traced:
        entry = Entry(zero, zero, plan.start, Passage(y, y, jnp.zeros(()), pace, zero), watch and watch.crossings.fired)
        log = buffer(entry, len(plan.schedule.time) + 1 + (options.max_firings + 1 if count else 0))
        store = store._replace(log=log, steps=None if options.uses_diffrax else Tape.empty(y))
    return _Cursor(zero, zero, zero, plan.start, jnp.asarray(True), pace, watch, past and past.marks), store


def sweep(plan: Plan, options: Options, *, traced: bool = False) -> tuple[States, Outcome, Trace | None]:
    """The state at each record, NaN from a failure on."""
    end, store = repeat(
        lambda cursor: (cursor.record < plan.count) & (cursor.pace.status == 0),
        lambda cursor, store, active: _turn(plan, options, cursor, store, active),
        *_beginning(plan, options, traced),
    )
    report = plan.report.then(Report(end.pace.status, end.record, frozen(end.position.t)))
    report, rows = select(plan.count > 0, report, report._replace(status=code(Status.SUCCESS))), jnp.arange(plan.rows)
    ys = poisoned((rows < plan.count) & (rows >= end.record), store.ys[:-1])
    last = Progress(jnp.zeros(()), plan.start.y, end.pace)
    return (
        ys,
        Outcome(report, end.pace.accepted, end.pace.rejected),
        store.log and Trace(store.log, end.turn, store.steps, last),
    )
