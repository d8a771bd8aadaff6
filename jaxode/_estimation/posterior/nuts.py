"""The one compiled program: some iterations of one chain, in the warm-up or after it.

blackjax supplies the No-U-Turn transition (Hoffman and Gelman, J. Mach. Learn. Res. 15, 1593, 2014) and the parts of
Stan's window adaptation. Its own loop over the warm-up can be neither watched nor interrupted, so they are joined here.

A chain moves in `u`, with `z = centre + factor u`, in which a normal approximation of the posterior is standard. The
adaptation shrinks the inverse mass matrix towards a small multiple of the identity, which is harmless only in such
units. It also counts the matrix of the last window as one draw for each parameter, so a short window cannot spoil it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from blackjax.mcmc import nuts
from blackjax.mcmc.hmc import HMCState
from jax import lax
from jaxtyping import Array, ArrayLike

from ..._core.trees import read, select, write
from .density import Density

MAX_TREE_DEPTH = 10
BLOCK = 64  # the most iterations in one call


class Stage(NamedTuple):
    """What is adapted after an iteration."""

    adapts_step: Any
    in_window: Any  # whether the draw counts towards the next mass matrix
    ends_window: Any
    ends_warmup: Any


class ChainState(NamedTuple):
    centre: Any
    factor: Any
    point: Any  # blackjax's state: `u`, with the log density and its gradient
    step_size: Any
    step_adaptation: Any
    mass_adaptation: Any
    key: Any  # raw key data
    iteration: Any


class Record(NamedTuple):
    """Of one iteration. The statistics have ArviZ's names."""

    values: Any  # of the free elements, on the natural scale
    status: Any  # of the failed solve that ended the trajectory, or zero
    diverging: Any
    lp: Any
    energy: Any
    acceptance_rate: Any
    step_size: Any
    tree_depth: Any
    n_steps: Any


class Block(NamedTuple):
    state: ChainState
    records: Record  # with `BLOCK` rows, of which the first `count` are filled
    count: Any
    gradients: Any  # how many were evaluated
    end: Any  # of the last trajectory: the one with the lower density


def stages_of(warmup: int, draws: int) -> Stage:
    """For all iterations of a chain, and one block beyond."""
    in_window, ends_window = np.pad(np.asarray(build_schedule(warmup), bool), [(0, draws + BLOCK), (0, 0)]).T
    iteration = np.arange(len(in_window))
    return Stage(iteration < warmup, in_window, ends_window, iteration == warmup - 1)


def _mass_adaptation(size: int) -> tuple[Callable[..., Any], ...]:
    return mass_matrix_adaptation(is_diagonal_matrix=False, imm_shrinkage_to_previous=size)


def _on_host(state: ChainState) -> ChainState:
    """With the types in which the program returns it, so that the program is not compiled again."""
    return jax.tree.map(lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(np.asarray(x).dtype)), state)


def initial_state(centre: np.ndarray, factor: np.ndarray, point: HMCState, key: ArrayLike) -> ChainState:
    """The step size that suits a standard normal density falls with the fourth root of the dimension."""
    step_size = len(centre) ** -0.25
    step_adaptation = dual_averaging_adaptation(0.0)[0](step_size)
    mass_adaptation = _mass_adaptation(len(centre))[0](len(centre))
    return _on_host(ChainState(centre, factor, point, step_size, step_adaptation, mass_adaptation, key, 0))


def _log_density(density: Density, state: ChainState) -> Callable[[Array], Array]:
    """As a function of `u`. A rejected point ends its trajectory, so its gradient is free to carry the status out."""

    def value_and_gradient(u: Array) -> tuple[Array, Array]:
        value, gradient, status = density(state.centre + state.factor @ u)
        return value, jnp.where(value > -jnp.inf, gradient @ state.factor, status)

    @jax.custom_jvp
    def log_density(u: Array) -> Array:
        return value_and_gradient(u)[0]

    @log_density.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(*primals)
        return value, gradient @ tangents[0]

    return log_density


