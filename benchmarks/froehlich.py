"""Figures 1 and 2 of the supplement to Fröhlich et al. (2017).

The first has the Brusselator on an 8 by 8 grid in place of the paper's models B2 and B4.
"""

import time

import jax
import numpy as np

import jaxode as jo
from jaxode import models

from .harness import QUICK, RESULTS, SHARED, compiled, fastest, figure, needs, report


def time_points():
    model, rows = models.Brusselator(8), []
    for count in (10, 100) if QUICK else (10, 100, 1000):
        data = jo.Data.from_arrays(np.linspace(10 / count, 10, count), np.ones((count, 2, 8, 8)))
        for method in ("adjoint", "tape"):
            options = {"derivative": method, "solver": "rodas5p", "rtol": 1e-6, "atol": 1e-6}
            program = compiled(jax.grad(lambda m, d=data, options=options: jo.nll(m, d, **options)), model)[0]
            ms = fastest({"": lambda program=program: program(model).a}, 0.2)[""]
            rows.append({"time points": count, "by": method, "ms": ms})
    report("froehlich_1", "Brusselator gradient (128 states) by the number of time points", rows)
    figure("froehlich_1", rows, "time points", ["ms"], log_x=True)


def spectrum():
    problem = jo.read_petab(needs(SHARED / "reference" / "petab-problems" / "Chen_MSB2009" / "Chen_MSB2009.yaml"))
    began = time.perf_counter()
    information = jo.fisher(problem.model, problem.data, rtol=1e-3, atol=1e-6)
    values = np.asarray(information.relative().eigenvalues)
    resolved = values > len(values) * np.finfo(float).eps * values[0]
    row = {"parameters": len(values), "eigenvalues above rounding": int(resolved.sum())}
    row |= {"decades that they span": np.log10(values[0] / values[resolved][-1]), "s": time.perf_counter() - began}
    report("froehlich_2", "The Fisher spectrum of the ErbB network", [row])
    jo.plot.spectrum(information).savefig(RESULTS / "froehlich_2.png", dpi=120)


if __name__ == "__main__":
    time_points()
    QUICK or spectrum()
