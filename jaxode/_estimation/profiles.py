"""Profile-likelihood intervals."""

import dataclasses
import statistics
from collections.abc import Sequence

import numpy as np
import pandas as pd

from . import quasi_newton
from .coordinates import elements_named
from .descent import Box
from .fit import fitted_objective
from .objective import Objective, Point
from .progress import Progress
from .result import Fit
from .search import Search
from .workers import in_threads

_FARTHEST = 12.0  # from the estimate, in the optimiser's coordinate


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """What `Fit.profile` returns.

    Attributes:
        intervals: By parameter, `estimate`, `lower` and `upper`. A side on which the profile never reaches the
            threshold has the parameter's bound, and one on which the solves fail has NaN.
        curves: The points of the profiles: `parameter`, `value`, and `deviance`, twice the rise of the objective.
        threshold: The deviance at the ends of the intervals.
    """

    intervals: pd.DataFrame
    curves: pd.DataFrame
    threshold: float

    def __repr__(self) -> str:
        return repr(self.intervals)

    def _repr_html_(self) -> str:
        return self.intervals.to_html()


def _walk(objective: Objective, best: Point, i: int, first: float, z: float) -> tuple[float, list[tuple[float, float]]]:
    """Follow coordinate `i` in the direction of `first` until the root of the deviance is `z`."""
    box, search, curve = Box(*objective.coordinates.box()), Search(quasi_newton.step, 300), []
    sign, pinned = np.sign(first), np.arange(len(best.x)) == i
    edge = min(abs((box.upper if sign > 0 else box.lower)[i] - best.x[i]), max(_FARTHEST, 100 * abs(first)))
    inside, outside, distance, last, curvature = 0.0, np.inf, min(abs(first), edge), best, None
    for _ in range(60):
        x = box.clip(np.where(pinned, best.x + sign * distance, last.x))
        branch = objective.branch()
        start = branch(x)
        if not np.isfinite(start.value):
            distance = (inside + distance) / 2
            continue
        ending = search.run(
            branch, Box(np.where(pinned, x, box.lower), np.where(pinned, x, box.upper)), start, curvature
        )
        point, curvature = ending.point, ending.curvature
        curve.append((point.x[i], 2 * (point.value - best.value)))
        root = np.sqrt(max(curve[-1][1], 0.0))
        slope = sign * point.gradient[i] / root if root > 0 else 0.0
        if abs(root - z) < 1e-3 or outside - inside < 1e-9:
            return point.x[i] + (sign * (z - root) / slope if slope > 0 and abs(root - z) < 1e-3 else 0.0), curve
        if root < z and distance >= edge:
            return sign * np.inf, curve
        inside, outside, last = (distance, outside, point) if root < z else (inside, distance, last)
        aim = distance + (min(z, root + z / 4) - root) / slope if slope > 0 else np.inf
        distance = (
            min(aim, 3 * distance, edge) if inside < aim < outside or np.isinf(outside) else (inside + outside) / 2
        )
    return np.nan, curve


def profile(fit: Fit, names: str | Sequence[str] | None, level: float, progress: bool) -> Profile:
    if not 0 < level < 1:
        raise ValueError(f"`level` is a probability, such as 0.95, not {level}.")
    objective, z = fitted_objective(fit), statistics.NormalDist().inv_cdf((1 + level) / 2)
    coordinates = objective.coordinates
    usable = coordinates.free & ~np.isin(
        np.arange(len(coordinates.free)), [i for b in coordinates.blocks for i in b.covariances]
    )
    chosen = usable.copy() if names is None else np.zeros_like(usable)
    for name in [names] if isinstance(names, str) else names or ():
        named = elements_named(name, coordinates.leaves, coordinates.labels) & usable
        if not named.any():
            raise ValueError(f"{name} has no profile: it is fixed, or a covariance in a block of `Omega`.")
        chosen |= named
    jobs, done = [(element, sign) for element in np.flatnonzero(chosen) for sign in (-1, 1)], []

    def natural(element: int, x: float) -> float:
        value = np.exp(x) if coordinates.logarithmic[element] else x * coordinates.scale[element]
        return float(np.clip(value, coordinates.lower[element], coordinates.upper[element]))

    with Progress(progress) as shown:
        shown.text = "compiling"
        best = objective(coordinates.encode(coordinates.values))

        def one(job: tuple[int, int]) -> tuple[float, list[tuple[str, float, float]]]:
            element, sign = job
            unit = coordinates.values[element] if coordinates.logarithmic[element] else coordinates.scale[element]
            first = min(np.nan_to_num(fit.table.se.iloc[element] / unit, nan=0.2) * z / 4, 0.5)
            i = int(np.sum(coordinates.free[:element]))
            end, curve = _walk(objective.branch(objective.workers.alone()), best, i, sign * first, z)
            done.append(job)
            shown.text = f"{len(done)} of {len(jobs)} profiles"
            return natural(element, end), [(coordinates.labels[element], natural(element, x), d) for x, d in curve]

        results = in_threads(one, jobs, objective.workers.parallel_jobs)
    intervals = fit.table.loc[chosen, ["estimate"]].copy()
    intervals[["lower", "upper"]] = np.reshape([end for end, _ in results], (-1, 2))
    points = [(name, value, 0.0) for name, value in intervals.estimate.items()] + [
        p for _, curve in results for p in curve
    ]
    curves = pd.DataFrame(sorted(points), columns=["parameter", "value", "deviance"])
    return Profile(intervals, curves, z**2)
