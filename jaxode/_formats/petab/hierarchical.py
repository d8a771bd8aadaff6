"""The inner problem of a PEtab model: its scalings, offsets and noise levels, given the states of all experiments.

With its scalings and offsets `u` and `v`, and its noise level `s`, a measurement `y` has the residual

    (y - c - u h - v g) / (s w),        or on a log scale        (log y - log c - log u) / (s w).

`c` and `w` are the observable and the noise formula where factors are 1 and the other inner parameters 0. `h` and `g`
are the observable's derivatives by `u` and `v`. All come from the model's own `observe`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.trees import stop_gradient
from ..._evaluation.hierarchical import InnerProblem
from ..._likelihood.density import on_observations
from ..._model.records import MEASUREMENT
from ..._population.joint import Individual
from .design import Design
from .hierarchical_groups import Group, groups_of
from .hierarchical_optima import Grouping, Unknown, least_deviations, least_squares, least_squares_of_two, noise_level

# After a perfect fit, the likelihood grows without bound as the noise level goes to zero. One that has no lower bound
# stops at this fraction of the measurements, where the rounding of the residuals does not yet show.
_LEAST_NOISE = 1e-12


class _Rows(NamedTuple):
    """For each record. All but the first two are divided by `w`, and are zero where nothing is measured."""

    measurement: Array  # its index; -1 where there is none
    laplace: Array
    measured: Array  # `y`, or 1 on a log scale
    target: Array  # the residual where the unknowns are zero
    first: Array  # `h`, or 1 on a log scale
    second: Array  # `g`


class _Block(NamedTuple):
    """Groups that have the same closed form."""

    members: np.ndarray  # a row for each place in a group, with the index of that parameter in each group
    of_measurement: np.ndarray  # the index of each one's group, or the number of groups; the last entry serves -1

    @classmethod
    def of(cls, groups: list[Group], measurements: int) -> "_Block | None":
        if not groups:
            return None
        numbers = np.full(measurements + 1, len(groups), np.int32)
        for number, group in enumerate(groups):
            numbers[group.measurements] = number
        return cls(np.array([group.members for group in groups], np.int32).T, numbers)

    def grouping(self, rows: _Rows) -> Grouping:
        return Grouping(jnp.asarray(self.of_measurement)[rows.measurement], self.members.shape[1])


class PEtabInnerProblem(InnerProblem):
    lower: np.ndarray
    upper: np.ndarray
    logarithmic: np.ndarray  # which parameters scale an observable on a log scale
    directions: np.ndarray  # a row for `h` and, if any group has two members, one for `g`, with 1 at their parameters
    singles: _Block | None
    pairs: _Block | None
    medians: _Block | None
    levels: _Block | None
    kinds: tuple[str | None, ...] = eqx.field(static=True)

    def rows(self, individual_at: Callable[[Array], Individual], values: Array, ys: Array) -> _Rows:
        def row(noise: Any, value: Array, present: Array, _: object) -> tuple[Array, tuple[Array, ...]]:
            is_log = noise.logarithmic > 0
            return noise.mean, (noise.moments(value).residual, noise.scale, value, is_log, noise.laplace > 0, present)

        def observed(values: Array) -> tuple[Array, tuple[Array, ...]]:
            individual = individual_at(values)
            (endpoint,) = individual.endpoints()
            return on_observations(row, individual.subject_model(individual.zero), individual.subject, ys, endpoint)

        neutral = jnp.where(self.logarithmic | self.is_noise, 1.0, jnp.where(self.is_inner, 0.0, values))
        residual, scale, value, is_log, laplace, present = observed(neutral)[1]
        slopes = [jax.jvp(observed, (neutral,), (jnp.asarray(each),), has_aux=True)[1] for each in self.directions]
        first, second = [*slopes, jnp.zeros_like(scale), jnp.zeros_like(scale)][:2]
        columns = jnp.stack([jnp.where(is_log, 1.0, value), residual, jnp.where(is_log, 1.0, first), second])
        # A record that fails is left out here, so that the likelihood reports that record and not all of its group.
        used = present & jnp.isfinite(columns / scale[None]).all(axis=0)
        columns = jnp.where(used[None], columns, 0.0) / jnp.where(used, scale, 1.0)[None]
        measurement = individual_at(values).subject.records.covariates[MEASUREMENT].astype(jnp.int32)
        return _Rows(jnp.where(used, measurement, -1), laplace, *columns)

    def _with_linear(self, rows: _Rows, values: Array) -> tuple[Array, Array]:
        """The values with the best scalings and offsets, and the residuals that those leave."""

        def as_coefficient(values: Any) -> Array:
            return jnp.where(self.logarithmic, jnp.log(jnp.where(self.logarithmic, values, 1.0)), values)

        present, lower, upper = map(as_coefficient, (values, self.lower, self.upper))
        coefficients, residual = present, rows.target
        for block, solve in [(self.singles, least_squares), (self.medians, least_deviations), (self.pairs, None)]:
            if block is None:
                continue
            grouping = block.grouping(rows)
            unknowns: Any = [Unknown(present[index], lower[index], upper[index]) for index in block.members]
            if solve is None:
                found = least_squares_of_two(grouping, rows.target, (rows.first, rows.second), unknowns)
            else:
                found = [solve(grouping, rows.target, rows.first, unknowns[0])]
            for index, value, column in zip(block.members, found, (rows.first, rows.second), strict=False):
                coefficients = coefficients.at[index].set(value)
                residual -= grouping.spread(value) * column
        factors = jnp.exp(jnp.where(self.logarithmic, coefficients, 0.0))
        # `exp(log(bound))` may miss the bound by a rounding error.
        factors = jnp.where(coefficients <= lower, self.lower, jnp.where(coefficients >= upper, self.upper, factors))
        return jnp.where(self.logarithmic, factors, coefficients), residual

    def solve(self, rows: _Rows, values: Array) -> Array:
        values, residual = self._with_linear(rows, values)
        if self.levels is None:
            return values
        grouping, (index,) = self.levels.grouping(rows), self.levels.members
        lower, upper = jnp.asarray(self.lower)[index], jnp.asarray(self.upper)[index]
        size = grouping.largest(rows.measured)
        least = jnp.minimum(_LEAST_NOISE * jnp.where(size > 0, size, 1.0), upper)
        unknown = Unknown(stop_gradient(values[index]), jnp.where(lower > 0, lower, least), upper)
        return values.at[index].set(noise_level(grouping, residual, rows.laplace, unknown))


def inner_problem(design: Design, allowed: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> PEtabInnerProblem:
    """For as many of the `allowed` parameters as qualify, within these bounds."""
    linear, noise, kinds = groups_of(design, allowed, lower)
    count, measurements = len(design.parameters), len(design._tables.measurements)
    on_own_scale = [group.members for group in linear if not group.logarithmic]
    directions = np.zeros((max(map(len, on_own_scale), default=0), count))
    for members in on_own_scale:
        directions[range(len(members)), members] = 1.0
    return PEtabInnerProblem(
        lower=lower,
        upper=upper,
        logarithmic=np.isin(np.arange(count), [group.members[0] for group in linear if group.logarithmic]),
        directions=directions,
        singles=_Block.of([group for group in linear if len(group.members) == 1 and not group.laplace], measurements),
        pairs=_Block.of([group for group in linear if len(group.members) == 2], measurements),
        medians=_Block.of([group for group in linear if group.laplace], measurements),
        levels=_Block.of(noise, measurements),
        kinds=tuple(kinds.get(i) for i in range(count)),
    )
