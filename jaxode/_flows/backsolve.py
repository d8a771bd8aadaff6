"""The `backsolve` method: the state and its adjoint solved backwards together, with nothing stored within a leg.

These are the equations of diffrax's `BacksolveAdjoint`. That class keeps the state that it solves backwards to itself,
and that state must be compared with the one solved forwards, so they are given to `diffeqsolve` here.
"""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.status import Status, flag
from .._core.trees import add, frozen, zeros_like
from .control import tolerance
from .field import Leg
from .forward import clock_of, integrate
from .options import Options
from .pullback import Adjoint, Retreat
from .terms import LegTerm

# How many tolerances the two states may differ by.
_ALLOWED_GAP = 1000


class _BackwardTerm(LegTerm):
    """State, adjoint and gradient, from the fraction `reach` of the leg down."""

    reach: Any = None
    inputs: Any = None
    leg_of: Any = None

    def vf(self, t: Any, y: tuple[Array, Array, Any], args: Any) -> tuple[Array, Array, Any]:
        def change(inputs: Any, state: Array) -> Array:
            leg: Leg = self.leg_of(inputs)
            return leg.length * leg.slope(self.reach - self.fraction(t), state)

        slope, pullback = jax.vjp(change, self.inputs, y[0])
        by_inputs, by_state = pullback(y[1])
        return -slope, by_state, by_inputs

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return (t1 - t0) / self.span

    def linearised(self, t: Any, y: Any, control: Any, gamma: float) -> None:
        """The solver works out this system's Jacobian itself."""


def retreat(way: Retreat, adjoint: Adjoint, options: Options) -> Adjoint:
    passage, leg = way.passage, way.leg_of(way.inputs)
    leg_of = eqx.filter_closure_convert(way.leg_of, way.inputs)
    term = _BackwardTerm(leg, *clock_of(leg), False, passage.reach, way.inputs, leg_of)
    # The adjoint is linear, so it is solved at unit size, where the absolute tolerance has a meaning.
    size = frozen(jnp.max(jnp.abs(adjoint.y)))
    size = jnp.where(size > 0, size, 1.0)
    start = passage.y1, adjoint.y / size, zeros_like(way.inputs)
    strictest = options.replace(rtol=jnp.min(options.rtol))
    (y0, by_y, by_inputs), *_, status = integrate(
        term, passage.reach, start, passage.pace.dt, strictest, diffrax.ForwardMode(), jnp.min(options.atol)
    )
    kept = jnp.all(jnp.abs(y0 - passage.y0) <= _ALLOWED_GAP * tolerance(options, passage.y0, passage.y1))
    return adjoint._replace(
        y=size * by_y,
        inputs=add(adjoint.inputs, jax.tree.map(lambda x: (size * x).astype(x.dtype), by_inputs)),
        status=flag(adjoint.status, (status != 0) | ~kept, Status.STATE_LOST),
    )
