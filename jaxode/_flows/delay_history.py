"""What a delay model remembers: its recent steps, and the times at which its solution is not smooth.

Those breakpoints cut the history into segments. Each delay reads from one segment for a whole interval, and the
interval ends, as at a trigger, when the delayed time passes a breakpoint. That makes a new one, one order smoother.
"""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._core.autodiff import contract
from .._core.trees import add, buffer, read, stop_gradient, write, zeros_like
from .._solvers.rosenbrock import Rodas5P

RING = 4096  # how many steps are kept, and how many breakpoints; a power of two
SMOOTH = 4  # the order from which a break is left to step control
NEIGHBOURS = 3  # the steps on either side that may stand in for a short one
WINDOW = 12  # the past steps whose cotangents one pullback gives, for each delay
NEGLIGIBLE = 1e-7  # of the solve's span of time

# Each step is kept as the polynomial of degree 5 through its interpolant at the Chebyshev-Lobatto points of [0, 1].
# `_FIT` gives the coefficients of x to x^5 from the changes since the first point.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
_FIT = np.linalg.inv(np.vander(_NODES[1:], 6, increasing=True)[:, 1:])


def slot(number: Array) -> Array:
    """The place in a ring of the step or the breakpoint with this number."""
    return number & (RING - 1)


class Polynomial(NamedTuple):
    """The state over one step, by its coefficients in the fraction of the step's length."""

    start: Array
    length: Array
    state: Float[Array, "6 n"]

    @classmethod
    def zero(cls, y: Array) -> "Polynomial":
        return cls(jnp.zeros(()), jnp.zeros(()), jnp.zeros((len(_NODES), len(y))))

    def at(self, t: Array) -> Array:
        x = (t - self.start) / jnp.where(self.length == 0, 1.0, self.length)
        x = x - stop_gradient(x - jnp.clip(x, -1.0, 2.0))  # extrapolate by one step at most
        value = self.state[-1]
        for coefficient in self.state[-2::-1]:
            value = value * x + coefficient
        return value


class Steps(NamedTuple):
    """A ring of steps. The last three fields serve reverse mode."""

    polynomial: Polynomial
    probe: Float[Array, "steps 6 n"]
    fractions: Float[Array, "steps 2"]  # of its interval, at which it begins and ends
    solver_index: Int[Array, " steps"]
    earliest: Float[Array, " steps"]  # the earliest time that its start reads


class Breakpoints(NamedTuple):
    """A ring too."""

    time: Float[Array, " breaks"]
    order: Int[Array, " breaks"]  # of the lowest derivative that jumps
    step: Int[Array, " breaks"]  # the first after it


class Segments(NamedTuple):
    breaks: Array  # how many there have been
    segment: Int[Array, " delays"]  # how many of them each delayed time has passed
    delays: Float[Array, " delays"]  # at the latest end of an interval


class Perturbation(NamedTuple):
    """Zeros that are added to what is read from the rings, and whose cotangents are those of the past.

    For each delay, `steps` has a row for all steps before `first`, for each of the next `WINDOW`, and for all later.
    """

    steps: Polynomial
    breaks: Float[Array, "2 delays"]  # of the times at which each segment begins and ends
    first: Int[Array, " delays"]


def _last_not_after(t: Array, times: Array, first: Array, end: Array) -> Array:
    """The last number from `first` and below `end` whose entry in the ring `times` is not after `t`; else `first`."""
    t, times = stop_gradient((t, times))

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) >> 1
        later = read(times, slot(middle)) <= t
        return jnp.where(later, middle, ends[0]), jnp.where(later, ends[1], middle)

    return lax.fori_loop(0, RING.bit_length(), bisect, (first, jnp.maximum(end, first)))[0]


