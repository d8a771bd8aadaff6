"""What an SBML model says, in plain objects that need libsbml no more."""

import dataclasses
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

from .document import as_bytes
from .expressions import NAN, ONE, ZERO, Expression, number, symbol, truth
from .hierarchy import flat_document
from .mathml import Mathematics

if TYPE_CHECKING:
    import libsbml

    # The elements that have a formula, and those whose id formulas can use.
    _WithMath = (
        libsbml.Rule
        | libsbml.InitialAssignment
        | libsbml.EventAssignment
        | libsbml.KineticLaw
        | libsbml.StoichiometryMath
        | libsbml.Trigger
        | libsbml.Delay
        | libsbml.Priority
    )
    _Quantity = libsbml.Species | libsbml.Parameter | libsbml.Compartment | libsbml.SpeciesReference


class Species(NamedTuple):
    compartment: str | None  # None if the id stands for an amount
    reacts: bool  # whether reactions change it: it is neither constant nor a boundary condition
    conversion: Expression  # its conversion factor, or else the model's


class SBMLEvent(NamedTuple):
    name: str
    trigger: Expression
    initial_value: bool  # of the trigger just before the start
    persistent: bool  # whether it is still executed if its trigger turns false while it is pending
    delay: Expression | None
    priority: Expression | None
    use_values_from_trigger_time: bool
    assignments: dict[str, Expression]


@dataclasses.dataclass
class Description:
    name: str
    parameters: dict[str, float] = dataclasses.field(default_factory=dict)  # the values that the file gives
    declared: dict[str, Expression] = dataclasses.field(default_factory=dict)  # each id's value before any assignment
    constant: set[str] = dataclasses.field(default_factory=set)
    visible: list[str] = dataclasses.field(default_factory=list)  # species, parameters and compartments
    species: dict[str, Species] = dataclasses.field(default_factory=dict)
    initial: dict[str, Expression] = dataclasses.field(default_factory=dict)  # initial assignments
    rules: dict[str, Expression] = dataclasses.field(default_factory=dict)  # assignment rules, and reactions' rates
    rates: dict[str, Expression] = dataclasses.field(default_factory=dict)  # rate rules
    algebraic: list[Expression] = dataclasses.field(default_factory=list)  # what each algebraic rule holds at zero
    fluxes: dict[str, list[Expression]] = dataclasses.field(default_factory=dict)  # by slow reactions, into amounts
    fast: dict[str, dict[str, Expression]] = dataclasses.field(default_factory=dict)  # stoichiometries, by reaction
    events: list[SBMLEvent] = dataclasses.field(default_factory=list)
    seed: int = 0  # of the order of events of equal priority
    joined: bytes | None = None  # the model as one file, if it was read from several

    @property
    def outputs(self) -> list[str]:
        """The `visible` ids, and those of stoichiometries and reactions."""
        return [name for name in dict.fromkeys([*self.declared, *self.rules]) if name[0] != ":" and "." not in name]

    @property
    def reacting(self) -> set[str]:
        """The species that reactions change."""
        return {name for name in set(self.fluxes).union(*self.fast.values()) if self.species[name].reacts}

    @property
    def formulas(self) -> list[Expression]:
        """All that are evaluated during a solve."""
        parts = [*self.rules.values(), *self.rates.values(), *self.algebraic]
        parts += [flux for fluxes in self.fluxes.values() for flux in fluxes]
        for event in self.events:
            parts += [event.trigger, event.delay or ZERO, event.priority or ZERO, *event.assignments.values()]
        return parts


def _declared_value(species: "libsbml.Species", size: Expression, is_amount: bool) -> Expression:
    """The initial value of a species' id, converted between amount and concentration; NaN if it has none."""
    if species.isSetInitialAmount():
        amount = number(species.getInitialAmount())
        return amount if is_amount else amount / size
    if species.isSetInitialConcentration():
        concentration = number(species.getInitialConcentration())
        return concentration * size if is_amount else concentration
    return NAN


