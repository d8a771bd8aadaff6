"""Estimators, intervals and diagnostics on studies that are drawn from the fitted model, and on Bauer's M3 study."""

import warnings

import numpy as np
import pandas as pd
import pytest
import studies
from scipy import special, stats
from sparse_studies import LIMIT, SD, TRUTH, OnLogarithms, concentration, population, study

import jaxode as jo

pytestmark = pytest.mark.conformance

STUDIES = SUBJECTS = 100
SETTINGS = {"focei": (0.0, {}), "laplace": (LIMIT, {}), "saem": (0.0, {"samples": 200})}


def refit(method, seed):
    """From values that are off by up to a factor of two."""
    limit, options = SETTINGS[method]
    start = population(0.1, cl=3.0, v=8.0, q=3.0, v2=6.0, sd=0.4)
    fit = jo.fit(start, jo.read_data(study(seed, limit, SUBJECTS)), method=method, progress=False, **options)
    table, truth = fit.table.loc[[*TRUTH, "sd"]], np.array([*TRUTH.values(), SD])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*simulated subjects")
        residuals = fit.residuals(simulations=300, key=seed)
    return fit.converged, ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy(), residuals


@pytest.mark.parametrize("method", SETTINGS)
def test_refitted_studies(method):
    converged, covered, residuals = zip(*(refit(method, seed) for seed in range(STUDIES)), strict=True)
    coverage, residuals = np.sum(covered, axis=0), pd.concat(residuals)[["NPDE", "CWRES"]]
    print(f"{sum(converged)} converged; intervals cover {dict(zip([*TRUTH, 'sd'], coverage.tolist(), strict=True))}")
    print(residuals.agg(["mean", "var", "count"]))
    assert sum(converged) >= 98
    assert residuals.NPDE.mean() == pytest.approx(0, abs=0.05) and residuals.NPDE.var() == pytest.approx(1, abs=0.1)
    assert all(88 <= count <= 99 for count in coverage[: len(TRUTH)])


@pytest.mark.parametrize("seed", [47, 66, 79])
def test_standard_errors_beside_a_jump_of_the_objective(seed):
    """A subject's mode ends next to these estimates. Were all clearances known, the error would be `known`."""
    start = population(0.1, cl=3.0, v=8.0, q=3.0, v2=6.0, sd=0.4)
    table = jo.fit(start, jo.read_data(study(seed, 0.0, SUBJECTS)), progress=False).table
    known = table.estimate["cl"] * np.sqrt(table.estimate["omega[cl]"] / SUBJECTS)
    assert table.se.notna().all() and known < table.se["cl"] < 1.4 * known


@pytest.mark.parametrize("limit", [0.0, LIMIT])
def test_the_bands_of_the_predictive_check_cover_95_percent(limit):
    """At the true values. A percentile that is censored equals its band's end, and is left out."""
    covered = []
    for seed in range(STUDIES):
        options = {"max_iterations": 0, "covariance": None, "progress": False}
        fit = jo.fit(population(), jo.read_data(study(seed, limit)), method="laplace", **options)
        check = fit.predictive_check(simulations=200, bins=250, key=seed, progress=False)
        check = check[(check.statistic != "below the limit") & (check.lower > limit * 1.000001)]
        covered += list(check.observed.between(check.lower, check.upper))
    print(f"{np.mean(covered):.3f} of {len(covered)} observed percentiles lie in their bands")
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)


def test_bauers_study_ends_near_the_maximum_likelihood_and_on_no_spike():
    """NONMEM's optimum lies on a spike, so the yardstick is the likelihood itself, sampled from the closed form."""
    folder = studies.reference("nonmem-runs", "bauer_loq_laplace")
    frame = pd.read_csv(folder / "ad3tr4.csv", skiprows=1)
    frame = frame.assign(DV=frame.LOGC.clip(lower=-3.5), CENS=(frame.LOGC < -3.5) * (1 - frame.EVID))
    start = jo.vary(OnLogarithms(*[np.exp(2)] * 4, 0.2), jo.Omega.full(list(TRUTH), 0.01 + 0.14 * np.eye(4)))
    data = jo.read_data(frame[["ID", "TIME", "AMT", "EVID", "DV", "CENS"]])
    fit = jo.fit(start, data, method="laplace", progress=False, covariance=None)
    theirs = pd.read_csv(folder / "ad3tr4_loqb_lap.ext", skiprows=1, sep=r"\s+", index_col=0).loc[-1000000000]
    omega = np.array([[theirs[f"OMEGA({max(i, j)},{min(i, j)})"] for j in range(1, 5)] for i in range(1, 5)])
    draws = np.random.default_rng(0).standard_t(6, (20_000, 4))

    def sampled_ofv(typical, sd, omega):
        total = 0.0
        for (_, rows), mode, spread in zip(
            frame[frame.EVID == 0].groupby("ID"), fit.etas.to_numpy(), fit.eta_covariances, strict=True
        ):
            root = np.linalg.cholesky(spread)
            etas = mode + draws @ root.T
            means = np.log(concentration((typical * np.exp(etas)).T[..., None], rows.TIME.to_numpy()) + 1e-300)
            z = (rows.DV.to_numpy() - means) / sd
            joint = np.where(rows.CENS, special.log_ndtr(z), -(z**2) / 2 - np.log(sd)).sum(axis=1)
            joint += stats.multivariate_normal.logpdf(etas, cov=omega) - stats.t.logpdf(draws, 6).sum(axis=1)
            total -= 2 * (special.logsumexp(joint) - np.log(len(draws)) + np.log(np.diag(root)).sum())
        return total

    ours = sampled_ofv(
        fit.table.estimate[list(TRUTH)].to_numpy(), float(fit.model.sd), np.array(fit.model.omega.matrix)
    )
    nonmem = sampled_ofv(np.exp(theirs.iloc[:4].to_numpy()), theirs.THETA5, omega)
    print(f"Laplace: {fit.ofv:.2f}, NONMEM {theirs.OBJ:.2f}. Sampled at those estimates: {ours:.2f}, {nonmem:.2f}")
    assert fit.converged and fit.nll == pytest.approx(float(jo.nll(fit.model, data, method="laplace")), abs=1e-4)
    # The estimates are the likelier ones, and the approximation flatters them less than it does NONMEM's.
    assert ours < nonmem and ours - fit.ofv < nonmem - theirs.OBJ
