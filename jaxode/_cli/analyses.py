"""`jaxode bootstrap`, `jaxode vpc` and `jaxode simulate`, which start from a saved fit."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.archive import write_atomically
from .._core.arguments import count
from .._estimation.result import Fit
from .._studies.cohort import Cohort
from ..plot._canvas import as_png
from . import inputs, outputs

if TYPE_CHECKING:
    import pandas as pd

_OF_THE_CHECK = ("simulations", "by", "against", "prediction_corrected", "kind", "lloq", "key")


def _command(commands: Any, name: str, run: Any, text: str, files: str) -> argparse.ArgumentParser:
    command = commands.add_parser(
        name, help=text, description=f"{text.capitalize()}. It writes {files}.", allow_abbrev=False
    )
    command.set_defaults(run=run)
    add = command.add_argument
    add("fit", metavar="FIT", type=Path, help="a saved fit, or the folder that `jaxode fit --out` filled")
    add("model", metavar="MODEL", help="as for `jaxode fit`; random effects of --vary come from FIT")
    add("--out", type=Path, metavar="DIR", help="where to write; by default, the folder of FIT")
    add("--overwrite", action="store_true", help="replace results that DIR already holds")
    add("--seed", dest="key", type=int, default=0, metavar="N", help="of all that is random")
    add("--quiet", action="store_true", help="show no progress")
    return command


def add_commands(commands: Any) -> None:
    strata: dict[str, Any] = {"nargs": "+", "metavar": "NAME[=CUT,...]", "help": "covariates whose values make strata"}
    add = _command(commands, "bootstrap", _bootstrap, "fit again to resampled subjects", "bootstrap.csv").add_argument
    add("--samples", type=int, default=200, metavar="N")
    add("--by", **strata)

    add = _command(commands, "vpc", _vpc, "make a visual predictive check", "vpc.csv and vpc.png").add_argument
    add("--simulations", type=int, default=500, metavar="N")
    add("--bins", type=float, nargs="+", default=[10], metavar="N", help="their number, or two or more edges")
    add("--by", **strata)
    add("--against", default="TIME", metavar="NAME", help="TIME, TAD, PRED or a covariate")
    add("--prediction-corrected", action="store_true")
    add("--kind", choices=["percentiles", "categories", "survival"], help="by default, what suits each endpoint")
    add("--lloq", type=float, help="count values below this as censored")
    add("--log", action="store_true", help="use a logarithmic axis")

    files = "observations.csv, parameters.csv and, on request, exposure.csv"
    add = _command(commands, "simulate", _simulate, "simulate new subjects at the estimates", files).add_argument
    add("data", metavar="DATA", nargs="?", help="a design in NONMEM's layout; by default, the fit's records")
    add("--samples", type=int, metavar="N", help="how many studies; by default 1, or 200 with --uncertainty")
    add("--uncertainty", metavar="SOURCE", help="draw each study's parameters: covariance, sir, or a bootstrap.csv")
    add("--exposure", type=float, nargs=2, metavar=("START", "END"), help="the interval of AUC, CMAX and the others")
    add("--of", metavar="NAME", help="the state or variable whose exposure is wanted, in place of the prediction")
    add("--above", type=float, metavar="LEVEL", help="add the time above this level to the exposure")


def _prepared(arguments: argparse.Namespace, names: list[str]) -> tuple[Fit, list[Path]]:
    """The fit, and the paths of the results, which are refused before any work is done."""
    path = arguments.fit / outputs.FIT if arguments.fit.is_dir() else arguments.fit
    fit, folder = inputs.saved_fit(path, arguments.model), arguments.out or path.parent
    outputs.make_folder(folder, names, arguments.overwrite)
    return fit, [folder / name for name in names]


def _strata(texts: list[str] | None) -> dict[str, list[float] | None]:
    strata = {}
    for text in texts or ():
        name, _, cuts = text.partition("=")
        try:
            strata[name] = [float(cut) for cut in cuts.split(",")] if cuts else None
        except ValueError:
            raise ValueError(f"--by takes a name, or one with its cuts as in WT=60,80, not {text!r}.") from None
    return strata


def _done(paths: list[Path]) -> int:
    print("\nWritten:", *paths)
    return 0


def _bootstrap(arguments: argparse.Namespace) -> int:
    fit, paths = _prepared(arguments, ["bootstrap.csv"])
    table = fit.bootstrap(arguments.samples, by=_strata(arguments.by), key=arguments.key, progress=not arguments.quiet)
    write_atomically(paths[0], outputs.as_csv(table))
    converged = table.loc[table.converged].drop(columns="converged")
    summary = converged.quantile([0.5, 0.025, 0.975]).T.set_axis(["median", "2.5 %", "97.5 %"], axis=1)
    summary.insert(0, "estimate", fit.table.estimate)
    print(f"{len(converged)} of {len(table)} samples converged.\n")
    print(summary.assign(se=converged.std()).to_string(float_format="{:.4g}".format))
    return _done(paths)


def _vpc(arguments: argparse.Namespace) -> int:
    from .._estimation.analysis.predictive import Request, checks_of, table_of
    from .._estimation.analysis.residuals import Diagnostics
    from ..plot._predictive import figure_of

    fit, paths = _prepared(arguments, ["vpc.csv", "vpc.png"])
    bins = arguments.bins if len(arguments.bins) > 1 else int(arguments.bins[0])
    options: Any = {name: getattr(arguments, name) for name in _OF_THE_CHECK} | {"by": _strata(arguments.by)}
    request = Request(bins=bins, progress=not arguments.quiet, **options)
    checks = checks_of(Diagnostics.of(fit), request)
    table = table_of(checks)
    write_atomically(paths[0], outputs.as_csv(table, index=False))
    table = table.dropna(subset=["observed", "lower", "upper"])
    inside = table.observed.between(table.lower, table.upper)
    print(f"{inside.sum()} of {len(table)} observed statistics lie within their simulated 95 % interval.")
    write_atomically(paths[1], as_png(lambda: figure_of(checks, request, arguments.log)))
    return _done(paths)


def _estimates(fit: Fit, arguments: argparse.Namespace) -> "pd.DataFrame | None":
    import pandas as pd

    source, samples = arguments.uncertainty, arguments.samples
    if samples is not None:
        count("--samples", samples)
    if source is None:
        return None if samples is None else pd.DataFrame(index=range(samples))
    if source in ("covariance", "sir"):
        return fit.sample_estimates(samples or 200, method=source, key=arguments.key, progress=not arguments.quiet)
    if not Path(source).is_file():
        raise FileNotFoundError(f"There is no file {source!r}. --uncertainty is covariance, sir, or a bootstrap.csv.")
    try:
        table = pd.read_csv(source, encoding="utf-8-sig")
        table = table.loc[table.converged.astype(str).str.upper() == "TRUE"] if "converged" in table else table
        table = table.drop(columns=["sample", "converged"], errors="ignore").astype(float)
        if differing := {*table.columns} ^ {*fit.covariance.index}:
            raise KeyError(f"they differ in {', '.join(sorted(differing))}")
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"{source} is no table of this fit's estimates: {error.args[0]}. Give what `jaxode bootstrap` wrote."
        ) from None
    if len(table) < (samples or 1):
        raise ValueError(f"{source} has {len(table)} converged samples. Run a larger bootstrap, or lower --samples.")
    return table.iloc[:samples]


def _percentiles(exposure: "pd.DataFrame") -> str:
    groups = [exposure[name] for name in ("ARM", "ENDPOINT") if name in exposure] or [np.full(len(exposure), "all")]
    summary = exposure.loc[:, "AUC":].groupby(groups, sort=False).quantile(np.array([0.05, 0.5, 0.95]))
    return summary.to_string(float_format="{:.4g}".format)


def _simulate(arguments: argparse.Namespace) -> int:
    if (arguments.above is not None or arguments.of) and not arguments.exposure:
        raise ValueError("--above and --of need an interval. Add --exposure START END.")
    fit, paths = _prepared(
        arguments, ["observations.csv", "parameters.csv", *["exposure.csv"] * bool(arguments.exposure)]
    )
    data = fit.data if arguments.data is None else inputs.data_named(arguments.data, None, None)
    print(data, flush=True)
    cohort = Cohort(
        fit.model, data, key=arguments.key, estimates=_estimates(fit, arguments), progress=not arguments.quiet
    )
    tables = [cohort.observations(), cohort.parameters()]
    if arguments.exposure:
        tables.append(cohort.exposure(*arguments.exposure, above=arguments.above, of=arguments.of))
        print("\nPercentiles of the exposure:", _percentiles(tables[-1]), sep="\n")
    for path, table in zip(paths, tables, strict=True):
        write_atomically(path, outputs.as_csv(table, index=False))
    return _done(paths)
