"""Figures of a fit against its data."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._estimation.result import Fit
from ._canvas import ACCENT, DATA, GUIDE, MODEL, by_endpoint, legend, panels, points, text, trend

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def goodness_of_fit(fit: Fit) -> "Figure":
    """Observations against PRED and IPRED, and CWRES against time and PRED. Censored values are left out."""
    table = fit.residuals(simulations=0)
    if "CENS" in table:
        table = table.loc[table.CENS == 0]
    groups = by_endpoint(table)[:12]
    pairs = [("PRED", "DV")]
    if len(fit.shrinkage):
        pairs.append(("IPRED", "DV"))
    pairs += [("TIME", "CWRES"), ("PRED", "CWRES")]
    columns = len(pairs)  # a row for each endpoint
    if len(groups) == 1 and len(pairs) == 4:
        columns = 2
    figure, axes = panels(len(pairs) * len(groups), columns)
    for axis, (title, rows, x, y) in zip(axes, [(*group, *pair) for group in groups for pair in pairs], strict=True):
        points(axis, rows[x], rows[y])
        if y == "DV":
            first = rows[x].iloc[0]
            axis.axline((first, first), slope=1, color=GUIDE, lw=1)
        else:
            axis.axhline(0, color=GUIDE, lw=1)
        trend(axis, rows[x].to_numpy(), rows[y].to_numpy())
        axis.set(xlabel=x, ylabel=y, title=title)
    return figure


def _subject_panel(axis: "Axes", rows: "pd.DataFrame", curve: "pd.DataFrame", has_effects: bool) -> None:
    """A curve for each period between resets. A subject whose records have one time has only points."""
    periods = [part for _, part in curve.groupby("period")] or [rows]
    style: dict[str, Any] = {} if len(curve) else {"marker": "."}
    typical = "typical"
    own = "individual" if has_effects else "fitted"
    for part in periods:
        if has_effects:
            axis.plot(part.TIME, part.PRED, "--", color=GUIDE, label=typical, **style)
        axis.plot(part.TIME, part.IPRED, color=MODEL, label=own, **style)
        typical = own = ""  # the legend names each curve once
    side = rows.CENS.to_numpy() if "CENS" in rows else np.zeros(len(rows))
    axis.plot(rows.TIME[side == 0], rows.DV[side == 0], "o", color=DATA, ms=3.5, label="observed")
    for sign, marker, name in [(1, "v", "below the limit"), (-1, "^", "above the limit")]:
        if np.any(side == sign):
            axis.plot(
                rows.TIME[side == sign], rows.DV[side == sign], marker, color=ACCENT, ms=4, mfc="none", label=name
            )


def individuals(fit: Fit, ids: Sequence[Any] | None = None, *, log: bool = False) -> "Figure":
    """Each subject's observations with its own and the typical predicted curve. By default, the first 16 panels."""
    from .._estimation.analysis.curves import curves
    from .._estimation.analysis.residuals import Diagnostics

    diagnostics = Diagnostics.of(fit)
    table = diagnostics.labelled_table
    if ids is not None:
        if not len(ids):
            raise ValueError("`ids` is empty. Name some subjects, or leave it out for the first ones.")
        if unknown := [each for each in ids if each not in set(table.ID)]:
            raise ValueError(f"No subject with observations has the ID {unknown[0]!r}.")
        table = table.loc[table.ID.isin(ids)]
    groups = [(each, *group) for each, rows in table.groupby("ID", sort=False) for group in by_endpoint(rows)]
    if ids is None:
        groups = groups[:16]
    if any(np.isinf(rows.TIME).any() for _, _, rows in groups):
        warnings.warn(
            "Observations at steady state are not drawn. For a PEtab problem use `observables`.", stacklevel=2
        )
    lines = curves(diagnostics, [rows.index.to_numpy() for _, _, rows in groups])
    size = (2.7, 2.2) if len(groups) > 4 else (3.6, 3.0)
    figure, axes = panels(len(groups), size=size)
    for axis, (each, endpoint, rows), curve in zip(axes, groups, lines, strict=True):
        _subject_panel(axis, rows, curve, bool(len(fit.shrinkage)))
        name = f"ID {text(each)}" if fit.stats["subjects"] > 1 else ""
        axis.set_title(", ".join(filter(None, [name, endpoint])), fontsize="medium")
        axis.set_yscale("log" if log else "linear")
        seen = rows[["DV", "PRED", "IPRED"]].to_numpy()
        if log and np.any(seen > 0):  # a curve that rises from zero would take up all the decades
            axis.set_ylim(bottom=max(axis.get_ylim()[0], seen[seen > 0].min() / 10))
    legend(figure, axes, 3)
    figure.supxlabel("TIME", fontsize="medium")
    figure.supylabel("DV", fontsize="medium")
    return figure


def etas(fit: Fit) -> "Figure":
    """The subjects' random effects: each against the population's density, and each pair against each other."""
    names = list(fit.shrinkage.index)[:10]
    if not names:
        raise ValueError("This fit has no random effects.")
    size = (2.3, 2.1) if len(names) > 1 else (4, 3)
    figure, axes = panels(len(names) ** 2, len(names), size)
    for number, axis in enumerate(axes):
        row, column = (names[i] for i in divmod(number, len(names)))
        if row == column:
            sd = fit.table.estimate[f"omega[{row.partition('[')[0]}]"] ** 0.5
            grid = np.linspace(-3.5, 3.5, 101) * sd
            axis.hist(fit.etas[row], bins="auto" if len(fit.etas) > 30 else 6, density=True, color=MODEL, alpha=0.5)
            axis.plot(grid, np.exp(-0.5 * (grid / sd) ** 2) / (sd * np.sqrt(2 * np.pi)), color=DATA)
            axis.set_title(f"shrinkage {fit.shrinkage[row]:.0f} %", fontsize="medium")
            axis.set(yticks=[], xlabel=text(f"eta[{row}]"), ylabel="density")
        elif names.index(row) > names.index(column):
            points(axis, fit.etas[column], fit.etas[row])
            axis.set(xlabel=text(f"eta[{column}]"), ylabel=text(f"eta[{row}]"))
            axis.locator_params(nbins=3)
        else:
            axis.remove()
    return figure
