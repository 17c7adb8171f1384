"""Problems written as users write them, as functions of a mesh and its tags."""

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery import adapt, guaranteed_estimate
from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import entities, meshes

scalar = dolfinx.default_scalar_type


def boundary_dofs(space, where=lambda x: x[0] == x[0]):
    mesh = (space[0] if isinstance(space, tuple) else space).mesh
    facets = dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, where)
    return fem.locate_dofs_topological(space, mesh.topology.dim - 1, facets)


def interpolated(space, formula, name="f"):
    function = fem.Function(space, name=name)
    function.interpolate(formula)
    return function


def held(space, value, where=lambda x: x[0] == x[0]):
    """A condition on the boundary, from a number or a formula."""
    if callable(value):
        return fem.dirichletbc(interpolated(space, value), boundary_dofs(space, where))
    return fem.dirichletbc(scalar(value), boundary_dofs(space, where), space)


def torsion(mesh, degree=1, k=1):
    """The equation and the solution, without conditions."""
    V = fem.functionspace(mesh, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx == ufl.conj(v) * ufl.dx, fem.Function(V)


def wall_tags(mesh):
    dim = mesh.topology.dim
    return [
        entities.tag(mesh, dim, lambda x: 1 + (x[0] > 0.5)),
        entities.tag(mesh, dim - 1, lambda x: 3 * (x[1] == 1)),
    ]


def wall(mesh, cells, facets):
    """Two materials, with a heater, a cooled side and two held ones, in degree 2."""
    V = fem.functionspace(mesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    dx, ds = ufl.dx(domain=mesh, subdomain_data=cells), ufl.ds(subdomain_data=facets)
    k = interpolated(fem.functionspace(mesh, ("DG", 0)), lambda x: 1 + 9 * (x[1] > 0.5))
    source = interpolated(V, lambda x: 1 + x[0] * x[1])
    film, wind = fem.Constant(mesh, scalar(2)), fem.Constant(mesh, scalar([1, 3]))
    inflow = wind[0] * ufl.FacetNormal(mesh)[1] + wind[1] * x[0]
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + film * ufl.inner(u, v) * ds(3)
    L = ufl.inner(source, v) * dx(2) + ufl.inner(inflow, v) * ds(3)
    bcs = [held(V, 1, lambda x: x[0] == 0), held(V, lambda x: 1 + x[0] ** 2, lambda x: x[1] == 0)]
    return a == L, fem.Function(V, name="T"), bcs


def by_hand(pose, mesh, estimator=guaranteed_estimate, **options):
    """`adapt` of a function that returns an equation, a Function and the conditions."""

    def solve(*arguments):
        equation, _, bcs = meshes.real(pose(*arguments))
        uh = solve_forms(equation.lhs, equation.rhs, bcs, None, "u")
        return uh, estimator(equation, uh, bcs)

    return adapt(solve, mesh, **options)


def assert_alike(result, expected):
    assert [step.cells for step in result.history] == [step.cells for step in expected.history]
    totals = [[step.total for step in each.history] for each in (result, expected)]
    np.testing.assert_allclose(*totals, rtol=1e-7)
    assert result.estimate.reasons == expected.estimate.reasons
