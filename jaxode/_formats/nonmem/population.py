"""The population of a control stream: THETA, OMEGA and SIGMA, and each subject's model along its records."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.matrices import cholesky, product
from ..._model.covariate_effects import CovariateEffects
from ..._model.events import Route
from ..._model.model import Model
from ..._model.omega import Omega, effect_covariance
from ..._model.parameters import param
from ..._model.population import Mixture, covariate_lookup, first_covariates, in_subpopulation, subpopulation_of
from ..._model.records import CALL, GROUP, HIDDEN, MEASUREMENT, SEED, Features, Records
from ..._studies.covariates import named
from ..._timeline.time_varying_model import Column, RecordPopulation, TimeVaryingModel
from . import graph
from .code import EFFECT, TIME
from .compartments import Compartments
from .data_file import RESERVED
from .endpoints import Endpoints
from .graph import Expression
from .items import DOSE_ITEMS, before_doses, item_column, without_derived_items
from .model import NonmemModel, guarded, recurring
from .plan import Plan, plan_of
from .program import Program
from .source import Source


class Description(NamedTuple):
    """All of a control stream's model but the values of its parameters."""

    names: tuple[str, ...]  # of the THETAs
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    fixed: tuple[bool, ...]
    etas: tuple[int, ...]  # the place of each ETA among the effects of `omega`; -1 if its variance is zero
    epsilons: tuple[int, ...]
    compartments: Compartments | None
    covariates: tuple[str, ...]  # the data items that the code reads, but for the reserved ones
    program: Program
    simulation: Program | str  # or why there is none
    normal_sources: frozenset[int]  # of random numbers; the others are uniform
    proportions: tuple[Expression, ...]
    source: Source
    endpoints: Endpoints
    adds_deviations: bool = False  # VARCROSS of $DESIGN


def whole_matrix(omega: Omega | None, places: Sequence[int]) -> Array:
    """OMEGA or SIGMA in NONMEM's order, with its zeros."""
    if omega is None:
        return jnp.zeros((len(places), len(places)))
    return jnp.pad(effect_covariance(omega), (0, 1))[np.ix_(places, places)]


class _Symbols:
    """The value of each symbol for one subject: a number, or a column if it is `varying`."""

    def __init__(self, population: "NonmemPopulation", eta: Array, records: Records) -> None:
        self.population, self.eta, self.records = population, eta, records
        self.description = description = population.description
        self.calls = item_column("CALL", records, description.compartments, description.endpoints)[0]
        self.values: dict[str, Any] = {TIME.value: records.time}
        self.varying = {TIME.value}

    def add(self, names: frozenset[str]) -> None:
        for name in sorted(names - self.values.keys()):
            kind, _, key = name.partition(":")
            if kind == "item":
                self._add_item(name, key)
            elif name.startswith(EFFECT):
                self._add_effect(name, key[1:], additive=key[0] == "+")
            elif kind in ("theta", "eta", "omega", "sigma", "drawn", "random"):
                self.values[name] = getattr(self, f"_{kind}")(*map(int, key.split(",")))
                if kind in ("drawn", "random"):
                    self.varying.add(name)

    def _add_item(self, name: str, key: str) -> None:
        if key == "MIXNUM":
            self.values[name] = 1.0 + subpopulation_of(self.population, first_covariates(self.records))
            return
        column, varies = item_column(key, self.records, self.description.compartments, self.description.endpoints)
        self.values[name] = column if varies else column[0]
        if varies:
            self.varying.add(name)

    def _add_effect(self, name: str, variable: str, *, additive: bool) -> None:
        effects, records = self.population.covariate_effects, self.records
        assert effects is not None
        lookup = covariate_lookup(records.covariates, records.features)
        value = jnp.broadcast_to(effects.log_factor(variable, additive, lookup), records.time.shape)
        value = value if additive else jnp.exp(value)
        self.values[name] = value[0]
        if not lookup.used.isdisjoint(records.features.varying):
            self.values[name] = value
            self.varying.add(name)

    def _theta(self, i: int) -> Array:
        return self.population.theta[i - 1]

    def _eta(self, i: int) -> Any:
        place = self.description.etas[i - 1]
        return self.eta[place] if place >= 0 else 0.0

    def _omega(self, i: int, j: int) -> Array:
        return whole_matrix(self.population.omega, self.description.etas)[i - 1, j - 1]

    def _sigma(self, i: int, j: int) -> Array:
        return whole_matrix(self.population.sigma, self.description.epsilons)[i - 1, j - 1]

    def _keys(self, stream: int, by_row: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(self.records.covariates[SEED][0].astype(jnp.uint32)), stream)
        return jax.vmap(lambda row: jax.random.fold_in(key, row))(by_row.astype(jnp.uint32))

    def _drawn(self, i: int) -> Array:
        """EPS in a simulation. The rows of an L2 record share theirs."""
        sigma, place = self.population.sigma, self.description.epsilons[i - 1]
        if sigma is None or place < 0:
            return jnp.zeros(len(self.calls))
        root, keys = cholesky(effect_covariance(sigma)), self._keys(0, self.records.covariates.get(GROUP, self.calls))
        return product(jax.vmap(lambda key: jax.random.normal(key, (len(root),)))(keys), root.T)[:, place]

    def _random(self, source: int, call: int) -> Array:
        is_normal = source in self.description.normal_sources
        return jax.vmap(jax.random.normal if is_normal else jax.random.uniform)(self._keys(call, self.calls))

    def _columns(self, formulas: Sequence[Expression]) -> dict[str, Array]:
        return {name: self.values[name] for name in sorted(graph.symbols_of(formulas) & self.varying)}

    def add_recurrence(self, names: tuple[str, ...], following: tuple[Expression, ...]) -> None:
        def step(kept: Sequence[Array], row: dict[str, Array]) -> list[Array]:
            return graph.safely_evaluated(guarded(following), self.values | row | dict(zip(names, kept, strict=True)))

        self.values |= zip(names, recurring(step, len(names), self._columns(following), self.calls), strict=True)
        self.varying.update(names)

    def before_doses(self, formulas: Sequence[Expression]) -> "_Symbols":
        """For these formulas of the equations.

        In NONMEM, the call for a dose serves the interval before it too. Records that are not NONMEM's own behave as if
        one with EVID 2 came just before each dose, so that code like `IF (AMT.GT.0) TDOS=TIME` means what it says.
        """
        names = [name for name in (*DOSE_ITEMS, "EVID", "CMT") if f"item:{name}" in graph.symbols_of(formulas)]
        if CALL in self.records.covariates or self.records.dosing is None or not names:
            return self
        earlier = copy.copy(self)
        earlier.records, earlier.values = before_doses(self.records), dict(self.values)
        for name in names:
            earlier._add_item(f"item:{name}", name)
        return earlier

    def leaves(self, formulas: Sequence[Expression]) -> dict[Expression, Any]:
        """The value of each, in a `Column` if it varies."""
        constant = tuple(each for each in dict.fromkeys(formulas) if self.varying.isdisjoint(each.symbols))
        varying = tuple(each for each in dict.fromkeys(formulas) if each not in constant)
        found: dict[Expression, Any] = dict(
            zip(constant, graph.safely_evaluated(guarded(constant), self.values), strict=True)
        )
        if varying:
            by_row = jax.vmap(lambda row: graph.safely_evaluated(guarded(varying), self.values | row))
            found |= zip(varying, map(Column, by_row(self._columns(varying))), strict=True)
        return found


