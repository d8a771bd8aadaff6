"""`read_sbml`."""

import difflib
import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._core.arguments import count
from ..._core.trees import is_traced, join
from ..._model.model import Model
from ..._model.parameters import as_float
from .description import Description, describe
from .equations import Equations
from .expressions import START, symbol
from .network import Network, NetworkModel, settings_of
from .program import Program


class _Reporting(NetworkModel):
    """A network that observes all that has an id and a value."""

    outputs: Program = eqx.field(static=True)

    def observe(self, t: Array, y: Array) -> dict[str, Array]:
        values = self.outputs(self.network.arguments(t, y), self.outputs.constants(self.inputs))
        return dict(zip(self.network.equations.description.outputs, values, strict=True))


_INPUT = ":input:"


class _Compiled:
    """A file's network, in which the values of the ids in `free` are inputs. It is compared by identity."""

    def __init__(
        self, description: Description, free: Sequence[str], family: "dict[frozenset[str], _Compiled]"
    ) -> None:
        self.free = tuple(free)
        equations = Equations(description, {name: lambda _, name=name: symbol(_INPUT + name) for name in free})
        self.network = Network(equations, [START.value, *(_INPUT + name for name in free)])
        self.outputs = self.network.program([equations.now(symbol(name)) for name in description.outputs])
        self._family = family  # those of the same file, so that each set of inputs is compiled once
        family[frozenset(free)] = self

    def with_free(self, names: Collection[str]) -> "_Compiled":
        free = list(dict.fromkeys([*self.free, *names]))
        known = self._family.get(frozenset(free))
        return known or _Compiled(self.network.equations.description, free, self._family)


def _require_settable(name: str, description: Description) -> None:
    if name in description.rules and name in description.declared:
        raise ValueError(f"An assignment rule gives {name} at all times. Replace the values that it uses.")
    if name not in description.declared:
        close = difflib.get_close_matches(str(name), description.declared, 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"The model has no parameter, species or compartment {name!r}.{hint}")


class SBMLModel(Model):
    """What `read_sbml` returns.

    Attributes:
        parameters: The file's parameter values by id, and its local ones as `reaction.parameter`. Those that an
            assignment overrides are left out. Whatever `replace` has set is among them.
    """

    parameters: dict[str, Array] = eqx.field(metadata={"unnamed": True})
    _compiled: _Compiled = eqx.field(static=True)

    @property
    def _solve_options(self) -> dict[str, Any]:
        return {"rtol": 1e-8, "max_firings": 10_000} | self._compiled.network.solve_options

    @property
    def states(self) -> tuple[str, ...]:
        """The ids of the first elements of the state vector. Events and comparisons keep theirs after them."""
        return tuple(self._compiled.network.equations.states)

    def replace(self, values: dict[str, ArrayLike] | None = None, /, **more: ArrayLike) -> "SBMLModel":
        """The same model with other parameter values, initial values of species, or sizes of compartments.

        A value takes the place of an initial assignment too. It becomes one of `parameters`, and has derivatives.
        """
        given, description = {}, self._compiled.network.equations.description
        for name, value in {**(values or {}), **more}.items():
            _require_settable(name, description)
            given[name] = as_float(value)
            if jnp.ndim(given[name]):
                raise ValueError(f"{name} takes one number, not an array. For several values, use `jax.vmap`.")
            is_size = any(species.compartment == name for species in description.species.values())
            if is_size and not is_traced(value) and not np.asarray(value) > 0:
                raise ValueError(f"The size of the compartment {name} must be positive, not {value}.")
        return SBMLModel(self.parameters | given, self._compiled.with_free(given))

    def _lowered(self) -> _Reporting:
        """The network at these parameters. Its first input is the start time, which is zero in SBML."""
        network = self._compiled.network
        values = join([as_float(self.parameters[name]) for name in self._compiled.free])
        setting, change = settings_of(network, lambda values: jnp.pad(values, (1, 0)), values)
        return _Reporting(setting, change, network, self._compiled.outputs)

    def initial(self) -> Array:
        return self._lowered().initial()

    def rhs(self, t: Array, y: Array) -> Array:
        return self._lowered().rhs(t, y)

    def observe(self, t: Array, y: Array) -> dict[str, Array]:
        return self._lowered().observe(t, y)

    def mass(self) -> np.ndarray | None:
        return self._compiled.network.mass


def read_sbml(path: str | os.PathLike[str], *, seed: int = 0, fast_reactions: bool = True) -> SBMLModel:
    """Read a model in SBML, with its submodels. This needs the extra `petab`.

    The `outputs` of its solutions are the values of the species, parameters, compartments and stoichiometries, and the
    rates of the reactions, by id. A species' value is its concentration, unless it has only substance units. What
    cannot be represented is refused by name.

    Args:
        path: The file.
        seed: That of the random order in which events of equal priority are executed.
        fast_reactions: Whether reactions that are marked as fast are at equilibrium. If not, they run at their rates.

    Returns:
        A `Model`, whose parameters and states have the ids of the file.
    """
    description = describe(Path(path).expanduser(), fast_reactions=fast_reactions, seed=count("seed", seed, 0))
    assigned = {*description.rules, *description.initial}
    own = {name: value for name, value in description.parameters.items() if name not in assigned}
    try:
        compiled = _Compiled(description, list(own), {})
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    compiled.network.equations.warn_of_undefined_values("Give it one with `replace`.")
    return SBMLModel({name: as_float(value) for name, value in own.items()}, compiled)
