"""Drawn models against an oracle that shares no code with jaxode: values, gradients and Hessians, in any units."""

import pytest
from generator import draw_structure, trial
from problems import long

STRUCTURES, CASES = 44, 48
QUICK = (2,)


@pytest.mark.parametrize(
    ("number", "count"), [*((number, 6) for number in QUICK), *(long(number, CASES) for number in range(STRUCTURES))]
)
def test_right_or_refused(number, count):
    features = draw_structure(number)
    tally, worst, lines = trial(features, count, number)
    print(f"{' '.join(sorted(features))}: {dict(tally)}, worst error {worst:.1e}")
    assert tally["cases"] == count and not tally["wrong"] and tally["refused"] <= 0.02 * count, "\n".join(lines)
