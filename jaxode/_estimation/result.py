"""What `fit` returns. The modules behind its methods load pandas and SciPy, so they are imported on use."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Unpack

from jaxtyping import PRNGKeyArray

from .._core.isolation import on_the_host
from .._flows.options import SolveOptions
from .._model.data import Data
from .._population.estimator import Method
from .._studies.cohort import Cohort
from .analysis.profile_result import Profile
from .fitting.record import FitRecord

if TYPE_CHECKING:
    import pandas as pd

    from .analysis.stepwise import Candidates
    from .analysis.strata import By


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(FitRecord):
    """The result of `fit`. Printed, or shown in a notebook, it gives a summary.

    Attributes:
        model: The model or population at the estimates. None for a fit that was loaded without its model.
        data: The records that were fitted.
        nll: The negative log-likelihood, with all constants and without priors.
        ofv: NONMEM's objective: twice `nll`, less `log(2 pi)` for each Gaussian observation.
        converged: Whether the search ended at a minimum.
        message: How the search ended.
        notes: What deserves a look, such as confounded parameters.
        table: By parameter: `estimate`, `se`, `rse` in percent, a 95 % Wald interval `lower` to `upper`, `fixed`.
        covariance: Of the estimated parameters. It is NaN where it was not or could not be computed.
        etas: By ID, the conditional mode of each random effect. A mixture adds the subject's most probable
            `subpopulation`, within which those hold, and `probability[0]`, `probability[1]`, ... of each.
        eta_covariances: For each subject, the covariance of its effects given its observations.
        shrinkage: By effect, how far the modes' standard deviation falls short of the population's, in percent.
        individual_nll: By ID, the subject's share of `nll`.
        history: By iteration, the objective, its largest slope and the estimates.
        starts: For each start, best first, where it ended.
        log_prior: The logarithm of the prior density at the estimates; zero without priors.
        log_evidence: Laplace's approximation of the integral of likelihood times prior. A parameter without a prior
            has density one. NaN without a regular Hessian.
        nll_se: The Monte Carlo error of `nll`, if it was sampled; otherwise zero.
        settings: The name of the model, the method, and the options.
        stats: Counts of `subjects`, `observations`, `iterations` and `evaluations`, and times in seconds.
    """

    @on_the_host()
    def profile(
        self, names: str | Sequence[str] | None = None, *, level: float = 0.95, progress: bool = True
    ) -> Profile:
        """A `Profile`: likelihood intervals and curves of the named parameters, or of all that were estimated."""
        from .analysis.profiles import profile

        return profile(self, names, level, progress)

    @on_the_host()
    def bootstrap(
        self, samples: int = 200, *, by: "By | None" = None, key: PRNGKeyArray | int = 0, progress: bool = True
    ) -> "pd.DataFrame":
        """Fit again to subjects drawn with replacement. Returns a data frame of the estimates and `converged`.

        `by` names covariates, as in `predictive_check`. Each of their strata then keeps its number of subjects.
        """
        from .analysis.bootstrap import bootstrap

        return bootstrap(self, samples, by, key, progress)

    @on_the_host()
    def sample_estimates(
        self,
        samples: int = 1000,
        *,
        method: Literal["covariance", "sir"] = "covariance",
        key: PRNGKeyArray | int = 0,
        progress: bool = True,
    ) -> "pd.DataFrame":
        """A data frame of draws of the estimated parameters, for `Cohort`, `effect_sizes` and `with_values`.

        They come from the `"covariance"`, or by sampling importance resampling, `"sir"`, which follows the shape of the
        likelihood and evaluates it three to ten times for each sample.
        """
        from .analysis.sampling import sample_estimates

        return sample_estimates(self, samples, method, key, progress)

    def cohort(self, data: Data | None = None, *, progress: bool = True, **options: Unpack[SolveOptions]) -> Cohort:
        """A `Cohort` of the fitted subjects at their own random effects, for their parameters, curves and exposure.

        `data` gives them other records, such as those of `study(regimens, covariates=fit.data)`.
        """
        from .analysis.fitted_cohort import fitted_cohort

        return fitted_cohort(self, data, progress, options)

    @on_the_host()
    def predictive_check(
        self,
        *,
        simulations: int = 500,
        bins: int | Sequence[float] = 10,
        prediction_corrected: bool | Literal["ratio", "difference"] = False,
        by: "By | None" = None,
        against: str = "TIME",
        kind: Literal["percentiles", "categories", "survival"] | None = None,
        lloq: float | None = None,
        key: PRNGKeyArray | int = 0,
        progress: bool = True,
    ) -> "pd.DataFrame":
        """The numbers that `plot.vpc` draws: statistics of the data, beside their range in simulated data sets.

        Args:
            simulations: How many data sets to simulate.
            bins: The number of bins, or their edges.
            prediction_corrected: Move each value to its bin's median PRED, for unequal doses or covariates. That is by
                a `"ratio"`, or by a `"difference"` if `observe` takes a logarithm or PRED can be negative. True
                chooses.
            by: Covariates whose values make strata. One with many values is cut at its median. A dict gives cuts, as in
                `{"WT": [60, 80]}`, a number of equal groups, or for text the levels to keep.
            against: `"TIME"`, the time after dose `"TAD"`, `"PRED"`, or a covariate.
            kind: `"percentiles"`, the shares of `"categories"`, or a Kaplan-Meier curve of `"survival"`. By default,
                what suits each endpoint's distribution.
            lloq: Count values below this as censored, and with them a control stream's records under F_FLAG.
            key: A seed or a PRNG key.
            progress: Whether to show progress on standard error.

        Returns:
            A row for each endpoint, `stratum`, `bin` and `statistic`. It has the bin's median `x`, its range `from` and
            `to` and its `count`, the `observed` value, and the `median` and the 95 % interval, `lower` to `upper`, of
            the simulated ones.
        """
        from .analysis.predictive import Request, checks_of, table_of
        from .analysis.residuals import Diagnostics

        request = Request(simulations, bins, prediction_corrected, by, against, kind, lloq, key, progress)
        return table_of(checks_of(Diagnostics.of(self), request))

    @on_the_host()
    def stepwise(
        self,
        candidates: "Candidates",
        *,
        forward: float = 0.05,
        backward: float = 0.01,
        method: Method | None = None,
        progress: bool = True,
    ) -> "tuple[Fit, pd.DataFrame]":
        """Search for effects of covariates: add the most significant while one is, then remove the least.

        Args:
            candidates: Covariates by parameter, as in `{"cl": ["WT", "SEX"]}`, or a list of the arguments of
                `add_effect`, each as a tuple like `("cl", "AGE", "linear")` or as a dict. Of several forms of one
                effect, at most one is taken.
            forward: The p-value of the likelihood ratio below which an effect is added.
            backward: The one above which it is removed again. Effects that the model began with stay.
            method: The estimator, by default this fit's.
            progress: Whether to show progress on standard error.

        Returns:
            The `Fit` of the final model, and a table of every test: its `step`, `direction`, `parameter`, `covariate`
            and `form`, the `change` of the OFV, `df`, `p`, whether it `converged`, and whether it was `chosen`.
        """
        from .analysis.stepwise import stepwise

        final, steps = stepwise(self, candidates, forward, backward, method, progress)
        return Fit(**vars(final)), steps

    @on_the_host()
    def effect_sizes(
        self,
        parameters: str | Sequence[str] | None = None,
        covariates: Sequence[str] | Mapping[str, Any] | None = None,
        *,
        estimates: "pd.DataFrame | None" = None,
    ) -> "pd.DataFrame":
        """The numbers that `plot.forest` draws: how far each covariate alone moves a typical subject's parameters.

        Args:
            parameters: Individual parameters. By default, all that some covariate moves.
            covariates: Names, or a dict of the values to show. By default, each level or else the subjects' 5th and
                95th percentile.
            estimates: Rows of parameters for the intervals. By default, those of `sample_estimates`.

        Returns:
            A row for each `parameter`, `covariate` and `value`, with the covariate's `reference` value, the parameter's
            `ratio` to what it is there, and that ratio's 95 % interval, `lower` to `upper`. For a logarithm or a logit
            it is the exponential of the difference.
        """
        from .analysis.effect_sizes import effect_sizes

        return effect_sizes(self, parameters, covariates, estimates)

    @on_the_host()
    def residuals(self, *, simulations: int = 1000, key: PRNGKeyArray | int = 0) -> "pd.DataFrame":
        """A data frame of the observations, with ID, TIME, DV, PRED, IPRED, IWRES, CWRES, NPDE and the covariates.

        NPDE takes `simulations` simulated data sets; zero leaves it out.
        """
        from .analysis.residuals import residuals

        return residuals(self, simulations, key)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all of this fit, with its data but not the model's code, to one file. `load_fit` reads it."""
        from .fitting.storage import save

        save(self, path, overwrite)

    def __repr__(self) -> str:
        from .analysis.summary import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from .analysis.summary import as_html

        return as_html(self)
