"""What `read_petab` accepts and refuses, against petab's linters, and its priors, against SciPy and mpmath."""

import math

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from petab_cases import BOUNDS, TABLES, exact, linter_accepts, problem_files
from sbml_files import sbml_file
from scipy import stats

import jaxode as jo
from jaxode._formats.petab import tails

P1, P2 = TABLES[1]["parameter"], TABLES[2]["parameter"]
OBSERVABLE = "observableId|observableFormula|noiseFormula"
M1, M2 = "observableId|simulationConditionId|time|measurement", "observableId|experimentId|time|measurement"
CHANGE, PERIOD, MAPPING = (
    "conditionId|targetId|targetValue",
    "experimentId|time|conditionId",
    "petabEntityId|modelEntityId",
)
SCALED = {"observable": f"{OBSERVABLE} / o|observableParameter1_o * A|s"}


def prior_1(use, kind, values, bounds="0.01|10", scale="log10"):
    header = f"{BOUNDS[1]}|{use}PriorType|{use}PriorParameters"
    return {"parameter": f"{header} / k|{scale}|{bounds}|0.5|1|{kind}|{values} / s|lin|0.01|10|0.2|1||"}


def prior_2(kind, values, bounds="0.01|10"):
    header = f"{BOUNDS[2]}|priorDistribution|priorParameters"
    return {"parameter": f"{header} / k|{bounds}|0.5|true|{kind}|{values} / s|0.01|10|0.2|true||"}


