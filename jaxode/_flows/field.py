"""The vector field on one interval, and the probe that lets step control see a tangent.

A state at rest has no local error, so steps grow until its derivatives are garbage. Every flow therefore carries one
more vector beside the state: its derivative in a fixed, generic direction of the parameters. This probe is under error
control, and is never itself differentiated. At the start and after each jump it is also displaced in every state, so
that steps resolve each transient that some derivative has, however small that derivative's share of the probe is.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core.smoothness import Argument
from .._core.trees import float_positions, read, select_leaves, stop_gradient, stop_gradient_unless
from .._model.layout import Layout
from .._model.model import Guarded, Model, Past, past_of
from .._solvers.exponential import Transitions
from .._solvers.sparse import Sparsity
from .delay_history import DelayHistory
from .mass import Mass, mass_of, velocity
from .switches import Point, Structure, arguments_at, rhs_at

Vector = Float[Array, " n"]


@eqx.filter_jit
def _jacobian(model: Guarded, t: Array, y: Vector, sparsity: Sparsity) -> Array:
    return model.jacobian(t, y, sparsity)


def delays_of(model: Any, layout: Layout, t: Array, y: Vector) -> Array:
    return jnp.ravel(jnp.asarray((past_of(model) or model).delays(t, layout.unflatten(y)), float))


class Field(eqx.Module):
    """A model's right-hand side on vectors, with the infusions that are running. `flat` is as in `safe_powers.py`."""

    model: Model
    inflow: Vector | None
    layout: Layout = eqx.field(static=True)
    sparsity: Sparsity | None = eqx.field(static=True, default=None)
    delay_history: DelayHistory | None = None
    structure: Structure = eqx.field(static=True, default=Structure())
    modes: Array | None = None  # in which the switches are held; None if they take their own
    solution: tuple[Transitions, Vector] | None = None  # of a linear model that is the same on all intervals

    @property
    def mass(self) -> Mass | None:
        return mass_of(self.model, self.layout.size)

    def delayed_states(self, t: Array, y: Vector) -> Float[Array, "delays n"]:
        """The state at `t - delay`, for each delay."""
        delay_history, delays = self.delay_history, delays_of(self.model, self.layout, t, y)
        assert delay_history is not None

        def state(pair: tuple[Array, Array]) -> Vector:
            number, delay = pair
            early = read(delay_history.segments.segment, number) == 0
            model, then = stop_gradient_unless(early, (self.model, t - delay))
            source: Any = past_of(model) or model
            history = self.layout.flatten(source.history(then), "history")
            return jnp.where(early, history, delay_history.state_at(number, t - delay))

        if len(delays) == 1:
            return state((jnp.int32(0), delays[0]))[None]
        return jax.lax.map(state, (jnp.arange(len(delays), dtype=jnp.int32), delays))

    def with_past(self, t: Array, y: Vector) -> Vector:
        """`y` with the past values in their places, for a model that keeps them in its state."""
        if self.delay_history is None or past_of(self.model) is None:
            return y
        return _with_past(self, jnp.asarray(t, float), y)

    def point(self, t: Array, y: Vector) -> Point:
        delayed_states = None
        if self.delay_history is not None and past_of(self.model) is None:
            delayed_states = list(self.delayed_states(t, y))
        time = jnp.asarray(t, float)
        return Point(self.model, self.layout, self.structure, time, self.with_past(t, y), delayed_states)

    def rhs(self, t: Array, y: Vector, *, flat: bool = False) -> Vector:
        change = rhs_at(self.point(t, y), self.modes, flat)
        if self.inflow is None:
            return change
        return change + self.inflow

    def arguments(self, t: Array, y: Vector) -> list[Argument]:
        """Those of the nonlinear functions in `rhs`."""
        return arguments_at(self.point(t, y), self.modes)

    def velocity(self, t: Array, y: Vector, *, flat: bool = False) -> Vector:
        """The derivative of the state, which differs from `rhs` if there is a mass matrix."""
        mass = self.mass
        if mass is None:
            return self.rhs(t, y, flat=flat)
        return velocity(mass, lambda t, y: self.rhs(t, y, flat=flat), t, y)


@eqx.filter_jit
def _with_past(field: Field, t: Array, y: Vector) -> Vector:
    """A negligible delay `d` would read the step that is being taken. Its state is `y - d y'`, to an error of `d^2`."""
    past: Past | None = past_of(field.model)
    assert past is not None and field.delay_history is not None
    for _ in range(past.depth):
        delays = past.delays(t, y)
        negligible = delays <= field.delay_history.negligible
        states = field.delayed_states(t, y)
        present = past.inserted(y, jnp.where(negligible[:, None], y[None], states))
        undelayed = dataclasses.replace(field, delay_history=None)
        undelayed, now, present = stop_gradient_unless(jnp.any(negligible), (undelayed, t, present))
        slope = jnp.nan_to_num((undelayed.velocity if past.of_algebraic_states else undelayed.rhs)(now, present))
        y = past.inserted(y, jnp.where(negligible[:, None], y[None] - delays[:, None] * slope[None], states))
    return y


