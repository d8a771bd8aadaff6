"""A leg through `diffrax.diffeqsolve`. With `ForwardMode`, this is the `forward` method."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.status import Status, code, flag
from .._core.trees import frozen, select
from .control import Pace, tolerance
from .field import Leg, Probed, nudged
from .options import Options
from .stepping import Progress
from .terms import LegTerm, ProbedTerm


def clock_of(leg: Leg) -> tuple[Array, Array]:
    """The start and the span of a clock in real time, which is what controllers expect, but without derivatives."""
    t0, length = frozen((leg.t0, leg.length))
    return jnp.where(length > 0, t0, 0.0), jnp.where(length > 0, length, 1.0)


def integrate(
    term: LegTerm, reach: Array, y: Any, dt: Array, options: Options, adjoint: diffrax.AbstractAdjoint, atol: Any
) -> tuple[Any, Array, Array, Array]:
    """The state at the fraction `reach` of the term's clock, the steps accepted and rejected, and a status."""
    controller = options.controller or diffrax.PIDController(options.rtol, atol)
    adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    dt = jnp.where(dt > 0, dt, 0.1 * term.span) if adaptive else jnp.asarray(options.dt0)
    solution: Any = diffrax.diffeqsolve(
        term,
        options.solvers[-1],
        term.start,
        term.start + reach * term.span,
        jnp.where(frozen(term.leg.length) > 0, jnp.minimum(dt, term.span), term.span),
        y,
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=options.max_steps,
        throw=False,
    )
    end = jax.tree.map(lambda ys: ys[0], solution.ys)
    status = flag(code(Status.SUCCESS), solution.result == diffrax.RESULTS.max_steps_reached, Status.MAX_STEPS)
    status = flag(status, solution.result != diffrax.RESULTS.successful, Status.STEP_COLLAPSED)
    status = flag(status, ~jnp.all(jnp.isfinite(jax.tree.leaves(end)[0])), Status.NOT_FINITE)
    counts = [solution.stats[f"num_{kind}_steps"].astype(jnp.int32) for kind in ("accepted", "rejected")]
    return end, counts[0], counts[1], status


def advance(
    leg: Leg, y: Array, pace: Pace, goal: Array, options: Options, adjoint: diffrax.AbstractAdjoint, wrap: Any = None
) -> Progress:
    term = ProbedTerm.of(leg, options.solvers[-1], *clock_of(leg))
    options = options if wrap is None else options.replace(solvers=(wrap(options.solvers[-1]),))
    goal = jnp.where(pace.status == 0, goal, 0.0)
    start = Probed(y, nudged(pace.probe, tolerance(options, y, y)))
    end, accepted, rejected, status = integrate(term, goal, start, pace.dt, options, adjoint, options.atol)
    covered = goal * frozen(leg.length)
    dt = jnp.where(accepted > 1, 1.2 * covered / jnp.maximum(accepted, 1), jnp.maximum(pace.dt, 1.2 * covered))
    accepted, rejected = pace.accepted + accepted, pace.rejected + rejected
    status = flag(flag(pace.status, True, status), accepted + rejected > options.max_steps, Status.MAX_STEPS)
    s, end = select(status == 0, (goal, end), (jnp.zeros(()), start))
    return Progress(s, end.state, Pace(dt, frozen(end.probe), accepted, rejected, status, pace.phase, pace.strain))
