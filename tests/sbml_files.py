"""Small SBML files from a few lines of text."""

import libsbml


def _math(element, formula):
    element.setMath(libsbml.parseL3Formula(formula))
    return element


def _reaction(model, name, text):
    """As `2 A + B -> C; law`. The arrow `=>` makes it fast."""
    equation, law = text.split(";")
    reaction = model.createReaction()
    reaction.setId(name), reaction.setReversible(True), reaction.setFast("=>" in equation)
    sides = equation.replace("=>", "->").split("->")
    for side, create in zip(sides, (reaction.createReactant, reaction.createProduct), strict=True):
        for *count, species in filter(None, map(str.split, side.split("+"))):
            reference = create()
            reference.setSpecies(species), reference.setConstant(True)
            reference.setStoichiometry(float(count[0]) if count else 1)
    _math(reaction.createKineticLaw(), law)


def event(trigger, *, priority=None, delay=None, persistent=True, **assignments):
    def add(model):
        made = model.createEvent()
        made.setUseValuesFromTriggerTime(False)
        condition = _math(made.createTrigger(), trigger)
        condition.setInitialValue(True), condition.setPersistent(persistent)
        if priority is not None:
            _math(made.createPriority(), str(priority))
        if delay is not None:
            _math(made.createDelay(), str(delay))
        for name, formula in assignments.items():
            _math(made.createEventAssignment(), str(formula)).setVariable(name)

    return add


def document(*, species=None, values=None, reactions=(), rates=None, rules=None, initial=None, events=(), size=1):
    """Species, with their concentrations, are in the compartment `cell`."""
    made = libsbml.SBMLDocument(3, 1)
    model = made.createModel()
    model.setId("main")
    cell = model.createCompartment()
    cell.initDefaults(), cell.setId("cell"), cell.setSize(size)
    for name, value in (species or {}).items():
        each = model.createSpecies()
        each.initDefaults(), each.setId(name), each.setCompartment("cell")
        if value is not None:
            each.setInitialConcentration(value)
    for name, value in (dict.fromkeys(rules or {}, 0) | (values or {})).items():
        each = model.createParameter()
        each.setId(name), each.setValue(value), each.setConstant(False)
    for number, text in enumerate(reactions):
        _reaction(model, f"r{number}", text)
    for create, formulas in [(model.createRateRule, rates), (model.createAssignmentRule, rules)]:
        for name, formula in (formulas or {}).items():
            _math(create(), formula).setVariable(name)
    for name, formula in (initial or {}).items():
        _math(model.createInitialAssignment(), formula).setSymbol(name)
    for add in events:
        add(model)
    return made


def sbml_file(folder, name="model.xml", **parts):
    made = document(**parts)
    (folder / name).write_text(libsbml.writeSBMLToString(made))
    return folder / name
