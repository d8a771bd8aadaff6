"""What happens at a root: its time gets its derivatives, and the effects apply.

With the condition `g` as the independent variable (M. Henon, On the numerical computation of Poincare maps, Physica D
5, 412 (1982)), the time and the state follow

    d(t, y)/dg = (1, v) / (dg/dt + dg/dy . v),   v = rhs(t, y),

and the root is a known distance away. That distance is zero, so one classical Runge-Kutta step over it has exact
derivatives up to the fourth.

In a stiff model with the fastest rate K, `rhs` multiplies the error of `y` by K, and each further derivative does so
again. There `v = rhs(t, y) + p'(t) - rhs(t, p(t))`, where `p` is the interpolant of one step of the stiff solver from
the root. The path then is `p`, whose derivatives that error does not reach.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._core.autodiff import order_of, without_curvature_by
from .._core.callbacks import with_callbacks_adapted
from .._core.trees import stop_gradient, stop_gradient_unless
from .._model.events import Trigger
from .._model.layout import Layout, updated
from .._model.model import Guarded, triggers_of
from .._solvers.rosenbrock import Rodas5P
from .._solvers.runge_kutta import RungeKutta
from .field import Field, Interval, Vector, fastest_rate, generic_direction
from .options import Options
from .roots import LAST_BREAK, NEXT_BREAK, conditions, kinds_of
from .terms import IntervalTerm, take_step

# The fastest rate times `Root.step`, from which the square of that rate times rounding spoils a second derivative.
_VERY_STIFF = 1000

Velocity = Callable[[Array, Vector], Vector]  # of the time since the root, and the state


class Root(NamedTuple):
    """How an interval ended early. Nothing has fired if it did not."""

    fired: Bool[Array, " conditions"]
    timing: Bool[Array, " conditions"]  # the one that determines the time; none if the last root's time holds
    step: Array  # one that the solver could take from here
    scale: Vector  # a positive magnitude for each state


def _velocity_near(
    interval: Interval, t: Array, y: Vector, root: Root, corrects: bool, options: Options
) -> tuple[Velocity, Array]:
    """The `v` of the module's docstring, and whether a transient is under way that is too fast to be moved along."""

    def plain(elapsed: Array, y: Vector, flat: bool = False) -> Vector:
        return interval.field.velocity(interval.model_time(t + elapsed), y, flat=flat)

    if not corrects:
        return plain, jnp.asarray(False)
    constant, at = stop_gradient((interval, t))
    rate = fastest_rate(
        lambda y: constant.field.velocity(constant.model_time(at), y, flat=True), stop_gradient(y), root.scale
    )
    # Below this, `rhs` magnifies the error less than differentiating the interpolant does.
    # For second derivatives the root is approached so that the error is rounding, and `rhs` serves for longer.
    stiffness = rate * root.step
    stiff = stiffness > jnp.where(options.second_order & interval.field.structure.roots_read_states, _VERY_STIFF, 3)
    # A condition reads the state if it changes with a small displacement of that.
    pair = stop_gradient(y)[None] + jnp.stack([jnp.zeros_like(y), 1e-6 * root.scale * generic_direction(y.shape)])
    here, beside = jax.vmap(lambda y: conditions(constant.field, constant.model_time(at), y))(pair)
    # Where the time alone makes the root, that error matters only if the next interval is long enough to carry it off.
    # An interval of no length undoes it exactly. And a step past a delay's break would read the wrong past.
    lasting = (rate * (constant.t1 - at) > 1) & ~np.isin(kinds_of(interval.field), (NEXT_BREAK, LAST_BREAK))
    stiff &= jnp.any(root.timing & ((here != beside) | lasting))
    solver = Rodas5P(interpolates=True)
    ahead = dataclasses.replace(interval, t0=t, t1=t + jnp.where(stiff, root.step, 0.0))
    step = take_step(solver, IntervalTerm.of(ahead, solver), 0.0, 1.0, y)
    length = jnp.where(stiff, root.step, 1.0)
    # The step cannot follow a state in a fast transient, and there `rhs` is large beside its error anyway.
    followed = stiff & stop_gradient(jnp.abs(step.error) <= 100 * options.relative * (root.scale + jnp.abs(step.y)))

    def corrected(elapsed: Array, y: Vector) -> Vector:
        path, slope = jax.jvp(lambda elapsed: step.interpolant.evaluate(elapsed / length), (elapsed,), (jnp.ones(()),))
        here, on_path = jax.vmap(plain, (None, 0))(elapsed, jnp.stack([y, path]))
        return jnp.where(followed, here - on_path + slope, here)

    # Moving a state along its transient gives second derivatives of the size of its rate, which cancel later on. The
    # steps after the root are strict enough for that up to this rate.
    return corrected, (rate * root.step > _VERY_STIFF) & stiff & ~jnp.all(followed) & (at - constant.t0 < root.step)


