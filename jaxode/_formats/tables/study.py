"""`study`. The module behind it loads pandas, so it is imported on use."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxtyping import PRNGKeyArray

from ..._model.data import Data
from ..._model.events import Dose

Regimen = Dose | Sequence[Dose]


def study(
    regimens: Regimen | Mapping[Any, Regimen],
    times: Any = None,
    *,
    subjects: int | Mapping[Any, int] | None = None,
    covariates: Any = None,
    per: str | None = None,
    key: PRNGKeyArray | int = 0,
) -> Data:
    """The records of a study that is planned or imagined, for `Cohort`, `simulate`, `fisher` and `optimal_design`.

    Args:
        regimens: A `Dose` or a list of them, or a dict of such by the name of an arm. The name becomes the covariate
            ARM. An empty list is a placebo.
        times: When to sample: a list, a dict of lists by endpoint, or a data frame with TIME and any further columns,
            of which ARM limits a row to one arm. A sample at the time of a dose comes before it, unless that dose
            sets a steady state. By default there is one, at the end of the last dosing interval.
        subjects: How many there are in each arm, or a dict of that by arm. By default, each row of `covariates` is in
            each arm. Rows that number neither an arm's subjects nor all are drawn with replacement.
        covariates: A dict of numbers, texts or arrays, or a data frame, with a row for each subject; or `Data`, whose
            subjects then lend their IDs too. A column ARM puts each row into one arm.
        per: A covariate by which each amount and rate is multiplied, such as `"WT"` for doses in mg/kg.
        key: A seed or a PRNG key, for drawing rows of `covariates`.

    Returns:
        `Data` without values.

    Example:
        >>> arms = {f"{amount} mg": jo.Dose("depot", 0, amount, interval=24, additional=6) for amount in (50, 100)}
        >>> print(jo.study(arms, [1, 4, 168], subjects=20, covariates={"WT": 70}))
        Data: 40 subjects, 160 records, 280 doses, 0 observations, 120 planned
        Covariates: ARM (text), WT
    """
    from .arms import study_data

    return study_data(regimens, times, subjects, covariates, per, key)
