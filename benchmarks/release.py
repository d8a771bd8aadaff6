"""This checkout against the last release, which is taken from git and imported beside it.

`python -m benchmarks.release WORD ...` runs the cases whose names hold one of the words.
"""

import functools
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxode

from .harness import QUICK, ROOT, SHARED, Contender, error, fastest, report

RELEASE = "14f84a3"
PETAB = (
    ["Boehm", "Fujita"]
    if QUICK
    else ["Blasi", "Boehm", "Brannmark", "Elowitz", "Fujita", "Raia", "Zheng", "Bachmann", "Isensee"]
)


def extract_release(folder):
    archive = subprocess.run(["git", "archive", RELEASE, "jaxode"], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def released(folder):
    extract_release(folder)
    (Path(folder) / "jaxode").rename(Path(folder) / "jaxode_released")
    sys.path.append(folder)
    return importlib.import_module("jaxode_released")


def tolerances(jo, rtol, ratio):
    """With `ratio=None` each has its default `atol`: a hundredth of `rtol` in the release."""
    if ratio is None:
        return {"rtol": rtol} if jo is jaxode else {"rtol": rtol, "atol": 1e-2 * rtol}
    return {"rtol": rtol, "atol": ratio * rtol}


def gradient(jo, target, data, ratio, **options):
    """By relative changes of the parameters."""
    arrays, rest = eqx.partition(target, eqx.is_inexact_array)
    point, unravel = ravel_pytree(arrays)

    def value(x, rtol):
        return jo.nll(eqx.combine(unravel(x), rest), data, throw=False, **tolerances(jo, rtol, ratio), **options)

    return lambda x, rtol: jax.grad(value)(x, rtol) * jnp.where(x == 0, 1.0, x), point


def near(jo, model, ts):
    """Data a tenth off the model, the same for both versions."""
    outputs, random = jaxode.solve(model(jaxode), ts).outputs, np.random.default_rng(0)
    return jo.Data.from_arrays(
        ts, jax.tree.map(lambda x: np.asarray(x) * (1 + 0.1 * random.normal(size=x.shape)), outputs)
    )


def single(model, ts, ratio, **options):
    return lambda jo: gradient(jo, model(jo), near(jo, model, ts), ratio, **options)


def neural(jo):
    class Neural(jo.Model):
        net: eqx.nn.MLP

        def initial(self):
            return jnp.ones(4)

        def rhs(self, t, y):
            return self.net(y) - 0.1 * y

        def observe(self, t, y):
            return jo.Normal(y, 1.0)

    return Neural(eqx.nn.MLP(4, 4, 27, 2, jnp.tanh, key=jax.random.key(0)))


def study(jo, model, times, doses, subjects):
    columns = {"ID": np.arange(subjects).repeat(len(times)), "TIME": np.tile(times, subjects)}
    columns |= {"AMT": np.tile(doses, subjects)} if np.any(doses) else {}
    values = jaxode.simulate(model(jaxode), jaxode.read_data(columns | {"DV": np.nan}), 0).dv
    return jo.read_data(columns | {"DV": np.ravel(values)})


def population(model, times, doses, subjects, ratio):
    return lambda jo: gradient(jo, model(jo), study(jo, model, np.array(times), doses, subjects), ratio)


def many_doses(jo):
    times = np.append(0.0, 12 * 99 + np.array([1.0, 4.0, 12.0]))
    data = jo.read_data({"TIME": times, "AMT": [100, 0, 0, 0], "ADDL": 99, "II": 12, "DV": 2.0})
    return gradient(jo, jo.models.OneCompartmentOral(), data, None)


def petab(name, ratio, jo):
    (folder,) = (SHARED / "reference" / "petab-problems").glob(f"{name}*")
    problem = jo.read_petab(next(folder.glob("*.yaml")))

    def value(x, rtol):
        default = {"rtol": rtol} if jo is jaxode else {"rtol": rtol, "atol": 1e-5 * rtol}
        return problem.nll(x, throw=False, **(default if ratio is None else tolerances(jo, rtol, ratio)))

    return jax.grad(value), np.asarray(problem.nominal) + 0.02  # at the optimum the gradient is too small to compare


def cases():
    """Each name with its error, and what gives a version's gradient and its point."""
    found = {}
    for label, ratio in [("", 1.0), (", default atol", None)]:
        small = None if ratio is None else 1e-3
        oral = lambda jo: jo.vary(jo.models.OneCompartmentOral(), ka=0.3, cl=0.1, v=0.05)  # noqa: E731
        saturable = lambda jo: jo.models._almquist.AlmquistM2(0.5, 4.0, 0.01, 0.3, 0.1, 1.0)  # noqa: E731
        varied = lambda jo, saturable=saturable: jo.vary(saturable(jo), vmax=0.1, km=0.1, v1=0.1)  # noqa: E731
        found |= {
            f"Lotka-Volterra{label}": (
                1e-6,
                single(lambda jo: jo.models.LotkaVolterra(), np.linspace(0.1, 10, 100), ratio),
            ),
            f"POLLU{label}": (
                1e-6,
                single(lambda jo: jo.models.POLLU(), np.linspace(6, 60, 10), small, solver="rodas5p"),
            ),
            f"Brusselator{label}": (
                1e-3,
                single(lambda jo: jo.models.Brusselator(5), np.linspace(0.5, 10, 20), ratio, solver="rodas5p"),
            ),
            f"HIV{label}": (1e-6, single(lambda jo: jo.models.HIV(), np.linspace(0, 100, 11), small)),
            f"neural{label}": (1e-6, single(neural, np.linspace(1, 20, 20), ratio, solver="tsit5")),
            f"saturable, 200 subjects{label}": (1e-6, population(saturable, np.arange(10.0, 61, 5), 0, 200, ratio)),
            f"FOCEI, saturable{label}": (1e-5, population(varied, np.arange(10.0, 61, 5), 0, 50, ratio)),
            f"FOCEI, oral{label}": (
                1e-5,
                population(oral, [0, 0.5, 1, 2, 4, 8, 12, 18, 24], 320 * np.eye(9)[0], 50, ratio),
            ),
        }
        if (SHARED / "reference" / "petab-problems").exists():
            found |= {f"{name}{label}": (1e-4, functools.partial(petab, name, small)) for name in PETAB}
    return found | {"100 doses, default atol": (1e-6, many_doses)}


def executable(function, point):
    """The compiled gradient, which outlives JAX's caches, and the seconds that it took from empty ones."""
    jax.clear_caches()
    began = time.perf_counter()
    program = jax.jit(function).lower(point, 1e-6).compile()
    return Contender(lambda rtol: lambda: program(point, rtol), time.perf_counter() - began)


def times_at(target, truth, contenders):
    """Each one's ms at the error `target`, from a line through five points of its work-precision diagram.

    The error is erratic in the tolerance, so the first tolerance that reaches the target moves a time by a quarter.
    """
    calls, errors = {}, {}
    for by, contender in contenders.items():
        matched = contender.matched(truth, target)[1]
        for rtol in matched * 10 ** np.array([-1, -0.5, 0, 0.5, 1]):
            calls[by, rtol] = contender.at(float(rtol))
            errors[by, rtol] = error(calls[by, rtol](), truth)
    times, found = fastest(calls, seconds=0.3), {}
    for by in contenders:
        points = np.log([(key[1], errors[key], times[key]) for key in calls if key[0] == by and errors[key] < 0.1])
        slope, level = np.polyfit(points[:, 0], points[:, 1], 1)
        rtol = np.clip((np.log(target) - level) / max(slope, 0.1), points[0, 0], points[-1, 0])
        found[by] = np.exp(np.interp(rtol, points[:, 0], points[:, 2]))
    return found


def compare(name, target, build, old):
    contenders = {"now": executable(*build(jaxode)), "release": executable(*build(old))}
    ms = times_at(target, contenders["release"].at(1e-11)(), contenders)
    now, before = (contender.compile_seconds for contender in contenders.values())
    row = {"case": name, "error": target, "ms": ms["now"], "run, over release": ms["now"] / ms["release"]}
    row |= {"compile s": now, "compile, over release": now / before}
    print(*(f"{value:.3g}" if isinstance(value, float) else value for value in row.values()), sep=" | ", flush=True)
    return row


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if word != "--quick"] or [""]
    with tempfile.TemporaryDirectory() as folder:
        old = released(folder)
        for version in (jaxode, old):  # the first to be compiled also pays for JAX's own imports
            executable(*many_doses(version))
        chosen = {name: case for name, case in cases().items() if any(word in name + "." for word in words)}
        report(
            "release",
            "Gradients at matched accuracy, against the release",
            [compare(name, *case, old) for name, case in chosen.items()],
        )
