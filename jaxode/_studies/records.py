"""On the host: places among a data set's records, and data sets with other records."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core import limits
from .._model.data import Data, assemble, covariate_columns, subject_of_rows
from .._model.population import Target
from .._model.records import ENDPOINT, Records
from .._timeline.time_varying_model import RecordPopulation


def on_host(data: Data) -> Any:
    """Its `Records`, with NumPy arrays."""
    return jax.tree.map(np.asarray, data._records)


def is_in_file(data: Data) -> np.ndarray:
    """Which rows are records, and not additional doses."""
    return np.isin(np.arange(len(data._records.time)), np.asarray(data._file_order))


def is_observation(data: Data) -> np.ndarray:
    """Which rows have a value or, in a design, are to get one."""
    records = on_host(data)
    has_value = np.any([~np.isnan(x).reshape(len(x), -1).all(axis=1) for x in jax.tree.leaves(records.values)], axis=0)
    if has_value.any():
        return has_value
    return ~has_value if records.sampled is None else records.sampled


def nearest_marked(marked: np.ndarray, group: np.ndarray) -> np.ndarray:
    """For each row, the first marked one of its group from there on, or else the last before it, or else -1."""
    places = np.flatnonzero(marked)
    if not len(places):
        return np.full(len(marked), -1)
    after = np.searchsorted(places, np.arange(len(marked)))
    later, earlier = places[np.minimum(after, len(places) - 1)], places[np.maximum(after - 1, 0)]
    return np.select([group[later] == group, group[earlier] == group], [later, earlier], -1)


def first_observations(data: Data) -> np.ndarray:
    """The row of each subject's first observation, or else of its first record."""
    start = np.asarray(data._start)
    rows = nearest_marked(is_observation(data), subject_of_rows(data))[start]
    return np.where(rows >= 0, rows, start)


def endpoint_labels(target: Target, data: Data) -> np.ndarray | None:
    """For records with one value each, what each observes, if they do not all observe the same."""
    records = on_host(data)
    if ENDPOINT in records.covariates:
        return covariate_columns(records)[ENDPOINT]
    if len(records.features.endpoints) > 1:
        return np.array(records.features.endpoints + records.features.unobserved_endpoints, object)[records.endpoint]
    names = target.endpoint_covariates() if isinstance(target, RecordPopulation) else ()
    columns = [records.covariates[name] for name in names if name in records.features.varying]
    return next((column for column in columns if len(np.unique(column[is_observation(data)])) > 1), None)


class Periods(NamedTuple):
    """The stretches of each subject's records within which the clock is not set back."""

    subject: np.ndarray
    number: np.ndarray  # within the subject, from 1
    first: np.ndarray  # its first row
    end: np.ndarray  # one after its last row
    start_time: np.ndarray
    last_time: np.ndarray
    of_rows: np.ndarray


def periods_of(data: Data) -> Periods:
    records, subject = on_host(data), subject_of_rows(data)
    begins_subject = np.diff(subject, prepend=-1) != 0
    begins = begins_subject.copy()
    if records.reset is not None:
        begins[1:] |= records.reset[1:] & (records.time[1:] < records.time[:-1])
    first = np.flatnonzero(begins)
    owner, end = subject[first], np.append(first[1:], len(subject))
    start_time = np.where(begins_subject[first], np.asarray(data._t0)[owner], records.time[first])
    # A pre-equilibration is a record at infinity before a subject's others. No time belongs before it.
    first = first + (np.isposinf(records.time[first]) & ~is_in_file(data)[first] & (end - first > 1))
    number = np.arange(len(first)) - np.searchsorted(owner, owner) + 1
    last_time = np.maximum.reduceat(np.where(np.isfinite(records.time), records.time, -np.inf), first)
    return Periods(owner, number, first, end, start_time, np.maximum(last_time, start_time), np.cumsum(begins) - 1)


def rows_before(time: np.ndarray, periods: Periods, period: np.ndarray, at: np.ndarray) -> np.ndarray:
    """For times `at`, each in a `period`, the first row whose `time` is later, or the period's end. By bisection."""
    low, high = periods.first[period], periods.end[period]
    while np.any(low < high):
        middle = (low + high) // 2
        is_later = (time[np.minimum(middle, len(time) - 1)] > at) | (low == high)
        low, high = np.where(is_later, low, middle + 1), np.where(is_later, middle, high)
    return low


