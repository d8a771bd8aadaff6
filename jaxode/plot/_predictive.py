"""The visual predictive check."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.arguments import choice
from .._estimation.result import Fit
from ._canvas import ACCENT, DATA, MODEL, by_endpoint, panels, points

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._estimation.analysis.predictive import Check

# For each percentile, the colour of its band, the style of its line, and its name in the legend.
_STYLES = [(MODEL, "--", "5th and 95th"), (ACCENT, "-", "median"), (MODEL, "--", "")]


def _bins(time: np.ndarray, bins: int | Sequence[float]) -> np.ndarray:
    """Each time's bin. A number asks for clusters, by Ward's rule on the root of time, since samples thin out."""
    if not isinstance(bins, int):
        return np.searchsorted(np.asarray(bins), time, "right")
    if len(np.unique(time)) <= 2 * bins:
        return np.unique(time, return_inverse=True)[1]
    root = np.sqrt((time - time.min()) / np.ptp(time))
    # Start from a fine grid, and join the two neighbours that add least to the sum of squares, until `bins` remain.
    number = np.unique(np.round(max(500, 4 * bins) * root), return_inverse=True)[1]
    while number.max() >= bins:
        counts = np.bincount(number)
        cost = np.diff(np.bincount(number, root) / counts) ** 2 / (1 / counts[:-1] + 1 / counts[1:])
        sparse = np.minimum(counts[:-1], counts[1:]) < len(time) / (5 * bins)  # too few for percentiles: joined first
        number -= number > np.lexsort((cost, ~sparse))[0]
    return number


def _draw(axis: "Axes", time: np.ndarray, check: "Check") -> None:
    points(axis, time, check.values, alpha=0.25, s=8)
    for i, (colour, line, name) in enumerate(_STYLES):
        simulated, observed = "", ""
        if name:
            simulated, observed = f"simulated {name}", f"observed {name}"
        low, high = check.low[:, i], check.high[:, i]
        axis.fill_between(check.centres, low, high, color=colour, alpha=0.25, lw=0, label=simulated)
        axis.plot(check.centres, check.observed[:, i], line, color=DATA, lw=1.3, label=observed)


def vpc(
    fit: Fit,
    *,
    simulations: int = 500,
    bins: int | Sequence[float] = 10,
    prediction_corrected: bool | Literal["ratio", "difference"] = False,
    log: bool = False,
    key: PRNGKeyArray | int = 0,
) -> "Figure":
    """A visual predictive check: observed percentiles over time, on the 95 % intervals of simulated ones.

    Args:
        fit: The fit.
        simulations: How many data sets to simulate.
        bins: The number of bins of time, or their edges.
        prediction_corrected: Move each value to its bin's median PRED, for unequal doses or covariates. That is by a
            `"ratio"`, or by a `"difference"` if `observe` takes a logarithm or PRED can be negative. True chooses.
        log: Use a logarithmic axis.
        key: A seed or a PRNG key.
    """
    from .._estimation.analysis.predictive import predictive_check
    from .._estimation.analysis.residuals import Diagnostics

    if isinstance(prediction_corrected, str):
        choice("prediction_corrected", prediction_corrected, ("ratio", "difference"))
    diagnostics = Diagnostics.of(fit)
    draws = diagnostics.simulations(simulations, key)
    groups = by_endpoint(diagnostics.labelled_table)[:12]
    figure, axes = panels(len(groups), 2, (6.0, 4.0))
    for axis, (title, rows) in zip(axes, groups, strict=True):
        time = rows.TIME.to_numpy()
        check = predictive_check(diagnostics, rows.index.to_numpy(), draws, _bins(time, bins), prediction_corrected)
        _draw(axis, time, check)
        hidden = int(np.sum(check.values <= 0))
        if log and hidden:
            warnings.warn(
                f"A logarithmic axis cannot show {hidden} values of zero or less. Use `log=False`.", stacklevel=2
            )
        if failed := np.isnan(draws[:, rows.index]).mean():
            note = f"{100 * failed:.2g} % of the simulated values failed"
            axis.text(1, 1, note, transform=axis.transAxes, ha="right", va="top", color=ACCENT, fontsize="small")
        axis.set(xlabel="TIME", ylabel="prediction-corrected DV" if prediction_corrected else "DV", title=title)
        axis.set_yscale("log" if log else "linear")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False, fontsize="small"
    )
    return figure
