"""Studies from regimens, and their subjects' parameters, curves and exposure, against closed forms."""

import functools

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pandas as pd
import pytest
from problems import long
from scipy import optimize
from test_control_streams import read  # noqa: F401

import jaxode as jo
from jaxode._studies.exposure import exposure_of

cohort = functools.partial(jo.Cohort, progress=False)
ORAL = jo.vary(jo.models.OneCompartmentOral(cl=3.0, v=30.0, ka=1.2), cl=0.1, ka=0.3)
WEEK = {f"{amount} mg": jo.Dose("depot", 0, amount, interval=24, additional=6) for amount in (50, 100)}
same = functools.partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-12)


def bateman(subject, amount, t, interval=np.inf):
    """After one oral dose, or at steady state."""
    k, ka, t = subject.cl / subject.v, subject.ka, np.asarray(t, float)
    slow, fast = (np.exp(-rate * np.maximum(t, 0)) / -np.expm1(-rate * interval) for rate in (k, ka))
    return amount / subject.v * ka / (ka - k) * (slow - fast)


@functools.cache
def drawn():
    return cohort(ORAL, jo.study(WEEK, [1, 4, 24], subjects=3), key=0)


def test_a_study_has_the_records_that_one_would_write():
    regimens = {"iv": [jo.Dose("central", [0, 12], 2.0, duration=0.5)], "placebo": []}
    design = jo.study(regimens, {"pk": [1, 12], "pd": [12]}, covariates={"WT": [50, 80], "SEX": "F"}, per="WT")
    frame = design.to_frame()
    assert frame.groupby("ID").ARM.first().tolist() == ["iv", "iv", "placebo", "placebo"] and set(frame.SEX) == {"F"}
    second = frame[frame.ID == 2]
    assert second.TIME.tolist() == [0, 1, 12, 12, 12] and second.AMT.tolist() == [160, 0, 0, 0, 160]
    assert second.RATE.tolist() == [320, 0, 0, 0, 320] and second.DVID.tolist()[1:4] == ["pk", "pk", "pd"]
    assert jo.study(WEEK, subjects=2, covariates={"WT": [1, 2, 3, 4]}).to_frame().WT.unique().tolist() == [1, 2, 3, 4]
    by_column = pd.DataFrame({"ID": ["a", "b", "c"], "ARM": ["100 mg", "50 mg", "100 mg"]})
    assert jo.study(WEEK, covariates=by_column).to_frame().groupby("ID").AMT.max().tolist() == [100, 50, 100]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"subjects": {"50 mg": 3}}, "how many the arm '100 mg'"),
        ({"covariates": {"WT": [1, 2], "AGE": [1, 2, 3]}}, "WT has 2, AGE has 3"),
        ({"covariates": {"WT": 70}, "per": "WGT"}, "no covariate 'WGT'. Did you mean 'WT'"),
        ({"times": {"TIME": [1], "ARM": ["50 mg"]}}, "no sample for the arm '100 mg'"),
        ({"times": {"50 mg": [1], "10 mg": [2]}}, "no arm '10 mg'"),
        ({"times": {"TIME": [1], "ID": [1]}}, "column ID"),
        ({"covariates": {"RATE": 1}}, "column RATE"),
        ({"times": [1, np.nan]}, "finite numbers"),
    ],
)
def test_a_bad_study_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jo.study(WEEK, **arguments)


def test_a_simulation_has_the_truth_the_effects_and_the_draws_of_simulate():
    people, observed = drawn().parameters().set_index("ID"), drawn().observations()
    same(people.cl, 3 * np.exp(people["eta[cl]"]))
    same(observed.IPRED, bateman(people.loc[observed.ID].reset_index(), np.repeat([50, 100], 9), observed.TIME))
    values = np.asarray(jo.simulate(ORAL, jo.study(WEEK, [1, 4, 24], subjects=3), 0).dv)
    same(observed.DV, values[~np.isnan(values)])


@pytest.mark.parametrize("extra", [{}, {"DV": 0, "MDV": 1}, {"DV": ".", "MDV": 1, "EVID": [1, 0, 0]}])
def test_a_design_without_values_gets_some(extra):
    design = jo.read_data(pd.DataFrame({"TIME": [0, 1, 4], "AMT": [100, 0, 0], "WT": 70} | extra))
    table = cohort(ORAL, design, key=0).observations()
    assert table.TIME.tolist() == [1, 4] and np.isfinite(table.DV).all()
    with pytest.raises(ValueError, match="no DV column"):
        jo.read_data({"TIME": [0, 1, 4], "AMT": [100, 0, 0], "LEVEL": [0, 2.0, 1.0]})


