"""Curvature of Gaussian log-densities from first derivatives alone."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.distributions import Moments


def _gram(left: Array, right: Array) -> Array:
    left, right = left.reshape(len(left), -1), right.reshape(len(right), -1)
    return jnp.sum(left[:, None] * right[None], axis=-1) if len(left) <= 16 else left @ right.T


def _of_one(part: Moments, slopes: Moments, expected: bool) -> Array:
    precision, shift = part.precision()[0][None], slopes.residual
    if not part.correlated:
        relative = transposed = precision * slopes.variance
        shift = shift if expected else shift - part.residual[None] * relative
        weighted = precision * shift
    else:
        relative = jnp.sum(precision[..., None] * slopes.variance[..., None, :, :], axis=-2)
        transposed = jnp.swapaxes(relative, -1, -2)
        shift = shift if expected else shift - jnp.sum(part.residual[None, ..., None] * relative, axis=-2)
        weighted = jnp.sum(precision * shift[..., None, :], axis=-1)
    return _gram(shift, weighted) + (0.5 if expected else -0.5) * _gram(relative, transposed)


def information(parts: list[Moments], slopes: list[Moments], *, expected: bool = True) -> Float[Array, "k k"]:
    """The Fisher information along the directions on the first axis of `slopes` (Almquist et al., eq. 70).

    Unless `expected`, it is the Hessian without second derivatives of the residuals and variances (their eq. 14).
    """
    matrices = [_of_one(part, slope, expected) for part, slope in zip(parts, slopes, strict=True)]
    return sum(matrices[1:], matrices[0])
