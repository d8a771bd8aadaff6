"""What step control knows at the start of a solve, what a jump changes in that, and when a solve is repeated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.loops import anywhere
from .._core.trees import focus, frozen, select
from .._flows.control import Pace
from .._flows.field import Field, Leg, Vector, along_probe, generic
from .._flows.firing import Root
from .._flows.options import Options
from .._flows.resolution import Clock
from .._flows.roots import GUARD, SWITCH, TRIGGER, kinds_of
from .._flows.stiffness import worth_retrying
from .._flows.tolerance import Sizes, revised, typical
from .._model.model import Guarded, start_of
from .course import dynamic_positions
from .plan import Moment, Plan, Position

# Each repetition lowers an assumed size by decades, and sizes lie within 30 decades.
_MOST_RETRIES = 6


class Retries(NamedTuple):
    count: Array
    steps: Array  # that the earlier attempts took
    stiff: Array  # whether this attempt began with the stiff solver

    @classmethod
    def none(cls) -> "Retries":
        return cls(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32), jnp.asarray(False))


def _assumed_sizes(plan: Plan, field: Field) -> Vector:
    """A state's initial value. If that is zero, the largest initial value or dose, or else what `rhs` would add."""
    plan, field = frozen((plan, field))
    (t0, y, _), jumps = plan.start, plan.schedule.jumps
    amounts = [y]
    if jumps is not None:
        amounts += [jumps.shift, *([] if jumps.inflow is None else [jumps.inflow * plan.span])]
        amounts += [] if jumps.restart is None else [jumps.restart.y]

    def largest_of(values: Array) -> Array:
        return jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0))

    def added() -> Array:
        fractions = np.linspace(0, 1, 200 if plan.structure.pulses else 4)
        times = jnp.where(jnp.isfinite(t0), t0, 0.0) + plan.span * fractions
        # A state with a loss reaches much less than its input times the whole span.
        return 1e-2 * plan.span * largest_of(jax.vmap(lambda t: field.rhs(t, y))(times))

    largest = largest_of(jnp.concatenate([amount.ravel() for amount in amounts]))
    largest = jnp.where(largest > 0, largest, lax.cond(anywhere(largest == 0), added, lambda: jnp.zeros(())))
    return jnp.where(y != 0, jnp.abs(y), jnp.where(largest > 0, largest, 1.0))


def _displacement(sizes: Sizes | None, y: Vector, options: Options) -> Vector:
    return typical(options, sizes, y) * generic(y.shape, 2)


def first_pace(plan: Plan, field: Field, options: Options) -> Pace:
    """Its probe is not yet displaced."""
    t, structure = frozen(plan.start.t), plan.structure
    probe = along_probe(lambda model, _: plan.layout.flatten(start_of(model, t), "initial"), field.model, None, None)
    sizes = Sizes.start(_assumed_sizes(plan, field)) if options.keeps_sizes else None
    clock = Clock(plan.span, t) if (structure.pulses or structure.arguments) and options.controller is None else None
    return Pace.start(probe, sizes, clock, structure.roots_read_states, options)._replace(status=plan.report.status)


def displaced(pace: Pace, y: Vector, options: Options) -> Pace:
    """The pace with which to set out from the initial state `y`."""
    return pace._replace(probe=pace.probe + _displacement(pace.sizes, frozen(y), options))


def _equations_change(plan: Plan, record: Array) -> Array:
    """Whether covariates give the states other equations after this record than before it."""
    before, after = (frozen(plan.course.at(plan.in_force(each))) for each in (record, record + 1))
    if isinstance(before, Guarded) and isinstance(after, Guarded):
        pair = [jax.tree.leaves(model.probed()[0]) for model in (before, after)]
    else:
        positions = [position for position in dynamic_positions(plan.course) if position in plan.course.varying]
        pair = [focus(model, positions)[0] for model in (before, after)]
    return jnp.any(jnp.array([jnp.any(a != b) for a, b in zip(*pair, strict=True)], bool))


def disturbed(
    plan: Plan,
    pace: Pace,
    moment: Moment,
    leg: Leg,
    record: Array,
    is_record: Array,
    root: Root | None,
    before: Vector,
    after: Position,
    options: Options,
) -> Pace:
    """The pace after a leg. A jump displaces the probe, even one that changes nothing, since it has a derivative."""
    if moment.jump is None and root is None and not plan.course.varying and after.y is before:
        return pace
    before, (t, y, _) = frozen((before, after))
    switched = jnp.asarray(False)
    scheduled = ~is_record if moment.jump is None else ~is_record | (moment.jump.state >= 0)
    if plan.course.varying:
        scheduled |= _equations_change(plan, record)
    if root is not None:
        kinds, early = kinds_of(leg.field), jnp.any(root.fired)
        switched = jnp.any(root.fired & np.isin(kinds, (GUARD, SWITCH)))
        scheduled = jnp.where(early, jnp.any(root.fired & (kinds == TRIGGER)), scheduled)
    event = scheduled | jnp.any(jnp.abs(y - before) > 1e-3 * jnp.abs(y))
    probe = pace.probe + jnp.where(event | switched, _displacement(pace.sizes, y, options), 0.0)
    clock = pace.clock and pace.clock._replace(disturbed=jnp.where(event | leg.endless, t, pace.clock.disturbed))
    return pace._replace(probe=probe, clock=clock)


def retry(plan: Plan, first: Pace, last: Pace, retries: Retries, options: Options) -> tuple[Array, Pace, Retries]:
    """Whether a solve that began with the pace `first` and ended with `last` is to be repeated, and how."""
    wanted, pace, stiff = jnp.asarray(False), first, retries.stiff
    if first.sizes is not None and last.sizes is not None:
        wanted, sizes = revised(last.sizes, options)
        pace = pace._replace(sizes=select(wanted, sizes, Sizes.start(last.sizes.assumed)))
    if len(options.solvers) > 1:
        stiff = stiff | worth_retrying(last.status)
        wanted, pace = wanted | (stiff & ~retries.stiff), pace._replace(phase=stiff.astype(jnp.int32))
    after = Retries(retries.count + 1, retries.steps + last.accepted + last.rejected, stiff)
    return wanted & (retries.count < _MOST_RETRIES), displaced(pace, plan.start.y, options), after
