"""Events and doses written in Python, as one table."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.events import AnyEvent, Dose, Event
from .._model.layout import Layout
from .doses import BOLUS, Doses, columns, dose_row, is_infusion


class Agenda(eqx.Module):
    """One row for each occurrence, in the order given. An `Event` is a bolus that no route touches."""

    doses: Doses
    scale: Float[Array, " rows"]  # the state is multiplied by this before the amount is added
    routed: Bool[Array, " rows"]
    infusions: bool = eqx.field(static=True)


def _row(event: AnyEvent, layout: Layout) -> tuple[Any, ...]:
    if isinstance(event, Dose):
        return layout.index(event.state), 1.0, True, *dose_row(event)
    if not isinstance(event, Event):
        raise TypeError(f"Events must be `jaxode.Event` or `jaxode.Dose` objects, not {event!r}.")
    scale, amount = {"add": (1.0, event.value), "replace": (0.0, event.value), "multiply": (event.value, 0.0)}[
        event.kind
    ]
    return layout.index(event.state), scale, False, event.time, amount, BOLUS, 0.0


def agenda_of(events: Sequence[AnyEvent] | AnyEvent, layout: Layout) -> Agenda | None:
    events = [events] if isinstance(events, AnyEvent) else list(events)
    if not events:
        return None
    state, scale, routed, time, amount, mode, extent = columns([_row(event, layout) for event in events])
    doses = Doses(
        time.astype(float), state.astype(np.int32), amount.astype(float), mode.astype(np.int32), extent.astype(float)
    )
    return Agenda(doses, scale.astype(float), routed, any(map(is_infusion, events)))


def merged(first: Agenda | None, second: Agenda | None) -> Agenda | None:
    if first is None or second is None:
        return first or second
    rows = jax.tree.map(
        lambda a, b: jnp.concatenate([a, b]), *((each.doses, each.scale, each.routed) for each in (first, second))
    )
    return Agenda(*rows, infusions=first.infusions or second.infusions)
