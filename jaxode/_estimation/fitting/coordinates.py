"""The numbers that an optimiser moves, and the parameters that they stand for.

A positive parameter moves on the log scale, and any other in units of its starting value. In a block of `Omega`, the
covariances move as partial correlations, so that the matrix stays positive definite.

Values and bounds may be traced. Which elements are free, and which form blocks, is always known.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._core.matrices import cholesky
from ..._core.trees import is_traced, select_leaves
from ..._model.omega import Omega, blocks_of
from ..._model.parameters import Leaf, elements_named, parameters
from ..._model.population import Target
from ..optimisers.namespace import Mask, Matrix, Vector, expand, namespace

Bounds = Mapping[str, tuple[ArrayLike | None, ArrayLike | None]]

# The slope by a partial correlation `z` has a rounding error of about `eps / (1 - z)^2`, which is 1e-4 at the first.
_SINGULAR_CORRELATION, _STARTING_CORRELATION = 1 - 1e-6, 0.9


class _Block(NamedTuple):
    """The places of a block's entries among all elements."""

    variances: np.ndarray
    covariances: np.ndarray

    def covariance_mask(self, elements: int) -> np.ndarray:
        return np.isin(np.arange(elements), self.covariances)


def _correlations(angles: np.ndarray | Array, size: int, xp: ModuleType) -> np.ndarray | Array:
    """The correlations below the diagonal, from the inverse tanh of the partial correlations.

    With the partial correlations `z`, the Cholesky factor of the correlation matrix has rows of unit length,

        L[i, j] = z[i, j] sqrt(1 - L[i, 0]^2 - ... - L[i, j - 1]^2),        with z[i, i] = 1.

    Any `z` within (-1, 1) give a positive definite `L L'` (Lewandowski, Kurowicka and Joe, 2009).
    """
    partial = xp.tanh(angles)
    rows, taken = [], 0
    for i in range(size):
        row, rest = [], 1.0
        for j in range(i):
            row.append(partial[taken + j] * rest**0.5)
            rest = rest * (1 - partial[taken + j] ** 2)
        rows.append([*row, rest**0.5])
        taken += i
    correlations = []
    for i in range(size):
        for j in range(i):
            correlations.append(sum(a * b for a, b in zip(rows[i], rows[j], strict=False)))
    return xp.stack(correlations)


