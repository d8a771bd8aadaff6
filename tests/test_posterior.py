"""Posterior draws against quadrature and closed forms, and what a `Posterior` offers."""

import functools
import pickle
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from problems import long
from scipy import integrate, stats
from test_fit import DATA, MEAN, SD, Constant, N, fit

import jaxode as jo
from jaxode._estimation.posterior import chains, nuts
from jaxode._estimation.posterior.density import density_of
from jaxode._estimation.posterior.diagnostics import notes_on_convergence, table_of
from jaxode._estimation.posterior.specification import Specification

sample = functools.partial(jo.sample_posterior, progress=False)
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


def agrees(posterior, name, cdf):
    """The true probability below each sampled quantile is its level, within four Monte Carlo errors.

    That error is `sqrt(p (1 - p) / ESS)`. A posterior that has converged has an ESS of at least 400.
    """
    assert posterior.converged, posterior
    ess = min(*posterior.table.loc[name, ["ess_bulk", "ess_tail"]], len(posterior.draws))
    errors = cdf(posterior.draws[name].quantile(LEVELS).to_numpy()) - LEVELS
    scores = errors / np.sqrt(LEVELS * (1 - LEVELS) / ess)
    print(f"{name}: levels off by {np.abs(errors).max():.4f}, or {np.abs(scores).max():.1f} errors; ESS {ess:.0f}")
    assert np.abs(scores).max() < 4, name


def cdf_on(grid, density):
    cumulative = integrate.cumulative_trapezoid(density, grid, initial=0)
    return lambda x: np.interp(x, grid, cumulative / cumulative[-1])


def agrees_with_quadrature(posterior, log_density, **ranges):
    """Each of two parameters, with the other integrated out by the trapezoidal rule."""
    grids = [np.linspace(*each, 801) for each in ranges.values()]
    logs = log_density(*np.meshgrid(*grids, indexing="ij"))
    density = np.exp(logs - logs.max())
    for axis, name in enumerate(ranges):
        agrees(posterior, name, cdf_on(grids[axis], integrate.trapezoid(density, grids[1 - axis], axis=1 - axis)))


def gaussian_log_likelihood(curve, times, values, sd):
    return sum(stats.norm.logpdf(value, curve(t), sd) for t, value in zip(times, values, strict=True))


TIMES, VALUES, NOISE = [1.0, 2.0, 5.0, 10.0], [7.5, 6.3, 4.0, 2.0], 1.0
BOLUS = jo.read_data({"TIME": [0.0, *TIMES], "AMT": [100, 0, 0, 0, 0], "DV": [None, *VALUES]})
PRIORS = {"cl": jo.LogNormal(1.0, 0.5), "v": jo.LogNormal(10.0, 0.5)}


class Bolus(jo.Model):
    """It has no density where `cl` exceeds `limit`."""

    cl: jax.Array = jo.param(1.0, lower=0)
    v: jax.Array = jo.param(10.0, lower=0)
    limit: jax.Array = jo.param(1e9, fixed=True)

    def initial(self):
        return 0.0

    def rhs(self, t, y):
        return -self.cl / self.v * y

    def observe(self, t, y):
        return jo.Normal(y / self.v, jnp.where(self.cl < self.limit, NOISE, jnp.nan))


def bolus_log_density(cl, v):
    likelihood = gaussian_log_likelihood(lambda t: 100 / v * np.exp(-cl / v * t), TIMES, VALUES, NOISE)
    return likelihood + stats.lognorm.logpdf(cl, 0.5) + stats.lognorm.logpdf(v, 0.5, scale=10)


@functools.cache
def bolus():
    return sample(Bolus(), BOLUS, priors=PRIORS)


def test_quantiles_match_quadrature():
    agrees_with_quadrature(bolus(), bolus_log_density, cl=(0.05, 6), v=(4, 35))
    assert (bolus().divergences, bolus().failed_solves, bolus().notes) == (0, 0, [])


@pytest.mark.conformance
def test_mass_at_a_bound_and_a_start_on_it():
    posterior = sample(Bolus(v=13.0), BOLUS, priors=PRIORS, bounds={"cl": (0.5, 1.2), "v": (13, None)})
    agrees_with_quadrature(posterior, bolus_log_density, cl=(0.5, 1.2), v=(13, 35))


