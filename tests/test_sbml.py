"""SBML models against the SBML Test Suite, and what is refused."""

import csv

import jax
import libsbml
import numpy as np
import pytest
from problems import close, long
from sbml_files import sbml_file
from studies import REFERENCE, reference

import jaxode as jo
from jaxode._core.linear_map import LinearMap

SUITES = "sbml-suite", "sbml-suite-more"
QUICK_OF_MORE = {"00978", "01477"}


def tagged(suite):
    if not (REFERENCE / suite).exists():
        return {"absent": set()}
    with (REFERENCE / suite / "tags.csv").open() as file:
        return {case: set(tags.split()) for case, tags in list(csv.reader(file))[1:]}


def cases():
    """The fewest cases without delays that cover every tag run always, and the others with the conformance tests."""
    tags = {case: own for case, own in tagged(SUITES[0]).items() if "CSymbolDelay" not in own}
    quick, missing = {"absent", *QUICK_OF_MORE}, set().union(*tags.values())
    while missing:
        quick.add(best := max(tags, key=lambda case: len(tags[case] & missing)))
        missing -= tags[best]
    return [(pytest.param if case in quick else long)(suite, case) for suite in SUITES for case in tagged(suite)]


@pytest.mark.parametrize(("suite", "case"), cases())
def test_suite(suite, case):
    folder = reference(suite, case)
    settings = {
        k: v.strip() for k, _, v in (line.partition(":") for line in (folder / "settings.txt").read_text().splitlines())
    }
    header, *rows = csv.reader((folder / "results.csv").read_text().strip().splitlines())
    expected = dict(zip(map(str.strip, header[1:]), np.array(rows, float).T[1:], strict=True))  # time comes first
    ts = float(settings["start"]) + np.linspace(0, float(settings["duration"]), int(settings["steps"]) + 1)
    outputs = jo.solve(jo.read_sbml(folder / "model.xml"), ts).outputs
    document, flatten = libsbml.readSBML(str(folder / "model.xml")), libsbml.ConversionProperties()
    if "comp:" in " ".join(tagged(suite)[case]):
        flatten.addOption("flatten comp", True), flatten.addOption("performValidation", False)
        document.convert(flatten)
    for name in settings["variables"].replace(",", " ").split():
        values, species = np.asarray(outputs[name]), document.getModel().getSpecies(name)
        if species and document.getModel().getCompartment(species.compartment).getSpatialDimensionsAsDouble() != 0:
            wanted = name in settings["amount"].replace(",", " ").split()
            values = values * np.asarray(outputs[species.compartment]) ** (wanted - species.getHasOnlySubstanceUnits())
        np.testing.assert_allclose(
            values, expected[name], float(settings["relative"]), float(settings["absolute"]), err_msg=name
        )


def written(tmp_path, build, level=(3, 1)):
    """A file with a species `x` that decays at the rate `k`, and what `build` adds."""
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    compartment, species, reaction = model.createCompartment(), model.createSpecies(), model.createReaction()
    compartment.initDefaults(), species.initDefaults(), reaction.initDefaults()
    (
        compartment.setId("c"),
        compartment.setSize(1),
        species.setId("x"),
        species.setCompartment("c"),
        species.setInitialAmount(2),
    )
    for name, value in {"k": 0.8, "low": 1.0, "wait": 0.2}.items():
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value), parameter.setConstant(True)
    reactant = reaction.createReactant()
    reaction.setId("decay"), reactant.setSpecies("x"), reactant.setStoichiometry(1), reactant.setConstant(True)
    reaction.createKineticLaw().setMath(libsbml.parseL3Formula("k * x"))
    build(model)
    libsbml.writeSBML(document, str(tmp_path / "model.xml"))
    return tmp_path / "model.xml"


@pytest.mark.parametrize("method", [long("tangent"), "tape"])
def test_derivatives_through_a_delayed_event(method, tmp_path):
    def refill(model):
        event = model.createEvent()
        trigger, assignment = event.createTrigger(), event.createEventAssignment()
        trigger.setMath(libsbml.parseL3Formula("x < low")), trigger.setPersistent(True), trigger.setInitialValue(True)
        event.createDelay().setMath(libsbml.parseL3Formula("wait")), event.setUseValuesFromTriggerTime(True)
        assignment.setVariable("x"), assignment.setMath(libsbml.parseL3Formula("3 * x"))

    def exact(p):
        return 3 * p["low"] * jax.numpy.exp(-p["k"] * (2 - p["wait"] - jax.numpy.log(2 / p["low"]) / p["k"]))

    model = jo.read_sbml(written(tmp_path, refill)).replace(low=1.1)
    ours = jax.value_and_grad(lambda m: jo.solve(m, [2.0], derivative=method, solver="tsit5").outputs["x"][0])(model)
    close(ours, jax.value_and_grad(exact)(model.parameters), 1e-6)


