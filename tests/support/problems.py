"""Reaction-diffusion problems with known solutions, written as a user would write them."""

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad, inner, pi, sin

from dolfinx_recovery._base.scalars import SCALAR, in_type
from dolfinx_recovery._base.solvers.assembled import solve_forms
from support.meshes import integrate, real

DIRICHLET, NEUMANN, ROBIN = 1, 2, 3
L_SHAPE_ENERGY = 0.214075802680976  # of the solution for f = 1 (Kim 2023, example 2)


def kim(x):
    return sin(2 * pi * x[0]) * sin(pi * x[1]) + x[0] ** 2 + x[0] * x[1] + 2 * x[1] ** 2


def sines(x):
    return ufl.product([sin(pi * coordinate) for coordinate in x])


def tag_boundary(mesh, kinds):
    """Tags of the exterior facets, given a function from their midpoints to their kinds."""
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    midpoints = dolfinx.mesh.compute_midpoints(mesh, dim, facets).T
    values = np.broadcast_to(kinds(midpoints), len(facets)).astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, dim, facets, values)


def all_three(x):
    return np.select([x[0] < 1e-9, x[0] > 1 - 1e-9], [DIRICHLET, ROBIN], NEUMANN)


def interpolate(expression, space):
    """A Function of the build's own scalar type, with the values of a real expression."""
    function, points = (
        fem.Function(space, dtype=np.float64),
        space.ufl_element().basix_element.points,
    )
    function.interpolate(fem.Expression(real(expression), points, dtype=np.float64))
    return in_type(function, SCALAR)


class Manufactured:
    """The problem whose solution is a given expression of x, and its discrete solution.

    `kinds` maps facet midpoints to DIRICHLET, NEUMANN or ROBIN; `rule` is the form's degree of
    quadrature; `options` are PETSc's.
    """

    def __init__(
        self, mesh, degree, exact, *, a=1, c=0, alpha=2, kinds=None, rule=None, options=None
    ):
        self.mesh, self.degree = mesh, degree
        self.exact = exact = exact(ufl.SpatialCoordinate(mesh))
        self.a, self.c, self.alpha = (
            fem.Constant(mesh, float(value)) if np.isscalar(value) else value
            for value in (a, c, alpha)
        )
        self.tags = tag_boundary(mesh, kinds or (lambda x: DIRICHLET))
        self.ds = ufl.Measure("ds", domain=mesh, subdomain_data=self.tags)
        self.space = fem.functionspace(mesh, ("Lagrange", degree))
        self.flux = self.a * grad(exact)
        self.f = -ufl.div(self.flux) + self.c * exact
        self.g = dot(self.flux, ufl.FacetNormal(mesh))

        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        dx, ds = ufl.dx(degree=rule), self.ds(degree=rule)
        self.lhs = inner(self.a * grad(u), grad(v)) * dx + self.c * u * v * dx
        self.rhs = self.f * v * dx
        if kinds:
            self.lhs += self.alpha * u * v * ds(ROBIN)
            self.rhs += self.g * v * ds((NEUMANN, ROBIN)) + self.alpha * exact * v * ds(ROBIN)
        self.equation = self.lhs == self.rhs
        self.facets = self.tags.find(DIRICHLET)
        dofs = fem.locate_dofs_topological(self.space, mesh.topology.dim - 1, self.facets)
        self.values = interpolate(exact, self.space)
        self.bcs = [fem.dirichletbc(self.values, dofs)]
        self.uh = solve_forms(self.lhs, self.rhs, self.bcs, options, "u")
        self.arguments = (self.equation, self.uh, self.bcs)

    def perturb(self, size, rng):
        """Add a smooth wave, the same on any partition, that leaves the boundary values."""
        x = self.space.tabulate_dof_coordinates() - self.origin()
        self.uh.x.array[:] += size * np.cos(x @ rng.normal(0, 4, 3) / self.length())
        self.bcs[0].set(self.uh.x.array)

    def origin(self):
        lowest = self.mesh.geometry.x.min(axis=0, initial=np.inf)
        return np.min(self.mesh.comm.allgather(lowest), axis=0)

    def length(self):
        farthest = (self.mesh.geometry.x - self.origin()).max(initial=0)
        return max(self.mesh.comm.allgather(farthest))

    def error(self):
        """The energy norm of the error."""
        e, degree = self.exact - self.uh, 2 * self.degree + 8
        inside = integrate(inner(self.a * grad(e), grad(e)) + self.c * e * e, degree)
        return np.sqrt(inside + integrate(self.alpha * e * e, degree, self.ds(ROBIN)))


def l_shape_error(uh):
    return np.sqrt(L_SHAPE_ENERGY - integrate(inner(grad(uh), grad(uh))))
