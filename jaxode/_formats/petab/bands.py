"""`PEtabProblem.bands`: quantiles over samples of the parameters, at each time."""

import numbers
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._core.progress import Progress
from .curves import Request, Run, failure, require_solved, table_of, values_by_run
from .estimates import ProblemLike, Uncertainty
from .experiments import Observable
from .parameters import SCALES

_BISECTIONS = 40
_TINY = 1e-300


def _quantiles(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Over the first axis, without NaN."""
    if not np.isnan(values).any():
        return np.quantile(values, shares, axis=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # at a time with only NaN, which the caller reports
        return np.nanquantile(values, shares, axis=0)


@np.errstate(all="ignore")
def _of_measurement(observable: Observable, value: np.ndarray, noise: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The quantiles of a new measurement, whose distribution is the mixture of the noise around each sample's value.

    With `F` the standard normal or Laplace distribution, and `y` and `value` on the observable's scale, each solves

        mean over the samples of F((y - value) / noise) = share.

    The root lies between the least and the greatest of the samples' own quantiles, and is found by bisection.
    """
    factor = SCALES[observable.scale]
    if factor:
        value = np.log(np.maximum(value, _TINY)) / factor
    noise, shares = np.maximum(np.abs(noise), _TINY), shares[:, None]
    if observable.laplace:
        standard = np.sign(0.5 - shares) * np.log(2 * np.minimum(shares, 1 - shares))
    else:
        standard = special.ndtri(shares)
    own = value[:, None] + noise[:, None] * standard[None]
    low, high, count = np.fmin.reduce(own), np.fmax.reduce(own), np.sum(~np.isnan(own), axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        z = (middle[None] - value[:, None]) / noise[:, None]
        below = 0.5 - 0.5 * np.sign(z) * np.expm1(-np.abs(z)) if observable.laplace else special.ndtr(z)
        is_short = np.nansum(below, axis=0) < shares * count
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.exp(factor * high) if factor else high


def _columns(
    petab: ProblemLike, run: Run, value: np.ndarray, noise: np.ndarray | None, shares: np.ndarray
) -> dict[str, np.ndarray]:
    """From values by curve, sample and time."""
    value = np.where(np.isfinite(value), value, np.nan)
    quantiles = np.stack([_quantiles(each, shares) for each in value], axis=1)
    medians = quantiles[1].copy()
    for i, curve in enumerate(run.curves):
        if noise is not None and curve.is_observable:
            observable = petab.model._design._tables.observables[curve.variable]
            quantiles[:, i] = _of_measurement(observable, value[i], noise[i], shares)
    lower, median, upper = quantiles
    return {"value": medians, "lower": lower, "median": median, "upper": upper, "failed": np.isnan(value).mean(axis=1)}


def _require_noise(petab: ProblemLike, request: Request) -> None:
    for curve in (curve for run in request.runs for curve in run.curves if curve.is_observable and not curve.like):
        names = petab.model._design._tables.observables[curve.variable].placeholder_ids[1]
        for name in (each for each in names if each not in request.placeholders):
            raise ValueError(
                f"No measurement gives the noise of {curve.variable}. Write `placeholders={{{name!r}: 0.1}}`, or name "
                "other observables with `of`."
            )


def bands_table(
    petab: ProblemLike,
    request: Request,
    uncertainty: Uncertainty,
    level: float,
    noise: bool,
    progress: bool,
    options: Any,
) -> pd.DataFrame:
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, not {level!r}.")
    if noise:
        _require_noise(petab, request)
    estimate, draws, options = uncertainty.estimate, uncertainty.draws, uncertainty.options | options
    values = draws if estimate is None else np.vstack([estimate, draws])
    first, shares = len(values) - len(draws), np.array([(1 - level) / 2, 0.5, (1 + level) / 2])
    columns, failed, example = [], np.zeros(len(draws), bool), ""
    with Progress(progress) as shown:
        shown.text = f"bands, experiment 1 of {len(request.runs)}"
        for run, found in zip(request.runs, values_by_run(petab, request, values, options), strict=True):
            columns.append(
                _columns(petab, run, found.value[:, first:], found.noise[:, first:] if noise else None, shares)
            )
            own = np.asarray(found.report.status)[first:] != 0
            if estimate is not None or own.all():
                require_solved(run, found.report, options)
            if estimate is not None:
                columns[-1]["value"] = found.value[:, 0]
            if own.any() and not example:
                example = failure(run, found.report, first + int(np.argmax(own)))
            failed |= own
            shown.text = f"bands, experiment {len(columns) + 1} of {len(request.runs)}"
    if failed.any():
        warnings.warn(
            f"{failed.sum()} of the {len(draws)} samples could not be solved in some experiment, whose bands leave "
            f"them out and may be too narrow. {example}",
            stacklevel=4,
        )
    return table_of(request, columns)
