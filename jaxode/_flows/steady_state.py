"""An interval of infinite length runs to the steady state.

The equation `rhs = 0` alone does not fix the state where the Jacobian is singular: totals may be conserved, or the end
may depend on the path, as when two irreversible reactions compete. So derivatives are carried along the path, and a
last implicit Euler step of great length applies the implicit function theorem to all that decays.

The test for a steady state has no unit of time. The state must keep still while the elapsed time `t` grows tenfold. A
process that has hardly begun passes that too, so in each state the rate `f` must also be mere rounding, or `|f| t` must
be small and falling: it rises for as long as `t` is short beside the time scale of some process.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.autodiff import implicit
from .._core.loops import any_in_batch
from .._core.trees import select
from .._solvers import dense
from .._solvers.linear import times
from .field import Interval, Probed, Vector, fastest_rate, generic_direction, probe_change
from .options import Options
from .roots import condition_count, conditions
from .tolerance import Sizes, tolerance, typical_size

# The probe grows for ever if a parameter at zero would break a conservation law. It is given this many times the
# fastest time scale, over which rounding moves a conserved total by 1e-7, or 1,000 times as long as the state needed.
_LONGEST_FOR_PROBE = 1e9


def infinite_length() -> float:
    """The length that stands for infinity. In double precision its cube is still a number, and in single its square."""
    if jnp.finfo(jnp.result_type(float)).bits == 64:
        return float(jnp.finfo(jnp.result_type(float)).max) ** 0.3
    return 1e16


class SteadyStateTest(NamedTuple):
    wanted: Array
    time_scale: Array  # the fastest one at the start
    reference: Probed  # where each last moved to
    since: Array  # when: for the state, and for the probe
    drift: Float[Array, "3 n"]  # `|f| t` of the state, the probe and the inputs; zero while the state still moves
    steady_since: Array  # when the state was first seen to be at rest; infinite until then

    @classmethod
    def start(
        cls, wanted: Array, interval: Interval, y: Probed, sizes: Sizes | None, options: Options
    ) -> "SteadyStateTest":
        def time_scale() -> Array:
            def rhs(y: Vector) -> Vector:
                return interval.rhs(0.0, y, flat=True)

            scale = typical_size(options, sizes, y.state)
            rate = fastest_rate(rhs, y.state, scale)
            rate = jnp.where(rate > 0, rate, jnp.max(jnp.abs(rhs(y.state)) / scale))
            return jnp.where(rate > 0, 1 / rate, 1.0)  # if nothing moves, any step will do

        fastest = lax.cond(any_in_batch(wanted), time_scale, lambda: jnp.ones(()))
        return cls(wanted, fastest, y, jnp.zeros(2), jnp.zeros((3, len(y.state))), jnp.full((), jnp.inf))

    def _rates_are_small(self, interval: Interval, s: Array, y: Probed, scales: Probed) -> tuple[Array, Array]:
        """Whether the rates allow the state and the probe to rest, and their drift."""
        now_and_ever = jnp.stack([s, jnp.ones(())])
        rate, final_rate = jax.vmap(lambda s: interval.rhs(s, y.state))(now_and_ever)
        probe_rate = probe_change(lambda interval, y: interval.rhs(s, y, flat=True), interval, y)
        rates = jnp.abs(jnp.stack([rate, probe_rate, jnp.nan_to_num(final_rate - rate, posinf=0.0, neginf=0.0)]))
        # The effects of these changes may happen to cancel, so each step tries others.
        signs = jnp.sin(1e3 * generic_direction(rate.shape) * jnp.log(s))
        digits = 1e3 * jnp.finfo(rate.dtype).eps * jnp.abs(jnp.stack([*y, y.state])) * signs[None]
        rounding = jax.vmap(lambda v: jax.jvp(lambda y: interval.rhs(s, y, flat=True), (y.state,), (v,))[1])(digits)
        drift = rates * s * interval.length
        # The last row is the change that the time alone will bring. It may fade as slowly as 1 / t.
        limits = jnp.concatenate([jnp.minimum(self.drift[:2], jnp.stack(scales)), 1.001 * self.drift[2:]])
        state, probe, inputs = jnp.all((rates <= jnp.abs(rounding)) | (drift <= limits), axis=1)
        if condition_count(interval.field):  # nor may the time alone bring a root

            def conditions_at(s: Array) -> Array:
                return conditions(interval.field, interval.model_time(interval.time(s)), y.state)

            now, ever = jax.vmap(conditions_at)(now_and_ever)
            inputs &= ~jnp.any(jnp.sign(now) * jnp.sign(ever) < 0)
        return jnp.stack([state & inputs, probe]), drift

    def after(
        self, interval: Interval, s: Array, y: Probed, sizes: Sizes | None, options: Options
    ) -> tuple["SteadyStateTest", Array]:
        """What a step to the fraction `s` adds, and whether the interval may end."""
        elapsed = s * interval.length
        scale = 10 * tolerance(options, sizes, y.state, self.reference.state)
        scales = Probed(scale, 100 * (scale + options.rtol * jnp.abs(y.probe)))
        moved = jnp.stack([jnp.any(jnp.abs(a - b) > c) for a, b, c in zip(y, self.reference, scales, strict=True)])
        reference = Probed(*map(select, moved, y, self.reference))
        since = jnp.where(moved, elapsed, self.since)
        still = elapsed >= 10 * since
        unknown = jnp.zeros(2, bool), jnp.zeros_like(self.drift)
        asked = self.wanted & still[0]
        small_rates, drift = select(
            asked,
            lax.cond(any_in_batch(asked), lambda: self._rates_are_small(interval, s, y, scales), lambda: unknown),
            unknown,
        )
        steady = still & small_rates
        steady_since = jnp.where(
            still[0], jnp.minimum(self.steady_since, jnp.where(small_rates[0], elapsed, jnp.inf)), jnp.inf
        )
        longest = jnp.maximum(1e3 * steady_since, _LONGEST_FOR_PROBE * self.time_scale)
        ended = steady[0] & (steady[1] | (elapsed > longest))
        return SteadyStateTest(self.wanted, self.time_scale, reference, since, drift, steady_since), ended


def with_steady_state_derivatives(interval: Interval, reach: Array, y: Vector, length: Array) -> Vector:
    """`y`, with the derivatives of an implicit Euler step of the given length from it."""

    def residual(z: Vector, pair: tuple[Interval, Vector, Array, Array]) -> Vector:
        interval, y, reach, length = pair
        mass, change = interval.field.mass, interval.rhs(reach, z)
        matrix, algebraic = None, 0.0
        if mass is not None:
            matrix, algebraic = mass.matrix, times(mass.algebraic, change)
        return times(matrix, z - y) - length * change - algebraic

    return implicit(residual, y, (interval, y, reach, length), dense.solve)
