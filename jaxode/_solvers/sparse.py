"""Sparse LU as lists of updates, ordered once on the host and run as compiled loops: one by one, or in rounds.

Pivots are the diagonal, in an order that keeps the fill small. That suits `I / gamma - h J`, which is diagonally
dominant for small `h`: when a pivot is bad, the step is rejected, and a shorter one is safe.
"""

import dataclasses
import functools
import heapq
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.loops import each_row
from .._core.trees import read, write
from .dense import Factors
from .rounds import rounds_of

_MOST_UPDATES = 40_000_000  # their table then takes 640 MB


@dataclasses.dataclass(frozen=True, eq=False)
class Sparsity:
    """The entries of the factors. The diagonal comes first, then the order in which a solve uses the others."""

    rows: np.ndarray
    columns: np.ndarray
    original: np.ndarray  # whether the Jacobian itself may be nonzero there
    colours: np.ndarray  # of the columns; those of one colour share no row
    updates: np.ndarray  # entry, left factor, right factor, pivot
    rounds: tuple[np.ndarray, np.ndarray] | None = None  # of the factorisation and of a solve; see `rounds.py`

    @property
    def size(self) -> int:
        return len(self.colours)

    @property
    def cost(self) -> int:
        """Roughly the scalar operations of one step."""
        return len(self.updates) + 16 * len(self.rows)


def _colours(pattern: Any) -> np.ndarray:
    """A greedy colouring of the columns, those with the most conflicts first. Each takes the lowest free colour."""
    conflicts = (pattern.T @ pattern).tocsr()
    colours = np.full(pattern.shape[1], -1)
    for column in np.argsort(-np.diff(conflicts.indptr), kind="stable"):
        taken = colours[conflicts.indices[conflicts.indptr[column] : conflicts.indptr[column + 1]]]
        colours[column] = np.argmin(np.bincount(taken[taken >= 0], minlength=len(taken) + taken.max() + 2) > 0)
    return colours


def _eliminate(pattern: Any, budget: float) -> list[tuple[int, np.ndarray, np.ndarray]] | None:
    """Markowitz's order: each pivot with the rows below it and the columns beside it. None if it passes the budget.

    The next pivot is the one with the fewest updates: the number of other entries in its row, times that in its column.
    H. M. Markowitz, The elimination form of the inverse and its application to linear programming, Management Science
    3, 255 (1957).
    """
    by_row, by_column = ([set(line) - {i} for i, line in enumerate(side.tolil().rows)] for side in (pattern, pattern.T))

    def cost(k: int) -> int:
        return len(by_row[k]) * len(by_column[k])

    queue = sorted((cost(k), k) for k in range(len(by_row)))
    done, steps = set(), []
    while queue:
        updates, k = heapq.heappop(queue)
        if k in done or updates != cost(k):  # an entry of the queue that a later one has replaced
            continue
        budget -= updates
        if budget < 0:
            return None
        done.add(k)
        below, beside = by_column[k], by_row[k]
        for lines, members, crossing in [(by_row, below, beside), (by_column, beside, below)]:
            for i in members:
                lines[i] |= crossing
                lines[i] -= {i, k}
        for i in below | beside:
            heapq.heappush(queue, (cost(i), i))
        steps.append((k, np.array(sorted(below), int), np.array(sorted(beside), int)))
    return steps


@functools.lru_cache(maxsize=16)
def _analysed(size: int, indptr: bytes, indices: bytes, budget: float) -> Sparsity | None:
    """`analysed`, on the bytes of a CSR pattern, which can be a key of the cache."""
    from scipy import sparse

    entries = np.frombuffer(indices, np.int64)
    pattern = sparse.csr_array((np.ones(len(entries), bool), entries, np.frombuffer(indptr, np.int64)), (size, size))
    steps = _eliminate(pattern, min(budget, _MOST_UPDATES))
    if steps is None:
        return None
    # An entry's key is `row * size + column`. After the diagonal come L in the order of elimination, and U in reverse.
    keys = [np.arange(size) * (size + 1), *(below * size + k for k, below, _ in steps)]
    keys = np.concatenate([*keys, *(k * size + beside for k, _, beside in reversed(steps))])
    order = np.argsort(keys)
    ordered = keys[order]

    def place(rows: np.ndarray | int, columns: np.ndarray | int) -> np.ndarray:
        return order[np.searchsorted(ordered, rows * size + columns)].astype(np.int32)

    blocks = []
    for k, below, beside in steps:
        i, j = below[:, None], beside
        updates = np.broadcast_arrays(place(i, j), place(i, k), place(k, j), np.int32(k))
        blocks.append(np.stack(updates, -1).reshape(-1, 4))
    rows, columns = np.divmod(keys, size)
    original = np.isin(keys, np.repeat(np.arange(size), np.diff(pattern.indptr)) * size + entries)
    return Sparsity(
        rows.astype(np.int32), columns.astype(np.int32), original, _colours(pattern), np.concatenate(blocks)
    )


