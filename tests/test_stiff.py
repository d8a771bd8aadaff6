"""The Rosenbrock solver, its linear algebra, DAEs and steady states."""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from problems import ALL_METHODS, TIGHT, Decay, Dosed, close, flat, long
from scipy import sparse as scipy_sparse
from scipy.integrate import solve_ivp
from test_derivatives import DATA, POINT, dosed_nll

import jaxode as jo
from jaxode import models
from jaxode._core.sparsity import jacobian_pattern
from jaxode._solvers import dense, sparse
from jaxode._solvers.linear import sparsity_of


@pytest.mark.parametrize(
    ("rhs", "exact"),
    [(lambda t, y, _: -(y**2), 1 / 3), (lambda t, y, _: jnp.cos(t) * y, np.exp(np.sin(2.0)))],
    ids=["autonomous", "time-dependent"],
)
def test_order_five_in_diffeqsolve(rhs, exact):
    end = jax.jit(lambda dt: diffrax.diffeqsolve(diffrax.ODETerm(rhs), jo.Rodas5P(), 0.0, 2.0, dt, 1.0).ys[0])
    errors = np.abs([end(2 / steps) - exact for steps in (16, 32, 64)])
    assert np.all(np.log2(errors[:-1] / errors[1:]) > 4.7)


def test_mass_matrix_and_interpolant_in_diffeqsolve():
    term, ts = diffrax.ODETerm(lambda t, y, _: jnp.array([-y[1], y[1] - y[0] ** 2])), np.linspace(0, 2, 9)
    options = {"saveat": diffrax.SaveAt(ts=ts), "stepsize_controller": diffrax.PIDController(1e-9, 1e-9)}
    solution = diffrax.diffeqsolve(term, jo.Rodas5P(np.diag([1.0, 0.0])), 0.0, 2.0, 0.1, jnp.ones(2), **options)
    close(solution.ys, np.stack([1 / (1 + ts), 1 / (1 + ts) ** 2], axis=1), 1e-7)


def radau(model, ts, direction):
    """States and their derivatives along a direction of the parameters, by SciPy on the sensitivity equations."""
    y0, (point, unravel) = np.asarray(model.initial()), ravel_pytree(model)

    def both(t, z):
        rhs = lambda x, y: unravel(x).rhs(t, y.reshape(y0.shape)).ravel()  # noqa: E731
        return jnp.concatenate(jax.jvp(rhs, (point, z[: y0.size]), (direction, z[y0.size :])))

    options = {"method": "Radau", "rtol": 1e-10, "atol": 1e-14, "jac": jax.jit(jax.jacfwd(both, 1)), "t_eval": ts}
    result = solve_ivp(jax.jit(both), (0, ts[-1]), np.append(y0, 0 * y0), **options).y.T
    return result[:, : y0.size], result[:, y0.size :]


@pytest.mark.parametrize(
    ("model", "ts"),
    [
        (models.POLLU(), [6.0, 60.0]),
        (models.Robertson(), [1.0, 1e3, 1e5]),
        long(models.Brusselator(6), [0.01, 1.0, 2.0]),
    ],
    ids=["POLLU", "Robertson", "Brusselator"],
)
def test_agreement_with_radau(model, ts):
    """With the default solver, which has to find out that these are stiff."""
    direction = flat(model) * np.random.default_rng(0).normal(size=flat(model).size)
    states, slopes = radau(model, np.array(ts), direction)

    def loss(model):
        solution = jo.solve(model, ts, rtol=1e-7, atol=1e-11)
        return jnp.sum(solution.ys**2), solution

    gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(model)
    np.testing.assert_allclose(solution.ys.reshape(states.shape), states, rtol=1e-5, atol=1e-9)
    assert flat(gradient) @ direction == pytest.approx(2 * np.sum(states * slopes), rel=1e-5)
    assert solution.stats["num_steps"] < 1000


def test_pollu_matches_the_published_values_without_jit():
    end = jo.solve(models.POLLU(), [60.0]).ys[0]
    np.testing.assert_allclose(end[np.array([0, 1, 3])], [0.0564625548, 0.134248413, 0.00552314021], rtol=1e-6)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_rodas_with_every_flow(method):
    close(jax.grad(jo.nll)(Dosed(), DATA, derivative=method, solver="rodas5p"), jax.grad(dosed_nll)(POINT), 1e-5)


