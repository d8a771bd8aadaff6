"""jaxode's own stepping loop. Forward-mode differentiation through it is the `tangent` method."""

import functools
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.loops import repeat
from .._core.status import Status, flag
from .._core.trees import buffer, frozen, select, write
from .._solvers.runge_kutta import RungeKutta
from . import past as pasts
from .control import Pace, before_root, collapse, error_order, first_step, is_sliver, judge, next_fraction
from .field import Leg, Probed, Vector, delays_of
from .options import Options
from .resolution import longest_step
from .rest import Rest
from .roots import Crossings, sight
from .stiffness import stable_step, stiffness_of, strained
from .terms import ProbedTerm, take_step
from .tolerance import faded, followed, nudged, tolerance

TAPE_LENGTH = 1024


class Tape(NamedTuple):
    """The latest accepted steps, in a ring. The slot after the last is scratch."""

    s0: Float[Array, " slots"]
    s1: Float[Array, " slots"]
    phase: Int[Array, " slots"]
    y: Float[Array, "slots n"]

    @classmethod
    def empty(cls, y: Vector) -> "Tape":
        return buffer(cls(jnp.zeros(()), jnp.zeros(()), jnp.zeros((), jnp.int32), y), TAPE_LENGTH)


Record = TypeVar("Record", Tape, pasts.Steps, None)


class Progress(NamedTuple):
    s: Array  # the fraction of the leg that is done
    y: Vector
    pace: Pace


class Lookout(NamedTuple):
    """What may end a leg before its goal."""

    crossings: Crossings | None = None
    rest: Rest | None = None


class _Attempt(NamedTuple):
    progress: Progress
    goal: Array
    lookout: Lookout
    memory: Any  # a diffrax controller's


def _within_delays(leg: Leg, progress: Progress) -> Pace:
    """A step may read only what is already known, so it cannot exceed any delay."""
    field, t, y = frozen((leg.field, leg.time(progress.s), progress.y))
    delays, pace = delays_of(field.model, field.layout, t, y), progress.pace
    assert field.past is not None
    status = flag(pace.status, ~jnp.all(delays > 0) | field.past.has_lost(t - delays), Status.BAD_DELAY)
    return pace._replace(dt=jnp.minimum(pace.dt, 0.95 * jnp.min(delays)), status=status)


def _step_end(leg: Leg, state: _Attempt, dt: Array, options: Options) -> Array:
    """The fraction of the leg at which an attempt ends."""
    (s, _, pace), leg = state.progress, frozen(leg)
    dt = before_root(dt, leg.time(s), pace.approach)
    stretch, longest = 1.05 if state.memory is None else 1 + 1e-9, longest_step(leg, s, pace.clock, options)
    return next_fraction(
        s, state.goal, dt if longest is None else jnp.minimum(dt, longest / stretch), leg.length, stretch
    )


