"""A leg of infinite length runs until the state is at rest.

The equation of rest alone does not fix the state where the Jacobian is singular: totals may be conserved, or the end
may depend on the path, as when two irreversible reactions compete. So derivatives are carried along the path, and a
last implicit Euler step of great length applies the implicit function theorem to all that decays.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._core.autodiff import implicit
from .._core.trees import select
from .._solvers import dense
from .._solvers.linear import times
from .control import tolerance
from .field import Leg, Probed, Vector
from .options import Options

ENDLESS = 1e16  # the length that stands for infinity
_SHORTEST = 1e3


class Rest(NamedTuple):
    wanted: Array
    anchor: Probed  # where each last moved to
    since: Array  # when: for the state, and for the probe
    settled: Array  # when the state was first seen to be at rest; infinite until then

    @classmethod
    def start(cls, wanted: Array, y: Probed) -> "Rest":
        return cls(wanted, y, jnp.zeros(2), jnp.full((), jnp.inf))

    def after(self, elapsed: Array, y: Probed, options: Options) -> tuple["Rest", Array]:
        """What a step adds, and whether the leg may end. Rest is keeping still while time grows tenfold."""
        scale = 10 * tolerance(options, y.state, self.anchor.state)
        scales = scale, 100 * (scale + options.rtol * jnp.abs(y.probe))
        moved = jnp.stack([jnp.any(jnp.abs(a - b) > c) for a, b, c in zip(y, self.anchor, scales, strict=True)])
        anchor, since = Probed(*map(select, moved, y, self.anchor)), jnp.where(moved, elapsed, self.since)
        still = elapsed >= jnp.maximum(10 * since, _SHORTEST)
        settled = jnp.where(still[0], jnp.minimum(self.settled, elapsed), self.settled)
        # The probe grows for ever if a parameter at zero would break a conservation law, so it gets only so long.
        return Rest(self.wanted, anchor, since, settled), self.wanted & (settled <= elapsed) & (
            still[1] | (elapsed > 1e3 * settled)
        )


def at_rest(leg: Leg, reach: Array, y: Vector, length: Array) -> Vector:
    """`y`, with the derivatives of an implicit Euler step of the given length from it."""

    def residual(z: Vector, pair: tuple[Leg, Vector, Array, Array]) -> Vector:
        leg, y, reach, length = pair
        mass, change = leg.field.mass, leg.rhs(reach, z)
        algebraic = 0.0 if mass is None else times(mass.algebraic, change)
        return times(mass and mass.matrix, z - y) - length * change - algebraic

    return implicit(residual, y, (leg, y, reach, length), dense.solve)
