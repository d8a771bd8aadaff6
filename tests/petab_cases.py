"""Small PEtab problems with closed forms. `A' = supply - k A` with `A(0) = 1`, and `twice = 2 A`."""

import libsbml
import numpy as np

BOUNDS = {
    1: "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate",
    2: "parameterId|lowerBound|upperBound|nominalValue|estimate",
}
# Cells are parted by `|`, and rows by ` / `.
TABLES = {
    1: {
        "parameter": f"{BOUNDS[1]} / k|log10|0.01|10|0.5|1 / s|lin|0.01|10|0.2|1",
        "condition": "conditionId|supply / c|2",
        "observable": "observableId|observableFormula|noiseFormula / o|A|s",
        "measurement": "observableId|simulationConditionId|time|measurement / o|c|1|0.1",
    },
    2: {
        "parameter": f"{BOUNDS[2]} / k|0.01|10|0.5|true / s|0.01|10|0.2|true",
        "condition": "conditionId|targetId|targetValue / c|supply|2",
        "experiment": "experimentId|time|conditionId / e|0|c",
        "observable": "observableId|observableFormula|noiseFormula / o|A|s",
        "measurement": "observableId|experimentId|time|measurement / o|e|1|0.1",
    },
}


def exact(t, supply, k=0.5, start=1.0):
    return supply / k + (start - supply / k) * np.exp(-k * np.asarray(t))


def _sbml(path, species, supply, more):
    """The reaction `decay` has the local parameter `factor`, which is 1."""
    document = libsbml.SBMLDocument(2, 4)
    model, math = document.createModel(), libsbml.parseL3Formula
    cell = model.createCompartment()
    cell.setId("cell"), cell.setSize(1)
    a = model.createSpecies()
    a.setId(species), a.setCompartment("cell"), a.setInitialConcentration(1)
    for name, value in {"k": 1, supply: 0, "twice": 0, **more}.items():
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value), parameter.setConstant(name != "twice")
    rule = model.createAssignmentRule()
    rule.setVariable("twice"), rule.setMath(math(f"2 * {species}"))
    inflow, decay = model.createReaction(), model.createReaction()
    inflow.setId("inflow"), inflow.createProduct().setSpecies(species), inflow.createKineticLaw().setMath(math(supply))
    decay.setId("decay"), decay.createReactant().setSpecies(species)
    law = decay.createKineticLaw()
    law.setMath(math(f"factor * k * {species}"))
    local = law.createParameter()
    local.setId("factor"), local.setValue(1)
    libsbml.writeSBMLToFile(document, str(path))


def problem_files(folder, version=1, species="A", supply="supply", more=None, yaml="", **tables):
    """The path of the YAML file. A table may be a list of several files."""
    folder.mkdir(exist_ok=True)
    _sbml(folder / "model.xml", species, supply, more or {})
    listed = {}
    for kind, texts in (TABLES[version] | tables).items():
        for i, text in enumerate([texts] if isinstance(texts, str) else texts):
            name = f"{kind}s{i or ''}.tsv"
            (folder / name).write_text(text.replace("|", "\t").replace(" / ", "\n") + "\n", encoding="utf-8")
            listed.setdefault(kind, []).append(name)
    if version == 1:
        names = listed.pop("parameter")
        parameters = names if len(names) > 1 else names[0]
        head = f"format_version: 1\nparameter_file: {parameters}\nproblems:\n- sbml_files: [model.xml]\n"
    else:
        head = "format_version: 2.0.0\nmodel_files:\n  m: {location: model.xml, language: sbml}\n"
    indent = "  " * (version == 1)
    (folder / "problem.yaml").write_text(head + "".join(f"{indent}{k}_files: {x}\n" for k, x in listed.items()) + yaml)
    return folder / "problem.yaml"


def linter_accepts(path, version):
    """It reports some faults, and raises others."""
    import petab.v1
    import petab.v2

    try:
        if version == 1:
            return not petab.v1.lint_problem(petab.v1.Problem.from_yaml(str(path)))
        return not petab.v2.Problem.from_yaml(str(path)).validate().has_errors()
    except Exception:
        return False
