"""Drawn models against an oracle that shares no code with jaxode: values, gradients and Hessians, in any units."""

import collections

import jax
import pytest
from generator import draw_structure, trial
from problems import long

STRUCTURES, CASES = 44, 48


@pytest.mark.parametrize(
    ("numbers", "count", "batching"),
    [([13], 8, "map"), long(range(STRUCTURES), CASES, "map"), long([0, 4], 8, "vmap")],
)
def test_right_or_refused(numbers, count, batching):
    total, failures = collections.Counter(), []
    for number in numbers:
        features = draw_structure(number)
        tally, worst, lines = trial(features, count, number, batching=batching)
        print(f"{' '.join(sorted(features))}: {dict(tally)}, worst error {worst:.1e}")
        total, failures = total + tally, failures + lines
        if len(numbers) > 1:
            jax.clear_caches()
    assert total["cases"] == count * len(numbers)
    assert not total["wrong"] and total["refused"] <= 0.02 * total["cases"], "\n".join(failures)


@pytest.mark.parametrize(
    ("features", "count", "batching"),
    [
        ("lag infusion steady", 4, "map"),
        long("lag infusion steady", CASES, "map"),
        long("lag infusion event chain twin", CASES, "map"),
        long("lag infusion event reverse", CASES, "map"),
        long("steady reverse", CASES, "vmap"),  # the oracle does not add up two baselines, as SS = 2 does
        long("rest event", CASES, "vmap"),
    ],
)
def test_the_exact_flow(features, count, batching):
    features = frozenset(["linear", *features.split()])
    options = {"solver": "linear", "batching": batching, "derivative": "tape" if "reverse" in features else "auto"}
    tally, worst, lines = trial(features, count, **options)
    print(f"{dict(tally)}, worst error {worst:.1e}")
    assert tally["right"] == count, "\n".join(lines)
