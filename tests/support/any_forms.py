"""Problems that no proof covers, with exact solutions. Each is solved when it is made."""

from typing import Any, NamedTuple

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl import curl, div, dot, grad, inner, pi, sin

from dolfinx_recovery import goal_estimate
from dolfinx_recovery._base.native.jit import compile_form
from dolfinx_recovery._base.solvers.newton import solve_by_tangents
from support import meshes

dx = ufl.dx(degree=6)


class Solved(NamedTuple):
    equation: Any
    uh: Any
    bcs: list
    exact: Any


def solved(F, uh, bcs, exact):
    solve_by_tangents([F], uh, bcs)
    return Solved(F == 0, uh, bcs, exact)


def unknown(mesh, element, dtype=np.float64):
    space = fem.functionspace(mesh, element)
    return fem.Function(space, dtype=dtype), ufl.TestFunction(space)


def walls(uh, part=None, where=lambda x: x[0] == x[0]):
    """Zero on the boundary, for the whole or for a part of it."""
    space, dim = uh.function_space, uh.function_space.mesh.topology.dim - 1
    facets = dolfinx.mesh.locate_entities_boundary(space.mesh, dim, where)
    if part is None:
        zero = fem.Function(space, dtype=uh.x.array.dtype)
        return fem.dirichletbc(zero, fem.locate_dofs_topological(space, dim, facets))
    own = space.sub(part).collapse()[0]
    dofs = fem.locate_dofs_topological((space.sub(part), own), dim, facets)
    return fem.dirichletbc(fem.Function(own, dtype=uh.x.array.dtype), dofs, space.sub(part))


def value_of(goal, dtype=np.float64):
    form = compile_form(goal, dtype)
    return form.mesh.comm.allreduce(fem.assemble_scalar(form))


def assert_sharp(problem, density, **options):
    """The correction is within 5% of the error in the integral of a density."""
    estimate = goal_estimate(*problem[:3], goal=density(problem.uh) * dx, **options)
    gap = (density(problem.exact) - density(problem.uh)) * ufl.dx(degree=10)
    error = value_of(gap, problem.uh.x.array.dtype.type)
    assert abs(estimate.correction - error) < 0.05 * abs(error) < 0.06 * estimate.total
    assert not estimate.guaranteed
    return estimate


def bump(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return sin(pi * x[0]) * sin(pi * x[1]) * ufl.exp(x[0])


def taylor_hood(mesh):
    cell = mesh.basix_cell()
    velocity = basix.ufl.element("Lagrange", cell, 2, shape=(2,))
    return basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", cell, 1)])


def vortex(mesh):
    """A velocity that is zero on the boundary, and a pressure of mean zero."""
    x = ufl.SpatialCoordinate(mesh)
    stream = 100 * (x[0] * (1 - x[0]) * x[1] * (1 - x[1])) ** 2
    return curl(stream), ufl.cos(pi * x[0]) * (1 + x[1])


def flow_residual(mesh, u, p, v, q, inertia):
    exact, pressure = vortex(mesh)
    load = -div(grad(exact)) + grad(pressure) + inertia * grad(exact) * exact
    F = inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q) - inner(load, v)
    return (F + inner(inertia * grad(u) * u, v)) * dx


def flow(mesh, inertia, element=taylor_hood):
    """Navier-Stokes in a closed box, so that nothing holds the pressure's level."""
    wh, test = unknown(mesh, element(mesh))
    inertia = inertia and fem.Constant(mesh, np.float64(inertia))
    F = flow_residual(mesh, *ufl.split(wh), *ufl.split(test), inertia)
    velocity, pressure = vortex(mesh)
    return solved(F, wh, [walls(wh, 0)], ufl.as_vector([*velocity, pressure]))


def in_blocks(problem, inertia):
    """The equation, solution and conditions of a `flow`, with a space for each field."""
    uh = [part.collapse() for part in problem.uh.split()]
    mesh, spaces = uh[0].function_space.mesh, [part.function_space for part in uh]
    tests = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    F = flow_residual(mesh, *uh, *tests, fem.Constant(mesh, np.float64(inertia)))
    return F == 0, uh, [walls(uh[0])]


