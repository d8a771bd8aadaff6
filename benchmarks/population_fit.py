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


def main():
    script, runs = needs(SHARED / "prototypes" / "focei_fit.py"), []
    for _ in range(1 if QUICK else 3):
        runs.append(measured("jaxode", ["-m", "benchmarks.population_fit", "fit"], cwd=ROOT))
        runs.append(measured("script", ["-B", script]))
    ours, theirs = ({key: min(run[key] for run in runs[i::2]) for key in runs[0]} for i in (0, 1))
    ratio = {"by": "ratio"} | {key: ours[key] / theirs[key] for key in ("compile s", "fit s", "process s")}
    report("population_fit", "FOCEI fit of acop_oral_1cpt_mm, without standard errors", [ours, theirs, ratio])


if __name__ == "__main__":
    fit() if sys.argv[1:] == ["fit"] else main()
