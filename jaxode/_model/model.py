"""The class that users' models derive from."""

import abc
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.smoothness import Argument
from .events import AnyEvent, Route, StateKey, Trigger


class Model(eqx.Module):
    """An ODE model. Its fields are its parameters; declare them with `param`.

    A subclass writes `initial` and `rhs`, and `observe` to have a likelihood. With `observe` alone it is a model
    without states. All methods must be traceable by JAX.
    """

    def __check_init__(self) -> None:
        missing = [name for name in ("initial", "rhs", "observe") if getattr(type(self), name) is getattr(Model, name)]
        if missing not in ([], ["observe"], ["initial", "rhs"]):
            raise TypeError(
                f"{type(self).__name__} has no method `{missing[0]}`. A model needs `initial` and `rhs`, or without "
                "states `observe` alone."
            )

    def initial(self) -> Any:
        """The state at the start: one array, or any pytree of them. CMT counts its elements from 1, as written."""
        return {}

    def rhs(self, t: Array, y: Any) -> Any:
        """The time derivative of the state `y`, in the same structure."""
        return {}

    def observe(self, t: Array, y: Any) -> Any:
        """The distribution of a measurement in state `y`, or a dict of them for several endpoints."""
        return None

    def events(self) -> Sequence[AnyEvent]:
        """The events that belong to the model. Their times and values may depend on parameters."""
        return ()

    def routes(self) -> Mapping[StateKey, Route]:
        """How doses enter each state, where that is not at once and in full."""
        return {}

    def mass(self) -> Any:
        """A constant matrix `M` that makes the model `M y' = rhs(t, y)`, on the states in the order written.

        A vector stands for a diagonal. If `M` is singular the model is a DAE, which must have index 1. `initial` is
        then only a guess for the algebraic states.
        """
        return None

    def _lowered(self) -> "Model":
        """The model that a solve runs, in which what is constant may be worked out already."""
        return self


class Guarded(Model):
    """A model that keeps discrete states of its own, as one from SBML does. Its state is one vector."""

    @abc.abstractmethod
    def probe_arguments(self) -> tuple[PyTree, PyTree, Callable[[PyTree], "Guarded"]]:
        """The leaves that follow from parameters, their change along the probe, and the model with others instead.

        Most leaves are mere numbers of a file. Perturbing those too would make the probe cost many needless steps.
        """

    @property
    @abc.abstractmethod
    def guard_count(self) -> int: ...

    @property
    @abc.abstractmethod
    def guards_read_states(self) -> bool:
        """Whether any depends on more than the time and the discrete states."""

    @property
    @abc.abstractmethod
    def guard_groups(self) -> Sequence[int]:
        """A label for each guard. Those with one label are answered together when their roots coincide."""

    @property
    @abc.abstractmethod
    def pulses(self) -> bool:
        """Whether `rhs` may hold a pulse, as `_core/smoothness.py` defines it."""

    @abc.abstractmethod
    def arguments(self, t: Array, y: Array) -> list[Argument]:
        """Those of the nonlinear functions in `rhs`."""

    @abc.abstractmethod
    def jacobian(self, t: Array, y: Array, sparsity: Any) -> Array:
        """The entries of the derivative of `rhs` by the state, in the order that a `Sparsity` lists them."""

    @abc.abstractmethod
    def guards(self, t: Array, y: Array) -> Array:
        """Conditions that are positive, and end the interval as soon as they are not."""

    @abc.abstractmethod
    def after_roots(self, t: Array, y: Array, fired: Array) -> Array:
        """The state once the guards that `fired` are answered."""

    @abc.abstractmethod
    def after_events(self, t: Array, y: Array, earlier: Array, fresh: Array, arrived: Array) -> Array:
        """The state to go on from: at the start (`fresh`), and after each interval, which may have `arrived`."""

    def unresolved(self, y: Array) -> Array | None:
        """For each state, an error that a step may always make, because its equation holds no better."""
        return None

    @property
    def past(self) -> "Past | None":
        """How it reads earlier states, if it does."""
        return None


class Past(Protocol):
    """What a `Guarded` model knows of its delays. Past values have places in its state, which `inserted` fills.

    So its rates, guards, events and outputs are all functions of the time and the state alone. A delay may be zero.
    """

    @property
    def depth(self) -> int:
        """How deeply delays depend on past values. The places are right once they are filled so many times."""
        ...

    @property
    def in_rates(self) -> bool:
        """Whether `rhs` reads any past value."""
        ...

    @property
    def of_algebraic_states(self) -> bool:
        """Whether it reads the past of a state whose derivative is not its entry of `rhs`."""
        ...

    @property
    def places(self) -> np.ndarray:
        """Which elements of the state hold past values."""
        ...

    def history(self, t: Array) -> Array: ...

    def delays(self, t: Array, y: Array) -> Array: ...

    def inserted(self, y: Array, states: Array) -> Array:
        """`y` with the values from `states`, which has a row for each delay."""
        ...


def guard_count(model: Model) -> int:
    return model.guard_count if isinstance(model, Guarded) else 0


class DelayModel(Model):
    """A model whose right-hand side reads past states. A subclass writes `history`, `delays` and `rhs`."""

    @abc.abstractmethod
    def history(self, t: Array) -> Any:
        """The state before the start, as a smooth function of time."""

    @abc.abstractmethod
    def delays(self, t: Array, y: Any) -> Any:
        """A sequence of positive delays, which may depend on parameters, the time and the state."""

    @abc.abstractmethod
    def rhs(self, t: Array, y: Any, past: Sequence[Any]) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The time derivative of `y`. `past` holds the state at `t - delay`, for each delay."""

    def initial(self) -> Any:
        """The state at the start. Unless a subclass says otherwise, it is the history's value there."""
        return self.history(jnp.zeros(()))


def past_of(model: Model) -> Past | None:
    return model.past if isinstance(model, Guarded) else None


def has_delays(model: Model) -> bool:
    return isinstance(model, DelayModel) or past_of(model) is not None


def start_of(model: Model, t0: Array) -> PyTree:
    """The initial state. For a delay model without an `initial` of its own, that is its history at `t0`."""
    if isinstance(model, DelayModel) and type(model).initial is DelayModel.initial:
        return model.history(t0)
    return model.initial()


def triggers_of(model: Model) -> list[Trigger]:
    return [event for event in as_events(model.events()) if isinstance(event, Trigger)]


def as_events(events: AnyEvent | Iterable[AnyEvent]) -> list[AnyEvent]:
    events = [events] if isinstance(events, AnyEvent) else list(events)
    for event in events:
        if not isinstance(event, AnyEvent):
            raise TypeError(f"An event is a jaxode `Event`, `Dose`, `Switch` or `Trigger`, not {event!r}.")
    return events
