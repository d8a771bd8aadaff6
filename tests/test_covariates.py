"""Effects of covariates, the search for them, and the uncertainty of estimates. Linear models give exact answers."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from problems import long
from scipy import stats
from test_control_streams import read  # noqa: F401

import jaxode as jo

fit = functools.partial(jo.fit, progress=False)
NULL = [f"X{i}" for i in range(4)]


class Level(jo.Model):
    level: jax.Array = jo.param(5.0, lower=0)
    sd: jax.Array = jo.param(0.2, lower=0)

    def observe(self, t, y):
        return jo.LogNormal(self.level, self.sd)


def frame(seed, subjects=60):
    """Three values of each subject. The level follows weight and site."""
    random = np.random.default_rng(seed)
    people = pd.DataFrame({name: random.lognormal(0, 0.3, subjects) for name in ["WT", *NULL]})
    people = people.assign(ID=range(subjects), WT=70 * people.WT, SITE=np.resize(["a", "a", "b", "c"], subjects))
    mean = np.log(5) + 0.75 * np.log(people.WT / 70) + 0.5 * (people.SITE == "c") + 0.2 * random.normal(size=subjects)
    rows = people.assign(DV=mean).loc[np.repeat(people.index, 3)]
    return rows.assign(TIME=np.tile([1, 2, 3], subjects), DV=np.exp(rows.DV + 0.2 * random.normal(size=len(rows))))


@functools.cache
def base():
    return fit(jo.vary(Level(), level=0.1), jo.read_data(frame(0)))


@functools.cache
def searched():
    return base().stepwise({"level": ["WT", "SITE", *NULL[:2]]}, progress=False)


def regression(names):
    """With equal numbers of values, the likelihood of the subjects' means is that of least squares."""
    people = frame(0).assign(DV=lambda rows: np.log(rows.DV)).groupby(["ID", "SITE"], as_index=False).mean()
    columns = [np.ones(len(people))]
    for name in names:
        columns += [people.SITE == "b", people.SITE == "c"] if name == "SITE" else [np.log(people[name])]
    coefficients, squares, *_ = np.linalg.lstsq(np.array(columns, float).T, people.DV)
    return coefficients, len(people) * np.log(squares[0])


def test_each_test_of_the_search_is_that_of_least_squares():
    (final, steps), included = searched(), []
    for _, step in steps.groupby("step"):
        for row in step.itertuples():
            other = sorted({*included} ^ {row.covariate})
            assert row.change == pytest.approx(regression(other)[1] - regression(included)[1], abs=2e-3)
            assert row.p == pytest.approx(stats.chi2.sf(abs(row.change), 2 if row.covariate == "SITE" else 1), abs=1e-3)
        included = sorted({*included} ^ {*step.covariate[step.chosen]})
    assert included == ["SITE", "WT"] and steps.converged.all() and set(steps.direction) == {"forward", "backward"}
    labels = ["level~WT", "level~SITE[b]", "level~SITE[c]"]
    assert final.table.index.tolist() == [*base().table.index, *labels] and final.table.se.notna().all()
    np.testing.assert_allclose(final.table.estimate[labels], regression(["WT", "SITE"])[0][1:], atol=1e-3)


@pytest.mark.conformance
def test_a_search_that_finds_nothing_or_has_two_forms_of_an_effect():
    final, steps = base().stepwise({"level": "X0"}, forward=1e-9, progress=False)
    assert not steps.chosen.any() and "effects" not in final.settings
    pd.testing.assert_frame_equal(final.table, base().table, rtol=1e-3)
    final, steps = base().stepwise([("level", "WT", "linear"), ("level", "WT", "power")], progress=False)
    assert (
        final.ofv - base().ofv == pytest.approx(steps.change.min()) and len(final.covariance) == len(final.table) == 4
    )
    assert jo.nll(final.model, final.data) == pytest.approx(final.nll)


def test_a_saved_fit_brings_its_effects_along(tmp_path):
    final = searched()[0]
    final.save(tmp_path / "final.jaxode")
    loaded = jo.load_fit(tmp_path / "final.jaxode", base().model)
    pd.testing.assert_frame_equal(loaded.cohort().parameters(), final.cohort().parameters())
    with pytest.raises(ValueError, match="no power effect of WT on level with the reference 50"):
        jo.load_fit(tmp_path / "final.jaxode", jo.add_effect(base().model, base().data, "level", "WT", reference=50))