@pytest.mark.conformance
def test_a_failed_solve_is_rejected_and_counted():
    posterior = sample(Bolus(limit=1.9), BOLUS, priors=PRIORS)
    agrees_with_quadrature(posterior, bolus_log_density, cl=(0.05, 1.9), v=(4, 35))
    assert posterior.draws.cl.max() < 1.9 and posterior.failed_solves > 100 and posterior.divergences == 0
    assert jo.Status.BAD_LIKELIHOOD.message in posterior.notes[0]
    with pytest.raises(jo.SolveError, match="cannot begin at the starting values"):
        sample(Bolus(limit=0.5), BOLUS, priors=PRIORS)


def test_the_key_decides_the_draws_and_nothing_is_compiled_again(monkeypatch):
    draws = bolus().draws
    monkeypatch.setattr(nuts, "_iterate", None)  # tracing would call it
    for threads in (1, 3):
        short = sample(Bolus(), BOLUS, priors=PRIORS, threads=threads, draws=5, key=jax.random.key(0))
        assert short.draws.equals(draws.query("draw < 5")) and not short.converged and "too few" in short.notes[0]
    one, other = (sample(Bolus(), BOLUS, priors=PRIORS, draws=5, warmup=20, key=key).draws for key in (0, 1))
    assert not np.isin(one, other).any() and draws.xs(0, level="draw").cl.nunique() == 4


def test_an_interruption_keeps_the_draws_so_far(monkeypatch):
    draws = bolus().draws

    def interrupt_after(iteration):
        def advance(density, state, *arguments):
            if state.iteration > iteration:
                raise KeyboardInterrupt
            return nuts.advance(density, state, *arguments)

        monkeypatch.setattr(chains, "advance", advance)

    monkeypatch.setattr("jaxode._estimation.posterior.diagnostics._convergence", lambda _: [np.nan] * 3)  # it compiles
    interrupt_after(600)
    posterior = sample(Bolus(), BOLUS, priors=PRIORS, threads=1)
    assert 4 * 100 < len(posterior.draws) < len(draws) and posterior.draws.equals(draws.loc[posterior.draws.index])
    assert not posterior.converged and "interrupted" in posterior.notes[0]
    interrupt_after(10)
    with pytest.raises(KeyboardInterrupt):
        sample(Bolus(), BOLUS, priors=PRIORS)


def test_the_tables_and_the_summary():
    posterior = pickle.loads(pickle.dumps(bolus()))
    draws, table = posterior.draws, posterior.table
    assert draws.index.names == ["chain", "draw"] and draws.shape == (4000, 2) and list(draws) == ["cl", "v"]
    expected = [np.mean(draws.v), np.std(draws.v, ddof=1), *np.quantile(draws.v, [0.025, 0.5, 0.975])]
    assert table.loc["v", ["mean", "sd", "lower", "median", "upper"]].tolist() == pytest.approx(expected)
    assert jo.with_values(Bolus(), draws.iloc[-1]).v == draws.v[3, 999]
    for text in (repr(posterior), posterior._repr_html_()):
        assert ": converged" in text and "4 chains of 1,000 draws" in text and f"{expected[0]:.4g}" in text


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_draws_and_agrees_on_chains_that_differ():
    az = pytest.importorskip("arviz")
    converted, columns = bolus().to_arviz(), ["mean", "sd", "r_hat"]
    np.testing.assert_allclose(bolus().table[columns], az.summary(converted, round_to="none")[columns], rtol=1e-9)
    assert converted.sample_stats["diverging"].shape == (4, 1000)
    np.testing.assert_array_equal(converted.posterior["v"][2], bolus().draws.v[2])

    apart = np.random.default_rng(0).normal(size=(4, 1000, 2))
    apart[0, :, 0] += 0.7  # one chain lies elsewhere
    apart[0, :, 1] *= 3.0  # or is wider, which only the folded R-hat sees
    for values in (bolus().draws.to_numpy().reshape(4, 1000, 2), apart):
        table = table_of(values, ["a", "b"])
        for row, x in zip(table.itertuples(), np.moveaxis(values, 2, 0), strict=True):
            assert row.r_hat == pytest.approx(float(az.rhat(x)), rel=1e-9)
            # The two may differ in the last autocorrelation that they sum, whose noise is `1 / sqrt(4000)`.
            sizes = float(az.ess(x, method="bulk")), float(az.ess(x, method="tail", prob=(0.05, 0.95)))
            assert (row.ess_bulk, row.ess_tail) == pytest.approx(sizes, rel=4000**-0.5)
    disagreement, scarcity = notes_on_convergence(table, 4, 1000)
    assert "disagree about a, b" in disagreement and "Raise `draws`" in scarcity


