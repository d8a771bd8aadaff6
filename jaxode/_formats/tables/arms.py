"""A study's records: those of one subject of each arm are read as a table, and then copied for the others."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ..._core.arguments import count
from ..._model.data import Data, assemble, id_in_arm, subject_of_rows
from ..._model.events import Dose
from ..._model.records import ARM, ENDPOINT
from ..._population.estimator import key_data
from ..._studies.covariates import baseline_covariates, named
from ..._studies.records import is_in_file, is_observation, on_host, taken
from .cells import Cells
from .covariates import Covariates, covariates_of
from .names import RESERVED, plain
from .records import data_of
from .table import Table

_DECLARED = "OBSERVATION_ID"  # a name of DVID, here for the keys of a dict, which say what is observed
_BY_ROUTE = {"rate": -1, "duration": -2}
_STEADY_DOSE, _SAMPLE, _DOSE = range(3)  # their order at one time


def _dose_rows(dose: Any, arm: str) -> pd.DataFrame:
    if not isinstance(dose, Dose):
        raise TypeError(f"A regimen is a `jaxode.Dose` or a list of them, and {arm} has {dose!r}.")
    if isinstance(dose.state, tuple) or (not isinstance(dose.state, str) and dose.state < 0):
        raise ValueError(
            f"In a study, a dose goes into a state by its name or its index from zero, not {dose.state!r}."
        )
    columns = {"TIME": dose.time, "AMT": dose.amount, "II": 0 if dose.interval is None else dose.interval}
    for field, name in [("rate", "RATE"), ("duration", "TINF")]:
        value = getattr(dose, field)
        if value is not None:
            columns |= {"RATE": _BY_ROUTE[field]} if isinstance(value, str) else {name: value}
    try:
        arrays = np.broadcast_arrays(*(np.atleast_1d(np.asarray(each, float)) for each in columns.values()))
    except ValueError:
        raise ValueError(f"A dose of {arm} needs one amount and rate for all its times, or one for each.") from None
    compartment = dose.state if isinstance(dose.state, str) else dose.state + 1
    order = _STEADY_DOSE if dose.steady_state else _DOSE
    frame = pd.DataFrame(dict(zip(columns, arrays, strict=True)))
    return frame.assign(EVID=1, CMT=compartment, ADDL=dose.additional, SS=dose.steady_state, order=order)


def _refuse_reserved(names: Iterable[Any], argument: str) -> None:
    for name in [name for name in names if plain(str(name)) in RESERVED][:1]:
        raise ValueError(
            f"`{argument}` has a column {name}, but `study` writes that itself. Rename it or leave it out; `read_data` "
            "takes records that differ by subject."
        )


def _sample_rows(times: Any, arms: list[str]) -> pd.DataFrame:
    if isinstance(times, Mapping) and "TIME" not in times:
        if not {str(key).upper() for key in times}.isdisjoint(arm.upper() for arm in arms):
            return pd.concat(
                [_sample_rows(own, []).assign(**{ARM: named(str(arm), arms, "arm")}) for arm, own in times.items()]
            )
        return pd.concat([_sample_rows(own, []).assign(**{_DECLARED: name}) for name, own in times.items()])
    if isinstance(times, Mapping) or hasattr(times, "columns"):
        frame = pd.DataFrame(times).rename(
            columns=lambda x: plain(x) if plain(x) in ("TIME", ARM, "DVID", "CMT") else x
        )
    else:
        frame = pd.DataFrame({"TIME": np.ravel(times)})
    if "TIME" not in frame or not len(frame) or not np.isfinite(pd.to_numeric(frame.TIME, errors="coerce")).all():  # pyright: ignore
        raise ValueError("`times` must be finite numbers: in a list, in a dict by endpoint, or in a column TIME.")
    _refuse_reserved(frame.columns.difference(["TIME", "DVID", "CMT"]), "times")
    if ARM in frame:
        frame[ARM] = [named(str(arm), arms, "arm") for arm in frame[ARM]]
    return frame


def _table(frame: pd.DataFrame, source: str) -> Table:
    table = Table(source, "row", np.arange(1, len(frame) + 1), {}, [])
    for name, column in frame.items():
        is_number = column.dtype.kind in "fiub"
        table.columns[str(name)] = (
            column.to_numpy(float) if is_number else column.fillna("").astype(str).to_numpy(object)
        )
    return table


def _one_of_each(regimens: Mapping[str, Any], times: Any) -> Data:
    """A subject for each arm."""
    samples, frames = None if times is None else _sample_rows(times, list(regimens)), []
    for number, (arm, regimen) in enumerate(regimens.items(), start=1):
        label = f"the arm {arm!r}" if arm else "the study"
        doses = [_dose_rows(dose, label) for dose in (regimen if isinstance(regimen, list | tuple) else [regimen])]
        own = samples
        if own is None:
            ends = [np.max(rows.TIME + (rows.ADDL + 1) * rows.II) for rows in doses]
            own = pd.DataFrame({"TIME": [max(ends, default=0.0)]})
        elif ARM in own:
            own = own[own[ARM] == arm].drop(columns=ARM)
        if not len(own):
            raise ValueError(f"`times` has no sample for {label}. Add one, or leave that arm out.")
        rows = pd.concat([*doses, own.assign(EVID=0, order=_SAMPLE)], ignore_index=True)
        rows = rows.sort_values(["TIME", "order"], kind="stable").drop(columns="order")
        if "SS" in rows and rows.TIME[rows.SS == 1].duplicated().any():
            raise ValueError(
                f"In {label}, a second dose with `steady_state=1` would undo the first. Give it 2, which adds."
            )
        further = [name for name in own.columns if name not in ("TIME", "DVID", "CMT", _DECLARED)]
        rows[further] = rows[further].bfill().ffill()
        frames.append(rows.assign(ID=number, DV=np.nan))
    frame = pd.concat(frames, ignore_index=True)
    meanings = None
    if _DECLARED in frame:
        meanings = {key: key for key in (x if isinstance(x, str) else int(x) for x in frame[_DECLARED].dropna())}
    return data_of(_table(frame, "The study"), (), meanings, min(frame.TIME.min(), 0.0), False, None, ".", None)


def _is_of_subject(data: Data, name: str) -> bool:
    """Whether a covariate says something of the subject, and not of a record's time, its endpoint or its arm."""
    records = on_host(data)
    if name in (ARM, ENDPOINT) or plain(name) in RESERVED:
        return False
    if name not in records.features.varying:
        return True
    rows = np.flatnonzero(is_observation(data))
    values, within = records.covariates[name][rows], np.diff(subject_of_rows(data)[rows]) == 0
    steps = np.diff(records.time[rows])
    if np.mean(np.isclose(np.diff(values), steps, rtol=1e-2)[within & (steps > 0)].tolist() or [0]) >= 0.4:
        return False
    endpoint = records.covariates.get(ENDPOINT, records.time * 0)[rows]
    return not 1 < len(np.unique(values)) <= len(np.unique(endpoint)) == len(np.unique(np.c_[endpoint, values], axis=0))


