"""Timing, matching accuracy, and writing results."""

import dataclasses
import importlib.metadata
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
RESULTS = ROOT / "benchmarks" / "results" / f"jax-{importlib.metadata.version('jax')}"
QUICK = "--quick" in sys.argv


def needs(path):
    if not path.exists():
        print(f"Skipped: {path} is not beside this checkout.")
        sys.exit(0)
    return path


def finished(result):
    return result.block_until_ready() if hasattr(result, "block_until_ready") else result


def fastest(calls, seconds=1.0):
    """The least time of each call, in ms. They take turns, so that a busy moment of the machine hits them alike."""
    best, spent, rounds = dict.fromkeys(calls, np.inf), dict.fromkeys(calls, 0.0), 0
    while due := [name for name in calls if spent[name] < seconds or (rounds < 3 and spent[name] < 5 * seconds)]:
        for name in due:
            turn = time.perf_counter()
            while True:
                began = time.perf_counter()
                finished(calls[name]())
                best[name] = min(best[name], 1e3 * (time.perf_counter() - began))
                if time.perf_counter() - turn > seconds / 10:
                    break
            spent[name] += time.perf_counter() - turn
        rounds += 1
    return best


def compiled(function, *arguments):
    """The jitted function, and the seconds that tracing and compiling took from empty caches.

    It is called as users call it. What `compile()` returns is dispatched in Python if it can raise an error, which
    takes 0.1 ms. Emptying the caches makes the functions of earlier calls compile again when they are next used.
    """
    import jax

    jax.clear_caches()
    began, program = time.perf_counter(), jax.jit(function)
    program.lower(*arguments).compile()
    return program, time.perf_counter() - began


def differenced(function, step, relative=True):
    """The Jacobian by central differences, as a JAX function."""
    import jax
    import jax.numpy as jnp

    def jacobian(x):
        steps = step * (jnp.where(x == 0, 1.0, jnp.abs(x)) if relative else jnp.ones(len(x)))
        ends = jax.lax.map(lambda move: function(x + move), jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)]))
        return jnp.moveaxis(ends[: len(x)] - ends[len(x) :], 0, -1) / (2 * steps)

    return jacobian


def error(value, truth):
    return float(np.linalg.norm(np.ravel(value) - np.ravel(truth)) / np.linalg.norm(truth))


@dataclasses.dataclass
class Contender:
    at: Callable  # from a relative tolerance to a call that gives the result
    compile_seconds: float = np.nan

    @classmethod
    def jitted(cls, function, x):
        """`function(x, rtol)`."""
        program, seconds = compiled(function, x, 1e-6)
        return cls(lambda rtol: lambda: program(x, rtol), seconds)

    def matched(self, truth, target, loosest=1e-3):
        """The call at the loosest tolerance, in steps of half a decade, that reaches the target; else the best.

        The search ends early for a peer that gives up, since it may crash next, or that takes half a minute a call.
        """
        tried = []
        for rtol in loosest * 10 ** -np.arange(0, 9.5, 0.5):
            call, began = self.at(float(rtol)), time.perf_counter()
            try:
                tried.append((np.nan_to_num(error(call(), truth), nan=np.inf, posinf=np.inf), rtol, call))
            except RuntimeError:
                tried.append((np.inf, rtol, None))
            gave_up = tried[-1][2] is None and any(call for *_, call in tried)
            too_slow = len(tried) > 1 and time.perf_counter() - began > 30  # the first call may have to compile
            if tried[-1][0] <= target or rtol < 2e-12 or gave_up or too_slow:
                break
        return min(tried, key=lambda each: each[0])


def race(contenders, truth, target, loosest=1e-3):
    """A row for each contender at matched accuracy. Its `ratio` is its time over the first one's."""
    matched = {name: contender.matched(truth, target, loosest) for name, contender in contenders.items()}
    times = fastest({name: call for name, (found, _, call) in matched.items() if np.isfinite(found)})
    first = next(iter(times.values()))
    return [
        {
            "by": name,
            "rtol": rtol,
            "error": found,
            "ms": times.get(name, np.nan),
            "ratio": times.get(name, np.nan) / first,
            "compile s": contenders[name].compile_seconds,
        }
        for name, (found, rtol, _) in matched.items()
    ]


def in_process(command, **options):
    """The output, the seconds and the peak MB of a new Python process. Its peak is at least this one's present size."""
    began, environment = time.perf_counter(), os.environ | options.pop("env", {})
    with subprocess.Popen(
        [sys.executable, *map(str, command)], stdout=subprocess.PIPE, text=True, env=environment, **options
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed.")
    return output, time.perf_counter() - began, usage.ru_maxrss / 1024


def _cell(value):
    if not isinstance(value, float | np.floating):
        return str(value)
    return (
        ""
        if np.isnan(value)
        else f"{value:,.0f}"
        if abs(value) >= 100
        else f"{value:.1e}"
        if 0 < abs(value) < 1e-3
        else f"{value:.3g}"
    )


def report(name, title, rows, shown=True):
    """Print a table, and keep it as Markdown."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    setting = (
        f"{cores} core{'s' * (cores > 1)}, Python {platform.python_version()}, JAX {importlib.metadata.version('jax')}"
    )
    lines = [columns, ["---"] * len(columns), *([_cell(row.get(column, "")) for column in columns] for row in rows)]
    text = f"### {title}\n\n{setting}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{name}.md").write_text(text)
    if shown:
        print(text, flush=True)


def figure(name, rows, x, ys, by="by", log_x=False):
    """One logarithmic panel for each of `ys`, with a line for each value of `by`."""
    import pandas as pd
    from matplotlib.figure import Figure

    canvas = Figure((4.6 * len(ys), 3.6), layout="constrained")
    for axis, y in zip(canvas.subplots(1, len(ys), squeeze=False)[0], ys, strict=True):
        for label, part in pd.DataFrame(rows).groupby(by, sort=False):
            axis.plot(part[x], part[y], "o-", ms=4, label=label)
        axis.set(xlabel=x, ylabel=y, yscale="log", xscale="log" if log_x else "linear")
    canvas.axes[0].legend(frameon=False, fontsize="small")
    canvas.savefig(RESULTS / f"{name}.png", dpi=120)
