"""The table of a fit's predictions and residuals, and simulations of its observations."""

import functools
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray, PyTree

from ..._core.arguments import count
from ..._core.isolation import on_the_host
from ..._core.progress import Progress
from ..._core.status import Report, SolveError, Status
from ..._core.threads import core_count, in_threads
from ..._evaluation.etas import with_subpopulations
from ..._evaluation.observations import Observations, observations
from ..._evaluation.problem import Problem
from ..._evaluation.simulate import simulated
from ..._flows.stiffness import retry_if_stiff
from ..._model.data import covariate_columns
from ..._model.discrete import TimeToEvent
from ..._model.records import Records
from ..._population.estimator import key_data
from ..fitting.programs import call_compiled, is_small
from ..fitting.record import FitRecord
from ..fitting.setup import fitted_problem
from ..fitting.workers import Workers
from .discrepancies import Linearised, conditional_weighted_residuals, npde, randomised_scores
from .limits import quantification_limits

T = TypeVar("T")
Slot = tuple[Hashable, tuple[int, ...]]  # the key of an endpoint, or None, and the index of an element in it

_KNOWN: dict[int, "Diagnostics"] = {}  # by the identity of the fit


def _slots(problem: Problem, length: int) -> list[Slot]:
    """The endpoint and the element of each entry of `Observations`."""
    shapes: list[tuple[Hashable, tuple[int, ...]]] = []

    def look(problem: Problem) -> None:
        shapes.extend((each.output.key, each.values.shape) for each in problem.individual(0, length).endpoints())

    eqx.filter_eval_shape(look, problem)
    return [(key, index[1:]) for key, shape in shapes for index in np.ndindex(shape)]


def table_column(values: PyTree, records: Records, rows: np.ndarray, slots: list[Slot]) -> np.ndarray:
    """From values in the structure of the records' own, those of the table's rows."""
    if not isinstance(records.values, dict) and records.values.ndim == 1:
        return np.asarray(values)[rows]
    result = np.empty(len(rows))
    codes, distinct = pd.factorize(pd.Series(slots))
    for code, (key, index) in enumerate(distinct):
        column = np.asarray(values[key] if isinstance(values, dict) else values)
        result[codes == code] = column[rows[codes == code], *index]
    return result


def _observations(problem: Problem, etas: np.ndarray, small: bool) -> tuple[Any, np.ndarray, list[Slot]]:
    """The `Observations` with a value, in file order and with rows of all the data; their subjects and slots."""
    parts, subjects, slots = [], [], []
    workers = Workers(problem, None, shared=False, small=small)

    def by_chunk(problem: Problem) -> tuple[list[Observations], Report]:
        found, reports = zip(*workers.by_chunk(observations, problem, etas), strict=True)
        report = jax.tree.map(lambda *columns: np.concatenate(columns), *reports)
        is_subject = np.concatenate([chunk.numbers for chunk in workers.chunks]) >= 0
        return list(found), report._replace(status=np.where(is_subject, report.status, 0))

    results, reports = retry_if_stiff(by_chunk, problem)
    if np.any(reports.status):
        raise SolveError("A solve fails at the estimates. `predict(fit.model, fit.data)` says where.")
    by_length = {length: _slots(problem, length) for length in {chunk.length for chunk in workers.chunks}}
    for chunk, found in zip(workers.chunks, results, strict=True):
        kinds = by_length[chunk.length]
        subject, slot = np.nonzero(~np.isnan(found.value) & (chunk.numbers >= 0)[:, None])
        parts.append([column[subject, slot] for column in found])
        subjects.append(chunk.numbers[subject])
        slots += [kinds[i] for i in slot]
    columns: Any = [np.concatenate(each) for each in zip(*parts, strict=True)]
    found, subject = Observations(*columns), np.concatenate(subjects)
    found = found._replace(row=found.row + np.asarray(problem.data._start)[subject])
    order = np.argsort(np.asarray(problem.data._records.line)[found.row], kind="stable")
    return jax.tree.map(lambda column: column[order], found), subject[order], [slots[i] for i in order]


