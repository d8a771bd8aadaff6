"""Checks across the tables: each id that is used is defined, and each that is given a value has an effect.

They follow the linters of the `petab` package, which take too long to run on every read and name no line.
"""

import math

from .experiments import KINDS, Tables
from .formulas import ids_in
from .ids import did_you_mean
from .parameters import Parameter
from .rows import Row, by_id, grouped_by_id


def _require_defined(tables: Tables, given: set[str]) -> None:
    """Every id in a formula. `given` are those of the parameter table."""
    targets = {change.target for change in tables.changes}
    defined = tables.ids.of_model | given | targets

    def require(names: list[str], known: set[str], row: Row, column: str) -> None:
        for name in (each for each in names if each not in known):
            remedy = f"Add it to the parameter table, or correct it.{did_you_mean(name, known)}"
            row.refuse(column, f"this uses {name}, which is not defined. {remedy}")

    for name, row in by_id(tables.files.rows("observable"), "observableId").items():
        require(ids_in(tables.observables[name].value), defined, row, "observableFormula")
        require(ids_in(tables.observables[name].noise), defined, row, "noiseFormula")
    for change in tables.changes:
        if change.value is not None:
            require(ids_in(change.value), defined, change.row, change.value_column)
    for measurement in tables.measurements:
        used = (name for own in measurement.overrides for override in own for name in ids_in(override))
        for name in (each for each in used if each not in given and each not in targets):
            problem = f"an override names {name}, which the parameter table lacks. Add it there."
            measurement.row.refuse(None, problem + did_you_mean(name, given))


def _used_ids(tables: Tables) -> set[str]:
    """Those in the formulas of all tables."""
    formulas = [formula for each in tables.observables.values() for formula in (each.value, each.noise)]
    formulas += [change.value for change in tables.changes if change.value is not None]
    formulas += [override for each in tables.measurements for own in each.overrides for override in own]
    return {name for formula in set(formulas) for name in ids_in(formula)}


def _check_targets(tables: Tables, used: set[str]) -> None:
    """What the conditions set."""
    d = tables.ids.description
    for change in tables.changes:
        name = change.target
        if name in d.rules and change.value is not None:
            problem = f"a rule of the model gives the value of {name}, so no condition can. Remove one of the two."
            change.row.refuse(change.target_column, problem)
        if name not in d.declared and name not in used:
            change.row.refuse(
                change.target_column,
                f"{name} is no species, compartment or parameter of the model, and no formula uses it. Correct it, or "
                f"remove it.{did_you_mean(name, [*d.declared, *used])}",
            )


def _check_parameters(tables: Tables, used: set[str]) -> None:
    """What the parameter table sets."""
    ids, d = tables.ids, tables.ids.description
    changes = {change.target: change for change in reversed(tables.changes)}
    in_conditions = {name for change in tables.changes if change.value is not None for name in ids_in(change.value)}
    placeholders = {
        name: kind
        for each in tables.observables.values()
        for kind, names in zip(KINDS, each.placeholder_ids, strict=True)
        for name in names
    }
    seen: dict[str, Row] = {}
    for written, row in by_id(tables.files.rows("parameter"), "parameterId").items():
        name, problem = ids.in_model(written), ""
        if seen.setdefault(name, row) is not row:
            problem = f"stands for {name}, which is listed in {seen[name].place} too. Keep one row."
        elif name in changes:
            problem = (
                f"is set by the condition table too, in {changes[name].row.place}. Keep one of the two, or list it "
                "here under another id, and give that id as the condition's value."
            )
        elif name in placeholders:
            problem = f"is a placeholder, whose values `{placeholders[name]}Parameters` gives. Remove the row."
        elif name in d.rules or (name in d.rates and name not in in_conditions):
            problem = "has its value from a rule of the model. Remove the row."
        elif name in ids.of_model and not ids.is_parameter(name) and name not in in_conditions:
            problem = (
                "is no parameter. To set it, list a new parameter here, and give that as its value in a condition."
            )
        elif name not in ids.of_model and name not in used:
            hint = did_you_mean(name, [*filter(ids.is_parameter, d.declared), *used])
            problem = f"is no parameter of the model, and no table uses it. Correct it, or remove the row.{hint}"
        if problem:
            row.refuse("parameterId", f"{written} {problem}")


def _check_first_periods(tables: Tables, given: set[str]) -> None:
    """In version 2, the model has no values yet when the first conditions of an experiment are applied."""
    first = {}
    for name, rows in grouped_by_id(tables.files.rows("experiment"), "experimentId").items():
        starting = (row for row in rows if row.number("time") == tables.listed[name][0].time)
        first |= {row.text("conditionId", "", tables.conditions): name for row in starting}
    for change in tables.changes:
        if change.condition in first and change.value is not None:
            for name in (each for each in ids_in(change.value) if each not in given):
                change.row.refuse(
                    change.value_column,
                    f"experiment {first[change.condition]} starts with this condition, so it may use only the "
                    f"parameter table and the time, not {name}.",
                )


def require_finite_times(tables: Tables, *, has_delays: bool) -> None:
    for each in tables.measurements if has_delays else ():
        if math.isinf(each.time) or math.isinf(tables.experiments[each.experiment][0].time):
            each.row.refuse(
                None,
                "this needs a steady state or a pre-equilibration, which jaxode cannot find in a model with the "
                "csymbol `delay`. Use a long but finite time; in version 2 an experiment may start at a negative one.",
            )


def check_tables(tables: Tables, parameters: dict[str, Parameter]) -> None:
    given, used = set(map(tables.ids.in_model, parameters)), _used_ids(tables)
    _check_targets(tables, used)
    _require_defined(tables, given)
    _check_parameters(tables, used)
    _check_first_periods(tables, given)
