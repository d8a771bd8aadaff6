"""From a control stream to a population, its data, and the tasks to run on them."""

import dataclasses
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._model.data import Data
from ..._model.records import HIDDEN
from . import graph
from .abbreviations import Abbreviations, abbreviations_of
from .code import ESTIMATION, NO_LIMIT, SIMULATION, Code, Counts
from .compartments import Compartments, compartments_of
from .control import Line, Stream, read_stream
from .data_file import RESERVED, Inputs, inputs_of, items_of
from .design_record import DesignStep, design_steps
from .endpoints import Endpoints
from .estimates_file import final_estimates
from .initial_values import names_of
from .parameters import (
    InverseWishart,
    NormalPrior,
    Parameters,
    at_estimates,
    omega_from,
    parameters_of,
    priors_of,
    size_of,
)
from .population import Description, NonmemMixture, NonmemPopulation
from .program import Program, Setting, obstacle, program_of
from .records import compartments_in_use, data_from
from .residual_columns import COMPUTED, NOT_COMPUTED
from .source import Source
from .tasks import Simulation, Step, TableRequest, covariance_of, simulation_of, steps_of, tables_of


class Tasks(NamedTuple):
    path: Path
    data_path: Path
    steps: list[Step]
    covariance: str | None
    simulation: Simulation | None
    priors: dict[str, NormalPrior | InverseWishart]
    tables: list[TableRequest]
    table_programs: dict[int, Program]  # by ICALL
    one_subject: bool
    notes: list[str]
    design: list[DesignStep]
    columns: list[str]  # of $INPUT


def _with_labels(
    abbreviations: Abbreviations, parameters: Parameters, compartments: Compartments | None
) -> Abbreviations:
    """A label on $THETA, $OMEGA, $SIGMA or $MODEL may stand in place of a subscript."""
    etas, epsilons = ([label for block in blocks for label in block.labels] for blocks in parameters[1:3])
    abbreviations.add_labels("THETA", [theta.label for theta in parameters.thetas])
    for array, labels in [("ETA", etas), ("EPS", epsilons), ("ERR", epsilons)]:
        abbreviations.add_labels(array, labels)
    abbreviations.replacements += [(f"MU_{label}", f"MU_{i}") for i, label in enumerate(etas, start=1) if label]
    for array in ("A", "A_0", "DADT") if compartments else ():
        abbreviations.add_labels(array, [name if name.isidentifier() else "" for name in compartments.names])  # pyright: ignore
    return abbreviations


def _is_one_subject(parameters: Parameters, steps: list[Step], simulation: Simulation | None) -> bool:
    """NM-TRAN's inference: without EPS, and without a sign of a population, the ETAs are the residual errors."""
    is_population = any(step.flag or step.posthoc for step in steps) or (simulation and simulation.draws_dv)
    return bool(parameters.omega) and not parameters.sigma and not is_population


def _with_known_flags(program: Program, data: Data) -> Program:
    """Code for F_FLAG that no observation reaches leaves the model Gaussian, as FOCE needs it."""
    flag, records = program.observation.flag, data._records
    names = sorted(flag.symbols)
    columns = [records.covariates.get(name[5:], records.covariates.get(HIDDEN + name[5:])) for name in names]
    is_limited = program.observation[3:] != (graph.number(-NO_LIMIT), graph.number(NO_LIMIT))
    if not names or is_limited or any(column is None for column in columns):
        return program
    for row in np.unique(np.array(columns).T[~np.isnan(records.values)], axis=0):
        if graph.substituted([flag], dict(zip(names, map(graph.number, row), strict=True))) != [graph.ZERO]:
            return program
    return dataclasses.replace(program, is_normal=True)


def _table_programs(
    code: Code, setting: Setting, tables: list[TableRequest], icalls: list[int]
) -> tuple[dict[int, Program], list[str]]:
    """With a note for each column that is left out."""
    shown: dict[str, Line] = {}
    notes = []
    for table in tables:
        if "VARCALC" in table.flags:
            notes.append(table.line.explain("jaxode does not compute the standard errors of VARCALC."))
        keys = [(name, name, table.line) for name in (*table.sort_by, *table.exclude_by)]
        for _, name, line in [*table.columns, *keys]:
            is_own = name in code.assigned or name in code.inputs.names
            if (name in NOT_COMPUTED or re.fullmatch(r"[GH][0-9]{2,4}", name)) and not is_own:
                notes.append(line.explain(f"jaxode does not compute {name}."))
            elif is_own or name not in COMPUTED:
                shown[name] = line
    programs = {}
    for icall in icalls if tables else ():
        programs[icall], left_out = program_of(code, setting, icall, list(shown.items()))
        notes += left_out.values()
    return programs, [f"{note} The column is left out of the table." for note in dict.fromkeys(notes)]


