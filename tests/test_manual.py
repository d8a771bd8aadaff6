"""The manual's examples run, its links lead somewhere, and it keeps up with the code."""

import doctest
import re
import runpy
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from problems import long

import jaxode as jo

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
SLOW = ("covariates.md", "design.md", "estimation.md", "petab.md", "posterior.md", "scenarios.md")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", PAGES[page].read_text(), re.S | re.M)


@pytest.mark.parametrize("page", [long(page) if page in SLOW else page for page in PAGES if examples(page)])
def test_examples(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "notebooks" / "enzyme", tmp_path / "notebooks" / "enzyme")
    for folder in ("docs/examples", "jaxode/datasets"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    (tmp_path / "example.py").write_text("\n".join(examples(page)))
    monkeypatch.chdir(tmp_path)
    runpy.run_path("example.py")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b|NOT CONVERGED", printed)


@pytest.mark.parametrize("name", [name for name in jo.__all__ if ">>>" in getattr(jo, name).__doc__])
def test_docstring_examples(name):
    parsed = doctest.DocTestParser().get_doctest(
        getattr(jo, name).__doc__, {"jax": jax, "jo": jo, "np": np}, name, None, 0
    )
    assert doctest.DocTestRunner().run(parsed).failed == 0


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_reference_is_current():
    """If this fails, run `make reference`."""
    assert runpy.run_path(str(ROOT / "docs" / "build_reference.py"))["reference"]() == PAGES["reference.md"].read_text()


def test_every_failure_is_explained():
    explained = re.findall(r"^\| `([A-Z_]+)` \|", PAGES["errors.md"].read_text(), re.M)
    assert explained == [status.name for status in jo.Status if status]
