"""Figures, on matplotlib (the extra `plot`). Each function returns a `matplotlib.figure.Figure`."""

from ._bands import bands
from ._covariates import covariates, forest
from ._curves import convergence, profiles, sensitivities, spectrum, waterfall
from ._fits import etas, goodness_of_fit, individuals
from ._observables import observables
from ._predictive import vpc

__all__ = [
    "bands",
    "convergence",
    "covariates",
    "etas",
    "forest",
    "goodness_of_fit",
    "individuals",
    "observables",
    "profiles",
    "sensitivities",
    "spectrum",
    "vpc",
    "waterfall",
]
