"""SBML's delays, fast reactions and events, with their derivatives, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, long
from sbml_files import event, sbml_file
from test_delays import response

import jaxode as jo

TS = np.array([0.0, 0.4, 1.3, 2.6])


def check(model, values, exact, ts=TS, tolerance=1e-6, **options):
    """The sum of the outputs that `exact` gives, with unequal weights, and its gradient by the `values`."""
    values = jax.tree.map(float, values)

    def total(outputs):
        names = exact(values)
        return sum(jnp.sum(np.cos(i + np.arange(len(ts))) * outputs[name]) for i, name in enumerate(names))

    ours = jax.value_and_grad(lambda p: total(jo.solve(model.replace(p), ts, **options).outputs))(values)
    close(ours, jax.value_and_grad(lambda p: total(exact(p)))(values), tolerance)


def test_a_delay_in_a_rate_and_in_an_output(tmp_path):
    parts = {"values": {"x": 1, "tau": 1}, "rates": {"x": "-delay(x, tau)"}, "rules": {"seen": "delay(x, tau) + time"}}
    outputs = jo.solve(jo.read_sbml(sbml_file(tmp_path, **parts)), TS, solver="tsit5").outputs
    close([outputs["x"], outputs["seen"]], [response(TS + 1, 1), response(TS, 1) + TS], 1e-7)


@pytest.mark.conformance
@pytest.mark.parametrize("derivative", ["tangent", "tape"])
def test_derivatives_through_a_delay_and_an_event(derivative, tmp_path):
    """`late` is the time at which the delayed value passes `level`, on the straight piece of the solution."""
    events = [event("time > when", x="x + 2"), event("delay(x, tau) < level && late == 0", late="time")]
    values = {"x": 1.3, "tau": 0.9, "when": 1.55, "level": 0.8}
    parts = {"rates": {"x": "-delay(x, tau)"}, "rules": {"seen": "delay(delay(x, 0.2), 0.5 * tau)"}, "events": events}

    def exact(p):
        def x(t):
            return p["x"] * response(jnp.maximum(t, 0) + p["tau"], p["tau"]) + 2 * response(t - p["when"], p["tau"])

        late = p["tau"] + 1 - p["level"] / p["x"]
        return {"x": x(TS), "seen": x(TS - 0.2 - p["tau"] / 2), "late": late * (late < TS)}

    model = jo.read_sbml(sbml_file(tmp_path, values=values | {"late": 0}, **parts))
    check(model, values, exact, derivative=derivative, solver="tsit5")


@pytest.mark.conformance
@pytest.mark.parametrize("derivative", ["tangent", "tape"])
def test_delays_that_vanish(derivative, tmp_path):
    """At `tau = 0`, `x' = -k x(t - tau)` is `x' = -k x / (1 - k tau)` to first order, after a start `k tau` late."""
    rates = {"x": "-k * delay(x, tau)", "p": "k * delay(p, time / 2)"}
    model = jo.read_sbml(sbml_file(tmp_path, values={"x": 1, "p": 1, "k": 0.7, "tau": 0}, rates=rates))

    def exact(p):
        terms = [(p["k"] * TS) ** n / np.prod([(i + 1) * 2.0**i for i in range(n)]) for n in range(1, 12)]
        return {"x": jnp.exp(-p["k"] * TS / (1 - p["k"] * p["tau"])), "p": 1 + sum(terms)}

    check(model, {"k": 0.7, "tau": 0.0}, exact, derivative=derivative, solver="tsit5")


BINDING = {
    "species": {"A": 3, "B": 0, "C": 0},
    "values": {"on": 2, "off": 1, "k": 0.6},
    "reactions": ["A => B; on * A", "B => A; off * B", "B -> C; cell * k * B"],
    "size": 2,
}


def bound(p, total=None):
    """The fast pair keeps the fraction `on / (on + off)` of their total in B."""
    fraction = p["on"] / (p["on"] + p["off"])
    total = p["A"] * jnp.exp(-p["k"] * fraction * TS) if total is None else total
    return {"A": (1 - fraction) * total, "B": fraction * total}


def test_fast_reactions(tmp_path):
    path = sbml_file(tmp_path, **BINDING)
    outputs, exact = jo.solve(jo.read_sbml(path), TS).outputs, bound(BINDING["species"] | BINDING["values"])
    close([outputs["A"], outputs["B"], outputs["C"]], [*exact.values(), 3 - exact["A"] - exact["B"]], 1e-7)
    slow = jo.read_sbml(path, fast_reactions=False)
    assert slow.rhs(0.0, slow.initial()).tolist() == [-3, 3, 0]
    with pytest.warns(UserWarning, match="All reactions .* are marked as fast"):
        jo.read_sbml(sbml_file(tmp_path, **BINDING | {"reactions": BINDING["reactions"][:2]}))


@pytest.mark.conformance
@pytest.mark.parametrize("derivative", ["tangent", "tape"])
def test_derivatives_through_fast_reactions_and_an_event(derivative, tmp_path):
    def exact(p):
        rate = p["k"] * p["on"] / (p["on"] + p["off"])
        return bound(p, p["A"] * jnp.exp(-rate * TS) + (TS > 1) * jnp.exp(-rate * (TS - 1)))

    model = jo.read_sbml(sbml_file(tmp_path, **BINDING, events=[event("time > 1", A="A + 1")]))
    check(model, {"A": 3, "on": 2, "off": 1, "k": 0.6}, exact, derivative=derivative)


@pytest.mark.conformance
@pytest.mark.parametrize(
    ("species", "reactions", "ts", "exact"),
    [
        (
            {"A": 0, "B": 1},
            ["A + B => ; A * B", "-> A; 1"],
            TS,
            {"A": np.maximum(TS - 1, 0), "B": np.maximum(1 - TS, 0)},
        ),
        ({"A": 1, "B": 0}, ["2 A => B; A * A", "-> A; 1"], TS, {"A": 0 * TS, "B": (1 + TS) / 2}),
        ({"A": 3, "B": 3}, ["A => B; A * B", "-> B; 1"], TS, {"A": 0 * TS, "B": 6 + TS}),
        ({"A": 0, "B": 0}, ["A => B; A - 2 * B", "-> A; 1", "B -> ; B"], [np.inf], {"A": [2], "B": [1]}),
    ],
    ids=["the limiting reagent changes", "a double root", "two roots", "a steady flux"],
)
def test_fast_reactions_take_the_stable_equilibrium(species, reactions, ts, exact, tmp_path):
    outputs = jo.solve(jo.read_sbml(sbml_file(tmp_path, species=species, reactions=reactions)), ts).outputs
    close({name: outputs[name] for name in exact}, jax.tree.map(float, exact) if len(ts) == 1 else exact, 1e-7)


@pytest.mark.parametrize("derivative", ["tape", long("tangent")])
def test_a_long_cascade_and_ten_thousand_firings(derivative, tmp_path):
    """Two events pass a turn to and fro 200 times at one instant. A third fires at each multiple of `period`."""
    events = [
        event("time > 1 && turn == 0 && count < 200", turn=1, count="count + 1"),
        event("turn == 1", turn=0, x="x * gain"),
        event("time - last >= period", last="time", sum="sum + period * gain"),
    ]
    values = {"x": 1, "gain": 1.01, "period": 2.5e-4 * 0.99987}
    model = jo.read_sbml(
        sbml_file(tmp_path, values=values | {"turn": 0, "count": 0, "last": 0, "sum": 0}, events=events)
    )
    firings = np.floor(TS / values["period"])

    def exact(p):
        return {"x": p["x"] * p["gain"] ** (200 * (TS > 1)), "sum": firings * p["period"] * p["gain"]}

    assert firings[-1] > 10_000
    check(model, values, exact, tolerance=1e-9, derivative=derivative, solver="tsit5")


@pytest.mark.conformance
def test_an_endless_cascade_fails(tmp_path):
    events = [event("time > 1 && turn == 0", turn=1), event("turn == 1", turn=0)]
    with pytest.raises(jo.SolveError, match=r"t = 1.*trigger each other without end"):
        jo.solve(jo.read_sbml(sbml_file(tmp_path, values={"turn": 0}, events=events)), TS)


@pytest.mark.parametrize("seeds", [[0], long([0, 1, 2])], ids=len)
def test_events_of_equal_priority_come_in_a_random_order(seeds, tmp_path):
    """Each time, the first of three cancels the others. A fourth, of lower priority, never has its turn."""
    from scipy.stats import chisquare

    events = [
        event("time - last >= 1", priority=priority, persistent=False, last="time", winner=number)
        for number, priority in enumerate([1, 2, 2, 2])
    ]
    path, runs = sbml_file(tmp_path, values={"last": 0, "winner": 0}, events=events), set()
    for seed in seeds:
        solution = jo.solve(jo.read_sbml(path, seed=seed), np.arange(1.5, 1801), solver="tsit5")
        winners = np.asarray(solution.outputs["winner"]).astype(int) - 1
        assert winners.min() == 0 and chisquare(np.bincount(3 * winners[::2] + winners[1::2])).pvalue > 1e-3
        runs.add(tuple(winners))
    assert len(runs) == len(seeds)
