"""The exact flow of linear models: against a script with the closed form of two compartments, and against steps."""

import sys

from .harness import SHARED, Contender, race, report
from .population_fit import against_a_script, print_times


def fit():
    import numpy as np
    import pandas as pd

    import jaxode as jo

    class Proportional(jo.models.TwoCompartment):
        def observe(self, t, y):
            return jo.Normal(y["central"] / self.v, self.proportional * y["central"] / self.v)

    table = pd.read_csv(SHARED / "reference" / "nonmem-runs" / "nlmixr_N049_2cmt" / "INFUSION_2CPT.csv")
    start = dict(zip(["cl", "v", "q", "v2"], np.exp([1.6, 4.5, 1.6, 4.0]), strict=True))
    population = jo.vary(Proportional(**start, proportional=0.3), **dict.fromkeys(start, 0.15))
    data = jo.read_data(table[["ID", "TIME", "DV", "MDV", "AMT", "RATE"]])
    print_times(jo.fit(population, data, fixed=["additive"], covariance=None, progress=False))


def steady_state_doses():
    """Two compartments behind a depot, for 100 subjects with three samples after a steady-state dose."""
    import jax
    import jax.numpy as jnp
    import numpy as np
    from scipy.linalg import expm

    import jaxode as jo

    times, point = np.array([1.0, 4.0, 12.0]), np.log([1.0, 3.0, 30.0, 2.0, 50.0])
    rows = {
        "TIME": [0, *times],
        "AMT": [100, 0, 0, 0],
        "SS": [1, 0, 0, 0],
        "II": [12, 0, 0, 0],
        "DV": [np.nan, 4, 3, 2],
    }
    data = jo.read_data({"ID": np.arange(100).repeat(4)} | {name: np.tile(row, 100) for name, row in rows.items()})

    def nll(x, rtol, solver):
        values = dict(zip(["ka", "cl", "v", "q", "v2"], jnp.exp(x), strict=True))
        model = jo.models.TwoCompartmentOral(**values, additive=1.0, proportional=0.0)
        return jo.nll(model, data, solver=solver, rtol=rtol, atol=rtol, throw=False)

    def exact(x):
        ka, cl, v, q, v2 = np.exp(x)
        rates = np.array([[-ka, 0, 0], [ka, -(cl + q) / v, q / v2], [0, q / v, -q / v2]])
        start = np.linalg.solve(np.eye(3) - expm(12 * rates), [100, 0, 0])
        return 50 * sum(
            ((expm(t * rates) @ start)[1] / v - dv) ** 2 for t, dv in zip(times, rows["DV"][1:], strict=True)
        )

    truth = [exact(point + 1e-20j * unit).imag * 1e20 for unit in np.eye(5)]
    contenders = {
        solver: Contender.jitted(jax.grad(lambda x, rtol, solver=solver: nll(x, rtol, solver)), point)
        for solver in ("linear", "tsit5", "dopri8")
    }
    report("linear_steady_state", "A gradient with steady-state doses, error 1e-6", race(contenders, truth, 1e-6))


if __name__ == "__main__":
    if sys.argv[1:] == ["fit"]:
        fit()
    else:
        steady_state_doses()
        against_a_script("linear", "linear_fit.py", "linear_fit", "nlmixr_N049_2cmt")
