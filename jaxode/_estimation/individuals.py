"""Random effects of subjects under a population that is already known."""

from typing import TYPE_CHECKING, Unpack

import equinox as eqx
import numpy as np

from .._model.data import Data
from .._model.omega import effect_labels
from .._model.population import Population, omega_of
from .._population.estimator import LikelihoodOptions
from .._population.marginal import Share
from .._population.nll import Problem, problem_of, run_patiently, shares
from .._population.subjects import checked

if TYPE_CHECKING:
    import pandas as pd


@eqx.filter_jit
def _modes(problem: Problem) -> tuple[Share, object]:
    result = shares(problem)
    return result, result.report


def estimate_etas(
    population: Population, data: Data, *, method: str = "laplace", **options: Unpack[LikelihoodOptions]
) -> "pd.DataFrame":
    """Each subject's most probable random effects, by ID, for `predict(population, data, etas=...)`.

    A subject without observations gets zeros. `method="foce"` holds the residual variance at its typical value, as that
    method's fits do; the other methods have the same modes. Options as for `nll`.
    """
    import pandas as pd

    problem = problem_of(population, data, "foce" if method == "fo" else method, options)
    omega = omega_of(problem.target)
    if omega is None:
        raise ValueError(f"{type(population).__name__} has no random effects. Give it an `omega`, or use `vary`.")
    result, reports = run_patiently(_modes, problem)  # pyright: ignore[reportArgumentType]
    etas = np.where(
        np.asarray(reports.status)[:, None] == 0, checked(result.eta, reports, data, problem.options), np.nan
    )
    return pd.DataFrame(etas, index=pd.Index(data.ids, name="ID"), columns=effect_labels(omega))
