"""jaxode's own stepping loop. Forward-mode differentiation through it is the `tangent` method."""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.status import Status, code, flag
from .._core.trees import frozen, select
from .field import Field, Probed, Vector, generic, probe_change
from .options import Options


class Pace(NamedTuple):
    """What step control carries from one interval to the next. None of it has a derivative."""

    dt: Array  # zero until the first step
    probe: Vector
    accepted: Array
    rejected: Array
    status: Array

    @classmethod
    def start(cls, probe: Vector) -> "Pace":
        zero = jnp.zeros((), jnp.int32)
        return cls(jnp.zeros(()), probe, zero, zero, code(Status.SUCCESS))


class _Progress(NamedTuple):
    s: Array  # the fraction of the interval that is done
    y: Vector
    pace: Pace


class _ProbedTerm(diffrax.AbstractTerm):
    """The state's equation and the probe's. The latter's step must not inherit the derivatives of the times."""

    field: Field

    def vf(self, t: Any, y: Probed, args: Any) -> Probed:
        return Probed(self.field(t, y.state), probe_change(self.field, t, y))

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: Probed, control: Any) -> Probed:
        return Probed(vf.state * control, vf.probe * frozen(control))


def advance(
    field: Field, t0: Array, t1: Array, y: Vector, pace: Pace, options: Options, skip: Array
) -> tuple[Array, Vector, Pace]:
    """Integrate from `t0` to `t1`, unless told to `skip`. Returns the time reached, the state there, and the pace.

    Steps are fixed fractions of the interval, so derivatives by `t0` and `t1` are ordinary ones, even if they are equal.
    """
    length = frozen(t1 - t0)
    term = _ProbedTerm(field)
    exponent = -1 / options.solver.error_order(term)  # pyright: ignore[reportOptionalOperand]

    def attempt(progress: _Progress) -> _Progress:
        s, y, pace = progress
        last = 1.05 * pace.dt >= (1 - s) * length
        s1 = jnp.where(last, 1.0, s + pace.dt / length)
        before = Probed(y, pace.probe)
        after, error, *_ = options.solver.step(term, t0 + s * (t1 - t0), t0 + s1 * (t1 - t0), before, None, None, True)
        scale = options.atol + options.rtol * frozen(jnp.maximum(jnp.abs(y), jnp.abs(after.state)))
        probe_scale = scale + options.rtol * jnp.abs(after.probe)
        squared = jnp.mean(jnp.maximum((frozen(error.state) / scale) ** 2, (error.probe / probe_scale) ** 2))
        finite = jnp.isfinite(squared)
        accept = squared <= 1
        taken = (s1 - s) * length
        dt = taken * jnp.where(finite, jnp.clip(0.9 * squared ** (exponent / 2), 0.1, 10.0), 0.1)
        dt = jnp.where(accept & last, jnp.maximum(dt, pace.dt), dt)
        # The nudge keeps the probe from coming to rest too, where an unstable step would again go unseen.
        probe = jnp.where(jnp.abs(after.probe) < 1e100, after.probe, 0.0) + 0.01 * scale * generic(y.shape)
        s, y, probe = select(accept, (s1, after.state, probe), (s, y, pace.probe))
        collapsed = ~accept & (dt <= 4 * jnp.finfo(dt.dtype).eps * jnp.maximum(jnp.abs(frozen(t0)) + s * length, 1e-30))
        status = flag(pace.status, collapsed, jnp.where(finite, code(Status.STEP_COLLAPSED), code(Status.NOT_FINITE)))
        return _Progress(s, y, Pace(dt, probe, pace.accepted + accept, pace.rejected + ~accept, status))

    def unfinished(progress: _Progress) -> Array:
        s, _, pace = progress
        return (s < 1) & (pace.status == 0) & (pace.accepted + pace.rejected < options.max_steps)

    pace = pace._replace(dt=jnp.where(pace.dt > 0, pace.dt, 0.1 * length))
    s, y, pace = lax.while_loop(unfinished, attempt, _Progress(jnp.where(skip, 1.0, 0.0), y, pace))
    pace = pace._replace(status=flag(pace.status, s < 1, Status.MAX_STEPS))
    return jnp.where(skip, t0, jnp.where(s < 1, t0 + s * (t1 - t0), t1)), y, pace
