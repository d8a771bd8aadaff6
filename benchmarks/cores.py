"""A population fit on one core and on two."""

from .harness import report
from .sizes import ms_per_evaluation, study

if __name__ == "__main__":
    problem = study(2000)
    runs = [[ms_per_evaluation(*problem, threads=threads) for threads in (1, 2)] for _ in range(4)]
    one, two = map(min, zip(*runs, strict=True))
    row = {"ms on one core": one, "ms on two": two, "ratio": one / two}
    report("cores", "FOCEI objective and gradient of 2,000 subjects", [row])