class DelayHistory(NamedTuple):
    steps: Steps
    breaks: Breakpoints
    segments: Segments
    taken: Array  # how many steps there have been
    negligible: Array  # a delay up to this reads no step, in a model whose delays may vanish
    last_step: Array | None = None  # in reverse mode, how many steps the rings are filled with, or are to be
    perturbation: Perturbation | None = None

    @classmethod
    def empty(cls, t0: Array, y: Array, delays: Array, span: Array) -> "DelayHistory":
        """The start `t0` is the first breakpoint, and every delay reads from the model's `history` before it."""
        zero = jnp.zeros((), jnp.int32)
        polynomial = Polynomial.zero(y).state
        steps = buffer(Steps(Polynomial(t0, t0, polynomial), polynomial, jnp.zeros(2), zero, jnp.zeros(())), RING)
        start = Breakpoints(t0, zero, zero)
        breaks = write(buffer(start, RING), 0, start)
        segments = Segments(zero + 1, jnp.zeros(len(delays), jnp.int32), stop_gradient(delays))
        return cls(steps, breaks, segments, zero, NEGLIGIBLE * span)

    @property
    def oldest(self) -> Array:
        """The number of the first step that the ring still holds."""
        return (self.taken if self.perturbation is None or self.last_step is None else self.last_step) - RING + 1

    def segment_ends(self) -> Float[Array, "2 delays"]:
        """The times of the breakpoints before and after each delayed time."""
        numbers = slot(jnp.stack([self.segments.segment - 1, self.segments.segment]))
        times = jax.vmap(jax.vmap(lambda number: read(self.breaks.time, number)))(numbers)
        return times if self.perturbation is None else times + self.perturbation.breaks

    def _steps_of(self, delay: ArrayLike) -> tuple[Array, Array]:
        """The first step of the delay's segment, and the first after it."""
        segment = read(self.segments.segment, delay)
        first = jnp.maximum(read(self.breaks.step, slot(segment - 1)), self.oldest)
        return first, jnp.where(segment < self.segments.breaks, read(self.breaks.step, slot(segment)), self.taken)

    def step_at(self, delay: ArrayLike, t: Array) -> Array:
        """The number of the step of the delay's segment that holds `t`."""
        return _last_not_after(t, self.steps.polynomial.start, *self._steps_of(delay))

    def state_at(self, delay: ArrayLike, t: Array) -> Array:
        """From the steps of the delay's segment, which must not be the history."""
        (first, end), holder = self._steps_of(delay), self.step_at(delay, t)
        # A step that a stop has cut very short has no usable second derivative. A long neighbour reaches over it.
        offsets = jnp.arange(-NEIGHBOURS, NEIGHBOURS + 1, dtype=holder.dtype)
        near = jnp.clip(holder + offsets, first, jnp.maximum(end - 1, first))
        starts, lengths = jax.vmap(lambda number: read(stop_gradient(self.steps.polynomial[:2]), slot(number)))(near)
        reaches = jnp.abs(stop_gradient(t) - starts - lengths / 2) <= 0.51 * lengths
        best = jnp.where(jnp.any(reaches), read(near, jnp.argmax(jnp.where(reaches, lengths, -1.0))), holder)
        polynomial = read(self.steps.polynomial, slot(best))
        if self.perturbation is not None:
            row = jnp.clip(best - read(self.perturbation.first, delay) + 1, 0, WINDOW + 1)
            polynomial = add(polynomial, read(read(self.perturbation.steps, delay), row))
        return polynomial.at(t)

    def has_lost(self, times: Array) -> Array:
        """Whether a ring has dropped what one of these delayed times needs."""
        oldest = read(self.steps.polynomial.start, slot(self.taken + 1))
        lost_step = (self.taken >= RING) & jnp.any(times < oldest)
        lost_break = self.segments.breaks - jnp.min(self.segments.segment) >= RING - 2
        return lost_step | lost_break

    def with_segments(self, **changes: Array) -> "DelayHistory":
        return self._replace(segments=self.segments._replace(**changes))

    def following(self, t: Array, delays: Array) -> "DelayHistory":
        """A delay that an event or a covariate has changed at `t` may have jumped into another segment."""
        t, delays = stop_gradient((t, delays))
        count, segment, before = self.segments
        first = jnp.maximum(count - RING + 1, 0)
        # A time that misses a breakpoint by rounding alone has reached it.
        then = t - delays + 4 * jnp.finfo(t.dtype).eps * jnp.abs(t)
        passed = jax.vmap(lambda then: _last_not_after(then, self.breaks.time, first, count))(then) + 1
        passed = jnp.where(then < read(self.breaks.time, slot(first)), 0, passed)
        jumped = jnp.abs(delays - before) > 1e-6 * jnp.abs(before) + self.negligible
        return self.with_segments(segment=jnp.where(jumped, passed, segment), delays=delays)


def step_coefficients(
    start: Array, length: Array, interpolant: diffrax.AbstractLocalInterpolation, y: PyTree, slope: Array
) -> tuple[Polynomial, list[Array]]:
    """One step's polynomial of the state, which is the first leaf of `y`, and the coefficients of any other leaves.

    A step too short to fit a polynomial to is a straight line, with its `slope` in units of time.
    """
    # The change of a slow state over a very short step would be lost in the rounding of the state itself.
    by_increments = isinstance(interpolant, (Rodas5P.interpolation_cls, diffrax.Tsit5.interpolation_cls))  # pyright: ignore
    origin, shortest = y, 1e-7
    if by_increments:
        origin, shortest = zeros_like(y), 1e-11
        interpolant = eqx.tree_at(lambda each: each.y0, interpolant, origin)
    interpolant = eqx.tree_at(lambda each: (each.t0, each.t1), interpolant, (jnp.zeros(()), jnp.ones(())))
    too_short = stop_gradient(length <= shortest * jnp.abs(start))
    samples = jax.vmap(lambda x: interpolant.evaluate(x))(jnp.asarray(_NODES[1:]))
    changes = jax.tree.map(lambda rows, first: rows - first[None], samples, origin)

    def fitted(first: Array, changes: Array) -> Array:
        return jnp.concatenate([first[None], jax.vmap(contract, (0, None))(jnp.asarray(_FIT), changes)])

    state, *others = jax.tree.leaves(jax.tree.map(fitted, y, changes))
    line = jnp.pad(jnp.stack([state[0], slope]), ((0, len(_NODES) - 2), (0, 0)))
    return Polynomial(start, jnp.where(too_short, 0.0, length), jnp.where(too_short, line, state)), others


def with_break(
    delay_history: DelayHistory, t: Array, order: Array, up: Array, down: Array, propagates: bool
) -> DelayHistory:
    """After an interval with a jump of this `order` at its end. `up` and `down` mark delays that passed a break.

    That makes a new one only if it `propagates`: if the right-hand side reads the past.
    """
    count, segment, _ = delay_history.segments
    passed = jax.vmap(lambda number: read(delay_history.breaks.order, slot(number)))(segment - down)
    order = jnp.minimum(order, jnp.min(jnp.where((up | down) & propagates, passed + 1, SMOOTH)))
    breaks = write(delay_history.breaks, slot(count), Breakpoints(t, order, delay_history.taken))
    return delay_history._replace(breaks=breaks).with_segments(
        breaks=count + (order < SMOOTH), segment=segment + up - down
    )
