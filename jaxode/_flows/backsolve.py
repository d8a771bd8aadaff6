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
from .field import Leg
from .forward import clock_of, integrate
from .options import Options
from .pullback import Adjoint, Passage, Retreat
from .terms import LegTerm
from .tolerance import tolerance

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


def _controller(leg: Leg, passage: Passage, options: Options) -> diffrax.AbstractStepSizeController:
    """One tolerance for the whole system, and steps no longer than twice the mean of those that resolved the inputs."""
    if options.controller is not None:
        return options.controller
    pace = passage.pace
    by_size = jnp.minimum(tolerance(options, pace.sizes, passage.y0, passage.y1), 1e-2 * options.relative)
    atol = jnp.where(options.atol > 0, options.atol, by_size)
    longest = options.max_step
    if pace.clock is not None:
        mean = frozen(passage.reach * leg.length) / jnp.maximum(passage.accepted - pace.accepted, 1)
        longest = jnp.minimum(jnp.where(mean > 0, 2 * mean, jnp.inf), jnp.inf if longest is None else longest)
    return diffrax.PIDController(jnp.min(options.rtol), jnp.min(atol), dtmax=longest)


def retreat(way: Retreat, adjoint: Adjoint, options: Options) -> Adjoint:
    passage, leg = way.passage, way.leg_of(way.inputs)
    leg_of = eqx.filter_closure_convert(way.leg_of, way.inputs)
    term = _BackwardTerm(leg, *clock_of(leg), False, passage.reach, way.inputs, leg_of)
    # The adjoint is linear, so it is solved at unit size, where the absolute tolerance has a meaning.
    size = frozen(jnp.max(jnp.abs(adjoint.y)))
    size = jnp.where(size > 0, size, 1.0)
    start = passage.y1, adjoint.y / size, zeros_like(way.inputs)
    (y0, by_y, by_inputs), _, status = integrate(
        term,
        options.solvers[0],
        _controller(leg, passage, options),
        diffrax.ForwardMode(),
        passage.reach,
        start,
        passage.pace.dt,
        options,
    )
    allowed = _ALLOWED_GAP * tolerance(options, passage.pace.sizes, passage.y0, passage.y1)
    kept = jnp.all(jnp.abs(y0 - passage.y0) <= allowed)
    return adjoint._replace(
        y=size * by_y,
        inputs=add(adjoint.inputs, jax.tree.map(lambda x: (size * x).astype(x.dtype), by_inputs)),
        status=flag(adjoint.status, (status != 0) | ~kept, Status.STATE_LOST),
    )
