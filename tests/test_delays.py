"""Delay models against the method of steps."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import TIGHT, close
from test_events import jets

import jaxode as jo


class Lagging(jo.DelayModel):
    tau: jax.Array = jo.param(1.0)
    level: jax.Array = jo.param(1.0)

    def history(self, t):
        return self.level

    def delays(self, t, y):
        return (self.tau,)

    def rhs(self, t, y, past):
        return -past[0]

    def observe(self, t, y):
        return jo.Normal(y, 0.1)


def response(t, tau):
    """The solution from a unit jump at time zero, with nothing before it."""
    return sum(jnp.where(t >= k * tau, (-1) ** k * (t - k * tau) ** k / math.factorial(k), 0.0) for k in range(12))


TS = np.array([0.4, 1.0, 1.7, 2.5, 4.3])


@pytest.mark.conformance
def test_value_and_derivatives_by_the_delay_the_history_and_a_dose():
    def solved(x):
        return jo.solve(Lagging(x[0], x[1]), TS, events=[jo.Dose(0, x[2], x[3])], solver="tsit5", **TIGHT).ys

    def exact(x):
        return x[1] * response(TS + x[0], x[0]) + x[3] * response(TS - x[2], x[0])

    ours = jets(solved)
    for x in (jnp.array([0.9, 1.3, 0.55, 2.0]), jnp.array([0.9, 1.3, 0.0, 0.0])):
        for result, expected, tolerance in zip(ours(x), jets(exact)(x), (1e-9, 1e-8, 1e-6), strict=True):
            close(result, expected, tolerance)


@pytest.mark.conformance
def test_records_on_the_breaks():
    def solved(tau):
        return jo.solve(Lagging(tau), [1.0, 2.0, 3.0, 3.5], solver="tsit5").ys

    close(
        jax.jvp(solved, (1.0,), (1.0,)),
        jax.jvp(lambda tau: response(np.array([1, 2, 3, 3.5]) + tau, tau), (1.0,), (1.0,)),
        1e-6,
    )


class Chasing(jo.DelayModel):
    """With the history `y = t`, the first delay reads the time `-y`, so `y' = a + c y`."""

    a: jax.Array = jo.param(1.0)
    c: jax.Array = jo.param(0.5)

    def history(self, t):
        return {"y": t, "z": 0.0 * t}

    def initial(self):
        return {"y": 1.0, "z": 0.0}

    def delays(self, t, y):
        return t + y["y"], 1 / y["y"]

    def rhs(self, t, y, past):
        return {"y": self.a - self.c * past[0]["y"], "z": jnp.where(past[1]["y"] > 0.5, 1.0, 0.0)}


@pytest.mark.conformance
def test_state_dependent_delays():
    """`z` counts the time since `t - 1 / y` passed zero."""

    def y_of(x, t):
        return (1 + x[0] / x[1]) * jnp.exp(x[1] * t) - x[0] / x[1]

    def exact(x):
        t = 0.5
        for _ in range(12):
            value, slope = jax.value_and_grad(lambda t: t * y_of(x, t) - 1)(t)
            t -= value / slope
        return jnp.stack([y_of(x, 1.5), 1.5 - t])

    def solved(x, derivative="auto"):
        ys = jo.solve(Chasing(*x), [1.5], solver="tsit5", derivative=derivative, **TIGHT).ys
        return jnp.concatenate([ys["y"], ys["z"]])

    x = jnp.array([1.0, 0.5])
    close(jets(solved)(x), jets(exact)(x), 1e-7)
    close(jax.jacrev(solved)(x, "tape"), jax.jacrev(exact)(x), 1e-7)


def weighted(x, **options):
    solution = jo.solve(Lagging(x[0], x[1]), TS, events=[jo.Dose(0, x[2], x[3])], **TIGHT, **options)
    return jnp.sum(np.cos(TS) * solution.ys)


def weighted_exact(x):
    return jnp.sum(np.cos(TS) * (x[1] * response(TS + x[0], x[0]) + x[3] * response(TS - x[2], x[0])))


X = np.array([0.9, 1.3, 0.55, 2.0])


def test_the_tape_also_where_the_history_holds_only_part_of_the_solve():
    gradient = jax.jit(lambda step: jax.grad(weighted)(X, derivative="tape", solver="tsit5", max_step=step))
    for step in (1.0, 4e-4):  # the second takes over 10,000 steps
        close(gradient(step), jax.grad(weighted_exact)(X), 1e-8)


@pytest.mark.conformance
@pytest.mark.parametrize(
    "options",
    [
        {"derivative": "adjoint", "solver": "rodas5p"},
        {"derivative": "reverse", "solver": "dopri8"},
        {"derivative": "tape", "solver": "tsit5", "batching": "vmap"},
    ],
    ids=str,
)
def test_reverse_methods_in_a_batch(options):
    points = np.stack([X, [0.45, 0.3, 1.55, -1.0]])
    gradients = jax.vmap(jax.grad(lambda x: weighted(x, **options)))(points)
    close(gradients, jax.vmap(jax.grad(weighted_exact))(points), 1e-7)


@pytest.mark.conformance
def test_second_derivatives_over_the_tape():
    close(jax.hessian(weighted)(X, derivative="tape", solver="tsit5"), jax.hessian(weighted_exact)(X), 1e-6)


class Lengthened(Lagging):
    """Its delay is a state, which an event can set."""

    def history(self, t):
        return {"y": self.level, "delay": 0.3}

    def delays(self, t, y):
        return (y["delay"],)

    def rhs(self, t, y, past):
        return {"y": -past[0]["y"], "delay": 0.0}

    def observe(self, t, y):
        return y["y"]


@pytest.mark.conformance
@pytest.mark.parametrize("derivative", ["tangent", "tape"])
def test_a_delay_that_jumps(derivative):
    """`y' = -1` until 0.3, then `t - 1.3` until the jump at 0.5, then -1 until `tau`, then `t - tau - 1`."""

    def solved(tau):
        events = [jo.Event("delay", 0.5, tau, "replace")]
        return jo.solve(Lengthened(), [1.2], events=events, derivative=derivative, solver="tsit5").outputs[0]

    close(jax.value_and_grad(solved)(1.0), (1 - 1.2 + 0.02 + 0.02, -0.2), 1e-7)


def test_a_delay_is_estimated():
    ts = np.linspace(0.25, 5, 20)
    fit = jo.fit(Lagging(0.7, 1.2), jo.Data.from_arrays(ts, response(ts + 1.1, 1.1)), progress=False)
    close(fit.table.estimate.to_numpy(), [1.1, 1.0], 1e-4)


@pytest.mark.conformance
def test_what_cannot_serve_says_what_can():
    with pytest.raises(ValueError, match='Use "tangent" or "tape"'):
        jo.solve(Lagging(), TS, derivative="backsolve")
    with pytest.raises(jo.SolveError, match="delay is not positive"):
        jo.solve(Lagging(-1.0), TS)
