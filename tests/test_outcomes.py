"""Categories, counts and events; models without states; and what a model knows of its last dose and observation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import jaxode as jo


def table(**columns):
    return jo.read_data(pd.DataFrame(columns))


def test_probabilities_are_those_of_scipy():
    counts = np.arange(6.0)
    expected = stats.nbinom.logpmf(counts, 1 / 0.4, 1 / (1 + 0.4 * 2.5))
    np.testing.assert_allclose(jo.NegativeBinomial(2.5, 0.4).log_prob(counts), expected, rtol=1e-12)
    np.testing.assert_allclose(jo.Bernoulli(0.3).log_prob(counts[:3]), stats.bernoulli.logpmf(counts[:3], 0.3))
    np.testing.assert_allclose(
        np.exp(jo.Categorical([0.2, 0.5, 0.3]).log_prob([1, 0, 2, 3, 0.5])), [0.5, 0.2, 0.3, 0, 0]
    )
    above = np.r_[1, special.expit(0.4 - np.array([-1.0, 0.5, 2.0])), 0]
    np.testing.assert_allclose(np.exp(jo.Ordered(0.4, [-1, 0.5, 2]).log_prob(counts[:4])), -np.diff(above))
    assert jo.Ordered(60.0, [0.0, 1.0]).log_prob(1) == pytest.approx(-60 + np.log(np.e - 1))
    survival = np.exp(-0.7)
    np.testing.assert_allclose(
        np.exp(jo.TimeToEvent(0.2, 0.7).log_prob(counts[:4])), [survival, 0.2 * survival, 1 - survival, 0]
    )


@pytest.mark.parametrize("wrong", [jo.Categorical([0.5, 0.6]), jo.Ordered(0.0, [1.0, 0.0]), jo.Bernoulli(1.2)])
def test_what_is_no_distribution_has_no_likelihood(wrong):
    assert np.isnan(wrong.log_prob(0))


@pytest.mark.parametrize(
    "distribution",
    [jo.Bernoulli(0.3), jo.Categorical([0.2, 0.5, 0.3]), jo.Ordered(0.4, [-1, 0.5, 2]), jo.NegativeBinomial(2.5, 0.4)],
)
def test_draws_have_their_probabilities(distribution):
    draws = np.asarray(jax.vmap(distribution.sample)(jax.random.split(jax.random.key(0), 20_000)))
    values = np.arange(4.0)
    np.testing.assert_allclose(np.mean(draws[:, None] == values, 0), np.exp(distribution.log_prob(values)), atol=0.012)
    assert np.var(distribution.residual(draws)) == pytest.approx(1, abs=0.06)


class Logistic(jo.Model):
    intercept: jax.Array = jo.param(0.0)
    slope: jax.Array = jo.param(0.0)

    def observe(self, t, y):
        return jo.Bernoulli(jax.nn.sigmoid(self.intercept + self.slope * t))


def test_logistic_regression_without_states():
    times = np.linspace(0, 4, 200)
    values = np.random.default_rng(0).uniform(size=200) < special.expit(times - 2)
    design, beta = np.c_[np.ones(200), times], np.zeros(2)
    for _ in range(20):  # iteratively reweighted least squares
        p = special.expit(design @ beta)
        information = design.T @ (design * (p * (1 - p))[:, None])
        beta += np.linalg.solve(information, design.T @ (values - p))
    data = jo.Data.from_arrays(times, values.astype(float))
    result = jo.fit(Logistic(), data, progress=False)
    np.testing.assert_allclose(result.table.estimate, beta, atol=1e-3)
    np.testing.assert_allclose(jo.fisher(result.model, data), information, rtol=1e-3)
    np.testing.assert_allclose(jo.solve(result.model, times).outputs, p, atol=1e-3)
    residuals = result.residuals(simulations=200)
    np.testing.assert_allclose(residuals.IWRES, (values - p) / np.sqrt(p * (1 - p)), atol=1e-2)
    assert stats.kstest(residuals.NPDE, "norm").pvalue > 0.01


def test_half_a_model_is_refused():
    class Half(jo.Model):
        def initial(self):
            return {"x": 1.0}

    with pytest.raises(TypeError, match="no method `rhs`"):
        Half()


class Scores(jo.Model):
    """Ordered scores that tend to stay as they are."""

    cutpoints: jax.Array = jo.param([-0.5, 1.5])
    memory: jax.Array = jo.param(1.0)
    last: jo.Last = jo.Last(value=1.0)

    def observe(self, t, y):
        return jo.Ordered(self.memory * self.last.value, self.cutpoints)


TRANSITIONS = -np.diff(np.c_[np.ones(3), special.expit(np.arange(3.0)[:, None] - np.array([-0.5, 1.5])), np.zeros(3)])


def test_a_markov_chain():
    data = table(
        ID=[1] * 6 + [2] * 2,
        TIME=[0, 1, 2, 3, 0, 1, 0, 1],
        EVID=[0, 0, 2, 0, 3, 0, 0, 0],
        DV=[2, 0, None, 0, None, 2, 0, 1],
    )
    expected = TRANSITIONS[[1, 2, 0, 1, 1, 0], [2, 0, 0, 2, 0, 1]]
    value, gradient = jax.value_and_grad(jo.nll)(Scores(), data)
    assert value == pytest.approx(-np.log(expected).sum())
    ends = [jo.nll(Scores(memory=1 + step), data) for step in (1e-5, -1e-5)]
    assert gradient.memory == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-6)
    assert jo.parameter_names(Scores()) == ["cutpoints[0]", "cutpoints[1]", "memory"]


def test_a_simulated_chain_follows_its_own_draws():
    design = table(ID=np.repeat(np.arange(400), 30), TIME=np.tile(np.arange(30), 400), DV=np.nan)
    chains = np.asarray(jo.simulate(Scores(), design, 0).dv).reshape(400, 30)
    found = pd.crosstab(chains[:, :-1].ravel(), chains[:, 1:].ravel(), normalize="index")
    np.testing.assert_allclose(found, TRANSITIONS, atol=0.03)


class Survival(jo.Model):
    """A drug whose concentration lowers a hazard."""

    baseline: jax.Array = jo.param(0.2, lower=0)
    effect: jax.Array = jo.param(0.3)
    repeated: bool = False
    last: jo.Last = jo.Last(endpoint="event")

    def hazard(self, y):
        return self.baseline * jnp.exp(-self.effect * y["drug"])

    def initial(self):
        return {"drug": 0.0, "cumulative": 0.0}

    def rhs(self, t, y):
        return {"drug": -0.5 * y["drug"], "cumulative": self.hazard(y)}

    def observe(self, t, y):
        cumulative = y["cumulative"] - self.last.state["cumulative"]
        return {
            "drug": jo.Normal(y["drug"], 1.0),
            "event": jo.TimeToEvent(self.hazard(y), cumulative, repeated=self.repeated),
        }


def hazard(t, effect=0.3):
    return 0.2 * np.exp(-effect * 4 * np.exp(-0.5 * t))


def cumulative(start, end, effect=0.3):
    return integrate.quad(hazard, start, end, args=(effect,), epsabs=1e-13)[0]


@pytest.mark.parametrize("carry_forward", [False, True])
def test_exact_and_censored_events_beside_a_concentration(carry_forward):
    frame = {"TIME": [0, 1, 2, 3, 5, 8], "AMT": [4, 0, 0, 0, 0, 0], "DV": [None, 1, 2.0, 0, 2, 0]}
    data = jo.read_data(
        frame | {"DVID": ["drug", "event", "drug", "event", "event", "event"]}, carry_forward=carry_forward
    )

    def expected(effect):
        events = np.log(hazard(1, effect)) - cumulative(0, 3, effect) - cumulative(5, 8, effect)
        return -events - np.log(-np.expm1(-cumulative(3, 5, effect))) - stats.norm.logpdf(2.0, 4 / np.e)

    value, gradient = jax.value_and_grad(lambda effect: jo.nll(Survival(effect=effect), data))(0.3)
    assert value == pytest.approx(expected(0.3), rel=1e-6)
    assert gradient == pytest.approx((expected(0.3001) - expected(0.2999)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("repeated", [False, True])
def test_simulated_events(repeated):
    times, subjects = np.arange(6.0), 4000
    columns = {"ID": np.repeat(np.arange(subjects), 6), "TIME": np.tile(times, subjects), "DVID": "event"}
    design = table(**columns, AMT=np.tile([4, 0, 0, 0, 0, 0], subjects), DV=np.nan)
    draws = np.asarray(jo.simulate(Survival(repeated=repeated), design, 1).dv).reshape(subjects, 6)[:, 1:]
    hazards = np.array([cumulative(t - 1, t) for t in times[1:]])
    at_risk = 1 if repeated else np.exp(hazards - np.cumsum(hazards))
    np.testing.assert_allclose(np.mean(draws == 2, axis=0), at_risk * -np.expm1(-hazards), atol=0.017)
    np.testing.assert_allclose(np.mean(~np.isnan(draws), axis=0), at_risk, atol=0.025)


class Relapsing(jo.Model):
    """A hazard that grows with the time since the last observation, in the equations."""

    slope: jax.Array = jo.param(0.4)
    last: jo.Last = jo.Last()

    def initial(self):
        return {"cumulative": 0.0}

    def rhs(self, t, y):
        return {"cumulative": self.slope * (1 + self.last.value) * (t - self.last.time)}

    def observe(self, t, y):
        return jo.Poisson(y["cumulative"] - self.last.state["cumulative"])


@pytest.mark.parametrize("carry_forward", [False, True])
def test_equations_that_read_the_last_observation(carry_forward):
    data = jo.read_data({"TIME": [0, 1, 2, 3, 6], "DV": [None, 2, None, 1, 4]}, carry_forward=carry_forward)
    np.testing.assert_allclose(jo.predict(Relapsing(), data), [0, 0.2, 0.6, 2.4, 3.6], rtol=1e-6)


def test_a_simulation_solves_again_for_the_last_observation():
    design = table(ID=np.repeat(np.arange(3000), 2), TIME=np.tile([2, 4], 3000), DV=np.nan)
    first, second = np.asarray(jo.simulate(Relapsing(), design, 2).dv).reshape(-1, 2).T
    np.testing.assert_allclose(np.polyfit(first, second, 1), [0.8, 0.8], atol=0.08)


@pytest.mark.conformance
def test_transit_absorption_is_a_chain_of_compartments():
    class Chain(jo.Model):
        mtt: jax.Array

        def initial(self):
            return jnp.zeros(6)

        def rhs(self, t, y):
            flux = jnp.array([4 / self.mtt] * 4 + [1.0, 0.1]) * y
            return jnp.append(0.0, flux[:-1]) - flux

        def observe(self, t, y):
            return y[-1] / 30

    columns = {"TIME": [0, 0.5, 2, 24.5, 26, 49, 60], "AMT": [100, 0, 0, 0, 0, 0, 0], "ADDL": [2] + [0] * 6, "II": 24}
    data = table(**columns, DV=np.nan)
    found = jax.jvp(lambda mtt: jo.predict(jo.models.OneCompartmentTransit(mtt=mtt), data), (1.5,), (1.0,))
    expected = jax.jvp(lambda mtt: jo.predict(Chain(mtt), data), (1.5,), (1.0,))
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


def test_what_last_cannot_know_is_refused():
    transit = jo.models.TwoCompartmentTransit()
    with pytest.raises(ValueError, match="Use `predict`"):
        jo.solve(transit, [1.0])
    with pytest.raises(ValueError, match="endless doses of SS"):
        jo.predict(transit, table(TIME=[0, 1], AMT=[1, 0], SS=[1, 0], II=[12, 0], DV=[None, 1]))

    class Wrong(Relapsing):
        def rhs(self, t, y):
            return self.last.state

    with pytest.raises(ValueError, match="Only `observe`"):
        jo.predict(Wrong(), table(TIME=[1], DV=[1]))
    with pytest.raises(ValueError, match="need a record at the start"):
        jo.predict(Relapsing(), jo.read_data({"TIME": [1], "DV": [1]}, carry_forward=True))
    with pytest.raises(ValueError, match="follows the endpoint 'pain'"):
        jo.predict(Survival(last=jo.Last(endpoint="pain")), table(TIME=[1], DV=[1], DVID=["event"]))


class Level(jo.Model):
    level: jax.Array
    sd: jax.Array = 0.5

    def observe(self, t, y):
        return jo.Normal(self.level, self.sd)


class TwoLevels(jo.Mixture):
    levels: jax.Array = jo.param([0.5, 2.5])
    low: jax.Array = jo.param(0.4, lower=0, upper=1)
    omega: jo.Omega = jo.Omega(level=0.3)

    def proportions(self, cov):
        return [self.low, 1 - self.low]

    def individual(self, eta, cov, subpopulation):
        return Level(self.levels[subpopulation] + eta["level"])


RANDOM = np.random.default_rng(1)
VALUES = (3.0 * (RANDOM.uniform(size=60) > 0.3) + 0.6 * RANDOM.normal(size=60))[:, None] + 0.5 * RANDOM.normal(
    size=(60, 3)
)
MIXED = table(ID=np.repeat(np.arange(60), 3), TIME=np.tile([1, 2, 3], 60), DV=VALUES.ravel())


def joint(x):
    """Of each subject's values and each subpopulation."""
    covariance = 0.25 * np.eye(3) + x[3]
    return np.array(
        [
            p * stats.multivariate_normal.pdf(VALUES, [level] * 3, covariance)
            for level, p in zip(x[:2], [x[2], 1 - x[2]], strict=True)
        ]
    )


