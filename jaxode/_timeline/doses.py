"""Doses from records and from `Dose` objects in one form, and what a model's routes make of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.trees import stop_gradient
from .._model.events import Route
from .._model.layout import Layout
from .._model.model import Model
from .._model.records import Records

# How the speed of an infusion is given. The negative codes are NONMEM's values of RATE.
BOLUS, RATE, DURATION, MODELLED_RATE, MODELLED_DURATION = 0, 1, 2, -1, -2


class Doses(NamedTuple):
    time: Float[Array, " doses"]
    state: Int[Array, " doses"]
    amount: Float[Array, " doses"]
    mode: Int[Array, " doses"]
    extent: Float[Array, " doses"]  # the rate or the duration
    steady: Int[Array, " doses"]
    interval: Float[Array, " doses"]


class Delivery(NamedTuple):
    """A dose as it arrives: a bolus, or an inflow for some time."""

    lag: Array
    bolus: Array
    inflow: Array
    duration: Array
    infused: Bool[Array, "..."]
    valid: Bool[Array, "..."]


def recorded_states(compartment: Array, records: Records, layout: Layout) -> Array:
    """The places in the state vector of compartments that the records give by number or by name."""
    state = compartment - 1
    if not records.features.compartments:
        layout.warn_of_lost_order()
    for number, name in enumerate(records.features.compartments, start=1):
        state = jnp.where(compartment == -number, layout.index(name), state)
    return state


def recorded_doses(records: Records, layout: Layout) -> Doses:
    dosing = records.dosing
    assert dosing is not None
    state = recorded_states(dosing.compartment, records, layout)
    mode = jnp.where(dosing.rate > 0, RATE, dosing.rate).astype(jnp.int32)
    steady = jnp.zeros_like(mode) if dosing.steady is None else dosing.steady
    interval = jnp.zeros_like(records.time) if dosing.interval is None else dosing.interval
    return Doses(records.time, state, dosing.amount, mode, dosing.rate, steady, interval)


def has_lag(model: Model) -> bool:
    """Whether any route may delay a dose. Only a plain Python zero is known not to."""
    lags = (getattr(route, "lag", 0) for route in model.routes().values())
    return any(not isinstance(lag, int | float) or lag != 0 for lag in lags)


def _with_amount_kept(dose: Delivery, start: Array) -> Delivery:
    """Float32 rounds the end of a short infusion at a late time. The rate makes up for that, or a bolus does."""
    wanted, rounded = stop_gradient((dose.duration, (start + dose.duration) - start))
    vanishes = (wanted > 0) & (rounded == 0)
    factor = jnp.where(rounded > 0, wanted / rounded, jnp.where(vanishes, 0.0, 1.0))
    bolus = jnp.where(vanishes, dose.inflow * dose.duration, dose.bolus)
    return dose._replace(bolus=bolus, inflow=factor * dose.inflow)


def deliver(model: Model, layout: Layout, dose: Doses) -> Delivery:
    """Apply the route of its state to one dose."""
    lag, fraction = jnp.zeros(()), jnp.ones(())
    extent = dose.extent
    known = dose.mode >= 0  # a modelled rate or duration is known only if the route gives it
    for state, route in model.routes().items():
        if not isinstance(route, Route):
            raise TypeError(f"`routes` must give a `jaxode.Route` for {state!r}, not {route!r}.")
        here = dose.state == layout.index(state)
        lag = jnp.where(here, route.lag, lag)
        fraction = jnp.where(here, route.bioavailability, fraction)
        for mode, value in [(MODELLED_RATE, route.rate), (MODELLED_DURATION, route.duration)]:
            if value is not None:
                asked = here & (dose.mode == mode)
                extent = jnp.where(asked, value, extent)
                known = known | asked
    amount = fraction * dose.amount
    by_rate = jnp.abs(dose.mode) == RATE
    infused = (dose.mode != BOLUS) & (extent != 0)
    extent = jnp.where(infused, extent, 1.0)
    duration = jnp.where(infused, jnp.where(by_rate, amount / extent, extent), 0.0)
    inflow = jnp.where(infused, jnp.where(by_rate, extent, amount / extent), 0.0)
    periodic = (dose.steady == 0) | (dose.interval > 0) | (infused & (dose.amount == 0))
    valid = known & (lag >= 0) & (extent > 0) & (duration >= 0) & jnp.isfinite(amount) & periodic
    delivery = Delivery(lag, jnp.where(infused, 0.0, amount), inflow, duration, infused, valid)
    return _with_amount_kept(delivery, dose.time + lag) if duration.dtype == jnp.float32 else delivery
