"""Elastic bodies with known solutions or known work, written as a user would write them."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad, inner, pi, sin, sym

from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import meshes
from support.meshes import integrate
from support.problems import interpolate, tag_boundary
from support.random_problems import LOOSE, SHAPES, random_grid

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


def held(space, facets, values=None, axis=None):
    """The condition that a displacement, or one component of it, has the values of a Function."""
    dim, values = space.mesh.topology.dim - 1, values or fem.Function(space)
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
        done = fem.assemble_scalar(fem.form(self.work_on(self.uh))).real
        return np.sqrt(self.work - self.mesh.comm.allreduce(done))


def random_body(cell, degree, seed, *, in_space=False, homogeneous=False):
    """Two materials, a random solution and random supports, on an awkward mesh.

    All numbers are Constants, so that a new seed compiles nothing. With `in_space`, the solution is
    a finite element function. With `homogeneous`, it is zero where it is held.
    """
    rng = np.random.default_rng(seed)
    points, cells, origin, sides = random_grid(cell, SHAPES[seed % len(SHAPES)], rng)
    if sides.min() < 1e-2 * sides.max():  # a solver for elasticity needs its fourth power
        points, sides = origin + (points - origin) * (sides / sides.max()) ** -0.5, sides**0.5
    mesh, dim = meshes.build(points, cells), len(origin)

    def constant(value):
        return fem.Constant(mesh, np.asarray(value, dtype=float))

    unit = ufl.elem_div(ufl.SpatialCoordinate(mesh) - constant(origin), constant(sides))
    contrast = constant(10 ** rng.choice([-4.0, -1, 0, 0, 2, 5]))
    k = interpolate(ufl.conditional(unit[0] < 0.5, 1, contrast), fem.functionspace(mesh, ("DG", 0)))
    isotropic = hooke(*lame(mesh, rng.choice([-0.5, 0.0, 0.3, 0.3, 0.499])))
    fibre = constant(rng.normal(size=dim) * rng.choice([0, 0, 1.5]))

    def smooth_law(e):
        return isotropic(e) + dot(fibre, e * fibre) * ufl.outer(fibre, fibre)

    phases = constant(rng.uniform(0.5, 3, (dim, dim))) * unit + constant(rng.normal(size=dim))
    shape = ufl.as_vector([phase**degree if in_space else sin(phase) for phase in phases])
    kinds = rng.choice([CLAMPED, LOADED, LOADED, SPRUNG, *range(ROLLER, ROLLER + dim)], 2 * dim + 1)
    if rng.random() < 0.3:
        kinds[:] = rng.choice([CLAMPED, LOADED])
    if homogeneous:
        shape *= unit[0] * (1 - unit[0])
        kinds[2:][~np.isin(kinds[2:], (LOADED, SPRUNG))] = LOADED
    shape *= constant(sides.max())

    def kind_of(midpoints):
        x = (midpoints[:dim].T - origin) / sides
        near = np.stack([x < 1e-7, x > 1 - 1e-7], axis=2).reshape(len(x), 2 * dim)
        return kinds[np.column_stack([near, np.ones(len(x))]).argmax(axis=1)]

    normal, (along, across) = ufl.FacetNormal(mesh), rng.choice([0, 0.1, 1, 1e3], 2) / sides.max()
    springs = constant(along) * ufl.outer(normal, normal) + constant(across) * ufl.Identity(dim)
    body = Elastic(
        mesh,
        degree,
        lambda x: shape,
        law=lambda e: k * smooth_law(e),
        kinds=kind_of,
        springs=springs,
        balanced=constant(min(contrast.value, 1)) * smooth_law(strain(shape)),
        rule=2 * degree + 4,
    )
    body.unit, body.length = unit, sides.max()
    return body


def spoil(body, rng):
    """Perturb the discrete solution by a wave, or solve for it loosely."""
    if rng.random() < 0.5:
        wave = [
            sin(dot(fem.Constant(body.mesh, rng.normal(0, 3, len(body.unit))), body.unit))
            for _ in body.unit
        ]
        change = interpolate(ufl.as_vector(wave), body.space).x.array
        body.uh.x.array[:] += 10 ** rng.uniform(-7, 0) * body.length * change
        for bc in body.bcs:
            bc.set(body.uh.x.array)
    else:
        body.uh.x.array[:] = solve_forms(body.lhs, body.rhs, body.bcs, LOOSE, "u").x.array
