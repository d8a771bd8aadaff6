"""Programs that are compiled once: for data of about one size, and from one process to the next."""

import os
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from problems import Decay
from test_jax import compilations

import jaxode as jo
from jaxode._core.digests import Undescribable
from jaxode._estimation.fitting import objective
from jaxode._estimation.fitting.stored_traces import limit_size
from jaxode._evaluation.model_digest import model_digest
from jaxode._evaluation.problem import problem_of

TS = np.array([0.5, 1.0, 2.0])
DATA = jo.Data.from_arrays(TS, 2 * np.exp(-0.6 * TS))
FACTOR = 1.0


def scaled(by=1.0, **methods):
    """A new class each time, as in a new process. Its estimate of `k` is 0.6 over `FACTOR` and `by`."""
    return type("Scaled", (Decay,), {"rhs": lambda self, t, y: -FACTOR * by * self.k * y} | methods)()


def digest(model, data=DATA):
    return model_digest(problem_of(model, data, "focei", {}))


def test_all_that_a_model_computes_is_in_its_digest(monkeypatch):
    long_table = np.zeros(5000)

    def pair(**changes):
        methods = {"initial": lambda self: {"a": 1.0, "b": 1.0}, "observe": lambda self, t, y: jo.Normal(y["a"], 1.0)}
        return scaled(**methods | {"rhs": lambda self, t, y: y} | changes)

    def triggered(direction):
        return scaled(events=lambda self: [jo.Trigger(lambda t, y: y - 1, lambda t, y: 2.0, direction=direction)])

    models = [
        scaled(),
        scaled(1 + 1e-15),
        scaled(rhs=lambda self, t, y: -self.k * y**2),
        scaled(rhs=lambda self, t, y: -self.k * y**3),
        scaled(rhs=lambda self, t, y: -self.sd * y**3),
        scaled(rhs=lambda self, t, y: -jax.lax.stop_gradient(self.k) * y**3),
        scaled(rhs=lambda self, t, y: -jnp.sum(y * long_table)),
        scaled(rhs=lambda self, t, y: -jnp.sum(y * (long_table + (np.arange(5000) == 2500)))),
        scaled(initial=lambda self: 2 * self.start),
        scaled(observe=lambda self, t, y: jo.LogNormal(y, self.sd)),
        scaled(observe=lambda self, t, y: jo.Normal(self.sd, y)),
        scaled(mass=lambda self: np.array([2.0])),
        *(scaled(events=lambda self, kind=kind: [jo.Event(0, 1.0, 2.0, kind)]) for kind in ("add", "replace")),
        *map(triggered, (1, -1)),
        pair(),
        pair(initial=lambda self: {"b": 1.0, "a": 1.0}),
        pair(rhs=lambda self, t, y: {"a": y["b"], "b": y["a"]}),
        *(pair(routes=lambda self, state=state: {state: jo.Route(lag=1.0)}) for state in "ab"),
        *(pair(observe=lambda self, t, y, keys=keys: {k: jo.Normal(y[k], 1.0) for k in keys}) for keys in ("ab", "ba")),
        jo.vary(scaled(), k=0.1),
        jo.vary(scaled(), start=0.1),
    ]
    digests = [digest(model) for model in models]
    assert len(set(digests)) == len(models)
    assert digest(jax.tree.map(lambda x: 2 * x, scaled()), jo.Data.from_arrays(TS, TS)) == digests[0]
    monkeypatch.setattr(sys.modules[__name__], "FACTOR", 2.0)
    assert digest(scaled()) != digests[0]


def test_what_cannot_be_compared_has_no_digest():
    class Own(jo.Normal):
        pass

    with_rule = jax.custom_jvp(jnp.tanh)
    with_rule.defjvps(lambda dx, *_: dx)
    for methods in [
        {"rhs": lambda self, t, y: with_rule(y)},
        {"rhs": lambda self, t, y: jax.pure_callback(np.sin, y, y)},
        {"observe": lambda self, t, y: Own(y, 1.0)},
    ]:
        with pytest.raises(Undescribable):
            digest(scaled(**methods))


@pytest.fixture
def cache(tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "jaxode-traces"
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()


def test_an_unchanged_model_is_not_traced_again(cache, monkeypatch):
    traces, term = [], objective.subject_term
    monkeypatch.setattr(objective, "subject_term", lambda *arguments: traces.append(1) or term(*arguments))

    def assert_fit(model, k, count):
        result = jo.fit(model, DATA, fixed=["sd", "start"], covariance=None, progress=False)
        assert (result.model.k, len(traces)) == (pytest.approx(k, rel=1e-3), count)

    assert_fit(scaled(), 0.6, 1)
    assert_fit(scaled(), 0.6, 1)
    (stored,) = cache.iterdir()
    stored.write_bytes(stored.read_bytes()[:-9])
    assert_fit(scaled(), 0.6, 2)
    assert_fit(scaled(2.0), 0.3, 3)
    monkeypatch.setattr(sys.modules[__name__], "FACTOR", 3.0)
    assert_fit(scaled(), 0.2, 4)


@pytest.mark.conformance
def test_a_warning_of_the_trace_comes_each_time(cache):
    def rhs(self, t, y):
        return -self.k * jnp.sort(jnp.stack([y, 2 * y]))[0]

    for _ in range(2):
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            jo.fit(scaled(rhs=rhs), DATA, max_iterations=0, covariance=None, progress=False)
        assert any("cannot locate" in str(each.message) for each in raised)


def test_the_files_used_longest_ago_make_room(tmp_path):
    for age, name in enumerate("cab"):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    limit_size(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {"a", "c"}


def test_leaving_out_a_subject_compiles_nothing():
    table = jo.datasets.theophylline().to_frame()

    def fitted(rows):
        return jo.fit(jo.models.OneCompartmentOral(), jo.read_data(rows), max_iterations=0, progress=False)

    whole = fitted(table)
    with compilations() as seen:
        parts = fitted(table[table.ID != 3]), fitted(table[table.ID > 2]), fitted(table[table.ID <= 2])
    assert not seen
    assert parts[1].nll + parts[2].nll == pytest.approx(whole.nll, rel=1e-12)
