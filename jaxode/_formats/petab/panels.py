"""How a problem's measurements divide into the panels of a figure, and which curves those need.

A series is the measurements of one observable in one experiment, with one set of observable parameters. One with
several times is a time course. The others are set side by side: against a dose where their experiments differ in one
number, and otherwise by name.
"""

from collections.abc import Hashable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..sbml.expressions import number
from .curves import Curve, Request, Run, default_times, request_of
from .design import Design
from .experiments import Period, start_of
from .scenarios import Condition, Experiments, Scenario

_MOST_COURSES = 6  # in one panel
_MOST_NAMES = 12
_FEWEST_DOSES = 3
_DOSES = 20  # on the curve of a dose response, beside those that were measured
_RECORDS_AT_DOSE = 16

Target = tuple[int, str]  # a period's index, and an id that it sets


class Series(NamedTuple):
    scenario: Scenario
    curve: Curve
    times: np.ndarray  # of the measurements
    values: np.ndarray


class Panel(NamedTuple):
    """`points` has the scenario and the times of each piece of its curves: for a dose response, one for each dose."""

    kind: Literal["time", "dose", "name"]
    series: list[Series]
    points: list[tuple[Scenario, np.ndarray]]
    target: Target = (0, "")

    def dose(self, scenario: Scenario) -> float:
        return _numbers(scenario)[self.target]


def _numbers(scenario: Scenario) -> dict[Target, float]:
    changes = ((i, *change) for i, period in enumerate(scenario.periods) for change in period.changes.items())
    return {(i, name): value.value for i, name, value in changes if value.operation == "number"}


def _all_but(scenario: Scenario, target: Target) -> Hashable:
    """What experiments share that differ only in the number of this `target`."""
    if target not in _numbers(scenario):
        return scenario.name
    return tuple(
        (period.time, frozenset(change for change in period.changes.items() if (i, change[0]) != target))
        for i, period in enumerate(scenario.periods)
    )


def is_wide(doses: np.ndarray) -> bool:
    """Whether they need a logarithmic axis."""
    return bool(doses.min() >= 0 and doses.max() > 30 * doses[doses > 0].min())


def _dose_panel(series: list[Series], target: Target) -> Panel:
    measured = np.array([_numbers(each.scenario)[target] for each in series])
    grid = np.linspace(measured.min(), measured.max(), _DOSES)
    if is_wide(measured):
        least = measured[measured > 0].min()
        grid = np.append(np.geomspace(least, measured.max(), _DOSES), np.linspace(measured.min(), least, 5))
    first, (i, name) = series[0], target
    points = []
    for dose in np.union1d(grid, measured).tolist():
        periods = list(first.scenario.periods)
        periods[i] = Period(periods[i].time, periods[i].changes | {name: number(dose)})
        label = f"{first.scenario.name} with {name} = {dose!r} in period {i + 1}"
        points.append((Scenario(label, periods, fewest_records=_RECORDS_AT_DOSE), first.times[:1]))
    return Panel("dose", series, points, target)


def _largest_dose_response(series: list[Series]) -> tuple[list[Series], Target] | None:
    found, most = None, _FEWEST_DOSES - 1
    for target in dict.fromkeys(target for each in series for target in _numbers(each.scenario)):
        groups: dict[Hashable, list[Series]] = {}
        for each in series:
            groups.setdefault(_all_but(each.scenario, target), []).append(each)
        for group in groups.values():
            doses = {_numbers(each.scenario).get(target, 0.0) for each in group}
            if len(doses) > most and np.isfinite(list(doses)).all():
                found, most = (group, target), len(doses)
    return found


def _split(series: list[Series], most: int) -> list[list[Series]]:
    """Into parts of about the same size."""
    count = -(-len(series) // most)
    return [series[i * len(series) // count : (i + 1) * len(series) // count] for i in range(count)]


def _panels_of_variable(series: list[Series], durations: dict[Hashable, Sequence[float]]) -> list[Panel]:
    """A lone measurement between the start and the steady state is drawn on its time course."""
    alike: dict[tuple[float, str], list[Series]] = {}
    for each in (each for each in series if len(set(each.times)) == 1):
        alike.setdefault((each.times[0], each.curve.label), []).append(each)
    alike = {
        (time, label): group
        for (time, label), group in alike.items()
        if len(group) > 1 or time in (start_of(group[0].scenario.periods), np.inf)
    }
    taken = {id(each) for group in alike.values() for each in group}
    panels = []
    for part in _split([each for each in series if id(each) not in taken], _MOST_COURSES):
        times = [each.times if len(each.times) else durations[each.scenario.name] for each in part]
        points = [
            (each.scenario, default_times(each.scenario, list(own))) for each, own in zip(part, times, strict=True)
        ]
        panels.append(Panel("time", part, points))
    for group in alike.values():
        rest = group
        while found := _largest_dose_response(rest):
            panels.append(_dose_panel(*found))
            rest = [each for each in rest if not any(each is other for other in found[0])]
        for part in _split(rest, _MOST_NAMES):
            panels.append(Panel("name", part, [(each.scenario, each.times[:1]) for each in part]))
    return panels


def panels_of(
    design: Design, of: str | Sequence[str] | None, experiments: Experiments, preequilibration: Condition | None
) -> list[Panel]:
    """An observable appears in the experiments that measure it and in new ones, and an id of the model in all."""
    measurements = design._tables.measurements
    names = list(design.observables) if of is None else of
    request = request_of(design, None, names, experiments, preequilibration, None, states=False)
    durations: dict[Hashable, Sequence[float]] = {run.scenario.name: run.times[-2:].tolist() for run in request.runs}
    by_variable: dict[str, list[Series]] = {curve.variable: [] for run in request.runs for curve in run.curves}
    for scenario, _, curves in request.runs:
        for curve in curves:
            own = [measurements[i] for i in curve.like if measurements[i].experiment == scenario.measured]
            if own or not curve.like or scenario.measured is None or (of is not None and experiments is not None):
                own = [] if preequilibration is not None else own  # then it is not the experiment that was measured
                times, values = np.array([each.time for each in own]), np.array([each.value for each in own])
                by_variable[curve.variable].append(Series(scenario, curve, times, values))
    return [panel for series in by_variable.values() for panel in _panels_of_variable(series, durations)]


def request_for(panels: list[Panel]) -> Request:
    """One run for each scenario, with all the times and curves that any panel needs of it."""
    runs: dict[Hashable, Run] = {}
    for panel in panels:
        for i, (scenario, times) in enumerate(panel.points):
            curve = panel.series[0 if panel.kind == "dose" else i].curve
            run = runs.setdefault(scenario.name, Run(scenario, times, []))
            if not any(curve[:3] == each[:3] for each in run.curves):
                run.curves.append(curve)
            runs[scenario.name] = run._replace(times=np.union1d(run.times, times))
    return Request(list(runs.values()), {})
