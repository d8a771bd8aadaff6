"""The entry point, and `jaxode fit`."""

import argparse
import atexit
import dataclasses
import gc
import importlib.metadata
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import platformdirs

from .._core.progress import Progress
from .._core.status import SolveError
from .._estimation.fit import fit
from .._estimation.fitting.run import INTERRUPTED
from .._estimation.fitting.stored_traces import limit_size
from .._estimation.result import Fit
from .._flows.methods import FLOWS
from .._formats.nonmem.read import read_nonmem
from .._formats.nonmem.run import NonmemRun
from .._formats.petab.read import read_petab
from .._model.population import Target
from .._population.estimator import METHODS
from .._solvers.choice import NAMED
from . import analyses, inputs, outputs

# The arguments that go to `fit`, and to `read_data`, under their own names.
_FIT_OPTIONS = (
    "method",
    "fixed",
    "starts",
    "hierarchical",
    "key",
    "max_iterations",
    "threads",
    "solver",
    "derivative",
    "rtol",
    "atol",
    "max_steps",
    "max_step",
)
_READ_OPTIONS = ("drop", "t0", "carry_forward", "repeated_ids", "decimal", "dayfirst", "encoding", "sheet")
_MOST_CACHED_BYTES = 2**30
_INTERRUPTED_STATUS = 130  # as a shell reports a process that SIGINT ended


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("jaxode", description="Fit ODE models with exact gradients.")
    parser.add_argument("--version", action="version", version=f"jaxode {importlib.metadata.version('jaxode')}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_fit_command(commands)
    analyses.add_commands(commands)
    return parser


def _add_fit_command(commands: Any) -> None:
    command = commands.add_parser(
        "fit",
        help="fit a model to data",
        description="Fit a model to data. The exit status is 0 if the fit converged, 1 if not, 2 on an error, and 130 "
        "after Ctrl-C.",
        epilog="Examples: jaxode fit run1.mod, or jaxode fit OneCompartmentOral theophylline --vary ka cl v. "
        f"Ready-made models: {', '.join(inputs.ready_made())}.",
        allow_abbrev=False,
    )
    command.set_defaults(run=_fit)
    command.add_argument(
        "model", metavar="MODEL", help="a NONMEM control stream, file.py:name, a ready-made model, or a PEtab YAML file"
    )
    command.add_argument(
        "data", metavar="DATA", nargs="?", help="a file in NONMEM's layout, or theophylline; none for NONMEM and PEtab"
    )
    command.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="write the fit, its tables and a report here; a fit that was cut short resumes",
    )
    command.add_argument("--overwrite", action="store_true", help="replace results that DIR already holds")
    command.add_argument("--quiet", action="store_true", help="show no progress")
    add = command.add_argument_group("model").add_argument
    add("--set", nargs="+", default=[], metavar="NAME=VALUE", help="starting values")
    add(
        "--vary",
        nargs="+",
        default=[],
        metavar="NAME[=VARIANCE]",
        help="parameters that vary between subjects; 0.1 by default",
    )
    add("--estimates", type=Path, metavar="FILE", help="an .ext file, from whose estimates a control stream starts")
    add("--fixed", nargs="+", metavar="NAME", help="parameters to leave as they are")
    add = command.add_argument_group("data, as in read_data").add_argument
    add("--columns", nargs="+", metavar="NAME", help="all column names in order, or OLD=NEW pairs")
    add("--drop", nargs="+", default=[], metavar="NAME", help="columns to ignore")
    add("--endpoints", nargs="+", metavar="VALUE=KEY", help="what each value of DVID or CMT observes")
    add("--t0", type=float, help="the time of the initial state")
    add("--carry-forward", action="store_true", help="let a covariate hold until the next record")
    add("--repeated-ids", choices=["merge", "separate"], help="what an ID that comes back means")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")
    add("--encoding", help="the text encoding")
    add("--sheet", help="the sheet of a workbook")
    add = command.add_argument_group("estimation, as in fit").add_argument
    add("--method", type=str.lower, choices=[*METHODS, "saem"], help="by default focei, or what a control stream says")
    add("--starts", type=int, metavar="N", help="the number of starts")
    add(
        "--hierarchical",
        action="store_true",
        default=None,
        help="solve for a PEtab problem's scalings, offsets and noise",
    )
    add("--seed", dest="key", type=int, metavar="N", help="of all that is random")
    add("--max-iterations", type=int, metavar="N")
    add(
        "--covariance",
        choices=["sandwich", "hessian", "score", "none"],
        default="auto",
        help="the source of the standard errors",
    )
    add("--threads", type=int, metavar="N")
    add("--solver", choices=list(NAMED))
    add("--derivative", choices=list(FLOWS))
    add("--rtol", type=float)
    add("--atol", type=float)
    add("--max-steps", type=int, metavar="N")
    add("--max-step", type=float, metavar="TIME", help="the longest step, in the model's time")


