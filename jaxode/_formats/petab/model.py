"""A PEtab problem's model: a population without random effects, whose subjects are the experiments."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..._core.trees import read, stop_gradient
from ..._evaluation.hierarchical import InnerProblem, hierarchical_nll, inner_optimum
from ..._flows.options import SolveOptions
from ..._model.data import Data
from ..._model.distributions import BuiltinDistribution, Gaussian, Moments
from ..._model.population import Population
from ..._model.records import MEASUREMENT
from ..sbml.network import NetworkModel, settings_of
from .design import PERIOD, PERIOD_START, Design, Lookup
from .hierarchical import inner_problem
from .parameters import SCALES, Prior


class _Noise(BuiltinDistribution):
    """Around `mean`, or on the log scale around its logarithm. Each measurement has its own kind."""

    mean: Array
    scale: Array
    logarithmic: Array
    laplace: Array

    _has_kink: ClassVar[bool] = True

    def moments(self, value: ArrayLike) -> Moments:
        log_value = jnp.log(jnp.where(self.logarithmic > 0, value, 1.0))
        log_mean = jnp.log(jnp.where(self.logarithmic > 0, self.mean, 1.0))
        residual = jnp.where(self.logarithmic > 0, log_value - log_mean, value - self.mean)
        return Moments(residual, self.scale**2, -log_value)

    def log_prob(self, value: ArrayLike) -> Array:
        moments = self.moments(value)
        laplace = moments.log_jacobian - jnp.abs(moments.residual / self.scale) - jnp.log(2 * jnp.abs(self.scale))
        return jnp.where(self.laplace > 0, laplace, moments.log_prob())

    def sample(self, key: PRNGKeyArray) -> Array:
        noise = self.scale * jnp.where(self.laplace > 0, jax.random.laplace(key), jax.random.normal(key))
        return jnp.where(self.logarithmic > 0, self.mean * jnp.exp(noise), self.mean + noise)


class _NormalNoise(_Noise, Gaussian):
    """For a problem without Laplace noise, which has residuals and a Fisher information."""

    _has_kink: ClassVar[bool] = False


class _Experiment(NetworkModel):
    """The model at one record."""

    overrides: Array  # the values of the placeholders
    observable: Array  # its index
    begins: Array  # the time of the period that this record begins; NaN if it begins none
    design: Design = eqx.field(static=True)

    def observe(self, t: Array, y: Array) -> _Noise:
        outputs = self.design.outputs
        kinds = list(self.design.observables.values())
        selected = jnp.arange(len(kinds)) == self.observable
        arguments = jnp.concatenate([self.network.arguments(t, y), self.overrides])
        values = outputs(arguments, outputs.constants(self.inputs), jnp.concatenate([selected, selected])).reshape(
            2, -1
        )
        traits = np.array([[SCALES[kind.scale] for kind in kinds], [kind.laplace for kind in kinds]], float)
        mean, scale, factor, laplace = jnp.sum(
            jnp.where(selected[None], jnp.concatenate([values, traits]), 0.0), axis=1
        )
        factor, laplace = stop_gradient((factor, laplace))
        noise = _Noise if any(kind.laplace for kind in kinds) else _NormalNoise
        # `factor` turns a scale in decimal logarithms into one in natural logarithms.
        return noise(mean, scale * jnp.where(factor > 0, factor, 1.0), factor, laplace)

    def after_events(self, t: Array, y: Array, earlier: Array, fresh: Array, arrived: Array) -> Array:
        """A period's changes come before the events of the same time."""
        changes, to_states = self.design.changes, self.design.to_states
        begins = arrived & ~jnp.isnan(self.begins)
        if changes is not None:
            values = changes(
                self.network.arguments(t, y), changes.constants(self.inputs), jnp.full(changes.size, begins)
            )
            y = jnp.where(begins & np.isin(np.arange(len(y)), to_states.rows), to_states(values), y)
        # An event whose root falls on the start of a period, to rounding, waits until that record is reached.
        waits = ~arrived & ~fresh & (stop_gradient(t) >= self.begins - 1e-9 * jnp.abs(self.begins))
        return jnp.where(waits, y, super().after_events(t, y, earlier, fresh | begins, arrived))


