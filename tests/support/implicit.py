"""Solutions for which the implicit estimator is exact, and the check that it is."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, dx, grad

from support import meshes
from support.problems import DIRICHLET, NEUMANN, ROBIN, tag_boundary

# For tests whose uh is an interpolant, or no solution at all.
UNSOLVED = pytest.mark.filterwarnings("ignore:most of the error is algebraic")


def two_material_grid(cell, seed=0):
    """A distorted, shuffled unit box in which no cell crosses x = 0.5."""
    rng = np.random.default_rng(seed)
    points, cells = meshes.grid(cell, 6 if cell in ("triangle", "quadrilateral") else 4)
    moved = meshes.distorted(points, cells, 0.03, rng)[0]
    moved[np.isclose(points[:, 0], 0.5), 0] = 0.5
    return meshes.renumbered(moved, cells, rng)


def by_material(mesh, left, right):
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    function.interpolate(lambda x: np.where(x[0] < 0.5, left, right))
    return function


def dirichlet_on(uh, facets):
    space = uh.function_space
    dofs = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
    return [fem.dirichletbc(uh, dofs)]


class Kinked:
    """u = (x - 0.5) r / k, where k jumps at x = 0.5 and r is a product of `degree` linear factors.

    The coefficients vary, `a` is a full matrix, and the boundary has all three kinds. `uh` is the
    interpolant. With `in_space`, one factor is constant. All numbers are Constants.
    """

    CONTRAST = 100.0

    def __init__(self, mesh, degree, *, c=1, alpha=1, in_space=False, variant=None):
        self.mesh, gdim, x = mesh, mesh.geometry.dim, ufl.SpatialCoordinate(mesh)
        rng = np.random.default_rng(degree)
        self.factors = rng.uniform(0.5, 1.5, (degree, gdim + 1))
        self.factors[0, 1:] *= not in_space
        self.k = k = by_material(mesh, 1, self.CONTRAST)
        factors, root = fem.Constant(mesh, self.factors), rng.uniform(-0.3, 0.3, (gdim, gdim))
        exact = (x[0] - 0.5) / k
        for i in range(degree):
            exact *= dot(factors[i, :], ufl.as_vector([1, *x]))
        self.a = k * (1 + x[1]) * fem.Constant(mesh, np.eye(gdim) + root @ root.T)
        self.c, self.alpha = (k * (1 + x[1]) * fem.Constant(mesh, float(s)) for s in (c, alpha))

        kinds = [DIRICHLET, ROBIN], NEUMANN
        tags = tag_boundary(mesh, lambda x: np.select([x[0] < 1e-9, x[0] > 1 - 1e-9], *kinds))
        self.ds = ds = ufl.Measure("ds", domain=mesh, subdomain_data=tags)
        space = fem.functionspace(mesh, variant or ("Lagrange", degree))
        u, v, flux = ufl.TrialFunction(space), ufl.TestFunction(space), self.a * grad(exact)
        bilinear = (dot(self.a * grad(u), grad(v)) + self.c * u * v) * dx
        bilinear += self.alpha * u * v * ds(ROBIN)
        linear = (self.c * exact - ufl.div(flux)) * v * dx + self.alpha * exact * v * ds(ROBIN)
        linear += dot(flux, ufl.FacetNormal(mesh)) * v * ds((NEUMANN, ROBIN))
        self.uh = fem.Function(space)
        self.uh.interpolate(self.exact)
        self.arguments = (bilinear == linear, self.uh, dirichlet_on(self.uh, tags.find(DIRICHLET)))

    def exact(self, x):
        gdim = self.mesh.geometry.dim
        r = np.prod(self.factors[:, :1] + self.factors[:, 1:] @ x[:gdim], axis=0)
        return (x[0] - 0.5) * r / np.where(x[0] < 0.5, 1, self.CONTRAST)


def nodal_values(function):
    """The values of a DG Function on each cell, in the order of the cells given to `build`."""
    space = function.function_space
    return meshes.by_input_cell(space.mesh, function.x.array[space.dofmap.list])


def assert_exact(error, exact, uh, dirichlet=lambda x: x[0] < 1e-9, levels=False):
    """`error` is `exact - uh` on the cells with no vertex where `dirichlet` holds."""
    space = error.function_space
    true, discrete, held = (fem.Function(space) for _ in range(3))
    true.interpolate(exact)
    discrete.interpolate(uh)
    held.interpolate(dirichlet)
    free = ~nodal_values(held).any(axis=1)
    expected = (nodal_values(true) - nodal_values(discrete))[free]
    gaps = nodal_values(error)[free] - expected
    if not levels:
        gaps -= gaps[:, :1]
    assert np.abs(expected).max() > 1e-7
    np.testing.assert_allclose(gaps, 0, atol=1e-11)