def _label(slot: Slot) -> str:
    key, index = slot
    name = "DV" if key is None else f"{key}"
    if index:
        return f"{name}{list(index)}"
    return name


class Diagnostics:
    """A fit's observations in file order, with their predictions and residuals."""

    def __init__(self, fit: FitRecord) -> None:
        problem = fitted_problem(fit)
        data = with_subpopulations(problem.target, problem.data, fit.etas)
        self.problem = problem._replace(data=data, options=problem.options.replace(defers_stiff_solver=False))
        self.etas = fit._modes
        self.small = is_small(self.problem, 0)
        found, self.subject, self.slots = _observations(self.problem, self.etas, self.small)
        self.rows, self.logarithmic = found.row, found.logarithmic
        self.discrete, self.undrawn = found.discrete, found.undrawn
        records = problem.data._records
        self.covariates = {name: column[self.rows] for name, column in covariate_columns(records).items()}
        table = {"ID": pd.Index(problem.data.ids)[self.subject], "TIME": np.asarray(records.time)[self.rows]}
        if len(set(self.slots)) > 1:
            table["ENDPOINT"] = [_label(slot) for slot in self.slots]
        table["DV"] = found.value
        if records.censoring is not None:
            table["CENS"] = np.asarray(records.censoring.side)[self.rows]
        table |= {"PRED": found.typical, "IPRED": found.individual, "IWRES": found.weighted, "CWRES": found.conditional}
        self.table = pd.DataFrame(table)
        self.limits = quantification_limits(self.table, self.subject, self.covariates)
        if records.censoring is not None:
            self.table["CWRES"] = self._censored_cwres(found)

    @classmethod
    def of(cls, fit: FitRecord) -> "Diagnostics":
        """The same object for all tables and figures of a fit, for as long as that lives."""
        if id(fit) not in _KNOWN:
            with on_the_host():
                _KNOWN[id(fit)] = cls(fit)
            weakref.finalize(fit, _KNOWN.pop, id(fit))
        return _KNOWN[id(fit)]

    def run(self, function: Callable[..., tuple[T, Report]], problem: Problem, *arguments: PyTree) -> tuple[T, Report]:
        return retry_if_stiff(functools.partial(call_compiled, function, small=self.small), problem, *arguments)

    @property
    def labelled_table(self) -> pd.DataFrame:
        """With the covariates."""
        return self.table.assign(**{name: each for name, each in self.covariates.items() if name not in self.table})

    @property
    def by_subject(self) -> Iterable[np.ndarray]:
        return pd.Series(self.subject).groupby(self.subject).indices.values()

    def _known_intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a measured value, what it could have been and still be measured; of a censored one, where it lies."""
        records = self.problem.data._records
        value, side = self.table.DV.to_numpy(), self.table.CENS.to_numpy()
        low = np.select([side > 0, side < 0], [-np.inf, value], self.limits[0])
        high = np.select([side > 0, side < 0], [value, np.inf], self.limits[1])
        if records.censoring is None or records.censoring.limit is None:
            return low, high
        limit = np.asarray(records.censoring.limit)[self.rows]
        return np.where(limit <= value, np.fmax(low, limit), low), np.where(limit > value, np.fmin(high, limit), high)

    def _censored_cwres(self, found: Any) -> np.ndarray:
        def as_residual(end: np.ndarray) -> np.ndarray:
            with np.errstate(divide="ignore", invalid="ignore"):
                shift = np.where(found.log_normal, np.log(np.maximum(end, 0) / found.value), end - found.value)
                return found.residual + shift

        low, high = map(as_residual, self._known_intervals())
        # A censored value whose prediction has vanished has no residual, and says nothing about the others.
        usable = np.isfinite(found.residual) & np.isfinite(found.jacobian).all(axis=1) & (found.variance > 0)
        measured = self.table.CENS.to_numpy() == 0
        result = np.full(len(usable), np.nan)
        has_effects = found.jacobian.shape[1] > 0
        for all_rows in self.by_subject:
            rows = all_rows[usable[all_rows]]
            # Without random effects, the rows are independent.
            correlated_groups = [rows] if has_effects else rows[:, None]
            for own in correlated_groups:
                if measured[own].any():
                    covariance = np.diag(found.variance[own]) + found.jacobian[own] @ found.jacobian[own].T
                    model = Linearised(found.residual[own], covariance, measured[own], low[own], high[own])
                    result[own[measured[own]]] = conditional_weighted_residuals(model)
        return result

    def are_events(self, rows: np.ndarray) -> bool:
        """Whether these rows of one endpoint are those of a `TimeToEvent`."""

        def look(problem: Problem) -> list[Hashable]:
            return [x.output.key for x in problem.individual(0).endpoints() if issubclass(x.output.kind, TimeToEvent)]

        return self.slots[rows[0]][0] in eqx.filter_eval_shape(look, self.problem)

    def simulations(self, number: int, key: PRNGKeyArray | int, shown: Progress | None = None) -> np.ndarray:
        """Drawn values of the observations, not yet censored, one data set in each row.

        Those of a subject that failed are NaN, with a warning.
        """
        problem, seed, records = self.problem, key_data(key), self.problem.data._records

        def one(index: int) -> tuple[np.ndarray, np.ndarray]:
            if shown:
                shown.text = f"simulation {index + 1} of {number}"
            own = np.random.SeedSequence([*np.asarray(seed).tolist(), index]).generate_state(2)
            values, reports = self.run(simulated, problem, own, records.features.truncated)
            return table_column(values, records, self.rows, self.slots), np.asarray(reports.status)

        results = [one(0), *in_threads(one, range(1, count("simulations", number, 2)), core_count())]
        draws, statuses = (np.array(each) for each in zip(*results, strict=True))
        # The logarithm of zero lies below any limit.
        draws = np.where(np.isneginf(draws), np.nextafter(self.limits[0], -np.inf), draws)
        draws[~np.isfinite(draws) | (statuses[:, self.subject] != 0)] = np.nan
        missing = np.isnan(draws) & ~self.undrawn
        if missing.any():
            self._warn_of_failures(missing, statuses)
        return draws

    def _warn_of_failures(self, missing: np.ndarray, statuses: np.ndarray) -> None:
        failed = np.array([missing[:, rows].any(axis=1) for rows in self.by_subject])
        simulation, row = np.argwhere(missing)[0]
        status = Status(int(statuses[simulation, self.subject[row]]))
        cause = "`observe` gave no finite value. Keep logarithms and roots away from zero."
        if status != Status.SUCCESS:
            cause = status.message
        warnings.warn(
            f"{failed.sum():,} of {failed.size:,} simulated subjects ({100 * failed.mean():.2g} %) failed and are left "
            f"out, which may bias the result. The first was subject {self.table.ID[row]}: {cause}",
            stacklevel=5,
        )


def residuals(fit: FitRecord, simulations: int, key: PRNGKeyArray | int) -> pd.DataFrame:
    diagnostics = Diagnostics.of(fit)
    table, (lower, upper) = diagnostics.labelled_table, diagnostics.limits
    if simulations:
        draws = diagnostics.simulations(simulations, key)
        observed = table.DV.to_numpy()
        scores, discrete = np.full(len(table), np.nan), diagnostics.discrete
        for all_rows in diagnostics.by_subject:
            rows = all_rows[~(discrete | diagnostics.undrawn)[all_rows]]
            if len(rows):
                scores[rows] = npde(observed[rows], draws[:, rows], lower[rows], upper[rows])
        scores[discrete] = randomised_scores(observed[discrete], draws[:, discrete], key_data(key).tolist())
        if "CENS" in table:
            scores = np.where(table.CENS == 0, scores, np.nan)
        table = table.drop(columns="NPDE", errors="ignore")  # a covariate of that name
        table.insert(len(diagnostics.table.columns), "NPDE", scores)
    return table
