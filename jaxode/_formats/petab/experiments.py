"""Observables, conditions, experiments and measurements, in one form for both versions of PEtab."""

import math
import re
import warnings
from collections.abc import Collection
from typing import NamedTuple

from ..sbml.expressions import Expression, substituting, symbol
from .files import Files
from .formulas import ids_in
from .ids import Ids, did_you_mean
from .parameters import SCALES
from .rows import Row, by_id, grouped_by_id

KINDS = ("observable", "noise")  # of placeholders


class Observable(NamedTuple):
    """In its formulas, the symbols `:observable:i` and `:noise:i` stand for what each measurement gives."""

    value: Expression
    noise: Expression
    scale: str
    laplace: bool
    placeholders: tuple[int, ...]  # how many of each kind
    placeholder_ids: tuple[tuple[str, ...], ...] = ()  # of each kind


class Period(NamedTuple):
    time: float  # minus infinity for pre-equilibration
    changes: dict[str, Expression]


class Measurement(NamedTuple):
    experiment: str
    observable: str
    time: float
    value: float
    overrides: tuple[list[Expression], ...]  # of each kind
    row: Row


class Change(NamedTuple):
    """A cell of the condition table."""

    condition: str
    target: str
    value: Expression | None  # None leaves the model's value
    row: Row
    target_column: str
    value_column: str


Conditions = dict[str, dict[str, Expression]]  # by each condition's id, the value of each of its targets


class Tables(NamedTuple):
    observables: dict[str, Observable]
    experiments: dict[str, list[Period]]  # those with measurements
    measurements: list[Measurement]
    conditions: Conditions
    listed: dict[str, list[Period]]  # all in version 2's table of experiments
    changes: list[Change]
    ids: Ids
    files: Files


def _numbered_placeholders(row: Row, name: str, kind: str) -> tuple[str, ...]:
    """Version 1 knows placeholders by names like `noiseParameter1_id`."""
    formulas = f"{row.written('observableFormula')} {row.written('noiseFormula')}"
    found = set(re.findall(rf"\b{kind}Parameter\d+_{re.escape(name)}\b", formulas))
    expected = tuple(f"{kind}Parameter{i + 1}_{name}" for i in range(len(found)))
    for stray in sorted(found.difference(expected)):
        row.refuse(f"{kind}Formula", f"{stray} leaves a gap. Number the placeholders 1, 2, 3, ...")
    return expected


def _observable(name: str, row: Row, version: int, ids: Ids) -> Observable:
    if name in ids.of_model:
        row.refuse("observableId", f"{name} is an id of the model too. Give the observable another.")
    if version == 1:
        placeholders = tuple(_numbered_placeholders(row, name, kind) for kind in KINDS)
        scale = row.option("observableTransformation", SCALES, "lin")
        family = row.option("noiseDistribution", ("normal", "laplace"), "normal")
    else:
        placeholders = tuple(tuple(row.items(f"{kind}Placeholders")) for kind in KINDS)
        families = [prefix + family for prefix in ("", "log-", "log10-") for family in ("normal", "laplace")]
        scale, _, family = row.option("noiseDistribution", families, "normal").rpartition("-")
        if row.text("observableTransformation", "lin") not in ("lin", scale):
            problem = "in version 2, observableTransformation has no effect. Write a noiseDistribution like log-normal."
            warnings.warn(f"{row.place}: {problem}", stacklevel=2)
    symbols = {
        each: f":{kind}:{i}" for kind, own in zip(KINDS, placeholders, strict=True) for i, each in enumerate(own)
    }
    numbered = substituting(lambda each: symbol(symbols.get(each) or ids.in_model(each)))
    known = {name, *symbols, *ids.written}
    value, noise = (numbered(row.formula(f"{kind}Formula", known)) for kind in KINDS)
    if noise.operation == "number" and not math.isfinite(noise.value):
        row.refuse("noiseFormula", "the noise must be finite. Give a number or a formula.")
    if noise.operation == "number" and noise.value < 0:
        warnings.warn(f"{row.place}: the noise is negative. Its magnitude is used.", stacklevel=2)
    # A noise formula may name its own observable.
    noise = substituting(lambda each: value if each == name else symbol(each))(noise)
    return Observable(value, noise, scale or "lin", family == "laplace", tuple(map(len, placeholders)), placeholders)


def _observables(files: Files, ids: Ids) -> dict[str, Observable]:
    """With the formula of any other observable that one names in place of its id."""
    rows = by_id(files.rows("observable"), "observableId")
    observables = {name: _observable(name, row, files.version, ids) for name, row in rows.items()}

    def expanded(formula: Expression, users: list[str]) -> Expression:
        values = {}
        for name in (each for each in ids_in(formula) if each in observables and each not in ids.written):
            if name in users:
                rows[name].refuse("observableFormula", f"{name} is defined by itself. Write its formula out.")
            if observables[name].placeholders[0]:
                problem = f"this uses {name}, whose placeholders have no values here. Write its formula out."
                rows[users[-1]].refuse(None, problem)
            values[name] = expanded(observables[name].value, [*users, name])
        return substituting(lambda each: values.get(each) or symbol(each))(formula)

    return {
        name: each._replace(value=expanded(each.value, [name]), noise=expanded(each.noise, [name]))
        for name, each in observables.items()
    }


