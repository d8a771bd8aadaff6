"""`sample_posterior`: its arguments, checked."""

import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Unpack

from jaxtyping import PRNGKeyArray

from ..._core.arguments import count
from ..._core.extras import optional
from ..._core.isolation import on_the_host
from ..._core.progress import Progress
from ..._core.threads import core_count
from ..._core.trees import is_traced
from ..._model.data import Data
from ..._model.population import Target
from ..._population.estimator import LikelihoodOptions, Method, key_data
from ..fitting.coordinates import Bounds
from ..fitting.options import Prior
from ..result import Fit
from .result import Posterior
from .specification import ProblemWithPriors, specification_of

_SHORTEST_WARMUP = 20  # below which blackjax's schedule has no window for the mass matrix


def sample_posterior(
    target: Target | Fit | ProblemWithPriors,
    data: Data | None = None,
    *,
    priors: Mapping[str, Prior] | None = None,
    fixed: Sequence[str] = (),
    bounds: Bounds | None = None,
    method: Method | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    target_acceptance: float = 0.8,
    threads: int | None = None,
    progress: bool = True,
    **options: Unpack[LikelihoodOptions],
) -> Posterior:
    """Draw the parameters from their posterior distribution, by the No-U-Turn sampler. It needs the extra `posterior`.

    A parameter without a prior is uniform within its bounds: on the natural scale, or in PEtab version 1 on its
    estimation scale. If that range is infinite, a warning says that the posterior may be improper. A point at which a
    solve fails is rejected. Ctrl-C after the warm-up returns the draws so far.

    Args:
        target: A model or a population; a `Fit`, whose estimates and covariance start the chains; or a `PEtabProblem`.
            The last two bring their data and settings, which the arguments below add to or replace by name.
        data: The records, for a model or a population.
        priors: A distribution by name, on the natural scale. The bounds truncate it.
        fixed: Parameters to leave as they are, beside those declared so.
        bounds: `(lower, upper)` by name, in place of the declared ones. None keeps that side.
        method: For a population, any method of `nll`. By default the fit's, or else `"focei"`.
        chains: The number of chains.
        draws: How many each chain keeps.
        warmup: The iterations before those, in which a chain adapts its step size and its mass matrix.
        target_acceptance: The mean acceptance rate that the step size is adapted to. A higher one gives shorter steps
            and fewer divergences.
        threads: How many cores to use; by default, all. The draws do not depend on it.
        progress: Whether to show progress on standard error.
        options: As for `nll`. `key`, a seed or a PRNG key, also seeds the chains.

    Returns:
        A `Posterior`, also if the chains have not converged: see its `converged` and `notes`.
    """
    if is_traced((target, data, bounds, priors)):
        raise TypeError("`sample_posterior` runs on the host and cannot be traced. Call it outside `jit` and `vmap`.")
    chains, draws, warmup = count("chains", chains), count("draws", draws), count("warmup", warmup, _SHORTEST_WARMUP)
    threads = core_count() if threads is None else count("threads", threads)
    if not isinstance(target_acceptance, numbers.Real) or not 0 < float(target_acceptance) < 1:
        raise ValueError(f"`target_acceptance` must lie between 0 and 1, not {target_acceptance!r}.")
    specification = specification_of(target, data, priors, fixed, bounds, method, options)
    seed = _seed(specification.likelihood.get("key", 0))
    optional("blackjax", "posterior", "`sample_posterior`")

    from .assemble import assemble  # these load blackjax and pandas
    from .chains import Plan, run_chains
    from .density import density_of
    from .measure import notes_on_improper_priors
    from .starts import starts_of

    with on_the_host(), Progress(progress) as shown:
        shown.text = "compiling"
        density = density_of(specification)
        notes = notes_on_improper_priors(density.measure, density.transform.coordinates)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        plan = Plan(chains, draws, warmup, float(target_acceptance), seed, threads)
        starts = starts_of(density, specification.covariance, plan, shown)
        records = run_chains(density, starts, plan, shown)
        shown.text = "diagnostics"
        return assemble(density.transform.coordinates.names, records, plan, notes)


def _seed(key: PRNGKeyArray | int) -> list[int]:
    try:
        high, low = key_data(key).tolist()
    except (TypeError, ValueError):
        raise TypeError(f"`key` must be an integer or one PRNG key, not {key!r}.") from None
    return [high, low]
