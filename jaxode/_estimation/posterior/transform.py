"""The sampler's unconstrained coordinates `z`, the parameters `p` that they stand for, and the Jacobian between them.

    bounds          p                               dp / dz
    none            scale z                         a constant
    a, or b         a + exp(z), or b - exp(z)       exp(z)
    a and b         a + (b - a) logistic(z)         (b - a) logistic(z) logistic(-z)

In a block of `Omega` with `n` effects, `tanh(z)` are the partial correlations, as in a fit. That of row `i` and column
`j`, counted from zero, adds the factor

    sd[i] sd[j] (1 - tanh(z)^2) ^ ((n - j) / 2)

to the determinant: the standard deviations turn a correlation into a covariance, one power is the slope of `tanh`, and
the rest leads from partial to plain correlations (Lewandowski, Kurowicka and Joe, 2009).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..fitting.coordinates import Coordinates
from ..optimisers.namespace import Vector, expand

_INSIDE = 1e-3  # how far a start that lies on a bound is moved, as a share of the bound's size or of the range


class Transform(NamedTuple):
    """`coordinates` map the free elements, with angles in place of covariances, to all. The rest is by free element."""

    coordinates: Coordinates
    lower: Vector
    upper: Vector
    scale: Vector

    def __call__(self, z: Float[Array, " free"]) -> tuple[Float[Array, " elements"], Float[Array, ""]]:
        """All elements on the natural scale, and the logarithm of the Jacobian determinant, but for a constant."""
        has_lower, has_upper = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        lower, upper = jnp.where(has_lower, self.lower, 0.0), jnp.where(has_upper, self.upper, 0.0)
        has_one, has_both = has_lower ^ has_upper, has_lower & has_upper
        gap = jnp.exp(jnp.where(has_one, z, 0.0))
        # Measured from the nearer bound, a value keeps its digits.
        share = jax.nn.sigmoid(jnp.where(z > 0, -z, z))
        between = jnp.where(z > 0, upper - (upper - lower) * share, lower + (upper - lower) * share)
        x = jnp.where(has_both, between, jnp.where(has_lower, lower + gap, upper - gap))
        x = jnp.where(has_lower | has_upper, x, self.scale * z)
        values = jnp.asarray(self.coordinates.transform(x))
        log_slopes = jnp.where(has_both, _log_logistic_slope(z), jnp.where(has_one, z, 0.0))
        return values, jnp.sum(log_slopes) + self._log_jacobian_of_blocks(z, values)

    def _log_jacobian_of_blocks(self, z: Array, values: Array) -> Array:
        angles, total = jnp.asarray(expand(self.coordinates.free, z, 0.0)), jnp.zeros(())
        for block in self.coordinates.blocks:
            size = len(block.variances)
            _, columns = np.tril_indices(size, -1)
            # 1 - tanh(z)^2 is four times the slope of the logistic function at 2 z.
            total += jnp.sum((size - columns) / 2 * _log_logistic_slope(2 * angles[block.covariances]))
            total += (size - 1) / 2 * jnp.sum(jnp.log(values[block.variances]))
        return total

    @property
    def is_bounded(self) -> np.ndarray:
        """Which coordinates are logarithms, logits or angles, so that one is a large change."""
        coordinates = self.coordinates
        return np.isfinite(self.lower) | np.isfinite(self.upper) | coordinates.is_correlation[coordinates.free]

    @np.errstate(all="ignore")
    def start(self) -> np.ndarray:
        """`z` at the target's values, or just inside a bound that one lies on."""
        x, lower, upper = np.asarray(self.coordinates.start(1)), self.lower, self.upper
        least = _INSIDE * np.minimum(upper - lower, np.where(x == 0, 1.0, np.abs(x)))
        log_below, log_above = (np.log(np.where(gap > 0, gap, least)) for gap in (x - lower, upper - x))
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        kinds = [has_lower & has_upper, has_lower, has_upper]
        return np.select(kinds, [log_below - log_above, log_below, log_above], x / self.scale)


def _log_logistic_slope(z: Array) -> Array:
    return jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)


def transform_of(coordinates: Coordinates, lower: Vector, upper: Vector) -> Transform:
    """From a fit's coordinates, and the bounds of all elements.

    The bound of a covariance is none of a partial correlation. In a block that has one, as in one with a fixed entry,
    the covariances move like other parameters, and a matrix that is not positive definite is rejected.
    """
    free, has_bound = coordinates.free, np.isfinite(lower) | np.isfinite(upper)
    blocks = [block for block in coordinates.blocks if not has_bound[block.covariances].any()]
    for name in np.array(coordinates.labels)[free & (lower >= upper)][:1]:
        raise ValueError(f"The bounds and the prior of {name} leave it one value. Name it in `fixed`.")
    linear = {"logarithmic": np.zeros(len(free), bool), "scale": np.ones(len(free))}
    natural = dataclasses.replace(coordinates, lower=lower, upper=upper, blocks=blocks, **linear)
    return Transform(natural, lower[free], upper[free], coordinates.scale[free])
