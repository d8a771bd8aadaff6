"""An SBML model's equations as programs, and the model that runs them."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._model.model import Guarded
from .equations import Equations
from .expressions import NAN, TIME, ZERO, Expression
from .logic import Logic, Signs
from .program import Program


class Network:
    """All that is fixed about a model. Models compare it by identity, so each network is compiled once."""

    def __init__(self, equations: Equations, inputs: Sequence[str]) -> None:
        self.equations, self.inputs, states = equations, list(inputs), equations.states
        derivatives = [equations.derivative(state) for state in states]
        moving = {state for state, derivative in zip(states, derivatives, strict=True) if derivative is not ZERO}
        signs = Signs(moving)
        derivatives = [signs.rewrite(derivative) for derivative in derivatives]
        self.logic = Logic(equations, signs, inputs) if signs.differences or equations.description.events else None
        self.reads_states = any(side.symbols & moving for pair in signs.differences for side in pair)
        self.size = max(self.logic.size if self.logic else len(states), 1)
        self.variables = self.logic.variables if self.logic else [*states, TIME.value]
        initial = [equations.initial(state) for state in states]
        for state, value in zip(states, initial, strict=True):
            if value is NAN and equations.description.declared.get(state) is NAN:
                raise ValueError(f"{state} has no initial value. Give it one.")
        self.rates, self.start = (
            self.program(derivatives + [ZERO] * (self.size - len(states))),
            Program(initial, inputs),
        )
        self.mass = np.ones(self.size) if equations.algebraic else None
        if self.mass is not None:
            self.mass[[states.index(name) for name in equations.algebraic]] = 0

    def program(self, expressions: Sequence[Expression], more_variables: Sequence[str] = ()) -> Program:
        return Program(expressions, [*self.variables, *more_variables], self.inputs)

    def arguments(self, t: Array, y: Array) -> Array:
        """The vector of `variables`."""
        count, time = len(self.equations.states), jnp.reshape(jnp.asarray(t, float), 1)
        if self.logic is None:
            return jnp.concatenate([y[:count], time])
        return jnp.concatenate([y[:count], jnp.round(y[count : count + self.logic.comparisons]), time])


class Running(Guarded):
    """A network with the values of its inputs."""

    inputs: Array
    constants: Array  # of the rates
    network: Network = eqx.field(static=True)

    def initial(self) -> Array:
        y, logic = self.network.start(self.inputs), self.network.logic
        return logic.initial(y) if logic and logic.size else jnp.pad(y, (0, self.network.size - len(y)))

    def rhs(self, t: Array, y: Array) -> Array:
        return self.network.rates(self.network.arguments(t, y), self.constants)

    def mass(self) -> Any:
        return self.network.mass

    @property
    def guard_count(self) -> int:
        logic = self.network.logic
        return logic.comparisons + logic.delayed if logic else 0

    @property
    def guards_read_states(self) -> bool:
        return self.network.reads_states

    def guards(self, t: Array, y: Array) -> Array:
        assert self.network.logic is not None
        return self.network.logic.guards(self.inputs, t, y)

    def after_roots(self, t: Array, y: Array, fired: Array) -> Array:
        assert self.network.logic is not None
        return self.network.logic.after_roots(self.inputs, t, y, fired)

    def settled(self, t: Array, y: Array, earlier: Array, fresh: Array, arrived: Array) -> Array:
        logic = self.network.logic
        return y if logic is None else logic.settled(self.inputs, t, y, earlier, fresh)
