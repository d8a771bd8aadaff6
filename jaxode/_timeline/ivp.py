"""A subject's initial value problem with its event table, and the differentiable maps between two intervals."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.status import Report
from .._core.trees import add, read, select, stop_gradient
from .._flows.delay_history import DelayHistory
from .._flows.field import Field, Interval, Vector, delays_of
from .._flows.firing import Root, at_root, effects
from .._flows.mass import damped_newton
from .._flows.options import Options
from .._flows.roots import LAST_BREAK, NEXT_BREAK, kinds_of
from .._flows.steady_state import infinite_length, with_steady_state_derivatives
from .._flows.switches import Structure
from .._model.layout import Layout
from .._model.model import Guarded, Model
from .._solvers.exponential import Transitions
from .._solvers.linear import times
from .._solvers.sparse import Sparsity
from .event_table import EventTable, Jumps, margin
from .time_varying_model import TimeVaryingModel

T = TypeVar("T")


class Position(NamedTuple):
    t: Array
    y: Vector
    inflow: Vector | None


class Stop(NamedTuple):
    """One row of the event table, with the model in force until then."""

    model: Model
    time: Array
    jump: Jumps | None
    window: Array | None


class IVP(eqx.Module):
    subject_model: TimeVaryingModel
    event_table: EventTable
    start: Position
    count: Array  # of the subject's records
    exact_ties: Array  # whether records with equal times are one instant, so that no step is needed between them
    report: Report
    span: Array  # of its finite times, without a derivative
    layout: Layout = eqx.field(static=True)
    sparsity: Sparsity | None = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    has_infinite_times: bool = eqx.field(static=True, default=False)
    carry_forward: bool = eqx.field(static=True, default=False)
    solution: tuple[Transitions, Vector] | None = None  # as in `Field`

    def index(self, iteration: Array) -> Array:
        """The row of the event table that comes at this place in the order of the stops."""
        if self.event_table.order is None:
            return iteration
        return read(self.event_table.order, iteration)

    def in_force(self, record: Array) -> Array:
        """The record whose model holds on the way to `record`."""
        return jnp.maximum(record - 1, 0) if self.carry_forward else record

    def stop(self, index: Array, record: Array) -> Stop:
        return Stop(self.subject_model.at(self.in_force(record)), *read(self.event_table[:3], index))

    def interval(
        self, stop: Stop, position: Position, delay_history: DelayHistory | None = None, modes: Array | None = None
    ) -> Interval:
        """From minus infinity, the model's clock stands just before the stop. After infinity, it is set to it."""
        field = Field(
            stop.model, position.inflow, self.layout, self.sparsity, delay_history, self.structure, modes, self.solution
        )
        t0, t1 = position.t, stop.time
        if stop.jump is not None and stop.jump.restart is not None:
            t1 = jnp.where(stop.jump.restart.clears, t0, t1)  # what is about to be cleared need not be solved
        if not self.has_infinite_times:
            return Interval(field, t0, t1, stop.window, False)

        t0 = jnp.where(t0 == jnp.inf, t1, t0)
        before = stop_gradient(jnp.where(jnp.isfinite(t1), t1 - margin(t1), 0.0))
        from_minus_infinity = t0 == -jnp.inf
        window = jnp.array([-jnp.inf, jnp.inf]) if stop.window is None else stop.window
        window = jnp.where(from_minus_infinity, before, window)
        is_infinite = has_infinite_length(t0, t1)
        start = jnp.where(jnp.isfinite(t0), t0, 0.0)
        end = jnp.where(is_infinite, start + infinite_length(), jnp.where(jnp.isinf(t1) & (t1 == t0), start, t1))
        return Interval(field, start, end, window, is_infinite)


def has_infinite_length(t0: Array, t1: Array) -> Array:
    return (t0 < t1) & (jnp.isinf(t0) | jnp.isinf(t1))


def consistent(interval: Interval, t: Array, y: Vector, options: Options) -> Vector:
    """For a DAE, the state with the same `M y` that meets the algebraic equations; NaN if none is found."""
    if interval.field.mass is None:
        return y

    def residual(z: Vector, given: tuple[Interval, Array, Vector]) -> Vector:
        interval, t, y = given
        mass = interval.field.mass
        assert mass is not None
        return times(mass.matrix, z - y) + times(mass.algebraic, interval.field.rhs(interval.model_time(t), z))

    # Without an `atol`, a root at zero is reached when it is rounding beside the guess.
    atol = options.atol + jnp.finfo(y.dtype).eps ** 2 * jnp.abs(stop_gradient(y))
    return damped_newton(residual, y, (interval, t, y), atol, options.rtol)


