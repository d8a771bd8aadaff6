"""The covariance matrix of the random effects."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.trees import is_traced
from .parameters import as_float


class Omega(eqx.Module):
    """The covariance matrix of the random effects, which it also names.

    `Omega(cl=0.1, v=0.2)` gives the variances of independent effects. `Omega.full` adds covariances.

    Attributes:
        names: The effects, in the matrix's order.
        variances: The diagonal.
        covariances: The estimated entries below the diagonal, row by row.
    """

    variances: Float[Array, " effects"]
    covariances: Float[Array, " pairs"]
    names: tuple[str, ...] = eqx.field(static=True)
    _blocks: tuple[int, ...] = eqx.field(static=True)  # the sizes of the blocks along the diagonal

    def __init__(self, **variances: ArrayLike) -> None:
        for name, variance in variances.items():
            if jnp.shape(variance) or not (is_traced(variance) or 0 < variance < np.inf):  # pyright: ignore
                raise ValueError(f"The variance of {name!r} must be one positive number, not {variance}.")
        self.variances = as_float(list(variances.values()))
        self.covariances = jnp.zeros(0)
        self.names = tuple(variances)
        self._blocks = (1,) * len(variances)

    @classmethod
    def full(cls, names: Sequence[str], matrix: Any) -> "Omega":
        """Correlated effects, from their symmetric, positive definite covariance matrix."""
        names, matrix = tuple(names), as_float(matrix)
        if matrix.shape != (len(names),) * 2 or len(set(names)) != len(names):
            raise ValueError(
                f"`Omega.full` needs distinct names and a square matrix to match, not {names} and shape {matrix.shape}."
            )
        if not is_traced(matrix) and not (np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0):
            raise ValueError(
                f"The covariance matrix of {', '.join(names)} must be symmetric and positive definite. Give both "
                "triangles, with each covariance smaller than the product of its two standard deviations."
            )
        omega = cls(**dict(zip(names, jnp.diag(matrix), strict=True)))
        return _replace(omega, covariances=matrix[np.tril_indices(len(names), -1)], _blocks=(len(names),))

    @property
    def matrix(self) -> Float[Array, "effects effects"]:
        size = len(self.names)
        entry = np.zeros((size, size), int)
        entry[np.diag_indices(size)] = 1 + np.arange(size)
        for number, (row, column) in enumerate(self.pairs):
            entry[row, column] = entry[column, row] = 1 + size + number
        return jnp.concatenate([jnp.zeros(1), self.variances, self.covariances])[entry]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The row and the column of each covariance."""
        block = np.repeat(np.arange(len(self._blocks)), self._blocks)
        return [(row, column) for row in range(len(block)) for column in range(row) if block[row] == block[column]]

    def element_names(self, path: str) -> list[str]:
        owner, _, field = path.rpartition(".")
        if field == "variances":
            return [f"{owner}[{name}]" for name in self.names]
        return [f"{owner}[{self.names[row]},{self.names[column]}]" for row, column in self.pairs]


def _replace(omega: Omega, **fields: Any) -> Omega:
    result = object.__new__(Omega)
    for name, value in (vars(omega) | fields).items():
        object.__setattr__(result, name, value)
    return result
