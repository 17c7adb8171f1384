"""The bounds hold on seeded random bodies. The soak tries more materials, degrees and seeds."""

import pytest

from dolfinx_recovery import guaranteed_estimate
from support.random_bodies import random_body, trial
from support.random_problems import SEEDS, SHAPES
from support.trials import assert_all_hold

pytestmark = pytest.mark.filterwarnings("ignore:most of the error is algebraic")

LAYERS = ("triangle", 1, "layers")


def test_error_lies_between_the_bounds():
    for seed in SEEDS:
        assert_all_hold(trial(seed, LAYERS, with_goal=False), seed)


def test_interval_holds_the_exact_mean_of_a_stress():
    for seed in SEEDS[: len(SEEDS) // 4]:
        assert_all_hold(trial(seed, LAYERS, with_goal=True), seed)


def test_bound_is_rounding_when_the_solution_is_in_the_space():
    for seed, shape in enumerate(SHAPES):
        body = random_body("triangle", 3, "uniform", seed, in_space=True)
        estimate = guaranteed_estimate(*body.arguments, **body.options)
        assert estimate.guaranteed
        assert estimate.relative < (1e-5 if shape == "shifted" else 1e-7), seed
