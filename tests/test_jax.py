"""What JAX users expect: closures, custom rules, callbacks, meshes, pytrees, reversed time, float32, strict types."""

import collections
import contextlib
import functools
import os
import subprocess
import sys
import types
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxode as jo
from jaxode._core.closures import with_closures

slow = pytest.mark.conformance
FAST = {"solver": "tsit5", "atol": 1e-10}
TS, VALUES = np.array([0.5, 1.0]), np.array([0.6, 0.2])
DATA = jo.Data.from_arrays(TS, VALUES)


def close(expected, rel=1e-5):
    return pytest.approx(np.asarray(expected), rel=rel, abs=1e-9)


class Field(jo.Model):
    f: Callable
    y0: jax.Array = jo.param(1.0)

    def initial(self):
        return self.y0

    def rhs(self, t, y):
        return self.f(t, y)

    def observe(self, t, y):
        return jo.Normal(y, 0.5)


class Decay(jo.Model):
    k: jax.Array = jo.param(0.7, lower=0)
    y0: jax.Array = jo.param(1.0)

    def initial(self):
        return self.y0

    def rhs(self, t, y):
        return -self.k * y

    def observe(self, t, y):
        return jo.Normal(y, 0.5)


def end(model, **options):
    return jo.solve(model, [1.0], **FAST | options).ys[0]


def exact_nll(k, y0=1.0):
    return -jnp.sum(jax.scipy.stats.norm.logpdf(VALUES, y0 * jnp.exp(-k * TS), 0.5))


@contextlib.contextmanager
def compilations():
    seen = []

    def listener(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


# Closures


class StaticField(jo.Model):
    f: Callable = eqx.field(static=True)

    def initial(self):
        return 1.0

    def rhs(self, t, y):
        return self.f(t, y)


class Scaling:
    def __init__(self, k):
        self.k = k

    def __call__(self, t, y):
        return -self.k * y


def local_class(k):
    class Local(Decay):
        @property
        def rate(self):
            return k

        def rhs(self, t, y):
            return -(self.rate + k) / 2 * y

    return Local()


def in_containers(k):
    held = {"a": [types.SimpleNamespace(k=k)]}
    return Field(lambda t, y: -held["a"][0].k * y)


HOLDERS = {
    "lambda": lambda k: Field(lambda t, y: -k * y),
    "default": lambda k: Field(lambda t, y, *, k=k: -k * y),
    "partial": lambda k: Field(functools.partial(lambda k, t, y: -k * y, k)),
    "jit": lambda k: Field(jax.jit(lambda t, y: -k * y)),
    "grad": lambda k: Field(jax.grad(lambda t, y: -k * y**2 / 2, 1)),
    "object": lambda k: Field(Scaling(k)),
    "method": lambda k: Field(Scaling(k).__call__),
    "containers": in_containers,
    "static": lambda k: StaticField(lambda t, y: -k * y),
    "class": local_class,
}
decaying = HOLDERS["lambda"]


@pytest.mark.parametrize("holder", HOLDERS)
def test_traced_values_become_leaves(holder):
    def rate(k):
        leaves, structure = jax.tree.flatten(with_closures(HOLDERS[holder](k)))
        return structure.unflatten([3 * leaf for leaf in leaves]).rhs(0.0, 1.0)

    assert jax.value_and_grad(rate)(2.0) == (-6.0, -3.0)


@pytest.mark.parametrize("holder", ["lambda", "class", *(pytest.param(x, marks=slow) for x in ("static", "jit"))])
def test_gradient_by_a_closed_over_value(holder):
    ks = jnp.array([0.5, 2.0])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda k: end(HOLDERS[holder](k)))))(ks)
    assert values == close(np.exp(-ks))
    assert gradients == close(-np.exp(-ks))


def test_a_closed_over_value_is_no_parameter():
    hessian = jax.jit(lambda k: jo.hessian(decaying(k), DATA, **FAST))(2.0)
    assert hessian == close([[jax.hessian(exact_nll, 1)(2.0, 1.0)]])


