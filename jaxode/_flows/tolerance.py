"""The error that a step may make in each state.

With an explicit `atol` it is the usual `atol + rtol * |y|`. Without one, nothing may depend on the states' units, and

    atol_i = 1e-5 * rtol * size_i,

where `size_i` is the largest magnitude that state i has had. A state that starts from zero has none yet, and cannot be
followed in relative terms: the relative error of a step from zero on `t**6` is the same for every step size. Such a
state is given an *assumed* size. The errors that only this assumption allowed are noted, and if they turn out to matter
beside the size that the state really reached, the solve is repeated with that size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.trees import frozen
from .field import Probed, Vector
from .options import Options

# A state keeps its relative accuracy down to this fraction of its size. At the default `rtol`, `atol` is then 1e-12
# of the size, which leaves a margin of four decades over rounding.
_TAIL = 1e-5

# An assumed size may be this much too large: the errors that it allows are then a tenth of `rtol` times the true size.
_OVERESTIMATE = 0.1 / _TAIL

# No size counts as smaller than this fraction of the largest, or the tip of a front would be followed to underflow.
_RANGE = 1e-30


class Sizes(NamedTuple):
    """What stands in for `atol`. None of it has a derivative. With only a `floor`, that stays as it is."""

    assumed: Vector | None
    floor: Vector  # the absolute tolerance of the next step
    # The largest magnitudes so far: of the state, of the probe, and of an error that its own size did not allow.
    # They are one array, because each that a loop carries adds to the time to compile.
    largest: Float[Array, "3 n"] | None

    @classmethod
    def start(cls, assumed: Vector, options: Options) -> "Sizes":
        floor = jnp.where(options.atol > 0, options.atol, _TAIL * options.relative * assumed)
        return cls(assumed, floor, jnp.zeros((3, len(assumed))))


def absolute(options: Options, sizes: Sizes | None) -> Array:
    return options.atol if sizes is None else sizes.floor


def tolerance(options: Options, sizes: Sizes | None, before: Vector, after: Vector) -> Vector:
    return absolute(options, sizes) + options.rtol * frozen(jnp.maximum(jnp.abs(before), jnp.abs(after)))


def typical(options: Options, sizes: Sizes | None, y: Vector) -> Vector:
    """A positive magnitude for each state: its own, unless that is negligible."""
    return tolerance(options, sizes, y, y) / options.relative


def after_step(sizes: Sizes, before: Vector, after: Probed, error: Vector, accept: Array, options: Options) -> Sizes:
    """With what a step shows, if it is accepted."""
    if sizes.largest is None or sizes.assumed is None:
        return sizes
    magnitude = jnp.maximum(jnp.abs(before), jnp.abs(after.state))
    excess = jnp.abs(error) - options.relative * (magnitude + _TAIL * sizes.largest[0])
    largest = jnp.maximum(sizes.largest, jnp.where(accept, jnp.stack([magnitude, jnp.abs(after.probe), excess]), 0.0))
    peak, probe_peak, _ = largest
    past_peak = (jnp.abs(after.state) < peak) & (_OVERESTIMATE * peak > sizes.assumed)
    size = jnp.where(past_peak, peak, jnp.maximum(peak, sizes.assumed))
    # A state may be the difference of two equal fluxes, and so mere rounding. The probe unbalances them by their own
    # size, so it shows how large that rounding is.
    floor = _TAIL * options.relative * size + 5 * jnp.finfo(size.dtype).eps * probe_peak
    return Sizes(sizes.assumed, jnp.where(options.atol > 0, options.atol, floor), largest)


def revised(sizes: Sizes, options: Options) -> tuple[Array, Vector]:
    """Whether a finished solve assumed too much, and the sizes to assume in the next."""
    assert sizes.largest is not None and sizes.assumed is not None
    peak, _, excess = sizes.largest
    reached = jnp.maximum(peak, _RANGE * jnp.max(peak))
    inaccurate = (excess > _OVERESTIMATE * _TAIL * options.relative * reached) & (options.atol == 0)
    overestimated = (peak > 0) & (sizes.assumed > _OVERESTIMATE * reached)
    wanted = jnp.any(inaccurate) & jnp.any(overestimated)
    # A tighter tolerance than the check demands would only spend steps on the first rise from zero.
    return wanted, jnp.where(wanted & overestimated, 0.1 * _OVERESTIMATE * reached, sizes.assumed)
