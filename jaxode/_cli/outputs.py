"""The folder that `--out` fills."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from .._core.archive import write_atomically
from .._core.progress import Progress
from .._estimation.result import Fit
from .._formats.nonmem.run import NonmemRun
from .._formats.petab.problem import problem_of_fit
from .._formats.tables.spreadsheets import as_text

if TYPE_CHECKING:
    import pandas as pd

    from .._studies.design_search import Design

CHECKPOINT, FIT = "checkpoint.jaxode", "fit.jaxode"
_PROBLEM = "fitted_problem"  # the folder for a PEtab problem at its estimates
# By the name of each CSV file, the attribute of `Fit` that it holds.
_TABLES = {"estimates": "table", "covariance": "covariance", "etas": "etas", "history": "history", "starts": "starts"}
_RESULTS = [FIT, "summary.txt", "report.html", *(f"{name}.csv" for name in [*_TABLES, "residuals", "individuals"])]
_OF_DESIGN = ["design.csv", "standard_errors.csv", "summary.txt"]
_RESERVED = frozenset([CHECKPOINT, *_RESULTS, *_OF_DESIGN])


def _own_names(run: NonmemRun | None) -> list[str]:
    if run is None:
        return []
    from .._formats.nonmem.output_files import output_names

    return output_names(run._tasks, _RESERVED)


def make_folder(folder: Path, names: list[str], overwrite: bool) -> None:
    """Make the folder for files of these names, or refuse it before any work is done."""
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file. Give --out a folder.")
    taken = [name for name in names if (folder / name).exists()]
    if taken and not overwrite:
        raise FileExistsError(f"{folder} already holds results ({taken[0]}). Give another folder, or --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)


def prepare_folder(folder: Path, overwrite: bool, run: NonmemRun | None = None) -> None:
    is_design = run is not None and bool(run._tasks.design)
    make_folder(folder, [*(_OF_DESIGN if is_design else _RESULTS), *_own_names(run)], overwrite)


def as_csv(frame: "pd.DataFrame", index: bool = True) -> bytes:
    """A table as CSV. Unless it is all ASCII it has a byte order mark, by which spreadsheets recognise UTF-8."""
    frame = frame.reset_index(allow_duplicates=True) if index else frame.copy()
    for number, kind in enumerate(frame.dtypes):
        if kind.kind not in "fiub":
            frame.isetitem(number, frame.iloc[:, number].map(as_text))
    text = frame.rename(columns=as_text).to_csv(index=False, lineterminator="\n")
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def write(
    fit: Fit, folder: Path, shown: Progress | None = None, run: NonmemRun | None = None, overwrite: bool = False
) -> None:
    """The fit itself is written first, so that nothing after it can lose it."""
    from .report import report

    fit.save(folder / FIT, overwrite=True)
    for name in [CHECKPOINT, *_RESULTS[1:]]:
        (folder / name).unlink(missing_ok=True)
    write_atomically(folder / "summary.txt", f"{fit}\n".encode())
    for name, attribute in _TABLES.items():
        table = getattr(fit, attribute)
        if table.size and (name != "starts" or len(table) > 1):
            write_atomically(folder / f"{name}.csv", as_csv(table))
    if run is not None:
        from .._formats.nonmem.output_files import write_files

        if shown:
            shown.text = "NONMEM's files and tables"
        write_files(run.model, run.data, run._tasks, fit, folder, True, _RESERVED)
    if problem := problem_of_fit(fit):
        try:
            problem.write(folder / _PROBLEM, fit, overwrite=overwrite)
        except FileExistsError as error:  # as when the problem that was fitted is an earlier result
            print(f"jaxode: warning: the fitted problem was not written. {error}", file=sys.stderr)
    if shown:
        shown.text = "residuals and simulations"
    try:
        residuals = fit.residuals(simulations=1000 if len(fit.shrinkage) else 0)
    except TypeError:  # a distribution that cannot be simulated
        residuals = fit.residuals(simulations=0)
    write_atomically(folder / "residuals.csv", as_csv(residuals, index=False))
    individuals = fit.cohort(progress=False).parameters() if len(fit.etas.columns) else None
    if individuals is not None:
        write_atomically(folder / "individuals.csv", as_csv(individuals, index=False))
    write_atomically(folder / "report.html", report(fit, individuals, shown).encode())


def write_design(design: "Design", folder: Path, run: NonmemRun) -> list[Path]:
    from .._formats.nonmem.design import design_frame
    from .._formats.nonmem.output_files import write_files

    contents = [
        as_csv(design_frame(run.model, design.data, run._tasks.columns), index=False),
        as_csv(design.fisher.standard_errors()),
        f"{design}\n".encode(),
    ]
    for name, content in zip(_OF_DESIGN, contents, strict=True):
        write_atomically(folder / name, content)
    return [
        *(folder / name for name in _OF_DESIGN),
        *write_files(run.model, run.data, run._tasks, design, folder, True, _RESERVED),
    ]
