"""The parameters and the samples that users give, as values on the natural scale in the order of a problem's ids."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..._core.arguments import count
from ..._core.trees import is_traced
from ..._estimation.fitting.setup import fitted_solve_options
from ..._estimation.result import Fit
from ..._model.data import Data
from ..._model.population import Population
from ..._model.values import with_values
from .model import PEtabModel

_SAMPLES = 200  # from a covariance. The ends of a 95 % band then have an error of a fifth of a standard deviation


class ProblemLike(Protocol):
    """What the modules behind the methods of `PEtabProblem` need of it."""

    @property
    def model(self) -> PEtabModel: ...

    @property
    def data(self) -> Data: ...

    @property
    def parameter_ids(self) -> list[str]: ...

    def model_at(self, x: Any) -> PEtabModel: ...


class Uncertainty(NamedTuple):
    estimate: np.ndarray | None
    draws: np.ndarray  # a row for each
    options: dict[str, Any]  # those that a fit was solved with


def _require_all(problem: ProblemLike, given: Any, what: str) -> None:
    if absent := [name for name in problem.parameter_ids if name not in given]:
        more = f" and {len(absent) - 5} more" if len(absent) > 5 else ""
        raise ValueError(f"{what} no value for {', '.join(absent[:5])}{more}. Is that of another problem?")


def _natural(problem: ProblemLike, parameters: Any) -> Any:
    if parameters is None:
        return problem.model.values
    if isinstance(parameters, Fit):
        _require_all(problem, parameters.table.index, "The fit has")
        return parameters.table.estimate[problem.parameter_ids]
    if isinstance(parameters, PEtabModel):
        names = [each.name for each in parameters._design.parameters]
        _require_all(problem, names, "The model has")
        return np.asarray(parameters.values)[list(map(names.index, problem.parameter_ids))]
    if isinstance(parameters, Mapping | pd.Series):
        return with_values(problem.model, parameters).values
    if isinstance(parameters, Population | pd.DataFrame | str) or np.asarray(parameters).dtype.kind not in "fiu":
        kind = type(parameters).__name__
        raise TypeError(f"`parameters` is a `Fit`, a vector `x`, this problem's model, or values by id, not {kind}.")
    if np.shape(parameters) != (len(problem.parameter_ids),):
        raise ValueError(
            f"`parameters` has the shape {np.shape(parameters)}, but the problem has {len(problem.parameter_ids)} "
            "estimated parameters. If these are times, write `times=`."
        )
    return problem.model_at(parameters).values


def values_of(problem: ProblemLike, parameters: Any) -> np.ndarray:
    if is_traced(parameters):
        raise TypeError("This works on the host. Inside `jit` or `grad`, use `predict` with `model_at`.")
    values = np.asarray(_natural(problem, parameters), float)
    for i in np.flatnonzero(np.isnan(values)):
        raise ValueError(f"The value of {problem.parameter_ids[i]} is NaN. Give it a number.")
    return values


def options_of(parameters: Any) -> dict[str, Any]:
    """The solve options that come with the parameters."""
    return fitted_solve_options(parameters) if isinstance(parameters, Fit) else {}


def are_samples(value: Any) -> bool:
    return isinstance(getattr(value, "draws", value), pd.DataFrame)


def _draws(problem: ProblemLike, frame: pd.DataFrame, estimate: np.ndarray | None, fixed: list[str]) -> np.ndarray:
    """The `fixed` parameters need no column."""
    if not len(frame):
        raise ValueError("The samples have no rows.")
    _require_all(problem, {*frame.columns, *fixed}, "The samples have")
    draws = np.tile(values_of(problem, None) if estimate is None else estimate, (len(frame), 1))
    for i, name in enumerate(problem.parameter_ids):
        if name in frame.columns:
            try:
                draws[:, i] = frame[name].to_numpy(float, na_value=np.nan)
            except (TypeError, ValueError):
                raise ValueError(f"The samples need one column of numbers for {name}.") from None
    return draws


def uncertainty_of(problem: ProblemLike, parameters: Any, samples: Any, noise: bool, key: Any) -> Uncertainty:
    """Without samples or a covariance, the one draw is the estimate, which still gives a band of the `noise`."""
    fixed = [each.name for each in problem.model._design.parameters if each.lower == each.upper]
    if are_samples(parameters):
        if samples is not None:
            raise ValueError("`parameters` are samples already. Leave `samples` out.")
        return Uncertainty(None, _draws(problem, getattr(parameters, "draws", parameters), None, fixed), {})
    estimate = None if parameters is None and are_samples(samples) else values_of(problem, parameters)
    if isinstance(parameters, Fit):
        fixed += parameters.table.index[parameters.table.fixed].tolist()
    if not are_samples(samples):
        if samples is not None and not isinstance(samples, int | np.integer):
            raise TypeError(f"`samples` is a data frame, an object with `draws`, or a number, not {type(samples)}.")
        if noise and (samples == 0 or (samples is None and not isinstance(parameters, Fit))):
            return Uncertainty(estimate, values_of(problem, parameters)[None], options_of(parameters))
        if not isinstance(parameters, Fit):
            raise ValueError("A band needs a `Fit` with a covariance, a data frame of `samples`, or `noise=True`.")
        samples = parameters.sample_estimates(_SAMPLES if samples is None else count("samples", samples), key=key)
    draws = _draws(problem, getattr(samples, "draws", samples), estimate, fixed)
    return Uncertainty(estimate, draws, options_of(parameters))
