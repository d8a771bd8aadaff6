"""The `tape` method: the discrete adjoint of the accepted steps, and the way back over the tape.

The tape holds the latest steps only. A leg that has dropped off it is integrated again from its start, leaving a
checkpoint each time the tape fills, so that it costs at most two more solves until the checkpoints run out too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.loops import repeat
from .._core.status import flag
from .._core.trees import buffer, read, select, write
from .options import Options
from .pullback import Adjoint, Retreat, pull
from .stepping import TAPE_LENGTH, Progress, Tape, march
from .terms import LegTerm, take_step

_CHECKPOINTS = 128

StepBack = Callable[[Retreat, diffrax.AbstractSolver, Tape, Adjoint, Options], Adjoint]


class Spool(NamedTuple):
    tape: Tape
    checkpoints: Progress  # a stack, with one more slot for scratch
    oldest: Array  # the number of the first step that the forward solve left on the tape

    @classmethod
    def of(cls, tape: Tape, end: Progress) -> "Spool":
        return cls(tape, buffer(end, _CHECKPOINTS + 1), end.pace.accepted - (TAPE_LENGTH - 1))


class _Rewinding(NamedTuple):
    goal: Array  # the fraction back to which the adjoint has come
    top: Array
    adjoint: Adjoint


def discrete_step(way: Retreat, solver: diffrax.AbstractSolver, step: Tape, adjoint: Adjoint, _: Options) -> Adjoint:
    def forward(inputs: Any, y: Array) -> Array:
        return take_step(solver, LegTerm.of(way.leg_of(inputs), solver), step.s0, step.s1, y).y

    return pull(forward, way.inputs, step.y, adjoint.y, adjoint)


def rewind(
    step_back: StepBack, way: Retreat, adjoint: Adjoint, spool: Spool, options: Options
) -> tuple[Adjoint, Spool]:
    """Apply `step_back` to each accepted step of a leg, last to first."""
    passage = way.passage
    on_tape = passage.pace.accepted >= spool.oldest

    def unwind(first: Array, last: Array, tape: Tape, adjoint: Adjoint) -> Adjoint:
        state = last, adjoint
        for phase in reversed(range(len(options.solvers))):

            def back(state: tuple[Array, Adjoint], *_: Any, phase: int = phase) -> tuple[tuple[Array, Adjoint], None]:
                step = read(tape, (state[0] - 1) % TAPE_LENGTH)
                return (state[0] - 1, step_back(way, options.solvers[phase], step, state[1], options)), None

            def remain(state: tuple[Array, Adjoint], phase: int = phase) -> Array:
                return (state[0] > first) & (read(tape.phase, (state[0] - 1) % TAPE_LENGTH) >= phase)

            state = repeat(remain, back, state, None)[0]
        return state[1]

    def stretch(state: _Rewinding, spool: Spool, active: Array) -> tuple[_Rewinding, Spool]:
        start = read(spool.checkpoints, state.top)
        idle = start._replace(s=state.goal, pace=start.pace._replace(accepted=spool.oldest - 1))
        replay = select(on_tape | ~active, idle, start)
        end, _, tape = march(way.leg_of(way.inputs), replay, state.goal, options, spool.tape, room=TAPE_LENGTH - 1)
        reached, first = end.s >= state.goal, start.pace.accepted
        last = jnp.where(reached & active, jnp.where(on_tape, passage.accepted, end.pace.accepted), first)
        adjoint = unwind(first, last, tape, state.adjoint)
        adjoint = adjoint._replace(status=flag(adjoint.status, True, end.pace.status))
        top = jnp.where(reached, jnp.maximum(state.top - 1, 0), jnp.minimum(state.top + 1, _CHECKPOINTS - 1))
        checkpoints = write(spool.checkpoints, jnp.where(reached, _CHECKPOINTS, top), end)
        state = _Rewinding(jnp.where(reached, start.s, state.goal), top, adjoint)
        return state, Spool(tape, checkpoints, spool.oldest)

    spool = spool._replace(checkpoints=write(spool.checkpoints, 0, Progress(jnp.zeros(()), passage.y0, passage.pace)))
    start = _Rewinding(passage.reach, jnp.zeros((), jnp.int32), adjoint)
    end, spool = repeat(lambda state: (state.goal > 0) & (state.adjoint.status == 0), stretch, start, spool)
    return end.adjoint, spool
