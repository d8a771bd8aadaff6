"""The objective of a fit that is about to run, or of one that has."""

import dataclasses
from typing import Any

from ..._evaluation.problem import Problem, problem_of
from ..._flows.options import SolveOptions
from ..._flows.stiffness import defer_stiff_solver
from ..._model.data import Data
from ..._model.population import Target
from ..._population.estimator import LikelihoodOptions
from .coordinates import coordinates_of
from .hierarchical import JointObjective, inner_problem_of
from .objective import Objective
from .options import FitOptions
from .priors import Priors
from .programs import is_small
from .record import FitRecord
from .workers import Workers


def problem_for_search(target: Target, data: Data, method: str, options: LikelihoodOptions) -> Problem:
    """A failure is a status in it, and Laplace's approximation is regularised."""
    problem = problem_of(target, data, method, options)
    estimator = dataclasses.replace(problem.estimator, for_search=not problem.estimator.first_order)
    return problem._replace(estimator=estimator, options=problem.options.replace(throw=False))


def likelihood_method(options: FitOptions) -> str:
    """SAEM has no objective of its own."""
    return "importance" if options.method == "saem" else options.method


def objective_of(target: Target, data: Data, options: FitOptions, *, for_analysis: bool = False) -> Objective:
    """A profile or a bootstrap, which it may be `for_analysis`, makes many searches, of all parameters."""
    problem = problem_for_search(target, data, likelihood_method(options), options.likelihood)
    hierarchical = options.hierarchical and not for_analysis
    if not hierarchical:
        problem = problem._replace(options=defer_stiff_solver(problem.options))
    coordinates = coordinates_of(problem.target, options.fixed, options.bounds)
    workers = Workers(
        problem, options.threads, options.devices, small=not for_analysis and is_small(problem, options.starts)
    )
    priors = Priors(options.priors, coordinates)
    if hierarchical:
        return JointObjective(problem, coordinates, priors, workers, inner_problem_of(coordinates, priors, options))
    return Objective(problem, coordinates, priors, workers, slopes=options.slopes or for_analysis)


def fitted_model(fit: FitRecord) -> Any:
    if fit.model is None:
        raise ValueError("This fit was loaded without its model. Use `load_fit(path, model)`.")
    return fit.model


def fitted_options(fit: FitRecord, *, with_priors: bool = True) -> FitOptions:
    """Those of the fit, with each parameter fixed that was."""
    options = fit._arguments or FitOptions.from_settings(fit.settings | ({} if with_priors else {"priors": []}))
    return dataclasses.replace(options, fixed=fit.table.index[fit.table.fixed].tolist())


def fitted_solve_options(fit: FitRecord) -> Any:
    given = fitted_options(fit, with_priors=False).likelihood
    return {name: value for name, value in given.items() if name in SolveOptions.__annotations__ and name != "throw"}


def fitted_problem(fit: FitRecord) -> Problem:
    """At the estimates, for what does not depend on priors."""
    options = fitted_options(fit, with_priors=False)
    return problem_for_search(fitted_model(fit), fit.data, likelihood_method(options), options.likelihood)


def fitted_objective(fit: FitRecord) -> Objective:
    """The objective that a fit minimised, starting from its estimates."""
    objective = objective_of(fitted_model(fit), fit.data, fitted_options(fit), for_analysis=True)
    objective.modes = fit._modes
    return objective
