"""SBML's packages: those without effect refuse no file, and submodels are written out."""

import libsbml
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import close
from sbml_files import document

import jaxode as jo

L3 = "http://www.sbml.org/sbml/level3/version1"
DECAY = {"species": {"A": 2}, "values": {"k": 0.5}, "reactions": ["A -> ; k * A"]}


def declared(package, required):
    return f'xmlns:{package}="{L3}/{package}/version1" {package}:required="{required}"'


# What to add to the element <sbml>, and within <model>.
WITHOUT_EFFECT = [
    (declared("layout", "false"), '<layout:listOfLayouts><layout:layout layout:wrong="a>b"/></layout:listOfLayouts>'),
    (declared("render", "true"), "<render:nonsense>\n<render:more/>\n</render:nonsense>"),
    ("", f'<listOfGroups xmlns="{L3}/groups/version1"><group/></listOfGroups>'),
    (declared("comp", "true"), ""),
    (declared("spatial", "true"), ""),
    (declared("fbc", "false"), "<fbc:listOfObjectives/>"),
    (declared("future", "false"), "<future:thing/>"),
    ("", "<notes>µ <b>no XHTML</b></notes><notes/>"),
    ("", "<annotation><unbound:prefix/><unbound:prefix/></annotation>"),
]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(WITHOUT_EFFECT), unique=True), st.booleans())
def test_what_changes_no_result_refuses_no_file(tmp_path_factory, additions, faulty):
    text = libsbml.writeSBMLToString(document(**DECAY))
    text = text.replace('level="3"', " ".join([*(each for each, _ in additions), 'level="3"']))
    text = text.replace('<model id="main">', "\n".join(['<model id="main">', *(each for _, each in additions)]))
    path = tmp_path_factory.mktemp("sbml") / "model.xml"
    if not faulty:
        path.write_text(text, "utf-8")
        model = jo.read_sbml(path)
        assert model.states == ("A",) and model.parameters == {"k": 0.5}
        return
    path.write_text(text.replace('species="A"', 'species="B"'), "utf-8")
    with pytest.raises(ValueError, match=f"line {text[: text.index('<speciesReference')].count(chr(10)) + 1}: "):
        jo.read_sbml(path)


def test_level_1(tmp_path):
    old = document(**DECAY)
    old.getModel().getParameter("k").setConstant(True)
    assert old.setLevelAndVersion(1, 2, False)
    libsbml.writeSBML(old, str(tmp_path / "model.xml"))
    model = jo.read_sbml(tmp_path / "model.xml")
    assert model.rhs(0.0, model.initial()).tolist() == [-1]


def parent(path, source, copies=("left", "right")):
    """A file whose submodels are the model of the file `source`."""
    submodels = "".join(f'<comp:submodel comp:id="{name}" comp:modelRef="part"/>' for name in copies)
    path.parent.mkdir(exist_ok=True)
    path.write_text(
        f'<sbml xmlns="{L3}/core" level="3" version="1" {declared("comp", "true")}>'
        f'<model id="main"><comp:listOfSubmodels>{submodels}</comp:listOfSubmodels></model>'
        f'<comp:listOfExternalModelDefinitions><comp:externalModelDefinition comp:id="part" comp:source="{source}"/>'
        "</comp:listOfExternalModelDefinitions></sbml>"
    )
    return path


def test_submodels_from_files_in_folders_below(tmp_path):
    parent(tmp_path / "my parts" / "pair.xml", "decay.xml")
    text = libsbml.writeSBMLToString(document(**DECAY))
    (tmp_path / "my parts" / "decay.xml").write_text(text, "utf-16")
    model = jo.read_sbml(parent(tmp_path / "model.xml", "my%20parts/pair.xml", ["pair"]))
    outputs = jo.solve(model.replace(pair__right__k=2.0), [1.0]).outputs
    close([outputs["pair__left__A"], outputs["pair__right__A"]], 2 * np.exp([-0.5, -2]), 1e-9)


def test_references_that_lead_elsewhere_are_refused(tmp_path):
    outside, path = tmp_path / "outside.xml", tmp_path / "inner" / "model.xml"
    libsbml.writeSBML(document(**DECAY), str(outside))
    path.parent.mkdir()
    (path.parent / "link.xml").symlink_to(outside)
    for source in ["../outside.xml", str(outside), outside.as_uri(), "link.xml", "urn:miriam:biomodels.db:1"]:
        with pytest.raises(ValueError, match=r"line 1: .* outside the model's folder"):
            jo.read_sbml(parent(path, source))
    for source, message in [("absent.xml", "does not exist"), ("model.xml", "submodel of itself")]:
        with pytest.raises(ValueError, match=message):
            jo.read_sbml(parent(path, source))
    libsbml.writeSBML(document(**DECAY), str(path.parent / "0.xml"))
    for level in range(1, 22):
        parent(path.parent / f"{level}.xml", f"{level - 1}.xml")
    with pytest.raises(ValueError, match="Too many elements in the submodels"):
        jo.read_sbml(path.parent / "21.xml")
