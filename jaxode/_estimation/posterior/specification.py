"""What is to be sampled, from a model with its data, from a fit or from a PEtab problem."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

from ..._model.data import Data
from ..._model.population import Target
from ..._population.estimator import LikelihoodOptions
from ..fitting.coordinates import Bounds
from ..fitting.options import Prior
from ..fitting.record import FitRecord
from ..fitting.setup import fitted_model, fitted_options, likelihood_method

if TYPE_CHECKING:
    import pandas as pd


@runtime_checkable
class ProblemWithPriors(Protocol):
    """A `PEtabProblem`. Its model declares the bounds."""

    @property
    def model(self) -> Any: ...

    @property
    def data(self) -> Data: ...

    @property
    def priors(self) -> Mapping[str, Any]: ...


class Specification(NamedTuple):
    target: Target
    data: Data
    priors: Mapping[str, Prior] = {}
    fixed: Sequence[str] = ()
    bounds: Bounds = {}  # noqa: RUF012
    method: str = "focei"
    likelihood: LikelihoodOptions = {}  # noqa: RUF012
    covariance: "pd.DataFrame | None" = None  # of the estimates, if the target is at those of a fit


def _of_fit(fit: FitRecord, priors: Mapping[str, Prior]) -> Specification:
    """A saved fit holds only the names of its priors, so those must be among the given `priors`."""
    if fit._arguments is None:
        if missing := [name for name in fit.settings["priors"] if name not in priors]:
            raise ValueError(f"A saved fit does not hold its priors. Give `priors` for {', '.join(missing)} again.")
        fit = dataclasses.replace(fit, settings=fit.settings | {"priors": []})
    options = fitted_options(fit)
    settings = options.priors, options.fixed, options.bounds, likelihood_method(options), options.likelihood
    return Specification(fitted_model(fit), fit.data, *settings, fit.covariance)


def _own(target: Any, data: Data | None, priors: Mapping[str, Prior]) -> Specification:
    """What the target brings with it."""
    if isinstance(target, Target):
        if data is None:
            raise TypeError("A model or a population needs its data: `sample_posterior(model, data)`.")
        return Specification(target, data)
    if not isinstance(target, FitRecord | ProblemWithPriors):
        hint = f" Write `{target.__name__}()`." if isinstance(target, type) else ""
        raise TypeError(
            f"Expected a model, a population, a `Fit` or a `PEtabProblem`, not {type(target).__name__}.{hint}"
        )
    if data is not None:
        raise TypeError(f"A `{type(target).__name__}` brings its own data. For other data, give its `model` with them.")
    if isinstance(target, FitRecord):
        return _of_fit(target, priors)
    return Specification(target.model, target.data, target.priors)


def _by_name(argument: str, given: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"`{argument}` must be a dict by the names of parameters, not {type(given).__name__}.")
    return given or {}


def _joined_bounds(own: Bounds, given: Bounds) -> Bounds:
    """The `given` ones come last, since a later name overrides an earlier one. None keeps the own bound."""
    joined = dict(own)
    for name, pair in given.items():
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise TypeError(f"The bounds of {name} must be a pair `(lower, upper)`, not {pair!r}.")
        lower, upper = joined.pop(name, (None, None))
        joined[name] = lower if pair[0] is None else pair[0], upper if pair[1] is None else pair[1]
    return joined


def specification_of(
    target: Any,
    data: Data | None,
    priors: Mapping[str, Prior] | None,
    fixed: Sequence[str],
    bounds: Bounds | None,
    method: str | None,
    options: LikelihoodOptions,
) -> Specification:
    """The target's own settings, with the arguments of `sample_posterior` over them."""
    if isinstance(method, str) and method.lower() == "saem":
        raise ValueError('method="saem" is a search, not a likelihood. Use "laplace", "quadrature" or "importance".')
    priors = _by_name("priors", priors)
    own = _own(target, data, priors)
    method = own.method if method is None else method
    if "samples" in options and str(method).lower() != "importance":
        raise ValueError('`samples` is an option of method="importance". Give `draws` for the length of a chain.')
    return own._replace(
        priors={**own.priors, **priors},
        fixed=[*own.fixed, *([fixed] if isinstance(fixed, str) else fixed)],
        bounds=_joined_bounds(own.bounds, _by_name("bounds", bounds)),
        method=method,
        likelihood=own.likelihood | options,
    )
