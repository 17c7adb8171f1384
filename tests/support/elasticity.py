"""Elastic bodies with known solutions or known work, written as a user would write them."""

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad, inner, pi, sin, sym

from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import meshes
from support.meshes import integrate
from support.problems import interpolate, tag_boundary

CLAMPED, LOADED, SPRUNG, ROLLER = 1, 2, 3, 4  # ROLLER + i holds the component i alone
# Twice the strain energy, from solutions on fine adapted meshes.
WORK = {"cantilever": 617.18679, "Cook": 21.59023, "rubber Cook": 18.5673}


def strain(u):
    return sym(grad(u))


def lame(mesh, poisson, young=1.0):
    values = young / (2 + 2 * poisson), young * poisson / (1 + poisson) / (1 - 2 * poisson)
    return [fem.Constant(mesh, value) for value in values]


def hooke(mu, lam):
    return lambda e: 2 * mu * e + lam * ufl.tr(e) * ufl.Identity(e.ufl_shape[0])


def bubble(x):
    return ufl.product([sin(pi * coordinate) for coordinate in x]) * ufl.as_vector(
        [1, -2, 3][: len(x)]
    )


def waves(x):
    return ufl.as_vector(
        [sin(2 * x[i] + 1) * ufl.cos(x[i - 1 + len(x) * (i == 0)] * (2 + i)) for i in range(len(x))]
    )


def all_kinds(x):
    sides = [x[0] < 1e-9, x[1] < 1e-9, x[0] > 1 - 1e-9]
    return np.select(sides, [CLAMPED, ROLLER + 1, SPRUNG], LOADED)


def vector_space(mesh, degree):
    return fem.functionspace(mesh, ("Lagrange", degree, (mesh.topology.dim,)))


def held(space, facets, values=None, axis=None, dim=None):
    """The condition that a displacement, or one component of it, has the values of a Function."""
    dim = space.mesh.topology.dim - 1 if dim is None else dim
    values = fem.Function(space) if values is None else values
    if axis is None:
        return fem.dirichletbc(values, fem.locate_dofs_topological(space, dim, facets))
    part = values.sub(axis).collapse()
    dofs = fem.locate_dofs_topological((space.sub(axis), part.function_space), dim, facets)
    return fem.dirichletbc(part, dofs, space.sub(axis))


class Elastic:
    """The problem whose solution is a given expression of x, and its discrete solution.

    `kinds` maps facet midpoints to CLAMPED, LOADED, SPRUNG or ROLLER + i. `law` maps a strain to a
    stress. If that stress jumps, `balanced` is a smooth one: the rest acts as a thermal stress.
    """

    def __init__(
        self,
        mesh,
        degree,
        exact,
        *,
        law=None,
        kinds=None,
        springs=None,
        balanced=None,
        rule=None,
        solve=True,
    ):
        self.mesh, self.degree, dim = mesh, degree, mesh.topology.dim
        self.exact = exact = exact(ufl.SpatialCoordinate(mesh))
        self.law = law = law or hooke(*lame(mesh, 0.3))
        self.springs = fem.Constant(mesh, 2 * np.eye(dim)) if springs is None else springs
        self.tags = tag_boundary(mesh, kinds or (lambda x: CLAMPED))
        self.ds = ufl.Measure("ds", domain=mesh, subdomain_data=self.tags)
        self.space = vector_space(mesh, degree)
        self.stress = stress = law(strain(exact)) if balanced is None else balanced

        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        dx, ds = ufl.dx(degree=rule), self.ds(degree=rule)
        self.lhs = inner(law(strain(u)), strain(v)) * ufl.dx
        self.rhs = -inner(ufl.div(stress), v) * dx
        if balanced is not None:
            self.rhs += inner(law(strain(exact)) - balanced, strain(v)) * dx
        if kinds:
            self.lhs += inner(self.springs * u, v) * ds(SPRUNG)
            self.rhs += inner(dot(stress, ufl.FacetNormal(mesh)), v) * ds
            self.rhs += inner(self.springs * exact, v) * ds(SPRUNG)
        self.equation, values = self.lhs == self.rhs, interpolate(exact, self.space)
        self.bcs = [held(self.space, self.tags.find(CLAMPED), values)]
        self.bcs += [held(self.space, self.tags.find(ROLLER + i), values, i) for i in range(dim)]
        self.facets = self.tags.indices[~np.isin(self.tags.values, (LOADED, SPRUNG))]
        self.uh = solve_forms(self.lhs, self.rhs, self.bcs, None, "u") if solve else values
        self.arguments = (self.equation, self.uh, self.bcs)
        self.options = {"dirichlet_data": exact, "dirichlet_facets": self.facets}

    def error(self):
        """The energy norm of the error."""
        e, degree = self.exact - self.uh, 2 * self.degree + 6
        inside = integrate(inner(self.law(strain(e)), strain(e)), degree)
        return np.sqrt(abs(inside + integrate(inner(self.springs * e, e), degree, self.ds(SPRUNG))))


