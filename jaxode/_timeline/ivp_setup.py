"""From a subject's model and records to its `IVP`."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core.autodiff import is_differentiated, order_of
from .._core.status import Status, raise_on_failure
from .._core.trees import float_positions, select_leaves, stop_gradient
from .._flows.field import Field, delays_of
from .._flows.methods import FLOWS
from .._flows.options import Options
from .._flows.stiffness import with_needed_solvers
from .._flows.switches import Point, Structure, structure_of
from .._model.layout import Layout
from .._model.model import DelayModel, Model, guard_count, has_delays
from .._model.records import Subject
from .._solvers.linear import sparsity_of
from .._solvers.rosenbrock import Rodas5P
from .._solvers.sparse import Sparsity, in_rounds
from .declared_events import DeclaredEvents
from .event_table import DraftTable, Restarts, draft_table_of
from .ivp import IVP, Position, with_consistent_start
from .steady_state_dosing import periodic_states
from .time_varying_model import TimeVaryingModel, initial_vector


def structure_for(subject_model: TimeVaryingModel) -> Structure:
    """What the code of the subject's model shows about its switches and its nonlinear functions."""

    def read(subject_model: TimeVaryingModel) -> Structure:
        model, layout = subject_model.at(0), subject_model.layout
        t, y = jnp.zeros(()), jnp.zeros(layout.size)
        delayed_states = None
        if isinstance(model, DelayModel):
            delayed_states = [y] * len(delays_of(model, layout, t, y))
        # The times of events are those of the first record's model, and a covariate may move a comparison from there.
        structure = Structure(trusts_switch_times=not subject_model.varying)
        return structure_of(Point(model, layout, structure, t, y, delayed_states))

    return eqx.filter_eval_shape(read, subject_model)


def _for_second_order(options: Options, inputs: PyTree, factor: float) -> Options:
    """With the tolerances times `factor`, if the `inputs` are being differentiated twice or more."""
    second_order = stop_gradient(order_of(inputs)) > 1
    above_rounding = 1e4 * jnp.finfo(jnp.result_type(float)).eps / jnp.min(options.relative)
    scale = jnp.where(second_order, jnp.clip(above_rounding, factor, 1.0), 1.0)
    return options.replace(second_order=second_order, rtol=scale * options.rtol, atol=scale * options.atol)


def options_for(
    subject_model: TimeVaryingModel,
    subject: Subject,
    declared: DeclaredEvents | None,
    structure: Structure,
    options: Options,
) -> Options:
    """The options as this model needs them."""
    model = subject_model.at(0)
    if has_delays(model):
        # The past of a step is a polynomial that only the discrete adjoint goes back through.
        if options.derivative in ("adjoint", "reverse"):
            options = options.replace(derivative="tape")
        if options.hessian_accumulator is not None:
            raise ValueError('scheme="adjoint" cannot serve a model with delays. Use "auto".')
        if not FLOWS[options.derivative].serves_delays:
            raise ValueError(
                f'derivative="{options.derivative}" cannot serve a model with delays. Use "tangent" or "tape".'
            )
        # The second derivative by a delay is that of the stored past, which has three digits fewer than its value.
        options = _for_second_order(options, (subject_model, subject, declared), 1e-3)
    elif structure.roots_read_states or structure.switches or structure.pulses or guard_count(model):
        # That by the time of a root or a pulse is the curvature of the transient there, which has a digit fewer.
        options = _for_second_order(options, (subject_model, subject, declared), 0.1)
    if structure.roots_read_states or has_delays(model) or FLOWS[options.derivative].needs_interpolant:
        solvers = (Rodas5P(interpolates=True) if isinstance(each, Rodas5P) else each for each in options.solvers)
        options = options.replace(solvers=tuple(solvers))
    return with_needed_solvers(options, needs_stiff=subject.records.features.rests or model.mass() is not None)


