"""The forward pass in reverse: from cotangents of the stored states to those of the `IVP`, with any reverse method."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.loops import repeat
from .._core.status import Status, code, flag
from .._core.trees import accumulate, read, select, select_leaves, zeros_like
from .._flows.delay_adjoint import PastCotangents, Reads, holds_reads, reverse_steps
from .._flows.delay_history import DelayHistory
from .._flows.field import Interval
from .._flows.methods import flow_of
from .._flows.options import Options
from .._flows.pullback import Adjoint, BackwardInterval, apply_vjp, with_hessian_term
from .._lockstep.call import in_lockstep
from .._model.model import has_delays
from .event_table import Jumps
from .forward_pass import ForwardLog, LogEntry, Repeatable, States, replay
from .ivp import IVP, Position, Stop, consistent, state_after_interval


class WantedCotangents(NamedTuple):
    """Which cotangents to work out."""

    model: tuple[int, ...]  # positions of leaves
    times: bool


class _Inputs(NamedTuple):
    """What one iteration reads besides the state. None stands for what is absent or not wanted."""

    model: list[Array]
    time: Array | None
    jump: Jumps | None
    t: Array | None
    inflow: Array | None


class _LoopState(NamedTuple):
    iteration: Array
    position: Position  # its cotangent
    hessian_accumulator: Array | None
    dt: Array
    status: Array
    # With delays, a pass may stop within an interval, for want of the steps that the next one reads.
    steps: Array  # how many are still to go back over
    within: Array


class _Buffers(NamedTuple):
    model: list[Array]
    time: Array | None
    jumps: Jumps | None
    flow: PyTree  # what the flow carries from one interval to the one before; with delays, `PastCotangents`


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


class _Iteration:
    """A logged iteration, as functions of its `inputs` and the state."""

    def __init__(self, ivp: IVP, entry: LogEntry, wanted: WantedCotangents, options: Options) -> None:
        self.ivp, self.entry, self.options = ivp, entry, options
        self.stop = ivp.stop(entry.stop, entry.record)
        leaves, self._model_of = select_leaves(self.stop.model, wanted.model)
        self.inputs = _Inputs(leaves, None, _floats(self.stop.jump), None, entry.position.inflow)
        if wanted.times:
            self.inputs = self.inputs._replace(time=self.stop.time, t=entry.position.t)

    def _rebuilt(self, inputs: _Inputs, history: DelayHistory | None) -> tuple[Stop, Position, Interval]:
        stop, position = self.stop, self.entry.position
        time = stop.time if inputs.time is None else inputs.time
        stop = Stop(self._model_of(inputs.model), time, eqx.combine(inputs.jump, stop.jump), stop.window)
        position = Position(position.t if inputs.t is None else inputs.t, position.y, inputs.inflow)
        return stop, position, self.ivp.interval(stop, position, history, self.entry.modes)

    def interval(self, inputs: _Inputs, history: DelayHistory | None = None) -> Interval:
        return self._rebuilt(inputs, history)[2]

    def after_interval(self, inputs: _Inputs, y: Array, history: DelayHistory | None = None) -> Position:
        reach, root = self.entry.solved.reach, self.entry.root
        return state_after_interval(self.ivp, *self._rebuilt(inputs, history), y, reach, root, self.options)

    def before_interval(self, inputs: _Inputs, y: Array, history: DelayHistory | None = None) -> Array:
        interval = self.interval(inputs, history)
        return consistent(interval, interval.t0, y, self.options)


def _pull_back(this: _Iteration, by_position: Position, adjoint: Adjoint, tape_state: PyTree) -> tuple[Adjoint, PyTree]:
    """Pull the adjoint back through one logged iteration: its jump, its interval, and a DAE's consistent start."""
    entry, options = this.entry, this.options
    adjoint = apply_vjp(this.after_interval, this.inputs, entry.solved.y1, by_position, adjoint)
    backward = BackwardInterval(this.interval, this.inputs, entry.solved)
    adjoint, tape_state = flow_of(options).pull_back(backward, adjoint, tape_state, options)
    if this.stop.model.mass() is not None:
        adjoint = apply_vjp(this.before_interval, this.inputs, entry.position.y, adjoint.y, adjoint)
    return adjoint, tape_state