def mixture_nll(x):
    return -np.log(joint(x).sum(axis=0)).sum()


def differences(function, x, step):
    return np.array([(function(x + step * unit) - function(x - step * unit)) / (2 * step) for unit in np.eye(len(x))])


@pytest.mark.parametrize(("method", "batching"), [("focei", "map"), ("quadrature", "map"), ("laplace", "vmap")])
def test_a_mixture_has_its_closed_form(method, batching):
    x = np.array([0.5, 2.5, 0.4, 0.3])
    value, gradient = jax.value_and_grad(jo.nll)(TwoLevels(), MIXED, method=method, batching=batching)
    assert value == pytest.approx(mixture_nll(x), rel=1e-10)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(gradient)), differences(mixture_nll, x, 1e-6), rtol=1e-5)
    if method == "focei":
        expected = differences(lambda x: differences(mixture_nll, x, 1e-4), x, 1e-4)
        np.testing.assert_allclose(jo.hessian(TwoLevels(), MIXED), expected, rtol=1e-4)


def test_a_fitted_mixture_knows_its_subjects(tmp_path):
    result = jo.fit(TwoLevels(), MIXED, progress=False)
    x = result.table.estimate.to_numpy()
    best = optimize.minimize(mixture_nll, [0.5, 2.5, 0.4, 0.3], method="Nelder-Mead", options={"xatol": 1e-6}).x
    np.testing.assert_allclose(x, best, atol=1e-3)
    membership = joint(x) / joint(x).sum(axis=0)
    np.testing.assert_allclose(result.etas[["probability[0]", "probability[1]"]], membership.T, atol=1e-9)
    typical = x[membership.argmax(axis=0)]
    individual = typical + x[3] / (x[3] + 0.25 / 3) * (VALUES.mean(axis=1) - typical)
    np.testing.assert_allclose(jo.predict(result.model, MIXED, etas=result.etas)[::3], individual, atol=1e-6)
    np.testing.assert_allclose(
        result.residuals(simulations=0)[["PRED", "IPRED"]][::3], np.c_[typical, individual], atol=1e-6
    )
    assert f"subpopulation: {np.sum(membership[0] > 0.5)}, " in repr(result)
    result.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(jo.load_fit(tmp_path / "fit").etas, result.etas)
    np.testing.assert_allclose(jo.estimate(TwoLevels(), MIXED).model.levels, best[:2], atol=1e-3)


