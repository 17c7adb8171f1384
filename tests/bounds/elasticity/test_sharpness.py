"""The bounds against exact errors."""

import numpy as np
import pytest
import ufl

from dolfinx_recovery import goal_estimate, guaranteed_estimate
from support import meshes
from support.elasticity import (
    LOADED,
    Benchmark,
    Elastic,
    all_kinds,
    bubble,
    strain,
    waves,
)


def ratios(body, **options):
    estimate, error = guaranteed_estimate(*body.arguments, **options), body.error()
    assert estimate.guaranteed, estimate.reasons
    return (estimate.lower or 0) / error, estimate.total / error


@pytest.mark.parametrize(
    ("counts", "degree", "jitter", "most"),
    [
        *(((32, 32), k, jitter, 1.05) for k in (1, 2) for jitter in (0, 0.25)),
        ((8, 8, 8), 1, 0, 1.2),
    ],
)
def test_smooth_solutions_are_enclosed_tightly(degree, counts, jitter, most):
    grid = meshes.distorted(*meshes.simplices(*counts), jitter / 32, np.random.default_rng(0))
    lower, upper = ratios(Elastic(meshes.build(*grid), degree, bubble), lower=True)
    assert 0.95 <= lower <= 1 <= upper <= most


@pytest.mark.parametrize("kinds", [all_kinds, lambda x: LOADED], ids=["supported", "free"])
def test_loads_that_are_no_polynomials_cost_little_on_a_body_that_is_no_box(kinds):
    grid = meshes.keep(*meshes.simplices(16, 16), lambda x: (x[0] < 0.5) | (x[1] > 0.5))
    body = Elastic(meshes.build(*grid), 2, waves, kinds=kinds)
    assert 1 <= ratios(body, **body.options)[1] <= 1.05


@pytest.mark.parametrize(
    ("name", "n", "degree", "most"),
    [
        ("cantilever", 16, 1, 1.15),
        ("cantilever", 16, 2, 1.3),
        ("Cook", 32, 1, 1.15),
        ("Cook", 32, 2, 1.3),
        ("rubber Cook", 16, 1, 1.5),
        ("rubber Cook", 16, 2, 1.5),
    ],
)
def test_benchmarks_with_singular_corners_and_locking(name, n, degree, most):
    lower, upper = ratios(Benchmark(name, n, degree), lower=True)
    assert lower <= 1 <= upper <= most


def test_intervals_of_a_mean_displacement_and_stress_shrink_at_twice_the_order():
    widths, degree = [], 2
    for n in (8, 16):
        body = Elastic(meshes.build(*meshes.simplices(n, n)), degree, bubble)
        # With these weights the dual solution is smooth, even in the corners.
        x, y = ufl.SpatialCoordinate(body.mesh)
        weight = strain(x * (1 - x) * y * (1 - y) * ufl.as_vector([1, 0]))
        for goal in (
            lambda u, b=body, w=weight: ufl.dot(ufl.div(b.law(w)), u),
            lambda u, b=body, w=weight: ufl.inner(b.law(strain(u)), w),
        ):
            estimate = goal_estimate(*body.arguments, goal=goal(body.uh) * ufl.dx)
            assert estimate.guaranteed, estimate.reasons
            assert abs(meshes.integrate(goal(body.exact), 12) - estimate.value) <= estimate.total
            widths.append(estimate.total)
    assert np.log2(np.divide(widths[:2], widths[2:])).min() > 2 * degree - 0.25


def test_interval_holds_the_mean_stress_of_a_region_and_the_work_of_a_locked_solution():
    body = Elastic(meshes.build(*meshes.simplices(8, 8)), 2, bubble)
    x = ufl.SpatialCoordinate(body.mesh)
    inside = ufl.conditional(ufl.And(x[0] < 0.25, x[1] < 0.5), 8, 0)
    estimate = goal_estimate(
        *body.arguments, goal=inside * body.law(strain(body.uh))[0, 1] * ufl.dx
    )
    exact = meshes.integrate(inside * body.law(strain(body.exact))[0, 1], 12)
    assert estimate.guaranteed
    assert abs(exact - estimate.value) <= estimate.total < 0.01 * abs(exact)

    rubber = Benchmark("rubber Cook", 8, 1)
    estimate = goal_estimate(*rubber.arguments, goal=rubber.work_on(rubber.uh))
    assert estimate.guaranteed
    assert estimate.interval[0] <= rubber.work <= estimate.interval[1]
