"""The class that users' models derive from."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array

from .events import AnyEvent, Route, StateKey


class Model(eqx.Module):
    """An ODE model. Its fields are its parameters; declare them with `param`.

    A subclass writes `initial` and `rhs`, and `observe` to have a likelihood. All methods must be traceable by JAX.
    """

    @abc.abstractmethod
    def initial(self) -> Any:
        """The state at the start: a dict of arrays, or one array. CMT counts its elements from 1, as written."""

    @abc.abstractmethod
    def rhs(self, t: Array, y: Any) -> Any:
        """The time derivative of the state `y`, in the same structure."""

    def observe(self, t: Array, y: Any) -> Any:
        """The distribution of a measurement in state `y`, or a dict of them for several endpoints."""
        return None

    def events(self) -> Sequence[AnyEvent]:
        """The events that belong to the model. Their times and values may depend on parameters."""
        return ()

    def routes(self) -> Mapping[StateKey, Route]:
        """How doses enter each state, where that is not at once and in full."""
        return {}
