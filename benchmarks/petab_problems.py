"""Published PEtab problems, beside AMICI if it is installed.

AMICI's time is that of its solver alone. The models that it builds are kept among the results, with the time that each
took; delete the folder `amici` there to build them afresh.
"""

import importlib.util
import json
import logging
import os
import sys
import time

import numpy as np

from .harness import QUICK, RESULTS, SHARED, Contender, in_process, needs, race, report

PROBLEMS = SHARED / "reference" / "petab-problems"
ATOL_RATIO, TARGET = 1e-3, 1e-4


def by_jaxode(path, point):
    import jax
    import petab.v1  # noqa: F401  No import is timed, for either side.

    import jaxode as jo

    began = time.perf_counter()
    problem = jo.read_petab(path)
    x, order = np.array([point[name] for name in problem.parameter_ids]), np.argsort(problem.parameter_ids)
    reading = time.perf_counter() - began
    gradient = jax.grad(lambda x, rtol: problem.nll(x, rtol=rtol, atol=ATOL_RATIO * rtol, throw=False))
    contender = Contender.jitted(lambda x, rtol: gradient(x, rtol)[order], x)
    contender.compile_seconds += reading
    return contender


def by_amici(path, point):
    import petab.v1
    from amici.importers.petab.v1 import import_petab_problem
    from amici.sim import sundials
    from amici.sim.sundials.petab import v1
    from amici.sim.sundials.petab.v1._parameter_mapping import create_parameter_mapping
    from amici.sim.sundials.petab.v1._simulations import aggregate_sllh

    logging.disable(logging.CRITICAL)
    os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])  # its CMake and SWIG
    began, folder = time.perf_counter(), RESULTS / "amici" / path.stem
    problem, record = petab.v1.Problem.from_yaml(str(path)), folder / "seconds.txt"
    model = import_petab_problem(problem, folder, model_name=path.stem, compile_=not record.exists(), verbose=False)
    if not record.exists():
        record.write_text(str(time.perf_counter() - began))
    conditions = problem.get_simulation_conditions_from_measurement_df()
    mapping = create_parameter_mapping(problem, conditions, scaled_parameters=True, amici_model=model)
    options = {"problem_parameters": point, "scaled_parameters": True, "parameter_mapping": mapping}
    experiments = v1.simulate_petab(problem, amici_model=model, **options)[v1.EDATAS]
    # With conserved totals, only integration gives the sensitivities of a steady state.
    model.set_steady_state_sensitivity_mode(sundials.SteadyStateSensitivityMode.integrateIfNewtonFails)

    class Gradient:
        """AMICI's sum over conditions is slow Python, so it is put off until the values are looked at."""

        def __init__(self, solver):
            self.results = sundials.run_simulations(model, solver, experiments)

        def __array__(self, *_, **__):
            if any(result.status for result in self.results):
                return np.full(len(point), np.nan)
            sums = aggregate_sllh(model, self.results, mapping, experiments, petab_problem=problem)
            return -np.array([sums.get(name, 0.0) for name in sorted(point)])

    def contender(method):
        def at(rtol):
            solver = model.create_solver()
            solver.set_sensitivity_order(sundials.SensitivityOrder.first)
            solver.set_sensitivity_method(getattr(sundials.SensitivityMethod, method))
            for part in ("", "_quadratures"):
                getattr(solver, f"set_relative_tolerance{part}")(rtol)
                getattr(solver, f"set_absolute_tolerance{part}")(ATOL_RATIO * rtol)
            return lambda: Gradient(solver)

        return Contender(at, float(record.read_text()))

    # The forward method would solve 78,000 equations for the ErbB network.
    methods = ["forward"] * (model.nx_solver * len(point) < 20_000) + ["adjoint"]
    return {f"AMICI, {method}": contender(method) for method in methods}


def measure(name):
    path, reference = PROBLEMS / name / f"{name}.yaml", json.loads((PROBLEMS / name / "amici.json").read_text())
    contenders = {"jaxode": by_jaxode(path, reference["point"])}
    contenders |= by_amici(path, reference["point"]) if importlib.util.find_spec("amici") else {}
    truth = [reference["gradient"][each] for each in sorted(reference["point"])]
    print(json.dumps(race(contenders, truth, TARGET)))


def main():
    names = [path.parent.name for path in sorted(needs(PROBLEMS).glob("*/amici.json"))]
    details, rows = [], []
    for name in [name for name in names if not QUICK or name.startswith(("Boehm", "Raia"))]:
        output, _, memory = in_process(["-m", "benchmarks.petab_problems", name])
        ours, *peers = json.loads(output.splitlines()[-1])
        details += [{"problem": name, **row} for row in [ours | {"MB": memory}, *peers]]
        row = {"problem": name, "jaxode ms": ours["ms"], "jaxode first s": ours["compile s"] + ours["ms"] / 1e3}
        if peers:  # one that misses the target at every tolerance counts only if both do
            best = min(peers, key=lambda peer: (peer["error"] > TARGET, np.nan_to_num(peer["ms"], nan=np.inf)))
            row |= {"AMICI ms": best["ms"], "AMICI first s": best["compile s"] + best["ms"] / 1e3}
            row |= {"by": best["by"].split()[-1], "ratio": best["ratio"]}
        rows.append(row)
        report("petab_details", f"PEtab gradients by each method, error {TARGET:g}", details, shown=False)
    if "ratio" in rows[0]:
        rows.append({"problem": "geometric mean", "ratio": np.exp(np.mean([np.log(row["ratio"]) for row in rows]))})
    report("petab_problems", f"PEtab gradients, error {TARGET:g}; `first` is from the files to the first one", rows)


if __name__ == "__main__":
    measure(sys.argv[1]) if (PROBLEMS / sys.argv[-1] / "amici.json").is_file() else main()
