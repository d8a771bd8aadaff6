"""What may change in a design, and the records for given values of that.

A sample keeps its place between the doses during one search, so that the information is smooth in its time.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._model.data import Data, round_length, subject_of_rows
from .records import (
    is_in_file,
    is_observation,
    nearest_marked,
    on_host,
    periods_of,
    rows_before,
    taken,
    with_rows,
    with_sources_moved,
)

TIME, AMOUNT, RATE = "TIME", "AMT", "RATE"


class Variable(NamedTuple):
    """One number of a design. On the `rows`, each of its `columns` is that number times a factor."""

    rows: np.ndarray
    columns: dict[str, np.ndarray]  # TIME, AMT, RATE or a covariate, with the factor for each row
    start: float
    lower: float
    upper: float

    @property
    def name(self) -> str:
        return next(iter(self.columns))


def column_of(records: Any, name: str) -> Any:
    if name == TIME:
        return records.time
    if name in (AMOUNT, RATE) and records.dosing is not None:
        return records.dosing.amount if name == AMOUNT else records.dosing.rate
    return records.covariates[name]


def with_columns(records: Any, columns: dict[str, Any]) -> Any:
    columns = dict(columns)
    dosing = records.dosing
    if dosing is not None:
        dosing = dosing._replace(amount=columns.pop(AMOUNT, dosing.amount), rate=columns.pop(RATE, dosing.rate))
    time = columns.pop(TIME, records.time)
    return dataclasses.replace(records, time=time, dosing=dosing, covariates=records.covariates | columns)


def groups_of(data: Data, columns: Sequence[np.ndarray]) -> np.ndarray:
    """For each subject, the first whose rows have the same values in these columns."""
    table = np.column_stack([np.reshape(column, (len(column), -1)).astype(float) for column in columns])
    first: dict[bytes, int] = {}
    parts = np.split(table, np.asarray(data._start)[1:])
    return np.array([first.setdefault(part.tobytes(), subject) for subject, part in enumerate(parts)])


class DesignSpace:
    def __init__(self, data: Data, variables: Sequence[Variable]) -> None:
        self.data, self.variables = data, list(variables)
        self.records, self.periods, self.subject = on_host(data), periods_of(data), subject_of_rows(data)
        self.in_file, self.is_barrier = is_in_file(data), ~is_observation(data)
        self.barriers_before = np.append(0, np.cumsum(self.is_barrier))
        self.names = sorted({name for variable in variables for name in variable.columns})
        covariates = set(self.names) & self.records.covariates.keys()
        features = dataclasses.replace(self.records.features, varying=self.records.features.varying | covariates)
        self.records = dataclasses.replace(self.records, features=features)

    def distinct(self, strata: np.ndarray) -> "tuple[DesignSpace, np.ndarray]":
        """With only the first of subjects that are alike and in one of the `strata`; and that first for each."""
        marks = np.zeros((len(self.subject), len(self.names) + 1))
        for number, variable in enumerate(self.variables, start=1):
            marks[variable.rows, self.names.index(variable.name)] = number
        marks[:, -1] = strata[self.subject]
        present = jax.tree.map(np.isnan, self.records.values)
        own = dataclasses.replace(self.records, line=None, values=present)
        columns = [*jax.tree.leaves(own), marks, np.asarray(self.data._t0)[self.subject]]
        alike = groups_of(self.data, columns)
        kept = np.isin(self.subject, alike)
        place = np.cumsum(kept) - 1
        variables = []
        for each in self.variables:
            own = kept[each.rows]
            variables.append(
                each._replace(rows=place[each.rows[own]], columns={k: x[own] for k, x in each.columns.items()})
            )
        data = with_rows(self.data, taken(self.records, kept), self.subject[kept], self.in_file[kept])
        return DesignSpace(data, variables), alike

    def _columns(self, values: np.ndarray) -> dict[str, np.ndarray]:
        columns = {name: np.array(column_of(self.records, name), float) for name in self.names}
        for variable, value in zip(self.variables, values, strict=True):
            for name, factors in variable.columns.items():
                columns[name][variable.rows] = value * factors
        return columns

    def slots(self, values: np.ndarray) -> np.ndarray:
        """For each row at these values, how many rows that are no samples come before it."""
        old = self.records.time
        time = self._columns(values)[TIME] if TIME in self.names else old
        following = rows_before(old, self.periods, self.periods.of_rows, np.nextafter(time, -np.inf))
        following = np.where(time == old, np.arange(len(old)), following)
        return self.barriers_before[following]

    def box(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds within which each sample stays in its slot."""
        period, barriers = self.periods.of_rows, np.flatnonzero(self.is_barrier)
        time, owner = np.append(self.records.time[barriers], np.nan), np.append(period[barriers], -1)
        earliest = np.where(owner[slots - 1] == period, time[slots - 1], self.periods.start_time[period])
        latest = np.where(owner[slots] == period, time[slots], np.inf)
        if self.records.dosing is None:  # nothing jumps there
            earliest, latest = self.periods.start_time[period], np.full(len(period), np.inf)
        bounds = [
            (max(each.lower, earliest[each.rows].max()), min(each.upper, latest[each.rows].min()))
            if each.name == TIME
            else (each.lower, each.upper)
            for each in self.variables
        ]
        lower, upper = np.array(bounds, float).reshape(-1, 2).T
        return lower, np.maximum(lower, upper)

    def arranged(self, values: np.ndarray, slots: np.ndarray) -> tuple[Data, np.ndarray]:
        """The design at these values, and the new place of each row."""
        records = with_columns(self.records, self._columns(values))
        keys = [records.time, 2 * slots + self.is_barrier, self.periods.of_rows]
        order = np.lexsort(keys[::2] if records.dosing is None else keys)
        if TIME not in self.names:
            order = np.arange(len(order))
        new, in_file = taken(records, order), self.in_file[order]
        # An additional dose has the covariates that are in force at its time.
        in_force = nearest_marked(in_file, self.subject)
        if records.features.carry_forward:
            in_force = np.maximum.accumulate(np.where(in_file, np.arange(len(order)), 0))
        new = dataclasses.replace(new, covariates=taken(new.covariates, in_force))
        data = with_rows(self.data, with_sources_moved(new, order), self.subject, in_file)
        return dataclasses.replace(data, _pending=taken(self.data._pending, order)), np.argsort(order)

    def directions(self, place: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """By column: its derivative for each subject, each of that subject's variables, and each row. Also gives the
        numbers of those variables, padded with -1.
        """
        own: list[list[int]] = [[] for _ in range(self.subject[-1] + 1)]
        for number, variable in enumerate(self.variables):
            for subject in np.unique(self.subject[variable.rows]):
                own[subject].append(number)
        most = max(map(len, own))
        numbers = np.array([each + [-1] * (most - len(each)) for each in own], int)
        found = {name: np.zeros((len(own), most, round_length(self.data))) for name in self.names}
        for number, variable in enumerate(self.variables):
            subject = self.subject[variable.rows]
            index = subject, np.argmax(numbers[subject] == number, axis=1)
            for name, factors in variable.columns.items():
                found[name][*index, place[variable.rows] - np.asarray(self.data._start)[subject]] = factors
        return found, numbers
