"""`PEtabProblem.curves`: which curves are asked for, their values, and their table."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ..._core.status import Report, SolveError, Status
from ..._evaluation.problem import Problem, problem_without_likelihood
from ..sbml.expressions import Expression
from .design import Design
from .estimates import ProblemLike, options_of, values_of
from .experiments import KINDS, Measurement, start_of
from .ids import did_you_mean
from .scenarios import Condition, Experiments, Scenario, parameter_or_number, scenarios_of, setup_of
from .simulation import Solved, evaluated, model_ids, model_program, observable_program, solve

# The default times, as shares of an experiment's duration. They lie closer at its start, where most changes are fast.
_GRID = np.union1d(np.linspace(0, 1, 81), np.geomspace(1e-3, 0.1, 20))
_MOST_NUMBERS = 20_000_000  # of the states and inputs of all samples that are held at once


class Curve(NamedTuple):
    """`like` has the indices of the measurements whose placeholders an observable takes, and `label` names those."""

    variable: str
    is_observable: bool = False
    label: str = ""
    like: tuple[int, ...] = ()


class Run(NamedTuple):
    scenario: Scenario
    times: np.ndarray
    curves: list[Curve]


class Request(NamedTuple):
    runs: list[Run]
    placeholders: dict[str, Expression]


class Values(NamedTuple):
    """Those of one run, by curve, set of parameters and time."""

    value: np.ndarray
    noise: np.ndarray  # NaN for all but observables
    report: Report


def _checked_times(times: Any) -> np.ndarray:
    try:
        given = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        given = np.zeros(0)
    if given.ndim != 1 or not given.size or not np.all(given > -np.inf):
        raise ValueError(f"`times` must be one or more numbers, with `inf` for the steady state, not {times!r}.")
    return np.unique(given)


def default_times(scenario: Scenario, measured: Sequence[float]) -> np.ndarray:
    """The `measured` times and a grid up to the last, with points on both sides of the jump at each new period."""
    start = start_of(scenario.periods)
    end = max((time for time in measured if time < math.inf), default=start)
    jumps = np.array([period.time for period in scenario.periods if start < period.time <= end])
    grid = np.minimum(start + max(end - start, 0) * _GRID, max(end, start))
    return np.unique(np.concatenate([grid, measured, jumps, jumps - 1e-6 * (jumps - start)]))


def _placeholders(design: Design, given: Mapping[str, Any]) -> dict[str, Expression]:
    known = {name for each in design._tables.observables.values() for own in each.placeholder_ids for name in own}
    for name in (each for each in given if each not in known):
        raise ValueError(f"No observable has the placeholder {name!r}.{did_you_mean(str(name), known)}")
    return {name: parameter_or_number(design, value, f"The value of {name}") for name, value in given.items()}


def curves_of(design: Design, name: str, indices: Sequence[int], given: Mapping[str, Expression]) -> list[Curve]:
    """One for each distinct set of observable parameters among these measurements of an observable."""
    names = design._tables.observables[name].placeholder_ids[0]
    groups: dict[tuple[Expression, ...], list[int]] = {}
    labels: dict[tuple[Expression, ...], str] = {}
    for i in indices:
        measurement = design._tables.measurements[i]
        key = tuple(given.get(each) or value for each, value in zip(names, measurement.overrides[0], strict=True))
        groups.setdefault(key, []).append(i)
        if key not in labels:
            written = measurement.row.items("observableParameters", design._tables.ids.written)
            labels[key] = ";".join(_shown(given.get(each), text) for each, text in zip(names, written, strict=True))
    if not groups and set(names) <= given.keys():
        return [Curve(name, True, ";".join(_shown(given[each], "") for each in names))]
    return [Curve(name, True, labels[key], tuple(own)) for key, own in groups.items()]


def _shown(value: Expression | None, written: str) -> str:
    return written if value is None else str(value.value).removesuffix(".0")


def _variables(design: Design, of: str | Sequence[str] | None, states: bool) -> list[str]:
    tables, d = design._tables, design._description
    if of is None:
        varying = {*d.rules, *d.rates, *d.initial, *design.network.equations.states}
        shown = [name for name in d.visible if states and (name in varying or not tables.ids.is_parameter(name))]
        return [*tables.observables, *shown]
    names = list(dict.fromkeys([of] if isinstance(of, str) else of))
    known = {*tables.observables, *model_ids(design)}
    for name in (each for each in names if each not in known and tables.ids.in_model(each) not in known):
        raise ValueError(f"The problem has no observable or model id {name!r}.{did_you_mean(str(name), known)}")
    if not names:
        raise ValueError("`of` is empty. Name some ids, or leave it out.")
    return names


def request_of(
    design: Design,
    times: Any,
    of: str | Sequence[str] | None,
    experiments: Experiments,
    preequilibration: Condition | None,
    placeholders: Mapping[str, Any] | None,
    *,
    states: bool,
) -> Request:
    """An observable takes the placeholders of its measurements in the same experiment, or else of all its measurements.

    Unless it is named, it is left out where that gives no curve, or several in an experiment that measures others.
    """
    tables, given = design._tables, _placeholders(design, placeholders or {})
    variables, asked = _variables(design, of, states), None if times is None else _checked_times(times)
    measured: dict[tuple[str | None, str], list[int]] = {}
    for i, each in enumerate(tables.measurements):
        for experiment in (each.experiment, None):
            measured.setdefault((experiment, each.observable), []).append(i)
    anywhere = {name: curves_of(design, name, measured.get((None, name), []), given) for name in tables.observables}
    for name in (each for each in variables if of is not None and anywhere.get(each) == []):
        example = next(each for each in tables.observables[name].placeholder_ids[0] if each not in given)
        raise ValueError(f"No measurement gives the placeholders of {name}. Write `placeholders={{{example!r}: 1.0}}`.")
    runs = []
    for scenario in scenarios_of(design, experiments, preequilibration):
        curves: list[Curve] = []
        for name in variables:
            if name not in tables.observables:
                curves.append(Curve(name))
            elif (scenario.measured, name) in measured:
                curves += curves_of(design, name, measured[scenario.measured, name], given)
            elif of is not None or len(anywhere[name]) == 1:
                curves += anywhere[name]
        own = asked
        if own is None:
            seen = [each.time for each in tables.measurements if scenario.measured in (None, each.experiment)]
            own = default_times(scenario, seen)
        runs.append(Run(scenario, own[own >= start_of(scenario.periods)], curves))
    if asked is not None and asked[0] < (first := min(start_of(run.scenario.periods) for run in runs)):
        raise ValueError(f"The time {asked[0]:g} lies before the start of the experiments, at {first:g}.")
    return Request([run for run in runs if len(run.times)], given)


def _nearest(measurements: list[Measurement], like: tuple[int, ...], times: np.ndarray) -> np.ndarray:
    """For each time, the one of these measurements that is nearest to it."""
    measured, times = (np.minimum(each, 1e300) for each in ([measurements[i].time for i in like], times))
    return np.array(like)[np.argmin(np.abs(times[:, None] - measured[None]), axis=1)]


def _observed(
    design: Design, curve: Curve, times: np.ndarray, solved: Solved, constants: np.ndarray, given: dict[str, np.ndarray]
) -> np.ndarray:
    """An observable's value and noise, along a last axis. `constants` are the results of the design's `overrides`."""
    observables = design._tables.observables
    program, widths = observable_program(design)
    parts = [solved.variables]
    for kind in range(len(KINDS)):
        part = np.full((*solved.variables.shape[:2], widths[kind]), 1.0)
        for i, name in enumerate(observables[curve.variable].placeholder_ids[kind]):
            if name in given:
                part[..., i] = given[name][:, None]
            elif curve.like:
                rows = _nearest(design._tables.measurements, curve.like, times)
                part[..., i] = constants[:, design.overrides.places[rows, kind * design.widths[0] + i]]
            else:
                part[..., i] = np.nan
        parts.append(part)
    place = list(observables).index(curve.variable)
    return evaluated(program, np.concatenate(parts, axis=-1), solved.inputs, [place, len(observables) + place])


def _given_values(design: Design, placeholders: dict[str, Expression], values: np.ndarray) -> dict[str, np.ndarray]:
    columns = {f":parameter:{each.name}": values[:, i] for i, each in enumerate(design.parameters)}
    meanings = {name: design._given.get(each.value) or each for name, each in placeholders.items()}
    return {
        name: np.full(len(values), each.value) if each.operation == "number" else columns[each.value]
        for name, each in meanings.items()
    }


def _values(problem: Problem, request: Request, run: Run, values: np.ndarray, rests: bool) -> Values:
    own: Design = problem.target._design  # pyright: ignore[reportAttributeAccessIssue]
    setup = setup_of(own, run.scenario)
    design = setup.design
    solved = solve(problem, setup, run.scenario, run.times, values, rests=rests)
    results = np.full((len(run.curves), len(values), len(run.times), 2), np.nan)
    of_model = [i for i, curve in enumerate(run.curves) if not curve.is_observable]
    if of_model:
        program, places = model_program(design)
        wanted = [places[own._tables.ids.in_model(run.curves[i].variable)] for i in of_model]
        results[of_model, ..., 0] = np.moveaxis(evaluated(program, solved.variables, solved.inputs, wanted), -1, 0)
    if len(of_model) < len(run.curves):
        parameters = np.hstack([values, np.tile(setup.numbers, (len(values), 1))])
        program = design.overrides.program
        constants = evaluated(program, parameters, parameters[:, :0], np.arange(program.size))
        given = _given_values(own, request.placeholders, values)
        for i, curve in enumerate(run.curves):
            if curve.is_observable:
                results[i] = _observed(design, curve, run.times, solved, constants, given)
    results[:, solved.report.status != 0] = np.nan
    return Values(results[..., 0], results[..., 1], solved.report)


def values_by_run(petab: ProblemLike, request: Request, values: np.ndarray, options: Any) -> Iterator[Values]:
    """For each row of `values`."""
    problem = problem_without_likelihood(petab.model, petab.data, options)
    # One program serves all runs, so if any needs a steady state, it is one that can find them.
    rests = petab.data._records.features.rests or any(
        math.isinf(run.times[-1]) or math.isinf(run.scenario.periods[0].time) for run in request.runs
    )
    network = petab.model._design.network
    for run in request.runs:
        size = max(_MOST_NUMBERS // (len(run.times) * (len(network.variables) + len(network.inputs))), 1)
        parts = [_values(problem, request, run, values[i : i + size], rests) for i in range(0, len(values), size)]
        value, noise, reports = zip(*parts, strict=True)
        report = jax.tree.map(lambda *columns: np.concatenate(columns), *reports)
        yield Values(np.concatenate(value, axis=1), np.concatenate(noise, axis=1), report)


def failure(run: Run, report: Report, row: int) -> str:
    """Why the solve for this set of parameters failed."""
    status, _, time = (np.asarray(column)[row] for column in report)
    return f"Experiment {run.scenario.name}, at t = {time:g}: {Status(int(status)).message}"


def require_solved(run: Run, report: Report, options: Any) -> None:
    """With the first set of parameters."""
    if options.get("throw", True) and np.asarray(report.status)[0]:
        raise SolveError(failure(run, report, 0))


def table_of(request: Request, columns: list[dict[str, np.ndarray]]) -> pd.DataFrame:
    """`columns` has, for each run, arrays by curve and time."""
    frames = []
    for run, own in zip(request.runs, columns, strict=True):
        labels = {
            "experiment": [run.scenario.name] * len(run.curves),
            "variable": [curve.variable for curve in run.curves],
            "observableParameters": [curve.label for curve in run.curves],
        }
        frame = pd.DataFrame(labels).iloc[np.repeat(np.arange(len(run.curves)), len(run.times))]
        frames.append(frame.assign(time=np.tile(run.times, len(run.curves)), **{k: x.ravel() for k, x in own.items()}))
    return pd.concat(frames, ignore_index=True)


def curves_table(petab: ProblemLike, request: Request, parameters: Any, options: Any) -> pd.DataFrame:
    values, options, columns = values_of(petab, parameters)[None], options_of(parameters) | options, []
    for run, found in zip(request.runs, values_by_run(petab, request, values, options), strict=True):
        require_solved(run, found.report, options)
        columns.append({"value": found.value[:, 0]})
    return table_of(request, columns)