def _enable_compilation_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX has been given one already."""
    folder = platformdirs.user_cache_path("jaxode")
    if jax.config.jax_compilation_cache_dir is None:  # pyright: ignore[reportAttributeAccessIssue]
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            limit_size(folder, _MOST_CACHED_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _reduce_garbage_collection() -> None:
    """Tracing makes many objects and few cycles. Searching them, in the run and at exit, takes a tenth of its time."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _fit_options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in _FIT_OPTIONS if getattr(arguments, name) is not None}
    if arguments.covariance != "auto":
        options["covariance"] = None if arguments.covariance == "none" else arguments.covariance
    if arguments.out:
        options["checkpoint"] = arguments.out / outputs.CHECKPOINT
    return options | {"progress": not arguments.quiet}


def _adjusted(target: Target, arguments: argparse.Namespace) -> Any:
    values, variances = inputs.assignments(arguments.set, "--set"), inputs.assignments(arguments.vary, "--vary", 0.1)
    return inputs.adjusted(target, values, variances)


def _report(result: Fit, arguments: argparse.Namespace, run: NonmemRun | None = None) -> int:
    """Show and write the result, and return the exit status."""
    print(result, flush=True)
    if result.message == INTERRUPTED:
        if arguments.out:
            print("\nRun the same command again to resume.")
        return _INTERRUPTED_STATUS
    if arguments.out:
        with Progress(not arguments.quiet) as shown:
            outputs.write(result, arguments.out, shown, run, arguments.overwrite)
        print(f"\nResults are in {arguments.out}; open {arguments.out / 'report.html'}.")
    only_evaluates = run is not None and not result.settings["max_iterations"]
    return 0 if result.converged or only_evaluates else 1


def _design(run: NonmemRun, arguments: argparse.Namespace) -> int:
    options = _fit_options(arguments)
    options.pop("checkpoint", None)
    for name in sorted(options.keys() & {"method", "fixed", "covariance", "threads"})[:1]:
        raise ValueError(f"This control stream designs a study, and fits nothing. Leave --{name} out.")
    design = run.design(**options)
    print(design, flush=True)
    if arguments.out:
        print("\nWritten:", *outputs.write_design(design, arguments.out, run))
    return 0 if design.converged else 1


def _run_control_stream(arguments: argparse.Namespace) -> int:
    defaults = _parser().parse_args(["fit", arguments.model])
    for name in ("data", "columns", "endpoints", "vary", *_READ_OPTIONS):
        if getattr(arguments, name) != getattr(defaults, name):
            option = "DATA" if name == "data" else f"--{name.replace('_', '-')}"
            raise ValueError(f"A control stream names its own data and random effects. Leave {option} out.")
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        run = read_nonmem(arguments.model, estimates=arguments.estimates)
    run = dataclasses.replace(run, model=_adjusted(run.model, arguments))
    if arguments.out:
        outputs.prepare_folder(arguments.out, arguments.overwrite, run)
    print(
        run, *(each.message for each in raised if str(each.message) not in repr(run)), sep="\n", end="\n\n", flush=True
    )
    if run._tasks.design:
        return _design(run, arguments)
    simulation = run._tasks.simulation
    if simulation is None or not simulation.only:
        return _report(run.fit(**_fit_options(arguments)), arguments, run)
    if not arguments.out:
        raise ValueError(f"{arguments.model} only simulates. Give --out a folder for its tables.")
    print("Simulated:", *run.write(None, arguments.out, overwrite=True))
    return 0


def _fit(arguments: argparse.Namespace) -> int:
    """Run `jaxode fit`, and return its exit status."""
    if inputs.is_control_stream(arguments.model):
        return _run_control_stream(arguments)
    if arguments.estimates:
        raise ValueError("--estimates is for a NONMEM control stream. Give other starting values with --set.")
    options = _fit_options(arguments)
    if arguments.model.lower().endswith((".yaml", ".yml")):
        if arguments.data:
            raise ValueError("A PEtab problem names its own measurements. Leave DATA out.")
        problem = read_petab(arguments.model)
        target, data = problem.model, problem.data
        options["priors"] = problem.priors
    elif arguments.data is None:
        raise ValueError("DATA is missing. Only a control stream or a PEtab problem, `problem.yaml`, brings its own.")
    else:
        target = inputs.target_named(arguments.model)
        read_options = {name: getattr(arguments, name) for name in _READ_OPTIONS}
        data = inputs.data_named(arguments.data, arguments.columns, arguments.endpoints, **read_options)
    target = _adjusted(target, arguments)
    if arguments.out:
        outputs.prepare_folder(arguments.out, arguments.overwrite)
    print(data, end="\n\n", flush=True)
    return _report(fit(target, data, **options), arguments)


def _raised_in_jaxode(error: Exception) -> bool:
    """Whether the innermost frame of its traceback is in this package."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return frames[-1].f_globals["__name__"].startswith("jaxode.")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    _enable_compilation_cache()
    _reduce_garbage_collection()
    try:
        return arguments.run(arguments)
    except KeyboardInterrupt:
        print("jaxode: interrupted", file=sys.stderr)
        return _INTERRUPTED_STATUS
    except (ValueError, TypeError, OSError, ImportError, SolveError) as error:
        if not _raised_in_jaxode(error) and not isinstance(error, OSError):
            raise  # it arose in the user's code, where the traceback is the best help
        print(f"jaxode: {error}", file=sys.stderr)
        return 2
