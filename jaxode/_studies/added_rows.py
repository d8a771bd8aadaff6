"""A subject's predictions and states at times between its records."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._core.safe_powers import with_safe_powers
from .._core.status import Report, nan_where
from .._evaluation.problem import Problem
from .._likelihood.earlier_records import after_solve
from .._likelihood.endpoints import by_row, outputs_of
from .._model.data import round_length
from .._model.layout import Layout
from .._model.model import Model
from .._model.records import ENDPOINT, MEASUREMENT, Subject
from .._population.joint import Effects, Individual
from .._timeline.observe import predictions
from .._timeline.time_varying_model import RecordModel, RecordPopulation
from .records import Periods, rows_before
from .tasks import over_tasks

_FEWEST_ADDED = 128  # rows in one solve

# The values that are wanted of a model at a time and in a state.
Quantities = Callable[[Model, Array, Any], Any]


class Points(NamedTuple):
    """Times at which values are wanted. The others are rows of the data, or of one subject."""

    time: Any
    following: Any  # the row before which it comes
    source: Any  # the row whose covariates hold there
    like: Any  # the observation whose endpoint it has


def points_at(problem: Problem, periods: Periods, period: np.ndarray, time: np.ndarray, like: np.ndarray) -> Points:
    """Each after all records at its time. `like` has an observation for each row of the data."""
    records = problem.data._records
    return points_before(
        problem, periods, period, time, rows_before(np.asarray(records.time), periods, period, time), like
    )


def points_before(
    problem: Problem, periods: Periods, period: np.ndarray, time: np.ndarray, following: np.ndarray, like: np.ndarray
) -> Points:
    """A covariate holds since the last record, or with `carry_forward` until the next."""
    first, last = periods.first[period], periods.end[period] - 1
    source = np.clip(following - problem.data._records.features.carry_forward, first, last)
    return Points(time, following, source, like[np.minimum(following, last)])


def _with_added_rows(
    individual: Individual, points: Points, count: Array
) -> tuple[Subject, Int[Array, " points"], Array]:
    """With the first `count` points as rows without a value. Also gives their places, and each row's old one."""
    subject, target = individual.subject, individual.target
    records, size = subject.records, len(subject.records.time) + len(points.time)
    numbers = jnp.arange(len(points.time))
    following = jnp.where(numbers < count, points.following, size)
    places = following + numbers
    place = jnp.minimum(jnp.arange(size), subject.count + count - 1)
    passed = jnp.searchsorted(places, place, side="right")
    point = jnp.maximum(passed - 1, 0)
    added = places[point] == place
    source, like = (jnp.where(added, each[point], place - passed) for each in (points.source, points.like))
    rows = jax.tree.map(lambda column: column[source], records)

    def blanked(column: Any, blank: Any) -> Any:
        return None if column is None else jnp.where(by_row(added, column), blank, column)

    dosing, emptying = rows.dosing, rows.emptying
    if dosing is not None:
        rows_back = None
        if dosing.source is not None:  # the added rows may lie between an additional dose and its record
            record = source - dosing.source
            rows_back = blanked(place - record - jnp.searchsorted(following, record, side="right"), 0).astype(jnp.int32)
        dosing = dosing._replace(given=blanked(dosing.given, False), source=rows_back, steady=blanked(dosing.steady, 0))
    of_endpoint = {ENDPOINT, MEASUREMENT}
    if MEASUREMENT not in records.covariates:
        of_endpoint = {ENDPOINT, *target.endpoint_covariates()} if isinstance(target, RecordPopulation) else set()
    covariates = rows.covariates | {name: x[like] for name, x in records.covariates.items() if name in of_endpoint}
    rows = dataclasses.replace(
        rows,
        time=blanked(rows.time, points.time[point]),
        values=jax.tree.map(lambda column: blanked(column, jnp.nan), rows.values),
        covariates=covariates,
        sampled=blanked(rows.sampled, True),
        endpoint=None if records.endpoint is None else records.endpoint[like],
        censoring=None,
        dosing=dosing,
        reset=blanked(rows.reset, False),
        emptying=emptying and emptying._replace(empties=blanked(emptying.empties, False)),
    )
    # No record after the last point needs to be reached.
    reached = (places[jnp.maximum(count - 1, 0)] + 1).astype(subject.count.dtype)
    return Subject(rows, jnp.minimum(reached, subject.count + count), subject.t0), jnp.minimum(places, size - 1), source


