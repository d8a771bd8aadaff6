"""One call of `fit`, from its starts to its standard errors."""

import collections
import contextlib
import dataclasses
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np

from ..._core.progress import Progress
from ..._core.threads import in_threads
from ..._evaluation.etas import conditional_modes
from ..._model.covariate_effects import without_covariate_effects
from ..._model.population import Varied, effect_count, is_marginal
from ..optimisers.descent import NOISE, Box, Point
from .assemble import StartResult, assemble
from .checkpoint import Checkpoint, Resumed
from .hierarchical import CompiledSearch, JointObjective, OuterObjective
from .kinks import has_kink, secant_hessian, spans_jump
from .notes import notes_on_accuracy, notes_on_effects, notes_on_search
from .objective import Objective
from .options import CovarianceKind, FitOptions
from .record import FitRecord
from .search import CONVERGED, Search, SearchResult, drawn_start, step_for
from .side_by_side import Job, runs_side_by_side, search_side_by_side
from .uncertainty import ExactHessian, Uncertainty, differenced_hessian, uncertainty_of

INTERRUPTED = "The search was interrupted; this is the best point so far. Fit `model` again to go on."
_KINK = (
    "The objective has a kink or a jump at the estimates, so the standard errors come from {}. Check them with "
    "`profile`."
)
_SECANT = "its slopes two standard errors away, and are rough"
_MOST_WITH_ERRORS = 200  # parameters, unless standard errors are asked for
_MOST_REDRAWS = 20  # of a random start at which the objective fails
_RESUMED = -1  # the number of the search that goes on from a checkpoint's best point, beside several starts


def _covariance_kind(objective: Objective, options: FitOptions) -> CovarianceKind | None:
    """The kind of covariance to compute, with "auto" resolved."""
    if options.covariance != "auto":
        return options.covariance
    if len(objective.coordinates.names) > _MOST_WITH_ERRORS:
        return None
    is_population = is_marginal(objective.problem.target) and objective.workers.subjects > 1
    if is_population and not options.priors:
        return "sandwich"
    return "hessian"


def _search_for(objective: Objective, box: Box, options: FitOptions) -> Search:
    if not isinstance(objective, OuterObjective):
        return Search(step_for(options.optimizer, objective, box), options.max_iterations)
    if options.optimizer == "bfgs":
        return CompiledSearch(options.max_iterations)
    return Search(step_for(options.optimizer, objective, box, objective.exact_hessian()), options.max_iterations)


