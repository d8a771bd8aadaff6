"""Many searches of one objective under `vmap`: the starts of a fit, or the samples of a bootstrap, on an accelerator.

The host asks for one turn of all searches at a time. Between turns it can show progress, write a checkpoint and take
Ctrl-C, and it gives the place of a search that has ended to the next one that waits.
"""

import collections
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.status import Status
from ..._core.trees import read, select
from ..optimisers.descent import Box, Point
from .objective import Objective
from .search import CONVERGED, CUT_SHORT, OUT_OF_ITERATIONS, SearchResult, history_row, record_row
from .traced_objective import TracedObjective
from .traced_search import Phase, SearchState, TracedSearch

# What one device holds for all its searches together: subjects, padded records, and entries of BFGS matrices.
_MOST_SUBJECTS, _MOST_RECORDS, _MOST_ENTRIES = 2**14, 2**21, 2**24


class Job(NamedTuple):
    """A search to be made."""

    number: int
    x: np.ndarray
    weights: np.ndarray


class Outcome(NamedTuple):
    """Where the search of a job has ended or, if not `done`, where it stands."""

    job: Job
    result: SearchResult
    done: bool
    stalled: bool  # then the host's bundle method may get further


def _capacity(objective: Objective) -> int:
    """How many searches one device takes."""
    subjects, entries = objective.workers.subjects, max(len(objective.coordinates.names), 1) ** 2
    records = subjects * objective.problem.data._longest
    return min(_MOST_SUBJECTS // subjects, _MOST_RECORDS // records, _MOST_ENTRIES // entries)


def runs_side_by_side(objective: Objective) -> bool:
    """Whether solves are batched, and several searches fit on a device. Several hosts share the subjects instead."""
    return not objective.problem.options.serial and jax.process_count() == 1 and _capacity(objective) > 1


@eqx.filter_jit
def _turn(
    search: TracedSearch, states: SearchState, is_new: Array, xs: Array, weights: Array
) -> tuple[SearchState, Array, Array]:
    """One turn of each search, with its phase and its row of the history. Those that are new begin at `xs`."""

    def one(state: SearchState, is_new: Array, x: Array, weights: Array) -> tuple[SearchState, Array, Array]:
        own = search._replace(objective=search.objective._replace(weights=weights))
        state = own.turn(select(is_new, own.begin(x), state))
        return state, state.phase, history_row(state.point, own.objective.box)

    return jax.vmap(one)(states, is_new, xs, weights)


_member = jax.jit(read)


def _on_host(point: Point) -> Point:
    return point._replace(value=float(point.value), penalty=float(point.penalty), cold=bool(point.cold))


def result_of(state: SearchState, history: list[np.ndarray], max_iterations: int) -> SearchResult:
    """Where a compiled search has ended or stands, from its `state` on the host."""
    curvature = None if state.iteration.steepest else state.iteration.curvature
    result = SearchResult(_on_host(state.point), False, CUT_SHORT, curvature, history)  # pyright: ignore
    if state.phase != Phase.DONE:
        return result
    converged = bool(state.status == Status.SUCCESS)
    message = CONVERGED if converged else CUT_SHORT
    if state.status == Status.MAX_ITERATIONS:
        message = OUT_OF_ITERATIONS.format(max_iterations)
    return result._replace(
        converged=converged,
        message=message,
        cold=_on_host(state.candidate),
        ambiguous=frozenset(np.flatnonzero(state.ambiguous).tolist()),
    )


class _Batch:
    """The searches on one device."""

    def __init__(self, search: TracedSearch, size: int, device: Any) -> None:
        arrays, static = eqx.partition(search, eqx.is_array)
        self.search = eqx.combine(jax.device_put(arrays, device), static)
        self.jobs: list[Job | None] = [None] * size
        self.histories: list[list[np.ndarray]] = [[] for _ in range(size)]
        self.xs = np.zeros((size, len(search.objective.coordinates.names)))
        self.weights = np.ones((size, len(search.objective.weights)))
        shapes = eqx.filter_eval_shape(TracedSearch.begin, search, self.xs[0])
        idle = jax.tree.map(lambda leaf: np.zeros((size, *leaf.shape), leaf.dtype), shapes)
        self.states = jax.device_put(idle._replace(phase=np.full(size, Phase.DONE, np.int32)), device)

    def turn(self, waiting: collections.deque[Job]) -> tuple[Array, Array]:
        """Fill the free places and dispatch a turn. Returns each place's phase and row, without waiting for them."""
        is_new = np.zeros(len(self.jobs), bool)
        for place in range(len(self.jobs)):
            if self.jobs[place] is None and waiting:
                self.jobs[place] = job = waiting.popleft()
                is_new[place], self.xs[place], self.weights[place], self.histories[place] = True, job.x, job.weights, []
        self.states, phases, rows = _turn(self.search, self.states, is_new, self.xs, self.weights)  # pyright: ignore
        return phases, rows

    def outcome(self, place: int, job: Job, box: Box) -> Outcome:
        state = jax.device_get(_member(self.states, place))
        result = result_of(state, self.histories[place], int(self.search.max_iterations))
        if state.phase != Phase.DONE:
            return Outcome(job, result, done=False, stalled=False)
        record_row(result.history, history_row(result.final, box))
        return Outcome(job, result, done=True, stalled=bool(state.status == Status.STALLED))


def search_side_by_side(
    objective: Objective, waiting: collections.deque[Job], max_iterations: int
) -> Iterator[Outcome]:
    """Each job's outcome as it ends, and that of the lowest search in progress whenever it has gone lower.

    The caller may add jobs to `waiting` meanwhile. A job that fails at its start ends with an infinite value.
    """
    if not waiting:
        return
    # Some start or other is often stiff, and all would wait for a second compilation.
    problem = objective.problem._replace(options=objective.problem.options.replace(defers_stiff_solver=False))
    traced = TracedObjective(problem, objective.coordinates, objective.priors.penalty, jnp.asarray(objective.weights))
    search = TracedSearch(traced, jnp.asarray(np.int32(min(max_iterations, np.iinfo(np.int32).max))))
    devices = objective.workers.devices[: len(waiting)]
    size = min(math.ceil(len(waiting) / len(devices)), _capacity(objective))
    batches = [_Batch(search, size, device) for device in devices]
    box, lowest = Box(*objective.coordinates.box()), np.inf
    while waiting or any(job is not None for batch in batches for job in batch.jobs):
        turns = jax.device_get([batch.turn(waiting) for batch in batches])
        leader = None
        for batch, (phases, rows) in zip(batches, turns, strict=True):
            for place, job in enumerate(batch.jobs):
                if job is None:
                    continue
                objective.evaluations += 1
                record_row(batch.histories[place], rows[place].copy())
                if phases[place] == Phase.DONE:
                    batch.jobs[place] = None
                    yield batch.outcome(place, job, box)
                elif rows[place, 0] < lowest:
                    lowest, leader = rows[place, 0], (batch, place, job)
        if leader is not None:
            yield leader[0].outcome(*leader[1:], box)