def _looked_up(lookup: Lookup, values: Array, row: Array) -> Array:
    """One row of the table, at these values of the estimated parameters."""
    return lookup.program(values).at[read(jnp.asarray(lookup.places), row)].get(mode="promise_in_bounds")


def _is_flat(prior: object, lower: float, upper: float) -> bool:
    """Whether it is constant within the bounds, as are the priors that version 2 gives to parameters without one."""
    if not isinstance(prior, Prior) or (prior.family, prior.change) != ("uniform", "value"):
        return False
    start, width = prior.arguments
    return start <= lower and upper - start <= width


class PEtabModel(Population):
    """`values` holds the estimated parameters on the natural scale. Tables name its elements by their ids."""

    values: Array
    _design: Design = eqx.field(static=True)

    @property
    def _solve_options(self) -> dict[str, Any]:
        return {"solver": "rodas5p", **self._design.network.solve_options}

    def individual(self, eta: Mapping[str, Array], cov: Mapping[str, Array]) -> _Experiment:
        design = self._design
        period = cov[PERIOD].astype(jnp.int32)
        measurement = cov[MEASUREMENT].astype(jnp.int32)
        row = jnp.maximum(measurement, 0)

        def inputs(values: Array) -> Array:
            return jnp.concatenate([values, _looked_up(design.periods, values, period)])

        setting, change = settings_of(design.network, inputs, self.values)
        return _Experiment(
            setting,
            change,
            design.network,
            _looked_up(design.overrides, self.values, row),
            read(jnp.asarray(design.observable_numbers), row),
            jnp.where(measurement == PERIOD_START, read(jnp.asarray(design.period_times), period), jnp.nan),
            design,
        )

    def _elements(self, path: str) -> list[tuple[str, bool]]:
        return [(each.name, each.lower == each.upper) for each in self._design.parameters]

    def _bounds(self, path: str) -> tuple[list[float], list[float]]:
        return [each.lower for each in self._design.parameters], [each.upper for each in self._design.parameters]

    def _linear(self, path: str) -> list[bool]:
        return [each.scale == "lin" and each.lower <= 0 for each in self._design.parameters]

    def _draw_start(self, path: str, random: np.random.Generator) -> np.ndarray:
        """On the natural scale. NaN leaves a parameter to the fit, which draws it uniformly within its bounds."""
        return self._design.draw_starts(random, 1)[0]

    def _inner_problem(
        self, free: np.ndarray, lower: np.ndarray, upper: np.ndarray, priors: Sequence[Sequence[object]]
    ) -> InnerProblem:
        """For a fit in which these parameters are `free`, with these bounds, and with these priors on each."""
        flat = [all(_is_flat(prior, lower[i], upper[i]) for prior in own) for i, own in enumerate(priors)]
        return inner_problem(self._design, free & np.array(flat, bool), lower, upper)

    def _declared_inner_problem(self) -> InnerProblem:
        """With the bounds and the priors of the parameter table."""
        lower, upper = (np.array(side, float) for side in self._bounds("values"))
        priors = [[each.prior] if each.prior else [] for each in self._design.parameters]
        return self._inner_problem(lower < upper, lower, upper, priors)

    def _inner_parameters(self) -> dict[str, str]:
        """By the id of each inner parameter, whether it is a "scaling", an "offset" or a "noise" level."""
        kinds = self._declared_inner_problem().kinds
        return {each.name: kind for each, kind in zip(self._design.parameters, kinds, strict=True) if kind}

    def _hierarchical_nll(self, data: Data, **options: Unpack[SolveOptions]) -> Array:
        """`nll` with the inner parameters at their optimum, whatever values they have here; a JAX function."""
        return hierarchical_nll(self, data, self._declared_inner_problem(), **options)

    def _at_inner_optimum(self, data: Data, **options: Unpack[SolveOptions]) -> "PEtabModel":
        """The model whose plain `nll` is this one's `_hierarchical_nll`."""
        return PEtabModel(inner_optimum(self, data, self._declared_inner_problem(), **options), self._design)