@slow
def test_closures_in_every_function():
    def everything(k):
        model = decaying(k)
        return (
            jo.nll(model, DATA, **FAST),
            jo.predict(model, DATA, **FAST),
            jo.fisher(model, DATA, **FAST).matrix[0, 0],
            jo.hvp(model, DATA, [2.0], **FAST)[0],
            jo.sensitivities(model, TS, **FAST).ys["y0"],
            jo.steady_state(Field(lambda t, y: 1 - k * y)),
        )

    def exact(k):
        ys = jnp.exp(-k * TS)
        return exact_nll(k), ys, 4 * jnp.sum(ys**2), 8 * jnp.sum(ys**2), ys, 1 / k

    found, expected = (jax.jit(lambda k, f=f: jax.jvp(f, (k,), (1.0,)))(2.0) for f in (everything, exact))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert a == close(b)
    drawn = jax.jit(lambda k: jo.simulate(decaying(k), DATA, 0, **FAST).dv)(2.0)
    assert drawn == close(jo.simulate(Decay(2.0), DATA, 0, **FAST).dv)


@slow
def test_closures_in_a_population_and_a_trigger():
    def marginal(model):
        return jo.nll(jo.vary(model, y0=0.1), DATA, **FAST)

    assert jax.grad(lambda k: marginal(decaying(k)))(2.0) == close(jax.grad(lambda k: marginal(Decay(k)))(2.0))

    def refilled(level):  # it fires once, at t = -log(level)
        return end(Decay(1.0), events=[jo.Trigger(lambda t, y: y - level, lambda t, y: 1.0)])

    assert jax.grad(refilled)(0.5) == close(-np.exp(-1) / 0.25)


@pytest.mark.parametrize("kind", ["lambda", pytest.param("class", marks=slow)])
def test_an_individual_closes_over_effects_and_covariates(kind):
    columns = {"TIME": [0, 1, 2], "DV": [1.0] * 3, "WT": [1.0, 1.0, 3.0], "SEX": ["F"] * 3}

    def last(k):
        class Local(Decay):
            def rhs(self, t, y):
                return k * super().rhs(t, y)

        class Group(jo.Population):
            omega: jo.Omega = jo.Omega(k=0.1)

            def individual(self, eta, cov):
                if kind == "class":
                    return Local(jnp.exp(eta["k"]) * cov["WT"])
                return Field(lambda t, y: -k * jnp.exp(eta["k"]) * cov["WT"] * (cov["SEX"] == "F") * y)

        return jo.predict(Group(), jo.read_data(columns), etas=np.log([[0.5]]), **FAST)[-1]

    assert jax.value_and_grad(last)(0.5) == close((np.exp(-1), -2 * np.exp(-1)))


def test_an_unchanged_lambda_compiles_once():
    end(decaying(2.0))
    with compilations() as seen:
        assert end(decaying(2.0)) == close(np.exp(-2))
    assert not seen
    with compilations() as seen:
        assert end(decaying(3.0)) == close(np.exp(-3))
    assert seen


RATE = 1.0


def global_rate():
    return RATE


class Settings:
    rate = 1.0

    def scaled(self, y):
        return RATE * y


def test_whatever_a_function_reads_is_part_of_its_key(monkeypatch):
    array, table, box, settings = np.ones(2), {"k": [1.0]}, types.SimpleNamespace(k=1.0), Settings()
    module, this = types.ModuleType("settings"), sys.modules[__name__]
    module.k = 1.0
    monkeypatch.setenv("RATE", "1")
    cases = [
        (lambda: lambda y: RATE * y, lambda: monkeypatch.setattr(this, "RATE", 2.0)),
        (lambda: lambda y: global_rate() * y, lambda: monkeypatch.setattr(this, "RATE", 3.0)),
        (lambda: lambda y: settings.scaled(y), lambda: monkeypatch.setattr(this, "RATE", 4.0)),
        (lambda: lambda y, k=RATE: k * y, lambda: monkeypatch.setattr(this, "RATE", 5.0)),
        (lambda: lambda y: Settings.rate * y, lambda: monkeypatch.setattr(Settings, "rate", 2.0)),
        (lambda: lambda y: array[0] * jnp.tanh(y), lambda: array.fill(2.0)),
        (lambda: lambda y: table["k"][0] * jax.nn.relu(y), lambda: table["k"].insert(0, 2.0)),
        (lambda: lambda y: box.k * np.exp(1.0) * y, lambda: setattr(box, "k", 2.0)),
        (lambda: lambda y: module.k * y, lambda: setattr(module, "k", 2.0)),
    ]
    for make, change in cases:
        before = jax.tree.structure(with_closures(make()))
        assert jax.tree.structure(with_closures(make())) == before
        change()
        assert jax.tree.structure(with_closures(make())) != before
    for make in (lambda: lambda y: float(os.environ["RATE"]) * y, lambda: lambda y: np.random.normal() * y):
        assert jax.tree.structure(with_closures(make())) != jax.tree.structure(with_closures(make()))


