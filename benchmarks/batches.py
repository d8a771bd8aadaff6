"""The gradient and a Hessian-vector product of 1,000 subjects' likelihood, against plain diffrax under `vmap`.

The subjects follow Almquist's saturable model, each with known factors on four of its five parameters.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxode as jo

from .harness import QUICK, Contender, race, report

SUBJECTS, TS = 200 if QUICK else 1000, np.arange(10.0, 61, 5)
POINT, DIRECTION = np.log([0.5, 4.0, 0.01, 0.3, 0.1]), np.array([0.3, -1.0, 0.5, 0.8, -0.6])
RANDOM = np.random.default_rng(0)
SHIFTS = 0.707 * RANDOM.normal(size=(SUBJECTS, 5)) * [1, 1, 1, 1, 0]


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

    def events(self):
        return (jo.Dose("central", 0.0, 0.67 * 30, duration=30.0),)

    def observe(self, t, y):
        return jo.Normal(y["central"] / self.p[3], 1.0)


class Shifted(jo.Population):
    logs: jax.Array = jo.param()

    def individual(self, eta, cov):
        return Saturable(jnp.exp(self.logs + jnp.stack([cov[f"SHIFT{i}"] for i in range(5)])))


def by_diffrax(x, rtol, values, adjoint):
    def one(shift, values):
        p = jnp.exp(x + shift)
        term = diffrax.ODETerm(lambda t, y, p: jnp.stack(change(y, p)) + jnp.array([0.67, 0.0]) * (t < 30))
        controller = diffrax.PIDController(rtol, rtol, jump_ts=jnp.array([30.0]))
        options = {"saveat": diffrax.SaveAt(ts=TS), "stepsize_controller": controller, "adjoint": adjoint}
        ys = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 60.0, None, jnp.zeros(2), p, throw=False, **options).ys
        return 0.5 * jnp.sum((ys[:, 0] / p[3] - values) ** 2)

    return jnp.sum(jax.vmap(one)(SHIFTS, values))


def main():
    columns = {f"SHIFT{i}": SHIFTS[:, i].repeat(len(TS)) for i in range(5)}
    design = {"ID": np.arange(SUBJECTS).repeat(len(TS)), "TIME": np.tile(TS, SUBJECTS), "DV": np.nan}
    data = jo.simulate(Shifted(POINT + 0.1), jo.read_data(design | columns), 0)
    values = np.reshape(data.dv, (SUBJECTS, -1))
    forward = jax.jacfwd(lambda x, rtol: by_diffrax(x, rtol, values, diffrax.ForwardMode()))
    reverse = jax.grad(lambda x, rtol: by_diffrax(x, rtol, values, diffrax.RecursiveCheckpointAdjoint()))
    gradients = {
        "jaxode": jax.grad(lambda x, rtol: jo.nll(Shifted(x), data, rtol=rtol, atol=rtol)),
        "diffrax, forward": forward,
        "diffrax, reverse": reverse,
    }
    products = {
        "jaxode": lambda x, rtol: jo.hvp(Shifted(x), data, DIRECTION, rtol=rtol, atol=rtol),
        "diffrax, forward over forward": lambda x, rtol: jax.jvp(lambda x: forward(x, rtol), (x,), (DIRECTION,))[1],
    }
    rows = []
    for name, functions in [("gradient", gradients), ("product", products)]:
        contenders = {by: Contender.jitted(function, jnp.asarray(POINT)) for by, function in functions.items()}
        truth = list(contenders.values())[1].at(1e-12)()
        rows += [{"of": name, **row} for row in race(contenders, truth, 1e-6, 1e-4)]
    report("batches", f"Derivatives for {SUBJECTS:,} subjects, error 1e-6", rows)


if __name__ == "__main__":
    main()
