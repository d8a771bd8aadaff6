"""Every method against closed forms."""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from problems import ALL_METHODS, METHODS, TIGHT, Decay, Dosed, Turnover, close, flat, long, normal_nll

import jaxode as jo
from jaxode import models

TS = np.array([0.0, 0.2, 1.0, 1.0, 2.0, 3.0, 3.7, 5.0])
VALUES = np.array([0.5, 0.1, 1.9, 2.3, np.nan, 3.0, 4.4, 3.1])
DATA = jo.Data.from_arrays(TS, VALUES)
POINT, UNRAVEL = ravel_pytree(Dosed())


def dosed_nll(x):
    return normal_nll(VALUES, UNRAVEL(x).exact(TS), UNRAVEL(x).sd)


@pytest.mark.parametrize(
    ("method", "batching"),
    [("auto", "map"), *(long(method, "vmap") for method in METHODS)],
)
def test_gradients_and_hessians_through_doses_under_jit_and_vmap(method, batching):
    def both(function):
        gradient = lambda x: (jax.grad(function)(x),) * 2  # noqa: E731
        return jax.jit(jax.vmap(jax.jacfwd(gradient, has_aux=True)))(jnp.stack([POINT, 1.07 * POINT]))

    hessians, gradients = both(lambda x: jo.nll(UNRAVEL(x), DATA, derivative=method, batching=batching, **TIGHT))
    exact_hessians, exact_gradients = both(dosed_nll)
    close(gradients, exact_gradients, 1e-8)
    close(hessians, exact_hessians, 1e-7)


def test_a_callers_vmap_is_a_loop_in_any_nesting():
    rates, starts = jnp.array([0.2, 0.5, 0.9]), jnp.array([1.0, 3.0])

    def slopes(end):
        grid = jax.vmap(jax.vmap(end, (0, None)), (None, 0))
        return jax.jit(jax.jacrev(grid, (0, 1)))

    ours = slopes(lambda k, start: jo.solve(Decay(k, start), [2.0], solver="tsit5", **TIGHT).ys[0])
    ours = ours.lower(rates, starts)
    close(ours.compile()(rates, starts), slopes(lambda k, start: start * jnp.exp(-2 * k))(rates, starts), 1e-8)
    assert "scatter" not in ours.as_text()  # as solves side by side would need


@pytest.mark.parametrize("scheme", ["forward", "tape", "adjoint", "differences"])
def test_hessian_schemes_through_doses(scheme):
    close(jo.hessian(Dosed(), DATA, scheme=scheme, **TIGHT), jax.hessian(dosed_nll)(POINT), 1e-7)


def test_hvp_takes_a_pytree_or_a_vector():
    v = np.linspace(-1, 1, len(POINT))
    expected = jax.hessian(dosed_nll)(POINT) @ v
    close(jo.hvp(Dosed(), DATA, v, **TIGHT), expected, 1e-8)
    product = jo.hvp(Dosed(), DATA, UNRAVEL(v), **TIGHT)
    assert isinstance(product, Dosed)
    close(product, expected, 1e-8)
    with pytest.raises(ValueError, match="3 elements, but there are 8"):
        jo.hvp(Dosed(), DATA, np.ones(3))


@functools.cache
def linear_problem():
    random, ts = np.random.default_rng(0), np.linspace(0, 100, 11)
    rates = random.uniform(-1.1, -0.1, 12)
    states = np.exp(np.outer(ts, rates))
    values = states + 0.1 * random.normal(size=states.shape)
    gradient = np.sum((states - values) * ts[:, None] * states, axis=0)
    hessian = np.diag(np.sum(ts[:, None] ** 2 * states * (2 * states - values), axis=0))
    return models.Linear(rates), jo.Data.from_arrays(ts, values), gradient, hessian


@pytest.mark.parametrize("method", [long(each) if each == "reverse" else each for each in METHODS])
def test_melichers_linear_gradient(method):
    model, data, gradient, _ = linear_problem()
    close(jax.grad(jo.nll)(model, data, derivative=method, rtol=1e-10, atol=1e-14), gradient, 1e-8)


