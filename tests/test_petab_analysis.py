"""Curves, bands, figures and written tables of a PEtab problem, against closed forms and petab's own library."""

import types

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from petab_cases import BOUNDS, exact, linter_accepts, problem_files
from scipy import optimize, stats
from studies import reference

import jaxode as jo

TIGHT = {"rtol": 1e-9}
DOSES = {"d0": 0, "d1": 0.1, "d2": 1, "d3": 10}
ROWS = [
    *(
        f"signal||d2|{t}|{3 * exact(t, 1) + error}|gain|0.1"
        for t, error in [(1, 0.1), (2, -0.1), (4, 0.05), (np.inf, 0)]
    ),
    *(f"signal|d3|d2|{t}|{7 * exact(t, 1, start=20)}|7|{sd}" for t, sd in [(1, 0.2), (4, 0.4)]),
    *(f"level||{name}|3|{exact(3, dose) * 1.1 ** (-1) ** i}||" for i, (name, dose) in enumerate(DOSES.items())),
]
TABLES = {
    "parameter": f"{BOUNDS[1]}|parameterName|note / k|log10|0.01|10|0.5|1|=1+1|-2 / s|lin|0.01|10|0.2|1|1-2|@a / "
    "gain|log|0.1|10|3|1|Maß|",
    "condition": " / ".join(["conditionId|supply", *(f"{name}|{dose}" for name, dose in DOSES.items())]),
    "observable": "observableId|observableFormula|noiseFormula|observableTransformation / "
    "signal|observableParameter1_signal * A|noiseParameter1_signal|lin / level|A|s|log10 / "
    "spare|-A + observableParameter1_spare|s|lin",
    "measurement": " / ".join(
        [
            "observableId|preequilibrationConditionId|simulationConditionId|time|measurement|observableParameters|"
            "noiseParameters",
            *ROWS,
        ]
    ),
}
SAMPLES = pd.DataFrame({"gain": 3.0, "s": 0.2, "k": np.linspace(0.3, 0.8, 21), "chain": "ignored"})


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return problem_files(tmp_path_factory.mktemp("problem"), **TABLES)


@pytest.fixture(scope="module")
def problem(path):
    return jo.read_petab(path)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def values(table, experiment, variable, column="value"):
    return table.loc[(table.experiment == experiment) & (table.variable == variable), column].to_numpy()


def test_curves_of_the_problems_experiments(problem):
    times = [0, 0.3, 7, np.inf]
    table = problem.curves(times=times[::-1], **TIGHT)
    assert list(table) == ["experiment", "variable", "observableParameters", "time", "value"]
    assert set(table.variable) == {"signal", "level", "A", "twice", "cell"}
    assert values(table, "d2", "signal") == pytest.approx(3 * exact(times, 1))
    assert values(table, "d3, d2", "signal") == pytest.approx(7 * exact(times, 1, start=20))
    assert values(table, "d3", "twice") == pytest.approx(2 * exact(times, 10))
    assert not len(values(table, "d3", "signal"))  # it was measured with two gains, and with neither here
    named = problem.curves(times=2, of=["signal", "decay"], experiments="d3", **TIGHT)
    assert named.observableParameters.tolist() == ["gain", "7", ""]
    assert named.value.tolist() == pytest.approx(np.array([3, 7, 0.5]) * exact(2, 10))
    given = {"observableParameter1_spare": "gain", "observableParameter1_signal": 2}
    table = problem.curves(times=2, of=["spare", "signal"], experiments="d3", placeholders=given, **TIGHT)
    assert table.value.tolist() == pytest.approx([3 - exact(2, 10), 2 * exact(2, 10)])


def test_each_form_of_the_parameters(problem):
    x = np.array([np.log10(2), 0.2, np.log(3)])
    for parameters in (x, list(x), problem.model_at(x), {"k": 2}, pd.Series({"k": 2.0})):
        table = problem.curves(parameters, [1.0], of="A", experiments="d3", **TIGHT)
        assert table.value.tolist() == pytest.approx([exact(1, 10, 2)])


