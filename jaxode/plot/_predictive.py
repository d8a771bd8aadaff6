"""The visual predictive check."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._estimation.result import Fit
from ._canvas import ACCENT, DATA, MODEL, by_endpoint, panels, points

_PERCENTILES = (5, 50, 95)


def _bins(time: np.ndarray, bins: int | Sequence[float]) -> np.ndarray:
    """Each time's bin. A number asks for clusters, by Ward's rule on the root of time, since samples thin out."""
    if not isinstance(bins, int):
        return np.searchsorted(np.asarray(bins), time, "right")
    if len(np.unique(time)) <= 2 * bins:
        return np.unique(time, return_inverse=True)[1]
    root = np.sqrt((time - time.min()) / np.ptp(time))
    number = np.unique(np.round(max(500, 4 * bins) * root), return_inverse=True)[1]
    while number.max() >= bins:
        counts = np.bincount(number)
        cost = np.diff(np.bincount(number, root) / counts) ** 2 / (1 / counts[:-1] + 1 / counts[1:])
        sparse = np.minimum(counts[:-1], counts[1:]) < len(time) / (5 * bins)  # too few for percentiles: joined first
        number -= number > np.lexsort((cost, ~sparse))[0]
    return number


def _check(axis: Any, rows: Any, draws: np.ndarray, bins: Any, corrected: bool) -> None:
    time, observed, typical = (rows[name].to_numpy() for name in ("TIME", "DV", "PRED"))
    side = rows.CENS.to_numpy() if "CENS" in rows else np.zeros(len(rows))
    # Simulated values are censored as the observed ones were.
    draws = np.clip(draws, np.max(observed[side > 0], initial=-np.inf), np.min(observed[side < 0], initial=np.inf))
    number = _bins(time, bins)
    members = [number == each for each in np.unique(number)]
    factor = np.ones(len(time))
    for inside in members if corrected else ():
        usable = inside & (typical > 0)
        factor[usable] = np.median(typical[inside]) / typical[usable]
    centres = [np.median(time[inside]) for inside in members]
    seen = np.array([np.percentile((observed * factor)[inside], _PERCENTILES) for inside in members])
    simulated = np.array([np.nanpercentile((draws * factor)[:, inside], _PERCENTILES, axis=1) for inside in members])
    low, high = np.nanpercentile(simulated, (2.5, 97.5), axis=2)
    points(axis, time, observed * factor, alpha=0.25, s=8)
    for i, (colour, line, name) in enumerate(
        [(MODEL, "--", "5th and 95th"), (ACCENT, "-", "median"), (MODEL, "--", "")]
    ):
        axis.fill_between(
            centres, low[:, i], high[:, i], color=colour, alpha=0.25, lw=0, label=name and f"simulated {name}"
        )
        axis.plot(centres, seen[:, i], line, color=DATA, lw=1.3, label=name and f"observed {name}")


def vpc(
    fit: Fit,
    *,
    simulations: int = 500,
    bins: int | Sequence[float] = 10,
    prediction_corrected: bool = False,
    log: bool = False,
    key: Any = 0,
) -> Any:
    """A visual predictive check: observed percentiles over time, on the 95 % intervals of simulated ones.

    Args:
        fit: The fit.
        simulations: How many data sets to simulate.
        bins: The number of bins of time, or their edges.
        prediction_corrected: Scale each value by its bin's median PRED over its own, for unequal doses or covariates.
        log: Use a logarithmic axis.
        key: A seed or a PRNG key.
    """
    from .._estimation.residuals import Diagnosis

    diagnosis = Diagnosis(fit)
    draws, groups = diagnosis.simulations(simulations, key), by_endpoint(diagnosis.table)[:12]
    figure, axes = panels(len(groups), 2, (6.0, 4.0))
    for axis, (title, rows) in zip(axes, groups, strict=True):
        _check(axis, rows, draws[:, rows.index], bins, prediction_corrected)
        axis.set(xlabel="TIME", ylabel="prediction-corrected DV" if prediction_corrected else "DV", title=title)
        axis.set_yscale("log" if log else "linear")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False, fontsize="small"
    )
    return figure
