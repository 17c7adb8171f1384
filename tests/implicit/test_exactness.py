"""The local problems give the true error where their data is exact."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, dx, grad

from dolfinx_recovery import implicit_estimate
from support import meshes
from support.implicit import UNSOLVED, Kinked, assert_exact, nodal_values, two_material_grid
from support.problems import ROBIN, Manufactured, sines

ELEMENTS = [("triangle", 1), ("triangle", 2), ("tetrahedron", 3), ("hexahedron", 2)]
METHODS = ["fit", "facet_average", "gradient_average"]

pytestmark = UNSOLVED


@pytest.mark.parametrize(("cell", "degree"), ELEMENTS)
@pytest.mark.parametrize(("c", "alpha"), [(0, 0), (1e-9, 0.1), (1, 1e3), (1e5, 1)])
def test_fit_gives_the_error_of_an_interpolated_polynomial(cell, degree, c, alpha):
    problem = Kinked(meshes.build(*two_material_grid(cell)), degree, c=c, alpha=alpha)
    error = implicit_estimate(*problem.arguments).error
    assert error.ufl_element().discontinuous
    assert error.ufl_element().degree == degree + 1
    assert_exact(error, problem.exact, problem.uh, levels=c > 1e3)


@pytest.mark.parametrize(("cell", "degree"), ELEMENTS[1:])
@pytest.mark.parametrize("method", METHODS)
def test_error_is_zero_when_the_solution_is_in_the_space(cell, degree, method):
    problem = Kinked(meshes.build(*two_material_grid(cell)), degree, in_space=True)
    assert implicit_estimate(*problem.arguments, boundary_data=method).total < 1e-10


@pytest.mark.parametrize("c", [0, 1, 1e4])
def test_indicators_are_the_energy_norms_of_the_error(c):
    problem = Kinked(meshes.build(*two_material_grid("triangle")), 1, c=c)
    problem.uh.x.array[:] = np.sin(40 * problem.uh.x.array)
    estimate = implicit_estimate(*problem.arguments)
    e, cell = estimate.error, ufl.TestFunction(estimate.indicators.function_space)
    energy = (dot(problem.a * grad(e), grad(e)) + problem.c * e * e) * cell * dx
    energy += problem.alpha * e * e * cell * problem.ds(ROBIN)
    squares = fem.assemble_vector(meshes.real_form(energy)).array
    np.testing.assert_allclose(estimate.indicators.x.array**2, squares, rtol=1e-10)
    assert estimate.total**2 == pytest.approx(squares.sum(), rel=1e-10)
    assert not estimate.guaranteed
    assert estimate.reasons


def test_error_vanishes_on_dirichlet_facets_and_has_the_mean_zero_elsewhere():
    problem = Kinked(meshes.build(*two_material_grid("triangle")), 1, c=0, alpha=0)
    error = implicit_estimate(*problem.arguments).error
    x = fem.Function(error.function_space)
    x.interpolate(lambda x: x[0])
    values, on_boundary = nodal_values(error), nodal_values(x) < 1e-9
    held = on_boundary.sum(axis=1) == 3
    assert np.count_nonzero(held) == 6
    assert np.all(values[on_boundary & held[:, None]] == 0)
    means = values[:, 3:].mean(axis=1)  # the edges' midpoints integrate quadratics
    np.testing.assert_allclose(means[~held], 0, atol=1e-14)
    assert np.all(np.abs(means[held]) > 1e-6)


def test_plane_in_space_is_an_ordinary_mesh():
    points, cells = two_material_grid("triangle")
    errors = []
    for frame in (np.eye(2), np.array([[1, 0, 0], [0, 0.6, 0.8]])):
        mesh = meshes.build(points @ frame, cells, cell="triangle")
        problem = Manufactured(mesh, 1, lambda x, m=frame: sines(ufl.as_matrix(m) * x), c=1)
        errors.append(nodal_values(implicit_estimate(*problem.arguments).error))
    np.testing.assert_allclose(errors[1], errors[0], atol=1e-12)


def test_basis_of_the_solution_does_not_matter():
    mesh, variant = meshes.build(*meshes.simplices(3, 3)), basix.LagrangeVariant.bernstein
    element = basix.ufl.element("P", "triangle", 3, lagrange_variant=variant)
    nodal, bernstein = (fem.Function(fem.functionspace(mesh, e)) for e in (("P", 3), element))
    nodal.interpolate(lambda x: np.sin(3 * x[0] + x[1]))
    bernstein.interpolate(nodal)

    def error(uh):
        v = ufl.TestFunction(uh.function_space)
        return implicit_estimate((dot(grad(uh), grad(v)) + uh * v) * dx == 0, uh).error.x.array

    np.testing.assert_allclose(error(bernstein), error(nodal), atol=1e-11)