@pytest.mark.parametrize("scheme", ["forward", "tape", "adjoint"])
def test_melichers_linear_hessian(scheme):
    model, data, _, hessian = linear_problem()
    close(jo.hessian(model, data, scheme=scheme, rtol=1e-10, atol=1e-14), hessian, 1e-7)


@pytest.mark.conformance
@pytest.mark.parametrize("method", METHODS)
def test_every_nesting_of_modes(method):
    def end(k):
        return jo.solve(Decay(k), [1.5], derivative=method, **TIGHT).ys[0]

    modes = jax.jacfwd, jax.jacrev
    seconds = jax.jit(lambda k: [outer(inner(end))(k) for outer in modes for inner in modes])(0.5)
    close(seconds, [1.5**2 * 2 * np.exp(-0.75)] * 4, 1e-7)


@pytest.mark.conformance
def test_third_derivative_of_the_likelihood_in_reverse_mode():
    data = jo.Data.from_arrays([1.0], [0.4])
    third = lambda f: jax.grad(jax.grad(jax.grad(f)))(0.5)  # noqa: E731
    exact = third(lambda k: normal_nll(0.4, 2 * jnp.exp(-k), 0.3))
    close(third(lambda k: jo.nll(Decay(k), data, derivative="tape", **TIGHT)), exact, 1e-7)


@pytest.mark.parametrize("method", [*METHODS[:2], *map(long, METHODS[2:])])
def test_a_state_at_rest_does_not_hide_the_error(method):
    gradient = jax.grad(lambda model: jo.solve(model, [100.0], derivative=method).ys[0])
    try:
        close(gradient(Turnover()), [0.5, -2.5], 1e-5)
    except Exception as error:
        assert method == "backsolve" and "parted from" in str(error)


class Explosive(jo.Model):
    """A long trial step overflows."""

    k: jax.Array = jo.param(1.0)

    def initial(self):
        return jnp.array(3.0)

    def rhs(self, t, y):
        return -self.k * jnp.sinh(y) * jnp.cosh(y)


@pytest.mark.parametrize("method", [*METHODS[:2], *map(long, METHODS[2:-1])])
def test_a_rejected_overflow_leaves_no_nan(method):
    def end(k):
        solution = jo.solve(Explosive(k), [2.0], derivative=method, dt0=2.0, **TIGHT)
        return solution.ys[0], solution.stats["num_rejected_steps"]

    gradient, rejected = jax.grad(end, has_aux=True)(1.0)
    assert rejected > 0
    close(gradient, jax.grad(lambda k: jnp.arctanh(np.tanh(3.0) * jnp.exp(-2 * k)))(1.0), 1e-7)


class Fast(Dosed):
    def events(self):
        return (jo.Dose("depot", 0.0, 10.0),)


@pytest.mark.parametrize("method", ["tape", "adjoint", long("backsolve")])
def test_rates_far_apart(method):
    """The explicit solver takes many times the steps that the tape holds, so this goes through the checkpoints."""
    model, ts = Fast(ka=1000.0, k=0.1, lag=0.0, baseline=0.0), np.array([0.5, 6.0, 48.0])
    data = jo.Data.from_arrays(ts, [3.0, 2.0, 1.0])

    def exact(m):
        amount = 10 * m.fraction * m.ka / (m.ka - m.k) * jnp.exp(-m.k * (ts - m.lag)) + m.baseline * jnp.exp(-m.k * ts)
        return normal_nll(data.dv, amount / m.v, m.sd)

    gradient = functools.partial(jax.grad(jo.nll), model, data, derivative=method, solver="tsit5")
    if method == "backsolve":
        with pytest.raises(Exception, match="parted from"):
            gradient()
        assert np.isnan(gradient(throw=False).k)
    else:
        np.testing.assert_allclose(flat(gradient()), flat(jax.grad(exact)(model)), rtol=1e-5, atol=1e-9)


