"""The loop over a schedule: flow to the next moment, jump, store the state."""

from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.loops import repeat
from .._core.status import Report, Status, flag, poisoned
from .._core.trees import buffer, frozen, select, write
from .._flows import forward
from .._flows.control import Pace
from .._flows.field import along_probe, magnitude
from .._flows.options import Options
from .._flows.pullback import Passage
from .._flows.stepping import Progress, Tape, march
from .plan import Plan, Position, arrive, leg_to

States = Float[Array, "rows n"]


class Outcome(NamedTuple):
    report: Report
    accepted: Array
    rejected: Array


class Entry(NamedTuple):
    """One turn of the loop, as a reverse sweep needs it."""

    index: Array
    record: Array
    t: Array
    inflow: Array | None
    passage: Passage


class Trace(NamedTuple):
    """What a forward sweep leaves for a reverse one."""

    log: Entry
    turns: Array
    tape: Tape | None
    end: Progress


class _Cursor(NamedTuple):
    turn: Array
    record: Array  # the next one, whose model is in force
    position: Position
    tied: Array  # whether the time is that of a record
    pace: Pace


class _Store(NamedTuple):
    """Each buffer has a spare row, for the members of a `vmap` that have finished."""

    ys: States
    log: Entry | None
    tape: Tape | None


def _turn(plan: Plan, options: Options, cursor: _Cursor, store: _Store, active: Array) -> tuple[_Cursor, _Store]:
    index, position = plan.index(cursor.turn), cursor.position
    moment, is_record = plan.moment(index, cursor.record), index < plan.rows
    leg = leg_to(moment, position, plan.layout)
    pace = cursor.pace._replace(status=flag(cursor.pace.status, ~(leg.length >= 0), Status.BAD_TIME))
    goal = jnp.where(~active | (plan.exact_ties & cursor.tied & is_record & (leg.length == 0)), 0.0, 1.0)
    if options.uses_diffrax:
        end, tape = forward.advance(leg, position.y, pace, goal, options, diffrax.ForwardMode()), None
    else:
        end, tape = march(leg, Progress(jnp.zeros(()), position.y, pace), goal, options, store.tape)
    log, failed = store.log, end.pace.status != 0
    if log is not None:
        passage = Passage(position.y, end.y, end.s, pace, end.pace.accepted)
        log = write(log, cursor.turn, Entry(index, cursor.record, position.t, position.inflow, passage))
    position, pace = arrive(moment, position, end.y), end.pace
    if moment.jump is not None:
        # A jump that changes nothing still has a derivative, so it must move the probe.
        kick = jnp.where(jnp.arange(plan.layout.size) == moment.jump.state, frozen(magnitude(position.y)), 0.0)
        pace = pace._replace(probe=pace.probe + kick)
    position = position._replace(t=jnp.where(failed, frozen(leg.time(end.s)), position.t))
    after = _Cursor(cursor.turn + 1, cursor.record + (is_record & ~failed), position, is_record, pace)
    return after, _Store(write(store.ys, cursor.record, position.y), log, tape)


def sweep(plan: Plan, options: Options, *, traced: bool = False) -> tuple[States, Outcome, Trace | None]:
    """The state at each record, NaN from a failure on."""
    layout, (t, y, inflow), zero = plan.layout, plan.start, jnp.zeros((), jnp.int32)
    probe = along_probe(lambda model, _: layout.flatten(model.initial(), "initial"), plan.course.at(0), None, None)
    pace = Pace.start(probe, options)._replace(status=plan.report.status)
    store = _Store(buffer(y, plan.rows + 1), None, None)
    if traced:
        entry = Entry(zero, zero, t, inflow, Passage(y, y, jnp.zeros(()), pace, zero))
        tape = None if options.uses_diffrax else Tape.empty(y)
        store = store._replace(log=buffer(entry, len(plan.schedule.time) + 1), tape=tape)
    end, store = repeat(
        lambda cursor: (cursor.record < plan.count) & (cursor.pace.status == 0),
        lambda cursor, store, active: _turn(plan, options, cursor, store, active),
        _Cursor(zero, zero, plan.start, jnp.asarray(True), pace),
        store,
    )
    report = plan.report.then(Report(end.pace.status, end.record, frozen(end.position.t)))
    report = select(plan.count > 0, report, report._replace(status=zero))
    rows = jnp.arange(plan.rows)
    ys = poisoned((rows < plan.count) & (rows >= end.record), store.ys[:-1])
    trace = None if store.log is None else Trace(store.log, end.turn, store.tape, Progress(jnp.zeros(()), y, end.pace))
    return ys, Outcome(report, end.pace.accepted, end.pace.rejected), trace
