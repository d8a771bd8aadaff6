"""The columns of $TABLE."""

import dataclasses
import functools
import re
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree
from scipy import special

from ..._core.autodiff import linearised
from ..._core.safe_powers import with_safe_powers
from ..._core.status import Report
from ..._estimation.analysis.residuals import Diagnostics
from ..._estimation.fitting.setup import fitted_solve_options
from ..._estimation.result import Fit
from ..._evaluation.etas import with_subpopulations
from ..._evaluation.observations import normal_counts
from ..._evaluation.problem import Problem, problem_without_likelihood
from ..._evaluation.simulate import drawn_effects, with_own_draws
from ..._evaluation.subjects import checked, over_subjects
from ..._flows.entry import run
from ..._likelihood.earlier_records import after_solve
from ..._model.data import Data, in_file_order, subject_count, subject_of_rows
from ..._model.distributions import LOG_2PI
from ..._model.omega import effect_covariance
from ..._model.population import effect_count
from ..._model.records import GROUP, HIDDEN, with_covariate
from . import graph
from .code import ESTIMATION, SIMULATION
from .execution import CARRIED
from .population import NonmemPopulation, whole_matrix, with_program
from .residual_columns import LINEARISED, SIMULATED, Linearisation, Study, residual_column, whitened
from .tasks import TableRequest
from .translation import Tasks

_SIMULATIONS = 1000  # for NPDE and its kin
_APPENDED = ("DV", "PRED", "RES", "WRES")


@eqx.filter_jit
def _by_record(problem: Problem, etas: Array, key: Array | None) -> tuple[PyTree, Report]:
    """With a `key`, of a simulation."""

    def one(number: Array, eta: Array) -> tuple[PyTree, Report]:
        individual = problem.individual(number)
        if key is not None:
            own = jax.random.fold_in(jax.random.wrap_key_data(key), number)
            individual = with_own_draws(individual, own, problem.data._longest)[0]
        subject = individual.subject

        def at(eta: Array) -> tuple[tuple[Array, Array], PyTree]:
            subject_model, (ys, report) = individual.subject_model(eta), individual.states(eta)
            layout = subject_model.layout

            def row(model: Any, t: Array, y: Array) -> PyTree:
                state = layout.unflatten(y)
                return with_safe_powers(lambda: (model.residual(t, state), model.shown(t, state)))

            residual, shown = after_solve(subject_model, subject, ys, everywhere=True).map(
                row, subject.records.time, ys
            )
            return (residual.mean, residual.loadings), (residual, shown, report)

        _, by_effects, (residual, shown, report) = linearised(at, eta)
        return (residual, jax.tree.map(lambda x: x.swapaxes(0, 1), by_effects), shown), report

    results, reports = over_subjects(one, problem.options, problem.numbers, etas)
    return in_file_order(problem.data, results), reports


def subject_objectives(fit: Fit) -> np.ndarray:
    """Each subject's share of the OFV."""
    counts = normal_counts(problem_without_likelihood(fit.model, fit.data, {}))
    return 2 * fit.individual_nll.to_numpy() - np.asarray(counts) * LOG_2PI


