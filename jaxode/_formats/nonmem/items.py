"""From any `Records` to the data items that abbreviated code reads.

Those of `read_nonmem` hold them all. Of any others, such as a study's, each row is a record, an additional dose too.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..._likelihood.endpoints import is_long
from ..._model.population import covariate_lookup
from ..._model.records import HIDDEN, MEASUREMENT, Records
from .compartments import Compartments
from .endpoints import Endpoints

DOSE_ITEMS = ("AMT", "RATE", "SS", "II", "ADDL")


def _labels(records: Records, compartments: Compartments | None) -> Array:
    """Each row's DVID or CMT as a number."""
    features, names = records.features, compartments.names if compartments else ()
    if records.endpoint is None:
        return jnp.zeros(len(records.time))
    labels = [names.index(x.upper()) + 1 if str(x).upper() in names else x for x in features.endpoints]  # pyright: ignore
    for label in [label for label in labels if isinstance(label, str)][:1]:
        raise ValueError(f"{features.endpoint_column} = {label!r} is no number and no compartment. Give its number.")
    unobserved = [each if isinstance(each, int) else 0 for each in features.unobserved_endpoints]
    return jnp.asarray([*labels, *unobserved])[records.endpoint]


def _of_endpoint(name: str, records: Records, compartments: Compartments | None, endpoints: Endpoints) -> Array | None:
    """An item that says what a row observes: as the records give it, or else as the run's data have it."""
    features = records.features
    column = features.endpoint_column if features.inferred_endpoints else ""
    if name.replace("OBSERVED", "CMT") == column:
        labels = _labels(records, compartments)
        default = compartments.default_observation if compartments and name == "OBSERVED" else 0
        return jnp.where(labels > 0, labels, default)
    is_declared = features.endpoint_column == "DVID" and not column
    if name in dict(endpoints.items) and (is_declared or name not in records.covariates):
        values = jnp.asarray(endpoints.values(name, features, compartments))
        return values[jnp.zeros(len(records.time), int) if records.endpoint is None else records.endpoint]
    return None


def _derived(name: str, records: Records, compartments: Compartments | None, endpoints: Endpoints) -> Array | None:
    time, dosing = records.time, records.dosing
    rows, nowhere = jnp.arange(len(time)), jnp.zeros(len(time), bool)
    given, reset = nowhere if dosing is None else dosing.given, nowhere if records.reset is None else records.reset
    sampled = ~given & ~reset if records.sampled is None else records.sampled
    is_own = f"{HIDDEN}NIREC" in records.covariates and name in records.covariates
    observed = None if is_own else _of_endpoint(name, records, compartments, endpoints)
    if name == "CMT" and dosing is not None:
        named = records.features.compartments[::-1]
        numbers = [compartments.names.index(x) + 1 if compartments and x in compartments.names else 0 for x in named]
        dosed = jnp.where(dosing.compartment < 0, jnp.asarray(numbers or [0])[dosing.compartment], dosing.compartment)
        return jnp.where(given, dosed, 0 if observed is None else observed)
    if observed is not None or name in records.covariates:
        return observed
    known: dict[str, Any] = {
        "TIME": time,
        "EVID": jnp.select([reset, given, sampled], [3 + given, 1, 0], 2),
        "MDV": ~sampled,
        "OBSERVED": nowhere + (compartments.default_observation if compartments else 1),
        "NEWIND": jnp.where(rows == 0, 1, 2),
        "A_0FLG": (rows == 0) | reset,
        "NEWTIME": (rows == 0) | reset | (jnp.diff(time, prepend=time[0]) != 0),
        "NDREC": rows + 1,
        "CALL": rows,
        "IREP": nowhere + 1,
    } | dict.fromkeys(("DV", "COMACT", "CMT"), nowhere)
    if compartments is not None:
        for item, column in zip(DOSE_ITEMS, ("amount", "rate", "steady", "interval", "none"), strict=True):
            values = getattr(dosing, column, None)
            known[item] = nowhere if values is None else given * values
        if name.startswith("ON:"):
            return nowhere + (int(name[3:]) not in (*compartments.initially_off, compartments.output))
    return known.get(name)


def item_column(
    name: str, records: Records, compartments: Compartments | None, endpoints: Endpoints
) -> tuple[Array, bool]:
    """The item on each row, and whether it may change within a subject."""
    covariates, varying = records.covariates, records.features.varying
    if HIDDEN + name in covariates:
        column, varies = covariates[HIDDEN + name], HIDDEN + name in varying
    elif (derived := _derived(name, records, compartments, endpoints)) is not None:
        column, varies = jnp.asarray(derived, float), name not in ("IREP", "COMACT")
    else:
        lookup = covariate_lookup(covariates, records.features)
        column, varies = lookup[name] * 1.0, not lookup.used.isdisjoint(varying)
    if name == "DV" and is_long(records):  # simulated values take the place of the file's
        return jnp.where(jnp.isnan(records.values), column, records.values), True
    return column, varies


def without_derived_items(records: Records, compartments: Compartments | None) -> Records:
    names = ["TIME", "NEWIND", "NDREC", "CALL"]
    if compartments is not None:
        names += ["EVID", "MDV", "A_0FLG", "NEWTIME", "AMT", "RATE", "SS"]
    dropped = {MEASUREMENT, *(HIDDEN + name for name in names)}
    covariates = {name: column for name, column in records.covariates.items() if name not in dropped}
    features = dataclasses.replace(records.features, varying=records.features.varying - dropped)
    return dataclasses.replace(records, covariates=covariates, features=features)


def before_doses(records: Records) -> Records:
    """With each dose left out that ends an interval. A steady state needs its dose's own values."""
    dosing = records.dosing
    assert dosing is not None
    ends_interval = jnp.diff(records.time, prepend=records.time[0]) > 0
    if dosing.steady is not None:
        ends_interval &= dosing.steady == 0
    return dataclasses.replace(records, dosing=dosing._replace(given=dosing.given & ~ends_interval))
