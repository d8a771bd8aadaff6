"""The parameter table: scales, bounds and priors."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from .files import Files
from .priors import Prior, StatedPrior
from .rows import Row, by_id

SCALES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}  # the factor from the estimation scale to the natural log


class Parameter(NamedTuple):
    name: str
    estimated: bool
    nominal: float
    lower: float
    upper: float
    scale: str
    prior: Prior | None
    start_prior: Prior | None = None  # from which the starts of a fit are drawn


def _default_nominal(lower: float, upper: float) -> float:
    """The geometric mean of the bounds if they have one, and otherwise the value within them that is nearest to 1."""
    if lower > 0 and upper < math.inf:
        return math.sqrt(lower * upper)
    return float(np.clip(1.0, lower, upper))


def _bounds(row: Row, version: int, estimated: bool, scale: str) -> tuple[float, float]:
    for column in ("lowerBound", "upperBound"):
        if estimated and not row.text(column, ""):
            if column == "lowerBound" and scale != "lin":
                row.refuse(column, f"a parameter on the {scale} scale needs this bound.")
            warnings.warn(
                f"{row.place}: PEtab needs a {column}. Without one, the parameter is unbounded.", stacklevel=2
            )
    lower, upper = row.number("lowerBound", -math.inf), row.number("upperBound", math.inf)
    if lower > upper and (estimated or version == 2):
        row.refuse("lowerBound", f"the lower bound {lower:g} lies above the upper bound {upper:g}. Swap them.")
    # Version 1 allows a bound of zero on a logarithmic scale only in a table with initialisation priors.
    allows_zero = version == 2 or row.cells.column("initializationPriorType") is not None
    if estimated and scale != "lin" and lower == 0 and not allows_zero:
        warnings.warn(f"{row.place}: PEtab needs a positive lowerBound on the {scale} scale.", stacklevel=2)
    if estimated and scale != "lin" and lower < 0:
        problem = (
            f"the bounds {lower:g} and {upper:g} do not suit a parameter on the {scale} scale. Make them positive."
        )
        row.refuse("lowerBound", problem)
    return lower, upper


def _with_priors_of_version_1(parameter: Parameter, row: Row) -> Parameter:
    """A prior without a type is uniform on the estimation scale, and a uniform one without ends has the bounds.

    In the objective, that says no more than the bounds do.
    """
    objective, start = (
        StatedPrior(row, f"{use}PriorType", f"{use}PriorParameters") for use in ("objective", "initialization")
    )
    of_objective, of_start, factor = objective.numbers(), start.numbers(), SCALES[parameter.scale]
    if not parameter.estimated:
        return parameter
    if not of_start and row.text(start.kind, ""):
        ends = np.array([parameter.lower, parameter.upper])
        if start.name != "uniform" and factor:
            with np.errstate(divide="ignore"):
                ends = np.log(ends) / factor
        if np.isfinite(ends).all() and ends[0] < ends[1]:
            of_start = ends.tolist()
    return parameter._replace(
        prior=objective.prior(of_objective, factor) if of_objective else None,
        start_prior=start.prior(of_start, factor) if of_start else None,
    )


def _with_prior_of_version_2(parameter: Parameter, row: Row) -> Parameter:
    """The one prior is truncated to the bounds, and serves the objective and the starts."""
    stated = StatedPrior(row, "priorDistribution", "priorParameters")
    if row.items(stated.values) and not row.text(stated.kind, ""):
        warnings.warn(f"{row.place}: without a {stated.kind}, the {stated.values} have no effect.", stacklevel=2)
    given = stated.numbers() if row.text(stated.kind, "") else []
    if not given or not parameter.estimated:
        return parameter
    prior = stated.prior(given, SCALES[parameter.scale])
    if parameter.lower < parameter.upper:
        prior = prior.truncated(parameter.lower, parameter.upper)
    if not math.isfinite(prior.log_mass):
        bounds = f"{parameter.lower:g} and {parameter.upper:g}"
        row.refuse(stated.values, f"{stated} has no mass between the bounds {bounds}. Change either.")
    return parameter._replace(prior=prior, start_prior=prior)


def _parameter(name: str, row: Row, version: int) -> Parameter:
    estimated = row.number("estimate")
    if estimated not in (0, 1):
        row.refuse("estimate", f"{estimated:g} is neither 0 nor 1.")
    scale = row.option("parameterScale", SCALES, "lin")
    lower, upper = _bounds(row, version, bool(estimated), scale)
    nominal = row.number("nominalValue", math.nan if estimated else None)
    if math.isnan(nominal):
        nominal = _default_nominal(lower, upper)
    if estimated and scale != "lin" and nominal < 0:
        row.refuse("nominalValue", f"{nominal:g} has no logarithm. Give the value itself, whatever its scale.")
    if estimated and not lower - 1e-6 * abs(lower) <= nominal <= upper + 1e-6 * abs(upper):
        warnings.warn(f"{row.place}: the nominal value {nominal:g} lies outside its bounds.", stacklevel=2)
    parameter = Parameter(name, bool(estimated), nominal, lower, upper, scale, None)
    return _with_priors_of_version_1(parameter, row) if version == 1 else _with_prior_of_version_2(parameter, row)


def parameters_of(files: Files) -> dict[str, Parameter]:
    rows = by_id(files.rows("parameter"), "parameterId")
    found = {name: _parameter(name, row, files.version) for name, row in rows.items()}
    if files.version == 2 and any(each.prior for each in found.values()):  # the others then have uniform ones
        for name, each in found.items():
            if each.estimated and not each.prior and 0 < each.upper - each.lower < math.inf:
                found[name] = each._replace(prior=Prior("uniform", (each.lower, each.upper - each.lower), "value", 1.0))
    return found
