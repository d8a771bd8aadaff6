"""What can be asked of a subject at any time: the prediction of each endpoint, states, and other variables."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._evaluation.problem import Problem
from .._model.covariate_effects import level_name
from .._model.data import Data, covariate_columns, round_length, subject_of_rows
from .._model.records import ENDPOINT
from .._timeline.time_varying_model import RecordPopulation
from .added_rows import Quantities, all_variables, variable_names
from .covariates import named
from .members import Members
from .records import (
    endpoint_labels,
    is_observation,
    nearest_marked,
)


class Series(NamedTuple):
    """One quantity over time."""

    endpoint: Any  # its label; None if there is only one
    column: int  # among the variables
    like: np.ndarray  # for each row of the data, an observation of that endpoint, or -1 if the subject has none


class Variables(NamedTuple):
    members: Members  # whose target shows them
    predictions: list[str]
    others: dict[str, int]  # by name, the column of each state, and of each variable of a control stream


def variables_of(members: Members) -> Variables:
    problem, shown = members.problem, ()
    if isinstance(problem.target, RecordPopulation):
        target, shown = problem.target.showing("variables")
        problem = problem._replace(target=target)
    predictions, states = variable_names(problem)
    others = {name: column for column, name in enumerate([*states, *shown], start=len(predictions))}
    return Variables(members._replace(problem=problem), predictions, others)


def _observations_with(data: Data, items: Mapping[str, Any]) -> np.ndarray:
    columns, marked = covariate_columns(data._records), is_observation(data)
    for name, value in items.items():
        marked = marked & (columns[named(name, list(columns), "covariate")] == value)
    if not marked.any():
        raise ValueError(f"No observation has {dict(items)}. Give `endpoint` values that the data hold.")
    return marked


def predicted_series(variables: Variables, endpoint: Any) -> list[Series]:
    """Of all endpoints, or of the one named. A model from a file has one prediction, and its records say of what."""
    target, data = variables.members.problem.target, variables.members.data
    observed, subject = is_observation(data), subject_of_rows(data)
    is_from_file = ENDPOINT in data._records.covariates or isinstance(target, RecordPopulation)
    column = variables.others.get("IPRED", 0) if is_from_file else 0
    if isinstance(endpoint, Mapping):
        if len(endpoint) != 1 or not endpoint.keys() <= {"CMT", "DVID"} - data._records.covariates.keys():
            return [Series(None, column, nearest_marked(_observations_with(data, endpoint), subject))]
        (endpoint,) = endpoint.values()
    nearest, labels = nearest_marked(observed, subject), endpoint_labels(target, data)
    nearest = np.where(nearest >= 0, nearest, np.arange(len(subject)))
    if len(variables.predictions) > 1:
        found = [Series(name, place, nearest) for place, name in enumerate(variables.predictions)]
    elif labels is not None and is_from_file:
        distinct = dict.fromkeys(labels[observed].tolist())
        found = [Series(label, column, nearest_marked(observed & (labels == label), subject)) for label in distinct]
    elif endpoint is None or endpoint in variables.predictions:
        return [Series(None, column, nearest)]
    else:
        remedy = "Give `study` its `times` by endpoint." if is_from_file else "Leave `endpoint` out."
        raise ValueError(f"There is only one endpoint here, so {endpoint!r} chooses nothing. {remedy}")
    if endpoint is None:
        return found
    names = [level_name(each.endpoint) for each in found]
    return [found[names.index(named(level_name(endpoint), names, "endpoint"))]]


@eqx.filter_jit
def _doublings(problem: Problem, subject: Any, row: Any) -> Array:
    """The variables with all states at one large value, at twice that, and at four times."""
    individual = problem.individual(subject, round_length(problem.data))
    subject_model = individual.subject_model(individual.zero)
    model, layout, t = subject_model.at(row), subject_model.layout, individual.subject.records.time[row]
    states = 1e4 * 2.0 ** jnp.arange(3)[:, None] * jnp.ones((1, layout.size))
    return jax.vmap(lambda y: all_variables(model, t, layout.unflatten(y)))(states)


def _is_logarithm(problem: Problem, series: Series) -> bool:
    """Each doubling of the states adds the same to one."""
    row = series.like.max()
    subject = subject_of_rows(problem.data)[row]
    values = _doublings(problem, np.asarray(subject), np.asarray(row - problem.data._start[subject]))
    with np.errstate(invalid="ignore"):
        first, second = np.diff(np.asarray(values)[:, series.column])
        return bool(abs(second - first) < 0.005 * abs(first))


def exposed_series(variables: Variables, of: Any, endpoint: Any) -> tuple[Quantities, list[Series]]:
    """What the arguments of `Cohort.exposure` ask for."""
    found, known = predicted_series(variables, endpoint), ", ".join(list(variables.others)[:20])
    if of is None and not variables.predictions:
        raise ValueError(f"The model observes nothing. Name a state with `of`: {known}.")
    if of is None and any(_is_logarithm(variables.members.problem, each) for each in found):
        warnings.warn(
            "The prediction is a logarithm, and so this is the exposure to that. Name the concentration with `of`, "
            f"such as one of: {known}.",
            stacklevel=6,
        )
    if of is None or of == "IPRED":
        return all_variables, found
    first = found[0]._replace(endpoint=None)
    if callable(of):
        return of, [first._replace(column=0)]
    endpoints = {level_name(each.endpoint): each for each in found if each.endpoint is not None}
    name = named(of, list(endpoints | variables.others), "endpoint, state or variable")
    return all_variables, [endpoints[name] if name in endpoints else first._replace(column=variables.others[name])]
