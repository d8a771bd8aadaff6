"""Running the $DESIGN records of a control stream."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._evaluation.problem import problem_without_likelihood
from ..._model.data import Data
from ..._model.population import Population
from ..._model.records import HIDDEN, with_covariate
from ..._population.estimator import key_data
from ..._studies.design_criterion import Goal
from ..._studies.design_search import Design, best_design
from ..._studies.design_space import AMOUNT, TIME, Variable, column_of
from ..._studies.records import is_in_file, is_observation, on_host, periods_of, rearrangeable, with_pending_doses
from .data_file import RESERVED
from .design_record import DesignStep, Element
from .items import item_column


def _values(records: Any, item: str, step: DesignStep) -> np.ndarray:
    if item not in records.covariates:
        step.line.refuse(f"$DESIGN needs numbers of its own in {item}. Give that column another name in $INPUT.")
    return records.covariates[item]


def _variables(data: Data, element: Element, step: DesignStep) -> Iterator[Variable]:
    """The records with one positive number in the element's group item share a value, in any subject."""
    records, in_file, periods = on_host(data), is_in_file(data), periods_of(data)
    dosing: Any = records.dosing
    group, lower, upper = (_values(records, item, step) for item in element[1:])
    is_dose_item = element.item == AMOUNT and records.dosing is not None
    if element.item != TIME and not is_dose_item and element.item not in records.covariates:
        step.line.refuse(f"jaxode does not optimise {element.item}. DESEL may be TIME, AMT or a covariate.")
    if is_dose_item:  # an additional dose follows its record, which is the first row with its line
        _, record, own = np.unique(records.line, return_index=True, return_inverse=True)
        group, in_file = group[record[own]], in_file | dosing.given
    values = column_of(records, element.item)
    for number in np.unique(group[in_file & (group > 0)]):
        rows = np.flatnonzero(in_file & (group == number))
        first, place = int(rows[0]), f"on line {records.line[rows[0]]} of the data"
        earliest = periods.start_time[periods.of_rows[rows]].max() if element.item == TIME else -np.inf
        if element.item == TIME and not is_observation(data)[rows].all():
            step.line.refuse(f"jaxode moves only observations in time. Set {element.group} to 0 on the other records.")
        if is_dose_item and not dosing.given[rows].all():
            step.line.refuse(f"Only a dose has an amount to optimise. Set {element.group} to 0 on the other records.")
        if not max(lower[first], earliest) <= upper[first]:
            step.line.refuse(f"{element.lower} to {element.upper} leaves no room {place}. Widen it.")
        yield Variable(
            rows, {element.item: np.ones(len(rows))}, values[first], max(lower[first], earliest), upper[first]
        )


def _goal(data: Data, step: DesignStep) -> Goal:
    """Each subject stands for GROUPSIZE. STRATF says which share of all those a stratum has."""
    weights, first = np.full(len(data.ids), step.group_size), np.asarray(data._start)
    if step.strata is None:
        return Goal(step.full, weights)
    strata, shares = (_values(on_host(data), item, step)[first] for item in step.strata)
    _, leading, number, sizes = np.unique(strata, return_index=True, return_inverse=True, return_counts=True)
    if not np.all(shares[leading] > 0):
        step.line.refuse(f"Each stratum needs a positive {step.strata[1]} on its first record.")
    weights = weights.sum() * (shares[leading] / shares[leading].sum() / sizes)[number]
    return Goal(step.full, weights, strata if step.searches and len(sizes) > 1 else None)


def _with_shares(design: Design, goal: Goal, item: str) -> Design:
    data = design.data
    shares = design.table.optimum[design.table.variable == "share"].to_numpy()
    column = np.repeat(shares[np.unique(goal.strata, return_inverse=True)[1]], np.asarray(data._count))  # pyright: ignore
    return dataclasses.replace(
        design, data=dataclasses.replace(data, _records=with_covariate(data._records, item, column))
    )


def design_frame(model: Any, data: Data, columns: list[str]) -> pd.DataFrame:
    """The records with the items of $INPUT, so that the control stream reads them again. A dropped one is empty."""
    description, known = model.description, data._records.covariates
    frame = {}
    for number, name in enumerate(columns):
        is_item = name in known or HIDDEN + name in known or name in RESERVED
        values = (
            item_column(name, data._records, description.compartments, description.endpoints)[0] if is_item else None
        )
        frame[number] = "." if values is None else np.asarray(values)[np.asarray(data._file_order)]
    return pd.DataFrame(frame).set_axis(columns, axis=1)


def run_design(model: Population, data: Data, steps: list[DesignStep], given: dict[str, Any]) -> Design:
    """`given` are the options of `NonmemRun.design`."""
    options = dict(given)
    starts, progress, key = options.pop("starts", 2), options.pop("progress", True), options.pop("key", 0)
    may_search, design = options.pop("max_iterations", None) != 0, None
    for step in steps:
        step = step._replace(searches=step.searches and may_search)
        elements = step.elements if step.searches else ()
        if elements:
            data = rearrangeable(model, data)
            latest = [
                each.upper for element in elements if element.item == TIME for each in _variables(data, element, step)
            ]
            data = with_pending_doses(data, max(latest, default=-np.inf))
        variables, goal = [each for element in elements for each in _variables(data, element, step)], _goal(data, step)
        problem = problem_without_likelihood(model, data, options)  # pyright: ignore[reportArgumentType]
        design = best_design(problem, variables, goal, starts, key_data(key).tolist(), progress)
        if goal.strata is not None and step.strata is not None:
            design = _with_shares(design, goal, step.strata[1])
        data = design.data
    assert design is not None
    return design