def _resolved(condition: dict[str, Expression], ids: Ids) -> dict[str, Expression]:
    """In version 1, a value that names a parameter which the same condition sets means that parameter's new value.

    One that names its own target changes nothing.
    """
    condition = {name: value for name, value in condition.items() if value is not symbol(name)}
    own = {name: value for name, value in condition.items() if ids.is_parameter(name)}
    resolve = substituting(lambda name: own.get(name) or symbol(name))
    return {name: resolve(value) for name, value in condition.items()}


def _conditions(files: Files, ids: Ids) -> tuple[Conditions, list[Change]]:
    """Version 1 has a column for each target, and version 2 a row. NaN or an empty cell leaves the model's value."""
    changes: list[Change] = []
    if files.version == 1:
        rows = by_id(files.rows("condition"), "conditionId")
        for name, row in rows.items():
            for column in row.cells.value_columns:
                is_given = row.text(column, "", ids.written)
                value = ids.renamed(row.formula(column, ids.written)) if is_given else None
                changes.append(Change(name, ids.in_model(column), value, row, column, column))
    else:
        rows = grouped_by_id(files.rows("condition"), "conditionId")
        for name, row in ((name, row) for name, group in rows.items() for row in group):
            value = ids.renamed(row.formula("targetValue", ids.written))
            changes.append(Change(name, ids.in_model(row.id("targetId")), value, row, "targetId", "targetValue"))
    conditions: Conditions = {name: {} for name in rows}
    for name, target, value, row, column, _ in changes:
        if value is not None and conditions[name].setdefault(target, value) is not value:
            row.refuse(column, f"this condition sets {target} twice. Keep one value.")
    if files.version == 1:
        conditions = {name: _resolved(condition, ids) for name, condition in conditions.items()}
    return conditions, changes


def _reference(row: Row, column: str, names: Collection[str], default: str | None = None) -> str:
    """The id in a cell that refers to another table, whose ids are `names`."""
    name = row.text(column, default, names)
    if name and name not in names:
        hint = did_you_mean(name, names)
        row.refuse(column, f"{name!r} is not defined in its table. Add it there, or correct it here.{hint}")
    return name


def _periods(rows: list[Row], conditions: Conditions) -> list[Period]:
    """Those of one experiment in version 2's table, in order of time."""
    periods: dict[float, dict[str, Expression]] = {}
    for row in rows:
        time = row.number("time")
        if time == math.inf:
            row.refuse("time", "no period can start at inf. That of a pre-equilibration is -inf.")
        changes = periods.setdefault(time, {})
        more = conditions.get(_reference(row, "conditionId", conditions, ""), {})
        if shared := changes.keys() & more.keys():
            row.refuse("conditionId", f"two conditions set {min(shared)} at this time. Keep one.")
        changes |= more
    if list(periods) == [-math.inf]:  # with only a pre-equilibration, the simulation starts at zero
        periods[0.0] = {}
    return [Period(time, periods[time]) for time in sorted(periods)]


def _implied_experiment(row: Row, conditions: Conditions) -> tuple[str, list[Period]]:
    """A name and the periods for the one or two conditions of a measurement in version 1."""
    before = _reference(row, "preequilibrationConditionId", conditions, "")
    during = _reference(row, "simulationConditionId", conditions)
    simulation = Period(0.0, conditions[during])
    if not before:
        return during, [simulation]
    return f"{before}, {during}", [Period(-math.inf, conditions[before]), simulation]


def start_of(periods: list[Period]) -> float:
    """The first time at which an experiment can be measured."""
    return next(period.time for period in periods if period.time > -math.inf)


def _measurement(row: Row, experiment: str, start: float, observables: dict[str, Observable], ids: Ids) -> Measurement:
    name = _reference(row, "observableId", observables)
    observable, time = observables[name], row.number("time")
    if time < start:
        row.refuse("time", f"{time:g} lies before the experiment starts, at {start:g}.")
    if row.cells.column("measurement") and not row.text("measurement", ""):
        row.refuse("measurement", "this needs a value. Remove the row if nothing was measured.")
    value = row.number("measurement")
    if value <= 0 and observable.scale != "lin":
        row.refuse(
            "measurement",
            f"{value:g} has no logarithm, and the noise of {name} is on the {observable.scale} scale. Remove the row, "
            "or give the observable an offset or a linear scale.",
        )
    overrides = tuple(list(map(ids.renamed, row.formulas(f"{kind}Parameters", ids.written))) for kind in KINDS)
    for kind, given, needed in zip(KINDS, overrides, observable.placeholders, strict=True):
        if len(given) != needed:
            row.refuse(
                f"{kind}Parameters",
                f"{name} has {needed} such placeholders, but this gives {len(given)} values. Correct this, or their "
                "names in its formula.",
            )
    return Measurement(experiment, name, time, value, overrides, row)


def tables_of(files: Files, ids: Ids) -> Tables:
    observables = _observables(files, ids)
    conditions, changes = _conditions(files, ids)
    groups = grouped_by_id(files.rows("experiment"), "experimentId")
    listed = {name: _periods(rows, conditions) for name, rows in groups.items()}
    used: dict[str, list[Period]] = {}
    measurements: list[Measurement] = []
    for row in files.rows("measurement"):
        if files.version == 1:
            name, periods = _implied_experiment(row, conditions)
        else:
            _reference(row, "modelId", files.models, "")
            name = _reference(row, "experimentId", listed, "")
            periods = listed.get(name, [Period(0.0, {})])
        used[name] = periods
        measurements.append(_measurement(row, name, start_of(periods), observables, ids))
    if not measurements:
        raise ValueError(f"{files.path} has no measurements.")
    return Tables(observables, used, measurements, conditions, listed, changes, ids, files)
