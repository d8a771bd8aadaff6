"""Optima found per second from random starts, with and without hierarchical optimisation, beside pyPESTO.

All contenders use all cores, and work through the same list of starts, uniform within the bounds, for as long as their
share of the time lasts. Each solves at the loosest tolerance at which its gradient has the error `TARGET`. One judge
evaluates all ends again at a tight tolerance. An optimum is an end within `NEAR` of the lowest that any has found, or
of the published one if that is lower.

jaxode's time is that of one call of `fit`. pyPESTO's is that of its searches alone, in one process for each core, over
the number of cores; so it is not charged for starting those, or for an idle one. Neither includes compilation.

A start fails if the objective or its gradient cannot be evaluated there, or if the search from it gives no finite end.

`python -m benchmarks.hierarchical Fujita 10` runs one problem, for ten times as long.
"""

import concurrent.futures
import dataclasses
import importlib.metadata
import importlib.util
import json
import multiprocessing
import os
import sys
import time

import numpy as np

from .harness import QUICK, Contender, needs, report
from .petab_problems import ATOL_RATIO, PROBLEMS, TARGET

NEAR, FAIRLY_NEAR = 0.1, 2.0  # in the negative log-likelihood
PROBED_STARTS = (
    20 if QUICK else 100
)  # at which each contender evaluates, whether or not it has time to search from them
JUDGE = {"rtol": 1e-9, "throw": False}
# By whether it is hierarchical: the seconds that jaxode has, and pyPESTO's seconds with each approximation of fides.
SECONDS = {
    "Boehm_JProteomeRes2014": {True: (15, {"hybrid": 18, "BFGS": 18}), False: (15, {"BFGS": 15})},
    "Fujita_SciSignal2010": {True: (80, {"hybrid": 140, "BFGS": 40}), False: (35, {"hybrid": 35})},
}


@dataclasses.dataclass
class Result:
    by: str
    hierarchical: bool
    rtol: float
    compile_seconds: float
    seconds: float
    evaluations: int
    ends: dict  # by the number of each start, the objective as reported and the parameters by name
    failed: set  # the numbers of the starts


class Case:
    """A problem, with its starts on the estimation scales, its reference gradient and its judge."""

    def __init__(self, name):
        import jax

        import jaxode as jo

        self.path = PROBLEMS / name / f"{name}.yaml"
        self.problem = problem = jo.read_petab(self.path)
        self.reference = json.loads((self.path.parent / "amici.json").read_text())
        self.inner = problem.inner_parameters
        self._judge = jax.jit(lambda x: problem.nll(x, hierarchical=True, **JUDGE))

    def vector(self, point):
        return np.array([point[name] for name in self.problem.parameter_ids])

    def named(self, x):
        return dict(zip(self.problem.parameter_ids, map(float, x), strict=True))

    def start(self, number):
        """The draw that `fit` makes for this start with its default key."""
        return self.named(np.random.default_rng([0, 0, number]).uniform(*self.problem.bounds))

    def judged(self, point):
        """With the inner parameters at their optimum, which can only help a contender that has searched for them."""
        return float(self._judge(self.vector(point)))

    def matched_rtol(self, gradient_at):
        contender = Contender(lambda rtol: lambda: gradient_at(rtol))
        return float(contender.matched(self.vector(self.reference["gradient"]), TARGET)[1])


