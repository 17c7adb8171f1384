"""The bounds hold on seeded random problems."""

import numpy as np
import pytest
import ufl

from dolfinx_recovery import goal_estimate, guaranteed_estimate
from support import meshes, random_problems, trials
from support.random_problems import (
    GOAL_METHODS,
    LOOSE,
    METHODS,
    SEEDS,
    SHAPES,
    random_goal,
    random_problem,
    spoil,
)

pytestmark = pytest.mark.filterwarnings("ignore:most of the error is algebraic")


def assert_enclosed(problem, seed, **options):
    estimate = guaranteed_estimate(*problem.arguments, **problem.options, lower=True, **options)
    assert estimate.guaranteed, (seed, estimate.reasons)
    error = problem.error()
    assert estimate.lower <= error * (1 + 1e-7), seed
    assert error <= estimate.total * (1 + 1e-7), seed
    indicators = meshes.cell_values(estimate.indicators)
    assert indicators.min() >= 0
    assert np.linalg.norm(indicators) == pytest.approx(estimate.total, rel=1e-12)


@pytest.mark.parametrize(("cell", "degree", "varying", "space"), METHODS)
def test_error_lies_between_the_bounds(cell, degree, varying, space):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        problem = random_problem(cell, degree, seed, varying=varying)
        assert_enclosed(problem, seed, space=space)
        spoil(problem, rng)
        assert_enclosed(problem, seed, space=space, iterations=rng.choice([0, 1, None]))


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 1), ("triangle", 4), ("tetrahedron", 2)])
def test_bound_is_rounding_when_the_solution_is_in_the_space(cell, degree):
    for seed in range(len(SHAPES)):
        problem = random_problem(cell, degree, seed, in_space=True)
        estimate = guaranteed_estimate(*problem.arguments, **problem.options)
        # The energy of a change to each dof by its own size; x itself is rounded to 1e-10 at 1e6.
        height = ufl.CellVolume(problem.mesh) / ufl.CellDiameter(problem.mesh) ** (
            len(problem.flux) - 1
        )
        size = meshes.integrate((ufl.tr(problem.a) / height**2 + problem.c) * problem.uh**2, 2)
        assert estimate.guaranteed
        if SHAPES[seed] == "shifted":  # the room for that rounding is added to the bound
            room = estimate.parts["quadrature"]
            assert max(room, estimate.total - room) <= 1e-8 * np.sqrt(size), seed
        else:
            assert estimate.total <= 1e-11 * np.sqrt(size), seed


@pytest.mark.parametrize(("cell", "degree", "varying"), GOAL_METHODS)
def test_interval_holds_the_exact_value_of_a_goal(cell, degree, varying):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        problem = random_problem(cell, degree, seed, varying=varying, homogeneous=True)
        goal, exact = random_goal(problem, rng)
        for options in (None, LOOSE):
            estimate = goal_estimate(*problem.arguments, goal=goal, petsc_options=options)
            assert estimate.guaranteed, (seed, estimate.reasons)
            assert estimate.interval[0] <= exact <= estimate.interval[1], seed
            spoil(problem, rng)


def test_rounding_of_points_far_from_the_origin_is_counted():
    """A Robin term of 1e6 on a mesh at 1e6, whose error is only 20 times what rounding does."""
    trials.assert_all_hold(random_problems.trial(2132), 2132)
