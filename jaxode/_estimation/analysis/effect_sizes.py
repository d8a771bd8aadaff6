"""How far each covariate moves the parameters of a typical subject. The model may hold its effects in any form."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array

from ..._core.status import Report
from ..._core.trees import ravel
from ..._evaluation.problem import problem_without_likelihood
from ..._model.covariate_effects import Term, effect_settings, terms_in
from ..._model.data import Data, assemble, covariate_columns
from ..._model.parameters import labels_of, parameter_positions, parameters
from ..._model.records import ENDPOINT
from ..._population.joint import Individual
from ..._studies.covariates import (
    baseline_covariates,
    individual_labels,
    is_categorical,
    known_values,
    named,
    typical_value,
)
from ..._studies.members import parameters_by_record
from ..._studies.records import first_observations, is_in_file, on_host, taken
from ..._studies.tasks import over_tasks
from ..._timeline.time_varying_model import RecordPopulation
from ..fitting.record import FitRecord
from ..fitting.setup import fitted_model
from .sampling import sample_estimates

_SAMPLES = 1000
_MOST_LISTED = 5  # values of a covariate that are each shown
_LOGARITHM = re.compile(r"(?i)(log|logit|ln)_\w+|\w*(logit|lgt)\w*|log[a-z]+\d*")
_REPEATS = re.compile(r"TV\w*|S\d+|SC|K\d*(T\d+)?")  # in a control stream, names that only follow from other parameters


def _reference_and_values(values: np.ndarray, column: np.ndarray, term: Term | None) -> tuple[Any, list[Any]]:
    """From each subject's value and from all records'."""
    levels = sorted({x for x in column.tolist() if x is not None and x == x})
    listed = is_categorical(column) or len(levels) <= _MOST_LISTED or (term is not None and term.form == "categorical")
    reference = typical_value(values, listed) if term is None else term.reference
    if not listed:  # of a covariate that changes with time, the subjects' first values may all be the same
        levels = np.unique(np.nanpercentile(values if np.nanstd(values) else column, (5, 95))).tolist()
    return reference, [level for level in levels if level != reference]


def _subjects_with(data: Data, settings: list[dict[str, Any]]) -> Data:
    """For each setting of the covariates, a copy of the first subject's records up to its first observation."""
    records, count = on_host(data), first_observations(data)[0] + 1
    rows = np.tile(np.arange(count), len(settings))
    new, categories = taken(records, rows), dict(records.features.categories)
    covariates = dict(new.covariates)
    for name in settings[0]:
        values = [categories[name].index(each[name]) if name in categories else each[name] for each in settings]
        covariates[name] = np.repeat(np.array(values, float), count)
    new = dataclasses.replace(new, covariates=covariates)
    t0 = np.repeat(np.asarray(data._t0)[0], len(settings))
    return assemble(new, [count] * len(settings), range(len(settings)), t0, np.flatnonzero(is_in_file(data)[rows]))


def _typical_parameters(individual: Individual, values: Array) -> tuple[Array, Report]:
    moved = ravel(individual, parameter_positions(individual.target))[1](values)
    table, report = parameters_by_record(moved, individual.zero)
    return table[individual.subject.count - 1], report


def _rows_of_values(fit: FitRecord, estimates: pd.DataFrame | None) -> np.ndarray:
    """All parameters: at the estimates, and then in each of `estimates`."""
    labels = labels_of(parameters(fit.model))
    if estimates is None and np.isfinite(fit.covariance.to_numpy()).any():
        estimates = sample_estimates(fit, _SAMPLES, "covariance", 0, False)
    if estimates is None:
        return fit.table.estimate[labels].to_numpy()[None]
    for label in [label for label in fit.covariance.index if label not in getattr(estimates, "columns", ())][:1]:
        raise ValueError(
            f"`estimates` has no column {label}. Give a table from this fit's `sample_estimates` or `bootstrap`."
        )
    rows = estimates.reindex(columns=labels).fillna(fit.table.estimate)
    return np.vstack([fit.table.estimate[labels].to_numpy(), rows.to_numpy(float)])


def _shown_values(fit: FitRecord, covariates: Any) -> tuple[dict[str, Any], list[tuple[str, Any]]]:
    """Each covariate's reference, and the pairs of a covariate and another value."""
    columns, baseline = covariate_columns(fit.data._records), baseline_covariates(fit.data)
    terms = {term.covariate: term for term in reversed(terms_in(effect_settings(fit.model)))}
    known = {
        name: _reference_and_values(known_values(baseline[name]), known_values(column), terms.get(name))
        for name, column in columns.items()
        if name != ENDPOINT and not pd.isna(known_values(baseline[name])).all()
    }
    if not isinstance(covariates, Mapping):
        covariates = dict.fromkeys([covariates] if isinstance(covariates, str) else covariates or known)
    pairs = []
    for given, values in covariates.items():
        name = named(given, list(known), "covariate")
        values = known[name][1] if values is None else np.ravel(values).tolist()
        if columns[name].dtype == object:
            values = [named(value, [known[name][0], *known[name][1]], f"level of {name} called") for value in values]
        pairs += [(name, value) for value in values]
    return {name: reference for name, (reference, _) in known.items()}, pairs


def effect_sizes(
    fit: FitRecord, wanted: str | Sequence[str] | None, covariates: Any, estimates: pd.DataFrame | None
) -> pd.DataFrame:
    target, (reference, pairs) = fitted_model(fit), _shown_values(fit, covariates)
    names, rows = individual_labels(target, fit.data), _rows_of_values(fit, estimates)
    if wanted is not None:
        wanted = [
            named(name, names, "individual parameter") for name in ([wanted] if isinstance(wanted, str) else wanted)
        ]
    elif isinstance(target, RecordPopulation):
        wanted = [name for name in names if not _REPEATS.fullmatch(name)] or names
    if isinstance(target, RecordPopulation):
        target = target.showing("parameters")[0]
    data = _subjects_with(fit.data, [reference, *(reference | {name: value} for name, value in pairs)])
    subjects = np.repeat(np.arange(1 + len(pairs)), len(rows))
    problem = problem_without_likelihood(target, data, {})
    values = over_tasks(_typical_parameters, problem, subjects, np.tile(rows, (1 + len(pairs), 1)))
    values, found = values.reshape(1 + len(pairs), len(rows), -1), []
    logarithms = {term.parameter for term in terms_in(effect_settings(fit.model)) if term.additive}
    logarithms |= {name for name in names if _LOGARITHM.fullmatch(name)}
    for parameter in wanted or names:
        own = values[..., names.index(parameter)]
        moved = {
            name for (name, _), each in zip(pairs, own[1:], strict=True) if not np.allclose(each, own[0], 1e-12, 0)
        }
        for (name, value), each in zip(pairs, own[1:], strict=True):
            if name in moved and (parameter in logarithms or own[0, 0] * each[0] > 0):
                ratio = np.exp(each - own[0]) if parameter in logarithms else each / own[0]
                interval = np.percentile(ratio[1:], (2.5, 97.5)) if len(rows) > 1 else [np.nan] * 2
                found.append([parameter, name, value, reference[name], ratio[0], *interval])
    return pd.DataFrame(found, columns=["parameter", "covariate", "value", "reference", "ratio", "lower", "upper"])