def test_curves_see_additional_doses_after_the_last_record():
    times = np.array([-1, 0, 2.5, 24, 100, 150, 400])
    table, people = drawn().curves(times), drawn().parameters()
    for subject, amount in zip(people.itertuples(), np.repeat([50, 100], 3), strict=True):
        own = table[subject.ID == table.ID]
        same(own.IPRED, sum(bateman(subject, amount, times[1:] - 24 * day) for day in range(7)))
        same(own.central / 30, own.IPRED)
        assert own.depot.iloc[0] == amount


def test_exposure_at_steady_state():
    table, people = drawn().at_steady_state(12).exposure(above=1.2), drawn().parameters()
    for found, subject, amount in zip(table.itertuples(), people.itertuples(), np.repeat([50, 100], 3), strict=True):
        k, ka, curve = subject.cl / 30, subject.ka, functools.partial(bateman, subject, amount, interval=12)
        peak = np.log(ka * np.expm1(-12 * k) / (k * np.expm1(-12 * ka))) / (ka - k)
        rises, falls = (
            optimize.brentq(lambda t, curve=curve: curve(t) - 1.2, peak, end, xtol=1e-13) if curve(0) < 1.2 else end
            for end in (0, 12)
        )
        expected = amount / subject.cl, curve(peak), peak, curve(0), curve(0), falls - rises
        same(found[3:], expected)


def test_exposure_to_infinity_and_from_the_last_dose():
    people, amounts = drawn().parameters(), np.repeat([50, 100], 3)
    same(drawn().exposure(0, np.inf).AUC, 7 * amounts / people.cl)
    last = drawn().exposure(0, 24, since="last dose", of="depot")
    same(last.AUC, amounts / people.ka * -np.expm1(-7 * 24 * people.ka))
    assert not last.TMAX.any()


class Pump(jo.Model):
    """It falls at a constant rate, and is refilled on reaching a level. Doses lag."""

    lag: jax.Array = jo.param(0.37)

    def initial(self):
        return {"amount": 1.0}

    def rhs(self, t, y):
        return {"amount": -1.0}

    def routes(self):
        return {"amount": jo.Route(lag=self.lag)}

    def events(self):
        return [jo.Trigger(lambda t, y: y["amount"] - 0.25, lambda t, y: {"amount": 1.0}, direction=-1)]


@pytest.mark.conformance
def test_exposure_through_lags_and_triggers():
    found = cohort(Pump(), jo.study(jo.Dose("amount", 1.0, 2.0), [5])).exposure(above=0.5, of="amount").iloc[0]
    # Teeth from 0 to 0.75 and to 1.37, a fall from 2.38 until 3.5, and then two more teeth.
    area = 3 * 0.75 * 0.625 + 0.62 * 0.69 + 2.13 * 1.315
    same(found[["AUC", "CMAX", "TMAX", "CMIN", "TIME_ABOVE"]].astype(float), [area, 2.38, 1.37, 0.25, 3.88])


class Saturable(jo.Model):
    def initial(self):
        return {"central": 0.0}

    def rhs(self, t, y):
        return {"central": -10 * y["central"] / (2 + y["central"])}

    def observe(self, t, y):
        return {"total": jo.Normal(y["central"], 1.0), "free": jo.Normal(0.1 * y["central"], 1.0)}


@pytest.mark.conformance
def test_exposure_of_a_nonlinear_model_with_two_endpoints():
    subject = cohort(Saturable(), jo.study(jo.Dose("central", 0, 50.0)))
    table = subject.exposure(0, np.inf, above=1e-3).set_index("ENDPOINT")
    area = (50**2 / 2 + 2 * 50) / 10
    same(table.AUC, [area, area / 10])
    same(table.TIME_ABOVE, [(50 - level + 2 * np.log(50 / level)) / 10 for level in (1e-3, 1e-2)])
    same(subject.exposure(0, np.inf, of=lambda model, t, y: -model.rhs(t, y)["central"]).AUC, 50)