@pytest.mark.conformance
def test_backsolve_is_right_or_loud_on_almquists_model():
    population, design = models.almquist("M2"), models.almquist_design("M2", 1)
    data, etas = jo.simulate(population, design, 0), 0.9 * np.random.default_rng(0).normal(size=(40, 3))

    def gradients(**options):
        def one(eta):
            model = population.individual(dict(zip(population.omega.names, eta, strict=True)), {})
            return ravel_pytree(jax.grad(jo.nll)(model, data, throw=False, **options))[0]

        return np.asarray(jax.lax.map(one, etas))

    backsolved, exact = gradients(derivative="backsolve"), gradients(derivative="tangent", **TIGHT)
    lost = np.isnan(backsolved).any(axis=1)
    assert 0 < lost.sum() < len(lost)
    assert np.all(np.abs(backsolved - exact)[~lost].max(axis=1) < 1e-4 * np.abs(exact)[~lost].max(axis=1))


class Hill(jo.Model):
    hill: jax.Array = jo.param(0.7)
    rate: jax.Array = jo.param(2.0)

    def initial(self):
        return {"c": 0.0, "effect": 0.0}

    def rhs(self, t, y):
        return {"c": 0.0, "effect": self.rate * y["c"] ** self.hill + jnp.sqrt(self.rate * y["c"])}

    def events(self):
        return (jo.Dose("c", 1.0, 3.0),)

    def observe(self, t, y):
        return jo.Normal(y["effect"] + (self.rate * y["c"]) ** self.hill, 1.0)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_powers_and_roots_of_zero_before_the_first_dose(method):
    def exact(x):
        hill, rate = x
        return normal_nll(9.0, rate * 3**hill + jnp.sqrt(3 * rate) + (3 * rate) ** hill, 1.0)

    data = jo.Data.from_arrays([0.5, 2.0], [0.1, 9.0])
    close(jo.hessian(Hill(), data, derivative=method), jax.hessian(exact)(jnp.array([0.7, 2.0])), 1e-6)


def test_a_derivative_that_does_not_exist_is_an_error():
    class Kinked(Decay):
        def observe(self, t, y):
            return jo.Normal(jnp.arccos(y - 1), self.sd)

    with pytest.raises(jo.SolveError, match="derivative is not"):
        jax.grad(jo.nll)(Kinked(), jo.Data.from_arrays([0.0], [1.0]))


@pytest.mark.parametrize("method", [long("tangent"), "tape"])
def test_smooth_where_absorption_equals_elimination(method):
    def exact(x):  # a series in the difference of the rates
        model = UNRAVEL(x)
        since, gap = np.array([1.0, 4.0]) - model.lag, model.ka - model.k
        amount = (
            10
            * model.fraction
            * model.ka
            * since
            * (1 - gap * since / 2 + (gap * since) ** 2 / 6)
            * jnp.exp(-model.k * since)
        )
        return normal_nll(
            np.array([1.0, 2.0]),
            (amount + model.baseline * jnp.exp(-model.k * (since + model.lag))) / model.v,
            model.sd,
        )

    model, data = Fast(ka=0.3), jo.Data.from_arrays([1.0, 4.0], [1.0, 2.0])
    value, gradient = jax.value_and_grad(jo.nll)(model, data, derivative=method, **TIGHT)
    close(value, exact(flat(model)), 1e-9)
    close(gradient, jax.grad(exact)(flat(model)), 1e-8)
    close(jo.hessian(model, data, derivative=method, **TIGHT), jax.hessian(exact)(flat(model)), 1e-8)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_memory_does_not_grow_with_max_steps(method):
    def largest_array(max_steps):
        program = jax.make_jaxpr(lambda m: jo.hessian(m, DATA, derivative=method, max_steps=max_steps))(Decay())

        def sizes(jaxpr):
            for equation in jaxpr.eqns:
                yield from (getattr(variable.aval, "size", 0) for variable in equation.outvars)
                for inner in jax.extend.core.jaxprs_in_params(equation.params):
                    yield from sizes(inner)

        return max(sizes(program.jaxpr))

    assert largest_array(10**4) == largest_array(10**8)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("tangent", {"solver": "dopri8"}),
        (
            "tape",
            {"solver": diffrax.Dopri5(), "controller": diffrax.PIDController(1e-9, 1e-11, pcoeff=0.3, icoeff=0.3)},
        ),
        long("tape", {"solver": diffrax.Kvaerno5()}),
        ("adjoint", {"solver": diffrax.Bosh3()}),
        long("forward", {"solver": diffrax.Kvaerno3()}),
        ("reverse", {"controller": diffrax.ConstantStepSize(), "dt0": 0.05}),
        ("tangent", {"solver": diffrax.Heun(), "controller": diffrax.ConstantStepSize(), "dt0": 1e-3}),
    ],
)
def test_diffrax_solvers_and_controllers(method, options):
    close(jax.grad(jo.nll)(Dosed(), DATA, derivative=method, **options), jax.grad(dosed_nll)(POINT), 1e-5)


