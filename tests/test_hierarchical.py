"""Hierarchical optimisation, against SciPy's bounded solvers and the plain objective.

The small problems observe a decay `A = exp(-k t)` with an amount of 1 or 3 at the start, which has a closed form.
"""

import dataclasses
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from studies import reference

import jaxode as jo
from jaxode._estimation.fitting.hierarchical_program import Program
from jaxode._formats.petab import hierarchical_optima as optima
from jaxode._formats.petab.model import PEtabModel

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
DECAY = f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="decay">
<listOfParameters>
<parameter id="A" value="1" constant="false"/><parameter id="k" value="1" constant="true"/>
<parameter id="amount" value="1" constant="true"/><parameter id="late" value="9" constant="true"/>
</listOfParameters>
<listOfInitialAssignments><initialAssignment symbol="A">{MATH.format("<ci>amount</ci>")}</initialAssignment>
</listOfInitialAssignments>
<listOfRules><rateRule variable="A">{MATH.format("<apply><times/><cn>-1</cn><ci>k</ci><ci>A</ci></apply>")}</rateRule>
</listOfRules>
</model></sbml>"""
EVENT = f"""</listOfRules><listOfEvents><event useValuesFromTriggerTime="true">
<trigger initialValue="true" persistent="true">{MATH.format("<apply><lt/><ci>A</ci><cn>0.1</cn></apply>")}</trigger>
<listOfEventAssignments><eventAssignment variable="A">{MATH.format("<ci>late</ci>")}</eventAssignment>
</listOfEventAssignments></event></listOfEvents>"""
TIMES, AMOUNTS = np.tile([0.2, 0.5, 1.0, 2.0, 3.0], 2), np.repeat([1.0, 3.0], 5)
FAST = {"solver": "tsit5", "rtol": 1e-9, "atol": 1e-11, "derivative": "tangent"}
PRIOR_COLUMNS = "objectivePriorType", "objectivePriorParameters"
LINEAR = (-50, 50, "lin")


def decay(k):
    return AMOUNTS * np.exp(-k * TIMES)


def problem_in(folder, observables, names, measured=None, *, high="3", sbml=DECAY, prior=("", "")):
    """`observables` have a formula, a noise formula, a scale and a family. `names` may have bounds and a scale."""
    if not isinstance(names, dict):
        names = dict.fromkeys(names.split(), ())
    tables = {
        "conditions": [("conditionId", "amount"), ("low", 1), ("high", high)],
        "observables": [
            ("observableId\tobservableFormula\tnoiseFormula\tobservableTransformation\tnoiseDistribution",)
        ],
        "measurements": [("observableId\tsimulationConditionId\ttime\tmeasurement",)],
        "parameters": [("parameterId\tlowerBound\tupperBound\tparameterScale\tnominalValue\testimate", *PRIOR_COLUMNS)],
    }
    for i, observable in enumerate(observables):
        tables["observables"].append((f"y{i}", *observable, *("lin", "normal")[len(observable) - 2 :]))
        values = decay(1.0) if measured is None else measured[i]
        tables["measurements"] += zip([f"y{i}"] * 10, np.repeat(["low", "high"], 5), TIMES, values, strict=True)
    for name, bounds in ({"k": ()} | names).items():
        tables["parameters"].append(
            (name, *(bounds or (0.001, 100, "log10")), 1, 1, *(prior if name == "s" else ("", "")))
        )
    for name, rows in tables.items():
        (folder / f"{name}.tsv").write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    (folder / "model.xml").write_text(sbml)
    (folder / "problem.yaml").write_text((Path(__file__).parents[1] / "notebooks/enzyme/problem.yaml").read_text())
    return jo.read_petab(folder / "problem.yaml")


@pytest.mark.parametrize(
    ("observables", "names", "inner"),
    [
        ([("s * A + b", "sd")], "b s sd", {"s": "scaling", "b": "offset", "sd": "noise"}),
        ([("s * (A + b)", "2 * sd * A")], "b s sd", {"s": "scaling", "sd": "noise"}),  # not jointly linear
        ([("s^2 * A + exp(b) + A / c", "sd + 1")], "s b c sd", {}),
        ([("k * A", "k")], "", {}),
        ([("s * A", "sd * s * A")], "s sd", {"sd": "noise"}),
        ([("s * A", "sd * y0")], "s sd", {"sd": "noise"}),  # the noise formula names its observable
        ([("s * A", "1"), ("A", "y0")], "s", {}),  # or another one
        ([("s * A", "sd", "log10")], "s sd", {"s": "scaling", "sd": "noise"}),
        ([("s * A + b", "sd", "log")], "s b sd", {"sd": "noise"}),
        ([("s * A", "sd", "log")], {"s": LINEAR, "sd": LINEAR}, {}),  # their signs are open
        ([("s * A", "1", "log"), ("s * A", "1")], "s", {}),
        ([("s * A + b", "sd", "lin", "laplace")], "b s sd", {"s": "scaling", "sd": "noise"}),
        ([("s * A", "sd", "lin", "laplace"), ("s * A", "sd")], "s sd", {"sd": "noise"}),
        ([("s * A", "sd"), ("s * A", "other")], "s sd other", {"s": "scaling"}),  # one group, two noise levels
        ([("s * A", "sd"), ("s * A", "0.1")], "s sd", {"s": "scaling"}),
        ([("s * A + b", "sd"), ("r * A + b", "sd")], "b s r sd", {"s": "scaling", "r": "scaling", "sd": "noise"}),
        ([("A", "sd * other")], "sd other", {"sd": "noise"}),
        ([("piecewise(s * A, A > 1, A)", "1"), ("piecewise(A, r > 1, r)", "1")], "s r", {"s": "scaling"}),
        ([("s * A + b", "1")], {"s": (1, 1, "lin"), "b": ()}, {"b": "offset"}),
    ],
)
def test_the_formulas_decide_which_parameters_are_inner(tmp_path, observables, names, inner):
    assert problem_in(tmp_path, observables, names).inner_parameters == inner


def test_conditions_events_and_priors_keep_a_parameter_outside(tmp_path):
    def inner(**changes):
        return list(problem_in(tmp_path, [("s * A + late", "1")], "s late", **changes).inner_parameters)

    assert inner() == inner(prior=("uniform", "0;100")) == ["s", "late"]  # that one is constant within the bounds
    assert inner(high="s") == inner(prior=("normal", "1;2")) == inner(prior=("uniform", "0;5")) == ["late"]
    assert inner(sbml=DECAY.replace("</listOfRules>", EVENT)) == ["s"]


GROUP = np.repeat([0, 1, 2, 3, 5], [6, 1, 3, 3, 2])  # group 4 is empty, and the last rows are in none


@jax.jit
def closed_forms(target, first, second, u, v):
    grouping = optima.Grouping(jnp.asarray(GROUP), 5)

    def solve(columns):
        pair = optima.least_squares_of_two(grouping, target, columns, (u, v))
        single = optima.least_squares(grouping, target, columns[0], u)
        return *pair, single, optima.least_deviations(grouping, target, columns[0], u)

    found, pull_back = jax.vjp(solve, (first, second))
    return found, pull_back(found)


@given(st.integers(0, 2**32 - 1))
def test_no_point_of_the_box_is_better_than_the_closed_forms(seed):
    """The groups are an ordinary one, a single measurement, a simulation of zeros, a constant one, and an empty one."""
    random = np.random.default_rng(seed)
    target, first, second = random.normal(size=(3, len(GROUP)))
    first = np.where(GROUP == 2, 0.0, np.where(GROUP == 3, 0.7 * second, first))
    ends = np.sort(random.normal(size=(2, 2, 5)), axis=1)
    ends = np.where(random.random(ends.shape) < 0.4, np.array([-np.inf, np.inf])[None, :, None], ends)
    u, v = (optima.Unknown(np.clip(0.5, *each), *each) for each in ends)
    found, derivatives = jax.device_get(closed_forms(target, first, second, u, v))
    assert np.isfinite(derivatives).all()
    for each, unknown in zip(found, (u, v, u, u), strict=True):
        assert np.all((unknown.lower <= each) & (each <= unknown.upper)) and each[4] == unknown.present[4]
    for group in range(4):
        y, columns = target[group == GROUP], np.stack([first, second], axis=1)[group == GROUP]
        *pair, single, median = (each[group] for each in found)
        for ours, count in [(pair, 2), ([single], 1)]:
            best = optimize.lsq_linear(columns[:, :count], y, ends[:count, :, group].T, method="bvls", tol=1e-14)
            assert np.sum((y - columns[:, :count] @ ours) ** 2) / 2 <= best.cost + 1e-10
        h = columns[:, 0]
        kinks = np.clip(np.r_[0.0, y[h != 0] / h[h != 0]], *ends[0, :, group])
        assert np.abs(y - median * h).sum() <= np.abs(y[None] - np.outer(kinks, h)).sum(axis=1).min() + 1e-12


def test_a_noise_level_of_both_families():
    residual, laplace = np.array([0.3, -1.2, 0.8, 2.0]), np.array([True, False, True, False])

    def objective(s):
        return 4 * np.log(s) + np.sum(np.where(laplace, np.abs(residual) / s, residual**2 / (2 * s**2)))

    unknown = optima.Unknown(*np.array([[1.0], [0.0], [np.inf]]))
    found = jax.jit(lambda: optima.noise_level(optima.Grouping(np.zeros(4, int), 1), residual, laplace, unknown))()
    assert found[0] == pytest.approx(optimize.minimize_scalar(objective, bounds=(0.1, 9), options={"xatol": 1e-9}).x)


NOISE = np.random.default_rng(0).normal(size=(3, 10))
MEASURED = [
    2.5 * decay(0.7) + 0.4 + 0.1 * NOISE[0],
    6 * decay(0.7) * np.exp(0.2 * NOISE[1]),
    0.5 * decay(0.7) + 0.05 * NOISE[2],
]


def expected_nll(k, s, b, sd, r, log_sd):
    first, second = s * decay(k) + b - MEASURED[0], np.log10(r * decay(k) / MEASURED[1])
    squares = np.sum(first**2) / sd**2 + np.sum(second**2) / log_sd**2
    return squares / 2 + 10 * np.log(2 * np.pi * sd * log_sd) + np.sum(np.log(MEASURED[1] * np.log(10)))


def expected_optimum(largest_offset=None, k=None, penalty=lambda x: 0.0):
    bounds = [(k or 0.1, k or 9), (0.1, 9), (-9, largest_offset), (0.01, 9), (0.1, 99), (0.01, 9)]
    start, options = [0.7, 2.5, 0.1, 0.1, 6, 0.1], {"ftol": 1e-15, "gtol": 1e-9}
    return optimize.minimize(
        lambda x: expected_nll(*x) + penalty(x), start, jac="3-point", bounds=bounds, options=options
    )


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    observables = [("s * A + b", "sd"), ("r * A", "log_sd", "log10")]
    names = {"s": (), "b": LINEAR, "sd": (), "r": (), "log_sd": ()}
    return problem_in(tmp_path_factory.mktemp("problem"), observables, names, MEASURED)


def fitted(problem, **options):
    return jo.fit(problem.model, problem.data, hierarchical=True, progress=False, **(FAST | options))


def test_a_fit_has_all_parameters_and_their_covariance(problem, tmp_path):
    fit, best = fitted(problem, starts=3), expected_optimum()
    assert fit.converged and fit.settings["hierarchical"] and fit.nll == pytest.approx(best.fun, abs=1e-6)
    for estimates in (fit.table.estimate, fit.model.values, fit.history.iloc[-1, 2:], fit.starts.iloc[0, 2:]):
        np.testing.assert_allclose(np.array(estimates, float), best.x, rtol=1e-3)
    steps = np.diag(1e-4 * best.x)
    corners = [
        [[expected_nll(*(best.x + i * a + j * b)) * i * j for i in (1, -1) for j in (1, -1)] for a in steps]
        for b in steps
    ]
    covariance = np.linalg.inv(np.sum(corners, axis=-1) / (4e-8 * np.outer(best.x, best.x)))
    sizes = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    np.testing.assert_allclose(fit.covariance / sizes, covariance / sizes, atol=2e-3)
    for table in (fit.history, fit.starts):
        values = table[problem.parameter_ids].to_numpy()
        assert [expected_nll(*row) for row in values] == pytest.approx(table.objective.tolist(), abs=1e-5)
    fit.save(tmp_path / "fit.jaxode")
    np.testing.assert_array_equal(jo.load_fit(tmp_path / "fit.jaxode", problem.model).model.values, fit.model.values)


def test_the_bound_of_an_offset_moves_its_scaling(problem):
    start = dataclasses.replace(problem, model=dataclasses.replace(problem.model, values=problem.model.values / 10))
    fit, best = fitted(start, bounds={"b": (None, 0.2)}), expected_optimum(0.2)
    assert fit.table.estimate["b"] == 0.2 and "b is at a bound, and has no standard error." in fit.notes
    np.testing.assert_allclose(fit.table.estimate, best.x, rtol=1e-3)


@pytest.mark.conformance
def test_a_fit_of_inner_parameters_alone(problem):
    fit = fitted(problem, fixed=["k"], covariance=None)
    assert fit.converged
    np.testing.assert_allclose(fit.table.estimate, expected_optimum(k=1.0).x, rtol=1e-5)


@pytest.mark.parametrize("starts", [1, 3])
def test_a_checkpoint_is_resumed(problem, tmp_path, starts):
    path = tmp_path / "run.jaxode"
    assert not fitted(problem, checkpoint=path, starts=starts, max_iterations=1, covariance=None).converged
    fit = fitted(problem, checkpoint=path, starts=starts)
    assert fit.converged and fit.nll == pytest.approx(expected_optimum().fun, abs=1e-6)
    with pytest.raises(ValueError, match="They differ in `hierarchical`"):
        jo.fit(problem.model, problem.data, checkpoint=path, starts=starts, progress=False, **FAST)


def test_ctrl_c_gives_the_best_point_with_its_inner_parameters(problem, monkeypatch):
    def search(self, x, earlier, turns, max_iterations, original=Program.search):
        if earlier is not None:
            raise KeyboardInterrupt
        return original(self, x, earlier, 2, max_iterations)

    monkeypatch.setattr(Program, "search", search)
    fit = fitted(problem)
    assert not fit.converged and "interrupted" in fit.message
    assert fit.nll == pytest.approx(expected_optimum(k=fit.table.estimate["k"]).fun, abs=1e-6)
    assert fit.nll == pytest.approx(expected_nll(*fit.table.estimate), abs=1e-6)


def test_the_model_draws_starts(problem, monkeypatch):
    def draw(self, path, random):
        return np.r_[random.uniform(2, 3), np.full(5, np.nan)]

    monkeypatch.setattr(PEtabModel, "_draw_start", draw)
    rates = fitted(problem, starts=6, max_iterations=0, covariance=None).starts.k.drop(0)
    assert rates.between(2, 3).all() and rates.nunique() == 5


def test_without_inner_parameters_it_says_so(problem, tmp_path):
    with pytest.raises(ValueError, match="no parameter that `hierarchical=True` can solve for"):
        fitted(problem, fixed=["s", "b", "r", "sd"], priors={"log_sd": jo.LogNormal(1.0, 1.0)})
    without = problem_in(tmp_path, [("A", "1")], "")
    with pytest.raises(ValueError, match="no parameter that `hierarchical=True` can solve for"):
        without.nll(without.nominal, hierarchical=True)
    with pytest.raises(ValueError, match="OneCompartmentOral is not from `read_petab`"):
        jo.fit(jo.models.OneCompartmentOral(), jo.datasets.theophylline(), hierarchical=True, progress=False)


@pytest.mark.conformance
@pytest.mark.parametrize("optimizer", ["trust-region", optax.lbfgs()], ids=["trust-region", "optax"])
def test_other_optimisers_with_a_prior(problem, optimizer):
    fit = fitted(problem, optimizer=optimizer, priors={"s": jo.Normal(2.0, 0.05)})
    best = expected_optimum(penalty=lambda x: (x[1] - 2) ** 2 / (2 * 0.05**2))
    assert fit.converged
    np.testing.assert_allclose(fit.table.estimate, best.x, rtol=1e-3)


@pytest.mark.conformance
def test_a_profile_and_a_bootstrap_afterwards(problem, tmp_path):
    fitted(problem).save(tmp_path / "fit.jaxode")
    fit = jo.load_fit(tmp_path / "fit.jaxode", problem.model)
    intervals = fit.profile(["k", "b"], progress=False).intervals
    for held in (expected_optimum(k=intervals.upper["k"]), expected_optimum(intervals.lower["b"])):
        assert 2 * (held.fun - fit.nll) == pytest.approx(3.8415, abs=0.01)
    assert fit.bootstrap(4, progress=False).converged.all()


@pytest.mark.conformance
@pytest.mark.parametrize("family", ["normal", "laplace"])
def test_derivatives_against_differences_of_a_numerical_minimum(tmp_path, family):
    problem = problem_in(tmp_path, [("s * A", "sd * (1 + A)", "lin", family)], "s sd", MEASURED[2:])

    def profiled(log_k):
        a = decay(10**log_k)
        y, h = MEASURED[2] / (1 + a), a / (1 + a)
        if family == "normal":
            variance = np.linalg.lstsq(h[:, None], y)[1][0] / 10
            return 5 * np.log(2 * np.pi * np.e * variance) + np.log(1 + a).sum()
        scale = min(np.abs(y - s * h).mean() for s in y / h)
        return 10 * np.log(2 * np.e * scale) + np.log(1 + a).sum()

    def nll(x):
        return problem.nll(x, hierarchical=True, rtol=1e-11, atol=1e-13, solver="tsit5")

    x, (below, here, above) = np.array([-0.1, 1.0, -2.0]), map(profiled, (-0.1001, -0.1, -0.0999))
    assert jax.jit(jax.vmap(nll))(np.stack([x, x * [1, 0, 0]])) == pytest.approx(np.full(2, here), abs=1e-8)
    assert jax.grad(nll)(x) == pytest.approx(np.array([(above - below) / 2e-4, 0, 0]), rel=1e-5)
    assert jax.hessian(nll)(x) == pytest.approx(np.diag([(above - 2 * here + below) / 1e-8, 0, 0]), rel=1e-4)


@pytest.mark.conformance
def test_a_fit_under_laplace_noise_ends_on_its_kink(tmp_path):
    def nll(k):
        scale = min(np.abs(MEASURED[2] - s * decay(k)).mean() for s in MEASURED[2] / decay(k))
        return 10 * np.log(2 * np.e * scale)

    fit = fitted(problem_in(tmp_path, [("s * A", "sd", "lin", "laplace")], "s sd", MEASURED[2:]))
    best = optimize.minimize_scalar(nll, bounds=(0.3, 1.5), options={"xatol": 1e-9})
    assert fit.converged and fit.nll == pytest.approx(best.fun, abs=2e-3) and np.isfinite(fit.table.se).all()


@pytest.mark.conformance
def test_a_perfect_fit_and_a_simulation_of_zeros(tmp_path):
    observables = [("b", "sd"), ("s * piecewise(A, A > 9, 0)", "other"), ("c", "unbounded")]
    names = {"b": (), "sd": (), "s": (), "other": (), "c": (), "unbounded": (0, 9, "lin")}
    problem = problem_in(tmp_path, observables, names, [np.full(10, 2.0), np.full(10, 3.0), np.full(10, 4.0)])
    fit = fitted(problem)
    assert np.isfinite(fit.nll) and fit.table.estimate.iloc[:-1].tolist() == pytest.approx([1, 2, 0.001, 1, 3, 4])
    assert 0 < fit.table.estimate["unbounded"] < 1e-10 and any(
        "of unbounded are fitted exactly" in note for note in fit.notes
    )


@pytest.mark.conformance
def test_a_failure_names_its_experiment(tmp_path):
    problem = problem_in(tmp_path, [("s * (2 - A)", "sd", "log")], "s sd")
    with pytest.raises(jo.SolveError, match="Subject high, near line 7"):
        fitted(problem)


@pytest.mark.conformance
@pytest.mark.parametrize(
    "name",
    "Boehm_JProteomeRes2014 Fujita_SciSignal2010 Bachmann_MSB2011 Blasi_CellSystems2016 Brannmark_JBC2010 "  # noqa: SIM905
    "Elowitz_Nature2000 Isensee_JCB2018 Zheng_PNAS2012".split(),
)
def test_published_problems_have_the_plain_objective_and_gradient_at_the_inner_optimum(name):
    problem = jo.read_petab(reference("petab-problems", name, f"{name}.yaml"))
    point = json.loads(reference("petab-problems", name, "amici.json").read_text())["point"]
    model = problem.model_at(np.array([point[each] for each in problem.parameter_ids]))
    inner = model._declared_inner_problem()
    value, gradient = jax.jit(jax.value_and_grad(PEtabModel._hierarchical_nll))(model, problem.data)
    filled = model._at_inner_optimum(problem.data)
    both = jax.jit(jax.value_and_grad(jo.nll))
    plain, slopes = both(filled, problem.data)
    values = np.asarray(filled.values)
    gradient, slopes = values * np.asarray(gradient.values), values * np.asarray(slopes.values)  # by the logarithms
    at_bound = ((values <= inner.lower) & (slopes > 0)) | ((values >= inner.upper) & (slopes < 0))
    outer = np.where(inner.is_inner, 0.0, slopes)
    error = np.linalg.norm(gradient - outer) / np.linalg.norm(outer)
    # The way back through a steady state magnifies rounding. The plain gradient shows how much, when the inner
    # parameters move by a few units in the last place, which leaves the solve as it is.
    nudged = [dataclasses.replace(filled, values=filled.values * (1 + i * 4e-16 * inner.is_inner)) for i in (-2, 1, 3)]
    changes = [values * np.asarray(both(each, problem.data)[1].values) - slopes for each in nudged]
    rounding = np.linalg.norm(changes, axis=1).max() / np.linalg.norm(outer)
    print(f"\n{name}: nll {value - plain:.1e} off, gradient {error:.1e}, its rounding {rounding:.1e}")
    assert value == pytest.approx(plain, abs=1e-8) and error < 1e-8 + rounding
    assert np.all((inner.lower <= values) & (values <= inner.upper))
    assert np.abs(slopes[inner.is_inner & ~at_bound]).max() < 1e-6
