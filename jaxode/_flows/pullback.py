"""What every reverse method is given for one leg, and what it accumulates.

The ledger serves the second-order adjoint (Melicher et al., eq. 19-20), which builds the Hessian from forward
sensitivities and the first-order adjoint alone. The gradient is then differentiated along all parameters at once, with
the adjoint held constant. Each local pullback `g = lambda . dF/dz` owes the Hessian `dz_i . dg_j`, for all pairs of
directions. A ledger entry is zero, and has that matrix as its tangent.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.trees import add, frozen, join
from .control import Pace
from .field import Leg, Vector

LEDGER_AXIS = "jaxode_ledger"


class Passage(NamedTuple):
    """How the forward solve went through a leg."""

    y0: Vector
    y1: Vector
    reach: Array  # the fraction that was integrated
    pace: Pace  # at the start
    accepted: Array  # the count at the end


class Adjoint(NamedTuple):
    """Cotangents on the way back."""

    y: Vector
    inputs: Any
    ledger: Array | None
    dt: Array  # of a method that chooses its own steps
    status: Array


class Retreat(NamedTuple):
    """A leg to go back over. `leg_of(inputs)` builds it from the arrays whose cotangents are wanted."""

    leg_of: Callable[[Any], Leg]
    inputs: Any
    passage: Passage


@jax.custom_jvp
def _entry(values: Array, cotangents: Array) -> Array:
    return jnp.zeros(lax.axis_size(LEDGER_AXIS))


@_entry.defjvp
def _entry_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    values = lax.all_gather(tangents[0], LEDGER_AXIS)
    return jnp.zeros(len(values)), values @ tangents[1]


def booked(ledger: Array | None, values: Any, cotangents: Any) -> tuple[Array | None, Any]:
    """The ledger with the entry of one pullback, and the cotangents to go on with."""
    if ledger is None:
        return None, cotangents
    return ledger + _entry(join(jax.tree.leaves(values)), join(jax.tree.leaves(cotangents))), frozen(cotangents)


def pull(function: Callable[[Any, Vector], Any], inputs: Any, y: Vector, cotangent: Any, adjoint: Adjoint) -> Adjoint:
    """Pull `cotangent` back through `function(inputs, y)`: add to the cotangent of the inputs, replace that of `y`."""
    ledger, (by_inputs, by_y) = booked(adjoint.ledger, (inputs, y), jax.vjp(function, inputs, y)[1](cotangent))
    return adjoint._replace(y=by_y, inputs=add(adjoint.inputs, by_inputs), ledger=ledger)
