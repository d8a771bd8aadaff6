"""Finding where conditions cross zero, and giving that time its derivatives.

A leg's conditions are its model's triggers, then its guards, then for each delay the next break of the past, then the
previous one.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.matrices import product
from .._core.trees import frozen, select, shielded
from .._model.model import Guarded, guard_count, triggers_of
from .field import Field, Leg, Vector, delays_of

# The conditions are sampled at nodes that no period can alias, and followed between them by their polynomial.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, 8))
_BETWEEN = np.polynomial.chebyshev.chebvander(-np.cos((np.arange(32) + 0.5) * np.pi / 32), 8) @ _COEFFICIENTS


class Crossings(NamedTuple):
    side: Float[Array, " conditions"]  # the sign that each has; zero if it has been zero from the start
    level: Float[Array, " conditions"]  # what counts as zero; just after a root, what rounding left of it
    fired: Bool[Array, " conditions"]


class Sighting(NamedTuple):
    """What one step shows."""

    resolved: Array  # false if the conditions vary too fast to be sure of every root
    root: Array  # as a fraction of the leg; infinite if there is none
    crossings: Crossings


def conditions(field: Field, t: Array, y: Vector) -> Array:
    values = [
        jnp.asarray(trigger.condition(t, field.layout.unflatten(y)), float) for trigger in triggers_of(field.model)
    ]
    if any(value.size != 1 for value in values):
        raise ValueError("A trigger's condition must give one number. For several, write a `Trigger` for each.")
    parts = [value.reshape(1) for value in values]
    if isinstance(field.model, Guarded):
        parts.append(field.model.guards(t, y))
    if field.past is not None:
        (count, segment), then = field.past.marks, t - delays_of(field.model, field.layout, t, y)
        parts.append(jnp.where(segment < count, then - jax.vmap(field.past.break_time)(segment), -1.0))
        parts.append(jnp.where(segment > 0, then - jax.vmap(field.past.break_time)(segment - 1), 1.0))
    return jnp.concatenate(parts)


def _directions(field: Field) -> np.ndarray:
    delays = 0 if field.past is None else len(field.past.marks.segment)
    triggers = [trigger.direction for trigger in triggers_of(field.model)]
    return np.array([*triggers, *[-1] * guard_count(field.model), *[1] * delays, *[-1] * delays])


def _resolved(values: Array) -> Array:
    """Whether the samples follow the conditions well, and none dips through zero and back between two of them."""
    wiggle, size = (
        jnp.max(jnp.abs(product(jnp.asarray(_COEFFICIENTS[-3:]), values)), axis=0),
        jnp.max(jnp.abs(values), axis=0),
    )
    between = product(jnp.asarray(_BETWEEN), values).reshape(8, 4, -1)
    hidden = (
        (between * values[:-1, None] < 0) & (between * values[1:, None] < 0) & (jnp.abs(between) > wiggle[None, None])
    )
    return ~jnp.any(wiggle > 0.002 * size + 1e-12) & ~jnp.any(hidden)


def sight(leg: Leg, s0: Array, s1: Array, interpolant: Any, before: Crossings, wanted: Array, slack: Array) -> Sighting:
    """Look for the earliest root in a step. A root within the time `slack` after the leg's end counts as at the end."""
    leg, interpolant, directions = frozen(leg), frozen(interpolant), _directions(leg.field)

    def at(s: Array) -> Array:
        return conditions(leg.field, leg.seen(leg.time(s)), interpolant.evaluate(s).state) - before.level

    def firing(side: Array, values: Array) -> Array:
        return (side * values < 0) & (side * directions <= 0)

    fractions = s0 + (s1 - s0) * jnp.asarray(_NODES)
    values = jax.vmap(at)(fractions)

    def follow(side: Array, value: Array) -> tuple[Array, tuple[Array, Array]]:
        return jnp.where((value == 0) | firing(side, value), side, jnp.sign(value)), (side, firing(side, value))

    side, (sides, fires) = lax.scan(follow, before.side, values[1:])
    searching = ~jnp.any(before.fired) & (leg.length > 0)
    found, first = wanted & searching & jnp.any(fires), jnp.argmax(jnp.any(fires, axis=1))

    def halve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        low, high, fired, count = state
        now = firing(sides[first], at((low + high) / 2))
        return *select(jnp.any(now), (low, (low + high) / 2, now), ((low + high) / 2, high, fired)), count + 1

    start = fractions[first], fractions[first + 1], fires[first], jnp.where(found, 0, 50)
    _, root, fired, _ = lax.while_loop(lambda state: state[3] < 50, halve, start)
    ahead = values[-1] + (values[-1] - values[-2]) * slack / ((fractions[-1] - fractions[-2]) * leg.length)
    at_end = firing(side, ahead) & searching & (s1 == 1)
    resolved = ~searching | (s1 - s0 < 1e-6) | _resolved(values)
    after = Crossings(side, jnp.where(side * (values[-1] + before.level) > 0, 0.0, before.level), before.fired | at_end)
    found = found & resolved
    return Sighting(resolved, jnp.where(found, root, jnp.inf), select(found, before._replace(fired=fired), after))


