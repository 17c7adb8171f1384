"""Loads on interior facets, across which the flux jumps."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode, locate_entities, meshtags
from ufl import avg, dot, dx, grad, inner, jump

from dolfinx_recovery import equilibrate, goal_estimate, guaranteed_estimate
from support import meshes
from support.meshes import integrate, real
from support.problems import interpolate
from support.schemes import Primal, constant, solved


def halved(cell, n):
    """A jittered mesh with facets on x = 1/2, the measure of those, and the side of each cell."""
    rng, (points, cells) = np.random.default_rng(1), meshes.grid(cell, n)
    moved = meshes.distorted(points, cells, 0.2 / n, rng)[0]
    moved[:, 0] = np.where(np.isclose(points[:, 0], 0.5), 0.5, moved[:, 0])
    mesh = meshes.build(*meshes.renumbered(moved, cells, rng), ghost_mode=GhostMode.shared_facet)
    dim, x = mesh.topology.dim - 1, ufl.SpatialCoordinate(mesh)
    tags = meshtags(mesh, dim, locate_entities(mesh, dim, lambda x: np.isclose(x[0], 0.5)), 1)
    side = interpolate(ufl.sign(x[0] - 0.5), fem.functionspace(mesh, ("DG", 0)))
    return mesh, ufl.dS(mesh, subdomain_data=tags)(1), real(side)


def tent(cell, n, element):
    """A solution with a ridge, its problem without the ridge's load, and that load."""
    mesh, middle, side = halved(cell, n)
    x = ufl.SpatialCoordinate(mesh)
    height = ufl.cos(constant(mesh, 2) * x[1])
    problem = Primal(mesh, element, (0.5 - side * (x[0] - 0.5)) * height)
    problem.options = {"dirichlet_data": (0.5 - abs(x[0] - 0.5)) * height}
    return problem, middle, 2 * height


def with_load(problem, load):
    problem.rhs += load
    problem.solve()
    return guaranteed_estimate(*problem.arguments, **problem.options, lower=True)


@pytest.mark.parallel
def test_every_spelling_of_a_load_is_bounded_sharply():
    problem, middle, g = tent("triangle", 8, ("Lagrange", 1))
    v, n, rest = ufl.TestFunction(problem.space), problem.n, problem.rhs
    for load in (inner(g, v("+")), inner(jump(problem.flux, n), avg(v))):
        problem.rhs = rest
        estimate, error = with_load(problem, load * middle), problem.error()
        assert estimate.guaranteed
        assert 0.9 * error <= estimate.lower <= error <= estimate.total <= 1.1 * error
        assert estimate.parts["algebraic"] < 1e-3 * error
    mean = goal_estimate(*problem.arguments, goal=problem.uh * dx, **problem.options)
    assert mean.guaranteed and abs(mean.value - np.sin(2) / 8) <= mean.total < error / 20


@pytest.mark.parametrize(("cell", "element"), [("tetrahedron", "Lagrange"), ("triangle", "DG")])
def test_loads_on_faces_and_in_dg_methods(cell, element):
    problem, middle, g = tent(cell, 4, (element, 1))
    estimate = with_load(problem, inner(g, avg(ufl.TestFunction(problem.space))) * middle)
    assert estimate.guaranteed and problem.error() <= estimate.total <= 1.3 * problem.error()


@pytest.mark.parallel
@pytest.mark.parametrize("space", ["RT", "BDM"])
def test_flux_jumps_by_the_load_of_the_side_that_dolfinx_takes(space):
    mesh, middle, side = halved("triangle", 4)
    V = fem.functionspace(mesh, ("Lagrange", 2))
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), 2 + side("-")
    a, L = (inner(grad(u), grad(v)) + inner(u, v)) * dx, inner(g, v("+")) * middle
    flux = real(equilibrate(a == L, solved(a, L), space=space))
    n = ufl.FacetNormal(mesh)
    assert integrate((jump(flux, n) - g) ** 2, 6, middle) < 1e-22
    assert integrate(dot(flux, n) ** 2, measure=ufl.ds) < 1e-22