@hypothesis.given(st.floats(-3, 2), st.floats(0.01, 0.99), st.floats(-6, 6), st.floats(0.05, 0.95))
def test_the_interpolant_finds_a_fast_decay_after_a_jump_that_nobody_declared(speed, place, unit, level):
    rate, unit = 10.0**speed, 10.0**unit

    def curve(_, t):
        return np.where(t < place * unit, 0.01, 0.01 + np.exp(-rate * np.maximum(t / unit - place, 0)))

    found = exposure_of(curve, np.array([[0, unit]]), 0.01 + level, 1e-9)
    expected = [0.01 - np.expm1(-rate * (1 - place)) / rate, min(-np.log(level) / rate, 1 - place)]
    same([found["AUC"][0] / unit, found["TIME_ABOVE"][0] / unit, found["CMAX"][0]], [*expected, 1.01])


def test_each_period_has_its_own_rows():
    rows = [(0, 1, 100, 2, 6, None), (1, 0, 0, 0, 0, 1), (0, 4, 200, 0, 0, None), (9, 0, 0, 0, 0, 1)]
    data = jo.read_data(pd.DataFrame(rows, columns=["TIME", "EVID", "AMT", "ADDL", "II", "DV"]))
    table = cohort(ORAL, data).exposure(0, np.inf)
    assert table.PERIOD.tolist() == [1, 2]
    same(table.AUC, [100, 200 / 3])


def test_rows_of_estimates_go_back_into_the_model():
    rows = pd.DataFrame({"converged": True, "cl": [2.0, 5.0], "omega[cl]": 0.2}, index=[7, 9])
    table = cohort(ORAL, jo.study(WEEK, [1, 4, 24], subjects=3), estimates=rows).exposure(0, np.inf)
    assert table["sample"].tolist() == [7] * 6 + [9] * 6
    same(table.AUC, 7 * np.outer([1 / 2, 1 / 5], np.repeat([50, 100], 3)).ravel())
    assert jax.grad(lambda cl: jo.with_values(ORAL, {"cl": cl}).cl ** 2)(3.0) == 6
    with pytest.raises(ValueError, match="no parameter 'CL'"):
        jo.with_values(ORAL, {"CL": 1.0})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": -1}, "starts before subject 1"),
        ({"of": "centrl"}, "Did you mean 'central'"),
        ({"since": "dose"}, "`since` must be one of"),
        long({"end": np.inf, "of": lambda model, t, y: 1.0}, "subject 1 does not fall to zero"),
    ],
)
def test_a_bad_interval_or_name_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        drawn().exposure(**arguments)


class Metabolisers(jo.Mixture):
    cl: jax.Array = jo.param([1.0, 4.0], lower=0)

    def proportions(self, cov):
        return [0.3, 0.7]

    def individual(self, eta, cov, subpopulation):
        return jo.models.OneCompartment(cl=self.cl[subpopulation], additive=1e-9, proportional=0.0)


@pytest.mark.conformance
def test_each_table_of_a_mixture_has_the_same_subpopulations():
    design = jo.study(jo.Dose("central", 0, 30.0), [10, 10], subjects=400, covariates={"WT": [35.0, 70.0]})
    subjects = cohort(jo.add_effect(Metabolisers(), design, "v", "WT", "power", reference=70, value=1), design, key=3)
    people = subjects.parameters()
    assert people.subpopulation.mean() == pytest.approx(0.7, abs=0.07)
    same(people.cl, 1 + 3 * people.subpopulation)
    same(subjects.observations().DV[::2], 70 / people.WT * np.exp(-10 * people.cl / people.v), atol=1e-8)
    same(subjects.at_steady_state(8).exposure().AUC, 30 / people.cl)
    etas = people.set_index("ID")[["subpopulation"]]
    same(cohort(Metabolisers(), design, etas=etas).parameters().cl, people.cl)


STREAM = """$SUBROUTINES ADVAN1 TRANS2|$PK|TVCL=THETA(1)*WT/70|CL=TVCL*EXP(ETA(1))|V=THETA(2)|S1=V|$ERROR|CP=A(1)/V
IPRED=LOG(CP)|IF (DVID.EQ.2) IPRED=THETA(3)*CP|Y=IPRED+EPS(1)|$THETA 3 30 2|$OMEGA 0.1|$SIGMA 0.01"""


def test_a_control_stream(read):  # noqa: F811
    rows = {"TIME": [0, 1, 2], "AMT": [90, 0, 0], "ADDL": [3, 0, 0], "II": [12, 0, 0], "DVID": [0, 1, 2], "DV": 1}
    run = read(STREAM, {"ID": 1, **rows, "WT": 140})
    subject = cohort(run.model, run.data, etas=[[np.log(0.5)]])
    assert subject.parameters().iloc[0][["TVCL", "CL", "V", "WT"]].tolist() == pytest.approx([6, 3, 30, 140])
    table, concentration = subject.curves([5, 13]), 3 * np.array([np.exp(-0.5), np.exp(-1.3) + np.exp(-0.1)])
    assert table.ENDPOINT.tolist() == [1, 1, 2, 2]
    same(table.IPRED, [*np.log(concentration), *2 * concentration])
    same(subject.exposure(0, np.inf, of="CP").AUC, 4 * 90 / 3)


