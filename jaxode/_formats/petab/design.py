"""How the tables set a network's inputs, period by period, and the records that run its experiments.

Each experiment is a subject. Pre-equilibration is a record at infinity, after which the clock is set back, and each
later period begins with a record of its own. Covariates say which period and which measurement a record belongs to.

A period sets these inputs for the id `x`. A flag is 1 in the periods to which it applies, and otherwise 0.

- `:given:x` flags that the initial value is `:start:x`, and not the model's own.
- `:initial:x:i` flags that the initial value is that of its formula number `i`, which reads the model.
- `:changes:x` flags that the value becomes `:to:x` when the period begins.
- `:formula:x:i` flags that it becomes the value of its formula number `i`, which reads the model.
"""

import bisect
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ..._core.linear_map import LinearMap
from ..._core.trees import is_traced
from ..._model.data import Data, assemble, counted
from ..._model.records import ENDPOINT, HIDDEN, MEASUREMENT, Features, Records
from ..sbml.description import Description
from ..sbml.equations import START, Equations, Override
from ..sbml.expressions import NAN, ONE, TIME, ZERO, Expression, choose, number, substituting, symbol
from ..sbml.network import Network
from ..sbml.program import Program
from .experiments import KINDS, Measurement, Observable, Period, Tables
from .formulas import ids_in
from .parameters import Parameter

PERIOD = f"{HIDDEN}period"
# In place of the index of a measurement, on the records that have none.
PERIOD_START, _PREEQUILIBRATION = -1, -2


class _Record(NamedTuple):
    """Its fields are in the order by which records are sorted, so a period starts before its measurements."""

    time: float
    measurement: int
    period: int  # counted through all experiments


def records_of(periods: list[Period], measured: list[tuple[float, int]], first_period: int) -> list[_Record]:
    """The records of one experiment, in order. `measured` has the time and the index of each of its measurements."""
    times = [period.time for period in periods]
    last = max(time for time, _ in measured)
    records = [_Record(time, PERIOD_START, first_period + i) for i, time in enumerate(times) if i and time <= last]
    records += [_Record(time, i, first_period + bisect.bisect_right(times, time) - 1) for time, i in measured]
    records.sort()
    if math.isinf(times[0]):
        records.insert(0, _Record(math.inf, _PREEQUILIBRATION, first_period))
    return records


class Lookup(NamedTuple):
    """A table of expressions in the estimated parameters. `places` has each cell's index in the result of `program`."""

    program: Program
    places: np.ndarray

    @classmethod
    def of(cls, rows: list[list[Expression]], variables: list[str]) -> "Lookup":
        distinct = {each: i for i, each in enumerate(dict.fromkeys([ZERO, *(each for row in rows for each in row)]))}
        places = np.array([[distinct[each] for each in row] for row in rows], np.int32)
        return cls(Program(list(distinct), variables), places)


def placeholder_names(widths: list[int]) -> list[str]:
    """The symbols of so many placeholders of each kind."""
    return [f":{kind}:{i}" for kind, width in zip(KINDS, widths, strict=True) for i in range(width)]