def at_root(leg: Leg, t: Array, y: Vector, fired: Array) -> tuple[Array, Vector]:
    """The same time and state, with the derivatives that they have by being at the root.

    With the condition as the independent variable (Henon's trick), the root is a known distance away. That distance
    is zero, so one classical Runge-Kutta step over it has exact derivatives up to the fourth.
    """
    leg, moving_t, moving_y = shielded(jnp.any(fired), (leg, t, y))
    first = jnp.arange(len(fired)) == jnp.argmax(fired)

    def condition(t: Array, y: Vector) -> Array:
        return jnp.sum(jnp.where(first & fired, conditions(leg.field, leg.seen(t), y), 0.0))

    distance = frozen(condition(moving_t, moving_y)) - condition(moving_t, moving_y)

    def stage(previous: Array, weights: Array) -> tuple[Array, Array]:
        point = jnp.append(moving_y, moving_t) + weights[0] * previous
        velocity = jnp.where(jnp.any(fired), leg.field.velocity(leg.seen(point[-1]), point[:-1]), 0.0)
        speed = jax.jvp(condition, (point[-1], point[:-1]), (jnp.ones(()), velocity))[1]
        move = jnp.append(velocity, 1.0) * distance / jnp.where(speed == 0, 1e-30, speed)
        return move, weights[1] * move

    tableau = jnp.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]])
    move = jnp.where(jnp.any(fired), jnp.sum(lax.scan(stage, jnp.zeros(len(y) + 1), tableau)[1], axis=0), 0.0)
    return t + move[-1], y + move[:-1]


def effects(field: Field, t: Array, y: Vector, fired: Array) -> Vector:
    """Apply the effects of the triggers that fired, in the order given."""
    if isinstance(field.model, Guarded):
        return field.model.after_roots(t, y, fired)
    for number in range(len(triggers_of(field.model))):
        model, now, vector = shielded(fired[number], (field.model, t, y))
        state = field.layout.unflatten(vector)
        changed = triggers_of(model)[number].effect(now, field.layout.unflatten(vector))
        changed = {**state, **changed} if isinstance(state, Mapping) and isinstance(changed, Mapping) else changed
        y = jnp.where(fired[number], field.layout.flatten(changed, "effect"), y)
    return y


def rearmed(leg: Leg, t: Array, y: Vector, before: Array, crossings: Crossings) -> Crossings:
    """The crossings for a leg from `(t, y)`. `before` holds the conditions as the last leg ended, ahead of any jump."""
    leg, t, y = frozen((leg, t, y))
    velocity = leg.field.velocity(leg.seen(t), y)
    values, speeds = jax.jvp(lambda t, y: conditions(leg.field, leg.seen(t), y), (t, y), (jnp.ones(()), velocity))
    heading = jnp.sign(jnp.nan_to_num(speeds))
    kept = jnp.abs(values - before) <= 1e-3 * jnp.abs(before)
    side = jnp.where(kept & (crossings.side != 0), crossings.side, jnp.where(values == 0, heading, jnp.sign(values)))
    # A condition that fired and is still at its root has the sign that it is heading for.
    lingers = crossings.fired & (jnp.abs(values) <= 2 * jnp.abs(before))
    side = jnp.where(lingers, jnp.where(heading == 0, -crossings.side, heading), side)
    level = jnp.where(lingers, jnp.where(side * values < 0, 1.001 * values, 0.0), jnp.where(kept, crossings.level, 0.0))
    directions = _directions(leg.field)
    always_armed = np.arange(len(values)) >= len(triggers_of(leg.field.model))
    margin = jnp.where(
        (directions < 0) & (leg.field.past is not None), 1.001 * jnp.minimum(values, 0.0) - 1e-13 * jnp.abs(t), 0.0
    )
    return Crossings(
        jnp.where(always_armed, -directions, side), jnp.where(always_armed, margin, level), jnp.zeros(len(values), bool)
    )
