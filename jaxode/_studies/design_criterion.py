"""The criterion of a D-optimal design.

With the information `F`, the criterion is `-log det F`, and its derivative by a variable `x` of the design is

    -trace(F^-1 dF/dx),

with `dF/dx` from forward mode through the solve. If only some parameters are of interest, the same terms for the block
of the others are subtracted (Ds-optimality; Atkinson, Donev and Tobias, Optimum Experimental Designs, 2007, ch. 10).
"""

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
from .._model.data import subject_count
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


def _information(individual: Individual, directions: dict[str, Array]) -> tuple[tuple[Array, Array], Report]:
    """The terms, and their derivatives along each direction."""
    records = individual.subject.records

    def at(steps: Array) -> tuple[Array, Report]:
        changes = contract(steps, directions)
        columns = {name: column_of(records, name) + change[: len(records.time)] for name, change in changes.items()}
        return information_terms(with_records(individual, with_columns(records, columns)))

    count = max((len(each) for each in directions.values()), default=0)
    if not count:
        terms, report = at(jnp.zeros(0))
        return (terms, jnp.zeros((0, *terms.shape))), report
    terms, slopes, report = linearised(at, jnp.zeros(count))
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
        empty = fisher_from(problem.target, jnp.zeros((0, 0)))
        self.free, self.scale = ~np.array(empty.fixed), np.where(empty.values == 0, 1.0, np.abs(empty.values))

    def information(self, x: np.ndarray, slots: np.ndarray, slopes: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The matrix, and its derivative by each of `x`. Without `slopes`, those by the variables are left at zero."""
        size = len(self.space.variables)
        data, place = self.space.arranged(x[:size], slots)
        directions, numbers = self.space.directions(place) if slopes else ({}, np.zeros((subject_count(data), 0), int))
        problem = self.problem._replace(data=data)
        terms, changes = over_tasks(_information, problem, np.arange(subject_count(data)), directions)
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
