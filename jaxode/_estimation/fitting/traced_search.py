"""The BFGS search of `search.py` as a state machine, in which one `turn` is one evaluation of the objective.

Whatever a search is doing, it evaluates at one place in one loop. So the objective is compiled once, and searches
under `vmap` never wait for each other's line searches. The phases that evaluate follow each other like this:

    START -> LINE_SEARCH -> ... -> ESCAPE -> ... -> COLD -> DIFFERENCES -> ... -> DONE
                 ^   |               |               |
                 +---+---------------+---------------+     after a step, a lower point, or other modes

`MODE_CHECK` comes between iterations, where a subject may have several modes. The formulas are those of the host's
search. Only its bundle method for kinks is missing: a search that would need it ends with `Status.STALLED`.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.status import Status, code
from ..._core.trees import depending_on, is_traced, select
from ..optimisers import quasi_newton, saturation
from ..optimisers.descent import Point, score_curvature
from .covariance import difference_steps
from .kinks import kink_test_move
from .objective import MOST_STIFF_POINTS
from .search import MODE_CHECK_INTERVAL, MOST_RESTARTS
from .traced_objective import TracedObjective
from .warm_start import has_other_mode

T = TypeVar("T")


class Phase(enum.IntEnum):
    """What the next evaluation is for."""

    START = 0
    LINE_SEARCH = 1
    MODE_CHECK = 2  # the same point, with the modes searched from all starts
    ESCAPE = 3  # along a saturated coordinate
    COLD = 4  # the end point, with the modes that `nll` finds
    DIFFERENCES = 5  # of the gradient, for the Hessian
    DONE = 6
    # These need no evaluation, and are left within the turn that reaches them.
    NEXT_ITERATION = 7
    NEXT_COORDINATE = 8
    ENDED = 9


class Differences(NamedTuple):
    """Central differences: a row for each coordinate, and a last one that tests for a kink."""

    ends: Int[Array, ""]  # how many have been evaluated, two for each row
    moves: Float[Array, "rows coordinates"]
    changes: Float[Array, "rows coordinates"]  # of the gradient


class SearchState(NamedTuple):
    phase: Int[Array, ""]
    status: Int[Array, ""]  # that of the search if it ended now, and so `MAX_ITERATIONS` while it goes on
    x: Float[Array, " coordinates"]  # of the next evaluation
    point: Point  # the iterate
    candidate: Point  # the best trial of a line search or an escape; in the end, the iterate with the modes of `nll`
    reference: Point  # the lowest of all, from whose modes the next are searched
    iteration: quasi_newton.Iteration  # between iterations, with the curvature for the next
    line_search: quasi_newton.LineSearch
    escape: saturation.CoordinateSearch
    unsearched: Bool[Array, " coordinates"]  # the flat coordinates that the escape has yet to try
    ambiguous: Bool[Array, " subjects"]  # those that were seen to have more than one mode
    attempts: Int[Array, ""]  # iterations that were begun
    iterations: Int[Array, ""]  # those that moved
    restarts: Int[Array, ""]
    stiff_points: Int[Array, ""]
    differences: Differences | None

    @property
    def final(self) -> Point:
        """Of a search that is done, the point whose value and modes are reported."""
        return select(jnp.isfinite(self.candidate.value), self.candidate, self.point)


def _as_arrays(state: T) -> T:
    """With one type for all integers and one for all floats, as the state of a loop needs."""
    types = {"b": bool, "i": jnp.int32, "f": float}
    return jax.tree.map(lambda x: jnp.asarray(x, types[jnp.result_type(x).kind]), state)


def _enter(state: SearchState, phase: Phase) -> SearchState:
    return state._replace(phase=jnp.int32(phase.value))


def _with_iteration(state: SearchState, **changes: object) -> SearchState:
    return state._replace(iteration=state.iteration._replace(**changes))


def _moved_to(state: SearchState, point: Point) -> SearchState:
    """Go on from a point that no line search has found."""
    state = _with_iteration(state, small_promises=0)._replace(point=point, status=code(Status.MAX_ITERATIONS))
    return _enter(state, Phase.NEXT_ITERATION)


class TracedSearch(NamedTuple):
    objective: TracedObjective
    max_iterations: Int[Array, ""]
    wants_hessian: bool = False

    def begin(self, x: Float[Array, " coordinates"], refusal: Array | int = 0) -> SearchState:
        """The state before the first evaluation. With a `refusal` other than zero, it is done and has that status."""
        point, size = self.objective.unevaluated(x), len(x)
        differences = None
        if self.wants_hessian:
            differences = Differences(jnp.int32(0), jnp.zeros((size + 1, size)), jnp.zeros((size + 1, size)))
        state = SearchState(
            phase=jnp.where(refusal == 0, Phase.START.value, Phase.DONE.value),
            status=jnp.where(refusal == 0, code(Status.MAX_ITERATIONS), refusal),
            x=x,
            point=point,
            candidate=point,
            reference=point,
            iteration=quasi_newton.Iteration(jnp.eye(size), True, jnp.zeros(size), 0.0, 0, False),
            line_search=quasi_newton.LineSearch(x, 0.0, 0, jnp.inf, True),
            escape=saturation.CoordinateSearch(0, False, 0.0, 0.0, 0.0, 0.0, 0, True),
            unsearched=jnp.zeros(size, bool),
            ambiguous=jnp.zeros(len(self.objective.weights), bool),
            attempts=jnp.int32(0),
            iterations=jnp.int32(0),
            restarts=jnp.int32(0),
            stiff_points=jnp.int32(0),
            differences=differences,
        )
        return _as_arrays(state)

    def run(self, state: SearchState) -> SearchState:
        """Make turns until the search is done."""
        sources = [leaf for leaf in jax.tree.leaves((self, state.x, state.status)) if is_traced(leaf)]
        source = depending_on([jnp.ravel(leaf)[:1] != 0 for leaf in sources], jnp.asarray(False))
        state = jax.tree.map(lambda leaf: depending_on([source], leaf), state)
        return lax.while_loop(lambda state: state.phase != Phase.DONE.value, self.turn, state)

    def turn(self, state: SearchState) -> SearchState:
        """Evaluate at `state.x`, and go on until another evaluation is needed. A search that is done stays as it is."""

        def is_in(phase: Phase) -> Array:
            return state.phase == phase.value

        is_cold = is_in(Phase.START) | is_in(Phase.COLD)
        trial = self.objective(
            state.x, state.reference, warm=~is_cold, cold=is_cold | is_in(Phase.MODE_CHECK), wanted=~is_in(Phase.DONE)
        )
        trial = _as_arrays(trial)
        # Every difference starts from the modes at the estimates, so that their errors are alike.
        is_lowest = jnp.isfinite(trial.value) & (trial.value <= state.reference.value) & ~is_in(Phase.DIFFERENCES)
        noted = state._replace(reference=select(is_lowest, trial, state.reference))

        after = state
        for phase, receive in self._receivers().items():
            after = select(is_in(phase), _as_arrays(receive(noted, trial)), after)
        if len(state.x):
            for phase, leave in [
                (Phase.NEXT_ITERATION, self._begin_iteration),
                (Phase.NEXT_COORDINATE, self._begin_escape),
                (Phase.ENDED, self._end),
            ]:
                after = select(after.phase == phase.value, _as_arrays(leave(after)), after)
        if self.objective.problem.options.defers_stiff_solver:
            after = _as_arrays(self._stop_if_stiff(after, trial, required=is_in(Phase.COLD) | is_in(Phase.DIFFERENCES)))
        return after

    def _receivers(self) -> dict[Phase, Callable[[SearchState, Point], SearchState]]:
        """What takes the result of an evaluation, for each phase that this search can reach."""
        receivers = {Phase.START: self._after_start}
        if not self.objective.coordinates.free.any():
            return receivers
        receivers |= {Phase.LINE_SEARCH: self._after_line_trial, Phase.ESCAPE: self._after_escape_trial}
        if self.objective.has_modes:
            receivers[Phase.COLD] = self._after_cold
        if self.objective.has_several_modes:
            receivers[Phase.MODE_CHECK] = self._after_mode_check
        if self.wants_hessian:
            receivers[Phase.DIFFERENCES] = self._after_difference
        return receivers

    def _after_start(self, state: SearchState, trial: Point) -> SearchState:
        state = state._replace(point=trial, candidate=trial)
        statuses = trial.subject_terms.report.status
        cause = jnp.where(jnp.any(statuses != 0), statuses[jnp.argmax(statuses != 0)], code(Status.BAD_START))
        failed = _enter(state, Phase.DONE)._replace(status=cause)
        if not len(state.x):
            return select(jnp.isfinite(trial.value), failed._replace(status=code(Status.SUCCESS)), failed)
        curvature = score_curvature(trial, self.objective.weights)
        if curvature is not None:
            state = _with_iteration(state, curvature=curvature, steepest=False)
        return select(jnp.isfinite(trial.value), _enter(state, Phase.NEXT_ITERATION), failed)

    def _begin_iteration(self, state: SearchState) -> SearchState:
        box, before = self.objective.box, state.iteration
        iteration = quasi_newton.begin_iteration(
            box, state.point, before.curvature, before.steepest, before.small_promises
        )
        search = quasi_newton.begin_line_search(box, state.point, iteration)
        begun = state._replace(attempts=state.attempts + 1)
        searching = _enter(begun, Phase.LINE_SEARCH)._replace(iteration=iteration, line_search=search, x=search.x)
        converged = self._after_iteration(begun._replace(status=code(Status.SUCCESS)))
        exhausted = state.attempts >= self.max_iterations
        return select(exhausted, _enter(state, Phase.ENDED), select(iteration.converged, converged, searching))

    def _after_line_trial(self, state: SearchState, trial: Point) -> SearchState:
        point, iteration = state.point, state.iteration
        search, accepted = quasi_newton.continue_line_search(
            state.line_search, self.objective.box, point, iteration.direction, trial
        )
        state = state._replace(line_search=search, x=search.x, candidate=select(accepted, trial, state.candidate))

        curvature = quasi_newton.updated_curvature(iteration, point, state.candidate)
        stepped = _with_iteration(state, curvature=curvature, steepest=False)
        stepped = stepped._replace(point=state.candidate, iterations=state.iterations + 1)
        converged = state._replace(status=code(Status.SUCCESS))
        stalled = state._replace(status=code(Status.STALLED))
        by_steepest_descent = _with_iteration(state, steepest=True, small_promises=0)
        stayed = select(iteration.within_noise, converged, select(iteration.steepest, stalled, by_steepest_descent))
        return select(search.done, self._after_iteration(select(jnp.isfinite(search.lowest), stepped, stayed)), state)

    def _after_iteration(self, state: SearchState) -> SearchState:
        if not self.objective.has_several_modes:
            return self._follow_status(state)
        # The mode that was followed may not be the best one any more.
        checking = _enter(state, Phase.MODE_CHECK)._replace(x=state.point.x)
        return select(state.attempts % MODE_CHECK_INTERVAL == 0, checking, self._follow_status(state))

    def _after_mode_check(self, state: SearchState, trial: Point) -> SearchState:
        is_lower = saturation.is_clearly_lower(trial, state.point)
        return select(is_lower, _moved_to(state, trial), self._follow_status(state))

    def _follow_status(self, state: SearchState) -> SearchState:
        flat = saturation.flat_coordinates(state.point, self.objective.coordinates.saturating)
        escaping = _enter(state, Phase.NEXT_COORDINATE)._replace(unsearched=flat)
        is_stalled = state.status == Status.STALLED.value
        unconverged = select(is_stalled, _enter(state, Phase.ENDED), _enter(state, Phase.NEXT_ITERATION))
        return select(state.status == Status.SUCCESS.value, escaping, unconverged)

    def _begin_escape(self, state: SearchState) -> SearchState:
        coordinate = jnp.argmax(state.unsearched)
        escape = saturation.begin_coordinate_search(state.point, coordinate)
        escaping = _enter(state, Phase.ESCAPE)._replace(
            escape=escape,
            candidate=state.point,
            x=escape.trial_x(self.objective.box, state.point),
            unsearched=state.unsearched & (jnp.arange(len(state.x)) != coordinate),
        )
        return select(jnp.any(state.unsearched), escaping, _enter(state, Phase.ENDED))

    def _after_escape_trial(self, state: SearchState, trial: Point) -> SearchState:
        trial = select(jnp.all(trial.x == state.candidate.x), state.candidate, trial)  # a bound has held the move
        escape, here = saturation.continue_coordinate_search(state.escape, state.candidate, trial)
        state = state._replace(escape=escape, candidate=here, x=escape.trial_x(self.objective.box, here))
        escaped = _moved_to(state, here)
        ended = select(saturation.is_clearly_lower(here, state.point), escaped, _enter(state, Phase.NEXT_COORDINATE))
        return select(escape.done, ended, state)

    def _end(self, state: SearchState) -> SearchState:
        state = state._replace(candidate=state.point, x=state.point.x)
        return select(state.point.cold, self._begin_differences(state), _enter(state, Phase.COLD))

    def _after_cold(self, state: SearchState, trial: Point) -> SearchState:
        """A search that has ended on other modes than those of `nll` goes on from these."""
        differing = has_other_mode(state.point, trial) & jnp.isfinite(trial.value)
        state = state._replace(candidate=trial, ambiguous=state.ambiguous | differing)
        restarted = _moved_to(state, trial)._replace(reference=trial, restarts=state.restarts + 1)
        return select(jnp.any(differing) & (state.restarts < MOST_RESTARTS), restarted, self._begin_differences(state))

    def _begin_differences(self, state: SearchState) -> SearchState:
        if state.differences is None:
            return _enter(state, Phase.DONE)
        x = self._end_of_difference(state, state.differences.ends)
        return _enter(state, Phase.DIFFERENCES)._replace(x=x, reference=state.point)

    def _end_of_difference(self, state: SearchState, number: Array) -> Array:
        point, box, iteration = state.point, self.objective.box, state.iteration
        steps = select(iteration.steepest, difference_steps(point, None), difference_steps(point, iteration.curvature))
        along_axis = jnp.where(jnp.arange(len(steps)) == number // 2, steps, 0.0)
        move = jnp.where(number // 2 < len(steps), along_axis, kink_test_move(point, box, steps))
        return box.clip(point.x + jnp.where(number % 2 == 0, move, -move))

    def _after_difference(self, state: SearchState, trial: Point) -> SearchState:
        assert state.differences is not None
        ends, moves, changes = state.differences
        end = select(jnp.isfinite(trial.value), trial, state.point)  # where a solve fails, it is one-sided
        signs = jnp.where(jnp.arange(len(moves)) == ends // 2, jnp.where(ends % 2 == 0, 1.0, -1.0), 0.0)
        differences = Differences(ends + 1, moves + jnp.outer(signs, end.x), changes + jnp.outer(signs, end.gradient))
        state = state._replace(differences=differences, x=self._end_of_difference(state, ends + 1))
        return select(ends + 1 == 2 * len(moves), _enter(state, Phase.DONE), state)

    def _stop_if_stiff(self, state: SearchState, trial: Point, *, required: Array) -> SearchState:
        """End with `Status.STIFF` where the host's search would compile the stiff solver."""
        status = trial.subject_terms.report.status
        stiff = jnp.any((status == Status.STIFF.value) | (status == Status.MAX_STEPS.value))
        state = state._replace(stiff_points=state.stiff_points + stiff.astype(jnp.int32))
        stopped = _enter(state, Phase.DONE)._replace(status=code(Status.STIFF))
        return select(stiff & (required | (state.stiff_points > MOST_STIFF_POINTS)), stopped, state)
