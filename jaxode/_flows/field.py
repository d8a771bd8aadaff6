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

from .._core.trees import float_positions, focus, frozen
from .._model.layout import Layout
from .._model.model import Model

Vector = Float[Array, " n"]


class Field(eqx.Module):
    """A model's right-hand side on vectors, with the infusions that are running."""

    model: Model
    inflow: Vector | None
    layout: Layout = eqx.field(static=True)

    def __call__(self, t: Array, y: Vector) -> Vector:
        change = self.layout.flatten(self.model.rhs(t, self.layout.unflatten(y)), "rhs")
        return change if self.inflow is None else change + self.inflow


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
    change = jax.jvp(lambda x, y: function(rebuild(x), y), (values, frozen(y)), (direction, probe))[1]
    return jnp.where(jnp.isfinite(change), change, 0.0)


def probe_change(field: Field, t: Array, y: Probed) -> Vector:
    field, t = frozen((field, t))
    return along_probe(lambda model, y: eqx.tree_at(lambda f: f.model, field, model)(t, y), field.model, *y)
