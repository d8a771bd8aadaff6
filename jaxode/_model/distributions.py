"""Distributions of observations."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .parameters import as_float

LOG_2PI = math.log(2 * math.pi)


class Moments(NamedTuple):
    """A Gaussian observation, on the scale on which it is normal."""

    residual: Array
    variance: Array  # in the residual's shape, or with one more axis for a covariance matrix
    log_jacobian: Array  # of the change to that scale, in the residual's shape


class Distribution(eqx.Module):
    """Independent observations, one for each element of the broadcast attributes."""

    @abc.abstractmethod
    def log_prob(self, value: ArrayLike) -> Array: ...

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> Array: ...

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(self)))


class Gaussian(Distribution):
    """A distribution that is normal on some scale, as the first-order estimators need."""

    @abc.abstractmethod
    def moments(self, value: ArrayLike) -> Moments: ...


class Normal(Gaussian):
    """The normal distribution with the given mean and standard deviation."""

    mean: Array = eqx.field(converter=as_float)
    sd: Array = eqx.field(converter=as_float)

    def log_prob(self, value: ArrayLike) -> Array:
        return _normal_log_prob(self.moments(value))

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.mean + self.sd * jax.random.normal(key, self.shape)

    def moments(self, value: ArrayLike) -> Moments:
        residual, variance = jnp.broadcast_arrays(value - self.mean, self.sd**2)
        return Moments(residual, variance, jnp.zeros_like(residual))


def _normal_log_prob(moments: Moments) -> Array:
    return moments.log_jacobian - 0.5 * (moments.residual**2 / moments.variance + jnp.log(moments.variance) + LOG_2PI)


def prediction(distribution: Any) -> Array:
    """The value that stands for a distribution: its mean, or for a plain array the array itself."""
    if eqx.is_array_like(distribution):
        return as_float(distribution)
    if not hasattr(distribution, "mean"):
        raise TypeError(
            f"`observe` must return a distribution with `mean` and `log_prob`, or a dict of them, not {distribution!r}."
        )
    mean = distribution.mean
    mean = as_float(mean() if callable(mean) else mean)
    return jnp.broadcast_to(mean, distribution.shape) if isinstance(distribution, Distribution) else mean
