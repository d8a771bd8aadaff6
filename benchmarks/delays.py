"""The gradient of a delay model by more and more parameters, in reverse and in forward mode, at one tolerance."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxode as jo

from .harness import QUICK, compiled, error, fastest, report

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


def row(count):
    x = np.r_[8.0, np.full(count - 1, 0.1)]
    value, _ = compiled(lambda x: loss(x, "tape"), x)
    reverse, seconds = compiled(jax.grad(lambda x: loss(x, "tape")), x)
    forward, forward_seconds = compiled(jax.jacfwd(lambda x: loss(x, "tangent")), x)
    times = fastest({"value": lambda: value(x), "tape": lambda: reverse(x), "tangent": lambda: forward(x)})
    return {
        "parameters": count,
        **{f"{name}, ms": ms for name, ms in times.items()},
        "they differ by": error(reverse(x), forward(x)),
        "compile s: tape": seconds,
        "tangent": forward_seconds,
    }


if __name__ == "__main__":
    report(
        "delays", "Gradient of a Mackey-Glass model", [row(count) for count in ([2, 32] if QUICK else [2, 8, 32, 128])]
    )
