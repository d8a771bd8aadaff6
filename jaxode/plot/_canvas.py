"""What the figures share."""

import io
import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.extras import optional

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DATA, MODEL, ACCENT, GUIDE = "#333333", "#1f6fb4", "#d9631e", "#999999"


def panels(
    count: int, columns: int | None = None, size: tuple[float, float] = (3.4, 2.8)
) -> "tuple[Figure, list[Axes]]":
    """A figure with `count` panels of this `size` in inches. By default the grid is near square, and at most 4 wide."""
    pyplot = optional("matplotlib.pyplot", "plot", "Plotting")
    if not columns:
        columns = 3 if count == 3 else min(4, math.ceil(count**0.5))
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure, axes = pyplot.subplots(
        rows, columns, figsize=(size[0] * columns, size[1] * rows), layout="constrained", squeeze=False
    )
    for axis in axes.flat[count:]:
        axis.remove()
    for axis in axes.flat[:count]:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, list(axes.flat[:count])


def as_png(draw: Callable[[], "Figure"]) -> bytes:
    optional("matplotlib", "plot", "A figure").use("agg")
    figure, content = draw(), io.BytesIO()
    figure.savefig(content, format="png", dpi=110)
    sys.modules["matplotlib.pyplot"].close(figure)
    return content.getvalue()


def text(value: object) -> str:
    """A user's label, kept from being read as mathematics."""
    return str(value).replace("$", r"\$")


def points(axis: "Axes", x: Any, y: Any, **style: Any) -> None:
    """A scatter plot that is fainter the more points it has. Many are rasterised, to keep vector files small."""
    alpha = float(np.clip(12 / max(len(x), 1) ** 0.5, 0.1, 0.7))
    defaults = {"s": 12, "alpha": alpha, "color": DATA, "linewidths": 0}
    axis.scatter(x, y, rasterized=len(x) > 2000, **(defaults | style))


def trend(axis: "Axes", x: np.ndarray, y: np.ndarray) -> None:
    """Draw a running mean, with Gaussian weights over about a tenth of the ranks of `x` to either side."""
    keep = np.isfinite(x) & np.isfinite(y)
    x, y = x[keep], y[keep]
    if len(np.unique(x)) >= 5:
        ranks = np.searchsorted(np.sort(x), x, "right") / len(x)
        at = np.linspace(0.03, 1, 40)
        weights = np.exp(-0.5 * ((ranks - at[:, None]) / 0.1) ** 2)
        axis.plot(weights @ x / weights.sum(axis=1), weights @ y / weights.sum(axis=1), color=ACCENT)


def legend(figure: "Figure", axes: "list[Axes]", columns: int) -> None:
    """One for all panels, above them."""
    handles = {label: handle for axis in axes for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)}
    figure.legend(
        list(handles.values()),
        list(handles),
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize="small",
    )


def by_endpoint(table: "pd.DataFrame") -> "list[tuple[str, pd.DataFrame]]":
    """The rows of each endpoint, with a title if there are several."""
    if "ENDPOINT" not in table:
        return [("", table)]
    return [(text(name), rows) for name, rows in table.groupby("ENDPOINT", sort=False)]
