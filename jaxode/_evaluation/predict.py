"""Predictions for the records of a data set."""

from collections.abc import Callable
from typing import Any, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.autodiff import differentiable, pullback_of
from .._core.status import Report
from .._flows.entry import run
from .._flows.options import SolveOptions
from .._likelihood.earlier_records import after_solve
from .._likelihood.endpoints import in_data_structure
from .._model.data import Data, in_file_order, subject_count
from .._model.model import Model
from .._model.omega import effect_labels
from .._model.parameters import as_float
from .._model.population import Mixture, Target, effect_count, omega_of
from .._model.records import Subject
from .._timeline.observe import observed, predictions
from .._timeline.time_varying_model import TimeVaryingModel
from .etas import with_subpopulations
from .problem import Problem, problem_without_likelihood
from .subjects import checked, over_subjects

Etas = Float[Array, "subjects effects"]


def on_all_rows(
    function: Callable[..., PyTree], subject_model: TimeVaryingModel, subject: Subject, ys: Array, *columns: PyTree
) -> PyTree:
    """`function(distributions, *row)` for each record, with or without an observation."""
    layout = subject_model.layout

    def row(model: Model, t: Array, y: Array, *row: PyTree) -> PyTree:
        return observed(model, layout, t, y, lambda distributions: function(distributions, *row))

    # Padding repeats the last state, since `observe` may have no finite derivative at zero.
    ys = jnp.where(subject.present[:, None], ys, ys[subject.count - 1][None])
    return after_solve(subject_model, subject, ys, everywhere=True).map(row, subject.records.time, ys, *columns)


def _by_subject(problem: Problem, etas: Etas) -> tuple[PyTree, Report]:
    """The predictions, padded to one length for all subjects."""

    def one(number: Array, eta: Array) -> tuple[PyTree, Report]:
        individual = problem.individual(number)
        subject_model, subject = individual.subject_model(eta), individual.subject
        ys, report = individual.states(eta)
        return in_data_structure(
            subject_model, subject.records, on_all_rows(predictions, subject_model, subject, ys)
        ), report

    return over_subjects(one, problem.options, problem.numbers, etas)


@eqx.filter_jit
def predicted(problem: Problem, etas: Etas) -> tuple[PyTree, Report]:
    def function(pair: tuple[Problem, Etas], reversible: bool = False) -> tuple[PyTree, Report]:
        problem, etas = pair
        results, reports = _by_subject(problem._replace(options=problem.options.replace(reversible=reversible)), etas)
        return in_file_order(problem.data, results), reports

    pullback = pullback_of(lambda pair: function(pair, True))
    return differentiable(function, pullback, (problem, etas), serial=problem.options.serial)


def effects_table(target: Target, data: Data, etas: Any) -> Etas:
    """The argument `etas` of `predict` as an array."""
    shape, omega = (subject_count(data), effect_count(target)), omega_of(target)
    if etas is None:
        return as_float(np.zeros(shape))
    if hasattr(etas, "loc") and (omega is not None or isinstance(target, Mixture)):
        try:
            etas = etas.loc[data.ids, effect_labels(omega) if omega else []].to_numpy()
        except KeyError as error:
            raise ValueError(f"`etas` needs a row for each ID and a column for each effect: {error.args[0]}") from None
    if np.shape(etas) != shape:
        raise ValueError(f"`etas` needs the shape {shape}, for subjects and effects, not {np.shape(etas)}.")
    return as_float(etas)


def predict(target: Target, data: Data, *, etas: Any = None, **options: Unpack[SolveOptions]) -> Any:
    """One prediction for each record, dose rows too, in file order.

    With several endpoints, each record gets its own. Where the data do not say which that is, the result has the
    structure that `observe` returns.

    Args:
        target: A model or a population.
        data: The records.
        etas: Each subject's random effects, such as `fit.etas`. They are zero by default. In a mixture the table's
            column `subpopulation` says where each subject belongs, which by default is the largest.
        options: The solve options.

    Returns:
        An array with a first axis for the records, or a dict of them by endpoint.

    Example:
        >>> data = jo.read_data({"TIME": [0, 10], "AMT": [100, 0], "DV": [None, 4.0]})
        >>> print(np.round(jo.predict(jo.models.OneCompartment(cl=1.0, v=10.0), data).tolist(), 2))
        [10.    3.68]
    """
    problem = problem_without_likelihood(target, data, options)
    problem = problem._replace(data=with_subpopulations(problem.target, data, etas))
    results, reports = run(predicted, problem, effects_table(problem.target, data, etas))
    return checked(results, reports, data, problem.options)
