"""The search for an optimal design.

L-BFGS-B finds a local optimum. A pass of coordinate exchange (Meyer and Nachtsheim, Technometrics 37, 60, 1995) then
tries each variable on a grid over its whole range, and L-BFGS-B goes on from the best that this finds.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import optimize, special

from .._core.progress import Progress
from .._core.threads import core_count, in_threads
from .._evaluation.fisher import (
    Fisher,
    fisher_from,
    require_closed_form,
    with_placeholders,
)
from .._evaluation.problem import Problem
from .._model.data import Data
from .design_criterion import RIDGE, Criterion, Goal
from .design_space import TIME, DesignSpace, Variable
from .members import Members

_LINEAR_BELOW = 0.01  # the share of a variable's range below which it moves on a linear scale, and above on a log scale
_LARGEST_LOGIT = 10.0  # of a share of the subjects
_MOST_ITERATIONS, _MOST_PASSES = 300, 10
_GRID = 14  # values that an exchange tries, on the scale of the search
_MOST_DOSES = 6  # in whose intervals it also tries a time
_AFTER_DOSE = np.array([0.01, 0.05, 0.2, 1.0])  # at these shares of each
_VALLEYS = 2  # from which to descend, since a move may gain only once the other variables follow it
_LEAST_GAIN = 1e-4  # of an exchange


@dataclasses.dataclass(frozen=True, repr=False)
class Design:
    """What `optimal_design` returns. Its docstring names the attributes."""

    data: Data
    fisher: Fisher
    table: pd.DataFrame
    criterion: float
    efficiency: float
    converged: bool

    def __repr__(self) -> str:
        lines = [f"Design with the criterion -log det = {self.criterion:.3f}"]
        if len(self.table):
            ending = "" if self.converged else " NOT CONVERGED: the search ran out of iterations."
            lines += [f"It is worth {self.efficiency:.3g} times the subjects of the start.{ending}", ""]
            lines.append(self.table.to_string(index=False, float_format="{:.5g}".format))
        return "\n".join([*lines, "", self.fisher.standard_errors().to_string(float_format="{:.4g}".format)])


class _End(NamedTuple):
    value: float
    x: np.ndarray
    first: np.ndarray  # where each variable was put before it descended, which decides the slots
    converged: bool


def _descend(criterion: Criterion, x: np.ndarray, first: np.ndarray) -> _End:
    space, size = criterion.space, len(criterion.space.variables)
    slots = space.slots(first[:size])
    lower, upper = space.box(slots)
    unit = np.where(upper > lower, _LINEAR_BELOW * (upper - lower), 1.0)

    def decoded(u: np.ndarray) -> np.ndarray:
        return np.append(np.clip(lower + unit * np.sinh(u[:size]), lower, upper), u[size:])

    def function(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = criterion(decoded(u), slots)
        return value, gradient * np.append(unit * np.cosh(u[:size]), np.ones(len(u) - size))

    bounds = [(0.0, top) for top in np.arcsinh((upper - lower) / unit)]
    bounds += [(-_LARGEST_LOGIT, _LARGEST_LOGIT)] * (len(first) - size)
    start = np.append(np.arcsinh((x[:size] - lower) / unit), x[size:])
    options = {"maxiter": _MOST_ITERATIONS, "ftol": 1e-10, "gtol": 1e-5, "maxcor": 20}
    found = optimize.minimize(function, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    x = decoded(found.x)
    x[:size] = np.where(found.x[:size] >= np.array(bounds)[:size, 1], upper, x[:size])
    return _End(found.fun, x, first, found.status != 1)


def _candidates(space: DesignSpace, variable: Variable) -> np.ndarray:
    lower, upper = variable.lower, variable.upper
    grid = lower + (upper - lower) * _LINEAR_BELOW * np.sinh(np.linspace(0, np.arcsinh(1 / _LINEAR_BELOW), _GRID))
    if variable.name == TIME:
        period = space.periods.of_rows
        doses = space.records.time[space.is_barrier & (period == period[variable.rows[0]])]
        edges = np.unique(np.r_[lower, doses[(doses > lower) & (doses < upper)], upper])
        if len(edges) > 2:
            chosen = np.unique(np.linspace(0, len(edges) - 2, _MOST_DOSES).round().astype(int))
            grid = np.append(grid, edges[chosen + 1, None] - np.diff(edges)[chosen, None] * (1 - _AFTER_DOSE))
    return np.unique(np.clip(grid, lower, upper))


def _exchanges(criterion: Criterion, end: _End) -> list[_End]:
    """The design after all exchanges that gain. If none does, the best that lie in other valleys of the criterion."""
    space, size, given, valleys = criterion.space, len(criterion.space.variables), end, []
    for number, variable in enumerate(space.variables):
        trials = [end]
        for candidate in _candidates(space, variable):
            x, first = (np.where(np.arange(len(each)) == number, candidate, each) for each in (end.x, end.first))
            trials.append(_End(criterion(x, space.slots(first[:size]), with_gradient=False)[0], x, first, False))
        best = min(trials, key=lambda each: each.value)
        trials.sort(key=lambda each, number=number: each.x[number])
        values = np.array([np.inf, *(each.value for each in trials), np.inf])
        is_lowest = (values[1:-1] < values[:-2]) & (values[1:-1] < values[2:])
        valleys += [
            each
            for each, lowest in zip(trials, is_lowest, strict=True)
            if lowest and each.value > end.value + _LEAST_GAIN
        ]
        end = best if best.value < end.value - _LEAST_GAIN else end
    if end is not given:
        return [end]
    distinct = {round(each.value, 3): each for each in valleys}  # replicates give the same
    return [distinct[value] for value in sorted(distinct)[:_VALLEYS]]


def _search(criterion: Criterion, start: np.ndarray, report: Callable[[float], None]) -> _End:
    end = _descend(criterion, start, start)
    for _ in range(_MOST_PASSES):
        report(end.value)
        later = (_descend(criterion, each.x, each.first) for each in _exchanges(criterion, end))
        better = next((each for each in later if each.value < end.value - _LEAST_GAIN), None)
        if better is None:
            break
        end = better
    return end


def _starts(
    variables: Sequence[Variable], shares: np.ndarray, count: int, random: np.random.Generator
) -> list[np.ndarray]:
    """The given design, then random ones, in which each number is uniform on the linear or on the search's scale."""
    start, lower, upper = np.array([each[2:] for each in variables], float).reshape(-1, 3).T
    logits = np.log(np.maximum(shares, np.exp(-_LARGEST_LOGIT)))
    uniform = random.uniform(size=(count - 1, len(start)))
    early = _LINEAR_BELOW * np.sinh(uniform * np.arcsinh(1 / _LINEAR_BELOW))
    drawn = lower + (upper - lower) * np.where(random.uniform(size=uniform.shape) < 0.5, uniform, early)
    return [np.append(each, logits) for each in [np.clip(start, lower, upper), *drawn]]


