"""The tables of a cohort's curves and exposure."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from .._core.arguments import choice
from .._core.status import Report, success
from .._model.records import ENDPOINT
from .._population.joint import Effects, Individual
from .._timeline.event_table import draft_table_of
from .added_rows import all_variables, points_at, points_before, values_at
from .exposure import Unresolved, exposure_of
from .members import Members
from .records import (
    Periods,
    nearest_marked,
    on_host,
    periods_of,
    with_pending_doses,
)
from .tasks import over_tasks
from .variables import Series, exposed_series, predicted_series, variables_of

_POINTS, _FEWEST = 300, 4  # of a curve: in all of a subject's gaps between records, and in each one
_PANELS_AT_ONCE = 50_000  # which bounds the memory of an exposure
_DECAYED = 1e-10  # of its peak, below which the rest of a curve is left out of an area to infinity
_MOST_QUADRUPLINGS = 24  # of the time, in the search for that


def _from_origin(members: Members, since: str | None) -> tuple[Members, np.ndarray]:
    """The time in each period from which others count."""
    if since is None:
        return members, np.zeros(len(periods_of(members.data).first))
    is_last = choice("since", since, ("first dose", "last dose")) == "last dose"
    data = with_pending_doses(members.data, np.inf) if is_last else members.data
    records, periods = on_host(data), periods_of(data)
    given = np.zeros(len(records.time), bool) if records.dosing is None else records.dosing.given
    dose = nearest_marked(given, periods.of_rows)[periods.end - 1 if is_last else periods.first]
    for subject in periods.subject[dose < 0][:1]:
        raise ValueError(
            f"Subject {data.ids[subject]} has no dose from which to count the time. A placebo has the amount 0."
        )
    return members.with_data(data), records.time[dose]


def _labels(members: Members, periods: Periods, period: np.ndarray, series: Series) -> dict[str, Any]:
    columns = members.labels(periods.first[period])
    if periods.number.max() > 1:
        columns["PERIOD"] = periods.number[period]
    return columns if series.endpoint is None else columns | {ENDPOINT: [series.endpoint] * len(period)}


def fine_grid(time: np.ndarray, periods: Periods, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times in the gap before each of the `chosen` rows, and that row.

    A gap has both its ends, so that a jump is vertical, and more points early, where a dose changes most.
    """
    starts = np.roll(time, 1)
    starts[periods.first] = periods.start_time
    with np.errstate(invalid="ignore"):
        lengths = np.where(chosen & np.isfinite(time - starts) & (time > starts), time - starts, 0.0)
    owner = periods.subject[periods.of_rows]
    shares = lengths / np.maximum(np.bincount(owner, lengths)[owner], 1e-300)
    counts = np.where(lengths > 0, _FEWEST + np.ceil(_POINTS * shares), 0).astype(int)
    row = np.repeat(np.arange(len(time)), counts)
    fraction = ((np.arange(len(row)) - np.searchsorted(row, row)) / (counts[row] - 1)) ** 1.5
    return np.where(fraction < 1, starts[row] + fraction * lengths[row], time[row]), row


def curve_table(members: Members, times: Any, since: str | None, endpoint: Any) -> pd.DataFrame:
    members, origin = _from_origin(members, since)
    if times is not None:
        times = np.atleast_1d(np.asarray(times, float))
        if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
            raise ValueError("`times` must be one or more finite numbers, such as `numpy.linspace(0, 24, 97)`.")
        members = members.with_data(with_pending_doses(members.data, origin + times.max()))
    variables, periods = variables_of(members), periods_of(members.data)
    problem, row_times = variables.members.problem, np.asarray(members.data._records.time)
    if times is None:
        time, following = fine_grid(row_times, periods, np.ones(len(row_times), bool))
        period = periods.of_rows[following]
        shown_time = time - origin[period]
    else:
        period, place = np.nonzero(origin[:, None] + times >= periods.start_time[:, None])
        time, following, shown_time = origin[period] + times[place], None, times[place]
    frames, solved = [], {}  # the endpoints of a model in Python share their rows, and so one solve
    for series in predicted_series(variables, endpoint):
        kept = np.flatnonzero(series.like[periods.first[period]] >= 0)
        if not len(kept):
            raise ValueError("No time lies after the start of a subject's records. Give later `times`.")
        if id(series.like) not in solved:
            points = points_at(problem, periods, period[kept], time[kept], series.like)
            if following is not None:
                points = points_before(problem, periods, period[kept], time[kept], following[kept], series.like)
            subject = periods.subject[period[kept]]
            solved[id(series.like)] = values_at(problem, members.etas, subject, points, all_variables, slice(None))
        values = solved[id(series.like)]
        columns = _labels(members, periods, period[kept], series) | {"TIME": shown_time[kept]}
        if variables.predictions:
            columns["IPRED"] = values[:, series.column]
        frames.append(
            pd.DataFrame(columns | {k: values[:, i] for k, i in variables.others.items() if k not in columns})
        )
    return pd.concat(frames, ignore_index=True)


