"""The stress on the rim of Kirsch's hole, where people read it."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse.linalg import spsolve

from dolfinx_recovery import recover_field, recover_gradient
from support import meshes
from support.recovery import Polynomial, misfit
from support.walls import holed

NU = 0.3


def stress(gradient):
    strain = ufl.sym(gradient)
    return ((1 - NU) * strain + NU * ufl.tr(strain) * ufl.Identity(2)) / (1 - NU**2)


def kirsch(mesh):
    x, y = ufl.SpatialCoordinate(mesh)
    near = 1 / (x * x + y * y)
    cos2, sin2 = (x * x - y * y) * near, 2 * x * y * near
    cos4, sin4 = ((1.5 * near - 1) * z for z in (cos2**2 - sin2**2, 2 * sin2 * cos2))
    shear = near * (sin4 - sin2 / 2)
    return ufl.as_matrix(
        [[1 + near * (cos4 - 1.5 * cos2), shear], [shear, -near * (cos4 + cos2 / 2)]]
    )


def solve(space, a, L, free=slice(None)):
    matrix = fem.assemble_matrix(meshes.real_form(a)).to_scipy().tocsr()
    solution = fem.Function(space, dtype=np.float64)
    load = fem.assemble_vector(meshes.real_form(L)).array
    solution.x.array[free] = spsolve(matrix[free][:, free], load[free])
    return solution


def gains_on_the_rim(mesh):
    """The errors of both recoveries, over the better of the raw stress and its L2 projection."""
    V, exact = fem.functionspace(mesh, ("Lagrange", 2, (2,))), kirsch(mesh)
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=5)
    free = np.flatnonzero(V.tabulate_dof_coordinates()[:, :2] > 1e-9)  # off the lines of symmetry
    load = ufl.inner(exact * ufl.FacetNormal(mesh), v) * ufl.ds(degree=6)
    uh = solve(V, ufl.inner(stress(ufl.grad(u)), ufl.grad(v)) * dx, load, free)

    W = fem.functionspace(mesh, ("Lagrange", 2, (2, 2)))
    g, w = ufl.TrialFunction(W), ufl.TestFunction(W)
    projected = solve(W, ufl.inner(g, w) * dx, ufl.inner(ufl.grad(uh), w) * dx)
    rim = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.hypot(*x[:2]) < 1 + 1e-6)
    ds = ufl.ds(1, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, rim, 1))

    def error(field):
        return np.sqrt(meshes.integrate(ufl.inner(field - exact, field - exact), 6, ds))

    best = min(error(stress(ufl.grad(uh))), error(stress(projected)))
    recovered = recover_field(stress(ufl.grad(uh))), stress(recover_gradient(uh))
    return np.array([error(field) for field in recovered]) / best


@pytest.mark.parametrize("shape", [meshes.simplices, meshes.boxes])
@pytest.mark.parametrize(("size", "gain"), [(0.4, 1.15), (0.2, 1.15), (0.1, 1.15), (0.05, 0.7)])
def test_the_stress_on_a_rim_is_never_much_worse_and_in_the_end_better(shape, size, gain):
    assert gains_on_the_rim(holed(shape, size)).max() < gain


@pytest.mark.parametrize(("size", "gain"), [(0.2, 1.15), (0.05, 0.7)])
def test_a_rim_of_straight_cells_is_guarded_too(size, gain):
    assert gains_on_the_rim(holed(meshes.simplices, size, geometry=1)).max() < gain


@pytest.mark.parametrize(("size", "geometry"), [(0.4, 1), (0.1, 2)])
def test_polynomials_are_reproduced_at_a_polygon_and_at_a_fine_rim(size, geometry):
    cubic = Polynomial(2, 3)
    uh = cubic.on(holed(meshes.simplices, size, geometry), ("Lagrange", 2))
    assert misfit(recover_gradient(uh), cubic, order=1) < 1e-10