def test_a_control_stream_whose_records_all_have_mdv_1(read):  # noqa: F811
    run = read(STREAM, {"ID": 1, "TIME": [0, 1, 2], "AMT": [90, 0, 0], "DVID": [0, 1, 2], "DV": 0, "MDV": 1, "WT": 70})
    table = cohort(run.model, run.data, key=0, etas=[[0.0]]).observations()
    same(table.IPRED, [np.log(3) - 0.1, 6 * np.exp(-0.2)])
    assert np.all(np.abs(table.DV - table.IPRED) < 0.4)


@pytest.mark.conformance
def test_a_control_stream_under_a_new_regimen(read):  # noqa: F811
    run = read(STREAM, {"ID": 1, "TIME": [0, 1, 2], "AMT": [90, 0, 0], "DVID": [0, 1, 2], "DV": 1, "WT": 140})
    same(cohort(run.model, run.data).at_steady_state(8).exposure(endpoint=1, of="CP").AUC, 90 / 6)
    design = jo.study(jo.Dose(0, 0, 60.0), {1: [5], 2: [5]}, covariates={"WT": 70})
    same(cohort(run.model, design, key=0, etas=[[0.0]]).observations().IPRED, [np.log(2) - 0.5, 4 * np.exp(-0.5)])


def test_prediction_bands_hold_the_share_that_they_state():
    table = pd.DataFrame({"ID": np.repeat(np.arange(101), 2), "TIME": [0, 1] * 101, "IPRED": np.repeat(range(101), 2)})
    axis = jo.plot.bands(table, level=0.8).axes[0]
    assert set(axis.collections[0].get_paths()[0].vertices[:, 1].round(9)) == {10, 90}
    shifted = pd.concat([table.assign(sample=i, IPRED=table.IPRED + i) for i in range(11)])
    limits = [each.get_paths()[0].vertices[:, 1] for each in jo.plot.bands(shifted, level=0.8).axes[0].collections]
    same([(each.min(), each.max()) for each in limits], [(11, 19), (51, 59), (91, 99)])
    assert np.all(axis.lines[0].get_ydata() == 50)


def test_steady_state_keeps_all_doses_of_the_last_time_and_goes_on():
    split = jo.study([jo.Dose("depot", 0, 70.0), jo.Dose("central", 0, 30.0, duration=2)])
    steady = cohort(ORAL, split).at_steady_state(12)
    one, three = steady.exposure().iloc[0], steady.exposure(0, 36).iloc[0]
    same([one.AUC, three.AUC, three.TROUGH], [100 / 3, 100, one.TROUGH])
    with pytest.raises(ValueError, match="never end"):
        steady.exposure(0, np.inf)
    with pytest.raises(ValueError, match="only in a linear model"):
        cohort(Saturable(), jo.study([jo.Dose("central", 0, 1.0)] * 2)).at_steady_state(12)


def test_a_variance_of_zero_turns_an_effect_off():
    table = cohort(jo.with_values(ORAL, {"omega[cl]": 0}), jo.study(WEEK, [1, 4, 24], subjects=3), key=0).parameters()
    same(table[["cl", "ka"]], np.c_[np.full(6, 3.0), drawn().parameters().ka])
    with pytest.raises(ValueError, match="no covariance matrix"):
        jo.with_values(jo.vary(ORAL.model, jo.Omega.full(["cl", "v"], np.eye(2))), {"omega[cl,v]": 2.0})


