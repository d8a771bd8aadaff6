"""The FOCEI fit of 120 subjects with saturable elimination, beside a script that was written for that model alone."""

import json
import re
import sys

from .harness import QUICK, ROOT, SHARED, in_process, needs, report


def fit():
    import numpy as np

    import jaxode as jo

    class Saturable(jo.Model):
        vm: float = jo.param(lower=0)
        km: float = jo.param(lower=0)
        v: float = jo.param(lower=0)
        ka: float = jo.param(lower=0)
        proportional: float = jo.param(lower=0)

        def initial(self):
            return {"depot": 0.0, "central": 0.0}

        def rhs(self, t, y):
            concentration, absorbed = y["central"] / self.v, self.ka * y["depot"]
            return {"depot": -absorbed, "central": absorbed - self.vm * concentration / (self.km + concentration)}

        def observe(self, t, y):
            return jo.Normal(y["central"] / self.v, self.proportional * y["central"] / self.v)

    import pandas as pd

    folder = SHARED / "reference" / "nonmem" / "acop_oral_1cpt_mm"
    start = json.loads((folder / "expected.json").read_text())["runs"]["focei"]["initial"]
    variances = dict(zip(["vm", "km", "v", "ka"], np.diag(start["omega"]), strict=True))
    population = jo.vary(Saturable(*np.exp(start["theta"][:4]), start["theta"][4]), **variances)
    result = jo.fit(
        population,
        jo.read_data(pd.read_csv(folder / "Oral_1CPTMM.csv").query("SD == 1")),
        covariance=None,
        progress=False,
    )
    print_times(result)


def print_times(result):
    stats = result.stats
    # The first evaluation cannot be told from the compilation, so it is counted at the mean of the others.
    seconds = stats["search_seconds"] * stats["evaluations"] / (stats["evaluations"] - 1)
    print(f"compile {stats['compile_seconds']}s fit {seconds}s evals {stats['evaluations']} OFV {result.ofv:.4f}")


def measured(name, command, **options):
    output, seconds, memory = in_process(command, **options)
    compiling, fitting, count, ofv = re.search(r"compile (\S+)s fit (\S+)s evals (\d+).*? OFV (\S+)", output).groups()
    return {
        "by": name,
        "compile s": float(compiling),
        "fit s": float(fitting),
        "process s": seconds,
        "evaluations": int(count),
        "MB": memory,
        "OFV": ofv,
    }


def against_a_script(module, prototype, name, study):
    """Race the `fit` of a benchmark's `module` with a prototype, each in processes of its own."""
    script, runs = needs(SHARED / "prototypes" / prototype), []
    for _ in range(1 if QUICK else 3):
        runs.append(measured("jaxode", ["-m", f"benchmarks.{module}", "fit"], cwd=ROOT))
        runs.append(measured("script", ["-B", script]))
    ours, theirs = ({key: min(run[key] for run in runs[i::2]) for key in runs[0]} for i in (0, 1))
    ratio = {"by": "ratio"} | {key: ours[key] / theirs[key] for key in ("compile s", "fit s", "process s")}
    report(name, f"FOCEI fit of {study}, without standard errors", [ours, theirs, ratio])


if __name__ == "__main__":
    if sys.argv[1:] == ["fit"]:
        fit()
    else:
        against_a_script("population_fit", "focei_fit.py", "population_fit", "acop_oral_1cpt_mm")
