"""Finding where conditions cross zero.

An interval's conditions are its model's triggers, then its guards, then for each delay the next breakpoint of the
history, then the previous one, and last its switches. All but the triggers have one sign, which ends the interval as
soon as they lose it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.matrices import product
from .._core.smoothness import Modes, unchanged
from .._core.trees import select, stop_gradient
from .._model.model import Guarded, guard_count, triggers_of
from .field import Field, Interval, Vector, delays_of, generic_direction
from .switches import conditions_at
from .terms import Step

# The conditions are sampled at nodes that no period can alias, and followed between them by their polynomial.
# The nodes are the 9 Chebyshev-Lobatto points of [0, 1]. From the samples, `_COEFFICIENTS` gives the Chebyshev
# coefficients of that polynomial, and `_BETWEEN` its values at 4 points in each of the 8 gaps.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, 8))
_BETWEEN = np.polynomial.chebyshev.chebvander(-np.cos((np.arange(32) + 0.5) * np.pi / 32), 8) @ _COEFFICIENTS

TRIGGER, GUARD, NEXT_BREAK, LAST_BREAK, SWITCH = range(5)


class Crossings(NamedTuple):
    side: Float[Array, " conditions"]  # the sign that each has; zero if it has been zero from the start
    level: Float[Array, " conditions"]  # what counts as zero; just after a root, what rounding left of it
    heading: Float[Array, " conditions"]  # the sign of its rate as the interval began
    fired: Bool[Array, " conditions"]

    @classmethod
    def empty(cls, count: int) -> "Crossings":
        return cls(jnp.zeros(count), jnp.zeros(count), jnp.zeros(count), jnp.zeros(count, bool))


class RootSearch(NamedTuple):
    """What one step shows."""

    resolved: Array  # false if the conditions vary too fast to be sure of every root
    root: Array  # as a fraction of the interval; infinite if there is none
    crossings: Crossings
    expected: Array  # the next root, likewise, by extrapolation if the step has none
    in_tail: Array  # whether a root lies between the `small` states and zero


def kinds_of(field: Field) -> np.ndarray:
    """The kind of each condition."""
    delays = 0 if field.delay_history is None else len(field.delay_history.segments.segment)
    counts = len(triggers_of(field.model)), guard_count(field.model), delays, delays, field.structure.switches
    return np.repeat([TRIGGER, GUARD, NEXT_BREAK, LAST_BREAK, SWITCH], counts)


def condition_count(field: Field) -> int:
    return len(kinds_of(field))


def directions_of(field: Field) -> np.ndarray:
    """For each condition, 1 if it fires only on the way up, -1 if only on the way down, and 0 if on both."""
    kinds = kinds_of(field)
    directions = np.where(kinds == NEXT_BREAK, 1, -1)
    directions[kinds == TRIGGER] = [trigger.direction for trigger in triggers_of(field.model)]
    return directions


def conditions(field: Field, t: Array, y: Vector) -> Array:
    """The value of each, in the order of the module's docstring."""
    if isinstance(field.model, Guarded):
        y = field.with_past(t, y)
        own, switches = field.model.guards(t, y), jnp.zeros(0)
    else:
        modes = None if field.modes is None else Modes(field.modes)
        own, switches, _ = conditions_at(field.point(t, y), modes)
    breaks = []
    if field.delay_history is not None:
        count, segment, _ = field.delay_history.segments
        then = t - delays_of(field.model, field.layout, t, y)
        begins, ends = field.delay_history.segment_ends()
        breaks = [jnp.where(segment < count, then - ends, -1.0), jnp.where(segment > 0, then - begins, 1.0)]
    return jnp.concatenate([own, *breaks, switches])


def _resolved(values: Array, uncertainty: Array) -> Array:
    """Whether the samples follow the conditions well, and none dips through zero and back between two of them."""
    # The last three coefficients estimate the error of the polynomial, which may be 0.2 % of the condition's size.
    truncation = jnp.max(jnp.abs(product(jnp.asarray(_COEFFICIENTS[-3:]), values)), axis=0)
    size = jnp.max(jnp.abs(values), axis=0)
    between = product(jnp.asarray(_BETWEEN), values).reshape(8, 4, -1)
    crossed = (jnp.sign(between) * values[:-1, None] < 0) & (jnp.sign(between) * values[1:, None] < 0)
    hidden = crossed & (jnp.abs(between) > (truncation + uncertainty)[None, None])
    return ~jnp.any(truncation > 0.002 * size + uncertainty) & ~jnp.any(hidden)


class _Bracket(NamedTuple):
    low: Array
    high: Array
    before: Array  # the least distance at `low`
    after: Array  # and at `high`, where it is negative
    fired: Bool[Array, " conditions"]  # at `high`


