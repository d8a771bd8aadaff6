"""The expected information of a population, and optimal designs, against PopED's figures and closed forms."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from test_control_streams import read  # noqa: F401

import jaxode as jo
from jaxode._cli import command

TIMES = [0.5, 1, 2, 6, 24, 36, 72, 120]


class Warfarin(jo.Population):
    cl: jax.Array = jo.param(0.15)
    v: jax.Array = jo.param(8.0)
    ka: jax.Array = jo.param(1.0)
    omega: jo.Omega = jo.Omega(cl=0.07, v=0.02, ka=0.6)
    variance: jax.Array = jo.param(0.01)

    def individual(self, eta, cov):
        own = {name: getattr(self, name) * jnp.exp(eta[name]) for name in eta}
        return jo.models.OneCompartmentOral(additive=0.0, proportional=jnp.sqrt(self.variance), **own)


def design(values):
    return jo.read_data({"TIME": [0, *TIMES], "AMT": [70] + [0] * 8, "DV": [None, *values]})


@mpmath.workdps(50)
def in_many_digits(full):
    """From the closed form. PopED takes differences of differences, and its full determinant is off by 2e-6."""

    def moments(x):
        def curve(cl, v, ka):
            return mpmath.matrix(
                [70 / v * ka / (ka - cl / v) * (mpmath.exp(-cl / v * t) - mpmath.exp(-ka * t)) for t in TIMES]
            )

        mean = curve(*x[:3])
        covariance = mpmath.diag([x[6] * each**2 for each in mean])
        for i in range(3):
            slope = (curve(*(each * (1 + 1e-20 * mpmath.mpf(i == j)) for j, each in enumerate(x[:3]))) - mean) / 1e-20
            covariance += x[3 + i] * slope * slope.T
        return mean, covariance

    point = list(map(mpmath.mpf, [0.15, 8, 1, 0.07, 0.02, 0.6, 0.01]))
    here = moments(point)
    moved = [moments([each + 1e-14 * (i == j) for j, each in enumerate(point)]) for i in range(7)]
    by_mean, by_covariance = (np.array([((x[k] - here[k]) / 1e-14).tolist() for x in moved], float) for k in (0, 1))
    inverse = np.array((here[1] ** -1).tolist(), float)
    relative = inverse @ by_covariance * np.where(full | (np.arange(7) > 2), 1, 0)[:, None, None]
    return by_mean[..., 0] @ inverse @ by_mean[..., 0].T + 0.5 * np.einsum("aij,bji->ab", relative, relative)


@pytest.mark.parametrize(
    ("full", "determinant", "errors"),
    [
        (False, 5.996147e22, [4.7, 2.8, 13.9, 25.6, 30.3, 25.8, 11.2]),
        (True, 1.220371e24, [3.6, 2.6, 4.8, 26.3, 30.9, 26.5, 12.4]),  # the example of evaluate.fim prints 26.503936
    ],
)
def test_the_warfarin_design(full, determinant, errors):
    information = jo.fisher(Warfarin(), design([None] * 8), full=full)
    np.testing.assert_allclose(information, in_many_digits(full), rtol=1e-9, atol=1e-12)
    assert np.linalg.det(32 * np.asarray(information)) == pytest.approx(determinant, rel=2e-6 if full else 1e-7)
    assert information.standard_errors(copies=32).rse.round(1).tolist() == errors
    np.testing.assert_array_equal(jo.fisher(Warfarin(), design(range(8)), full=full), information)
    with pytest.raises(ValueError, match=r"does not identify .*cl"):
        jo.fisher(Warfarin(), design([1] + [None] * 7), full=full).standard_errors()


class Decline(jo.Model):
    k: jax.Array = jo.param(0.25)
    v: jax.Array = jo.param(10.0)
    sd: jax.Array = jo.param(0.1, fixed=True)

    def initial(self):
        return {"central": 0.0}

    def rhs(self, t, y):
        return {"central": -self.k * y["central"]}

    def observe(self, t, y):
        return jo.Normal(y["central"] / self.v, self.sd)


optimal = functools.partial(jo.optimal_design, starts=1, progress=False)


def test_the_best_times_and_dose_of_an_exponential_decline():
    """One sample belongs at the earliest time, and the other `1 / k` later (Box and Lucas, 1959)."""
    start = jo.study(jo.Dose("central", 0, 50.0), [10, 11], subjects=7, covariates={"WT": np.arange(7.0)})
    best = optimal(Decline(), start, times=(0.5, 24), doses=(10, 100))
    frame = best.data.to_frame()
    np.testing.assert_allclose(frame.TIME, [0, 0.5, 4.5] * 7, atol=1e-3)
    assert frame.AMT.max() == 100 and best.converged

    def determinant(dose, a, b):
        return (7 * dose**2 / 10**3 * np.exp(-0.25 * (a + b)) * (b - a) / 0.1**2) ** 2

    assert best.criterion == pytest.approx(-np.log(determinant(100, 0.5, 4.5)), abs=1e-6)
    assert best.efficiency == pytest.approx((determinant(100, 0.5, 4.5) / determinant(50, 10, 11)) ** 0.5, rel=1e-5)
    with pytest.raises(ValueError, match=r"does not identify k, v"):
        optimal(Decline(), start, times=(3, 3), doses=(10, 100))


@pytest.mark.conformance
def test_a_sample_finds_the_best_dosing_interval_and_an_arm_its_share():
    regimen = jo.Dose("central", 0, 50.0, interval=4, additional=5)
    best = optimal(Decline(), jo.study(regimen, [1, 2]), times=(0.5, 30))

    def determinant(times):
        ages = np.where(times[..., None] >= 4 * np.arange(6), times[..., None] - 4 * np.arange(6), np.nan)
        by_v, by_k = (np.nansum(5 * np.exp(-0.25 * ages) * factor, axis=-1) for factor in (0.1, ages))
        return ((by_v[0] * by_k[1] - by_v[1] * by_k[0]) / 0.1**2) ** 2

    grid = np.array(np.meshgrid(*[np.arange(0.5, 30, 0.025).round(3)] * 2))
    assert best.criterion == pytest.approx(-np.log(determinant(grid).max()), abs=1e-4)
    assert best.criterion == pytest.approx(-np.linalg.slogdet(jo.fisher(Decline(), best.data).matrix[:2, :2])[1])
    # With one sample in each of two arms, both get half. For `k` alone, the shares follow Elfving's rule.
    arms = jo.study(dict.fromkeys("ab", jo.Dose("central", 0, 50.0)), {"a": [1], "b": [5]}, subjects={"a": 9, "b": 1})
    np.testing.assert_allclose(optimal(Decline(), arms, shares=True).table.optimum, 0.5, atol=1e-3)
    found = optimal(Decline(), arms, shares=True, interest=["k"]).table.optimum
    np.testing.assert_allclose(found, np.array([1, np.e]) / (1 + np.e), atol=1e-3)


@pytest.mark.conformance
def test_samples_stay_in_their_occasions_and_doses_per_kg_in_proportion():
    samples = {"TIME": [1, 2, 25, 26], "OCC": [1, 1, 2, 2]}
    start = jo.study(jo.Dose("central", [0, 24], 1.0), samples, covariates={"WT": [50, 100]}, per="WT")
    model = jo.add_effect(Decline(), start, "k", "OCC")
    frame = optimal(model, start, times=(0.5, 48), doses=(10, 150), fixed=["v"]).data.to_frame()
    assert frame.AMT[frame.EVID == 1].tolist() == [100, 100, 200, 200]
    assert frame.OCC.tolist() == [1, 1, 1, 2, 2, 2] * 2 and frame.TIME[4] > 24 >= frame.TIME[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Nothing may change"),
        ({"times": (5, 1)}, "the lower first"),
        ({"times": [(0, 1), (1, 2), None]}, "3 ranges, but an arm has 2"),
        ({"covariates": {"AGE": (1, 2)}}, "no covariate of numbers 'AGE'"),
        ({"times": (1, 2), "interest": ["sd"]}, "not fixed"),
    ],
)
def test_a_bad_request_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        optimal(Decline(), jo.study(jo.Dose("central", 0, 50.0), [1, 2]), **arguments)


EMAX = """$PRED|Y=THETA(1)*DOSE/(THETA(2)+DOSE)+EPS(1)+0*ETA(1)|$THETA 10 20|$OMEGA 1 FIX|$SIGMA 1 FIX
$DESIGN GROUPSIZE=4 FIMTYPE=1 MAXEVAL=99 DESEL=DOSE DESELSTRAT=G DESELMIN=LOW DESELMAX=HIGH|$TABLE DOSE FILE=tab"""
DOSES = {"ID": [1, 2], "DV": 1, "DOSE": [30, 50], "G": [1, 2], "LOW": 0, "HIGH": 100}


def test_a_control_stream_finds_the_best_doses_of_an_emax_model(read, tmp_path, monkeypatch):  # noqa: F811
    """They are the largest, and `ED50 * largest / (2 ED50 + largest)`."""
    run = read(EMAX, DOSES)
    monkeypatch.setattr(command, "_enable_compilation_cache", lambda: None)
    assert command.main(["fit", str(tmp_path / "run.mod"), "--out", str(tmp_path / "out"), "--quiet"]) == 0
    doses = np.array([2000 / 140, 100])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out" / "tab", skiprows=1, sep=r"\s+").DOSE, doses, 1e-3)
    slopes = np.array([doses / (20 + doses), -10 * doses / (20 + doses) ** 2])
    objective = (tmp_path / "out" / "run.ext").read_text().splitlines()[2].split()[-1]
    assert float(objective) == pytest.approx(-np.log(np.linalg.det(4 * slopes @ slopes.T)), abs=1e-6)
    written = pd.read_csv(tmp_path / "out" / "design.csv")
    pd.testing.assert_frame_equal(written, pd.DataFrame(DOSES | {"DOSE": doses}), check_dtype=False, rtol=1e-3)
    with pytest.raises(ValueError, match=r"line \d+: This control stream designs a study"):
        run.fit()


@pytest.mark.parametrize(
    "option", ["APPROX=FOCE", "OFVTYPE=2", "FIMTYPE=3", "DISCRETE", "DESEL=G", "STRAT=G", "MODE=1"]
)
def test_what_would_be_another_design_is_refused(read, option):  # noqa: F811
    with pytest.raises(ValueError, match=r"run\.mod, line \d+: "):
        read(EMAX.replace("|$TABLE", f" {option}|$TABLE"), DOSES)
