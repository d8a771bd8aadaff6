"""The flat loop of solves side by side: against Python's own loops, and against closed forms."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis.extra.numpy import arrays
from jax import lax
from problems import TIGHT, Decay, close, long
from scipy import sparse as scipy_sparse

import jaxode as jo
from jaxode._core.loops import repeat
from jaxode._core.quotients import quotient_p
from jaxode._core.trees import buffer, read, write
from jaxode._lockstep import run
from jaxode._lockstep.call import in_lockstep
from jaxode._solvers import sparse

SIDE_BY_SIDE = {"batching": "vmap", "solver": "tsit5"}


def by_python(counts, x):
    """`counts[0]` outer iterations, of which number `i` has two inner loops that `counts[i + 1]` sets."""
    rows = np.zeros(4)
    for i in range(counts[0]):
        for _ in range(counts[i + 1]):
            x = np.sin(x) + 1 if x > 1.5 else np.cos(np.cos(x)) + x
        rows[i] = x
        for _ in range(counts[i + 1] % 3):
            x = x / 2 + rows[0]
    return x, rows


def by_repeat(counts, x):
    def times(count, update, x):
        return repeat(
            lambda pair: pair[0] < count, lambda pair, *_: ((pair[0] + 1, update(pair[1])), None), (0, x), None
        )

    def step(x):
        return lax.cond(x > 1.5, lambda: jnp.sin(x) + 1, lambda: lax.fori_loop(0, 2, lambda _, y: jnp.cos(y), x) + x)

    def outer(state, rows, active):
        i, x = state
        (_, x), _ = times(read(counts, i + 1), step, x)
        rows = write(rows, jnp.where(active, i, 4), x)
        (_, x), _ = times(read(counts, i + 1) % 3, lambda x: x / 2 + read(rows, 0), x)
        return (i + 1, x), rows

    (_, x), rows = in_lockstep(lambda: repeat(lambda state: state[0] < counts[0], outer, (0, x), buffer(x, 5)))
    return x, rows[:4]


IN_A_GRID = jax.jit(jax.vmap(jax.vmap(by_repeat, (0, None)), (None, 0)))


@pytest.mark.parametrize("members", [3, 150])  # the last of many go on in shorter arrays
@hypothesis.given(data=st.data())
def test_each_member_runs_its_own_loops(members, data):
    counts = data.draw(arrays(int, (members, 5), elements=st.integers(0, 4)))
    starts = data.draw(arrays(float, 2, elements=st.floats(-1, 1)))
    ends, rows = IN_A_GRID(counts, starts)
    expected = [[by_python(each, x) for each in counts] for x in starts]
    np.testing.assert_allclose(ends, [[x for x, _ in row] for row in expected], atol=1e-12)
    np.testing.assert_allclose(rows, [[kept for _, kept in row] for row in expected], atol=1e-12)


def test_no_member_waits_for_the_interval_of_another(monkeypatch):
    """Each takes nearly all its steps in another interval, so nested loops would need the sum of their steps."""
    turns, turn = [], run._Loop.turn

    def counted(loop, *arguments):
        jax.debug.callback(lambda: turns.append(1))
        return turn(loop, *arguments)

    class Counted(Decay):
        pass

    monkeypatch.setattr(run._Loop, "turn", counted)
    ts = np.cumsum(0.01 + 20 * np.eye(5), axis=1)
    solutions = jax.vmap(lambda ts: jo.solve(Counted(), ts, **SIDE_BY_SIDE, **TIGHT))(ts)
    jax.effects_barrier()
    close(solutions.ys, 2 * np.exp(-0.5 * ts), 1e-9)
    assert 50 < solutions.stats["num_steps"].max() <= len(turns) <= 1.2 * solutions.stats["num_steps"].max()


@pytest.mark.parametrize("derivative", ["tangent", long("tape")])
def test_second_derivatives_by_each_members_own_dosing_time(derivative):
    def solved(x):
        dose = jo.Dose(0, x[1], 1.0, duration=0.5)
        return jo.solve(Decay(x[0]), [1.0, 4.0], events=[dose], derivative=derivative, **SIDE_BY_SIDE, **TIGHT).ys[1]

    def exact(x):
        k, time = x
        return 2 * jnp.exp(-4 * k) + 2 / k * (1 - jnp.exp(-k / 2)) * jnp.exp(-k * (3.5 - time))

    points = np.array([[0.3, 0.2], [1.0, 0.8], [0.05, 3.0]])
    close(jax.jit(jax.vmap(jax.hessian(solved)))(points), jax.vmap(jax.hessian(exact))(points), 1e-7)


class Oscillator(jo.Model):
    frequency: jax.Array

    def initial(self):
        return jnp.array([1.0, 0.0])

    def rhs(self, t, y):
        return self.frequency * jnp.stack([y[1], -y[0]])


@pytest.mark.parametrize("batching", ["vmap", long("map")])
def test_solves_that_fit_on_the_tape_in_the_checkpoints_and_in_neither(batching):
    ts, options = np.array([0.1, 1.0, 1.1]), {"derivative": "tape", "max_steps": 10**6, **SIDE_BY_SIDE, **TIGHT}

    def total(frequency):
        solution = jo.solve(Oscillator(frequency), ts, **options | {"batching": batching})
        return solution.ys[:, 0].sum(), solution.stats["num_accepted_steps"]

    frequencies = np.array([0.5, 10.0, 200.0]) * (1 if batching == "vmap" else 30)
    slopes, steps = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(frequencies)
    tape, checkpoints = (64, 12) if batching == "vmap" else (1024, 128)
    assert steps[0] < tape < steps[1] < tape * checkpoints < steps[2]
    close(slopes, -np.sin(np.outer(frequencies, ts)) @ ts, 1e-6)


@hypothesis.settings(max_examples=6)
@hypothesis.given(st.integers(0, 1000), st.sampled_from([0.0, 0.03, 0.1, 0.5]))
def test_the_sparse_factors_in_rounds(seed, density):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(30, 30)) * (random.uniform(size=(30, 30)) < density) + 9 * np.eye(30)
    plan, b = sparse.in_rounds(sparse.analysed(scipy_sparse.csr_array(matrix != 0), np.inf)), random.normal(size=30)

    @jax.jit
    def solutions(entries):
        factors = sparse.factorise(plan, entries, 1e-4)
        return factors.solve(b), factors.solve_transposed(b)

    close(solutions(matrix[plan.rows, plan.columns]), [np.linalg.solve(matrix, b), np.linalg.solve(matrix.T, b)], 1e-12)


@pytest.mark.conformance
def test_a_large_stiff_model_side_by_side():
    """Diffusion along a ring, whose slowest cosine decays on its own."""
    wave = np.cos(2 * np.pi * np.arange(100) / 100)

    class Ring(Decay):
        def initial(self):
            return self.start * wave

        def rhs(self, t, y):
            return 1e3 * self.k * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1))

    def first(k):
        return jo.solve(Ring(k), [1.0], derivative="tape", batching="vmap", solver="rodas5p", **TIGHT).ys[0, 0]

    ks, rate = np.array([0.1, 0.5, 1.0]), 2e3 * (1 - wave[1])
    close(jax.jit(jax.vmap(jax.grad(first)))(ks), -2 * rate * np.exp(-rate * ks), 1e-7)


@hypothesis.given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3))
def test_the_derivatives_of_a_quotient(x, y):
    hessian = jax.hessian(lambda both: quotient_p.bind(*both))(jnp.array([x, y]))
    close(hessian, np.array([[0, -1 / y**2], [-1 / y**2, 2 * x / y**3]]), 1e-12)
