"""Profile-likelihood intervals.

The deviance at a value of one parameter is twice the rise of the objective, minimised over all others. An interval ends
where the root of the deviance is the normal quantile `z`. That root is linear in the parameter if the objective is
quadratic, so Newton's method finds the end in few steps. Bisection takes over if a step leaves the bracket.
"""

import statistics
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.progress import Progress
from ..._core.status import SolveError
from ..._core.threads import in_threads
from ..._model.parameters import elements_named
from ..fitting.coordinates import Coordinates
from ..fitting.objective import Objective
from ..fitting.record import FitRecord
from ..fitting.search import Search, SearchResult
from ..fitting.setup import fitted_objective
from ..optimisers import quasi_newton
from ..optimisers.descent import Box, Point
from .profile_result import Profile

_FARTHEST = 12.0  # in the optimiser's coordinate, from the estimate or from zero, since a variance may be at 1e-20
_MOST_UNCONVERGED = 4  # searches beyond the threshold, on one side
_CLEARLY_LOWER = -0.01  # deviance
_ROOT_TOLERANCE = 1e-3  # on the root of the deviance, so about that many standard errors
_MOST_POINTS = 60  # on one side


class _Side(NamedTuple):
    end: float  # in the coordinate
    results: list[SearchResult]


def _minimum_with(
    objective: Objective, x: np.ndarray, pinned: np.ndarray, earlier: SearchResult | None
) -> SearchResult | None:
    """The minimum over the coordinates that are not `pinned`, or None if the solves fail at `x`."""
    branch = objective.branch()
    lower, upper = objective.coordinates.box()
    box = Box(np.where(pinned, x, lower), np.where(pinned, x, upper))
    search = Search(quasi_newton.step, 300)
    start = branch(x)
    if not np.isfinite(start.value):
        return None
    result = search.run(branch, box, start, None if earlier is None else earlier.curvature)
    if result.converged:
        return result
    return search.run(branch, box, result.point)


def _profile_side(objective: Objective, best: Point, i: int, first: float, z: float) -> _Side:
    """Follow coordinate `i` in the direction of `first` until the root of the deviance is `z`."""
    box = Box(*objective.coordinates.box())
    sign = np.sign(first)
    pinned = np.arange(len(best.x)) == i
    bound = box.upper[i] if sign > 0 else box.lower[i]
    farthest = max(_FARTHEST + max(-sign * best.x[i], 0.0), 100 * abs(first))
    edge = min(abs(bound - best.x[i]), farthest)
    inside, outside = 0.0, np.inf  # the distances from the estimate that bracket the end
    distance = min(abs(first), edge)
    last_inside = best
    unconverged = 0
    results: list[SearchResult] = []
    for _ in range(_MOST_POINTS):
        x = box.clip(np.where(pinned, best.x + sign * distance, last_inside.x))
        result = _minimum_with(objective, x, pinned, results[-1] if results else None)
        if result is None:
            distance = (inside + distance) / 2
            continue
        results.append(result)
        point = result.point
        root = np.sqrt(max(2 * (point.value - best.value), 0.0))
        # A search that did not converge gives an upper limit: it can show a point to be inside, but never outside.
        if not result.converged and root > z - _ROOT_TOLERANCE:
            unconverged += 1
            distance = (inside + distance) / 2
            if unconverged == _MOST_UNCONVERGED:
                break
            continue
        slope = sign * point.gradient[i] / root if root > 0 else 0.0
        at_threshold = abs(root - z) < _ROOT_TOLERANCE
        if at_threshold or outside - inside < 1e-9:
            rest = 0.0
            if at_threshold and slope > 0:
                rest = sign * (z - root) / slope
            return _Side(point.x[i] + rest, results)
        if root < z and distance >= edge:
            return _Side(sign * np.inf, results)
        if root < z:
            inside, last_inside = distance, point
        else:
            outside = distance
        newton = np.inf
        if slope > 0:  # the root rises by at most a quarter of `z`, which leaves points for the curve
            newton = distance + (min(z, root + z / 4) - root) / slope
        if inside < newton < outside or np.isinf(outside):
            distance = min(newton, 3 * distance, edge)
        else:
            distance = (inside + outside) / 2
    return _Side(np.nan, results)


