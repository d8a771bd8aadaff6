"""All that a sweep needs, and the differentiable parts of one turn: setting out on a leg, and arriving."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.status import Report
from .._core.trees import add, frozen, read, select
from .._flows.field import Field, Leg, Vector
from .._flows.firing import Root, at_root, effects
from .._flows.mass import root_near
from .._flows.options import Options
from .._flows.past import Past
from .._flows.rest import at_rest, endless_length
from .._flows.switches import Structure
from .._model.layout import Layout
from .._model.model import Guarded, Model
from .._solvers.linear import times
from .._solvers.sparse import Sparsity
from .course import Course
from .schedule import Jumps, Schedule, margin

T = TypeVar("T")


class Position(NamedTuple):
    t: Array
    y: Vector
    inflow: Vector | None


class Moment(NamedTuple):
    """One row of the schedule, with the model in force until then."""

    model: Model
    time: Array
    jump: Jumps | None
    window: Array | None


class Plan(eqx.Module):
    course: Course
    schedule: Schedule
    start: Position
    count: Array  # of the subject's records
    exact_ties: Array  # whether records with equal times are one instant, so that no step is needed between them
    report: Report
    span: Array  # of its finite times, without a derivative
    layout: Layout = eqx.field(static=True)
    sparsity: Sparsity | None = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    rests: bool = eqx.field(static=True, default=False)
    carry_forward: bool = eqx.field(static=True, default=False)

    def index(self, turn: Array) -> Array:
        return turn if self.schedule.order is None else read(self.schedule.order, turn)

    def in_force(self, record: Array) -> Array:
        """The record whose model holds on the way to `record`."""
        return jnp.maximum(record - 1, 0) if self.carry_forward else record

    def moment(self, index: Array, record: Array) -> Moment:
        return Moment(self.course.at(self.in_force(record)), *read(self.schedule[:3], index))

    def leg(self, moment: Moment, position: Position, past: Past | None = None, modes: Array | None = None) -> Leg:
        """From minus infinity, the model's clock stands just before the moment. After infinity, it is set to it."""
        field = Field(moment.model, position.inflow, self.layout, self.sparsity, past, self.structure, modes)
        t0, t1, window, endless = position.t, moment.time, moment.window, False
        if moment.jump is not None and moment.jump.restart is not None:
            t1 = jnp.where(moment.jump.restart.clears, t0, t1)  # what is about to be cleared need not be solved
        if self.rests:
            t0 = jnp.where(t0 == jnp.inf, t1, t0)
            before = frozen(jnp.where(jnp.isfinite(t1), t1 - margin(t1), 0.0))
            window = jnp.where(t0 == -jnp.inf, before, jnp.array([-jnp.inf, jnp.inf]) if window is None else window)
            endless, start = is_endless(t0, t1), jnp.where(jnp.isfinite(t0), t0, 0.0)
            t0, t1 = (
                start,
                jnp.where(endless, start + endless_length(), jnp.where(jnp.isinf(t1) & (t1 == t0), start, t1)),
            )
        return Leg(field, t0, t1, window, endless)


def is_endless(t0: Array, t1: Array) -> Array:
    return (t0 < t1) & (jnp.isinf(t0) | jnp.isinf(t1))


def consistent(leg: Leg, t: Array, y: Vector, options: Options) -> Vector:
    """For a DAE, the state with the same `M y` that meets the algebraic equations; NaN if none is found."""
    if leg.field.mass is None:
        return y

    def residual(z: Vector, given: tuple[Leg, Array, Vector]) -> Vector:
        leg, t, y = given
        mass = leg.field.mass
        assert mass is not None
        return times(mass.matrix, z - y) + times(mass.algebraic, leg.field.rhs(leg.seen(t), z))

    # Without an `atol`, a root at zero is reached when it is rounding beside the guess.
    atol = options.atol + jnp.finfo(y.dtype).eps ** 2 * jnp.abs(frozen(y))
    return root_near(residual, y, (leg, t, y), atol, options.rtol)


def _jumped(jump: Jumps | None, y: Vector, inflow: Vector | None) -> tuple[Vector, Vector | None]:
    if jump is None:
        return y, inflow
    if jump.restart is not None:
        y = jnp.where(jump.restart.clears, 0.0, y) + jump.restart.y
        inflow = None if inflow is None else add(jnp.where(jump.restart.clears, 0.0, inflow), jump.restart.inflow)
    here = jnp.arange(len(y)) == jump.state
    y = jnp.where(here, (y if jump.scale is None else jump.scale * y) + jump.shift, y)
    return y, None if inflow is None or jump.inflow is None else jnp.where(here, inflow + jump.inflow, inflow)


def _rarely(happens: Array, function: Callable[[], T], otherwise: T) -> T:
    """Reverse mode runs `function` again, since passing its intermediate values out of a branch is slow to compile."""
    return lax.cond(happens, jax.checkpoint(function), lambda: otherwise)


def arrive(
    plan: Plan,
    moment: Moment,
    position: Position,
    leg: Leg,
    y: Vector,
    reach: Array,
    root: Root | None,
    options: Options,
) -> Position:
    """Where the timeline stands after a leg has ended in `y`: past the moment's jump, or the triggers that fired."""
    early = jnp.asarray(False) if root is None else jnp.any(root.fired)
    if plan.rests:
        resting = is_endless(position.t, moment.time) & ~early
        length = frozen(jnp.where(resting, reach * leg.length, 0.0))
        y = _rarely(resting, lambda: at_rest(leg, reach, y, length), y)
    after = Position(moment.time, *_jumped(moment.jump, y, position.inflow))
    if root is not None:

        def firing() -> Position:
            t = leg.time(reach)
            t, state = at_root(leg, t - frozen(jnp.maximum(t - leg.t1, 0.0)), y, root, options)
            return Position(
                jnp.where(position.t == -jnp.inf, position.t, t),
                effects(leg.field, leg.seen(t), state, root.fired),
                position.inflow,
            )

        after = _rarely(early, firing, after)
    if moment.jump is None and root is None and not isinstance(moment.model, Guarded):
        return after
    leg, t = leg.with_field(inflow=after.inflow, modes=None), select(jnp.isfinite(after.t), after.t, leg.time(reach))
    if isinstance(moment.model, Guarded):
        earlier = jnp.where(early, after.y, y)
        after = after._replace(y=moment.model.settled(leg.seen(t), after.y, earlier, jnp.asarray(False), ~early))
    return after._replace(y=consistent(leg, t, after.y, options))


def begun(plan: Plan, options: Options) -> Plan:
    """With the start settled, for a model whose discrete states or modes follow from it."""
    model, position = plan.course.at(0), plan.start
    if not isinstance(model, Guarded) and not (plan.structure.switches and model.mass() is not None):
        return plan
    t = jnp.where(jnp.isfinite(position.t), position.t, 0.0)
    y = consistent(Leg(Field(model, position.inflow, plan.layout), t, t), t, position.y, options)
    if isinstance(model, Guarded):
        y = model.settled(t, y, y, jnp.asarray(True), jnp.asarray(False))
    return dataclasses.replace(plan, start=position._replace(y=y))
