"""The command line, the report and the figures."""

import csv
import functools
import os
import subprocess
import sys

import matplotlib.pyplot as pyplot
import numpy as np
import pandas as pd
import pytest
from test_fit import DATA, Constant, fit, grouped

import jaxode as jo
from jaxode._cli import command, main
from jaxode._estimation.analysis.predictive import _bins
from jaxode._setup import with_loop_fusion

MODEL = """
import jax, jaxode as jo

class Line(jo.Model):
    level: jax.Array = jo.param(1.0)
    sd: jax.Array = jo.param(1.0, lower=0)
    def initial(self): return self.level
    def rhs(self, t, y): return 0.0
    def observe(self, t, y): return jo.Normal(y, self.sd)
"""
IDS = ["=1+1", "<script>alert(1)</script>", "$x", "@c"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "_enable_compilation_cache", lambda: None)
    (tmp_path / "line.py").write_text(MODEL)
    rows = [f"{t},{name},{i + 0.1 * t * (-1) ** (t + i)},-x" for i, name in enumerate(IDS) for t in range(3)]
    (tmp_path / "data.csv").write_text("\n".join(["TIME,ID,DV,+<b>", *rows]))
    return lambda line: (main(["fit", *line.split(), "--quiet"]), *capsys.readouterr())


def test_results_are_written_once_and_text_stays_text(run, tmp_path):
    status, printed, _ = run("line.py:Line data.csv --vary level=0.5 --set sd=0.4 --out results")
    assert status == 0 and "4 subjects" in printed and "converged" in printed
    assert jo.load_fit("results/fit.jaxode").etas.index.tolist() == IDS
    with (tmp_path / "results" / "residuals.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["ID", "TIME", "DV", "PRED", "IPRED", "IWRES", "CWRES", "NPDE", "'+<b>"]
    assert (rows[0][0], rows[0][-1], rows[-1][0]) == ("'=1+1", "'-x", "'@c")
    page = (tmp_path / "results" / "report.html").read_text()
    assert "<script" not in page and "<b>" not in page and "+&lt;b&gt;" in page
    assert page.count("<img") == page.count('src="data:image/png') == 5 and "http" not in page.partition("<img")[0]
    before = {path.name: path.read_bytes() for path in (tmp_path / "results").iterdir()}
    status, _, complaint = run("line.py:Line data.csv --out results")
    assert status == 2 and "--overwrite" in complaint and "checkpoint.jaxode" not in before
    assert before == {path.name: path.read_bytes() for path in (tmp_path / "results").iterdir()}
    assert run("line.py:Line data.csv --out results --overwrite --max-iterations 1")[0] == 1
    assert not (tmp_path / "results" / "etas.csv").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("line.py:Lines data.csv", "It defines: Line"),
        ("absent.py:Line data.csv", "no file 'absent.py'"),
        ("Oral data.csv", "OneCompartmentOral"),
        ("line.py:Line absent.csv", "theophylline"),
        ("line.py:Line data.csv --vary cl", "no scalar parameter 'cl'"),
        ("line.py:Line data.csv --set sd", "name=number"),
        ("line.py:Line data.csv --columns TIME=DV", "no TIME column"),
    ],
)
def test_mistakes_get_one_line(run, line, message):
    status, _, complaint = run(line)
    assert status == 2 and message in complaint and complaint.count("\n") == 1