def _check_steps(steps: list[Step], population: NonmemPopulation) -> None:
    description = population.description
    for step in steps:
        if (
            step.method in ("FO", "COND")
            and not step.laplace
            and not description.program.is_normal
            and population.omega
        ):
            step.line.refuse("A likelihood in the code, or YLO, needs the Laplacian method. Add METHOD=1 LAPLACE.")
        if step.method in ("IMP", "SAEM") and not step.interaction:
            step.line.refuse(f"jaxode runs {step.method} with interaction only. Remove NOINTERACTION.")
        if description.program.is_normal and population.sigma is None:
            step.line.refuse(
                "The observations have no residual error. Give $SIGMA a variance above zero, and Y an EPS."
            )


def _check_infusions(program: Program, data: Data, source: str) -> None:
    records: Any = jax.tree.map(np.asarray, data._records)
    for rate, letter in [(-1, "R"), (-2, "D")] if records.dosing else ():
        known = [i for i, route in enumerate(program.routes, start=1) if (route.rate if rate == -1 else route.duration)]
        for row in np.flatnonzero((records.dosing.rate == rate) & ~np.isin(records.dosing.compartment, known))[:1]:
            name = f"{letter}{records.dosing.compartment[row]}"
            raise ValueError(f"{source}, line {records.line[row]}: RATE is {rate}, so $PK must assign {name}. Add it.")


def _check_simulation(code: Code, simulation: Simulation, program: Program | None) -> None:
    """The fit would not see what a simulation writes into a data item other than DV."""
    changed = {name for name in code.assigned & code.inputs.names.keys() if code.inputs.names[name] != "DV"}
    if program and not simulation.only and (used := {code.inputs.names[name] for name in changed} & program.items):
        simulation.line.refuse(
            f"The simulation changes {min(used)}, which the estimation reads. Use two control streams."
        )


def _population(
    parameters: Parameters,
    written: Parameters,
    source: Source,
    program: Program,
    endpoints: Endpoints,
    simulation: Simulation | None,
) -> NonmemPopulation:
    code = source.code
    if code.counts.one_subject:
        parameters, written = (each._replace(omega=[], sigma=each.omega) for each in (parameters, written))
    thetas = parameters.thetas
    omega, etas = omega_from(parameters.omega, written.omega, "ETA")
    sigma, epsilons = omega_from(parameters.sigma, written.sigma, "EPS")
    mixing = graph.symbols_of(code.proportions)
    if problem := obstacle(mixing):
        raise ValueError(problem)
    if any(not name.startswith(("theta:", "item:")) or name == "item:MIXNUM" for name in mixing):
        code.stream.required("MIX").line.refuse("The proportions of $MIX may depend on THETA and on data items only.")
    items = program.items | {name[5:] for name in mixing if name.startswith("item:")}
    description = Description(
        names=tuple(names_of([(theta.label, theta.line) for theta in thetas], "THETA", range(1, len(thetas) + 1))),
        lower=tuple(theta.lower for theta in thetas),
        upper=tuple(theta.upper for theta in thetas),
        fixed=tuple(theta.fixed for theta in thetas),
        etas=etas,
        epsilons=epsilons,
        compartments=code.compartments and code.compartments._replace(line=Line("", 0, "")),
        covariates=tuple(sorted(items & set(code.inputs.names.values()) - {*RESERVED, "DVID", *dict(endpoints.items)})),
        program=program,
        simulation=source.simulation,
        normal_sources=simulation.normal_sources if simulation else frozenset([1]),
        proportions=code.proportions,
        source=source,
        endpoints=endpoints,
    )
    kind = NonmemMixture if code.proportions else NonmemPopulation
    return kind(np.array([theta.value for theta in thetas]), omega, sigma, description=description)  # pyright: ignore[reportArgumentType]


