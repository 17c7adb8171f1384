"""Plates on the unit square, Lévy's solutions for them, and the forms of Y. Li's paper."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery import Plate
from support import entities, meshes

NU = 0.3
RIGIDITY = 1 / (1 - NU**2)  # the paper's
LEFT, RIGHT, BOTTOM, TOP, MIDDLE = 1, 2, 3, 4, 5
MIXED = {LEFT: "simple", RIGHT: "simple", BOTTOM: "clamped", TOP: "free"}


def sides(mesh):
    """Tags of the four sides, and of the line x = 1/2."""
    lines = [(0, 0), (0, 1), (1, 0), (1, 1), (0, 0.5)]

    def label(x):
        return np.select([np.isclose(x[axis], value) for axis, value in lines], [1, 2, 3, 4, 5])

    return entities.tag(mesh, 1, label)


def irregular(n, seed=0):
    """A distorted square in random order."""
    rng = np.random.default_rng(seed)
    return meshes.renumbered(*meshes.distorted(*meshes.simplices(n, n), 0.2 / n, rng), rng)


def wavy(arrays, supports=MIXED, comm=MPI.COMM_WORLD, build=None, **options):
    """A mesh, and on it the paper's plate under the load sin(pi x)."""
    mesh = meshes.build(*arrays, comm, **(build or {}))
    options = {"rigidity": RIGIDITY, "supports": supports, "facet_tags": sides(mesh)} | options
    return mesh, Plate(mesh, wave(mesh), **options)


def wave(mesh):
    return ufl.sin(ufl.pi * ufl.SpatialCoordinate(mesh)[0])


def levy_factors(k, bottom, top):
    """The factors of `levy_terms` in Y, for which sin(k x) (1 + Y) / (D k^4) bears sin(k x)."""
    conditions = {
        "clamped": [[1, 0, 0, 0], [0, 1, 0, 0]],
        "simple": [[1, 0, 0, 0], [0, 0, 1, 0]],
        "free": [[-NU, 0, 1, 0], [0, NU - 2, 0, 1]],
    }
    derivative = np.array([[-1, 1, 0, 0], [0, -1, 0, 0], [0, 0, 1, -1], [0, 0, 0, 1]])  # by k y
    rows, right = [], []
    for y, kind in [(0, bottom), (1, top)]:
        values = [
            levy_terms(k, y, np.exp) @ np.linalg.matrix_power(derivative, n) for n in range(4)
        ]
        rows += [*np.dot(conditions[kind], values)]
        right += [-row[0] for row in conditions[kind]]
    return np.linalg.solve(rows, right)


def levy_terms(k, y, exp):
    return [exp(-k * y), k * y * exp(-k * y), exp(k * (y - 1)), k * (1 - y) * exp(k * (y - 1))]


def levy_deflection(mesh, bottom, top):
    """The exact deflection of a `wavy` plate whose left and right sides are simply supported."""
    factors = fem.Constant(mesh, levy_factors(np.pi, bottom, top))
    terms = ufl.as_vector(levy_terms(ufl.pi, ufl.SpatialCoordinate(mesh)[1], ufl.exp))
    return wave(mesh) * (1 + ufl.dot(factors, terms)) / (RIGIDITY * ufl.pi**4)


def hessian(u):
    return ufl.grad(ufl.grad(u))


def bending(curvature):
    return RIGIDITY * ((1 - NU) * curvature + NU * ufl.tr(curvature) * ufl.Identity(2))


def compliance(moment):
    return (1 + NU) * moment - NU * ufl.tr(moment) * ufl.Identity(2)


def coupling(mesh, tau, v):
    """The form b_h, as most people write it."""
    n = ufl.FacetNormal(mesh)
    normal = ufl.dot(tau * n, n)
    edges = normal("+") * ufl.jump(ufl.grad(v), n) * ufl.dS
    return edges + normal * ufl.dot(ufl.grad(v), n) * ufl.ds - ufl.inner(tau, hessian(v)) * ufl.dx


def norm(expression, degree=8):
    return np.sqrt(meshes.integrate(ufl.inner(expression, expression), degree))


def on_sides(mesh, supports, kind):
    """The boundary measure of one kind of support. Its forms compile once for all supports."""
    tags = sides(mesh)
    facets = tags.indices[np.isin(tags.values, [tag for tag in supports if supports[tag] == kind])]
    return ufl.ds(1, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, facets, 1))


def kinks(mesh, u, supports):
    """The squared jumps of the normal derivative in the broken H2 norm."""
    n, h = ufl.FacetNormal(mesh), ufl.FacetArea(mesh)
    inside = meshes.integrate(ufl.jump(ufl.grad(u), n) ** 2 / h("+"), measure=ufl.dS)
    ds = on_sides(mesh, supports, "clamped")
    return inside + meshes.integrate(ufl.dot(ufl.grad(u), n) ** 2 / h, 6, ds)


def value_at(function, x, y):
    """The value at a vertex of the mesh."""
    nodes = function.function_space.tabulate_dof_coordinates()
    values = function.x.array.reshape(len(nodes), -1)
    return values[np.isclose(nodes[:, :2], [x, y]).all(axis=1)].item()
