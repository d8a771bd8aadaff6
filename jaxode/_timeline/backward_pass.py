"""The forward pass in reverse: from cotangents of the stored states to those of the `IVP`, with any reverse method."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core.loops import repeat
from .._core.status import Status, code
from .._core.trees import accumulate, read, select, select_leaves, zeros_like
from .._flows.field import Interval
from .._flows.methods import flow_of
from .._flows.options import Options
from .._flows.pullback import Adjoint, BackwardInterval, apply_vjp, with_hessian_term
from .._lockstep.call import in_lockstep
from .event_table import Jumps
from .forward_pass import ForwardLog, LogEntry, States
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


class _Buffers(NamedTuple):
    model: list[Array]
    time: Array | None
    jumps: Jumps | None
    tape_state: PyTree


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


def _iterate_backwards(
    ivp: IVP, entry: LogEntry, wanted: WantedCotangents, state: _LoopState, buffers: _Buffers, options: Options
) -> tuple[Adjoint, PyTree]:
    """Pull the adjoint back through one logged iteration: its jump, its interval, and a DAE's consistent start.

    The cotangent of a leaf that is the same at all records goes on from its sum so far, which saves a copy of it.
    """
    stop, solved = ivp.stop(entry.stop, entry.record), entry.solved
    leaves, model_of = select_leaves(stop.model, wanted.model)
    inputs = _Inputs(leaves, None, _floats(stop.jump), None, entry.position.inflow)
    if wanted.times:
        inputs = inputs._replace(time=stop.time, t=entry.position.t)

    def rebuilt(inputs: _Inputs) -> tuple[Stop, Position, Interval]:
        time, t = stop.time, entry.position.t
        if wanted.times:
            time, t = inputs.time, inputs.t
        assert time is not None and t is not None
        moved = Stop(model_of(inputs.model), time, eqx.combine(inputs.jump, stop.jump), stop.window)
        position = Position(t, entry.position.y, inputs.inflow)
        return moved, position, ivp.interval(moved, position, None, entry.modes)

    def after_interval(inputs: _Inputs, y: Array) -> Position:
        return state_after_interval(ivp, *rebuilt(inputs), y, solved.reach, entry.root, options)

    def before_interval(inputs: _Inputs, y: Array) -> Array:
        return consistent(rebuilt(inputs)[2], rebuilt(inputs)[2].t0, y, options)

    sums = [
        jnp.zeros_like(leaf) if position in ivp.subject_model.varying else total
        for position, leaf, total in zip(wanted.model, leaves, buffers.model, strict=True)
    ]
    by_inputs = zeros_like(inputs)._replace(model=sums)
    adjoint = Adjoint(state.position.y, by_inputs, state.hessian_accumulator, state.dt, state.status)
    adjoint = apply_vjp(after_interval, inputs, solved.y1, state.position, adjoint)
    adjoint, tape_state = flow_of(options).pull_back(
        BackwardInterval(lambda inputs: rebuilt(inputs)[2], inputs, solved), adjoint, buffers.tape_state, options
    )
    if stop.model.mass() is not None:
        adjoint = apply_vjp(before_interval, inputs, entry.position.y, adjoint.y, adjoint)
    return adjoint, tape_state


def backward_pass(
    ivp: IVP, ys: States, forward_log: ForwardLog, cotangent: States, wanted: WantedCotangents, options: Options
) -> tuple[IVP, Array | None, Array]:
    """The cotangent of the `IVP`'s float leaves, that of `Options.hessian_accumulator`, and a status."""
    hessian_accumulator, cotangent = with_hessian_term(zeros_like(options.hessian_accumulator), ys, cotangent)
    varying = [position in ivp.subject_model.varying for position in wanted.model]

    def iteration(state: _LoopState, buffers: _Buffers, active: Array) -> tuple[_LoopState, _Buffers]:
        entry = read(forward_log.log, jnp.maximum(state.iteration - 1, 0))
        entry = entry._replace(solved=entry.solved._replace(reach=jnp.where(active, entry.solved.reach, 0.0)))
        # The state was stored if the stop is a record, and no root came before it.
        stored = entry.stop < ivp.rows
        stored &= entry.root is None or ~jnp.any(entry.root.fired)
        y = state.position.y + jnp.where(stored, read(cotangent, entry.record), 0.0)
        state = state._replace(position=state.position._replace(y=y))
        adjoint, tape_state = _iterate_backwards(ivp, entry, wanted, state, buffers, options)
        by: _Inputs = select(active, adjoint.inputs, zeros_like(adjoint.inputs))
        model = []
        for total, part, by_record in zip(buffers.model, by.model, varying, strict=True):
            if by_record:
                model.append(accumulate(total, ivp.in_force(entry.record), part))
            else:
                model.append(select(active, part, total))
        time, jumps = accumulate((buffers.time, buffers.jumps), entry.stop, (by.time, by.jump))
        by_t = state.position.t if by.t is None else by.t
        position = Position(by_t, adjoint.y, by.inflow)
        state = _LoopState(state.iteration - 1, position, adjoint.hessian_accumulator, adjoint.dt, adjoint.status)
        return state, _Buffers(model, time, jumps, tape_state)

    zeros = zeros_like(_floats(ivp))
    leaves = select_leaves(ivp.subject_model.model, wanted.model)[0]
    tape_state = flow_of(options).tape_state(forward_log.tape, forward_log.end, options)
    by_time = zeros.event_table.time if wanted.times else None
    buffers = _Buffers(zeros_like(leaves), by_time, zeros.event_table.jumps, tape_state)
    iterations = jnp.where(forward_log.end.control.status == 0, forward_log.iterations, 0)
    start = _LoopState(iterations, zeros.start, hessian_accumulator, jnp.full((), jnp.inf), code(Status.SUCCESS))

    def loops() -> tuple[_LoopState, _Buffers]:
        return repeat(lambda state: (state.iteration > 0) & (state.status == 0), iteration, start, buffers)

    end, buffers = loops() if options.serial else in_lockstep(loops)
    by_model = jax.tree.map(lambda x: jnp.zeros_like(x) if eqx.is_inexact_array(x) else 0, ivp.subject_model.model)
    by_model = _floats(select_leaves(by_model, wanted.model)[1](buffers.model))
    event_table = zeros.event_table._replace(jumps=buffers.jumps)
    if buffers.time is not None:
        event_table = event_table._replace(time=buffers.time)
    by_ivp = eqx.tree_at(
        lambda p: (p.subject_model.model, p.event_table, p.start), zeros, (by_model, event_table, end.position)
    )
    return by_ivp, end.hessian_accumulator, end.status