def test_derivatives_by_times_and_events():
    def end(ts, t0, amount):
        return jo.solve(Decay(), ts, t0=t0, events=[jo.Dose(0, 0.5, amount)], derivative="tape", **TIGHT).ys

    def exact(ts, t0, amount):
        return 2 * jnp.exp(-0.5 * (ts - t0)) + jnp.where(ts > 0.5, amount * jnp.exp(-0.5 * (ts - 0.5)), 0.0)

    arguments = jnp.array([0.0, 1.0, 1.0]), 0.0, 3.0
    close(jax.jacrev(end, (0, 1, 2))(*arguments), jax.jacrev(exact, (0, 1, 2))(*arguments), 1e-8)
    by_times = jax.grad(lambda ts: jo.nll(Decay(), jo.Data.from_arrays(ts, [1.0, 1.0, 2.0])))(arguments[0])
    close(
        by_times, jax.grad(lambda ts: normal_nll(np.array([1.0, 1.0, 2.0]), exact(ts, 0, 0), 0.3))(arguments[0]), 1e-6
    )


def test_sensitivities_to_second_order():
    result = jo.sensitivities(Dosed(), TS, order=2, **TIGHT)
    names, exact = jo.parameter_names(Dosed()), lambda x: UNRAVEL(x).exact(TS)
    close(np.stack([result.outputs[name] for name in names], -1), jax.jacfwd(exact)(POINT), 1e-8)
    second = np.array([[result.outputs2[a, b] for a in names] for b in names])
    close(second.T, jax.hessian(exact)(POINT), 1e-8)
    close(result.ys["v"]["central"] + 1, np.ones(len(TS)), 1e-14)
    linear = jo.sensitivities(models.Linear(), [2.0])
    close(linear.ys["rates"][0], np.diag(2 * np.exp([-0.6, -1.8])), 1e-6)


def test_gradient_check_finds_a_wrong_rule():
    class Wrong(Decay):
        def initial(self):
            return self.start + jax.lax.stop_gradient(self.start)

    report = jo.check_gradient(Wrong(), DATA)
    assert report.ok.to_dict() == {"k": True, "start": False, "sd": True}
    assert report.relative_error["start"] == pytest.approx(0.5, abs=1e-5)


def test_a_neural_right_hand_side_trains_in_a_jitted_loop():
    import optax

    class Neural(jo.Model):
        net: eqx.nn.MLP

        def initial(self):
            return jnp.array([2.0])

        def rhs(self, t, y):
            return self.net(y)

        def observe(self, t, y):
            return jo.Normal(y[0], 0.1)

    ts, optimiser = np.linspace(0.3, 4, 12), optax.adam(0.03)
    data = jo.Data.from_arrays(ts, 2 / (1 + ts))
    model = Neural(eqx.nn.MLP(1, 1, 12, 1, jnp.tanh, key=jax.random.key(0)))

    @eqx.filter_jit
    def step(model, state):
        updates, state = optimiser.update(eqx.filter_grad(jo.nll)(model, data), state)
        return eqx.apply_updates(model, updates), state

    state = optimiser.init(eqx.filter(model, eqx.is_array))
    for _ in range(1500):
        model, state = step(model, state)
    np.testing.assert_allclose(jo.predict(model, data), 2 / (1 + ts), atol=0.03)
