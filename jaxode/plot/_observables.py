"""The measurements of a PEtab problem, with the model's curves."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.isolation import on_the_host
from .._estimation.result import Fit
from .._flows.options import SolveOptions
from .._formats.petab.problem import PEtabProblem, problem_of_fit
from ._canvas import ACCENT, DATA, GUIDE, MODEL, panels, text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._formats.petab.panels import Panel
    from .._formats.petab.scenarios import Condition, Experiments

_MOST_PANELS = 48
_LONGEST_LABEL = 36


def _short(name: object) -> str:
    """With its middle left out if it is long. A leading space keeps an id that starts with `_` in the legend."""
    name, half = str(name), _LONGEST_LABEL // 2
    if len(name) > _LONGEST_LABEL:
        name = f"{name[: half - 1]}\u2026{name[-half:]}"
    return text(f" {name}" if name.startswith("_") else name)


def _curve(axis: "Axes", x: Any, rows: "pd.DataFrame", colour: str, label: str = "") -> None:
    axis.plot(x, rows["value"].to_numpy(), color=colour, lw=1.4, label=label)
    if "lower" in rows:
        axis.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=0.2, lw=0)


def _levels(axis: "Axes", x: Any, rows: "pd.DataFrame", colour: str, width: float = 9) -> None:
    """Values that lie on no curve, each as a dash on its band."""
    axis.plot(x, rows["value"].to_numpy(), "_", color=colour, ms=width + 3, mew=1.6)
    if "lower" in rows:
        axis.vlines(x, rows["lower"], rows["upper"], color=colour, alpha=0.25, lw=width)


def _measured(axis: "Axes", x: Any, values: np.ndarray, colour: str) -> None:
    axis.plot(np.broadcast_to(x, values.shape), values, "o", color=colour, ms=4, mec="white", mew=0.3, zorder=3)


def _time_courses(axis: "Axes", panel: "Panel", pieces: "list[pd.DataFrame]") -> None:
    """Steady states stand to the right of the last time, beyond a dotted line."""
    times = np.concatenate([times for _, times in panel.points])
    start, end = times.min(), times[np.isfinite(times)].max()
    span = (end - start) or 1.0
    names = [each.scenario.name for each in panel.series]
    for i, (series, rows) in enumerate(zip(panel.series, pieces, strict=True)):
        colour, rest = f"C{i}", end + span * (0.12 + 0.02 * i)
        label = _short(names[i]) + (f" ({_short(series.curve.label)})" if names.count(names[i]) > 1 else "")
        is_finite = np.isfinite(rows["time"].to_numpy())
        _curve(axis, rows["time"].to_numpy()[is_finite], rows.loc[is_finite], colour, label)
        _levels(axis, np.full(np.sum(~is_finite), rest), rows.loc[~is_finite], colour, 5)
        _measured(axis, np.minimum(series.times, rest), series.values, colour)
    if np.isinf(times).any():
        axis.axvline(end + 0.06 * span, color=GUIDE, lw=1, ls=":")
        ticks = [tick for tick in axis.get_xticks() if start <= tick <= end]
        middle = end + span * (0.11 + 0.01 * len(pieces))
        axis.set_xticks([*ticks, middle], [*(f"{tick:g}" for tick in ticks), "\u221e"])
    axis.set_xlabel("time")
    axis.legend(frameon=False, fontsize="x-small", handlelength=1.2, labelspacing=0.2)


def _dose_response(axis: "Axes", panel: "Panel", rows: "pd.DataFrame") -> None:
    from .._formats.petab.panels import is_wide

    label = f"otherwise as {_short(panel.series[0].scenario.name)}"
    _curve(axis, [panel.dose(scenario) for scenario, _ in panel.points], rows, MODEL, label)
    axis.legend(frameon=False, fontsize="x-small", handlelength=1.2)
    doses = np.array([panel.dose(each.scenario) for each in panel.series])
    for dose, series in zip(doses, panel.series, strict=True):
        _measured(axis, dose, series.values, DATA)
    if is_wide(doses) and doses.min() > 0:
        axis.set_xscale("log")
    elif is_wide(doses):  # linear from zero to the power of ten below the least dose
        axis.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(doses[doses > 0].min())), linscale=0.7)
        axis.set_xlim(-0.2 * axis.xaxis.get_transform().linthresh, 1.5 * doses.max())  # pyright: ignore
    period, name = panel.target
    is_before = panel.series[0].scenario.periods[period].time == -np.inf
    axis.set_xlabel(_short(name) + (" in the pre-equilibration" if is_before else ""))


def _by_name(axis: "Axes", panel: "Panel", rows: "pd.DataFrame") -> None:
    places = np.arange(len(panel.series))
    _levels(axis, places, rows, MODEL)
    for place, series in zip(places, panel.series, strict=True):
        _measured(axis, place, series.values, DATA)
    labels = [_short(each.scenario.name) for each in panel.series]
    style: dict[str, Any] = {"rotation": 35, "ha": "right"} if sum(map(len, labels)) > 36 else {}
    axis.set_xticks(places, labels, fontsize="x-small" if style else "small", **style)
    axis.set_xlim(-0.6, len(places) - 0.4)


def _scale(axis: "Axes", panel: "Panel", rows: "pd.DataFrame", log: bool) -> None:
    """A curve that rises from zero would take up all the decades of a logarithmic axis."""
    measured = np.concatenate([each.values for each in panel.series])
    curve = rows["value"].to_numpy()
    positive = measured[measured > 0] if np.any(measured > 0) else curve[curve > 0].max(initial=0) * np.array([1e-3])
    if log and positive.min() > 0:
        axis.set_yscale("log")
        drawn = np.concatenate([positive, rows.filter(["value", "lower", "upper"]).to_numpy().ravel()])
        highest = np.nanmax(drawn)
        lowest = max(drawn[drawn > 0].min(), min(positive.min(), np.nanmax(curve, initial=0) or np.inf) / 10)
        margin = max(highest / lowest, 1.5) ** 0.05
        axis.set_ylim(lowest / margin, highest * margin)
        if highest < 10 * lowest:  # with at most one power of ten to label
            from matplotlib import ticker

            axis.yaxis.set(major_locator=ticker.MaxNLocator(5), major_formatter=ticker.ScalarFormatter())
            axis.yaxis.set_minor_locator(ticker.NullLocator())


def _draw(axis: "Axes", panel: "Panel", curves: "dict[Any, pd.DataFrame]", log: bool) -> None:
    import pandas as pd

    pieces = []
    for i, (scenario, times) in enumerate(panel.points):
        curve = panel.series[0 if panel.kind == "dose" else i].curve
        rows = curves[scenario.name, curve.variable, curve.label]
        pieces.append(rows.loc[rows["time"].isin(times.tolist())])
    rows, first = pd.concat(pieces), panel.series[0]
    title = _short(first.curve.variable)
    if panel.kind == "time":
        _time_courses(axis, panel, pieces)
    else:
        (_dose_response if panel.kind == "dose" else _by_name)(axis, panel, rows)
        title += ", steady state" if first.times[0] == np.inf else f", time {first.times[0]:g}"
    axis.set_title(title, fontsize="medium")
    _scale(axis, panel, rows, log)
    failed = rows["failed"].to_numpy().max() if "failed" in rows else 0.0
    if failed or rows["value"].isna().to_numpy().any():
        note = f"{100 * failed:.3g} % of the samples failed" if failed else "the curve is not defined everywhere"
        axis.text(0.5, 1.01, note, transform=axis.transAxes, ha="center", color=ACCENT, fontsize="small")
        axis.set_title(title, fontsize="medium", pad=16)


def observables(
    problem: PEtabProblem | Fit,
    parameters: Any = None,
    *,
    samples: Any = None,
    level: float = 0.95,
    noise: bool = False,
    of: str | Sequence[str] | None = None,
    experiments: "Experiments" = None,
    preequilibration: "Condition | None" = None,
    log: bool | None = None,
    key: PRNGKeyArray | int = 0,
    progress: bool = True,
    **options: Unpack[SolveOptions],
) -> "Figure":
    """The measurements of a PEtab problem with the model's time courses, dose responses and steady states.

    `problem` may be the `Fit` of one. There are bands if the parameters are a `Fit` with standard errors, or with
    `samples` or `noise`; `samples=0` draws none from the covariance. The axis is logarithmic where an observable's
    noise is, unless `log` says otherwise. `PEtabProblem.bands` explains the other arguments, and gives the numbers.
    """
    from .._formats.petab.bands import bands_table
    from .._formats.petab.curves import curves_table
    from .._formats.petab.estimates import are_samples, uncertainty_of
    from .._formats.petab.panels import panels_of, request_for

    petab = problem_of_fit(problem) if isinstance(problem, Fit) else problem
    if not isinstance(petab, PEtabProblem):
        raise TypeError(
            "`observables` draws a PEtab problem, or a fit that has the model of one. For other fits use `individuals`."
        )
    if isinstance(problem, Fit) and parameters is None:
        parameters = problem
    design = petab.model._design
    shown = panels_of(design, of, experiments, preequilibration)
    if len(shown) > _MOST_PANELS:
        message = (
            f"These are the first {_MOST_PANELS} of {len(shown)} panels. Choose others with `of` or `experiments`."
        )
        warnings.warn(message, stacklevel=2)
    shown = shown[:_MOST_PANELS]
    if samples is None and isinstance(parameters, Fit) and parameters.table["se"].isna().to_numpy().all():
        samples = 0
    has_samples = isinstance(parameters, Fit) if samples is None else not (isinstance(samples, int) and samples == 0)
    request, options = request_for(shown), {"throw": False} | options  # pyright: ignore[reportAssignmentType]
    with on_the_host():
        if has_band := noise or has_samples or are_samples(parameters):
            uncertainty = uncertainty_of(petab, parameters, samples, noise, key)
            table = bands_table(petab, request, uncertainty, level, noise, progress, options)
        else:
            table = curves_table(petab, request, parameters, options)
    curves = dict(iter(table.groupby(["experiment", "variable", "observableParameters"], sort=False)))
    figure, axes = panels(len(shown), size=(5.5, 3.8) if len(shown) == 1 else (3.8, 3.0))
    for axis, panel in zip(axes, shown, strict=True):
        observable = design._tables.observables.get(panel.series[0].curve.variable)
        _draw(axis, panel, curves, observable is not None and observable.scale != "lin" if log is None else log)
    if has_band:
        subject = "a new measurement" if noise else "the curve"
        if noise and not all(panel.series[0].curve.is_observable for panel in shown):
            subject += ", or the curve of a state,"
        figure.supxlabel(f"Bands hold {subject} with a probability of {100 * level:g} %.", fontsize="small", color=DATA)
    return figure
