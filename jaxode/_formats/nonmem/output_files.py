"""A fit in NONMEM's formats: the .ext, .phi and .cov files, and tables."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._core.archive import write_atomically
from ..._estimation.result import Fit
from ..._model.data import Data
from ..._model.omega import Omega
from ..._model.parameters import labels_of, parameters
from ..._model.records import HIDDEN
from ..._studies.design_search import Design
from .estimates_file import FINAL
from .population import NonmemPopulation
from .table_values import file_names, frames_by_subproblem, subject_objectives
from .tasks import TableRequest
from .translation import Tasks

_NO_ERROR = 1e10  # NONMEM's standard error of what is not estimated
_PROBLEM = "Problem=1 Subproblem=0 Superproblem1=0 Iteration1=0 Superproblem2=0 Iteration2=0"
_GOAL = "Goal Function=MINIMUM VALUE OF OBJECTIVE FUNCTION: "
_TITLES = {
    "fo": "First Order",
    "foce": "First Order Conditional Estimation",
    "focei": "First Order Conditional Estimation with Interaction",
    "laplace": "Laplacian Conditional Estimation",
    "quadrature": "Adaptive Gaussian Quadrature",
    "importance": "Importance Sampling",
    "saem": "Stochastic Approximation Expectation-Maximization",
}


def _matrix_labels(name: str, owner: str, omega: Omega | None, places: Sequence[int]) -> dict[str, str | None]:
    """By NONMEM's label of each entry, jaxode's; None for an entry that is always zero."""
    effects = [omega._effects[place] if omega and place >= 0 else None for place in places] or [None]
    labels: dict[str, str | None] = {}
    for i, row in enumerate(effects):
        for j, column in enumerate(effects[: i + 1]):
            labels[f"{name}({i + 1},{j + 1})"] = None
            if row and column and row[1] == column[1]:
                labels[f"{name}({i + 1},{j + 1})"] = (
                    f"{owner}[{row[0]}]" if i == j else f"{owner}[{row[0]},{column[0]}]"
                )
    return labels


def _labels(model: NonmemPopulation, tasks: Tasks) -> dict[str, str | None]:
    description = model.description
    matrices = [("sigma", model.sigma, description.epsilons), ("omega", model.omega, description.etas)]
    sigma, omega = matrices[::-1] if tasks.one_subject else matrices
    added = labels_of(parameters(model.covariate_effects))
    thetas: dict[str, str | None] = {f"THETA{i}": name for i, name in enumerate([*description.names, *added], start=1)}
    return thetas | _matrix_labels("SIGMA", *sigma) | _matrix_labels("OMEGA", *omega)


def _title(fit: Fit, tasks: Tasks, goal: str = "") -> str:
    title = _TITLES[fit.settings["method"]]
    if fit.settings["method"] == "laplace" and fit.settings["options"].get("interaction", True):
        title += " with Interaction"
    if not fit.settings["max_iterations"]:
        title += " (Evaluation)"
    return f"TABLE NO.{max(len(tasks.steps), 1):6d}: {title}: {goal}{_PROBLEM}"


def _heading(names: Iterable[str]) -> str:
    return "".join(f" {name:<12}" for name in names).rstrip()


def _numbers(values: Iterable[float]) -> str:
    return "".join(f" {value if abs(value) > 1e-99 or value != value else 0.0:12.5E}" for value in values)


def _standard_form(labels: dict[str, str | None], values: np.ndarray) -> np.ndarray:
    """With standard deviations and correlations in place of variances and covariances, and zeros for the THETAs."""
    by_label, result = dict(zip(labels, values, strict=True)), np.zeros_like(values)
    for place, label in enumerate(labels):
        name, _, pair = label.removesuffix(")").partition("(")
        if pair and values[place] != 0:
            row, column = (by_label[f"{name}({i},{i})"] for i in pair.split(","))
            result[place] = np.sqrt(row) if len(set(pair.split(","))) == 1 else values[place] / np.sqrt(row * column)
    return result


def _covariance(fit: Fit, labels: dict[str, str | None]) -> np.ndarray | None:
    if not np.isfinite(fit.covariance.to_numpy()).any():
        return None
    names = list(labels.values())
    return np.nan_to_num(fit.covariance.reindex(index=names, columns=names).to_numpy(float))


def _iterations(title: str, labels: Iterable[str], rows: Sequence[tuple[int, Any, float]]) -> str:
    lines = [f"{number:13d}{_numbers(values)}    {objective:.16G}" for number, values, objective in rows]
    return "\n".join([title, _heading(["ITERATION", *labels, "OBJ"]), *lines])


def _ext(fit: Fit, tasks: Tasks) -> str:
    labels = _labels(fit.model, tasks)

    def of_all(values: pd.Series) -> np.ndarray:
        return values.reindex(list(labels.values())).fillna(0).to_numpy(float)

    estimates, covariance = of_all(fit.table.estimate), _covariance(fit, labels)
    rows: list[tuple[int, np.ndarray, float]] = []
    history = fit.history
    if len(history.columns) > 2:
        shift = fit.ofv - 2 * (fit.nll - fit.log_prior)
        for iteration, row in enumerate(history.to_numpy(float)):
            moved = pd.Series(row[2:], history.columns[2:]).combine_first(fit.table.estimate)
            rows.append((iteration, of_all(moved), 2 * row[0] + shift))
    # Readers take the final row to repeat the last iteration.
    rows[-1:] = [(max(len(rows) - 1, 0), estimates, fit.ofv), (FINAL, estimates, fit.ofv)]
    is_estimated = of_all(1.0 - fit.table.fixed) == 1
    standard = _standard_form(labels, estimates)
    if covariance is None:
        rows.append((FINAL - 4, standard, 0.0))
    else:
        se, is_theta = np.sqrt(np.diag(covariance)), np.array([label.startswith("THETA") for label in labels])
        # The delta method, with derivatives by a complex step.
        jacobian = np.array(
            [
                np.imag(_standard_form(labels, estimates + 1e-30j * (unit * (estimates != 0)))) * 1e30
                for unit in np.eye(len(se))[se > 0]
            ]
        )
        standard_se = np.sqrt(np.abs(np.sum(jacobian * (covariance[np.ix_(se > 0, se > 0)] @ jacobian), axis=0)))
        rows.append((FINAL - 1, np.where(se > 0, se, _NO_ERROR), 0.0))
        rows.append((FINAL - 4, standard, 0.0))
        rows.append((FINAL - 5, np.where(is_theta, 0.0, np.where(se > 0, standard_se, _NO_ERROR)), 0.0))
    rows.append((FINAL - 6, 1.0 - is_estimated, 0.0))
    failed = not fit.converged and fit.settings["max_iterations"]
    rows.append((FINAL - 7, np.eye(len(estimates))[0] * (134 if failed else 0), 0.0))  # NONMEM's code of an early end
    return _iterations(_title(fit, tasks, _GOAL), labels, rows)


def _design_ext(design: Design, model: NonmemPopulation, tasks: Tasks) -> str:
    labels, information = _labels(model, tasks), design.fisher
    values = pd.Series(np.asarray(information.values), information.names).reindex(list(labels.values())).fillna(0)
    se = information.standard_errors().se.reindex(list(labels.values()))
    rows = [
        (FINAL, values, design.criterion),
        (FINAL - 1, se.fillna(_NO_ERROR), 0.0),
        (FINAL - 6, 1.0 * se.isna(), 0.0),
    ]
    return _iterations(f"TABLE NO.{1:6d}: First Order: D-OPTIMALITY: {_GOAL}{_PROBLEM}", labels, rows)


def _phi(fit: Fit, tasks: Tasks) -> str:
    places = np.array(fit.model.description.etas, int)
    rows, columns = np.tril_indices(len(places))
    names = [f"ETA({i + 1})" for i in range(len(places))] + [
        f"ETC({i + 1},{j + 1})" for i, j in zip(rows, columns, strict=True)
    ]
    etas = np.pad(fit._modes, ((0, 0), (0, 1)))[:, places]
    covariances = np.pad(fit.eta_covariances, ((0, 0), (0, 1), (0, 1)))[:, places[rows], places[columns]]
    ids = fit.data._records.covariates.get(f"{HIDDEN}ID")
    ids = np.arange(1, len(etas) + 1) if ids is None else np.asarray(ids)[np.asarray(fit.data._start)]
    lines = [_title(fit, tasks), _heading(["SUBJECT_NO", "ID", *names, "OBJ"])]
    for number, (own, eta, covariance, objective) in enumerate(
        zip(ids, etas, covariances, subject_objectives(fit), strict=True), start=1
    ):
        lines.append(f"{number:13d} {own:12.15g}{_numbers([*eta, *covariance])}    {objective:.16G}")
    return "\n".join(lines)


def _cov(fit: Fit, tasks: Tasks) -> str | None:
    labels = _labels(fit.model, tasks)
    covariance = _covariance(fit, labels)
    if covariance is None:
        return None
    rows = [f" {label:<12}{_numbers(row)}" for label, row in zip(labels, covariance, strict=True)]
    return "\n".join([_title(fit, tasks), _heading(["NAME", *labels]), *rows])


def _table(number: int, table: TableRequest, frames: list[pd.DataFrame]) -> str:
    width, lines = int(table.number_format.partition(".")[0] or 0), []
    row_format = " " + table.separator.join([f"%{table.number_format}"] * len(frames[0].columns))
    for frame in frames:
        if "NOHEADER" not in table.flags and not (lines and table.flags & {"ONEHEADERALL", "ONEHEADERPERFILE"}):
            lines += [f"TABLE NO.{number:3d}"] * ("NOTITLE" not in table.flags)
            heading = table.separator.join(f"{name:<{width}}" for name in frame.columns)
            lines += [f" {heading}".rstrip()] * ("NOLABEL" not in table.flags)
        lines += [row_format % tuple(row) for row in (frame.to_numpy(float) + 0.0).tolist()]
    return "\n".join(lines)


def output_names(tasks: Tasks, taken: frozenset[str] = frozenset()) -> list[str]:
    """Those of the .ext, .phi and .cov files, then of the tables."""
    return [*(f"{tasks.path.stem}.{suffix}" for suffix in ("ext", "phi", "cov")), *file_names(tasks, taken)]


def write_files(
    model: Any,
    data: Data,
    tasks: Tasks,
    fit: Fit | Design | None,
    folder: Path,
    overwrite: bool,
    taken: frozenset[str] = frozenset(),
) -> list[Path]:
    """No table gets one of the names that are `taken`."""
    paths = [folder / name for name in output_names(tasks, taken)]
    for path in paths[3 * (fit is None) :]:
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists. Give another folder, or `overwrite=True`.")
    if isinstance(fit, Fit) and not isinstance(fit.model, NonmemPopulation):
        raise ValueError("NONMEM's files need a fit of this run, with its model. Use `load_fit(path, run.model)`.")
    folder.mkdir(parents=True, exist_ok=True)
    written = []

    def write(path: Path, text: str | None) -> None:
        if text is None:
            path.unlink(missing_ok=True)  # it would belong to another fit
        else:
            write_atomically(path, f"{text}\n".encode())
            written.append(path)

    if isinstance(fit, Design):
        write(paths[0], _design_ext(fit, model, tasks))
        fit, data = None, fit.data
    for path, content in zip(paths, (_ext, _phi, _cov) if fit else (), strict=False):
        write(path, content(fit, tasks))  # pyright: ignore[reportArgumentType]
    frames = frames_by_subproblem(model, data, tasks, fit)
    for number, (path, table, parts) in enumerate(zip(paths[3:], tasks.tables, frames, strict=True), start=1):
        write(path, _table(number, table, parts))
    return written
