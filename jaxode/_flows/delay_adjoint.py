"""The discrete adjoint of a delay model's steps.

Step `k` reads the polynomials `q_j` of earlier steps, and writes its own: `(y1, q_k) = step(y0, p, q_j, ...)`. With the
cotangents `l1` of `y1` and `m_k` of `q_k`, which the later steps have summed by then,

    (l0, gradient, m_j) += (l1, m_k) . d step/d(y0, p, q_j).

That is the discrete form of the adjoint equation with an advanced argument. The times of breakpoints have cotangents
likewise, from the roots at which a delayed time passes them.

A cotangent of the whole ring would cost thousands of additions for each reading. So a pullback gives those of a window
of steps, and is repeated with the next window in the rare case that a step reads more.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._core.loops import repeat
from .._core.trees import accumulate, add, buffer, read, select, stop_gradient, write, zeros_like
from .delay_history import NEIGHBOURS, RING, WINDOW, DelayHistory, Perturbation, Polynomial, slot, step_coefficients
from .field import Interval, Vector, delays_of
from .options import Options
from .pullback import Adjoint
from .terms import IntervalTerm, take_step

_MARGIN = 16  # steps that the ring must hold before the earliest one that the start of a step reads


class PastCotangents(NamedTuple):
    """Rings like those of `DelayHistory`. An entry is zero again once the way back has used it."""

    steps: Polynomial
    breaks: Float[Array, " breaks"]

    @classmethod
    def zeros(cls, y: Vector) -> "PastCotangents":
        return cls(buffer(Polynomial.zero(y), RING), jnp.zeros(RING))

    def take_step(self, number: Array, active: Array) -> tuple[Polynomial, "PastCotangents"]:
        taken, steps = _take(self.steps, slot(number), active)
        return taken, self._replace(steps=steps)

    def take_break(self, number: Array, active: Array) -> tuple[Array, "PastCotangents"]:
        taken, breaks = _take(self.breaks, slot(number), active)
        return taken, self._replace(breaks=breaks)


def _take(ring: PyTree, index: Array, active: Array) -> tuple[PyTree, PyTree]:
    row = read(ring, index)
    return row, write(ring, index, select(active, zeros_like(row), row))


def holds_reads(history: DelayHistory, step: Array) -> Array:
    """Whether the ring of a replay holds this step and all that it reads. It does so for its last steps in any case."""
    assert history.last_step is not None
    first = history.last_step - RING + 1
    reaches = read(history.steps.earliest, slot(step)) >= read(history.steps.polynomial.start, slot(first + _MARGIN))
    return (first <= 0) | (step >= history.last_step - 2) | ((step >= first) & reaches)


class _Windows(NamedTuple):
    """For each delay, the window of the next pullback."""

    first: Array
    begun: Array  # whether a window has begun at or before the earliest step that it reads
    pending: Array
    by_inputs: PyTree
    by_y: Vector
    by_breaks: Array


class Reads(NamedTuple):
    """An interval with the past that it reads. `interval_of(inputs, history)` builds it."""

    interval_of: Callable[[PyTree, DelayHistory], Interval]
    inputs: PyTree
    history: DelayHistory

    def _perturbed(self, steps: Polynomial, breaks: Array, first: Array) -> DelayHistory:
        return self.history._replace(perturbation=Perturbation(steps, breaks, first))

    def _expected_steps(self, history: DelayHistory, fractions: Array, y: Vector) -> tuple[Array, Array]:
        """For each delay, about the first and the last step that are read between two fractions of the interval."""
        interval, y = stop_gradient((self.interval_of(self.inputs, history), y))
        field = interval.field

        def steps_at(s: Array) -> Array:
            t = interval.time(s)
            then = t - delays_of(field.model, field.layout, t, y)
            return jnp.stack([history.step_at(delay, time) for delay, time in enumerate(then)])

        steps = jax.vmap(steps_at)(fractions)
        return jnp.min(steps, axis=0) - NEIGHBOURS, jnp.max(steps, axis=0) + NEIGHBOURS

    def apply_vjp(
        self,
        function: Callable[[PyTree, Vector, DelayHistory], PyTree],
        y: Vector,
        fractions: Array,
        cotangent: PyTree,
        adjoint: Adjoint,
        past: PastCotangents,
        active: Array,
    ) -> tuple[Adjoint, PastCotangents]:
        """Like `pullback.apply_vjp`, for a `function` that reads the past between two `fractions` of the interval."""
        segment = self.history.segments.segment
        count = len(segment)
        no_steps, no_breaks = buffer(buffer(Polynomial.zero(y), WINDOW + 2), count), jnp.zeros((2, count))
        first, last = self._expected_steps(self._perturbed(no_steps, no_breaks, segment), fractions, y)

        def pull(now: _Windows, ring: Polynomial, _: Array) -> tuple[_Windows, Polynomial]:
            def perturbed(inputs: PyTree, y: Vector, steps: Polynomial, breaks: Array) -> PyTree:
                return function(inputs, y, self._perturbed(steps, breaks, now.first))

            by_inputs, by_y, by_steps, by_breaks = jax.vjp(perturbed, self.inputs, y, no_steps, no_breaks)[1](cotangent)
            earlier, later = (jnp.any(jnp.abs(by_steps.state[:, row]) > 0, axis=(1, 2)) for row in (0, -1))
            kept = now.pending & (now.begun | ~earlier)

            def add_row(index: Array, ring: Polynomial) -> Polynomial:
                delay, row = index // WINDOW, index % WINDOW
                change = read(read(by_steps, delay), row + 1)
                change = select(read(kept, delay), change, zeros_like(change))
                return accumulate(ring, slot(read(now.first, delay) + row), change)

            ring = lax.fori_loop(jnp.int32(0), jnp.int32(count * WINDOW), add_row, ring)
            pending = now.pending & (~kept | later | (now.first + WINDOW <= last))
            moved = now.first + jnp.where(kept, WINDOW, -WINDOW)
            return _Windows(moved, now.begun | kept, pending, by_inputs, by_y, by_breaks), ring

        begun = jnp.zeros(count, bool)
        start = _Windows(first, begun, begun | active, zeros_like(self.inputs), adjoint.y, no_breaks)
        end, steps = repeat(lambda now: jnp.any(now.pending), pull, start, past.steps)
        breaks = past.breaks
        for side in range(2):
            for delay in range(count):
                breaks = accumulate(breaks, slot(segment[delay] - 1 + side), end.by_breaks[side, delay])
        return adjoint._replace(y=end.by_y, inputs=add(adjoint.inputs, end.by_inputs)), PastCotangents(steps, breaks)


def reverse_steps(
    reads: Reads, first: Array, adjoint: Adjoint, past: PastCotangents, wanted: Array, options: Options
) -> tuple[Adjoint, PastCotangents, Array]:
    """Go back over an interval's steps down to `first`, or while the ring holds what they read. Also gives how far."""
    history = reads.history

    def remain(solver_index: int, state: tuple[Array, Adjoint]) -> Array:
        number = state[0] - 1
        own = read(history.steps.solver_index, slot(number)) >= solver_index
        return wanted & (number >= first) & own & holds_reads(history, number)

    def back(
        solver: diffrax.AbstractSolver, state: tuple[Array, Adjoint], past: PastCotangents, active: Array
    ) -> tuple[tuple[Array, Adjoint], PastCotangents]:
        number, adjoint = state[0] - 1, state[1]
        taped = read(history.steps, slot(number))
        s0, s1 = stop_gradient(taped.fractions)

        def step(inputs: PyTree, y: Vector, history: DelayHistory) -> tuple[Vector, Polynomial]:
            interval = reads.interval_of(inputs, history)
            term = IntervalTerm.of(interval, solver)
            taken = take_step(solver, term, s0, s1, y)
            ends = interval.time(s0), term.contr(s0, s1)
            return taken.y, step_coefficients(*ends, taken.interpolant, y, interval.slope(s0, y))[0]

        by_polynomial, past = past.take_step(number, active)
        then = reads._replace(history=history._replace(taken=number))
        y, cotangent = taped.polynomial.state[0], (adjoint.y, by_polynomial)
        adjoint, past = then.apply_vjp(step, y, taped.fractions, cotangent, adjoint, past, active)
        return (number, adjoint), past

    state = history.taken, adjoint
    for solver_index, solver in reversed(list(enumerate(options.solvers))):
        state, past = repeat(functools.partial(remain, solver_index), functools.partial(back, solver), state, past)
    return state[1], past, state[0]
