"""Intervals for quantities of interest."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad

from dolfinx_recovery import Diffusion, adapt, goal_estimate
from support import demos, entities, meshes
from support.problems import L_SHAPE_ENERGY, ROBIN, Manufactured, all_three, sines


def holds(estimate, value):
    return estimate.guaranteed and estimate.interval[0] <= value <= estimate.interval[1]


def mixed(n, degree):
    mesh = meshes.build(*meshes.simplices(n, n))
    return Manufactured(mesh, degree, lambda x: x[0] * ufl.exp(x[0] + x[1]), c=1, kinds=all_three)


@pytest.mark.parametrize("degree", [1, 2])
def test_width_falls_at_twice_the_order_of_the_energy_error(degree):
    widths = []
    for n in (8, 16):
        problem = Manufactured(meshes.build(*meshes.simplices(n, n)), degree, sines)
        weight = sines(ufl.SpatialCoordinate(problem.mesh))
        estimate = goal_estimate(*problem.arguments, goal=weight * problem.uh * dx)
        assert holds(estimate, 1 / 4)
        widths.append(estimate.total)
    assert np.log2(widths[0] / widths[1]) >= 2 * degree


def test_goals_on_a_region_on_a_boundary_part_and_of_the_gradient():
    problem = mixed(4, 2)
    uh, e = problem.uh, np.e
    x = ufl.SpatialCoordinate(problem.mesh)
    part = dx(subdomain_data=entities.tag(problem.mesh, 2, lambda x: 3 + (x[0] > 0.5)))
    overlapping = (e - 1) * (1 + 9 * e - 233 / 16 * np.sqrt(e))
    for goal, exact in [
        (uh * part(3), (1 - np.sqrt(e) / 2) * (e - 1)),
        (uh * part((3, 4)) + x[0] ** 3 * uh * part(4), overlapping),
        (uh * problem.ds(ROBIN), e * (e - 1)),
        ((grad(uh)[1] + 5) * dx, e - 1 + 5),
    ]:
        estimate = goal_estimate(*problem.arguments, goal=goal)
        assert holds(estimate, exact)
        assert estimate.total < estimate.parts["primal"] * estimate.parts["dual"] / 4
        assert estimate.interval == (
            estimate.value - estimate.total,
            estimate.value + estimate.total,
        )
        indicators = meshes.cell_values(estimate.indicators)
        assert np.linalg.norm(indicators) == pytest.approx(estimate.total)


@pytest.mark.parametrize(("degree", "cells"), [(1, 4000), (2, 1500)])
def test_width_has_the_optimal_rate_on_the_adapted_l_shape(degree, cells):
    def solve(mesh):
        problem = Diffusion(mesh, degree=degree, f=1)
        uh = problem.solve()
        estimate = goal_estimate(problem.equation, uh, problem.bcs, goal=uh * dx)
        assert holds(estimate, L_SHAPE_ENERGY)
        return uh, estimate

    history = adapt(solve, meshes.build(*meshes.l_shape(2)), max_cells=cells).history
    sizes, widths, _ = np.transpose(history)
    assert demos.slope(sizes, widths, 6) <= -0.95 * degree


def test_nonlinear_goal_is_linearised():
    problem = mixed(4, 2)
    estimate = goal_estimate(*problem.arguments, goal=problem.uh**2 * dx)
    assert not estimate.guaranteed
    assert "linearised" in estimate.reasons[0]
    assert estimate.flux is not None and min(estimate.parts["primal"], estimate.parts["dual"]) > 0
    exact = (np.e**2 - 1) ** 2 / 8
    assert abs(estimate.value - exact) < abs(meshes.integrate(problem.uh**2) - exact) / 3


def test_goals_that_the_energy_does_not_bound_get_an_estimate():
    problem = mixed(8, 2)
    uh, e = problem.uh, np.e
    middle = entities.tag(problem.mesh, 1, lambda x: np.isclose(x[0], 0.5))
    for goal, exact in [
        (uh.dx(1) * problem.ds(ROBIN), e * (e - 1)),
        (ufl.avg(uh) * ufl.dS(1, subdomain_data=middle), np.sqrt(e) / 2 * (e - 1)),
    ]:
        estimate = goal_estimate(*problem.arguments, goal=goal)
        assert not estimate.guaranteed
        assert abs(estimate.value - exact) < 1e-4


def test_pure_neumann_problem_has_differences_but_no_means():
    mesh = meshes.build(*meshes.simplices(6, 6))
    x = ufl.SpatialCoordinate(mesh)
    problem = Diffusion(mesh, f=x[0] - 0.5, dirichlet={})
    uh = fem.Function(problem.equation.lhs.arguments()[0].ufl_function_space())
    uh.interpolate(lambda x: x[0] ** 2 / 4 - x[0] ** 3 / 6)
    assert holds(goal_estimate(problem.equation, uh, goal=(x[0] - 0.5) * uh * dx), 1 / 120)
    with pytest.raises(ValueError, match="difference of two means"):
        goal_estimate(problem.equation, uh, goal=uh * dx)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("error", "words", "goal"),
    [
        (TypeError, "not compiled", lambda uh: fem.form(uh * dx)),
        (TypeError, "UFL functional", lambda uh: uh),
        (ValueError, "written in uh", lambda uh: uh.copy() * dx),
        (ValueError, "no test", lambda uh: uh * ufl.TestFunction(uh.function_space) * dx),
    ],
)
def test_bad_goals_are_refused(error, words, goal):
    problem = Diffusion(meshes.build(*meshes.simplices(3, 3)), f=1)
    uh = problem.solve()
    with pytest.raises(error, match=words):
        goal_estimate(problem.equation, uh, problem.bcs, goal=goal(uh))
