"""Solves of experiments at any times and for many sets of parameters, and the values that follow from the states.

A solve gives only the network's variables and inputs. Other programs make species and observables of those, so what
is asked for never compiles the solver again. Arrays are padded to round sizes for the same reason.
"""

import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.status import Report
from ..._evaluation.problem import Problem
from ..._model.data import rounded_up
from ..._model.parameters import as_float
from ..._model.records import MEASUREMENT, Features, Records, Subject
from ..._population.joint import Individual
from ..._studies.tasks import over_tasks
from ..sbml.expressions import symbol
from ..sbml.program import Program
from .design import PERIOD, Design, records_of
from .model import PEtabModel
from .scenarios import Scenario, Setup

_BLOCK = 1024  # rows for which a program is evaluated in one call


class Solved(NamedTuple):
    """An experiment's solves, with an axis for the sets of parameters and one for the times."""

    variables: np.ndarray
    inputs: np.ndarray
    report: Report


def _task(
    individual: Individual, features: Features, values: Array, columns: tuple[Array, ...], count: Array, t0: Array
) -> tuple[Solved, Report]:
    time, measurement, period = columns
    covariates = {MEASUREMENT: measurement, PERIOD: period}
    records = Records(time, jnp.full_like(time, jnp.nan), jnp.zeros(len(time), jnp.int32), features, covariates)
    target = eqx.tree_at(lambda model: model.values, individual.target, values)
    individual = Individual(target, Subject(records, count, t0), individual.options)
    subject_model, (ys, report) = individual.subject_model(individual.zero), individual.states(individual.zero)

    def row(model: Any, t: Array, y: Array) -> tuple[Array, Array]:
        return model.network.arguments(t, subject_model.layout.unflatten(y)), model.inputs

    variables, inputs = subject_model.map(row, time, ys)
    return Solved(variables, inputs, report), report


def solve(
    problem: Problem, setup: Setup, scenario: Scenario, times: np.ndarray, values: np.ndarray, *, rests: bool
) -> Solved:
    """One experiment, for each row of `values`, with NaN where it failed. `problem` gives the options.

    With `rests`, the program is one that can find steady states.
    """
    design, periods = setup.design, scenario.periods
    records = np.array(records_of(periods, [(time, 0) for time in times.tolist()], setup.first_period), float)
    count, wanted = len(records), np.flatnonzero(records[:, 1] >= 0)
    records = np.pad(records, ((0, rounded_up(count, scenario.fewest_records) - count), (0, 0)), mode="edge")
    has_periods = len(design.period_times) > len(design._tables.experiments)
    features = Features(rests=rests, varying=frozenset([MEASUREMENT, *[PERIOD] * has_periods]))
    t0 = 0.0 if math.isinf(periods[0].time) else periods[0].time

    def for_each(row: Any) -> np.ndarray:
        return np.broadcast_to(row, (len(values), *np.shape(row)))

    def kept(solved: Solved) -> Solved:
        failed = (solved.report.status != 0)[:, None, None]
        variables, inputs = (np.where(failed, np.nan, each[:, wanted]) for each in (solved.variables, solved.inputs))
        return Solved(variables, inputs, solved.report)

    values = np.hstack([values, for_each(setup.numbers)])
    problem = problem._replace(
        target=PEtabModel(as_float(np.ones(values.shape[1])), design), options=problem.options.replace(throw=False)
    )
    columns = values, tuple(map(for_each, records.T)), for_each(np.int32(count)), for_each(t0)
    return over_tasks(_task, problem, np.zeros(len(values), int), *columns, shared=(features,), reduce=kept)


@eqx.filter_jit
def _block(program: Program, variables: Any, inputs: Any) -> Array:
    return jax.vmap(lambda variables, inputs: program(variables, program.constants(inputs)))(variables, inputs)


def evaluated(program: Program, variables: np.ndarray, inputs: np.ndarray, results: Any) -> np.ndarray:
    """These `results` of the program, along a last axis. The arguments may have any axes before their last."""
    shape = variables.shape[:-1]
    size = math.prod(shape)
    variables, inputs = (each.reshape(size, each.shape[-1]) for each in (variables, inputs))
    parts = []
    for start in range(0, size, _BLOCK):
        rows = np.minimum(start + np.arange(_BLOCK), size - 1)
        parts.append(np.asarray(_block(program, variables[rows], inputs[rows]))[:, results])
    return np.concatenate(parts)[:size].reshape(*shape, len(results))


def _for_each_design(make: Callable[[Design], Any]) -> Callable[[Design], Any]:
    """Programs are compared by identity, so one that is made again is compiled again."""
    made: weakref.WeakKeyDictionary[Design, Any] = weakref.WeakKeyDictionary()

    def cached(design: Design) -> Any:
        if design not in made:
            made[design] = make(design)
        return made[design]

    return cached


def model_ids(design: Design) -> list[str]:
    """All that has a value: species, parameters, compartments, reactions, and what only the tables define."""
    d = design._description
    names = dict.fromkeys([*d.declared, *d.rules, *design._given, *sorted(design._targets)])
    return [name for name in names if not name.startswith(":")]


@_for_each_design
def model_program(design: Design) -> tuple[Program, dict[str, int]]:
    """For the `model_ids`, with the place of each."""
    names, network = model_ids(design), design.network
    return network.program([network.equations.now(symbol(name)) for name in names]), {x: i for i, x in enumerate(names)}


@_for_each_design
def observable_program(design: Design) -> tuple[Program, list[int]]:
    """`Design.outputs_of` all observables, measured or not."""
    return design.outputs_of(list(design._tables.observables.values()))