def test_a_long_chain_of_objects_is_known_by_its_identity():
    chain = functools.reduce(lambda rest, _: types.SimpleNamespace(k=2.0, rest=rest), range(2000), None)
    assert with_closures(lambda y: chain.k * y)(1.0) == 2.0


def test_a_function_is_traced_with_the_values_of_its_call():
    converted = [with_closures(lambda y: k * y) for k in (1.0, 2.0)]  # noqa: B023
    assert [function(1.0) for function in converted] == [1.0, 2.0]


def test_a_function_keeps_writing_to_its_own_list():
    log = []

    def logged(y):
        log.append(y)
        return y

    before = with_closures(logged)
    before(1.0)
    assert log == [1.0]
    assert jax.tree.structure(with_closures(logged)) == jax.tree.structure(before)


class Global(Decay):
    def rhs(self, t, y):
        return -global_rate() * y


class OfGlobal(jo.Population):
    def individual(self, eta, cov):
        return Global()


@pytest.mark.conformance
def test_a_global_that_a_method_reads(monkeypatch):
    assert jo.predict(OfGlobal(), DATA) == close(np.exp(-TS))
    with compilations() as seen:
        jo.predict(OfGlobal(), DATA)
    assert not seen
    monkeypatch.setattr(sys.modules[__name__], "RATE", 3.0)
    assert jo.solve(Global(), TS).ys == close(np.exp(-3 * TS))
    assert jo.predict(OfGlobal(), DATA) == close(np.exp(-3 * TS))


# Custom rules and callbacks


def with_rule(function, pullback):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (wrapped(x), x), lambda x, g: (pullback(x, g),))
    return wrapped


def on_host(function, *arguments):
    return jax.pure_callback(function, jax.ShapeDtypeStruct((), arguments[0].dtype), *arguments)


def host_square(y):
    return on_host(np.square, y)


def gradient_by_start(f, **options):
    return jax.grad(lambda y0: end(Field(f, y0), **options))(1.0)


@pytest.mark.parametrize("derivative", ["auto", *(pytest.param(x, marks=slow) for x in ("tape", "adjoint", "reverse"))])
def test_the_gradient_follows_a_custom_vjp(derivative):
    tripled = with_rule(lambda x: x, lambda x, g: 3 * g)  # so the sensitivity decays three times as fast as the state
    assert gradient_by_start(lambda t, y: -tripled(y), derivative=derivative) == close(np.exp(-3))


@slow
@pytest.mark.parametrize("solver", ["auto", "rodas5p"])
def test_second_derivatives_through_a_custom_vjp_in_a_loop(solver):
    square = with_rule(lambda x: x * x, lambda x, g: 2 * x * g)

    def f(t, y):
        return jax.lax.fori_loop(0, 2, lambda _, total: total - square(y) / 2, 0 * y)

    found = jax.hessian(lambda y0: end(Field(f, y0), solver=solver, rtol=1e-9))(1.0)
    assert found == close(-0.25)  # of y0 / (1 + y0)


@pytest.mark.parametrize("solver", ["auto", pytest.param("rodas5p", marks=slow)])
def test_a_plain_solve_with_a_callback(solver):
    assert jo.solve(Field(lambda t, y: -host_square(y)), [1.0], solver=solver).ys[0] == close(0.5)


