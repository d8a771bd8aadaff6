"""The product with a constant sparse matrix, by gathers alone.

JAX transposes a gather into a scatter, which is slow and splits a compiled loop. This primitive's transpose is itself,
with the transposed matrix. Zeros of the matrix are never multiplied, so a NaN spreads only where it belongs.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


@dataclasses.dataclass(frozen=True, eq=False)
class LinearMap:
    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    hot: bool = False  # whether it runs so often that speed matters more than the size of the program

    @classmethod
    def of(cls, rows: Sequence[dict[int, float]], width: int, hot: bool = False) -> "LinearMap":
        """From the nonzero entries of each row, by column."""
        entries = [(i, column, value) for i, row in enumerate(rows) for column, value in row.items() if value]
        table = np.array(entries).reshape(-1, 3)
        return cls((len(rows), width), table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2], hot)

    @functools.cached_property
    def transposed(self) -> "LinearMap":
        return LinearMap((self.shape[1], self.shape[0]), self.columns, self.rows, self.values, self.hot)

    def __call__(self, x: Array) -> Array:
        return linear_map_p.bind(x, matrix=self) if len(self.rows) else jnp.zeros(self.shape[0], x.dtype)


def _product(x: Array, *, matrix: LinearMap) -> Array:
    """Rows are padded to one width. If a few are much longer, they are cut into pieces, which are then summed."""
    order = np.argsort(matrix.rows, kind="stable")
    rows, counts = matrix.rows[order], np.bincount(matrix.rows, minlength=matrix.shape[0])
    place, width = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows], int(counts.max())
    if width > 2 and width * len(counts) > 3 * len(rows) + 128:
        usual = max(2, int(np.median(counts[counts > 0])))
        pieces, piece = np.unique(rows * len(rows) + place // usual, return_inverse=True)
        if (count := len(pieces)) < 0.7 * len(rows):
            cutting = LinearMap((count, matrix.shape[1]), piece, matrix.columns[order], matrix.values[order])
            summing = LinearMap((len(counts), count), pieces // len(rows), np.arange(count), np.ones(count))
            return _product(_product(x, matrix=cutting), matrix=summing)
    columns, values = np.zeros((width, len(counts)), np.uint32), np.zeros((width, len(counts)), x.dtype)
    columns[place, rows], values[place, rows] = matrix.columns[order], matrix.values[order]
    terms, values = x.at[columns].get(mode="promise_in_bounds"), values.reshape(values.shape + (1,) * (x.ndim - 1))
    if np.any(values != 1):
        terms = terms * values if values.all() else jnp.where(values != 0, terms * values, 0.0)
    return terms[0] if width == 1 else jnp.sum(terms, axis=0)


def _lowered(x: Array, *, matrix: LinearMap) -> Array:
    """XLA would fuse what computes `x` into the gather, and so compute an element again for each entry that reads it.

    It does not fuse into a conditional.
    """
    if not matrix.hot:
        return _product(x, matrix=matrix)
    zeros = lambda x: jnp.zeros((matrix.shape[0], *x.shape[1:]), x.dtype)  # noqa: E731
    return lax.cond(lax.optimization_barrier(jnp.asarray(True)), functools.partial(_product, matrix=matrix), zeros, x)


linear_map_p = Primitive("jaxode_linear_map")
linear_map_p.def_impl(_product)
linear_map_p.def_abstract_eval(lambda x, *, matrix: jax.core.ShapedArray((matrix.shape[0], *x.shape[1:]), x.dtype))
ad.deflinear2(linear_map_p, lambda cotangent, _, *, matrix: [linear_map_p.bind(cotangent, matrix=matrix.transposed)])
mlir.register_lowering(linear_map_p, mlir.lower_fun(_lowered, multiple_results=False))


def _batch(values: Sequence[Any], axes: Sequence[int], *, matrix: LinearMap) -> tuple[Array, int]:
    return linear_map_p.bind(jnp.moveaxis(values[0], axes[0], -1), matrix=matrix), values[0].ndim - 1


batching.primitive_batchers[linear_map_p] = _batch
