"""Figures 1 to 5 of Melicher et al. (2017), at the paper's tolerances: its linear model, then its HIV model."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxode as jo

from .gradients import hiv, linear
from .harness import QUICK, differenced, error, fastest, figure, report

OPTIONS = {"rtol": 1e-10, "atol": 1e-14, "solver": "tsit5"}


def closed_forms(model, data):
    """The linear model's gradient and Hessian."""
    ts, values = np.asarray(data.time)[:, None], np.asarray(data.dv)
    states = np.exp(ts * np.asarray(model.rates)[None])
    return np.sum(ts * states * (states - values), 0), np.diag(np.sum(ts**2 * states * (2 * states - values), 0))


def gradients(model, data):
    unravel = ravel_pytree(model)[1]

    def value(x, derivative="auto"):
        return jo.nll(unravel(x), data, derivative=derivative, **OPTIONS)

    exact = {by: jax.grad(functools.partial(value, derivative=by)) for by in ("sensitivity", "adjoint", "tape")}
    return exact | {"differences": differenced(value, 1e-5)}


def hessians(model, data):
    unravel = ravel_pytree(model)[1]

    def by(scheme, derivative):
        return lambda x: jo.hessian(unravel(x), data, scheme=scheme, derivative=derivative, **OPTIONS)

    return {
        "second-order adjoint": by("adjoint", "adjoint"),
        "differences of adjoints": by("differences", "adjoint"),
        "forward over tape": by("tape", "tape"),
    }


def experiment(name, title, axis, problems, methods, order=None):
    """Errors are from the closed form of the given `order`, or else from the first method, for relative changes."""
    rows = []
    for size, (model, data) in problems.items():
        point = ravel_pytree(model)[0]
        calls = {by: functools.partial(jax.jit(function), point) for by, function in methods(model, data).items()}
        results, ms = {by: call() for by, call in calls.items()}, fastest(calls, 0.2)
        truth = closed_forms(model, data)[order - 1] if order else next(iter(results.values()))
        scale = point if truth.ndim == 1 else jnp.outer(point, point)
        for by, result in results.items():
            rows.append({axis: size, "by": by, "ms": ms[by], "error": error(result * scale, truth * scale) or np.nan})
    report(name, title, rows)
    figure(name, rows, axis, ["ms", "error"])


if __name__ == "__main__":
    counts = (2, 122) if QUICK else (2, 11, 122)
    sized = {size: linear(size) for size in ((2, 122) if QUICK else (2, 12, 52, 122))}
    experiment("melicher_1", "Linear model: gradient", "parameters", sized, gradients, 1)
    sampled = {count: linear(50, count) for count in counts}
    experiment("melicher_2", "Linear model with 50 parameters: gradient", "observations", sampled, gradients, 1)
    sized = {size: linear(size) for size in (2, 12, 52)}
    experiment("melicher_3", "Linear model: Hessian", "parameters", sized, hessians, 2)
    sampled = {count: hiv(count) for count in counts}
    experiment("melicher_4", "HIV model: gradient", "observations", sampled, gradients)
    experiment("melicher_5", "HIV model: Hessian", "observations", sampled, hessians)
