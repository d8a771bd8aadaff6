"""The gradient of a delay model by more and more parameters, in reverse and in forward mode, at one tolerance."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxode as jo

from .harness import QUICK, error, fastest, report

TS = np.linspace(5, 300, 60)
MOST = 128


class MackeyGlass(jo.DelayModel):
    """Its production is scaled by a function of the delayed state, with `MOST` weights."""

    tau: jax.Array
    weights: jax.Array

    def history(self, t):
        return 0.9

    def delays(self, t, y):
        return (self.tau,)

    def rhs(self, t, y, past):
        scale = 1 + jnp.mean(self.weights / (1 + np.linspace(0, 2, MOST) * past[0] ** 2))
        return 0.2 * scale * past[0] / (1 + past[0] ** 10) - 0.1 * y


def loss(x, derivative):
    """`x` has the delay and the first weights."""
    weights = jnp.pad(x[1:], (0, MOST + 1 - len(x)))
    return jnp.sum(jo.solve(MackeyGlass(x[0], weights), TS, derivative=derivative, solver="tsit5").ys ** 2)


def timed(function, x):
    """Its result, the ms of a call, and the seconds of its first call beyond that."""
    jax.clear_caches()
    began, program = time.perf_counter(), jax.jit(function)
    result = np.asarray(program(x))
    first = time.perf_counter() - began
    ms = fastest({"call": lambda: program(x)})["call"]
    return result, ms, first - ms / 1e3


def row(count):
    x = np.r_[8.0, np.full(count - 1, 0.1)]
    reverse, reverse_ms, reverse_seconds = timed(jax.grad(lambda x: loss(x, "tape")), x)
    forward, forward_ms, forward_seconds = timed(jax.jacfwd(lambda x: loss(x, "tangent")), x)
    return {
        "parameters": count,
        "tape, ms": reverse_ms,
        "tangent, ms": forward_ms,
        "they differ by": error(reverse, forward),
        "compile s: tape": reverse_seconds,
        "tangent": forward_seconds,
    }


if __name__ == "__main__":
    report("delays", "Gradient of a Mackey-Glass model", [row(count) for count in ([2, 32] if QUICK else [2, 16, 128])])