@slow
def test_a_stiff_model_with_a_callback():
    solution = jo.solve(Field(lambda t, y: 1e6 * (4 - host_square(y))), [1.0])
    assert solution.ys[0] == close(2.0)
    assert solution.stats["num_steps"] < 1000
    assert jo.steady_state(Field(lambda t, y: 4 - host_square(y))) == close(2.0)


@slow
def test_a_rule_that_closes_over_a_parameter():
    class Closing(Decay):
        def rhs(self, t, y):
            loss = jax.custom_jvp(lambda y: self.k * y)
            loss.defjvps(lambda dy, *_: self.k * dy)
            return -loss(y)

    assert jo.solve(Closing(), [1.0]).ys[0] == close(np.exp(-0.7))
    with pytest.raises(TypeError, match="Give the function that value as an argument"):
        jax.grad(end)(Closing())


def test_a_derivative_that_does_not_exist_is_refused():
    with pytest.raises(TypeError, match=r"callback has no derivative.*custom_jvp"):
        gradient_by_start(lambda t, y: -host_square(y))
    clipped = with_rule(lambda x: x, lambda x, g: jnp.clip(g, -1, 1))
    with pytest.raises(TypeError, match="linear in the cotangent"):
        gradient_by_start(lambda t, y: -clipped(y))


@slow
@pytest.mark.parametrize("derivative", ["auto", "tape"])
def test_callbacks_with_rules_or_of_the_time_alone(derivative):
    by_vjp = with_rule(host_square, lambda x, g: on_host(lambda x, g: 2 * x * g, x, g))
    by_jvp = jax.custom_jvp(host_square)
    by_jvp.defjvps(lambda dx, _, x: on_host(lambda x: 2 * x, x) * dx)
    for square in by_vjp, by_jvp:
        found = gradient_by_start(lambda t, y, square=square: -square(y), derivative=derivative, solver="auto")
        assert found == close(0.25)
    assert gradient_by_start(lambda t, y: -host_square(t) * y, derivative=derivative) == close(np.exp(-1 / 3))


@pytest.mark.parametrize("kind", ["debug", *(pytest.param(x, marks=slow) for x in ("ordered", "io"))])
def test_effects_in_rhs(kind, capsys):
    times = []

    def f(t, y):
        if kind == "io":
            jax.experimental.io_callback(lambda t: times.append(float(t)), None, t)
        else:
            jax.debug.callback(lambda t: times.append(float(t)), t, ordered=kind == "ordered")
        jax.debug.print("y = {}", y, ordered=kind == "ordered")
        return -2 * y

    gradient = eqx.filter_grad(lambda model: jo.nll(model, DATA, **FAST))(Field(f))
    jax.effects_barrier()
    assert gradient.y0 == close(jax.grad(exact_nll, 1)(2.0, 1.0))
    assert (min(times), max(times)) == close((0.0, 1.0))
    assert "y = 1.0" in capsys.readouterr().out


@slow
def test_a_custom_vjp_in_the_other_methods():
    doubled = with_rule(lambda x: x, lambda x, g: 2 * g)

    class Everywhere(Decay):
        def initial(self):
            return doubled(self.y0)

        def observe(self, t, y):
            return jo.Normal(doubled(y), 1.0)

        def events(self):
            return [jo.Trigger(lambda t, y: t - 0.5, lambda t, y: doubled(y))]

    assert jo.sensitivities(Everywhere(), [1.0], **FAST).outputs["y0"] == close([8 * np.exp(-0.7)])


# Meshes. `test_on_two_devices` runs these again.

KS = np.array([0.5, 1.0, 1.5, 2.0])


def test_mesh_of_shard_map():
    def total(y0, ks):
        values = jax.vmap(lambda k: end(Decay(k, y0)))
        mesh = Mesh(np.array(jax.devices()), ("b",))
        return jnp.sum(jax.shard_map(values, mesh=mesh, in_specs=P("b"), out_specs=P("b"))(ks))

    by_start, by_rates = jax.jit(jax.grad(total, (0, 1)))(2.0, KS)
    assert by_start == close(np.sum(np.exp(-KS)))
    assert np.asarray(by_rates) == close(-2 * np.exp(-KS))