def test_a_simulated_mixture_has_its_proportions():
    design = table(ID=np.arange(4000), TIME=1, DV=np.nan)
    assert np.mean(jo.simulate(TwoLevels(levels=[0, 20]), design, 0).dv < 10) == pytest.approx(0.4, abs=0.025)


def test_a_subpopulation_may_rule_observations_out():
    class Counts(jo.Model):
        rate: jax.Array

        def observe(self, t, y):
            return jo.Poisson(self.rate)

    class Inflated(jo.Mixture):
        never: jax.Array = jo.param(0.25)
        rate: jax.Array = jo.param(2.0)

        def proportions(self, cov):
            return [self.never, 1 - self.never]

        def individual(self, eta, cov, subpopulation):
            return Counts(jnp.where(subpopulation == 0, 0.0, self.rate))

    data = table(ID=[1, 2], TIME=1, DV=[0, 3])
    value, gradient = jax.value_and_grad(jo.nll)(Inflated(), data)
    zero = 0.25 + 0.75 * np.exp(-2)
    assert value == pytest.approx(-np.log(zero * 0.75 * stats.poisson.pmf(3, 2)))
    assert gradient.rate == pytest.approx(0.75 * np.exp(-2) / zero - 0.5)
    with pytest.raises(jo.SolveError, match="proportions"):
        jo.nll(Inflated(never=1.5), data)
    with pytest.raises(ValueError, match="does not fit a mixture"):
        jo.fit(TwoLevels(), MIXED, method="saem")


def test_laplace_without_interaction_holds_the_variance():
    class Proportional(jo.Population):
        level: jax.Array = jo.param(2.0)
        omega: jo.Omega = jo.Omega(level=0.3)

        def individual(self, eta, cov):
            return Level(self.level + eta["level"], 0.25 * (self.level + eta["level"]))

    def expected(x):
        return -stats.multivariate_normal.logpdf(VALUES, [x[0]] * 3, (0.25 * x[0]) ** 2 * np.eye(3) + x[1]).sum()

    value, gradient = jax.value_and_grad(jo.nll)(Proportional(), MIXED, method="laplace", interaction=False)
    assert value == pytest.approx(expected([2.0, 0.3]))
    np.testing.assert_allclose(
        np.hstack(jax.tree.leaves(gradient)), differences(expected, np.array([2.0, 0.3]), 1e-6), rtol=1e-6
    )