# The version, the tables that differ from the sound ones, and the message.
REJECTED = [
    (1, {"condition": "conditionId|Supply / c|2"}, r"conditions.tsv, line 2, column Supply: .*Did you mean supply\?"),
    (1, {"condition": "conditionId|supply|other / c|2|"}, "line 2, column other: other is no species"),
    (1, {"condition": "conditionId|decay / c|2"}, "line 2, column decay: a rule"),
    (1, {"condition": "conditionId|supply / c|2 / c|2"}, "line 3, column conditionId: c is listed twice"),
    (1, {"condition": ["conditionId|supply / c|2", "conditionId|A / c|2"]}, "conditions1.tsv, line 2.*listed twice"),
    (1, {"condition": "conditionId|supply / c|2 / |3"}, "line 3, column conditionId: this needs a value"),
    (1, {"condition": "conditionId|supply / c|2 / unused|Na"}, "line 3, column supply: this uses Na, which is not"),
    (1, {"condition": "conditionId|k / c|2"}, "parameters.tsv, line 2.*k is set by the condition table too"),
    (1, {"parameter": f"{P1} / K|lin|0|1|1|0"}, r"line 4, column parameterId: K is no parameter.*Did you mean k\?"),
    (1, {"parameter": f"{P1} / s|lin|0.01|10|0.2|1"}, "line 4, column parameterId: s is listed twice"),
    (
        1,
        {"parameter": [P1, f"{BOUNDS[1]} / s|lin|0|1|1|0"]},
        "parameters1.tsv, line 2.*first in parameters.tsv, line 3",
    ),
    (1, {"parameter": f"{P1} / A|lin|0|1|1|1"}, "line 4.*A is no parameter"),
    (1, {"parameter": f"{P1} / cell|lin|0|1|1|0"}, "line 4.*cell is no parameter"),
    (1, {"parameter": f"{P1} / twice|lin|0|1|1|0"}, "line 4.*twice has its value from a rule"),
    (1, {"parameter": f"{P1} / factor|lin|0|1|1|0"}, "line 4.*factor is no parameter of the model"),
    (1, {"parameter": P1.replace("0.01|10|0.5", "10|1|0.5")}, "line 2, column lowerBound.*lies above"),
    (1, {"parameter": P1.replace("0.01|10|0.5", "-1|10|0.5")}, "line 2, column lowerBound.*log10 scale"),
    (1, {"parameter": P1.replace("0.5|1", "high|0")}, "line 2, column nominalValue"),
    (1, prior_1("objective", "gauss", "0;1"), "line 2, column objectivePriorType.*no prior of PEtab"),
    (1, prior_1("initialization", "gauss", "0;1"), "line 2, column initializationPriorType.*no prior of PEtab"),
    (1, prior_1("initialization", "normal", ""), "line 2, column initializationPriorType"),
    (1, prior_1("initialization", "normal", "0;1;2"), "line 2, column initializationPriorType"),
    (1, prior_1("objective", "normal", "0;s"), "line 2, column objectivePriorType"),
    (1, {"observable": f"{OBSERVABLE} / o|A|s / o|2 * A|s"}, "observables.tsv, line 3.*o is listed twice"),
    (1, {"observable": f"{OBSERVABLE} / o|A|s / twice|A|s"}, "line 3.*twice is an id of the model too"),
    (1, {"observable": f"{OBSERVABLE} / o|A|s / unused|a|s"}, r"line 3, column observableFormula.*Did you mean A\?"),
    (1, {"observable": f"{OBSERVABLE} / o|A|s / unused|A|sd"}, "line 3, column noiseFormula: this uses sd"),
    (1, {"observable": f"{OBSERVABLE} / o|s * A|inf"}, "line 2, column noiseFormula.*finite"),
    (1, {"observable": f"{OBSERVABLE} / o|s * A|"}, "line 2, column noiseFormula: this needs a value"),
    (1, {"observable": f"{OBSERVABLE}|noiseDistribution / o|A|s|t"}, "line 2, column noiseDistribution"),
    (1, {"observable": f"{OBSERVABLE} / o|observableParameter2_o * A|s"}, "line 2.*leaves a gap"),
    (1, SCALED, "measurements.tsv, line 2, column observableParameters"),
    (
        1,
        SCALED | {"measurement": f"{M1}|observableParameters / o|c|1|1|other", "more": {"other": 1}},
        "line 2: an over",
    ),
    (
        1,
        SCALED
        | {"measurement": f"{M1}|observableParameters / o|c|1|1|2"}
        | {"parameter": f"{P1} / observableParameter1_o|lin|0|9|1|1"},
        "line 4.*is a placeholder",
    ),
    (1, {"measurement": f"{M1} / o|c|1|0.1 / o|c|2|"}, "line 3, column measurement: this needs a value"),
    (1, {"measurement": f"{M1} / o|c|1|0.1 / o|c|2|NaN"}, "line 3, column measurement: this needs a value"),
    (1, {"measurement": f"{M1} / o|c|1|<0.1"}, "line 2, column measurement: '<0.1' is not a number"),
    (1, {"measurement": f"{M1} / O|c|1|0.1"}, "line 2, column observableId.*case-sensitive"),
    (1, {"measurement": f"{M1}|preequilibrationConditionId / o|c|1|0.1|C"}, "line 2, column preequilibration"),
    (
        1,
        {"observable": f"{OBSERVABLE}|observableTransformation / o|A|s|log10", "measurement": f"{M1} / o|c|1|0"},
        "line 2, column measurement: 0 has no logarithm",
    ),
    (2, {"yaml": "maping_files: [a.tsv]\n"}, r"problem.yaml has the key `maping_files`.*`mapping_files`\?"),
    (2, {"condition": f"{CHANGE} / c|Supply|2"}, "line 2, column targetId: Supply is no species"),
    (2, {"condition": f"{CHANGE} / c|k|2"}, "line 2.*k is set by the condition table too"),
    (2, {"condition": f"{CHANGE} / c|supply|2 * A"}, "line 2, column targetValue: experiment e starts with.*not A"),
    (2, {"condition": f"{CHANGE} / c|supply|2 / d|A|dose"}, "line 3, column targetValue: this uses dose"),
    (2, {"condition": [f"{CHANGE} / c|supply|2", f"{CHANGE} / c|A|2"]}, "conditions1.tsv, line 2.*c is defined in"),
    (2, {"experiment": [f"{PERIOD} / e|0|c", f"{PERIOD} / e|1|c"]}, "experiments1.tsv, line 2.*e is defined in"),
    (2, {"experiment": f"{PERIOD} / e|0|c / e|inf|c"}, "line 3, column time"),
    (2, {"experiment": f"{PERIOD} / e|0|c / unused|0|d"}, "line 3, column conditionId: 'd' is not defined"),
    (2, {"experiment": f"{PERIOD} / e|0|c / e|0|c"}, "line 3.*two conditions set supply"),
    (2, {"measurement": f"{M2}|modelId / o|e|1|0.1|n"}, "line 2, column modelId"),
    (2, {"measurement": f"{M2} / o|e|1|"}, "line 2, column measurement"),
    (2, {"measurement": f"{M2} / o|e|-inf|1"}, "line 2, column time"),
    (
        2,
        {"observable": f"{OBSERVABLE}|noiseDistribution / o|A|s|log-laplace", "measurement": f"{M2} / o|e|1|-1"},
        "line 2, column measurement: -1 has no logarithm",
    ),
    (2, {"parameter": f"{P2} / other|0|1|1|true"}, "line 4.*other is no parameter of the model"),
    (2, {"parameter": P2.replace("0.01|10|0.5|true", "2|1|0.5|false")}, "line 2, column lowerBound"),
    (2, {"parameter": P2.replace("0.01|10|0.5|true", "|||false")}, "line 2, column nominalValue"),
    (2, {"mapping": f"{MAPPING} / f|factor"}, "mappings.tsv, line 2, column modelEntityId: the model has no factor"),
    (2, {"measurement": f"{M2} / o|e|1|true / o|e|2|1"}, "line 2, column measurement: 'true' is not a number"),
    (2, prior_2("gamma", "1"), "line 2, column priorDistribution"),
]
# These have no meaning, though a linter may let them pass.
MEANINGLESS = [
    (2, {"measurement": f"{M2} / o|f|1|0.1"}, "line 2, column experimentId"),
    (1, prior_1("objective", "normal", "1;-1"), "line 2, column objectivePriorParameters.*deviation must be positive"),
    (1, prior_1("initialization", "logLaplace", "1;0"), "line 2.*scale must be positive"),
    (1, prior_1("objective", "uniform", "2;1"), "line 2.*must lie below"),
    (1, {"condition": "conditionId|twice / c|2"}, "line 2, column twice: a rule"),
    (1, {"observable": f"{OBSERVABLE} / o|p|s / p|o|s"}, "line 2.*o is defined by itself"),
    (2, prior_2("rayleigh", "-1"), "line 2, column priorParameters.*must be positive"),
    (2, prior_2("log-uniform", "0;1"), "line 2.*must be positive"),
    (2, prior_2("cauchy", "inf;1"), "line 2.*must be finite"),
    (2, prior_2("uniform", "20;30"), "line 2.*no mass between the bounds"),
    (2, {"mapping": f"{MAPPING} / s|decay.Factor"}, r"mappings.tsv, line 2.*Did you mean decay.factor\?"),
    (2, {"mapping": f"{MAPPING} / k|decay.factor"}, "mappings.tsv, line 2.*k is an id of the model already"),
    (2, {"mapping": f"{MAPPING} / f|decay.factor / f|k"}, "mappings.tsv, line 3.*f is listed twice"),
    (2, {"mapping": f"{MAPPING} / rate|k", "parameter": f"{P2} / rate|0|1|1|true"}, "line 4.*rate stands for k"),
]
ACCEPTED = [
    (1, {}),
    (2, {}),
    (1, {"condition": "conditionId|supply / c|NA / d|null / e|None / f|NaN"}),
    (1, {"measurement": f"{M1}|preequilibrationConditionId|noiseParameters / o|c|1|0.1|NA|NA"}),
    (1, {"condition": "conditionName|conditionId|supply / #1, 2,5 nM|c|1.250 / 2,5|d|2"}),
    (1, {"condition": "conditionId|supply|twice|A / c|2||A"}),
    (1, {"condition": "conditionId|supply|gain / c|2|3", "observable": f"{OBSERVABLE} / o|gain * A|s"}),
    (1, {"parameter": f"{P1} / gain|lin|||2|0", "observable": f"{OBSERVABLE} / o|A|s / unused|gain * decay|s"}),
    (1, {"parameter": P1.replace("0.01|10|0.2", "-inf|inf|")}),
    (1, prior_1("initialization", "logNormal", "0;1", "0|10")),
    (1, prior_1("objective", "parameterScaleUniform", "")),
    (
        1,
        {
            "observable": f"{OBSERVABLE} / o|0 * observableParameter1_o + A|s",
            "measurement": f"{M1}|observableParameters / o|c|1|1|2",
        },
    ),
    (2, {"condition": f"{CHANGE} / c|supply|2 * k"}),
    (2, {"yaml": "extensions:\n  notes: {version: '1', required: false}\n"}),
    (2, {"mapping": f"{MAPPING}|name / k||rate / unused|other.k|"}),
    (2, prior_2("", "1")),
]


