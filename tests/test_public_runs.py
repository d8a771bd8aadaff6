"""Public control streams against what NONMEM wrote for them. `benchmarks/nonmem_runs.py` also fits them all."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from studies import REFERENCE, reference

import jaxode as jo
from jaxode._formats.nonmem.table_values import subject_objectives

INDEX = REFERENCE / "nonmem-runs" / "index.json"
RUNS = {run["name"]: run for run in json.loads(INDEX.read_text())} if INDEX.exists() else {}
# By run, the one subject on which NONMEM has another mode, or a nearly singular Hessian; see `docs/validation.md`.
ODD_SUBJECTS = {"warfarin_lag_ode": 8, "bauer_loq_laplace": 9}
KNOWN = [name for name, run in RUNS.items() if run["ofv_kind"] == "deterministic" and (run["ext"] or run["maxeval0"])]
QUICK = ("pheno_linearised", "fxa_map_prior", "ferx_rtte_weibull", "ferx_modelled_duration")


def at_estimates(name):
    folder, entry = reference("nonmem-runs", name), RUNS[name]
    run = jo.read_nonmem(folder / entry["control"], estimates=entry["ext"] and folder / entry["ext"])
    return run, run.fit(max_iterations=0, covariance=None, progress=False)


@pytest.mark.parametrize("name", [pytest.param(x, marks=() if x in QUICK else pytest.mark.conformance) for x in KNOWN])
def test_the_objective_at_nonmems_estimates(name):
    entry, (run, fit) = RUNS[name], at_estimates(name)
    assert (len(run.data.time), len(run.data.ids)) == (entry["n_records"], entry["n_subjects"])
    assert fit.stats["observations"] == entry["n_observations"]
    if name not in ODD_SUBJECTS:
        assert fit.ofv == pytest.approx(entry["ofv"], abs=0.01)
    if entry["phi"]:
        rows = reference("nonmem-runs", name, entry["phi"]).read_text().split("TABLE NO")[-1].strip().splitlines()[2:]
        differences = subject_objectives(fit) - [float(row.split()[-1]) for row in rows]
        assert set(np.flatnonzero(np.abs(differences) > 0.01)) <= {ODD_SUBJECTS.get(name)}


@pytest.mark.conformance
@pytest.mark.parametrize("name", [name for name in KNOWN if RUNS[name]["tables"] and name not in ODD_SUBJECTS])
def test_tables_are_nonmems(name):
    run, fit = at_estimates(name)
    ours, compared = run.tables(fit), 0
    for file in RUNS[name]["tables"]:
        path = reference("nonmem-runs", name, file)
        theirs = pd.read_csv(path, skiprows=1, sep=r"[\s,]+", engine="python", on_bad_lines="skip")
        theirs = theirs.apply(pd.to_numeric, errors="coerce").dropna(how="all")
        frame = ours[path.name]
        # VARCALC's columns are left out with a warning, and one table was written before ROW left its control stream.
        theirs = theirs.loc[:, ~theirs.columns.str.endswith("_SE") & (theirs.columns != "ROW")]
        assert frame.shape == theirs.shape
        for column, expected in zip(frame.columns, theirs.to_numpy().T, strict=True):
            found = frame.loc[:, [column]].to_numpy()[:, 0]
            tolerance = 0.5 if column == "NPDE" else 3e-3 * np.max(np.abs(expected)) + 1e-6
            assert np.quantile(np.abs(found - expected), 0.99) <= tolerance, (file, column)
            compared += 1
    assert compared


@pytest.mark.conformance
@pytest.mark.parametrize("name", [name for name in RUNS if name.startswith("design_")])
def test_designs_are_nonmems_or_better(name):
    folder, entry = reference("nonmem-runs", name), RUNS[name]
    run, rows = jo.read_nonmem(folder / entry["control"]), (folder / entry["ext"]).read_text().splitlines()
    start, best = run.design(max_iterations=0, progress=False), run.design(progress=False)
    print(name, start.criterion - float(rows[2].split()[-1]), best.criterion - entry["ofv"])
    assert start.criterion == pytest.approx(float(rows[2].split()[-1]), abs=0.01)
    assert best.criterion <= entry["ofv"] + 5e-4
    again = dataclasses.replace(run, data=best.data).design(max_iterations=0, progress=False)
    assert again.criterion == pytest.approx(best.criterion, abs=1e-5)