def test_mesh_with_explicit_axes():
    def total(y0, ks):
        return jnp.sum(jax.vmap(lambda k: jo.nll(Decay(k, y0), DATA, **FAST))(ks))

    mesh = jax.make_mesh((jax.device_count(),), ("b",))
    with jax.set_mesh(mesh):
        found = jax.jit(jax.grad(total, (0, 1)))(2.0, jax.device_put(KS, NamedSharding(mesh, P("b"))))
    expected = jax.vmap(jax.grad(exact_nll, (0, 1)), (0, None))(KS, 2.0)
    assert found[0] == close(np.sum(expected[1]))
    assert np.asarray(found[1]) == close(expected[0])
    assert found[1].sharding.spec == P("b")


@slow
@pytest.mark.parametrize("batching", ["map", "vmap"])
@pytest.mark.parametrize("kind", ["manual", "explicit", "arguments"])
def test_mesh_with_doses_closures_and_the_default_solver(kind, batching):
    def value(k):
        events = [jo.Dose(0, k / 4, 1.0)]
        return jo.solve(decaying(k), k[None] + 1, events=events, batching=batching).ys[0]

    def exact(k):
        return jnp.exp(-k * (k + 1)) + jnp.exp(-k * (k + 1 - k / 4))

    mesh, many = jax.make_mesh((jax.device_count(),), ("b",)), jax.vmap(jax.grad(value))
    if kind == "manual":
        many = jax.shard_map(many, mesh=mesh, in_specs=P("b"), out_specs=P("b"))
    with contextlib.nullcontext() if kind == "arguments" else jax.set_mesh(mesh):
        found = jax.jit(many)(jax.device_put(KS, NamedSharding(mesh, P("b"))))
    assert np.asarray(found) == close(jax.vmap(jax.grad(exact))(KS))


@slow
def test_mesh_around_a_plain_call_and_a_failure():
    mesh = jax.make_mesh((jax.device_count(),), ("b",))
    with jax.set_mesh(mesh):
        y0 = jax.device_put(KS, NamedSharding(mesh, P("b")))
        assert np.asarray(end(Decay(0.7, y0))) == close(KS * np.exp(-0.7))
        assert jax.grad(lambda k: jo.nll(Decay(k), DATA, **FAST))(0.7) == close(jax.grad(exact_nll)(0.7))
        with pytest.raises(Exception, match="used all its steps"):
            jax.jit(jax.vmap(lambda k: end(Decay(k), max_steps=2)))(y0).block_until_ready()


@slow
def test_mesh_around_a_fit_and_a_sharded_minibatch():
    data = jo.read_data({"ID": [1, 1, 2, 2], "TIME": np.tile(TS, 2), "DV": np.tile(VALUES, 2)})
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("b",))):
        subjects = jax.device_put(np.arange(2), P("b"))
        assert jax.jit(lambda i: jo.nll(Decay(), data, subjects=i))(subjects) == close(2 * exact_nll(0.7))
        each = jax.jit(jax.vmap(lambda i: jo.nll(Decay(), data, subjects=i[None])))(subjects)
        assert np.asarray(each) == close([exact_nll(0.7)] * 2)
        assert jo.fit(Decay(), data, progress=False).model.k == close(2 * np.log(3), 1e-3)


def rerun(selection, **environment):
    command = [sys.executable, "-m", "pytest", "-q", "-x", __file__, "-m", "", "-k", selection]
    result = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


@slow
def test_on_two_devices():
    rerun("test_mesh", JAX_NUM_CPU_DEVICES="2")


# Pytrees as the state


class Amounts(NamedTuple):
    depot: jax.Array
    central: jax.Array


class Body(eqx.Module):
    amounts: Amounts
    rest: tuple
    label: str = eqx.field(static=True, default="body")
    absent: None = None


class Nested(jo.Model):
    k: jax.Array = jo.param(0.7)

    def initial(self):
        return {"z": {"b": 1.0, "a": [2.0, 3.0]}, "body": Body(Amounts(0.0, 0.0), (4.0, jnp.array([5.0, 6.0])))}

    def rhs(self, t, y):
        assert y["body"].label == "body" and isinstance(y["body"].amounts, Amounts)
        return jax.tree.map(lambda x: -self.k * x, y)

    def observe(self, t, y):
        return jo.Normal(y["body"].amounts.central, 1.0)

    def routes(self):
        return {"body.amounts.central": jo.Route(bioavailability=0.5)}


