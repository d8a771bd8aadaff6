"""Figures of covariates and their effects."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._estimation.result import Fit
from .._model.covariate_effects import level_name
from .._model.records import ENDPOINT
from .._studies.covariates import MOST_LEVELS, baseline_covariates, known_values, named
from ._canvas import DATA, GUIDE, MODEL, panels, points, text, trend

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = _MOST_COLUMNS = 8  # unless they are named
_MOST_BOXES = 5  # for a covariate of numbers


def _against(axis: "Axes", x: np.ndarray, eta: np.ndarray) -> None:
    known = np.array([each is not None and each == each for each in x.tolist()])
    x, eta = x[known], eta[known]
    levels = np.unique(x).tolist()
    axis.axhline(0, color=GUIDE, lw=1)
    if x.dtype != object and len(levels) > _MOST_BOXES:
        points(axis, x, eta)
        trend(axis, x, eta)
        correlation = np.corrcoef(x, eta)[0, 1] if np.ptp(eta) else 0.0
        axis.set_title(f"r = {correlation:.2f}", fontsize="medium")
        return
    style = {"medianprops": {"color": MODEL, "lw": 2}, "flierprops": {"marker": ".", "markeredgecolor": DATA}}
    axis.boxplot([eta[x == level] for level in levels], widths=0.5, **style)  # pyright: ignore[reportArgumentType]
    labels = [text(level_name(level)) for level in levels]
    axis.set_xticks(np.arange(1, len(levels) + 1), labels, rotation=45 if sum(map(len, labels)) > 24 else 0)


def differing_covariates(fit: Fit) -> list[str]:
    """Those that differ between subjects, but for text with too many values."""
    names = []
    for name, values in baseline_covariates(fit.data).items():
        count = len({x for x in values.tolist() if x is not None and x == x})
        if name != ENDPOINT and count > 1 and (values.dtype != object or count <= MOST_LEVELS):
            names.append(name)
    return names


def covariates(fit: Fit, names: str | Sequence[str] | None = None, effects: Sequence[str] | None = None) -> "Figure":
    """Each random effect against each covariate, at the subject's first observation. A trend suggests an effect.

    By default these are the first eight covariates that differ between subjects, and the first eight `effects`.
    """
    columns, known = baseline_covariates(fit.data), list(fit.shrinkage.index)
    if not known:
        raise ValueError("This fit has no random effects.")
    if names is None:
        names = differing_covariates(fit)[:_MOST_COLUMNS]
    names = [named(name, list(columns), "covariate") for name in ([names] if isinstance(names, str) else names)]
    if not names:
        raise ValueError("No covariate differs between the subjects. Add a column to the data.")
    effects = [named(name, known, "random effect") for name in effects or known[:_MOST_ROWS]]
    figure, axes = panels(len(effects) * len(names), len(names), (2.8, 2.3))
    for axis, (effect, name) in zip(axes, [(effect, name) for effect in effects for name in names], strict=True):
        _against(axis, known_values(columns[name]), fit.etas[effect].to_numpy())
        axis.set(xlabel=text(name), ylabel=text(f"eta[{effect}]"))
    return figure


def _value(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"


def forest(effects: "Fit | pd.DataFrame", *, band: tuple[float, float] | None = (0.8, 1.25)) -> "Figure":
    """The ratios of `Fit.effect_sizes` with their intervals, from that table or from a fit. A `band` is shaded."""
    table = effects.effect_sizes() if isinstance(effects, Fit) else effects
    if not len(table):
        raise ValueError(
            "No covariate moves a parameter of this model. Add an effect, with `add_effect` or `stepwise`."
        )
    rows = list(table.to_dict("records"))
    figure, (axis,) = panels(1, size=(7.5, 1.0 + 0.36 * len(rows)))
    if band is not None:
        axis.axvspan(*band, color=GUIDE, alpha=0.18, lw=0)
    axis.axvline(1, color=GUIDE, lw=1)
    places = np.arange(len(rows))
    axis.hlines(places, table.lower, table.upper, color=MODEL, lw=2)
    axis.plot(table.ratio.to_numpy(), places, "o", color=DATA, ms=5)
    for place in places[1:][table.parameter.to_numpy()[1:] != table.parameter.to_numpy()[:-1]]:
        axis.axhline(place - 0.5, color=GUIDE, lw=0.5)
    labels = [f"{x['parameter']}: {x['covariate']} {_value(x['value'])} against {_value(x['reference'])}" for x in rows]
    axis.set_yticks(places, list(map(text, labels)))
    for place, row in enumerate(rows):
        interval = f" ({row['lower']:.2f} to {row['upper']:.2f})" if np.isfinite(row["lower"]) else ""
        axis.text(1.02, place, f"{row['ratio']:.2f}{interval}", va="center", transform=axis.get_yaxis_transform())
    axis.set(xlabel="ratio to the reference, with its 95 % interval", ylim=(len(rows) - 0.5, -0.5))
    return figure
