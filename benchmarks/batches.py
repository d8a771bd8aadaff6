"""The gradient and a Hessian-vector product of 1,000 subjects' likelihood, against plain diffrax.

The subjects follow Almquist's saturable model, each with known factors on four of its five parameters. diffrax
runs them side by side under `vmap`, and one by one under `lax.map`. The truth is from SciPy.
"""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxode as jo

from .harness import QUICK, Contender, race, report

SUBJECTS, TS = 200 if QUICK else 1000, np.arange(10.0, 61, 5)
POINT, DIRECTION = np.log([0.5, 4.0, 0.01, 0.3, 0.1]), np.array([0.3, -1.0, 0.5, 0.8, -0.6])
CHECKPOINTS = 128  # most subjects take fewer steps, so the reverse mode repeats none of theirs
RANDOM = np.random.default_rng(0)
SHIFTS = 0.707 * RANDOM.normal(size=(SUBJECTS, 5)) * [1, 1, 1, 1, 0]
RATE = 0.67


def change(y, p):
    vmax, km, cld, v1, v2 = p
    exchange = cld * (y[0] / v1 - y[1] / v2)
    return -exchange - vmax * y[0] / (km * v1 + y[0]), exchange


class Saturable(jo.Model):
    p: jax.Array = jo.param()

    def initial(self):
        return {"central": 0.0, "peripheral": 0.0}

    def rhs(self, t, y):
        return dict(zip(y, change(list(y.values()), self.p), strict=True))

    def observe(self, t, y):
        return jo.Normal(y["central"] / self.p[3], 1.0)


class Infused(Saturable):
    def events(self):
        return (jo.Dose("central", 0.0, RATE * 30, duration=30.0),)


class Shifted(jo.Population):
    logs: jax.Array = jo.param()
    model: type = eqx.field(static=True, default=Infused)

    def individual(self, eta, cov):
        return self.model(jnp.exp(self.logs + jnp.stack([cov[f"SHIFT{i}"] for i in range(5)])))


class Study:
    """One infusion over the first 30 minutes, or three of 10 minutes at times of each subject's `own`."""

    def __init__(self, own=False):
        self.own, self.model = own, Saturable if own else Infused
        self.starts = np.random.default_rng(1).uniform(0, 10, (SUBJECTS, 3)) + np.arange(0, 60, 20)
        if not own:
            self.starts = np.zeros((SUBJECTS, 1))
        self.ends = self.starts + (10 if own else 30)
        ids = np.arange(SUBJECTS)
        table = pd.DataFrame({"ID": ids.repeat(len(TS)), "TIME": np.tile(TS, SUBJECTS), "DV": np.nan})
        if own:
            doses = pd.DataFrame({"ID": ids.repeat(3), "TIME": self.starts.ravel(), "AMT": 10 * RATE, "RATE": RATE})
            table = pd.concat([table, doses]).fillna({"AMT": 0, "RATE": 0}).sort_values(["ID", "TIME"])
        table = table.assign(**{f"SHIFT{i}": SHIFTS[table.ID, i] for i in range(5)})
        self.data = jo.simulate(Shifted(POINT + 0.1, self.model), jo.read_data(table), 0)
        self.values = np.reshape(np.ravel(self.data.dv)[np.isin(table.TIME, TS)], (SUBJECTS, -1))

    def by_diffrax(self, x, rtol, adjoint, looped):
        def one(shift, starts, ends, values):
            def rhs(t, y, p):
                running = jnp.any((starts <= t) & (t < ends)) if self.own else t < 30
                return jnp.stack(change(y, p)) + jnp.array([RATE, 0.0]) * running

            p, jumps = jnp.exp(x + shift), jnp.stack([starts, ends], 1).ravel() if self.own else jnp.array([30.0])
            controller = diffrax.PIDController(rtol, rtol, jump_ts=jumps)
            options = {"saveat": diffrax.SaveAt(ts=TS), "stepsize_controller": controller, "adjoint": adjoint}
            term, solver = diffrax.ODETerm(rhs), diffrax.Tsit5()
            ys = diffrax.diffeqsolve(term, solver, 0.0, 60.0, None, jnp.zeros(2), p, throw=False, **options).ys
            return 0.5 * jnp.sum((ys[:, 0] / p[3] - values) ** 2)

        columns = SHIFTS, self.starts, self.ends, self.values
        return jnp.sum(jax.lax.map(lambda row: one(*row), columns) if looped else jax.vmap(one)(*columns))

    def true_gradient(self, x):
        """By complex steps through one system of all subjects and directions, each from stop to stop of its own."""
        p = np.exp(x + 1e-20j * np.eye(5)[:, None] + SHIFTS).T
        stops = np.hstack([np.tile(TS, (SUBJECTS, 1)), self.starts, self.ends])
        order = np.argsort(stops, axis=1)
        stops = np.take_along_axis(stops, order, axis=1).T[..., None]
        y, total = np.zeros(2 * p[0].size, complex), 0.0
        for start, end, which in zip([0 * stops[0], *stops], stops, order.T, strict=False):
            rate = RATE * np.any((self.starts <= start) & (start < self.ends), axis=1, keepdims=True)

            def rhs(_, y, rate=rate, length=end - start):
                central, peripheral = change(y.reshape(2, *p[0].shape), p)
                return np.ravel([length * (central + rate), length * peripheral])

            y = solve_ivp(rhs, (0, 1), y, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
            observed = self.values[np.arange(SUBJECTS), np.minimum(which, len(TS) - 1), None]
            total += 0.5 * np.sum((y.reshape(2, *p[0].shape)[0] / p[3] - observed)[which < len(TS)] ** 2, axis=0)
        return 1e20 * total.imag

    def races(self, peers, **options):
        """The rows of both derivatives. `peers` names diffrax's ways through the subjects."""

        def nll(x, rtol):
            return jo.nll(Shifted(x, self.model), self.data, rtol=rtol, atol=rtol, **options)

        def hvp(x, rtol):
            return jo.hvp(Shifted(x, self.model), self.data, DIRECTION, rtol=rtol, atol=rtol, **options)

        gradients, products = {"jaxode": jax.grad(nll)}, {"jaxode": hvp}
        for label in peers:
            value = functools.partial(self.by_diffrax, looped=label == "lax.map")
            forward = jax.jacfwd(functools.partial(value, adjoint=diffrax.ForwardMode()))
            reverse = jax.grad(functools.partial(value, adjoint=diffrax.RecursiveCheckpointAdjoint(CHECKPOINTS)))
            gradients |= {f"diffrax, {label}, forward": forward, f"diffrax, {label}, reverse": reverse}
            products[f"diffrax, {label}, forward over forward"] = functools.partial(along_direction, forward)
        above, below = (self.true_gradient(POINT + step * DIRECTION) for step in (1e-4, -1e-4))
        truths, rows = {"gradient": self.true_gradient(POINT), "product": (above - below) / 2e-4}, []
        for name, functions in [("gradient", gradients), ("product", products)]:
            contenders = {by: Contender.jitted(function, jnp.asarray(POINT)) for by, function in functions.items()}
            rows += [{"of": name, **row} for row in race(contenders, truths[name], 1e-6, 1e-4)]
        return rows


def along_direction(gradient, x, rtol):
    return jax.jvp(lambda x: gradient(x, rtol), (x,), (DIRECTION,))[1]


if __name__ == "__main__":
    report("batches", f"Derivatives for {SUBJECTS:,} subjects, error 1e-6", Study().races(["vmap", "lax.map"]))
