"""The parameter table: scales, bounds and priors."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array

from .files import Files, Row

SCALES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}  # the factor from the estimation scale to the natural log

# By PEtab's name: the distribution, and how its arguments follow from PEtab's.
_FAMILIES: dict[str, tuple[Any, Any]] = {
    "uniform": (stats.uniform, lambda low, high: (low, high - low)),
    "normal": (stats.norm, lambda mean, sd: (mean, sd)),
    "laplace": (stats.laplace, lambda mean, scale: (mean, scale)),
    "cauchy": (stats.cauchy, lambda location, scale: (location, scale)),
    "chisquare": (stats.chi2, lambda df: (df,)),
    "exponential": (stats.gamma, lambda scale: (1.0, 0.0, scale)),
    "gamma": (stats.gamma, lambda shape, scale: (shape, 0.0, scale)),
    "rayleigh": (stats.gamma, lambda scale: (1.0, 0.0, 2 * scale**2)),  # of the square
}


class Prior(NamedTuple):
    """A density on the natural scale or, for version 1's `parameterScale` priors, on the estimation scale."""

    family: str
    arguments: tuple[float, ...]
    change: str  # what has the distribution: the "value", its "square", its "log", or its "scaled" log
    factor: float
    log_mass: float = 0.0  # within the bounds

    def _changed(self, value: Any) -> tuple[Any, Any]:
        if self.change in ("log", "scaled"):
            return jnp.log(value) / self.factor, -jnp.log(value) if self.change == "log" else 0.0
        return (value**2, jnp.log(2 * value)) if self.change == "square" else (value, 0.0)

    def log_prob(self, value: Any) -> Array:
        changed, log_jacobian = self._changed(value)
        return _FAMILIES[self.family][0].logpdf(changed, *self.arguments) + log_jacobian - self.log_mass

    def truncated(self, lower: float, upper: float) -> "Prior":
        from scipy import stats as tables

        ends = np.array([lower, upper]) if self.change == "value" else np.maximum([lower, upper], 0.0)
        family = getattr(tables, _FAMILIES[self.family][0].__name__.rpartition(".")[2])
        return self._replace(log_mass=float(np.log(np.diff(family.cdf(self._changed(ends)[0], *self.arguments))[0])))


class Parameter(NamedTuple):
    name: str
    estimated: bool
    nominal: float
    lower: float
    upper: float
    scale: str
    prior: Prior | None


def _prior(row: Row, version: int, scale: str) -> Prior | None:
    kind, values = (
        ("objectivePriorType", "objectivePriorParameters") if version == 1 else ("priorDistribution", "priorParameters")
    )
    name, arguments = row.text(kind, ""), [each.value for each in row.formulas(values)]
    if not arguments and name in ("", "uniform", "parameterScaleUniform"):
        return None
    name = (name or "parameterScaleUniform").lower().replace("-", "")
    family = name.removeprefix("parameterscale").removeprefix("log")
    change = "log" if name.startswith("log") else "scaled" if name != family and scale != "lin" else "value"
    try:
        arguments = _FAMILIES[family][1](*(map(math.log, arguments) if name == "loguniform" else map(float, arguments)))
    except (KeyError, TypeError, ValueError):
        row.refuse(kind, f"{row.text(kind, '')!r} with the parameters {row.text(values, '')!r} is no prior of PEtab.")
    return Prior(
        family, arguments, "square" if family == "rayleigh" else change, SCALES[scale] if change == "scaled" else 1.0
    )


def _parameter(row: Row, version: int) -> Parameter:
    if (estimated := row.number("estimate")) not in (0, 1):
        row.refuse("estimate", f"{estimated:g} is neither 0 nor 1.")
    scale = row.option("parameterScale", SCALES, "lin")
    lower, upper = row.number("lowerBound", -math.inf), row.number("upperBound", math.inf)
    nominal = row.number("nominalValue", math.nan if estimated else None)
    if estimated and not (lower <= upper and (scale == "lin" or lower >= 0)):
        row.refuse("lowerBound", f"the bounds {lower:g} and {upper:g} do not suit a parameter on the {scale} scale.")
    if math.isnan(nominal):
        nominal = math.sqrt(lower * upper) if lower > 0 and upper < math.inf else float(np.clip(1.0, lower, upper))
    prior = _prior(row, version, scale) if estimated else None
    prior = prior.truncated(lower, upper) if prior and version == 2 else prior
    return Parameter(row.text("parameterId"), bool(estimated), nominal, lower, upper, scale, prior)


def parameters_of(files: Files) -> dict[str, Parameter]:
    found: dict[str, Parameter] = {}
    for row in files.rows("parameter"):
        parameter = _parameter(row, files.version)
        if found.setdefault(parameter.name, parameter) != parameter:
            row.refuse("parameterId", f"{parameter.name} is listed twice. Keep one row.")
    if files.version == 2 and any(each.prior for each in found.values()):  # the others then have uniform ones
        for name, each in found.items():
            if each.estimated and not each.prior and math.isfinite(each.upper - each.lower):
                found[name] = each._replace(prior=Prior("uniform", (each.lower, each.upper - each.lower), "value", 1.0))
    return found