@pytest.mark.conformance
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_draws_and_a_cohort_takes_the_draws():
    az, converted = pytest.importorskip("arviz"), bolus().to_arviz()
    assert az.plot_trace(converted) is not None and az.plot_energy(converted) is not None
    some = bolus().draws.sample(5, random_state=0, ignore_index=True)
    predicted = jo.Cohort(Bolus(), BOLUS, estimates=some, progress=False).observations().query("TIME == 5").IPRED
    np.testing.assert_allclose(predicted, 100 / some.v * np.exp(-5 * some.cl / some.v), rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"data": None}, TypeError, "needs its data"),
        ({"target": Bolus}, TypeError, r"Write `Bolus\(\)`"),
        ({"chains": 0}, ValueError, "`chains` must be an integer"),
        ({"draws": 1e3}, ValueError, "`draws` must be an integer"),
        ({"warmup": 5}, ValueError, "`warmup` must be an integer of at least 20"),
        ({"target_acceptance": 80}, ValueError, "between 0 and 1"),
        ({"key": "a"}, TypeError, "`key` must be"),
        ({"method": "saem"}, ValueError, "not a likelihood"),
        ({"priors": [jo.Normal(0, 1)]}, TypeError, "`priors` must be a dict"),
        ({"priors": {"CL": jo.Normal(0, 1)}}, ValueError, "no parameter 'CL'"),
        ({"priors": {"cl": (0, 1)}}, TypeError, "must be a distribution"),
        ({"bounds": {"cl": 2.0}}, TypeError, "must be a pair"),
        ({"bounds": {"cl": (1, 1)}}, ValueError, "leave it one value"),
        ({"fixed": ["cl", "v"]}, ValueError, "nothing to sample"),
        ({"samples": 500}, ValueError, "Give `draws`"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        sample(**{"target": Bolus(), "data": BOLUS} | arguments)


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(ImportError, match=r"jaxode\[posterior\]"):
        sample(Bolus(), BOLUS)


class Level(Constant):
    def observe(self, t, y):
        return jo.Normal(self.level, self.sd)


class Intercepts(jo.Population):
    """Each of a subject's observations is one of its effects, with a known error."""

    omega: jo.Omega

    def individual(self, eta, cov):
        return Level(jnp.stack([eta[name] for name in self.omega.names])[cov["WHICH"].astype(int)], 0.1)


OMEGA = np.array([[1.0, 0.3, -0.2], [0.3, 2.0, 0.5], [-0.2, 0.5, 0.5]])
EFFECTS = np.random.default_rng(1).multivariate_normal(np.zeros(3), OMEGA, 16)


def intercepts(size):
    """The population and the data of the first so many effects."""
    subjects, which = np.indices((len(EFFECTS), size)).reshape(2, -1)
    data = jo.read_data({"ID": subjects, "TIME": which, "WHICH": which, "DV": EFFECTS[subjects, which]})
    return Intercepts(jo.Omega.full(list("abc"[:size]), OMEGA[:size, :size])), data


def test_the_jacobian_of_the_coordinates_is_that_of_automatic_differentiation():
    bounds = {"omega[a]": (0.5, 3.0), "omega[b]": (-np.inf, 4.0)}
    transform = density_of(Specification(*intercepts(3), bounds=bounds)).transform
    both = jax.jit(jax.jacfwd(lambda z: (transform(z)[0], transform(z)), has_aux=True))
    zs = transform.start() + np.vstack([np.zeros(6), np.random.default_rng(0).uniform(-0.5, 0.5, (3, 6))])
    results = [jax.device_get(both(z)) for z in zs]
    assert results[0][1][0] == pytest.approx([1.0, 2.0, 0.5, 0.3, -0.2, 0.5])
    assert np.ptp([np.linalg.slogdet(jacobian)[1] - stated for jacobian, (_, stated) in results]) < 1e-10


def petab_problem(folder, version, header, rows):
    """One measurement, 2, of the parameter `seen` with an error of 1. The likelihood does not depend on the others."""
    shutil.copy(Path(__file__).parents[1] / "notebooks" / "enzyme" / "model.xml", folder)
    used = " + ".join(row.partition(",")[0] for row in rows)  # a parameter that no table uses is refused
    files = {
        "parameters": [f"parameterId,lowerBound,upperBound,nominalValue,estimate,{header}", *rows],
        "observables": ["observableId,observableFormula,noiseFormula", "y,seen,1", f"unmeasured,{used},1"],
        "measurements": ["observableId,experimentId,time,measurement", "y,,0,2"],
    }
    if version == 1:
        files["measurements"] = ["observableId,simulationConditionId,time,measurement", "y,c,0,2"]
        files["conditions"] = ["conditionId,S", "c,1"]
        text = "format_version: 1\nparameter_file: parameters.tsv\nproblems:\n- sbml_files: [model.xml]\n"
        text += "".join(f"  {kind}_files: [{kind}s.tsv]\n" for kind in ("condition", "observable", "measurement"))
    else:
        text = "format_version: 2.0.0\nmodel_files: {model: {language: sbml, location: model.xml}}\n"
        text += "".join(f"{kind}_files: [{kind}s.tsv]\n" for kind in ("parameter", "observable", "measurement"))
    for name, lines in files.items():
        (folder / f"{name}.tsv").write_text("\n".join(lines).replace(",", "\t") + "\n")
    (folder / "problem.yaml").write_text(text)
    return jo.read_petab(folder / "problem.yaml")


LOG10 = np.log(10)
# By version: the further columns, and by parameter their entries and its prior. All have the bounds 0.1 and 10.
PETAB_PRIORS = {
    1: (
        "parameterScale,objectivePriorType,objectivePriorParameters",
        {
            "seen": ("log10,,", stats.loguniform(0.1, 10)),
            "on_log": ("log,,", stats.loguniform(0.1, 10)),
            "on_lin": ("lin,,", stats.uniform(0.1, 9.9)),
            "scaled_normal": ("log10,parameterScaleNormal,0.2;0.3", stats.lognorm(0.3 * LOG10, scale=10**0.2)),
            "scaled_laplace": ("log,parameterScaleLaplace,0;0.5", stats.loglaplace(2.0)),
            "scaled_uniform": ("log10,parameterScaleUniform,-0.5;0.5", stats.loguniform(10**-0.5, 10**0.5)),
            "scaled_on_lin": ("lin,parameterScaleNormal,2;1", stats.norm(2, 1)),
            "plain_normal": ("log10,normal,2;1", stats.norm(2, 1)),
            "plain_uniform": ("log10,uniform,0.5;3", stats.uniform(0.5, 2.5)),
            "log_normal": ("log10,logNormal,0.2;0.6", stats.lognorm(0.6, scale=np.exp(0.2))),
        },
    ),
    2: (
        "parameterScale,priorDistribution,priorParameters",
        {
            "seen": (",,", stats.uniform(0.1, 9.9)),
            "plain_normal": (",normal,2;1", stats.norm(2, 1)),
            "log_uniform": (",log-uniform,0.5;5", stats.loguniform(0.5, 5)),
            "log_normal": (",log-normal,0.2;0.6", stats.lognorm(0.6, scale=np.exp(0.2))),
            "by_rayleigh": (",rayleigh,3", stats.rayleigh(scale=3)),
        },
    ),
}


def problem_with_priors(folder, version):
    header, cases = PETAB_PRIORS[version]
    rows = [f"{name},0.1,10,1,1,{entries}" for name, (entries, _) in cases.items()]
    return petab_problem(folder, version, header, rows), {name: prior for name, (_, prior) in cases.items()}


@pytest.mark.parametrize("version", [1, long(2)])
def test_petab_priors_as_densities_on_the_natural_scale(version, tmp_path):
    problem, priors = problem_with_priors(tmp_path, version)
    density = density_of(Specification(problem.model, problem.data, problem.priors))
    points = np.random.default_rng(0).uniform(0.6, 2.9, (4, len(priors)))
    expected = sum(prior.logpdf(column) for prior, column in zip(priors.values(), points.T, strict=True))
    assert np.ptp([density.measure.log_density(point) for point in points] - expected) < 1e-10
    supports = np.clip([prior.support() for prior in priors.values()], 0.1, 10)
    np.testing.assert_allclose(np.c_[density.transform.lower, density.transform.upper], supports, rtol=1e-12)


@pytest.mark.conformance
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("version", [1, 2])
def test_each_kind_of_petab_prior(version, tmp_path):
    problem, priors = problem_with_priors(tmp_path, version)
    posterior, grid = sample(problem), np.linspace(0.1, 10, 100_001)
    for name, prior in priors.items():
        agrees(posterior, name, cdf_on(grid, prior.pdf(grid) * (stats.norm.pdf(grid, 2) if name == "seen" else 1)))
    with pytest.raises(TypeError, match="brings its own data"):
        sample(problem, problem.data)


@pytest.mark.conformance
def test_a_fit_of_a_petab_problem_keeps_its_measure_and_a_given_prior_replaces_it(tmp_path):
    problem = petab_problem(tmp_path, 1, "parameterScale", ["seen,0.1,10,1,1,log10"])
    fitted, grid = fit(problem.model, problem.data), np.linspace(0.1, 10, 100_001)
    agrees(sample(fitted), "seen", cdf_on(grid, stats.norm.pdf(grid, 2) / grid))
    posterior = sample(problem, priors={"seen": jo.Normal(4.0, 1.0)})
    agrees(posterior, "seen", cdf_on(grid, stats.norm.pdf(grid, 2) * stats.norm.pdf(grid, 4)))


@pytest.mark.conformance
def test_a_parameter_without_a_prior_is_uniform_on_its_natural_scale():
    """The mean of a Gaussian sample then has a t distribution, and the variance an inverse gamma one."""
    few = np.asarray(DATA.to_frame().DV[:8])
    with pytest.warns(UserWarning, match="may be improper.*level, sd"):
        posterior = sample(Constant(), jo.Data.from_arrays(np.arange(8.0), few))
    agrees(posterior, "level", stats.t(6, few.mean(), few.std() / 6**0.5).cdf)
    agrees(posterior, "sd", lambda sd: stats.invgamma(3, scale=4 * few.var()).cdf(sd**2))
    assert "may be improper" in posterior.notes[-1]


@pytest.mark.conformance
@pytest.mark.filterwarnings("ignore:The posterior may be improper")
def test_a_parameter_that_the_data_do_not_bound_is_refused():
    with pytest.raises(ValueError, match="improper: the data do not bound v"):
        sample(Bolus(), jo.read_data({"TIME": [0, 1], "AMT": [100, 0], "DV": [None, 0.0]}), priors={"cl": PRIORS["cl"]})


@pytest.mark.conformance
def test_a_fit_gives_its_settings(tmp_path):
    priors = {"level": jo.Normal(2.0, 0.1)}
    fitted = fit(Constant(level=2.0, sd=SD), DATA, fixed="sd", priors=priors, bounds={"level": (None, 2.6)})
    precision = N / SD**2 + 100
    normal = stats.norm((N * MEAN / SD**2 + 200) / precision, precision**-0.5)
    posterior = sample(fitted, bounds={"level": (0, None)})
    assert list(posterior.draws) == ["level"]
    agrees(posterior, "level", lambda x: normal.cdf(x) / normal.cdf(2.6))

    fitted.save(tmp_path / "fit.jaxode")
    loaded = jo.load_fit(tmp_path / "fit.jaxode", Constant())
    with pytest.raises(ValueError, match="Give `priors` for level again"):
        sample(loaded)
    pd.testing.assert_frame_equal(sample(loaded, priors=priors, bounds={"level": (0, None)}).draws, posterior.draws)


@pytest.mark.conformance
@pytest.mark.filterwarnings("ignore:The posterior may be improper")
def test_a_vector_that_is_correlated_and_badly_scaled():
    """A quadratic in times near 1000, whose coefficients differ by 1e12 and have correlations above 0.9999."""
    units = np.array([1e-6, 1.0, 1.0])

    class Quadratic(jo.Model):
        weights: jax.Array = jo.param([0.0, 0.0, 0.0])

        def initial(self):
            return 0.0

        def rhs(self, t, y):
            return 0.0

        def observe(self, t, y):
            return jo.Normal(jnp.sum(self.weights * units * jnp.stack([1.0, t, t**2])), 0.01)

    times = np.linspace(980, 1020, 12)
    values = 3 + 1e-3 * times + np.random.default_rng(0).normal(0, 0.01, 12)
    inverse = np.linalg.pinv(np.vander(times, 3, increasing=True)) / units[:, None]
    posterior = sample(Quadratic(), jo.Data.from_arrays(times, values))
    for i, row in enumerate(inverse):
        agrees(posterior, f"weights[{i}]", stats.norm(row @ values, 0.01 * np.linalg.norm(row)).cdf)


@pytest.mark.conformance
@pytest.mark.filterwarnings("ignore:The posterior may be improper")
@pytest.mark.parametrize(("size", "least"), [(3, -np.inf), (2, 0.2)], ids=["free", "bounded"])
def test_a_population_with_correlated_effects(size, least):
    """With a uniform prior on Omega, `Omega + sd^2 I` is inverse Wishart, as far as Omega is positive definite."""
    wishart = stats.invwishart(len(EFFECTS) - size - 1, (EFFECTS.T @ EFFECTS)[:size, :size])
    omegas = wishart.rvs(400_000, random_state=0) - 0.01 * np.eye(size)
    omegas = omegas[(np.linalg.eigvalsh(omegas)[:, 0] > 0) & (omegas[:, 1, 0] > least)]
    posterior = sample(*intercepts(size), bounds={"omega[b,a]": (least, None)})
    for i, j in zip(*np.tril_indices(size), strict=True):
        label = f"omega[{'abc'[i]}]" if i == j else f"omega[{'abc'[i]},{'abc'[j]}]"
        agrees(posterior, label, stats.ecdf(omegas[:, i, j]).cdf.evaluate)


@pytest.mark.conformance
def test_a_delay():
    class Lagging(jo.DelayModel):
        rate: jax.Array = jo.param(0.5, lower=0.1, upper=1.5)
        tau: jax.Array = jo.param(1.2, lower=1.0, upper=2.0)

        def history(self, t):
            return 1.0

        def delays(self, t, y):
            return (self.tau,)

        def rhs(self, t, y, past):
            return -self.rate * past[0]

        def observe(self, t, y):
            return jo.Normal(y, 0.05)

    def log_density(rate, tau):
        curve = lambda t: 1 - rate * t + (rate * np.maximum(t - tau, 0)) ** 2 / 2  # noqa: E731  up to twice the delay
        return gaussian_log_likelihood(curve, times, values, 0.05)

    times, values = [0.5, 1.0, 1.5, 2.0], [0.62, 0.18, -0.17, -0.45]
    posterior = sample(Lagging(), jo.Data.from_arrays(times, values))
    agrees_with_quadrature(posterior, log_density, rate=(0.1, 1.5), tau=(1, 2))


@pytest.mark.conformance
def test_a_trigger_in_a_nonlinear_model():
    class Refilled(jo.Model):
        rate: jax.Array = jo.param(1.0, lower=0.7, upper=1.5)
        refill: jax.Array = jo.param(2.0, lower=1.5, upper=4.0)

        def initial(self):
            return 1.0

        def rhs(self, t, y):
            return -self.rate * y**2

        def events(self):
            return [jo.Trigger(lambda t, y: y - 0.5, lambda t, y: self.refill, direction=-1)]

        def observe(self, t, y):
            return jo.Normal(y, 0.1)

    def log_density(rate, refill):
        """Within the bounds, it fires once between the second and the third time, at `1 / rate`."""
        curve = lambda t: 1 / (1 + rate * t) if t < 1 else 1 / (1 / refill + rate * t - 1)  # noqa: E731
        return gaussian_log_likelihood(curve, times, values, 0.1)

    times, values = [0.3, 0.6, 1.45, 1.5], [0.8, 0.6, 1.1, 1.0]
    posterior = sample(Refilled(), jo.Data.from_arrays(times, values))
    agrees_with_quadrature(posterior, log_density, rate=(0.7, 1.5), refill=(1.5, 4))


@pytest.mark.conformance
def test_chains_in_different_modes_are_reported():
    class Squared(Constant):
        def observe(self, t, y):
            return jo.Normal(y**2, self.sd)

    posterior = sample(Squared(level=0.1, sd=0.5), DATA, fixed="sd", priors={"level": jo.Normal(0.0, 3.0)}, chains=8)
    assert set(np.sign(posterior.draws.level.groupby("chain").mean())) == {-1, 1}
    assert not posterior.converged and "several modes" in posterior.notes[0] and "NOT CONVERGED" in repr(posterior)