def test_what_cannot_be_represented_is_refused_by_name(tmp_path):
    def law(formula):
        return lambda model: model.getReaction(0).getKineticLaw().setMath(libsbml.parseL3Formula(formula))

    def qualitative(model):
        model.getSBMLDocument().enablePackage(libsbml.QualExtension.getXmlnsL3V1V1(), "qual", True)
        model.getPlugin("qual").createQualitativeSpecies().setId("gene")

    def flux_balance(model):
        model.getSBMLDocument().enablePackage(libsbml.FbcExtension.getXmlnsL3V1V2(), "fbc", True)
        model.getPlugin("fbc").setStrict(True), model.getReaction(0).unsetKineticLaw()

    for build, message in [
        (qualitative, r"line \d+: .* package `qual`"),
        (flux_balance, "flux-balance model.*reaction decay"),
        (law("normal(1, 2)"), "draws a random number"),
        (law("delay(x, 1) * rateOf(decay)"), "`rateOf` of decay"),
        (law("k * y"), "uses y, which is not defined"),
        (law("exit(1)"), "function exit is not defined"),
        (law("k * decay"), "decay are defined in a circle"),
        (law("sin(" * 400 + "x" + ")" * 400), "Too many levels in a formula"),
    ]:
        with pytest.raises(ValueError, match=message):
            jo.read_sbml(written(tmp_path, build))
    for text, message in [
        ("<a>" * 5000, "Too many nested elements"),
        ("<!DOCTYPE a><a/>", "DOCTYPE"),
        ("<sbml", "not well-formed"),
    ]:
        (tmp_path / "other.xml").write_text(text)
        with pytest.raises(ValueError, match=message):
            jo.read_sbml(tmp_path / "other.xml")


def test_replace_sets_initial_values_and_sizes(tmp_path):
    """The law `k A` is an amount per time, so the concentration decays at `k / cell`."""
    parts = {"species": {"A": 1, "B": 0}, "values": {"k": 0.8}, "initial": {"B": "2 * A"}, "rules": {"sum": "A + B"}}
    model = jo.read_sbml(sbml_file(tmp_path, reactions=["A -> ; k * A"], **parts))

    def solved(x):
        return jo.solve(model.replace(A=x[0], cell=x[1]), [1.5]).outputs["sum"][0]

    def exact(x):
        return x[0] * (2 + jax.numpy.exp(-1.5 * 0.8 / x[1]))

    x = np.array([3.0, 2.0])
    close(jax.value_and_grad(solved)(x), jax.value_and_grad(exact)(x), 1e-9)
    assert (
        list(model.parameters) == ["k"]
        and float(model.replace(B=7).observe(0.0, model.replace(B=7).initial())["B"]) == 7
    )
    assert jax.tree.structure(model.replace(A=1).replace(cell=2)) == jax.tree.structure(model.replace(cell=1, A=2))
    for values, message in [
        ({"sum": 1}, "rule gives sum"),
        ({"cell": -1}, "must be positive"),
        ({"cel": 1}, "mean 'cell'"),
        ({"A": [1, 2]}, "one number"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.replace(values)


def test_rate_of_as_a_function_without_a_body(tmp_path):
    def build(model):
        definition, rule = model.createFunctionDefinition(), model.createAssignmentRule()
        definition.setId("rateOf"), definition.setMath(libsbml.parseL3Formula("lambda(a, NaN)"))
        (
            model.getParameter("low").setConstant(False),
            rule.setVariable("low"),
            rule.setMath(libsbml.parseFormula("f(x)")),
        )
        rule.getMath().setName("rateOf")

    model = jo.read_sbml(written(tmp_path, build))
    outputs = model.observe(0.0, model.initial())
    assert [outputs["low"], outputs["decay"]] == pytest.approx([-1.6, 1.6])


def test_a_missing_value_is_named(tmp_path):
    with pytest.warns(UserWarning, match="A has no initial value, and starts from zero"):
        model = jo.read_sbml(sbml_file(tmp_path, species={"A": None}, reactions=["-> A; 1"]))
    assert model.initial().tolist() == [0] and model.replace(A=2).initial().tolist() == [2]


def test_the_program_does_not_grow_with_the_reactions(tmp_path):
    def chain(length):
        def build(model):
            for i in range(length):
                species, reaction = model.getSpecies(0).clone(), model.getReaction(0).clone()
                species.setId(f"x{i}"), reaction.setId(f"r{i}"), reaction.getReactant(0).setSpecies(f"x{i}")
                reaction.getKineticLaw().setMath(libsbml.parseL3Formula(f"{i + 2} * k * x * x{i} / (low + x{i})"))
                model.addSpecies(species), model.addReaction(reaction)

        model = jo.read_sbml(written(tmp_path, build))
        return len(jax.make_jaxpr(model.rhs)(0.0, model.initial()).eqns)

    assert chain(300) == chain(3)


@pytest.mark.parametrize("full_rows", [0, 1])
def test_sparse_products_by_gather_and_by_loop(full_rows):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(60, 40)) * (random.random((60, 40)) < 0.03)
    matrix[:full_rows] = 1.5
    product = LinearMap(matrix.shape, *np.nonzero(matrix), matrix[matrix != 0], prefer_speed=True)
    for jacobian in (jax.jacfwd, jax.jacrev):
        close(jax.jit(jacobian(product))(np.ones(40)), matrix, 1e-14)
    spoiled = jax.jit(product)(np.where(np.arange(40) == 7, np.nan, 1.0))
    np.testing.assert_array_equal(np.isnan(spoiled), matrix[:, 7] != 0)
