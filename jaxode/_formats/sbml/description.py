"""What an SBML model says, in plain objects that need libsbml no more."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

from .document import open_document
from .expressions import NAN, ONE, ZERO, Expression, number, symbol, truth
from .mathml import Mathematics


class Species(NamedTuple):
    compartment: str | None  # None if the id stands for an amount
    reacts: bool
    conversion: Expression


class SBMLEvent(NamedTuple):
    name: str
    trigger: Expression
    initially: bool
    persistent: bool
    delay: Expression | None
    priority: Expression | None
    early_values: bool  # whether the assignments are evaluated when it is triggered
    assignments: dict[str, Expression]


@dataclasses.dataclass
class Description:
    name: str
    parameters: dict[str, float] = dataclasses.field(default_factory=dict)  # the values that the file gives
    declared: dict[str, Expression] = dataclasses.field(default_factory=dict)  # each id's value before any assignment
    constant: set[str] = dataclasses.field(default_factory=set)
    visible: list[str] = dataclasses.field(default_factory=list)  # species, parameters and compartments
    species: dict[str, Species] = dataclasses.field(default_factory=dict)
    initial: dict[str, Expression] = dataclasses.field(default_factory=dict)
    rules: dict[str, Expression] = dataclasses.field(default_factory=dict)  # assignment rules, and reactions' rates
    rates: dict[str, Expression] = dataclasses.field(default_factory=dict)
    algebraic: list[Expression] = dataclasses.field(default_factory=list)
    fluxes: dict[str, list[Expression]] = dataclasses.field(default_factory=dict)  # into each species' amount
    events: list[SBMLEvent] = dataclasses.field(default_factory=list)


class _Reader:
    def __init__(self, model: Any, name: str) -> None:
        self.model, self.result, self._convert = model, Description(name), Mathematics(model)

    def math(self, element: Any, local: dict[str, str] | None = None) -> Expression | None:
        if element is None or not element.isSetMath():
            return None
        try:
            return self._convert(element.getMath(), local)
        except ValueError as error:
            raise ValueError(f"line {element.getLine()}, in <{element.getElementName()}>: {error}") from None

    def declare(self, element: Any, value: Expression) -> None:
        if element.getId() in self.result.declared:
            raise ValueError(f"line {element.getLine()}: the id {element.getId()} is used twice.")
        self.result.declared[element.getId()] = value
        self.result.constant |= {element.getId()} if element.getConstant() else set()

    def quantities(self) -> None:
        model, result = self.model, self.result
        for each in model.getListOfSpecies():
            compartment = model.getCompartment(each.getCompartment())
            if compartment is None:
                raise ValueError(f"line {each.getLine()}: species {each.getId()} is in no known compartment.")
            size = symbol(compartment.getId())
            is_amount = each.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
            amount, concentration = number(each.getInitialAmount()), number(each.getInitialConcentration())
            if each.isSetInitialAmount():
                self.declare(each, amount if is_amount else amount / size)
            else:
                self.declare(
                    each,
                    NAN
                    if not each.isSetInitialConcentration()
                    else concentration * size
                    if is_amount
                    else concentration,
                )
            factor = each.getConversionFactor() or model.getConversionFactor()
            reacts = not (each.getBoundaryCondition() or each.getConstant())
            result.species[each.getId()] = Species(
                None if is_amount else compartment.getId(), reacts, symbol(factor) if factor else ONE
            )
        for each in model.getListOfParameters():
            self.declare(each, number(each.getValue()) if each.isSetValue() else NAN)
            result.parameters |= {each.getId(): each.getValue()} if each.isSetValue() else {}
        for each in model.getListOfCompartments():
            self.declare(each, number(each.getSize()) if each.isSetSize() else ONE)
        result.visible = list(result.declared)

    def stoichiometry(self, reference: Any) -> Expression:
        if reference.isSetStoichiometryMath():
            return self.math(reference.getStoichiometryMath()) or ONE
        value = (
            ONE
            if reference.getLevel() > 2 and not reference.isSetStoichiometry()
            else number(reference.getStoichiometry())
        )
        if reference.getLevel() == 2 or not reference.isSetId():
            return value
        self.declare(reference, value)
        return symbol(reference.getId())

    def reactions(self) -> None:
        result = self.result
        for count, reaction in enumerate(self.model.getListOfReactions()):
            name, law, local = reaction.getId() or f":reaction:{count}", reaction.getKineticLaw(), {}
            for each in map(law.getParameter, range(law.getNumParameters())) if law else ():
                local[each.getId()] = own = f"{name}.{each.getId()}"
                result.declared[own] = number(each.getValue()) if each.isSetValue() else NAN
                result.parameters |= {own: each.getValue()} if each.isSetValue() else {}
                result.constant.add(own)
            result.rules[name] = self.math(law, local) or ZERO
            for sign, references in [(-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())]:
                for reference in references:
                    if reference.getSpecies() not in result.species:
                        raise ValueError(f"line {reference.getLine()}: there is no species {reference.getSpecies()}.")
                    flux = number(sign) * self.stoichiometry(reference) * symbol(name)
                    result.fluxes.setdefault(reference.getSpecies(), []).append(flux)

    def assignments(self, elements: Any, target: str) -> dict[str, Expression]:
        found = {getattr(each, target)(): (each, self.math(each)) for each in elements}
        for name, (each, _) in found.items():
            if name not in self.result.declared:
                raise ValueError(f"line {each.getLine()}: <{each.getElementName()}> sets {name}, which is not defined.")
        return {name: value for name, (_, value) in found.items() if value is not None}

    def rules(self) -> None:
        rules, result = list(self.model.getListOfRules()), self.result
        result.initial = self.assignments(self.model.getListOfInitialAssignments(), "getSymbol")
        result.rules |= self.assignments([rule for rule in rules if rule.isAssignment()], "getVariable")
        result.rates = self.assignments([rule for rule in rules if rule.isRate()], "getVariable")
        result.algebraic = [value for rule in rules if rule.isAlgebraic() and (value := self.math(rule)) is not None]

    def events(self) -> None:
        for count, event in enumerate(self.model.getListOfEvents()):
            trigger, old = event.getTrigger(), event.getLevel() == 2
            if (condition := self.math(trigger)) is not None:
                self.result.events.append(
                    SBMLEvent(
                        event.getId() or f"number {count + 1}",
                        truth(condition),
                        old or trigger.getInitialValue(),
                        old or trigger.getPersistent(),
                        self.math(event.getDelay()),
                        self.math(event.getPriority()),
                        event.getUseValuesFromTriggerTime(),
                        self.assignments(event.getListOfEventAssignments(), "getVariable"),
                    )
                )


def describe(path: Path) -> Description:
    document = open_document(path)
    reader = _Reader(document.getModel(), str(path))
    try:
        for part in (reader.quantities, reader.reactions, reader.rules, reader.events):
            part()
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None
    return reader.result