def _attempt(leg: Leg, phase: int, options: Options, state: _Attempt, record: Any, _: Array) -> tuple[_Attempt, Any]:
    (s, y, pace), goal, (crossings, rest), memory = state
    if leg.field.past is not None:
        leg = leg.with_field(past=leg.field.past._replace(steps=record, taken=pace.accepted))
        pace = _within_delays(leg, state.progress)
    solver, length, before = options.solvers[phase], frozen(leg.length), Probed(y, pace.probe)
    term, s1 = ProbedTerm.of(leg, solver), _step_end(leg, state, pace.dt, options)
    step, taken = take_step(solver, term, s, s1, before), (s1 - s) * length
    verdict = judge(leg, s, s1, before, step, error_order(solver, term), pace, memory, options)
    if isinstance(record, Tape):
        record = write(record, pace.accepted % TAPE_LENGTH, Tape(s, s1, pace.phase, y))
    elif record is not None:
        kept = pasts.remembered(leg.time(s), term.contr(s, s1), step.interpolant, before, leg.slope(s, y))
        record = write(record, pace.accepted % pasts.STEPS, kept)
    allowed = tolerance(options, pace.sizes, y, step.y.state)
    stiffness = stiffness_of(solver, step, allowed, options)
    accept, dt = verdict.accept, verdict.dt if memory is not None else stable_step(verdict.dt, taken, stiffness)
    # A step that was cut short, by the goal or before a root, says little about the next one.
    cut = (s1 == goal) | (before_root(pace.dt, frozen(leg).time(s), pace.approach) < pace.dt)
    dt = jnp.where(accept & cut, jnp.maximum(dt, pace.dt), dt)
    if crossings is not None:
        searching = ~jnp.any(crossings.fired) & (taken > 0)
        extent = length if rest is None else jnp.where(rest.wanted, s * length + rest.time_scale, length)
        slack = 10 * jnp.max(options.rtol) * length
        small = faded(pace.sizes, step.y.state, options) if leg.field.structure.roots_read_states else None
        resolved, root, seen, expected, in_tail = sight(
            leg, s, s1, step, crossings, accept, slack, 1e-6 * extent, small
        )
        if small is not None and verdict.sizes is not None:
            verdict = verdict._replace(sizes=followed(verdict.sizes, small & in_tail & accept))
        crossings, dt = select(accept & resolved, seen, crossings), jnp.where(accept & ~resolved, taken / 3, dt)
        if pace.approach is not None:
            stiff = not isinstance(solver, RungeKutta) or stiffness > 1
            approach = jnp.where(stiff & options.second_order, frozen(leg).time(expected), jnp.inf)
            pace = pace._replace(approach=jnp.where(searching & accept & resolved, approach, pace.approach))
        accept, goal = accept & resolved & (root >= s1), jnp.minimum(goal, root)
    if rest is not None:
        later = rest.after(frozen(leg), s1, frozen(step.y), pace.sizes, options)
        rest, still = select(accept & (s1 < goal), later, (rest, jnp.asarray(False)))
        goal = jnp.where(still, s1, goal)
    if phase + 1 < len(options.solvers) or options.postponed:
        pace = strained(pace, stiffness, accept, length / taken, leg.field, options)
    status = collapse(pace.status, verdict, step.solved, frozen(jnp.abs(leg.t0)) + s * length)
    probe = jnp.where(is_sliver(frozen(leg), s, s1), pace.probe, frozen(step.y.probe))
    probe = nudged(probe, step.y.state, pace.sizes, solver, options)
    s, y, probe = select(accept, (s1, step.y.state, probe), (s, y, pace.probe))
    pace = pace._replace(dt=dt, probe=probe, status=status, sizes=verdict.sizes)
    pace = pace._replace(accepted=pace.accepted + accept, rejected=pace.rejected + ~accept)
    return _Attempt(Progress(s, y, pace), goal, Lookout(crossings, rest), verdict.memory), record


def march(
    leg: Leg,
    start: Progress,
    goal: Array,
    options: Options,
    record: Record,
    lookout: Lookout | None = None,
    room: int | None = None,
) -> tuple[Progress, Lookout, Record]:
    """Step from `start` to the fraction `goal`, or until the lookout ends the leg or `room` more steps are accepted."""

    def within_budget(pace: Pace) -> Array:
        return pace.accepted + pace.rejected < options.max_steps

    def unfinished(phase: int, state: _Attempt) -> Array:
        s, _, pace = state.progress
        has_room = room is None or pace.accepted - start.pace.accepted < room
        return (s < state.goal) & (pace.status == 0) & (pace.phase <= phase) & within_budget(pace) & has_room

    dt, memory = first_step(leg, start.s, Probed(start.y, start.pace.probe), start.pace.dt, options)
    state = _Attempt(start._replace(pace=start.pace._replace(dt=dt)), goal, lookout or Lookout(), memory)
    for phase in range(len(options.solvers)):
        attempt = functools.partial(_attempt, leg, phase, options)
        state, record = repeat(functools.partial(unfinished, phase), attempt, state, record)
    s, y, pace = state.progress
    status = flag(pace.status, (s < state.goal) & ~within_budget(pace), Status.MAX_STEPS)
    return Progress(s, y, pace._replace(status=status)), state.lookout, record
