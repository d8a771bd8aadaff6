"""The visual predictive check."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.isolation import on_the_host
from .._estimation.result import Fit
from ._canvas import ACCENT, DATA, MODEL, legend, panels, points, text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._estimation.analysis.predictive import Check, Request
    from .._estimation.analysis.strata import By

# For each percentile, the colour of its band, the style of its line, and its name in the legend.
_STYLES = [(MODEL, "--", "5th and 95th"), (ACCENT, "-", "median"), (MODEL, "--", "")]
_MOST_PANELS = 48


def _statistic(
    axis: "Axes", rows: "pd.DataFrame", colour: str, line: str, name: str | None, steps: bool = False
) -> None:
    """Its simulated interval and its observed value. Without a `name` it stays out of the legend."""
    simulated, observed = ("", "") if name is None else (f"simulated {name}".strip(), f"observed {name}".strip())
    if len(rows) == 1:
        axis.vlines(rows.x, rows.lower, rows.upper, color=colour, alpha=0.25, lw=16, label=simulated)
        line = "o"
    else:
        step = "post" if steps else None
        axis.fill_between(rows.x, rows.lower, rows.upper, step=step, color=colour, alpha=0.25, lw=0, label=simulated)
    style = "steps-post" if steps else "default"
    axis.plot(rows.x.to_numpy(), rows.observed.to_numpy(), line, drawstyle=style, color=DATA, lw=1.3, label=observed)


def _percentiles(axis: "Axes", check: "Check", log: bool) -> None:
    points(axis, check.x, check.values, alpha=0.25, s=8)
    for (colour, line, name), (_, rows) in zip(_STYLES, check.table.groupby("statistic", sort=False), strict=False):
        _statistic(axis, rows, colour, line, name or None)
    hidden = int(np.sum(check.values <= 0))
    if log and hidden:
        warnings.warn(f"A logarithmic axis cannot show {hidden} values of zero or less. Use `log=False`.", stacklevel=4)
    if check.failed:
        note = f"{100 * check.failed:.2g} % of the simulated values failed"
        axis.text(1, 1, note, transform=axis.transAxes, ha="right", va="top", color=ACCENT, fontsize="small")
    axis.set_yscale("log" if log else "linear")


def _layout(checks: "list[Check]") -> "tuple[list[tuple[Check, str]], int | None]":
    """What each panel shows, where no name stands for the percentiles, and how many columns there are."""
    by_check = []
    for check in checks:
        names = list(dict.fromkeys(check.table.statistic))
        if check.kind == "percentiles":
            names = ["", *names[len(_STYLES) :]]
        elif len(names) == 2:  # the share of one of two categories says all
            names = names[1:]
        by_check.append([(check, name) for name in names])
    sizes = {len(own) for own in by_check}
    if len(checks) <= 4 and sizes == {2}:  # one above the other
        return [own[i] for i in range(2) for own in by_check], len(checks)
    columns = max(sizes) if len(sizes) == 1 and 1 < max(sizes) <= 4 else None
    return [panel for own in by_check for panel in own][:_MOST_PANELS], columns


def figure_of(checks: "list[Check]", request: "Request", log: bool) -> "Figure":
    shown, columns = _layout(checks)
    figure, axes = panels(len(shown), columns, (6.0, 4.0) if len(shown) == 1 else (4.6, 3.2))
    for axis, (check, name) in zip(axes, shown, strict=True):
        title = ", ".join(text(each) for each in (check.endpoint, check.stratum) if each not in (None, ""))
        label = "time after dose" if request.against.upper() == "TAD" else text(request.against)
        if not name:
            _percentiles(axis, check, log)
            axis.set(
                xlabel=label, ylabel="prediction-corrected DV" if request.prediction_corrected else "DV", title=title
            )
            continue
        is_survival, in_legend = check.kind == "survival", check.kind != "percentiles"
        rows = check.table.loc[check.table.statistic == name]
        _statistic(axis, rows, MODEL, "-" if is_survival else ".-", "" if in_legend else None, is_survival)
        axis.set(
            xlabel=label, ylabel=f"share with {name}" if in_legend else f"share {name}", title=title, ylim=(-0.02, 1.02)
        )
        if is_survival:
            axis.set(xlabel="TIME", ylabel="share without an event")
    legend(figure, axes, 2)
    return figure


def vpc(
    fit: Fit,
    *,
    simulations: int = 500,
    bins: int | Sequence[float] = 10,
    prediction_corrected: bool | Literal["ratio", "difference"] = False,
    log: bool = False,
    key: PRNGKeyArray | int = 0,
    by: "By | None" = None,
    against: str = "TIME",
    kind: Literal["percentiles", "categories", "survival"] | None = None,
    lloq: float | None = None,
    progress: bool = True,
) -> "Figure":
    """A visual predictive check: statistics of the data, on the 95 % intervals of simulated ones.

    They are percentiles with the share of censored values, the shares of categories, or a Kaplan-Meier curve. `log`
    puts percentiles on a logarithmic axis. `Fit.predictive_check` explains the other arguments, and gives the numbers.
    """
    from .._estimation.analysis.predictive import Request, checks_of
    from .._estimation.analysis.residuals import Diagnostics

    request = Request(simulations, bins, prediction_corrected, by, against, kind, lloq, key, progress)
    with on_the_host():
        return figure_of(checks_of(Diagnostics.of(fit), request), request, log)
