"""Triggers given to `solve`, made part of the model, so that what they close over has derivatives too."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp

from .._core.trees import is_traced
from .events import AnyEvent, Trigger
from .layout import Layout
from .model import DelayModel, Guarded, Model, as_events


class _Triggered(Model):
    model: Model  # first, so that its leaves keep their positions
    triggers: tuple[Trigger, ...]

    def initial(self) -> Any:
        return self.model.initial()

    def rhs(self, t: Any, y: Any) -> Any:
        return self.model.rhs(t, y)

    def observe(self, t: Any, y: Any) -> Any:
        return self.model.observe(t, y)

    def events(self) -> Sequence[AnyEvent]:
        return [*as_events(self.model.events()), *self.triggers]

    def routes(self) -> Any:
        return self.model.routes()

    def mass(self) -> Any:
        return self.model.mass()


class _Closed(eqx.Module):
    """A function of `(t, y)` whose traced constants are leaves."""

    constants: list[Any]
    jaxpr: Any = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, t: Any, y: Any) -> Any:
        return self.structure.unflatten(jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves((t, y))))


def _closed(function: Callable[..., Any], layout: Layout) -> Callable[..., Any]:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(
        jnp.zeros(()), layout.unflatten(jnp.zeros(layout.size))
    )
    return (
        _Closed(list(closed.consts), closed.jaxpr, jax.tree.structure(shapes)) if is_traced(closed.consts) else function
    )


def with_triggers(model: Model, events: Sequence[AnyEvent], layout: Layout) -> Model:
    given = [event for event in events if isinstance(event, Trigger)]
    if given and isinstance(eqx.filter_eval_shape(lambda model: model._lowered(), model), DelayModel | Guarded):
        raise ValueError(
            "The triggers of a `DelayModel` belong in its `events` method, and an SBML model's in its file."
        )
    triggers = (Trigger(_closed(t.condition, layout), _closed(t.effect, layout), direction=t.direction) for t in given)
    return _Triggered(model, tuple(triggers)) if given else model


def own_model(model: Model) -> Model:
    return model.model if isinstance(model, _Triggered) else model
