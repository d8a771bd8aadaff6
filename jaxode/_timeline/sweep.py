"""The loop over a schedule: flow to the next moment, jump, store the state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.status import Report, Status, flag, poisoned
from .._core.trees import buffer, frozen, read, select, write
from .._flows.field import Field, Vector, along_probe, magnitude
from .._flows.options import Options
from .._flows.stepping import Pace, advance
from .._model.data import Subject
from .agenda import Agenda, agenda_of, merged
from .course import Course
from .schedule import Jumps, schedule_of


class Outcome(NamedTuple):
    report: Report
    accepted: Array
    rejected: Array


class _Cursor(NamedTuple):
    moment: Array  # how many are done
    record: Array  # the next one, whose model is in force
    t: Array
    y: Vector
    inflow: Vector | None
    tied: Array  # whether `t` is the time of a record
    pace: Pace
    ys: Float[Array, "rows n"]


def _jump(jump: Jumps, y: Vector, inflow: Vector | None, probe: Vector) -> tuple[Vector, Vector | None, Vector]:
    here = jnp.arange(len(y)) == jump.state
    after = jnp.where(here, (y if jump.scale is None else jump.scale * y) + jump.shift, y)
    if inflow is not None:
        inflow = jnp.where(here, inflow + jump.inflow, inflow)
    # A jump that changes nothing still has a derivative, so it must move the probe.
    return after, inflow, jnp.where(here, probe + frozen(magnitude(after)), probe)


def states(
    course: Course, subject: Subject, agenda: Agenda | None, options: Options, *, exact_ties: bool = True
) -> tuple[Float[Array, "rows n"], Outcome]:
    """The state at each record, NaN from a failure on.

    With `exact_ties`, records with equal times are one instant, and no step is taken between them.
    """
    layout, first, rows = course.layout, course.at(0), len(subject.records.time)
    schedule, report = schedule_of(course, subject, merged(agenda_of(first.events(), layout), agenda))

    def leg(cursor: _Cursor) -> _Cursor:
        index = cursor.moment if schedule.order is None else read(schedule.order, cursor.moment)
        time, is_record = read(schedule.time, index), index < rows
        field = Field(course.at(cursor.record), cursor.inflow, layout)
        pace = cursor.pace._replace(status=flag(cursor.pace.status, ~(time >= cursor.t), Status.BAD_TIME))
        skip = exact_ties & cursor.tied & is_record & (time == cursor.t)
        t, y, pace = advance(field, cursor.t, time, cursor.y, pace, options, skip)
        inflow = cursor.inflow
        if schedule.jumps is not None:
            y, inflow, probe = _jump(read(schedule.jumps, index), y, inflow, pace.probe)
            pace = pace._replace(probe=probe)
        record = cursor.record + (is_record & (pace.status == 0))
        return _Cursor(cursor.moment + 1, record, t, y, inflow, is_record, pace, write(cursor.ys, cursor.record, y))

    y0 = layout.flatten(first.initial(), "initial")
    probe = along_probe(lambda model, _: layout.flatten(model.initial(), "initial"), first, None, None)
    inflow = None if schedule.jumps is None or schedule.jumps.inflow is None else jnp.zeros_like(y0)
    zero = jnp.zeros((), jnp.int32)
    pace = Pace.start(probe)._replace(status=report.status)
    start = _Cursor(zero, zero, subject.t0, y0, inflow, jnp.asarray(True), pace, buffer(y0, rows))
    end = lax.while_loop(lambda cursor: (cursor.record < subject.count) & (cursor.pace.status == 0), leg, start)
    report = report.then(Report(end.pace.status, end.record, frozen(end.t)))
    report = select(subject.count > 0, report, report._replace(status=zero))
    ys = poisoned(subject.present & (jnp.arange(rows) >= end.record), end.ys)
    return ys, Outcome(report, end.pace.accepted, end.pace.rejected)
