"""Every moment at which the timeline stops, and their order.

Records come first in the table, one moment each. Lagged doses, the ends of infusions and events follow. At equal
times those come before the records, in the order given, except that a dose without lag keeps its record's place.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.status import Report, Status, code, flag
from .._core.trees import frozen, read, select
from .._model.records import Subject
from .agenda import Agenda
from .course import Course
from .doses import Delivery, deliver, has_lag, recorded_doses


class Jumps(NamedTuple):
    """`y[state] = scale * y[state] + shift`, and a change of the inflow. None stands for no change at any moment."""

    state: Int[Array, " moments"]  # -1 for none
    scale: Float[Array, " moments"] | None
    shift: Float[Array, " moments"]
    inflow: Float[Array, " moments"] | None


class Schedule(NamedTuple):
    time: Float[Array, " moments"]
    jumps: Jumps | None
    order: Int[Array, " moments"] | None  # None if the table is sorted already


class _Group(NamedTuple):
    time: Array
    tiebreak: Array
    active: Bool[Array, " moments"]
    jumps: Jumps


def _group(time: Array, tiebreak: Any, active: Any, state: Any, scale: Any, shift: Any, inflow: Any) -> _Group:
    fill = lambda value, dtype: jnp.broadcast_to(jnp.asarray(value, dtype), time.shape)  # noqa: E731
    jumps = Jumps(fill(state, jnp.int32), fill(scale, float), fill(shift, float), fill(inflow, float))
    return _Group(time, fill(tiebreak, jnp.int32), fill(active, bool), jumps)


def _infusion_ends(start: Array, tiebreak: Array, active: Array, state: Array, dose: Delivery) -> _Group:
    tiebreak = jnp.where(dose.duration > 0, -1, tiebreak)
    return _group(start + dose.duration, tiebreak, active & dose.infused, state, 1, 0, -dose.inflow)


def _first_failure(failed: Array, status: Status, time: Array) -> Report:
    record = jnp.argmax(failed).astype(jnp.int32)
    return Report(flag(code(Status.SUCCESS), jnp.any(failed), status), record, frozen(read(time, record)))


def _record_groups(course: Course, subject: Subject) -> tuple[list[_Group], list[Report]]:
    records, present, layout = subject.records, subject.present, course.layout
    time, place = records.time, 2 * np.arange(len(records.time))
    if records.dosing is None:
        return [_group(time, place + 1, present, -1, 1, 0, 0)], []
    doses, given = recorded_doses(records, layout), records.dosing.given & present
    dose = course.map(lambda model, row: deliver(model, layout, row), doses)
    state = jnp.where(given, doses.state, -1)
    start, tiebreak = time + dose.lag, jnp.where(dose.lag > 0, -1, place)
    if has_lag(course.at(0)):
        arrivals = _group(start, tiebreak, given, state, 1, dose.bolus, dose.inflow)
        groups = [_group(time, place + 1, present, -1, 1, 0, 0), arrivals]
    else:
        groups = [_group(time, place + 1, present, state, 1, dose.bolus, dose.inflow)]
    if records.features.infusions:
        groups.append(_infusion_ends(start, place + 1, given, state, dose))
    return groups, [
        _first_failure(given & (doses.state >= layout.size), Status.BAD_COMPARTMENT, time),
        _first_failure(given & ~dose.valid, Status.BAD_DOSE, time),
    ]


def _agenda_groups(course: Course, subject: Subject, agenda: Agenda) -> tuple[list[_Group], list[Report]]:
    doses, layout, model = agenda.doses, course.layout, course.at(0)
    dose = jax.vmap(lambda row: deliver(model, layout, row))(doses)
    lag, bolus = select(agenda.routed, (dose.lag, dose.bolus), (jnp.zeros(()), doses.amount))
    start = doses.time + lag
    groups = [_group(start, -1, True, doses.state, agenda.scale, bolus, dose.inflow)]
    if agenda.infusions:
        groups.append(_infusion_ends(start, jnp.asarray(-1), agenda.routed, doses.state, dose))
    reports = [
        _first_failure(agenda.routed & ~dose.valid, Status.BAD_DOSE, doses.time),
        _first_failure(~(start >= subject.t0), Status.BAD_TIME, start),
    ]
    return groups, [report._replace(record=jnp.asarray(-1, jnp.int32)) for report in reports]


def _sorted(time: Array, tiebreak: Array) -> Int[Array, " moments"]:
    index = jnp.arange(len(time), dtype=jnp.int32)
    if len(time) > 48:
        return lax.sort((time, tiebreak, index), num_keys=3)[2]
    # Counting is as fast for a short table, and unlike a sort it stays inside an enclosing kernel.
    earlier = index[None] < index[:, None]
    for key in (tiebreak, time):
        earlier = (key[None] < key[:, None]) | ((key[None] == key[:, None]) & earlier)
    rank = jnp.sum(earlier, axis=1, dtype=jnp.int32)
    return jnp.sum(jnp.where(rank[None] == index[:, None], index[None], 0), axis=1, dtype=jnp.int32)


def schedule_of(course: Course, subject: Subject, agenda: Agenda | None) -> tuple[Schedule, Report]:
    """The subject's moments, and what is wrong with them, if anything."""
    features = subject.records.features
    groups, reports = _record_groups(course, subject)
    if agenda is not None:
        more_groups, more_reports = _agenda_groups(course, subject, agenda)
        groups, reports = groups + more_groups, reports + more_reports
    report = Report(code(Status.SUCCESS), jnp.zeros((), jnp.int32), frozen(subject.t0))
    for later in reports:
        report = report.then(later)
    table = jax.tree.map(lambda *parts: jnp.concatenate(parts), *groups)
    order = _sorted(jnp.where(table.active, frozen(table.time), jnp.inf), table.tiebreak) if len(groups) > 1 else None
    infusions = features.infusions or (agenda is not None and agenda.infusions)
    jumps = table.jumps._replace(
        scale=table.jumps.scale if agenda is not None else None, inflow=table.jumps.inflow if infusions else None
    )
    return Schedule(table.time, jumps if subject.records.dosing is not None or agenda is not None else None, order), report