def _angles(variances: Vector, covariances: Vector) -> Vector:
    """The inverse of `_correlations`, from the entries of a covariance matrix."""
    xp, size = namespace(variances, covariances), len(variances)
    below = np.tril_indices(size, -1)
    triangle = expand(np.tri(size, k=-1, dtype=bool).ravel(), covariances, 0.0).reshape(size, size)
    # Rounding can deny a Cholesky factor to a matrix that is only just positive definite.
    matrix = xp.diag(variances) + (triangle + triangle.T) * (1 - 100 * np.finfo(triangle.dtype).eps)
    root = np.linalg.cholesky(matrix) if xp is np else cholesky(matrix)
    root = root / xp.sqrt(variances)[:, None]
    return xp.arctanh(root[below] / xp.sqrt((1 - xp.cumsum(root**2, axis=1) + root**2)[below]))


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Coordinates:
    """All arrays here have an entry for each element of each parameter, fixed ones too."""

    template: Target
    values: Vector
    lower: Vector
    upper: Vector
    logarithmic: Mask
    scale: Vector
    labels: list[str]
    free: np.ndarray
    blocks: list[_Block]

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        blocks = tuple(tuple(tuple(part.tolist()) for part in block) for block in self.blocks)
        arrays = self.template, self.values, self.lower, self.upper, self.logarithmic, self.scale
        return arrays, (tuple(self.labels), tuple(self.free.tolist()), blocks)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], arrays: Sequence[Any]) -> "Coordinates":
        labels, free, blocks = static
        known: list[Any] = [list(labels), np.array(free, bool), [_Block(*map(np.array, block)) for block in blocks]]
        return cls(*arrays, *known)

    @functools.cached_property
    def leaves(self) -> list[Leaf]:
        return parameters(self.template)

    @property
    def names(self) -> list[str]:
        """The labels of the free elements, which the coordinates follow."""
        return [label for label, free in zip(self.labels, self.free, strict=True) if free]

    @property
    def free_leaves(self) -> list[Leaf]:
        """The leaves with a free element."""
        return [leaf for leaf, part in zip(self.leaves, self._split(self.free), strict=True) if part.any()]

    @property
    def in_free_leaves(self) -> np.ndarray:
        """Which elements belong to `free_leaves`."""
        return np.concatenate([np.full(part.size, part.any()) for part in self._split(self.free)])

    @property
    def is_correlation(self) -> np.ndarray:
        """Which elements move as partial correlations."""
        return np.isin(np.arange(len(self.free)), [i for block in self.blocks for i in block.covariances])

    @property
    def saturating(self) -> Mask:
        """The coordinates whose parameter levels off as they run out: logarithms and partial correlations."""
        return (self.logarithmic | self.is_correlation)[self.free]

    @property
    def starts_outside(self) -> Mask:
        """Which elements start at no finite value, or are free and start outside their bounds."""
        outside = (self.values < self.lower) | (self.values > self.upper)
        return ~namespace(self.values).isfinite(self.values) | (outside & self.free)

    def _split(self, elements: np.ndarray | Array) -> list[np.ndarray | Array]:
        ends = np.cumsum([0, *(np.size(leaf.value) for leaf in self.leaves)])
        return [elements[ends[i] : ends[i + 1]].reshape(np.shape(leaf.value)) for i, leaf in enumerate(self.leaves)]

    def box(self) -> tuple[Vector, Vector]:
        """The lower and the upper bounds of the coordinates."""
        xp = namespace(self.scale)
        with np.errstate(divide="ignore", invalid="ignore"):
            lower, upper = (xp.where(self.logarithmic, xp.log(b), b / self.scale) for b in (self.lower, self.upper))
        return lower[self.free], upper[self.free]

    def encode(self, values: Vector) -> Vector:
        """The coordinates, from all elements on the natural scale."""
        xp = namespace(values, self.scale)
        x = xp.where(self.logarithmic, xp.log(xp.where(self.logarithmic, values, 1.0)), values / self.scale)
        for block in self.blocks:
            x = expand(block.covariance_mask(len(x)), _angles(values[block.variances], values[block.covariances]), x)
        return xp.clip(x[self.free], *self.box())

    def start(self, iterations: ArrayLike) -> Vector:
        """Where a search of so many iterations begins: at `values`, but with no block of `Omega` singular."""
        x = self.encode(self.values)
        xp = namespace(x, iterations)
        is_singular = self.is_correlation[self.free] & (xp.abs(x) > np.arctanh(_SINGULAR_CORRELATION))
        return xp.where(is_singular & (xp.asarray(iterations) > 0), xp.sign(x) * np.arctanh(_STARTING_CORRELATION), x)

    def transform(self, x: Vector) -> Vector:
        """All elements on the natural scale, as a smooth function of the coordinates."""
        xp = namespace(x, self.scale)
        scattered = expand(self.free, x, 0.0)  # the coordinates at the places of the free elements
        values = xp.where(self.logarithmic, xp.exp(xp.where(self.logarithmic, scattered, 0.0)), scattered * self.scale)
        values = xp.where(self.free, values, self.values)
        for block in self.blocks:
            sd = values[block.variances] ** 0.5
            rows, columns = np.tril_indices(len(sd), -1)
            entries = _correlations(scattered[block.covariances], len(sd), xp) * sd[rows] * sd[columns]
            values = expand(block.covariance_mask(len(values)), entries, values)
        return values

    def decode(self, x: Vector) -> Vector:
        """`transform`, kept within the bounds, which `exp(log(bound))` may miss by a rounding error."""
        values = self.transform(x)
        xp, (low, high) = namespace(values), self.box()
        lower, upper = self.lower[self.free], self.upper[self.free]
        inside = xp.where(x >= high, upper, xp.clip(values[self.free], lower, upper))
        return expand(self.free, xp.where(x <= low, lower, inside), values)

    def _derivatives_by(self, chosen: np.ndarray, x: Vector) -> Matrix:
        """A row for each of the `chosen` coordinates, with the derivatives of all elements by it."""
        units = (np.flatnonzero(chosen)[:, None] == np.arange(len(x))).astype(x.dtype)
        if is_traced((x, self.scale)):
            return jax.vmap(lambda unit: jax.jvp(self.transform, (x,), (unit,))[1])(units)
        # The complex-step derivative `Im f(x + i h) / h` subtracts nothing, so with a tiny `h` it is exact to rounding.
        return np.array([self.transform(x + 1e-30j * unit).imag * 1e30 for unit in units])

    def chain_rule(self, x: Vector, gradients: Vector | Matrix) -> Vector | Matrix:
        """Turn derivatives by all elements, on the last axis, into derivatives by the coordinates."""
        xp = namespace(x, gradients, self.scale)
        factors = xp.broadcast_to(xp.where(self.logarithmic, self.decode(x), self.scale), gradients.shape)
        result = (gradients * factors)[..., self.free]
        coupled = np.isin(np.flatnonzero(self.free), [i for block in self.blocks for part in block for i in part])
        if not coupled.any():
            return result
        return expand(coupled, gradients @ self._derivatives_by(coupled, x).T, result)

    def jacobian(self, x: Vector) -> Matrix:
        """Of the free elements by the coordinates."""
        return self.chain_rule(x, np.eye(len(self.free))[self.free])

    def target(self, values: np.ndarray | Array) -> Target:
        """The model or population with these values of all elements."""
        parts = [part.astype(leaf.value.dtype) for part, leaf in zip(self._split(values), self.leaves, strict=True)]
        return select_leaves(self.template, [leaf.position for leaf in self.leaves])[1](parts)