@pytest.mark.parametrize(("version", "tables", "message"), REJECTED + MEANINGLESS)
def test_faults_are_refused_with_their_place(tmp_path, version, tables, message):
    with pytest.raises(ValueError, match=message):
        jo.read_petab(problem_files(tmp_path, version, **tables))


@pytest.mark.filterwarnings("ignore:.*have no effect")
@pytest.mark.parametrize(("version", "tables"), ACCEPTED)
def test_sound_problems_are_read(tmp_path, version, tables):
    assert jo.read_petab(problem_files(tmp_path, version, **tables)).parameter_ids == ["k", "s"]


@pytest.mark.conformance
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("version", "tables", "accepted"), [(*x[:2], False) for x in REJECTED] + [(*x, True) for x in ACCEPTED]
)
def test_the_linter_agrees(tmp_path, version, tables, accepted):
    assert linter_accepts(problem_files(tmp_path, version, **tables), version) == accepted


def test_headers_in_words(tmp_path):
    observable = "Observable Id|Observable Formula|noise_formula / o|max(A, 0.5)|s"
    assert jo.read_petab(problem_files(tmp_path, observable=observable)).data.to_frame().ENDPOINT.tolist() == ["o"]


WORDS = [
    "Na",
    "NA",
    "null",
    "NULL",
    "None",
    "Skip",
    "DROP",
    "C",
    "c",
    "I",
    "E",
    "CID",
    "Comment",
    "ID",
    "Time",
    "estimate",
]


