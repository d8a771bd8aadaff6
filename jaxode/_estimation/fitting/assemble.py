"""From the end of a search to a `Fit`."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from ..._evaluation.etas import etas_frame
from ..._evaluation.observations import normal_counts
from ..._evaluation.problem import Problem
from ..._likelihood.endpoints import Output
from ..._model.covariate_effects import effect_settings
from ..._model.data import observation_count
from ..._model.distributions import LOG_2PI
from ..._model.omega import effect_covariance
from ..._model.population import omega_of
from ..optimisers.descent import Point
from .coordinates import Coordinates
from .covariance import on_natural_scale
from .objective import Objective
from .options import FitOptions
from .record import FitRecord
from .search import SearchResult
from .uncertainty import Uncertainty

_MOST_IN_HISTORY = 200  # parameters; the history of a neural network would be larger than all else
_Z_95 = 1.959963984540054  # the 97.5 % quantile of the standard normal distribution


class StartResult(NamedTuple):
    """Where the search from one start has ended."""

    value: float  # as in `Point`
    reported: float
    converged: bool
    x: np.ndarray


def _gaussian_count(problem: Problem) -> int:
    """How many observations are Gaussian and not censored."""
    records = problem.data._records

    def outputs(problem: Problem) -> list[Output]:
        return [each.output for each in problem.individual(0).endpoints()]

    kinds = eqx.filter_eval_shape(outputs, problem)
    if not any(output.gaussian for output in kinds):
        return 0
    if not all(output.gaussian and not output.partly_gaussian for output in kinds):
        return int(np.sum(normal_counts(problem)))
    censored = 0
    if records.censoring is not None:
        censored = np.count_nonzero(np.asarray(records.censoring.side))
    return int(observation_count(problem.data) - censored)


def _tables(coordinates: Coordinates, point: Point, covariance: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame, float]:
    """The table of estimates, their covariance, and the log-determinant of the change to the natural scale.

    The interval of a parameter that moves on the log scale is symmetric on that scale.
    """
    free, values = coordinates.free, point.values
    names = pd.Index(coordinates.names, name="parameter")
    natural, jacobian = on_natural_scale(covariance, coordinates, point.x)
    se = np.full(len(values), np.nan)
    with np.errstate(all="ignore"):
        se[free] = np.sqrt(np.diag(natural))
        columns = {"estimate": values, "se": se, "rse": 100 * se / np.abs(values)}
        for name, z in [("lower", -_Z_95), ("upper", _Z_95)]:
            limit = np.where(coordinates.logarithmic, values * np.exp(z * se / values), values + z * se)
            columns[name] = np.clip(limit, coordinates.lower, coordinates.upper)
    table = pd.DataFrame(columns | {"fixed": ~free}, index=pd.Index(coordinates.labels, name="parameter"))
    return table, pd.DataFrame(natural, index=names, columns=list(names)), float(np.linalg.slogdet(jacobian)[1])


def estimates_frame(
    coordinates: Coordinates, leading: dict[str, Any], xs: Iterable[np.ndarray], index: pd.Index
) -> pd.DataFrame:
    """The `leading` columns, then the estimated parameters at each of the points `xs`."""
    values = np.array([coordinates.decode(x)[coordinates.free] for x in xs]).reshape(len(index), len(coordinates.names))
    frame = pd.DataFrame(values, index=index, columns=coordinates.names)
    return pd.concat([pd.DataFrame(leading, index=index), frame], axis=1)


def _history_table(coordinates: Coordinates, history: list[np.ndarray], coordinate_count: int) -> pd.DataFrame:
    steps = np.array(history)
    iterations = pd.RangeIndex(len(steps), name="iteration")
    table = pd.DataFrame({"objective": steps[:, 0], "slope": steps[:, 1]}, index=iterations)
    if coordinate_count > _MOST_IN_HISTORY:
        return table
    return estimates_frame(coordinates, dict(table.items()), steps[:, 2:], iterations)  # pyright: ignore


def _starts_table(coordinates: Coordinates, starts: dict[int, StartResult]) -> pd.DataFrame:
    ranked = sorted(starts, key=lambda number: starts[number].value)
    ends = [starts[number] for number in ranked]
    leading = {
        "objective": np.array([end.reported for end in ends], float),
        "converged": np.array([end.converged for end in ends], bool),
    }
    return estimates_frame(coordinates, leading, [end.x for end in ends], pd.Index(ranked, name="start", dtype=int))


def assemble(
    objective: Objective,
    result: SearchResult,
    uncertainty: Uncertainty | None,
    starts: dict[int, StartResult],
    settings: dict[str, Any],
    stats: dict[str, Any],
    arguments: FitOptions,
) -> FitRecord:
    coordinates, problem, point = objective.coordinates, objective.problem, result.final
    if uncertainty is None:
        uncertainty = Uncertainty(np.full((len(point.x),) * 2, np.nan), np.nan, [])
    table, covariance, log_jacobian = _tables(coordinates, point, uncertainty.covariance)
    model = jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, coordinates.target(point.values))
    ids = pd.Index(problem.data.ids, name="ID")
    omega = omega_of(model)
    etas = etas_frame(model, problem.data, point.subject_terms.eta, point.subject_terms.membership)
    effect_sd = np.zeros(0)
    if omega and omega.names:
        effect_sd = np.sqrt(np.diag(effect_covariance(omega)))
    history = _history_table(coordinates, result.history, len(point.x))
    counts = {"subjects": len(ids), "observations": observation_count(problem.data), "iterations": len(history) - 1}
    nll = point.reported - point.penalty
    return FitRecord(
        model=model,
        data=problem.data,
        nll=nll,
        ofv=2 * nll - _gaussian_count(problem) * LOG_2PI,
        converged=bool(result.converged),
        message=result.message,
        notes=uncertainty.notes,
        table=table,
        covariance=covariance,
        etas=etas,
        eta_covariances=point.subject_terms.covariance,
        shrinkage=(100 * (1 - etas.iloc[:, : len(effect_sd)].std() / effect_sd)).rename("shrinkage"),
        individual_nll=pd.Series(point.subject_terms.value - point.subject_terms.regularisation, index=ids, name="nll"),
        history=history,
        starts=_starts_table(coordinates, starts),
        log_prior=0.0 - point.penalty,
        log_evidence=uncertainty.log_volume + log_jacobian - point.reported,
        nll_se=float(np.sqrt(max(point.subject_terms.variance.sum(), 0.0))),
        settings=settings | effect_settings(model),
        stats=counts | stats,
        _arguments=arguments,
    )
