"""A fit's predicted curves between a subject's records."""

import numpy as np
import pandas as pd

from ..._model.data import subject_of_rows
from ..._studies.added_rows import all_variables, points_before, values_at, variable_names
from ..._studies.records import nearest_marked, periods_of, with_pending_doses
from ..._studies.time_courses import fine_grid
from .residuals import Diagnostics, Slot


def _column(slot: Slot, predictions: list[str]) -> int:
    """Of the prediction. Replicates add axes before those of the prediction's own."""
    key, index = slot
    name = "DV" if key is None else f"{key}"
    labels = [f"{name}{list(index[first:])}" for first in range(len(index))] + [name]
    return next((predictions.index(label) for label in labels if label in predictions), 0)


def curves(diagnostics: Diagnostics, panels: list[np.ndarray]) -> list[pd.DataFrame]:
    """For each group of a subject's rows of one endpoint, TIME, PRED and IPRED on a fine grid, and the `period`."""
    old = diagnostics.problem.data
    data = with_pending_doses(old, -np.inf)  # those before a reset
    problem, periods, subject = diagnostics.problem._replace(data=data), periods_of(data), subject_of_rows(data)
    places = np.zeros(len(old._records.time), int)
    places[np.asarray(old._file_order)] = np.asarray(data._file_order)
    time, predictions, frames = np.asarray(data._records.time), variable_names(problem)[0], []
    stretch = np.zeros(len(time), int) if data._records.reset is None else np.cumsum(np.asarray(data._records.reset))
    for rows in panels:
        times, following = fine_grid(time, periods, subject == diagnostics.subject[rows[0]])
        like = nearest_marked(np.isin(np.arange(len(time)), places[diagnostics.rows[rows]]), subject)
        points = points_before(problem, periods, periods.of_rows[following], times, following, like)
        columns = {"period": stretch[np.maximum(following - 1, 0)], "TIME": times}
        for name, etas in [("PRED", 0 * diagnostics.etas), ("IPRED", diagnostics.etas)] if len(times) else ():
            column = _column(diagnostics.slots[rows[0]], predictions)
            columns[name] = values_at(problem, etas, subject[following], points, all_variables, column)
        frames.append(pd.DataFrame(columns))
    return frames