def test_new_conditions_and_times_compile_nothing(problem, caplog):
    def curve(supply, before, times, of):
        table = problem.curves(
            times=times, of=of, experiments={"new": {"supply": supply}}, preequilibration={"supply": before}, **TIGHT
        )
        return table.value.to_numpy()

    assert curve(1, 2, [1], ["A", "level"]) == pytest.approx([exact(1, 1, start=4)] * 2)
    times = np.append(np.linspace(0, 9, 200), np.inf)
    with jax.log_compiles():
        found = curve(3.5, 0.25, times, "twice")
    assert found == pytest.approx(2 * exact(times, 3.5, start=0.5)) and "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": [0, 1]}, "3 estimated parameters.*`times=`"),
        ({"parameters": "fit"}, "`parameters` is a `Fit`"),
        ({"times": [-1, 1]}, "before the start"),
        ({"times": [np.nan]}, "`times` must be"),
        ({"of": "a"}, r"Did you mean A\?"),
        ({"of": "spare"}, "placeholders={'observableParameter1_spare'"),
        ({"experiments": "D1"}, r"Did you mean d1\?"),
        ({"experiments": {"supply": 2}}, "A condition is an id, or values by id"),
        ({"experiments": {"new": {"suply": 2}}}, r"Did you mean supply\?"),
        ({"experiments": {"new": {"twice": 2}}}, "A rule"),
        ({"experiments": {"new": {"supply": "q"}}}, "parameter table lacks"),
        ({"placeholders": {"scale": 1}}, "No observable has the placeholder"),
    ],
)
def test_bad_requests(problem, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        problem.curves(**arguments)


def test_bands_of_the_curve(problem):
    """The curve falls with `k`, so its quantiles are the curves at the opposite quantiles of `k`."""
    times = [1, np.inf]
    for samples in (SAMPLES, types.SimpleNamespace(draws=SAMPLES)):
        table = problem.bands(samples, times, level=0.9, experiments="d2", progress=False, **TIGHT)
        for column, k in [("lower", 0.775), ("median", 0.55), ("value", 0.55), ("upper", 0.325)]:
            assert values(table, "d2", "signal", column) == pytest.approx(3 * exact(times, 1, k))
    table = problem.bands({"k": 1.0}, times, samples=SAMPLES, experiments="d2", progress=False, **TIGHT)
    assert values(table, "d2", "level") == pytest.approx(exact(times, 1, 1.0)) and not table.failed.any()
    with pytest.raises(ValueError, match="no value for gain"):
        problem.bands(SAMPLES.drop(columns="gain"))
    with pytest.raises(ValueError, match="A band needs"):
        problem.bands()


def test_bands_of_new_measurements(problem):
    table = problem.bands(times=[0.5, 5], noise=True, experiments="d3, d2", progress=False, **TIGHT)
    curve, z = exact([0.5, 5], 1, start=20), stats.norm.ppf(0.975)
    assert values(table, "d3, d2", "signal", "upper") == pytest.approx(7 * curve + z * np.array([0.2, 0.4]))
    assert values(table, "d3, d2", "level", "lower") == pytest.approx(curve / 10 ** (0.2 * z))
    table = problem.bands(SAMPLES, [2], noise=True, of="signal", experiments="d2", progress=False, **TIGHT)
    upper = optimize.brentq(lambda y: stats.norm.cdf(y, 3 * exact(2, 1, SAMPLES.k), 0.1).mean() - 0.975, 0, 20)
    assert table.upper.tolist() == pytest.approx([upper])


def test_failed_samples_are_left_out_and_counted(problem):
    samples = pd.DataFrame({"k": [0.4, np.nan, 0.5, -1, 0.6], "s": 1, "gain": 1})
    with pytest.warns(UserWarning, match="2 of the 5 samples.*Experiment d2"):
        table = problem.bands(samples, [np.inf], of="A", experiments="d2", progress=False, **TIGHT)
    assert table[["median", "failed"]].to_numpy().tolist() == [pytest.approx([2, 0.4])]
    with pytest.raises(jo.SolveError, match="Experiment d2"):
        problem.curves({"k": -1}, [np.inf], experiments="d2")
    assert problem.curves({"k": -1}, [np.inf], experiments="d2", throw=False).value.isna().all()


def test_a_figure_of_time_courses(problem):
    figure = jo.plot.observables(problem, problem.nominal, samples=SAMPLES, of="signal", progress=False, **TIGHT)
    (axis,) = figure.axes
    curve = next(line for line in axis.lines if line.get_label().startswith("d2"))
    assert len(curve.get_xdata()) > 80 and curve.get_ydata() == pytest.approx(3 * exact(curve.get_xdata(), 1))
    points = np.concatenate([line.get_xydata() for line in axis.lines if line.get_marker() == "o"])
    assert sorted(points[:, 1]) == pytest.approx(sorted(problem.data.dv[:6].tolist()))
    assert axis.get_xticklabels()[-1].get_text() == "\u221e" and np.isfinite(points).all() and axis.collections


@pytest.mark.conformance
def test_a_figure_of_a_dose_response(problem):
    (axis,) = jo.plot.observables(problem, of="level", **TIGHT).axes
    doses, curve = axis.lines[0].get_data()
    assert (axis.get_xlabel(), axis.get_xscale(), axis.get_yscale()) == ("supply", "symlog", "log")
    assert set(DOSES.values()) < set(doses) and curve == pytest.approx(exact(3, np.array(doses)))


def test_measurements_at_one_time_are_set_against_the_dose(problem):
    from jaxode._formats.petab.panels import panels_of

    courses, response = panels_of(problem.model._design, None, None, None)
    assert [each.scenario.name for each in courses.series] == ["d2", "d3, d2"]
    assert sorted(response.dose(each.scenario) for each in response.series) == list(DOSES.values())
    (two,) = panels_of(problem.model._design, "level", ["d0", "d1"], None)
    assert two.kind == "name"


def read(path):
    return pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)