def analysed(pattern: Any, budget: float) -> Sparsity | None:
    """The symbolic LU of a SciPy sparse pattern with its diagonal, or None if that takes more than `budget` updates."""
    pattern = pattern.tocsr().sorted_indices()
    return _analysed(
        pattern.shape[0], *(x.astype(np.int64).tobytes() for x in (pattern.indptr, pattern.indices)), budget
    )


@functools.lru_cache(maxsize=16)
def in_rounds(sparsity: Sparsity) -> Sparsity:
    """The same factors, to be worked out by vector updates."""
    rows, columns = sparsity.rows[sparsity.size :], sparsity.columns[sparsity.size :]
    rounds = rounds_of(sparsity.updates[:, 0], sparsity.updates[:, 1:]), rounds_of(rows, columns[:, None])
    return dataclasses.replace(sparsity, rounds=rounds)


def _subtract(
    values: Array, table: np.ndarray, term: Callable[..., Array], rounds: np.ndarray | None, backwards: bool = False
) -> Array:
    """For each row `(target, *sources)` of the table, `values[target] -= term(get, values, number, *sources)`."""
    if rounds is None:

        def update(values: Array, number: Array, target: Array, *sources: Array) -> Array:
            return write(values, target, read(values, target) - term(read, values, number, *sources))

        return each_row(table, update, values, backwards=backwards)

    def get(array: Array, places: Array) -> Array:
        return array.at[places].get(mode="clip", wrap_negative_indices=False)

    def update_many(values: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        numbers, (targets, *sources) = row
        terms = term(get, values, numbers, *sources)
        return values.at[targets].add(-terms, mode="drop", wrap_negative_indices=False), None

    if not len(table):
        return values
    padded = np.vstack([table, np.full(table.shape[1], len(values), table.dtype)])
    rows = jnp.asarray(rounds), jnp.asarray(padded[rounds].swapaxes(1, 2))
    return lax.scan(update_many, values, rows, reverse=backwards)[0]


def factorise(sparsity: Sparsity, entries: Array, least: Array) -> Factors:
    """`entries` follow the rows and columns of `sparsity`. A pivot is bad if it is smaller than `least` for its row."""
    size, (to_factorise, to_solve) = sparsity.size, sparsity.rounds or (None, None)

    def eliminated(get: Callable[..., Array], a: Array, _: Array, left: Array, right: Array, pivot: Array) -> Array:
        return get(a, left) * get(a, right) / get(a, pivot)

    factors = _subtract(entries, sparsity.updates, eliminated, to_factorise)
    inverse = 1 / factors[:size]
    # With each column divided by its pivot, both triangles have a unit diagonal, and one loop solves with both.
    weights = factors[size:] * inverse.at[sparsity.columns[size:]].get(mode="promise_in_bounds")
    pairs = np.stack([sparsity.rows[size:], sparsity.columns[size:]], axis=1)

    def substituted(get: Callable[..., Array], x: Array, number: Array, j: Array) -> Array:
        return get(weights, number) * get(x, j)

    return Factors(
        lambda b: inverse * _subtract(b, pairs, substituted, to_solve),
        lambda b: _subtract(inverse * b, pairs[:, ::-1].copy(), substituted, to_solve, backwards=True),
        jnp.all(jnp.abs(factors[:size]) > jnp.maximum(least, 1e-15 * jnp.abs(entries[:size]))),
    )
