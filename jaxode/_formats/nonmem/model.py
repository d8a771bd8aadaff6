"""One subject's model, from a program."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..._core.autodiff import linearised
from ..._core.matrices import product
from ..._core.safe_powers import with_safe_powers
from ..._core.trees import select, stop_gradient_unless
from ..._likelihood.endpoints import draw_numbers
from ..._model.distributions import LOG_2PI, BuiltinDistribution, Moments, MultivariateNormal, Normal, PartlyGaussian
from ..._model.events import Route, StateKey
from ..._model.records import Subject
from ..._timeline.time_varying_model import Column, RecordModel, TimeVaryingModel
from . import graph
from .code import NO_LIMIT, TIME
from .graph import Expression
from .plan import Plan, Stage

guarded = functools.lru_cache(maxsize=256)(graph.guarded)


class _Flags(PartlyGaussian):
    """Normal, unless it is `flagged`. `stated` is the log-likelihood then, and otherwise is added to it."""

    flagged: eqx.AbstractVar[Array]
    stated: eqx.AbstractVar[Array]

    def is_normal(self) -> Array:
        return self.flagged == 0

    def _rest(self) -> Array:
        """The log-likelihood less the normal density, in which a flagged value is a standard normal at zero."""
        return self.stated + jnp.where(self.is_normal(), 0.0, 0.5 * LOG_2PI)


class Flagged(_Flags):
    """One observation."""

    mean: Array
    variance: Array
    flagged: Array
    stated: Array

    def moments(self, value: ArrayLike) -> Moments:
        normal = self.is_normal()
        return Moments(jnp.where(normal, value - self.mean, 0.0), jnp.where(normal, self.variance, 1.0), self._rest())

    def sample(self, key: PRNGKeyArray) -> Array:
        raise TypeError("A likelihood that the code states cannot be drawn from.")


class FlaggedGroup(MultivariateNormal, _Flags):
    """The observations of one L2 record, which share their EPS."""

    flagged: Array
    stated: Array

    def moments(self, value: ArrayLike) -> Moments:
        return super().moments(value).only(self.is_normal())._replace(log_jacobian=self._rest())


class Drawn(BuiltinDistribution):
    """A value that the code has drawn itself."""

    mean: Array

    def log_prob(self, value: ArrayLike) -> Array:
        raise TypeError("A simulation has no likelihood.")

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.mean


class Residual(NamedTuple):
    """A record's Y, linearised in EPS as in NONMEM."""

    mean: Array
    loadings: Array  # the derivatives by EPS
    flagged: Array
    stated: Array


def recurring(
    step: Callable[[Sequence[Array], Any], Sequence[Array]], count: int, rows: Any, calls: Array
) -> list[Array]:
    """What each row finds in `count` variables, which start at zero. The last row of each call changes them."""

    def visit(kept: list[Array], row: tuple[Any, Array]) -> tuple[list[Array], list[Array]]:
        return select(row[1], list(step(kept, row[0])), kept), kept

    return lax.scan(visit, [jnp.zeros(())] * count, (rows, calls != jnp.roll(calls, -1)))[1]


