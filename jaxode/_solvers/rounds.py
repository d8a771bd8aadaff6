"""A list of scalar updates as few vector updates, for a device that pays for each operation in sequence.

Updates that do not wait for each other form a level (level scheduling; Y. Saad, Iterative Methods for Sparse Linear
Systems, 2nd edition, section 11.6). Levels are cut into rounds of one width, which one loop can run.
"""

import itertools

import numpy as np


def _levels(targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """The first level after all sources are complete, and not before the last that reads the target."""
    complete, read = np.zeros((2, max(targets.max(), sources.max()) + 1), int)
    levels = np.zeros(len(targets), int)
    edges = [0, *(np.flatnonzero(np.diff(sources[:, -1])) + 1), len(targets)]
    for group in itertools.starmap(slice, itertools.pairwise(edges)):
        levels[group] = level = max(complete[sources[group]].max(), read[targets[group]].max())
        complete[targets[group]] = np.maximum(complete[targets[group]], level + 1)
        read[sources[group]] = np.maximum(read[sources[group]], level)
    return levels


def rounds_of(targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """The numbers of the updates in each round, padded with the number after the last.

    Update `i` adds to element `targets[i]` a function of the elements `sources[i]`. Neighbours with the same last
    source must not depend on each other. The width is the mean of the levels, so that there are at most twice as many
    rounds as levels, and at most as much padding as updates.
    """
    if not len(targets):
        return np.zeros((0, 1), np.int32)
    levels = _levels(targets, sources)
    counts = np.bincount(levels)
    width = -(-len(levels) // len(counts))
    pieces = np.split(np.argsort(levels, kind="stable"), np.cumsum(counts)[:-1])
    padded = [np.pad(piece, (0, -len(piece) % width), constant_values=len(levels)) for piece in pieces]
    return np.concatenate(padded).reshape(-1, width).astype(np.int32)
