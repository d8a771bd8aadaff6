"""Tables 1 to 3 and Figure 2 of Rackauckas et al. (2018): four models by every method, at one tolerance."""

import functools
import time

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxode as jo
from jaxode import models

from .harness import QUICK, compiled, differenced, error, fastest, figure, report

METHODS = ["tangent", "sensitivity", "forward", "tape", "adjoint", "reverse", "backsolve", "differences"]

# The model, its times, its solver, and where the paper starts the estimation.
MODELS = {
    "Lotka-Volterra": (models.LotkaVolterra(), np.linspace(0.1, 10, 100), "tsit5", lambda p: 0.8 * p),
    "Brusselator": (models.Brusselator(5), np.linspace(0.5, 10, 20), "rodas5p", lambda p: 0.9 * p),
    "POLLU": (models.POLLU(), np.linspace(6, 60, 10), "rodas5p", lambda p: 0.9 * p),
    "PKPD": (models.PKPD(), np.linspace(0, 100, 41), "tsit5", lambda p: 0.95 * p + 0.001),
}


def objective(model, ts, solver, method):
    """The misfit to the model's own solution, and its gradient, by parameters in units of their true values."""
    (truth, unravel), options = ravel_pytree(model), {"solver": solver, "throw": False}
    data = jo.Data.from_arrays(ts, jo.solve(model, ts, rtol=1e-10, atol=1e-12, **options).outputs)
    scale = np.where(truth == 0, 1.0, truth)

    def value(x, rtol, derivative="auto"):
        nll = jo.nll(unravel(x * scale), data, derivative=derivative, rtol=rtol, atol=1e-2 * rtol, **options)
        return nll - 0.5 * np.log(2 * np.pi) * data.dv.size

    def by_differences(x, rtol):
        return value(x, rtol), differenced(lambda x: value(x, rtol), 1e-4)(x)

    both = jax.value_and_grad(functools.partial(value, derivative=method))
    return by_differences if method == "differences" else both, truth, scale


def estimation(program, start):
    """SciPy's BFGS, until the misfit has fallen by a factor of 10,000, or for 10 seconds."""
    began, first = time.perf_counter(), float(program(start, 1e-7)[0])

    def stop(intermediate_result):
        if intermediate_result.fun < 1e-4 or time.perf_counter() - began > 10:
            raise StopIteration

    def relative(x):
        return tuple(np.asarray(part) / first for part in program(x, 1e-7))

    first_step = 0.05 / np.linalg.norm(relative(start)[1])
    options = {"gtol": 0, "hess_inv0": first_step * np.eye(len(start))}
    result = optimize.minimize(relative, start, jac=True, method="BFGS", callback=stop, options=options)
    return {"fit s": time.perf_counter() - began, "evaluations": result.nfev, "misfit left": float(result.fun)}


def tables():
    rows = []
    for name, (model, ts, solver, start_of) in MODELS.items():
        reference = None
        for method in METHODS[::3] if QUICK else METHODS:
            function, truth, scale = objective(model, ts, solver, method)
            start = np.asarray(start_of(truth) / scale)
            program, seconds = compiled(function, start, 1e-7)
            reference = program(start, 1e-10)[1] if reference is None else reference
            row = {
                "model": name,
                "by": method,
                "compile s": seconds,
                "error": error(program(start, 1e-7)[1], reference),
            }
            if np.isfinite(row["error"]):  # `backsolve` says so when it has lost the state
                row["ms"] = fastest({"": lambda program=program, start=start: program(start, 1e-7)[1]}, 0.2)[""]
                row |= estimation(program, start)
            rows.append(row)
    report("rackauckas", "Gradient and estimation by each method, at rtol 1e-7", rows)


def scaling():
    rows = []
    for n in (2, 4) if QUICK else (2, 4, 8):
        for method in ("tangent", "tape", "adjoint"):
            function, truth, _ = objective(models.Brusselator(n), np.linspace(0.5, 10, 20), "rodas5p", method)
            start = np.full(len(truth), 0.9)
            program = compiled(function, start, 1e-6)[0]
            ms = fastest({"": lambda program=program, start=start: program(start, 1e-6)[1]}, 0.2)[""]
            rows.append({"parameters": 4 * n**2, "by": method, "ms": ms})
    report("rackauckas_scaling", "Brusselator gradient by the size of the grid, at rtol 1e-6", rows)
    figure("rackauckas_scaling", rows, "parameters", ["ms"], log_x=True)


if __name__ == "__main__":
    tables()
    scaling()