@given(st.permutations(WORDS))
def test_any_word_is_an_id(tmp_path_factory, words):
    """Each is put in the first column, where a comment would start, and in cells that may be empty."""
    species, supply, value, noise, observable, before, during = words[:7]
    tables = {
        "parameter": f"{BOUNDS[1]} / {value}|lin|0|9|2|1 / {noise}|lin|0|9|1|1",
        "condition": f"{supply}|conditionId / {value}|{before} / 3|{during}",
        "observable": f"{OBSERVABLE} / {observable}|{species}|noiseParameter1_{observable}",
        "measurement": f"preequilibrationConditionId|{M1}|noiseParameters / {before}|{observable}|{during}|1|1|{noise}",
    }
    problem = jo.read_petab(problem_files(tmp_path_factory.mktemp("words"), 1, species, supply, **tables))
    read = problem.model._design._tables
    assert problem.parameter_ids == [value, noise] and problem.data.ids == [f"{before}, {during}"]
    assert [period.changes[supply].value for period in read.experiments[f"{before}, {during}"]] == [value, 3]
    assert read.observables[observable].value.value == species and read.measurements[0].overrides[1][0].value == noise


@pytest.mark.conformance
def test_mapped_ids_and_formulas_at_the_start(tmp_path):
    tables = {
        "mapping": f"{MAPPING} / f|decay.factor / amount|A / inflow_rate|supply",
        "parameter": f"{P2} / f|0|9|3|true",
        "condition": f"{CHANGE} / c|inflow_rate|2 * f / c|amount|time + 1 / c|gain|5",
        "experiment": f"{PERIOD} / e|1|c",
        "observable": f"{OBSERVABLE}|observablePlaceholders / o|a * b * scaled|s|a;b / scaled|f * amount|s|",
        "measurement": f"{M2}|observableParameters / o|e|2|0.1|f;gain",
    }
    tables["observable"] += " / unused|gain|s|"
    problem = jo.read_petab(problem_files(tmp_path, 2, **tables))
    assert problem.parameter_ids == ["k", "s", "f"]
    assert jo.predict(problem.model, problem.data) == pytest.approx([3 * 5 * 3 * exact(1, 6, 1.5, 2)], rel=1e-5)


@pytest.mark.conformance
def test_values_that_name_the_model_in_version_1(tmp_path):
    tables = {
        "condition": "conditionId|supply|other / by_rule|twice| / by_condition|other|4 / by_model|other|",
        "measurement": f"{M1}|observableParameters / o|by_rule|1|1|1 / o|by_condition|1|1|other / o|by_model|1|1|other",
    }
    path = problem_files(tmp_path, 1, more={"other": 3}, **SCALED, **tables)
    problem = jo.read_petab(path)
    assert linter_accepts(path, 1)
    assert jo.predict(problem.model, problem.data) == pytest.approx(
        [exact(1, 2), 4 * exact(1, 4), 3 * exact(1, 3)], rel=1e-5
    )


def _gamma(shape, scale):
    return lambda x: x ** (shape - 1) * mpmath.exp(-x / scale)


