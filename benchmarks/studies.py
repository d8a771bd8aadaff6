"""A covariate search beside a single fit, both in new processes, and simulations of ever more subjects."""

import json
import sys
import tempfile
import time

import jax
import numpy as np

import jaxode as jo

from .harness import QUICK, in_process, report

CONTINUOUS, BINARY = ["WT", "CRCL", "AGE", "ALB", "ALT", "BILI", "HT"], ["SEX", "SMOKER", "FED"]


class Saturable(jo.models.OneCompartmentOral):
    km: jax.Array = jo.param(5.0, lower=0)

    def rhs(self, t, y):
        concentration, absorbed = y["central"] / self.v, self.ka * y["depot"]
        return {"depot": -absorbed, "central": absorbed - self.cl * concentration / (1 + concentration / self.km)}


MODELS = {"linear": jo.models.OneCompartmentOral, "saturable": Saturable}


def population(name):
    return jo.vary(MODELS[name](additive=0.1), ka=0.2, cl=0.1, v=0.05)


def write_study(name, path):
    """120 subjects with 8 samples each. Three of the 20 candidates are true."""
    random = np.random.default_rng(0)
    covariates = {each: random.lognormal(4, 0.25, 120) for each in CONTINUOUS}
    covariates |= {each: random.integers(2, size=120) for each in BINARY}
    design = jo.study(jo.Dose("depot", 0, 320), [0.5, 1, 2, 4, 8, 12, 18, 24], covariates=covariates)
    truth = population(name)
    for parameter, covariate, value in [("cl", "CRCL", 0.8), ("cl", "SMOKER", 0.4), ("v", "WT", 1.0)]:
        truth = jo.add_effect(truth, design, parameter, covariate, value=value)
    jo.simulate(truth, design, 0).to_frame().to_csv(path, index=False)


def search(name, path):
    data, began = jo.read_data(path), time.perf_counter()
    fit = jo.fit(population(name), data, progress=False)
    fitted = time.perf_counter()
    final, steps = fit.stepwise(dict.fromkeys(["cl", "v"], CONTINUOUS + BINARY), progress=False)
    found = [label for label in final.table.index if "~" in label]
    times = {"fit s": fitted - began, "search s": time.perf_counter() - fitted}
    return times | {"ratio": times["search s"] / times["fit s"], "fits": len(steps), "found": " ".join(found)}


def simulation(name, subjects):
    """30 doses and 10 samples each. The first of two runs also compiles."""
    regimen = jo.Dose("depot", 0, 100, interval=12, additional=29)

    def timed():
        began = time.perf_counter()
        design = jo.study(regimen, [1, 2, 4, 12, 120, 240, 349, 350, 352, 360], subjects=int(subjects))
        cohort = jo.Cohort(population(name), design, key=0, progress=False)
        tables = cohort.observations(), cohort.parameters()
        simulated = time.perf_counter()
        tables += (cohort.exposure(348, 360),)
        assert all(np.isfinite(table.to_numpy(float)).all() for table in tables)
        return simulated - began, time.perf_counter() - simulated

    first, (seconds, exposure) = timed(), timed()
    return {
        "compile s": sum(first) - seconds - exposure,
        "s": seconds,
        "ms per subject": 1e3 * seconds / int(subjects),
        "exposure s": exposure,
    }


def measured(*arguments):
    output, _, memory = in_process(["-m", "benchmarks.studies", *arguments])
    return json.loads(output) | {"MB": memory}


def main():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in MODELS:
            in_process(["-m", "benchmarks.studies", "write_study", name, f"{folder}/{name}.csv"])
            rows.append({"model": name} | measured("search", name, f"{folder}/{name}.csv"))
    report("stepwise", "A search over 20 candidates, after one fit in a new process", rows)
    sizes = (1000,) if QUICK else (1000, 3000, 10_000)
    rows = [{"model": name, "subjects": size} | measured("simulation", name, size) for name in MODELS for size in sizes]
    report("simulation", "Observations and parameters, then exposure, under 30 doses", rows)


if __name__ == "__main__":
    parts = {"write_study": write_study, "search": search, "simulation": simulation}
    if sys.argv[1:] and sys.argv[1] in parts:
        print(json.dumps(parts[sys.argv[1]](*sys.argv[2:])))
    else:
        main()
