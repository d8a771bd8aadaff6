"""The table of a fit's predictions and residuals, and simulations of its observations."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from scipy import linalg, special

from .._core.status import SolveError
from .._flows.options import count
from .._flows.stiffness import patiently
from .._model.data import covariate_columns
from .._model.records import Records
from .._population.diagnostics import observations
from .._population.estimator import key_data
from .._population.nll import Problem, run_patiently
from .._population.predict import simulated
from .._population.subjects import status_of
from .fit import fitted_objective
from .result import Fit
from .workers import Workers, core_count, in_threads


def _slots(problem: Problem, length: int) -> list[tuple[Any, tuple[int, ...]]]:
    """The endpoint and the element of each entry of `Observations`."""
    shapes: list[Any] = []

    def look(problem: Problem) -> None:
        shapes.extend((each.output.key, each.values.shape) for each in problem.individual(0, length).endpoints())

    eqx.filter_eval_shape(look, problem)
    return [(key, index[1:]) for key, shape in shapes for index in np.ndindex(shape)]


def _picked(values: Any, records: Records, rows: np.ndarray, slots: list[Any]) -> np.ndarray:
    """From values in the structure of the records' own, those of the table's rows."""
    if not isinstance(records.values, dict) and records.values.ndim == 1:
        return np.asarray(values)[rows]
    result, (codes, distinct) = np.empty(len(rows)), pd.factorize(pd.Series(slots))
    for code, (key, index) in enumerate(distinct):
        result[codes == code] = np.asarray(values[key] if isinstance(values, dict) else values)[
            rows[codes == code], *index
        ]
    return result


class Diagnosis:
    """A fit's observations in file order, with their predictions and residuals."""

    def __init__(self, fit: Fit) -> None:
        objective = fitted_objective(fit)
        self._problem = problem = objective.problem._replace(options=objective.problem.options.replace(postponed=False))
        data, etas, parts = problem.data, fit.etas.to_numpy(), []
        for chunk in Workers(problem, 1, shared=False).chunks:
            found, reports = run_patiently(
                lambda p, c=chunk: observations(p, c.length, c.numbers, etas[c.numbers]), problem
            )
            if np.any(np.asarray(reports.status)[chunk.numbers >= 0]):
                raise SolveError("A solve fails at the estimates. `predict(fit.model, fit.data)` says where.")
            found, slots = jax.device_get(found), _slots(problem, chunk.length)
            subject, slot = np.nonzero(~np.isnan(found.value))
            columns = {name: column[subject, slot] for name, column in found._asdict().items()}
            parts.append(pd.DataFrame(columns | {"subject": chunk.numbers[subject], "slot": [slots[i] for i in slot]}))
        found = pd.concat(parts, ignore_index=True)
        found["row"] += np.asarray(data._start)[found.subject]
        found = found.iloc[np.argsort(np.asarray(data._records.line)[found.row], kind="stable")].reset_index(drop=True)
        self.subject, self._rows, self._slots = found.subject.to_numpy(), found.row.to_numpy(), found.slot.tolist()
        records = data._records
        table = {"ID": pd.Index(data.ids)[self.subject], "TIME": np.asarray(records.time)[self._rows]}
        if len(set(self._slots)) > 1:
            table["ENDPOINT"] = [f"{'DV' if key is None else key}{list(i) if i else ''}" for key, i in self._slots]
        table["DV"] = found.value
        if records.censoring is not None:
            table["CENS"] = np.asarray(records.censoring.side)[self._rows]
        table |= {"PRED": found.typical, "IPRED": found.individual, "IWRES": found.weighted, "CWRES": found.conditional}
        self.table = pd.DataFrame(table)
        self.covariates = {name: column[self._rows] for name, column in covariate_columns(records).items()}

    def simulations(self, number: int, key: Any) -> np.ndarray:
        """Drawn values of the observations, one data set in each row. Those whose solves fail are NaN."""
        problem, seed = self._problem, key_data(key)

        def one(index: int) -> np.ndarray:
            own = np.random.SeedSequence([*np.asarray(seed).tolist(), index]).generate_state(2)
            inputs = problem.target, problem.data, own
            values, _ = patiently(lambda options: simulated(*inputs, options), problem.options, inputs, status_of)
            return _picked(values, problem.data._records, self._rows, self._slots)

        return np.array([one(0), *in_threads(one, range(1, count("simulations", number, 2)), core_count())])


def _npde(observed: np.ndarray, simulations: np.ndarray) -> np.ndarray:
    """For one subject: decorrelate by the simulations' covariance, then take normal scores of the ranks among them."""
    simulations = simulations[np.isfinite(simulations).all(axis=1)]
    if len(simulations) <= len(observed) + 1:
        return np.full(len(observed), np.nan)
    mean, covariance = simulations.mean(axis=0), np.atleast_2d(np.cov(simulations, rowvar=False))
    root = linalg.cholesky(covariance + np.diag(1e-12 * np.diag(covariance) + 1e-300), lower=True)
    own, others = (linalg.solve_triangular(root, (x - mean).T, lower=True) for x in (observed, simulations))
    below = np.mean(others < own[:, None], axis=1) + 0.5 * np.mean(others == own[:, None], axis=1)
    return special.ndtri(np.clip(below, 0.5 / len(simulations), 1 - 0.5 / len(simulations)))


def residuals(fit: Fit, simulations: int, key: Any) -> pd.DataFrame:
    diagnosis = Diagnosis(fit)
    table = diagnosis.table
    if simulations:
        draws, npde = diagnosis.simulations(simulations, key), np.full(len(table), np.nan)
        measured = np.flatnonzero(table.CENS == 0) if "CENS" in table else np.arange(len(table))
        for rows in pd.Series(measured).groupby(diagnosis.subject[measured]).indices.values():
            npde[measured[rows]] = _npde(table.DV.to_numpy()[measured[rows]], draws[:, measured[rows]])
        table["NPDE"] = npde
    return table.assign(**{name: column for name, column in diagnosis.covariates.items() if name not in table})
