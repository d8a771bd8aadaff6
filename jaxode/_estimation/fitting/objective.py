"""The objective as an optimiser sees it: a function of the coordinates on the host, which remembers its best point."""

import functools
import time
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..._core.autodiff import Positions
from ..._core.status import SolveError, Status
from ..._evaluation.nll import total
from ..._evaluation.problem import Problem
from ..._evaluation.subjects import describe, evidence_of, over_chunk
from ..._flows.options import Options
from ..._flows.stiffness import worth_retrying
from ..._likelihood.density import is_gaussian
from ..._model.population import effect_count
from ..._population.marginal import default_starts, subject_term
from ..._population.modes import Guess
from ..._population.term import SubjectTerm
from ..optimisers.descent import Point
from ..optimisers.namespace import Flag, Scalar, Vector, expand, namespace, select
from .coordinates import Coordinates
from .priors import Priors
from .warm_start import extrapolated_modes, guesses
from .workers import Workers

MOST_STIFF_POINTS = 2  # trial points that may fail for stiffness before the stiff solver is compiled

# Where a subject's mode is searched from: where it was at the best point, from the starts of `nll`, or from both.
ModeSearch = Literal["warm", "cold", "both"]


def _subject_terms(
    problem: Problem, length: int, numbers: Array, guesses: Guess | None, *, by: Positions | None
) -> SubjectTerm:
    """The terms of a chunk of subjects, with gradients by the leaves `by`."""

    def one(number: Array, guess: Guess | None) -> SubjectTerm:
        return subject_term(problem.estimator, problem.individual(number, length), number, by, guess)

    return over_chunk(one, problem.options, numbers, guesses)


@functools.cache
def _subject_terms_by(by: Positions | None) -> Callable[..., SubjectTerm]:
    """One object for each `by`, so that fits share its compiled program."""
    return functools.partial(_subject_terms, by=by)


def mode_starts_of(problem: Problem) -> int:
    return eqx.filter_eval_shape(lambda problem: default_starts(problem.estimator, problem.individual(0)), problem)


def tightened(options: Options) -> Options:
    """With a hundredth of the tolerances, as far as rounding allows."""
    least_rtol = np.minimum(options.rtol, 1e3 * np.finfo(options.rtol.dtype).eps)
    rtol = np.maximum(np.asarray(options.rtol) / 100, least_rtol)
    return options.replace(rtol=jax.device_put(rtol), atol=jax.device_put(np.asarray(options.atol) / 100))


def point_from(
    terms: SubjectTerm,
    weights: Vector,
    prior: tuple[Scalar, Vector],
    coordinates: Coordinates,
    x: Vector,
    values: Vector,
    cold: Flag,
) -> Point:
    """The objective at `x`, from the subjects' terms and from the priors' penalty with its gradient by the `values`."""
    xp, used = namespace(terms), weights > 0
    penalty, prior_gradient = prior
    by_values = expand(coordinates.in_free_leaves, xp.where(used[:, None], terms.gradient, 0.0), 0.0)
    # A row for each subject, and the last for the priors.
    gradients = coordinates.chain_rule(x, xp.concatenate([by_values, prior_gradient[None]]))
    value = weights @ xp.where(used, terms.value, 0.0) + penalty
    gradient = weights @ gradients[:-1] + gradients[-1]
    failed = xp.any(terms.report.status != 0) | ~xp.isfinite(value) | ~xp.isfinite(gradient).all()
    return Point(x, select(failed, np.inf, value), gradient, gradients[:-1], values, terms, penalty, cold)