def _pull_back_with_delays(
    this: _Iteration, state: _LoopState, adjoint: Adjoint, past: PastCotangents, history: DelayHistory, active: Array
) -> tuple[Adjoint, PastCotangents, Array]:
    """The same, or as much of it as the `history` allows. The last result is the number of steps that remain."""
    entry, solved = this.entry, this.entry.solved
    assert entry.segments is not None
    history = history._replace(segments=entry.segments, taken=state.steps)
    reads = Reads(this.interval, this.inputs, history)
    jumps = active & ~state.within
    by_time, past = past.take_break(entry.segments.breaks, jumps)
    by_position = state.position._replace(t=state.position.t + by_time)
    ends = jnp.stack([solved.reach] * 2)
    jumped, past = reads.apply_vjp(this.after_interval, solved.y1, ends, by_position, adjoint, past, jumps)
    resumed = adjoint._replace(inputs=adjoint.inputs._replace(t=state.position.t, inflow=state.position.inflow))
    adjoint = select(jumps, jumped, resumed)
    adjoint, past, steps = reverse_steps(reads, solved.control.accepted, adjoint, past, active, this.options)
    if this.stop.model.mass() is not None:
        reads, done = reads._replace(history=history._replace(taken=steps)), steps <= solved.control.accepted
        y, ends = entry.position.y, jnp.zeros(2)
        adjoint, past = reads.apply_vjp(this.before_interval, y, ends, adjoint.y, adjoint, past, active & done)
    return adjoint, past, steps


def _back_over(
    ivp: IVP,
    forward_log: ForwardLog,
    cotangent: States,
    wanted: WantedCotangents,
    options: Options,
    state: _LoopState,
    buffers: _Buffers,
) -> tuple[_LoopState, _Buffers]:
    """Go back over the iterations and the steps that the log holds.

    The cotangent of a leaf that is the same at all records goes on from its sum so far, which saves a copy of it.
    """
    varying = [position in ivp.subject_model.varying for position in wanted.model]
    history, length = forward_log.delay_history, len(forward_log.log.stop)

    def held(now: _LoopState) -> Array:
        logged = (now.iteration > jnp.maximum(forward_log.iterations - length + 1, 0)) & (now.status == 0)
        return logged if history is None else logged & holds_reads(history, now.steps - 1)

    def iteration(state: _LoopState, buffers: _Buffers, active: Array) -> tuple[_LoopState, _Buffers]:
        entry = read(forward_log.log, jnp.maximum(state.iteration - 1, 0) % length)
        entry = entry._replace(solved=entry.solved._replace(reach=jnp.where(active, entry.solved.reach, 0.0)))
        # The state was stored if the stop is a record, and no root came before it.
        stored = (entry.stop < ivp.rows) & ~state.within
        stored &= entry.root is None or ~jnp.any(entry.root.fired)
        y = state.position.y + jnp.where(stored, read(cotangent, entry.record), 0.0)
        state = state._replace(position=state.position._replace(y=y))
        this = _Iteration(ivp, entry, wanted, options)
        sums = [
            jnp.zeros_like(leaf) if by_record else total
            for leaf, total, by_record in zip(this.inputs.model, buffers.model, varying, strict=True)
        ]
        by_inputs = zeros_like(this.inputs)._replace(model=sums)
        adjoint = Adjoint(y, by_inputs, state.hessian_accumulator, state.dt, state.status)
        steps, within = state.steps, state.within
        if history is None:
            adjoint, flow = _pull_back(this, state.position, adjoint, buffers.flow)
        else:
            adjoint, flow, steps = _pull_back_with_delays(this, state, adjoint, buffers.flow, history, active)
            within = steps > entry.solved.control.accepted
        by: _Inputs = select(active, adjoint.inputs, zeros_like(adjoint.inputs))
        model = []
        for total, part, by_record in zip(buffers.model, by.model, varying, strict=True):
            if by_record:
                model.append(accumulate(total, ivp.in_force(entry.record), part))
            else:
                model.append(select(active, part, total))
        time, jumps = accumulate((buffers.time, buffers.jumps), entry.stop, (by.time, by.jump))
        position = Position(state.position.t if by.t is None else by.t, adjoint.y, by.inflow)
        after = adjoint.hessian_accumulator, adjoint.dt, adjoint.status, steps, within
        return _LoopState(state.iteration - ~within, position, *after), _Buffers(model, time, jumps, flow)

    if history is not None:
        return repeat(held, iteration, state, buffers)
    tape_state = flow_of(options).tape_state(forward_log.tape, forward_log.end, options)
    state, buffers = repeat(held, iteration, state, buffers._replace(flow=tape_state))
    return state, buffers._replace(flow=None)