class _Columns:
    """Those of one fit, or of one simulated data set."""

    def __init__(self, model: NonmemPopulation, data: Data, tasks: Tasks, fit: Fit | None, subproblem: int = 1) -> None:
        self.fit, self.tasks = fit, tasks
        if fit is not None:
            model, data = fit.model, with_subpopulations(fit.model, fit.data, fit.etas)
        self.model, self.data = model, data
        self.subject = subject_of_rows(data)[np.asarray(data._file_order)]
        self.etas, self.key = np.zeros((subject_count(data), effect_count(model))), None
        self.subproblem, self.simulates = subproblem, fit is None and tasks.simulation is not None
        icall = SIMULATION if self.simulates else ESTIMATION
        self.program = tasks.table_programs[icall]
        if model.covariate_effects is not None:
            self.program = model.description.source.program(icall, [name for name, _ in self.program.shown])
        if fit is not None and (fit.settings["method"] != "fo" or not tasks.steps or tasks.steps[-1].posthoc):
            self.etas = fit._modes
        elif self.simulates and tasks.simulation:
            effects_key, noise_key = jax.random.split(
                jax.random.fold_in(jax.random.key(tasks.simulation.seed), subproblem)
            )
            self.etas, self.key = np.asarray(drawn_effects(model, data, effects_key)), jax.random.key_data(noise_key)

    def _evaluated(
        self, etas: np.ndarray, copying_pass: int, key: Array | None
    ) -> tuple[Linearisation, np.ndarray, dict[str, np.ndarray]]:
        """Also which records have a likelihood of their own, and the variables."""
        records = with_covariate(self.data._records, f"{HIDDEN}COMACT", copying_pass)
        data = dataclasses.replace(self.data, _records=with_covariate(records, f"{HIDDEN}IREP", self.subproblem))
        program = self.model.description.program if self.simulates and key is None else self.program
        model = with_program(self.model, **{"program" if key is None else "simulation": program})
        problem = problem_without_likelihood(model, data, fitted_solve_options(self.fit) if self.fit else {})
        residual, by_effects, shown = jax.device_get(
            checked(*run(_by_record, problem, etas, key), data, problem.options)
        )
        variables = dict(zip((name for name, _ in program.shown), shown, strict=True))
        return (
            Linearisation(residual.mean, by_effects[0], residual.loadings, by_effects[1], etas[self.subject]),
            residual.flagged != 0,
            variables,
        )

    @functools.cached_property
    def typical(self) -> tuple[Linearisation, np.ndarray, dict[str, np.ndarray]]:
        return self._evaluated(0 * self.etas, 1, None)

    @functools.cached_property
    def individual(self) -> tuple[Linearisation, np.ndarray, dict[str, np.ndarray]]:
        return self._evaluated(self.etas, 2, None)

    @functools.cached_property
    def drawn(self) -> tuple[Linearisation, np.ndarray, dict[str, np.ndarray]]:
        return self._evaluated(self.etas, 0, self.key)

    def _covariate(self, name: str, default: np.ndarray) -> np.ndarray:
        column = self.data._records.covariates.get(name)
        return default if column is None else np.asarray(column)[np.asarray(self.data._file_order)]

    @functools.cached_property
    def dv(self) -> np.ndarray:
        values = np.asarray(self.data.dv)
        if self.simulates:
            values = np.where(np.isnan(values), np.nan, self.drawn[0].mean)
        return np.where(np.isnan(values), self._covariate(f"{HIDDEN}DV", np.zeros(len(values))), values)

    @functools.cached_property
    def study(self) -> Study:
        model, rows = self.model, np.flatnonzero(~np.isnan(self.data.dv) & ~self.typical[1])
        subjects = [rows[own] for own in pd.Series(rows).groupby(self.subject[rows]).indices.values()]
        omega = np.asarray(effect_covariance(model.omega)) if model.omega else np.zeros((0, 0))
        sigma = np.asarray(whole_matrix(model.sigma, model.description.epsilons))
        return Study(self.dv, subjects, self._covariate(GROUP, np.arange(len(self.dv))), omega, sigma)

    @functools.cached_property
    def simulated(self) -> dict[str, np.ndarray]:
        """By `SIMULATED`, from data sets drawn at the estimates."""
        columns = {name: np.zeros(len(self.dv)) for name in SIMULATED}
        if self.fit is None or isinstance(self.model.description.simulation, str):
            return columns
        diagnostics = Diagnostics.of(self.fit)
        rows = np.searchsorted(np.asarray(self.data._file_order), diagnostics.rows)
        draws = np.full((_SIMULATIONS, len(self.dv)), np.nan)
        draws[:, rows] = diagnostics.simulations(_SIMULATIONS, 0)
        columns["NPDE"][rows] = np.nan_to_num(self.fit.residuals(simulations=_SIMULATIONS).NPDE)
        for own in self.study.subjects:
            whole = draws[:, own][np.isfinite(draws[:, own]).all(axis=1)]
            if len(whole) > len(own) + 1:
                columns["EPRED"][own], columns["ERES"][own] = whole.mean(axis=0), self.dv[own] - whole.mean(axis=0)
                columns["EWRES"][own] = whitened(columns["ERES"][own], np.atleast_2d(np.cov(whole, rowvar=False)))
                columns["NPD"][own] = special.ndtri((np.sum(whole < self.dv[own], axis=0) + 0.5) / (len(whole) + 1))
        return columns

    def _variable(self, name: str, formula: graph.Expression) -> np.ndarray:
        if formula is graph.symbol("item:DV"):
            return self.dv
        if self.simulates:
            return self.drawn[2][name]
        # What the code sets only under COMACT.EQ.1 is its value at zero ETAs.
        (later,) = graph.substituted([formula], {"item:COMACT": graph.number(2)})
        is_typical = later is not formula and later in (graph.ZERO, graph.symbol(CARRIED + name))
        return (self.typical if is_typical else self.individual)[2][name]

    def column(self, name: str) -> np.ndarray | None:
        """None for one that is left out."""
        if (formula := dict(self.program.shown).get(name)) is not None:
            return self._variable(name, formula)
        if name in LINEARISED:
            interaction = self.fit is None or not self.fit.settings["method"].endswith(("fo", "foce"))
            interaction &= self.fit is None or self.fit.settings["options"].get("interaction", True)
            individual = self.typical if self.simulates and name in _APPENDED else self.individual
            return residual_column(name, self.study, self.typical[0], individual[0], interaction)
        if name in SIMULATED:
            return self.simulated[name]
        if name == "OBJI":
            return np.zeros(len(self.subject)) if self.fit is None else subject_objectives(self.fit)[self.subject]
        return self.dv if name == "DV" else None

    def frame(self, table: TableRequest) -> pd.DataFrame:
        names = [(heading, name) for heading, name, _ in table.columns]
        if "NOAPPEND" not in table.flags:
            names = [pair for pair in names if pair[1] not in _APPENDED[1:]] + [(name, name) for name in _APPENDED]
        columns = [(heading, values) for heading, name in names if (values := self.column(name)) is not None]
        frame = pd.DataFrame(dict(enumerate(values for _, values in columns)), index=range(len(self.subject)))
        first, last = np.diff(self.subject, prepend=-1) != 0, np.diff(self.subject, append=-1) != 0
        is_first, is_last = (any(word in flag for flag in table.flags) for word in ("FIRST", "LASTONLY"))
        kept = (first & is_first) | (last & is_last) | (not is_first and not is_last)
        exclusions, keys = (
            [x for x in map(self.column, each) if x is not None] for each in (table.exclude_by, table.sort_by)
        )
        for values in exclusions:
            kept &= values == 0
        order = np.lexsort([np.arange(len(kept)), *keys[::-1]])
        frame = frame.iloc[order[kept[order]]]
        return frame.set_axis([heading for heading, _ in columns], axis=1).reset_index(drop=True)


