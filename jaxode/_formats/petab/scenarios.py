"""The experiments that users ask for, and the designs that run them.

A new experiment gets a design of its own, in which each number that its conditions give is one more parameter.
Experiments that differ only in those numbers then share a design, and so a compiled program.
"""

import math
import numbers
import warnings
import weakref
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..sbml.expressions import Expression, number, symbol
from .design import Design
from .experiments import Period, start_of
from .ids import did_you_mean
from .parameters import Parameter

Condition = str | Mapping[str, Any]  # its id, or by each target a number or a parameter's id
Experiments = str | Iterable[str] | Mapping[Any, Condition] | None

_DEFAULT = "default"  # the name of version 2's experiment without an id
_MOST_DESIGNS = 32  # that are kept for one problem
_designs: "weakref.WeakKeyDictionary[Design, dict[Hashable, Design]]" = weakref.WeakKeyDictionary()


class Scenario(NamedTuple):
    """One experiment. `measured` is the problem's own whose measurements it has, if any."""

    name: Any
    periods: list[Period]
    measured: str | None = None
    fewest_records: int = 256  # to which its solves are padded, so that other times can share their program


class Setup(NamedTuple):
    """How to run a scenario: with this design from this period on, and these values after the estimated parameters."""

    design: Design
    first_period: int
    numbers: np.ndarray


def parameter_or_number(design: Design, value: Any, what: str) -> Expression:
    if isinstance(value, str):
        name = design._tables.ids.in_model(value)
        if name not in design._given:
            hint = did_you_mean(value, design._given)
            raise ValueError(f"{what} is {value!r}, which the parameter table lacks. Give a number or its id.{hint}")
        return symbol(name)
    value = value.item() if np.shape(value) == () and hasattr(value, "item") else value
    if not isinstance(value, numbers.Real) or math.isnan(value):
        raise ValueError(f"{what} must be a number or a parameter's id, not {value!r}.")
    return number(float(value))


def _changes(design: Design, condition: Condition) -> dict[str, Expression]:
    tables = design._tables
    if isinstance(condition, str):
        if condition not in tables.conditions:
            raise ValueError(f"The problem has no condition {condition!r}.{did_you_mean(condition, tables.conditions)}")
        return tables.conditions[condition]
    if not hasattr(condition, "items"):
        raise TypeError(f"A condition is an id, or values by id, not {condition!r}. Write `{{'name': {{'id': 1.0}}}}`.")
    d, changes = tables.ids.description, {}
    known = {*d.declared, *design._given, *design._targets}
    for written, value in condition.items():
        name = tables.ids.in_model(str(written))
        if name in d.rules:
            raise ValueError(f"A rule of the model gives the value of {written}, so no condition can.")
        if name not in known:
            raise ValueError(
                f"The problem has no species, compartment or parameter {written!r}.{did_you_mean(name, known)}"
            )
        changes[name] = parameter_or_number(design, value, f"The value of {written}")
    return changes


def _scenario(design: Design, name: Any, given: Condition) -> Scenario:
    """An id is that of an experiment before that of a condition."""
    tables = design._tables
    if isinstance(given, str):
        own = "" if given == _DEFAULT and given not in tables.experiments else given
        if own in tables.experiments:
            return Scenario(name, tables.experiments[own], own)
        if given in tables.listed:
            return Scenario(name, tables.listed[given])
        if given not in tables.conditions:
            hint = did_you_mean(given, [*tables.experiments, *tables.listed, *tables.conditions])
            raise ValueError(f"The problem has no experiment or condition {given!r}.{hint}")
    return Scenario(name, [Period(0.0, _changes(design, given))])


def _warn_of_lost_preequilibration(design: Design, scenario: Scenario) -> None:
    """A condition's id runs it from the model's initial values, though it may have been measured only after another."""
    tables = design._tables
    condition = tables.conditions.get(scenario.name) if isinstance(scenario.name, str) else None
    if scenario.measured is not None or scenario.periods[0].changes is not condition:
        return
    after = [name for name, (_, *later) in tables.experiments.items() if later and later[0].changes == condition]
    if after:
        warnings.warn(
            f"The condition {scenario.name} is run from the model's initial values. It was measured after another "
            f"condition, as the experiment {after[0]!r}. Name that, or give `preequilibration`.",
            stacklevel=2,
        )


def scenarios_of(design: Design, experiments: Experiments, preequilibration: Condition | None) -> list[Scenario]:
    if experiments is None:
        scenarios = [Scenario(name or _DEFAULT, periods, name) for name, periods in design._tables.experiments.items()]
    elif isinstance(experiments, Mapping):
        scenarios = [_scenario(design, name, given) for name, given in experiments.items()]
    else:
        names = [experiments] if isinstance(experiments, str) else list(experiments)
        if not all(isinstance(name, str) for name in names):
            raise TypeError("`experiments` lists ids. Give new conditions by name, as in `{'high': {'S': 20}}`.")
        scenarios = [_scenario(design, name, name) for name in dict.fromkeys(names)]
    if not scenarios:
        raise ValueError("`experiments` is empty. Name some, or leave it out for all.")
    if preequilibration is None:
        for scenario in scenarios:
            _warn_of_lost_preequilibration(design, scenario)
        return scenarios
    first = Period(-math.inf, _changes(design, preequilibration))
    return [
        each._replace(periods=[first, *(period for period in each.periods if period.time > -math.inf)])
        for each in scenarios
    ]


def _new_design(design: Design, periods: list[Period], added: list[str]) -> Design:
    """It has all the problem's measurements, so that their placeholders have values in the new experiment too."""
    tables = design._tables
    start = start_of(periods)
    measurements = [each._replace(experiment="", time=max(each.time, start)) for each in tables.measurements]
    parameters = design._listed | {name: Parameter(name, True, 0.0, -math.inf, math.inf, "lin", None) for name in added}
    tables = tables._replace(experiments={"": periods}, measurements=measurements)
    return Design(design._description, tables, parameters, design._version)


def setup_of(design: Design, scenario: Scenario) -> Setup:
    first_period = 0
    for periods in design._tables.experiments.values():
        if periods is scenario.periods:
            return Setup(design, first_period, np.zeros(0))
        first_period += len(periods)
    added: dict[str, float] = {}
    general: list[Period] = []
    for i, (time, changes) in enumerate(scenario.periods):
        general.append(Period(time, {}))
        for target, value in sorted(changes.items()):
            general[i].changes[target] = value
            if value.operation == "number":
                name = f"{target} in period {i + 1}"
                added[name], general[i].changes[target] = value.value, symbol(name)
    known, key = _designs.setdefault(design, {}), tuple((time, *changes.items()) for time, changes in general)
    known[key] = known.pop(key, None) or _new_design(design, general, list(added))
    if len(known) > _MOST_DESIGNS:
        del known[next(iter(known))]
    return Setup(known[key], 0, np.array(list(added.values())))
