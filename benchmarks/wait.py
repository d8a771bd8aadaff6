"""The time from the start of a process to its first result, on all cores: of the demo, and against the release."""

import compileall
import sys
import tempfile
from pathlib import Path

from .harness import QUICK, ROOT, SHARED, in_process, needs, report

DEMO = ["-m", "jaxode", "fit", "OneCompartmentOral", "theophylline", "--vary", "ka", "cl", "v", "--quiet"]
ROUNDS = 1 if QUICK else 3


def saturable_fit():
    from .population_fit import fit

    fit()


def boehm_gradient():
    import jaxode as jo

    # isort: split
    import jax

    problem = jo.read_petab(next((SHARED / "reference" / "petab-problems").glob("Boehm*/*.yaml")))
    print(jax.grad(problem.nll)(problem.nominal))


def laplace_with_steady_state_doses():
    import numpy as np

    import jaxode as jo

    rows = {"TIME": [0, 1, 4, 12], "AMT": [100, 0, 0, 0], "SS": [1, 0, 0, 0], "II": [12, 0, 0, 0]}
    noise = np.random.default_rng(0).normal(size=(20, 5))
    values = np.array([np.nan, 3.4, 3.5, 1.6]) * np.exp(0.3 * noise[:, :1] + 0.15 * noise[:, 1:])
    columns = {name: np.tile(row, 20) for name, row in rows.items()}
    data = jo.read_data({"ID": np.arange(20).repeat(4), **columns, "DV": values.ravel()})
    population = jo.vary(jo.models.OneCompartmentOral(additive=0.1), cl=0.1, v=0.1)
    print(jo.fit(population, data, method="laplace", fixed=["additive"], covariance=None, progress=False).ofv)


CASES = {case.__name__: case for case in (saturable_fit, boehm_gradient, laplace_with_steady_state_doses)}


def demo():
    times = {}
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            for name, command, cache in [
                ("import jax, equinox, pandas", ["-c", "import jax, equinox, pandas"], "a"),
                ("the demo, from an empty cache", DEMO, "a"),
                ("the second time", DEMO, "a"),
                ("with --out, from an empty cache", [*DEMO, "--out", f"{folder}/out"], "b"),
            ]:
                environment = {
                    "XDG_CACHE_HOME": f"{folder}/{cache}",
                    "MPLCONFIGDIR": str(Path.home() / ".cache/matplotlib"),
                }
                times.setdefault(name, []).append(in_process(command, cwd=ROOT, env=environment)[1])
    unit = min(next(iter(times.values())))
    report("wait_demo", "The demo", [{"of": name, "s": min(s), "ratio": min(s) / unit} for name, s in times.items()])


def against_the_release():
    from .release import extract_release

    needs(SHARED / "reference")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        extract_release(folder)
        compileall.compile_dir(folder, quiet=1)
        for name in CASES:
            # The working directory comes first on the path, and so decides which jaxode is imported.
            command, options = ["-m", "benchmarks.wait", name], {"env": {"PYTHONPATH": str(ROOT)}}
            runs = [[in_process(command, cwd=each, **options)[1] for each in (ROOT, folder)] for _ in range(ROUNDS)]
            now, before = map(min, zip(*runs, strict=True))
            rows.append({"of": name.replace("_", " "), "s": now, "release, s": before, "ratio": now / before})
    report("wait_release", "From the start to the first result", rows)


if __name__ == "__main__":
    if sys.argv[-1] in CASES:
        CASES[sys.argv[-1]]()
    else:
        compileall.compile_dir(ROOT / "jaxode", quiet=1)  # as an installed package is
        demo()
        against_the_release()
