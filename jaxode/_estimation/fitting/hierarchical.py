"""The objective of a hierarchical fit, whose searches move only the outer parameters.

`_evaluation/hierarchical.py` has the mathematics. A fit has two objectives with one compiled program: the plain one of
all parameters, for the standard errors, and that of the outer ones, for the searches. `hierarchical_program.py`
has that program.
"""

import copy
import dataclasses
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array

from ..._core.status import Status
from ..._evaluation.hierarchical import NO_INNER_PARAMETERS, Hierarchy, InnerProblem, hierarchical_total
from ..._evaluation.problem import Problem
from ..._population.term import SubjectTerm
from ..optimisers import quasi_newton
from ..optimisers.descent import Box, Point
from .coordinates import Coordinates
from .hierarchical_program import MOST_TURNS, Program
from .objective import ModeSearch, Objective, tightened
from .options import FitOptions
from .priors import Priors
from .search import Search, SearchResult, record_row
from .side_by_side import result_of
from .traced_objective import TracedObjective
from .traced_search import Phase
from .workers import Workers

_CALL_SECONDS = 0.2  # between two looks at a search, for the progress, a checkpoint and Ctrl-C
_LEAST_POSITIVE = 1e-100  # in place of a lower bound of zero, for an inner parameter that has a logarithm as coordinate
# In the matrix that sets the steps of a differenced Hessian, this gives the shortest. No step of an inner parameter
# changes those of the solver, so its differences have only rounding errors.
_INNER_CURVATURE = 1e8
_UNKNOWN_CURVATURE = 1e4  # gives the steps that a plain fit takes without an estimate of the Hessian


def inner_problem_of(coordinates: Coordinates, priors: Priors, options: FitOptions) -> InnerProblem:
    target = coordinates.template
    if not hasattr(target, "_inner_problem"):
        raise ValueError(
            "`hierarchical=True` finds scalings, offsets and noise levels in the formulas of a PEtab problem, and "
            f"{type(target).__name__} is not from `read_petab`. Leave that argument out."
        )
    given = list(zip(options.priors.values(), priors.penalty.elements, strict=True))
    on_each = [[prior for prior, elements in given if i in elements] for i in range(len(coordinates.free))]
    lower = np.where(coordinates.logarithmic, np.maximum(coordinates.lower, _LEAST_POSITIVE), coordinates.lower)
    inner = target._inner_problem(coordinates.free, lower, coordinates.upper, on_each)  # pyright: ignore
    if not inner.is_inner.any():
        raise ValueError(NO_INNER_PARAMETERS)
    return inner


class JointObjective(Objective):
    """The plain objective of all parameters, by the program that can also solve for the inner ones."""

    _solves = False

    def __init__(
        self, problem: Problem, coordinates: Coordinates, priors: Priors, workers: Workers, inner: InnerProblem
    ) -> None:
        super().__init__(problem, coordinates, priors, workers)
        self.inner = inner
        self._outer = dataclasses.replace(coordinates, free=coordinates.free & ~inner.is_inner)
        self.program = self._program_of(problem)

    def _program_of(self, problem: Problem) -> Program:
        plain = TracedObjective(problem, self._outer, self.priors.penalty, self.weights)  # pyright: ignore
        return Program(plain, Hierarchy(problem, self.inner), self.workers.devices[0])

    def branch(self, workers: Workers | None = None, weights: np.ndarray | None = None) -> "JointObjective":
        assert weights is None or np.all(weights == 1), "the inner optimum is that of unweighted subjects"
        other = copy.copy(self)
        other.best, other.evaluations, other.compile_seconds = None, 0, 0.0
        return other

    def _terms_at(self, values: np.ndarray, search: ModeSearch) -> tuple[np.ndarray, SubjectTerm]:
        found, terms = self.program.evaluate(values, solves=self._solves)
        assert terms.gradient is not None
        if self._solves:  # in float32, the program has rounded the others
            values = np.where(self.inner.is_inner, found, values)
        return values, terms._replace(gradient=terms.gradient[:, self._columns])

    def solver_errors(self, point: Point) -> np.ndarray:
        program = self._program_of(self.problem._replace(options=tightened(self.problem.options)))
        _, terms = program.evaluate(point.values, solves=False)
        return np.where(terms.report.status == 0, terms.value - point.subject_terms.value, 0.0)

    def notes_on_perfect_fits(self, point: Point) -> list[str]:
        """For each inner noise level without a lower bound, by whose logarithm the objective still has a slope."""
        unbounded = self.inner.is_noise & (self.coordinates.lower <= 0)
        if not unbounded.any():
            return []
        _, terms = self.program.evaluate(point.values, solves=False)
        slopes = point.values * np.sum(np.asarray(terms.gradient), axis=0)  # about the number of its measurements
        return [
            f"The measurements of {self.coordinates.labels[i]} are fitted exactly, so the likelihood has no maximum "
            "and `nll` is arbitrary. Fix that noise level, or give it a lower bound."
            for i in np.flatnonzero(unbounded & (slopes > 0.5))
        ]

    def for_search(self) -> Objective:
        return OuterObjective(self)