def backward_pass(
    ivp: IVP,
    ys: States,
    forward: ForwardLog | Repeatable,
    cotangent: States,
    wanted: WantedCotangents,
    options: Options,
) -> tuple[IVP, Array | None, Array]:
    """The cotangent of the `IVP`'s float leaves, that of `Options.hessian_accumulator`, and a status.

    A solve that one log may not hold is replayed from its start to where the way back has come, as often as needed.
    """
    hessian_accumulator, cotangent = with_hessian_term(zeros_like(options.hessian_accumulator), ys, cotangent)
    zeros = zeros_like(_floats(ivp))
    leaves = select_leaves(ivp.subject_model.model, wanted.model)[0]
    past = PastCotangents.zeros(ivp.start.y) if has_delays(ivp.subject_model.at(0)) else None
    buffers = _Buffers(
        zeros_like(leaves), zeros.event_table.time if wanted.times else None, zeros.event_table.jumps, past
    )
    unknown = jnp.asarray(np.iinfo(np.int32).max - 1, jnp.int32)
    iterations = forward.iterations if isinstance(forward, ForwardLog) else unknown
    iterations = jnp.where(forward.end.control.status == 0, iterations, 0)
    before = hessian_accumulator, jnp.full((), jnp.inf), code(Status.SUCCESS), unknown, jnp.asarray(False)
    start = _LoopState(iterations, zeros.start, *before)

    def replayed(state: _LoopState, buffers: _Buffers, active: Array) -> tuple[_LoopState, _Buffers]:
        assert isinstance(forward, Repeatable)
        log = replay(ivp, options, forward.begun, jnp.where(active, state.iteration, 0), state.steps + 1)
        steps = state.steps if past is None else jnp.minimum(state.steps, log.end.control.accepted)
        # An interval that the replay has cut short may end in anything.
        status = flag(state.status, ~state.within, log.end.control.status)
        state = state._replace(iteration=log.iterations, steps=steps, status=status)
        return _back_over(ivp, log, cotangent, wanted, options, state, buffers)

    def loops() -> tuple[_LoopState, _Buffers]:
        if isinstance(forward, ForwardLog):
            return _back_over(ivp, forward, cotangent, wanted, options, start, buffers)
        return repeat(lambda state: (state.iteration > 0) & (state.status == 0), replayed, start, buffers)

    end, buffers = loops() if options.serial else in_lockstep(loops)
    by_start = end.position
    if past is not None:  # the start is the first breakpoint
        by_start = by_start._replace(t=by_start.t + buffers.flow.breaks[0])
    by_model = jax.tree.map(lambda x: jnp.zeros_like(x) if eqx.is_inexact_array(x) else 0, ivp.subject_model.model)
    by_model = _floats(select_leaves(by_model, wanted.model)[1](buffers.model))
    event_table = zeros.event_table._replace(jumps=buffers.jumps)
    if buffers.time is not None:
        event_table = event_table._replace(time=buffers.time)
    by_ivp = eqx.tree_at(
        lambda p: (p.subject_model.model, p.event_table, p.start), zeros, (by_model, event_table, by_start)
    )
    return by_ivp, end.hessian_accumulator, end.status
