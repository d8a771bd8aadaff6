"""What a fit reports: objectives that can be repeated, estimates that are never lost, and sound errors."""

import dataclasses
import functools

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sparse_studies
from hypothesis import strategies
from problems import Decay, close, long
from scipy import linalg, optimize, special, stats
from test_fit import DATA, GROUPED, GROUPS, SAMPLE, Constant, fit, grouped

import jaxode as jo
from jaxode._estimation.fitting import saem
from jaxode._estimation.fitting.coordinates import coordinates_of
from jaxode._estimation.optimisers import quasi_newton
from jaxode._model.parameters import with_array_parameters
from jaxode._population.regularisation import regularised

_regularised = jax.jit(regularised)


@hypothesis.given(strategies.lists(strategies.floats(-6, 6), min_size=3, max_size=3), strategies.integers(0, 99))
def test_the_regularised_hessian_has_the_stated_eigenvalues(logarithms, seed):
    random, eigenvalues = np.random.default_rng(seed), np.sort(np.exp(logarithms))
    root = np.diag(10 ** random.uniform(-2, 2, 3)) @ stats.ortho_group.rvs(3, random_state=random)
    hessian = np.linalg.inv(root).T @ np.diag(eigenvalues) @ np.linalg.inv(root)
    found = np.linalg.eigvalsh(root.T @ np.asarray(_regularised(hessian, root @ root.T)) @ root)
    np.testing.assert_allclose(found, np.sort(eigenvalues + 2 * np.maximum(0.5 - eigenvalues, 0) ** 2), rtol=1e-5)


class Squared(Constant):
    """A value above `level**2` flattens the density of the effect, and a larger one gives it two modes."""

    def observe(self, t, y):
        return jo.Normal(y**2, self.sd)


def squared_shares(model, values, start):
    level, sd, omega = float(model.level), float(model.sd), float(model.omega.variances[0])

    def one(value, start):
        def joint(eta):
            return -stats.norm.logpdf(value, (level + eta) ** 2, sd) - stats.norm.logpdf(eta, 0, omega**0.5)

        mode = optimize.minimize_scalar(joint, (start, start + 1e-3), tol=1e-12).x
        curvature = (6 * (level + mode) ** 2 - 2 * value) / sd**2 + 1 / omega
        return joint(mode) + 0.5 * np.log(curvature / (2 * np.pi))

    return np.array(list(map(one, values, start)))


def test_laplace_keeps_off_a_singular_hessian():
    """At `level = 0` a subject's Hessian is singular where `2 * omega * value = sd**2`, and the objective unbounded."""
    values = np.random.default_rng(0).normal(0.1, 0.3, 30)
    data = jo.read_data({"ID": np.arange(30), "TIME": 0.0, "DV": values})
    start = jo.vary(Squared(level=1e-4, sd=0.3), level=0.01)
    result = fit(start, data, method="laplace", fixed=["level", "sd"], covariance=None)
    assert result.converged and result.nll == pytest.approx(result.history.objective.iloc[-1], abs=1e-9)
    close(result.individual_nll.to_numpy(), squared_shares(result.model, values, result.etas.level), 1e-5)
    omega, y = result.table.estimate["omega[level]"], 1e-4 + result.etas.level
    assert np.min(1 + omega * (6 * y**2 - 2 * values) / 0.3**2) > 0.02


@pytest.mark.parametrize("seed", [long(seed) for seed in (2, 5, 13)])
def test_a_censored_study_reports_laplaces_formula(seed):
    frame = sparse_studies.study(seed, sparse_studies.LIMIT)
    result = fit(sparse_studies.population(), jo.read_data(frame), method="laplace", covariance=None)
    typical, sd, omega = np.split(result.table.estimate.to_numpy(), [4, 5])

    def joint(eta, t, y, below):
        z = jnp.log(y / sparse_studies.concentration(typical * jnp.exp(eta), t, jnp)) / sd[0]
        each = jnp.where(below, jax.scipy.special.log_ndtr(z), jax.scipy.stats.norm.logpdf(z) - jnp.log(sd[0] * y))
        return 0.5 * jnp.sum(eta**2 / omega) - each.sum()

    value, slope, curvature = map(jax.jit, (joint, jax.grad(joint), jax.hessian(joint)))
    for subject, rows in frame[frame.AMT == 0].groupby("ID"):
        rows, eta = (
            (rows.TIME.to_numpy(), rows.DV.to_numpy(), rows.CENS.to_numpy() == 1),
            result.etas.loc[subject].values,
        )
        eta = eta - np.linalg.solve(curvature(eta, *rows), slope(eta, *rows))
        share = value(eta, *rows) + 0.5 * np.linalg.slogdet(np.array(curvature(eta, *rows)) * omega)[1]
        assert result.individual_nll[subject] == pytest.approx(share, abs=1e-3)
    assert result.converged and result.nll == pytest.approx(
        jo.nll(result.model, result.data, method="laplace"), abs=1e-4
    )


