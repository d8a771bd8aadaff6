"""The priors of the parameter table: those of the objective, and those that starts are drawn from."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array, ArrayLike

from . import tails
from .rows import Row

# By PEtab's name: the distribution, and how its arguments follow from PEtab's.
_FAMILIES: dict[str, tuple[ModuleType, Callable[..., tuple[float, ...]]]] = {
    "uniform": (stats.uniform, lambda low, high: (low, high - low)),
    "normal": (stats.norm, lambda mean, sd: (mean, sd)),
    "laplace": (stats.laplace, lambda mean, scale: (mean, scale)),
    "cauchy": (stats.cauchy, lambda location, scale: (location, scale)),
    "chisquare": (stats.chi2, lambda df: (df,)),
    "exponential": (stats.gamma, lambda scale: (1.0, 0.0, scale)),
    "gamma": (stats.gamma, lambda shape, scale: (shape, 0.0, scale)),
    "rayleigh": (stats.gamma, lambda scale: (1.0, 0.0, 2 * scale**2)),  # of the square
}


# What has a prior's distribution: the value, its square, its natural log, or its log on the estimation scale.
_Transform = Literal["value", "square", "log", "scaled"]


class Prior(NamedTuple):
    """A density on the natural scale or, for version 1's `parameterScale` priors, on the estimation scale."""

    family: str
    arguments: tuple[float, ...]
    change: _Transform
    factor: float  # from the estimation scale to the natural log
    log_mass: float = 0.0  # within the bounds

    def _transformed(self, value: Array) -> tuple[ArrayLike, ArrayLike]:
        """What has the distribution, and the log of the Jacobian. A density on the estimation scale needs none."""
        if self.change == "log":
            return jnp.log(value) / self.factor, -jnp.log(value)
        if self.change == "scaled":
            return jnp.log(value) / self.factor, 0.0
        if self.change == "square":
            return value**2, jnp.log(2 * value)
        return value, 0.0

    def log_prob(self, value: Array) -> Array:
        transformed, log_jacobian = self._transformed(value)
        distribution, _ = _FAMILIES[self.family]
        return distribution.logpdf(transformed, *self.arguments) + log_jacobian - self.log_mass

    def _ends(self, lower: float, upper: float) -> np.ndarray:
        """The bounds of what has the distribution."""
        ends = np.array([lower, upper], float)
        if self.change == "value":
            return ends
        ends = np.maximum(ends, 0.0)
        with np.errstate(divide="ignore", over="ignore"):
            return ends**2 if self.change == "square" else np.log(ends) / self.factor

    def truncated(self, lower: float, upper: float) -> "Prior":
        """Normalised over the parameter's bounds, as version 2 prescribes."""
        return self._replace(log_mass=tails.log_mass(self.family, self.arguments, self._ends(lower, upper)))

    def draw(self, random: np.random.Generator, count: int, lower: float, upper: float) -> np.ndarray:
        """Values on the natural scale, truncated to the bounds. If it has no mass there, they are the nearer bound."""
        ends = self._ends(lower, upper)
        if self.truncated(lower, upper).log_mass == -math.inf:
            ends = self._ends(-math.inf, math.inf)
        values = tails.quantiles(self.family, self.arguments, ends, random.uniform(2.0**-53, 1, count))
        if self.change != "value":
            values = np.sqrt(values) if self.change == "square" else np.exp(self.factor * values)
        return np.clip(values, lower, upper)


def _impossibility(name: str, family: str, given: list[float]) -> str:
    """Why no distribution has these arguments, or nothing."""
    if not all(map(math.isfinite, given)):
        return "its parameters must be finite"
    if name == "loguniform" and given[0] <= 0:
        return "its ends must be positive"
    if family == "uniform":
        return "" if given[0] < given[1] else "its lower end must lie below its upper end"
    if family in ("normal", "laplace", "cauchy"):
        spread = "standard deviation" if family == "normal" else "scale"
        return "" if given[1] > 0 else f"its {spread} must be positive"
    return "" if min(given) > 0 else "its parameters must be positive"


class StatedPrior(NamedTuple):
    """A prior as a row of the table states it, in the columns `kind` and `values`."""

    row: Row
    kind: str
    values: str

    @property
    def name(self) -> str:
        """In lower case and without hyphens, so that both versions have the same names."""
        return self.row.text(self.kind, "parameterScaleUniform").lower().replace("-", "")

    @property
    def family(self) -> str:
        return self.name.removeprefix("parameterscale").removeprefix("log")

    def numbers(self) -> list[float]:
        """As many as its family takes. A uniform prior may have none, and is then uniform within the bounds."""
        row = self.row
        given = [row.as_number(self.values, item) for item in row.items(self.values)]
        numbers = [each for each in given if each is not None]
        if not given and self.name in ("uniform", "parameterscaleuniform"):
            return []
        needed = 1 if self.family in ("chisquare", "exponential", "rayleigh") else 2
        if self.family not in _FAMILIES or not len(numbers) == len(given) == needed:
            row.refuse(self.kind, f"{self} is no prior of PEtab. Check its name, and the numbers in {self.values}.")
        return numbers

    def prior(self, given: list[float], factor: float) -> Prior:
        """With the parameters `given`. `factor` is that of the parameter's estimation scale."""
        name, family = self.name, self.family
        if reason := _impossibility(name, family, given):
            self.row.refuse(self.values, f"{self} is no distribution: {reason}.")
        if name == "loguniform":  # its ends are given on the natural scale
            given = list(map(math.log, given))
        arguments = _FAMILIES[family][1](*given)
        if family == "rayleigh":
            return Prior(family, arguments, "square", 1.0)
        if name.startswith("log"):
            return Prior(family, arguments, "log", 1.0)
        if name != family and factor:
            return Prior(family, arguments, "scaled", factor)
        return Prior(family, arguments, "value", 1.0)

    def __str__(self) -> str:
        return f"{self.row.text(self.kind, '')!r} with the parameters {self.row.text(self.values, '')!r}"