def _apply_jump(jump: Jumps | None, y: Vector, inflow: Vector | None) -> tuple[Vector, Vector | None]:
    if jump is None:
        return y, inflow
    if jump.restart is not None:
        y = jnp.where(jump.restart.clears, 0.0, y) + jump.restart.y
        if inflow is not None:
            inflow = add(jnp.where(jump.restart.clears, 0.0, inflow), jump.restart.inflow)
    here = jnp.arange(len(y)) == jump.state
    scaled = y if jump.scale is None else jump.scale * y
    y = jnp.where(here, scaled + jump.shift, y)
    if inflow is None or jump.inflow is None:
        return y, None
    return y, jnp.where(here, inflow + jump.inflow, inflow)


def _checkpointed_cond(happens: Array, function: Callable[[], T], otherwise: T) -> T:
    """Reverse mode runs `function` again, since passing its intermediate values out of a branch is slow to compile."""
    return lax.cond(happens, jax.checkpoint(function), lambda: otherwise)


def state_after_interval(
    ivp: IVP,
    stop: Stop,
    position: Position,
    interval: Interval,
    y: Vector,
    reach: Array,
    root: Root | None,
    options: Options,
) -> Position:
    """After an interval has ended in `y`: the position past the stop's jump, or past the triggers that fired."""
    early = jnp.asarray(False) if root is None else jnp.any(root.fired)
    if ivp.has_infinite_times and not options.linear:
        resting = has_infinite_length(position.t, stop.time) & ~early
        length = stop_gradient(jnp.where(resting, reach * interval.length, 0.0))
        y = _checkpointed_cond(resting, lambda: with_steady_state_derivatives(interval, reach, y, length), y)
    y = interval.field.with_past(interval.model_time(interval.time(reach)), y)
    after = Position(stop.time, *_apply_jump(stop.jump, y, position.inflow))
    if root is not None:

        def firing() -> Position:
            t = interval.time(reach)
            t, state = at_root(interval, t - stop_gradient(jnp.maximum(t - interval.t1, 0.0)), y, root, options)
            return Position(
                jnp.where(position.t == -jnp.inf, position.t, t),
                effects(interval.field, interval.model_time(t), state, root.fired),
                position.inflow,
            )

        after = _checkpointed_cond(early, firing, after)
    if stop.jump is None and root is None and not isinstance(stop.model, Guarded):
        return after
    interval = interval.with_field(inflow=after.inflow, modes=None)
    t = select(jnp.isfinite(after.t), after.t, interval.time(reach))
    now, earlier, y = interval.model_time(t), jnp.where(early, after.y, y), after.y
    history = interval.field.delay_history
    if history is not None and root is not None:
        kinds = kinds_of(interval.field)
        segment = history.segments.segment + root.fired[kinds == NEXT_BREAK] - root.fired[kinds == LAST_BREAK]
        interval = interval.with_field(delay_history=history.with_segments(segment=segment))
    if isinstance(stop.model, Guarded):
        y = stop.model.after_events(now, interval.field.with_past(now, y), earlier, jnp.asarray(False), ~early)
    interval = following_delays(interval, now, y)
    return after._replace(y=interval.field.with_past(now, consistent(interval, t, y, options)))


def following_delays(interval: Interval, t: Array, y: Vector) -> Interval:
    """With each delay reading from the segment of the past in which it lies after a jump to `y`."""
    field = interval.field
    if field.delay_history is None:
        return interval
    return interval.with_field(
        delay_history=field.delay_history.following(t, delays_of(field.model, field.layout, t, y))
    )


def with_consistent_start(ivp: IVP, options: Options) -> IVP:
    """With the start settled, for a model whose discrete states or modes follow from it."""
    model, position = ivp.subject_model.at(0), ivp.start
    if not isinstance(model, Guarded) and not (ivp.structure.switches and model.mass() is not None):
        return ivp
    t = jnp.where(jnp.isfinite(position.t), position.t, 0.0)
    y = consistent(Interval(Field(model, position.inflow, ivp.layout), t, t), t, position.y, options)
    if isinstance(model, Guarded):
        y = model.after_events(t, y, y, jnp.asarray(True), jnp.asarray(False))
    return dataclasses.replace(ivp, start=position._replace(y=y))
