"""Running an optimiser to its end, from one start or from many."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.arguments import choice
from ..._model.population import effect_count
from ..optimisers import quasi_newton, trust_region
from ..optimisers.bundle import bundle_step
from ..optimisers.descent import Box, Point, State, Step, score_curvature
from ..optimisers.namespace import Vector, namespace
from ..optimisers.saturation import escape_saturation, is_clearly_lower
from .coordinates import Coordinates
from .kinks import secant_hessian
from .objective import Objective
from .uncertainty import ExactHessian, differenced_hessian
from .warm_start import has_other_mode

CONVERGED, CUT_SHORT = "Converged.", "The search was cut short."
_STALLED = "No step lowers the objective, though it has a slope. Tighten `rtol` and `atol`, or try other starts."
OUT_OF_ITERATIONS = "The search stopped after {} iterations. Raise `max_iterations`, or fit `model` again."
MOST_RESTARTS = 3  # from the modes of `nll`, after a search that ended on others
MODE_CHECK_INTERVAL = 5  # iterations between searches for other modes, which cost several solves for each subject
_LEAST_START = 1e-12  # in place of a draw that is not positive, for a parameter that moves on the log scale
_MOST_FOR_BUNDLE = 200  # parameters; its secant Hessian takes several evaluations for each


class SearchResult(NamedTuple):
    """Where a search has ended, or stands at present."""

    point: Point
    converged: bool
    message: str
    curvature: np.ndarray | None
    history: list[np.ndarray]  # the objective, its largest slope, and the coordinates
    cold: Point | None = None  # the same place, with the modes that `nll` finds
    ambiguous: frozenset[int] = frozenset()  # the subjects that were seen to have more than one mode

    @property
    def final(self) -> Point:
        """The point whose value and modes are reported."""
        if self.cold is not None and np.isfinite(self.cold.value):
            return self.cold
        return self.point


def other_modes(point: Point, cold: Point) -> frozenset[int]:
    """The subjects whose shares differ between two evaluations at one place."""
    return frozenset(np.flatnonzero(has_other_mode(point, cold)).tolist())


@dataclasses.dataclass
class Search:
    step: Step
    max_iterations: int
    stop: threading.Event = dataclasses.field(default_factory=threading.Event)

    def run(
        self,
        objective: Objective,
        box: Box,
        start: Point,
        curvature: np.ndarray | None = None,
        callback: Callable[[SearchResult], None] = lambda _: None,
        earlier_history: Sequence[np.ndarray] = (),
    ) -> SearchResult:
        """`start` must have a finite value. `callback` sees the best point so far in each iteration.

        A search follows each subject's mode from point to point, and may end on another than `nll` finds from zero. It
        then goes on from those of `nll`, so that the estimates belong to the objective that is reported.
        """
        history = list(earlier_history)
        iterations = iter(range(len(history), self.max_iterations))  # shared by all restarts
        ambiguous = frozenset[int]()
        if curvature is None:
            curvature = score_curvature(start, objective.weights)
        restarts = 0
        while True:
            result = self._descend(objective, box, State(start, curvature), iterations, history, callback)
            cold = result.point
            if not cold.cold:
                cold = objective(result.point.x, search="cold")
            differing = frozenset[int]()
            if np.isfinite(cold.value):
                differing = other_modes(result.point, cold)
            ambiguous |= differing
            if not differing or restarts == MOST_RESTARTS:
                result = result._replace(cold=cold, ambiguous=ambiguous)
                record_row(history, _completed_row(objective, result.final, box))
                return result
            objective.best = start = cold
            curvature = result.curvature
            restarts += 1

    def resume(
        self,
        objective: Objective,
        box: Box,
        earlier: SearchResult,
        callback: Callable[[SearchResult], None] = lambda _: None,
    ) -> SearchResult:
        """Go on from where another search of this objective has stopped, with the iterations that it has left."""
        objective.best = earlier.final
        return self.run(objective, box, earlier.final, earlier.curvature, callback, earlier.history[:-1])

    def _descend(
        self,
        objective: Objective,
        box: Box,
        state: State,
        iterations: Iterator[int],
        history: list[np.ndarray],
        callback: Callable[[SearchResult], None],
    ) -> SearchResult:
        """Take steps until the optimiser converges or stalls, or the `iterations` are used up."""

        def evaluate(x: np.ndarray) -> Point:
            if self.stop.is_set():
                raise KeyboardInterrupt
            return objective(x)

        best = state.point
        several_modes = state.point.subject_terms.eta_jacobian is not None and objective.mode_starts > 1
        hessian = None
        while state.converged is None:
            best = min(best, state.point, key=lambda each: each.value)
            record_row(history, _completed_row(objective, state.point, box))
            callback(SearchResult(best, False, CUT_SHORT, state.curvature, history))
            iteration = next(iterations, None)
            if iteration is None:
                message = OUT_OF_ITERATIONS.format(self.max_iterations)
                return SearchResult(best, False, message, state.curvature, history)
            state = self.step(evaluate, box, state)
            if state.converged is False and len(state.point.x) <= _MOST_FOR_BUNDLE:
                if hessian is None:
                    hessian = secant_hessian(objective, state.point, box)[0]
                state = bundle_step(evaluate, box, state.point, hessian)
            # The mode that was followed may not be the best one any more.
            if several_modes and (iteration + 1) % MODE_CHECK_INTERVAL == 0:
                fresh = objective(state.point.x, search="both")
                if is_clearly_lower(fresh, state.point):
                    state = State(fresh, state.curvature)
            if state.converged:
                lower = escape_saturation(evaluate, box, state.point, objective.coordinates.saturating)
                if lower is not state.point:
                    state = State(lower, state.curvature)
        if state.converged:
            return SearchResult(state.point, True, CONVERGED, state.curvature, history)
        best = min(best, state.point, key=lambda each: each.value)
        return SearchResult(best, False, _STALLED, state.curvature, history)


def history_row(point: Point, box: Box) -> Vector:
    xp = namespace(point.x)
    slope = xp.max(xp.abs(box.projected_gradient(point)), initial=0.0)
    return xp.concatenate([xp.stack([point.reported, slope]), point.x])


def record_row(history: list[np.ndarray], row: np.ndarray) -> None:
    """Add the row, in place of the last if that is of the same place."""
    if history and np.array_equal(history[-1][2:], row[2:]):
        history.pop()
    history.append(row)


def _completed_row(objective: Objective, point: Point, box: Box) -> np.ndarray:
    return np.concatenate([history_row(point, box)[:2], objective.completed(point).x])


def step_for(
    optimizer: Any, objective: Objective, box: Box, exact_hessian: Callable[[Point], np.ndarray] | None = None
) -> Step:
    """The step function for the `optimizer` argument of `fit`. The Hessian is by default that of `nll`."""
    if hasattr(optimizer, "init") and hasattr(optimizer, "update"):
        from ..optimisers.optax_step import optax_step

        return optax_step(optimizer, objective.traced)
    if choice("optimizer", optimizer, ("bfgs", "trust-region")) == "bfgs":
        return quasi_newton.step
    if not effect_count(objective.problem.target):
        return functools.partial(trust_region.step, exact_hessian or ExactHessian(objective))

    def hessian(point: Point) -> np.ndarray:
        matrix = differenced_hessian(objective, point, box, None)
        return (matrix + matrix.T) / 2

    return functools.partial(trust_region.step, hessian)


def random_start(x: np.ndarray, box: Box, random: np.random.Generator) -> np.ndarray:
    """Uniform in the coordinates that have two bounds, and normal around `x` in the others."""
    bounded = np.isfinite(box.upper - box.lower)
    uniform = random.uniform(np.where(bounded, box.lower, 0.0), np.where(bounded, box.upper, 1.0))
    normal = x + random.normal(size=len(x))
    mirrored = box.clip(2 * x - normal)  # for a draw that lies beyond a single bound
    return np.where(bounded, uniform, np.where(box.clip(normal) == normal, normal, mirrored))


def drawn_start(coordinates: Coordinates, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A `random_start`, except where the model has a distribution of its own. Those draws are clipped to the box."""
    start = random_start(x, Box(*coordinates.box()), random)
    drawn = np.concatenate([leaf.draw_start(random) for leaf in coordinates.leaves])
    is_drawn = ~np.isnan(drawn) & coordinates.free
    if not is_drawn.any():
        return start
    least = np.where(coordinates.logarithmic, np.maximum(coordinates.lower, _LEAST_START), coordinates.lower)
    values = np.where(is_drawn, np.clip(drawn, least, coordinates.upper), coordinates.decode(start))
    return np.where(is_drawn[coordinates.free], coordinates.encode(values), start)
