"""One call of `fit`, from its starts to its standard errors."""

import dataclasses
import threading
import time
from typing import Any

import numpy as np

from .assemble import assemble
from .checkpoint import Checkpoint, Resumed
from .descent import Box
from .objective import Objective, Point
from .progress import Progress
from .result import Fit
from .search import Ending, Search, random_start
from .uncertainty import ExactHessian, Uncertainty, differenced_hessian, uncertainty_of
from .workers import in_threads

INTERRUPTED = "The search was interrupted; this is the best point so far. Fit `model` again to go on."


@dataclasses.dataclass
class Run:
    objective: Objective
    search: Search
    progress: Progress
    checkpoint: Checkpoint
    settings: dict[str, Any]
    arguments: dict[str, Any]
    best: Ending | None = None
    ended: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    earlier: list[np.ndarray] = dataclasses.field(default_factory=list)  # the history before a resumption
    branches: list[Objective] = dataclasses.field(default_factory=list)
    began: float = dataclasses.field(default_factory=time.perf_counter)
    search_seconds: float | None = None
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)

    @property
    def box(self) -> Box:
        return Box(*self.objective.coordinates.box())

    def result(self, uncertainty: Uncertainty | None = None) -> Fit:
        assert self.best is not None
        elapsed, compiling = time.perf_counter() - self.began, self.objective.first_seconds
        stats = {
            "evaluations": sum(each.evaluations for each in [self.objective, *self.branches]),
            "compile_seconds": compiling,
            "search_seconds": (self.search_seconds or elapsed) - compiling,
            "total_seconds": elapsed,
        }
        ending = self.best._replace(history=self.earlier + self.best.history)
        return assemble(self.objective, ending, uncertainty, dict(self.ended), self.settings, stats, self.arguments)

    def watch(self, ending: Ending) -> None:
        with self.lock:
            if self.best is None or ending.point.value <= self.best.point.value or self.settings["starts"] == 1:
                self.best = ending._replace(history=list(ending.history))
            many = self.settings["starts"] > 1
            where = (
                f"{len(self.ended)} of {self.settings['starts']} starts"
                if many
                else f"iteration {len(ending.history) - 1}"
            )
            self.progress.text = f"{where}, objective {self.best.point.value:.4f}"
            self.checkpoint.keep(self.result, self.best.curvature)

    def _from(self, number: int, objective: Objective, start: Point, curvature: np.ndarray | None = None) -> None:
        if not np.isfinite(start.value):
            self.ended[number] = np.r_[np.inf, 0.0, start.x]
            return
        ending = self.search.run(objective, self.box, start, curvature)
        self.ended[number] = np.r_[ending.point.value, ending.converged, ending.point.x]
        self.watch(ending)

    def _from_many(self, first: np.ndarray) -> None:
        workers = self.objective.workers
        alone = workers.alone()

        def one(number: int) -> None:
            objective, random = self.objective.branch(alone), np.random.default_rng([*self.settings["key"], number])
            objective.best = None
            self.branches.append(objective)
            start = objective(first if number == 0 else random_start(first, self.box, random))
            for _ in range(20):
                start = start if np.isfinite(start.value) else objective(random_start(first, self.box, random))
            self._from(number, objective, start)

        numbers = [number for number in range(self.settings["starts"]) if number not in self.ended]
        in_threads(one, numbers, workers.parallel_jobs)

    def minimise(self, resumed: Resumed | None) -> None:
        objective, self.search.watch = self.objective, self.watch
        first = objective.coordinates.encode(objective.coordinates.values)
        self.progress.text = "compiling"
        if resumed is not None:
            self.ended, objective.modes = resumed.ended if self.settings["starts"] > 1 else {}, resumed.etas
            self.earlier = resumed.history[:-1] if self.settings["starts"] == 1 else []
        start = objective(first if resumed is None else resumed.x)
        if self.settings["starts"] > 1:
            if resumed is not None and np.isfinite(start.value):
                self.watch(self.search.run(objective, self.box, start, resumed.curvature))
            self._from_many(first)
        else:
            self._from(0, objective, start, resumed and resumed.curvature)
        if self.best is None:
            raise objective.failure(start)

    def uncertainty(self) -> Uncertainty | None:
        kind, objective, ending = self.settings["covariance"], self.objective, self.best
        assert ending is not None
        if not kind or not len(ending.point.x):
            return None
        self.progress.text, hessian = "standard errors", None
        if kind != "score" and self.settings["exact_hessian"]:
            hessian = ExactHessian(objective)(ending.point)
        elif kind != "score":
            hessian = differenced_hessian(objective, ending.point, self.box, ending.curvature)
        return uncertainty_of(kind, hessian, ending.point, self.box, objective.coordinates.names)

    def finish(self, minimise: Any) -> Fit:
        uncertainty = None
        try:
            minimise()
            self.search_seconds = time.perf_counter() - self.began
            uncertainty = self.uncertainty()
        except KeyboardInterrupt:
            self.search.stop.set()
            if self.best is None:
                raise
            with self.lock:
                self.search.watch = lambda _: None
                seen = [each.best for each in [self.objective, *self.branches] if each.best is not None]
                point = min([self.best.point, *seen], key=lambda point: point.value)
                self.best = self.best._replace(point=point, converged=False, message=INTERRUPTED)
        fit = self.result(uncertainty)
        assert self.best is not None
        self.checkpoint.keep(lambda: fit, self.best.curvature, now=True)
        return fit