# A density without its constant, and bounds that hold less than 1e-300 of its mass where its tails allow that.
FAR = [
    ("normal", "0;1", lambda x: mpmath.exp(-(x**2) / 2), 50, 51),
    ("normal", "100;1", lambda x: mpmath.exp(-((x - 100) ** 2) / 2), 1, 2),
    ("log-normal", "0;0.1", lambda x: mpmath.exp(-50 * mpmath.log(x) ** 2) / x, 100, 101),
    ("laplace", "0;1", lambda x: mpmath.exp(-x), 1000, 1003),
    ("log-laplace", "0;0.01", lambda x: x**99, 1e-5, 1.02e-5),
    ("cauchy", "0;1", lambda x: 1 / (1 + x**2), 1e18, 2e18),
    ("exponential", "2", _gamma(1, 2), 2000, 2005),
    ("gamma", "3.5;2", _gamma(3.5, 2), 2000, 2005),
    ("gamma", "400;1", _gamma(400, 1), 10, 10.1),
    ("chisquare", "5000", _gamma(2500, 2), 11000, 11010),
    ("rayleigh", "1", lambda x: x * mpmath.exp(-(x**2) / 2), 60, 60.1),
    ("log-uniform", "1;100", lambda x: 1 / x, 50, 100),
]


@pytest.mark.parametrize(("kind", "values", "density", "lower", "upper"), FAR)
def test_a_prior_truncated_far_in_its_tail(tmp_path, kind, values, density, lower, upper):
    problem = jo.read_petab(problem_files(tmp_path, 2, **prior_2(kind, values, f"{lower}|{upper}")))
    middle = mpmath.mpf(lower + upper) / 2

    def mass(end):
        return float(mpmath.quad(lambda x: density(x) / density(middle), [lower, end]))

    assert problem.priors["k"].log_prob(float(middle)) == pytest.approx(-math.log(mass(upper)), abs=1e-8)
    starts = problem.model._design.draw_starts(np.random.default_rng(0), 4000)
    assert lower <= starts[:, 0].min() and starts[:, 0].max() <= upper and np.isnan(starts[:, 1]).all()
    assert np.mean(starts[:, 0] < float(middle)) == pytest.approx(mass(middle) / mass(upper), abs=0.03)


@given(st.floats(-60, 60), st.floats(0.01, 100), st.floats(0.001, 0.999))
def test_truncated_quantiles(lower, width, share):
    found = tails.quantiles("normal", (0.0, 1.0), np.array([lower, lower + width]), np.array([share]))
    assert found[0] == pytest.approx(stats.truncnorm.ppf(share, lower, lower + width), abs=1e-9)


@pytest.mark.parametrize(
    ("kind", "values", "transform", "distribution"),
    [
        ("normal", "1;2", np.asarray, stats.truncnorm(-0.495, 4.5, 1, 2)),
        ("logNormal", "0;1", np.log, stats.truncnorm(np.log(0.01), np.log(10))),
        ("parameterScaleNormal", "-1;0.5", np.log10, stats.truncnorm(-2, 4, -1, 0.5)),
        ("parameterScaleLaplace", "-0.5;0.1", np.log10, stats.laplace(-0.5, 0.1)),
        ("uniform", "5;20", np.asarray, stats.uniform(5, 5)),
        ("uniform", "", np.asarray, stats.uniform(0.01, 9.99)),
        ("parameterScaleUniform", "", np.log10, stats.uniform(-2, 3)),
        ("", "-1;0", np.log10, stats.uniform(-1, 1)),
    ],
)
def test_starts_follow_the_initialisation_priors(tmp_path, kind, values, transform, distribution):
    problem = jo.read_petab(problem_files(tmp_path, 1, **prior_1("initialization", kind, values)))
    starts = problem.model._design.draw_starts(np.random.default_rng(0), 2000)
    assert starts.shape == (2000, 2) and not problem.priors
    assert stats.kstest(starts[:, 1], stats.uniform(0.01, 9.99).cdf).pvalue > 0.001  # on its linear scale
    assert stats.kstest(transform(starts[:, 0]), distribution.cdf).pvalue > 0.001


@pytest.mark.parametrize(("version", "bounds"), [(1, "0|10"), (1, "0.01|"), (2, "|")])
def test_open_bounds_draw_a_warning(version, bounds, tmp_path):
    table = TABLES[version]["parameter"].replace("0.01|10|0.5", f"{bounds}|0.5")
    with pytest.warns(UserWarning, match="line 2: PEtab needs a"):
        assert np.isinf(jo.read_petab(problem_files(tmp_path, version, parameter=table)).bounds).any()


