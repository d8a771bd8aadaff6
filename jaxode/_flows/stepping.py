"""jaxode's own stepping loop. Forward-mode differentiation through it is the `tangent` method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.loops import repeat
from .._core.status import Status, flag
from .._core.trees import buffer, frozen, select, write
from .control import Pace, collapse, error_order, first_step, judge, next_fraction, tolerance
from .field import Leg, Probed, Vector, nudged
from .options import Options
from .terms import ProbedTerm, take_step

TAPE_LENGTH = 1024


class Tape(NamedTuple):
    """The latest accepted steps, in a ring. The slot after the last is scratch."""

    s0: Float[Array, " slots"]
    s1: Float[Array, " slots"]
    y: Float[Array, "slots n"]

    @classmethod
    def empty(cls, y: Vector) -> "Tape":
        return buffer(cls(jnp.zeros(()), jnp.zeros(()), y), TAPE_LENGTH)


class Progress(NamedTuple):
    s: Array  # the fraction of the leg that is done
    y: Vector
    pace: Pace


class _Attempt(NamedTuple):
    progress: Progress
    memory: Any


def march(
    leg: Leg, start: Progress, goal: Array, options: Options, tape: Tape | None, room: int | None = None
) -> tuple[Progress, Tape | None]:
    """Step from `start` to the fraction `goal`, or until `room` more steps are accepted."""
    length, term, solver = frozen(leg.length), ProbedTerm(leg), options.solvers[0]

    def attempt(state: _Attempt, tape: Tape | None, _: Array) -> tuple[_Attempt, Tape | None]:
        s, y, pace = state.progress
        s1 = next_fraction(s, goal, pace.dt, length, 1.05 if options.controller is None else 1 + 1e-9)
        step = take_step(solver, term, s, s1, Probed(y, pace.probe))
        verdict = judge(leg, s, s1, Probed(y, pace.probe), step, error_order(solver, term), state.memory, options)
        if tape is not None:
            tape = write(tape, pace.accepted % TAPE_LENGTH, Tape(s, s1, y))
        accept, probe = verdict.accept, nudged(frozen(step.y.probe), tolerance(options, y, step.y.state))
        # A step that was cut short by the goal says little about the next one.
        dt = jnp.where(accept & (s1 == goal), jnp.maximum(verdict.dt, pace.dt), verdict.dt)
        status = collapse(pace.status, verdict, frozen(jnp.abs(leg.t0)) + s * length)
        s, y, probe = select(accept, (s1, step.y.state, probe), (s, y, pace.probe))
        pace = Pace(dt, probe, pace.accepted + accept, pace.rejected + ~accept, status)
        return _Attempt(Progress(s, y, pace), verdict.memory), tape

    def within_budget(pace: Pace) -> Array:
        return pace.accepted + pace.rejected < options.max_steps

    def unfinished(state: _Attempt) -> Array:
        s, _, pace = state.progress
        has_room = room is None or pace.accepted - start.pace.accepted < room
        return (s < goal) & (pace.status == 0) & within_budget(pace) & has_room

    dt, memory = first_step(leg, start.s, Probed(start.y, start.pace.probe), start.pace.dt, options)
    first = _Attempt(start._replace(pace=start.pace._replace(dt=dt)), memory)
    ((s, y, pace), _), tape = repeat(unfinished, attempt, first, tape)
    status = flag(pace.status, (s < goal) & ~within_budget(pace), Status.MAX_STEPS)
    return Progress(s, y, pace._replace(status=status)), tape
