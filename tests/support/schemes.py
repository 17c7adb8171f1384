"""Problems with known solutions, solved by DG, Nitsche's, Crouzeix-Raviart's and mixed methods.

They are written as users write them. All numbers are Constants, so that new ones compile nothing.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode
from ufl import avg, div, dot, grad, inner, jump

from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import meshes
from support.meshes import integrate
from support.problems import DIRICHLET, NEUMANN, ROBIN, tag_boundary


def constant(mesh, value):
    return fem.Constant(mesh, np.asarray(value, dtype=float))


def jittered(cell, n, seed=0, ghost_mode=GhostMode.shared_facet, **distribution):
    """The unit box with its inner points moved, in any order and orientation."""
    rng = np.random.default_rng(seed)
    grid = meshes.distorted(*meshes.grid(cell, n), (0.2 if cell != "hexahedron" else 0) / n, rng)
    return meshes.build(*meshes.renumbered(*grid, rng), ghost_mode=ghost_mode, **distribution)


def wave(mesh, numbers=(4.0, 3.0, 2.0), phase=0.5):
    """A smooth function with no symmetry."""
    x, k = ufl.SpatialCoordinate(mesh), constant(mesh, numbers[: mesh.geometry.dim])
    return ufl.sin(k[0] * x[0] + constant(mesh, phase)) * ufl.cos(dot(k, x) - k[0] * x[0])


def solved(a, L, bcs=(), options=None):
    return solve_forms(a, L, list(bcs), options, "u")


class Problem:
    """`-div(a grad u) + b . grad u + c u = f`, with the conditions that `kinds` gives."""

    def __init__(self, mesh, exact, *, a=1, b=None, c=0, alpha=2, kinds=None):
        self.mesh, self.exact, self.b, self.n = mesh, exact, b, ufl.FacetNormal(mesh)
        self.a, self.c, self.alpha = (
            constant(mesh, value) if np.isscalar(value) else value for value in (a, c, alpha)
        )
        self.tags = tag_boundary(mesh, kinds or (lambda x: DIRICHLET))
        self.ds = ufl.Measure("ds", domain=mesh, subdomain_data=self.tags)
        self.flux = self.a * grad(exact)
        self.f = -div(self.flux) + self.c * exact + (0 if b is None else dot(b, grad(exact)))
        self.g = dot(self.flux, self.n)

    def dirichlet(self, space):
        """The exact values at the dofs on the Dirichlet facets."""
        facets, values = self.tags.find(DIRICHLET), fem.Function(space, dtype=np.float64)
        points = space.ufl_element().basix_element.points
        values.interpolate(fem.Expression(meshes.real(self.exact), points, dtype=np.float64))
        return fem.dirichletbc(values, fem.locate_dofs_topological(space, self.tags.dim, facets))


class Primal(Problem):
    """`weak` takes Nitsche's method for the Dirichlet values. `theta` is 1 for SIPG."""

    def __init__(self, mesh, element, exact, *, theta=1, penalty=10, weak=None, **data):
        super().__init__(mesh, exact, **data)
        self.space = fem.functionspace(mesh, element)
        self.theta, self.penalty = constant(mesh, theta), constant(mesh, penalty * element[1] ** 2)
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        a, b, ds = self.a, self.b, self.ds
        form = (inner(a * grad(u), grad(v)) + inner(self.c * u - self.f, v)) * ufl.dx
        form += inner(self.alpha * (u - exact), v) * ds(ROBIN) - inner(self.g, v) * ds(
            (NEUMANN, ROBIN)
        )
        if b is not None:
            form += inner(dot(b, grad(u)), v) * ufl.dx
        if element[0] == "DG":
            form += self._interior(u, v)
        if weak := element[0] == "DG" if weak is None else weak:
            form += self._nitsche(u, v) * ds(DIRICHLET)
        self.lhs, self.rhs = ufl.system(form)
        self.bcs = [] if weak else [self.dirichlet(self.space)]
        self.options = {} if weak else {"dirichlet_data": exact}
        if not weak:
            self.options["dirichlet_facets"] = self.tags.find(DIRICHLET)
        self.solve()

    def solve(self, options=None):
        self.uh = solved(self.lhs, self.rhs, self.bcs, options)
        self.arguments = (self.lhs == self.rhs, self.uh, self.bcs)

    def error(self):
        """In the broken energy norm of the form's symmetric part."""
        e, degree = self.exact - self.uh, 2 * self.space.ufl_element().degree + 8
        c, outflow = self.c, 0 * self.alpha
        if self.b is not None:
            c, outflow = c - div(self.b) / 2, dot(self.b, self.n) / 2
        square = (inner(self.a * grad(e), grad(e)) + c * e * e) * ufl.dx(degree=degree)
        square += (self.alpha + outflow) * e * e * self.ds(ROBIN, degree=degree)
        square += outflow * e * e * self.ds(NEUMANN, degree=degree)
        return np.sqrt(self.mesh.comm.allreduce(fem.assemble_scalar(meshes.real_form(square))))

    def _stiffness(self):
        """The penalty's scale on a cell's side of a facet."""
        thickness = ufl.CellVolume(self.mesh) / ufl.FacetArea(self.mesh)
        if not self.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            thickness = ufl.CellDiameter(self.mesh) / 4
        return dot(self.a * self.n, self.n) / thickness

    def _interior(self, u, v):
        """Weighted interior penalty (Ern, Stephansen and Zunino 2009), and upwinding."""
        n, a, k = self.n, self.a, self._stiffness()
        weight = k("-") / (k("+") + k("-"))

        def mean(w):
            return weight * (a * grad(w))("+") + (1 - weight) * (a * grad(w))("-")

        form = self.penalty * weight * k("+") * inner(jump(u), jump(v))
        form -= inner(mean(u), jump(v, n)) + self.theta * inner(jump(u, n), mean(v))
        if self.b is not None:
            across = dot(self.b, n)("+")
            form += inner(jump(u), abs(across) / 2 * jump(v) - across * avg(v))
        return form * ufl.dS

    def _nitsche(self, u, v):
        n, miss, penalty = self.n, u - self.exact, self.penalty * self._stiffness()
        if self.b is not None:
            penalty += (abs(dot(self.b, n)) - dot(self.b, n)) / 2
        form = penalty * inner(miss, v) - inner(dot(self.a * grad(u), n), v)
        return form - self.theta * inner(miss, dot(self.a * grad(v), n))