def at_root(interval: Interval, t: Array, y: Vector, root: Root, options: Options) -> tuple[Array, Vector]:
    """The same time and state, with the derivatives that they have by being at the root."""
    stiff = not all(isinstance(solver, RungeKutta) for solver in options.solvers)
    if not stiff or interval.field.structure.roots_read_states:
        return _henon_step(interval, t, y, root, stiff, options)
    # If no root reads the state, first derivatives need no correction. XLA keeps only one of the branches.
    return lax.cond(
        stop_gradient(order_of((interval, t, y))) > 1,
        lambda: _henon_step(interval, t, y, root, True, options),
        lambda: _henon_step(interval, t, y, root, False, options),
    )


def _henon_step(
    interval: Interval, t: Array, y: Vector, root: Root, corrects: bool, options: Options
) -> tuple[Array, Vector]:
    """The Runge-Kutta step in the condition, from the module's docstring. With `corrects`, `v` is the stiff one."""
    timed = jnp.any(root.timing)
    interval, moving_t, moving_y = stop_gradient_unless(timed, (interval, t, y))
    velocity_at, too_fast = _velocity_near(interval, moving_t, moving_y, root, corrects, options)

    def condition(elapsed: Array, y: Vector) -> Array:
        values = conditions(interval.field, interval.model_time(moving_t + elapsed), y)
        return jnp.sum(jnp.where(root.timing, values, 0.0))

    value = condition(jnp.zeros(()), moving_y)
    distance = stop_gradient(value) - value

    def stage(previous: Array, weights: Array) -> tuple[Array, Array]:
        elapsed, state = weights[0] * previous[-1], moving_y + weights[0] * previous[:-1]
        velocity = jnp.where(timed, velocity_at(elapsed, state), 0.0)
        speed = jax.jvp(condition, (elapsed, state), (jnp.ones(()), velocity))[1]
        # A condition that leaves zero from rest does so when the interval begins, whatever the parameters.
        move = jnp.append(velocity, 1.0) * jnp.where(speed == 0, 0.0, distance) / jnp.where(speed == 0, 1.0, speed)
        return move, weights[1] * move

    # For each stage: the weight of the stage before it, and its own weight in the solution.
    tableau = jnp.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]])
    move = jnp.where(timed, jnp.sum(lax.scan(stage, jnp.zeros(len(y) + 1), tableau)[1], axis=0), 0.0)
    if corrects:
        y = y + without_curvature_by(t + move[-1] - interval.t0, interval.t0, too_fast)
    return t + move[-1], y + move[:-1]


def _after_effect(trigger: Trigger, layout: Layout, t: Array, y: Vector) -> Vector:
    return layout.flatten(updated(layout.unflatten(y), trigger.effect(t, layout.unflatten(y))), "effect")


def effects(field: Field, t: Array, y: Vector, fired: Array) -> Vector:
    """Apply the effects of the triggers that fired, in the order given."""
    if isinstance(field.model, Guarded):
        return field.model.after_roots(t, y, fired[: field.model.guard_count])
    for number in range(len(triggers_of(field.model))):
        model, now, vector = stop_gradient_unless(fired[number], (field.model, t, y))
        effect = functools.partial(_after_effect, triggers_of(model)[number], field.layout, now, vector)
        y = jnp.where(fired[number], with_callbacks_adapted(effect), y)
    return y