def test_a_nested_state_with_events():
    events = [
        jo.Dose(("body", "amounts", "central"), 0.0, 2.0),
        jo.Event(("z.a", 1), 0.0, 10.0),
        jo.Event(("body", "rest", 1, 0), 0.0, 20.0),
        jo.Event(0, 0.0, 30.0),
        jo.Trigger(lambda t, y: t - 0.5, lambda t, y: {"body": {"amounts": {"depot": y["z"]["b"]}}}),
    ]
    ys = jo.solve(Nested(), [1.0], events=events, **FAST).ys
    start = {
        "z": {"b": 31.0, "a": np.array([2.0, 13.0])},
        "body": Body(Amounts(31.0, 1.0), (4.0, np.array([25.0, 6.0]))),
    }
    assert jax.tree.structure(ys) == jax.tree.structure(start)
    for found, value in zip(jax.tree.leaves(ys), jax.tree.leaves(start), strict=True):
        assert found[0] == close(value * np.exp(-0.7))


@slow
@pytest.mark.parametrize("compartment", [5, "body.amounts.central"])
def test_records_dose_a_nested_state(compartment):
    data = jo.read_data({"TIME": [0, 1], "AMT": [2, 0], "CMT": [compartment] * 2, "DV": [None, 1.0]})
    gradient = jax.jacrev(lambda model: jo.predict(model, data, **FAST))(Nested())
    assert gradient.k == close([0.0, -np.exp(-0.7)])


class Given(jo.Model):
    start: object
    f: Callable

    def initial(self):
        return self.start

    def rhs(self, t, y):
        return self.f(y)


def test_a_dict_from_a_field_warns_where_its_order_counts():
    def dosed(start, state):
        return eqx.filter_eval_shape(jo.solve, Given(start, lambda y: y), TS, events=[jo.Dose(state, 0.0, 1.0)]).ys

    with pytest.warns(UserWarning, match="in the order 'central', 'depot'"):
        dosed({"depot": 0.0, "central": 0.0}, 0)
    assert dosed({"depot": 0.0, "central": 0.0, "absent": None}, "depot")["absent"] is None
    dosed(collections.OrderedDict(depot=0.0, central=0.0), 0)


def test_a_tuple_of_numbers_is_one_array():
    shapes = eqx.filter_eval_shape(jo.solve, Given((1.0, 0.0), lambda y: (y[1], -y[0])), TS, **FAST).ys
    assert shapes.shape == (2, 2)