def _people(covariates: Any) -> tuple[pd.DataFrame, list[Any] | None]:
    """A row for each, and their IDs if they have any."""
    if isinstance(covariates, Data):
        columns = {name: x for name, x in baseline_covariates(covariates).items() if _is_of_subject(covariates, name)}
        return pd.DataFrame(columns, index=range(len(covariates.ids))), covariates.ids
    if covariates is None or isinstance(covariates, Mapping):
        columns = {name: np.ravel(each) for name, each in (covariates or {}).items()}
        sizes = {len(each) for each in columns.values()} - {1}
        if len(sizes) > 1 or 0 in sizes:
            listed = ", ".join(f"{name} has {len(each)}" for name, each in columns.items())
            raise ValueError(f"Each covariate needs one value, or one for each subject, but {listed}.")
        size = max(sizes, default=1)
        covariates = pd.DataFrame({name: np.resize(each, size) for name, each in columns.items()}, index=range(size))
    if not isinstance(covariates, pd.DataFrame) or not len(covariates):
        raise TypeError("`covariates` must be a dict, a data frame with a row for each subject, or `Data`.")
    frame = covariates.reset_index(drop=covariates.index.name != "ID" or "ID" in covariates)
    if "ID" in frame and frame.ID.duplicated().any():
        raise ValueError("`covariates` has an ID twice. Give one row for each subject, or the `Data` themselves.")
    _refuse_reserved(frame.columns.difference(["ID", "DVID"]), "covariates")
    return frame.drop(columns="ID", errors="ignore"), frame.ID.tolist() if "ID" in frame else None


