"""The `adjoint` method: the adjoint-state equation over the stored forward solution (Melicher et al., eq. 15-16).

The adjoint is integrated under its own error control, one forward step at a time, on that step's interpolant. The
gradient's integral is a Gauss quadrature on the adjoint's interpolant. The step size carries across the data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.status import Status, flag
from .._core.trees import frozen, read, select
from .._solvers.dense import solved
from .._solvers.linear import Linearisation, shifted, tangent_map
from .control import collapse, error_order, next_fraction, verdict_on
from .options import Options
from .pullback import Adjoint, Retreat, pull
from .stepping import Tape
from .terms import LegTerm, take_step


class _AdjointTerm(LegTerm):
    """On a clock that is minus the fraction of the leg."""

    forward: Any = None

    def vf(self, t: Any, y: Array, args: Any) -> Array:
        return jax.vjp(lambda state: self.leg.slope(-t, state), self.forward.evaluate(-t))[1](y)[0]

    def linearised(self, t: Any, y: Array, control: Any, gamma: float) -> Linearisation:
        leg, state = self.leg, self.forward.evaluate(-t)
        slope = tangent_map(lambda state: control * leg.slope(-t, state, flat=True), state)
        entries = leg.jacobian(-t, state, control)
        product, factors = shifted(slope, len(y), gamma, None, leg.field.sparsity, entries, transposed=True)
        drift = jax.jvp(lambda t: control * self.vf(t, y, None), (t,), (jnp.ones_like(t),))[1]
        return Linearisation(lambda b: solved(product, factors, b), lambda k: k, drift, factors.regular)


class _Progress(NamedTuple):
    clock: Array
    adjoint: Adjoint
    attempts: Array


def _quadrature(
    way: Retreat,
    forward: Any,
    backward: Callable[[Array], Array],
    ends: tuple[Array, Array],
    points: int,
    sums: Adjoint,
) -> Adjoint:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    rule = jnp.asarray((nodes + 1) / 2), jnp.asarray(weights / 2)

    def add_node(i: Array, sums: Adjoint) -> Adjoint:
        node, weight = read(rule, i)
        clock = ends[0] + node * (ends[1] - ends[0])

        def change(inputs: Any, y: Array) -> Array:
            leg = way.leg_of(inputs)
            return leg.length * leg.slope(-clock, y)

        return pull(change, way.inputs, forward.evaluate(-clock), weight * (ends[1] - ends[0]) * backward(clock), sums)

    return lax.fori_loop(0, points, add_node, sums)


def continuous_step(
    way: Retreat, solver: diffrax.AbstractSolver, taped: Tape, adjoint: Adjoint, options: Options
) -> Adjoint:
    leg = way.leg_of(way.inputs)
    forward = take_step(solver, LegTerm.of(leg, solver), taped.s0, taped.s1, taped.y).interpolant
    term = _AdjointTerm(leg, forward=forward)
    term = term if adjoint.ledger is None else frozen(term)
    length, goal, order = frozen(leg.length), -taped.s0, error_order(solver, term)
    # The adjoint has no unit, so `atol` is taken relative to its largest element.
    of_largest = jnp.where(options.atol > 0, options.atol, 1e-2 * options.relative)

    def attempt(progress: _Progress) -> _Progress:
        clock, adjoint, attempts = progress
        end = next_fraction(clock, goal, adjoint.dt, length)
        step = take_step(solver, term, clock, end, adjoint.y)
        size = frozen(jnp.maximum(jnp.abs(adjoint.y), jnp.abs(step.y)))
        scale = options.rtol * size + of_largest * jnp.max(size) + jnp.finfo(size.dtype).tiny
        squared = jnp.zeros(()) if step.error is None else jnp.mean((frozen(step.error) / scale) ** 2)
        verdict = verdict_on(jnp.where(step.solved, squared, jnp.inf), order, (end - clock) * length)
        after = _quadrature(way, forward, step.interpolant.evaluate, (clock, end), order // 2 + 1, adjoint)
        dt = jnp.where(verdict.accept & (end == goal), jnp.maximum(verdict.dt, adjoint.dt), verdict.dt)
        status = flag(
            collapse(adjoint.status, verdict, step.solved, clock * length),
            attempts >= options.max_steps,
            Status.MAX_STEPS,
        )
        clock, adjoint = select(verdict.accept, (end, after._replace(y=step.y)), (clock, adjoint))
        return _Progress(clock, adjoint._replace(dt=dt, status=status), attempts + 1)

    start = _Progress(-taped.s1, adjoint, jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda now: (now.clock < goal) & (now.adjoint.status == 0), attempt, start).adjoint
