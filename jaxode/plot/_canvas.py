"""What the figures share."""

import math
from typing import Any

import numpy as np

from .._core.extras import optional

DATA, MODEL, ACCENT, GUIDE = "#333333", "#1f6fb4", "#d9631e", "#999999"


def panels(count: int, columns: int | None = None, size: tuple[float, float] = (3.4, 2.8)) -> tuple[Any, list[Any]]:
    pyplot = optional("matplotlib.pyplot", "plot", "Plotting")
    columns = min(count, columns or min(4, math.ceil(count**0.5) + (count == 3)))
    rows = -(-count // columns)
    figure, axes = pyplot.subplots(
        rows, columns, figsize=(size[0] * columns, size[1] * rows), layout="constrained", squeeze=False
    )
    for axis in axes.flat[count:]:
        axis.remove()
    for axis in axes.flat[:count]:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, list(axes.flat[:count])


def text(value: Any) -> str:
    """A user's label, kept from being read as mathematics."""
    return str(value).replace("$", r"\$")


def points(axis: Any, x: Any, y: Any, **style: Any) -> None:
    size = {"s": 12, "alpha": float(np.clip(12 / max(len(x), 1) ** 0.5, 0.1, 0.7)), "color": DATA, "linewidths": 0}
    axis.scatter(x, y, rasterized=len(x) > 2000, **(size | style))


def by_endpoint(table: Any) -> list[tuple[str, Any]]:
    """The rows of each endpoint, with a title if there are several."""
    return (
        [(text(name), rows) for name, rows in table.groupby("ENDPOINT", sort=False)]
        if "ENDPOINT" in table
        else [("", table)]
    )
