"""Declaring models, and the ready-made ones."""

import equinox as eqx
import jax
import numpy as np
import pytest
from problems import Decay, Dosed, close
from scipy import linalg

import jaxode as jo
from jaxode import models


@pytest.mark.parametrize("oral", [False, True])
@pytest.mark.parametrize(("name", "size"), [("One", 1), ("Two", 2), ("Three", 3)])
def test_compartment_models_against_the_matrix_exponential(name, size, oral):
    rates = np.zeros((4, 4))  # depot, central, peripheral, deep
    rates[:2, 0], rates[1, 1] = (-1.0, 1.0), -3 / 30
    for i, (q, v) in list(enumerate([(2, 50), (0.5, 100)], start=2))[: size - 1]:
        rates[np.ix_([1, i], [1, i])] += [[-q / 30, q / v], [q / 30, -q / v]]
    data = jo.read_data({"TIME": [0.0, 5.0], "AMT": [90.0, 0.0], "DV": 1.0})
    model = getattr(models, f"{name}Compartment{'Oral' * oral}")()
    close(jo.predict(model, data)[1], 3 * linalg.expm(5 * rates)[1, 0 if oral else 1], 1e-6)


def test_hiv_starts_at_the_untreated_equilibrium():
    untreated = models.HIV(efficacy_nrti=0.0, efficacy_pi=0.0)
    assert untreated.initial()["infectious"] > 1
    np.testing.assert_allclose(list(untreated.rhs(0.0, untreated.initial()).values()), 0, atol=1e-10)


def test_lotka_volterra_keeps_its_invariant():
    x, y = np.asarray(jo.solve(models.LotkaVolterra(), np.linspace(0, 10, 7)).ys).T
    np.testing.assert_allclose(x - 3 * np.log(x) + y - 1.5 * np.log(y), 2, rtol=1e-5)


def test_the_pkpd_model_clears_its_doses():
    ys = jo.solve(models.PKPD(), [24.0, 1e4]).ys
    close([ys["depot"][0], ys["central"][1], ys["response"][1]], [100, 0, 5], 1e-6)


def test_theophylline():
    frame = jo.datasets.theophylline().to_frame()
    assert (frame.ID.nunique(), frame.DV.count(), frame.DV.max()) == (12, 132, 11.4)
    assert frame.AMT[0] == pytest.approx(4.02 * 79.6)


def test_numbers_become_arrays_and_states_keep_their_order():
    assert Decay(k=1).k.dtype == np.float64
    assert jax.grad(lambda m: jo.solve(m, [1.0]).ys[0])(eqx.tree_at(lambda m: m.k, Decay(), 0.0)).k == pytest.approx(-2)
    solution = jo.solve(Dosed(), [0.0], events=[jo.Event(0, 0.0, 5.0)])
    assert solution.status == jo.Status.SUCCESS and solution.ys["depot"][0] == 5


def test_vary_follows_the_bounds():
    individual = jo.vary(Dosed(), ka=1.0, baseline=1.0, fraction=1.0).individual(
        dict.fromkeys(["ka", "baseline", "fraction"], 0.5), {}
    )
    close(
        [individual.ka, individual.baseline, individual.fraction],
        [1.1 * np.exp(0.5), 1.2, 1 / (1 + 0.25 * np.exp(-0.5))],
        1e-12,
    )


def test_mistakes_name_their_cause():
    class Forgetful(Dosed):
        def rhs(self, t, y):
            return {"depot": 0.0}

    for call, message in [
        (lambda: jo.solve(Forgetful(), [1.0]), "`rhs` returned the states 'depot', but"),
        (lambda: jo.solve(Decay(), [2.0, 1.0]), r"ts\[1\] = 1 does not follow"),
        (lambda: jo.solve(Dosed(), [1.0], events=[jo.Dose("gut", 0.0, 1.0)]), "no state 'gut'"),
        (lambda: jo.solve(Decay(), [1.0], derivative="exact"), "`derivative` must be one of"),
        (lambda: jo.Omega.full(["a", "b"], [[1, 2], [2, 1]]), "positive definite"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_failure_under_jit_is_an_error_too():
    with pytest.raises(Exception, match="runs backwards"):
        jax.jit(lambda ts: jo.solve(Decay(), ts, solver="tsit5").ys)(np.array([2.0, 1.0])).block_until_ready()


class Branching(Decay):
    def rhs(self, t, y):
        return -self.k * y if t < 1 else 0.0


class ByNumPy(Decay):
    def observe(self, t, y):
        return jo.Normal(np.log(y), self.sd)


class ByWeight(jo.Population):
    def individual(self, eta, cov):
        return Decay(k=2.0 if cov["WT"] > 70 else 1.0)


@pytest.mark.parametrize("target", [Branching(), ByNumPy(), ByWeight()])
def test_code_that_cannot_be_traced_gets_advice(target):
    with pytest.raises(TypeError, match=r"Write `jnp\.where"):
        jo.nll(target, jo.read_data({"TIME": [2.0], "DV": 1.0, "WT": 60}))
