"""How cost grows: with doses, with the rows of a file, and with subjects."""

import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxode as jo
from jaxode import models

from .harness import QUICK, compiled, fastest, in_process, report


def doses():
    model, rows = models.OneCompartmentOral(), []
    for count in (1, 10, 100, 1000):
        times = np.append(0.0, 12 * (count - 1) + np.array([1.0, 4.0, 12.0]))
        data = jo.read_data({"TIME": times, "AMT": [100, 0, 0, 0], "ADDL": count - 1, "II": 12, "DV": 2.0})
        program, seconds = compiled(jax.grad(jo.nll), model, data)
        ms = fastest({"": lambda program=program, data=data: program(model, data).cl}, 0.3)[""]
        lines = len(jax.jit(jax.grad(jo.nll)).lower(model, data).as_text().splitlines())
        rows.append({"doses": count, "program lines": lines, "compile s": seconds, "ms": ms, "ms per dose": ms / count})
    report("doses", "Gradient by the number of doses", rows)


def reading():
    rows, random = [], np.random.default_rng(0)
    for count in (100_000, 1_000_000):
        number = np.arange(count)
        columns = {"ID": number // 20, "TIME": number % 20 * 1.5, "AMT": 100 * (number % 20 == 0)}
        columns |= {"DV": random.lognormal(size=count).round(4), "WT": 50 + number // 20 % 41}
        with tempfile.TemporaryDirectory() as folder:
            pd.DataFrame(columns).to_csv(Path(folder) / "records.csv", index=False)
            began = time.perf_counter()
            jo.read_data(Path(folder) / "records.csv")
            rows.append({"rows": count, "s": time.perf_counter() - began})
    report("reading", "Reading a CSV file", rows)


def study(subjects):
    """An oral dose and 8 samples each."""
    times = np.array([0, 0.5, 1, 2, 4, 8, 12, 18, 24])
    columns = {"ID": np.arange(subjects).repeat(9), "TIME": np.tile(times, subjects)}
    design = jo.read_data(columns | {"AMT": 320 * (columns["TIME"] == 0), "DV": np.nan})
    data = jo.simulate(jo.vary(models.OneCompartmentOral(), ka=0.3, cl=0.1, v=0.05), design, 0)
    return jo.vary(models.OneCompartmentOral(cl=3.5, ka=1.3), ka=0.2, cl=0.2, v=0.1), data


def ms_per_evaluation(population, data, **options):
    stats = jo.fit(population, data, max_iterations=4, covariance=None, progress=False, **options).stats
    return 1e3 * stats["search_seconds"] / (stats["evaluations"] - 1)


def subjects():
    rows = []
    for count in (1000, 10_000):
        output, _, memory = in_process(["-m", "benchmarks.sizes", count])
        rows.append({"subjects": count, "ms per evaluation": float(output), "MB": memory})
        rows[-1]["ratio"] = float(output) / rows[0]["ms per evaluation"]
    report("subjects", "FOCEI objective and gradient by the number of subjects", rows)


if __name__ == "__main__":
    if sys.argv[-1].isdigit():
        problem = study(int(sys.argv[-1]))
        print(min(ms_per_evaluation(*problem) for _ in range(2)))
    else:
        QUICK or subjects()
        doses()
        reading()