class NonmemModel(RecordModel):
    plan: Plan = eqx.field(static=True)
    group_size: int = eqx.field(static=True)  # the most observations of one L2 record
    adds_deviations: bool = eqx.field(static=True)  # whether the EPS add up as standard deviations, as in PFIM
    start: tuple[Any, ...]
    dosing: tuple[Route, ...]
    rate_inputs: tuple[Any, ...]
    observation_inputs: tuple[Any, ...]
    late: tuple[Any, ...]
    call: Any
    sigma: Array
    group: Residual | None = None

    def initial(self) -> dict[str, Array]:
        return dict(zip(self.plan.program.states, self.start, strict=True))

    def routes(self) -> Mapping[StateKey, Route]:
        pairs = zip(self.plan.program.states, self.dosing, self.plan.program.routes, strict=False)
        return {name: route for name, route, formulas in pairs if any(formulas)}

    def _symbols(self, inputs: Sequence[Array], t: Array, y: Mapping[str, Array]) -> dict[str, Any]:
        amounts = {f"amount:{i}": y[name] for i, name in enumerate(self.plan.program.states, start=1)}
        return {f"input:{i}": value for i, value in enumerate(inputs)} | amounts | {TIME.value: t}

    def rhs(self, t: Array, y: Mapping[str, Array]) -> dict[str, Array]:
        rates = graph.evaluated(guarded(self.plan.rates.formulas), self._symbols(self.rate_inputs, t, y))
        return dict(zip(self.plan.program.states, rates, strict=True))

    def _observed(
        self, part: slice, t: Array, y: Mapping[str, Array], eps: Sequence[Array] | Array = ()
    ) -> list[Array]:
        stage: Stage = self.plan.observation
        symbols = self._symbols(self.observation_inputs, t, y) | dict(zip(self.plan.late, self.late, strict=True))
        symbols |= {f"eps:{i}": value for i, value in enumerate(eps, start=1)}
        return graph.evaluated(guarded(stage.formulas[part]), symbols)

    def shown(self, t: Array, y: Mapping[str, Array]) -> list[Array]:
        return self._observed(slice(5 + len(self.late), None), t, y)

    def variance(self, residual: Residual) -> Array:
        if self.adds_deviations:
            return jnp.sum(residual.loadings * with_safe_powers(lambda: jnp.sqrt(jnp.diag(self.sigma)))) ** 2
        return jnp.sum(product(residual.loadings, self.sigma) * residual.loadings)

    def residual(self, t: Array, y: Mapping[str, Array]) -> Residual:
        def outputs(eps: Array) -> tuple[Array, list[Array]]:
            mean, *rest = self._observed(slice(5), t, y, eps)
            return mean, rest

        zeros = jnp.zeros(len(self.sigma))
        if len(zeros):
            mean, loadings, (flag, stated, lower, upper) = linearised(outputs, zeros)
        else:
            loadings, (mean, (flag, stated, lower, upper)) = zeros, outputs(zeros)
        residual = Residual(mean, loadings, 1.0 * (flag != 0), stated)
        limits: tuple[Expression, ...] = self.plan.program.observation[3:]
        if all(limit.operation == "number" and abs(limit.value) == NO_LIMIT for limit in limits):
            return residual
        # Method M2 of Beal (2001). Of the two tails, the smaller is subtracted.
        sd = jnp.sqrt(jnp.where(flag == 0, self.variance(residual), 1.0))
        low, high = (jnp.clip((limit - mean) / sd, -1e3, 1e3) for limit in (lower, upper))
        low, high = select(low > 0, (-high, -low), (low, high))
        inside = jnp.where(low < -30, log_ndtr(high), jnp.log(ndtr(jnp.where(low < -30, 0.0, high)) - ndtr(low)))
        return residual._replace(stated=jnp.where(flag == 0, -inside, stated))

    def observe(self, t: Array, y: Mapping[str, Array]) -> Any:
        program = self.plan.program
        if program.simulates:
            return Drawn(*self._observed(slice(1), t, y))
        if self.group_size > 1:
            return self._group_distribution(t, y)
        residual = self.residual(t, y)
        if not program.is_normal:
            return Flagged(residual.mean, self.variance(residual), residual.flagged, residual.stated)
        # The reader has seen no F_FLAG in its own data. Other data may have one.
        return Normal(jnp.where(residual.flagged == 0, residual.mean, jnp.nan), jnp.sqrt(self.variance(residual)))

    def _group_distribution(self, t: Array, y: Mapping[str, Array]) -> MultivariateNormal:
        group = self.group
        if group is None:  # for a prediction, which needs no other row
            group = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.group_size, *x.shape)), self.residual(t, y))
        covariance = product(product(group.loadings, self.sigma), group.loadings.T)
        if self.plan.program.is_normal:
            return MultivariateNormal(jnp.where(group.flagged == 0, group.mean, jnp.nan), covariance)
        return FlaggedGroup(group.mean, covariance, group.flagged, group.stated)

    def after_solve(
        self, subject_model: TimeVaryingModel, subject: Subject, ys: Array, everywhere: bool
    ) -> TimeVaryingModel:
        if self.late:
            ys = jnp.where(subject.present[:, None], ys, ys[subject.count - 1][None])
            subject_model = _with_late(subject_model, subject, ys)
        if self.group_size > 1 and not everywhere:
            subject_model = _with_groups(subject_model, subject, ys)
        return subject_model


def _with_late(subject_model: TimeVaryingModel, subject: Subject, ys: Array) -> TimeVaryingModel:
    marked: Any = subject_model.with_columns_marked()
    layout, count = subject_model.layout, len(marked.late)
    leaves, structure = jax.tree.flatten(marked)

    def step(kept: Sequence[Array], row: tuple[list[Array], Array, Array]) -> list[Array]:
        own = iter(row[0])
        model = structure.unflatten([next(own) if isinstance(leaf, Column) else leaf for leaf in leaves])
        model = dataclasses.replace(model, late=tuple(kept))
        return with_safe_powers(lambda: model._observed(slice(5, 5 + count), row[1], layout.unflatten(row[2])))

    columns = [leaf.values for leaf in leaves if isinstance(leaf, Column)]
    found = recurring(step, count, (columns, subject.records.time, ys), marked.call.values)
    return TimeVaryingModel.of_columns(dataclasses.replace(marked, late=tuple(map(Column, found))))


def _with_groups(subject_model: TimeVaryingModel, subject: Subject, ys: Array) -> TimeVaryingModel:
    """The first row of each L2 record gets the `Residual` of all its observations."""
    records, layout = subject.records, subject_model.layout
    marked: Any = subject_model.with_columns_marked()
    observed, rows = ~jnp.isnan(records.values) & subject.present, jnp.arange(len(ys))
    # As in `on_observations`, a row without an observation borrows the inputs of one that has.
    source = jnp.where(observed, rows, jnp.argmax(observed))
    inputs = subject_model.with_rows(lambda column: column[source]), records.time[source], ys[source]
    borrowed, time, ys = stop_gradient_unless(jnp.any(observed), inputs)
    residuals = borrowed.map(
        lambda model, t, y: with_safe_powers(lambda: model.residual(t, layout.unflatten(y))), time, ys
    )
    members = jnp.zeros((len(rows), marked.group_size), int)
    members = members.at[draw_numbers(subject_model, records), records.endpoint].max(jnp.where(observed, rows, 0))
    group = jax.tree.map(lambda column: Column(column[members]), residuals)
    return TimeVaryingModel.of_columns(dataclasses.replace(marked, group=group))
