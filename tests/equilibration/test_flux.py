"""The flux's conformity and balance, by UFL assembly."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from dolfinx.mesh import GhostMode

from dolfinx_recovery import equilibrate, guaranteed_estimate
from support import meshes
from support.problems import NEUMANN, ROBIN, Manufactured, all_three, kim, sines


def polynomial(x):
    return x[0] ** 3 * x[1] ** 2 + x[len(x) - 1] ** 2 - x[0]


def shuffled(cell, n):
    rng = np.random.default_rng(n)
    grid = meshes.renumbered(*meshes.distorted(*meshes.grid(cell, n), 0.15 / n, rng), rng)
    return meshes.build(*grid, ghost_mode=GhostMode.shared_facet)


def largest_moment(mesh, form):
    moments = fem.assemble_vector(meshes.real_form(form))
    moments.scatter_reverse(la.InsertMode.add)
    return la.norm(moments, la.Norm.linf)


def squared_jumps(flux):
    normal = ufl.FacetNormal(flux.function_space.mesh)
    return meshes.integrate(ufl.jump(flux, normal) ** 2, 8, ufl.dS)


def assert_balanced(problem, flux, order, degree=None):
    mesh, uh = problem.mesh, problem.uh
    q = ufl.TestFunction(fem.functionspace(mesh, ("DG", order)))
    load = (problem.f - problem.c * uh) * q * ufl.dx(degree=degree)
    assert squared_jumps(flux) < 1e-22
    assert largest_moment(mesh, load + ufl.div(flux) * q * ufl.dx(degree=2 * order + 4)) < 1e-12
    misfit, ds = problem.g - ufl.dot(flux, ufl.FacetNormal(mesh)), problem.ds(degree=degree)
    film = problem.alpha * (problem.exact - uh)
    assert largest_moment(mesh, misfit * q * ds((NEUMANN, ROBIN)) + film * q * ds(ROBIN)) < 1e-12


@pytest.mark.parametrize(
    ("cell", "degree", "space"),
    [
        pytest.param("triangle", 2, "RT", marks=pytest.mark.parallel),
        ("triangle", 1, "BDM"),
        ("triangle", 4, "BDM"),
        pytest.param("tetrahedron", 2, "RT", marks=pytest.mark.parallel),
        ("tetrahedron", 3, "BDM"),
        ("tetrahedron", 4, "RT"),
    ],
)
def test_flux_conforms_and_balances_on_simplices(cell, degree, space):
    problem = Manufactured(shuffled(cell, 3), degree, polynomial, c=1, kinds=all_three)
    flux = guaranteed_estimate(*problem.arguments, space=space).flux
    element = flux.function_space.ufl_element()
    assert (element.family_name, element.degree) == (space, degree + (space == "RT"))
    assert_balanced(problem, flux, degree - (space == "BDM"))


@pytest.mark.parametrize(("cell", "degree"), [("quadrilateral", 3), ("hexahedron", 2)])
def test_mapped_flux_balances_on_distorted_boxes(cell, degree):
    problem = Manufactured(shuffled(cell, 2), degree, polynomial, c=1, kinds=all_three, rule=15)
    assert_balanced(problem, equilibrate(*problem.arguments), degree, 15)


@pytest.mark.parametrize("rule", [4, 6])
def test_flux_balances_the_load_as_the_form_integrates_it(rule):
    mesh = shuffled("triangle", 4)
    a = ufl.exp(ufl.SpatialCoordinate(mesh)[0])
    problem = Manufactured(mesh, 2, kim, a=a, kinds=all_three, rule=rule)
    assert_balanced(problem, equilibrate(*problem.arguments), 2, rule)


@pytest.mark.parallel
def test_flux_balances_after_an_inexact_solve():
    problem = Manufactured(shuffled("triangle", 3), 2, polynomial, c=1, kinds=all_three)
    problem.perturb(0.1, np.random.default_rng(0))
    with pytest.warns(UserWarning, match="most of the error is algebraic"):
        flux = equilibrate(*problem.arguments)
    assert_balanced(problem, flux, 2)


def test_flux_balances_under_strong_reaction():
    problem = Manufactured(shuffled("triangle", 3), 2, polynomial, c=1e4, kinds=all_three)
    assert_balanced(problem, equilibrate(*problem.arguments), 2)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_flux_balances_under_anisotropy(cell):
    mesh = shuffled(cell, 3)
    a = fem.Constant(mesh, np.array([[5.0, 2.0], [2.0, 0.81]]))
    problem = Manufactured(mesh, 2, polynomial, a=a, kinds=all_three, rule=15)
    assert_balanced(problem, equilibrate(*problem.arguments), 2, 15)


@pytest.mark.parametrize(("tilt", "shuffle"), [(0, False), (0.7, True)])
def test_planar_mesh_with_three_coordinates_is_a_2d_mesh(tilt, shuffle):
    points, cells = meshes.simplices(4, 4)
    if shuffle:
        points, cells = meshes.renumbered(points, cells, np.random.default_rng(0))
    frame = np.array([[1, 0, 0], [0, np.cos(tilt), np.sin(tilt)]])
    flat = Manufactured(meshes.build(points, cells), 2, sines)
    mesh = meshes.build(points @ frame, cells, cell="triangle")
    lifted = Manufactured(mesh, 2, lambda x: sines(ufl.as_matrix(frame) * x))
    expected, found = (guaranteed_estimate(*problem.arguments) for problem in (flat, lifted))
    assert found.guaranteed
    assert found.total == pytest.approx(expected.total, rel=1e-9)
    assert squared_jumps(found.flux) < 1e-22
    distance = meshes.integrate((found.flux - ufl.grad(lifted.uh)) ** 2)
    assert np.sqrt(distance) == pytest.approx(found.parts["flux"], rel=1e-9)