@pytest.mark.parametrize(
    ("start", "f", "event", "message"),
    [
        ({"a": {"b": 1.0}}, lambda y: {"a": {"c": 1.0}}, 0, "returned the states 'c' for 'a'"),
        ({"a": {"b": 1.0}}, lambda y: {"a": 1.0}, 0, "returned one array for 'a'"),
        ({"a": {"b": 1.0}}, lambda y: y, "a", "no state 'a': the states are 'a.b'"),
        (Amounts(1.0, "text"), lambda y: y, 0, "not 'text' as 'central'"),
    ],
)
def test_a_wrong_structure_is_explained(start, f, event, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jo.solve(Given(start, f), TS, events=[jo.Event(event, 0.0, 1.0)])


# Backwards in time


class Gaussian(Decay):
    def rhs(self, t, y):
        return -2 * self.k * t * y

    def observe(self, t, y):
        return jo.Normal(t * y, 1.0)


def test_sensitivities_backwards():
    ts = np.array([1.0, 0.5, -0.5])
    result = jo.sensitivities(Gaussian(), ts, t0=1.0, **FAST)
    ys = np.exp(-0.7 * (ts**2 - 1))
    assert result.solution.ts == close(ts)
    assert result.solution.outputs == close(ts * ys)
    assert result.ys["k"] == close((1 - ts**2) * ys)


def test_traced_times_choose_their_direction():
    @jax.jit
    @functools.partial(jax.value_and_grad, argnums=(0, 1), has_aux=True)
    def last(ts, t0):
        solution = jo.solve(Gaussian(), ts, t0=t0, throw=False, **FAST)
        return solution.ys[-1], solution.status

    for ts in [1.5, 2.0], [0.8, 0.5]:
        (value, status), (by_ts, by_t0) = last(jnp.array(ts), 1.0)
        y = np.exp(-0.7 * (ts[1] ** 2 - 1))
        assert (status, value, by_ts[1], by_t0) == close((0, y, -1.4 * ts[1] * y, 1.4 * y))
    for ts in [0.5, 0.8], [1.5, 0.5], [0.5, 1.5]:
        assert last(jnp.array(ts), 1.0)[0][1] == jo.Status.BAD_TIME


@slow
def test_a_switch_and_a_failure_backwards():
    def start(onset):
        return jo.solve(Field(lambda t, y: jnp.where(t < onset, -y, -3 * y)), [0.0], t0=1.0).ys[0]

    assert jax.value_and_grad(start)(0.5) == close((np.exp(2), -2 * np.exp(2)))
    with pytest.raises(jo.SolveError, match=r"failed at t = -1\b"):
        jo.solve(Field(lambda t, y: -(y**2)), [-2.0])


def test_what_cannot_run_backwards_is_refused():
    with pytest.raises(ValueError, match="Times must be sorted"):
        jo.solve(Decay(), [0.2, 0.5], t0=1.0)
    with pytest.raises(ValueError, match="cannot run backwards with events"):
        jo.solve(Decay(), [0.0], t0=1.0, events=[jo.Dose(0, 0.5, 1.0)])
    with pytest.raises(ValueError, match="cannot run backwards with events"):
        jo.solve(jo.models.Switching(), [0.0], t0=1.0)


# Float32


class Neural(jo.Model):
    network: eqx.nn.MLP
    y0: jax.Array

    def initial(self):
        return self.y0

    def rhs(self, t, y):
        assert t.dtype == y.dtype == jnp.float32
        return self.network(y)


def test_float32_module():
    network = eqx.nn.MLP(2, 2, 4, 1, jnp.tanh, key=jax.random.key(0), dtype=jnp.float32)
    model = Neural(network, jnp.array([1.0, -0.5], jnp.float32))

    def by_diffrax(model):
        term = diffrax.ODETerm(lambda t, y, network: network(y))
        return jnp.sum(diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.05, model.y0, model.network).ys)

    found = eqx.filter_value_and_grad(lambda model: jnp.sum(jo.solve(model, [1.0], solver="tsit5").ys))(model)
    expected = eqx.filter_value_and_grad(by_diffrax)(model)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert a.dtype == jnp.float32
        assert a == pytest.approx(b, rel=1e-4, abs=1e-5)


def test_what_asks_for_float32():
    def dtype(model, **options):
        return eqx.filter_eval_shape(jo.solve, model, [1.0], solver="tsit5", **options).ys.dtype

    assert dtype(Decay(0.7, jnp.float32(1))) == jnp.float32
    assert dtype(Decay(jnp.float32(0.7), 1.0)) == jnp.float64
    assert dtype(Decay(0.7, jnp.float32(1)), rtol=1e-9) == jnp.float64


@slow
def test_float32_keeps_the_amount_of_a_short_infusion():
    for duration in 1 / 3600, 1 / 60:
        dose = jo.Dose(0, 8760.0, 100.0, duration=duration)
        ys = jo.solve(Decay(0.1, jnp.float32(0)), [8761.0], events=[dose]).ys
        assert ys[0] == close(100 * np.exp(-0.1 * (1 - duration / 2)), 1e-4)


def test_float32_rounds_no_later_constant():
    third = np.array([1 / 3])

    class Linear(Decay):
        def rhs(self, t, y):
            return -third * y

    assert jo.solve(Linear(y0=jnp.ones(1, jnp.float32)), [3.0], solver="tsit5").ys[0] == close([np.exp(-1)], 1e-4)
    if jax.config.jax_enable_x64:
        assert abs(end(Linear(y0=np.ones(1)), rtol=1e-12, atol=1e-14)[0] - np.exp(-1 / 3)) < 1e-11