def file_names(tasks: Tasks, taken: frozenset[str] = frozenset()) -> list[str]:
    """For each table, a plain name that no other file of the run has, nor its control stream or its data."""
    stem = tasks.path.stem
    others = [*taken, tasks.path.name, tasks.data_path.name, *(f"{stem}.{suffix}" for suffix in ("ext", "phi", "cov"))]
    used, names = {name.lower() for name in others}, []
    for number, table in enumerate(tasks.tables, start=1):
        name = re.sub(r"[^\w.+-]", "_", table.file).lstrip(".")[-60:] or f"table{number}"
        while name.lower() in used:
            name = f"table{number}_{name}"
        used.add(name.lower())
        names.append(name)
    return names


def frames_by_subproblem(model: Any, data: Data, tasks: Tasks, fit: Fit | None) -> list[list[pd.DataFrame]]:
    """For each table."""
    if fit is not None and not isinstance(fit.model, NonmemPopulation):
        raise ValueError("Tables need a fit of this run, with its model. Use `load_fit(path, run.model)`.")
    count = tasks.simulation.subproblems if fit is None and tasks.simulation else 1
    frames: list[list[pd.DataFrame]] = [[] for _ in tasks.tables]
    for subproblem in range(1, count + 1) if tasks.tables else ():
        columns = _Columns(model, data, tasks, fit, subproblem)
        for own, table in zip(frames, tasks.tables, strict=True):
            own.append(columns.frame(table))
    return frames


def table_frames(model: Any, data: Data, tasks: Tasks, fit: Fit | None) -> dict[str, pd.DataFrame]:
    frames = frames_by_subproblem(model, data, tasks, fit)
    return {name: pd.concat(parts, ignore_index=True) for name, parts in zip(file_names(tasks), frames, strict=True)}
