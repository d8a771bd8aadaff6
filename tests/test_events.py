"""Events, switches and triggers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import ALL_METHODS, METHODS, TIGHT, Decay, close, differences, long

import jaxode as jo
from jaxode import models


def jets(function):
    """The value, the Jacobian in reverse mode and the Hessian, from one program."""

    def first(x):
        value, pullback = jax.vjp(function, x)
        jacobian = jax.vmap(pullback)(jnp.eye(value.size))[0]
        return jacobian, (value, jacobian)

    return jax.jit(lambda x: (lambda hessian, rest: (*rest, hessian))(*jax.jacfwd(first, has_aux=True)(x)))


@pytest.mark.parametrize("method", ALL_METHODS)
def test_kascheks_example(method):
    effect = jets(
        lambda x: (
            jo.solve(
                models.KaschekPKPD(*x), [15.0, 30.0], derivative=method, solver="tsit5", rtol=1e-11, atol=1e-13
            ).outputs
        )
    )
    value, first, second = effect(jnp.array([10.0, 10.0, 200.0]))
    published = [  # from the closed form
        [7.17902913077, 0.763268945406, 0.374313184674, -0.0187156592337, 0.230910283489, 0.00326649462480],
        [8.05906609896, -0.372850777856, -0.216967311463, -0.0186458150323, -0.00271984973370, -0.00156187545349],
    ]
    np.testing.assert_allclose(np.column_stack([value, first, second[:, 0, :2]]), published, rtol=1e-6)


@pytest.mark.parametrize("method", [METHODS[0], *map(long, METHODS[1:])])
def test_rackauckass_table_4(method):
    def end(x):
        ys = jo.solve(models.Switching(*x), [1.0], derivative=method, solver="tsit5").ys
        return jnp.concatenate([ys["x"], ys["y"]])

    value, first, second = jets(end)(jnp.array([2.0, 1.0]))
    close(value, [-1.0, 0.5], 1e-9)
    close(first, [[-1.0, 0.0], [-0.25, 0.5]], 1e-9)
    close(second[1], [[0.25, -0.25], [-0.25, 0.0]], 1e-9)


A, B = np.array([[-0.7, 0.2], [0.5, -0.3]]), np.array([0.4, -0.1])


class Pair(jo.Model):
    power: jax.Array = jo.param(1.0)

    def initial(self):
        return jnp.array([1.0, 2.0])

    def rhs(self, t, y):
        return A @ y**self.power + B


@pytest.mark.parametrize("kind", ["replace", "add", "multiply"])
def test_jumps_of_the_sensitivities(kind):
    @jax.jit
    def states(x, power, ts):
        return jo.solve(Pair(power), ts, events=[jo.Event(0, x[0], x[1], kind)], solver="tsit5", **TIGHT).ys

    x, slopes = jnp.array([1.0, 1.7]), jax.jit(jax.jacfwd(states))
    before = states(x, 1.0, jnp.array([1 - 1e-13]))[0]
    f = (A @ before + B)[0] * np.array([1, 0])
    tables = {  # Kaschek and Fidler, Tables I-III: by the time, and by the value
        "replace": (A[:, 0] * (before[0] - 1.7) - f, [1, 0]),
        "add": (-A[:, 0] * 1.7, [1, 0]),
        "multiply": ((1 - 1.7) * (A[:, 0] * before[0] - f), [before[0], 0]),
    }
    by_time, by_value = slopes(x, 1.0, jnp.array([1 + 1e-13]))[0].T
    close(by_time, tables[kind][0], 1e-8)
    close(by_value, np.array(tables[kind][1], float), 1e-8)
    close(slopes(x, 2.0, jnp.array([2.0])), differences(lambda x: states(x, 2.0, jnp.array([2.0])), x), 1e-7)


class Ramp(jo.Model):
    tau: jax.Array = jo.param(1.0)

    def initial(self):
        return jnp.array(0.0)

    def rhs(self, t, y):
        return jnp.where(t < self.tau, 1.0, 0.0)

    def events(self):
        return (jo.Switch(self.tau),)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_switch_has_a_derivative_also_on_a_record(method):
    slope = jax.jit(
        jax.value_and_grad(lambda tau: jo.solve(Ramp(tau), [0.0, 1.0, 2.0], derivative=method, solver="tsit5").ys[2])
    )
    for tau in (0.0, 0.6, 1.0):
        close(slope(tau), [tau, 1.0], 1e-12)
    assert slope(-1.0) == (0, 0)


def test_two_switches_at_one_time_have_no_derivative():
    def end(tau):
        return jo.solve(Ramp(tau), [2.0], events=[jo.Switch(1.0)], solver="tsit5").ys[0]

    assert end(1.0) == pytest.approx(1.0)
    with pytest.raises(Exception, match="Two switches"):
        jax.jit(jax.value_and_grad(end))(1.0)


@pytest.mark.parametrize("method", ["tangent", "tape"])
def test_simultaneous_events_apply_in_order(method):
    def both(x):
        events = [jo.Event(0, 1.0, x[0], "multiply"), jo.Event(0, 1.0, x[1])]
        options = {"derivative": method, "solver": "tsit5", **TIGHT}
        return jnp.concatenate([jo.solve(Decay(), [1.0], events=each, **options).ys for each in (events, events[::-1])])

    y = 2 * np.exp(-0.5)
    close(jax.jacrev(both)(jnp.array([2.0, 3.0])), [[y, 1], [y + 3, 2]], 1e-9)


class Clock(jo.Model):
    speed: jax.Array = jo.param(1.0)

    def initial(self):
        return {"x": 0.0, "log": 0.0}

    def rhs(self, t, y):
        return {"x": self.speed, "log": 0.0}


def note(digit):
    return lambda t, y: {"log": 10 * y["log"] + digit}


def test_of_two_roots_in_one_step_the_earlier_fires_first():
    triggers = [jo.Trigger(lambda t, y: y["x"] - 0.501, note(2)), jo.Trigger(lambda t, y: y["x"] - 0.5, note(1))]
    for events in (triggers, triggers[::-1]):
        assert jo.solve(Clock(), [10.0], events=events, dt0=10.0).ys["log"][0] == 12


def test_roots_are_not_stepped_over():
    events = [jo.Trigger(lambda t, y: jnp.sin(20 * y["x"]) - 0.9, lambda t, y: {"log": y["log"] + 1}, direction=1)]
    assert jo.solve(Clock(), [20 * np.pi], events=events).ys["log"][0] == 200


def test_a_root_on_a_dose_fires_once():
    @jax.jit
    def firings(time, amount):
        events = [jo.Trigger(lambda t, y: y["x"] - 1.0, note(1)), jo.Dose("x", time, amount)]
        return jo.solve(Clock(), [1.0, 1.2], events=events, solver="tsit5").ys["log"][-1]

    assert [firings(1 + shift, amount) for shift in (-1e-12, 0, 1e-12) for amount in (0.0, 0.5, -0.5)] == [1] * 9


class Refilled(Decay):
    """Decays to `threshold` and is put back to `start`."""

    threshold: jax.Array = jo.param(1.0)

    def events(self):
        return (
            jo.Trigger(lambda t, y: y - self.threshold, lambda t, y: self.start * y / self.threshold, direction=-1),
        )


def refilled(x, end=3.0):
    k, start, threshold = x
    period = jnp.log(start / threshold) / k
    return (start * jnp.exp(-k * (end - jnp.floor(end / period) * period)))[None]


@pytest.mark.parametrize("method", [METHODS[0], *map(long, METHODS[1:])])
def test_resets_at_a_threshold_under_vmap(method):
    """The members fire zero, one and three times."""
    points = jnp.array([[0.1, 2.0, 1.0], [0.3, 2.0, 1.0], [0.8, 2.0, 1.0]])
    options = {"derivative": method, "solver": "tsit5", "batching": "vmap", **TIGHT}
    solved = lambda x: jo.solve(Refilled(x[0], x[1], 1.0, x[2]), [3.0], **options).ys  # noqa: E731
    for ours, exact in zip(jax.vmap(jets(solved))(points), jax.vmap(jets(refilled))(points), strict=True):
        close(ours, exact, 1e-7)


@pytest.mark.conformance
def test_the_second_order_adjoint_through_a_trigger():
    def exact(x):
        return 0.5 * jnp.sum((refilled(x[np.array([0, 1, 3])]) - 1.0) ** 2) / x[2] ** 2 + jnp.log(x[2])

    hessian = jo.hessian(Refilled(0.8), jo.Data.from_arrays([3.0], [1.0]), scheme="adjoint", solver="tsit5", **TIGHT)
    close(hessian, jax.hessian(exact)(jnp.array([0.8, 2.0, 0.3, 1.0])), 1e-7)


def test_a_trigger_given_to_solve_may_close_over_a_parameter():
    def end(x):
        events = [jo.Trigger(lambda t, y: y - x[2], lambda t, y: x[1])]
        return jo.solve(Decay(x[0], x[1]), [3.0], events=events, solver="rodas5p", **TIGHT).ys[0]

    x = jnp.array([0.8, 2.0, 1.0])
    close(jax.jit(jax.grad(end))(x), jax.jacfwd(refilled)(x), 1e-7)


class Wave(jo.Model):
    """`x = sin(w t)`. The times of its upward and downward crossings of `level` are summed."""

    w: jax.Array = jo.param(1.0)
    level: jax.Array = jo.param(0.5)

    def initial(self):
        return {"x": 0.0, "up": 0.0, "down": 0.0}

    def rhs(self, t, y):
        return {"x": self.w * jnp.cos(self.w * t), "up": 0.0, "down": 0.0}

    def events(self):
        def adding(name):
            return lambda t, y: {name: y[name] + t}

        return [
            jo.Trigger(lambda t, y: y["x"] - self.level, adding(name), direction=d)
            for name, d in [("up", 1), ("down", -1)]
        ]


class AlgebraicWave(Wave):
    def rhs(self, t, y):
        return {"x": y["x"] - jnp.sin(self.w * t), "up": 0.0, "down": 0.0}

    def mass(self):
        return jnp.diag(jnp.array([0.0, 1.0, 1.0]))


@pytest.mark.parametrize(
    ("model", "method"), [(Wave, "tangent"), long(AlgebraicWave, "tangent"), long(AlgebraicWave, "tape")]
)
def test_upward_and_downward_crossings(model, method):
    def sums(x):
        ys = jo.solve(model(*x), [8.0], derivative=method, rtol=1e-9, atol=1e-11).ys
        return jnp.concatenate([ys["up"], ys["down"]])

    def exact(x):
        return jnp.stack([2 * jnp.arcsin(x[1]) + 2 * np.pi, np.pi - jnp.arcsin(x[1])]) / x[0]

    x = jnp.array([1.0, 0.5])
    close(jax.jit(lambda x: (sums(x), jax.jacrev(sums)(x)))(x), (exact(x), jax.jacrev(exact)(x)), 1e-6)


class Ball(jo.Model):
    def initial(self):
        return {"height": 1.0, "speed": 0.0}

    def rhs(self, t, y):
        return {"height": y["speed"], "speed": -2.0}

    def events(self):
        return (jo.Trigger(lambda t, y: y["height"], lambda t, y: {"speed": -0.5 * y["speed"]}),)


def test_endless_firing_ends_with_a_status():
    """It lands at 1, 2, 2.5 and so on, and would be at rest at 3."""
    solve = functools.partial(jo.solve, Ball(), throw=False)
    close(solve([1.5, 2.25, 2.625]).ys["height"], [0.25, 0.0625, 0.015625], 1e-7)
    assert solve([1.5, 2.25, 4.0]).status == jo.Status.MAX_FIRINGS
