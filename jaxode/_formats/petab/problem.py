"""What `read_petab` returns."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..._core.isolation import on_the_host
from ..._core.trees import stop_gradient
from ..._evaluation.nll import nll
from ..._flows.options import SolveOptions
from ..._model.data import Data

if TYPE_CHECKING:  # `import jaxode` loads none of the readers
    import pandas as pd

    from .model import PEtabModel
    from .parameters import Parameter
    from .priors import Prior
    from .scenarios import Condition, Experiments


@eqx.filter_jit
def _natural(x: Array, factors: Array, bounds: Array) -> Array:
    """`x` on the natural scale. A bound on the estimation scale gives that bound exactly, and keeps its derivative."""
    values = jnp.where(factors > 0, jnp.exp(factors * x), x)
    for bound in bounds:
        gap = stop_gradient(bound - values)
        values += jnp.where(jnp.abs(gap) < 1e-13 * jnp.abs(bound), gap, 0.0)  # the rounding of log and exp
    return values


@dataclasses.dataclass(frozen=True, eq=False)
class PEtabProblem:
    """A PEtab problem. A vector `x` holds the estimated parameters on their estimation scales.

    Where a method takes `parameters`, they are a `Fit`, a vector `x`, a model, or values on the natural scale by id.
    The default is the nominal values.

    Attributes:
        model: The population of experiments at the nominal values, on the natural scale, for `fit` and `predict`.
        data: The measurements, with one subject for each experiment.
    """

    model: "PEtabModel"
    data: Data

    @property
    def _parameters(self) -> "list[Parameter]":
        return self.model._design.parameters

    @property
    def _factors(self) -> np.ndarray:
        from .parameters import SCALES

        return np.array([SCALES[each.scale] for each in self._parameters])

    def _scaled(self, natural: list[float]) -> np.ndarray:
        factors = self._factors
        values = np.array(natural, float)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(factors > 0, np.log(values) / factors, values)

    @property
    def parameter_ids(self) -> list[str]:
        """The estimated parameters, in the order of `x`."""
        return [each.name for each in self._parameters]

    @property
    def nominal(self) -> np.ndarray:
        """`x` at the nominal values. Where the table has none, it is a value within the bounds."""
        return self._scaled([each.nominal for each in self._parameters])

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds of `x`."""
        return self._scaled([p.lower for p in self._parameters]), self._scaled([p.upper for p in self._parameters])

    @property
    def priors(self) -> "dict[str, Prior]":
        """The objective's priors by id, for `fit(problem.model, problem.data, priors=problem.priors)`."""
        return {each.name: each.prior for each in self._parameters if each.prior}

    def model_at(self, x: ArrayLike) -> "PEtabModel":
        """The model at `x`, for `predict` and the like."""
        x, factors = jnp.asarray(x, float), self._factors
        if x.shape != factors.shape:
            raise ValueError(f"`x` has shape {x.shape}, but the problem has {len(factors)} estimated parameters.")
        bounds = np.array([[each.lower for each in self._parameters], [each.upper for each in self._parameters]], float)
        return type(self.model)(_natural(x, factors, bounds), self.model._design)  # pyright: ignore[reportArgumentType]

    @property
    def inner_parameters(self) -> dict[str, str]:
        """Those that hierarchical optimisation solves for: by id, `"scaling"`, `"offset"` or `"noise"`."""
        return self.model._inner_parameters()

    def nll(self, x: ArrayLike, *, hierarchical: bool = False, **options: Unpack[SolveOptions]) -> Array:
        """The negative log-likelihood, without priors; a JAX function, like `jaxode.nll`.

        With `hierarchical`, the `inner_parameters` are at their optimum, whatever values `x` gives them.
        """
        if hierarchical:
            return self.model_at(x)._hierarchical_nll(self.data, **options)
        return nll(self.model_at(x), self.data, **options)

    def log_prior(self, x: ArrayLike) -> Array:
        """The logarithm of the density of `priors` at `x`."""
        values = self.model_at(x).values
        return sum((p.prior.log_prob(values[i]) for i, p in enumerate(self._parameters) if p.prior), jnp.zeros(()))

    @on_the_host()
    def curves(
        self,
        parameters: Any = None,
        times: ArrayLike | Sequence[float] | None = None,
        *,
        of: str | Sequence[str] | None = None,
        experiments: "Experiments" = None,
        preequilibration: "Condition | None" = None,
        placeholders: Mapping[str, float | str] | None = None,
        **options: Unpack[SolveOptions],
    ) -> "pd.DataFrame":
        """A data frame of observables and states at any times, in the problem's experiments or in new ones.

        Args:
            parameters: A `Fit`, a vector `x`, a model, or values by id.
            times: They may include `inf` for the steady state. By default, a grid up to the last measurement, with
                the times of the measurements.
            of: Ids of observables and of the model. By default, the observables, species, compartments, and
                parameters that change or are assigned.
            experiments: Ids of experiments or of conditions, or new conditions by name, as in `{"high": {"S": 20}}`.
                By default, the experiments that have measurements.
            preequilibration: A condition, by id or as values, in which each of `experiments` comes to rest first.
            placeholders: A number or a parameter's id for placeholders, in place of what the measurements give.
            options: The solve options. With `throw=False`, an experiment that fails has NaN.

        Returns:
            A row for each `experiment`, `variable` and `time`, with its `value`. An observable has a curve for each
            set of `observableParameters` that it was measured with.
        """
        from .curves import curves_table, request_of

        request = request_of(self.model._design, times, of, experiments, preequilibration, placeholders, states=True)
        return curves_table(self, request, parameters, options)

    @on_the_host()
    def bands(
        self,
        parameters: Any = None,
        times: ArrayLike | Sequence[float] | None = None,
        *,
        samples: Any = None,
        level: float = 0.95,
        noise: bool = False,
        of: str | Sequence[str] | None = None,
        experiments: "Experiments" = None,
        preequilibration: "Condition | None" = None,
        placeholders: Mapping[str, float | str] | None = None,
        key: PRNGKeyArray | int = 0,
        progress: bool = True,
        **options: Unpack[SolveOptions],
    ) -> "pd.DataFrame":
        """The table of `curves` with prediction bands, by default for the observables.

        Args:
            parameters: As for `curves`, or samples alone.
            times: As for `curves`, like `of`, `experiments`, `preequilibration` and `placeholders`.
            samples: A data frame with a column for each estimated parameter on the natural scale, or an object that
                has one as `draws`. A number says how many to draw from the covariance of a `Fit`, by default 200.
            level: The probability within the band, at each time.
            noise: Give an observable the band of a new measurement, and not that of its curve.
            key: A seed or a PRNG key, for draws from the covariance.
            progress: Whether to show progress on standard error.
            options: The solve options.

        Returns:
            The further columns `lower`, `median` and `upper`, and the share of the samples that `failed` and were left
            out. With samples alone, `value` is the median of their curves.
        """
        from .bands import bands_table
        from .curves import request_of
        from .estimates import uncertainty_of

        request = request_of(self.model._design, times, of, experiments, preequilibration, placeholders, states=False)
        uncertainty = uncertainty_of(self, parameters, samples, noise, key)
        return bands_table(self, request, uncertainty, level, noise, progress, options)

    @on_the_host()
    def write(
        self,
        folder: str | os.PathLike[str],
        parameters: Any = None,
        *,
        overwrite: bool = False,
        **options: Unpack[SolveOptions],
    ) -> Path:
        """Write the problem with `parameters` as its nominal values, and with its table of simulations.

        Returns the path of the new YAML file. Even `overwrite` replaces no file that the problem was read from.
        """
        from .write import write

        return write(self, Path(folder).expanduser(), parameters, overwrite, options)

    def __repr__(self) -> str:
        states = self.model._design.network.equations.states
        return (
            f"PEtab problem: {len(self._parameters)} estimated parameters, {len(states)} states, "
            f"{len(self.data.ids)} experiments, {len(self.data.time)} measurements"
        )


def problem_of_fit(fit: Any) -> PEtabProblem | None:
    """The problem at the estimates, if this is the fit of one."""
    design = getattr(fit.model, "_design", None)
    if design is None:
        return None
    from .model import PEtabModel

    return PEtabProblem(fit.model, fit.data) if isinstance(fit.model, PEtabModel) else None
