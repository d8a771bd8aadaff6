"""Figures of a search, of sensitivities and of curvature."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._estimation.analysis.profile_result import Profile
from .._estimation.result import Fit
from .._evaluation.fisher import Fisher
from .._timeline.solve import Sensitivities
from ._canvas import ACCENT, DATA, GUIDE, MODEL, panels, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 24


def convergence(fit: Fit) -> "Figure":
    """The objective and each estimate, by iteration. SAEM has only the estimates."""
    history = fit.history
    has_objective = history.iloc[:-1, 0].notna().any() or history.shape[1] == 2 or len(history) == 1
    columns = list(range(2, history.shape[1]))  # the estimates; the objective is column 0
    if has_objective:
        columns.insert(0, 0)
    columns = columns[:_MOST_PANELS]
    figure, axes = panels(len(columns), size=(2.7, 2.0))
    for axis, column in zip(axes, columns, strict=True):
        axis.plot(history.index, history.iloc[:, column], color=MODEL if column else DATA)
        axis.set(xlabel="iteration", ylabel=text(history.columns[column]))
        axis.locator_params(axis="x", integer=True)
    return figure


def waterfall(fit: Fit) -> "Figure":
    """Where each start of a multi-start fit ended, best first. A plateau is a minimum that several have found."""
    values = fit.starts.iloc[:, 0].to_numpy()
    converged = fit.starts.iloc[:, 1].to_numpy()
    figure, (axis,) = panels(1, size=(5.5, 3.6))
    rank = np.arange(1, len(values) + 1)
    excess = values - np.nanmin(values)
    axis.plot(rank, excess, color=GUIDE, lw=1)
    axis.plot(rank[converged], excess[converged], "o", color=MODEL, ms=4, label="converged")
    axis.plot(rank[~converged], excess[~converged], "x", color=ACCENT, ms=5, label="not converged")
    axis.set_yscale("symlog", linthresh=1)
    axis.set(xlabel="start, by rank", ylabel=f"objective above the best, {np.nanmin(values):.3f}")
    axis.set_ylim(-0.1, max(1.1, axis.get_ylim()[1]))
    axis.locator_params(axis="x", integer=True)
    axis.legend(frameon=False)
    return figure


def profiles(profile: Profile) -> "Figure":
    """The curves of `Fit.profile`, with the threshold and the intervals."""
    figure, axes = panels(len(profile.intervals), size=(3.0, 2.4))
    for axis, (name, row) in zip(axes, profile.intervals.iterrows(), strict=True):
        curve = profile.curves[profile.curves.parameter == name]
        good = curve[curve.converged | (curve.deviance == 0)]
        bad = curve[~curve.converged]
        axis.plot(good["value"], good["deviance"], ".-", color=MODEL)
        if len(bad):
            axis.plot(bad["value"], bad["deviance"], "x", color=ACCENT, ms=5, label="not converged")
            axis.legend(frameon=False, fontsize="small")
        axis.axhline(profile.threshold, color=GUIDE, lw=1, ls="--")
        axis.axvspan(
            max(row["lower"], curve.value.min()), min(row["upper"], curve.value.max()), color=MODEL, alpha=0.1, lw=0
        )
        axis.set(xlabel=text(name), ylim=(min(curve.deviance.min(), 0) - 0.1, 1.5 * profile.threshold))
        is_wide = curve.value.max() > 30 * curve.value.min() > 0
        axis.set_xscale("log" if is_wide else "linear")
    figure.supylabel("deviance", fontsize="medium")
    return figure


def spectrum(information: Fisher) -> "Figure":
    """The eigenvalues of the Fisher information about the logarithms of the parameters, relative to the largest."""
    values = np.asarray(information.relative().eigenvalues)
    rank = np.arange(1, len(values) + 1)
    floor = len(values) * np.finfo(values.dtype).eps  # the rounding error of an eigenvalue, relative to the largest
    figure, (axis,) = panels(1, size=(5.5, 3.6))
    axis.semilogy(rank, np.maximum(values / values[0], floor / 10), "o", color=MODEL, ms=4)
    if values[-1] < 1e4 * floor * values[0]:
        axis.axhspan(floor / 30, floor, color=GUIDE, alpha=0.2, lw=0, label="zero to rounding")
        axis.legend(frameon=False)
    axis.set(xlabel="rank", ylabel="eigenvalue / largest")
    axis.locator_params(axis="x", integer=True)
    return figure


def _series(tree: Any, name: str) -> dict[str, np.ndarray]:
    """Each curve over time in a state's or an output's structure, by label."""
    if isinstance(tree, Mapping):
        return {label: curve for key, part in tree.items() for label, curve in _series(part, str(key)).items()}
    values = np.asarray(tree)
    if values.ndim == 1:
        return {name: values}
    return {f"{name}{list(index)}": values[:, *index] for index in np.ndindex(values.shape[1:])}


def sensitivities(result: Sensitivities, parameters: Sequence[str] | None = None) -> "Figure":
    """The solution's outputs, or its states if it has none, and their derivatives by each parameter that moves them."""
    if result.solution.outputs is not None:
        name, values, derivatives = "output", result.solution.outputs, result.outputs
    else:
        name, values, derivatives = "y", result.solution.ys, result.ys
    curves = {"": _series(values, name)}  # by parameter, after the solution itself
    for parameter in parameters or derivatives:
        moved = {label: curve for label, curve in _series(derivatives[parameter], name).items() if curve.any()}
        if moved:
            curves[parameter] = moved
    figure, axes = panels(min(len(curves), _MOST_PANELS), size=(3.0, 2.3))
    for axis, (parameter, own) in zip(axes, curves.items(), strict=False):
        for number, (label, curve) in enumerate(own.items()):
            colour = list(curves[""]).index(label) if label in curves[""] else number
            axis.plot(result.solution.ts, curve, color=f"C{colour}", label=text(label))
        axis.set_title(f"d / d {text(parameter)}" if parameter else "solution", fontsize="medium")
    if 1 < len(curves[""]) <= 10:
        axes[0].legend(frameon=False, fontsize="small")
    figure.supxlabel("time", fontsize="medium")
    return figure
