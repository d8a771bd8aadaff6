"""Observables, experiments and measurements, in one form for both versions of PEtab."""

import math
import re
from collections.abc import Callable, Container
from typing import NamedTuple

from ..sbml.expressions import NAN, Expression, substituting, symbol
from .files import Files, Row
from .parameters import SCALES

_KINDS = ("observable", "noise")


class Observable(NamedTuple):
    """In its formulas, the symbols `:observable:i` and `:noise:i` stand for what each measurement gives."""

    value: Expression
    noise: Expression
    scale: str
    laplace: bool
    placeholders: tuple[int, ...]  # how many of each kind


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


class Tables(NamedTuple):
    observables: dict[str, Observable]
    experiments: dict[str, list[Period]]  # those with measurements
    measurements: list[Measurement]


Rename = Callable[[Expression], Expression]


def _observable(row: Row, version: int, rename: Rename) -> Observable:
    name, (value, noise) = row.text("observableId"), (rename(row.formula(f"{kind}Formula")) for kind in _KINDS)
    if version == 1:
        matches = [
            re.fullmatch(rf"(observable|noise)Parameter(\d+)_{re.escape(name)}", each)
            for each in value.symbols | noise.symbols
        ]
        places = {match[0]: (match[1], int(match[2]) - 1) for match in matches if match}
        scale, family = (
            row.option("observableTransformation", SCALES, "lin"),
            row.option("noiseDistribution", ("normal", "laplace"), "normal"),
        )
    else:
        places = {
            each.value: (kind, i) for kind in _KINDS for i, each in enumerate(row.formulas(f"{kind}Placeholders"))
        }
        families = [prefix + family for prefix in ("", "log-", "log10-") for family in ("normal", "laplace")]
        scale, _, family = row.option("noiseDistribution", families, "normal").rpartition("-")
    filled = substituting(lambda each: symbol(":{}:{}".format(*places[each]) if each in places else each))
    noise = substituting(lambda each: value if each == name else symbol(each))(noise)
    counts = tuple(max((i + 1 for own, i in places.values() if own == kind), default=0) for kind in _KINDS)
    return Observable(filled(value), filled(noise), scale or "lin", family == "laplace", counts)


def _conditions(files: Files, rename: Rename) -> dict[str, dict[str, Expression]]:
    conditions: dict[str, dict[str, Expression]] = {}
    for row in files.rows("condition"):
        changes = conditions.setdefault(row.text("conditionId"), {})
        if files.version == 1:
            targets = [name for name in row.cells.table.columns if name.lower() not in ("conditionid", "conditionname")]
            given = {name: row.formula(name) if row.text(name, "") else NAN for name in targets}
        else:
            given = {rename(symbol(row.text("targetId"))).value: row.formula("targetValue")}
        for target, value in given.items():
            if value is not NAN and changes.setdefault(target, rename(value)) is not rename(value):
                row.refuse("conditionId", f"this condition sets {target} twice. Keep one value.")
    return conditions


def _known(row: Row, column: str, names: Container[str], default: str | None = None) -> str:
    name = row.text(column, default)
    if name and name not in names:
        row.refuse(column, f"{name!r} is not defined in its table. Add it there, or correct it here.")
    return name


def _experiments(files: Files, conditions: dict[str, dict[str, Expression]]) -> dict[str, list[Period]]:
    periods: dict[str, dict[float, dict[str, Expression]]] = {}
    for row in files.rows("experiment"):
        changes = periods.setdefault(row.text("experimentId"), {}).setdefault(row.number("time"), {})
        more = conditions.get(_known(row, "conditionId", conditions, ""), {})
        if shared := changes.keys() & more.keys():
            row.refuse("conditionId", f"two conditions set {min(shared)} at this time. Keep one.")
        changes |= more
    for own in periods.values():
        own |= {0.0: {}} if list(own) == [-math.inf] else {}
    return {name: [Period(time, own[time]) for time in sorted(own)] for name, own in periods.items()}


def tables_of(files: Files) -> Tables:
    aliases = {row.text("petabEntityId"): row.text("modelEntityId", "") for row in files.rows("mapping")}
    rename = substituting(lambda name: symbol(aliases.get(name) or name))
    observables = {
        row.text("observableId"): _observable(row, files.version, rename) for row in files.rows("observable")
    }
    conditions, used, measurements = _conditions(files, rename), {}, []
    experiments = _experiments(files, conditions)
    for row in files.rows("measurement"):
        if files.version == 1:
            before, during = (
                _known(row, "preequilibrationConditionId", conditions, ""),
                _known(row, "simulationConditionId", conditions),
            )
            name = f"{before}, {during}" if before else during
            periods = [*([Period(-math.inf, conditions[before])] if before else []), Period(0.0, conditions[during])]
        else:
            name = _known(row, "experimentId", experiments, "")
            periods = experiments.get(name, [Period(0.0, {})])
        observable, time, used[name] = _known(row, "observableId", observables), row.number("time"), periods
        if time < (start := next(period.time for period in periods if period.time > -math.inf)):
            row.refuse("time", f"{time:g} lies before the experiment starts, at {start:g}.")
        overrides = tuple(list(map(rename, row.formulas(f"{kind}Parameters"))) for kind in _KINDS)
        for kind, given, needed in zip(_KINDS, overrides, observables[observable].placeholders, strict=True):
            if len(given) != needed:
                row.refuse(
                    f"{kind}Parameters",
                    f"{observable} has {needed} such placeholders, but this gives {len(given)} values.",
                )
        measurements.append(Measurement(name, observable, time, row.number("measurement", math.nan), overrides, row))
    if not measurements:
        raise ValueError(f"{files.path} has no measurements.")
    return Tables(observables, used, measurements)
