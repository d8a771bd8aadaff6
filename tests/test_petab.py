"""PEtab problems against the format's own test cases, and against AMICI."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import yaml
from studies import REFERENCE, reference
from test_reading import SPELLINGS

import jaxode as jo
from jaxode._cli import command, main

QUICK = {"v1.0.0/0015", "v1.0.0/0017", "v2.0.0/0024", "Boehm_JProteomeRes2014", "absent"}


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
    return shutil.copytree(Path(__file__).parents[1] / "notebooks" / "enzyme", tmp_path / "problem")


def test_a_table_saved_again(copy):
    clean = jo.read_petab(copy / "problem.yaml").data.to_frame()
    frame = pd.read_csv(copy / "measurements.tsv", sep="\t")
    contents = [spelling(frame.to_csv(index=False, lineterminator="\n")) for spelling in SPELLINGS.values()]
    contents.append(frame.rename(columns={"simulationConditionId": "Simulation Condition Id"}).to_csv(index=False))
    frame.to_excel(copy / "book.xlsx", index=False)
    for content in [*contents, frame.to_parquet(), (copy / "book.xlsx").read_bytes()]:
        (copy / "measurements.tsv").write_bytes(content if isinstance(content, bytes) else content.encode())
        pd.testing.assert_frame_equal(jo.read_petab(copy / "problem.yaml").data.to_frame(), clean)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("measurements.tsv", "\tlow\t", "\tc9\t", "line 2, column simulationConditionId: 'c9' is not defined"),
        ("measurements.tsv", "\tsd\n", "\tsd;1\n", "line 2, column noiseParameters"),
        ("measurements.tsv", "\tsd\n", "\tunknown\n", "line 2: an override names"),
        ("observables.tsv", "\tP\t", "\t__import__('os').getcwd()\t", "line 2, column observableFormula.*no formula"),
        ("observables.tsv", "\tP\t", "\tZ\t", "uses Z, which is not defined"),
        ("parameters.tsv", "\tlog10\t", "\tlog2\t", "line 2, column parameterScale"),
        ("parameters.tsv", "\t1\n", "\t9\n", "line 2, column estimate"),
        ("problem.yaml", "format_version", "version", "not the YAML file of a PEtab problem"),
    ],
)
def test_faults_are_named(copy, file, old, new, message):
    (copy / file).write_text((copy / file).read_text().replace(old, new, 1))
    with pytest.raises(ValueError, match=message):
        jo.read_petab(copy / "problem.yaml")


def test_the_bounds_of_x_are_those_of_the_table(copy):
    problem = jo.read_petab(copy / "problem.yaml")
    assert isinstance(problem, jo.PEtabProblem)
    assert problem.model_at(problem.bounds[0]).values.tolist() == [0.01, 0.01, 0.01, 0.001]
    assert problem.model_at(problem.bounds[1]).values.tolist() == [1000, 10000, 1000, 10]


@pytest.mark.conformance
def test_the_command_fits_two_observables_after_a_preequilibration(copy, tmp_path, monkeypatch):
    """Without catalysis, the complex is the root of `(E - C) (S - C) = koff / kon * C`, and the product stays zero."""
    tables = {
        "parameters": "parameterId parameterScale lowerBound upperBound nominalValue estimate/koff log10 0.1 100 1 1/"
        "scale lin 0.1 10 1 1/kon lin 0 9 4 0/kcat lin 0 9 0 0",
        "observables": "observableId observableFormula noiseFormula observableTransformation/"
        "bound observableParameter1_bound*ES 0.1 log/free S 0.01 lin",
        "conditions": "conditionId S/low 1/high 12",
    }
    rows = ["observableId preequilibrationConditionId simulationConditionId time measurement observableParameters"]
    for condition, total in [("low", 1), ("high", 12)]:
        bound = min(np.roots([1, -(0.05 + total + 0.5), 0.05 * total]))
        rows += [f"bound  {condition} inf {3 * bound} scale", f"free  {condition} 50 {total - bound} "]
    bound = min(np.roots([1, -1.55, 0.05]))
    rows.append(f"bound low high 0 {3 * bound} scale")
    for name, text in (tables | {"measurements": "/".join(rows)}).items():
        (copy / f"{name}.tsv").write_text(text.replace(" ", "\t").replace("/", "\n") + "\n")
    monkeypatch.setattr(command, "_enable_compilation_cache", lambda: None)
    main(["fit", str(copy / "problem.yaml"), "--starts", "2", "--quiet", "--out", str(tmp_path / "out")])
    fit = jo.load_fit(tmp_path / "out" / "fit.jaxode")
    assert fit.table.estimate[["koff", "scale"]].tolist() == pytest.approx([2, 3], rel=2e-3)
    assert len(fit.starts) == 2 and 'alt="Starts"' in (tmp_path / "out" / "report.html").read_text()
    assert 'alt="Fit against data"' in (tmp_path / "out" / "report.html").read_text()
    fitted = jo.read_petab(tmp_path / "out" / "fitted_problem" / "problem.yaml")
    assert fitted.model.values.tolist() == fit.table.estimate.tolist()
