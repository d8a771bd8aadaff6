"""NONMEM's dose records, and the same from Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import TIGHT, close, differences, long
from studies import reference, table

import jaxode as jo


class Routed(jo.Model):
    ka: jax.Array = jo.param(1.5)
    k: jax.Array = jo.param(0.055)
    lag: jax.Array = jo.param(0.0)
    fraction: jax.Array = jo.param(1.0)
    duration: jax.Array = jo.param(2.0)
    rate: jax.Array = jo.param(10.0)

    def initial(self):
        return {"depot": 0.0, "central": 0.0}

    def rhs(self, t, y):
        return {"depot": -self.ka * y["depot"], "central": self.ka * y["depot"] - self.k * y["central"]}

    def routes(self):
        return {"central": jo.Route(self.lag, self.fraction, self.rate, self.duration), "depot": jo.Route(duration=3.0)}

    def observe(self, t, y):
        return jo.Normal(y["central"], 1.0)


class Scenarios(jo.Population):
    def individual(self, eta, cov):
        cl = 1.1 * (cov["WT"] / 70) ** 0.75 if "WT" in cov else 1.1
        return Routed(1.5, cl / 20, cov["LAGT"], cov["BIOAV"], cov["DUR2"], cov["RAT2"])


@pytest.mark.parametrize(("study", "file"), [("dosing_scenarios", "1001.csv"), ("dosing_time_varying", "2001.csv")])
def test_nonmems_predictions(study, file):
    expected = table(study, "nonmem_predictions.csv")
    ours = 50 * np.asarray(jo.predict(Scenarios(), jo.read_data(reference("nonmem", study, file))))
    peak = expected.groupby("ID").CP.transform("max").to_numpy()
    wrong = np.abs(ours - expected.CP) > 1e-4 * np.maximum(expected.CP, 1e-4 * peak)
    assert not wrong.any(), expected.assign(ours=ours)[wrong].groupby("ID").head(2)


def records(*rows):
    """Rows of `TIME` and further columns. One without AMT or EVID is an observation."""
    frame = pd.DataFrame([{"TIME": time, "DV": 1.0, **columns} for time, columns in rows])
    return frame.assign(ID=1, CMT=frame.get("CMT", pd.Series(2, frame.index)).fillna(2))


def bolus(ts, doses, k=0.055):
    return sum(
        np.where(np.asarray(ts) >= time, amount * np.exp(-k * (np.asarray(ts) - time)), 0.0) for time, amount in doses
    )


@pytest.mark.parametrize("lag", [3.0, 12.0, 30.0], ids=["short", "one interval", "longer than the interval"])
def test_a_steady_state_dose_with_a_lag_equals_explicit_doses(lag):
    ts = [1.0, 2.9, 5.0, 7.0, 19.0, 40.0]
    data = jo.read_data(records((0.0, {"AMT": 100, "SS": 1, "II": 12}), *((t, {}) for t in ts)))
    close(jo.predict(Routed(lag=lag), data)[1:], bolus(ts, [(lag - 12 * i, 100) for i in range(200)]), 1e-6)


class Saturable(Routed):
    def rhs(self, t, y):
        return {"depot": 0.0, "central": -400 * self.k * y["central"] / (60 + y["central"])}


@pytest.mark.parametrize(("method", "order"), [("tangent", 1), long("tangent", 2), long("tape", 2)])
def test_a_nonlinear_steady_state_and_its_derivatives(method, order):
    """Lagged infusions that overlap. The explicit train starts far enough back for its start to be forgotten."""

    def loss(x, steady):
        model, pace = Saturable(1.0, *x), {"duration": "route", "interval": 12.0}
        dose = (
            jo.Dose("central", 0.0, 100.0, steady_state=1, **pace)
            if steady
            else jo.Dose("central", -600.0, 100.0, additional=50, **pace)
        )
        options = {"derivative": method if steady else "tangent", "solver": "tsit5", **TIGHT}
        return jnp.sum(
            jo.solve(model, [1.0, 6.0, 20.0], t0=-600.0 * (not steady), events=[dose], **options).outputs ** 2
        )

    x = jnp.array([0.055, 2.0, 0.9, 15.0])
    second = jax.jacfwd(lambda x, steady: (jax.grad(loss)(x, steady),) * 2, has_aux=True)
    both = jax.jit(jax.value_and_grad(loss) if order == 1 else second, static_argnums=1)
    for ours, explicit in zip(both(x, True), both(x, False), strict=True):
        close(ours, explicit, 1e-7)


@pytest.mark.conformance
def test_doses_beyond_the_capacity_have_no_steady_state():
    with pytest.raises(jo.SolveError, match="No steady state"):
        jo.solve(
            Saturable(), [1.0], events=[jo.Dose("central", 0.0, 500.0, interval=12.0, steady_state=1)], max_steps=1000
        )


def test_a_trough_and_a_dose_at_one_time():
    dose, steady = {"AMT": 100, "II": 12}, 100 / (1 - np.exp(-0.055 * 12))
    trough_first = records((0.0, dose | {"SS": 1, "ADDL": 1}), (12.0, {}), (24.0, {}), (24.0, dose), (24.0, {}))
    trough = steady - 100
    close(jo.predict(Routed(), jo.read_data(trough_first)), [steady, trough, trough, steady, steady], 1e-6)
    dose_first = records((0.0, {}), (0.0, dose | {"SS": 1, "ADDL": 1}), (0.0, {}), (24.0, dose), (24.0, {}))
    close(jo.predict(Routed(), jo.read_data(dose_first)), [0.0, steady, steady, steady, steady], 1e-6)


def infused(t, rate, duration, k=0.055):
    return rate / k * (jnp.exp(-k * jnp.maximum(t - duration, 0)) - jnp.exp(-k * t))


def test_modelled_paces_into_two_compartments_at_one_time():
    rows = (
        (0.0, {"AMT": 60, "RATE": -2, "CMT": 1}),
        (0.0, {"AMT": 100, "RATE": -2}),
        (0.0, {"AMT": 50, "RATE": -1}),
        (4.0, {}),
    )
    through_depot = 1.5 / (1.5 - 0.055) * (infused(4.0, 20, 3) - infused(4.0, 20, 3, 1.5))
    close(
        jo.predict(Routed(), jo.read_data(records(*rows)))[-1],
        through_depot + infused(4.0, 50, 2) + infused(4.0, 10, 5),
        1e-6,
    )
    with pytest.raises(jo.SolveError, match=r"line 1 .*modelled rate"):
        jo.predict(Routed(), jo.read_data(records((0.0, {"AMT": 60, "RATE": -1, "CMT": 1}), *rows[1:])))


def test_a_reset_stops_an_infusion_and_may_restart_the_clock():
    rows = (0.0, {"AMT": 100, "RATE": 10, "EVID": 1, "ADDL": 5, "II": 3}), (2.0, {}), (2.5, {"EVID": 3}), (20.0, {})
    rows += (0.0, {"AMT": 50, "RATE": 10, "EVID": 4}), (1.0, {"EVID": 2}), (30.0, {})
    expected = [0, infused(2.0, 10, 10), 0, 0, 0, infused(1.0, 10, 5), infused(30.0, 10, 5)]
    close(jo.predict(Routed(), jo.read_data(records(*rows))), expected, 1e-6)


@pytest.mark.parametrize("method", ["tangent", "tape", "adjoint"])
def test_bioavailability_moves_the_end_of_an_infusion(method):
    data = jo.read_data(records((0.0, {"AMT": 100, "RATE": 20}), (3.0, {}), (8.0, {})))
    slopes = jax.jacrev(lambda f: jo.predict(Routed(fraction=f), data, derivative=method, solver="tsit5"))(0.8)
    close(slopes, jax.jacfwd(lambda f: infused(jnp.array([0.0, 3.0, 8.0]), 20, 5 * f))(0.8), 1e-6)


class Weighted(jo.Population):
    k: jax.Array = jo.param(0.1)

    def individual(self, eta, cov):
        return Routed(k=self.k * cov["W"])


@pytest.mark.parametrize(("carry_forward", "weight"), [(False, 2.0), (True, 1.0)])
def test_a_covariate_changes_while_an_infusion_ends(carry_forward, weight):
    data = jo.read_data(records((0.0, {"AMT": 100, "RATE": 50, "W": 1}), (5.0, {"W": 2})), carry_forward=carry_forward)
    ours = jax.value_and_grad(lambda k: jo.predict(Weighted(k), data, derivative="tape", solver="tsit5")[1])(0.1)
    close(ours, jax.value_and_grad(lambda k: infused(5.0, 50, 2, k * weight))(0.1), 1e-6)


def test_a_compartment_is_never_guessed():
    frame = records((0.0, {"AMT": 100}), (1.0, {}))
    for written in (2.0, "2.0", "central"):
        close(jo.predict(Routed(), jo.read_data(frame.assign(CMT=written))), bolus([0, 1], [(0, 100)]), 1e-6)
    for written, error, message in [
        (np.nan, ValueError, "row 1, column CMT"),
        (1.5, ValueError, "row 1, column CMT"),
        (3, jo.SolveError, "Subject 1, near line 1 .*CMT"),
        ("gut", ValueError, "no state 'gut'"),
    ]:
        with pytest.raises(error, match=message):
            jo.predict(Routed(), jo.read_data(frame.assign(CMT=written)))


@jax.jit
def regimen(times, amounts, durations):
    events = [jo.Dose("central", times, amounts, duration=durations)]
    return jo.solve(Routed(lag=0.25, fraction=0.5), np.arange(0.0, 30, 3), events=events, solver="tsit5").outputs


@given(st.lists(st.tuples(st.integers(0, 100), st.integers(1, 100), st.integers(0, 40)), min_size=5, max_size=5))
def test_superposition_under_random_regimens(doses):
    """On a grid of quarters, so that doses, their ends and the observations often coincide."""
    times, amounts, durations = np.array(doses, float).T / 4
    since = np.arange(0.0, 30, 3)[:, None] - (times + 0.25)[None]
    each = infused(np.maximum(since, 0), 0.5 * (amounts / np.maximum(durations, 0.25))[None], durations[None])
    each = np.where(durations[None] > 0, each, np.where(since >= 0, 0.5 * amounts * np.exp(-0.055 * since), 0))
    np.testing.assert_allclose(regimen(times, amounts, durations), each.sum(axis=1), rtol=1e-6, atol=1e-7)


def test_the_program_does_not_grow_with_the_doses():
    def size(count):
        data = jo.read_data(
            records((0.0, {"AMT": 1, "ADDL": count - 1, "II": 1}), *((1001.0 + t, {}) for t in range(50)))
        )
        lines = jax.jit(jax.grad(jo.nll)).lower(Routed(), data).as_text().splitlines()
        return sum("stablehlo.constant" not in line for line in lines)  # JAX 0.12 makes arguments of the long ones

    assert size(1000) == size(2)
    assert size(1) == pytest.approx(size(1000), rel=0.01)


def test_derivatives_by_a_dosing_interval():
    def end(x):
        return jo.solve(
            Routed(), [50.0], events=[jo.Dose(1, x[0], 10.0, interval=x[1], additional=3)], solver="tsit5"
        ).outputs

    exact = differences(lambda x: bolus([50.0], [(x[0] + i * x[1], 10) for i in range(4)]), [1.0, 12.0])
    close(jax.jacfwd(end)(jnp.array([1.0, 12.0])), exact, 1e-6)
