"""Drawn models against an oracle that shares no code with jaxode: values, gradients and Hessians, in any units."""

import collections

import jax
import pytest
from generator import draw_structure, trial
from problems import long

STRUCTURES, CASES = 44, 48


@pytest.mark.parametrize(
    ("numbers", "count"),
    [([13], 8), long(range(STRUCTURES), CASES)],
)
def test_right_or_refused(numbers, count):
    total, failures = collections.Counter(), []
    for number in numbers:
        features = draw_structure(number)
        tally, worst, lines = trial(features, count, number)
        print(f"{' '.join(sorted(features))}: {dict(tally)}, worst error {worst:.1e}")
        total, failures = total + tally, failures + lines
        if len(numbers) > 1:
            jax.clear_caches()
    assert total["cases"] == count * len(numbers)
    assert not total["wrong"] and total["refused"] <= 0.02 * total["cases"], "\n".join(failures)