class Interval(eqx.Module):
    """A field between two times.

    Flows step through fractions `s` of an interval, which have no derivative. Derivatives by the two times are then
    ordinary ones, even where the times are equal.
    """

    field: Field
    t0: Array
    t1: Array
    window: Float[Array, "2"] | None = None  # the times that the model may see, which keeps it on one side of a switch
    is_infinite: Array | bool = False  # whether it runs until the state is at rest

    @property
    def length(self) -> Array:
        return self.t1 - self.t0

    def time(self, s: ArrayLike) -> Array:
        return self.t0 + s * self.length

    def model_time(self, t: Array) -> Array:
        """The time as the model sees it. A window of no width stops its clock."""
        if self.window is None:
            return t
        low, high = stop_gradient(self.window)
        return jnp.clip(stop_gradient(t), low, high) + jnp.where(low == high, 0.0, t - stop_gradient(t))

    def rhs(self, s: ArrayLike, y: Vector, *, flat: bool = False) -> Vector:
        return self.field.rhs(self.model_time(self.time(s)), y, flat=flat)

    def slope(self, s: ArrayLike, y: Vector, *, flat: bool = False) -> Vector:
        """The derivative of the state by time."""
        return self.field.velocity(self.model_time(self.time(s)), y, flat=flat)

    def jacobian(self, s: ArrayLike, y: Vector, factor: Array) -> Array | None:
        """`factor` times the entries that `Sparsity` lists, if the model has a faster way to them than colouring."""
        model, sparsity = self.field.model, self.field.sparsity
        if sparsity is None or not isinstance(model, Guarded):
            return None
        return factor * _jacobian(*stop_gradient((model, self.model_time(self.time(s)), y)), sparsity)

    def with_field(self, **changes: Any) -> "Interval":
        return dataclasses.replace(self, field=dataclasses.replace(self.field, **changes))


class Probed(NamedTuple):
    state: Vector
    probe: Vector


def generic_direction(shape: tuple[int, ...], seed: int = 0) -> np.ndarray:
    """Fixed numbers of size about one, with no relation among them that a model could share."""
    random = np.random.default_rng(seed)
    return random.uniform(0.5, 1.0, shape) * random.choice([-1.0, 1.0], shape)


def magnitude(value: Array) -> Array:
    """The scale on which a value is perturbed: its own, or one if it is zero."""
    return jnp.where(value == 0, 1.0, jnp.abs(value)).astype(value.dtype)


def probe_direction(value: Array, seed: int = 0) -> Array:
    """Relative to the value, so that the probe has the units of the state."""
    return value * generic_direction(value.shape, seed).astype(value.dtype)


def along_probe(function: Callable[[Model, PyTree], Vector], model: Model, y: PyTree, probe: PyTree) -> Vector:
    """The derivative of `function(model, y)` in the probe's direction, with zeros where it has none."""
    if isinstance(model, Guarded):
        values, direction, rebuild = stop_gradient(model).probe_arguments()
    else:
        values, rebuild = select_leaves(stop_gradient(model), float_positions(model))
        direction = [probe_direction(value, seed) for seed, value in enumerate(values)]
    change = jax.jvp(lambda x, y: function(rebuild(x), y), (values, y), (direction, probe))[1]
    return jnp.where(jnp.isfinite(change), change, 0.0)


def probe_change(function: Callable[[Interval, Vector], Vector], interval: Interval, y: Probed) -> Vector:
    """The derivative of `function(interval, state)` along the probe, and along its delay history."""
    interval = stop_gradient(interval)
    delay_history = interval.field.delay_history
    if delay_history is None:
        return along_probe(lambda model, y: function(interval.with_field(model=model), y), interval.field.model, *y)

    steps = delay_history.steps

    def delayed(model: Model, pair: tuple[Vector, Array]) -> Vector:
        state, past_states = pair
        history = delay_history._replace(steps=steps._replace(polynomial=steps.polynomial._replace(state=past_states)))
        return function(interval.with_field(model=model, delay_history=history), state)

    return along_probe(delayed, interval.field.model, (y.state, steps.polynomial.state), (y.probe, steps.probe))


def fastest_rate(rhs: Callable[[Vector], Vector], y: Vector, scale: Vector) -> Array:
    """About the spectral radius of the Jacobian, from three steps of the power method. It is zero if they give zero."""

    def multiply(vector: Vector, _: None) -> tuple[Vector, Array]:
        image = jax.jvp(rhs, (y,), (vector,))[1]
        growth = jnp.max(jnp.abs(image) / scale)
        return image / growth, growth

    growths = jax.lax.scan(multiply, scale * generic_direction(y.shape), length=3)[1]
    # Two steps together, because an oscillation passes the vector to and fro between states of different scales.
    rate = jnp.sqrt(growths[1] * growths[2])
    return jnp.where(jnp.isfinite(rate), rate, 0.0)
