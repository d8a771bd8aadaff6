"""Residuals, predictive checks and curves, for data that are drawn from the model in closed form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from problems import long
from scipy import stats

import jaxode as jo
from jaxode._estimation.analysis.discrepancies import Linearised, conditional_weighted_residuals, npde
from jaxode._estimation.analysis.limits import quantification_limits

TIMES = np.array([1, 4, 8, 12, 18, 24.0])
evaluate = functools.partial(jo.fit, max_iterations=0, covariance=None, progress=False)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


class Logarithm(jo.Model):
    cl: jax.Array = jo.param(3.0, lower=0)
    v: jax.Array = jo.param(20.0, lower=0)
    sd: jax.Array = jo.param(0.2, lower=0)

    def initial(self):
        return {"central": 0.0}

    def rhs(self, t, y):
        return {"central": -self.cl / self.v * y["central"]}

    def observe(self, t, y):
        return jo.Normal(jnp.log(y["central"] / self.v), self.sd)


class Concentration(Logarithm):
    def observe(self, t, y):
        return jo.LogNormal(y["central"] / self.v, self.sd)


def study(doses, limits, subjects=300):
    """On the log scale."""
    random, rows = np.random.default_rng(0), []
    for i in range(subjects):
        dose, limit = doses[i % len(doses)], np.log(limits[i % len(limits)])
        values = np.log(dose / 20) - 0.15 * np.exp(0.3 * random.normal()) * TIMES + 0.2 * random.normal(size=6)
        rows += [(i, 0, dose, np.nan, 0)]
        rows += [(i, t, 0, max(y, limit), int(y < limit)) for t, y in zip(TIMES, values, strict=True)]
    return pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "DV", "CENS"])


@functools.cache
def two_assays():
    frame = study([100], [0.05, 0.5])
    return evaluate(
        jo.vary(Concentration(), cl=0.09), jo.read_data(frame.assign(DV=np.exp(frame.DV))), method="laplace"
    )


def bands(figure):
    """By time and percentile: the observed value, and the ends of its band."""
    axis = figure.axes[0]
    for line, band in zip(axis.lines, axis.collections[1:], strict=True):
        edge = band.get_paths()[0].vertices
        yield from ((y, edge[edge[:, 0] == t, 1].min(), edge[edge[:, 0] == t, 1].max()) for t, y in line.get_xydata())


@pytest.mark.conformance
def test_residuals_are_standard_normal_under_censoring():
    table = two_assays().residuals(simulations=300)
    measured = table[table.CENS == 0]
    assert table[table.CENS == 1][["NPDE", "CWRES"]].isna().all(axis=None) and 0.1 < table.CENS.mean() < 0.2
    for name in ("NPDE", "CWRES"):
        by_time = measured.groupby("TIME")[name]
        assert np.all(np.abs(by_time.mean()) < 3.5 / np.sqrt(by_time.count())) and abs(measured[name].var() - 1) < 0.12


def test_both_residuals_are_exact_for_a_censored_normal_vector():
    random = np.random.default_rng(0)
    covariance = 0.3 * np.eye(3) + np.outer([1, 0.8, -0.6], [1, 0.8, -0.6])
    draws, lower, upper = (
        random.multivariate_normal(np.zeros(3), covariance, 2000),
        np.r_[0.0, -9, -9],
        np.r_[9.0, 9, 0.5],
    )
    found = []
    for values in draws[:1000]:
        measured = (values > lower) & (values < upper)
        low = np.select([values < lower, values > upper], [-np.inf, upper], lower)
        high = np.select([values < lower, values > upper], [lower, np.inf], upper)
        weighted = np.full(3, np.nan)
        weighted[measured] = conditional_weighted_residuals(Linearised(values, covariance, measured, low, high))
        found.append(
            [*weighted, *np.where(measured, npde(values.clip(lower, upper), draws[1000:], lower, upper), np.nan)]
        )
    assert min(stats.kstest(column[~np.isnan(column)], "norm").pvalue for column in np.transpose(found)) > 0.005


def test_each_row_gets_its_own_limit():
    table = pd.DataFrame(
        [(0, 1, 0.5, 1), (0, 2, 3, 0), (0, 8, 0.1, 1), (0, 9, 3, 0), (1, 1, 0.5, 1), (2, 1, 3, 0), (3, 1, 0.3, 0)],
        columns=["subject", "TIME", "DV", "CENS"],
    )
    lower, upper = quantification_limits(table, table.subject.to_numpy(), {})
    assert lower.tolist() == [0.5, 0.5, 0.1, 0.1, 0.5, 0.5, 0.1] and np.isposinf(upper).all()
    stated = np.array([0.5, 0.2, 0.1, 0.1, 0.5, 0.01, 0.01])
    assert quantification_limits(table, table.subject.to_numpy(), {"LLOQ": stated})[0].tolist() == stated.tolist()
    mirrored = quantification_limits(table.assign(DV=-table.DV, CENS=-table.CENS), table.subject.to_numpy(), {})
    assert mirrored[1].tolist() == (-lower).tolist()


@pytest.mark.conformance
def test_the_predictive_check_censors_each_row_at_its_own_limit():
    found = np.array(list(bands(jo.plot.vpc(two_assays(), simulations=300))))
    assert np.sum((found[:, 1] <= found[:, 0]) & (found[:, 0] <= found[:, 2])) >= 15
    assert found[5, 1] == pytest.approx(0.05)  # the 5th percentile at 24 h


@pytest.mark.parametrize("doses", [(25, 100, 1600), (25e6, 100e6, 1600e6)], ids=["either sign", "positive"])
def test_logarithms_are_corrected_by_a_difference(doses):
    result = evaluate(jo.vary(Logarithm(), cl=0.09), jo.read_data(study(doses, [1e-9], 60)))
    table, figure = result.residuals(simulations=0), jo.plot.vpc(result, simulations=20, prediction_corrected=True)
    expected = table.DV + table.groupby("TIME").PRED.transform("median") - table.PRED
    np.testing.assert_allclose(figure.axes[0].collections[0].get_offsets()[:, 1], expected)


def test_concentrations_are_corrected_by_a_ratio():
    data = jo.read_data({"TIME": [0, 1, 2.0], "AMT": [100, 0, 0], "DV": [np.nan, 4, 4]})
    figure = jo.plot.vpc(evaluate(Concentration(), data), simulations=5, bins=[9], prediction_corrected=True)
    typical = 5 * np.exp(-0.15 * np.array([1, 2]))
    np.testing.assert_allclose(figure.axes[0].collections[0].get_offsets()[:, 1], 4 * typical.mean() / typical, 1e-5)


class Root(Logarithm):
    def observe(self, t, y):
        return jo.Normal(jnp.sqrt(self.cl - 2), self.sd)


def test_failed_simulations_are_counted():
    """A clearance below 2 has the probability 0.088."""
    data = jo.read_data({"ID": np.arange(50), "TIME": 1.0, "DV": 1.0})
    result = evaluate(jo.vary(Root(), cl=0.09), data)
    with pytest.warns(UserWarning, match=r"of 5,000 simulated subjects \([89]\S* %\) failed.*no finite value"):
        figure = jo.plot.vpc(result, simulations=100)
    assert "failed" in figure.axes[0].texts[0].get_text()


@pytest.mark.parametrize("censored", [False, long(True)], ids=["M2", "M4"])
def test_residuals_of_truncated_data(censored):
    means = np.log(5) - 0.15 * np.linspace(9, 12, 150)
    values = stats.truncnorm.rvs(-means / 0.2, np.inf, means, 0.2, random_state=0)
    limit = 0.05 * censored
    rows = {"TIME": np.linspace(9, 12, 150), "DV": values.clip(limit), "CENS": 1 * (values < limit), "LIMIT": 0.0}
    frame = pd.concat([pd.DataFrame({"TIME": [0.0], "AMT": 100.0}), pd.DataFrame(rows)])
    table = evaluate(Logarithm(), jo.read_data(frame)).residuals(simulations=300).query("CENS == 0")
    exact = stats.norm.ppf(stats.truncnorm.cdf(values, (limit - means) / 0.2, np.inf, means, 0.2))[values >= limit]
    np.testing.assert_allclose(table.CWRES[exact > -2], exact[exact > -2], atol=1e-3)
    assert abs(table.NPDE.mean() - exact.mean()) < 0.2


class ByWeight(jo.Population):
    cl: jax.Array = jo.param(3.0, lower=0)

    def individual(self, eta, cov):
        return Concentration(cl=self.cl * cov["WT"] / 70, v=20.0)


@pytest.mark.parametrize("carry_forward", [False, long(True)])
def test_curves_follow_the_model_between_records_and_break_at_resets(carry_forward):
    frame = pd.DataFrame(
        [(0, 1, 100, 1, 6, None, 70), (12, 0, 0, 0, 0, 3, 70), (0, 4, 200, 0, 0, None, 70), (9, 0, 0, 0, 0, 1, 140)],
        columns=["TIME", "EVID", "AMT", "ADDL", "II", "DV", "WT"],
    )
    axis = jo.plot.individuals(evaluate(ByWeight(), jo.read_data(frame, carry_forward=carry_forward))).axes[0]
    (t, first), (later, second) = (line.get_xydata().T for line in axis.lines if line.get_linestyle() == "-")
    dosed = np.arange(len(t)) > np.flatnonzero(t == 6)[0]
    np.testing.assert_allclose(first, 5 * np.exp(-0.15 * t) * (1 + dosed * np.exp(0.9)), 1e-4)
    np.testing.assert_allclose(second, 10 * np.exp(-(0.15 if carry_forward else 0.3) * later), 1e-4)
    assert np.all(np.diff(t) >= 0) and np.diff(t).max() < 0.2 and (later[0], later[-1]) == (0, 9)
