"""Running an optimiser to its end, from one start or from many."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._flows.options import choice
from .._model.population import effect_count
from . import quasi_newton, trust_region
from .descent import Box, State, Step, score_curvature
from .objective import Objective, Point
from .plateaus import off_plateau
from .uncertainty import ExactHessian, differenced_hessian

_STALLED = "No step lowers the objective, though it has a slope. Tighten `rtol` and `atol`, or try other starts."


class Ending(NamedTuple):
    point: Point
    converged: bool
    message: str
    curvature: np.ndarray | None
    history: list[np.ndarray]  # the objective, its largest slope, and the coordinates


@dataclasses.dataclass
class Search:
    step: Step
    max_iterations: int
    watch: Callable[[Ending], None] = lambda _: None
    stop: threading.Event = dataclasses.field(default_factory=threading.Event)

    def run(self, objective: Objective, box: Box, start: Point, curvature: np.ndarray | None = None) -> Ending:
        """`start` must have a finite value."""

        def evaluate(x: np.ndarray) -> Point:
            if self.stop.is_set():
                raise KeyboardInterrupt
            return objective(x)

        state, history = State(start, score_curvature(start, objective.weights) if curvature is None else curvature), []
        best, searches_modes = start, start.shares.eta_slopes is not None
        for iteration in range(self.max_iterations + 1):
            point = state.point
            best = min(best, point, key=lambda each: each.value)
            if not history or not np.array_equal(history[-1][2:], point.x):
                slope = np.where(box.blocked(point.x, -point.gradient), 0.0, point.gradient)
                history.append(np.r_[point.value, np.max(np.abs(slope), initial=0.0), point.x])
            self.watch(Ending(best, False, "The search was cut short.", state.curvature, history))
            if iteration == self.max_iterations:
                break
            state = self.step(evaluate, box, state)
            # A mode that was followed from point to point may not be the best one any more.
            if searches_modes and (state.converged is not None or (objective.mode_starts > 1 and iteration % 5 == 4)):
                fresh = objective(state.point.x, cold=True)
                state = State(fresh, state.curvature) if fresh.value < state.point.value - 1e-3 else state
            if state.converged:
                lower = off_plateau(evaluate, box, state.point, objective.coordinates.saturating)
                state = state if lower is state.point else State(lower, state.curvature)
            if state.converged is not None:
                point = state.point if state.converged else min(best, state.point, key=lambda each: each.value)
                return Ending(
                    point, state.converged, "Converged." if state.converged else _STALLED, state.curvature, history
                )
        message = (
            f"The search stopped after {self.max_iterations} iterations. Raise `max_iterations`, or fit `model` again."
        )
        return Ending(best, False, message, state.curvature, history)


def step_for(optimizer: Any, objective: Objective, box: Box) -> Step:
    if hasattr(optimizer, "init") and hasattr(optimizer, "update"):
        from .first_order import optax_step

        return optax_step(optimizer, objective)
    if choice("optimizer", optimizer, ("bfgs", "trust-region")) == "bfgs":
        return quasi_newton.step
    if not effect_count(objective.problem.target):
        return functools.partial(trust_region.step, ExactHessian(objective))

    def hessian(point: Point) -> np.ndarray:
        matrix = differenced_hessian(objective, point, box, None)
        return (matrix + matrix.T) / 2

    return functools.partial(trust_region.step, hessian)


def random_start(x: np.ndarray, box: Box, random: np.random.Generator) -> np.ndarray:
    """Uniform in the coordinates that have two bounds, and normal around `x` in the others."""
    bounded = np.isfinite(box.upper - box.lower)
    uniform = random.uniform(np.where(bounded, box.lower, 0.0), np.where(bounded, box.upper, 1.0))
    normal = x + random.normal(size=len(x))
    return np.where(bounded, uniform, np.where(box.clip(normal) == normal, normal, box.clip(2 * x - normal)))
