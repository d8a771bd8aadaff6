"""The error that a step may make in each state.

With an explicit `atol` it is the usual `atol + rtol * |y|`. Without one, nothing may depend on the states' units, and

    atol_i = 1e-5 * rtol * size_i,

where `size_i` is the largest magnitude that state i has had. A state that starts from zero has none yet, and cannot be
followed in relative terms: the relative error of a step from zero on `t**6` is the same for every step size. Such a
state is given an *assumed* size. The errors that only this assumption allowed are noted, and if they turn out to matter
beside the size that the state really reached, the solve is repeated with that size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.trees import frozen
from .field import Leg, Vector, generic
from .options import Options

# A state keeps its relative accuracy down to this fraction of its size. At the default `rtol`, `atol` is then 1e-12
# of the size, which leaves a margin of four decades over rounding.
_TAIL = 1e-5

# An assumed size may be this much too large: the errors that it allows are then a tenth of `rtol` times the true size.
_OVERESTIMATE = 0.1 / _TAIL

# No size counts as smaller than this fraction of the largest, or the tip of a front would be followed to underflow.
_RANGE = 1e-30


class Sizes(NamedTuple):
    """What stands in for `atol`. None of it has a derivative."""

    peak: Vector
    assumed: Vector
    excused: Vector  # the largest error of a step that only the assumed size allowed
    rounding: Vector  # the rounding error of the right-hand side

    @classmethod
    def start(cls, assumed: Vector) -> "Sizes":
        zero = jnp.zeros_like(assumed)
        return cls(zero, assumed, zero, zero)


def absolute(options: Options, sizes: Sizes | None, magnitude: Vector) -> Vector:
    """The absolute tolerance of states that now have this `magnitude`."""
    if sizes is None:
        return options.atol + jnp.zeros_like(magnitude)
    past_peak = (magnitude < sizes.peak) & (_OVERESTIMATE * sizes.peak > sizes.assumed)
    size = jnp.where(past_peak, sizes.peak, jnp.maximum(sizes.peak, sizes.assumed))
    return jnp.where(options.atol > 0, options.atol, _TAIL * options.relative * size)


def tolerance(options: Options, sizes: Sizes | None, before: Vector, after: Vector) -> Vector:
    magnitude = frozen(jnp.maximum(jnp.abs(before), jnp.abs(after)))
    return absolute(options, sizes, magnitude) + options.rtol * magnitude


def typical(options: Options, sizes: Sizes | None, y: Vector) -> Vector:
    """A positive magnitude for each state: its own, unless that is negligible."""
    return tolerance(options, sizes, y, y) / options.relative


def rounding_error(leg: Leg, s: Array, y: Vector) -> Vector:
    """How much the state's rate of change varies when the state changes in its last digit."""
    last_digit = jnp.finfo(y.dtype).eps * jnp.abs(y) * generic(y.shape, 1)
    change = jnp.abs(jax.jvp(lambda y: leg.rhs(s, y, flat=True), (y,), (last_digit,))[1])
    mass = leg.field.mass
    if mass is not None:
        change = change / jnp.abs(mass.matrix) if mass.matrix.ndim == 1 else jnp.zeros_like(y)
    return jnp.where(jnp.isfinite(change), change, 0.0)


def unavoidable(sizes: Sizes, change: Vector, taken: Array, options: Options) -> Vector:
    """The error of a step in a state that is itself rounding, as the difference of two equal fluxes is.

    The fluxes of a stiff state nearly cancel too, but the solver damps their rounding. So this is allowed only where
    the `change` of the state has fewer than four significant digits.
    """
    noise = sizes.rounding * taken
    return jnp.where((jnp.abs(change) < 3e3 * noise) & (options.atol == 0), 4 * noise, 0.0)


def after_step(sizes: Sizes, magnitude: Vector, error: Vector, noise: Vector, options: Options) -> Sizes:
    """With an accepted step in which the states reached this `magnitude`."""
    peak = jnp.maximum(sizes.peak, magnitude)
    excess = jnp.abs(error) - options.relative * (magnitude + _TAIL * peak) - noise
    return sizes._replace(peak=peak, excused=jnp.maximum(sizes.excused, excess))


def revised(sizes: Sizes, options: Options) -> tuple[Array, Sizes]:
    """Whether a finished solve assumed too much, and the sizes with which to repeat it."""
    reached = jnp.maximum(sizes.peak, _RANGE * jnp.max(sizes.peak))
    too_large = (sizes.excused > _OVERESTIMATE * _TAIL * options.relative * reached) & (sizes.assumed > 10 * reached)
    return jnp.any(too_large & (options.atol == 0)), Sizes.start(jnp.where(sizes.peak > 0, reached, sizes.assumed))