def _values(
    individual: Individual, quantities: Quantities, eta: Effects, points: Points, count: Array
) -> tuple[Array, Report]:
    subject, places, source = _with_added_rows(individual, points, count)
    individual = Individual(individual.target, subject, individual.options)
    subject_model, (ys, report) = individual.subject_model(eta), individual.states(eta)
    layout = subject_model.layout

    def row(model: Model, t: Array, y: Array) -> Array:
        return with_safe_powers(lambda: jnp.ravel(jnp.asarray(quantities(model, t, layout.unflatten(y)), float)))

    at_points = after_solve(subject_model, subject, ys, everywhere=True).with_rows(lambda column: column[places])
    values = at_points.map(row, subject.records.time[places], ys[places])
    record = jnp.where(report.record >= 0, source[report.record], -1).astype(report.record.dtype)
    return nan_where(report.status != 0, values), report._replace(record=record)


def values_at(
    problem: Problem, etas: np.ndarray, subject: np.ndarray, points: Points, quantities: Quantities, columns: Any
) -> np.ndarray:
    """A row for each point, with these `columns` of the `quantities`. A subject's points may take several solves."""
    size = max(_FEWEST_ADDED, round_length(problem.data))
    order = np.lexsort((points.time, points.following, subject))
    subject = subject[order]
    slot = (np.arange(len(order)) - np.searchsorted(subject, subject)) % size
    task, owner = np.cumsum(slot == 0) - 1, subject[slot == 0]
    first_row = np.asarray(problem.data._start)[subject]

    def packed(column: np.ndarray) -> np.ndarray:
        table = np.zeros((len(owner), size), column.dtype)
        table[task, slot] = column
        return table

    rows = [packed((column[order] - first_row).astype(np.int32)) for column in points[1:]]
    arguments = etas[owner], Points(packed(points.time[order].astype(float)), *rows), np.bincount(task).astype(np.int32)
    tables = over_tasks(_values, problem, owner, *arguments, shared=(quantities,), reduce=lambda x: x[..., columns])
    return tables[task, slot][np.argsort(order)]


def all_variables(model: Model, t: Array, y: Any) -> Array:
    """The `Quantities` that `variable_names` names."""
    found = predictions(model.observe(t, y))
    parts = list(found.values()) if isinstance(found, dict) else [] if found is None else [found]
    parts.append(Layout.of(model.initial()).flatten(y, "initial"))
    if isinstance(model, RecordModel):
        parts += model.shown(t, y)
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def _element_names(name: Any, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}{list(index)}" if index else f"{name}" for index in np.ndindex(shape)]


def variable_names(problem: Problem) -> tuple[list[str], list[str]]:
    """Those of the predictions, as `Fit.residuals` labels endpoints, and those of the states."""

    def look(problem: Problem) -> tuple[list[str], list[str]]:
        individual = problem.individual(0)
        subject_model = individual.subject_model(individual.zero)
        layout, observes = subject_model.layout, type(subject_model.model).observe is not Model.observe
        outputs = outputs_of(subject_model) if observes else []
        states = zip(["y"] if layout.keys is None else layout.keys, layout.shapes, strict=True)
        return (
            [name for each in outputs for name in _element_names("DV" if each.key is None else each.key, each.shape)],
            [name for key, shape in states for name in _element_names(key, shape)],
        )

    return eqx.filter_eval_shape(look, problem)
