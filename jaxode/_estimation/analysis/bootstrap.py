"""The bootstrap over subjects. A sample only weights them, so all samples share one compiled program."""

from collections import deque

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ..._core.arguments import count
from ..._core.threads import in_threads
from ..._population.estimator import key_data
from ..fitting.assemble import estimates_frame
from ..fitting.progress import Progress
from ..fitting.record import FitRecord
from ..fitting.search import Search, SearchResult
from ..fitting.setup import fitted_objective
from ..fitting.side_by_side import Job, runs_side_by_side, search_side_by_side
from ..optimisers import quasi_newton
from ..optimisers.descent import Box


def _weights(seed: list[int], sample: int, subjects: int) -> np.ndarray:
    """How often each subject is drawn."""
    drawn = np.random.default_rng([*seed, sample]).integers(subjects, size=subjects)
    return np.bincount(drawn, minlength=subjects).astype(float)


def bootstrap(fit: FitRecord, samples: int, key: PRNGKeyArray | int, progress: bool) -> pd.DataFrame:
    objective = fitted_objective(fit)
    samples = count("samples", samples)
    coordinates, workers = objective.coordinates, objective.workers
    seed = key_data(key).tolist()
    if workers.subjects < 2:
        raise ValueError("A bootstrap resamples subjects, and there is only one. Use `profile`.")
    search = Search(quasi_newton.step, max(fit.settings["max_iterations"], 100))
    box = Box(*coordinates.box())
    ends: dict[int, tuple[bool, np.ndarray]] = {}
    with Progress(progress) as shown:
        shown.text = "compiling"
        estimate = coordinates.encode(coordinates.values)
        jobs = [Job(number, estimate, _weights(seed, number, workers.subjects)) for number in range(samples)]

        def keep(job: Job, result: SearchResult) -> None:
            ends[job.number] = result.converged, result.point.x
            shown.text = f"{len(ends)} of {samples} samples"

        def on_host(job: Job) -> None:
            branch = objective.branch(workers.alone(), job.weights)
            keep(job, search.run(branch, box, branch(job.x)))

        if runs_side_by_side(objective):
            for job, result, done, stalled in search_side_by_side(objective, deque(jobs), search.max_iterations):
                if stalled:
                    keep(job, search.resume(objective.branch(weights=job.weights), box, result))
                elif done:
                    keep(job, result)
        else:
            objective(estimate)  # for the modes from which each sample starts
            in_threads(on_host, jobs, workers.parallel_jobs)
    converged, xs = zip(*(ends[number] for number in range(samples)), strict=True)
    return estimates_frame(coordinates, {"converged": list(converged)}, xs, pd.RangeIndex(samples, name="sample"))