def _for_design(population: NonmemPopulation, design: DesignStep, steps: list[Step]) -> NonmemPopulation:
    description = population.description
    for step in [step for step in steps if step.searches or step.method != "FO"]:
        step.line.refuse("jaxode does not run $ESTIMATION with $DESIGN. Remove one of them.")
    if not description.program.is_normal or description.proportions or population.sigma is None:
        design.line.refuse("$DESIGN needs normal observations with a $SIGMA, and no $MIX. Use `simulate` and `fit`.")
    if design.adds_deviations and population.sigma.covariances.size:
        design.line.refuse("VARCROSS=1 needs a diagonal $SIGMA. Remove its BLOCK.")
    return dataclasses.replace(population, description=description._replace(adds_deviations=design.adds_deviations))


def _code(stream: Stream, inputs: Inputs, parameters: Parameters, one_subject: bool) -> Code:
    compartments = compartments_of(stream)
    for name in () if compartments is None else ("PK", "ERROR", "DES")[: 2 + compartments.has_des]:
        stream.required(name)
    if compartments and not compartments.has_des and stream.all("DES"):
        stream.required("DES").line.refuse(f"ADVAN{compartments.advan} has no $DES. Remove it, or use ADVAN13.")
    abbreviations = _with_labels(abbreviations_of(stream, list(inputs.names)), parameters, compartments)
    etas, epsilons = size_of(parameters.omega), size_of(parameters.sigma)
    counts = Counts(len(parameters.thetas), *((0, etas) if one_subject else (etas, epsilons)), one_subject)
    code = Code(stream, inputs, compartments, abbreviations, counts)
    for number in range(1, etas + 1):
        for label in {f"ETA{number}", f"ET{number}"} - code.assigned - inputs.names.keys():  # as tables call them
            abbreviations.replacements.append((label, f"ETA({number})"))
    return code


def translated(path: Path, estimates: Path | None) -> tuple[NonmemPopulation, Data, Tasks]:
    stream = read_stream(path)
    inputs, written = inputs_of(stream), parameters_of(stream)
    steps, simulation, covariance = steps_of(stream), simulation_of(stream), covariance_of(stream)
    design = design_steps(stream, inputs)
    parameters = written if estimates is None else at_estimates(written, final_estimates(estimates), str(estimates))
    code = _code(stream, inputs, written, _is_one_subject(written, steps, simulation))
    tables = tables_of(
        stream, size_of(written.omega), frozenset({*code.assigned, *inputs.names, *COMPUTED, *NOT_COMPUTED})
    )
    items = items_of(stream, inputs)
    in_use = compartments_in_use(items, code.compartments) if code.compartments else (False, frozenset[int]())
    setting = Setting(*in_use, steps[0].flag if steps else None, bool(simulation and simulation.draws_dv))

    source = Source.of(code, setting)
    program, simulating = source.program(), source.simulation
    if simulation is not None and isinstance(simulating, str):
        raise ValueError(simulating)
    icalls = [ESTIMATION] * (not simulation or not simulation.only) + [SIMULATION] * bool(simulation)
    table_programs, notes = _table_programs(code, setting, tables, icalls)
    notes += [
        each.line.explain("jaxode writes no output of this statement.")
        for _, each in code.written
        if each.kind == "output"
    ][:1]
    for note in notes:
        warnings.warn(note, stacklevel=3)
    needed = program.items | {name[5:] for name in graph.symbols_of(code.proportions) if name.startswith("item:")}
    needed = needed.union(*(each.items for each in [simulating, *table_programs.values()] if isinstance(each, Program)))
    data, endpoints = data_from(
        items, code.compartments, program, needed, one_subject=code.counts.one_subject, calls_doses=code.calls_doses
    )

    for complaint in list(items.complaints.values())[:1]:
        warnings.warn(f"{complaint} Nothing reads that column, so it is left out.", stacklevel=3)
    _check_infusions(program, data, items.table.source)
    population = _population(parameters, written, source, _with_known_flags(program, data), endpoints, simulation)
    if design:
        population = _for_design(population, design[0], steps)
    if simulation:
        _check_simulation(code, simulation, program)
    _check_steps(steps if not (simulation and simulation.only) else [], population)
    if code.counts.one_subject and parameters.prior:
        parameters.prior.line.refuse("jaxode takes a $PRIOR for a population only. Add $SIGMA, or give `fit` priors.")
    tasks = Tasks(
        path,
        Path(items.table.source),
        steps,
        covariance,
        simulation,
        priors_of(parameters),
        tables,
        table_programs,
        code.counts.one_subject,
        notes,
        design,
        inputs.columns,
    )
    return population, data, tasks