@pytest.mark.conformance
def test_a_fit_starts_from_the_initialisation_priors(tmp_path):
    problem = jo.read_petab(problem_files(tmp_path, 1, **prior_1("initialization", "uniform", "2;3")))
    fit = jo.fit(problem.model, problem.data, starts=8, max_iterations=0, covariance=None, progress=False)
    assert fit.starts.k.drop(0).between(2, 3).all() and fit.starts.k.nunique() == 8


@pytest.mark.parametrize(
    ("version", "tables", "message"),
    [
        (1, {"observable": f"{OBSERVABLE}|observableTransform / o|A|s|log"}, "mean observableTransformation"),
        (1, {"measurement": f"{M1}|preEquilibriumConditionId / o|c|1|1|c"}, "mean preequilibrationConditionId"),
        (1, {"parameter": P1.replace("nominalValue", "nominalvalues")}, "mean nominalValue"),
        (1, {"parameter": P1.replace("parameterScale", "scale")}, "no column parameterScale"),
        (1, {"parameter": P1.replace("|0.5|", "|500|")}, "line 2: the nominal value 500 lies outside"),
        (1, {"observable": f"{OBSERVABLE} / o|s * A|-0.3"}, "line 2: the noise is negative"),
        (2, {"observable": f"{OBSERVABLE}|observableTransformation / o|A|s|log"}, "line 2: in version 2"),
    ],
)
def test_what_would_have_no_effect_draws_a_warning(version, tables, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        jo.read_petab(problem_files(tmp_path, version, **tables))


def test_a_logarithm_as_the_nominal_value(tmp_path):
    with pytest.raises(ValueError, match="line 2, column nominalValue: -2 has no logarithm"):
        jo.read_petab(problem_files(tmp_path, parameter=P1.replace("|0.5|", "|-2|")))


def test_a_delay_model_has_no_steady_state(tmp_path):
    path = problem_files(tmp_path, measurement=f"{M1} / o|c|1|1 / o|c|inf|1")
    parts = {"species": {"A": 1}, "values": {"k": 1, "supply": 0}, "reactions": ["A -> ; k * delay(A, 1) - supply"]}
    sbml_file(tmp_path, **parts)
    with pytest.raises(ValueError, match=r"line 3: .*csymbol `delay`"):
        jo.read_petab(path)


@pytest.mark.conformance
def test_a_condition_without_its_preequilibration_draws_a_warning(tmp_path):
    tables = {
        "condition": "conditionId|supply / c|2 / rest|1",
        "measurement": f"{M1}|preequilibrationConditionId / o|c|1|1|rest",
    }
    with pytest.warns(UserWarning, match="as the experiment 'rest, c'"):
        curves = jo.read_petab(problem_files(tmp_path, **tables)).curves(None, [1.0], of="A", experiments="c")
    assert curves.value.tolist() == pytest.approx([exact(1.0, 2)])


def test_an_initialisation_prior_beyond_the_bounds_gives_the_nearer(tmp_path):
    problem = jo.read_petab(problem_files(tmp_path, 1, **prior_1("initialization", "uniform", "20;30")))
    assert problem.model._design.draw_starts(np.random.default_rng(0), 3)[:, 0].tolist() == [10, 10, 10]


def test_no_inner_name_is_shown(tmp_path):
    problem = jo.read_petab(problem_files(tmp_path / "one"))
    other = jo.read_petab(problem_files(tmp_path / "other", measurement=f"{M1} / o|c|1|1 / o|c|2|1"))
    for data in (jo.Data.from_arrays([1.0], [1.0]), other.data):
        with pytest.raises(ValueError, match="works only with that problem's `data`"):
            jo.predict(problem.model, data)
    with pytest.raises(ValueError, match="works only with that problem's `data`"):
        jax.jit(lambda data: jo.nll(problem.model, data))(jo.Data.from_arrays([1.0], [1.0]))
    with pytest.raises(ValueError, match=r"problem\.curves"):
        jo.Cohort(problem.model, problem.data).parameters()

    class Misspelt(jo.Population):
        def individual(self, eta, cov):
            return jo.models.OneCompartment(cl=cov["period"])

    with pytest.raises(KeyError) as raised:
        jo.predict(Misspelt(), problem.data)
    shown = f"{raised.value} {problem} {problem.model} {problem.data} {list(problem.data.to_frame())}"
    assert "\0" not in shown and "\\x00" not in shown and "0x" not in shown
