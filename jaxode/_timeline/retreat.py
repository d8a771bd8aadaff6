"""The sweep in reverse: from cotangents of the stored states to those of the plan, with any reverse method."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.loops import repeat
from .._core.status import Status, code
from .._core.trees import accumulate, add, focus, read, select, zeros_like
from .._flows import backsolve, reverse
from .._flows.adjoint import continuous_step
from .._flows.field import Leg
from .._flows.options import Options
from .._flows.pullback import Adjoint, Retreat, booked, pull
from .._flows.tape import Spool, discrete_step, rewind
from .plan import Moment, Plan, Position, arrive, consistent
from .sweep import Entry, States, Trace


class Wanted(NamedTuple):
    """Which cotangents to work out."""

    model: tuple[int, ...]  # positions of leaves
    times: bool


class _Inputs(NamedTuple):
    """What one turn reads besides the state. None stands for what is absent or not wanted."""

    model: list[Array]
    time: Array | None
    jump: Any
    t: Array | None
    inflow: Array | None


class _Cursor(NamedTuple):
    turn: Array
    position: Position  # its cotangent
    ledger: Array | None
    dt: Array
    status: Array


class _Store(NamedTuple):
    model: list[Array]
    time: Array | None
    jumps: Any
    spool: Spool | None


def _floats(tree: Any) -> Any:
    return eqx.filter(tree, eqx.is_inexact_array)


def _flow_back(way: Retreat, adjoint: Adjoint, spool: Spool | None, options: Options) -> tuple[Adjoint, Spool | None]:
    if spool is None:
        return (reverse if options.derivative == "reverse" else backsolve).retreat(way, adjoint, options), None
    return rewind(continuous_step if options.derivative == "adjoint" else discrete_step, way, adjoint, spool, options)


def _turn_back(
    plan: Plan, entry: Entry, wanted: Wanted, cursor: _Cursor, spool: Spool | None, options: Options
) -> tuple[Adjoint, Spool | None]:
    moment, passage = plan.moment(entry.moment, entry.record), entry.passage
    leaves, model_of = focus(moment.model, wanted.model)
    time, t = (moment.time, entry.position.t) if wanted.times else (None, None)
    inputs = _Inputs(leaves, time, _floats(moment.jump), t, entry.position.inflow)

    def opened(inputs: _Inputs) -> tuple[Moment, Position, Leg]:
        time, t = (inputs.time, inputs.t) if wanted.times else (moment.time, entry.position.t)
        assert time is not None and t is not None
        moved = Moment(model_of(inputs.model), time, eqx.combine(inputs.jump, moment.jump), moment.window)
        position = Position(t, entry.position.y, inputs.inflow)
        return moved, position, plan.leg(moved, position, None, entry.modes)

    def arrival(inputs: _Inputs, y: Array) -> Position:
        return arrive(plan, *opened(inputs), y, passage.reach, entry.root, options)

    def departure(inputs: _Inputs, y: Array) -> Array:
        return consistent(opened(inputs)[2], opened(inputs)[2].t0, y, options)

    adjoint = Adjoint(cursor.position.y, zeros_like(inputs), cursor.ledger, cursor.dt, cursor.status)
    adjoint = pull(arrival, inputs, passage.y1, cursor.position, adjoint)
    adjoint, spool = _flow_back(Retreat(lambda inputs: opened(inputs)[2], inputs, passage), adjoint, spool, options)
    return adjoint if moment.model.mass() is None else pull(
        departure, inputs, entry.position.y, adjoint.y, adjoint
    ), spool


def retreat(
    plan: Plan, ys: States, trace: Trace, cotangent: States, wanted: Wanted, options: Options
) -> tuple[Plan, Array | None, Array]:
    """The cotangent of the plan's float leaves, that of the ledger, and the status of the way back."""
    ledger, cotangent = booked(zeros_like(options.ledger), ys, cotangent)
    varying = [position in plan.course.varying for position in wanted.model]

    def turn(cursor: _Cursor, store: _Store, active: Array) -> tuple[_Cursor, _Store]:
        entry = read(trace.log, jnp.maximum(cursor.turn - 1, 0))
        entry = entry._replace(passage=entry.passage._replace(reach=jnp.where(active, entry.passage.reach, 0.0)))
        stored = (entry.moment < plan.rows) & (entry.root is None or ~jnp.any(entry.root.fired))
        y = cursor.position.y + jnp.where(stored, read(cotangent, entry.record), 0.0)
        adjoint, spool = _turn_back(
            plan, entry, wanted, cursor._replace(position=cursor.position._replace(y=y)), store.spool, options
        )
        by: _Inputs = select(active, adjoint.inputs, zeros_like(adjoint.inputs))
        model = [
            accumulate(total, plan.in_force(entry.record), part) if by_record else add(total, part)
            for total, part, by_record in zip(store.model, by.model, varying, strict=True)
        ]
        time, jumps = accumulate((store.time, store.jumps), entry.moment, (by.time, by.jump))
        position = Position(cursor.position.t if by.t is None else by.t, adjoint.y, by.inflow)
        cursor = _Cursor(cursor.turn - 1, position, adjoint.ledger, adjoint.dt, adjoint.status)
        return cursor, _Store(model, time, jumps, spool)

    zeros = zeros_like(_floats(plan))
    leaves = focus(plan.course.model, wanted.model)[0]
    spool = None if trace.tape is None else Spool.of(trace.tape, trace.end)
    store = _Store(zeros_like(leaves), zeros.schedule.time if wanted.times else None, zeros.schedule.jumps, spool)
    turns = jnp.where(trace.end.pace.status == 0, trace.turns, 0)
    start = _Cursor(turns, zeros.start, ledger, jnp.full((), jnp.inf), code(Status.SUCCESS))
    end, store = repeat(lambda cursor: (cursor.turn > 0) & (cursor.status == 0), turn, start, store)
    by_model = jax.tree.map(lambda x: jnp.zeros_like(x) if eqx.is_inexact_array(x) else 0, plan.course.model)
    by_model = _floats(focus(by_model, wanted.model)[1](store.model))
    schedule = zeros.schedule._replace(
        time=zeros.schedule.time if store.time is None else store.time, jumps=store.jumps
    )
    by_plan = eqx.tree_at(lambda p: (p.course.model, p.schedule, p.start), zeros, (by_model, schedule, end.position))
    return by_plan, end.ledger, end.status