def _sparsity(model: Model, layout: Layout, y: Array, options: Options) -> Sparsity | None:
    """The sparse LU of the model's Jacobian, if a stiff solver may run and would gain by it."""
    stiff = options.defers_stiff_solver or any(isinstance(solver, Rodas5P) for solver in options.solvers)
    if not stiff or has_delays(model) or model.mass() is not None:
        return None
    values, rebuild = select_leaves(model, float_positions(model))
    found = sparsity_of(
        lambda y, t, *x: Field(rebuild(x), None, layout).rhs(t, y, flat=True), y, jnp.zeros(()), *values
    )
    return found if found is None or options.serial else in_rounds(found)


def _with_restarts(ivp: IVP, draft: DraftTable, options: Options) -> IVP:
    """With the state and the inflow that each reset or steady-state dose puts in place."""
    table, regimens = draft.table, draft.regimens
    jumps, layout = ivp.event_table.jumps, ivp.layout
    assert table is not None and jumps is not None
    initial = ivp.subject_model.map(lambda model, _: initial_vector(model, layout, ivp.start.t), jnp.zeros(ivp.rows))
    y = jnp.where(table.record[:, None] >= 0, initial[table.record], 0.0)
    report = ivp.report
    inflow = jnp.zeros_like(y)
    if regimens is not None:
        states, later = periodic_states(ivp, regimens, jumps.inflow is not None, options)
        y = jnp.where(table.regimen[:, None] >= 0, states[table.regimen], y)
        report = report.then(later)
        # A constant infusion stops at its record; those of earlier steady-state doses run on.
        running = jnp.where(regimens.constant, 0.0, regimens.running)[table.regimen, None]
        here = (table.regimen[:, None] >= 0) & (regimens.state[table.regimen, None] == jnp.arange(layout.size)[None])
        inflow = jnp.where(here, running, 0.0)
    restart = Restarts(table.clears, y, inflow)
    if jumps.inflow is None:
        restart = restart._replace(inflow=None)
    jumps = jumps._replace(restart=restart)
    return dataclasses.replace(ivp, event_table=ivp.event_table._replace(jumps=jumps), report=report)


def _span(subject: Subject) -> Array:
    """The distance from the subject's first finite time to the last."""
    times = stop_gradient(jnp.append(subject.records.time, subject.t0))
    finite = jnp.isfinite(times)
    return jnp.maximum(jnp.max(jnp.where(finite, times, -jnp.inf)) - jnp.min(jnp.where(finite, times, jnp.inf)), 0.0)


def ivp_of(
    subject_model: TimeVaryingModel,
    subject: Subject,
    declared: DeclaredEvents | None,
    options: Options,
    structure: Structure,
) -> IVP:
    layout, first, features = subject_model.layout, subject_model.at(0), subject.records.features
    draft = draft_table_of(subject_model, subject, declared)
    delayed = has_delays(first)
    if delayed and (draft.table is not None or features.rests):
        raise ValueError(
            "A model with delays has no resets, steady-state doses or infinite times, since its past would be "
            "unknown. Give explicit doses over a finite time, and each occasion its own ID."
        )
    if first.mass() is not None:
        layout.warn_of_lost_order()
    y = initial_vector(first, layout, subject.t0)
    if options.throw and draft.tied is not None:  # this arises only under differentiation, whose statuses nobody sees
        y = raise_on_failure(y, draft.tied, lambda _: Status.TIED_SWITCHES.message, None)
    jumps, inflow = draft.event_table.jumps, None
    if jumps is not None and jumps.inflow is not None:
        inflow = jnp.zeros_like(y)
    ivp = IVP(
        subject_model=subject_model,
        event_table=draft.event_table,
        start=Position(subject.t0, y, inflow),
        count=subject.count,
        exact_ties=~is_differentiated((subject.t0, subject.records.time)) & (not delayed and first.mass() is None),
        report=draft.report,
        span=_span(subject),
        layout=layout,
        sparsity=_sparsity(first, layout, y, options),
        structure=structure,
        rows=len(subject.records.time),
        has_infinite_times=features.rests,
        carry_forward=features.carry_forward,
    )
    if draft.table is not None:
        ivp = _with_restarts(ivp, draft, options)
    return with_consistent_start(ivp, options)