@functools.cache
def robertson(model_class, method):
    data = jo.Data.from_arrays([1.0, 100.0], [[0.9, 0.0, 0.1], [0.5, 0.0, 0.4]])

    def value(logs):
        return jo.nll(model_class(*jnp.exp(logs)), data, derivative=method, solver="rodas5p", rtol=1e-9, atol=1e-13)

    def first(logs):
        result = jax.value_and_grad(value)(logs)
        return result[1], result

    return jax.jit(jax.jacfwd(first, has_aux=True))(np.log([0.04, 3e7, 1e4]))


@pytest.mark.parametrize("method", ["tangent", long("tape")])
def test_robertsons_two_forms_agree(method):
    for dae, ode in zip(
        *(jax.tree.leaves(robertson(c, m)) for c, m in [(models.RobertsonDAE, method), (models.Robertson, "tangent")]),
        strict=True,
    ):
        close(dae, ode, 1e-6)


class Binding(jo.Model):
    """The free amount solves `free + free**2 / kd = total`, and only it is cleared. The mass matrix is not diagonal."""

    k: jax.Array = jo.param(0.4)
    kd: jax.Array = jo.param(2.0)
    amount: jax.Array = jo.param(3.0)

    def initial(self):
        return {"total": self.amount, "free": 1.0}

    def rhs(self, t, y):
        balance = y["free"] + y["free"] ** 2 / self.kd - y["total"]
        return {"total": -self.k * y["free"] + balance, "free": -2 * self.k * y["free"] - balance}

    def mass(self):
        return jnp.array([[1.0, 0.0], [2.0, 0.0]])

    def events(self):
        return (jo.Event("total", 2.5 * self.k, self.amount),)


class Bound(Binding):
    def initial(self):
        return {"total": self.amount}

    def free(self, y):
        return self.kd / 2 * (jnp.sqrt(1 + 4 * y["total"] / self.kd) - 1)

    def rhs(self, t, y):
        return {"total": -self.k * self.free(y)}

    def mass(self):
        return None


@functools.cache
def bound_slopes():
    return jax.jacfwd(lambda m: m.free(jo.solve(m, [0.0, 0.7, 2.0], solver="tsit5", **TIGHT).ys))(Bound())


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_dae_is_consistent_at_the_start_and_after_events(method):
    slopes = jax.jacrev(lambda m: jo.solve(m, [0.0, 0.7, 2.0], derivative=method).ys["free"])(Binding())
    close(slopes, bound_slopes(), 1e-5)


def test_a_mass_matrix_may_hold_parameters():
    class Scaled(Decay):
        def mass(self):
            return jnp.reshape(self.sd, (1, 1))

    gradient = jax.grad(lambda m: jo.solve(m, [1.0]).ys[0])(Scaled())
    close(gradient, jax.grad(lambda m: m.start * jnp.exp(-m.k / m.sd))(Scaled()), 1e-6)


class Isomers(jo.Model):
    forward: jax.Array = jo.param(2.0)
    backward: jax.Array = jo.param(0.5)
    a: jax.Array = jo.param(3.0)
    b: jax.Array = jo.param(0.0)

    def initial(self):
        return {"a": self.a, "b": self.b}

    def rhs(self, t, y):
        flux = self.forward * y["a"] - self.backward * y["b"]
        return {"a": -flux, "b": flux}

    def at_rest(self):
        return (self.a + self.b) * self.backward / (self.forward + self.backward)


resting_hessian = jax.jit(jax.hessian(lambda m: (1 + jo.steady_state(m)["a"]) ** 2))


@pytest.mark.parametrize("start", [(3.0, 0.0), (1.0, 4.0), (0.0, 0.0)], ids=["away", "at equilibrium", "at zero"])
def test_a_steady_state_with_a_conserved_total(start):
    model = Isomers(2.0, 0.5, *start)
    close(resting_hessian(model), jax.hessian(lambda m: (1 + m.at_rest()) ** 2)(model), 1e-6)


def test_a_steady_state_that_depends_on_the_path():
    class Competing(Isomers):
        def rhs(self, t, y):
            return {"a": -(self.forward + self.backward) * y["a"], "b": self.forward * y["a"]}

    exact = jax.grad(lambda m: m.b + m.a * m.forward / (m.forward + m.backward))(Competing())
    close(jax.grad(lambda m: jo.steady_state(m)["b"])(Competing()), exact, 1e-6)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_equilibrate_overwrite_and_continue(method):
    def exact(model):
        rate, total = model.forward + model.backward, model.at_rest() + 7.0
        limit = total * model.backward / rate
        return limit + (model.at_rest() - limit) * jnp.exp(-0.3 * rate)

    def end(model):
        events = [jo.Event("b", 0.0, 7.0, "replace")]
        return jo.solve(model, [0.3], t0=-np.inf, events=events, derivative=method).ys["a"][0]

    if method == "backsolve":  # no state can be followed back from rest
        with pytest.raises(Exception, match="parted from"):
            jax.grad(end)(Isomers())
    else:
        close(jax.grad(end)(Isomers()), jax.grad(exact)(Isomers()), 1e-5)


