"""Exact derivatives of likelihoods of ODE models, and fits to single data sets and to populations.

Ready-made models are in `jaxode.models`, data in `jaxode.datasets`, and figures in `jaxode.plot`.
"""

from ._setup import configure as _configure

_configure()

from . import datasets, models, plot
from ._core.status import SolveError, Status
from ._estimation.analysis.profile_result import Profile
from ._estimation.compare import compare
from ._estimation.estimate import Estimate, estimate
from ._estimation.fit import fit
from ._estimation.load import load_fit
from ._estimation.posterior.result import Posterior
from ._estimation.posterior.sample import sample_posterior
from ._estimation.result import Fit
from ._evaluation.curvature import check_gradient, hessian, hvp, parameter_names
from ._evaluation.etas import estimate_etas
from ._evaluation.fisher import Fisher, fisher
from ._evaluation.nll import nll
from ._evaluation.predict import predict
from ._evaluation.simulate import simulate
from ._formats.nonmem.read import read_nonmem
from ._formats.nonmem.run import NonmemRun
from ._formats.petab.problem import PEtabProblem
from ._formats.petab.read import read_petab
from ._formats.sbml.read import read_sbml
from ._formats.tables.read import read_data
from ._formats.tables.study import study
from ._model.data import Data
from ._model.discrete import Bernoulli, Categorical, NegativeBinomial, Ordered, TimeToEvent
from ._model.distributions import Distribution, Laplace, LogNormal, MultivariateNormal, Normal, Poisson, StudentT
from ._model.events import Dose, Event, Route, Switch, Trigger
from ._model.last import Last
from ._model.model import DelayModel, Model
from ._model.omega import Omega
from ._model.parameters import param
from ._model.population import Mixture, Population, vary
from ._model.values import with_values
from ._solvers.rosenbrock import Rodas5P
from ._solvers.runge_kutta import Dopri8, Tsit5
from ._studies.cohort import Cohort
from ._studies.covariates import add_effect
from ._studies.design import optimal_design
from ._timeline.solve import Sensitivities, Solution, sensitivities, solve, steady_state

__all__ = [
    "Bernoulli",
    "Categorical",
    "Cohort",
    "Data",
    "DelayModel",
    "Distribution",
    "Dopri8",
    "Dose",
    "Estimate",
    "Event",
    "Fisher",
    "Fit",
    "Laplace",
    "Last",
    "LogNormal",
    "Mixture",
    "Model",
    "MultivariateNormal",
    "NegativeBinomial",
    "NonmemRun",
    "Normal",
    "Omega",
    "Ordered",
    "PEtabProblem",
    "Poisson",
    "Population",
    "Posterior",
    "Profile",
    "Rodas5P",
    "Route",
    "Sensitivities",
    "Solution",
    "SolveError",
    "Status",
    "StudentT",
    "Switch",
    "TimeToEvent",
    "Trigger",
    "Tsit5",
    "add_effect",
    "check_gradient",
    "compare",
    "datasets",
    "estimate",
    "estimate_etas",
    "fisher",
    "fit",
    "hessian",
    "hvp",
    "load_fit",
    "models",
    "nll",
    "optimal_design",
    "param",
    "parameter_names",
    "plot",
    "predict",
    "read_data",
    "read_nonmem",
    "read_petab",
    "read_sbml",
    "sample_posterior",
    "sensitivities",
    "simulate",
    "solve",
    "steady_state",
    "study",
    "vary",
    "with_values",
]