def _sizes(subjects: Any, arms: list[str], default: int) -> list[int]:
    if not isinstance(subjects, Mapping):
        return [default if subjects is None else count("subjects", subjects)] * len(arms)
    given = {named(str(arm), arms, "arm"): count("subjects", size) for arm, size in subjects.items()}
    for arm in [arm for arm in arms if arm not in given][:1]:
        raise ValueError(f"`subjects` does not say how many the arm {arm!r} has. Add it.")
    return [given[arm] for arm in arms]


def _allocation(
    people: pd.DataFrame, subjects: Any, arms: list[str], key: PRNGKeyArray | int
) -> tuple[np.ndarray, np.ndarray]:
    """For each subject, its row of `people` and its arm."""
    if ARM in people and arms != [""]:
        if subjects is not None:
            raise ValueError("`covariates` has a column ARM, which says who is in each arm. Leave `subjects` out.")
        return np.arange(len(people)), np.array([arms.index(named(str(each), arms, "arm")) for each in people[ARM]])
    sizes = _sizes(subjects, arms, len(people))
    arm = np.repeat(np.arange(len(arms)), sizes)
    if len(arm) == len(people):
        return np.arange(len(arm)), arm
    drawn = np.random.default_rng(key_data(key).tolist()).integers(len(people), size=max(sizes))
    return np.concatenate([np.arange(size) if size == len(people) else drawn[:size] for size in sizes]), arm


def _factors(per: str, covariates: Covariates) -> np.ndarray:
    name = named(per, list(covariates.columns), "covariate")
    if name in dict(covariates.categories) or not np.all(covariates.columns[name] > 0):
        raise ValueError(f"Doses per {name} need a positive number in it for each subject.")
    return covariates.columns[name]


def study_data(
    regimens: Any, times: Any, subjects: Any, covariates: Any, per: str | None, key: PRNGKeyArray | int
) -> Data:
    if per is not None and not isinstance(regimens, Mapping):  # an arm shows who shares it, where amounts differ
        regimens = {f"per {per}": regimens}
    has_arms = isinstance(regimens, Mapping)
    regimens = {str(arm): each for arm, each in regimens.items()} if has_arms else {"": regimens}
    if not regimens:
        raise ValueError("`regimens` has no arm. Give a dict of doses by the name of each arm.")
    arms, template, (people, ids) = list(regimens), _one_of_each(regimens, times), _people(covariates)
    person, arm = _allocation(people, subjects, arms, key)
    if ids is not None and len(person) == len(people) * len(arms) > len(people):
        ids = [id_in_arm(ids[i], arms[j]) for i, j in zip(person, arm, strict=True)]
    elif ids is not None:
        ids = [ids[i] for i in person]
    if ids is None or len(set(ids)) < len(ids):
        ids = list(range(1, len(arm) + 1))

    everyone, records = np.arange(len(people)), on_host(template)
    given = {*records.covariates, records.features.endpoint_column} | ({ARM} if has_arms else set())
    table = _table(people.drop(columns=list(given), errors="ignore"), "`covariates`")
    found = covariates_of(Cells(table, "."), list(table.columns), everyone, everyone)
    counts = np.asarray(template._count)[arm]
    subject = np.repeat(np.arange(len(arm)), counts)
    rows = np.arange(len(subject)) + (np.asarray(template._start)[arm] - (np.cumsum(counts) - counts))[subject]
    records = taken(records, rows)
    columns = records.covariates | taken(found.columns, person[subject])
    categories = records.features.categories + found.categories
    if has_arms:
        columns[ARM], categories = arm[subject].astype(float), (*categories, (ARM, tuple(arms)))
    dosing = records.dosing
    if per is not None and dosing is not None:
        factor = _factors(per, found)[person[subject]]
        dosing = dosing._replace(amount=dosing.amount * factor, rate=dosing.rate * np.where(dosing.rate > 0, factor, 1))
    incomplete = records.features.incomplete | found.incomplete
    features = dataclasses.replace(records.features, categories=categories, incomplete=incomplete)
    in_file = is_in_file(template)[rows]
    line = np.cumsum(in_file, dtype=np.int32)
    if dosing is not None and dosing.source is not None:
        line = line[np.arange(len(rows)) - dosing.source]
    records = dataclasses.replace(records, line=line, covariates=columns, dosing=dosing, features=features)
    pending = taken(jax.tree.map(np.asarray, template._pending), rows)
    return assemble(records, counts, ids, np.asarray(template._t0)[arm], np.flatnonzero(in_file), pending=pending)