@pytest.mark.filterwarnings("ignore:The .*(float_precision|inplace)")
def test_the_written_problem(problem, path, tmp_path):
    written = problem.write(tmp_path / "new", {"k": 1 / 3}, **TIGHT)
    assert linter_accepts(written, 1)
    assert jo.read_petab(written).model.values.tolist() == [1 / 3, 0.2, 3]
    parameters, simulations = read(written.parent / "parameters.tsv"), read(written.parent / "simulations.tsv")
    assert list(parameters) == list(read(path.parent / "parameters.tsv"))
    assert parameters.parameterName.tolist() == ["'=1+1", "'1-2", "Maß"] and parameters.note.tolist() == [
        "-2",
        "'@a",
        "",
    ]
    assert read(written.parent / "observables.tsv").observableFormula[2] == "(-A + observableParameter1_spare)"
    assert list(simulations)[3:5] == ["time", "simulation"]
    assert simulations.simulation[:4].astype(float).tolist() == pytest.approx(3 * exact([1, 2, 4, np.inf], 1, 1 / 3))

    from petab.v1 import Problem, calculate_llh, get_simulation_df

    theirs = Problem.from_yaml(written)
    simulated = get_simulation_df(written.parent / "simulations.tsv")
    llh = calculate_llh(theirs.measurement_df, simulated, theirs.observable_df, theirs.parameter_df)
    curve = np.concatenate([3 * exact([1, 2, 4, np.inf], 1, 1 / 3), 7 * exact([1, 4], 1, 1 / 3, 30)])
    levels, dv = exact(3, np.array(list(DOSES.values())), 1 / 3), np.asarray(problem.data.dv)
    expected = stats.norm.logpdf(dv[:6], curve, [0.1] * 4 + [0.2, 0.4]).sum()
    assert llh == pytest.approx(expected + stats.lognorm.logpdf(dv[6:], 0.2 * np.log(10), scale=levels).sum())


def test_no_file_is_replaced_unasked(problem, path, tmp_path):
    before = {each: each.read_bytes() for each in path.parent.iterdir()}
    (tmp_path / "link").symlink_to(path.parent)
    for folder in (path.parent, tmp_path / "link"):
        with pytest.raises(FileExistsError, match="never replaced"):
            problem.write(folder, overwrite=True)
    assert before == {each: each.read_bytes() for each in path.parent.iterdir()}
    (tmp_path / "simulations.tsv").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        problem.write(tmp_path)
    assert problem.write(tmp_path, overwrite=True).exists() and len(read(tmp_path / "simulations.tsv")) == len(ROWS)