class Beam:
    """A beam of 4 by 1 in plane strain, on which tests write their own forms.

    Its sides have the tags 1 to 4: left, right, bottom and top.
    """

    def __init__(self, degree=2, n=4, grid=meshes.simplices, build=meshes.build):
        points, cells = grid(4 * n, n)
        self.mesh = mesh = build(points * [4, 1], cells)
        self.space, self.x = vector_space(mesh, degree), ufl.SpatialCoordinate(mesh)
        self.u, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.tags = tag_boundary(
            mesh, lambda x: np.select([x[0] < 1e-9, x[0] > 4 - 1e-9, x[1] < 1e-9], [1, 2, 3], 4)
        )
        self.ds, self.moduli = ufl.Measure("ds", mesh, subdomain_data=self.tags), lame(mesh, 0.3)
        self.law, self.bcs = hooke(*self.moduli), [held(self.space, self.tags.find(1))]
        self.weight = fem.Constant(mesh, np.array([0, -1.0]))
        self.energy = inner(self.law(strain(self.u)), strain(self.v))
        self.a, self.L = self.energy * ufl.dx, inner(self.weight, self.v) * ufl.dx

    def solved(self, a=None, L=None, bcs=None):
        """The arguments of an estimate. What is not given is the cantilever's."""
        a, L, bcs = a or self.a, L or self.L, self.bcs if bcs is None else bcs
        return a == L, solve_forms(a, L, bcs, None, "u"), bcs

    def error(self, uh):
        """That of the cantilever's Galerkin solution."""
        return np.sqrt(WORK["cantilever"] - integrate(inner(self.weight, uh), 4))

    def pin(self, point, axis):
        """The condition that holds one component at a vertex."""
        at = dolfinx.mesh.locate_entities(self.mesh, 0, lambda x: np.isclose(x[:2].T, point).all(1))
        self.mesh.topology.create_connectivity(0, 2)
        return held(self.space, at, axis=axis, dim=0)


class Benchmark:
    """The cantilever under its weight, or Cook's membrane, in plane strain with E = 1."""

    def __init__(self, name, n, degree, **distribution):
        points, cells = meshes.simplices(4 * n if name == "cantilever" else n, n)
        x, y = points.T
        cook = np.column_stack([48 * x, 44 * x + y * (44 - 28 * x)])
        points, end = (points * [4, 1], 4) if name == "cantilever" else (cook, 48)
        self.mesh = mesh = meshes.build(points, cells, **distribution)
        self.work, self.space = WORK[name], vector_space(mesh, degree)
        self.tags = tag_boundary(
            mesh, lambda x: CLAMPED * (x[0] < 1e-9) + LOADED * (x[0] > end - 1e-9)
        )
        self.ds = ufl.Measure("ds", domain=mesh, subdomain_data=self.tags)
        self.law = hooke(
            *lame(mesh, {"cantilever": 0.3, "Cook": 1 / 3, "rubber Cook": 0.4999}[name])
        )
        loads = [[0, -1.0], [0, 0]] if name == "cantilever" else [[0, 0], [0, 1 / 16]]
        self.weight, self.shear = (fem.Constant(mesh, np.array(load, float)) for load in loads)
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.lhs, self.rhs = inner(self.law(strain(u)), strain(v)) * ufl.dx, self.work_on(v)
        self.bcs = [held(self.space, self.tags.find(CLAMPED))]
        self.uh = solve_forms(self.lhs, self.rhs, self.bcs, None, "u")
        self.arguments = (self.lhs == self.rhs, self.uh, self.bcs)

    def work_on(self, v):
        return inner(self.weight, v) * ufl.dx + inner(self.shear, v) * self.ds(LOADED)

    def error(self):
        """The energy norm of the Galerkin solution's error."""
        done = fem.assemble_scalar(meshes.real_form(self.work_on(self.uh)))
        return np.sqrt(self.work - self.mesh.comm.allreduce(done))
