"""Solves side by side, on whatever device JAX finds: `batching="vmap"` against diffrax under `vmap`.

On a CPU this measures the program that an accelerator would run, and not an accelerator.
"""

import sys
from unittest import mock

import diffrax
import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np

import jaxode as jo
from jaxode import models
from jaxode._lockstep import run
from jaxode._solvers import sparse
from jaxode._timeline import ivp_setup

from . import batches, sizes
from .harness import Contender, compiled, fastest, race, report

DEVICE = jax.devices()[0].device_kind
SIDE_BY_SIDE = {"batching": "vmap", "throw": False}


def turns_and_steps(study, rtol):
    """The turns of the flat loop, and the attempted steps of the subject that needs most."""
    turns, turn = [], run._Loop.turn

    def counted(loop, *arguments):
        if len(loop.blocks) > 3:  # or it is a plain loop within a step
            jax.debug.callback(lambda: turns.append(1))
        return turn(loop, *arguments)

    def steps(shift, starts):
        doses = [jo.Dose("central", starts, 10 * batches.RATE, duration=10.0)] if study.own else []
        model = study.model(jnp.exp(batches.POINT + shift))
        stats = jo.solve(model, batches.TS, events=doses, rtol=rtol, atol=rtol, **SIDE_BY_SIDE).stats
        return stats["num_steps"]

    jax.clear_caches()
    with mock.patch.object(run._Loop, "turn", counted):
        most = int(jax.jit(jax.vmap(steps))(batches.SHIFTS, study.starts).max())
    jax.effects_barrier()
    return {"turns": len(turns), "most steps": most, "ratio": len(turns) / most}


def subjects():
    rows, turns = [], []
    for dosing, study in [("the same", batches.Study()), ("each its own", batches.Study(own=True))]:
        raced = study.races(["vmap"], **SIDE_BY_SIDE)
        rows += [{"dosing times": dosing, **row} for row in raced]
        turns.append({"dosing times": dosing, **turns_and_steps(study, raced[0]["rtol"])})
    report("accelerator_subjects", f"Derivatives for {batches.SUBJECTS:,} subjects, error 1e-6, on {DEVICE}", rows)
    report("accelerator_turns", "Turns of the flat loop", turns)


def focei():
    population, data = sizes.study(batches.SUBJECTS)
    calls, seconds = {}, {}
    for batching in ("map", "vmap"):
        function = jax.value_and_grad(lambda x, by=batching: jo.nll(x, data, batching=by, throw=False, solver="tsit5"))
        program, seconds[batching] = compiled(function, population)
        calls[batching] = lambda program=program: program(population)[0]
    np.testing.assert_allclose(calls["vmap"](), calls["map"](), rtol=1e-7)
    times = fastest(calls)
    rows = [
        {"batching": by, "ms": ms, "ratio": ms / times["map"], "compile s": seconds[by]} for by, ms in times.items()
    ]
    report("accelerator_focei", f"FOCEI objective and gradient of {batches.SUBJECTS:,} subjects, on {DEVICE}", rows)


class Neural(jo.Model):
    net: eqx.nn.MLP
    y0: jax.Array

    def initial(self):
        return self.y0

    def rhs(self, t, y):
        return self.net(y) - 0.1 * y


def neural(states=16, members=256):
    ts, starts = np.linspace(0, 10, 11), np.random.default_rng(0).normal(size=(members, states))
    weights, rest = eqx.partition(eqx.nn.MLP(states, states, 32, 2, jnp.tanh, key=jax.random.key(0)), eqx.is_array)
    point, unravel = jax.flatten_util.ravel_pytree(weights)

    def by_jaxode(net, y0, rtol):
        return jo.solve(Neural(net, y0), ts, rtol=rtol, atol=rtol, solver="tsit5", **SIDE_BY_SIDE).ys

    def by_diffrax(net, y0, rtol):
        term = diffrax.ODETerm(lambda t, y, _: net(y) - 0.1 * y)
        options = {"saveat": diffrax.SaveAt(ts=ts), "stepsize_controller": diffrax.PIDController(rtol, rtol)}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 10.0, None, y0, throw=False, **options).ys

    def gradient(solve):
        def loss(x, rtol):
            return jnp.sum(jax.vmap(lambda y0: solve(eqx.combine(unravel(x), rest), y0, rtol))(starts) ** 2)

        return jax.grad(loss)

    functions = {"jaxode": gradient(by_jaxode), "diffrax": gradient(by_diffrax)}
    truth = jax.jit(functions["diffrax"])(point, 1e-12)
    rows = race({by: Contender.jitted(function, point) for by, function in functions.items()}, truth, 1e-5, 0.1)
    for row, function in zip(rows, functions.values(), strict=True):
        row["MB"] = jax.jit(function).lower(point, 1e-6).compile().memory_analysis().temp_size_in_bytes / 2**20
    report("accelerator_neural", f"A neural gradient over {members} starts, error 1e-5, on {DEVICE}", rows)


def linear_algebra():
    """The turns of the loops that factorise the Brusselator's matrix and solve with it."""
    with mock.patch.object(ivp_setup, "in_rounds", wraps=sparse.in_rounds) as spy:
        jax.eval_shape(lambda: jo.solve(models.Brusselator(16), [1.0], solver="rodas5p", **SIDE_BY_SIDE).ys)
    pattern = sparse.in_rounds(*spy.call_args.args)
    scalar = len(pattern.updates), len(pattern.rows) - pattern.size
    rows = [
        {"of": name, "one by one": count, "in rounds": len(rounds), "width": rounds.shape[1]}
        for name, count, rounds in zip(["factorisation", "solve"], scalar, pattern.rounds, strict=True)
    ]
    report("accelerator_sparse", "Turns of the sparse LU at 512 states", rows)


PARTS = {part.__name__: part for part in (subjects, focei, neural, linear_algebra)}

if __name__ == "__main__":
    for name in [name for name in PARTS if name in sys.argv] or PARTS:
        PARTS[name]()