def by_jaxode(case, hierarchical, seconds):
    import jaxode as jo
    from jaxode._estimation.fitting.search import drawn_start
    from jaxode._estimation.fitting.setup import objective_of

    problem = case.problem
    model = problem.model_at(case.vector(case.start(0)))  # the first start of a fit is the model's own

    def fit(rtol, **options):
        began, tolerances = time.perf_counter(), {"rtol": rtol, "atol": ATOL_RATIO * rtol}
        options |= {"hierarchical": hierarchical, "covariance": None, "progress": False}
        return jo.fit(model, problem.data, **tolerances, **options), time.perf_counter() - began

    def objective_at(rtol):
        likelihood = {"rtol": rtol, "atol": ATOL_RATIO * rtol}
        return objective_of(model, problem.data, dataclasses.replace(first._arguments, likelihood=likelihood))

    def evaluated(objective, point):
        """jaxode's coordinates are natural logarithms, and those of both problems decimal ones."""
        return objective(objective.searched_part(np.log(10) * case.vector(point)))

    first, compile_seconds = fit(1e-6, max_iterations=0)
    rtol = case.matched_rtol(lambda rtol: np.log(10) * evaluated(objective_at(rtol), case.reference["point"]).gradient)
    objective = objective_at(rtol)
    drawn = drawn_start(objective.coordinates, case.problem.nominal, np.random.default_rng([*first.settings["key"], 1]))
    np.testing.assert_allclose(drawn / np.log(10), case.vector(case.start(1)), atol=1e-12)

    count, trial = 1, 0.0  # short fits show how many starts fill the time
    while trial < seconds / 8:
        count *= 3
        _, trial = fit(rtol, starts=count)
    count = max(count, round(count * seconds / trial))
    result, taken = fit(rtol, starts=count)
    ends = {number: (row.objective, case.named(np.log10(case.vector(row)))) for number, row in result.starts.iterrows()}
    # `fit` replaces a start that fails by another. Here it counts as failed, and as having found nothing.
    searched, numbers = objective.for_search(), range(max(count, PROBED_STARTS))
    failed = {number for number in numbers if not np.isfinite(evaluated(searched, case.start(number)).value)}
    return Result("jaxode", hierarchical, rtol, compile_seconds, taken, result.stats["evaluations"], ends, failed)


def _searches(path, inner, rtol, curvature, starts, seconds):
    """One process's searches from its `starts`, by number, until it has worked for so many seconds."""
    from .pypesto_fits import Peer

    peer, ends = Peer(path, inner), {}
    peer.set_tolerances(rtol, ATOL_RATIO * rtol)
    began = time.perf_counter()
    for number, start in starts.items():
        ends[number] = peer.search(start, curvature)
        if time.perf_counter() - began > seconds:
            break
    return ends, time.perf_counter() - began


def by_pypesto(case, hierarchical, seconds_by_curvature, pool, cores):
    from .pypesto_fits import Peer

    inner = case.inner if hierarchical else {}
    plain, peer = Peer(case.path, {}), Peer(case.path, inner)

    def gradient_at(rtol):
        plain.set_tolerances(rtol, ATOL_RATIO * rtol)
        return case.vector(dict(zip(plain.names, plain.evaluate(case.reference["point"])[1], strict=True)))

    rtol = case.matched_rtol(gradient_at)
    peer.set_tolerances(rtol, ATOL_RATIO * rtol)
    failed = {i for i in range(PROBED_STARTS) if not np.isfinite(np.r_[peer.evaluate(case.start(i))]).all()}
    for curvature, seconds in seconds_by_curvature.items():
        shares = [{i: case.start(i) for i in range(core, 5000, cores)} for core in range(cores)]
        jobs = [pool.submit(_searches, case.path, inner, rtol, curvature, share, seconds) for share in shares]
        parts, taken = zip(*(job.result() for job in jobs), strict=True)
        found = {number: each for part in parts for number, each in part.items()}
        ends = {number: (value, end) for number, (end, value, _) in found.items()}
        evaluations = sum(count for *_, count in found.values())
        yield Result(
            f"pyPESTO, {curvature}",
            hierarchical,
            rtol,
            plain.compile_seconds,
            np.mean(taken),
            evaluations,
            ends,
            failed,
        )


def least_ratio(ours, theirs):
    """The ratio of two Poisson rates that is exceeded with 95 % confidence, from the binomial split of their counts."""
    from scipy.stats import beta

    if not ours["optima"]:
        return 0.0
    share = beta.ppf(0.05, ours["optima"], theirs["optima"] + 1)
    return share / (1 - share) * theirs["s"] / ours["s"]