class Design:
    """All that is fixed about a problem.

    Attributes:
        periods: The network's inputs other than the estimated parameters, with a row for each period.
        changes: The new values of the states that a period can change, or None if there are none.
        to_states: Puts the values of `changes` at their places in the state vector.
        outputs: The formula of each observable, and then the noise formula of each.
        overrides: The values of the placeholders in `outputs`, with a row for each measurement.
        widths: How many of those are observable parameters, and how many are noise parameters.
    """

    def __init__(
        self, description: Description, tables: Tables, parameters: dict[str, Parameter], version: int
    ) -> None:
        self.parameters = [each for each in parameters.values() if each.estimated]
        self._listed = parameters
        self._description = description
        self._tables = tables
        self._version = version
        self._given: dict[str, Expression] = {}  # the value of each id in the parameter table, by the model's id
        for name, parameter in parameters.items():
            if parameter.estimated:
                self._given[tables.ids.in_model(name)] = symbol(f":parameter:{name}")
            else:
                self._given[tables.ids.in_model(name)] = number(parameter.nominal)
        self._targets = {change.target for change in tables.changes}
        self._inputs: list[dict[str, Expression]] = []
        later: set[str] = set()  # the ids that are set after an experiment's first period
        for periods in tables.experiments.values():
            self._inputs += [self._inputs_of(periods, i) for i in range(len(periods))]
            for period in periods[1:]:
                later.update(period.changes)
        variables = [f":parameter:{p.name}" for p in self.parameters]
        names = sorted({name for row in self._inputs for name in row})
        self.periods = Lookup.of([[row.get(name, ZERO) for name in names] for row in self._inputs], variables)
        description = dataclasses.replace(description, initial=description.initial | self._initial_formulas(names))
        equations = Equations(description, self._initial_overrides(names), self._extra_states(later))
        self.network = Network(equations, [*variables, *names])
        changes = equations.assigned(self._changes(equations, later, names), keep_concentrations=True)
        self.changes = self.network.program(list(changes.values())) if changes else None
        changed_states = [{equations.states.index(name): 1.0} for name in changes]
        self.to_states = LinearMap.of(changed_states, self.network.size).transposed
        self._compile_observables(variables)

    def __repr__(self) -> str:
        return f"<{counted(len(self._tables.experiments), 'experiment')} of {self._tables.files.path.name}>"

    def draw_starts(self, random: np.random.Generator, count: int) -> np.ndarray:
        """A row of `parameters` for each start, on the natural scale. It is NaN where the fit is to draw it.

        Without a prior, version 1 prescribes a uniform draw on the estimation scale. A fit would take the logarithm of
        any positive parameter.
        """
        starts = np.full((count, len(self.parameters)), np.nan)
        for i, each in enumerate(self.parameters):
            if each.start_prior is not None:
                starts[:, i] = each.start_prior.draw(random, count, each.lower, each.upper)
            elif self._version == 1 and each.scale == "lin" and 0 < each.lower < each.upper < math.inf:
                starts[:, i] = random.uniform(each.lower, each.upper, count)
        return starts

    def _constant(self, value: Expression) -> Expression | None:
        """The value in terms of the estimated parameters, or None if it reads anything but parameters.

        Version 1 may also name a parameter of the model that no assignment overrides.
        """
        d = self._description
        own = {
            name: number(d.parameters[name])
            for name in value.symbols & d.parameters.keys()
            if self._version == 1 and name not in {*d.initial, *d.rules}
        }
        known = own | self._given
        if not value.symbols.issubset(known):
            return None
        return substituting(known.__getitem__)(value)

    def _inputs_of(self, periods: list[Period], i: int) -> dict[str, Expression]:
        """The inputs in period `i` of an experiment.

        Version 1 gives each period its own constants. Version 2 keeps those of the first, and makes changes.
        """
        changes = periods[0].changes
        if self._version == 1 and i:
            kept = self._description.species.keys()
            changes = {name: value for name, value in changes.items() if name in kept} | periods[i].changes
        start = periods[0].time
        if start == -math.inf:  # pre-equilibration
            start = 0.0
        inputs = {START.value: number(start)}
        for name, value in changes.items():
            constant = self._constant(value)
            if constant is None:
                inputs[f":initial:{name}:{self._formulas(name).index(value)}"] = ONE
            else:
                inputs |= {f":given:{name}": ONE, f":start:{name}": constant}
        if i == 0:
            return inputs
        for name, value in periods[i].changes.items():
            constant = self._constant(value)
            if constant is None:
                inputs[f":formula:{name}:{self._formulas(name).index(value)}"] = ONE
            else:
                inputs |= {f":changes:{name}": ONE, f":to:{name}": constant}
        return inputs

    def _formulas(self, name: str) -> list[Expression]:
        """The distinct values that periods give to an id."""
        periods = (period for own in self._tables.experiments.values() for period in own)
        return list(dict.fromkeys(period.changes[name] for period in periods if name in period.changes))

    def _initial_formulas(self, names: list[str]) -> dict[str, Expression]:
        """Initial assignments for the ids whose initial value a condition gives in terms of the model or the time."""
        d, formulas = self._description, {}
        for flag in (each for each in names if each.startswith(":initial:")):
            name, _, i = flag.removeprefix(":initial:").rpartition(":")
            otherwise = formulas.get(name) or d.initial.get(name) or d.declared.get(name, NAN)
            formulas[name] = choose(symbol(flag), self._formulas(name)[int(i)], otherwise)
        return formulas

    def _initial_overrides(self, names: list[str]) -> dict[str, Override]:
        """The initial values that the tables give. A condition takes precedence over the parameter table."""
        overrides: dict[str, Override] = {name: lambda _, value=value: value for name, value in self._given.items()}
        for name in self._targets - self._description.declared.keys():  # a parameter of the observables alone
            overrides[name] = lambda own: own
        for name in (each.removeprefix(":given:") for each in names if each.startswith(":given:")):
            always_given = all(f":given:{name}" in row for row in self._inputs)
            flag = ONE if always_given else symbol(f":given:{name}")
            from_table = self._given.get(name)
            overrides[name] = lambda own, flag=flag, name=name, from_table=from_table: choose(
                flag, symbol(f":start:{name}"), from_table or own
            )
        return overrides

    def _extra_states(self, later: set[str]) -> list[str]:
        """The ids that must be states for the tables' sake."""
        d = self._description
        if self._version == 2:
            return sorted(later)
        has_periods = any(len(periods) > 1 for periods in self._tables.experiments.values())
        return [name for name in d.species if name in d.initial and has_periods]

    def _changes(self, equations: Equations, later: set[str], names: list[str]) -> dict[str, Expression]:
        """For each state that a later period sets, its value once a period has begun, chosen by that period's flags."""
        values = {}
        for name in sorted(later.intersection(equations.states)):
            value = equations.now(symbol(name))
            if f":to:{name}" in names:
                value = choose(symbol(f":changes:{name}"), symbol(f":to:{name}"), value)
            for i, formula in enumerate(self._formulas(name)):
                flag = f":formula:{name}:{i}"
                if flag in names:
                    value = choose(symbol(flag), equations.now(formula), value)
            values[name] = value
        return values

    def outputs_of(self, observables: list[Observable]) -> tuple[Program, list[int]]:
        """A program for the formula of each and then the noise formula of each, and its placeholders of each kind."""
        formulas = [each.value for each in observables] + [each.noise for each in observables]
        widths = [max(each.placeholders[kind] for each in observables) for kind in range(2)]
        return self.network.program(list(map(self.network.equations.now, formulas)), placeholder_names(widths)), widths

    def _compile_observables(self, variables: list[str]) -> None:
        """Set `observables`, `outputs` and `overrides`. Observables without measurements are left out."""
        tables = self._tables
        self.observables = {each.observable: tables.observables[each.observable] for each in tables.measurements}
        self.outputs, self.widths = self.outputs_of(list(self.observables.values()))
        self.overrides = Lookup.of([self.placeholder_values(each) for each in tables.measurements], variables)

    def _changes_in_force(self, measurement: Measurement) -> dict[str, Expression]:
        periods = [each for each in self._tables.experiments[measurement.experiment] if each.time <= measurement.time]
        if self._version == 1:
            periods = periods[-1:]
        return {name: value for period in periods for name, value in period.changes.items()}

    def _placeholder_value(self, measurement: Measurement, override: Expression) -> Expression:
        """An override may name a parameter that the conditions set."""
        d, changes = self._description, self._changes_in_force(measurement)

        def meaning(name: str) -> Expression:
            if name == TIME.value:
                return number(measurement.time)
            if name in self.network.equations.states and self.network.equations.derivative(name) is not ZERO:
                return symbol(":state")
            if name in changes or name in self._given:
                return changes.get(name) or symbol(name)
            return number(d.parameters[name]) if name in d.parameters and name not in d.initial else symbol(name)

        value = self._constant(substituting(meaning)(override))
        if value is None:
            measurement.row.refuse(
                None,
                f"an override names {', '.join(ids_in(override))}, which this experiment does not set to a constant. "
                "Give it a number or a parameter in the condition, or write it into the observable's formula.",
            )
        return value

    def placeholder_values(self, measurement: Measurement) -> list[Expression]:
        """Its observable parameters and then its noise parameters, each padded with ones to their width."""
        values = []
        for given, width in zip(measurement.overrides, self.widths, strict=True):
            values += [self._placeholder_value(measurement, override) for override in given]
            values += [ONE] * (width - len(given))
        return values

    def data(self) -> Data:
        """The records of all experiments, with one subject for each."""
        tables = self._tables
        levels = list(self.observables)
        by_experiment: dict[str, list[int]] = {name: [] for name in tables.experiments}
        for i, measurement in enumerate(tables.measurements):
            by_experiment[measurement.experiment].append(i)
        rows: list[_Record] = []
        chosen: list[Measurement] = []  # a record without a measurement takes its experiment's first
        counts, starts = [], []
        first_period = 0
        for name, periods in tables.experiments.items():
            indices = by_experiment[name]
            own = records_of(periods, [(tables.measurements[i].time, i) for i in indices], first_period)
            rows += own
            for record in own:
                index = record.measurement if record.measurement >= 0 else indices[0]
                chosen.append(tables.measurements[index])
            counts.append(len(own))
            starts.append(0.0 if math.isinf(periods[0].time) else periods[0].time)
            first_period += len(periods)
        time, measured, period = (np.array(column) for column in zip(*rows, strict=True))
        endpoint = np.array([levels.index(each.observable) for each in chosen], float)
        varying = [MEASUREMENT, ENDPOINT]
        if len(self._inputs) > len(counts):  # some experiment has several periods
            varying.append(PERIOD)
        features = Features(
            rests=bool(np.isinf(time).any()), varying=frozenset(varying), categories=((ENDPOINT, tuple(levels)),)
        )
        columns: list[Any] = [
            time,
            np.where(measured >= 0, [each.value for each in chosen], np.nan),
            np.array([each.row.line for each in chosen], np.int32),
        ]
        covariates: dict[str, Any] = {
            PERIOD: period.astype(float),
            MEASUREMENT: measured.astype(float),
            ENDPOINT: endpoint,
        }
        records = Records(*columns, features=features, covariates=covariates, sampled=measured >= 0)  # pyright: ignore
        file_order = np.argsort(measured, kind="stable")[np.sum(measured < 0) :]
        ids = [name or "default" for name in tables.experiments]
        return assemble(records, counts, ids, np.array(starts), file_order)

    def require_own(self, data: Data) -> None:
        """Refuse the records of anything else, since they name their periods and measurements by number."""
        records = data._records
        is_own = {PERIOD, MEASUREMENT} <= records.covariates.keys()
        is_own = is_own and dict(records.features.categories).get(ENDPOINT) == tuple(self.observables)
        if is_own and not is_traced(records.covariates):
            measured, period = (np.asarray(records.covariates[name]).astype(int) for name in (MEASUREMENT, PERIOD))
            measured, period, own = measured[measured >= 0], period[measured >= 0], self._experiment_numbers
            is_own = measured.max(initial=0) < len(own[0]) and period.max(initial=0) < len(own[1])
            is_own = is_own and np.array_equal(own[0][measured], own[1][period])
        if not is_own:
            raise ValueError(
                "The model of a PEtab problem works only with that problem's `data`. For other times or conditions "
                "use `problem.curves`, for other measurements change the tables, and for the SBML model alone use "
                "`read_sbml`."
            )

    @functools.cached_property
    def _experiment_numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each measurement, and of each period."""
        experiments = self._tables.experiments
        numbers = {name: i for i, name in enumerate(experiments)}
        of_periods = np.repeat(np.arange(len(numbers)), list(map(len, experiments.values())))
        return np.array([numbers[each.experiment] for each in self._tables.measurements]), of_periods

    @property
    def observable_numbers(self) -> np.ndarray:
        """For each measurement, the index of its observable in `observables`."""
        numbers = {name: i for i, name in enumerate(self.observables)}
        return np.array([numbers[each.observable] for each in self._tables.measurements], np.int32)

    @property
    def period_times(self) -> np.ndarray:
        return np.array([period.time for periods in self._tables.experiments.values() for period in periods])
