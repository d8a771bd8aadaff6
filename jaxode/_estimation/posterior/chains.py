"""Running the chains on the cores. They take turns, so that all have come about equally far if the user interrupts."""

import threading
import time
from typing import NamedTuple

import numpy as np

from ..._core.progress import Progress
from ..._core.threads import in_threads
from .density import Density
from .nuts import ChainState, Record, advance, stages_of

_TURN = 0.2  # the seconds that a call aims at, since Ctrl-C and the progress line wait for it


class Plan(NamedTuple):
    """`sample_posterior` describes each."""

    chains: int
    draws: int
    warmup: int
    target_acceptance: float
    seed: list[int]
    threads: int


class _Chain:
    def __init__(self, state: ChainState) -> None:
        self.state = state
        self.records: list[Record] = []  # by turn, the warm-up included
        self.gradients = 1  # that fit into a turn

    @property
    def iteration(self) -> int:
        return int(self.state.iteration)

    def kept(self, warmup: int) -> Record:
        return Record(*(np.concatenate(column)[warmup:] for column in zip(*self.records, strict=True)))


def _progress(chains: list[_Chain], plan: Plan) -> str:
    done = np.array([chain.iteration for chain in chains])
    if done.min() < plan.warmup:
        return f"warm-up, {np.minimum(done, plan.warmup).sum():,} of {plan.chains * plan.warmup:,} iterations"
    return f"sampling, {(done - plan.warmup).sum():,} of {plan.chains * plan.draws:,} draws"


def run_chains(density: Density, starts: list[ChainState], plan: Plan, shown: Progress) -> dict[int, Record]:
    """The iterations after the warm-up, by chain. After Ctrl-C there are fewer; if there are none, it is raised."""
    chains, stages, length = list(map(_Chain, starts)), stages_of(plan.warmup, plan.draws), plan.warmup + plan.draws
    waiting, lock, stop = list(chains), threading.Lock(), threading.Event()

    def take_turns(_: int) -> None:
        while not stop.is_set():
            with lock:
                if not waiting:
                    return
                chain = min(waiting, key=lambda each: each.iteration)
                waiting.remove(chain)
            began, left = time.perf_counter(), length - chain.iteration
            block = advance(density, chain.state, stages, plan.target_acceptance, left, chain.gradients)
            with lock:
                chain.gradients = 1 + int(block.gradients * _TURN / (time.perf_counter() - began))
                chain.records.append(Record(*(column[: block.count] for column in block.records)))
                chain.state = block.state
                if chain.iteration < length:
                    waiting.append(chain)
                shown.text = _progress(chains, plan)

    workers = min(plan.threads, plan.chains)
    try:
        in_threads(take_turns, range(workers), workers)
    except KeyboardInterrupt:
        if all(chain.iteration <= plan.warmup for chain in chains):
            raise
    finally:
        stop.set()
    with lock:
        return {i: chain.kept(plan.warmup) for i, chain in enumerate(chains) if chain.iteration > plan.warmup}
