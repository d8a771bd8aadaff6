"""PEtab problems against the format's own test cases, and against AMICI."""

import json
import shutil

import jax
import numpy as np
import pandas as pd
import pytest
import yaml
from studies import REFERENCE, reference
from test_reading import SPELLINGS

import jaxode as jo
from jaxode._cli import command, main

QUICK = {"v1.0.0/0015", "v1.0.0/0017", "v2.0.0/0023", "v2.0.0/0024", "v2.0.0/0030", "Boehm_JProteomeRes2014", "absent"}


def found(folder, pattern):
    names = [str(path.parent.relative_to(REFERENCE / folder)) for path in sorted((REFERENCE / folder).glob(pattern))]
    return [pytest.param(name, marks=[pytest.mark.conformance] * (name not in QUICK)) for name in names or ["absent"]]


@pytest.mark.parametrize("case", found("petab-suite", "*/*/*_solution.yaml"))
def test_suite(case):
    folder = reference("petab-suite", case)
    problem = jo.read_petab(folder / f"_{folder.name}.yaml")
    solution = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text())
    assert -problem.nll(problem.nominal) == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    simulations = pd.read_csv(folder / solution["simulation_files"][0], sep="\t").simulation
    np.testing.assert_allclose(jo.predict(problem.model, problem.data), simulations, atol=solution["tol_simulations"])
    if "log_prior" in solution:
        nominal = dict(zip(problem.parameter_ids, problem.nominal, strict=True))
        assert {name: float(prior.log_prob(nominal[name])) for name, prior in problem.priors.items()} == pytest.approx(
            solution["log_prior"]
        )
        assert problem.log_prior(problem.nominal) == pytest.approx(solution["unnorm_log_posterior"] - solution["llh"])


def published(name):
    return jo.read_petab(reference("petab-problems", name, f"{name}.yaml"))


@pytest.mark.parametrize("name", found("petab-problems", "*/amici.json"))
def test_published_problems_against_amici(name):
    problem, amici = published(name), json.loads(reference("petab-problems", name, "amici.json").read_text())
    both = jax.jit(jax.value_and_grad(problem.nll))
    value, gradient = both(np.array([amici["point"][each] for each in problem.parameter_ids]))
    theirs = np.array([amici["gradient"][each] for each in problem.parameter_ids])
    error = np.linalg.norm(gradient - theirs) / np.linalg.norm(theirs)
    print(f"\n{name}: nll {value - amici['nll']:.1e} off, gradient {error:.1e}")
    assert [value, both(problem.nominal)[0]] == pytest.approx(
        [amici["nll"], amici["nll_at_nominal"]], abs=1e-3, rel=1e-6
    )
    assert error < 1e-4


@pytest.mark.conformance
def test_random_starts_reach_boehms_optimum():
    problem = published("Boehm_JProteomeRes2014")
    fit = jo.fit(problem.model, problem.data, starts=100, progress=False)
    print(fit)
    assert fit.starts.objective.drop(0).min() == pytest.approx(138.222, abs=1e-3)


@pytest.mark.conformance
def test_the_fisher_spectrum_of_the_erbb_network():
    problem = published("Chen_MSB2009")
    information = jo.fisher(problem.model, problem.data, rtol=1e-3, atol=1e-6)
    spectrum = jo.plot.spectrum(information).axes[0].lines[0].get_ydata()
    assert len(spectrum) == 155 and spectrum[-1] < 1e-12 and information.unidentified()


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(
        reference("petab-suite", "v1.0.0", "0015"), tmp_path / "problem", copy_function=shutil.copyfile
    )


def test_a_table_saved_again(copy):
    clean = jo.read_petab(copy / "_0015.yaml").data.to_frame()
    frame = pd.read_csv(copy / "_measurements.tsv", sep="\t")
    contents = [spelling(frame.to_csv(index=False, lineterminator="\n")) for spelling in SPELLINGS.values()]
    contents.append(frame.rename(columns={"simulationConditionId": "Simulation Condition Id"}).to_csv(index=False))
    frame.to_excel(copy / "book.xlsx", index=False)
    for content in [*contents, frame.to_parquet(), (copy / "book.xlsx").read_bytes()]:
        (copy / "_measurements.tsv").write_bytes(content if isinstance(content, bytes) else content.encode())
        pd.testing.assert_frame_equal(jo.read_petab(copy / "_0015.yaml").data.to_frame(), clean)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("_measurements.tsv", "\tc0\t", "\tc9\t", "line 2, column simulationConditionId: 'c9' is not defined"),
        ("_measurements.tsv", "\tnoise\n", "\tnoise;1\n", "line 2, column noiseParameters"),
        ("_measurements.tsv", "\tnoise\n", "\tunknown\n", "line 2: an override names"),
        ("_observables.tsv", "\tA\t", "\t__import__('os').getcwd()\t", "line 2, column observableFormula.*no formula"),
        ("_observables.tsv", "\tA\t", "\tZ\t", "uses Z, which is not defined"),
        ("_parameters.tsv", "\tlin\t", "\tlog2\t", "line 2, column parameterScale"),
        ("_parameters.tsv", "\t1\n", "\t9\n", "line 2, column estimate"),
        ("_0015.yaml", "format_version", "version", "not the YAML file of a PEtab problem"),
    ],
)
def test_faults_are_named(copy, file, old, new, message):
    (copy / file).write_text((copy / file).read_text().replace(old, new, 1))
    with pytest.raises(ValueError, match=message):
        jo.read_petab(copy / "_0015.yaml")


def test_the_command_fits_from_many_starts(copy, tmp_path, monkeypatch):
    monkeypatch.setattr(command, "_keep_compiled_programs", lambda: None)
    main(
        [
            "fit",
            str(copy / "_0015.yaml"),
            "--starts",
            "3",
            "--fixed",
            "noise",
            "--quiet",
            "--out",
            str(tmp_path / "out"),
        ]
    )
    fit = jo.load_fit(tmp_path / "out" / "fit.jaxode", jo.read_petab(copy / "_0015.yaml").model)
    np.testing.assert_allclose(jo.predict(fit.model, fit.data), [0.7, 0.1], atol=0.05)
    assert len(fit.starts) == 3 and 'alt="Starts"' in (tmp_path / "out" / "report.html").read_text()