class _FalsePositionState(NamedTuple):
    bracket: _Bracket
    was_beyond: Array  # whether the last trial lay past the root
    iterations: Array


def _false_position(
    distance: Callable[[Array], Array], bracket: _Bracket, wanted: Array, start: Array, offset: Array
) -> tuple[Array, Array]:
    """The first fraction at which a distance is negative, to the rounding of `offset + fraction`, and which are.

    This is false position in the Illinois form (M. Dowell and P. Jarratt, BIT 11, 168 (1971)). Every fourth iteration
    bisects, which bounds the work. So does one whose bracket begins at the `start` of the step, where the root that
    ended the last interval may lie.
    """

    def resolution(now: _Bracket) -> Array:
        return 2 * jnp.finfo(now.high.dtype).eps * (offset + now.high)

    def narrow(state: _FalsePositionState) -> _FalsePositionState:
        now, was_beyond, count = state
        secant = now.low + (now.high - now.low) * now.before / (now.before - now.after)
        bisects = (count % 4 == 3) | (now.low == start) | ~(now.before >= 0) | jnp.isnan(secant)
        inside = jnp.clip(secant, now.low + resolution(now) / 2, now.high - resolution(now) / 2)
        s = jnp.where(bisects, (now.low + now.high) / 2, inside)
        distances = distance(s)
        beyond, least = jnp.any(distances < 0), jnp.nanmin(distances)
        weight = jnp.where(beyond == was_beyond, 0.5, 1.0)  # of the end that stays again
        lowered = _Bracket(now.low, s, weight * now.before, least, distances < 0)
        raised = now._replace(low=s, before=least, after=weight * now.after)
        return _FalsePositionState(select(beyond, lowered, raised), beyond, count + 1)

    def unfinished(state: _FalsePositionState) -> Array:
        now, _, count = state
        return wanted & (now.high - now.low > resolution(now)) & (count < jnp.where(now.low == start, 50, 250))

    first = _FalsePositionState(bracket, jnp.asarray(False), jnp.zeros((), jnp.int32))
    end = lax.while_loop(unfinished, narrow, first).bracket
    return end.high, end.fired


