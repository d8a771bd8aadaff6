"""Random effects of subjects under a population that is already known."""

import dataclasses
from typing import TYPE_CHECKING, Unpack

import equinox as eqx
import numpy as np

from .._core.status import Report
from .._flows.entry import run
from .._model.data import Data
from .._model.omega import effect_labels
from .._model.population import Population, omega_of
from .._population.estimator import LikelihoodOptions, Method
from .._population.marginal import SubjectTerm
from .nll import subject_terms
from .problem import Problem, problem_to_run
from .subjects import checked

if TYPE_CHECKING:
    import pandas as pd


@eqx.filter_jit
def _modes(problem: Problem) -> tuple[SubjectTerm, Report]:
    result = subject_terms(problem)
    return result, result.report


def conditional_modes(problem: Problem) -> tuple[SubjectTerm, Report]:
    """For FO, which searches none itself, those of FOCE."""
    if problem.estimator.method == "fo":
        problem = problem._replace(estimator=dataclasses.replace(problem.estimator, method="foce"))
    return run(_modes, problem)


def estimate_etas(
    population: Population, data: Data, *, method: Method = "laplace", **options: Unpack[LikelihoodOptions]
) -> "pd.DataFrame":
    """Each subject's most probable random effects, by ID, for `predict(population, data, etas=...)`.

    A subject without observations gets zeros. `method="foce"` holds the residual variance at its typical value, as that
    method's fits do; the other methods have the same modes. Options as for `nll`.

    Returns:
        A data frame with a row for each ID and a column for each effect.
    """
    import pandas as pd

    problem = problem_to_run(population, data, method, options)
    omega = omega_of(problem.target)
    if omega is None:
        raise ValueError(f"{type(population).__name__} has no random effects. Give it an `omega`, or use `vary`.")
    result, reports = conditional_modes(problem)
    succeeded = np.asarray(reports.status) == 0
    etas = np.where(succeeded[:, None], checked(result.eta, reports, data, problem.options), np.nan)
    return pd.DataFrame(etas, index=pd.Index(data.ids, name="ID"), columns=effect_labels(omega))
