"""Jumps and kinks that nobody declared, roots that coincide, and code that the analysis must not misread."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import libsbml
import numpy as np
import pytest
from jax import lax
from problems import METHODS, Decay, close, long
from scipy.integrate import solve_ivp
from test_events import jets

import jaxode as jo


class Given(jo.Model):
    """`function(p, t, y)` from `start`."""

    p: jax.Array
    function: object = eqx.field(static=True)
    start: float = eqx.field(static=True, default=0.0)

    def initial(self):
        return self.start

    def rhs(self, t, y):
        return self.function(self.p, t, y)


def agree(function, exact, point, end=2.0, start=0.0, tolerance=1e-6, **options):
    """The value, the gradient and the Hessian at the end, against a closed form."""
    options = {"solver": "tsit5"} | options
    ours = jets(lambda p: jo.solve(Given(p, function, start), [end], **options).ys)(jnp.array(point))
    close(ours, jets(lambda p: exact(p)[None])(jnp.array(point)), tolerance)


@pytest.mark.parametrize("method", ["tape", *map(long, ["tangent", *METHODS[2:]])])
def test_a_threshold_of_the_state(method):
    def exact(p):
        return p[0] + 3 * (2 - p[0] / p[1])

    agree(lambda p, t, y: jnp.where(y < p[0], p[1], 3.0), exact, [1.0, 0.8], derivative=method)


def in_a_scan(p, t, y):
    return lax.scan(lambda total, n: (total + (t > n * p[0]), None), 0.0, jnp.arange(1.0, 4))[0]


def in_a_branch(p, t, y):
    return lax.cond(t > p[0], lambda: jnp.where(t > 2 * p[0], 2.0, 1.0), lambda: 0.0)


def steps(p):
    """The integral up to 2 of the number of multiples of p[0] = 0.7 that have passed."""
    return 4 - 3 * p[0]


FORMS = {
    "floor": (lambda p, t, y: jnp.floor(t / p[0]), steps),
    "remainder": (lambda p, t, y: (t - t % p[0]) / p[0], steps),
    "scan": (in_a_scan, steps),
    "cond": (in_a_branch, steps),
    "interp": (
        lambda p, t, y: jnp.interp(t, p[0] * jnp.arange(3.0), jnp.array([0.0, 1.0, 0.0])) * p[0],
        lambda p: p[0] ** 2,
    ),
    "ceil": (lambda p, t, y: jnp.ceil(t / p[0]) - 1, steps),
    "floor_divide": (lambda p, t, y: t // p[0], steps),
    "fmod": (lambda p, t, y: (t + jnp.fmod(-t, p[0])) / p[0], steps),
    "trunc": (lambda p, t, y: -jnp.trunc(-t / p[0]), steps),
    "round": (lambda p, t, y: jnp.round(t / p[0] - 0.5), steps),
    "index": (lambda p, t, y: jnp.arange(5.0)[(t / p[0]).astype(int)], steps),
    "searchsorted": (lambda p, t, y: jnp.searchsorted(p[0] * jnp.arange(1.0, 4), t), steps),
    "argmax": (lambda p, t, y: jnp.argmax(jnp.array([0.0, t - p[0], 2 * t - 3 * p[0]])), steps),
    "sign": (lambda p, t, y: (jnp.sign(t - p[0]) + 1) / 2 + jnp.heaviside(t - 2 * p[0], 0.5), steps),
    "copysign": (lambda p, t, y: 1 + (jnp.copysign(1.0, t - p[0]) + jnp.copysign(1.0, t - 2 * p[0])) / 2, steps),
    "arctan2": (
        lambda p, t, y: jnp.arctan2(jnp.sin(4 * p[0] * t), jnp.cos(4 * p[0] * t)),
        lambda p: (8 * p[0] - 2 * np.pi) ** 2 / (8 * p[0]),
    ),
    "abs": (lambda p, t, y: jnp.abs(t - p[0]), lambda p: (p[0] ** 2 + (2 - p[0]) ** 2) / 2),
    "clip": (lambda p, t, y: jnp.clip(t, p[0], 2 * p[0]), lambda p: 4 * p[0] - 1.5 * p[0] ** 2),
    "max": (lambda p, t, y: jnp.max(jnp.array([p[0], t, 0.0])), lambda p: 2 + p[0] ** 2 / 2),
}


@pytest.mark.parametrize("form", [*list(FORMS)[:1], *map(long, list(FORMS)[1:])])
def test_each_way_to_write_a_jump_or_a_kink(form):
    agree(*FORMS[form], [0.7])


@pytest.mark.conformance
def test_a_kink_has_its_second_derivative():
    """y = t until it reaches the level, and then grows exponentially."""
    agree(lambda p, t, y: 1 + jax.nn.relu(y - p[0]), lambda p: p[0] - 1 + jnp.exp(2 - p[0]), [0.6])


@pytest.mark.conformance
def test_a_held_branch_may_leave_its_domain():
    def function(p, t, y):
        return jnp.maximum(p[0] - t, 0.0) ** 2.5

    agree(function, lambda p: p[0] ** 3.5 / 3.5, [0.7], tolerance=1e-4)


def test_a_switch_so_steep_that_it_overflows():
    def end(middle):
        return jo.solve(Given(middle, lambda p, t, y: 1 / (1 + jnp.exp(-100 * (t - p)))), [20.0], solver="tsit5").ys[0]

    close(jax.value_and_grad(end)(10.0), [10.0, -1.0], 1e-6)


def test_weibull_absorption_after_a_lag():
    def end(p):
        model = Given(p, lambda p, t, y: -p[1] * jnp.maximum(t - p[0], 0.0) ** (p[1] - 1) * y, 1.0)
        return jo.solve(model, [11.5], solver="tsit5").ys[0]

    ours, exact = (jax.jit(jax.value_and_grad(f)) for f in (end, lambda p: jnp.exp(-((11.5 - p[0]) ** p[1]))))
    for shape in (1.01, 1.3, 2.0):
        close(ours(jnp.array([10.0, shape])), exact(jnp.array([10.0, shape])), 1e-5)


@pytest.mark.conformance
def test_a_threshold_far_down_the_tail_and_a_truth_value_as_a_condition():
    def time(level):
        trigger = jo.Trigger(lambda t, y: y < level, lambda t, y: jnp.exp(t - 60), direction=1)
        return 60 + jnp.log(jo.solve(Decay(1.0, 1e20), [60.0], events=[trigger], solver="tsit5").ys[0]) / 2

    close(jax.value_and_grad(time)(1e-5), [np.log(1e25), -1e5], 1e-5)


@pytest.mark.conformance
def test_a_state_that_stops_at_zero():
    end = jax.jit(
        jax.value_and_grad(
            lambda p: jo.solve(Given(p, lambda p, t, y: jnp.where(y > 0, -p * (1 + y), 0.0), 1.0), [0.5, 5.0, 9.0]).ys[
                2
            ]
        )
    )
    np.testing.assert_allclose(end(1.0), 0, atol=1e-6)


def test_a_flag_that_is_set_onto_its_threshold():
    class Flagged(jo.Model):
        def initial(self):
            return {"on": 1.0, "time": 0.0}

        def rhs(self, t, y):
            return {"on": 0.0, "time": jnp.where(y["on"] > 0, 1.0, 0.0)}

    events = [jo.Event("on", np.array([1.0, 2.0]), np.array([0.0, 1.0]), "replace")]
    close(jo.solve(Flagged(), [1.5, 3.0], events=events, solver="tsit5").ys["time"], [1, 2], 1e-12)


@pytest.mark.conformance
def test_a_jump_on_a_record_or_at_a_declared_time_counts_once():
    def end(tau, declared):
        model = Given(tau, lambda tau, t, y: jnp.where(t < tau, 1.0, 0.0))
        return jo.solve(model, [1.0, 2.0], events=[jo.Switch(tau)] * declared, solver="tsit5").ys[1]

    for declared in (0, 1):
        slope = jax.jit(jax.value_and_grad(end), static_argnums=1)
        for tau in (0.6, 1.0, 1 + 1e-9):
            close(slope(tau, declared), [tau, 1.0], 1e-9)


def test_a_state_that_can_neither_cross_nor_leave_is_refused():
    solution = jo.solve(
        Given(1.0, lambda p, t, y: jnp.where(y < p, 1.0, -1.0)), [0.5, 2.0], throw=False, solver="tsit5"
    )
    assert solution.status == jo.Status.SLIDING and solution.ys[0] == pytest.approx(0.5) and np.isnan(solution.ys[1])
    assert "smooth function" in jo.Status.SLIDING.message


def test_what_cannot_be_located_draws_a_warning():
    def looped(p, t, y):
        return lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, jnp.where(t < p, 1.0, 0.0)), (0, 0.0))[1]

    for function, name in [(looped, "while"), (lambda p, t, y: jnp.sort(jnp.array([t, p]))[0], "sort")]:
        with pytest.warns(UserWarning, match=f"`{name}`.*cannot locate"):
            jax.eval_shape(lambda function=function: jo.solve(Given(1.0, function), [2.0], solver="tsit5"))


class Neural(jo.Model):
    net: eqx.nn.MLP

    def initial(self):
        return jnp.ones(4)

    def rhs(self, t, y):
        return self.net(y)


def test_a_relu_network_takes_few_steps():
    net = jax.tree.map(lambda x: 2 * x if eqx.is_array(x) else x, eqx.nn.MLP(4, 4, 64, 2, key=jax.random.key(0)))
    ours, term = jo.solve(Neural(net), [10.0], solver="tsit5"), diffrax.ODETerm(lambda t, y, _: net(y))
    plain = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 10, None, jnp.ones(4), stepsize_controller=diffrax.PIDController(1e-7, 1e-9)
    )
    assert ours.stats["num_steps"] <= 2 * plain.stats["num_steps"]
    close(ours.ys, plain.ys, 1e-4)


class Cells(jo.Model):
    a: jax.Array = jo.param(1.0)
    b: jax.Array = jo.param(1.0)
    c: jax.Array = jo.param(1.0)

    def initial(self):
        return {"u": 0.0, "v": 0.0, "w": 0.0}

    def rhs(self, t, y):
        return {"u": self.a, "v": self.b, "w": jnp.where(t > self.c, y["u"] + y["v"], 0.0)}

    def events(self):
        return [jo.Trigger(lambda t, y, n=n: y[n] - 1, lambda t, y, n=n: {n: 0.0}) for n in "uv"]


@pytest.mark.parametrize("method", [METHODS[0], *map(long, METHODS[1:])])
@pytest.mark.conformance
def test_triggers_at_one_instant_keep_their_own_derivatives(method):
    def end(p):
        ys = jo.solve(Cells(p[0], p[1], 0.0), [1.5], solver="tsit5", derivative=method).ys
        return jnp.concatenate([ys["u"], ys["v"], ys["w"]])

    def exact(p):
        return jnp.append(1.5 * p - 1, jnp.sum(0.5 / p + p * (1.5 - 1 / p) ** 2 / 2))

    ours = jets(end)
    for gap in (0.0, 1e-9, -1e-14):
        close(ours(jnp.array([1, 1 + gap])), jets(exact)(jnp.ones(2)), 1e-6)


@pytest.mark.conformance
def test_switches_at_one_instant_keep_their_own_derivatives():
    def function(p, t, y):
        return (t > p[0]) * t + 2.0 * (t > p[1]) * t**2

    agree(function, lambda p: (4 - p[0] ** 2) / 2 + 2 * (8 - p[1] ** 3) / 3, [1.0, 1.0])


@pytest.mark.conformance
def test_delays_that_are_equal_keep_their_own_derivatives():
    class Two(jo.DelayModel):
        tau: jax.Array

        def history(self, t):
            return jnp.zeros(3)

        def initial(self):
            return jnp.array([1.0, 0.0, 0.0])

        def delays(self, t, y):
            return self.tau

        def rhs(self, t, y, past):
            return jnp.array([0.0, past[0][0], past[1][0] + past[0][1]])

    def exact(tau):
        return jnp.array([1.0, 3 - tau[0], 3 - tau[1] + (3 - 2 * tau[0]) ** 2 / 2])

    close(
        jets(lambda tau: jo.solve(Two(tau), [3.0], solver="tsit5").ys[0])(jnp.ones(2)), jets(exact)(jnp.ones(2)), 1e-6
    )


@pytest.mark.conformance
def test_a_trigger_whose_own_code_jumps():
    """The first fires as the remainder starts again, whatever the width. So does the second, which lands on zero."""

    def end(p):
        triggers = [jo.Trigger(lambda t, y: t % p[0] - p[1], lambda t, y: y + 1, direction=-1)]
        triggers.append(jo.Trigger(lambda t, y: t % p[0], lambda t, y: y + 2))
        return jo.solve(Decay(0.1, 0.0), [60.0], events=triggers, solver="tsit5").ys

    def exact(p):
        return 3 * jnp.sum(jnp.exp(-0.1 * (60 - p[0] * jnp.array([1.0, 2.0]))), keepdims=True)

    close(jets(end)(jnp.array([24.0, 2.0])), jets(exact)(jnp.array([24.0, 2.0])), 1e-6)


class Robertson(jo.Model):
    p: jax.Array

    def initial(self):
        return jnp.array([1.0, 0, 0])

    def rhs(self, t, y):
        a, b, c = 0.04 * self.p[0] * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return jnp.array([c - a, a - b - c, b])

    def events(self):
        return [jo.Trigger(lambda t, y: y[1] - 1e-7 * self.p[1], lambda t, y: y.at[0].add(0.02), direction=-1)]


def robertson_by_scipy(p):
    def rhs(t, y):
        a, b, c = 0.04 * p[0] * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return [c - a, a - b - c, b]

    def low(t, y):
        return y[1] - 1e-7 * p[1]

    low.terminal, low.direction, t, y = True, -1, 0.0, np.array([1.0, 0, 0])
    while True:
        path = solve_ivp(rhs, (0, 1e5 - t), y, "LSODA", events=low, rtol=1e-13, atol=1e-22)
        if not path.status:
            return path.y[0, -1]
        t, y = t + path.t[-1], path.y[:, -1] + [0.02, 0, 0]


@pytest.mark.conformance
@pytest.mark.parametrize("method", ["tangent", "tape"])
def test_a_trigger_on_a_fast_state(method):
    _, gradient, hessian = jets(lambda p: jo.solve(Robertson(p), [1e5], solver="rodas5p", derivative=method).ys[:, 0])(
        jnp.ones(2)
    )
    direction = np.array([1.0, -0.4])
    values = np.array([robertson_by_scipy(1 + n * 2e-3 * direction) for n in range(-2, 3)])
    assert gradient[0] @ direction == pytest.approx(values @ [1, -8, 0, 8, -1] / 12 / 2e-3, rel=1e-5)
    assert direction @ hessian[0] @ direction == pytest.approx(values @ [-1, 16, -30, 16, -1] / 12 / 4e-6, rel=1e-4)


@pytest.mark.conformance
def test_a_trigger_on_a_drug_that_binds_at_once():
    """In the limit, the time from a total to another is the integral of (1 + 1 / (1 + c)**2) / (k c)."""

    class Binding(jo.Model):
        p: jax.Array
        fast: jax.Array

        def initial(self):
            return {"free": 2.0, "bound": 2 / 3, "time": 0.0}

        def rhs(self, t, y):
            net = self.fast * (y["free"] * (1 - y["bound"]) - y["bound"])
            return {"free": -net - self.p[0] * y["free"], "bound": net, "time": 0.0}

        def events(self):
            return [
                jo.Trigger(lambda t, y: y["free"] - self.p[1], lambda t, y: {"time": t, "free": 50.0}, direction=-1)
            ]

    def exact(p):
        antiderivative = lambda c: 2 * jnp.log(c) - jnp.log(1 + c) + 1 / (1 + c)  # noqa: E731
        return ((antiderivative(2.0) - antiderivative(p[1])) / p[0])[None]

    p = jnp.array([0.5, 1.0])
    for fast in (1e7, 1e9):
        close(jets(lambda p, fast=fast: jo.solve(Binding(p, fast), [2.5]).ys["time"])(p), jets(exact)(p), 1e-4)


def test_a_power_of_zero_has_no_derivative_by_its_exponent():
    def function(p, t, y):
        return (p[2] * t) ** p[0] / (p[1] ** p[0] + (p[2] * t) ** p[0])

    slopes = jax.jit(jax.grad(lambda p: jo.solve(Given(p, function), [10.0], solver="tsit5").ys[0]))
    for h, ec50 in [(0.05, 1.0), (0.5, 1.0), (1.0, 1e-8)]:
        np.testing.assert_array_equal(slopes(jnp.array([h, ec50, 0.0]))[:2], 0)
    close(slopes(jnp.array([1.0, 2.0, 0.0])), [0, 0, 25], 1e-9)
    np.testing.assert_array_equal(slopes(jnp.array([1.02, 2.0, 0.0])), 0)


def test_a_gather_with_a_fill_value():
    class Rod(jo.Model):
        def initial(self):
            return jnp.full(20, 300.0)

        def rhs(self, t, y):
            return y.at[np.arange(1, 21)].get(mode="fill", fill_value=273.0) - y

    assert jo.solve(Rod(), [1.0], solver="rodas5p").ys[0, -1] == pytest.approx(273 + 27 * np.exp(-1), rel=1e-7)


def test_complex_numbers_are_refused():
    for call in [
        lambda: jo.solve(Given(1.0, lambda p, t, y: -1j * y), [1.0]),
        lambda: jo.solve(Given(1.0, lambda p, t, y: y.real, 1j), [1.0]),
        lambda: jo.solve(Decay(), [1.0], events=[jo.Dose(0, 0.5, 1j)]),
        lambda: Decay(k=1j),
    ]:
        with pytest.raises(TypeError, match="complex number"):
            call()


def sbml(folder, values, rates, events=()):
    """Parameters, rate rules, and events as `(trigger, variable, value)`, perhaps with a delay."""
    document = libsbml.SBMLDocument(3, 2)
    model, math = document.createModel(), libsbml.parseL3Formula
    for name, value in values.items():
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value)
        parameter.setConstant(name not in {*rates, *(event[1] for event in events)})
    for name, rate in rates.items():
        rule = model.createRateRule()
        rule.setVariable(name), rule.setMath(math(rate))
    for condition, name, value, *delay in events:
        event = model.createEvent()
        trigger, assignment = event.createTrigger(), event.createEventAssignment()
        event.setUseValuesFromTriggerTime(True), trigger.setInitialValue(True), trigger.setPersistent(True)
        trigger.setMath(math(condition)), assignment.setVariable(name), assignment.setMath(math(value))
        for formula in delay:
            event.createDelay().setMath(math(formula))
    libsbml.writeSBMLToFile(document, str(folder / "model.xml"))
    return jo.read_sbml(folder / "model.xml")


def by_name(model, names, end, outputs):
    def solved(p):
        values = jo.solve(model.replace(dict(zip(names, p, strict=True))), [end], solver="tsit5").outputs
        return jnp.concatenate([values[name] for name in outputs])

    return solved


@pytest.mark.conformance
def test_sbml_remainders_and_floors(tmp_path):
    events = [("time % 12 == 0", "n", "n + 1"), ("time % 12 == 3", "m", "m + 1"), ("time % 0.7 == 0", "o", "o + 1")]
    rates = {"x": "floor(time/24) - floor((time - 1)/24)", "z": "ceil(time/24)"}
    outputs = jo.solve(
        sbml(tmp_path, dict.fromkeys("xznmo", 0), rates, events), [12.0, 50.0, 228.0], solver="tsit5"
    ).outputs
    close([outputs[name] for name in "xnmo"], [[1, 3, 10], [1, 4, 19], [1, 4, 19], [17, 71, 325]], 1e-9)
    close(outputs["z"], [12, 78, 1200], 1e-9)


BURST = (1 - np.cos(150 * 0.5)) / 150  # the integral of sin(150 (t - 1800)) over half a unit of time


def test_a_fast_sine_limits_the_steps_only_while_it_is_on():
    """It is resolved there, though its amplitude is zero. Over the whole solve that would take a million steps."""

    def function(p, t, y):
        def sine():
            return jnp.where(t == 1800.25, np.sin(37.5), jnp.sin(150 * (t - 1800)))

        on = (t >= 1800) & (t < 1800.5)
        return jnp.where(on, p[0] * sine(), 0.0) + p[1] * on * sine() + jnp.where(on, p[2], 0.0) * sine()

    gradient = jax.grad(lambda p: jo.solve(Given(p, function, 1.0), [1800.25, 3600], solver="tsit5").ys[1])
    close(gradient(jnp.zeros(3)), [BURST] * 3, 1e-6)


@pytest.mark.conformance
def test_sbml_sines_that_are_switched_off(tmp_path):
    rates = {
        "x": "piecewise(a * sin(150 * (time - 1800)), time >= 1800 && time < 1800.5, 0)",
        "z": "sin(150 * (time - 1000)) * (a * piecewise(0, time < 1000, 1) - a * piecewise(0, time < 1000.5, 1))",
    }
    solved = by_name(sbml(tmp_path, {"x": 1, "z": 1, "a": 0}, rates), "a", 3600.0, "xz")
    close(jax.jit(jax.jacfwd(solved))(jnp.zeros(1)), [[BURST]] * 2, 1e-6)


@pytest.mark.conformance
def test_sbml_derivatives_through_a_periodic_input(tmp_path):
    rates = {"x": "piecewise(1, time - T*floor(time/T) < w, 0) - 0.1*x", "z": "-0.1*z"}
    model = sbml(tmp_path, {"x": 0, "z": 0, "w": 2, "T": 24}, rates, [("time % T < w", "z", "z + 1")])

    def exact(p):
        starts = jnp.exp(-0.1 * (60 - p[1] * jnp.arange(3.0)))
        return jnp.array([10 * jnp.sum(starts) * (jnp.exp(0.1 * p[0]) - 1), jnp.sum(starts[1:])])

    p = jnp.array([2.0, 24.0])
    close(jax.jit(jax.jacfwd(by_name(model, "wT", 60.0, "xz")))(p), jax.jacfwd(exact)(p), 1e-6)


@pytest.mark.conformance
def test_sbml_kinks(tmp_path):
    rates = {"x": "abs(time - a) + max(0, a - time)^2.5", "z": "1 + max(z - a, 0)"}

    def exact(p):
        return jnp.concatenate([(p**2 + (2 - p) ** 2) / 2 + p**3.5 / 3.5, p - 1 + jnp.exp(2 - p)])

    solved = by_name(sbml(tmp_path, {"x": 0, "z": 0, "a": 0.7}, rates), "a", 2.0, "xz")
    close(jets(solved)(jnp.array([0.7])), jets(exact)(jnp.array([0.7])), 1e-4)


@pytest.mark.parametrize("delay", [long(()), long(("0.25",))])
def test_sbml_events_at_one_instant_keep_their_own_derivatives(delay, tmp_path):
    events = [("u >= 1", "u", "0", *delay), ("v >= 1", "v", "0", *delay)]
    solved = by_name(sbml(tmp_path, {"u": 0, "v": 0, "a": 1, "b": 1}, {"u": "a", "v": "b"}, events), "ab", 1.5, "uv")
    close(jax.jit(jax.jacfwd(solved))(jnp.ones(2)), (1.5 - 0.25 * len(delay)) * np.eye(2), 1e-6)


def test_sbml_in_picomolar(tmp_path):
    model = sbml(tmp_path, {"x": 3e-15, "n": 0, "k": 0.5}, {"x": "-k*x"}, [("x < 1e-15", "n", "time")])
    close(by_name(model, "k", 4.0, "n")(jnp.array([0.5])), [2 * np.log(3)], 1e-7)


@pytest.mark.parametrize("power", [0.025, 0.1])
def test_a_small_power_of_a_state_that_starts_at_zero(power):
    class Steep(jo.Model):
        power: jax.Array

        def initial(self):
            return {"x": 0.0, "y": 1.0}

        def rhs(self, t, y):
            return {"x": 1.0, "y": y["x"] ** self.power * y["y"]}

    np.testing.assert_allclose(jo.solve(Steep(power), [1.0]).ys["y"][0], np.exp(1 / (1 + power)), rtol=1e-5)
    # The derivative integrates t^power log t, and has only four digits at the default tolerances.
    value, slope = jax.jvp(
        lambda power: jo.solve(Steep(power), [1.0], rtol=1e-10, atol=1e-12).ys["y"][0], (power,), (1.0,)
    )
    np.testing.assert_allclose([value, -slope * (1 + power) ** 2], np.exp(1 / (1 + power)), rtol=1e-5)
