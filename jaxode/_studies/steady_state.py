"""A subject's last dose as a regimen at steady state."""

import dataclasses

import equinox as eqx
import jax
import numpy as np

from .._evaluation.problem import Problem
from .._model.data import Data, assemble, subject_of_rows
from .._model.records import HIDDEN, PendingDoses
from .._timeline.linearity import with_linear_flow
from .records import (
    endpoint_labels,
    is_observation,
    nearest_marked,
    on_host,
    periods_of,
    rearrangeable,
    taken,
)


def _is_linear(problem: Problem) -> bool:
    individual, options = problem.individual(0), problem.options.replace(linear=None, derivative="auto")
    return bool(with_linear_flow(individual.subject_model(individual.zero), individual.subject, options).linear)


def _last_doses(problem: Problem, data: Data) -> np.ndarray:
    """The rows of all doses at the time of each subject's last."""
    records, subject, period = on_host(data), subject_of_rows(data), periods_of(data).of_rows
    given = np.zeros(len(subject), bool) if records.dosing is None else records.dosing.given
    last = nearest_marked(given, subject)[np.asarray(data._start) + np.asarray(data._count) - 1]
    for each in np.flatnonzero(last < 0)[:1]:
        raise ValueError(f"Subject {data.ids[each]} has no dose to repeat. A placebo has the amount 0.")
    rows = np.flatnonzero(given & (records.time == records.time[last][subject]) & (period == period[last][subject]))
    if len(rows) > len(last) and not eqx.filter_eval_shape(_is_linear, problem):
        raise ValueError(
            f"Subject {data.ids[np.bincount(subject[rows]).argmax()]} ends with several doses at one time, whose "
            "steady states add up only in a linear model. Give `study` enough doses to reach theirs."
        )
    return rows


def _one_of_each_endpoint(problem: Problem, dose: np.ndarray) -> list[np.ndarray]:
    """For each endpoint, each subject's first observation after the row `dose`, or else its last, or else -1."""
    subject, observed = subject_of_rows(problem.data), is_observation(problem.data)
    labels = endpoint_labels(problem.target, problem.data)
    marks = (
        [observed] if labels is None else [observed & (labels == x) for x in dict.fromkeys(labels[observed].tolist())]
    )
    return [nearest_marked(marked, subject)[dose] for marked in marks]


def at_steady_state(problem: Problem, interval: float) -> Data:
    """The last doses at time zero, with SS and endless additional ones; then each endpoint, after one `interval`.

    The covariates are those of the first observation after those doses.
    """
    data = rearrangeable(problem.target, problem.data)
    records, subject, doses = on_host(data), subject_of_rows(data), _last_doses(problem, data)
    first = doses[np.diff(subject[doses], prepend=-1) != 0]
    template = nearest_marked(is_observation(data), subject)[first]
    samples = np.concatenate(
        [first[template < 0], *(rows[rows >= 0] for rows in _one_of_each_endpoint(problem, first))]
    )
    order = np.argsort(subject[np.append(doses, samples)], kind="stable")
    rows, is_dose = np.append(doses, samples)[order], order < len(doses)
    new, owner = taken(records, rows), subject[rows]
    held = np.where(is_dose, np.where(template < 0, first, template)[owner], rows)
    covariates = {name: x[rows if name.startswith(HIDDEN) else held] for name, x in records.covariates.items()}
    steady = np.where(is_dose, np.where(np.isin(rows, first), 1, 2), 0).astype(np.int32)
    dosing = new.dosing._replace(given=is_dose, source=None, steady=steady, interval=interval * is_dose)
    most = int(np.bincount(subject[doses]).max())
    new = dataclasses.replace(
        new,
        time=interval * ~is_dose,
        values=jax.tree.map(lambda column: np.full_like(column, np.nan), new.values),
        features=dataclasses.replace(records.features, steady_doses=most, rests=False, left_off=()),
        covariates=covariates,
        sampled=~is_dose,
        dosing=dosing._replace(amount=dosing.amount * is_dose, rate=dosing.rate * is_dose),
        censoring=None,
        reset=None,
        emptying=None,
    )
    pending = jax.device_put(
        PendingDoses(*np.array([np.ones(len(rows)), np.where(is_dose, np.inf, 0), dosing.interval]))
    )
    return assemble(new, np.bincount(owner), data.ids, np.zeros(len(first)), pending=pending)
