"""Both bounds stay sharp at a singular vertex, and in strongly anisotropic tetrahedra."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import Diffusion, guaranteed_estimate
from support import meshes, random_corners, trials
from support.problems import Manufactured, all_three, l_shape_error, sines
from support.random_problems import ROUNDS

pytestmark = pytest.mark.filterwarnings("ignore:most of the error is algebraic")


@pytest.mark.parametrize(("degree", "within"), [(1, 0.03), (2, 0.015), (3, 0.01)])
def test_both_bounds_are_sharp_on_the_l_shape(degree, within):
    grid = meshes.renumbered(*meshes.l_shape(16), np.random.default_rng(0))
    problem = Diffusion(meshes.build(*grid), degree=degree, f=1)
    uh = problem.solve()
    estimate = guaranteed_estimate(problem.equation, uh, problem.bcs, lower=True)
    error = l_shape_error(uh)
    assert estimate.guaranteed
    assert (1 - within) * error <= estimate.lower <= error <= estimate.total <= (1 + within) * error


@pytest.mark.parametrize(
    ("options", "least", "most"),
    [
        ({}, 0.97, 1.03),
        ({"sign": -1}, 0.97, 1.03),
        ({"held": (False, False)}, 0.95, 1.05),
        ({"held": (False, True)}, 0.9, 1.15),
        ({"reaction": 1}, 0.9, 1.05),
    ],
    ids=["held", "negated", "free", "held and free", "reaction"],
)
def test_both_bounds_are_sharp_in_a_sector(options, least, most):
    problem = random_corners.Corner(np.random.default_rng(1), 2, angle=1.5 * np.pi, **options)
    estimate = guaranteed_estimate(*problem.arguments, **problem.options, lower=True)
    error = problem.error()
    assert estimate.guaranteed
    assert least * error <= estimate.lower <= error <= estimate.total <= most * error


@pytest.mark.parametrize("seed", range(8 * ROUNDS))
def test_error_lies_between_the_bounds(seed):
    trials.assert_all_hold(random_corners.trial(seed), seed)


def test_smooth_problem_is_measured_by_its_own_flux():
    problem = Manufactured(meshes.build(*meshes.simplices(8, 8)), 2, sines)
    estimate = guaranteed_estimate(*problem.arguments)
    distance = np.sqrt(meshes.integrate((estimate.flux - ufl.grad(problem.uh)) ** 2, 6))
    assert estimate.parts["flux"] == pytest.approx(distance, rel=1e-10)


@pytest.mark.parametrize(("n", "degree", "kinds"), [(12, 1, None), (8, 1, all_three), (6, 2, None)])
def test_bound_is_sharp_in_anisotropic_tetrahedra(n, degree, kinds):
    def exact(x):
        return sines([2 * x[0], x[1], x[2]])

    mesh = meshes.build(*meshes.grid("tetrahedron", n))
    a = fem.Constant(mesh, np.diag([1000.0, 1, 1]))
    problem = Manufactured(mesh, degree, exact, a=a, kinds=kinds, rule=2 * degree + 4)
    estimate = guaranteed_estimate(*problem.arguments, dirichlet_data=problem.exact)
    assert estimate.guaranteed
    assert 1 <= estimate.total / problem.error() <= {12: 1.1, 8: 1.2, 6: 1.35}[n]
    # The flux that comes back is in the usual space, and balances the load.
    assert estimate.flux.ufl_element().degree == degree + 1
    weight = ufl.SpatialCoordinate(mesh)[0]
    divergence = meshes.integrate(weight * ufl.div(estimate.flux), 2 * degree)
    assert divergence == pytest.approx(-meshes.integrate(weight * problem.f, 10), rel=1e-5)