def dissipation(w):
    return grad(ufl.as_vector([w[0], w[1]])) ** 2


def raviart_thomas():
    parts = [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("DG", "triangle", 1)]
    return basix.ufl.mixed_element(parts)


def nonlinear_diffusion(mesh, degree=1):
    (uh, v), exact = unknown(mesh, ("Lagrange", degree)), bump(mesh)
    F = inner((1 + uh**2) * grad(uh), grad(v)) + inner(div((1 + exact**2) * grad(exact)), v)
    return solved(F * dx, uh, [walls(uh)], exact)


def energy(u):
    deformation = ufl.variable(ufl.Identity(2) + grad(u))
    volume = ufl.ln(ufl.det(deformation))
    return (ufl.tr(deformation.T * deformation) - 2) / 2 - volume + volume**2, deformation


def neo_hookean(mesh, degree=1):
    uh, v = unknown(mesh, ("Lagrange", degree, (2,)))
    exact = ufl.as_vector([0.05, 0.03]) * bump(mesh)
    stress = ufl.diff(*energy(uh)) - ufl.diff(*energy(exact))
    return solved(inner(stress, grad(v)) * dx, uh, [walls(uh)], exact)


def helmholtz(mesh, degree=2, kerr=0):
    """Held at x = 0, with absorbing sides. With `kerr`, the form is not holomorphic."""
    (uh, v), x = unknown(mesh, ("Lagrange", degree), np.complex128), ufl.SpatialCoordinate(mesh)
    exact, n = x[0] * ufl.exp(3j * x[0] + 2j * x[1]), ufl.FacetNormal(mesh)

    def inertia(u):
        return (16 + kerr * abs(u) ** 2) * u

    F = (inner(grad(uh), grad(v)) - inner(inertia(uh) - inertia(exact) - div(grad(exact)), v)) * dx
    F -= inner(4j * (uh - exact) + dot(grad(exact), n), v) * ufl.ds(degree=6)
    return solved(F, uh, [walls(uh, where=lambda x: x[0] < 1e-9)], exact)


def curl_curl(mesh, degree=1):
    (uh, v), x = unknown(mesh, ("N1curl", degree)), ufl.SpatialCoordinate(mesh)
    walls_of = [sin(pi * x[k]) for k in range(len(x))]
    exact = ufl.as_vector(
        [(1 + k + x[k]) * np.prod(walls_of[:k] + walls_of[k + 1 :]) for k in range(len(x))]
    )
    F = inner(curl(uh), curl(v)) + inner(uh - exact - curl(curl(exact)), v)
    return solved(F * dx, uh, [walls(uh)], exact)


def darcy(mesh, family="RT"):
    """A mixed method with a nonlinear source, and no flux through x = 0."""
    cell, x = mesh.basix_cell(), ufl.SpatialCoordinate(mesh)
    parts = [basix.ufl.element(family, cell, 1), basix.ufl.element("DG", cell, 0)]
    wh, test = unknown(mesh, basix.ufl.mixed_element(parts))
    (flux, u), (tau, v) = ufl.split(wh), ufl.split(test)
    exact = ufl.cos(pi * x[0] / 2) * sin(pi * x[1])
    F = inner(flux, tau) + inner(u, div(tau))
    F += inner(div(flux - grad(exact)) - u**3 + exact**3, v)
    bcs = [walls(wh, 0, lambda x: x[0] < 1e-9)]
    return solved(F * dx, wh, bcs, ufl.as_vector([*grad(exact), exact]))


def upwind(mesh):
    """Transport by a DG method."""
    (uh, v), exact = unknown(mesh, ("DG", 1)), bump(mesh)
    wind, n = ufl.as_vector([1, 0.4]), ufl.FacetNormal(mesh)
    out = (dot(wind, n) + abs(dot(wind, n))) / 2
    F = (inner(uh - exact - dot(wind, grad(exact)), v) - inner(uh * wind, grad(v))) * dx
    F += inner(ufl.jump(out * uh), ufl.jump(v)) * ufl.dS + inner(out * uh, v) * ufl.ds
    return solved(F, uh, [], exact)


def square(n=16, shape=meshes.simplices, **options):
    return meshes.build(*shape(n, n), **options)
