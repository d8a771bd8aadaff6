"""What `read_nonmem` returns."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..._core.isolation import on_the_host
from ..._estimation.result import Fit
from ..._model.data import Data
from ..._model.population import Population

if TYPE_CHECKING:
    import pandas as pd

    from ..._studies.design_search import Design
    from .translation import Tasks


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NonmemRun:
    """A control stream with its data. `dataclasses.replace` gives it another `model` or other `data`.

    Attributes:
        model: A `Population` with the vector `theta`, and `omega` and `sigma`. Every function of jaxode takes it.
        data: The records that IGNORE and ACCEPT leave.
    """

    model: Population
    data: Data
    _tasks: "Tasks"

    def fit(self, **options: Any) -> Fit:
        """Run the estimation steps in order, and give the `Fit` of the last. Its `ofv` includes a $PRIOR, as in NONMEM.

        Options are those of `jaxode.fit`, and override the control stream's. A `method` replaces all steps by one, and
        `max_iterations=0` evaluates the last step's objective at `model`.
        """
        from .steps import fit_steps

        if self._tasks.design:
            self._tasks.design[0].line.refuse("This control stream designs a study, so it has no fit. Use `design`.")
        return fit_steps(self.model, self.data, self._tasks, options)

    @on_the_host()
    def design(self, **options: Any) -> "Design":
        """Run $DESIGN, and give what `optimal_design` does. Its `criterion` is NONMEM's objective.

        Options are `starts`, `key`, `progress` and those of the solve. `max_iterations=0` only evaluates the design.
        """
        from .design import run_design

        if not self._tasks.design:
            raise ValueError(f"{self._tasks.path} has no $DESIGN. Use `optimal_design` with the run's `model`.")
        return run_design(self.model, self.data, self._tasks.design, options)

    @on_the_host()
    def tables(self, fit: Fit | None = None) -> "dict[str, pd.DataFrame]":
        """By the name of its file, each $TABLE of a `fit`. Without one: of the $SIMULATION, or else at zero ETAs."""
        from .table_values import table_frames

        return table_frames(self.model, self.data, self._tasks, fit)

    @on_the_host()
    def write(
        self, fit: "Fit | Design | None", folder: str | os.PathLike[str], *, overwrite: bool = False
    ) -> list[Path]:
        """Write the .ext, .phi and .cov files and the tables in NONMEM's formats, all directly in `folder`.

        A design has the .ext file and the tables, and without a `fit` there are only the tables. Returns the paths.
        """
        from .output_files import write_files

        return write_files(self.model, self.data, self._tasks, fit, Path(folder), overwrite)

    def __repr__(self) -> str:
        return "\n".join([f"NONMEM run {self._tasks.path.name}", repr(self.data), *self._tasks.notes])
