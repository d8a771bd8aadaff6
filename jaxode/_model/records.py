"""Dosing and observation records as columns of arrays."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

HIDDEN = "\0"  # before the name of a covariate that a reader keeps for itself
# The covariates by which a model with one output for all its observables, as in PEtab, knows what a row observes.
MEASUREMENT, ENDPOINT = f"{HIDDEN}measurement", "ENDPOINT"
ARM = "ARM"  # the covariate that names the arms of a study
SUBPOPULATION = f"{HIDDEN}subpopulation"  # the number of the subject's own, in a mixture
CALL = f"{HIDDEN}CALL"  # in a control stream's data, what the rows of one call of its code share
SEED = f"{HIDDEN}seed"  # in a simulation, for a population that draws its own random numbers
GROUP = f"{HIDDEN}group"  # in place of the time, what the rows of one correlated vector share


@dataclasses.dataclass(frozen=True)
class Features:
    """What the records use. A program is compiled for these alone, so that it pays for nothing else."""

    infusions: bool = False
    steady_doses: int = 0  # the most that one subject has
    rests: bool = False  # whether a start or a record lies at an infinite time
    varying: frozenset[str] = frozenset()  # covariates that change within a subject
    incomplete: frozenset[str] = frozenset()  # covariates with missing values
    categories: tuple[tuple[str, tuple[str, ...]], ...] = ()  # text covariates, with the text of each code
    carry_forward: bool = False  # whether a covariate holds until the next record, rather than since the last
    compartments: tuple[str, ...] = ()  # those given by name, coded as -1, -2, ...
    endpoints: tuple[int | str, ...] = ()  # the label of each code
    endpoint_column: str = ""
    unobserved_endpoints: tuple[int | str, ...] = ()  # further codes, which only rows without a value have
    inferred_endpoints: bool = False  # whether the labels are the file's own, so that numbers may count from anywhere
    truncated: bool = False  # whether a limit truncates the distribution, rather than only ending an interval
    left_off: tuple[int, ...] = ()  # compartments that are turned off while time passes


class Dosing(NamedTuple):
    given: Bool[Array, " rows"]
    amount: Float[Array, " rows"]
    rate: Float[Array, " rows"]
    compartment: Int[Array, " rows"]  # from 1
    source: Int[Array, " rows"] | None = None  # of an additional dose, how many rows back its record stands
    steady: Int[Array, " rows"] | None = None  # SS
    interval: Float[Array, " rows"] | None = None  # II


class PendingDoses(NamedTuple):
    """A record's additional doses that have no row, since no record follows them: those numbered `first` to `last`."""

    first: Float[Array, " rows"]
    last: Float[Array, " rows"]
    interval: Float[Array, " rows"]


class Censoring(NamedTuple):
    side: Int[Array, " rows"]  # 1 if the truth lies below the value, -1 if above, otherwise 0
    limit: Float[Array, " rows"] | None  # the other end of that interval, or the point of truncation, or NaN


class Emptying(NamedTuple):
    """The rows whose CMT names a compartment that some negative CMT turns off."""

    compartment: Int[Array, " rows"]  # as in `Dosing`, and 0 on all other rows
    off: Bool[Array, " rows"]  # whether CMT is negative
    observation: Bool[Array, " rows"]  # whether EVID is 0, so that the prediction comes before the emptying
    empties: Bool[Array, " rows"]  # whether the row turns the compartment off, or on again


class Records(eqx.Module):
    """Columns of equal length: of a whole table, sorted by subject, or of one subject. None is a column not in use."""

    time: Float[Array, " rows"]
    values: PyTree  # an array or a dict of arrays, with NaN where nothing was observed
    line: Int[Array, " rows"]  # where the record stood in its source
    features: Features = eqx.field(static=True)
    covariates: dict[str, Float[Array, " rows"]] = eqx.field(default_factory=dict)
    sampled: Bool[Array, " rows"] | None = None  # whether the row is meant to have a value
    endpoint: Int[Array, " rows"] | None = None
    censoring: Censoring | None = None
    dosing: Dosing | None = None
    reset: Bool[Array, " rows"] | None = None
    emptying: Emptying | None = None


def with_covariate(records: Records, name: str, values: ArrayLike) -> Records:
    """With one value for all rows, or one for each. It must be constant within a subject."""
    column = jnp.broadcast_to(jnp.asarray(values, float), records.time.shape)
    return dataclasses.replace(records, covariates=records.covariates | {name: column})


def wanted_values(records: Records, is_design: ArrayLike) -> PyTree:
    """Which values are there or, in a design, are to be observed."""
    sampled = jnp.ones(len(records.time), bool) if records.sampled is None else records.sampled
    return jax.tree.map(
        lambda x: ~jnp.isnan(x) | (is_design & sampled.reshape(-1, *[1] * (x.ndim - 1))), records.values
    )


class Subject(eqx.Module):
    """One subject's records, padded to a common length by repeating the last."""

    records: Records
    count: Int[Array, ""]
    t0: Float[Array, ""]

    @property
    def present(self) -> Bool[Array, " rows"]:
        return jnp.arange(len(self.records.time)) < self.count
