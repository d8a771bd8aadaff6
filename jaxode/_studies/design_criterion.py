"""The criterion of a D-optimal design.

With the information `F`, the criterion is `-log det F`, and its derivative by a variable `x` of the design is

    -trace(F^-1 dF/dx),

with `dF/dx` from forward mode through the solve. If only some parameters are of interest, the same terms for the block
of the others are subtracted (Ds-optimality; Atkinson, Donev and Tobias, Optimum Experimental Designs, 2007, ch. 10).
"""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from .._core.autodiff import contract, linearised
from .._core.status import Report, SolveError
from .._evaluation.fisher import (
    fisher_from,
    information_terms,
    used_entries,
)
from .._evaluation.problem import Problem
from .._evaluation.simulate import with_records
from .._population.joint import Individual
from .design_space import DesignSpace, column_of, with_columns
from .tasks import over_tasks

RIDGE = 1e-12  # on the information about relative changes, so that a start that identifies too little has a slope
_FAILED = 1e6  # the criterion where a solve fails


class Goal(NamedTuple):
    full: bool
    weights: np.ndarray  # for how many each subject stands
    strata: np.ndarray | None = None  # of the subjects, if the strata's shares of the total weight may change
    of_interest: np.ndarray | None = None  # among all parameters
    fixed: Sequence[str] = ()


def _with_slopes(individual: Individual, directions: dict[str, Array]) -> tuple[tuple[Array, Array], Report]:
    """The terms, and their derivatives along each direction."""
    records = individual.subject.records

    def at(steps: Array) -> tuple[Array, Report]:
        changes = contract(steps, directions)
        columns = {name: column_of(records, name) + change[: len(records.time)] for name, change in changes.items()}
        return information_terms(with_records(individual, with_columns(records, columns)))

    terms, slopes, report = linearised(at, jnp.zeros(len(next(iter(directions.values())))))
    return (terms, slopes), report


class Criterion:
    """A function of the variables, followed by the logits of the strata's shares."""

    def __init__(self, problem: Problem, space: DesignSpace, goal: Goal) -> None:
        strata = np.unique(0 * goal.weights if goal.strata is None else goal.strata, return_inverse=True)[1]
        self.space, alike = space.distinct(strata)
        subjects, number = np.unique(alike, return_inverse=True)
        self.problem, self.goal, self.total = problem, goal, goal.weights.sum()
        self.strata, weights = strata[subjects], np.bincount(number, goal.weights)
        self.shares = np.bincount(self.strata, weights) / self.total
        self.within = weights / np.maximum(self.total * self.shares, 1e-300)[self.strata]
        self._last = threading.local()
        empty = fisher_from(problem.target, jnp.zeros((0, 0)), goal.fixed)
        self.free, self.scale = ~np.array(empty.fixed), np.where(empty.values == 0, 1.0, np.abs(empty.values))

    def _terms(self, values: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """Each subject's. An exchange moves one variable, so only the subjects that it concerns are solved again."""
        space, last = self.space, getattr(self._last, "result", None)
        changed = np.ones(len(self.within), bool)
        if last is not None:
            changed = np.isin(np.arange(len(changed)), space.subject[slots != last[1]])
            for number in np.flatnonzero(values != last[0]):
                changed[space.subject[space.variables[number].rows]] = True
        terms = np.zeros((len(changed), 2, len(self.free), len(self.free))) if last is None else last[2].copy()
        if changed.any():
            problem = self.problem._replace(data=space.arranged(values, slots)[0])
            terms[changed] = over_tasks(information_terms, problem, np.flatnonzero(changed))
        self._last.result = values, slots, terms
        return terms

    def information(self, x: np.ndarray, slots: np.ndarray, slopes: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The matrix, and its derivative by each of `x`. Without `slopes`, those by the variables are left at zero."""
        size, subjects = len(self.space.variables), np.arange(len(self.within))
        if slopes and size:
            data, place = self.space.arranged(x[:size], slots)
            directions, numbers = self.space.directions(place)
            terms, changes = over_tasks(_with_slopes, self.problem._replace(data=data), subjects, directions)
        else:
            terms, numbers = self._terms(x[:size], slots), np.zeros((len(subjects), 0), int)
            changes = np.zeros((*numbers.shape, *terms.shape[1:]))
        used = used_entries(terms[:, 0].sum(axis=0), self.goal.full)
        terms, changes = (each[..., 0, :, :] + used * each[..., 1, :, :] for each in (terms, changes))
        shares = special.softmax(x[size:])
        weights = (self.total * shares[self.strata] * self.within)[:, None, None]
        by_variable, by_stratum = np.zeros((size + 1, *terms.shape[1:])), np.zeros((len(shares), *terms.shape[1:]))
        np.add.at(by_variable, numbers, weights[:, None] * changes)
        np.add.at(by_stratum, self.strata, weights * terms)
        matrix = by_stratum.sum(axis=0)
        return matrix, np.concatenate([by_variable[:-1], by_stratum - shares[:, None, None] * matrix])

    def of_matrix(self, matrix: np.ndarray, slopes: np.ndarray, ridge: float) -> tuple[float, np.ndarray]:
        value, gradient, scales = 0.0, np.zeros(len(slopes)), np.outer(self.scale, self.scale)
        others = np.zeros_like(self.free) if self.goal.of_interest is None else self.free & ~self.goal.of_interest
        for sign, chosen in [(-1, self.free), (1, others)]:
            block = np.ix_(chosen, chosen)
            relative = (matrix * scales)[block] + ridge * np.eye(chosen.sum())
            value += sign * (np.linalg.slogdet(relative)[1] - 2 * np.log(self.scale[chosen]).sum())
            gradient += sign * np.sum(np.linalg.pinv(relative, rtol=0.0) * (slopes * scales)[:, *block], axis=(1, 2))
        return value, gradient

    def __call__(self, x: np.ndarray, slots: np.ndarray, with_gradient: bool = True) -> tuple[float, np.ndarray]:
        try:
            matrix, slopes = self.information(x, slots, with_gradient)
        except SolveError:
            return _FAILED, 0 * x
        if not (np.isfinite(matrix).all() and np.isfinite(slopes).all()):
            return _FAILED, 0 * x
        return self.of_matrix(matrix, slopes, RIDGE)