class Failing(jo.Model):
    kind: str = eqx.field(static=True)

    def initial(self):
        return jnp.ones(2)

    def rhs(self, t, y):
        return {"index 2": jnp.array([y[1], y[0] - 1]), "explodes": y**2, "grows": jnp.ones(2)}[self.kind]

    def mass(self):
        return np.array([1.0, 0.0]) if self.kind == "index 2" else None


@pytest.mark.parametrize(
    ("kind", "time", "options", "status", "advice"),
    [
        ("index 2", 1.0, {}, jo.Status.SINGULAR, "index 1"),
        ("explodes", 2.0, {}, jo.Status.STEP_COLLAPSED, "grow without bound"),
        ("explodes", 0.99, {"max_steps": 5}, jo.Status.MAX_STEPS, "Raise `max_steps`"),
        ("grows", np.inf, {}, jo.Status.NO_STEADY_STATE, "grow for ever"),
    ],
)
def test_each_failure_has_its_status_and_its_advice(kind, time, options, status, advice):
    solution = jo.solve(Failing(kind), [time], throw=False, **options)
    assert solution.status == status and np.isnan(solution.ys).all()
    assert advice in status.message


@given(st.integers(0, 2**32))
def test_elimination_pivots(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(6, 6)) * (1 - np.eye(6)) * 10.0 ** random.integers(-6, 6, size=(6, 1))
    b = matrix @ random.normal(size=6)
    close(jax.jit(dense.solve)(matrix, b), np.linalg.solve(matrix, b), 1e-9)


def test_sparse_factors_solve_both_ways_and_report_a_bad_pivot():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(60, 60)) * (random.uniform(size=(60, 60)) < 0.05) + 6 * np.eye(60)
    plan, b = sparse.analysed(scipy_sparse.csr_array(matrix != 0), np.inf), random.normal(size=60)
    factors = sparse.factorise(plan, jnp.asarray(matrix[plan.rows, plan.columns]), 1e-4)
    assert factors.regular
    close(factors.solve(b), np.linalg.solve(matrix, b), 1e-12)
    close(factors.solve_transposed(b), np.linalg.solve(matrix.T, b), 1e-12)
    assert not sparse.factorise(plan, jnp.asarray((matrix - 6 * np.eye(60))[plan.rows, plan.columns]), 1e-4).regular
    for colour in set(plan.colours):
        assert (matrix[:, plan.colours == colour] != 0).sum(axis=1).max() == 1


STOICHIOMETRY = np.eye(6, k=1) - 2 * np.eye(6, k=-2)


@pytest.mark.parametrize(
    "function",
    [
        lambda y: STOICHIOMETRY @ y**2,
        lambda y: jnp.roll(y, 2) * jnp.where(y > 1, y, 2 * y),
        lambda y: jnp.zeros(6).at[np.array([0, 0, 3])].add(y[np.array([5, 2, 1])]).at[4].set(y[0]),
        lambda y: jnp.diff(jnp.pad(jax.nn.softplus(y), 1, mode="edge"), 2),
        lambda y: jnp.repeat(jnp.sum(y.reshape(2, 3).T, axis=1), 2),
        lambda y: jnp.stack([a * b for a, b in zip(y, y[::-1], strict=True)]),
    ],
)
def test_the_pattern_is_that_of_the_jacobian(function):
    y = jnp.linspace(0.5, 2, 6)
    np.testing.assert_array_equal(
        jacobian_pattern(function, y).toarray(), (jax.jacfwd(function)(y) != 0) | np.eye(6, dtype=bool)
    )


def test_what_cannot_be_followed_is_dense():
    y, net = jnp.ones(60), eqx.nn.MLP(60, 60, 8, 1, key=jax.random.key(0))
    assert sparsity_of(net, y) is None
    assert sparsity_of(lambda y, i: y[jnp.argsort(y)] + y[i], y, jnp.asarray(3)) is None
    assert sparsity_of(lambda y: jnp.roll(y, 1) * y, y) is not None
