"""Fits of single models against closed forms, and what a fit offers afterwards."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import studies
from problems import Decay, close
from scipy import optimize, stats

import jaxode as jo
from jaxode import models

fit = functools.partial(jo.fit, progress=False)
SAMPLE = np.random.default_rng(0).normal(3.0, 0.5, 40)
DATA = jo.Data.from_arrays(np.arange(40.0), SAMPLE)
MEAN, SD, N = SAMPLE.mean(), SAMPLE.std(), len(SAMPLE)


class Constant(jo.Model):
    level: jax.Array = jo.param(1.0)
    sd: jax.Array = jo.param(2.0, lower=0)

    def initial(self):
        return self.level

    def rhs(self, t, y):
        return 0.0

    def observe(self, t, y):
        return jo.Normal(y, self.sd)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"optimizer": "trust-region", "exact_hessian": True},
        {"optimizer": optax.adam(0.05)},
        {"optimizer": optax.lbfgs()},
    ],
    ids=["bfgs", "trust-region", "adam", "lbfgs"],
)
def test_a_gaussian_sample(options):
    result = fit(Constant(), DATA, **options)
    assert result.converged
    close(result.table.estimate.to_numpy(), [MEAN, SD], 1e-4)
    close(result.table.se.to_numpy(), [SD / N**0.5, SD / (2 * N) ** 0.5], 1e-3)
    assert result.nll == pytest.approx(-stats.norm(MEAN, SD).logpdf(SAMPLE).sum(), abs=1e-5)
    assert result.ofv == pytest.approx(N * (1 + 2 * np.log(SD)), abs=1e-4)
    assert (result.aic, result.bic) == pytest.approx((2 * result.nll + 4, 2 * result.nll + 2 * np.log(N)))


@pytest.mark.parametrize("optimizer", ["bfgs", "trust-region"])
def test_a_bound_that_binds(optimizer):
    result = fit(Constant(), DATA, bounds={"level": (None, 2.5)}, optimizer=optimizer)
    assert result.converged and result.model.level == 2.5 and "level is at a bound" in result.notes[0]
    assert result.model.sd == pytest.approx(np.sqrt(np.mean((SAMPLE - 2.5) ** 2)), rel=1e-3)


def test_a_parameter_near_zero_is_no_false_minimum():
    class Noisier(Constant):
        def observe(self, t, y):
            return jo.Normal(y, jnp.hypot(0.2, self.sd))

    result = fit(Noisier(sd=1e-7), DATA)
    assert result.converged and result.model.sd == pytest.approx(np.sqrt(SD**2 - 0.04), rel=1e-3)


def test_a_prior_and_the_evidence_of_a_conjugate_model():
    result = fit(Constant(sd=0.5), DATA, fixed=["sd"], priors={"level": jo.Normal(2.0, 0.1)})
    precision = N / 0.25 + 100
    close([result.model.level, result.table.se["level"]], [(N * MEAN / 0.25 + 200) / precision, precision**-0.5], 1e-5)
    evidence = stats.multivariate_normal(np.full(N, 2.0), 0.25 * np.eye(N) + 0.01).logpdf(SAMPLE)
    assert result.log_evidence == pytest.approx(evidence, abs=1e-4)
    assert result.table.fixed.tolist() == [False, True] and result.model.sd == 0.5


def test_profile_intervals():
    intervals, threshold = fit(Constant(), DATA).profile(progress=False).intervals, stats.chi2.ppf(0.95, 1)
    half = SD * np.sqrt(np.exp(threshold / N) - 1)
    close(intervals.loc["level", ["lower", "upper"]].to_numpy(), [MEAN - half, MEAN + half], 1e-4)
    ends = [
        optimize.brentq(lambda s: N * (2 * np.log(s / SD) + SD**2 / s**2 - 1) - threshold, *span)
        for span in [(0.1, SD), (SD, 2)]
    ]
    close(intervals.loc["sd", ["lower", "upper"]].to_numpy(), ends, 1e-3)


class Wavy(Constant):
    level: jax.Array = jo.param(0.5, lower=0.1, upper=5)

    def observe(self, t, y):
        return jo.Normal(jnp.sin(y * t), self.sd)


def test_many_starts_find_the_global_minimum_reproducibly():
    ts = np.linspace(0, 6, 40)
    data = jo.Data.from_arrays(ts, np.sin(3.3 * ts) + 0.1 * (SAMPLE - 3))
    assert abs(fit(Wavy(), data).model.level - 3.3) > 1
    results = [fit(Wavy(), data, starts=20, threads=threads) for threads in (1, 2)]
    assert results[0].converged and results[0].model.level == pytest.approx(3.3, abs=0.02)
    assert len(results[0].starts) == 20 and results[0].starts.sort_index().equals(results[1].starts.sort_index())


class Growth(Decay):
    def rhs(self, t, y):
        return self.k * y**2


def test_a_failed_trial_point_only_shortens_the_step():
    """Just past the optimum the solution explodes."""
    ts = np.linspace(0.1, 0.97, 10)
    data = jo.Data.from_arrays(ts, 2 / (1 - ts))
    result = fit(Growth(0.3), data, fixed=["start", "sd"])
    assert result.converged and result.model.k == pytest.approx(0.5, rel=1e-5)
    with pytest.raises(jo.SolveError, match=r"cannot begin at the starting values\. Subject 1, near line 6"):
        fit(Growth(0.9), data, fixed=["start", "sd"])


def test_a_stiff_model_needs_no_option():
    ts = 10.0 ** np.arange(-1, 5)
    data = jo.Data.from_arrays(ts, jo.solve(models.Robertson(), ts, solver="rodas5p").ys)

    class Precise(models.Robertson):
        def observe(self, t, y):
            return jo.LogNormal(y, 0.01)

    close(np.log(fit(Precise(0.1, 1e7, 3e4), data).table.estimate.to_numpy()), np.log([0.04, 3e7, 1e4]), 1e-5)


@pytest.mark.conformance
def test_a_stiff_population():
    population = jo.vary(studies.Theophylline(ka=1e5, v=30.0), k=0.1, v=0.1)
    data = jo.read_data({"ID": np.arange(16) // 2, "TIME": [1.0, 12.0] * 8, "DV": np.nan})
    data = jo.simulate(population, data, 0)
    result = fit(population, data, fixed=["ka", "additive", "proportional"])
    frame = data.to_frame()
    dosed = frame.groupby("ID").head(1).assign(TIME=0.0, AMT=320.0, EVID=1, CMT=2, DV=np.nan)
    direct = jo.read_data(pd.concat([dosed, frame]).sort_values(["ID", "TIME"]))
    typical = studies.Oral(1.0, result.model.k, result.model.v)
    assert result.converged and jo.nll(jo.vary(typical, result.model.omega), direct) == pytest.approx(
        result.nll, abs=1e-3
    )


def test_bad_arguments_name_their_cause():
    for arguments, error, message in [
        ({"bounds": {"level": (2, 3)}}, ValueError, r"level starts at 1, outside its bounds \(2, 3\)"),
        ({"fixed": ["levle"]}, ValueError, "Did you mean 'level'"),
        ({"method": "nuts"}, ValueError, "`method` must be one of"),
        ({"rtoll": 1e-3}, TypeError, "Did you mean `rtol`"),
    ]:
        with pytest.raises(error, match=message):
            fit(Constant(), DATA, **arguments)
    with pytest.raises(ValueError, match="sd starts at -1"):
        fit(Constant(sd=-1.0), DATA)
    with pytest.raises(TypeError, match=r"Write `Constant\(\)`"):
        fit(Constant, DATA)


GROUPS = np.random.default_rng(1).normal(size=(30, 1)) + 0.5 * np.random.default_rng(2).normal(size=(30, 4))
GROUPED = {"ID": np.repeat(np.arange(30), 4), "TIME": 0.0, "DV": GROUPS.ravel()}


@functools.cache
def grouped(**options):
    return fit(jo.vary(Constant(), level=0.5), jo.read_data(GROUPED), **options)


def test_the_covariances_of_a_balanced_one_way_layout():
    within, between = GROUPS.var(axis=1, ddof=1).mean(), GROUPS.mean(axis=1).var()
    close(grouped().table.estimate.to_numpy(), [GROUPS.mean(), within**0.5, between - within / 4], 1e-3)

    def shares(x):
        covariance = x[1] ** 2 * jnp.eye(4) + x[2]
        return -jax.scipy.stats.multivariate_normal.logpdf(GROUPS, jnp.full((1, 4), x[0]), covariance)

    x = grouped().table.estimate.to_numpy()
    with jax.numpy_rank_promotion("allow"):
        inverse, scores = np.linalg.inv(jax.hessian(lambda x: shares(x).sum())(x)), jax.jacfwd(shares)(x)
    close(grouped().covariance.to_numpy(), inverse @ scores.T @ scores @ inverse, 1e-3)
    close(grouped(covariance="hessian").covariance.to_numpy(), inverse, 1e-3)
    close(grouped(covariance="score").covariance.to_numpy(), np.linalg.inv(scores.T @ scores), 1e-3)


@pytest.mark.conformance
def test_laplaces_covariance_from_the_exact_hessian():
    exact = grouped(covariance="hessian", exact_hessian=True, method="laplace")
    close(exact.covariance.to_numpy(), grouped(covariance="hessian").covariance.to_numpy(), 1e-3)


def test_the_bootstrap_resamples_subjects():
    samples = grouped().bootstrap(100, key=3, progress=False)
    assert samples.converged.all() and samples.level.std() == pytest.approx(
        GROUPS.mean(axis=1).std() / 30**0.5, rel=0.2
    )
    drawn = np.random.default_rng([0, 3, 7]).integers(30, size=30)
    assert samples.level[7] == pytest.approx(GROUPS[drawn].mean(), abs=1e-3)


def test_comparing_fits():
    pooled = fit(Constant(), grouped().data)
    table = jo.compare({"pooled": pooled, "grouped": grouped()})
    assert table.df.tolist() == [0, 1] and table.p["grouped"] == pytest.approx(
        stats.chi2.sf(pooled.ofv - grouped().ofv, 1)
    )
    with pytest.raises(ValueError, match="different observations"):
        jo.compare(pooled, fit(Constant(), DATA))


@pytest.mark.conformance
def test_blocks_and_fixed_entries_of_omega():
    omega = jo.Omega.full(["ka", "k", "v"], np.diag([0.3, 0.05, 0.05])) + jo.Omega(additive=jo.param(0.1, fixed=True))
    population = jo.vary(studies.Theophylline(1.5, 0.09, 32.0, 0.02, 0.1), omega)
    table = fit(population, studies.theophylline("final")[1], fixed=["omega[k,ka]", "omega[v]"], method="fo").table
    assert table.estimate[table.fixed].to_dict() == {"omega[v]": 0.05, "omega[additive]": 0.1, "omega[k,ka]": 0.0}
    assert table.estimate["omega[v,ka]"] != 0 and "omega[additive,ka]" not in table.index


def test_the_summary():
    text, page = repr(grouped()), grouped()._repr_html_()
    assert text.startswith("FOCEI fit of Constant: converged\n30 subjects, 120 observations, 3 estimated parameters")
    assert f"{grouped().table.estimate['sd']:.4g}" in text and "Shrinkage" in text and page.count("<table>") == 2
    assert "NOT CONVERGED" in repr(grouped(max_iterations=1))