def test_the_demo_runs_and_keeps_its_compiled_program(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    line = "-m jaxode fit OneCompartmentOral theophylline --vary ka cl v"
    output = subprocess.run(
        [sys.executable, *line.split()], env=environment, capture_output=True, text=True, check=True
    )
    assert "12 subjects, 132 observations" in output.stdout and "compiling" in output.stderr
    assert any(path.is_file() for path in tmp_path.rglob("jaxode/*"))


def test_import_is_light_and_respects_the_environment():
    heavy = {"pandas", "matplotlib", "optax", "scipy.sparse", "libsbml"}
    script = f"import sys, jax, jaxode; print(jax.config.jax_enable_x64, {heavy} & set(sys.modules))"
    output = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"JAX_ENABLE_X64": "0"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert output.stdout.split() == ["False", "set()"]
    option = "xla_cpu_small_while_loop_byte_threshold"
    assert (
        with_loop_fusion("--a=1 --xla_backend_extra_options=b=2")
        == f"--a=1 --xla_backend_extra_options={option}=1000000000,b=2"
    )
    assert with_loop_fusion(f"--xla_backend_extra_options={option}=5") == f"--xla_backend_extra_options={option}=5"


@functools.cache
def single():
    return fit(Constant(), DATA, starts=3)


def test_figures_show_the_numbers_of_the_fit():
    table = grouped().residuals(simulations=0)
    np.testing.assert_allclose(
        jo.plot.goodness_of_fit(grouped()).axes[1].collections[0].get_offsets(), table[["IPRED", "DV"]]
    )
    assert [axis.get_title() for axis in jo.plot.individuals(grouped(), np.array([3, 5])).axes] == ["ID 3", "ID 5"]
    with pytest.raises(ValueError, match="`ids` is empty"):
        jo.plot.individuals(grouped(), [])
    assert f"{grouped().shrinkage['level']:.0f} %" in jo.plot.etas(grouped()).axes[0].get_title()
    assert jo.plot.vpc(grouped(), simulations=20).axes[0].lines[1].get_ydata() == pytest.approx([table.DV.median()])
    np.testing.assert_array_equal(
        jo.plot.convergence(single()).axes[0].lines[0].get_ydata(), single().history.objective
    )
    assert len(jo.plot.waterfall(single()).axes[0].lines[0].get_ydata()) == 3
    assert [axis.get_xlabel() for axis in jo.plot.profiles(single().profile(progress=False)).axes] == ["level", "sd"]
    assert jo.plot.spectrum(jo.fisher(Constant(), DATA)).axes[0].lines[0].get_ydata() == pytest.approx([1, 0.125])
    assert [axis.get_title() for axis in jo.plot.sensitivities(jo.sensitivities(Constant(), [1.0])).axes] == [
        "solution",
        "d / d level",
    ]
    pyplot.close("all")


def test_bins_of_time_follow_the_sampling_schedule():
    visit = np.tile(np.arange(8), 30)
    time = np.array([0.5, 1, 2, 4, 8, 12, 24, 72])[visit] * np.random.default_rng(0).uniform(0.93, 1.07, len(visit))
    np.testing.assert_array_equal(_bins(time, 8), visit)
    assert np.bincount(_bins(np.append(time, 300.0), 8)).min() > 5  # a stray sample gets no bin of its own


@pytest.mark.conformance
def test_analyses_of_a_saved_fit(run, tmp_path, capsys):
    def analyse(line):
        name, *rest = line.split()
        return main([name, "results", "line.py:Line", *rest, "--quiet"]), *capsys.readouterr()

    assert run("line.py:Line data.csv --vary level=0.5 --set sd=0.4 --out results")[0] == 0
    assert "Individual parameters" in (tmp_path / "results" / "report.html").read_text()
    assert "3 of 3 samples converged" in analyse("bootstrap --samples 3 --seed 1")[1]
    assert analyse("vpc --simulations 20 --bins 2")[0] == 0
    assert analyse("simulate --uncertainty results/bootstrap.csv --exposure 0 2")[0] == 0
    tables = {path.stem: pd.read_csv(path) for path in (tmp_path / "results").glob("*.csv")}
    assert len(tables["vpc"]) == 9 and len(tables["observations"]) == 36 and tables["individuals"].ID[0] == "'=1+1"
    levels = np.repeat(tables["bootstrap"].level.to_numpy(), 4) + tables["parameters"]["eta[level]"]
    np.testing.assert_allclose(tables["exposure"].AUC, 2 * levels)
    for line, message in [("bootstrap", "--overwrite"), ("vpc --by AGE --overwrite", "no covariate 'AGE'")]:
        status, _, complaint = analyse(line)
        assert status == 2 and message in complaint and "warning" not in complaint
    (tmp_path / "line.py").write_text(MODEL.replace("Normal(y,", "Normal(2 * y,"))
    assert "may not be the model that was fitted" in analyse("simulate --overwrite")[2]
