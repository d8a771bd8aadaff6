"""Prediction bands."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._model.records import ARM
from .._studies.covariates import named
from ._canvas import GUIDE, by_endpoint, legend, panels, text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _group(axis: "Axes", rows: "pd.DataFrame", of: str, level: float, colour: str, label: str) -> None:
    shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
    studies = rows["sample"] if "sample" in rows else np.zeros(len(rows))
    by_time = rows.groupby([studies, rows.TIME])[of]
    if by_time.size().median() < rows.ID.nunique() / 2:
        raise ValueError("The subjects have different times. Give `curves` the same `times` for all.")
    for share in shares if rows.ID.nunique() > 1 and "sample" in rows else [0.5]:
        # With samples, a percentile of the subjects has a band of its own. Otherwise the subjects make the band.
        values = by_time.quantile(share) if "sample" in rows else rows.set_index("TIME")[of]
        low, middle, high = (values.groupby(level="TIME").quantile(each) for each in shares)
        axis.fill_between(low.index, low, high, color=colour, alpha=0.2, lw=0)
        line, name = ("-", label) if share == 0.5 else ("--", "")
        axis.plot(middle.index.to_numpy(), middle.to_numpy(), line, color=colour, lw=1.5 if name else 1.0, label=name)


def bands(
    table: "pd.DataFrame",
    of: str = "IPRED",
    *,
    by: str | None = None,
    level: float = 0.9,
    lines: Sequence[float] = (),
    log: bool = False,
) -> "Figure":
    """The median over time, in a band that holds the share `level` of the subjects.

    Under uncertain `estimates`, the median and the limits of that band each get a band of their own, of that level.

    Args:
        table: From `Cohort.curves` or `Cohort.observations`.
        of: The column to draw.
        by: The column that tells groups apart; by default ARM, if there is one.
        level: A share.
        lines: Values to mark, such as the ends of a therapeutic range.
        log: Use a logarithmic axis.
    """
    columns = list(map(str, getattr(table, "columns", ())))
    if not {"ID", "TIME"} <= set(columns) or not 0 < level < 1:
        raise ValueError(
            "`bands` needs a table with ID and TIME, as from `Cohort.curves`, and a `level` between 0 and 1."
        )
    of, by = named(of, columns, "column"), named(by, columns, "column") if by else ARM if ARM in columns else None
    endpoints, groups = by_endpoint(table), list(dict.fromkeys(table[by])) if by else [None]
    figure, axes = panels(len(endpoints), 2, (6.5, 4.0))
    for axis, (title, rows) in zip(axes, endpoints, strict=True):
        for number, group in enumerate(groups):
            own = rows.loc[rows[by] == group] if by else rows
            if len(own):
                label = "median" if by is None else group if by == ARM else f"{by} = {group}"
                _group(axis, own, of, level, f"C{number}", text(label))
        for value in lines:
            axis.axhline(value, color=GUIDE, lw=1, ls=":")
        axis.set(xlabel="TIME", ylabel=text(of), title=title, yscale="log" if log else "linear")
    legend(figure, axes, 4)
    return figure
