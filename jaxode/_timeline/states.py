"""A subject's states at its records, differentiable by the method that the options name."""

from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core.autodiff import Positions, contract, linearised, size_of, with_rule
from .._core.status import Status, nan_where, raise_on_failure, success
from .._core.trees import join, ravel, select_leaves, split
from .._flows.methods import flow_of
from .._flows.options import Options
from .._flows.sensitivity import controlled_jacobian
from .._flows.switches import Structure
from .._model.model import as_events
from .._model.records import Subject
from .backward_pass import WantedCotangents, backward_pass
from .declared_events import DeclaredEvents
from .forward_pass import Outcome, Repeatable, States, forward_pass
from .ivp_setup import ivp_of, options_for, structure_for
from .linearity import with_linear_flow
from .time_varying_model import TimeVaryingModel, dynamic_positions


class SubjectProblem(NamedTuple):
    """All that decides one subject's states."""

    subject_model: TimeVaryingModel  # first, so that its leaves keep their positions
    subject: Subject
    declared: DeclaredEvents | None
    options: Options
    structure: Structure = Structure()  # `states` reads it from the model


def _solve(problem: SubjectProblem) -> tuple[States, Outcome]:
    return forward_pass(ivp_of(*problem), problem.options)[:2]


def _relevant(problem: SubjectProblem, moving: Iterable[int]) -> Positions:
    """Those of the `moving` leaves that the states may depend on."""
    own, dynamic = len(jax.tree.leaves(problem.subject_model)), dynamic_positions(problem.subject_model)
    return tuple(position for position in moving if position >= own or position in dynamic)


def _jacobian(problem: SubjectProblem, by: Positions) -> tuple[States, Array, Outcome]:
    """The states and their Jacobian by the leaves `by`, in forward mode, with the axis of the parameters first."""
    controlled = flow_of(problem.options).controls_tangents and bool(by)
    options = problem.options.replace(sees_tangents=controlled, reversible=False)
    point, rebuild = ravel(problem._replace(options=options), by)
    differentiate = controlled_jacobian if controlled else linearised
    return differentiate(lambda x: _solve(rebuild(x)), point)


def _sensitivity_rule(problem: SubjectProblem, tangents: dict[int, Array]) -> tuple[States, States, Outcome]:
    by = _relevant(problem, tangents)
    ys, jacobian, outcome = _jacobian(problem, by)
    return ys, contract(join([tangents[position] for position in by]), jacobian), outcome


def _differentiated(perturbed: SubjectProblem, problem: SubjectProblem) -> Positions:
    return _relevant(problem, [position for position, flag in enumerate(jax.tree.leaves(perturbed)) if flag])


def _builds_jacobian(problem: SubjectProblem, by: Positions) -> bool:
    return flow_of(problem.options).builds_jacobian(size_of(problem, by))


@eqx.filter_custom_vjp
def _reversible(problem: SubjectProblem) -> tuple[States, Outcome]:
    return _solve(problem)


@_reversible.def_fwd
def _forward(perturbed: SubjectProblem, problem: SubjectProblem) -> tuple[tuple[States, Outcome], PyTree]:
    """The residuals are the Jacobian, if the flow builds one, and otherwise what the backward pass needs."""
    by = _differentiated(perturbed, problem)
    if _builds_jacobian(problem, by):
        ys, jacobian, outcome = _jacobian(problem, by)
        return (ys, outcome), jacobian
    values, rebuild = select_leaves(problem, by)
    ivp, pullback = eqx.filter_vjp(lambda values: ivp_of(*rebuild(values)), values)
    ys, outcome, forward_log = forward_pass(ivp, problem.options, logged=True)
    return (ys, outcome), (ivp, pullback, ys, forward_log)


@_reversible.def_bwd
def _backward(
    residuals: PyTree, cotangents: PyTree, perturbed: SubjectProblem, problem: SubjectProblem
) -> SubjectProblem:
    by = _differentiated(perturbed, problem)
    options, cotangent = problem.options, cotangents[0]
    nothing = [None] * len(jax.tree.leaves(problem))
    if cotangent is None:
        return jax.tree.structure(problem).unflatten(nothing)
    if _builds_jacobian(problem, by):
        parts = split(jnp.sum(residuals * cotangent[None], axis=(1, 2)), select_leaves(problem, by)[0])
    else:
        ivp, pullback, ys, forward_log = residuals
        own = len(jax.tree.leaves(problem.subject_model))
        # The times of stops need cotangents if a lag, an event or a root may move them, or they are arguments.
        times = (
            ivp.event_table.order is not None
            or isinstance(forward_log, Repeatable)
            or forward_log.log.root is not None
            or any(position >= own for position in by)
        )
        wanted = WantedCotangents(tuple(position for position in by if position < own), times)
        by_ivp, hessian_accumulator, status = backward_pass(ivp, ys, forward_log, cotangent, wanted, options)
        parts = nan_where((status != 0) | (forward_log.end.control.status != 0), pullback(by_ivp)[0])
        if options.throw:
            parts = raise_on_failure(parts, status, lambda status: Status(int(status.max())).message, status)
        if hessian_accumulator is not None:
            parts[-1] = hessian_accumulator
    found = dict(zip(by, parts, strict=True))
    return jax.tree.structure(problem).unflatten([found.get(position) for position in range(len(nothing))])


def _without_states(
    subject_model: TimeVaryingModel, subject: Subject, declared: DeclaredEvents | None
) -> tuple[States, Outcome]:
    model = subject_model.at(0)
    if declared is not None or as_events(model.events()) or model.routes():
        raise ValueError(f"{type(model).__name__} has no states, so it can have no events or routes.")
    steps = jnp.zeros((), jnp.int32)
    return jnp.zeros((len(subject.records.time), 0)), Outcome(success(subject.t0), steps, steps, None)


def states(
    subject_model: TimeVaryingModel, subject: Subject, declared: DeclaredEvents | None, options: Options
) -> tuple[States, Outcome]:
    """The state at each record, NaN from a failure on. JAX can differentiate it in the mode that `options` name."""
    if not subject_model.layout.size:
        return _without_states(subject_model, subject, declared)
    options, structure = with_linear_flow(subject_model, subject, options), Structure()
    if not options.linear:
        structure = structure_for(subject_model)
        options = options_for(subject_model, subject, declared, structure, options)
    problem = SubjectProblem(subject_model, subject, declared, options, structure)
    if options.reversible:
        return _reversible(problem)
    if flow_of(options).controls_tangents:
        return with_rule(_solve, _sensitivity_rule, problem)
    return _solve(problem)