class _Reader:
    """Fills `result` from a model, one kind of element at a time."""

    def __init__(self, model: "libsbml.Model", name: str, fast_reactions: bool) -> None:
        self.model = model
        self.fast_reactions = fast_reactions
        self.result = Description(name)
        self._convert = Mathematics(model)

    def math(self, element: "_WithMath | None", local: dict[str, str] | None = None) -> Expression | None:
        """The element's formula, or None if either is absent."""
        if element is None or not element.isSetMath():
            return None
        try:
            return self._convert(element.getMath(), local)
        except ValueError as error:
            raise ValueError(f"line {element.getLine()}, in <{element.getElementName()}>: {error}") from None

    def declare(self, element: "_Quantity", value: Expression) -> None:
        if element.getId() in self.result.declared:
            raise ValueError(f"line {element.getLine()}: the id {element.getId()} is used twice.")
        self.result.declared[element.getId()] = value
        if element.getConstant():
            self.result.constant.add(element.getId())

    def quantities(self) -> None:
        model, result = self.model, self.result
        for each in model.getListOfSpecies():
            compartment = model.getCompartment(each.getCompartment())
            if compartment is None:
                raise ValueError(f"line {each.getLine()}: species {each.getId()} is in no known compartment.")
            size = symbol(compartment.getId())
            is_amount = each.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
            self.declare(each, _declared_value(each, size, is_amount))
            factor = each.getConversionFactor() or model.getConversionFactor()
            result.species[each.getId()] = Species(
                compartment=None if is_amount else compartment.getId(),
                reacts=not (each.getBoundaryCondition() or each.getConstant()),
                conversion=symbol(factor) if factor else ONE,
            )
        for each in model.getListOfParameters():
            if each.isSetValue():
                self.declare(each, number(each.getValue()))
                result.parameters[each.getId()] = each.getValue()
            else:
                self.declare(each, NAN)
        for each in model.getListOfCompartments():
            self.declare(each, number(each.getSize()) if each.isSetSize() else ONE)
        result.visible = list(result.declared)

    def stoichiometry(self, reference: "libsbml.SpeciesReference") -> Expression:
        """In level 2 it may be a formula. In level 3 a reference with an id is a quantity that rules can set."""
        if reference.isSetStoichiometryMath():
            return self.math(reference.getStoichiometryMath()) or ONE
        if reference.getLevel() > 2 and not reference.isSetStoichiometry():
            value = ONE
        else:
            value = number(reference.getStoichiometry())
        if reference.getLevel() == 2 or not reference.isSetId():
            return value
        self.declare(reference, value)
        return symbol(reference.getId())

    def local_parameters(self, reaction: str, law: "libsbml.KineticLaw | None") -> dict[str, str]:
        """Declare a kinetic law's parameters as `reaction.parameter`, and return those names by local id."""
        if not law:
            return {}
        result = self.result
        names = {}
        for each in map(law.getParameter, range(law.getNumParameters())):
            name = f"{reaction}.{each.getId()}"
            names[each.getId()] = name
            result.constant.add(name)
            if each.isSetValue():
                result.declared[name] = number(each.getValue())
                result.parameters[name] = each.getValue()
            else:
                result.declared[name] = NAN
        return names

    def reactions(self) -> None:
        result = self.result
        for count, reaction in enumerate(self.model.getListOfReactions()):
            name = reaction.getId() or f":reaction:{count}"
            law = reaction.getKineticLaw()
            result.rules[name] = self.math(law, self.local_parameters(name, law)) or ZERO
            for sign, references in [(-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())]:
                for reference in references:
                    if reference.getSpecies() not in result.species:
                        raise ValueError(f"line {reference.getLine()}: there is no species {reference.getSpecies()}.")
                    species, change = reference.getSpecies(), number(sign) * self.stoichiometry(reference)
                    if self.fast_reactions and reaction.isSetFast() and reaction.getFast():
                        changes = result.fast.setdefault(name, {})
                        changes[species] = changes.get(species, ZERO) + change
                    else:
                        result.fluxes.setdefault(species, []).append(change * symbol(name))

    def assignments(
        self, elements: "Iterable[_WithMath]", target: Literal["getSymbol", "getVariable"]
    ) -> dict[str, Expression]:
        """The formulas by the id that each sets, which the method `target` gives. One without a formula is ignored."""
        found = {getattr(each, target)(): (each, self.math(each)) for each in elements}
        for name, (each, _) in found.items():
            if name not in self.result.declared:
                raise ValueError(f"line {each.getLine()}: <{each.getElementName()}> sets {name}, which is not defined.")
        return {name: value for name, (_, value) in found.items() if value is not None}

    def rules(self) -> None:
        result = self.result
        rules = list(self.model.getListOfRules())
        result.initial = self.assignments(self.model.getListOfInitialAssignments(), "getSymbol")
        result.rules |= self.assignments([rule for rule in rules if rule.isAssignment()], "getVariable")
        result.rates = self.assignments([rule for rule in rules if rule.isRate()], "getVariable")
        residuals = [self.math(rule) for rule in rules if rule.isAlgebraic()]
        result.algebraic = [residual for residual in residuals if residual is not None]

    def events(self) -> None:
        for count, event in enumerate(self.model.getListOfEvents()):
            trigger = event.getTrigger()
            condition = self.math(trigger)
            if condition is None:
                continue
            level_2 = event.getLevel() == 2  # its triggers lack both attributes, and act as if they were true
            self.result.events.append(
                SBMLEvent(
                    name=event.getId() or f"number {count + 1}",
                    trigger=truth(condition),
                    initial_value=level_2 or trigger.getInitialValue(),
                    persistent=level_2 or trigger.getPersistent(),
                    delay=self.math(event.getDelay()),
                    priority=self.math(event.getPriority()),
                    use_values_from_trigger_time=event.getUseValuesFromTriggerTime(),
                    assignments=self.assignments(event.getListOfEventAssignments(), "getVariable"),
                )
            )


def describe(path: Path, *, fast_reactions: bool = True, seed: int = 0) -> Description:
    document, needs_others = flat_document(path)
    model = document.getModel()
    assert model is not None  # `flat_document` refuses a file without one
    reader = _Reader(model, str(path), fast_reactions)
    try:
        for part in (reader.quantities, reader.reactions, reader.rules, reader.events):
            part()
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None
    if len(reader.result.fast) > 1 and not reader.result.fluxes:
        warnings.warn(
            f"All reactions of {path} are marked as fast, so they are at equilibrium from the start. Some editors set "
            "that mark by mistake. To ignore it, give `fast_reactions=False` to `read_sbml`.",
            stacklevel=3,
        )
    joined = as_bytes(document) if needs_others else None
    return dataclasses.replace(reader.result, seed=seed, joined=joined)