def find_root(
    interval: Interval,
    s0: Array,
    s1: Array,
    step: Step,
    before: Crossings,
    wanted: Array,
    slack: Array,
    shortest: Array,
    small: Array | None,
) -> RootSearch:
    """Look for the earliest root in a step.

    A root within the time `slack` after the interval's end counts as at the end. A step that takes no longer than the
    `shortest` counts as resolved, since a condition with a kink or a pole never would.
    """
    interval, interpolant, error = stop_gradient((interval, step.interpolant, step.error))
    kinds, directions = kinds_of(interval.field), directions_of(interval.field)

    def at(s: Array, displaced: ArrayLike = 0.0, emptied: ArrayLike = False) -> Array:
        """The conditions at `s`, with the state `displaced` by its error, or with the `small` states `emptied`."""
        y = interpolant.evaluate(s).state
        if small is not None:
            y = jnp.where(small & emptied, 0.0, y)
        rounding = 500 * jnp.finfo(y.dtype).eps * jnp.abs(y)
        local_error = 0.0 if error is None else 3 * jnp.abs(error.state)
        y_error = rounding + local_error
        t = interval.model_time(interval.time(s))
        return conditions(interval.field, t, y + displaced * y_error * generic_direction(y.shape)) - before.level

    def firing(side: Array, values: Array) -> Array:
        """Whether each has left its `side`, in a direction in which it fires."""
        return (side * values < 0) & (side * directions <= 0)

    # After the nodes comes the end of the step again: displaced by its error, and without the small states.
    nodes = np.append(_NODES, 1.0)
    if small is not None:
        nodes = np.append(nodes, 1.0)
    fractions = s0 + (s1 - s0) * jnp.asarray(nodes)
    extra = np.arange(len(fractions)) - len(_NODES)
    samples = jax.vmap(at)(fractions, jnp.asarray(extra == 0, float), jnp.asarray(extra == 1))
    values, fractions = samples[: len(_NODES)], fractions[: len(_NODES)]
    uncertainty = jnp.nan_to_num(jnp.abs(samples[len(_NODES)] - values[-1]))
    in_tail = jnp.any(firing(jnp.sign(values[-1]), samples[-1])) & (small is not None)
    # A state that rests on a threshold, or decays to it, crosses it by its own error. That flips no switch.
    doubtful = np.isin(kinds, (GUARD, SWITCH))[None] & (jnp.abs(values) <= uncertainty[None])
    # One that leaves a threshold from rest does so at once, whatever the interpolant of `t**6` says.
    from_rest = (kinds == SWITCH) & (values[0] == 0) & (before.heading == 0)
    departs = from_rest & (values[-1] < 0)

    def follow(side: Array, value: Array) -> tuple[Array, tuple[Array, Array]]:
        next_side = jnp.where((value == 0) | firing(side, value), side, jnp.sign(value))
        return next_side, (side, firing(side, value))

    # Follow the signs from node to node, and locate the root in the first gap in which a condition fires.
    side, (sides, fires) = lax.scan(follow, before.side, jnp.where(doubtful | from_rest[None], 0.0, values)[1:])
    searching = ~jnp.any(before.fired) & (interval.length > 0)
    found = wanted & searching & jnp.any(fires)
    first = jnp.argmax(jnp.any(fires, axis=1))

    def distance(s: Array) -> Array:
        """Negative for the conditions that have fired by `s`, and of one scale for all."""
        return jnp.where(fires[first], sides[first] * at(s) / change, jnp.inf)

    change = jnp.abs(values[first + 1] - values[first]) + jnp.finfo(values.dtype).tiny
    ends = [jnp.where(fires[first], sides[first] * values[first + i] / change, jnp.inf) for i in (0, 1)]
    bracket = _Bracket(fractions[first], fractions[first + 1], jnp.min(ends[0]), jnp.min(ends[1]), fires[first])
    root, fired = _false_position(distance, bracket, found, s0, jnp.abs(interval.t0) / interval.length)
    at_once = wanted & searching & jnp.any(departs)
    found = found | at_once
    root = jnp.where(at_once, s0, root)
    fired = jnp.where(at_once, departs, fired)

    # Extrapolate from the last two nodes, for a root just past the interval's end and for the next one to expect.
    slopes = (values[-1] - values[-2]) / (fractions[-1] - fractions[-2])
    ahead = values[-1] + slopes * slack / interval.length
    closing = firing(side, slopes) & (jnp.abs(values[-1] - values[0]) > uncertainty)
    expected = jnp.where(found, root, s1 + jnp.min(jnp.where(closing, jnp.abs(values[-1] / slopes), jnp.inf)))
    at_end = firing(side, ahead) & searching & (s1 == 1) & (kinds != SWITCH)
    resolved = ~searching | ((s1 - s0) * interval.length <= shortest) | _resolved(values, uncertainty)
    level = jnp.where(side * (values[-1] + before.level) > 0, 0.0, before.level)
    after = Crossings(side, level, before.heading, before.fired | at_end)
    found = found & resolved
    root = jnp.where(found, root, jnp.inf)
    return RootSearch(resolved, root, select(found, before._replace(fired=fired), after), expected, in_tail)


def crossings_at_start(
    interval: Interval, t: Array, y: Vector, before: Array, crossings: Crossings
) -> tuple[Crossings, Array]:
    """The crossings for an interval from `(t, y)`, and the conditions there.

    `before` holds the conditions as the last interval ended, ahead of any jump.
    """
    interval, t, y = stop_gradient((interval, t, y))
    velocity = interval.field.velocity(interval.model_time(t), y)
    values, speeds = jax.jvp(
        lambda t, y: conditions(interval.field, interval.model_time(t), y), (t, y), (jnp.ones(()), velocity)
    )
    heading = jnp.sign(jnp.nan_to_num(speeds))
    kept = unchanged(values, before)
    side = jnp.where(kept & (crossings.side != 0), crossings.side, jnp.where(values == 0, heading, jnp.sign(values)))
    # A condition that fired and is still at its root has the sign that it is heading for.
    still_at_root = crossings.fired & (jnp.abs(values) <= 2 * jnp.abs(before))
    side = jnp.where(still_at_root, jnp.where(heading == 0, -crossings.side, heading), side)
    level = jnp.where(
        still_at_root, jnp.where(side * values < 0, 1.001 * values, 0.0), jnp.where(kept, crossings.level, 0.0)
    )
    # A level a little beyond the present value keeps a condition that rounding left past zero from firing at once.
    kinds = kinds_of(interval.field)
    overshoot = 1.001 * jnp.minimum(values, 0.0)
    margin = jnp.where(kinds == LAST_BREAK, overshoot - 1e-13 * jnp.abs(t), 0.0)
    margin = jnp.where((kinds == SWITCH) & kept, overshoot, margin)
    side = jnp.where(kinds == TRIGGER, side, -directions_of(interval.field))
    return Crossings(side, jnp.where(kinds == TRIGGER, level, margin), heading, jnp.zeros(len(values), bool)), values