def _route(values: list[Any], records: Records) -> Route:
    """As in PREDPP, a dose has the lag of its own record, and the rest from the call that serves the time it enters."""
    lag, *rest = values
    rows = jnp.arange(len(records.time))
    if isinstance(lag, Column):
        lag = Column(lag.values[jnp.argmax(records.line[:, None] == records.line[None], axis=1)])
    if lag is not None and any(isinstance(value, Column) for value in rest):
        delay = jax.lax.stop_gradient(lag.values if isinstance(lag, Column) else lag)
        serves = (rows[None] >= rows[:, None]) & (records.time[None] >= (records.time + delay)[:, None])
        serving = jnp.where(serves.any(axis=1), jnp.argmax(serves, axis=1), rows)
        rest = [Column(value.values[serving]) if isinstance(value, Column) else value for value in rest]
    fields: list[Any] = [0 if lag is None else lag, 1 if rest[0] is None else rest[0], *rest[1:]]
    return Route(*fields)


def _observation_inputs(
    plan: Plan, leaves: Mapping[Expression, Any], records: Records, calls: Array
) -> tuple[Any, ...]:
    """A row that a figure has added between the records takes its data items from the observation that it follows."""
    inputs = [leaves[formula] for formula in plan.observation.inputs]
    if MEASUREMENT not in records.covariates or not records.features.varying:
        return tuple(inputs)
    source = jnp.searchsorted(calls, records.covariates[MEASUREMENT], side="right") - 1
    return tuple(
        Column(value.values[source]) if isinstance(value, Column) and str(formula.value).startswith("item:") else value
        for formula, value in zip(plan.observation.inputs, inputs, strict=True)
    )