def _adapted(state: ChainState, stage: Stage, acceptance_rate: ArrayLike, target_acceptance: Any) -> ChainState:
    """Dual averaging of the step size starts afresh after each window, from its average in that window."""
    start_steps, update_steps, average_step = dual_averaging_adaptation(target_acceptance)
    _, add_draw, end_window = _mass_adaptation(len(state.centre))
    steps: Any = update_steps(state.step_adaptation, acceptance_rate)
    mass = select(stage.in_window, add_draw(state.mass_adaptation, state.point.position), state.mass_adaptation)
    steps, mass = select(stage.ends_window, (start_steps(average_step(steps)), end_window(mass)), (steps, mass))
    step_size = jnp.where(stage.ends_warmup, average_step(steps), jnp.exp(steps.log_step_size))
    adapted = state._replace(step_size=step_size, step_adaptation=steps, mass_adaptation=mass)
    return select(stage.adapts_step, adapted, state)


def _iterate(density: Density, stages: Stage, target_acceptance: Array, block: Block) -> Block:
    state = block.state
    key = jax.random.fold_in(jax.random.wrap_key_data(state.key, impl="threefry2x32"), state.iteration)
    metric = state.mass_adaptation.inverse_mass_matrix
    point, info = nuts.build_kernel()(
        key, state.point, _log_density(density, state), state.step_size, metric, MAX_TREE_DEPTH
    )
    left, right = info.trajectory_leftmost_state, info.trajectory_rightmost_state
    end: Any = select(left.logdensity < right.logdensity, left, right)
    status = jnp.where(end.logdensity == -jnp.inf, end.logdensity_grad[0], 0)
    values, _ = density.transform(state.centre + state.factor @ point.position)
    record = Record(
        values=values[density.transform.coordinates.free],
        status=status,
        diverging=info.is_divergent & (status == 0),
        lp=point.logdensity,
        energy=info.energy,
        acceptance_rate=info.acceptance_rate,
        step_size=state.step_size,
        tree_depth=info.num_trajectory_expansions,
        n_steps=info.num_integration_steps,
    )
    record = jax.tree.map(lambda new, column: jnp.asarray(new, column.dtype), record, block.records)
    state = state._replace(point=point, iteration=state.iteration + 1)
    state = _adapted(state, read(stages, block.count), info.acceptance_rate, target_acceptance)
    end = HMCState(end.position, end.logdensity, end.logdensity_grad)
    return Block(
        state, write(block.records, block.count, record), block.count + 1, block.gradients + record.n_steps, end
    )


@eqx.filter_jit
def _advance(
    density: Density, state: ChainState, stages: Stage, target_acceptance: Array, iterations: Array, gradients: Array
) -> Block:
    numbers, integers = jnp.zeros(BLOCK), jnp.zeros(BLOCK, int)
    values = jnp.zeros((BLOCK, len(state.centre)))
    empty = Record(values, integers, jnp.zeros(BLOCK, bool), numbers, numbers, numbers, numbers, integers, integers)
    return lax.while_loop(
        lambda block: (block.count < iterations) & (block.gradients < gradients),
        lambda block: _iterate(density, stages, target_acceptance, block),
        Block(state, empty, jnp.zeros((), int), jnp.zeros((), int), state.point),
    )


def advance(
    density: Density, state: ChainState, stages: Stage, target_acceptance: float, iterations: int, gradients: int
) -> Block:
    """Iterate until one of the two counts is reached. The draws do not depend on where the calls end."""
    first = int(state.iteration)
    ahead = Stage(*(column[first : first + BLOCK] for column in stages))
    limits = np.asarray(target_acceptance), np.asarray(min(iterations, BLOCK)), np.asarray(gradients)
    return jax.device_get(_advance(density, state, ahead, *limits))  # pyright: ignore[reportArgumentType]


def evaluator(density: Density) -> Callable[[np.ndarray], tuple[float, np.ndarray, int]]:
    """`density` on the host, by the program of the chains, so that the model is compiled once.

    A trajectory from a state of infinite density ends after one step. With a step size of zero, that step evaluates
    the density where the trajectory began.
    """
    zeros = np.zeros(len(density.transform.scale))
    state = initial_state(zeros, np.eye(len(zeros)), HMCState(zeros, np.inf, zeros), np.zeros(2, np.uint32))
    state, idle = _on_host(state._replace(step_size=0.0)), Stage(*np.zeros((4, BLOCK), bool))

    def evaluate(z: np.ndarray) -> tuple[float, np.ndarray, int]:
        block = advance(density, state._replace(centre=z.astype(state.centre.dtype)), idle, 0.0, 1, 1)
        return float(block.end.logdensity), block.end.logdensity_grad.astype(float), int(block.records.status[0])

    return evaluate