def _stops(individual: Individual, eta: Effects) -> tuple[Array, Report]:
    """The times of the records, of lagged doses, of the ends of infusions and of events."""
    subject_model, subject = individual.subject_model(eta), individual.subject
    if not subject_model.layout.size:
        return subject.records.time, success()
    return jnp.asarray(draft_table_of(subject_model, subject, None).event_table.time), success()


def _to_infinity(curves: Callable[..., np.ndarray], edges: np.ndarray, who: Callable[[int], str]) -> np.ndarray:
    """With further edges, ever four times as far from the last, until each curve has decayed."""
    numbers, last = np.arange(len(edges)), edges[:, -1]
    step = np.where(last > edges[:, 0], last - edges[:, 0], 1.0) / 4**4
    peak = np.abs(curves(np.repeat(numbers, edges.shape[1]), edges.ravel())).reshape(edges.shape).max(axis=1)
    for power in range(_MOST_QUADRUPLINGS):
        further = edges[:, -1].copy()
        further[numbers] = last[numbers] + step[numbers] * 4.0**power
        value = np.abs(curves(numbers, further[numbers]))
        peak[numbers] = np.maximum(peak[numbers], value)
        edges = np.column_stack([edges, further])
        numbers = numbers[(value > _DECAYED * peak[numbers]) | (power < 4)]
        if not len(numbers):
            return edges
    raise ValueError(
        f"The curve of {who(numbers[0])} does not fall to zero, so its area is infinite. Give a finite `end`."
    )


def _interval(
    members: Members, origin: np.ndarray, start: Any, end: Any, since: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each period."""
    periods, time = periods_of(members.data), np.asarray(members.data._records.time)
    if not all(each is None or (np.ndim(each) == 0 and not np.isnan(float(each))) for each in (start, end)):
        raise ValueError("`start` and `end` are one number each. To count from each subject's own dose, give `since`.")
    begins = np.where(np.isfinite(periods.start_time), periods.start_time, time[periods.first])
    low = origin + start if start is not None else origin if since else begins
    high = periods.last_time if end is None else origin + end
    for i in np.flatnonzero((low < periods.start_time) | ~(high > low + 1e-12 * np.abs(low)))[:1]:
        raise ValueError(
            f"The interval from {low[i]:g} to {high[i]:g} is empty, or starts before subject "
            f"{members.data.ids[periods.subject[i]]} does, at {periods.start_time[i]:g}. Give another `start` or "
            '`end`, or since="first dose".'
        )
    return low, high


def exposure_table(
    members: Members, start: Any, end: Any, since: str | None, above: float | None, of: Any, endpoint: Any
) -> pd.DataFrame:
    members, origin = _from_origin(members, since)
    low, high = _interval(members, origin, start, end, since)
    variables = variables_of(members.with_data(with_pending_doses(members.data, high)))
    members, problem = variables.members, variables.members.problem
    periods, (quantities, all_series) = periods_of(members.data), exposed_series(variables, of, endpoint)
    stops = over_tasks(_stops, problem, members.everyone, members.etas)[periods.subject]
    stops = np.clip(np.where(np.isfinite(stops), stops, -np.inf), low[:, None], high[:, None])
    edges = np.sort(np.column_stack([low, stops, np.where(np.isfinite(high), high, low)]), axis=1)
    tolerance = max(10 * float(np.max(problem.options.rtol)), 1e-12)

    def of_periods(period: np.ndarray, series: Series) -> pd.DataFrame:
        def curves(number: np.ndarray, time: np.ndarray) -> np.ndarray:
            points = points_at(problem, periods, period[number], time, series.like)
            return values_at(problem, members.etas, periods.subject[period[number]], points, quantities, series.column)

        def who(number: int) -> str:
            return f"subject {members.data.ids[periods.subject[period[number]]]}"

        own = edges[period] if np.isfinite(high).all() else _to_infinity(curves, edges[period], who)
        try:
            columns = exposure_of(curves, own, above, tolerance)
        except Unresolved as error:
            raise ValueError(f"The curve of {who(error.args[0])} changes too often. Give a shorter interval.") from None
        columns["TMAX"] -= origin[period]
        return pd.DataFrame(_labels(members, periods, period, series) | columns)

    frames, block = [], max(_PANELS_AT_ONCE // edges.shape[1], 1)
    for series in all_series:
        period = np.flatnonzero(series.like[periods.first] >= 0)
        frames += [of_periods(period[i : i + block], series) for i in range(0, len(period), block)]
    return pd.concat(frames, ignore_index=True)
