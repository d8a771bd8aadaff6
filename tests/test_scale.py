"""Every way of spreading the subjects gives the same objective and gradient."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from problems import Decay, close, normal_nll
from test_population import small_study

import jaxode as jo
from jaxode._estimation.fitting.setup import fitted_objective
from jaxode._estimation.fitting.workers import Workers
from jaxode._evaluation.problem import problem_of


def value_and_gradient(**options):
    start = jo.fit(*small_study(), max_iterations=0, covariance=None, progress=False, **options)
    objective = fitted_objective(start)
    return [start.nll, *objective(objective.coordinates.encode(objective.coordinates.values)).gradient]


def in_processes(count, setup, environment):
    script = (
        f"import sys, json, jaxode, jax\n{setup}\nimport test_scale\nprint(json.dumps(test_scale.value_and_gradient()))"
    )
    options = {"env": os.environ | environment, "cwd": Path(__file__).parent, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", script, str(number)], **options) for number in range(count)]
    try:
        return [json.loads(process.communicate(timeout=400)[0].splitlines()[-1]) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_threads_and_vmap():
    close(value_and_gradient(batching="vmap"), value_and_gradient(), 1e-8)
    close(value_and_gradient(threads=3), value_and_gradient(), 1e-8)


@pytest.mark.conformance
def test_two_devices():
    close(
        in_processes(1, "assert len(jax.devices()) == 2", {"JAX_NUM_CPU_DEVICES": "2"})[0], value_and_gradient(), 1e-8
    )


def on_two_hosts(then=""):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    options = {"cluster_detection_method": "deactivate", "coordinator_bind_address": address}
    setup = f"jax.distributed.initialize({address!r}, 2, int(sys.argv[1]), **{options})"
    return in_processes(2, f"{setup}\n{then}", {"no_proxy": "127.0.0.1"})


@pytest.mark.conformance
def test_two_processes_on_loopback():
    for result in on_two_hosts():
        close(result, value_and_gradient(), 1e-8)


@pytest.mark.conformance
def test_hosts_without_a_shared_disk_resume_from_one_point(tmp_path):
    """Only the first host has the checkpoint, or even its folder."""
    (tmp_path / "0").mkdir()
    saved = jo.fit(*small_study(), max_iterations=3, covariance=None, progress=False, checkpoint=tmp_path / "0" / "fit")
    on_two_hosts(f"""
from test_population import small_study
path = {str(tmp_path)!r} + "/" + sys.argv[1] + "/fit"
resumed = jaxode.fit(*small_study(), max_iterations=0, covariance=None, progress=False, checkpoint=path)
assert abs(resumed.nll - {saved.nll}) < 1e-5 and len(resumed.history) == 4
""")


@pytest.mark.parametrize("method", ["focei", "laplace"])
def test_the_vmap_path_exports_for_cuda(method):
    population, data = small_study()
    leaves, structure = jax.tree.flatten(population)
    both = jax.jit(
        jax.value_and_grad(lambda x: jo.nll(structure.unflatten(x), data, method=method, batching="vmap", throw=False))
    )
    text = jax.export.export(both, platforms=["cuda"])(leaves).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text


def test_one_long_record_does_not_pad_the_others():
    ids = np.append(np.zeros(3000, int), np.arange(1, 601).repeat(2))
    time = np.append(np.linspace(0, 3, 3000), np.tile([1.0, 2.0], 600))
    data = jo.read_data({"ID": ids, "TIME": time, "DV": 2 * np.exp(-0.7 * time)})
    chunks = Workers(problem_of(Decay(), data, "focei", {}), 2).chunks
    assert (
        sorted(chunk.length for chunk in chunks) == [2, 2, 2, 2, 3072]
        and max(len(chunk.numbers) for chunk in chunks) <= 256
    )
    assert jo.fit(Decay(), data, fixed=["sd"], threads=2, progress=False).model.k == pytest.approx(0.7, rel=1e-5)


def test_a_plain_call_on_several_cores(monkeypatch):
    """601 subjects, which three cores cannot share equally."""
    monkeypatch.setattr(sys.modules["jaxode._evaluation.nll"], "core_count", lambda: 3)
    columns = {"ID": np.arange(601).repeat(2), "TIME": np.tile([1.0, 2.0], 601), "DV": np.linspace(0.1, 2, 1202)}
    exact = normal_nll(columns["DV"], 2 * np.exp(-0.5 * columns["TIME"]), 0.3)
    assert jo.nll(Decay(), jo.read_data(columns)) == pytest.approx(exact, rel=1e-12)
    columns["TIME"][1001] = 1e4
    with pytest.raises(jo.SolveError, match="Subject 500"):
        jo.nll(Decay(-0.5), jo.read_data(columns))
