"""The model and the data that the command line names."""

import dataclasses
import inspect
import runpy
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import datasets, models
from .._estimation.fitting.setup import fitted_options, likelihood_method
from .._estimation.load import load_fit
from .._estimation.result import Fit
from .._evaluation.nll import nll
from .._formats.nonmem.read import read_nonmem
from .._formats.petab.read import read_petab
from .._formats.tables.read import read_data
from .._model.data import Data
from .._model.model import Model
from .._model.population import Population, Target, vary
from .._model.values import with_values

_CHECKED_SUBJECTS, _NOTICEABLE = 8, 0.05


def ready_made() -> Mapping[str, Callable[[], Target]]:
    """What makes each model that MODEL can name without a file."""
    classes = {name: getattr(models, name) for name in models.__all__ if inspect.isclass(getattr(models, name))}
    return classes | {f"Almquist{m}": lambda m=m: models.almquist(m, start=True) for m in ("M1", "M2", "M3", "M4")}


def _is_model(value: object) -> bool:
    """Whether it is a model or a population, or a class of one that is not abstract."""
    if inspect.isclass(value):
        return issubclass(value, Model | Population) and value is not Model and not inspect.isabstract(value)
    return isinstance(value, Model | Population)


def _from_file(specification: str) -> object:
    """Run the file of `file.py:name`, and return what it calls `name`."""
    if specification.endswith(".py"):
        file, name = specification, ""
    else:
        file, _, name = specification.rpartition(":")
    if not Path(file).is_file():
        raise FileNotFoundError(f"There is no file {file!r}. MODEL is `file.py:name`, or a ready-made model.")
    sys.path.insert(0, str(Path(file).resolve().parent))
    found = runpy.run_path(file, run_name=Path(file).stem)
    if name not in found:
        defined = [key for key, value in found.items() if _is_model(value)]
        example = defined[-1] if defined else "name"
        listed = ", ".join(defined) or "none"
        raise ValueError(f"Name a model of {file}, as in `{file}:{example}`. It defines: {listed}.")
    return found[name]


def assignments(texts: list[str], option: str, default: float | None = None) -> dict[str, float]:
    """The `name=number` pairs of an `option`. A name alone has the `default`, if there is one."""
    values = {}
    for text in texts:
        name, has_value, number = text.partition("=")
        if not has_value and default is not None:
            values[name] = default
            continue
        try:
            values[name] = float(number)
        except ValueError:
            raise ValueError(f"{option} takes name=number, not {text!r}.") from None
    return values


def is_control_stream(specification: str) -> bool:
    """By its usual endings, or as any file that is nothing else."""
    name = specification.lower()
    if name.endswith((".mod", ".ctl", ".con", ".nmctl")):
        return True
    is_other = name.endswith((".py", ".yaml", ".yml")) or name in map(str.lower, ready_made())
    return not is_other and Path(specification).is_file()


def target_named(specification: str) -> Target:
    """The model or population that MODEL names. A class or a function is called without arguments."""
    known = {name.lower(): model for name, model in ready_made().items()}
    found = _from_file(specification) if ".py" in specification else known.get(specification.lower())
    if found is None:
        raise ValueError(
            f"There is no model {specification!r}. Write `file.py:name`, or one of: {', '.join(ready_made())}."
        )
    if callable(found) and not isinstance(found, Model | Population):
        found = found()
    if not isinstance(found, Model | Population):
        raise TypeError(f"{specification} is neither a model nor a population, nor a function that returns one.")
    return found


def adjusted(target: Target, values: dict[str, float], variances: dict[str, float]) -> Target:
    """With other starting values, and with parameters that vary between subjects."""
    target = with_values(target, values)
    if not variances:
        return target
    if not isinstance(target, Model):
        raise ValueError("--vary needs a model, and this is a population already.")
    return vary(target, **variances)


def _warn_of_another_model(fit: Fit, specification: str) -> None:
    """A file cannot hold the equations, but other ones give a few of its subjects another likelihood."""
    options, saved = fitted_options(fit, with_priors=False), fit.individual_nll.to_numpy()
    subjects = np.unique(np.linspace(0, len(saved) - 1, _CHECKED_SUBJECTS).astype(int))
    likelihood: Any = {"method": likelihood_method(options), **options.likelihood, "throw": False}
    found = float(nll(fit.model, fit.data, subjects=subjects, **likelihood))
    if abs(found - saved[subjects].sum()) > _NOTICEABLE:
        print(
            f"jaxode: warning: {specification} may not be the model that was fitted, {fit.settings['model']}. It gives "
            f"{len(subjects)} of the subjects a negative log-likelihood of {found:.2f}, and the fit has "
            f"{saved[subjects].sum():.2f}.",
            file=sys.stderr,
        )


def saved_fit(path: Path, specification: str) -> Fit:
    """With the model that MODEL names, the effects of --vary, and the priors of a control stream or a problem."""
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no file {str(path)!r}. FIT is a saved fit, or the folder of `jaxode fit --out`."
        )
    saved, priors = load_fit(path), {}
    if is_control_stream(specification):
        run = read_nonmem(specification)
        target, priors = run.model, run._tasks.priors
    elif specification.lower().endswith((".yaml", ".yml")):
        problem = read_petab(specification)
        target, priors = problem.model, problem.priors
    else:
        target = target_named(specification)
    if isinstance(target, Model) and len(saved.shrinkage):
        target = vary(target, **dict.fromkeys(saved.shrinkage.index, 0.1))
    fit = load_fit(path, target)
    _warn_of_another_model(fit, specification)
    if not priors or list(priors) != saved.settings["priors"]:
        return fit
    return dataclasses.replace(
        fit, _arguments=dataclasses.replace(fitted_options(fit, with_priors=False), priors=priors)
    )


def _endpoints(texts: list[str]) -> dict[str, str | int]:
    meanings: dict[str, str | int] = {}
    for text in texts:
        value, _, key = text.partition("=")
        if not key:
            raise ValueError(f"--endpoints takes value=key, such as 2=effect, not {text!r}.")
        meanings[value] = int(key) if key.isdecimal() else key
    return meanings


def data_named(name: str, columns: list[str] | None, endpoints: list[str] | None, **options: Any) -> Data:
    """The data that DATA names. A file takes precedence over a data set of the same name."""
    if name in datasets.__all__ and not Path(name).is_file():
        return getattr(datasets, name)()
    if not Path(name).exists():
        raise FileNotFoundError(f"There is no file {name!r}. DATA is a file, or one of: {', '.join(datasets.__all__)}.")
    if endpoints:
        options["endpoints"] = _endpoints(endpoints)
    if columns and all("=" in each for each in columns):
        renames = dict(each.split("=", 1) for each in columns)
        return read_data(name, columns=renames, **options)
    return read_data(name, columns=columns, **options)
