"""The states of an SBML model, and everything else in terms of them, the time and the inputs.

A state is named by its id. It holds the id's own value, except that a concentration in a compartment whose size can
change is held as an amount. An input is a number that is constant in a solve: a parameter, or what a caller supplies.
"""

import functools
import graphlib
from collections.abc import Callable, Collection, Mapping

import numpy as np

from ..._core import limits
from .description import Description
from .expressions import NAN, ONE, TIME, ZERO, Expression, substituting, symbol, total
from .mathml import RATE_OF

START = symbol(":start")  # the input that holds the time of the initial state
Override = Callable[[Expression], Expression]  # from an id's own initial value to the one that it is given


def _determined(description: Description) -> list[str]:
    """The id that each algebraic rule determines, by the matching that the specification describes."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    d = description
    reacting = {name for name in d.fluxes if d.species[name].reacts}
    free = [name for name in d.declared if name not in {*d.constant, *d.rules, *d.rates, *reacting}]
    by_event = {name for event in d.events for name in event.assignments}
    named = substituting(lambda name: named(d.rules[name]) if name in d.rules else symbol(name))
    for candidates in ([name for name in free if name not in by_event], free):
        for rules in (d.algebraic, [named(rule) for rule in d.algebraic]):
            uses = np.array([[name in rule.symbols for name in candidates] for rule in rules], bool)
            matching = maximum_bipartite_matching(csr_array(uses), "column")
            if (matching >= 0).all():
                return [candidates[i] for i in matching]
    raise ValueError("its algebraic rules leave nothing to determine: it is overdetermined, or a DAE of index above 1.")


def _in_order(definitions: Mapping[str, Expression]) -> list[str]:
    graph = {
        name: sorted({s.removeprefix(RATE_OF) for s in value.symbols if not s.startswith(RATE_OF)} & definitions.keys())
        for name, value in definitions.items()
    }
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        raise ValueError(f"the values of {', '.join(error.args[1][:-1])} are defined in a circle.") from None


class Equations:
    def __init__(
        self, description: Description, overrides: Mapping[str, Override], changed: Collection[str] = ()
    ) -> None:
        """`overrides` may also define ids that the model lacks. `changed` ids are set by the caller during a solve."""
        self.description = d = description
        self._overrides, self._pending = overrides, set()
        _in_order(d.rules)
        self.algebraic = _determined(d) if d.algebraic else []
        moved = {*d.rates, *self.algebraic, *changed, *(name for event in d.events for name in event.assignments)}
        moved |= {name for name in d.fluxes if d.species[name].reacts}
        varies = functools.cache(
            lambda name: (
                name in moved or name[0] == ":" or (name in d.rules and any(map(varies, d.rules[name].symbols)))
            )
        )
        self.amounts = {
            name: species.compartment
            for name, species in d.species.items()
            if species.compartment and varies(species.compartment) and name not in {*d.rules, *d.rates, *self.algebraic}
        }
        self.states = [
            name
            for name in dict.fromkeys([*d.declared, *changed])
            if name not in d.rules and (name in moved or name in self.amounts)
        ]
        self._is_state = set(self.states)
        limits.require("states", len(self.states), limits.STATES, "Use a smaller model.")
        self.now, self.at_start = (
            substituting(self._guarded(self._value)),
            substituting(self._guarded(self._initial_value)),
        )
        self._start_of_state = substituting(
            lambda name: self.initial(name) if name in self._is_state else START if name == TIME.value else symbol(name)
        )
        for name in _in_order(
            {name: d.rules.get(name) or d.initial.get(name) or d.declared[name] for name in [*d.declared, *d.rules]}
        ):
            self.at_start(symbol(name))  # in this order, no chain of definitions recurses

    def _guarded(self, lookup: Callable[[str], Expression]) -> Callable[[str], Expression]:
        def guarded(name: str) -> Expression:
            if (lookup, name) in self._pending:
                raise ValueError(f"the value of {name.removeprefix(RATE_OF)} is defined in a circle.")
            limits.require("definitions in a chain", len(self._pending), 60, "Simplify the rules.")
            self._pending.add((lookup, name))
            value = lookup(name)
            self._pending.remove((lookup, name))
            return value

        return guarded

    def _value(self, name: str) -> Expression:
        d = self.description
        if name.startswith(RATE_OF):
            return self._rate_of(name.removeprefix(RATE_OF))
        if name in d.rules:
            return self.now(d.rules[name])
        if name in self.amounts:
            return symbol(name) / self.now(symbol(self.amounts[name]))
        return symbol(name) if name in self._is_state or name[0] == ":" else self.at_start(symbol(name))

    def _initial_value(self, name: str) -> Expression:
        d = self.description
        if name.startswith(RATE_OF):
            return self._start_of_state(self.now(symbol(name)))
        if name[0] == ":":
            return START if name == TIME.value else symbol(name)
        if name not in d.declared and name not in d.rules and name not in self._overrides:
            raise ValueError(f"a formula uses {name}, which is not defined.")
        if any(each in self.algebraic for each in d.initial.get(name, ZERO).symbols):
            raise ValueError(
                f"the initial assignment of {name} needs an algebraic rule solved first, which jaxode cannot represent."
            )
        own = self.at_start(d.rules.get(name) or d.initial.get(name) or d.declared.get(name, NAN))
        own = ONE if own is NAN and name in self.algebraic else own
        return self._overrides[name](own) if name in self._overrides else own

    def _rate_of(self, name: str) -> Expression:
        d, size = self.description, self.amounts.get(name)
        if name in d.rules or name in self.algebraic or size in d.rules or size in self.algebraic:
            raise ValueError(f"jaxode cannot represent the csymbol `rateOf` of {name}, whose value a rule gives.")
        change = self.derivative(name) if name in self._is_state else ZERO
        return (
            change if size is None else (change - self.now(symbol(name)) * self._rate_of(size)) / self.now(symbol(size))
        )

    def initial(self, state: str) -> Expression:
        return self.at_start(symbol(state) * symbol(self.amounts[state]) if state in self.amounts else symbol(state))

    def derivative(self, state: str) -> Expression:
        """For an algebraic state, the residual of its rule."""
        d, species = self.description, self.description.species.get(state)
        if state in self.algebraic:
            return self.now(d.algebraic[self.algebraic.index(state)])
        if state in d.rates or species is None or not species.reacts or state not in d.fluxes:
            return self.now(d.rates.get(state, ZERO))
        change = species.conversion * total(d.fluxes[state])
        return self.now(
            change / symbol(species.compartment) if species.compartment and state not in self.amounts else change
        )

    def assigned(self, values: Mapping[str, Expression], *, keep_concentrations: bool) -> dict[str, Expression]:
        """The states that change when ids get these `values` at once. Resizing keeps amounts or concentrations."""
        d, states = self.description, {name: value for name, value in values.items() if name in self._is_state}
        for name, species in d.species.items():
            size = species.compartment
            if size is None or name not in self._is_state or (name not in values and size not in values):
                continue
            value, old = values.get(name) or self.now(symbol(name)), self.now(symbol(size))
            new = values.get(size) or old
            if name in self.amounts and (name in values or keep_concentrations):
                states[name] = value * (new if keep_concentrations else old)
            elif name not in self.amounts and size in values and not keep_concentrations:
                states[name] = value * old / new
        return states
