"""`fit`: its arguments, checked and recorded."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Unpack, get_args

from .._core.arguments import choice, count
from .._core.isolation import on_the_host
from .._core.progress import Progress
from .._core.trees import is_traced
from .._model.data import Data, observation_count
from .._model.population import Mixture, Target, effect_count
from .._population.estimator import METHODS, LikelihoodOptions
from .fitting.coordinates import Bounds
from .fitting.options import MOST_ITERATIONS, NO_OBSERVATIONS, CovarianceKind, FitMethod, FitOptions, Prior
from .fitting.setup import objective_of
from .result import Fit

if TYPE_CHECKING:
    import optax

_SAEM_ITERATIONS = 300


def fit(
    target: Target,
    data: Data,
    *,
    method: FitMethod = "focei",
    fixed: Sequence[str] = (),
    bounds: Bounds | None = None,
    priors: Mapping[str, Prior] | None = None,
    optimizer: "Literal['bfgs', 'trust-region'] | optax.GradientTransformation" = "bfgs",
    max_iterations: int | None = None,
    starts: int = 1,
    hierarchical: bool = False,
    covariance: CovarianceKind | Literal["auto"] | None = "auto",
    exact_hessian: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    _slopes: bool = True,
    **options: Unpack[LikelihoodOptions],
) -> Fit:
    """Estimate the parameters of a model or a population, starting from their present values.

    A solve that fails at a trial point only shortens the step. Ctrl-C returns the best point so far.

    Args:
        target: A model or a population.
        data: The records.
        method: For a population, any method of `nll`, or `"saem"`.
        fixed: Parameters to leave as they are, beside those declared so. A name means one element, a whole array,
            or a whole module: `"omega[cl]"`, `"weights"`, `"omega"`.
        bounds: `(lower, upper)` by name, in place of the declared ones. None keeps that side.
        priors: A distribution by name, on the natural scale. The fit then maximises the posterior density.
        optimizer: `"bfgs"`, `"trust-region"`, which uses the Hessian, or an optax optimiser.
        max_iterations: The most iterations from each start, by default 1000. SAEM makes exactly this many. By default
            it makes 300, and goes on to at most 900 while the estimates drift.
        starts: The number of starts: the present values, then random ones drawn with `key`. They share the cores, or
            run side by side on an accelerator.
        hierarchical: For a PEtab problem, solve for its scalings, offsets and noise levels in closed form at each
            point, and search only the other parameters. The result has all of them, with their covariance.
        covariance: `"sandwich"`, `"hessian"`, `"score"`, or None for no standard errors. The default is the sandwich
            for a population without priors, or the score under SAEM, on a kink and where Laplace's Hessian was
            changed; otherwise the inverse Hessian; and none above 200 parameters.
        exact_hessian: Take the Hessian by automatic differentiation, not from differences of the exact gradient.
        checkpoint: A file to which the fit is saved as it goes. If it exists, the fit resumes from it.
        threads: How many cores to use; by default, all.
        devices: The JAX devices that share the subjects; by default, all of this host.
        progress: Whether to show progress on standard error.
        options: As for `nll`.

    Returns:
        A `Fit`, also if the search has not converged: see its `converged`, `message` and `notes`.

    Example:
        >>> data = jo.read_data({"TIME": [0, 5, 10], "AMT": [100, 0, 0], "DV": [None, 4.0, 2.0]})
        >>> result = jo.fit(jo.models.OneCompartment(proportional=0.0), data, fixed=["additive", "proportional"])
        >>> print(result.converged, f"{result.model.v:.1f}")  # 100 / 8
        True 12.5
    """
    from .fitting.run import Run  # it loads pandas
    from .fitting.saem import saem

    if is_traced((target, data, bounds, priors)):
        raise TypeError("`fit` runs on the host and cannot be traced. Inside `jit` or `vmap`, use `estimate`.")
    name = choice("method", method.lower() if isinstance(method, str) else method, (*METHODS, "saem"))
    stochastic = name == "saem" and isinstance(target, Target) and effect_count(target) > 0
    default_length = max_iterations is None
    if max_iterations is None:
        max_iterations = _SAEM_ITERATIONS if stochastic else MOST_ITERATIONS
    if covariance and covariance != "auto":
        choice("covariance", covariance, get_args(CovarianceKind))
    arguments = FitOptions(
        method=name,
        fixed=fixed,
        bounds=bounds or {},
        priors=priors or {},
        likelihood=options,
        optimizer=optimizer,
        max_iterations=count("max_iterations", max_iterations, 0),
        starts=count("starts", starts),
        hierarchical=bool(hierarchical),
        covariance=covariance or None,
        exact_hessian=bool(exact_hessian),
        threads=None if threads is None else count("threads", threads),
        devices=devices,
        slopes=_slopes or bool(max_iterations or covariance or checkpoint),
    )
    if stochastic and isinstance(target, Mixture):
        raise ValueError('method="saem" does not fit a mixture. Use "importance", which has the same objective.')
    if name == "saem" and starts > 1:
        raise ValueError('method="saem" has one start. Fit again with another `key`, or from other values.')
    with on_the_host(), Progress(progress) as shown:
        shown.text = "compiling"
        objective = objective_of(target, data, arguments)
        if not observation_count(data):
            raise ValueError(NO_OBSERVATIONS)
        run = Run(objective, arguments, shown, checkpoint)
        resumed = run.checkpoint.resume()
        search = functools.partial(saem, run, may_extend=default_length) if stochastic else run.minimise
        return Fit(**vars(run.finish(lambda: search(resumed))))