@pytest.mark.conformance
def test_periods_and_tables_of_version_2(tmp_path):
    tables = {
        "parameter": ["parameterId;Lower Bound;upperBound;estimate / k;0,25;1;1", f"{BOUNDS[2]} / s|||0.2|false"],
        "condition": "conditionId|targetId|targetValue / c|supply|2 / bolus|A|A + 5",
        "experiment": "experimentId|time|conditionId / e|-inf|c / e|1| / e|3|bolus / unused|0|c / unused|1|bolus",
        "observable": "observableId|observableFormula|noiseFormula|noiseDistribution / o|A|s|laplace",
        "measurement": "observableId|experimentId|time|measurement / o|e|4|7 / o||1|0.5",
    }
    problem = jo.read_petab(problem_files(tmp_path / "old", 2, **tables))
    table = problem.curves(times=[0, 2, 3, 4], of="o", experiments=["e", "default", "unused"], **TIGHT)
    assert values(table, "e", "o") == pytest.approx([4, 9, exact(1, 2, start=9)])
    assert values(table, "default", "o") == pytest.approx(exact([0, 2, 3, 4], 0))
    assert values(table, "unused", "o")[1:] == pytest.approx(exact([1, 2, 3], 2, start=exact(1, 2) + 5))
    band = problem.bands(times=[2], noise=True, experiments="e", progress=False, **TIGHT)
    assert band[["lower", "upper"]].iloc[0].tolist() == pytest.approx(stats.laplace.interval(0.95, 4, 0.2))
    written = problem.write(tmp_path / "new", {"k": 0.75})
    assert linter_accepts(written, 2) and jo.read_petab(written).nominal.tolist() == [0.75]


@pytest.mark.conformance
def test_the_analysis_of_a_fit(problem, tmp_path):
    fit = jo.fit(problem.model, problem.data, progress=False)
    k, gain = fit.table.estimate[["k", "gain"]]
    assert values(problem.curves(fit, [2]), "d2", "signal") == pytest.approx(gain * exact([2], 1, k), rel=1e-5)
    band = problem.bands(fit, [np.inf], samples=4000, of="A", experiments="d2", progress=False).iloc[0]
    assert [1 / band.upper, 1 / band.lower] == pytest.approx(
        fit.table.loc["k", ["lower", "upper"]].tolist(), abs=0.15 * fit.table.se["k"]
    )
    assert len(jo.plot.observables(fit, progress=False).axes) == 2
    fit.save(tmp_path / "fit.jaxode")
    assert jo.read_petab(problem.write(tmp_path, jo.load_fit(tmp_path / "fit.jaxode"))).model.values[0] == k
    curves = fit.cohort(progress=False).curves([0, 0.5], endpoint="signal")
    assert curves.IPRED[curves.ID == "d3, d2"].tolist() == pytest.approx(7 * exact([0, 0.5], 1, k, 10 / k), rel=1e-5)
    line = jo.plot.individuals(fit, ["d3, d2"]).axes[0].lines[0]
    assert line.get_xdata()[0] == 0
    assert line.get_ydata() == pytest.approx(7 * exact(line.get_xdata(), 1, k, 10 / k), rel=1e-5)
    assert len(jo.plot.goodness_of_fit(fit).axes) == 6 and jo.plot.vpc(fit, simulations=20).axes
    with pytest.warns(UserWarning, match="steady state are not drawn"):
        jo.plot.individuals(fit, ["d2"])


@pytest.mark.conformance
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [1, 2])
def test_the_suite_is_written_as_it_was_read(version, tmp_path):
    """Each case's curves are its own simulations, and the linter accepts what is written if it accepts the case."""
    for path in sorted(reference("petab-suite", f"v{version}.0.0").glob("*/_????.yaml")):
        problem, expected = jo.read_petab(path), pd.read_csv(path.parent / "_simulations.tsv", sep="\t").simulation
        written = problem.write(tmp_path / path.stem)
        assert linter_accepts(written, version) >= linter_accepts(path, version), path
        assert jo.read_petab(written).data.to_frame().equals(problem.data.to_frame()), path
        simulated = pd.read_csv(written.parent / "simulations.tsv", sep="\t").simulation
        table = problem.curves().set_index(["experiment", "variable", "observableParameters", "time"]).value
        curves = [
            table[each.experiment or "default", each.observable, each.row.text("observableParameters", ""), each.time]
            for each in problem.model._design._tables.measurements
        ]
        np.testing.assert_allclose([simulated, curves], [expected, expected], atol=1e-3, err_msg=str(path))
        jax.clear_caches()
