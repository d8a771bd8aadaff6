"""The `tape` method: the discrete adjoint of the accepted steps, and the way back over the tape.

For a step `y1 = step(y0, p)` with its size held fixed, and the cotangent `l1` of `y1`,

    l0 = l1 . d step/dy0,        gradient += l1 . d step/dp.

That is the exact gradient of the computed solution, the discrete sensitivity of Rackauckas et al. (2018).

The tape holds the latest steps only. An interval that has dropped off it is integrated again from its start, leaving a
checkpoint each time the tape fills, which costs at most two more solves. Where that would need more checkpoints than
are free, the next goes halfway, so that the number of solves grows with the logarithm of the steps.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core.loops import repeat
from .._core.status import flag
from .._core.trees import buffer, read, select, write
from .field import Vector
from .options import Options
from .pullback import Adjoint, BackwardInterval, apply_vjp
from .stepping import Progress, Tape, integrate
from .tangent import Tangent
from .terms import IntervalTerm, take_step

# By `batching`. One at a time, most solves fit on the tape, and every gradient has to clear it. Side by side, each
# member holds a tape and checkpoints of its own, and memory limits the batch.
_TAPE_LENGTH = {"map": 1024, "vmap": 64}
_CHECKPOINTS = {"map": 128, "vmap": 12}

StepBack = Callable[[BackwardInterval, diffrax.AbstractSolver, Tape, Adjoint, Options], Adjoint]


class TapeState(NamedTuple):
    tape: Tape
    checkpoints: Progress  # a stack, with one more slot for scratch
    oldest: Array  # the number of the first step that the forward solve left on the tape


class _Reversal(NamedTuple):
    goal: Array  # the fraction back to which the adjoint has come
    goal_step: Array  # the number of steps before it
    top: Array  # of the stack of checkpoints
    adjoint: Adjoint


class _StepsLeft(NamedTuple):
    end: Array  # one past the number of the next step to go back over
    adjoint: Adjoint


def _discrete_step(
    backward: BackwardInterval, solver: diffrax.AbstractSolver, step: Tape, adjoint: Adjoint, _: Options
) -> Adjoint:
    def forward(inputs: PyTree, y: Array) -> Array:
        return take_step(solver, IntervalTerm.of(backward.interval_of(inputs), solver), step.s0, step.s1, y).y

    return apply_vjp(forward, backward.inputs, step.y, adjoint.y, adjoint)


def reverse_over_tape(
    step_back: StepBack, backward: BackwardInterval, adjoint: Adjoint, tape_state: TapeState, options: Options
) -> tuple[Adjoint, TapeState]:
    """Apply `step_back` to each accepted step of an interval, last to first."""
    solved = backward.solved
    on_tape = solved.control.accepted >= tape_state.oldest
    length, scratch = tape_state.tape.length, _CHECKPOINTS[options.batching]

    def reverse_steps(first: Array, last: Array, tape: Tape, adjoint: Adjoint) -> Adjoint:
        """Over the steps from `last - 1` down to `first`, in one loop for each solver."""

        def remain(solver_index: int, state: _StepsLeft) -> Array:
            end = state.end
            return (end > first) & (read(tape.solver_index, (end - 1) % length) >= solver_index)

        def back(solver: diffrax.AbstractSolver, state: _StepsLeft, *_: object) -> tuple[_StepsLeft, None]:
            step = read(tape, (state.end - 1) % length)
            return _StepsLeft(state.end - 1, step_back(backward, solver, step, state.adjoint, options)), None

        state = _StepsLeft(last, adjoint)
        for solver_index, solver in reversed(list(enumerate(options.solvers))):
            state, _ = repeat(functools.partial(remain, solver_index), functools.partial(back, solver), state, None)
        return state.adjoint

    def replay_segment(state: _Reversal, tape_state: TapeState, active: Array) -> tuple[_Reversal, TapeState]:
        """Integrate from the top checkpoint. If that reaches the goal, go back over its steps; if not, push its end."""
        start = read(tape_state.checkpoints, state.top)
        idle = start._replace(s=state.goal, control=start.control._replace(accepted=tape_state.oldest - 1))
        replay = select(on_tape | ~active, idle, start)
        first = start.control.accepted
        steps, has_checkpoints = state.goal_step - first, scratch - state.top
        room = jnp.where(steps <= has_checkpoints * (length - 1), length - 1, jnp.maximum(steps // 2, length - 1))
        end, _, tape = integrate(
            backward.interval_of(backward.inputs), replay, state.goal, options, tape_state.tape, room=room
        )
        arrived = end.s >= state.goal
        # A replay may take other steps than the solve did, and so arrive with more than the tape holds.
        reached = arrived & (on_tape | (end.control.accepted - first < length))
        last = jnp.where(reached & active, jnp.where(on_tape, solved.accepted, end.control.accepted), first)
        adjoint = reverse_steps(first, last, tape, state.adjoint)
        adjoint = adjoint._replace(status=flag(adjoint.status, True, end.control.status))
        top = jnp.clip(state.top + ~arrived - reached, 0, scratch - 1)
        checkpoints = write(tape_state.checkpoints, jnp.where(arrived, scratch, top), end)
        goal_step = jnp.where(reached, first, jnp.where(arrived, end.control.accepted, state.goal_step))
        state = _Reversal(jnp.where(reached, start.s, state.goal), goal_step, top, adjoint)
        return state, TapeState(tape, checkpoints, tape_state.oldest)

    beginning = Progress(jnp.zeros(()), solved.y0, solved.control)
    tape_state = tape_state._replace(checkpoints=write(tape_state.checkpoints, 0, beginning))
    start = _Reversal(solved.reach, solved.accepted, jnp.zeros((), jnp.int32), adjoint)
    end, tape_state = repeat(
        lambda state: (state.goal > 0) & (state.adjoint.status == 0), replay_segment, start, tape_state
    )
    return end.adjoint, tape_state


class DiscreteAdjoint(Tangent):
    def builds_jacobian(self, parameters: int) -> bool:
        return False

    def empty_tape(self, y: Vector, options: Options) -> Tape:
        return Tape.empty(y, _TAPE_LENGTH[options.batching])

    def tape_state(self, tape: Tape | None, end: Progress, options: Options) -> TapeState:
        assert tape is not None
        return TapeState(tape, buffer(end, _CHECKPOINTS[options.batching] + 1), end.control.accepted - tape.length + 1)

    def pull_back(
        self, backward: BackwardInterval, adjoint: Adjoint, tape_state: TapeState, options: Options
    ) -> tuple[Adjoint, TapeState]:
        return reverse_over_tape(_discrete_step, backward, adjoint, tape_state, options)
