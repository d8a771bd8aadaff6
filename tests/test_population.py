"""Marginal likelihoods and their derivatives."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import studies
from jax.flatten_util import ravel_pytree
from problems import TIGHT, Decay, close, differences, flat, long
from scipy import integrate, stats

import jaxode as jo
from jaxode import models
from jaxode._estimation.fitting.setup import fitted_objective


def assert_gradient_matches_differences(population, data, **options):
    point, unravel = ravel_pytree(population)
    value = functools.partial(jo.nll, data=data, solver="tsit5", rtol=1e-11, atol=1e-13, **options)
    gradient = jax.jit(jax.grad(lambda x: value(unravel(x))))(point)
    scale = np.where(point == 0, 1, np.abs(point))
    close(gradient * scale, differences(lambda x: value(unravel(x)), point) * scale, 1e-6)
    np.testing.assert_allclose(gradient, differences(lambda x: value(unravel(x)), point), rtol=1e-5, atol=1e-6)


@pytest.mark.conformance
def test_the_gradient_on_pheno_needs_the_exact_inner_hessian():
    assert_gradient_matches_differences(*studies.pheno("initial"))


@pytest.mark.conformance
def test_the_gradient_on_almquists_m4():
    data = jo.simulate(models.almquist("M4"), models.almquist_design("M4", 8), 0)
    assert_gradient_matches_differences(models.almquist("M4", start=True), data, inner_hessian="almquist")


class Proportional(Decay):
    def observe(self, t, y):
        return jo.Normal(y, self.sd * y)


@functools.cache
def small_study():
    """Subjects of unequal length, one of them without observations."""
    rows = [(1, 0.5, 1.7), (1, 1.0, 1.1), (1, 3.0, 0.3), (2, 2.0, 0.9), (3, 1.0, np.nan), (4, 0.0, 2.2), (4, 4.0, 0.4)]
    return jo.vary(Proportional(sd=0.2), k=0.1, start=0.05), jo.read_data(
        pd.DataFrame(rows, columns=["ID", "TIME", "DV"])
    )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "fo"},
        {"method": "foce"},
        {"method": "laplace"},
        {"method": "quadrature", "nodes": 3},
        long({"method": "importance", "samples": 20}),
    ],
    ids=lambda options: options["method"],
)
def test_every_estimator_has_an_exact_gradient(options):
    assert_gradient_matches_differences(*small_study(), **options)


@pytest.mark.parametrize("method", ["foce", "laplace"])
@pytest.mark.conformance
def test_the_exact_hessian(method):
    population, data = small_study()
    options = {"method": method, **TIGHT}
    close(jo.hessian(population, data, **options), jo.hessian(population, data, scheme="differences", **options), 1e-6)


class Level(jo.Model):
    """Linear in its random effects, with correlated errors. Every estimator is exact for it."""

    level: jax.Array = jo.param(1.0)
    slope: jax.Array = jo.param(0.5)
    noise: jax.Array = jo.param(0.3)

    def initial(self):
        return self.level

    def rhs(self, t, y):
        return self.slope

    def observe(self, t, y):
        return jo.MultivariateNormal(jnp.stack([y, 2 * y]), self.noise * jnp.array([[1.0, 0.6], [0.6, 2.0]]))


@pytest.mark.parametrize("method", ["fo", "focei", "laplace"])
def test_a_linear_mixed_model_with_correlated_residuals(method):
    time, element, values = np.array([1.0, 1, 2, 3, 3]), np.array([0, 1, 1, 1, 0]), np.array([1.2, 3.5, 4.4, 5.1, 2.2])
    data = jo.read_data({"ID": 1, "TIME": time, "DVID": element + 1, "DV": values})
    population = jo.vary(Level(), jo.Omega.full(["level", "slope"], [[0.4, 0.1], [0.1, 0.2]]))

    def exact(p):
        design = (1 + element)[:, None] * np.stack([np.ones(5), time], axis=1)
        noise = p.noise * np.array([[1.0, 0.6], [0.6, 2.0]])[np.ix_(element, element)] * (time[:, None] == time)
        mean, covariance = design @ jnp.stack([p.level, p.slope]), design @ p.omega.matrix @ design.T + noise
        return -jax.scipy.stats.multivariate_normal.logpdf(values, mean, covariance)

    close(
        jax.value_and_grad(jo.nll)(population, data, method=method, solver="tsit5"),
        jax.value_and_grad(exact)(population),
        1e-9,
    )


def test_the_papers_inner_hessian():
    """Eq. 14 for one effect and one observation, written out."""
    data, population = jo.Data.from_arrays([2.0], [1.1]), jo.vary(Proportional(sd=0.2), k=0.1)

    def parts(eta):
        mean = 2 * jnp.exp(-0.5 * jnp.exp(eta) * 2)
        return 1.1 - mean, (0.2 * mean) ** 2

    def joint(eta):
        residual, variance = parts(eta)
        return 0.5 * (residual**2 / variance + jnp.log(2 * np.pi * variance) + eta**2 / 0.1 + np.log(0.1))

    eta = -0.3
    for _ in range(8):
        eta -= jax.grad(joint)(eta) / jax.hessian(joint)(eta)
    (residual, variance), (d_residual, d_variance) = jax.jvp(parts, (eta,), (1.0,))
    curvature = (
        (d_residual - residual * d_variance / variance) ** 2 / variance - 0.5 * (d_variance / variance) ** 2 + 10
    )
    close(jo.nll(population, data, inner_hessian="almquist", **TIGHT), joint(eta) + 0.5 * jnp.log(curvature), 1e-8)


def test_counts_by_quadrature():
    class Counted(Decay):
        def observe(self, t, y):
            return jo.Poisson(y)

    def integrand(eta):
        return np.prod(stats.poisson.pmf([3, 0], 2 * np.exp(eta - 0.5 * np.array([1, 3])))) * stats.norm.pdf(
            eta, 0, 0.7
        )

    population, data = jo.vary(Counted(), start=0.49), jo.Data.from_arrays([1.0, 3.0], [3.0, 0.0])
    close(jo.nll(population, data, method="quadrature", nodes=25), -np.log(integrate.quad(integrand, -8, 8)[0]), 1e-7)
    with pytest.raises(ValueError, match='"laplace", "quadrature" or "importance"'):
        jo.nll(population, data, method="foce")


@pytest.mark.conformance
def test_unequal_subjects_batched_looped_and_under_vmap():
    population, data = small_study()
    both = jax.jit(jax.value_and_grad(jo.nll), static_argnames=("batching", "solver"))
    together = both(population, data, solver="tsit5")
    close(both(population, data, batching="vmap", solver="tsit5"), together, 1e-8)
    frame = data.to_frame()
    # Each subject alone, padded with rows that hold no value, so that all share one program.
    alone = [pd.concat([rows, *[rows.tail(1).assign(DV=np.nan)] * (3 - len(rows))]) for _, rows in frame.groupby("ID")]
    close(sum(flat(both(population, jo.read_data(rows), solver="tsit5")) for rows in alone), together, 1e-6)


class Growth(Decay):
    def rhs(self, t, y):
        return self.k * y**2


def test_a_failed_subject_spoils_no_other():
    data = jo.read_data({"ID": ["a", "b", "b"], "TIME": [0.5, 0.5, 2.0], "DV": 1.0})
    close(jo.predict(Growth(), data, throw=False, solver="tsit5")[:2], [4.0, 4.0], 1e-6)
    with pytest.raises(jo.SolveError, match=r"Subject b, near line 3 \(t = 1\)"):
        jo.nll(Growth(), data, solver="tsit5")
    options = {"throw": False, "derivative": "tape", "solver": "tsit5", "batching": "vmap"}
    both = jax.value_and_grad(lambda k: jo.nll(Growth(k), data, **options))
    values, slopes = jax.vmap(both)(jnp.array([0.1, 0.5]))
    exact = jax.grad(lambda k: jnp.sum((2 / (1 - 2 * k * data.time) - 1) ** 2) / 0.18)(0.1)
    assert values[1] == np.inf and np.isnan(slopes[1]) and float(slopes[0]) == pytest.approx(float(exact), rel=1e-6)


def test_new_values_data_and_tolerances_do_not_recompile():
    population, data = small_study()
    other = jo.read_data(
        data.to_frame().assign(ID=lambda frame: frame.ID.map(lambda i: f"x{i}"), DV=lambda frame: 1.1 * frame.DV)
    )
    population = jax.tree.map(lambda x: 1.1 * x, population), eqx.tree_at(lambda p: p.model.k, population, 0.7)
    jo.nll(population[0], data)
    compiled = []
    listener = lambda event, *_, **__: compiled.append(event) if "backend_compile" in event else None  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        assert float(jo.nll(population[1], other, rtol=1e-5, atol=1e-6)) != float(jo.nll(population[0], data))
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert not compiled


@pytest.mark.conformance
def test_a_wild_point_leaves_no_trace():
    fit = jo.fit(*studies.pheno("initial"), covariance=None, progress=False, max_steps=1000)
    objective = fitted_objective(fit)
    x = objective.coordinates.encode(objective.coordinates.values)
    first, _, _, again = (objective(x + move).value for move in (0, 4, -30, 0))
    assert again == pytest.approx(first, abs=1e-8)
    assert jo.nll(fit.model, fit.data) == pytest.approx(fit.nll, abs=1e-6)


def test_a_variance_of_zero_equals_the_model_without_it():
    population, data = small_study()
    assert jo.nll(jo.vary(population.model, k=0.1, start=0.05, sd=0.0), data) == jo.nll(population, data)
    assert jo.nll(jo.vary(population.model, k=0.0), data) == jo.nll(population.model, data)


class Absorbed(studies.Lagged):
    fraction: jax.Array = jo.param(0.6, lower=0, upper=1)

    def routes(self):
        return {"depot": jo.Route(self.lag, self.fraction)}


def design(subjects, times):
    rows = [(i, t, 100.0 * (t == 0)) for i in range(subjects) for t in (0, *times)]
    return jo.read_data(pd.DataFrame(rows, columns=["ID", "TIME", "AMT"]).assign(DV=np.nan))


@pytest.mark.conformance
def test_effects_on_lag_and_bioavailability_are_recovered_and_confounding_is_named():
    truth = jo.vary(Absorbed(proportional=0.0, additive=0.003), lag=0.04, fraction=0.3)
    data = jo.simulate(truth, design(60, (1, 1.5, 2, 4, 8)), 0)
    start = jo.vary(Absorbed(1.3, 0.15, 10.0, 0.0, 0.01, 0.4, 0.5), lag=0.1, fraction=0.1)
    fit = jo.fit(start, data, fixed=["v", "proportional"], mode_starts=2, progress=False)
    assert fit.converged and np.all((np.abs(fit.table.estimate - flat(truth)) < 3 * fit.table.se) | fit.table.fixed)
    pooled = jo.fit(start.model, data, fixed=["proportional"], progress=False)
    assert pooled.notes[0].startswith("v and fraction are confounded")
    assert pooled.table.se.isna().tolist() == [False, False, True, True, False, False, True]


@pytest.mark.conformance
@pytest.mark.parametrize("variant", ["M1", "M2", "M3", "M4"])
def test_almquists_models_recover_their_true_values(variant):
    truth = models.almquist(variant)
    data = jo.simulate(truth, models.almquist_design(variant, 150), 1)
    fit = jo.fit(
        models.almquist(variant, start=True), data, method="focei" if variant == "M4" else "foce", progress=False
    )
    print(fit)
    assert fit.converged and np.all((np.abs(fit.table.estimate - flat(truth)) < 3.5 * fit.table.se) | fit.table.fixed)


def test_simulation_has_the_populations_moments():
    omega = jo.Omega.full(["level", "slope"], [[0.4, 0.1], [0.1, 0.2]])
    blank = jo.read_data({"ID": np.arange(8000) // 2, "TIME": 2.0, "DVID": np.arange(8000) % 2 + 1, "DV": np.nan})
    values = np.reshape(jo.simulate(jo.vary(Level(), omega), blank, jax.random.key(0)).dv, (-1, 2))
    np.testing.assert_allclose(values.mean(axis=0), [2, 4], atol=0.1)
    assert np.var(values[:, 1] - 2 * values[:, 0]) == pytest.approx(0.3 * (2 - 2.4 + 4), rel=0.06)
    assert np.var(values[:, 0]) == pytest.approx(0.4 + 0.4 + 0.8 + 0.3, rel=0.06)


def test_a_new_subject_under_a_known_population():
    population = jo.vary(Level(), level=0.4)
    data = jo.read_data({"ID": ["new", "unseen"], "TIME": 0.0, "DVID": 1, "DV": [2.0, np.nan]})
    etas = jo.estimate_etas(population, data)
    close(etas.level.to_numpy(), [0.4 / 0.7, 0.0], 1e-8)
    close(jo.predict(population, data, etas=etas.iloc[::-1]), [1 + 0.4 / 0.7, 1.0], 1e-8)


class Learned(jo.Population):
    net: eqx.nn.MLP
    omega: jo.Omega = jo.Omega(k=0.02)

    def individual(self, eta, cov):
        return Decay(jnp.exp(self.net(cov["X"][None])[0] + eta["k"]), 2.0, 0.05)


def test_a_neural_covariate_model_trains_by_minibatches():
    random = np.random.default_rng(0)
    x, time = np.repeat(random.uniform(-1, 1, 96), 3), np.tile([0.5, 1.0, 2.0], 96)
    rate = np.exp(x**2 - 1 + np.repeat(random.normal(0, 0.1, 96), 3))
    data = jo.read_data(
        {"ID": np.arange(288) // 3, "TIME": time, "X": x, "DV": 2 * np.exp(-rate * time) + random.normal(0, 0.05, 288)}
    )
    net, optimiser = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0)), optax.adam(0.03)

    @eqx.filter_jit
    def step(net, state, batch):
        slopes = eqx.filter_grad(lambda net: jo.nll(Learned(net), data, subjects=batch, solver="tsit5"))(net)
        updates, state = optimiser.update(slopes, state)
        return eqx.apply_updates(net, updates), state

    state = optimiser.init(eqx.filter(net, eqx.is_array))
    for _ in range(400):
        net, state = step(net, state, random.choice(96, 16, replace=False))
    grid = np.linspace(-0.9, 0.9, 7)
    np.testing.assert_allclose(jax.vmap(net)(grid[:, None])[:, 0], grid**2 - 1, atol=0.15)


def test_text_covariates_and_unknown_names():
    class BySex(jo.Population):
        name: str = eqx.field(static=True)

        def individual(self, eta, cov):
            return Decay(jnp.where(cov[self.name] == "F", 1.0, 2.0) if self.name != "eta" else eta["cl"])

    data = jo.read_data({"ID": [1, 2], "TIME": 1.0, "DV": 1.0, "SEX": ["M", "F"], "AGE": ["old", None]})
    close(jo.predict(BySex("SEX"), data), 2 * np.exp([-2.0, -1.0]), 1e-6)
    for name, message in [("SEXX", "Did you mean 'SEX'"), ("eta", "random effect 'cl'")]:
        with pytest.raises(ValueError, match=message):
            jo.predict(BySex(name), data)
    with (
        pytest.raises(ValueError, match=r"AGE, which is missing for subject 2 \(line 2\)"),
        pytest.warns(match="never 'F'"),
    ):
        jo.predict(BySex("AGE"), data)
    with pytest.raises(ValueError, match="no scalar parameter 'cl'"):
        jo.vary(Decay(), cl=0.1)


@pytest.mark.conformance
def test_a_search_from_a_singular_block():
    """NONMEM's `$OMEGA BLOCK(2) SD 0.1 0.01 0.1` is one, and only rounding makes it positive definite."""
    data, model = jo.datasets.theophylline(), models.OneCompartmentOral(proportional=0.0)
    starts = [
        jo.vary(model, jo.Omega.full(["cl", "v"], [[0.1**2, covariance], [covariance, 0.1**2]]))
        for covariance in (0.01, 0.002)
    ]
    singular, regular = (jo.fit(start, data, fixed=["proportional"], covariance=None) for start in starts)
    assert singular.converged and singular.ofv == pytest.approx(regular.ofv, abs=1e-3)
    assert singular.history["omega[v,cl]"][0] == pytest.approx(0.009)
