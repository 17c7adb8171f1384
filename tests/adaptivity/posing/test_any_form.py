"""The loop for problems that no bound covers."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad, inner

from dolfinx_recovery import solve_to_tolerance
from support import any_forms, demos, meshes
from support.any_forms import dissipation, dx, square, value_of
from support.walls import norm


def test_a_nonlinear_goal_on_the_l_shape_falls_at_the_best_rate():
    """Kirchhoff's transform u + u^3 / 3 solves Poisson's equation, whose integral is known."""
    uh, v = any_forms.unknown(meshes.build(*meshes.l_shape(2)), ("Lagrange", 2))
    F = (inner((1 + uh**2) * grad(uh), grad(v)) - inner(10, v)) * dx
    goal = (uh + uh**3 / 3) * dx
    result = solve_to_tolerance(F == 0, uh, [any_forms.walls(uh)], goal=goal, max_cells=3000)
    cells, totals, _ = np.transpose(result.history)
    assert demos.slope(cells, totals, 5) < -1.9
    estimate, exact = result.estimate, 2.140758036140825
    assert abs(exact - estimate.value) < 0.5 * abs(estimate.correction) < estimate.total


@pytest.mark.parametrize("name", ["flow", "blocks", "Helmholtz", "curl-curl"])
def test_a_goal_meets_its_tolerance(name):
    make, density, tolerance = {
        "flow": (lambda mesh: any_forms.flow(mesh, 20), dissipation, 0.05),
        "blocks": (lambda mesh: any_forms.flow(mesh, 20), dissipation, 0.05),
        "Helmholtz": (any_forms.helmholtz, lambda u: u + abs(u) ** 2, 2e-4),
        "curl-curl": (any_forms.curl_curl, lambda u: inner(ufl.curl(u), ufl.curl(u)), 0.3),
    }[name]
    problem = make(square(4))
    arguments, goal = problem[:3], density(problem.uh)
    if name == "blocks":
        arguments = any_forms.in_blocks(problem, 20)
        goal = grad(arguments[1][0]) ** 2
    result = solve_to_tolerance(*arguments, goal=goal * dx, tolerance=tolerance)
    assert result.converged and len(result.history) > 2
    scalar, estimate = problem.uh.x.array.dtype.type, result.estimate
    exact = value_of(density(problem.exact) * ufl.dx(degree=14), scalar)
    assert abs(exact - estimate.value) < 0.1 * tolerance
    found = grad(result.solution[0]) ** 2 if name == "blocks" else density(result.solution)
    assert value_of(found * dx, scalar) == pytest.approx(estimate.value - estimate.correction, 1e-6)


@pytest.mark.parallel
def test_without_a_goal_the_velocitys_gradient_steers():
    problem = any_forms.flow(square(4), 20)
    result = solve_to_tolerance(*problem[:3], relative_tolerance=0.03)
    assert result.converged and "recovery estimate" in result.estimate.reasons[0]
    velocity, exact = ufl.split(result.solution)[0], any_forms.vortex(result.mesh)[0]
    assert result.estimate.total == pytest.approx(norm(result.mesh, grad(velocity - exact)), 0.3)


def test_values_of_a_flux_are_carried():
    """Kept on the first mesh's facets, where they are exact, the flux is that of u = x y."""
    wh, test = any_forms.unknown(mesh := square(2), any_forms.raviart_thomas())
    (flux, u), (tau, v), x = ufl.split(wh), ufl.split(test), ufl.SpatialCoordinate(mesh)
    F = inner(flux, tau) + inner(u, ufl.div(tau)) + inner(ufl.div(flux) - u + x[0] * x[1], v)
    given = fem.Function(wh.function_space.sub(0).collapse()[0], dtype=np.float64)
    given.interpolate(lambda x: x[1::-1])
    bcs = [any_forms.walls(wh, 0)]
    bcs[0].g.x.array[:] = given.x.array
    result = solve_to_tolerance(F * dx == 0, wh, bcs, goal=u**2 * dx, max_steps=3)
    x = ufl.SpatialCoordinate(result.mesh)
    assert norm(result.mesh, ufl.split(result.solution)[0] - grad(x[0] * x[1])) < 1e-4
    assert result.estimate.value == pytest.approx(1 / 9, abs=1e-7)
