"""No fit reaches across a kink, however the form spells it; and other kinds of forms."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, dx, grad

from dolfinx_recovery import implicit_estimate
from support import entities, meshes
from support.implicit import UNSOLVED, assert_exact, by_material, dirichlet_on, two_material_grid
from support.problems import Manufactured, sines


def on_boundary(x):
    return np.any((x[:2] < 1e-9) | (x[:2] > 1 - 1e-9), axis=0)


def kinked(x):
    """-div(a grad u) = -2, for a = 1 on the left and 4 on the right."""
    return (x[0] - 0.5) * (x[0] + x[1]) / np.where(x[0] < 0.5, 1, 4)


@pytest.fixture
def uh():
    uh = fem.Function(fem.functionspace(meshes.build(*two_material_grid("triangle")), ("P", 1)))
    uh.interpolate(kinked)
    return uh


def facets_where(uh, condition):
    return dolfinx.mesh.locate_entities(uh.function_space.mesh, 1, condition)


def tagged(mesh, product):
    tags = entities.tag(mesh, 2, lambda x: 1 + (x[0] > 0.5))
    measure = ufl.Measure("dx", domain=mesh, subdomain_data=tags)
    return product * measure(1) + 4 * product * measure(2)


def linear_on_cells(mesh, product):
    a = fem.Function(fem.functionspace(mesh, ("DG", 1)))
    a.interpolate(by_material(mesh, 1, 4))
    return a * product * dx


def conditional(mesh, product):
    return ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.5, 1, 4) * product * dx


def exterior_bcs(uh):
    mesh = uh.function_space.mesh
    mesh.topology.create_connectivity(1, 2)
    return dirichlet_on(uh, dolfinx.mesh.exterior_facet_indices(mesh.topology))


@pytest.mark.parametrize("spelling", [tagged, linear_on_cells, conditional])
def test_fit_keeps_to_one_material(uh, spelling):
    v = ufl.TestFunction(uh.function_space)
    residual = spelling(uh.function_space.mesh, dot(grad(uh), grad(v))) + 2 * v * dx
    error = implicit_estimate(-residual == 0, uh, exterior_bcs(uh)).error
    assert_exact(error, kinked, uh, on_boundary)


def test_fit_keeps_to_one_side_of_a_jump_in_the_rest_of_the_flux(uh):
    mesh, v = uh.function_space.mesh, ufl.TestFunction(uh.function_space)
    x, right = ufl.SpatialCoordinate(mesh), by_material(mesh, 0, 0.75)
    polarisation = right * grad((x[0] - 0.5) * (x[0] + x[1]))
    residual = (dot(grad(uh) + polarisation, grad(v)) + 2 * v) * dx
    assert_exact(
        implicit_estimate(residual == 0, uh, exterior_bcs(uh)).error, kinked, uh, on_boundary
    )


def test_fit_keeps_to_one_side_of_an_electrode(uh):
    def middle(x):
        return np.isclose(x[0], 0.5)

    v, bcs = ufl.TestFunction(uh.function_space), exterior_bcs(uh)
    residual = (dot(grad(uh), grad(v)) + by_material(uh.function_space.mesh, 2, 0.5) * v) * dx
    error = implicit_estimate(
        residual == 0, uh, bcs + dirichlet_on(uh, facets_where(uh, middle))
    ).error
    assert_exact(error, kinked, uh, lambda x: on_boundary(x) | middle(x))


@UNSOLVED
def test_cells_that_are_materials_of_their_own_take_the_facet_average(uh):
    mesh, v = uh.function_space.mesh, ufl.TestFunction(uh.function_space)
    a = entities.cell_function(mesh, 1.1 ** np.arange(entities.owned(mesh)))
    arguments = (a * dot(grad(uh), grad(v)) * dx == 0, uh, exterior_bcs(uh))
    fit, average = (
        implicit_estimate(*arguments, boundary_data=m) for m in ("fit", "facet_average")
    )
    assert fit.total > 0.1
    np.testing.assert_array_equal(fit.error.x.array, average.error.x.array)


@UNSOLVED
def test_nonlinear_law_is_fitted_across_the_jumps_of_the_gradient():
    """The p-Laplacian's derivative jumps at every facet, and is NaN where the gradient is zero."""
    mesh = meshes.build(*meshes.simplices(16, 16))
    uh, x = fem.Function(fem.functionspace(mesh, ("P", 1))), ufl.SpatialCoordinate(mesh)
    v, exact = ufl.TestFunction(uh.function_space), ufl.exp(x[0] + x[1] / 2)

    def flux(u):
        return ufl.sqrt(dot(grad(u), grad(u))) * grad(u)

    equation = (dot(flux(uh), grad(v)) + ufl.div(flux(exact)) * v) * dx == 0
    assert np.isfinite(implicit_estimate(equation, uh, exterior_bcs(uh)).total)
    uh.interpolate(lambda x: np.exp(x[0] + x[1] / 2))
    estimate = implicit_estimate(equation, uh, exterior_bcs(uh))
    true = meshes.integrate(dot(flux(exact) - flux(uh), grad(exact - uh)), 6)
    assert estimate.total == pytest.approx(np.sqrt(true), rel=0.05)
    assert any("nonlinear" in reason for reason in estimate.reasons)


def test_negative_reaction_is_left_out_of_the_local_problems():
    problem = Manufactured(meshes.build(*meshes.simplices(16, 16)), 1, sines, c=-5)
    assert implicit_estimate(*problem.arguments).total == pytest.approx(problem.error(), rel=0.05)
