"""`optimal_design`, and the variables that its arguments ask for."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.arguments import count
from .._core.isolation import on_the_host
from .._evaluation.fisher import fisher_from
from .._evaluation.problem import problem_without_likelihood
from .._evaluation.subjects import prepared
from .._flows.options import SolveOptions
from .._model.data import Data, covariate_columns
from .._model.parameters import elements_named, labels_of, parameters
from .._model.population import Target
from .._model.records import ARM, ENDPOINT
from .._population.estimator import key_data
from .._timeline.time_varying_model import used_covariates
from .covariates import named
from .design_space import AMOUNT, RATE, TIME, Variable, groups_of
from .records import is_observation, on_host, periods_of, rearrangeable, with_pending_doses

if TYPE_CHECKING:
    from .design_search import Design

Range = tuple[float, float]
Ranges = Range | Sequence[Range | None]


def _ranges(name: str, given: Any, size: int, noun: str) -> list[Range | None]:
    """One for each of `size` variables."""
    is_pair = hasattr(given, "__len__") and len(given) == 2 and all(x is not None and np.ndim(x) == 0 for x in given)
    ranges = [given] * size if is_pair or not hasattr(given, "__len__") else list(given)
    if len(ranges) != size:
        raise ValueError(
            f"`{name}` has {len(ranges)} ranges, but an arm has {size} {noun}. Give one range, or one for each."
        )
    for each in ranges:
        if each is not None and (np.shape(each) != (2,) or not -np.inf < each[0] <= each[1] < np.inf):
            raise ValueError(f"A range in `{name}` is a pair of finite numbers, the lower first, not {each!r}.")
    return ranges


def _arms(data: Data) -> np.ndarray:
    """For each subject, the first with its ARM and its schedule. Without an ARM, the amounts must agree too."""
    records = on_host(data)
    columns = [records.time, is_observation(data), *([] if records.endpoint is None else [records.endpoint])]
    if records.dosing is not None:
        columns += [records.dosing.given, records.dosing.compartment]
        columns += [] if ARM in records.covariates else [records.dosing.amount]
    return groups_of(data, columns + ([records.covariates[ARM]] if ARM in records.covariates else []))


def _rows_by_arm(data: Data) -> Iterator[np.ndarray]:
    """For each arm, a table of row numbers with a line for each subject."""
    arms, start = _arms(data), np.asarray(data._start)
    for first in np.unique(arms):
        yield start[arms == first, None] + np.arange(int(data._count[first]))


def _stretches(target: Target, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the times between which its covariates hold, as those of an occasion do.

    They change at a record that is no sample, or else half way between two. Those of the endpoint do not count.
    """
    records, periods, observed = on_host(data), periods_of(data), is_observation(data)
    time, begins = records.time, np.isin(np.arange(len(records.time)), periods.first)
    earliest, changes = periods.start_time[periods.of_rows], np.zeros(len(time), bool)
    for name in used_covariates(target, data._records) & records.features.varying - {ENDPOINT}:
        changes[1:] |= np.diff(records.covariates[name]) != 0
    changes &= ~begins
    edge = np.where(observed, (np.roll(time, 1) + time) / 2, time)
    first, stretch = np.flatnonzero(begins | changes), np.cumsum(begins | changes) - 1
    lower = np.where(changes, np.nextafter(edge, np.inf), earliest)[first]
    return lower[stretch], np.append(np.where(changes, edge, np.inf)[first[1:]], np.inf)[stretch]


def _sampling_times(target: Target, data: Data, ranges: Ranges) -> Iterator[Variable]:
    """Samples of different endpoints at one time move together. Replicates move apart."""
    records, observed, periods = on_host(data), is_observation(data), periods_of(data)
    earliest, latest = _stretches(target, data)
    for table in _rows_by_arm(data):
        visits: dict[tuple[Any, ...], list[int]] = {}
        seen: list[tuple[Any, ...]] = []
        for place in np.flatnonzero(observed[table[0]]).tolist():
            row = table[0, place]
            sample = periods.number[periods.of_rows[row]], records.time[row]
            seen.append((*sample, None if records.endpoint is None else records.endpoint[row]))
            visits.setdefault((*sample, seen.count(seen[-1])), []).append(place)
        for places, bounds in zip(
            visits.values(), _ranges("times", ranges, len(visits), "sampling times"), strict=True
        ):
            rows = table[:, places].ravel()
            if bounds is None:
                continue
            lower, upper, time = earliest[rows].max(), latest[rows].min(), records.time[rows[0]]
            if max(lower, bounds[0]) > min(upper, bounds[1]):
                raise ValueError(
                    f"The sample at {time:g} has the range {bounds} in `times`, but its subject and its covariates "
                    f"allow only {lower:g} to {upper:g}. Give it another range."
                )
            yield Variable(rows, {TIME: np.ones(len(rows))}, time, max(lower, bounds[0]), min(upper, bounds[1]))