class OuterObjective(JointObjective):
    """That of the outer parameters. The `values` of its points have the inner ones at their optimum."""

    _solves = True

    def __init__(self, whole: JointObjective) -> None:
        super().__init__(whole.problem, whole._outer, whole.priors, whole.workers, whole.inner)
        self._whole = whole.coordinates
        self._is_outer = ~whole.inner.is_inner[self._whole.free]  # for each coordinate of the whole

    def traced(self, x: Array) -> Array:
        values = self.coordinates.transform(x)
        problem = self.problem._replace(target=self.coordinates.target(values))
        return hierarchical_total(problem, self.inner)[0] + self.priors.penalty(values)

    def exact_hessian(self) -> Callable[[Point], np.ndarray]:
        hessian = jax.jit(jax.hessian(self.traced))
        return lambda point: np.asarray(hessian(point.x))

    def searched_part(self, x: np.ndarray) -> np.ndarray:
        return x[self._is_outer]

    def whole_x(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """All coordinates, from the outer ones and the parameters. Both may have a first axis for several points."""
        whole = self._whole
        with np.errstate(all="ignore"):
            encoded = np.where(whole.logarithmic, np.log(values), values / whole.scale)[..., whole.free]
        encoded[..., self._is_outer] = x
        return encoded

    def completed(self, point: Point) -> Point:
        def with_zeros(array: np.ndarray) -> np.ndarray:
            whole = np.zeros((*array.shape[:-1], len(self._is_outer)))
            whole[..., self._is_outer] = array
            return whole

        x = self.whole_x(point.x, point.values)
        return point._replace(x=x, gradient=with_zeros(point.gradient), scores=with_zeros(point.scores))

    def completed_curvature(self, curvature: np.ndarray | None) -> np.ndarray:
        whole = np.diag(np.where(self._is_outer, _UNKNOWN_CURVATURE, _INNER_CURVATURE))
        if curvature is not None:
            whole[np.ix_(self._is_outer, self._is_outer)] = curvature
        return whole


class CompiledSearch(Search):
    """BFGS on an `OuterObjective`, within its program. The host takes over on a kink, and after a checkpoint."""

    def __init__(self, max_iterations: int) -> None:
        super().__init__(quasi_newton.step, max_iterations)
        self._turns = 1  # in one call; the results do not depend on it

    def run(
        self,
        objective: Objective,
        box: Box,
        start: Point,
        curvature: np.ndarray | None = None,
        callback: Callable[[SearchResult], None] = lambda _: None,
        earlier_history: Sequence[np.ndarray] = (),
    ) -> SearchResult:
        assert isinstance(objective, OuterObjective)
        if curvature is not None or earlier_history:
            return super().run(objective, box, start, curvature, callback, earlier_history)
        history: list[np.ndarray] = []
        turns, end = None, 2 + len(start.x)
        while True:
            if self.stop.is_set():
                raise KeyboardInterrupt
            began = time.perf_counter()
            turns = objective.program.search(start.x, turns, self._turns, self.max_iterations)
            rows, state = turns.rows, turns.state
            self._turns = int(np.clip(_CALL_SECONDS * len(rows) / (time.perf_counter() - began), 1, MOST_TURNS))
            objective.evaluations += len(rows)
            for row in np.hstack([rows[:, :2], objective.whole_x(rows[:, 2:end], rows[:, end:])]):
                record_row(history, row)
            result = result_of(state, history, self.max_iterations)
            if state.phase == Phase.DONE:
                break
            callback(result)
        if state.status == Status.STALLED:
            return super().run(objective, box, result.point, result.curvature, callback, history[:-1])
        return result