def test_effect_sizes_and_their_figures():
    final = searched()[0]
    table = final.effect_sizes(covariates={"WT": [35], "SITE": None, "X0": None}).set_index("value")
    weight, site = final.table.loc["level~WT"], final.table.loc["level~SITE[c]"]
    assert table.index.tolist() == [35, "b", "c"] and table.reference[35] == pytest.approx(frame(0).WT.median())
    assert table.ratio[35] == pytest.approx((35 / table.reference[35]) ** weight.estimate)
    np.testing.assert_allclose(table.loc["c", ["lower", "upper"]].astype(float), np.exp([site.lower, site.upper]), 0.02)
    assert len(jo.plot.forest(table.reset_index()).axes[0].get_yticks()) == 3
    axes = jo.plot.covariates(base(), ["WT", "SITE"]).axes
    np.testing.assert_allclose(axes[0].collections[0].get_offsets(), np.c_[frame(0).WT[::3], base().etas.level])
    assert [label.get_text() for label in axes[1].get_xticklabels()] == ["a", "b", "c"]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("form", "factor"),
    [("power", 2**0.01), ("linear", 1.4), ("exponential", np.exp(0.4)), ("categorical", np.exp(0.01))],
)
def test_each_form_also_on_a_covariate_that_changes(form, factor):
    data = jo.read_data({"TIME": [1, 2], "DV": 1.0, "WT": [40, 80]})
    for additive, expected in [(False, 5 * factor), (True, 5 + np.log(factor))][: 1 + (form == "power")]:
        model = jo.add_effect(Level(), data, "level", "wt", form, reference=40, value=0.01, additive=additive)
        np.testing.assert_allclose(jo.predict(model, data), [5, expected])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("level", "WGT"), "no covariate 'WGT'. Did you mean 'WT'"),
        (("levle", "WT"), "no parameter 'levle'. Did you mean 'level'"),
        (("level", "SITE", "power"), "SITE is text"),
        (("level", "WT", "categorical"), "WT has 60"),
        (("level", "AGE"), "AGE is missing, or -99, for subject 0"),
        (("level", "WT", "log"), "`form` must be one of"),
    ],
)
def test_a_bad_effect_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jo.add_effect(Level(), jo.read_data(frame(0).assign(AGE=-99)), *arguments)


@pytest.mark.parametrize(("column", "message"), [({"SITE": "d"}, "SITE = d.*levels: a, b, c"), ({"WT": 0}, "WT = 0")])
def test_an_effect_is_not_carried_to_values_where_it_has_no_meaning(column, message):
    with pytest.raises(ValueError, match=f"Subject 0 has {message}"):
        jo.predict(searched()[0].model, jo.read_data(frame(0).assign(**column)))


@pytest.mark.parametrize(
    "code",
    [
        "CL=THETA(1)|CL=CL+THETA(2)",
        long("IF (NEWIND.NE.2) CL=THETA(1)+THETA(2)"),
        long("TV=THETA(1)|CL=TV|TV=CL+THETA(2)|IF (WT.GT.0) CL=TV"),
    ],
)
def test_an_effect_in_a_control_stream_follows_the_last_assignment(read, code, tmp_path):  # noqa: F811
    text = f"$SUBROUTINES ADVAN1|$PK|{code}|K=CL/10|$ERROR|Y=F+ETA(1)+EPS(1)|$THETA 1 2|$OMEGA 1|$SIGMA 1|$TABLE K"
    run = read(text, {"ID": 1, "TIME": [0, 1, 2], "AMT": [1, 0, 0], "DV": 0, "WT": [70, 70, 140]})
    model = jo.add_effect(run.model, run.data, "cl", "WT", "power", reference=70, value=1)
    np.testing.assert_allclose(jo.predict(model, run.data), np.exp([0, -0.3, -0.9]))
    with pytest.raises(ValueError, match="no variable 'V'"):
        jo.add_effect(model, run.data, "V", "WT")