def test_fo_gives_the_conditional_modes():
    result = grouped(method="fo")
    level, sd, omega = result.table.estimate
    weight = omega / (omega + sd**2 / 4)
    close(result.etas.level.to_numpy(), weight * (GROUPS.mean(axis=1) - level), 1e-6)
    close(result.eta_covariances[:, 0, 0], np.full(30, (1 - weight) * omega), 1e-6)
    assert abs(result.shrinkage["level"]) < 10


class Positive(Constant):
    def observe(self, t, y):
        return jo.LogNormal(y, self.sd)


def test_a_vanished_prediction_lies_below_the_limit():
    data = jo.read_data({"TIME": [1.0, 2.0], "DV": [0.1, 0.1], "CENS": 1})
    both = jax.jit(jax.value_and_grad(lambda level: jo.nll(Positive(level), data)))
    for level in (0.0, -1e-12, 1e-200):
        np.testing.assert_array_equal(both(level), (0.0, 0.0))
    assert both(0.2)[0] == pytest.approx(-2 * special.log_ndtr(np.log(0.5) / 2))


def test_quadrature_has_no_monte_carlo_error_and_survives_its_far_nodes():
    """The outermost nodes have a negative median, and so no density."""
    data = jo.read_data({"ID": [1], "TIME": 0.0, "DV": 1.1})
    options = {"method": "quadrature", "nodes": 21, "max_iterations": 0, "covariance": None}
    result = fit(jo.vary(Positive(1.0, 0.5), level=0.04), data, **options)
    eta = np.linspace(-0.99, 2, 3000)
    density = stats.lognorm.pdf(1.1, 0.5, scale=1 + eta) * stats.norm.pdf(eta, 0, 0.2)
    assert result.nll_se == 0 and result.nll == pytest.approx(-np.log(np.trapezoid(density, eta)), abs=1e-5)


def exact_nll(model):
    covariance = float(model.sd) ** 2 * np.eye(4) + float(model.omega.variances[0])
    return -stats.multivariate_normal.logpdf(GROUPS, np.full(4, model.level), covariance).sum()


