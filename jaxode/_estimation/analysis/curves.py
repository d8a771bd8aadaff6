"""Predicted curves between a subject's records."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ..._evaluation.predict import predicted
from ..._model.data import assemble
from ..._model.records import ENDPOINT, MEASUREMENT, Records
from .residuals import Diagnostics, table_column

_POINTS, _FEWEST = 300, 4  # in all of a subject's gaps between records, and in each one


class Grid(NamedTuple):
    """A subject's records, with rows between them that do nothing but ask for a prediction."""

    records: Records
    added: np.ndarray  # whether a row is one of those
    period: np.ndarray  # of each row, how many resets come before it


def _grid_times(starts: np.ndarray, ends: np.ndarray) -> list[np.ndarray]:
    """Each gap has both its ends, so that a jump is vertical, and more points early, where a dose changes most."""
    with np.errstate(invalid="ignore"):
        lengths = np.where(np.isfinite(ends - starts) & (ends > starts), ends - starts, 0.0)
    counts = np.where(lengths > 0, _FEWEST + np.ceil(_POINTS * lengths / max(lengths.sum(), 1e-300)), 0).astype(int)
    fractions = (np.linspace(0, 1, count) ** 1.5 for count in counts)
    return [
        np.where(fraction < 1, start + fraction * length, end)
        for start, length, end, fraction in zip(starts, lengths, ends, fractions, strict=True)
    ]


def refined(records: Records, t0: float, observed: np.ndarray) -> Grid:
    """`records` are one subject's, on the host. The new rows observe what its rows `observed` do."""
    time, count = np.asarray(records.time), len(records.time)
    before = _grid_times(np.append(t0, time[:-1]), time)
    following = np.repeat(np.arange(count), [len(each) + 1 for each in before])  # each row's own or next record
    added = np.append(np.diff(following) == 0, False)
    # A covariate holds since the last record, or with `carry_forward` until the next.
    source = np.maximum(following - (added & records.features.carry_forward), 0)
    next_observed = observed[np.minimum(np.searchsorted(observed, following), len(observed) - 1)]
    observed_like = np.where(added, next_observed, following)  # the record whose endpoint each row has
    rows: Any = jax.tree.map(lambda column: np.asarray(column)[source], records)

    def blanked(column: Any, blank: Any) -> Any:
        """The column with `blank` on the added rows."""
        if column is None:
            return None
        return np.where(added.reshape(-1, *[1] * (column.ndim - 1)), blank, column)

    dosing, emptying = rows.dosing, rows.emptying
    if dosing is not None:
        rows_back = None
        if dosing.source is not None:  # the added rows lie between an additional dose and its record
            places = np.flatnonzero(~added)
            rows_back = blanked(places[source] - places[source - dosing.source], 0)
        dosing = dosing._replace(given=blanked(dosing.given, False), source=rows_back, steady=blanked(dosing.steady, 0))
    if emptying is not None:
        emptying = emptying._replace(empties=blanked(emptying.empties, False))
    endpoint = None
    if records.endpoint is not None:
        endpoint = np.asarray(records.endpoint)[observed_like]
    covariates = dict(rows.covariates)
    if MEASUREMENT in covariates:
        for name in {ENDPOINT, MEASUREMENT} & covariates.keys():
            covariates[name] = np.asarray(records.covariates[name])[observed_like]
    rows = dataclasses.replace(
        rows,
        time=np.concatenate([np.append(*pair) for pair in zip(before, time, strict=True)]),
        values=jax.tree.map(lambda column: blanked(column, np.nan), rows.values),
        covariates=covariates,
        sampled=blanked(rows.sampled, False),
        endpoint=endpoint,
        censoring=None,
        dosing=dosing,
        reset=blanked(rows.reset, False),
        emptying=emptying,
    )
    period = np.zeros(len(added), int) if rows.reset is None else np.cumsum(rows.reset)
    return Grid(rows, added, period)


def curves(diagnostics: Diagnostics, panels: list[np.ndarray]) -> list[pd.DataFrame]:
    """For each group of a subject's rows of one endpoint, TIME, PRED and IPRED on a fine grid, and the `period`."""
    problem = diagnostics.problem
    data = jax.tree.map(np.asarray, problem.data)
    subjects = [diagnostics.subject[rows[0]] for rows in panels]
    grids = []
    for subject, rows in zip(subjects, panels, strict=True):
        own = data._start[subject] + np.arange(data._count[subject])
        records = jax.tree.map(lambda column, own=own: column[own], data._records)
        grids.append(refined(records, data._t0[subject], np.sort(diagnostics.rows[rows]) - own[0]))
    records = jax.tree.map(lambda *columns: np.concatenate(columns), *(grid.records for grid in grids))
    fine = assemble(records, [len(grid.added) for grid in grids], range(len(grids)), data._t0[subjects])
    etas: Any = diagnostics.etas[subjects]
    problem = problem._replace(data=fine)
    predictions = {
        name: diagnostics.run(predicted, problem, each)[0] for name, each in [("PRED", 0 * etas), ("IPRED", etas)]
    }
    frames = []
    for start, grid, rows in zip(np.asarray(fine._start), grids, panels, strict=True):
        places = start + np.flatnonzero(grid.added)
        slots = [diagnostics.slots[rows[0]]] * len(places)
        columns = {name: table_column(values, records, places, slots) for name, values in predictions.items()}
        frames.append(pd.DataFrame({"period": grid.period[grid.added], "TIME": records.time[places]} | columns))
    return frames
