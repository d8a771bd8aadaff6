"""The report of a fit: one page that needs no other file."""

import base64
import html
from collections.abc import Callable
from typing import TYPE_CHECKING

import pandas as pd

from .. import plot
from .._core.progress import Progress
from .._estimation.result import Fit
from .._formats.petab.problem import problem_of_fit
from .._model.data import covariate_columns
from ..plot._canvas import as_png
from ..plot._covariates import differing_covariates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Draw = Callable[[], "Figure"]

_MOST_LISTED = 500  # subjects
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem; font-size: 1.15rem } img { max-width: 100% } pre { white-space: pre-wrap }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
.wide { overflow: auto; max-height: 30rem } summary { cursor: pointer }
th, td { text-align: right; white-space: nowrap; padding: .2rem .8rem } th { border-bottom: 1px solid #888 }
tbody tr:nth-child(even) { background: #f4f4f4 }
"""


def _figures(fit: Fit) -> dict[str, Draw]:
    figures = {"Goodness of fit": lambda: plot.goodness_of_fit(fit), "Fit against data": lambda: plot.individuals(fit)}
    if problem := problem_of_fit(fit):
        figures["Fit against data"] = lambda: plot.observables(problem, fit, samples=0)
    if len(fit.shrinkage):
        figures["Random effects"] = lambda: plot.etas(fit)
        if differing_covariates(fit):
            figures["Random effects against covariates"] = lambda: plot.covariates(fit)
        figures["Visual predictive check"] = lambda: plot.vpc(
            fit, simulations=200, prediction_corrected=True, progress=False
        )
    if len(fit.starts) > 1:
        figures["Starts"] = lambda: plot.waterfall(fit)
    return figures | {"Convergence": lambda: plot.convergence(fit)}


def _image(title: str, draw: Draw) -> str:
    """The HTML of an embedded figure, or of the reason why it cannot be drawn."""
    try:
        content = as_png(draw)
    except (ImportError, TypeError, ValueError) as error:  # no matplotlib, or observations that cannot be simulated
        return f"<p>{html.escape(str(error))}</p>"
    return f'<img alt="{title}" src="data:image/png;base64,{base64.b64encode(content).decode()}">'


def _table(frame: pd.DataFrame, index: bool) -> str:
    return f'<div class="wide">{frame.to_html(index=index, border=0, float_format="{:.4g}".format)}</div>'


def _individuals(fit: Fit, table: pd.DataFrame) -> str:
    """The spread of the parameters that differ between subjects, and a row for each subject."""
    others = {"ID", *covariate_columns(fit.data._records)}
    names = [name for name in table if name not in others and table[name].nunique() > 1]  # pyright: ignore
    own = [name for name in names if not str(name).startswith("eta[") and name != "subpopulation"]
    spread = table[own].quantile([0, 0.05, 0.5, 0.95, 1]).T.set_axis(["least", "5 %", "median", "95 %", "most"], axis=1)  # pyright: ignore
    which = "Each subject" if len(table) <= _MOST_LISTED else f"The first {_MOST_LISTED} subjects"
    listed = _table(table.loc[: _MOST_LISTED - 1, ["ID", *names]], False)
    return (
        "<h2>Individual parameters</h2><p>At each subject's conditional mode and first observation.</p>"
        f"{_table(spread, True) if own else ''}<details><summary>{which}</summary>{listed}</details>"
    )


def report(fit: Fit, individuals: pd.DataFrame | None, shown: Progress | None) -> str:
    title = html.escape(f"Fit of {fit.settings['model']}")
    figures, sections = _figures(fit), [] if individuals is None else [_individuals(fit, individuals)]
    for number, (name, draw) in enumerate(figures.items(), start=1):
        if shown:
            shown.text = f"figure {number} of {len(figures)}: {name.lower()}"
        sections.append(f"<h2>{name}</h2>{_image(name, draw)}")
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f'<link rel="icon" href="data:,"><title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>'
        f"{fit._repr_html_()}<h2>Data</h2><pre>{html.escape(repr(fit.data))}</pre>{''.join(sections)}</body></html>\n"
    )
