"""Whether a subject's states come from the exact flow of `_flows/linear.py`."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp

from .._core.affinity import departure_from_affine
from .._core.trees import stop_gradient
from .._flows.field import Field
from .._flows.linear import solution_of
from .._flows.options import Options
from .._flows.switches import Point, Structure
from .._model.model import guard_count, has_delays, triggers_of
from .._model.records import Subject
from .ivp import IVP
from .time_varying_model import TimeVaryingModel, dynamic_positions

# The exponential's cost grows with the cube of the states, and that of steps with the terms of `rhs`.
_MOST_STATES_UNASKED = 32


def _obstacle(subject_model: TimeVaryingModel) -> str | None:
    model, layout = subject_model.at(0), subject_model.layout
    if has_delays(model):
        return "it has delays"
    if model.mass() is not None:
        return "it has a mass matrix"
    if triggers_of(model) or guard_count(model):
        return "it has triggers or conditions, whose times only steps can find"
    point = Point(model, layout, Structure(), jnp.zeros(()), jnp.zeros(layout.size), None)
    departure = departure_from_affine(lambda t, y: point.rhs(t, (y, None)), point.t, point.y)
    return departure and f"its `rhs` {departure}"


def with_linear_flow(subject_model: TimeVaryingModel, subject: Subject, options: Options) -> Options:
    """The options, in which `linear` now says whether that flow is taken.

    Unasked, it leaves an infinite time to the stiff solver, which keeps a conserved total at any stiffness.
    """
    rests = subject.records.features.rests
    if options.linear is None:
        suits = not rests and options.derivative != "adjoint" and subject_model.layout.size <= _MOST_STATES_UNASKED
        options = options.replace(linear=suits and not eqx.filter_eval_shape(_obstacle, subject_model))
    elif options.linear and (obstacle := eqx.filter_eval_shape(_obstacle, subject_model)):
        raise ValueError(
            f'solver="linear" cannot solve this model, because {obstacle}. It needs `rhs = A y + b`, in which `A` and '
            '`b` follow from parameters and covariates alone. Use solver="auto".'
        )
    if not options.linear:
        return options
    derivative = "tangent" if rests else options.derivative  # an infinite interval has no pullback
    return options.replace(solvers=options.solvers[:1], defers_stiff_solver=False, derivative=derivative)


def with_linear_solution(ivp: IVP) -> IVP:
    """With one solution for all its intervals, unless a covariate changes the equations."""
    subject_model = ivp.subject_model
    if subject_model.varying and not set(subject_model.varying).isdisjoint(dynamic_positions(subject_model)):
        return ivp
    times = stop_gradient(jnp.append(ivp.event_table.time, ivp.start.t))
    longest = jnp.max(times, initial=-jnp.inf, where=jnp.isfinite(times)) - jnp.min(
        times, initial=jnp.inf, where=jnp.isfinite(times)
    )
    return dataclasses.replace(ivp, solution=solution_of(Field(subject_model.at(0), None, ivp.layout), longest))