def _omega_blocks(leaves: list[Leaf]) -> list[_Block]:
    """The blocks of more than one effect. In `leaves`, the covariances of an `Omega` follow its variances."""
    starts = np.cumsum([0, *(np.size(leaf.value) for leaf in leaves)])
    blocks = []
    for i, leaf in enumerate(leaves):
        if isinstance(leaf.owner, Omega) and leaf.name.endswith(".variances"):
            diagonal, below = starts[i], starts[i + 1]
            for size in map(len, blocks_of(leaf.owner)):
                pairs = size * (size - 1) // 2
                if pairs:
                    blocks.append(_Block(diagonal + np.arange(size), below + np.arange(pairs)))
                diagonal, below = diagonal + size, below + pairs
    return blocks


def _bounds_of(leaves: list[Leaf], labels: list[str], given: Bounds) -> tuple[Vector, Vector]:
    """The lower and the upper bound of each element: the `given` one, or else the declared one."""

    def replaced(bounds: Vector, chosen: np.ndarray, bound: ArrayLike | None) -> Vector:
        if bound is None:
            return bounds
        xp = namespace(bound)
        return expand(chosen, xp.broadcast_to(xp.asarray(bound, float), (int(chosen.sum()),)), bounds)

    declared = [leaf.bounds() for leaf in leaves]
    lower = np.concatenate([low for low, _ in declared]).astype(float)
    upper = np.concatenate([high for _, high in declared]).astype(float)
    for name, (low, high) in given.items():
        chosen = elements_named(name, leaves, labels)
        lower, upper = replaced(lower, chosen, low), replaced(upper, chosen, high)
    return lower, upper


def _has_two_bounds(leaves: list[Leaf], labels: list[str], given: Bounds) -> np.ndarray:
    """Which elements have a finite bound on both sides. A traced bound counts as finite."""
    known: Any = {name: [0.0 if is_traced(bound) else bound for bound in pair] for name, pair in given.items()}
    lower, upper = _bounds_of(leaves, labels, known)
    return np.isfinite(upper - lower)


def _starting_values(leaves: list[Leaf], free: np.ndarray, lower: Vector, upper: Vector) -> Vector:
    """A start that misses its bound by a rounding error is put on it."""
    xp = namespace([leaf.value for leaf in leaves], lower, upper)
    values = xp.concatenate([xp.asarray(leaf.value, float).ravel() for leaf in leaves])
    rounding = np.concatenate([np.full(np.size(leaf.value), float(np.finfo(leaf.value.dtype).eps)) for leaf in leaves])
    nearest = xp.clip(values, lower, upper)
    return xp.where((xp.abs(values - nearest) <= (1e-12 + rounding) * xp.abs(nearest)) & free, nearest, values)


@np.errstate(invalid="ignore")
def coordinates_of(target: Target, fixed: Sequence[str], bounds: Bounds) -> Coordinates:
    """A start outside its bounds is refused, unless it is traced: the caller must then look at `starts_outside`."""
    leaves = parameters(target)
    if not leaves:
        raise ValueError(f"{type(target).__name__} has no parameters. Declare them with `jaxode.param`.")
    elements = [element for leaf in leaves for element in leaf.elements()]
    labels = [label for label, _ in elements]
    free = ~np.array([is_fixed for _, is_fixed in elements], bool)
    if isinstance(fixed, str):
        fixed = [fixed]
    for name in fixed:
        free &= ~elements_named(name, leaves, labels)
    lower, upper = _bounds_of(leaves, labels, bounds)
    values = _starting_values(leaves, free, lower, upper)
    xp = namespace(values)

    scale = xp.where(values == 0, 1.0, xp.abs(values))
    # Weights and effects that start near zero still have about unit size.
    least = xp.where(xp.isfinite(upper - lower), 0.01 * xp.minimum(upper - lower, 100.0), 1.0)
    scale = xp.maximum(scale, least)
    blocks, bounded = [], _has_two_bounds(leaves, labels, bounds)
    for block in _omega_blocks(leaves):
        inside = block.covariance_mask(len(labels))
        # A single covariance cannot be fixed or bounded in terms of partial correlations.
        if free[inside].all() and not bounded[inside].any():
            blocks.append(block)
            scale = xp.where(inside, 1.0, scale)
        else:
            sd = xp.sqrt(values[block.variances])
            rows, columns = np.tril_indices(len(sd), -1)
            scale = expand(inside, sd[rows] * sd[columns], scale)
    linear = (values <= 0) | (lower < 0) | np.concatenate([leaf.linear() for leaf in leaves])
    coordinates = Coordinates(target, values, lower, upper, ~linear, scale, labels, free, blocks)
    if xp is np and coordinates.starts_outside.any():
        i = np.argmax(coordinates.starts_outside)
        raise ValueError(
            f"{labels[i]} starts at {values[i]:g}, outside its bounds ({lower[i]:g}, {upper[i]:g}). Start it inside."
        )
    return coordinates