class Mixed(Problem):
    """With the flux `sign * a grad(u)`, as the first part of the space or as the second."""

    def __init__(self, mesh, family, degree, exact, *, sign=1, first=True, **data):
        super().__init__(mesh, exact, **data)
        cell, n, ds, self.sign = mesh.basix_cell(), self.n, self.ds, constant(mesh, sign)
        elements = [
            basix.ufl.element(family, cell, degree),
            basix.ufl.element("DG", cell, degree - 1),
        ]
        self._order = slice(None, None, 1 if first else -1)
        self.space = fem.functionspace(mesh, basix.ufl.mixed_element(elements[self._order]))
        flux, u = ufl.TrialFunctions(self.space)[self._order]
        q, v = ufl.TestFunctions(self.space)[self._order]
        flux, self.degree = self.sign * flux, degree
        self.inverse = ufl.inv(self.a) if self.a.ufl_shape else 1 / self.a
        form = (inner(self.inverse * flux, q) + inner(u, div(q))) * ufl.dx
        form += inner(self.c * u - div(flux) - self.f, v) * ufl.dx
        form -= inner(exact * n, q) * ds((DIRICHLET, ROBIN))
        form += inner((dot(flux, n) - self.g) / self.alpha * n, q) * ds(ROBIN)
        form += inner(dot(flux, n) - self.g, v) * ds(NEUMANN)
        self.lhs, self.rhs = ufl.system(form)
        self.bcs, self.options = [self._essential(self.space.sub(int(not first)))], {}
        self.solve()

    def solve(self, options=None):
        self.uh = solved(self.lhs, self.rhs, self.bcs, options)
        self.arguments = (self.lhs == self.rhs, self.uh, self.bcs)

    def error(self):
        e = self.flux - self.sign * ufl.split(self.uh)[self._order][0]
        return np.sqrt(integrate(dot(self.inverse * e, e), 2 * self.degree + 8))

    def _essential(self, fluxes):
        values = fem.Function(fluxes.collapse()[0], dtype=np.float64)
        points = values.ufl_element().basix_element.points
        expression = meshes.real(self.sign * self.flux)
        values.interpolate(fem.Expression(expression, points, dtype=np.float64))
        spaces, facets = (fluxes, values.function_space), self.tags.find(NEUMANN)
        return fem.dirichletbc(
            values, fem.locate_dofs_topological(spaces, self.tags.dim, facets), fluxes
        )
