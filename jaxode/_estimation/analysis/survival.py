"""Kaplan-Meier curves of the time to a first event, in the data and in simulated studies.

A subject's chance of no event up to `t` is the likelihood of a record with DV = 0 at `t` that has no such record before
it. So one solve gives its whole survival function, whether the model is a `TimeToEvent` or a likelihood in a control
stream, and an event time follows from one uniform number.

Each simulated subject is followed as long as the real one was. Where an event ended that, the length is drawn from the
reverse Kaplan-Meier estimate, given that it exceeds the time of the event.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._core.progress import Progress
from ..._model.data import Data, subject_of_rows
from ..._model.discrete import EVENT_IN_INTERVAL
from ..._model.model import Model
from ..._model.population import is_marginal
from ..._model.records import CALL, HIDDEN, MEASUREMENT
from ..._population.estimator import key_data
from ..._studies.added_rows import points_before, values_at
from ..._studies.members import members_of
from ..._studies.records import (
    is_in_file,
    on_host,
    periods_of,
    rows_before,
    taken,
    with_pending_doses,
    with_rows,
    with_sources_moved,
)
from .residuals import Diagnostics

_GRID = 60  # times at which the cumulative hazard is known, both evenly spaced and at quantiles of the data


class FollowUp(NamedTuple):
    """For each subject on the last axis: the time from its start to its first event or its last record."""

    time: np.ndarray
    has_event: np.ndarray


@dataclasses.dataclass(frozen=True)
class _CumulativeHazard:
    key: Hashable

    def __call__(self, model: Model, t: Array, y: Any) -> Array:
        distributions = model.observe(t, y)
        return -(distributions if self.key is None else distributions[self.key]).log_prob(jnp.zeros(()))


def kaplan_meier(follow_up: FollowUp, at: np.ndarray) -> np.ndarray:
    """The product of `1 - events / at risk` over the times up to each of `at`. At a tie, events come first."""
    order = np.lexsort((~follow_up.has_event, follow_up.time))
    survival = np.cumprod(1 - follow_up.has_event[order] / np.arange(len(order), 0, -1))
    return np.append(1.0, survival)[np.searchsorted(follow_up.time[order], at, side="right")]


def _without_events(data: Data, rows: np.ndarray, horizon: float, key: Hashable) -> Data:
    """The `rows` observe nothing, and each of their subjects ends with a copy of one, with DV = 0, after `horizon`."""
    is_event = np.isin(np.arange(len(data._records.time)), rows)[np.asarray(data._file_order)]
    data = with_pending_doses(data, np.asarray(data._t0) + horizon)
    records, subject, rows = on_host(data), subject_of_rows(data), np.asarray(data._file_order)[is_event]
    owners, first = np.unique(subject[rows], return_index=True)
    last = (np.asarray(data._start) + np.asarray(data._count) - 1)[owners]
    kept = np.flatnonzero(np.isin(subject, owners))
    places = np.searchsorted(kept, last) + 1
    origin = np.insert(kept, places, rows[first])
    is_copy, is_event = np.insert(np.zeros(len(kept), bool), places, True), np.isin(origin, rows)
    new = taken(records, origin)
    time = new.time.copy()
    time[is_copy] = np.maximum(np.asarray(data._t0)[owners] + horizon, records.time[last])
    blank = np.where(is_copy, 0.0, np.nan)
    if isinstance(new.values, dict):
        values = new.values | {key: np.where(is_event, blank, new.values[key])}
    else:
        values = np.where(is_event, blank, new.values)
    covariates = dict(new.covariates)
    if CALL in covariates:  # only the last row of a call leaves its values to later ones
        is_first = np.diff(subject[origin], prepend=-1) != 0
        ends_call = is_copy | is_first | (~is_event & (np.diff(covariates[CALL], append=-1) != 0))
        covariates[CALL] = covariates[MEASUREMENT] = 1.0 * (np.cumsum(ends_call) - ends_call)
        for name, value in [("TIME", time), ("NEWIND", 2.0), ("A_0FLG", 0.0)]:
            if HIDDEN + name in covariates:
                covariates[HIDDEN + name] = np.where(is_copy, value, covariates[HIDDEN + name])
    varying = new.features.varying | {CALL, MEASUREMENT} & covariates.keys()
    features = dataclasses.replace(new.features, varying=frozenset(varying))
    new = dataclasses.replace(new, time=time, values=values, covariates=covariates, features=features)
    return with_rows(data, with_sources_moved(new, origin), subject[origin], is_in_file(data)[origin])


def _lengths_of_follow_up(observed: FollowUp, last: np.ndarray, random: np.random.Generator) -> np.ndarray:
    is_known = ~observed.has_event | (last > observed.time)
    times = np.unique(last)
    followed = kaplan_meier(FollowUp(last, is_known), times)
    # A subject with an event at the time at which others were censored was followed at least that long.
    before = np.append(1.0, followed)[np.searchsorted(times, last)]
    place = np.searchsorted(-followed, -before * random.uniform(size=len(last)))
    return np.where(is_known, last, times[np.minimum(place, len(times) - 1)])


def _at_next_visit(event: np.ndarray, visits: list[np.ndarray]) -> np.ndarray:
    """After a subject's own last visit come those of the subject who was followed longest."""
    longest = max(visits, key=lambda own: own[-1])
    schedules = [np.r_[own, longest[longest > own[-1]], np.inf] for own in visits]
    return np.column_stack([own[np.searchsorted(own, times)] for own, times in zip(schedules, event.T, strict=True)])


