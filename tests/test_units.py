"""Nothing depends on the units of the states or of time, and step control sees what only a derivative depends on."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import ALL_METHODS, Decay, close, long
from scipy.special import erf, gammainc

import jaxode as jo


class Binding(jo.Model):
    kon: jax.Array = jo.param()
    total: jax.Array = jo.param()
    koff: jax.Array = jo.param()

    def initial(self):
        return 0.0

    def rhs(self, t, c):
        return self.kon * (self.total - c) ** 2 - self.koff * c

    def exact(self, t):
        middle = self.total + self.koff / (2 * self.kon)
        half = jnp.sqrt(middle**2 - self.total**2)
        decay = jnp.exp(-2 * self.kon * half * t)
        return self.total**2 * (1 - decay) / (middle + half - (middle - half) * decay)


@pytest.mark.parametrize("method", ALL_METHODS[:-1])
def test_units_change_neither_the_answer_nor_the_steps(method):
    def end(model, t):
        solution = jo.solve(model, t[None], derivative=method, solver="tsit5")
        return solution.ys[0], solution.stats["num_steps"]

    program, counts = jax.jit(jax.value_and_grad(end, has_aux=True)), []
    for amount, time in [(1.0, 1.0), (1e-11, 1.0), (1e12, 1e-9), (1e-23, 1e9)]:
        model, t = Binding(1e-2 / amount / time, amount, 1e-3 / time), jnp.asarray(600.0 * time)
        (value, steps), gradient = program(model, t)
        exact = jax.value_and_grad(lambda model, t=t: model.exact(t))(model)
        np.testing.assert_allclose(jax.tree.leaves((value, gradient)), jax.tree.leaves(exact), rtol=1e-5)
        counts.append(int(steps))
    assert max(counts) <= min(counts) + 1


def test_an_explicit_atol_keeps_its_meaning():
    solve = jax.jit(lambda atol: jo.solve(Decay(1.0, 1e-6), [20.0], solver="tsit5", rtol=1e-10, atol=atol))
    loose, tight = solve(1e-8), solve(1e-25)
    assert loose.stats["num_steps"] < tight.stats["num_steps"] / 5
    assert tight.ys[0] == pytest.approx(1e-6 * np.exp(-20), rel=1e-8, abs=0)


class Chain(jo.Model):
    """Twelve transit compartments in units of their own, beside a large constant."""

    k: jax.Array = jo.param(1.0)
    unit: jax.Array = jo.param(1.0)

    def initial(self):
        return {"large": 1e6, "depot": 1.0, "chain": jnp.zeros(12)}

    def rhs(self, t, y):
        inflow = jnp.append(self.unit * y["depot"], y["chain"][:-1])
        return {"large": 0.0, "depot": -self.k * y["depot"], "chain": self.k * (inflow - y["chain"])}


def test_states_that_start_from_zero_reach_their_own_accuracy():
    end = jax.jit(lambda unit: jo.solve(Chain(1.0, unit), [0.5], solver="tsit5").ys["chain"][0])
    orders = np.arange(1, 13)
    for unit in (1.0, 1e-15, 1e15):
        np.testing.assert_allclose(end(unit), unit * (gammainc(orders, 0.5) - gammainc(orders + 1, 0.5)), rtol=1e-5)


@pytest.mark.parametrize("solver", ["tsit5", "rodas5p"])
def test_a_state_that_is_only_rounding_does_not_stall_the_solve(solver):
    class Balance(jo.Model):
        k: jax.Array = jo.param(0.5)

        def initial(self):
            return {"a": 0.3, "b": 0.9, "gap": 0.0}

        def rhs(self, t, y):
            return {"a": -self.k * y["a"], "b": -self.k * y["b"], "gap": y["a"] - y["b"] / 3}

    solution = jo.solve(Balance(), [10.0], solver=solver)
    assert abs(solution.ys["gap"][0]) < 1e-14 and solution.stats["num_steps"] < 500


@pytest.mark.parametrize("solver", ["tsit5", long("rodas5p")])
def test_a_state_that_regrows_from_far_below_its_peak(solver):
    class TimeKill(jo.Model):
        kill: jax.Array = jo.param()

        def initial(self):
            return {"drug": 1.0, "cells": 1e9}

        def rhs(self, t, y):
            return {"drug": -0.05 * y["drug"], "cells": (1 - self.kill * y["drug"]) * y["cells"]}

    end = jax.jit(jax.value_and_grad(lambda kill, t: jo.solve(TimeKill(kill), t[None], solver=solver).ys["cells"][0]))
    for kill in (2.5, 3.0, 3.5, 4.0, 6.0, 12.0):
        exposure = 20 * (1 - np.exp(-kill))
        close(end(kill, jnp.asarray(20 * kill)), 1e9 * np.exp(kill * (20 - exposure)) * np.array([1, -exposure]), 1e-4)


class Epidemic(jo.Model):
    day: jax.Array = jo.param(1.0)
    people: jax.Array = jo.param(1.0)

    def initial(self):
        return {"S": (1 - 1e-9) * self.people, "I": 1e-9 * self.people}

    def rhs(self, t, y):
        new = 0.3 / self.day * y["S"] * y["I"] / self.people
        return {"S": -new, "I": new - 0.1 / self.day * y["I"]}


def test_a_steady_state_in_any_units():
    """The final size solves S = exp(-3 (1 - S))."""
    final = jax.jit(lambda day, people: jo.steady_state(Epidemic(day, people))["S"] / people)
    for day, people in [(1.0, 1.0), (86400.0, 1.0), (1e-12, 1e9), (1e18, 1e-12)]:
        assert final(day, people) == pytest.approx(0.0595202093, rel=1e-6)


class Slow(jo.Model):
    """A slow approach beside a fast one, or from the start at rest."""

    k: jax.Array = jo.param()
    goal: jax.Array = jo.param()
    fast: jax.Array = jo.param(1.0)

    def initial(self):
        return jnp.array([0.5, 0.0])

    def rhs(self, t, y):
        return jnp.array([self.k * (self.goal - y[0]), self.fast * (y[0] - y[1])])


def test_a_slow_process_is_not_taken_for_rest():
    rest = jax.jit(jax.value_and_grad(lambda goal, k: jo.steady_state(Slow(k, goal))[1]))
    for goal, k in [(1.0, 1e-10), (1.0, 1e-20), (0.5, 1e-7), (0.5, 1e9)]:
        close(rest(goal, k), [goal, 1.0], 1e-6)


@pytest.mark.conformance
def test_rest_waits_for_an_input_that_is_still_to_come():
    class Late(Decay):
        def rhs(self, t, y):
            return self.k * (self.start - y) + jnp.where(t > 1e7, 1.0, 0.0) + 1 + jnp.tanh(t - 1e3)

    assert jo.steady_state(Late()) == pytest.approx(2 + 3 / 0.5, rel=1e-6)


@pytest.mark.conformance
def test_a_constant_infusion_at_steady_state_in_any_unit_of_time():
    def level(k):
        dose = jo.Dose(0, 0.0, 0.0, rate=1.0, steady_state=1)
        return jo.solve(Decay(k, 0.0), [0.0], events=[dose], solver="tsit5").ys[0]

    program = jax.jit(jax.value_and_grad(level))
    for k in (1e-12, 1.0, 1e9):
        np.testing.assert_allclose(program(k), [1 / k, -1 / k**2], rtol=1e-5)


class Forced(jo.Model):
    a: jax.Array = jo.param(0.0)
    base: jax.Array = jo.param(1.0)
    gain: jax.Array = jo.param(1.0)

    def initial(self):
        return self.base

    def rhs(self, t, y):
        return 0.1 * (self.base - y) + self.gain * self.a * jnp.sin(5 * t)


FORCED = (0.1 * np.sin(100) - 5 * np.cos(100) + 5 * np.exp(-2)) / 25.01


@pytest.mark.parametrize("method", ALL_METHODS)
def test_forcing_that_hardly_moves_the_state(method):
    slope = jax.jit(
        jax.grad(lambda a, base: jo.solve(Forced(a, base), [20.0], solver="tsit5", derivative=method).ys[0])
    )
    for a, base in [(0.0, 1.0), (1e-6, 1.0), (1e-8, 1.0), (0.0, 1e6), (0.0, 1e8), (0.0, 0.0)]:
        assert slope(a, base) == pytest.approx(FORCED, rel=1e-5)


def test_forcing_that_only_a_second_derivative_shows():
    mixed = jo.sensitivities(Forced(gain=0.0), [20.0], order=2, solver="tsit5").ys2["a", "gain"][0]
    assert mixed == pytest.approx(FORCED, rel=1e-5)


def test_a_transient_and_a_saturation_that_only_a_derivative_shows():
    class Hidden(Forced):
        def initial(self):
            return {"clock": 0.0, "rest": self.base, "sum": self.base}

        def rhs(self, t, y):
            return {"clock": 1.0, "rest": 3 * (self.base - y["rest"]) + self.a, "sum": self.a / (0.1 + y["clock"])}

    slopes = jax.jacfwd(lambda a: jo.solve(Hidden(a, 1e6), [1.0, 30.0], solver="tsit5").ys)(1e-12)
    close(slopes["rest"], (1 - np.exp([-3.0, -90.0])) / 3, 1e-5)
    close(slopes["sum"], np.log([11.0, 301.0]), 1e-5)


class Meal(jo.Model):
    at: jax.Array = jo.param()
    width: jax.Array = jo.param()

    def initial(self):
        return 0.0

    def rhs(self, t, y):
        return jnp.exp(-(((t - self.at) / self.width) ** 2)) - 0.05 * y

    def exact(self, t):
        shift = 0.05 * self.width / 2
        area = np.sqrt(np.pi) * self.width * (1 + erf(self.at / self.width + shift)) / 2
        return float(area * np.exp(-0.05 * (t - self.at) + shift**2))


@pytest.mark.parametrize(
    "options", [{}, long({"solver": "rodas5p"}), long({"derivative": "forward"}), long({"solver": "dopri8"})]
)
def test_no_pulse_is_missed(options):
    end = jax.jit(lambda model: jo.solve(model, [24.0], **({"solver": "tsit5"} | options)).ys[0])
    meals = [Meal(at, width) for at in np.linspace(2, 22, 41) for width in (0.25, 0.03)]
    for meal in [*meals, Meal(0.05, 1e-3), Meal(3e-3, 1e-4)]:
        assert end(meal) == pytest.approx(meal.exact(24.0), rel=1e-5)


def test_a_short_input_soon_after_a_dose():
    end = jax.jit(lambda meal: jo.solve(meal, [24.0], events=[jo.Dose(0, 12.0, 0.0)], solver="tsit5").ys[0])
    for meal in (Meal(12.05, 1e-3), Meal(12.003, 1e-4)):
        assert end(meal) == pytest.approx(meal.exact(24.0), rel=1e-5)


@pytest.mark.parametrize(
    "options", [{}, long({"derivative": "forward"}), long({"controller": diffrax.PIDController(1e-8, 1e-14)})]
)
def test_max_step_finds_a_shorter_input(options):
    meal = Meal(17.3, 1e-3)
    solution = jo.solve(meal, [24.0], max_step=2e-3, solver="tsit5", **options)
    assert solution.ys[0] == pytest.approx(meal.exact(24.0), rel=1e-5) and solution.stats["num_steps"] >= 12_000


@pytest.mark.parametrize("value", [0.0, -1.0, np.nan, [1.0, 2.0]])
def test_max_step_is_checked(value):
    with pytest.raises(ValueError, match="`max_step` must be one positive number"):
        jo.solve(Decay(), [1.0], max_step=value)


class Tumour(jo.Model):
    def initial(self):
        return {"T": 1e7, "M": 0.45}

    def rhs(self, t, y):
        return {"T": 0.4 * y["T"] * (1 - y["T"] / 1e14), "M": 0.5 - y["M"] - 3e-9 * y["T"] * y["M"]}


def test_a_large_slow_state_hides_no_stiff_one():
    solution = jo.solve(Tumour(), [100.0])
    assert solution.ys["M"][0] == pytest.approx(0.5 / (1 + 3e5), rel=1e-6) and solution.stats["num_steps"] < 3000


@pytest.mark.parametrize("method", ["auto", long("forward"), long("reverse")])
def test_auto_succeeds_wherever_the_stiff_solver_does(method):
    """The budget is spent before the test for stiffness has seen enough steps."""

    class Follower(Decay):
        def rhs(self, t, y):
            return 1e9 * (self.start + self.k * t - y)

    def end(k):
        return jo.solve(Follower(k), [1.0], max_steps=14, rtol=1e-4, derivative=method).ys[0]

    close(jax.jit(jax.value_and_grad(end))(0.5), [2.5, 1.0], 1e-6)
    assert end(0.5) == pytest.approx(2.5)
