"""The optima of scalings, offsets and noise levels within their bounds, for many groups of measurements at once.

Without bounds these are the formulas of Loos, Krause and Hasenauer (Bioinformatics 34:4266, 2018), and for a scaling
with an offset those of Schmiester, Schälte, Fröhlich, Hasenauer and Weindl (Bioinformatics 36:594, 2020).

Each measurement has a row, which is divided by the known part of its noise. `group` has the index of each row's group,
and for a row in none the number of groups. What the data leave open keeps its present value. All results have the
derivatives of the optimum, and none is NaN in a degenerate group.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._core.trees import stop_gradient

Rows = Float[Array, " rows"]
ByGroup = Float[Array, " groups"]

# A column counts as a multiple of another if what is left of it is this small, which is about a thousand roundings.
_COLLINEAR = 2e-13


class Unknown(NamedTuple):
    """One parameter of each group."""

    present: ByGroup
    lower: ByGroup
    upper: ByGroup

    def clip(self, value: ByGroup) -> ByGroup:
        return jnp.where(value <= self.lower, self.lower, jnp.where(value >= self.upper, self.upper, value))

    def edges(self) -> list[ByGroup]:
        """Both bounds, with the present value for one that is infinite."""
        return [jnp.where(jnp.isfinite(bound), bound, self.clip(self.present)) for bound in (self.lower, self.upper)]


class Grouping(NamedTuple):
    group: Int[Array, " rows"]
    size: int  # the number of groups

    def sum(self, rows: Rows) -> ByGroup:
        return jax.ops.segment_sum(rows, self.group, self.size)

    def largest(self, rows: Rows) -> ByGroup:
        """In size, and without a derivative."""
        return jnp.maximum(jax.ops.segment_max(jnp.abs(stop_gradient(rows)), self.group, self.size), 0.0)

    def spread(self, values: ByGroup) -> Rows:
        """The value of each row's group, and zero for a row in none."""
        return jnp.append(values, 0.0)[self.group]


def _coefficient(grouping: Grouping, target: Rows, column: Rows, otherwise: ByGroup) -> ByGroup:
    """`column' target / column' column`. The column is scaled first, since its square may underflow."""
    size = grouping.largest(column)
    determined = size > 0
    size = jnp.where(determined, size, 1.0)
    unit = column * grouping.spread(1 / size)
    ratio = grouping.sum(unit * target) / jnp.where(determined, grouping.sum(unit**2), 1.0)
    return jnp.where(determined, ratio / size, otherwise)


def least_squares(grouping: Grouping, target: Rows, column: Rows, unknown: Unknown) -> ByGroup:
    """The `u` that minimises `sum (target - u column)^2`. That is convex, so a bound only clips the result."""
    return unknown.clip(_coefficient(grouping, target, column, unknown.present))


def least_squares_of_two(
    grouping: Grouping, target: Rows, columns: tuple[Rows, Rows], unknowns: tuple[Unknown, Unknown]
) -> tuple[ByGroup, ByGroup]:
    """The `u` and `v` that minimise `sum (target - u first - v second)^2` over their box.

    Without bounds, `u` is the coefficient of the part of `first` that is orthogonal to `second`. If that optimum is
    outside the box, the one within it lies on an edge, where one unknown is left. So it is the best of five points.
    """
    (first, second), (u, v) = columns, unknowns

    def with_best_v(at: ByGroup) -> tuple[ByGroup, ByGroup]:
        return at, least_squares(grouping, target - grouping.spread(at) * first, second, v)

    def with_best_u(at: ByGroup) -> tuple[ByGroup, ByGroup]:
        return least_squares(grouping, target - grouping.spread(at) * second, first, u), at

    def orthogonal(rows: Rows) -> Rows:
        return rows - grouping.spread(_coefficient(grouping, rows, second, jnp.zeros(grouping.size))) * second

    def squares(at_u: ByGroup, at_v: ByGroup) -> ByGroup:
        return grouping.sum((target - grouping.spread(at_u) * first - grouping.spread(at_v) * second) ** 2)

    rest = orthogonal(first)
    is_independent = grouping.largest(rest) > _COLLINEAR * grouping.largest(first)
    rest = jnp.where(grouping.spread(is_independent) > 0, rest, 0.0)
    inside = jnp.stack(with_best_v(least_squares(grouping, orthogonal(target), rest, u)))
    on_edges = [
        jnp.stack(jax.vmap(solve)(jnp.stack(held.edges())), axis=1)
        for solve, held in [(with_best_v, u), (with_best_u, v)]
    ]
    points = jnp.concatenate([inside[None], *on_edges])
    best = jnp.nanargmin(jax.vmap(squares)(*stop_gradient((points[:, 0], points[:, 1]))), axis=0)
    chosen = jnp.take_along_axis(points, best[None, None], axis=0)[0]
    return chosen[0], chosen[1]


def least_deviations(grouping: Grouping, target: Rows, column: Rows, unknown: Unknown) -> ByGroup:
    """The `u` that minimises `sum |target - u column|`: the median of `target / column`, weighted by `|column|`."""
    weight = jnp.abs(stop_gradient(column))
    total = grouping.sum(weight)
    share = weight * grouping.spread(1 / jnp.where(total > 0, total, 1.0))
    order = jnp.lexsort((stop_gradient(target / jnp.where(weight > 0, column, 1.0)), grouping.group))
    group, passed = grouping.group[order], jnp.cumsum(share[order])
    passed -= jnp.append(jax.ops.segment_min(passed - share[order], group, grouping.size), 0.0)[group]
    last = len(order) - 1
    places = jnp.where((passed >= 0.5) & (share[order] > 0), jnp.arange(len(order)), last)
    median = order[jnp.minimum(jax.ops.segment_min(places, group, grouping.size), last)]
    ratio = target[median] / jnp.where(total > 0, column[median], 1.0)
    return unknown.clip(jnp.where(total > 0, ratio, unknown.present))


def noise_level(grouping: Grouping, residual: Rows, laplace: Array, unknown: Unknown) -> ByGroup:
    """The `s` that minimises `n log s + Q / (2 s^2) + A / s`, which has no other stationary point.

    Of the `n` residuals, `Q` sums the squares of those with normal noise, and `A` the sizes of those with Laplace
    noise. With `q = Q / n` and `a = A / n`, it is `s = (a + sqrt(a^2 + 4 q)) / 2`: the root of `q`, or `a`, if all have
    one family.
    """
    count = grouping.sum(jnp.ones_like(residual))
    squares = grouping.sum(jnp.where(laplace, 0.0, residual**2)) / jnp.maximum(count, 1)
    sizes = grouping.sum(jnp.where(laplace, jnp.abs(residual), 0.0)) / jnp.maximum(count, 1)
    discriminant = sizes**2 + 4 * squares
    root = jnp.where(discriminant > 0, jnp.sqrt(jnp.where(discriminant > 0, discriminant, 1.0)), 0.0)
    return unknown.clip(jnp.where(count > 0, (sizes + root) / 2, unknown.present))