def taken(records: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda column: column[rows], records)


def with_rows(data: Data, records: Records, subject: np.ndarray, in_file: np.ndarray) -> Data:
    """The subjects of `data`, or those of it that `subject` names, with other records."""
    (present, counts), ids = np.unique(subject, return_counts=True), data.ids
    return assemble(records, counts, [ids[i] for i in present], np.asarray(data._t0)[present], np.flatnonzero(in_file))


def with_sources_moved(records: Any, origin: np.ndarray) -> Any:
    """Of records taken from the rows `origin`: with each additional dose pointing to its record's new row."""
    if records.dosing is None or records.dosing.source is None:
        return records
    rows = np.arange(len(origin))
    place = np.zeros(origin.max() + 1, int)
    place[origin[::-1]] = rows[::-1]  # a record comes before its copies
    source = np.where(records.dosing.given, rows - place[origin - records.dosing.source], 0).astype(np.int32)
    return dataclasses.replace(records, dosing=records.dosing._replace(source=source))


def rearrangeable(target: Target, data: Data) -> Data:
    if not isinstance(target, RecordPopulation):
        return data
    return dataclasses.replace(data, _records=jax.device_put(target.rearrangeable(on_host(data))))


def with_pending_doses(data: Data, until: np.ndarray | float) -> Data:
    """With rows for the additional doses that no record sees, as far as the time `until` of each period.

    They belong at the end of a run of rows within which no reset and no steady-state dose cancels them.
    """
    records, periods, pending = on_host(data), periods_of(data), jax.tree.map(np.asarray, data._pending)
    time, dosing, until = records.time, records.dosing, np.broadcast_to(until, len(periods.first))
    if pending is None:
        if dosing is not None and dosing.source is not None and dosing.source.any() and any(until > periods.last_time):
            warnings.warn(
                "These data do not hold ADDL doses after a subject's last record. Read the file again.", stacklevel=2
            )
        return data
    rows = np.arange(len(time))
    begins = np.isin(rows, periods.first)
    for cancels in (records.reset, None if dosing.steady is None else dosing.steady == 1):
        begins |= False if cancels is None else cancels
    following = np.append(np.flatnonzero(begins)[1:], len(rows))[np.cumsum(begins) - 1]  # the row after each one's run
    goes_on = following < periods.end[periods.of_rows]
    limit = np.where(goes_on, np.nextafter(time[np.minimum(following, rows[-1])], -np.inf), until[periods.of_rows])
    with np.errstate(divide="ignore", invalid="ignore"):
        last = np.fmin(pending.last, np.floor((limit - time) / pending.interval))
    counts = np.maximum(np.where(pending.last > 0, last - pending.first + 1, 0), 0)
    if not counts.any():
        return data
    if np.isinf(counts).any():
        raise ValueError("At steady state the doses never end. Give a finite `end`, and count from zero.")
    limits.require("additional doses", counts.sum(), limits.DOSES, "Ask for earlier times, or for a steady state.")
    parent = np.repeat(rows, counts.astype(int))
    repetition = pending.first[parent] + np.arange(len(parent)) - np.searchsorted(parent, parent)
    when = np.maximum(time[parent] + repetition * pending.interval[parent], time[following[parent] - 1])
    order = np.lexsort((np.append(0 * time, when), np.append(2 * rows, 2 * following[parent] - 1)))
    origin, is_new = np.append(rows, parent)[order], order >= len(rows)
    in_force = following - (~goes_on | records.features.carry_forward)
    new = taken(records, origin)
    steady = None if dosing.steady is None else np.where(is_new, 0, new.dosing.steady).astype(dosing.steady.dtype)
    new = dataclasses.replace(
        new,
        time=np.append(time, when)[order],
        covariates=taken(records.covariates, np.append(rows, in_force[parent])[order]),
        dosing=new.dosing._replace(steady=steady),
        reset=None if records.reset is None else new.reset & ~is_new,
    )
    new = with_sources_moved(new, origin)
    left = taken(pending._replace(first=pending.first + counts), origin)
    file_order = np.argsort(order)[np.asarray(data._file_order)]
    counts = np.bincount(subject_of_rows(data)[origin])
    return assemble(
        new, counts, data.ids, data._t0, file_order, pending=left._replace(last=np.where(is_new, 0.0, left.last))
    )