def _table(
    space: DesignSpace, problem: Problem, values: np.ndarray, goal: Goal, shares: tuple[np.ndarray, np.ndarray]
) -> pd.DataFrame:
    """A row for each variable, and for each stratum's share. It names the first subject that it concerns."""
    rows = [
        [each.rows[0], each.name, each.start, value, each.lower, each.upper]
        for each, value in zip(space.variables, values, strict=True)
    ]
    if goal.strata is not None:
        first = np.asarray(space.data._start)[np.unique(goal.strata, return_index=True)[1]]
        rows += [[row, "share", *own, 0.0, 1.0] for row, *own in zip(first, *shares, strict=True)]
    table = pd.DataFrame(rows, columns=["row", "variable", "start", "optimum", "lower", "upper"])
    labels = Members(problem._replace(data=space.data), np.zeros(0)).labels(table.pop("row").to_numpy(int))
    return pd.concat([pd.DataFrame(labels), table], axis=1)


def best_design(
    problem: Problem, variables: Sequence[Variable], goal: Goal, starts: int, seed: Any, progress: bool
) -> Design:
    """Without variables and strata, the design is only evaluated."""
    require_closed_form(problem)
    space = DesignSpace(problem.data, variables)
    placeholders = DesignSpace(with_placeholders(problem.data), variables)
    criterion, size = Criterion(problem, placeholders, goal), len(variables)
    if not criterion.free.any():
        raise ValueError("All parameters are fixed, so a design has nothing to identify.")
    with Progress(progress) as shown:
        shown.text = "compiling"
        firsts = _starts(variables, criterion.shares, starts, np.random.default_rng(seed))
        given = np.append([each.start for each in variables], firsts[0][size:])
        matrix, slopes = criterion.information(given, criterion.space.slots(given[:size]))
        before, end, values = criterion.of_matrix(matrix, slopes, RIDGE)[0], _End(0.0, given, given, True), []

        def report(value: float) -> None:
            values.append(value)
            shown.text = f"{len(values)} descents, criterion {min(values):.4f}"

        if size or goal.strata is not None:
            shown.text = f"first descent, from the criterion {before:.4f}"
            criterion(given, criterion.space.slots(given[:size]), with_gradient=False)  # or each thread compiles it
            ends = in_threads(lambda start: _search(criterion, start, report), firsts, core_count())
            end = next(each for each in ends if each.value < min(other.value for other in ends) + 1e-6)
            matrix, slopes = criterion.information(end.x, criterion.space.slots(end.first[:size]))
    information = fisher_from(problem.target, jax.device_put(matrix), goal.fixed)
    information.standard_errors()  # it names what the design does not identify
    value = criterion.of_matrix(matrix, slopes, 0.0)[0]
    count = np.sum(criterion.free if goal.of_interest is None else criterion.free & goal.of_interest)
    data = space.arranged(end.x[:size], space.slots(end.first[:size]))[0] if size else problem.data
    table = _table(space, problem, end.x[:size], goal, (criterion.shares, special.softmax(end.x[size:])))
    return Design(data, information, table, value, float(np.exp((before - value) / count)), end.converged)