@pytest.mark.conformance
def test_saem_has_a_length_and_reports_only_its_own_objective(monkeypatch):
    run = functools.partial(fit, jo.vary(Constant(), level=0.5), jo.read_data(GROUPED), method="saem", covariance=None)
    result = run(max_iterations=310)
    assert result.converged and len(result.history) == 311 and result.history.objective.iloc[:-1].isna().all()
    assert (
        result.nll == result.history.objective.iloc[-1] == pytest.approx(exact_nll(result.model), abs=4 * result.nll_se)
    )

    scores, calls = saem._Sampler.scores, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 23:
            raise KeyboardInterrupt
        return scores(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(saem._Sampler, "scores", interrupted)
        partial = run()
    assert "interrupted" in partial.message and partial.nll_se > 0
    assert partial.nll == pytest.approx(exact_nll(partial.model), abs=4 * partial.nll_se)
    close(partial.table.estimate.to_numpy(), partial.history.iloc[-1, 2:].to_numpy(), 1e-12)


@pytest.mark.conformance
def test_saem_keeps_its_estimates_if_the_last_evaluation_fails():
    """A tenth of each subject's density lies where the model has none."""
    values = np.abs(np.random.default_rng(0).normal(0.3, 0.2, 30))
    data = jo.read_data({"ID": np.arange(30), "TIME": 0.0, "DV": values})
    result = fit(jo.vary(Positive(0.3, 2.0), level=0.05), data, method="saem", max_iterations=5, fixed=["sd", "omega"])
    assert np.isnan(result.nll) and np.isfinite(result.table.estimate).all() and "There is no objective" in repr(result)


@pytest.mark.conformance
def test_saem_where_draws_decay_to_nothing():
    data = jo.read_data(sparse_studies.study(5, sparse_studies.LIMIT))
    result = fit(sparse_studies.population(), data, method="saem", samples=300, covariance=None)
    assert result.converged and np.isfinite(result.nll)
    np.testing.assert_allclose(result.table.estimate[:5], [*sparse_studies.TRUTH.values(), sparse_studies.SD], rtol=0.2)


@hypothesis.given(strategies.floats(-12, 12), strategies.floats(0.1, 5), strategies.sampled_from(["sd", "level"]))
def test_a_bound_in_the_coordinates_is_that_bound(exponent, decades, name):
    lower, upper = 10**exponent, 10 ** (exponent + decades)
    model = with_array_parameters(Constant(**{name: np.nextafter(lower, 0)}))
    coordinates = coordinates_of(model, [], {name: (lower, upper)})
    i = coordinates.labels.index(name)
    ends = [coordinates.decode(np.nan_to_num(end, posinf=1, neginf=1))[i] for end in coordinates.box()]
    assert ends == [lower, upper] and coordinates.values[i] == lower


def test_a_fit_on_a_bound_has_residuals_and_profiles():
    result = fit(Constant(sd=0.05), DATA, bounds={"sd": (1e-5, 0.1)})
    assert result.model.sd == 0.1 and len(result.residuals(simulations=0)) == 40
    assert result.profile("level", progress=False).intervals["upper"].item() == pytest.approx(
        SAMPLE.mean() + 1.96 * 0.1 / 40**0.5, abs=1e-4
    )


class Line(jo.Model):
    intercept: jax.Array = jo.param(0.3)
    slope: jax.Array = jo.param(0.2)
    scale: jax.Array = jo.param(1.0, lower=0)

    def initial(self):
        return 0.0

    def rhs(self, t, y):
        return 0.0

    def observe(self, t, y):
        return jo.Laplace(self.intercept + self.slope * t, self.scale)


@dataclasses.dataclass
class OwnLaplace:
    mean: jax.Array
    scale: jax.Array

    def log_prob(self, value):
        return -jnp.abs(value - self.mean) / self.scale - jnp.log(2 * self.scale)


class OwnLine(Line):
    def observe(self, t, y):
        return OwnLaplace(self.intercept + self.slope * t, self.scale)


@pytest.mark.parametrize(
    ("model", "options"), [(Line(), {}), (OwnLine(), {}), long(OwnLine(), {"exact_hessian": True})]
)
def test_standard_errors_on_a_kink(model, options):
    """The information of the Laplace distribution about its centre is `1 / scale**2`."""
    ts, ratios = np.linspace(0, 5, 200), []
    design = np.column_stack([np.ones(200), ts])
    for seed in range(8):
        values = 1 + 0.5 * ts + np.random.default_rng(seed).laplace(0, 0.2, 200)
        result = fit(model, jo.Data.from_arrays(ts, values), **options)
        assert result.converged and "kink" in result.notes[0]
        expected = linalg.block_diag(np.linalg.inv(design.T @ design), 1 / 200) * float(result.model.scale) ** 2
        ratios.append(result.table.se.to_numpy() / np.sqrt(np.diag(expected)))
    assert np.all(np.abs(np.log(ratios)) < np.log(1.6)) and np.all(np.abs(np.mean(ratios, axis=0) - 1) < 0.2)


@pytest.mark.parametrize("variance", [1e-6, 1e-30, 1e-200])
def test_a_variance_near_zero_is_no_false_minimum(variance):
    result = fit(jo.vary(Constant(), level=variance), grouped().data, covariance=None)
    assert result.converged and result.nll == pytest.approx(exact_nll(grouped().model), abs=1e-4)


def test_the_profile_of_a_variance_at_zero():
    """With equal means in all groups, the deviance is `30 log(1 + 4 omega / sd**2)` at a fixed `sd`."""
    data = jo.read_data(GROUPED | {"DV": (GROUPS - GROUPS.mean(axis=1, keepdims=True)).ravel()})
    result = fit(jo.vary(Constant(sd=0.5), level=1e-12), data, fixed=["sd"])
    limits = result.profile("omega", progress=False).intervals.iloc[0]
    assert (limits["lower"], limits["upper"]) == pytest.approx((0, np.expm1(3.8415 / 30) / 16), rel=1e-3)


@pytest.mark.conformance
def test_saem_from_a_variance_near_zero_under_a_tight_prior():
    def objective(x):
        covariance = np.exp(x[1]) ** 2 * np.eye(4) + np.exp(x[2])
        return (x[0] + 1) ** 2 / 2e-4 - stats.multivariate_normal.logpdf(GROUPS, np.full(4, x[0]), covariance).sum()

    best = optimize.minimize(objective, [-1, 0, 0]).x
    options = {"method": "saem", "priors": {"level": jo.Normal(-1, 0.01)}, "max_iterations": 150, "covariance": None}
    result = fit(jo.vary(Constant(), level=1e-8), grouped().data, **options)
    assert result.converged and result.history.iloc[0, 2:].tolist() == pytest.approx([1, 2, 1e-8])
    np.testing.assert_allclose(result.table.estimate, [best[0], *np.exp(best[1:])], rtol=0.02)


@pytest.mark.parametrize("kind", ["score", "sandwich"])
def test_one_subject_has_no_scores(kind):
    result = fit(Constant(), DATA, covariance=kind)
    assert result.table.se.isna().all() and len(result.notes) == 1 and "needs more subjects" in result.notes[0]


def test_a_profile_tells_of_a_lower_point():
    early = fit(Constant(), DATA, max_iterations=1)
    with pytest.warns(UserWarning, match="not at the minimum.*level = "):
        assert "not at the minimum" in repr(early.profile("level", progress=False))


def test_a_profile_takes_no_limit_from_a_search_that_did_not_converge(monkeypatch):
    result = fit(Constant(), DATA)
    monkeypatch.setattr(quasi_newton, "step", lambda evaluate, box, state: state)
    with pytest.warns(UserWarning, match="level has no (lower|upper) limit"):
        profile = result.profile("level", progress=False)
    assert profile.intervals[["lower", "upper"]].isna().all(axis=None) and profile.curves.converged.sum() == 1


def test_compare_warns_of_a_fit_that_did_not_converge():
    with pytest.warns(UserWarning, match="Not converged: fit 'early'"):
        table = jo.compare({"done": grouped(), "early": grouped(max_iterations=1)})
    assert table.converged.tolist() == [True, False]


def test_notes_on_a_huge_variance_and_a_high_correlation():
    def notes(omega):
        start = jo.vary(Constant(), omega)
        return " ".join(fit(start, jo.read_data(GROUPED), max_iterations=0, covariance=None).notes)

    assert notes(jo.Omega.full(["level", "sd"], [[100.0, 1.0], [1.0, 0.5]])) == ""  # `level` varies by addition
    found = notes(jo.Omega.full(["level", "sd"], [[1.0, 2.97], [2.97, 9.0]]))
    assert "omega[sd] is 9" in found and "level and sd have a correlation of 0.990" in found


def test_a_note_on_estimates_that_are_nearly_confounded():
    ts = np.linspace(100, 105, 200)
    result = fit(Line(), jo.Data.from_arrays(ts, np.random.default_rng(0).laplace(0, 0.2, 200)))
    assert "intercept and slope have a correlation of -0.9999" in " ".join(result.notes)


class Tail(Decay):
    def observe(self, t, y):
        return jo.LogNormal(jnp.abs(y), 0.05)


@pytest.mark.conformance
def test_a_note_where_the_solvers_error_matters():
    ts = np.linspace(1, 45, 12)
    data, options = jo.Data.from_arrays(ts, 2 * np.exp(-0.7 * ts)), {"fixed": ["sd"], "covariance": None}
    assert "The solver's error matters" in fit(Tail(), data, **options).notes[0]
    assert not fit(Tail(), data, atol=1e-20, **options).notes


def test_an_error_in_the_covariance_step_keeps_the_estimates(monkeypatch):
    def fails(*_):
        raise MemoryError

    monkeypatch.setattr("jaxode._estimation.fitting.run.differenced_hessian", fails)
    result = fit(Constant(), DATA)
    assert result.converged and result.notes == ["No standard errors: MemoryError"]
