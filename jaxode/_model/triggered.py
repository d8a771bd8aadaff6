"""Triggers given to `solve`, made part of the model, so that what they close over has derivatives too."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Jaxpr
from jaxtyping import Array, PyTree

from .._core.closures import with_closures
from .._core.trees import is_traced
from .backwards import Directed
from .events import AnyEvent, Route, StateKey, Trigger
from .layout import Layout
from .model import DelayModel, Guarded, Model, as_events


class _Triggered(Model):
    model: Model  # first, so that its leaves keep their positions
    triggers: tuple[Trigger, ...]

    def initial(self) -> PyTree:
        return self.model.initial()

    def rhs(self, t: Array, y: PyTree) -> PyTree:
        return self.model.rhs(t, y)

    def observe(self, t: Array, y: PyTree) -> Any:
        return self.model.observe(t, y)

    def events(self) -> Sequence[AnyEvent]:
        return [*as_events(self.model.events()), *self.triggers]

    def routes(self) -> Mapping[StateKey, Route]:
        return self.model.routes()

    def mass(self) -> Any:
        return self.model.mass()


class _Closed(eqx.Module):
    """A function of `(t, y)` whose traced constants are leaves."""

    constants: list[Array]
    jaxpr: Jaxpr = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, t: Array, y: PyTree) -> PyTree:
        return self.structure.unflatten(jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves((t, y))))


def _closure_converted(function: Callable[..., PyTree], layout: Layout) -> Callable[..., PyTree]:
    """`function` of `(t, y)` as a pytree. Its jaxpr serves if it reads traced values that `with_closures` misses."""
    t, y = jnp.zeros(()), layout.unflatten(jnp.zeros(layout.size))
    converted = with_closures(function)
    if not is_traced(eqx.filter_make_jaxpr(lambda f, t, y: f(t, y))(converted, t, y)[0].consts):
        return converted
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(t, y)
    return _Closed(list(closed.consts), closed.jaxpr, jax.tree.structure(shapes))


def with_triggers(model: Model, events: Sequence[AnyEvent], layout: Layout) -> Model:
    """The model with the triggers among `events` added to its own."""
    given = [event for event in events if isinstance(event, Trigger)]
    if not given:
        return model
    if isinstance(eqx.filter_eval_shape(lambda model: model._lowered(), model), DelayModel | Guarded):
        raise ValueError(
            "The triggers of a `DelayModel` belong in its `events` method, and an SBML model's in its file."
        )
    triggers = []
    for trigger in given:
        condition = _closure_converted(trigger.condition, layout)
        effect = _closure_converted(trigger.effect, layout)
        triggers.append(Trigger(condition, effect, direction=trigger.direction))
    return _Triggered(model, tuple(triggers))


def own_model(model: Model) -> Model:
    """The user's model within one that `solve` has wrapped."""
    return model.model if isinstance(model, _Triggered | Directed) else model
