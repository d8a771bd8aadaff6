"""The states of an SBML model, and everything else in terms of them, the time and the inputs.

A state is named by its id. It holds the id's own value, except that a concentration in a compartment whose size can
change is held as an amount. An input is a number that is constant in a solve: a parameter, or what a caller supplies.
"""

import functools
import graphlib
import warnings
from collections.abc import Callable, Collection, Mapping

import numpy as np

from ..._core import limits
from .delays import Places, before_start, from_start_on
from .description import Description
from .expressions import NAN, ONE, START, TIME, ZERO, Expression, rewriting, substituting, symbol, total
from .fast_reactions import FastReactions
from .mathml import RATE_OF

Override = Callable[[Expression], Expression]  # from an id's own initial value to the one that it is given
_LONGEST_CHAIN = 60  # of definitions that wait for each other; each takes several frames of Python's stack


def _algebraic_variables(description: Description) -> list[str]:
    """The id that each algebraic rule determines, by the matching that the specification describes."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    d = description
    determined = {*d.constant, *d.rules, *d.rates, *d.reacting}
    free = [name for name in d.declared if name not in determined]
    by_event = {name for event in d.events for name in event.assignments}

    def definition(name: str) -> Expression:
        if name in d.rules:
            return expand_rules(d.rules[name])
        return symbol(name)

    expand_rules = substituting(definition)
    present = _without_delays()  # a past value is known
    # Prefer ids that no event assigns, and ids that a rule names directly to those behind an assignment rule.
    for candidates in ([name for name in free if name not in by_event], free):
        for rules in (d.algebraic, [expand_rules(rule) for rule in d.algebraic]):
            uses = np.array([[name in present(rule).symbols for name in candidates] for rule in rules], bool)
            matching = maximum_bipartite_matching(csr_array(uses), "column")
            if (matching >= 0).all():
                return [candidates[i] for i in matching]
    raise ValueError("its algebraic rules leave nothing to determine: it is overdetermined, or a DAE of index above 1.")


def _topological_order(definitions: Mapping[str, Expression]) -> list[str]:
    """The names, each after those whose values its definition uses. A use through `rateOf` does not count."""
    graph = {}
    for name, value in definitions.items():
        used = {each for each in value.symbols if not each.startswith(RATE_OF)}
        graph[name] = sorted(used & definitions.keys())
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        raise ValueError(f"the values of {', '.join(error.args[1][:-1])} are defined in a circle.") from None


def _without_delays() -> Callable[[Expression], Expression]:
    """A function that puts zero in place of each `delay`. It returns a formula that has none as it is."""
    return rewriting(lambda part: ZERO if part.operation == "delay" else part)


def _written_out(
    value_of: Callable[[str], Expression], delayed: Callable[[Expression, Expression], Expression]
) -> Callable[[Expression], Expression]:
    """A function that replaces each symbol by its value, and each `delay` by what `delayed` makes of its arguments."""

    def rule(part: Expression) -> Expression:
        if part.operation == "symbol":
            return value_of(part.value)
        return delayed(*part.arguments) if part.operation == "delay" else part

    return rewriting(rule)


class Equations:
    """A model with its rules and initial assignments substituted.

    Attributes:
        states: The ids in the state vector, in order.
        hidden: The states that follow those: the places of past values, and those of fast reactions.
        undefined: The ids without a value. Such a state starts from zero, and any other is NaN.
        past: Collects those places.
        fast: The fast reactions, or None.
        algebraic: The state that each algebraic rule determines.
        amounts: The compartment of each species whose id is a concentration and whose state is an amount.
        now: Rewrites a formula in terms of the states, the time and the inputs.
        at_start: Rewrites a formula as its initial value, in terms of the inputs.
    """

    def __init__(
        self, description: Description, overrides: Mapping[str, Override], changed: Collection[str] = ()
    ) -> None:
        """`overrides` may also define ids that the model lacks. `changed` ids are set by the caller during a solve."""
        self.description = d = description
        self._overrides = overrides
        self._pending: set[tuple[Callable[[str], Expression], str]] = set()
        _topological_order(d.rules)  # refuses a cycle
        self.algebraic = _algebraic_variables(d) if d.algebraic else []
        moved = {*d.rates, *self.algebraic, *changed, *(name for event in d.events for name in event.assignments)}
        moved |= d.reacting

        @functools.cache
        def varies(name: str) -> bool:
            if name in moved or name[0] == ":":
                return True
            return name in d.rules and any(map(varies, d.rules[name].symbols))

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
        self.undefined: list[str] = []
        self.past = Places(self._is_state)
        present = _without_delays()
        delaying = [formula for formula in d.formulas if present(formula) is not formula]
        self._looks_back = bool(delaying) or any(present(formula) is not formula for formula in d.initial.values())
        self.fast: FastReactions | None = None
        self.fast_species = d.reacting & set().union(*d.fast.values())
        self.now = _written_out(self._refusing_cycles(self._value), self.past.delayed)
        self.at_start = _written_out(self._refusing_cycles(self._initial_value), before_start)
        self._states_at_start = substituting(self._variable_at_start)
        definitions = {
            name: d.rules.get(name) or d.initial.get(name) or d.declared[name] for name in [*d.declared, *d.rules]
        }
        for name in _topological_order(definitions):
            self.at_start(symbol(name))  # in this order, no chain of definitions recurses
        for formula in delaying:
            self.now(formula)  # this finds the places
        if d.fast:
            self.fast = self._fast_reactions()
        self.hidden = [*self.past.places, *(self.fast.states if self.fast else ())]

    @property
    def all_states(self) -> list[str]:
        return [*self.states, *self.hidden]

    def warn_of_undefined_values(self, remedy: str) -> None:
        d = self.description
        used = set().union(*(formula.symbols for formula in [*d.formulas, *d.initial.values()]))
        for name in self.undefined:
            if name in self._is_state:
                warnings.warn(f"{d.name}: {name} has no initial value, and starts from zero. {remedy}", stacklevel=3)
            elif name in used:
                warnings.warn(f"{d.name}: {name} has no value, so all that uses it is NaN. {remedy}", stacklevel=3)

    def _fast_reactions(self) -> FastReactions | None:
        d = self.description
        stoichiometries: dict[str, dict[str, Expression]] = {}
        changes: dict[str, dict[str, Expression]] = {}
        continuous = {TIME.value, *d.rates, *self.algebraic, *d.reacting, *self.past.places}
        for reaction, column in d.fast.items():
            own = {name: value for name, value in column.items() if name in self.fast_species}
            stoichiometries[reaction] = {name: self.now(value) for name, value in own.items()}
            changes[reaction] = {name: self.now(self._into_state(name, value)) for name, value in own.items()}
            if any(change.symbols & continuous for change in changes[reaction].values()):
                raise ValueError(
                    f"the stoichiometry of the fast reaction {reaction} changes continuously, which jaxode cannot "
                    "represent. Make it a slow reaction with a large rate."
                )
        fast = FastReactions(stoichiometries, changes, {reaction: self.now(symbol(reaction)) for reaction in d.fast})
        return fast if fast.extents else None

    def _refusing_cycles(self, lookup: Callable[[str], Expression]) -> Callable[[str], Expression]:
        def checked(name: str) -> Expression:
            if (lookup, name) in self._pending:
                raise ValueError(f"the value of {name.removeprefix(RATE_OF)} is defined in a circle.")
            limits.require("definitions in a chain", len(self._pending), _LONGEST_CHAIN, "Simplify the rules.")
            self._pending.add((lookup, name))
            value = lookup(name)
            self._pending.remove((lookup, name))
            return value

        return checked

    def _value(self, name: str) -> Expression:
        """What the symbol `name` stands for during a solve."""
        d = self.description
        if name.startswith(RATE_OF):
            rate = self._rate_of(name.removeprefix(RATE_OF))
            return from_start_on(rate) if self._looks_back else rate
        if name in d.rules:
            return self.now(d.rules[name])
        if name in self.amounts:
            return symbol(name) / self.now(symbol(self.amounts[name]))
        if name in self._is_state or name[0] == ":":
            return symbol(name)
        return self.at_start(symbol(name))

    def _variable_at_start(self, name: str) -> Expression:
        """The initial value of a symbol in a result of `now`, where an id stands for its state."""
        if name in self._is_state or name in self.past.places:
            return self.initial(name)
        if name == TIME.value:
            return START
        return symbol(name)

    def _initial_value(self, name: str) -> Expression:
        """An assignment rule takes precedence over an initial assignment, and that over the declared value."""
        d = self.description
        if name.startswith(RATE_OF):
            return self._states_at_start(self.now(symbol(name)))
        if name[0] == ":":
            return START if name == TIME.value else symbol(name)
        if name not in d.declared and name not in d.rules and name not in self._overrides:
            raise ValueError(f"a formula uses {name}, which is not defined.")
        if any(each in self.algebraic for each in d.initial.get(name, ZERO).symbols):
            raise ValueError(
                f"the initial assignment of {name} needs an algebraic rule solved first, which jaxode cannot represent."
            )
        own = self.at_start(d.rules.get(name) or d.initial.get(name) or d.declared.get(name, NAN))
        if own is NAN and name in self.algebraic:
            own = ONE  # only the first guess for solving its rule
        if name in self._overrides:
            return self._overrides[name](own)
        if own is NAN and name not in d.initial and name not in d.rules:
            self.undefined.append(name)
            return ZERO if name in self._is_state else NAN
        return own

    def _rate_of(self, name: str) -> Expression:
        """The csymbol `rateOf`. For a concentration held as an amount, it follows by the quotient rule."""
        d = self.description
        size = self.amounts.get(name)
        if name in d.rules or name in self.algebraic or size in d.rules or size in self.algebraic:
            raise ValueError(f"jaxode cannot represent the csymbol `rateOf` of {name}, whose value a rule gives.")
        if name in self.fast_species:
            raise ValueError(f"jaxode cannot represent the csymbol `rateOf` of {name}, which a fast reaction changes.")
        change = self.derivative(name) if name in self._is_state else ZERO
        if size is None:
            return change
        return (change - self.now(symbol(name)) * self._rate_of(size)) / self.now(symbol(size))

    def initial(self, state: str) -> Expression:
        if place := self.past.places.get(state):
            return before_start(self.initial(place.state), self._states_at_start(place.delay))
        if self.fast and state in self.fast.equations:
            return ZERO
        value = symbol(state)
        if state in self.amounts:
            value = value * symbol(self.amounts[state])
        return self.at_start(value)

    def derivative(self, state: str) -> Expression:
        """The state's rate of change, or for an algebraic state the residual of its rule."""
        d = self.description
        species = d.species.get(state)
        if state in self.algebraic:
            return self.now(d.algebraic[self.algebraic.index(state)])
        if self.fast and state in self.fast.equations:
            return self.fast.equations[state]
        leak = self.fast.leaks.get(state, ZERO) if self.fast else ZERO
        if state in d.rates or species is None or not species.reacts or state not in d.fluxes:
            return self.now(d.rates.get(state, ZERO)) + leak
        return self.now(self._into_state(state, total(d.fluxes[state]))) + leak

    def _into_state(self, state: str, extent: Expression) -> Expression:
        """What a species' state gains from reactions, whose extents times its stoichiometries sum to `extent`."""
        species = self.description.species[state]
        change = species.conversion * extent
        if species.compartment and state not in self.amounts:
            return change / symbol(species.compartment)
        return change

    def assigned(self, values: Mapping[str, Expression], *, keep_concentrations: bool) -> dict[str, Expression]:
        """The states that change when ids get these `values` at once. Resizing keeps amounts or concentrations."""
        states = {name: value for name, value in values.items() if name in self._is_state}
        for name, species in self.description.species.items():
            size = species.compartment
            if size is None or name not in self._is_state or (name not in values and size not in values):
                continue
            concentration = values.get(name) or self.now(symbol(name))
            old_size = self.now(symbol(size))
            new_size = values.get(size) or old_size
            if name in self.amounts:
                if keep_concentrations:
                    states[name] = concentration * new_size
                elif name in values:
                    states[name] = concentration * old_size
            elif size in values and not keep_concentrations:
                states[name] = concentration * old_size / new_size
        return states
