"""All that a sweep needs, and the two differentiable halves of one turn: setting out on a leg, and arriving."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._core.autodiff import is_moving
from .._core.status import Report
from .._core.trees import read
from .._flows.field import Field, Leg, Vector
from .._model.records import Subject
from .._model.layout import Layout
from .._model.model import Model
from .agenda import Agenda, agenda_of, merged
from .course import Course
from .schedule import Jumps, Schedule, schedule_of


class Position(NamedTuple):
    t: Array
    y: Vector
    inflow: Vector | None


class Moment(NamedTuple):
    """One row of the schedule, with the model in force until then."""

    model: Model
    time: Array
    jump: Jumps | None


class Plan(eqx.Module):
    course: Course
    schedule: Schedule
    start: Position
    count: Array  # of the subject's records
    exact_ties: Array  # whether records with equal times are one instant, so that no step is needed between them
    report: Report
    layout: Layout = eqx.field(static=True)
    rows: int = eqx.field(static=True)

    def index(self, turn: Array) -> Array:
        return turn if self.schedule.order is None else read(self.schedule.order, turn)

    def moment(self, index: Array, record: Array) -> Moment:
        return Moment(self.course.at(record), *read((self.schedule.time, self.schedule.jumps), index))


def plan_of(course: Course, subject: Subject, agenda: Agenda | None) -> Plan:
    layout, first = course.layout, course.at(0)
    schedule, report = schedule_of(course, subject, merged(agenda_of(first.events(), layout), agenda))
    y = layout.flatten(first.initial(), "initial")
    inflow = None if schedule.jumps is None or schedule.jumps.inflow is None else jnp.zeros_like(y)
    exact_ties = ~is_moving((subject.t0, subject.records.time))
    start = Position(subject.t0, y, inflow)
    return Plan(course, schedule, start, subject.count, exact_ties, report, layout, len(subject.records.time))


def leg_to(moment: Moment, position: Position, layout: Layout) -> Leg:
    return Leg(Field(moment.model, position.inflow, layout), position.t, moment.time)


def arrive(moment: Moment, position: Position, y: Vector) -> Position:
    """Where the timeline stands after a leg from `position` has ended in `y`, and the moment's jump is made."""
    jump, inflow = moment.jump, position.inflow
    if jump is not None:
        here = jnp.arange(len(y)) == jump.state
        y = jnp.where(here, (y if jump.scale is None else jump.scale * y) + jump.shift, y)
        inflow = None if inflow is None else jnp.where(here, inflow + jump.inflow, inflow)
    return Position(moment.time, y, inflow)
