"""The conditions from one interval to the next: which have fired, which are still to, and the modes of the switches.

Roots that coincide are taken one in each iteration, with intervals of no length between them. So each gets the
derivative of its own time, and the state moves on between two of them as it would if they lay a little apart.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.smoothness import Modes, unchanged
from .._core.status import Status, flag
from .._core.trees import select, stop_gradient
from .._flows.control import StepControlState
from .._flows.field import Field, Interval, Vector
from .._flows.firing import Root
from .._flows.options import Options
from .._flows.roots import GUARD, SWITCH, TRIGGER, Crossings, conditions, crossings_at_start, directions_of, kinds_of
from .._flows.switches import conditions_at
from .._flows.tolerance import typical_size
from .._model.model import Guarded


class RootTracker(NamedTuple):
    """None of this has a derivative."""

    crossings: Crossings  # with all that fired at the last instant
    values: Float[Array, " conditions"]  # as the last interval ended
    waiting: Bool[Array, " conditions"]  # those of the fired whose turn is still to come
    modes: Float[Array, " switches"] | None
    flip: Bool[Array, " switches"] | None  # the switch whose turn it just was
    last: Float[Array, " 2"]  # the time of the last root, and its `Root.step`
    firings: Array  # of triggers and guards
    stalls: Array  # how often in a row a switch has sent the state straight back

    @classmethod
    def start(cls, field: Field) -> "RootTracker | None":
        count, switches = len(kinds_of(field)), field.structure.switches
        zero = jnp.zeros((), jnp.int32)
        if not count:
            return None
        modes = flip = None
        if switches:
            modes, flip = jnp.full(switches, jnp.nan), jnp.zeros(switches, bool)
        unknown = jnp.full(count, jnp.nan)
        return cls(Crossings.empty(count), unknown, jnp.zeros(count, bool), modes, flip, jnp.zeros(2), zero, zero)


def with_modes(tracker: RootTracker, interval: Interval, y: Vector) -> RootTracker:
    """With the modes for an interval that starts from `y`."""
    if tracker.modes is None:
        return tracker
    interval, y = stop_gradient((interval, y))
    kinds = kinds_of(interval.field)
    first_switch = len(tracker.values) - len(tracker.modes)
    request = Modes(tracker.modes, tracker.flip, tracker.values[first_switch:])
    triggers, switches, modes = conditions_at(interval.field.point(interval.model_time(interval.t0), y), request)
    now = jnp.concatenate([triggers, tracker.values[len(triggers) : first_switch], switches])
    waiting = tracker.waiting & (unchanged(now, tracker.values) | (kinds != SWITCH))
    values, crossings = tracker.values, tracker.crossings
    if interval.field.structure.in_triggers and tracker.flip is not None:
        # A trigger whose own code jumps, as `t % 12` does, fires if that takes it across zero, onto it or off it.
        jumped = (kinds == TRIGGER) & jnp.any(tracker.flip) & (jnp.abs(now - values) > 0.5 * jnp.abs(values))
        landed = jnp.abs(now) <= 1e-6 * jnp.abs(values)
        passed = landed | (jnp.sign(now) != jnp.sign(values))
        fires = jumped & passed & ((now - values) * directions_of(interval.field) >= 0) & ~crossings.fired
        waiting = waiting | fires
        values = jnp.where(fires, jnp.where(landed, -now, 0.0), values)
        crossings = crossings._replace(fired=crossings.fired | fires)
    return tracker._replace(
        crossings=crossings, values=jnp.where(kinds == SWITCH, now, values), waiting=waiting, modes=modes
    )


def starting_crossings(tracker: RootTracker, interval: Interval, y: Vector) -> tuple[Crossings, Array]:
    """The crossings for an interval from `y`, with the waiting ones as fired; and which conditions have not jumped."""
    crossings, values = crossings_at_start(interval, interval.t0, y, tracker.values, tracker.crossings)
    kept = unchanged(values, tracker.values)
    # A trigger that has fired keeps its turn. Any other root is void once an earlier effect has moved it.
    return crossings._replace(fired=tracker.waiting & (kept | (kinds_of(interval.field) == TRIGGER))), kept


def _groups(field: Field) -> np.ndarray:
    """A label for each condition. Those with one label are answered together when their roots coincide."""
    labels = np.arange(len(kinds_of(field)))
    if isinstance(field.model, Guarded):
        labels[: field.model.guard_count] = -1 - np.asarray(field.model.guard_groups, int)
    return labels


def next_root(
    tracker: RootTracker,
    interval: Interval,
    t: Array,
    y: Vector,
    fired: Array,
    kept: Array,
    control: StepControlState,
    options: Options,
) -> Root:
    """The first of the conditions that have `fired` at `(t, y)`, with those that must be answered together with it."""
    groups = jnp.asarray(_groups(interval.field))
    first = fired & (jnp.arange(len(fired)) == jnp.argmax(fired))
    together = fired & (groups == groups[jnp.argmax(fired)])
    # Just after another root the steps may be short for a transient that has nothing to do with this condition.
    step = jnp.maximum(
        0.1 * control.dt, jnp.where(stop_gradient(t) - tracker.last[0] < tracker.last[1], tracker.last[1], 0.0)
    )
    return Root(
        together, first & (kept | ~tracker.waiting), step, typical_size(options, control.sizes, stop_gradient(y))
    )


def after_interval(
    tracker: RootTracker, interval: Interval, t: Array, y: Vector, start: Crossings, end: Crossings, root: Root
) -> RootTracker:
    """After an interval that began with the crossings `start`, and has ended at `(t, y)` with the crossings `end`."""
    interval, t, y = stop_gradient((interval, t, y))
    kinds = kinds_of(interval.field)
    values = conditions(interval.field, interval.model_time(t), y)
    was_waiting = jnp.any(start.fired)
    # Until all that coincide have had their turn, the triggers are remembered as they were before the first.
    crossings, values = select(
        was_waiting, (tracker.crossings, jnp.where(kinds == SWITCH, values, tracker.values)), (end, values)
    )
    # Firings that crowd towards one time would soon be too close to locate, and the state would pass the root.
    again = jnp.any(root.fired & tracker.crossings.fired & (kinds == TRIGGER)) & ~was_waiting
    crowded = again & (t - tracker.last[0] <= 1e-10 * root.step)
    firings = tracker.firings + (jnp.any(root.fired & np.isin(kinds, (TRIGGER, GUARD))) & ~was_waiting)
    switched = root.fired & (kinds == SWITCH)
    sent_back = jnp.any(switched & (start.heading < 0)) & (t - interval.t0 <= 1e-4 * root.step)
    waiting = end.fired & ~root.fired
    flip = None
    if tracker.modes is not None:
        flip = switched[len(switched) - len(tracker.modes) :]
    return RootTracker(
        crossings=crossings,
        values=values,
        waiting=waiting,
        modes=tracker.modes,
        flip=flip,
        last=jnp.where(jnp.any(root.fired), jnp.stack([t, root.step]), tracker.last),
        firings=jnp.where(crowded, np.iinfo(np.int32).max, firings),
        stalls=jnp.where(sent_back, tracker.stalls + 1, jnp.where(was_waiting, tracker.stalls, 0)),
    )


def flag_failures(status: Array, tracker: RootTracker, options: Options) -> Array:
    """The status, with a failure if there were too many firings, or if the state slides along a switch."""
    status = flag(status, tracker.firings > options.max_firings, Status.MAX_FIRINGS)
    if tracker.modes is None:
        return status
    # Each switch may be found on its boundary once or twice, and a few more iterations let rounding settle.
    return flag(status, tracker.stalls > 2 * len(tracker.modes) + 10, Status.SLIDING)
