"""The bootstrap over subjects. A sample only weights them, so all samples share one compiled program."""

from collections import deque

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ..._core.arguments import count
from ..._core.progress import Progress
from ..._core.threads import in_threads
from ..._population.estimator import key_data
from ..._studies.covariates import baseline_covariates
from ..fitting.assemble import estimates_frame
from ..fitting.record import FitRecord
from ..fitting.search import Search, SearchResult
from ..fitting.setup import fitted_objective
from ..fitting.side_by_side import Job, runs_side_by_side, search_side_by_side
from ..optimisers import quasi_newton
from ..optimisers.descent import Box
from .strata import By, strata_of


def _weights(seed: list[int], sample: int, strata: list[np.ndarray]) -> np.ndarray:
    """How often each subject is drawn. Each stratum keeps its size."""
    random = np.random.default_rng([*seed, sample])
    drawn = np.concatenate([members[random.integers(len(members), size=len(members))] for members in strata])
    return np.bincount(drawn, minlength=len(drawn)).astype(float)


def _strata(fit: FitRecord, by: By | None) -> list[np.ndarray]:
    ids = fit.data.ids
    strata = list(strata_of(by, baseline_covariates(fit.data), ids).values())
    for subject in np.setdiff1d(range(len(ids)), np.concatenate(strata))[:1]:
        raise ValueError(f"Subject {ids[subject]} is in no stratum. List all levels in `by`, or none.")
    if 1 < len(strata) == len(ids):
        raise ValueError("Each stratum has one subject, so all samples would be the same. Give `by` fewer strata.")
    return strata


def bootstrap(fit: FitRecord, samples: int, by: By | None, key: PRNGKeyArray | int, progress: bool) -> pd.DataFrame:
    strata = _strata(fit, by)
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
        jobs = [Job(number, estimate, _weights(seed, number, strata)) for number in range(samples)]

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