def rows_of(case, results):
    """A row for each result, and the lowest end with its objective."""
    published = case.named(case.problem.nominal)
    lowest = case.judged(published), published
    worth_judging, judged = lowest[0] + 10 * FAIRLY_NEAR, []
    for result in results:
        ends = {number: end for number, end in result.ends.items() if number not in result.failed}
        own = [(case.judged(point), point) for value, point in ends.values() if value < worth_judging]
        lowest = min([lowest, *own], key=lambda each: each[0])
        judged.append(np.array([value for value, _ in own]))
    rows = []
    for result, values in zip(results, judged, strict=True):
        failed = result.failed | {number for number, (value, _) in result.ends.items() if not np.isfinite(value)}
        optima = int(np.sum(values < lowest[0] + NEAR))
        rows.append(
            {
                "problem": case.path.stem.partition("_")[0],
                "by": result.by,
                "hierarchical": "yes" if result.hierarchical else "no",
                "rtol": result.rtol,
                "compile s": result.compile_seconds,
                "s": result.seconds,
                "starts": len(result.ends),
                "evaluations": result.evaluations,
                f"failed, of the first {PROBED_STARTS}": sum(number < PROBED_STARTS for number in failed),
                "lowest": f"{min(values, default=min(value for value, _ in result.ends.values())):.2f}",
                f"within {FAIRLY_NEAR:g}": int(np.sum(values < lowest[0] + FAIRLY_NEAR)),
                "optima": optima,
                "optima per s": optima / result.seconds,
            }
        )
    return rows, lowest


def summary_of(case, rows, lowest):
    """Hierarchical jaxode against the peer's best configuration. If none found an optimum, the briefest counts."""
    from .pypesto_fits import Peer

    problem, ours = case.problem, rows[0]
    theirs = max((row for row in rows if row["by"] != "jaxode"), key=lambda row: (row["optima per s"], -row["s"]))
    values = problem.model_at(case.vector(lowest[1]))._at_inner_optimum(problem.data, **JUDGE).values
    peer = Peer(case.path, {})
    peer.set_tolerances(1e-10, 1e-20)
    return {
        "problem": ours["problem"],
        "optimum": f"{lowest[0]:.3f}",
        "there, by AMICI": f"{peer.evaluate(case.named(np.log10(values)), gradient=False):.3f}",
        "best peer": theirs["by"] + ", hierarchical" * (theirs["hierarchical"] == "yes"),
        "ratio": ours["optima per s"] / theirs["optima per s"] if theirs["optima"] else "the peer found none",
        "at least, with 95 % confidence": least_ratio(ours, theirs),
    }


def main():
    needs(PROBLEMS)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the peer's processes, which have one core each
    words = [word for word in sys.argv[1:] if word != "--quick"]
    names = [name for name in SECONDS if name.startswith(words[0] if words else "Boehm" * QUICK)]
    factor = float(words[1]) if len(words) > 1 else 0.3 if QUICK else 1.0
    missing = [name for name in ("pypesto", "amici", "fides") if not importlib.util.find_spec(name)]
    if missing:
        print(f"hierarchical: jaxode runs without its peer, which needs `pip install {' '.join(missing)}`.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    table, summary = [], []
    with concurrent.futures.ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        for name in names:
            case, results = Case(name), []
            for hierarchical, (ours, theirs) in SECONDS[name].items():
                results.append(by_jaxode(case, hierarchical, factor * ours))
                if not missing:
                    seconds = {curvature: factor * each for curvature, each in theirs.items()}
                    results += by_pypesto(case, hierarchical, seconds, pool, cores)
            rows, lowest = rows_of(case, results)
            table += rows
            if not missing:
                summary.append(summary_of(case, rows, lowest))
            title = f"Optima from random starts, within {NEAR:g} of the lowest; gradients have an error of {TARGET:g}"
            report("hierarchical", title, table, shown=name == names[-1])
    if summary:
        versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("pypesto", "amici", "fides"))
        report("hierarchical_ratios", f"Optima per second, of hierarchical jaxode over its peer ({versions})", summary)


if __name__ == "__main__":
    main()