def _event_times(hazards: np.ndarray, grid: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Where each row of cumulative hazards, interpolated, reaches an exponential draw; or infinity."""
    drawn, subjects = random.exponential(size=len(hazards)), np.arange(len(hazards))
    after = np.argmax(hazards >= drawn[:, None], axis=1)
    low, high = hazards[subjects, after - 1], hazards[subjects, after]
    with np.errstate(all="ignore"):
        time = grid[after - 1] + (drawn - low) / (high - low) * (grid[after] - grid[after - 1])
    return np.where(after > 0, time, np.inf)


def follow_ups(
    diagnostics: Diagnostics, rows: np.ndarray, simulations: int, key: PRNGKeyArray | int, shown: Progress
) -> tuple[np.ndarray, FollowUp, FollowUp]:
    """For the `rows` of an endpoint: each subject's first among them, its follow-up, and simulated ones."""
    problem, table = diagnostics.problem, diagnostics.table.iloc[rows]
    if periods_of(problem.data).number.max() > 1:
        raise ValueError("A Kaplan-Meier curve needs one clock for each subject. Give each period its own ID.")
    subject = diagnostics.subject[rows]
    table = table.assign(TIME=table.TIME - np.asarray(problem.data._t0)[subject], row=rows, subject=subject)
    by_subject = table.groupby("subject")
    last = by_subject.TIME.max().to_numpy()
    event = table.TIME.where(table.DV != 0).groupby(table.subject).min().to_numpy()
    observed = FollowUp(np.fmin(event, last), ~np.isnan(event))
    grid = np.unique(np.r_[np.linspace(0, last.max(), _GRID), np.quantile(observed.time, np.linspace(0, 1, _GRID))])

    output = diagnostics.slots[rows[0]][0]
    data = _without_events(problem.data, diagnostics.rows[rows], last.max(), output)
    problem, periods = problem._replace(data=data, options=problem.options.replace(throw=True)), periods_of(data)
    period = np.repeat(np.arange(len(last)), len(grid) - 1)
    time = (np.asarray(data._t0)[:, None] + grid[None, 1:]).ravel()
    following = np.minimum(rows_before(np.asarray(data._records.time), periods, period, time), periods.end[period] - 1)
    points = points_before(problem, periods, period, time, following, periods.end[periods.of_rows] - 1)
    random, hazards, events = np.random.default_rng(key_data(key).tolist()), None, []
    for number in range(simulations):
        shown.text = f"simulation {number + 1} of {simulations}"
        if hazards is None or is_marginal(problem.target):
            members = members_of(
                problem, None, jax.random.fold_in(jax.random.wrap_key_data(key_data(key)), number), data._longest
            )
            values = values_at(members.problem, members.etas, period, points, _CumulativeHazard(output), 0)
            hazards = np.pad(values.reshape(len(last), -1), ((0, 0), (1, 0)))
            if not np.all(np.diff(hazards, axis=1) > -1e-6):
                raise ValueError('The likelihood of DV = 0 is no survival function here. Use kind="categories".')
        events.append(_event_times(hazards, grid, random))
    events = np.array(events)
    if np.any(table.DV == EVENT_IN_INTERVAL):
        events = _at_next_visit(events, [np.unique(own) for _, own in by_subject.TIME])
    ends = np.array([_lengths_of_follow_up(observed, last, random) for _ in events])
    return by_subject.row.first().to_numpy(), observed, FollowUp(np.minimum(events, ends), events <= ends)