@slow
def test_float32_in_every_function():
    model, ys = Decay(jnp.float32(0.7), jnp.float32(1)), np.exp(-0.7 * TS)
    hessian = np.array(jax.hessian(lambda x: exact_nll(*x))(jnp.array([0.7, 1.0])))
    jacobian = np.stack([-TS * ys, ys])
    pairs = [
        (jo.nll(model, DATA), exact_nll(0.7)),
        (jax.grad(jo.nll)(model, DATA).k, jax.grad(exact_nll)(0.7)),
        (jo.hessian(model, DATA), hessian),
        (jo.hvp(model, DATA, model).k, hessian[0] @ [0.7, 1.0]),
        (jo.fisher(model, DATA).matrix, 4 * jacobian @ jacobian.T),
        (jo.predict(model, DATA), ys),
        (jo.sensitivities(model, TS, order=2).ys2["k", "k"], TS**2 * ys),
        (jo.steady_state(Field(lambda t, y: 1 - 2 * y, model.y0)), 0.5),
    ]
    for found, expected in pairs:
        assert found.dtype == jnp.float32
        assert found == close(expected, 1e-4)
    assert jo.simulate(model, DATA, 0).dv.dtype == jnp.float32


@slow
def test_float32_stiff_model_and_population():
    def single(tree):
        return jax.tree.map(lambda x: x.astype(jnp.float32), tree)

    ys = jo.solve(single(jo.models.Robertson()), [40.0]).ys
    assert np.ravel(jax.tree.leaves(ys)) == close([0.7158271, 9.185535e-6, 0.2841637], 1e-3)  # Hairer and Wanner
    # The observations are linear in the random effect, so their marginal distribution is normal.
    slopes = np.exp(-0.7 * TS)
    exact = -jax.scipy.stats.multivariate_normal.logpdf(
        VALUES, slopes, 0.25 * np.eye(2) + 0.1 * np.outer(slopes, slopes)
    )
    value = jo.nll(jo.vary(single(Decay()), y0=0.1), DATA)
    assert value.dtype == jnp.float32
    assert value == close(exact, 1e-4)


@slow
def test_without_64_bit_types():
    rerun("test_float32", JAX_ENABLE_X64="0")


# Strict promotion


def test_strict_promotion():
    def value(k):
        return jo.solve(Decay(k), [1.0], events=[jo.Dose(0, k, 1, duration=0.1)], **FAST).ys[0]

    def exact(k):
        return jnp.exp(-k) + 10 / k * (1 - jnp.exp(-0.1 * k)) * jnp.exp(-k * (0.9 - k))

    with jax.numpy_dtype_promotion("strict"):
        found = jax.jit(jax.value_and_grad(value))(0.5)
    assert found == close(jax.value_and_grad(exact)(0.5))


@slow
@pytest.mark.parametrize("transform", [lambda f: f, eqx.filter_jit])
def test_strict_promotion_in_every_function(transform):
    data = jo.read_data({"ID": [1, 1, 2, 2], "TIME": [0, 1, 0, 2], "AMT": [1, 0, 2, 0], "DV": [None, 1.0, None, 0.5]})

    def everything(model, data):
        population = jo.vary(model, k=0.1)
        return (
            jax.grad(jo.nll)(population, data, subjects=jnp.array([1]), **FAST),
            jo.hvp(model, data, model, **FAST),
            jo.fisher(model, data, **FAST).matrix,
            jo.predict(population, data, **FAST),
            jo.simulate(population, data, 0, **FAST).dv[1::2],
            jo.sensitivities(model, jnp.array([-1.0]), **FAST).ys,
            jo.steady_state(Field(lambda t, y: 1 - model.k * y)),
        )

    with jax.numpy_dtype_promotion("strict"):
        found = transform(everything)(Decay(), data)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(everything(Decay(), data)), strict=True):
        assert a == close(b)


@slow
def test_strict_promotion_in_fits():
    with jax.numpy_dtype_promotion("strict"):
        results = jo.fit(Decay(), DATA, progress=False), jo.estimate(Decay(), DATA, covariance="hessian")
        assert results[0].residuals().PRED.to_numpy() == close(VALUES, 1e-3)
    assert [result.model.k for result in results] == close([2 * np.log(3)] * 2, 1e-3)
