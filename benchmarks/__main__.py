"""Run each benchmark in a process of its own, on one core unless it is about more."""

import argparse
import importlib.util
import os
import subprocess
import sys

from .harness import RESULTS

ALL = [
    "population_fit",
    "linear",
    "wait",
    "gradients",
    "stiff",
    "delays",
    "sizes",
    "batches",
    "accelerator",
    "petab_problems",
    "hierarchical",
    "melicher",
    "rackauckas",
    "almquist",
    "froehlich",
    "optimisers",
    "cores",
    "studies",
    "release",
    "nonmem_runs",
]
QUICK = ["population_fit", "gradients", "stiff"]

parser = argparse.ArgumentParser("python -m benchmarks", description=f"Tables and figures go to {RESULTS}.")
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(ALL))
parser.add_argument("--quick", action="store_true", help="a subset, with the smaller sizes only")
arguments = parser.parse_args()
failed = []
for name in arguments.names or (QUICK if arguments.quick else ALL):
    if name == "petab_problems" and not importlib.util.find_spec("amici"):
        print("petab_problems: AMICI is not installed, so jaxode runs without its peer.")
    one_core = name not in ("cores", "wait", "studies", "hierarchical") and hasattr(os, "sched_setaffinity")
    pin = (lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])) if one_core else None
    command = [sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * arguments.quick]
    failed += [name] if subprocess.run(command, preexec_fn=pin, check=False).returncode else []
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
