"""Predictive checks of each kind, against the distributions that the models have in closed form."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from problems import long
from scipy import special, stats
from test_control_streams import read  # noqa: F401
from test_diagnostics import close_figures, evaluate, two_assays  # noqa: F401

import jaxode as jo
from jaxode._estimation.analysis.survival import FollowUp, kaplan_meier


@functools.cache
def two_doses():
    arms = {f"{amount} mg": jo.Dose("central", 0, amount, interval=24, additional=1) for amount in (30, 300)}
    model = jo.models.OneCompartment(additive=0.2, proportional=0.0)
    design = jo.study(arms, [2, 10, 26], subjects=100, covariates={"WT": np.linspace(50, 99, 100)})
    return evaluate(model, jo.simulate(model, design, 0))


def test_strata_and_the_time_after_dose():
    table = two_doses().predictive_check(simulations=100, by="arm", against="TAD", lloq=0.4).set_index("statistic")
    medians, censored = table.loc["median"], table.loc["below the limit"]
    assert medians.stratum.tolist() == ["ARM = 30 mg"] * 2 + ["ARM = 300 mg"] * 2
    assert medians.x.tolist() == [2, 10] * 2 and medians["count"].tolist() == [200, 100] * 2
    rows = two_doses().residuals(simulations=0).query("TIME == 10 and ARM == '300 mg'")
    assert medians.observed.iloc[3] == rows.DV.median()
    assert medians["median"].iloc[3] == pytest.approx(10 / np.e, abs=0.015)
    share = stats.norm.cdf(0.4, 1 / np.e, 0.2)
    np.testing.assert_allclose(
        censored.iloc[1][["lower", "upper"]].astype(float),
        stats.binom(100, share).interval(0.95) / np.array(100),
        atol=0.04,
    )
    corrected = two_doses().predictive_check(simulations=5, by="ARM", lloq=0.4, prediction_corrected=True)
    assert corrected.query("x == 10 and statistic == 'median'").observed.isna().tolist() == [True, False]
    figure = jo.plot.vpc(two_doses(), simulations=5, by={"WT": [70]}, against="WT", lloq=0.4)
    assert [axis.get_title() for axis in figure.axes] == ["WT <= 70", "WT > 70"] * 2
    assert [axis.get_ylabel() for axis in figure.axes] == ["DV"] * 2 + ["share below the limit"] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "AGE"}, "no covariate 'AGE'"),
        ({"by": {"WT": [20]}}, "stratum WT <= 20 is empty"),
        ({"by": {"ARM": ["3 mg"]}}, "stratum ARM = 3 mg is empty"),
        ({"against": "ARM"}, "ARM is text"),
        ({"bins": 0}, "`bins` must be"),
    ],
)
def test_a_bad_request_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        two_doses().predictive_check(**arguments)


@pytest.mark.conformance
def test_the_censored_share_of_two_assays():
    table = two_assays().predictive_check(simulations=200).query("statistic == 'below the limit'")
    np.testing.assert_allclose(table.observed, two_assays().residuals(simulations=0).groupby("TIME").CENS.mean())
    assert table.observed.between(table.lower, table.upper).sum() >= 5 and table.observed.max() > 0.3


class Score(jo.Model):
    slope: jax.Array = jo.param(0.5)

    def observe(self, t, y):
        return jo.Ordered(self.slope * t, [0.0, 2.0])


def test_categories():
    result = evaluate(Score(), jo.simulate(Score(), jo.study([], [0, 4], subjects=200), 0))
    table = result.predictive_check(simulations=100)
    above = special.expit(np.array([[0], [2.0]]) - [-np.inf, 0, 2, np.inf])
    np.testing.assert_allclose(table["median"], -np.diff(above).ravel(), atol=0.015)
    rows = result.residuals(simulations=0)
    np.testing.assert_allclose(table.observed, pd.crosstab(rows.TIME, rows.DV).to_numpy().ravel() / 200)
    assert [x.get_ylabel() for x in jo.plot.vpc(result, simulations=2).axes] == [f"share with DV = {k}" for k in "012"]


def test_kaplan_meier_is_scipys():
    random = np.random.default_rng(0)
    time, has_event, at = random.integers(1, 9, 50).astype(float), random.uniform(size=50) < 0.6, np.arange(0, 9, 0.5)
    expected = stats.ecdf(stats.CensoredData.right_censored(time, ~has_event)).sf.evaluate(at)
    np.testing.assert_allclose(kaplan_meier(FollowUp(time, has_event), at), expected)


class Weibull(jo.Model):
    rate: jax.Array = jo.param(0.02, lower=0)
    last: jo.Last = jo.Last()

    def observe(self, t, y):
        return jo.TimeToEvent(2 * self.rate * t, self.rate * (t**2 - self.last.time**2))


def events(repeated=False):
    """A hazard of `0.04 t`, twice that in one group, with dropout. Repeated events also have rows between."""
    random, rows = np.random.default_rng(0), []
    for i in range(300):
        times = np.sqrt(np.cumsum(random.exponential(size=20)) / (0.02 * (1 + i % 2)))
        end = min(random.uniform(3, 20), 10)
        own = [(t, 1) for t in times[times < end]] + [(end, 0)]
        rows += [(i + 1, t, dv, 1 + i % 2) for t, dv in (own if repeated else own[:1])]
    return pd.DataFrame(rows, columns=["ID", "TIME", "DV", "G"])


def assert_weibull(table):
    for factor, (_, rows) in enumerate(table.groupby("stratum"), start=1):
        np.testing.assert_allclose(rows["median"], np.exp(-0.02 * factor * rows.x**2), atol=0.02)
        assert rows.observed.between(rows.lower, rows.upper).mean() > 0.8 and rows["count"].iloc[0] == 150
        # Before any dropout, the share is binomial.
        early = rows.iloc[28]
        share = np.exp(-0.02 * factor * early.x**2)
        assert early.upper - early.lower == pytest.approx(3.92 * np.sqrt(share * (1 - share) / 150), rel=0.3)


@pytest.mark.parametrize("repeated", [False, long(True)])
def test_survival(repeated):
    data = jo.read_data(events(repeated))
    result = evaluate(jo.add_effect(Weibull(), data, "rate", "G", reference=1, value=np.log(2)), data)
    assert_weibull(result.predictive_check(simulations=200, by="G"))
    assert jo.plot.vpc(result, simulations=2).axes[0].get_ylabel() == "share without an event"


@pytest.mark.conformance
def test_survival_from_the_likelihood_of_a_control_stream(read):  # noqa: F811
    text = """$SUBROUTINES ADVAN13|$MODEL COMP=(H)|$ABBREVIATED COMRES=1|$PK|R=THETA(1)*G*EXP(ETA(1))
    IF (NEWIND.NE.2) COM(1)=0|$DES|DADT(1)=2*R*T|$ERROR|S=EXP(COM(1)-A(1))|COM(1)=A(1)|Y=S|IF (DV.EQ.1) Y=S*2*R*TIME
    $THETA 0.02|$OMEGA 1E-8|$EST METHOD=1 LAPLACE LIKE MAXEVAL=0"""
    rows = events(True).assign(EVID=0)
    rows = pd.concat([rows.groupby("ID", as_index=False).first().assign(TIME=0, DV=0, EVID=2), rows])
    result = read(text, rows.sort_values(["ID", "TIME"]).to_dict("list")).fit(progress=False)
    assert_weibull(result.predictive_check(simulations=100, by="G", kind="survival"))
    with pytest.raises(TypeError, match=r'ICALL.*kind="survival"'):
        result.predictive_check(simulations=2)