def _doses(data: Data, ranges: Ranges) -> Iterator[Variable]:
    """An arm's doses of one amount move together. Infusions keep their duration."""
    dosing = on_host(data).dosing
    if dosing is None:
        raise ValueError("The design has no doses. Leave `doses` out, or give the dose's column in `covariates`.")
    for table in _rows_by_arm(data):
        amounts = np.where(dosing.given[table[0]], dosing.amount[table].mean(axis=0), 0.0)
        kinds = list(zip(amounts.tolist(), dosing.compartment[table[0]].tolist(), strict=True))
        distinct = [kind for kind in dict.fromkeys(kinds) if kind[0] > 0]
        for kind, bounds in zip(
            distinct, _ranges("doses", ranges, len(distinct), "amounts") if distinct else (), strict=True
        ):
            rows = table[:, [each == kind for each in kinds]].ravel()
            columns = {AMOUNT: dosing.amount[rows] / kind[0]}
            if np.all(dosing.rate[rows] > 0):
                columns[RATE] = dosing.rate[rows] / kind[0]
            if bounds is not None and (bounds[0] < 0 or (bounds[0] == 0 and RATE in columns)):
                raise ValueError(
                    f"The range {bounds} of `doses` must not go below zero, nor for an infusion down to it."
                )
            if bounds is not None:
                yield Variable(rows, columns, kind[0], *bounds)


def _covariates(data: Data, ranges: Mapping[str, Range]) -> Iterator[Variable]:
    """The rows of an arm that have one value move together."""
    columns = covariate_columns(data._records)
    for given, pair in ranges.items():
        name = named(
            given, [name for name, column in columns.items() if column.dtype != object], "covariate of numbers"
        )
        bounds: Any = _ranges("covariates", [pair], 1, "")[0]
        for table in _rows_by_arm(data):
            for value in np.unique(columns[name][table]):
                rows = table[columns[name][table] == value]
                yield Variable(rows, {name: np.ones(len(rows))}, value, *bounds)


@on_the_host()
def optimal_design(
    target: Target,
    data: Data,
    *,
    times: Ranges | None = None,
    doses: Ranges | None = None,
    covariates: Mapping[str, Range] | None = None,
    shares: bool = False,
    interest: Sequence[str] | None = None,
    full: bool = False,
    fixed: Sequence[str] = (),
    starts: int = 2,
    key: PRNGKeyArray | int = 0,
    progress: bool = True,
    **options: Unpack[SolveOptions],
) -> "Design":
    """The sampling times and doses within bounds that make the determinant of `fisher` largest (D-optimality).

    Subjects with the same ARM and schedule keep sharing theirs.

    Args:
        target: A model or a population, at the values to design for.
        data: The design to start from, such as one of `study`.
        times: The range `(earliest, latest)` of all sampling times; or a list with a range for each of an arm's, in
            order, and None for one that stays.
        doses: Likewise for each distinct amount of an arm. Where its subjects' amounts differ, it is for their mean.
        covariates: The range of each covariate that may change, such as the dose of a model without states.
        shares: Whether to find each arm's best share of the subjects too. Only `data` keeps the given numbers.
        interest: The parameters whose precision matters, by default all that are not fixed (Ds-optimality).
        full: As for `fisher`.
        fixed: As for `fisher`.
        starts: How many searches to make: from `data`, and then from random designs. Each ends at a local optimum.
        key: A seed or a PRNG key, for those.
        progress: Whether to show progress on standard error.
        options: The solve options.

    Returns:
        The best design, with its `data`, its `fisher` information, the `criterion` `-log det`, and whether the search
        `converged`. Its `table` has each variable's `start` and `optimum`, and `efficiency` is how many times as many
        subjects the start would need to be as good.
    """
    from .design_criterion import Goal
    from .design_search import best_design

    target = prepared(target, data)
    data = rearrangeable(target, data)
    variables: list[Variable] = []
    if times is not None:
        data = with_pending_doses(
            data, max((each.upper for each in _sampling_times(target, data, times)), default=-np.inf)
        )
        variables += _sampling_times(target, data, times)
    variables += [*(() if doses is None else _doses(data, doses)), *_covariates(data, covariates or {})]
    if not variables and not shares:
        raise ValueError(
            "Nothing may change. Give a range in `times` or `doses`; `fisher` evaluates a design as it is."
        )
    leaves, chosen = parameters(target), None
    if interest is not None:
        names = [interest] if isinstance(interest, str) else interest
        chosen = np.any([elements_named(name, leaves, labels_of(leaves)) for name in names], axis=0)
        if not np.any(chosen & ~np.array(fisher_from(target, jnp.zeros((0, 0)), fixed).fixed)):
            raise ValueError(f"`interest` must name a parameter that is not fixed, and has {list(names)}.")
    goal = Goal(bool(full), np.ones(len(data.ids)), _arms(data) if shares else None, chosen, fixed)
    problem = problem_without_likelihood(target, data, options)
    return best_design(problem, variables, goal, count("starts", starts), key_data(key).tolist(), progress)
