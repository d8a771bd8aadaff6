"""Figures 2 and 3 of Almquist et al. (2015): what exact gradients gain over finite differences, in precision and time.

The schemes are timed on the same points, the first eight of jaxode's own fit. F-F has central differences in the
inner and the outer problem, S-F in the outer alone, S-S in neither, and S-S-eta adds the warm start of eq. 48.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxode as jo
from jaxode import models
from jaxode._estimation.fitting.setup import fitted_objective

from .harness import QUICK, differenced, error, figure, report

TS = np.arange(10.0, 61, 5)


def baseline(coordinates, data, interaction, jacobian_of):
    """FOCE or FOCEI by the optimiser's coordinates, with Fisher scoring on the Jacobians that `jacobian_of` gives."""
    values = jnp.reshape(data.dv, (len(data.ids), -1))

    def subject(population, observed):
        names, precision = population.omega.names, jnp.linalg.inv(population.omega.matrix)

        def moments(eta):
            model = population.individual(dict(zip(names, eta, strict=True)), {})
            ys = jo.solve(model, TS, throw=False).ys
            parts = model.observe(TS, ys)
            parts = list(parts.values()) if isinstance(parts, dict) else [parts]
            return jnp.stack([jnp.stack([part.mean, part.sd**2 + 0 * TS]) for part in parts], -1).reshape(2, -1)

        typical = moments(jnp.zeros(len(names)))[1]

        def expansion(eta):
            (mean, variance), (slopes, spreads) = moments(eta), jacobian_of(moments)(eta)
            variance, spreads = (variance, spreads) if interaction else (typical, 0 * spreads)
            z, relative = (observed - mean) / variance, spreads / variance[:, None]
            value = 0.5 * (jnp.sum((observed - mean) * z + jnp.log(2 * np.pi * variance)) + eta @ precision @ eta)
            gradient = precision @ eta - z @ slopes + 0.5 * (1 - z**2 * variance) @ relative
            return value, gradient, precision + slopes.T @ (slopes / variance[:, None]) + 0.5 * relative.T @ relative

        def iterate(state):
            eta, best, step, _, _, count = state
            value, gradient, curvature = expansion(eta + step)
            newton = -jnp.linalg.solve(curvature, gradient)
            moved = eta + step, value, newton / jnp.maximum(1, jnp.max(jnp.abs(newton))), curvature, -newton @ gradient
            stayed = eta, best, step / 3, state[3], jnp.where(jnp.max(jnp.abs(step)) < 1e-7, 0.0, state[4])
            return *jax.tree.map(lambda a, b: jnp.where(value <= best + 1e-7, a, b), moved, stayed), count + 1

        start = jnp.zeros(len(names)), jnp.inf, jnp.zeros(len(names)), precision, jnp.inf, 0
        _, value, _, curvature, *_ = jax.lax.while_loop(lambda s: (s[4] > 1e-10) & (s[5] < 100), iterate, start)
        return value + 0.5 * (jnp.linalg.slogdet(curvature)[1] - jnp.linalg.slogdet(precision)[1])

    def objective(x):
        population = coordinates.target(coordinates.transform(x))
        return jnp.sum(jax.lax.map(lambda observed: subject(population, observed), values))

    return jax.jit(objective)


def central(objective, x, step=1e-3):
    return np.array([objective(x + move) - objective(x - move) for move in step * np.eye(len(x))]) / (2 * step)


def precision_by_step(objective, x, exact):
    rows = []
    for step in 10.0 ** -np.arange(1, 9):
        forward = np.array([objective(x + move) - objective(x) for move in step * np.eye(len(x))]) / step
        for name, gradient in [("forward", forward), ("central", central(objective, x, step))]:
            rows.append({"step": step, "by": name, "error": error(gradient, exact)})
    report("almquist_2", "M1: the error of differences of the objective, from the exact gradient", rows)
    figure("almquist_2", rows, "step", ["error"], log_x=True)


def times(variant):
    method, data = "focei" if variant == "M4" else "foce", models.almquist_design(variant)
    data = jo.simulate(models.almquist(variant), data, 0)
    fit = jo.fit(models.almquist(variant, start=True), data, method=method, covariance=None, progress=False)
    exact, values = fitted_objective(fit), fit.table.estimate.to_numpy()
    coordinates, path, exact.modes = exact.coordinates, [], None
    for row in fit.history.iloc[:8, 2:].to_numpy():
        path.append(coordinates.encode(np.where(coordinates.free, row[np.cumsum(coordinates.free) - 1], values)))
    inner = {"F-F": lambda f: differenced(f, 1e-4, relative=False), "S-F": jax.jacfwd}
    baselines = {name: baseline(coordinates, data, variant == "M4", jacobian) for name, jacobian in inner.items()}
    schemes = {name: lambda x, function=function: central(function, x) for name, function in baselines.items()}
    schemes |= {"S-S": lambda x: exact.branch()(x).gradient}
    warm = exact.branch()
    schemes |= {"S-S-eta": lambda x: warm(x).gradient}
    truth, rows = schemes["S-S"](path[0]), []
    if variant == "M1":
        precision_by_step(baselines["F-F"], path[0], truth)
    for name, gradient in schemes.items():
        found, began = error(gradient(path[0]), truth), time.perf_counter()
        for x in path[1:]:
            gradient(x)
        ms = 1e3 * (time.perf_counter() - began) / (len(path) - 1)
        rows.append({"model": variant, "by": name, "ms per gradient": ms, "error": found})
        rows[-1]["% of F-F"] = 100 * ms / rows[0]["ms per gradient"]
    return rows


if __name__ == "__main__":
    rows = [row for variant in (["M1"] if QUICK else ["M1", "M2", "M3", "M4"]) for row in times(variant)]
    report("almquist_3", "The time of an outer gradient", rows)
    figure("almquist_3", rows, "model", ["% of F-F"])