def _notes(fit: FitRecord, intervals: pd.DataFrame, deviance: float, lowest: dict[str, float]) -> list[str]:
    """`lowest` holds the estimated parameters at the lowest point that was seen, which has this `deviance`."""
    notes = []
    if deviance < _CLEARLY_LOWER:
        values = ", ".join(f"{name} = {value:.6g}" for name, value in list(lowest.items())[:30])
        notes.append(
            f"The profile found a point whose deviance is {-deviance:.3g} below the fit's, so the fit is not at the "
            f"minimum, and these intervals do not hold. Fit again from there: {values}."
        )
    elif not fit.converged:
        notes.append("The fit has not converged, so these intervals may not hold. Fit its `model` again first.")
    for side in ("lower", "upper"):
        notes += [
            f"{name} has no {side} limit, since the solves fail or the searches do not converge on that side. Tighten "
            "`rtol`, or fix parameters that the data do not determine."
            for name in intervals.index[np.isnan(np.asarray(intervals[side]))]
        ]
    return notes


def _chosen_elements(coordinates: Coordinates, names: str | Sequence[str] | None) -> np.ndarray:
    """Which elements to profile: the named ones, or all that have a coordinate of their own."""
    usable = coordinates.free & ~coordinates.is_correlation
    if names is None:
        return usable
    if isinstance(names, str):
        names = [names]
    chosen = np.zeros_like(usable)
    for name in names:
        named = elements_named(name, coordinates.leaves, coordinates.labels) & usable
        if not named.any():
            raise ValueError(f"{name} has no profile: it is fixed, or a covariance in a block of `Omega`.")
        chosen |= named
    return chosen


def profile(fit: FitRecord, names: str | Sequence[str] | None, level: float, progress: bool) -> Profile:
    if not 0 < level < 1:
        raise ValueError(f"`level` is a probability, such as 0.95, not {level}.")
    objective = fitted_objective(fit)
    z = statistics.NormalDist().inv_cdf((1 + level) / 2)
    coordinates = objective.coordinates
    chosen = _chosen_elements(coordinates, names)
    jobs = [(element, sign) for element in np.flatnonzero(chosen).tolist() for sign in (-1, 1)]
    done = []

    def natural(element: int, x: float) -> float:
        value = np.exp(x) if coordinates.logarithmic[element] else x * coordinates.scale[element]
        return float(np.clip(value, coordinates.lower[element], coordinates.upper[element]))

    with Progress(progress) as shown:
        shown.text = "compiling"
        best = objective(coordinates.encode(coordinates.values))
        if not np.isfinite(best.value):
            raise SolveError(
                f"There is no profile, since the objective fails at the estimates. {objective.cause(best)}"
            )

        def one(job: tuple[int, int]) -> _Side:
            element, sign = job
            unit = coordinates.values[element] if coordinates.logarithmic[element] else coordinates.scale[element]
            # The first step is a quarter of the way to the end of the Wald interval.
            first = min(np.nan_to_num(fit.table.se.iloc[element] / unit, nan=0.2) * z / 4, 0.5)
            i = int(np.sum(coordinates.free[:element]))
            side = _profile_side(objective.branch(objective.workers.alone()), best, i, sign * first, z)
            done.append(job)
            shown.text = f"{len(done)} of {len(jobs)} profiles"
            return side

        sides = in_threads(one, jobs, objective.workers.parallel_jobs)

    intervals = fit.table.loc[chosen, ["estimate"]].copy()
    points = [(name, value, 0.0, fit.converged) for name, value in intervals.estimate.items()]
    ends = []
    lowest = best
    for (element, _), side in zip(jobs, sides, strict=True):
        ends.append(natural(element, side.end))
        for point, converged, *_ in side.results:
            deviance = 2 * (point.value - best.value)
            points.append((coordinates.labels[element], point.values[element], deviance, converged))
            lowest = min(lowest, point, key=lambda each: each.value)
    intervals[["lower", "upper"]] = np.reshape(ends, (-1, 2))
    curves = pd.DataFrame(sorted(points), columns=["parameter", "value", "deviance", "converged"])
    values = dict(zip(coordinates.names, lowest.values[coordinates.free], strict=True))
    notes = _notes(fit, intervals, 2 * (lowest.value - best.value), values)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return Profile(intervals, curves, z**2, notes)