class NonmemPopulation(RecordPopulation):
    """The model of a control stream. `theta` is a vector, and `omega` and `sigma` are each an `Omega`, or None."""

    theta: Float[Array, " thetas"] = param()
    omega: Omega | None = None
    sigma: Omega | None = None
    covariate_effects: CovariateEffects | None = None
    description: Description = eqx.field(static=True, repr=False, kw_only=True)

    def _elements(self, _: str) -> list[tuple[str, bool]]:
        return list(zip(self.description.names, self.description.fixed, strict=True))

    def _bounds(self, _: str) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.description.lower), np.array(self.description.upper)

    def _program(self, records: Records) -> Program:
        program = self.description.simulation if SEED in records.covariates else self.description.program
        if isinstance(program, str):
            raise TypeError(program)
        return program

    def along(self, eta: Float[Array, " effects"], records: Records) -> TimeVaryingModel:
        program, symbols = self._program(records), _Symbols(self, eta, records)
        symbols.add(graph.symbols_of(program.roots))
        plan = plan_of(program, frozenset(name for name in symbols.varying if name.startswith(("item:", EFFECT))))
        for recurrence in plan.early:
            symbols.add_recurrence(*recurrence)
        leaves = symbols.leaves([*plan.initial, *plan.routes, *plan.rates.inputs, *plan.observation.inputs])
        earlier = symbols.before_doses(plan.rates.inputs)
        in_equations = leaves if earlier is symbols else earlier.leaves(plan.rates.inputs)
        routed = (leaves[formula] for formula in plan.routes)
        model = NonmemModel(
            plan=plan,
            group_size=len(records.features.endpoints) if GROUP in records.covariates and not program.simulates else 1,
            adds_deviations=self.description.adds_deviations,
            start=tuple(leaves[formula] for formula in plan.initial),
            dosing=tuple(_route([each and next(routed) for each in route], records) for route in program.routes),
            rate_inputs=tuple(in_equations[formula] for formula in plan.rates.inputs),
            observation_inputs=_observation_inputs(plan, leaves, records, symbols.calls),
            late=(jnp.zeros(()),) * len(plan.late),
            call=Column(symbols.calls) if plan.late else None,
            sigma=whole_matrix(self.sigma, self.description.epsilons),
        )
        return TimeVaryingModel.of_columns(model)

    def showing(self, kind: Literal["parameters", "variables"]) -> "tuple[NonmemPopulation, tuple[str, ...]]":
        description = self.description
        program = dataclasses.replace(description.source.showing(kind), is_normal=description.program.is_normal)
        return with_program(self, program=program), tuple(name for name, _ in program.shown)

    def with_covariate_effects(self, effects: CovariateEffects) -> "NonmemPopulation":
        description, earlier = self.description, self.description.source
        variables = tuple(sorted({named(term.parameter, earlier.names, "variable") for term in effects.terms}))
        for term in effects.terms:
            if term.parameter.startswith("MU_") and not term.additive:
                raise ValueError(
                    f"{term.parameter} is added to an ETA. Give `additive=True`, or name the parameter itself."
                )
        source = Source.of(dataclasses.replace(earlier.code, with_effects=variables), earlier.setting)
        program = dataclasses.replace(source.program(), is_normal=description.program.is_normal)
        for name in variables:
            if f"{EFFECT}*{name}" not in graph.symbols_of(program.roots):
                raise ValueError(f"The model does not use {name} after its last assignment. Put the effect on another.")
        covariates = tuple(sorted({*description.covariates, *(term.covariate for term in effects.terms)}))
        description = description._replace(
            source=source, program=program, simulation=source.simulation, covariates=covariates
        )
        return dataclasses.replace(self, covariate_effects=effects, description=description)

    def endpoint_covariates(self) -> tuple[str, ...]:
        return tuple(prefix + name for name, _ in self.description.endpoints.items for prefix in ("", HIDDEN))

    def rearrangeable(self, records: Records) -> Records:
        return without_derived_items(records, self.description.compartments)

    def _first_record(self, cov: Mapping[str, Array]) -> Records:
        """An observation at time zero. Items that only `read_nonmem` knows are zero unless `cov` has them."""
        covariates = {
            name: cov[name] for name in (*self.description.covariates, *(x for x in cov if x.startswith(HIDDEN)))
        }
        covariates = {name: value for name, value in covariates.items() if name not in (SEED, GROUP)}
        for name in self.description.program.items & {*RESERVED, "NIREC", "LIREC", "NEWL2", "DOSTIM"}:
            covariates.setdefault(HIDDEN + name, jnp.zeros(()))
        columns = {name: jnp.reshape(value * 1.0, 1) for name, value in covariates.items()}
        return Records(jnp.zeros(1), jnp.zeros(1), jnp.ones(1, jnp.int32), Features(), columns)

    def _vector(self, eta: Mapping[str, Array]) -> Array:
        effects = self.omega._effects if self.omega else []
        return jnp.array([eta[name] if occasion is None else eta[name][occasion] for name, occasion in effects], float)

    def individual(self, eta: Mapping[str, Array], cov: Mapping[str, Array]) -> Model:
        return self.along(self._vector(eta), self._first_record(cov)).at(0)


class NonmemMixture(NonmemPopulation, Mixture):
    """One with $MIX."""

    def proportions(self, cov: Mapping[str, Array]) -> list[Array]:
        formulas = self.description.proportions
        symbols = _Symbols(self, jnp.zeros(len(self.description.etas)), self._first_record(cov))
        symbols.add(graph.symbols_of(formulas))
        values = {name: jnp.ravel(jnp.asarray(value))[0] for name, value in symbols.values.items()}
        return graph.safely_evaluated(guarded(formulas), values)

    def individual(self, eta: Mapping[str, Array], cov: Mapping[str, Array], subpopulation: Array) -> Model:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.along(self._vector(eta), in_subpopulation(self._first_record(cov), subpopulation)).at(0)


def with_program(population: NonmemPopulation, **programs: Program) -> NonmemPopulation:
    return dataclasses.replace(population, description=population.description._replace(**programs))
