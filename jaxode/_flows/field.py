"""The vector field on one interval, and the probe that lets step control see a tangent.

A state at rest has no local error, so steps grow until its derivatives are garbage. Every flow therefore carries one
more vector beside the state: its derivative in a fixed, generic direction of the parameters. This probe is under error
control, and is never itself differentiated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.guards import guarded
from .._core.trees import float_positions, focus, frozen
from .._model.layout import Layout
from .._model.model import Model

Vector = Float[Array, " n"]


@eqx.filter_jit
def _rhs(model: Model, layout: Layout, t: Array, y: Vector, guard: bool) -> Vector:
    """Compiled apart, so that the user's code is not traced again each time a solver calls it."""

    def rhs() -> Vector:
        return layout.flatten(model.rhs(t, layout.unflatten(y)), "rhs")

    return guarded(rhs) if guard else rhs()


class Field(eqx.Module):
    """A model's right-hand side on vectors, with the infusions that are running."""

    model: Model
    inflow: Vector | None
    layout: Layout = eqx.field(static=True)

    def __call__(self, t: Array, y: Vector, *, guard: bool = True) -> Vector:
        change = _rhs(self.model, self.layout, t, y, guard)
        return change if self.inflow is None else change + self.inflow


class Leg(eqx.Module):
    """A field between two times.

    Flows step through fractions `s` of a leg, which have no derivative. Derivatives by the two times are then ordinary
    ones, even where the times are equal.
    """

    field: Field
    t0: Array
    t1: Array

    @property
    def length(self) -> Array:
        return self.t1 - self.t0

    def time(self, s: Any) -> Array:
        return self.t0 + s * self.length

    def slope(self, s: Any, y: Vector) -> Vector:
        """The derivative of the state by time."""
        return self.field(self.time(s), y)


class Probed(NamedTuple):
    state: Vector
    probe: Vector


def generic(shape: tuple[int, ...], seed: int = 0) -> np.ndarray:
    """Fixed numbers of size about one, with no relation among them that a model could share."""
    random = np.random.default_rng(seed)
    return random.uniform(0.5, 1.0, shape) * random.choice([-1.0, 1.0], shape)


def magnitude(value: Array) -> Array:
    """The scale on which a value is perturbed: its own, or one if it is zero."""
    return jnp.where(value == 0, 1.0, jnp.abs(value)).astype(value.dtype)


def along_probe(function: Callable[[Any, Any], Vector], model: Model, y: Any, probe: Any) -> Vector:
    """The derivative of `function(model, y)` in the probe's direction, with zeros where it has none."""
    values, rebuild = focus(frozen(model), float_positions(model))
    direction = [magnitude(x) * generic(x.shape, seed).astype(x.dtype) for seed, x in enumerate(values)]
    change = jax.jvp(lambda x, y: function(rebuild(x), y), (values, y), (direction, probe))[1]
    return jnp.where(jnp.isfinite(change), change, 0.0)


def probe_slope(leg: Leg, s: Any, y: Probed) -> Vector:
    leg = frozen(leg)

    def slope(model: Model, y: Vector) -> Vector:
        return eqx.tree_at(lambda field: field.model, leg.field, model)(leg.time(s), y, guard=False)

    return along_probe(slope, leg.field.model, *y)


def nudged(probe: Vector, scale: Vector) -> Vector:
    """Keep the probe finite, and keep it from coming to rest too, where an unstable step would again go unseen."""
    sane = jnp.abs(probe) < jnp.finfo(probe.dtype).max ** 0.3
    return jnp.where(sane, probe, 0.0) + 0.01 * scale * generic(probe.shape)
