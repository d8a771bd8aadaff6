"""What `sample_posterior` returns."""

import dataclasses
import html
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.extras import optional
from ..._model.data import counted

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 60
_FORMATS = {"r_hat": "{:.3f}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The result of `sample_posterior`. Printed, or shown in a notebook, it gives a summary.

    Attributes:
        draws: A column for each estimated parameter, on the natural scale, and a row for each `chain` and `draw`.
        table: By parameter: `mean`, `sd`, the 2.5, 50 and 97.5 % quantiles `lower`, `median` and `upper`, the
            rank-normalised split `r_hat`, and the effective sample sizes `ess_bulk` and `ess_tail`.
        converged: Whether the chains ran to their end, with each `r_hat` at most 1.01 and each effective sample size
            at least 100 for each chain.
        divergences: How many trajectories after the warm-up diverged.
        failed_solves: How many others ended at a point where a solve failed.
        notes: What deserves a look, such as chains that disagree.
    """

    draws: "pd.DataFrame"
    table: "pd.DataFrame"
    converged: bool
    divergences: int
    failed_solves: int
    notes: list[str]
    _statistics: dict[str, np.ndarray]  # of the sampler, by chain and draw

    def to_arviz(self) -> Any:
        """The draws and the sampler's statistics for ArviZ: an `InferenceData`, or from ArviZ 1.0 on a `DataTree`.

        Each column of `draws` is a variable of the group `posterior`. The group `sample_stats` has `diverging`,
        `failed_solve`, `energy`, `acceptance_rate`, `step_size`, `tree_depth`, `n_steps`, and `lp`, the log density of
        the sampler's coordinates.
        """
        arviz = optional("arviz", "posterior", "`Posterior.to_arviz`")
        shape = self._statistics["lp"].shape
        groups = {
            "posterior": {name: np.array(column).reshape(shape) for name, column in self.draws.items()},
            "sample_stats": {name: column.copy() for name, column in self._statistics.items()},
        }
        coords = {"chain": np.array(self.draws.index.unique("chain"))}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords)
        return arviz.from_dict(groups, coords=coords)

    def _heading(self) -> tuple[str, str]:
        chains, draws = self._statistics["lp"].shape
        outcome = "converged" if self.converged else "NOT CONVERGED"
        if self.converged and self.divergences:
            outcome += ", but with divergences"
        return (
            f"Posterior of {counted(len(self.table), 'parameter')}: {outcome}",
            f"{counted(chains, 'chain')} of {counted(draws, 'draw')}, {counted(self.divergences, 'divergence')}, "
            f"{counted(self.failed_solves, 'failed solve')}",
        )

    def _cells(self) -> "pd.DataFrame":
        cells = self.table.apply(lambda column: column.map(_FORMATS.get(column.name, "{:.4g}").format))
        return cells.rename(columns={"lower": "2.5 %", "upper": "97.5 %"}).rename_axis(None)  # pyright: ignore

    def __repr__(self) -> str:
        notes = "\n".join(textwrap.fill(note, 100) for note in self.notes)
        return "\n\n".join(["\n".join(self._heading()), self._cells().to_string(max_rows=_MOST_ROWS), notes]).rstrip()

    def _repr_html_(self) -> str:
        title, facts = self._heading()
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        table = self._cells().to_html(max_rows=_MOST_ROWS, border=0)
        return f"<div><p><strong>{title}</strong></p><p>{facts}</p>{table}{notes}</div>"