@pytest.mark.conformance
def test_the_search_on_a_control_stream_and_its_files(read, tmp_path):  # noqa: F811
    rows = frame(0).assign(DV=lambda x: np.log(x.DV), SITE=lambda x: x.SITE.map({"a": 1, "b": 2, "c": 3}))
    text = "$PRED|TV=THETA(1)|P=TV*EXP(ETA(1))|Y=LOG(P)+EPS(1)|$THETA (0,5)|$OMEGA .1|$SIGMA .1|$EST METHOD=1|$COV"
    run = read(f"{text}|$TABLE TV P FILE=tab", rows[["ID", "TIME", "DV", "WT", "SITE"]].to_dict("list"))
    final, steps = run.fit(progress=False).stepwise([("TV", "WT"), ("TV", "SITE", "categorical")], progress=False)
    assert steps.change[steps.chosen].sum() == pytest.approx(
        regression(["WT", "SITE"])[1] - regression([])[1], abs=0.01
    )
    np.testing.assert_allclose(run.tables(final)["tab"].P[::3], final.cohort().parameters().P)
    assert "THETA4" in run.write(final, tmp_path / "out")[0].read_text()
    assert final.effect_sizes().parameter.unique().tolist() == ["P"]


@pytest.mark.conformance
def test_the_search_finds_true_effects_and_admits_null_ones_at_its_stated_rate():
    """With the true effects in the model, each first test is of a null effect."""
    found, first = [], []
    for seed in range(100):
        data = jo.read_data(frame(seed, 120))
        steps = fit(jo.vary(Level(), level=0.1), data, covariance=None).stepwise(
            {"level": ["WT", "SITE", *NULL]}, progress=False
        )[1]
        added = steps[steps.chosen & (steps.direction == "forward")].covariate
        found.append((set(added), set(added) - set(steps[steps.chosen & (steps.direction == "backward")].covariate)))
        first += list(steps.p[steps.step == 3])
    rates = [np.mean([name in each[i] for each in found for name in NULL]) for i in range(2)]
    print(f"Of 400 null effects, {rates[0]:.3f} were added and {rates[1]:.3f} kept")
    assert all({"WT", "SITE"} <= kept for _, kept in found) and stats.kstest(first, "uniform").pvalue > 0.01
    assert all(stats.binomtest(round(400 * x), 400, p).pvalue > 0.01 for x, p in zip(rates, (0.05, 0.01), strict=True))


def test_a_stratified_bootstrap_keeps_each_stratum():
    """The subjects of one site are all alike, so the mean of the logarithms cannot change with a sample's sites."""
    rows = frame(0).assign(DV=lambda x: np.where(x.SITE == "c", 9.0, 3.0) * np.tile([0.9, 1, 1 / 0.9], 60))
    result = fit(jo.vary(Level(), level=0.1), jo.read_data(rows))
    np.testing.assert_allclose(result.bootstrap(4, by="SITE", progress=False).level, 3 * 3**0.25, 1e-3)
    assert result.bootstrap(4, progress=False).level.std() > 0.03
    with pytest.raises(ValueError, match=r"stratum WT > 500 is empty"):
        result.bootstrap(4, by={"WT": [70, 500]})


def test_draws_from_the_covariance():
    draws, table = base().sample_estimates(20_000), base().table
    np.testing.assert_allclose(draws.quantile([0.025, 0.975]).T, table[["lower", "upper"]], 0.015)
    np.testing.assert_allclose(np.log(draws).cov(), base().covariance / np.outer(*[table.estimate] * 2), atol=1e-3)


def test_importance_resampling_follows_a_skewed_likelihood():
    """Under a flat prior on the natural scale, the posterior of a normal sample has a closed form."""

    class Sample(jo.Model):
        mean: jax.Array = jo.param(1.0)
        sd: jax.Array = jo.param(1.0, lower=0)

        def observe(self, t, y):
            return jo.Normal(self.mean, self.sd)

    values = np.random.default_rng(1).normal(size=10)
    result = fit(Sample(), jo.Data.from_arrays(np.arange(10.0), values))
    draws, squares = result.sample_estimates(500, method="sir", progress=False), 10 * values.var()
    assert stats.kstest(squares / draws.sd**2, stats.chi2(8).cdf).statistic < 0.07
    assert stats.kstest(draws["mean"], stats.t(8, values.mean(), np.sqrt(squares / 80)).cdf).statistic < 0.07
    assert stats.kstest(squares / result.sample_estimates(500).sd ** 2, stats.chi2(8).cdf).statistic > 0.1


def test_fitted_subjects_keep_their_effects_in_each_arm():
    design = jo.study({"x": [], "y": []}, [1], covariates=base().data)
    table = base().cohort(design, progress=False).parameters()
    np.testing.assert_allclose(table.level, np.tile(base().model.level * np.exp(base().etas.level), 2))
    with pytest.raises(ValueError, match="no subject 60"):
        base().cohort(jo.study([], [1], subjects=60))
