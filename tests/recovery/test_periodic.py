"""Meshes whose sides share vertices, but not coordinates."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import (
    Diffusion,
    GradientRecovery,
    Plate,
    goal_estimate,
    guaranteed_estimate,
    implicit_estimate,
    plate_estimate,
    recover_field,
    recover_flux,
    recover_gradient,
    recover_hessian,
    recover_moment,
)
from support import entities, meshes
from support.recovery import tag_cells
from support.walls import interpolant, norm, periodic


def wave(x, functions=ufl):
    return functions.sin(2 * np.pi * x[0] + 1) * functions.cos(2 * np.pi * x[1] + 2)


def assert_as_good(error_on, arrays, **options):
    plain = error_on(meshes.build(*arrays))
    assert error_on(periodic(*arrays, **options)) <= 1.02 * plain


@pytest.mark.parametrize(
    ("cell", "degree", "method"),
    [("triangle", 1, method) for method in ("ppr", "cell_fit", "isoparametric", "midpoint")]
    + [("triangle", 2, "spr"), ("quadrilateral", 3, "ppr"), ("tetrahedron", 2, "ppr")],
)
def test_a_gradient_is_as_good_as_on_the_plain_mesh(cell, degree, method):
    def error_on(mesh):
        u = wave(ufl.SpatialCoordinate(mesh))
        recovered = recover_gradient(interpolant(mesh, u, degree), method=method)
        assert recovered.ufl_element().discontinuous == (method not in ("ppr", "spr"))
        return norm(mesh, recovered - ufl.grad(u))

    assert_as_good(error_on, meshes.grid(cell, 4 if cell == "tetrahedron" else 8), axes=(0, 1))


@pytest.mark.parallel
@pytest.mark.parametrize("split", [False, True])
def test_a_hessian_is_as_good_as_on_the_plain_mesh(split):
    def error_on(mesh):
        u = wave(ufl.SpatialCoordinate(mesh))
        regions = tag_cells(mesh, lambda x: x[1] > 0.5) if split else None
        recovered = recover_hessian(interpolant(mesh, u, 2), regions=regions)
        return norm(mesh, recovered - ufl.grad(ufl.grad(u)))

    assert_as_good(error_on, meshes.simplices(8, 8))


@pytest.mark.parametrize(
    ("element", "recover"),
    [
        (("RT", 2), recover_flux),
        (("HHJ", 0), recover_moment),
        (("HHJ", 0), lambda moment: recover_moment(moment, method="average")),
        (("HHJ", 1), lambda moment: recover_moment(moment, method="average")),
    ],
)
def test_fluxes_and_moments_are_as_good_as_on_the_plain_mesh(element, recover):
    def error_on(mesh):
        raw = fem.Function(fem.functionspace(mesh, element))
        factors = np.array([1.0, 2] if element[0] == "RT" else [[1.0, 2], [2, 3]])
        raw.interpolate(lambda x: np.outer(factors, wave(x, np)))
        return norm(mesh, recover(raw) - ufl.as_tensor(factors) * wave(ufl.SpatialCoordinate(mesh)))

    assert_as_good(error_on, meshes.simplices(8, 8))


def test_a_formula_that_is_not_periodic_keeps_its_jump():
    mesh = periodic(*meshes.simplices(6, 6))
    x = ufl.SpatialCoordinate(mesh)
    assert norm(mesh, recover_field(x[0] * x[1], degree=2) - x[0] * x[1]) < 1e-12


@pytest.mark.parallel
def test_the_gradient_turns_at_the_seam_of_a_sector():
    def bend(points):
        return (1 + points[:, 1:]) * np.column_stack([np.cos(points[:, 0]), np.sin(points[:, 0])])

    mesh = periodic(*meshes.simplices(8, 8), bend=bend)
    x = ufl.SpatialCoordinate(mesh)
    assert norm(mesh, recover_gradient(interpolant(mesh, ufl.dot(x, x), 1)) - 2 * x) < 1e-11


@pytest.mark.parallel
def test_the_matrix_averages_the_sides_as_the_call_does():
    mesh = periodic(*meshes.simplices(6, 6), axes=(0, 1))
    uh = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    uh.interpolate(lambda x: wave(x, np))
    expected, matrix = recover_gradient(uh), GradientRecovery(uh.function_space).matrix()
    found = fem.Function(expected.function_space)
    matrix.mult(uh.x.petsc_vec, found.x.petsc_vec)
    found.x.scatter_forward()
    matrix.destroy()
    np.testing.assert_allclose(found.x.array, expected.x.array, atol=1e-10)


def channel(cell, degree, joined):
    """Held at y = 0 and 1. The solution has no slope in x on the other sides, so both agree."""
    arrays = meshes.simplices(12, 6, 3) if cell == "tetrahedron" else meshes.grid(cell, 8)
    mesh = periodic(*arrays) if joined else meshes.build(*arrays)
    x = ufl.SpatialCoordinate(mesh)
    exact = (1 + ufl.cos(2 * np.pi * x[0])) * ufl.sin(np.pi * x[1])
    walls = entities.tag(mesh, mesh.topology.dim - 1, lambda x: np.abs(x[1] - 0.5) > 0.4999)
    load = -ufl.div(ufl.grad(exact))
    problem = Diffusion(mesh, degree=degree, f=load, dirichlet={1: 0}, facet_tags=walls)
    uh = problem.solve()
    return (problem.equation, uh, problem.bcs), norm(mesh, ufl.grad(exact - uh))


@pytest.mark.parametrize(
    ("cell", "degree"),
    [
        pytest.param("triangle", 1, marks=pytest.mark.parallel),
        ("quadrilateral", 2),
        ("tetrahedron", 1),
    ],
)
def test_bounds_and_estimates_are_as_sharp_as_on_the_plain_mesh(cell, degree):
    found = []
    for joined in False, True:
        arguments, error = channel(cell, degree, joined)
        bound = guaranteed_estimate(*arguments, lower=True)
        assert bound.guaranteed and bound.lower <= error <= bound.total
        mean = goal_estimate(*arguments, goal=arguments[1] * ufl.dx)
        assert mean.guaranteed and mean.interval[0] <= 2 / np.pi <= mean.interval[1]
        methods = "fit", "facet_average", "gradient_average"
        local = [implicit_estimate(*arguments, boundary_data=each).total for each in methods]
        sharpness = np.abs(np.log(np.array([bound.total, bound.lower, *local]) / error))
        found.append((sharpness, mean.total))
    assert np.all(found[1][0] < found[0][0] + 0.05)
    assert found[1][1] < 1.2 * found[0][1]


def test_a_periodic_plate_is_estimated_as_one_with_guided_sides():
    found = []
    for build in meshes.build, periodic:
        mesh = build(*meshes.simplices(8, 8))
        tags = entities.tag(mesh, 1, lambda x: np.select(np.abs(x[1::-1] - 0.5) > 0.4999, [1, 2]))
        supports = {1: "simple"} if build is periodic else {1: "simple", 2: "guided"}
        load = ufl.cos(2 * np.pi * ufl.SpatialCoordinate(mesh)[0])
        plate = Plate(mesh, load, degree=2, supports=supports, facet_tags=tags)
        solution, methods = plate.solve(), ("residual", "residual_shear", "recovery")
        found.append([plate_estimate(plate, *solution, method=each).total for each in methods])
    np.testing.assert_allclose(*found, rtol=0.05)
