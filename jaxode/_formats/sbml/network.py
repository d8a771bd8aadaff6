"""An SBML model's equations as programs, and the model that runs them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.smoothness import Argument
from ..._core.trees import stop_gradient
from ..._flows.field import probe_direction
from ..._model.model import Guarded
from ..._solvers.sparse import Sparsity
from .delays import Delays
from .equations import Equations
from .expressions import START, TIME, ZERO, Expression
from .fast_reactions import Equilibrium
from .logic import Constants, Logic
from .program import Program
from .rates import Rates
from .smoothness import Signs, Smoothness


class Network:
    """All that is fixed about a model. Models compare it by identity, so each network is compiled once.

    Attributes:
        variables: The symbols that change in a solve: the states, the signs of the comparisons, and the time.
        count: The number of states, with the hidden ones.
        logic: The comparisons and events, or None if the model has neither.
        size: The length of the state vector, which holds the state of `logic` too, and is never empty.
        mass: The mass matrix or its diagonal, or None without algebraic rules and fast reactions.
        delays: Those of the csymbol `delay`, or None.
        equilibrium: That of the fast reactions, or None.
    """

    def __init__(self, equations: Equations, inputs: Sequence[str]) -> None:
        self.equations = equations
        self.inputs = list(inputs)
        states, places, fast = equations.all_states, equations.past.places, equations.fast
        self.count = len(states)
        derivatives = [equations.derivative(state) for state in states]
        moving = {state for state, derivative in zip(states, derivatives, strict=True) if derivative is not ZERO}
        moving.update(places)
        self.delays = Delays(places, states, derivatives) if places else None
        signs = Signs(moving)
        derivatives = [signs.rewrite(derivative) for derivative in derivatives]
        delays = [signs.rewrite(delay) for delay in self.delays.formulas] if self.delays else []
        self.smoothness = Smoothness(derivatives, signs, moving)
        for sides in fast.guards if fast else ():
            signs.sign(*sides)
        self.logic: Logic | None = None
        self.size = max(len(states), 1)
        self.variables = [*states, TIME.value]
        if signs.differences or equations.description.events:
            self.logic = Logic(equations, signs, inputs)
            self.size = max(self.logic.size, 1)
            self.variables = self.logic.variables
        self.reads_states = any(side.symbols & moving for pair in signs.differences for side in pair)
        initial = [equations.initial(state) for state in states]
        derivatives += [ZERO] * (self.size - len(states))
        self.rates = Rates(derivatives, states, self.variables[len(states) :], inputs)
        self.start = Program(initial, inputs)
        self.nonlinear_arguments = self.program(
            [each for group in self.smoothness.arguments.values() for each in group]
        )
        if self.delays:
            self.delays.compile(self.program(delays), self.size)
        self.equilibrium = Equilibrium(fast, states, self.program) if fast else None
        self.mass: np.ndarray | None = None
        if equations.algebraic or fast:
            self.mass = np.ones(self.size)
            self.mass[[states.index(name) for name in equations.algebraic]] = 0
            if fast:
                self.mass = np.diag(self.mass)
                fast.write_mass(self.mass, states)

    @property
    def solve_options(self) -> dict[str, int]:
        """The defaults that it needs. An event takes a few roots, and models are known in which 100,000 occur."""
        return {"max_firings": 1_000_000} if self.equations.description.events else {}

    def program(self, expressions: Sequence[Expression], more_variables: Sequence[str] = ()) -> Program:
        return Program(expressions, [*self.variables, *more_variables], self.inputs)

    def split_variables(self, t: Array, y: Array) -> tuple[Array, Array]:
        """The values of `variables` in two parts: the states, and the signs with the time."""
        count = self.count
        signs = jnp.round(y[count : len(self.variables) - 1])
        return y[:count], jnp.concatenate([signs, jnp.reshape(jnp.asarray(t, float), 1)])

    def arguments(self, t: Array, y: Array) -> Array:
        """The vector of `variables`."""
        return jnp.concatenate(self.split_variables(t, y))


class Setting(NamedTuple):
    """The inputs, and the constants that follow from them."""

    inputs: Array
    rates: tuple[Array, Array]
    logic: Constants
    nonlinear_arguments: Array
    delays: Array | None
    equilibrium: tuple[Array, Array] | None


def settings_of(network: Network, inputs_of: Callable[[Array], Array], parameters: Array) -> tuple[Setting, Setting]:
    """What the parameters make of a network, and how that changes along the probe."""

    def setting(parameters: Array) -> Setting:
        inputs = inputs_of(parameters)
        logic = network.logic.constants(inputs) if network.logic else {}
        return Setting(
            inputs,
            network.rates.constants(inputs),
            logic,
            stop_gradient(network.nonlinear_arguments.constants(stop_gradient(inputs))),
            network.delays and network.delays.program.constants(inputs),
            network.equilibrium and network.equilibrium.constants(inputs),
        )

    _, change = jax.jvp(setting, (stop_gradient(parameters),), (probe_direction(stop_gradient(parameters)),))
    return setting(parameters), jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0.0), change)


class NetworkModel(Guarded):
    """A network with the values of its inputs. `change` is the derivative of `setting` along the probe."""

    setting: Setting
    change: Setting
    network: Network = eqx.field(static=True)

    @property
    def inputs(self) -> Array:
        return self.setting.inputs

    def probe_arguments(self) -> tuple[Setting, Setting, Callable[[Setting], "NetworkModel"]]:
        return self.setting, self.change, lambda setting: dataclasses.replace(self, setting=setting)

    def initial(self) -> Array:
        y = self.network.start(self.inputs)
        logic = self.network.logic
        if logic and logic.size:
            return logic.initial(y)
        return jnp.pad(y, (0, self.network.size - len(y)))

    def _rates(self, t: Array, y: Array) -> Array:
        return self.network.rates(*self.network.split_variables(t, y), self.setting.rates)

    def _within_domain(self, t: Array, y: Array) -> Array:
        """`y`, with the current signs if the held ones give no number, as `sqrt(max(c, 0))` does just past zero."""
        network = self.network
        if network.logic is None or not network.smoothness.restricted:
            return y
        model, now, state = stop_gradient((self, t, y))
        is_sign = np.isin(np.arange(len(y)), np.arange(network.count, len(network.variables) - 1))
        undefined = ~jnp.all(jnp.isfinite(model._rates(now, state)))
        return jnp.where(undefined & is_sign, network.logic.with_current_signs(model.setting.logic, now, state), y)

    def rhs(self, t: Array, y: Array) -> Array:
        return self._rates(t, self._within_domain(t, y))

    def jacobian(self, t: Array, y: Array, sparsity: Sparsity) -> Array:
        states, signs_and_time = self.network.split_variables(t, self._within_domain(t, y))
        return self.network.rates.jacobian(states, signs_and_time, self.setting.rates, sparsity)

    def mass(self) -> np.ndarray | None:
        return self.network.mass

    @property
    def guard_count(self) -> int:
        return len(self.guard_groups)

    @property
    def guard_groups(self) -> Sequence[int]:
        return self.network.logic.guard_groups if self.network.logic else ()

    @property
    def pulses(self) -> bool:
        return self.network.smoothness.pulses

    def arguments(self, t: Array, y: Array) -> list[Argument]:
        network, groups = self.network, self.network.smoothness.arguments
        if not groups:
            return []
        values = network.nonlinear_arguments(network.arguments(t, y), self.setting.nonlinear_arguments)
        parts = jnp.split(values, np.cumsum([len(group) for group in groups.values()])[:-1])
        return [Argument(*key, part) for key, part in zip(groups, parts, strict=True)]

    @property
    def guards_read_states(self) -> bool:
        return self.network.reads_states

    def guards(self, t: Array, y: Array) -> Array:
        if self.network.logic is None:
            return jnp.zeros(0)
        return self.network.logic.guards(self.setting.logic, t, y)

    def after_roots(self, t: Array, y: Array, fired: Array) -> Array:
        if self.network.logic is None:
            return y
        return self.network.logic.after_roots(self.setting.logic, t, y, fired)

    def after_events(self, t: Array, y: Array, earlier: Array, fresh: Array, arrived: Array) -> Array:
        logic = self.network.logic
        if logic is None:
            return y
        y = logic.after_events(self.setting.logic, t, self._at_equilibrium(t, y), earlier, fresh, arrived)
        return self._at_equilibrium(t, y) if logic.count else y

    def _at_equilibrium(self, t: Array, y: Array) -> Array:
        network, constants = self.network, self.setting.equilibrium
        if network.equilibrium is None or constants is None:
            return y
        return jnp.concatenate([network.equilibrium(constants, network.arguments(t, y)), y[network.count :]])

    def unresolved(self, y: Array) -> Array | None:
        network = self.network
        if network.equilibrium is None:
            return None
        return jnp.pad(network.equilibrium.unresolved(y[: network.count]), (0, network.size - network.count))

    @property
    def past(self) -> "_Past | None":
        return None if self.network.delays is None else _Past(self, self.network.delays)


class _Past:
    """A network's delays at the values of its inputs."""

    def __init__(self, model: NetworkModel, delays: Delays) -> None:
        self._model, self._program = model, delays.program
        self.depth, self.in_rates, self.places = delays.depth, delays.in_rates, delays.places
        self.inserted = delays.inserted
        equations = model.network.equations
        self.of_algebraic_states = not delays.states.isdisjoint([*equations.algebraic, *equations.fast_species])

    def history(self, t: Array) -> Array:
        network = self._model.network
        y = network.start(jnp.where(np.array(network.inputs) == START.value, t, self._model.inputs))
        return jnp.pad(y, (0, network.size - len(y)))

    def delays(self, t: Array, y: Array) -> Array:
        return self._program(self._model.network.arguments(t, y), self._model.setting.delays)