class Objective:
    """The weighted sum of the subjects' terms, plus the priors' penalty. The `best` point gives the warm starts.

    The problem is one from `problem_for_search`.
    """

    def __init__(
        self,
        problem: Problem,
        coordinates: Coordinates,
        priors: Priors,
        workers: Workers,
        weights: np.ndarray | None = None,
        best: Point | None = None,
        *,
        slopes: bool = True,
    ) -> None:
        self.problem = problem
        self._stiff_points = 0
        self.coordinates, self.priors, self.workers, self.best = coordinates, priors, workers, best
        self.weights = np.ones(workers.subjects) if weights is None else weights
        self.modes: np.ndarray | None = None  # where the first search for them starts
        self.evaluations = 0
        self.compile_seconds = 0.0  # the time of the first evaluation
        by = tuple(leaf.position for leaf in coordinates.free_leaves)
        self._subject_terms = _subject_terms_by(by if slopes else None)
        self._columns = coordinates.in_free_leaves

    def branch(self, workers: Workers | None = None, weights: np.ndarray | None = None) -> "Objective":
        """The same function with a memory of its own, which starts from this one's modes."""
        best = self.best
        if best is not None:
            best = best._replace(value=np.inf)
        return Objective(self.problem, self.coordinates, self.priors, workers or self.workers, weights, best)

    @functools.cached_property
    def mode_starts(self) -> int:
        """How many starts `nll` gives each search for a mode."""
        return mode_starts_of(self.problem)

    @property
    def is_gaussian(self) -> bool:
        def look(problem: Problem) -> bool:
            return is_gaussian(problem.individual(0).subject, problem.individual(0).endpoints())

        return eqx.filter_eval_shape(look, self.problem)

    def _guesses(self, values: np.ndarray, search: ModeSearch) -> Guess | None:
        """Where and how each subject's search for its mode starts, at these parameters."""
        count, effects = self.workers.subjects, effect_count(self.problem.target)
        if not effects:
            return None
        eta, correction = np.zeros((count, effects)), np.zeros((count, effects, effects))
        best = self.best
        if search != "cold" and best is not None and best.subject_terms.eta_jacobian is not None:
            eta, correction = extrapolated_modes(best.subject_terms, (values - best.values)[self._columns])
        elif search != "cold" and self.modes is not None:
            eta, search = self.modes, "both"
        return guesses(eta, correction, self.problem.estimator, self.mode_starts, search != "cold", search != "warm")

    def over_subjects(
        self, function: Callable[..., Any], values: np.ndarray, rows: PyTree, *, required: bool = False
    ) -> Any:
        """`Workers.run` at these parameters. Its result has a `report`, by which the stiff solver is brought in.

        A wild trial point or two are no reason to compile that solver, unless the result at this one is `required`.
        """
        problem = self.problem._replace(target=self.coordinates.target(values))
        used = self.weights > 0
        results: Any = self.workers.run(function, problem, rows, used)
        status = np.where(used, results.report.status.T, 0).T
        # A trial point may fail for many reasons, but the search cannot begin without the first.
        if self.best is None:
            stiff = np.any(worth_retrying(np.asarray(status)))
        else:
            stiff = np.any(np.isin(status, (Status.STIFF, Status.MAX_STEPS)))
        if stiff:
            self._stiff_points += 1
        tolerated = 0
        if self.best is not None and self.evaluations > 0 and not required:
            tolerated = MOST_STIFF_POINTS
        if problem.options.defers_stiff_solver and stiff and self._stiff_points > tolerated:
            self.problem = self.problem._replace(options=problem.options.replace(defers_stiff_solver=False))
            return self.over_subjects(function, values, rows)
        return results._replace(report=results.report._replace(status=status))

    def _terms_at(self, values: np.ndarray, search: ModeSearch) -> tuple[np.ndarray, SubjectTerm]:
        """The parameters, with any that the objective itself determines, and the subjects' terms there."""
        return values, self.over_subjects(self._subject_terms, values, self._guesses(values, search))

    def __call__(self, x: np.ndarray, *, search: ModeSearch = "warm") -> Point:
        if self.best is None and self.modes is None:
            search = "cold"
        began = time.perf_counter()
        with np.errstate(all="ignore"):
            values, terms = self._terms_at(self.coordinates.decode(x), search)
            if terms.gradient is None:
                terms = terms._replace(gradient=np.zeros((len(terms.value), self._columns.sum())))
            cold = search == "cold" or terms.eta_jacobian is None
            point = point_from(terms, self.weights, self.priors(values), self.coordinates, x, values, cold)
        point = point._replace(value=float(point.value))
        if np.isfinite(point.value) and (self.best is None or point.value <= self.best.value):
            self.best = point
        self.evaluations += 1
        if not self.compile_seconds:
            self.compile_seconds = time.perf_counter() - began
        return point

    def traced(self, x: Array) -> Array:
        """The objective as a JAX function."""
        values = self.coordinates.transform(x)
        problem = self.problem._replace(target=self.coordinates.target(values))
        return total(problem)[0] + self.priors.penalty(values)

    def for_search(self) -> "Objective":
        """The objective that a fit's searches minimise. In a hierarchical fit, it has only some of the coordinates."""
        return self

    def searched_part(self, x: np.ndarray) -> np.ndarray:
        """This objective's coordinates, from all of the fit's."""
        return x

    def completed(self, point: Point) -> Point:
        """One of this objective's points, in all of the fit's coordinates."""
        return point

    def completed_curvature(self, curvature: np.ndarray | None) -> np.ndarray | None:
        """Likewise for a search's estimate of the Hessian, which is to set the steps of differences."""
        return curvature

    def solver_errors(self, point: Point) -> np.ndarray:
        """How each subject's share changes at a hundredth of the tolerances; zero where that solve fails."""
        tighter = tightened(self.problem.options)
        problem = self.problem._replace(target=self.coordinates.target(point.values), options=tighter)
        here = self.branch()
        here.best = point
        subject_terms: Any = self.workers.run(self._subject_terms, problem, here._guesses(point.values, "warm"))
        return np.where(subject_terms.report.status == 0, subject_terms.value - point.subject_terms.value, 0.0)

    def cause(self, point: Point) -> str:
        """Why a point has no finite value."""
        if point.subject_terms.report.status.any():
            return describe(jax.device_get(evidence_of(point.subject_terms.report, self.problem.data)))
        return "The objective or its gradient is not finite."

    def failure(self, point: Point) -> SolveError:
        return SolveError(f"The fit cannot begin at the starting values. {self.cause(point)}")