class Run:
    """The state of one fit. Searches from several starts report to it from their threads."""

    def __init__(
        self, objective: Objective, options: FitOptions, progress: Progress, checkpoint: str | os.PathLike[str] | None
    ) -> None:
        target = without_covariate_effects(objective.problem.target)
        self.objective, self.options, self.progress = objective, options, progress
        model = target.model if isinstance(target, Varied) else target
        self.model_name = type(model).__name__
        self.covariance: CovarianceKind | None = _covariance_kind(objective, options)
        self.searched = objective.for_search()  # its points are completed as soon as a search reports them
        self.search_box = Box(*self.searched.coordinates.box())
        self.search = _search_for(self.searched, self.search_box, options)
        self.checkpoint = Checkpoint(checkpoint, objective, options, self.model_name)
        self.best_ended: SearchResult | None = None
        self.running: dict[int, SearchResult] = {}  # by the number of the start
        self.ended: dict[int, StartResult] = {}
        self.earlier_history: list[np.ndarray] = []  # the history before a resumption
        self.objectives = list(dict.fromkeys([objective, self.searched]))  # and their branches; all evaluations count
        self.notes: list[str] = []
        self.began = time.perf_counter()
        self.lock = threading.Lock()
        self.search_seconds: float | None = None

    @property
    def box(self) -> Box:
        return Box(*self.objective.coordinates.box())

    @property
    def best(self) -> SearchResult:
        results = [result for result in [self.best_ended, *self.running.values()] if result is not None]
        return min(results, key=lambda result: result.final.value)

    def record(self, result: SearchResult, uncertainty: Uncertainty | None = None) -> FitRecord:
        elapsed = time.perf_counter() - self.began
        compiling = self.searched.compile_seconds
        stats = {
            "evaluations": sum(each.evaluations for each in self.objectives),
            "compile_seconds": compiling,
            "search_seconds": (self.search_seconds or elapsed) - compiling,
            "total_seconds": elapsed,
        }
        result = result._replace(history=self.earlier_history + result.history)
        return assemble(
            self.objective,
            result,
            uncertainty,
            dict(self.ended),
            self.options.settings(self.model_name, self.covariance),
            stats,
            self.options,
        )

    def update(self, number: int, result: SearchResult, *, last: bool = False) -> None:
        """Take note of where the search from start `number` stands."""
        cold = None if result.cold is None else self.searched.completed(result.cold)
        result = result._replace(point=self.searched.completed(result.point), cold=cold, history=list(result.history))
        with self.lock:
            if self.search.stop.is_set():
                return
            self.running[number] = result
            if last:
                point = self.running.pop(number).final
                if self.best_ended is None or point.value <= self.best_ended.final.value:
                    self.best_ended = result
                if number != _RESUMED:
                    self.ended[number] = StartResult(point.value, point.reported, result.converged, point.x)
            best = self.best
            if self.options.starts > 1:
                text = f"{len(self.ended)} of {self.options.starts} starts"
            else:
                text = f"iteration {len(result.history) - 1}"
            if np.isfinite(best.final.reported):
                text += f", objective {best.final.reported:.4f}"
            self.progress.text = text
            self.checkpoint.save(lambda: self.record(best), best.curvature)

    def _search_from(
        self, number: int, objective: Objective, start: Point, curvature: np.ndarray | None = None
    ) -> None:
        if np.isfinite(start.value):
            report = functools.partial(self.update, number)
            report(self.search.run(objective, self.search_box, start, curvature, report), last=True)
        elif number != _RESUMED:
            self.ended[number] = StartResult(np.inf, np.inf, False, objective.completed(start).x)

    def _start_points(self, number: int, first: np.ndarray, saved: StartResult | None) -> Iterator[np.ndarray]:
        """Where the search `number` starts, and then the points that replace one at which the objective fails."""
        random = np.random.default_rng([*self.options.seed, number])
        coordinates = self.objective.coordinates
        if saved is not None:
            yield saved.x
        elif number == 0:
            yield first
        else:
            yield drawn_start(coordinates, first, random)
        for _ in range(_MOST_REDRAWS):
            yield drawn_start(coordinates, first, random)

    def _branch(self) -> Objective:
        """The objective of one of several searches on the host."""
        objective = self.searched.branch(self.objective.workers.alone())
        objective.best = None
        self.objectives.append(objective)
        return objective

    def _keeps_end(self, number: int, saved: StartResult | None, again: Point) -> bool:
        """Whether a checkpoint's search had converged, with the value that its end has `again`. It has then ended."""
        if saved is None or not (saved.converged and abs(again.reported - saved.reported) < NOISE):
            return False
        row = np.r_[again.reported, np.nan, self.searched.completed(again).x]
        self.update(number, SearchResult(again, True, CONVERGED, None, [row]), last=True)
        return True

    def _multistart(self, first: np.ndarray, saved: dict[int, StartResult]) -> None:
        """Search from `first` and from random starts around it.

        The `saved` ends of a checkpoint are evaluated again, since the model's equations may have changed.
        """
        saved = {number: end for number, end in saved.items() if not np.isinf(end.reported)}
        numbers = sorted({*range(self.options.starts), *saved})
        points = {number: self._start_points(number, first, saved.get(number)) for number in numbers}
        if self.options.optimizer == "bfgs" and not self.options.hierarchical and runs_side_by_side(self.objective):
            for number, end in saved.items():
                if self._keeps_end(number, end, self._branch()(end.x)):
                    del points[number]
            self._side_by_side(points)
            return

        def one(number: int) -> None:
            objective = self._branch()
            own = map(objective.searched_part, points[number])
            start = objective(next(own))
            if self._keeps_end(number, saved.get(number), start):
                return
            while not np.isfinite(start.value) and (x := next(own, None)) is not None:
                start = objective(x)
            self._search_from(number, objective, start)

        in_threads(one, numbers, self.objective.workers.parallel_jobs)

    def _side_by_side(self, points: dict[int, Iterator[np.ndarray]]) -> None:
        """Search from all starts at once. Those that stall go on one by one, since they may be on a kink."""
        weights = self.objective.weights
        waiting = collections.deque(Job(number, next(each), weights) for number, each in points.items())
        stalled: dict[int, SearchResult] = {}
        for job, result, done, has_stalled in search_side_by_side(self.objective, waiting, self.search.max_iterations):
            if np.isfinite(result.point.value):
                self.update(job.number, result, last=done and not has_stalled)
                if has_stalled:
                    stalled[job.number] = result
            elif (x := next(points[job.number], None)) is not None:
                waiting.append(job._replace(x=x))
            else:
                self.ended[job.number] = StartResult(np.inf, np.inf, False, job.x)
        for number, earlier in stalled.items():
            result = self.search.resume(self._branch(), self.box, earlier, functools.partial(self.update, number))
            self.update(number, result, last=True)

    def minimise(self, resumed: Resumed | None) -> None:
        objective = self.searched
        first = self.objective.coordinates.start(self.options.max_iterations)
        self.progress.text = "compiling"
        if resumed is None:
            objective.modes = None
            start = objective(objective.searched_part(first))
        else:
            objective.modes = resumed.etas
            start = objective(objective.searched_part(resumed.x))

        if resumed is None and self.options.starts == 1:
            self._search_from(0, objective, start)
        elif resumed is None:
            self._multistart(first, {})
        elif self.options.starts == 1:
            self.earlier_history = resumed.history[:-1]
            self._search_from(0, objective, start, resumed.curvature)
        else:
            self.ended = {number: StartResult(np.inf, np.nan, False, end.x) for number, end in resumed.ended.items()}
            self._search_from(_RESUMED, objective, start, resumed.curvature)
            self._multistart(first, resumed.ended)
        if self.best_ended is None:
            raise objective.failure(start)

    def uncertainty(self, result: SearchResult) -> Uncertainty | None:
        """The covariance at the estimates. `self.covariance` becomes "score" if the scores replace the Hessian."""
        kind, objective, point = self.covariance, self.objective, result.point
        if not kind or not len(point.x) or not np.isfinite(point.value):
            return None
        self.progress.text = "standard errors"
        curvature = self.searched.completed_curvature(result.curvature)
        if self.searched is not objective:  # an inner parameter at its bound has a slope, which the search did not see
            point = objective(point.x)
        names = objective.coordinates.names
        # The scores need no smoothness, and with enough subjects their product is the better estimate of a rough one.
        may_use_scores = self.options.covariance == "auto" and kind == "sandwich" and len(point.scores) > 2 * len(names)
        is_rough = self.options.method == "saem" or np.any(point.subject_terms.regularisation > NOISE)
        if kind != "score" and not (may_use_scores and is_rough):
            if self.options.exact_hessian:
                hessian = ExactHessian(objective)(point)
            else:
                hessian = differenced_hessian(objective, point, self.box, curvature)
            jumps = may_use_scores and spans_jump(hessian)
            if not jumps and not has_kink(objective, point, self.box, hessian, curvature):
                return uncertainty_of(kind, hessian, point, self.box, names)
            if not may_use_scores:
                self.notes.append(_KINK.format(_SECANT))
                hessian, point = secant_hessian(objective, point, self.box)
                return uncertainty_of(kind, hessian, point, self.box, names)
            self.notes.append(_KINK.format("the subjects' scores"))
        self.covariance = "score"
        return uncertainty_of("score", None, point, self.box, names)

    def _with_modes(self, result: SearchResult) -> SearchResult:
        """FO has no use for the conditional modes, so they are searched once, at the estimates."""
        problem, point = self.objective.problem, result.final
        if problem.estimator.method != "fo" or not effect_count(problem.target):
            return result
        self.progress.text = "conditional modes"
        problem = problem._replace(target=self.objective.coordinates.target(point.values))
        modes, reports = jax.device_get(conditional_modes(problem))
        failed = reports.status != 0
        if failed.any():
            cause = self.objective.cause(point._replace(subject_terms=modes))
            self.notes.append(f"Where no conditional mode was found, the random effects are given as zero. {cause}")
        eta = np.where(failed[:, None], 0.0, modes.eta)
        covariance = np.where(failed[:, None, None], point.subject_terms.covariance, modes.covariance)
        subject_terms = point.subject_terms._replace(eta=eta, covariance=covariance)
        return result._replace(cold=point._replace(subject_terms=subject_terms))

    def _interrupted(self) -> SearchResult:
        """The best point so far. A second Ctrl-C ends the work on it, and keeps it too."""
        with self.lock:
            self.search.stop.set()
            result = self.best._replace(converged=False, message=INTERRUPTED)
        if self.search_seconds is None and np.isfinite(result.point.value):
            seen = [each.completed(each.best) for each in self.objectives if each.best is not None]
            point = min([result.final, *seen], key=lambda point: point.value)
            result = result._replace(point=point, cold=None)
        with contextlib.suppress(KeyboardInterrupt):
            # Hosts evaluate together, and the others may not have been interrupted.
            if not result.final.cold and jax.process_count() == 1:
                self.progress.text = "interrupted; the objective at the estimates"
                result = result._replace(cold=self.objective(result.point.x, search="cold"))
            result = self._with_modes(result)
        return result

    def finish(self, minimise: Callable[[], None]) -> FitRecord:
        """Call `minimise`, then add the modes, the standard errors and the notes."""
        uncertainty = None
        try:
            minimise()
            self.search_seconds = time.perf_counter() - self.began
            result = self._with_modes(self.best)
            if self.search.max_iterations:
                self.notes += notes_on_accuracy(self.objective, result.final)
            if isinstance(self.objective, JointObjective):
                self.notes += self.objective.notes_on_perfect_fits(result.final)
            try:
                uncertainty = self.uncertainty(result)
            except Exception as error:  # whatever it is, it must not cost the estimates
                self.notes.append(f"No standard errors: {str(error) or type(error).__name__}")
        except KeyboardInterrupt:
            if self.best_ended is None and not self.running:
                self.search.stop.set()
                raise
            result = self._interrupted()
        fit = self.record(result, uncertainty)
        notes = [*notes_on_search(self.objective, result), *notes_on_effects(fit), *self.notes, *fit.notes]
        fit = dataclasses.replace(fit, notes=notes)
        self.checkpoint.save(lambda: fit, result.curvature, now=True)
        return fit
