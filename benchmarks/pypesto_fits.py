"""Local searches of a PEtab problem by pyPESTO, with AMICI and fides.

AMICI's models are kept in the user's cache folder, under `jaxode-benchmarks`, with the time that each took to build.
"""

import importlib.metadata
import logging
import os
import sys
import time
import warnings

import numpy as np
import petab.v1
import platformdirs

# By name, the class of fides that updates the Hessian. Without one, it takes AMICI's Fisher information at each point.
CURVATURES = {"hybrid": "HybridFixed", "Fisher": None, "BFGS": "BFGS", "SR1": "SR1", "fraction": "HybridFraction"}


def _annotated(problem, inner):
    """pyPESTO wants the kind of each inner parameter in the table, on the linear scale, and a noise level unbounded."""
    table = problem.parameter_df = problem.parameter_df.astype({"lowerBound": float, "upperBound": float})
    table["parameterType"] = None
    for name, kind in inner.items():
        if kind == "noise":
            table.loc[name, ["parameterType", "lowerBound", "upperBound"]] = "sigma", 0.0, np.inf
        else:
            table.loc[name, "parameterType"] = kind
        table.loc[name, "parameterScale"] = "lin"
    return problem


class Peer:
    """A problem in pyPESTO. It is hierarchical if `inner` gives the kinds of any parameters."""

    def __init__(self, path, inner):
        import pypesto.petab

        logging.disable(logging.CRITICAL)
        warnings.simplefilter("ignore")
        os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])  # CMake and SWIG
        cache = platformdirs.user_cache_path("jaxode-benchmarks") / f"amici-{importlib.metadata.version('amici')}"
        cache.mkdir(parents=True, exist_ok=True)
        began, record = time.perf_counter(), cache / f"{path.stem}.seconds"
        tables = petab.v1.Problem.from_yaml(str(path))
        importer = pypesto.petab.PetabImporter(
            _annotated(tables, inner) if inner else tables,
            output_folder=str(cache / path.stem),
            model_name=path.stem,
            hierarchical=bool(inner),
            validate_petab=False,
        )
        self.problem = importer.create_problem(verbose=False)
        if not record.exists():
            record.write_text(str(time.perf_counter() - began))
        self.compile_seconds = float(record.read_text())
        self.names = [self.problem.x_names[i] for i in self.problem.x_free_indices]

    def set_tolerances(self, rtol, atol):
        solver = self.problem.objective.amici_solver
        solver.set_relative_tolerance(rtol)
        solver.set_absolute_tolerance(atol)

    def evaluate(self, point, gradient=True):
        """The objective, with its gradient in the order of `names`."""
        x = np.array([point[name] for name in self.names])
        return self.problem.objective(x, sensi_orders=(0, 1) if gradient else (0,))

    def search(self, start, curvature, **options):
        """The end by name, the objective there, and the number of evaluations. All is on the estimation scales."""
        import fides
        import pypesto.optimize

        update = CURVATURES[curvature] and getattr(fides, CURVATURES[curvature])()
        optimizer = pypesto.optimize.FidesOptimizer(update, options, verbose=logging.ERROR)
        x = np.array([start[name] for name in self.names])
        result = optimizer.minimize(self.problem, x, "0", optimize_options=pypesto.optimize.OptimizeOptions())
        if result.x is None or not np.isfinite(result.fval):
            return start, np.inf, result.n_grad or 1
        return start | dict(zip(self.problem.x_names, result.x, strict=True)), float(result.fval), result.n_grad