@pytest.mark.conformance
@pytest.mark.parametrize("dose", [{"time": 0, "interval": 24, "additional": 2}, {"time": [0, 24, 48]}])
def test_code_that_keeps_the_last_dose_sees_each_dose_of_a_study(read, dose):  # noqa: F811
    text = """$SUBROUTINES ADVAN13|$MODEL COMP=(C)|$PK|IF (AMT.GT.0) THEN|TDOS=TIME|PODO=AMT|ENDIF|F1=0
    K=THETA(1)*EXP(ETA(1))|$DES|DADT(1)=PODO*2*EXP(-2*(T-TDOS))-K*A(1)
    $ERROR|Y=A(1)+EPS(1)|$THETA 0.1|$OMEGA 1|$SIGMA 1"""
    run = read(text, {"ID": 1, "TIME": [0, 1], "AMT": [90, 0], "DV": 1})
    subject = cohort(run.model, jo.study(jo.Dose(0, amount=19.0, **dose), [50]))
    same(subject.exposure(0, np.inf).AUC, 3 * 190)
    same(
        subject.observations().IPRED,
        20 * np.sum(np.exp(-0.1 * np.array([50, 26, 2])) - np.exp([-100, -52, -4])),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("item", "code"),
    [("FLAG", "C=A(1)|IF (FLAG.EQ.2) C=A(2)"), long("CMT", "C=F"), long("DVID", "C=A(1)|IF (DVID.EQ.2) C=A(2)")],
)
def test_a_study_observes_the_endpoints_of_the_runs_data(read, item, code):  # noqa: F811
    text = f"""$SUBROUTINES ADVAN5|$MODEL COMP=(PAR) COMP=(MET)|$PK|K12=THETA(1)|K20=2*EXP(ETA(1))|$ERROR|{code}
    Y=LOG(C)+EPS(1)|$THETA 1|$OMEGA 1|$SIGMA 1"""
    run = read(text, {"ID": 1, "TIME": [0, 1, 2], "AMT": [8, 0, 0], item: [1, 2, 1], "DV": 1, "TAD": [0, 1, 2]})
    design = jo.study(jo.Dose("PAR", 0, 1.0), {1: [3], 2: [3]}, covariates=run.data)
    same(np.exp(cohort(run.model, design).observations().IPRED), [np.exp(-3), np.exp(-3) - np.exp(-6)])
    assert "TAD" not in design.to_frame()
    curves = cohort(run.model, jo.study(jo.Dose(0, 0, 1.0), {"TIME": [1, 2], item: [1, 2]})).curves([3])
    same(curves.C, [np.exp(-3), np.exp(-3) - np.exp(-6)])
    steady = cohort(run.model, run.data).at_steady_state(4)
    same([steady.exposure(of="C", endpoint=each).AUC[0] for each in (1, 2)], [8, 4])
    with pytest.warns(UserWarning, match="is a logarithm"):
        assert steady.exposure().ENDPOINT.tolist() == [2, 1]
    with pytest.raises(ValueError, match="no endpoint 3, only 2, 1"):
        cohort(run.model, jo.study([], {3: [1]})).observations()


@pytest.mark.parametrize(
    ("code", "is_endpoint"),
    [
        ("P=F|IF (G.EQ.2) P=100*(1-F/(F+2))|Y=P+EPS(1)", True),
        ("Y=(2-G)*F+(G-1)*THETA(2)*F+EPS(1)", True),
        ("W=1|IF (G.EQ.2) W=THETA(2)|Y=F+W*EPS(1)", False),
        ("B=ETA(1)|IF (G.EQ.2) B=ETA(2)|Y=F+B+EPS(1)", False),
        ("Y=F+EPS(1)|IF (G.EQ.2) THEN|F_FLAG=1|Y=PHI(1-F)|ENDIF", False),
    ],
)
def test_an_item_names_endpoints_only_if_it_chooses_the_prediction(read, code, is_endpoint):  # noqa: F811
    text = f"$SUBROUTINES ADVAN1|$PK|K=THETA(1)|$ERROR|{code}|$THETA 1 2|$OMEGA 1 1|$SIGMA 1"
    run = read(text, {"ID": 1, "TIME": [0, 1, 2, 3], "AMT": [8, 0, 0, 0], "G": [1, 1, 2, 1], "DV": 1})
    assert ("ENDPOINT" in run.data.to_frame()) == is_endpoint


@pytest.mark.conformance
def test_side_by_side_and_with_a_subject_that_fails():
    design = jo.study(WEEK, [1, 4, 24], subjects=3)
    together = cohort(ORAL, design, key=0, batching="vmap")
    pd.testing.assert_frame_equal(together.observations(), drawn().observations())
    pd.testing.assert_frame_equal(together.exposure(0, 48, above=1), drawn().exposure(0, 48, above=1), atol=1e-9)
    etas = np.where(np.arange(6)[:, None] == 4, np.nan, np.zeros((6, 2)))
    assert cohort(ORAL, design, etas=etas, throw=False).exposure(above=1).CMAX.isna().tolist() == [0, 0, 0, 0, 1, 0]
    with pytest.raises(jo.SolveError, match="Subject 5"):
        cohort(ORAL, design, etas=etas).exposure()
