"""Running a function of one subject on many, on all cores, with a program that other data of this size share."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._core.status import Report
from .._core.threads import core_count, in_threads
from .._evaluation.problem import Problem
from .._evaluation.subjects import UNUSED, checked, over_chunk
from .._flows.entry import run
from .._model.data import round_length, with_round_shapes

_CHUNK = {"map": 64, "vmap": 1024}  # tasks in one call

# It takes a subject's `Individual`, then the `shared` values, then its row of each column.
Task = Callable[..., tuple[PyTree, Report]]


@eqx.filter_jit
def _chunk(problem: Problem, task: Task, length: int, shared: tuple[Any, ...], numbers: Array, columns: PyTree) -> Any:
    def one(number: Array, *row: PyTree) -> tuple[PyTree, Report]:
        return task(problem.individual(number, length), *shared, *row)

    return over_chunk(one, problem.options, numbers, *columns)


def over_tasks(
    task: Task,
    problem: Problem,
    subjects: np.ndarray,
    *columns: PyTree,
    shared: tuple[Any, ...] = (),
    reduce: Callable[[PyTree], PyTree] = lambda results: results,
) -> PyTree:
    """The results on the host, with a first axis for the `subjects`, which may repeat. `reduce` sees each chunk's.

    A failure raises an error that names its subject, unless the options say otherwise.
    """
    data, size = problem.data, _CHUNK[problem.options.batching]
    rounded = problem._replace(data=with_round_shapes(data), options=problem.options.replace(throw=False))
    threads = core_count() if problem.options.serial else 1

    def one(places: np.ndarray) -> tuple[PyTree, Report]:
        padded = np.pad(places, (0, size - len(places)), mode="edge")
        numbers = subjects[padded].astype(np.int32)
        if problem.options.serial:
            numbers[len(places) :] = UNUSED
        rows = jax.tree.map(lambda column: column[padded], columns)
        results = run(_chunk, rounded, task, round_length(data), shared, numbers, rows)
        results, reports = jax.tree.map(lambda column: np.asarray(column)[: len(places)], results)
        return reduce(results), reports

    # The first task compiles the program, which the others then share.
    rest = np.array_split(np.arange(1, len(subjects)), threads * -(-len(subjects) // (threads * size)))
    parts = [one(np.arange(1)), *in_threads(one, filter(len, rest), threads)]
    results, reports = jax.tree.map(lambda *each: np.concatenate(each), *parts)
    if np.any(reports.status):
        order = np.lexsort((reports.status == 0, subjects))
        distinct, first = np.unique(subjects[order], return_index=True)
        checked(
            None,
            jax.tree.map(lambda column: column[order[first]], reports),
            data,
            problem.options,
            jax.device_put(distinct),
        )
    return results
