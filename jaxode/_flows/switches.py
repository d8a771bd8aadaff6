"""A model's own functions at one point, with the switches in them held in given modes.

The switches of `rhs` come first, and then those of the triggers' conditions. `_core/smoothness.py` finds them.
"""

import dataclasses
import functools
import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._core.callbacks import ANALYSIS, RESULT, STEP_CONTROL
from .._core.safe_powers import with_safe_powers
from .._core.smoothness import Argument, Findings, Modes, analysed, arguments_in_use, by_kind
from .._core.trees import stop_gradient
from .._model.events import Switch
from .._model.layout import Layout
from .._model.model import Guarded, as_events, triggers_of
from .._model.parameters import require_real

Vector = Float[Array, " n"]


@dataclasses.dataclass(frozen=True)
class Structure:
    """What the model's code shows. A program is compiled for this alone, so that it pays for nothing else."""

    in_rhs: int = 0  # how many switches
    in_triggers: int = 0
    knots: int = 0  # in the tables that they look up
    roots_read_states: bool = False  # whether any trigger, guard or switch depends on the state
    arguments: tuple[tuple[str, bool], ...] = ()  # the kind of each group, and whether it depends on the state
    pulses: bool = False
    restricted: bool = False  # whether a held mode may lead `rhs` out of its domain
    trusts_switch_times: bool = True  # whether the times of its `Switch` events hold for the whole solve

    @property
    def switches(self) -> int:
        return self.in_rhs + self.in_triggers


def _signed(condition: Array) -> Array:
    """A trigger's condition as a number. A truth value counts as 1 or -1."""
    if condition.dtype == bool:
        return jnp.where(condition, 1.0, -1.0)
    return condition.astype(float)


class Point(eqx.Module):
    """A model with the arguments of its `rhs`."""

    model: Any
    layout: Layout = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    t: Array
    y: Vector
    delayed_states: list[Vector] | None

    def rhs(self, t: Array, states: tuple[Vector, list[Vector] | None]) -> Vector:
        y, delayed_states = states
        if delayed_states is None:
            change = self.model.rhs(t, self.layout.unflatten(y))
        else:
            past = tuple(map(self.layout.unflatten, delayed_states))
            change = self.model.rhs(t, self.layout.unflatten(y), past)
        return self.layout.flatten(change, "rhs")

    def triggers(self, t: Array, y: Vector) -> Array:
        """The triggers' conditions, as a vector."""
        values = [trigger.condition(t, self.layout.unflatten(y)) for trigger in triggers_of(self.model)]
        require_real(values, "A trigger's condition returned")
        values = [jnp.asarray(value) for value in values]
        values = [_signed(value) for value in values]
        if any(value.size != 1 for value in values):
            raise ValueError("A trigger's condition must give one number. For several, write a `Trigger` for each.")
        return jnp.concatenate([jnp.zeros(0), *(value.reshape(1) for value in values)])

    def declared_times(self) -> list[ArrayLike]:
        """Those of the `Switch` events, at which the solver stops anyway."""
        if not self.structure.trusts_switch_times:
            return []
        return [event.time for event in as_events(self.model.events()) if isinstance(event, Switch)]

    def analysed_rhs(
        self, found: Findings, modes: Modes | None, released: Array | None = None, *, for_result: bool = False
    ) -> Vector:
        states, times = (self.y, self.delayed_states), self.declared_times()
        return analysed(
            self.rhs, self.t, states, found, modes, released=released, declared=times, for_result=for_result
        )

    def analysed_triggers(self, found: Findings, modes: Modes | None) -> Array:
        """A kink in a condition does no harm, but a jump is no root to differentiate."""
        return analysed(self.triggers, self.t, self.y, found, modes, kinks=False, for_result=True)


def _released(point: Point, modes: Modes) -> Array | None:
    """Whether the held modes give no number here, as `sqrt(maximum(c, 0))` does just past zero."""
    if not point.structure.restricted:
        return None
    return ~jnp.all(jnp.isfinite(stop_gradient(point).analysed_rhs(Findings(), modes)))


@eqx.filter_jit
def rhs_at(point: Point, modes: Array | None, flat: bool) -> Vector:
    """Compiled apart, so that the user's code is not traced again each time a solver calls it."""
    guarded = functools.partial(with_safe_powers, flat=flat, overflow=True, purpose=STEP_CONTROL if flat else RESULT)
    if modes is None or not point.structure.in_rhs:
        return guarded(lambda: point.rhs(point.t, (point.y, point.delayed_states)))
    held = Modes(modes)
    released = _released(point, held)
    return guarded(lambda: point.analysed_rhs(Findings(), held, released, for_result=True))


@eqx.filter_jit
def arguments_at(point: Point, modes: Array | None) -> list[Argument]:
    """The arguments of the nonlinear functions in `rhs`, by kind."""
    if isinstance(point.model, Guarded):
        return point.model.arguments(point.t, point.y)
    held = None if modes is None else Modes(modes)
    if any(kind == "periodic" for kind, _ in point.structure.arguments):
        states = point.y, point.delayed_states
        return by_kind(arguments_in_use(point.rhs, point.t, states, held, point.declared_times()))
    found = Findings()
    point.analysed_rhs(found, held)
    return by_kind(found.arguments)


@eqx.filter_jit
def conditions_at(point: Point, modes: Modes | None) -> tuple[Array, Array, Array]:
    """The triggers' conditions, the switches' conditions, and the modes in which both were evaluated."""

    def evaluated() -> tuple[Array, Array, Array]:
        found = Findings()
        if point.structure.in_rhs:
            point.analysed_rhs(found, modes, for_result=True)
        if point.structure.in_triggers:
            triggers = point.analysed_triggers(found, modes)
        else:
            triggers = point.triggers(point.t, point.y)
        none = jnp.zeros(0)
        return triggers, jnp.concatenate([none, *found.conditions]), jnp.concatenate([none, *found.modes])

    return with_safe_powers(evaluated, flat=True, purpose=ANALYSIS)


def _warn_of(operations: set[str]) -> None:
    if operations:
        warnings.warn(
            f"The model uses `{'`, `'.join(sorted(operations))}` on values that change with the time or the state. "
            "jaxode cannot locate the jumps and kinks inside that, so a derivative that depends on when they are "
            "crossed will be wrong. Write them with `jnp.where`, `jnp.maximum` or `lax.scan`, or declare each as a "
            "`Switch` or a `Trigger`.",
            stacklevel=2,
        )


def structure_of(point: Point) -> Structure:
    """The point's values play no part."""

    def read(point: Point) -> Structure:
        model = point.model
        if isinstance(model, Guarded):
            kinds = tuple((each.kind, each.of_state) for each in model.arguments(point.t, point.y))
            return Structure(roots_read_states=model.guards_read_states, arguments=kinds, pulses=model.pulses)
        in_rhs, in_triggers = Findings(), Findings()
        point.analysed_rhs(in_rhs, None)
        if triggers_of(model):
            point.analysed_triggers(in_triggers, None)
        _warn_of(in_rhs.unlocated | in_triggers.unlocated)
        return dataclasses.replace(
            point.structure,
            in_rhs=in_rhs.count,
            in_triggers=in_triggers.count,
            knots=int(in_rhs.knots + in_triggers.knots),
            roots_read_states=in_rhs.switches_on_state or bool(triggers_of(model)),
            arguments=tuple((each.kind, each.of_state) for each in by_kind(in_rhs.arguments)),
            pulses=in_rhs.pulses or in_triggers.pulses,
            restricted=in_rhs.restricted and in_rhs.count > 0,
        )

    return eqx.filter_eval_shape(read, point)
