"""Subjects in chunks, and the cores, devices and hosts that work on them."""

import copy
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from ..._core.threads import core_count, in_threads
from ..._evaluation.problem import Problem
from ..._evaluation.subjects import UNUSED
from ..._model.data import rounded_up, with_round_shapes
from .programs import call_compiled

T = TypeVar("T")

# The most subjects in one call, which bounds the memory that a call takes.
_CHUNK = {"map": 256, "vmap": 2048}


class Chunk(NamedTuple):
    numbers: np.ndarray  # of subjects, padded with -1
    length: int  # to which their records are padded
    device: int


def _groups(counts: np.ndarray) -> list[np.ndarray]:
    """Subjects by length. Each group is compiled apart, so a new one begins only where it saves most of the padding."""
    order = np.argsort(-counts, kind="stable")
    # The padded records that are saved if a new group begins at each place in the order.
    saved = (counts[order[0]] - counts[order]) * np.arange(len(order), 0, -1)
    cut = int(np.argmax(saved))
    # Both thresholds weigh the time of one more compilation against that of the padding in every evaluation.
    if saved[cut] < max(0.6 * counts[order[0]] * len(order), 20_000):
        return [order]
    longer, shorter = order[:cut], order[cut:]
    return [longer, *(shorter[group] for group in _groups(counts[shorter]))]


class Workers:
    """Runs a function on every subject. With `jax.distributed`, each host holds all data and has its own chunks."""

    def __init__(
        self,
        problem: Problem,
        threads: int | None,
        devices: Iterable[Any] | None = None,
        *,
        shared: bool = True,
        small: bool = False,
    ) -> None:
        """Unless `shared`, this host works on all subjects. `small` is as in `programs.py`."""
        self.small = small
        self.devices = list(jax.local_devices() if devices is None else devices)
        if threads:
            self.threads = threads
        elif self.devices[0].platform == "cpu":
            self.threads = max(len(self.devices), core_count())
        else:
            self.threads = len(self.devices)
        counts = np.asarray(problem.data._count)
        host, hosts = 0, 1
        if shared:
            host, hosts = jax.process_index(), jax.process_count()
        self.subjects = len(counts)
        self._compiled: set[Hashable] = set()
        self._data = [with_round_shapes(problem.data)]  # on each device
        if len(self.devices) > 1 or devices is not None:
            self._data = [jax.device_put(self._data[0], device) for device in self.devices]
        self.chunks: list[Chunk] = []
        for group in _groups(counts):
            length = int(counts[group[0]])
            if self.subjects > 1:  # the last digits of five binary ones are rounded up
                length += -length % (1 << max(length.bit_length() - 5, 0))
            own = group[host::hosts]
            if not len(own):
                own = np.array([-1])
            rounds = math.ceil(len(own) / (self.threads * _CHUNK[problem.options.batching]))
            parts = min(len(own), rounds * self.threads)
            padded = np.append(own, np.full(-len(own) % parts, -1)).astype(np.int32)
            self.chunks += [Chunk(padded[i::parts], length, i % len(self.devices)) for i in range(parts)]

    @property
    def parallel_jobs(self) -> int:
        """How many independent searches may run at once. Hosts must keep in step, so with several it is one."""
        return self.threads if jax.process_count() == 1 else 1

    def alone(self) -> "Workers":
        """The workers of one such search: the same chunks, and so the same program, on one thread."""
        workers = copy.copy(self)
        workers.threads = self.threads // self.parallel_jobs
        return workers

    def run(self, function: Callable[..., T], problem: Problem, rows: PyTree, wanted: np.ndarray | None = None) -> T:
        """The results of `by_chunk` in the order of the subjects."""
        return self._joined(self.by_chunk(function, problem, rows, wanted))

    def by_chunk(
        self, function: Callable[..., T], problem: Problem, rows: PyTree, wanted: np.ndarray | None = None
    ) -> list[T]:
        """`function(problem, length, numbers, rows)` for each chunk. `rows` has a first axis for the subjects."""

        def one(chunk: Chunk) -> T:
            numbers = chunk.numbers
            if wanted is not None:
                numbers = np.where(wanted[numbers], numbers, np.int32(-1))
            size, places = len(numbers), chunk.numbers
            if self.subjects > 1 and problem.options.serial:
                spare = 0, rounded_up(size, 16) - size
                numbers, places = np.pad(numbers, spare, constant_values=UNUSED), np.pad(places, spare)
            arguments = chunk.length, numbers, jax.tree.map(lambda column: column[places], rows)
            results = call_compiled(
                function, problem._replace(data=self._data[chunk.device]), *arguments, small=self.small
            )
            return jax.tree.map(lambda column: column[:size], jax.device_get(results))

        # The first chunk of each shape compiles the program, which the others then share.
        results: dict[int, T] = {}
        for i, chunk in enumerate(self.chunks):
            program = (function, chunk.length, chunk.device, problem.options.defers_stiff_solver)
            if program not in self._compiled:
                results[i] = one(chunk)
                self._compiled.add(program)
        rest = [i for i in range(len(self.chunks)) if i not in results]
        results |= zip(rest, in_threads(lambda i: one(self.chunks[i]), rest, self.threads), strict=True)
        return [results[i] for i in range(len(self.chunks))]

    def _joined(self, parts: list[T]) -> T:
        """The chunks' results in the order of the subjects, from all hosts."""
        numbers = np.concatenate([chunk.numbers for chunk in self.chunks])

        def in_order(*columns: np.ndarray) -> np.ndarray:
            # The padding, whose number is -1, lands in one more row.
            whole = np.zeros((self.subjects + 1, *columns[0].shape[1:]), columns[0].dtype)
            whole[numbers] = np.concatenate(columns)
            return whole[:-1]

        joined = jax.tree.map(in_order, *parts)
        if jax.process_count() == 1:
            return joined
        from jax.experimental.multihost_utils import process_allgather

        # Each host has zeros for the subjects of the others.
        return jax.tree.map(lambda x: x.sum(axis=0, dtype=x.dtype), process_allgather(joined))
